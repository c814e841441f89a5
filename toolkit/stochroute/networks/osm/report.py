"""The load report: what a map lost, and what was assumed, on its way to a network."""

from collections import Counter, defaultdict
from typing import Literal, get_args

from stochroute.text import Json

Section = Literal["read", "dropped", "defaulted", "not_understood", "restrictions"]

_EXAMPLES = 5


class LoadReport:
    """Counts by section and reason, with the first few values that were not understood."""

    def __init__(self) -> None:
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._examples: defaultdict[str, list[str]] = defaultdict(list)

    def count(self, section: Section, reason: str, amount: int = 1) -> None:
        """Add to one figure."""
        self._counts[section][reason] += amount

    def not_understood(self, key: str, value: str) -> None:
        """Count a tag whose value had to be ignored."""
        self.count("not_understood", key)
        examples = self._examples[key]
        if len(examples) < _EXAMPLES and value[:40] not in examples:
            examples.append(value[:40])

    def to_dict(self) -> Json:
        """The report as JSON values; a figure of zero is left out."""
        counts = {name: dict(sorted((+self._counts[name]).items())) for name in get_args(Section)}
        return {**counts, "examples": dict(self._examples)}
