"""The wheel holds all that the installed command needs."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_wheel_is_complete_and_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "-o", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        packed = {name for name in wheel.namelist() if name.startswith("stochroute/")}
    source = (path for path in (ROOT / "toolkit").rglob("*") if "__pycache__" not in path.parts)
    assert packed == {p.relative_to(ROOT / "toolkit").as_posix() for p in source if p.is_file()}
    assert "stochroute/py.typed" in packed

    code = "import stochroute as sr; print(sr.__file__, sr.load_network('berlin').n_links)"
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True,
        check=True,
    )  # fmt: skip
    assert done.stdout.split() == [str(tmp_path / "site" / "stochroute" / "__init__.py"), "740"]
