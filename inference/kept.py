"""A small cache for what is slow to build."""

import threading
from collections.abc import Callable, Hashable

_MOST_KEPT = 32


class Kept[T]:
    """The values that were used most recently, by kind."""

    def __init__(self) -> None:
        self._values: dict[Hashable, T] = {}
        self._lock = threading.Lock()

    def get(self, kind: Hashable, build: Callable[[], T]) -> T:
        """Return the value of this kind, built if it is not here."""
        with self._lock:
            value = self._values[kind] = self._values.pop(kind, None) or build()
            if len(self._values) > _MOST_KEPT:
                del self._values[next(iter(self._values))]
        return value
