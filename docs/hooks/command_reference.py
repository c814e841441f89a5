"""The page of every command's help, as `--help` prints it."""

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from typer.main import get_command
from typer.testing import CliRunner

from stochroute.cli.main import app


def on_files(files: Files, config: MkDocsConfig) -> None:
    parts = ["# Every option", "[Commands at a glance](../commands.md) has what they all share."]
    for name in get_command(app).commands:
        printed = CliRunner().invoke(
            app, [name, "--help"], prog_name="stochroute", catch_exceptions=False, terminal_width=96
        )
        parts += [f"## {name}", f"```text\n{printed.output}```"]
    files.append(File.generated(config, "reference/commands.md", content="\n\n".join(parts)))
