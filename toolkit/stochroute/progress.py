"""Progress bars, on stderr or under a notebook's cell."""

import html
import sys
import time
from collections.abc import Iterable, Iterator
from importlib import import_module
from typing import TypeVar

Item = TypeVar("Item")

_REDRAW_S = 0.2  # Jupyter drops the output of a cell that sends too many messages


def track(items: Iterable[Item], label: str, *, total: int, show: bool) -> Iterator[Item]:
    """Yield `items`, under a bar if `show`. Off a terminal the bar prints once, at the end."""
    if not show:
        yield from items
    elif _in_notebook():
        yield from _track_in_notebook(items, label, total)
    else:
        yield from _track_on_stderr(items, label, total)


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _track_in_notebook(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    # Rich shows nothing there without ipywidgets.
    def bar(done: int) -> dict[str, str]:
        count = f"{done:,}/{total:,}"
        meter = f'<progress value="{done}" max="{total}"></progress>'
        return {
            "text/plain": f"{label} {count}",
            "text/html": f"<p>{html.escape(label)} {meter} {count}</p>",
        }

    shown = import_module("IPython.display").display(bar(0), raw=True, display_id=True)
    done, drawn_s = 0, time.monotonic()
    try:
        for item in items:
            yield item
            done += 1
            if time.monotonic() - drawn_s > _REDRAW_S:
                shown.update(bar(done), raw=True)
                drawn_s = time.monotonic()
    finally:
        shown.update(bar(done), raw=True)


def _track_on_stderr(items: Iterable[Item], label: str, total: int) -> Iterator[Item]:
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        MofNCompleteColumn,
        Progress,
        TextColumn,
        TimeElapsedColumn,
    )

    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        console=Console(file=sys.stderr),
        redirect_stdout=False,
    ) as bar:
        yield from bar.track(items, total=total, description=label)
