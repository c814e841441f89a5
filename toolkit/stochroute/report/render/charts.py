"""What a picture shows, described once for both Matplotlib and Plotly.

Every string here is plain text. Each renderer escapes it in its own way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, NamedTuple, TypeAlias

from stochroute.arrays import Bools, Datetimes, Floats, Ints
from stochroute.text import printable

# Okabe and Ito's colours, which stay apart under colour blindness.
BLUE, GREEN, PINK = "#0072B2", "#009E73", "#CC79A7"
ORANGE, SKY, RED = "#E69F00", "#56B4E9", "#D55E00"
SERIES = (BLUE, GREEN, PINK, ORANGE, SKY, RED)
INK, GREY, ROAD, GRID = "#1F2933", "#66707A", "#CBD0D6", "#ECEEF0"
# From slow to quick, ever lighter, so that it also reads in black and white.
SPEED_SCALE = ("#4A0D18", "#B2321C", "#F08A32", "#FAD77B", "#F2F4EC")

Values: TypeAlias = Floats | Ints | Datetimes | Sequence[float]
Symbol: TypeAlias = Literal["circle", "square", "diamond", "x"]

KPH = 3.6
ASSUMED = "Assumed traffic, not measured."


@dataclass(frozen=True, eq=False)
class Line:
    """Points joined in order. NaN leaves a gap."""

    x: Values
    y: Values
    colour: str
    label: str = ""
    _: KW_ONLY
    width: float = 1.8
    dashed: bool = False


@dataclass(frozen=True, eq=False)
class Dots:
    """Markers, with text under the pointer (`tips`) or beside them (`captions`)."""

    x: Values
    y: Values
    colour: str
    label: str = ""
    _: KW_ONLY
    size: float = 7
    opacity: float = 1
    symbol: Symbol = "circle"
    tips: Sequence[str] = ()
    captions: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Band:
    """The area between two lines."""

    x: Values
    low: Values | float
    high: Values
    colour: str
    label: str = ""
    opacity: float = 0.2


@dataclass(frozen=True, eq=False)
class SpeedField:
    """Speeds in km/h, as (y, x), in cells with the given edges."""

    x: Values
    y: Values
    speed_kph: Floats
    top_kph: float


@dataclass(frozen=True, eq=False)
class RoadLayer:
    """Some lines of the chart's `shapes`, under the other marks."""

    chosen: Bools
    colour: str
    label: str = ""
    _: KW_ONLY
    width: float = 0.8


Mark: TypeAlias = Line | Dots | Band | SpeedField | RoadLayer


class Shapes(NamedTuple):
    """The lines of the roads, in km: line `i` owns the points `start[i]` to `start[i + 1]`."""

    xy: Floats
    start: Ints


class Frame(NamedTuple):
    """The marks of one position of a chart's slider or menu."""

    label: str
    marks: Sequence[Mark]


@dataclass(frozen=True, eq=False, kw_only=True)
class Chart:
    """One pair of axes. An x that holds datetimes is shown as a time of day."""

    title: str
    x_label: str
    y_label: str = ""
    marks: Sequence[Mark] = ()
    note: str = ""
    x_range: tuple[float, float] | None = None
    y_range: tuple[float, float] | None = None
    y_names: Mapping[float, str] | None = None
    shapes: Shapes | None = None  # makes it a map, with equal distances on both axes
    large: bool = False  # as tall as two others
    frames: Sequence[Frame] = ()
    control: Literal["slider", "menu"] = "slider"
    shown: Sequence[int] = (0,)  # the frames of a still picture; a page opens on the first


@dataclass(frozen=True, eq=False, kw_only=True)
class Report:
    """A finding and its charts. Only a page has room for the `table` and the `notes`."""

    title: str
    summary: str
    charts: Sequence[Chart] = ()
    credit: str = ""
    table: Sequence[Sequence[str]] = ()  # the header first
    notes: Sequence[str] = ()
    commands: Sequence[str] = ()
    png: bytes = b""  # a finished picture, in place of charts


def brief(name: object, most: int = 40) -> str:
    """A name from a user's file, on one line and short enough for a label."""
    text = " ".join(printable(str(name)).split())
    return text if len(text) <= most else text[: most - 1] + "…"
