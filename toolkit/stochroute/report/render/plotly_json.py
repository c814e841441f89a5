"""Charts as the JSON that page.js hands to Plotly."""

import base64
import html

import numpy as np
from numpy.typing import ArrayLike

from stochroute.report.render.charts import (
    GREY,
    GRID,
    INK,
    ROAD,
    SPEED_SCALE,
    Band,
    Chart,
    Dots,
    Line,
    Mark,
    RoadLayer,
    SpeedField,
)
from stochroute.text import Json, printable

_PX_PER_PT = 1.3


def chart_json(chart: Chart) -> Json:
    """The layout, the traces that stay, and those of each frame."""
    marks = [*chart.marks, *(mark for frame in chart.frames[:1] for mark in frame.marks)]
    is_map = chart.shapes is not None
    x_axis = _axis(chart.x_label, chart.x_range, is_map)
    y_axis = _axis(chart.y_label, chart.y_range, is_map)
    if any(np.asarray(getattr(mark, "x", 0)).dtype.kind == "M" for mark in marks):
        x_axis |= {"type": "date", "tickformat": "%H:%M"}
    if chart.y_names:
        names = [_plain(name) for name in chart.y_names.values()]
        y_axis |= {"tickvals": _values(list(chart.y_names)), "ticktext": names}
    if is_map:
        y_axis["scaleanchor"] = "x"
    layout = {
        "xaxis": x_axis,
        "yaxis": y_axis,
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": GREY},
        "margin": {"l": 50, "r": 34, "t": 24, "b": 44},
        "modebar": {"orientation": "v"},  # along the top it would cover the legend
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
        "hovermode": "closest",
        "hoverlabel": {"namelength": -1},
        "dragmode": "pan" if is_map else "zoom",
    }
    if any(isinstance(mark, SpeedField) for mark in marks):
        layout["plot_bgcolor"] = ROAD  # shows where there is no reading
        x_axis["showgrid"] = y_axis["showgrid"] = False
    return {
        "layout": layout,
        "traces": [_trace(mark) for mark in chart.marks],
        "frames": [
            {"label": frame.label, "traces": [_trace(mark) for mark in frame.marks]}
            for frame in chart.frames
        ],
        # Sent once, in whole metres. Each frame then needs only a bit for each link.
        "roads": chart.shapes
        and {
            "metres": np.round(1000 * chart.shapes.xy).astype(int).ravel().tolist(),
            "start": chart.shapes.start.tolist(),
        },
    }


def _plain(text: str) -> str:
    """Plotly reads tags such as <a> and <b> in its labels."""
    return html.escape(printable(text), quote=False).replace("\n", "<br>")


def _values(values: ArrayLike) -> list[object]:
    array = np.asarray(values)
    if array.dtype.kind == "M":
        return np.datetime_as_string(array, "s").tolist()
    array = array.astype(float).round(3)
    return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]


def _axis(label: str, limits: tuple[float, float] | None, is_map: bool) -> Json:
    return {
        "title": {"text": _plain(label), "standoff": 8},
        "showgrid": not is_map,
        "gridcolor": GRID,
        "zeroline": False,
        "showline": True,
        "linecolor": ROAD,
        "mirror": is_map,
        "automargin": True,
        **({"range": _values(limits)} if limits else {}),
    }


def _trace(mark: Mark) -> Json:
    if isinstance(mark, SpeedField):
        return {
            "type": "heatmap",
            "x": _values(mark.x),
            "y": _values(mark.y),
            "z": _values(mark.speed_kph.astype(float).round(1)),
            "zmin": 0,
            "zmax": float(mark.top_kph),
            "colorscale": [[i / (len(SPEED_SCALE) - 1), c] for i, c in enumerate(SPEED_SCALE)],
            "colorbar": {"title": {"text": "km/h"}, "thickness": 12, "outlinewidth": 0},
            "hovertemplate": "%{x}, km %{y:.1f}: %{z} km/h<extra></extra>",
        }
    return {"name": _plain(mark.label), "showlegend": bool(mark.label), **_scatter(mark)}


def _scatter(mark: Line | Dots | Band | RoadLayer) -> Json:
    match mark:
        case Line():
            dash = "dot" if mark.dashed else "solid"
            return {
                "x": _values(mark.x),
                "y": _values(mark.y),
                "mode": "lines",
                "line": {"color": mark.colour, "width": _PX_PER_PT * mark.width, "dash": dash},
                "hoverinfo": "x+y+name" if mark.label else "x+y",
            }
        case Dots():
            return {
                "x": _values(mark.x),
                "y": _values(mark.y),
                "mode": "markers+text" if mark.captions else "markers",
                "marker": {
                    "color": mark.colour,
                    "size": _PX_PER_PT * mark.size,
                    "opacity": mark.opacity,
                    "symbol": mark.symbol,
                    "line": {"color": "white", "width": int(mark.opacity == 1)},
                },
                "text": [_plain(caption) for caption in mark.captions],
                "textposition": "top center",
                "textfont": {"color": INK},
                "hovertext": [_plain(tip) for tip in mark.tips],
                "hoverinfo": "text" if mark.tips else "x+y",
            }
        case Band():
            x, low, high = np.broadcast_arrays(mark.x, mark.low, mark.high)
            known = np.isfinite(low + high)
            return {
                "x": _values(np.concatenate([x[known], x[known][::-1]])),
                "y": _values(np.concatenate([low[known], high[known][::-1]])),
                "mode": "none",
                "fill": "toself",
                "fillcolor": f"{mark.colour}{round(255 * mark.opacity):02X}",
                "hoverinfo": "skip",
            }
        case RoadLayer():
            return {
                "x": [None],
                "y": [None],
                "mode": "lines",
                "line": {"color": mark.colour, "width": _PX_PER_PT * mark.width},
                "links": base64.b64encode(np.packbits(mark.chosen).tobytes()).decode(),
            }
