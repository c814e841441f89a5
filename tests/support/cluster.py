"""A real Dask scheduler and workers, on loopback only."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import dataclass

import pytest


@dataclass
class Cluster:
    address: str
    scheduler: subprocess.Popen
    workers: list[subprocess.Popen]


@contextmanager
def running_cluster(folder, workers=2):
    """Each worker runs in a folder of its own, as if on another machine."""
    distributed = pytest.importorskip("distributed")
    processes = []

    def start(name, *arguments):
        (folder / name).mkdir()
        loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (folder / f"{name}.log").open("w") as log:
            command = [sys.executable, "-m", "dask", *arguments, *loopback]
            processes.append(subprocess.Popen(command, cwd=folder / name, stdout=log, stderr=log))

    try:
        contact = folder / "scheduler.json"
        start("scheduler", "scheduler", "--port", "0", "--scheduler-file", str(contact))
        address = _read_address(contact)
        for number in range(workers):
            start(f"worker{number}", "worker", address, "--nthreads", "1", "--no-nanny")
        if workers:
            with distributed.Client(address, set_as_default=False) as client:
                client.wait_for_workers(workers, timeout=120)
        yield Cluster(address, processes[0], processes[1:])
    finally:
        for process in processes:
            process.kill()
            process.wait()


def _read_address(contact):
    for _ in range(1200):
        try:
            return json.loads(contact.read_text())["address"]
        except (OSError, ValueError):
            time.sleep(0.1)
    raise TimeoutError("the Dask scheduler did not start")


@pytest.fixture
def cluster(tmp_path_factory):
    """A scheduler with two workers, which the test may kill."""
    with running_cluster(tmp_path_factory.mktemp("cluster")) as started:
        yield started
