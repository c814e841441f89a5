"""Compiling kernels with numba, caching them on disk, and running them on every core.

This is the one module that uses numba's private interfaces. With a numba that lacks them, kernels
use its public options and cache, and are only slower.
"""

import hashlib
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.extending import overload

from stochroute.io.files import cache_folder, writable_folder

Function = TypeVar("Function", bound=Callable[..., object])
Item = TypeVar("Item")
Result = TypeVar("Result")

_OPTIONS = {"nogil": True, "error_model": "numpy"}

try:
    from numba.core.caching import FunctionCache
    from numba.core.cpu import CPUTargetOptions
    from numba.core.runtime import rtsys

    _HAS_INTERNALS = hasattr(FunctionCache, "_load_overload") and hasattr(CPUTargetOptions, "_nrt")
except ImportError:
    FunctionCache, _HAS_INTERNALS = object, False
if _HAS_INTERNALS:
    # Kernels allocate nothing, so they can do without reference counting, which would otherwise
    # cost an atomic operation for every array in a named tuple at every call.
    _OPTIONS["_nrt"] = False


@cache
def _kernel_folder() -> Path | None:
    # numba notices changes to a kernel's own file only, not to the files that it inlines from.
    package = Path(__file__).parent
    sources = b"".join(path.read_bytes() for path in sorted(package.rglob("*kernels.py")))
    name = f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}"
    beside_code = package / "__pycache__" / name
    return beside_code if writable_folder(beside_code) else cache_folder(name)


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """With a full disk or a damaged entry, compile again rather than fail."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            # numba would first import its whole compiler, and SciPy, which takes 0.4 s.
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # noqa: BLE001 - a broken pickle may raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(Exception):
            super().save_overload(signature, compiled)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It must live in a file named `*kernels.py`."""
    compiled, folder = numba.njit(**_OPTIONS)(function), _kernel_folder()
    if folder is not None:
        users_folder = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = str(Path(users_folder, folder.name) if users_folder else folder)
        try:
            if not _HAS_INTERNALS:
                return numba.njit(cache=True, **_OPTIONS)(function)
            compiled._cache = _ForgivingCache(function)
        finally:
            numba.config.CACHE_DIR = users_folder
    return compiled


def inline(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def by_type(variants: Mapping[type, Any]) -> Callable[..., Any]:
    """For kernels: the inlined function that suits the class of its first argument."""

    def chosen(*arguments: object) -> object:
        return variants[type(arguments[0])](*arguments)

    def choose(*arguments):  # type: ignore[no-untyped-def]  # noqa: ANN002, ANN202 (numba compares this signature with the lambda's)
        variant = variants[arguments[0].instance_class]
        return lambda *arguments: variant(*arguments)

    overload(chosen, jit_options={"forceinline": True, **_OPTIONS})(choose)
    return chosen


_own = threading.local()


def new_threads() -> ThreadPoolExecutor:
    """A pool with a thread for each core."""
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "stochroute")


def use_threads(pool: ThreadPoolExecutor) -> None:
    """Give this thread's `in_threads` its own pool, where it queues behind no other's work."""
    _own.pool = pool


@cache
def _threads(_process: int) -> ThreadPoolExecutor:
    # One pool per process: threads do not survive a fork.
    return new_threads()


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over `items` on up to $NUMBA_NUM_THREADS cores. Calls must not nest."""
    own = getattr(_own, "pool", None)
    if len(items) < 2 or (numba.config.NUMBA_NUM_THREADS < 2 and not own):
        return [function(item) for item in items]
    return list((own or _threads(os.getpid())).map(function, items))
