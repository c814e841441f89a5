"""A validation's results as tables for a paper, in Markdown or LaTeX."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

from stochroute.text import Json, format_figure

if TYPE_CHECKING:
    import pandas as pd

_SUMMARY = {
    "share": ("Guided", ".0%"),
    "trips": ("Trips", ".0f"),
    "vehicles": ("Vehicles", ".0f"),
    "mean_s": ("Mean (s)", ".1f"),
    "all_mean_s": ("Mean (s)", ".1f"),
    "p90_s": ("p90 (s)", ".0f"),
    "all_p90_s": ("p90 (s)", ".0f"),
    "late": ("Late", ".0f"),
    "teleported": ("Teleported", ".0f"),
    "unfinished": ("Unfinished", ".0f"),
}
_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
_LATEX |= {"[": "{[}", "]": "{]}", **{sign: "\\" + sign for sign in "&%$#_{}"}}

Rows = list[list[str]]


def paper_tables(
    summary: "pd.DataFrame", comparisons: "pd.DataFrame", settings: Json, *, latex: bool
) -> str:
    """`summary` has a `planner` column. The LaTeX needs the package booktabs."""
    columns = {key: column for key, column in _SUMMARY.items() if key in summary}
    planners = [["Planner", *(title for title, _ in columns.values())]] + [
        [row["planner"], *(format_figure(row[key], form) for key, (_, form) in columns.items())]
        for row in summary.to_dict("records")
    ]
    tables = [("Trip times of each planner, on the same trips in the same traffic.", planners)]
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
