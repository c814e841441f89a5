"""One running simulation, through libsumo or TraCI."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from importlib import import_module
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from types import ModuleType
from typing import IO, Any, TypeAlias

from stochroute.errors import InputError
from stochroute.microsim.process.installation import (
    find_binary,
    started_tool,
    tool_environment,
    tool_failure,
    wheel_home,
)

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
