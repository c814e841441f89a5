import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

_BROWSER_FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("STOCHROUTE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def real_data():
    """The folder of public data sets that CONTRIBUTING.md describes."""
    folder = os.environ.get("STOCHROUTE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("STOCHROUTE_DATA does not name a folder of real data")
    return Path(folder).resolve()


@pytest.fixture
def cli(tmp_path):
    """Run the real command in a scratch folder, and check its exit code."""

    def run(*arguments, code=0):
        done = subprocess.run(
            [sys.executable, "-m", "stochroute", *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=tmp_path,
            timeout=600,
            check=False,
        )
        assert done.returncode == code, done.stderr
        assert "Traceback" not in done.stderr
        return done

    return run


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, from $STOCHROUTE_CHROMIUM or the PATH."""
    found = [os.environ.get("STOCHROUTE_CHROMIUM"), *map(shutil.which, ("chromium", "chrome"))]
    if not any(found):
        pytest.skip("no chromium on the PATH, and STOCHROUTE_CHROMIUM is not set")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(
            executable_path=next(filter(None, found)), args=_BROWSER_FLAGS
        )
        yield chromium
        chromium.close()
