"""Whole commands, from the start of the interpreter to its exit."""

import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import psutil
from setting import Row, Setting, duration

TRIPS = 15


def run_command(*arguments: object) -> tuple[float, float]:
    """Seconds, and the peak resident bytes of the command and its workers, read every 10 ms."""
    started, peak = time.perf_counter(), 0
    command = [sys.executable, "-m", "stochroute", *map(str, arguments)]
    with psutil.Popen(command, stdout=subprocess.DEVNULL) as process:
        family, looked = [process], started
        while process.poll() is None:
            with suppress(psutil.Error):
                if time.perf_counter() > looked + 1:
                    family, looked = (
                        [process, *process.children(recursive=True)],
                        time.perf_counter(),
                    )
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.01)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return time.perf_counter() - started, peak


def measure(setting: Setting) -> Iterator[Row]:
    help_s = float(np.median([run_command("--help")[0] for _ in range(7)]))
    yield Row("`stochroute --help`", duration(help_s), target="at most 0.3 s", met=help_s <= 0.3)
    city = setting.porto
    runs = []
    for nodes in city.random_trips(setting.count(TRIPS) + 1):
        origin, destination = (
            f"{lat},{lon}" for lon, lat in city.model.network.node_xy[list(nodes)]
        )
        runs.append(
            run_command(
                "route", city.model_file, "--from", origin, "--to", destination, "--seed", 1
            )
        )
    seconds, peaks = np.array(runs[1:]).T  # the first may compile the kernels
    route_s, peak = np.median(seconds), np.median(peaks)
    yield Row(
        "`stochroute route` on the saved model", duration(route_s), "",
        f"slowest: {duration(seconds.max())}", "at most 2 s", route_s <= 2,
    )  # fmt: skip
    yield Row(
        "Its peak memory", f"{peak / 1e9:.2f} GB", "", f"largest: {peaks.max() / 1e9:.2f} GB",
        "under 1 GB", peak < 1e9,
    )  # fmt: skip
