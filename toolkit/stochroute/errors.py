"""The exceptions and the warning that stochroute raises."""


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
