"""Reports as one HTML file that needs nothing else, or as a part of a notebook."""

import base64
import html
import json
from collections.abc import Sequence
from importlib.resources import files

from stochroute.plottable import printed_warnings
from stochroute.report.render.charts import Chart, Report
from stochroute.report.render.plotly_json import chart_json
from stochroute.text import printable
from stochroute.version import __version__

# The browser itself then refuses every request.
_POLICY = (
    "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
)


def report_page(reports: Sequence[Report]) -> str:
    """A section for each report. The first gives the page its title."""
    from plotly.offline import get_plotlyjs

    style, script = (
        files("stochroute.report.render").joinpath(name).read_text("utf-8")
        for name in ("page.css", "page.js")
    )
    library = get_plotlyjs() if any(report.charts for report in reports) else ""
    noted = {note for report in reports for note in report.notes}
    warned = [text for text in dict.fromkeys(printed_warnings) if text not in noted]
    sections = [_section(reports[0], "h1", warned), *(_section(own, "h2") for own in reports[1:])]
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="stochroute {__version__}">
<link rel="icon" href="data:,">
{_tag("title", reports[0].title)}
<style>{style}</style>
</head>
<body>
{"".join(sections)}
<script>{library}</script>
<script>{script}</script>
</body>
</html>
"""


def notebook_fragment(report: Report, frame_html: str) -> str:
    """The report's picture, or else its title, over its table, its notes and a frame's HTML."""
    head = _picture(report.png, report.title) if report.png else _tag("p", report.title)
    return "\n".join(["<div>", head, *_table_and_notes(report), frame_html, "</div>"])


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{html.escape(printable(text))}</{name}>"


def _picture(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{html.escape(printable(description))}" src="{source}">'


def _table_and_notes(report: Report) -> list[str]:
    parts = []
    if report.table:
        rows = (
            "<tr>" + "".join(_tag("td" if i else "th", cell) for cell in row) + "</tr>"
            for i, row in enumerate(report.table)
        )
        parts += ["<table>", *rows, "</table>"]
    if report.notes:
        parts += ["<ul>", *(_tag("li", note) for note in report.notes), "</ul>"]
    return parts


def _section(report: Report, heading: str, warnings: Sequence[str] = ()) -> str:
    parts = [_tag(heading, report.title), _tag("p", report.summary)]
    parts += [_tag("p", f"Warning: {text}", ' class="warning"') for text in warnings]
    if report.png:
        parts.append(_picture(report.png, "The figures"))
    if report.charts:
        parts += ['<div class="charts">', *map(_figure, report.charts), "</div>"]
    parts += _table_and_notes(report)
    if report.commands:
        parts.append(_tag("pre", "\n".join(report.commands)))
    if report.credit:
        parts.append(_tag("p", report.credit, ' class="credit"'))
    return "\n".join(["<section>", *parts, "</section>"])


def _figure(chart: Chart) -> str:
    # With no "<" left, no name can end the script element.
    data = json.dumps(chart_json(chart), separators=(",", ":"), allow_nan=False)
    return "\n".join(
        [
            '<figure class="large">' if chart.large else "<figure>",
            _tag("figcaption", chart.title),
            _control(chart),
            '<div class="plot"></div>',
            _tag("p", chart.note),
            '<script type="application/json">' + data.replace("<", r"\u003c") + "</script>",
            "</figure>",
        ]
    )


def _control(chart: Chart) -> str:
    if not chart.frames:
        return ""
    opening = chart.shown[0]
    if chart.control == "slider":
        return (
            f'<label><input type="range" aria-label="Time" min="0" max="{len(chart.frames) - 1}" '
            f'value="{opening}"><output></output></label>'
        )
    options = (
        _tag("option", frame.label, f' value="{i}"' + " selected" * (i == opening))
        for i, frame in enumerate(chart.frames)
    )
    return f'<label><select aria-label="What to show">{"".join(options)}</select></label>'
