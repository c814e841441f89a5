import itertools
import os
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
import warnings
from pathlib import Path

import cloudpickle
import psutil
import pytest

from stochroute import InputError, NoRouteError, StochrouteError, StochrouteWarning
from stochroute.parallel import cluster as executors_dask
from stochroute.parallel.tasks import run_tasks
from support.cluster import cluster, running_cluster  # noqa: F401

# Workers cannot import test modules, so their functions travel as code, like a script's.
cloudpickle.register_pickle_by_value(sys.modules[__name__])


def scale(factor, number):
    return factor * number


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def assert_all_end(folder, count):
    notes = list(folder.glob("*.started"))
    assert len(notes) == count
    for note in notes:
        worker, child, scratch = note.read_text().split("\n")
        wait_until(lambda: has_ended(int(worker)) and has_ended(int(child)))  # noqa: B023
        assert not Path(scratch).exists()


def start_child_then(folder, action):
    child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
    note = folder / str(os.getpid())
    note.write_text(f"{os.getpid()}\n{child.pid}\n{tempfile.mkdtemp()}")
    note.rename(note.with_suffix(".started"))
    while action == "wait" or len(list(folder.glob("*.started"))) < 2:
        time.sleep(0.02)
    if action == "raise":
        raise NoRouteError("No way through.")
    if action == "crash":
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.parametrize("workers", [1, 2])
def test_every_task_comes_back_with_its_index(workers):
    assert dict(run_tasks(scale, range(7), shared=3, workers=workers)) == {
        number: 3 * number for number in range(7)
    }
    assert list(run_tasks(scale, [], workers=workers)) == []


def test_shared_is_sent_once_per_worker_and_tasks_are_read_lazily():
    def count_calls(calls, _task):
        calls.append(None)
        return os.getpid(), len(calls)

    results = run_tasks(count_calls, itertools.count(), shared=[], workers=2)
    seen = [result for _, result in itertools.islice(results, 8)]
    results.close()
    assert len(set(seen)) == 8
    assert len({pid for pid, _ in seen} - {os.getpid()}) in (1, 2)


@pytest.mark.parametrize(
    ("action", "error", "message"),
    [("raise", NoRouteError, "^No way through.$"), ("crash", StochrouteError, "died .Killed")],
)
def test_a_failure_is_raised_and_leaves_nothing_behind(tmp_path, action, error, message):
    with pytest.raises(error, match=message):
        list(run_tasks(start_child_then, ["wait", action], shared=tmp_path, workers=2))
    assert_all_end(tmp_path, 2)


def test_closing_the_iterator_leaves_nothing_behind(tmp_path):
    results = run_tasks(start_child_then, ["wait", "return"], shared=tmp_path, workers=2)
    assert next(results) == (1, None)
    results.close()
    assert_all_end(tmp_path, 2)


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_signal_leaves_nothing_behind_and_children_stay_silent(tmp_path, sent):
    (tmp_path / "job").write_bytes(cloudpickle.dumps(start_child_then))
    script = (
        "import pathlib, pickle, signal\n"
        "from stochroute.parallel.tasks import run_tasks\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "function = pickle.loads(pathlib.Path('job').read_bytes())\n"
        "try: list(run_tasks(function, ['wait'] * 3, shared=pathlib.Path(), workers=2))\n"
        "except KeyboardInterrupt: pass\n"
    )
    with subprocess.Popen(
        [sys.executable, "-c", script], cwd=tmp_path, stderr=subprocess.PIPE, start_new_session=True
    ) as parent:
        wait_until(lambda: len(list(tmp_path.glob("*.started"))) == 2)
        os.killpg(parent.pid, sent)  # as a terminal does
        assert parent.communicate(timeout=60)[1] == b""
    assert_all_end(tmp_path, 2)


