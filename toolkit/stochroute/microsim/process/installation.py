"""Finding SUMO's programs, and running them so that none outlives us."""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import IO

from stochroute.errors import InputError, SumoError
from stochroute.io.files import scratch_folder
from stochroute.text import printable

_PR_SET_PDEATHSIG = 1
_MISSING_LIBRARY = re.compile(r"([\w.+-]+\.so[.\d]*): cannot open shared object file")
_SHOWN_LINES = 12


class SumoInputError(SumoError, InputError):
    """SUMO is not installed whole, or refused its input. Unlike a crash, the user can mend it."""


def wheel_home() -> Path | None:
    """The eclipse-sumo package, found without its import, which edits os.environ."""
    spec = find_spec("sumo")
    return Path(spec.origin).parent if spec and spec.origin else None


def find_binary(name: str) -> Path:
    """A SUMO program: from $SUMO_HOME if it is there, and else from the eclipse-sumo package."""
    for home in (os.environ.get("SUMO_HOME"), wheel_home()):
        if home and (found := shutil.which(name, path=Path(home) / "bin")):
            return Path(found).absolute()
    raise SumoInputError(
        f"SUMO's program {name} was not found. Run `pip install eclipse-sumo`, or set SUMO_HOME "
        f"to a SUMO folder that holds bin/{name}."
    )


def tool_environment(binary: Path) -> dict[str, str]:
    """The variables by which a SUMO program finds its schemas and projections."""
    home = binary.parent.parent
    variables = {"SUMO_HOME": str(home)}
    if (projections := home / "data" / "proj").is_dir():
        variables |= dict.fromkeys(("PROJ_LIB", "PROJ_DATA"), str(projections))
    return variables


def _die_with_parent() -> Callable[[], object] | None:
    """On Linux, have the kernel end the child even if we are killed outright."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))


@contextmanager
def started_tool(
    name: str, arguments: Sequence[object], *, cwd: Path, log: IO[bytes]
) -> Iterator["subprocess.Popen[bytes]"]:
    """A running SUMO program that writes its messages to `log`, and ends with the block."""
    binary = find_binary(name)
    try:
        process = subprocess.Popen(
            [str(binary), *map(str, arguments)],
            cwd=cwd,
            env=os.environ | tool_environment(binary),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            preexec_fn=_die_with_parent(),
        )
    except OSError as error:
        raise SumoInputError(
            f"Cannot start {binary}: {error.strerror}. Install SUMO again, or check SUMO_HOME."
        ) from None
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def run_tool(name: str, arguments: Sequence[object], *, cwd: Path) -> str:
    """Run a SUMO program such as netconvert to its end, and return what it printed."""
    with tempfile.TemporaryFile() as log:
        with started_tool(name, arguments, cwd=cwd, log=log) as process:
            code = process.wait()
        log.seek(0)
        output = log.read().decode(errors="replace")
    if code:
        raise tool_failure(name, output, code)
    return output


def sumo_version() -> str:
    """Of the SUMO that runs."""
    with scratch_folder() as folder:
        return run_tool("sumo", ["--version"], cwd=folder).splitlines()[0].split()[-1]


def tool_failure(name: str, output: str, code: int | None = None) -> SumoError:
    """The error for a SUMO program that failed, in the program's own words."""
    if missing := _MISSING_LIBRARY.search(output):
        return SumoInputError(
            f"SUMO's {name} needs the system library {missing[1]}. On Debian or Ubuntu run "
            "`apt-get install libx11-6 libxext6 libxrender1 libgl1 libatomic1`; on Fedora "
            "`dnf install libX11 libXext libXrender mesa-libGL libatomic`."
        )
    lines = [line for line in output.splitlines() if line.strip()]
    first_error = next((i for i, line in enumerate(lines) if line.startswith("Error")), None)
    shown = lines[-_SHOWN_LINES:] if first_error is None else lines[first_error:][:_SHOWN_LINES]
    words = printable("\n  ".join(line[:500] for line in shown)) or "It printed nothing."
    if code and code < 0:
        return SumoError(f"SUMO's {name} crashed (signal {-code}):\n  {words}")
    if first_error is None:
        return SumoError(f"SUMO's {name} failed:\n  {words}")
    return SumoInputError(
        f"SUMO's {name} refused its input:\n  {words}\nMend that in the scenario or the map."
    )
