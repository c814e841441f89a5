"""The page of docstrings. It shows what docs/api.md lists, since all else is private."""

import json
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

import stochroute as sr
from stochroute.forecasting.scores.readings import ReadingScores
from stochroute.forecasting.scores.trips import TripScores
from stochroute.planning.plan import TravelTime

_SCORES = [TripScores, ReadingScores]
_OF_EVERY_RESULT = ["to_dict", "save", "plot"]


def on_files(files: Files, config: MkDocsConfig) -> None:
    listed = Path(config.docs_dir, "api.md").read_text("utf-8")
    functions, classes, results, errors = map(_rows, listed.split("\n## ")[1:5])
    parts = ["# Functions and classes", "[Python at a glance](../api.md) is the short form."]
    parts += ["## Functions", *(_entry(getattr(sr, name)) for name in functions), "## Classes"]
    for name, members in classes.items():
        parts.append(_entry(getattr(sr, name), members))
    parts += ["## Other results", _entry(TravelTime, classes["Plan"])]
    for name, members in results.items():
        kinds = _SCORES if name == "score" else [getattr(sr, name).__annotations__["return"]]
        parts += [_entry(kind, members) for kind in kinds]
    parts += ["## Errors", *(_entry(getattr(sr, name)) for name in errors)]
    files.append(File.generated(config, "reference/python.md", content="\n\n".join(parts)))


def _rows(section: str) -> dict[str, list[str]]:
    """The name that starts each row of a table, and the further names in that row."""
    rows = (re.findall(r"`(\w+)", row) for row in section.splitlines() if row.startswith("| `"))
    return {name: members for name, *members in rows}


def _entry(thing: type, members: list[str] | None = None) -> str:
    entry = f"::: {thing.__module__}.{thing.__name__}"
    if members is None:
        return entry
    if thing is sr.Situation:  # api.md leaves its members to planners.md
        return f"{entry}\n    options: {{filters: ['!^_']}}"
    shown = [name for name in dict.fromkeys(members + _OF_EVERY_RESULT) if hasattr(thing, name)]
    options = {
        "members": shown or False,
        "merge_init_into_class": thing in (sr.Pilot, sr.Point),  # users make no others
        "show_signature_annotations": True,
    }
    return f"{entry}\n    options: {json.dumps(options)}"
