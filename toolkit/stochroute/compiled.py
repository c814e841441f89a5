"""Compiling kernels with numba, caching them on disk, and running them on every core."""

import hashlib
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

from stochroute.files import cache_folder, writable_folder

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

# Kernels allocate nothing, so they can do without reference counting, which would otherwise cost
# an atomic operation for every array in a named tuple at every call.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False}


@cache
def _kernel_folder() -> Path | None:
    # numba notices changes to a kernel's own file only, not to the files that it inlines from.
    package = Path(__file__).parent
    sources = b"".join(path.read_bytes() for path in sorted(package.glob("*/*kernels.py")))
    name = f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}"
    beside_code = package / "__pycache__" / name
    return beside_code if writable_folder(beside_code) else cache_folder(name)


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It must live in a file named `*kernels.py`."""
    folder = _kernel_folder()
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = users_folder or str(folder or "")
    try:
        return numba.njit(cache=folder is not None, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder


def inline(function: Function) -> Function:
    """Compile a function into the kernels that call it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


@cache
def _threads(_process: int) -> ThreadPoolExecutor:
    # One pool per process: threads do not survive a fork.
    return ThreadPoolExecutor(numba.config.NUMBA_NUM_THREADS, "stochroute")


def in_threads(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Map over `items` on up to $NUMBA_NUM_THREADS cores. Calls must not nest."""
    if len(items) < 2 or numba.config.NUMBA_NUM_THREADS < 2:
        return [function(item) for item in items]
    return list(_threads(os.getpid()).map(function, items))
