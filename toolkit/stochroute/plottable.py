"""Gives results their `plot`, `save` and notebook view. It alone imports upward, when called."""

from typing import TYPE_CHECKING

from stochroute.io.files import TABLE_FORMATS, PathLike, output_format

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PICTURE_FORMATS = (".html", ".png", ".svg", ".pdf")
RESULT_FORMATS = (*TABLE_FORMATS, *PICTURE_FORMATS)

# What the running command has warned of. Its pages repeat that, for readers who saw no terminal.
printed_warnings: list[str] = []


class Displayable:
    """A result that a notebook shows as a picture, a table or both."""

    def _shown_rows(self) -> "DataFrame | None":
        return None

    def _repr_html_(self) -> str:
        from stochroute.report.draw import notebook_view

        return notebook_view(self)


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
        from stochroute.report.draw import draw

        return draw(self, path)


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
