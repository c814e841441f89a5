"""Gives results their `.plot()`: the one place that imports upward, and only when called."""

from typing import TYPE_CHECKING

from stochroute.io.files import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PICTURE_FORMATS = (".html", ".png", ".svg", ".pdf")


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
