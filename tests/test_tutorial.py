"""The tutorial runs in a real Jupyter kernel, with its pictures, tables, bar and workers."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.sumo
@pytest.mark.slow
def test_it_runs_and_shows_its_results(tmp_path, monkeypatch):
    for variable in ("TMPDIR", "IPYTHONDIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(variable, str(tmp_path))
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells), "commit it without outputs"

    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": DOCS}}).execute()

    def shown(call):
        cell = next(cell for cell in cells if call in cell.source)
        return "".join(output.get("data", {}).get("text/html", "") for output in cell.outputs)

    for call in ("load_network", "calibrate", "plan", "impact", "tour", "validate"):
        assert "<img" in shown(f"sr.{call}("), call
    for call in ("plan", "impact", "tour", "validate"):
        assert "<table" in shown(f"sr.{call}("), call
    assert '<progress value="4" max="4">' in shown("workers=2")
