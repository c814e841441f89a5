"""Gives results their `plot` and `save`. It alone imports upward, and only when it is called."""

from typing import TYPE_CHECKING

from stochroute.io.files import TABLE_FORMATS, PathLike, output_format

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

PICTURE_FORMATS = (".html", ".png", ".svg", ".pdf")
RESULT_FORMATS = (*TABLE_FORMATS, *PICTURE_FORMATS)


class Plottable:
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
