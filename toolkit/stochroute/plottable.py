"""Gives results their `plot`, `save` and notebook view.

Results know nothing of how they are drawn. The package's `__init__` plugs a `Renderer` in.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Protocol

from stochroute.io.files import TABLE_FORMATS, PathLike, output_format

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PICTURE_FORMATS = (".html", ".png", ".svg", ".pdf")
RESULT_FORMATS = (*TABLE_FORMATS, *PICTURE_FORMATS)

# What the running command has warned of. Its pages repeat that, for readers who saw no terminal.
printed_warnings: list[str] = []


class Renderer(Protocol):
    """Turns results into pictures and pages."""

    def draw(self, result: "Plottable", path: PathLike | None = None) -> "Figure":
        """See `Plottable.plot`."""

    def notebook_view(self, result: "Displayable") -> str:
        """The result as HTML without scripts."""


class Displayable:
    """A result that a notebook shows as a picture, a table or both."""

    _renderer: ClassVar[Callable[[], Renderer]]  # called late, since Matplotlib loads slowly

    def _shown_rows(self) -> "DataFrame | None":
        return None

    def _repr_html_(self) -> str:
        return Displayable._renderer().notebook_view(self)


class Plottable(Displayable):
    """A result that can draw itself."""

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw this result as a Matplotlib figure.

        Parameters
        ----------
        path
            Also write it there: `.png`, `.svg` or `.pdf` for the figure, `.html` for an
            interactive page that works offline.
        """
        return Displayable._renderer().draw(self, path)


class TabularResult(Plottable):
    """A result that is saved as a table or as a picture."""

    def _saved_rows(self) -> "DataFrame":
        raise NotImplementedError

    def save(self, path: PathLike) -> None:
        """Write the rows (`.csv`, `.parquet`, `.xlsx`, ...) or what `plot` draws, by extension."""
        from stochroute.io.tables import write_table

        if output_format(path, RESULT_FORMATS) in PICTURE_FORMATS:
            self.plot(path)
        else:
            write_table(self._saved_rows(), path)
