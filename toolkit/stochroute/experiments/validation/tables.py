"""A validation in words and tables, for the terminal, its report and a paper."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from stochroute.plottable import RESULT_FORMATS
from stochroute.text import Json, counted, format_figure

if TYPE_CHECKING:  # `--help` imports this module, and pandas loads slowly
    import pandas as pd

FORMATS = (*RESULT_FORMATS, ".md", ".tex")
Rows = list[list[str]]  # the header first

# Each column's title and format.
_OF_CARS = {
    "mean_s": ("Mean (s)", ".1f"),
    "p90_s": ("p90 (s)", ".0f"),
    "arrived": ("Arrived", ".0f"),
    "teleported": ("Teleported", ".0f"),
    "unfinished": ("Unfinished", ".0f"),
    "refused_routes": ("Refused", ".0f"),
    "prediction_mae_s": ("Forecast error (s)", ".0f"),
    "coverage_80": ("In 80% range", ".0%"),
    "decision_ms": ("Decision (ms)", ".1f"),
    "late": ("Late", ".0f"),
    "allow_90": ("Deadlines for 9 in 10", ".2f"),
}
_OF_FLEETS = {
    "share": ("Guided", ".0%"),
    "all_mean_s": ("All (s)", ".1f"),
    "guided_mean_s": ("Guided (s)", ".1f"),
    "unguided_mean_s": ("Unguided (s)", ".1f"),
    "wait_s": ("Wait to leave (s)", ".1f"),
    "teleported": ("Teleported", ".0f"),
    "unfinished": ("Unfinished", ".0f"),
}
_OF_SUMO, _OF_DEADLINES = ("teleported", "refused_routes"), ("late", "allow_90")
_DIAGNOSTICS = ("arrived", "refused_routes", "decision_ms", "allow_90", "wait_s")

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {"[": "{[}", "]": "{]}", **{sign: "\\" + sign for sign in "&%$#_{}"}}


def world_in_words(settings: Json) -> tuple[str, str]:
    """A validation's unit of chance, and where its cars drove, such as "on 3 recorded days"."""
    if settings["world"] == "replay":
        return "day", f"on {counted(settings['runs'], 'recorded day')}"
    runs = counted(settings["runs"], "SUMO run" if settings["world"] == "sumo" else "sampled run")
    kind = settings.get("surprise", "breakdown")
    incidents = counted(settings["incidents"], "incident" if kind == "breakdown" else kind)
    return "run", f"in {runs}, with {incidents} per run"


def summary_table(summary: "pd.DataFrame", settings: Json, *, diagnostics: bool = False) -> Rows:
    """From a row for each planner, or each planner and share, with the planner as the index."""
    hidden = _OF_SUMO * (settings["world"] != "sumo") + _DIAGNOSTICS * (not diagnostics)
    hidden += _OF_DEADLINES * (not settings.get("deadline"))
    columns = _OF_FLEETS if "shares" in settings else _OF_CARS
    columns = {key: column for key, column in columns.items() if key not in hidden}
    rows = (
        [str(name), *(format_figure(row[key], form) for key, (_, form) in columns.items())]
        for name, row in summary.iterrows()
    )
    return [["Planner", *(title for title, _ in columns.values())], *rows]


def paper_tables(
    summary: "pd.DataFrame", comparisons: "pd.DataFrame", settings: Json, *, latex: bool
) -> str:
    """As Markdown, or as LaTeX that needs the package booktabs."""
    caption = "Trip times of each planner, on the same trips in the same traffic."
    tables = [(caption, summary_table(summary, settings))]
    if not comparisons.empty:
        caption = (
            "Paired differences, with 95% intervals that take the run as the unit of chance. "
            "Negative is better."
        )
        tables.append((caption, _differences(comparisons.to_dict("records"))))
    repeated = [[key, _words(value)] for key, value in settings.items() if key != "simulations"]
    tables.append(("What repeats this study.", [["Setting", "Value"], *repeated]))
    return "\n".join((_latex if latex else _markdown)(*table) for table in tables)


def _differences(pairs: Sequence[Json]) -> Rows:
    figures = {
        "Time (s)": ("difference_s", "low_s", "high_s"),
        "Time (%)": ("difference_percent", "low_percent", "high_percent"),
    }
    if "late_difference" in pairs[0]:
        figures["Late trips"] = ("late_difference", "late_low", "late_high")

    def cells(pair: Json) -> list[str]:
        name = pair["planner"] + (f" at {pair['share']:.0%}" if "share" in pair else "")
        each = ([format_figure(pair[key], "+.1f") for key in keys] for keys in figures.values())
        return [name, pair["baseline"], *("{} ({} to {})".format(*own) for own in each)]

    return [["Planner", "Against", *figures], *map(cells, pairs)]


def _words(value: object) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_words(own)}" for key, own in value.items()) or "none"
    if isinstance(value, list | tuple):
        return ", ".join(map(_words, value)) or "none"
    return "none" if value is None else f"{value:g}" if isinstance(value, float) else str(value)


def _markdown(caption: str, rows: Rows) -> str:
    header, *body = ([re.sub(r"([\\|<*`\[])", r"\\\1", cell) for cell in row] for row in rows)
    lines = (header, ["---"] * len(header), *body)
    return f"{caption}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _latex(caption: str, rows: Rows) -> str:
    def escaped(text: str) -> str:
        text = "".join(_LATEX.get(sign, sign) for sign in text)
        return re.sub(r"(?<![\w-])-(?=\d)", "$-$", text)

    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in rows)
    layout = r"lp{0.65\linewidth}" if len(rows[0]) == 2 else "l" + "r" * (len(rows[0]) - 1)
    lines = [r"\begin{table}", r"\centering", rf"\caption{{{escaped(caption)}}}"]
    lines += [rf"\begin{{tabular}}{{{layout}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])
