"""A cache of the few latest results, which threads can share."""

import threading
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

Result = TypeVar("Result")


class Recent:
    """Keeps the results that were used last. A thread waits while another makes one."""

    def __init__(self, most: int) -> None:
        self._most, self._lock = most, threading.RLock()
        self._kept: dict[Hashable, object] = {}

    def get(self, key: Hashable, make: Callable[[], Result]) -> Result:
        """The result that is kept under `key`, or else a new one."""
        with self._lock:
            self._kept[key] = self._kept.pop(key) if key in self._kept else make()
            if len(self._kept) > self._most:
                del self._kept[next(iter(self._kept))]
            return cast("Result", self._kept[key])