def test_an_unguarded_script_runs_once_and_keeps_its_stdout(tmp_path):
    (tmp_path / "helper.py").write_text("STEP = 10")
    (tmp_path / "script.py").write_text(
        "import os, helper\n"
        "from stochroute.parallel.tasks import run_tasks\n"
        "class Mine:\n"
        "    def apply(self, n):\n"
        "        print('chatter'); os.write(1, b'native chatter')\n"
        "        return n + helper.STEP\n"
        "print(sorted(run_tasks(Mine.apply, [1, 2], shared=Mine(), workers=2)))\n"
    )
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, check=True
    )
    assert done.stdout == "[(0, 11), (1, 12)]\n"
    assert done.stderr.count("chatter") == 4


def test_warnings_and_foreign_errors_reach_the_caller():
    class AwkwardError(Exception):
        def __init__(self, first, second):
            super().__init__(first + second)

    def misbehave(_shared, task):
        warnings.warn("Thin data.", StochrouteWarning, stacklevel=1)
        if task == "awkward":
            raise AwkwardError("can't be ", "unpickled")
        return 1 / task

    with pytest.warns(StochrouteWarning, match="Thin data"):
        assert list(run_tasks(misbehave, [2], workers=2)) == [(0, 0.5)]
    with pytest.raises(ZeroDivisionError, match="in misbehave"):
        list(run_tasks(misbehave, [0], workers=2))
    with pytest.raises(RuntimeError, match="can't be unpickled"):
        list(run_tasks(misbehave, ["awkward"], workers=2))


@pytest.mark.parametrize("workers", [0, -1, 1.5, 10**6])
def test_a_bad_worker_count_is_refused_at_once(workers):
    with pytest.raises(InputError, match="workers must be"):
        run_tasks(scale, [1], workers=workers)


def test_work_that_cannot_be_sent_names_the_remedy():
    with pytest.raises(InputError, match="workers=1"):
        run_tasks(scale, [1], shared=threading.Lock(), workers=2)


def test_a_cluster_gives_the_local_results_also_when_a_worker_is_killed(cluster):  # noqa: F811
    def slow(factor, number):
        time.sleep(0.1)
        if number < 0:
            raise NoRouteError("No way through.")
        return factor * number, os.getppid()

    def run(tasks):
        return run_tasks(slow, tasks, shared=3, scheduler=cluster.address)

    with pytest.raises(NoRouteError, match="No way through"):
        list(run([-1]))

    results, hosts = {}, set()
    for index, (value, host) in run(range(60)):
        assert index not in results
        results[index] = value
        hosts.add(host)
        if len(hosts) == 2 and cluster.workers[0].poll() is None:
            orphans = psutil.Process(cluster.workers[0].pid).children()
            cluster.workers[0].kill()
            cluster.workers[0].wait()
    assert hosts == {worker.pid for worker in cluster.workers}
    assert results == dict(run_tasks(scale, range(60), shared=3, workers=2))
    wait_until(lambda: all(has_ended(orphan.pid) for orphan in orphans))
    wait_until(lambda: not psutil.Process(cluster.workers[1].pid).children())

    study = run(range(60))
    next(study)
    cluster.scheduler.kill()
    with pytest.raises(StochrouteError, match="Lost the Dask scheduler"):
        list(study)


def test_a_scheduler_without_workers_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(executors_dask, "WORKER_TIMEOUT_S", 1.0)
    with running_cluster(tmp_path, workers=0) as idle, pytest.raises(InputError, match="no work"):
        list(run_tasks(scale, [1], scheduler=idle.address))


@pytest.mark.parametrize("listening", [False, True])
def test_an_unreachable_or_mute_scheduler_is_named(monkeypatch, listening):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors_dask, "CONNECT_TIMEOUT_S", 0.5)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        if listening:
            ours.listen()
        with pytest.raises(InputError, match="Cannot reach a Dask scheduler"):
            list(run_tasks(scale, [1], scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}"))


def test_a_missing_dask_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"stochroute\[dask\]"):
        list(run_tasks(scale, [1], scheduler="never used"))
