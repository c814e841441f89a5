"""The exceptions and the warning that stochroute raises."""

from collections.abc import Iterator
from contextlib import contextmanager


class StochrouteError(Exception):
    """The root of every error that stochroute raises on purpose."""


class InputError(StochrouteError, ValueError):
    """Something that the user can mend. The message names the cause and the remedy."""


class NoRouteError(InputError):
    """No legal route joins the two points."""


class SumoError(StochrouteError, RuntimeError):
    """SUMO is missing, refused its input or crashed. The message carries SUMO's own text."""


class StochrouteWarning(UserWarning):
    """A result was produced, but rests on something that the user should know about."""


@contextmanager
def refusing(problem: str, remedy: str) -> Iterator[None]:
    """Turn whatever bad input makes a library raise in this block into an InputError."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # noqa: BLE001 - each library has its own classes
        raise InputError(f"{problem} ({str(error)[:200]}). {remedy}") from None
