"""Finding SUMO's programs, and running them and simulations so that none outlives us."""

import ctypes
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType
from typing import IO, Any, TypeAlias

from stochroute.errors import InputError, SumoError
from stochroute.io.files import scratch_folder
from stochroute.text import printable

_PR_SET_PDEATHSIG = 1
_MISSING_LIBRARY = re.compile(r"([\w.+-]+\.so[.\d]*): cannot open shared object file")
_SHOWN_LINES = 12

Sumo: TypeAlias = Any  # the libsumo or traci module, or a traci connection: they share one API

BACKEND_VARIABLE = "STOCHROUTE_SUMO_BACKEND"
QUIET: Mapping[str, object] = {
    "no-step-log": True,
    "no-warnings": True,
    "duration-log.disable": True,
    "xml-validation": "never",
    "xml-validation.routes": "never",
}

_CLOSING_S = 60.0
_LIBSUMO_IN_USE = threading.Lock()  # it holds one simulation per process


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


def is_refusal(error: Exception) -> bool:
    """Whether SUMO turned a command down and runs on. Each backend has its own class for that."""
    return type(error).__name__ == "TraCIException"


def _is_failure(error: Exception) -> bool:
    return is_refusal(error) or type(error).__name__ == "FatalTraCIError"


@contextmanager
def simulation(config: Path, *, gui: bool = False) -> Iterator[Sumo]:
    """Run a configuration that lies in a scratch folder. Its outputs are whole after the block.

    libsumo serves when it is installed and free, and TraCI otherwise. The environment variable
    STOCHROUTE_SUMO_BACKEND, set to `libsumo` or `traci`, states a preference.
    """
    with ExitStack() as stack:
        log = stack.enter_context(tempfile.TemporaryFile())
        libsumo = None if gui else _claim_libsumo(stack)
        if libsumo:
            yield stack.enter_context(_in_process(libsumo, config, log))
        else:
            yield stack.enter_context(_over_traci(config, log, gui=gui))


def _import_quietly(name: str) -> ModuleType:
    """With a `print` of its own that says nothing. Redirecting stdout would mute other threads."""
    if name in sys.modules or not (spec := find_spec(name)) or not spec.loader:
        return import_module(name)
    module = sys.modules[name] = module_from_spec(spec)
    vars(module)["print"] = lambda *_words, **_options: None
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        del vars(module)["print"]
    return module


def _claim_libsumo(stack: ExitStack) -> Sumo | None:
    wanted = os.environ.get(BACKEND_VARIABLE, "").lower()
    if wanted not in ("", "libsumo", "traci"):
        raise InputError(f"{BACKEND_VARIABLE} is {wanted!r}. Set it to libsumo or traci.")
    # A SUMO of the user's own, named by SUMO_HOME, may differ from the one inside libsumo.
    if wanted == "traci" or (not wanted and find_binary("sumo").parent.parent != wheel_home()):
        return None
    if not _LIBSUMO_IN_USE.acquire(blocking=False):
        return None
    stack.callback(_LIBSUMO_IN_USE.release)
    try:
        with _environment({}):
            libsumo = _import_quietly("libsumo")
    except ImportError as error:
        if wanted:
            raise InputError(
                f"libsumo cannot be loaded ({error}). Run `pip install libsumo`, "
                f"or unset {BACKEND_VARIABLE}."
            ) from None
        return None
    return None if libsumo.simulation.isLoaded() else libsumo


@contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Set SUMO's variables for the block only: its PROJ data would break GeoPandas."""
    before = {name: os.environ.get(name) for name in ("SUMO_HOME", "PROJ_LIB", "PROJ_DATA")}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def _stderr_to(log: IO[bytes]) -> Iterator[None]:
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        os.dup2(log.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


def _text(log: IO[bytes]) -> str:
    log.seek(0)
    return log.read().decode(errors="replace")


@contextmanager
def _in_process(libsumo: Sumo, config: Path, log: IO[bytes]) -> Iterator[Sumo]:
    try:
        with _environment(tool_environment(find_binary("sumo"))), _stderr_to(log):
            libsumo.start(["sumo", "-c", str(config)])
        yield libsumo
    except Exception as error:
        if not _is_failure(error):
            raise
        raise tool_failure("sumo", f"{_text(log)}\nError: {error}") from None
    finally:
        libsumo.close()


@contextmanager
def _over_traci(config: Path, log: IO[bytes], *, gui: bool) -> Iterator[Sumo]:
    from sumolib.miscutils import getFreeSocketPort

    name, port = "sumo-gui" if gui else "sumo", getFreeSocketPort()
    arguments = ["-c", config.name, "--remote-port", port]
    if gui:
        arguments += ["--start", "--quit-on-end", "--delay", 20]
    with started_tool(name, arguments, cwd=config.parent, log=log) as process:
        connection = _connect(port, process)
        if connection is None:
            raise tool_failure(name, _text(log), process.returncode)
        try:
            connection.getVersion()
            yield connection
            connection.close(wait=False)
            process.wait(_CLOSING_S)
        except Exception as error:
            if not (_is_failure(error) or isinstance(error, ConnectionError)):
                raise
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)
            raise tool_failure(name, f"{_text(log)}\n{error}", process.returncode) from None
        finally:
            # close() would talk to SUMO, and an interrupted exchange leaves the two out of step.
            if socket := getattr(connection, "_socket", None):
                socket.close()


def _connect(port: int, process: "subprocess.Popen[bytes]") -> Sumo | None:
    """Wait for SUMO to listen; None if it ends first. traci.start would print its retries."""
    from traci.connection import Connection

    while process.poll() is None:
        try:
            return Connection("127.0.0.1", port, None, None, False)
        except OSError:
            time.sleep(0.02)
    return None
