"""Brings the README, and other files outside docs/ that pages link to, into the site.

Links are written for the repository. Here they are pointed at the site's pages.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"(?<=\]\()(?!https?:)[^)#\s]+")
_RENAMED = {"README.md": "index.md", "docs/tutorial.ipynb": "tutorial.md"}


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {f"docs/{page.src_uri}": page.content_string for page in files.documentation_pages()}
    outside = ["README.md"]

    def relinked(path: str, text: str) -> str:
        def on_site(link: re.Match[str]) -> str:
            target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[0]))
            if not target.startswith("docs/") and target not in outside:
                outside.append(target)
            return posixpath.relpath(_page(target), posixpath.dirname(_page(path)) or ".")

        return _LINK.sub(on_site, text)

    for path, text in pages.items():
        files.src_uris[_page(path)].content_string = relinked(path, text)
    for path in outside:  # it grows as their own links are met
        file = ROOT / path
        text = relinked(path, file.read_text("utf-8")) if file.suffix == ".md" else _listing(file)
        files.append(File.generated(config, _page(path), content=text))


def _page(path: str) -> str:
    if path in _RENAMED or path.startswith("docs/"):
        return _RENAMED.get(path, path.removeprefix("docs/"))
    return f"repository/{path.removesuffix('.md')}.md"


def _listing(path: Path, heading: str = "#") -> str:
    """A file's text, or that of each script in a folder."""
    if path.is_dir():
        scripts = (_listing(script, "##") for script in sorted(path.glob("*.py")))
        return "\n\n".join([f"# {path.name.capitalize()}", *scripts])
    language = "python" if path.suffix == ".py" else "text"
    return f"{heading} {path.name}\n\n```{language}\n{path.read_text('utf-8')}```"
