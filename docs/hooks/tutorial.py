"""Runs the tutorial notebook, and makes a page of its cells and their outputs."""

import html
import re
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient

# Python prints a warning between the path of its source file and a line of that file.
_WARNING = re.compile(r"^.*:\d+: (\w+Warning: .*)\n  .*", re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> None:
    notebook = nbformat.read(Path(config.docs_dir, "tutorial.ipynb"), as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": config.docs_dir}}).execute()
    page = "\n\n".join(map(_cell, notebook.cells))
    files.append(File.generated(config, "tutorial.md", content=page))


def _cell(cell: nbformat.NotebookNode) -> str:
    if cell.cell_type == "markdown":
        return cell.source
    outputs = (f'<div class="output">{_output(output)}</div>' for output in cell.outputs)
    return "\n\n".join([f"```python\n{cell.source}\n```", *outputs])


def _output(output: nbformat.NotebookNode) -> str:
    data = output.get("data", {})
    if "text/html" in data:
        # pandas' style for one frame would apply to the whole page.
        return re.sub(r"<style.*?</style>", "", data["text/html"], flags=re.DOTALL)
    text = _WARNING.sub(r"\1", data.get("text/plain") or output.text)
    return f"<pre><code>{html.escape(text)}</code></pre>"
