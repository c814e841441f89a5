"""The seam for planners."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from stochroute.planning.search.router import Route
from stochroute.planning.situation import Situation


class Planner(ABC):
    """Chooses a route. Subclass it and write `choose`.

    One instance serves many cars, so keep nothing about one car in it.

    Attributes
    ----------
    name
        What results call this planner: the class's name, unless you set it.
    online
        Ask again before each junction, rather than once at departure.
    """

    name: str
    online: bool = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)

    @abstractmethod
    def choose(self, situation: Situation) -> Sequence[int]:
        """A whole route, from one of the situation's origins to one of its destinations."""


def ask(planner: Planner, situation: Situation) -> Route:
    """The planner's route, checked: a user's planner may return anything."""
    return situation._legal(planner.choose(situation), f"The route from {planner.name}")
