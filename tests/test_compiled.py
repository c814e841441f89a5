"""The kernel cache, tried on a copy of the package with one tiny kernel."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import stochroute

KERNEL = """
from stochroute.compiled import kernel
from stochroute.tiny.deep.inner_kernels import answer

@kernel
def ask():
    return answer()
"""
INNER = "from stochroute.compiled import inline\n\n@inline\ndef answer():\n    return 41\n"
SCRIPT = "from stochroute.tiny.outer_kernels import ask; print(ask(), len(ask.stats.cache_hits))"
COMPILED, LOADED = "41 0", "41 1"


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "stochroute"
    (package / "tiny" / "deep").mkdir(parents=True)
    for module in Path(stochroute.__file__).parent.glob("*.py"):
        shutil.copy(module, package)
    shutil.copytree(Path(stochroute.__file__).parent / "io", package / "io")
    (package / "tiny" / "outer_kernels.py").write_text(KERNEL)
    (package / "tiny" / "deep" / "inner_kernels.py").write_text(INNER)
    return package


def run(package, *, copies=1, first=""):
    home = package.parent / "home"
    settings = {"HOME": home, "XDG_CACHE_HOME": home, "STOCHROUTE_CACHE": home / "cache"}
    environment = os.environ | {name: str(path) for name, path in settings.items()}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-c", first + SCRIPT]
    processes = [
        subprocess.Popen(
            command, cwd=package.parent, env=environment, stdout=subprocess.PIPE, text=True
        )
        for _ in range(copies)
    ]
    return {process.communicate(timeout=120)[0].strip() for process in processes}


def test_two_processes_share_a_cache_that_follows_inlined_code(package):
    assert run(package, copies=2) in ({COMPILED}, {COMPILED, LOADED})
    assert run(package) == {LOADED}
    (package / "tiny" / "deep" / "inner_kernels.py").write_text(INNER.replace("41", "420"))
    assert run(package) == {"420 0"}


def test_planning_on_a_saved_model_loads_neither_pandas_nor_scipy(tmp_path):
    stochroute.load_model("grid61").save(path := tmp_path / "grid.model")
    stochroute.plan(path, "node:A5", "node:I5")  # compiles, if need be
    script = (
        "import sys, stochroute; stochroute.plan(sys.argv[1], 'node:A5', 'node:I5'); "
        "print({'pandas', 'scipy.linalg', 'scipy.sparse'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, path]).strip() == b"set()"


def test_a_read_only_install_caches_at_home_or_not_at_all(package):
    # A file in a folder's place stops root as well, which permissions would not.
    for folder in (package, package / "tiny", package / "tiny" / "deep"):
        (folder / "__pycache__").touch()
    (package.parent / "home").touch()
    assert run(package) == {COMPILED}
    (package.parent / "home").unlink()
    assert [run(package), run(package)] == [{COMPILED}, {LOADED}]


def test_a_full_disk_or_a_damaged_cache_only_costs_time(package):
    pytest.importorskip("resource")
    assert run(package, first="from resource import *; setrlimit(RLIMIT_FSIZE, (9, 9)); ") == {
        COMPILED
    }
    assert run(package) == {COMPILED}
    (index,) = package.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert [run(package), run(package)] == [{COMPILED}, {LOADED}]


def test_a_numba_without_the_private_interfaces_still_compiles_and_caches(package):
    # numba takes the name for its own use when it first compiles.
    first = "import numba; numba.njit(lambda: 0)(); del numba.core.caching.FunctionCache; "
    assert [run(package, first=first), run(package, first=first)] == [{COMPILED}, {LOADED}]
