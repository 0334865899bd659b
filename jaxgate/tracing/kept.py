"""A bounded store for compiled code."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from ..base.types import Tree

Value = TypeVar("Value")
# A compiled program holds about 150 memory mappings, of the 65,530 that Linux allows a process.
_NEWCOMERS = 16
_REGULARS = 48
_REMEMBERED = 256
_DROPS_OF_A_REGULAR = 2  # In a screen, a shape often comes a second time by chance.


class Kept(Generic[Value]):
    """Values by key, in two queues (Johnson and Shasha, VLDB 1994).

    A screen of many models asks for each program in one burst, so a new value is kept only briefly. A value
    that keeps coming back after it was dropped becomes a regular, and is kept for longer.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._newcomers = collections.OrderedDict[Hashable, Value]()
        self._regulars = collections.OrderedDict[Hashable, Value]()
        # Only hashes are remembered, because a key may hold a whole network.
        self._dropped = collections.deque[int](maxlen=_REMEMBERED)

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value for `key`, from `make()` if it is not kept."""
        with self._lock:
            for queue in (self._newcomers, self._regulars):
                if key in queue:
                    queue.move_to_end(key)
                    return queue[key]
            value = make()
            is_regular = self._dropped.count(hash(key)) >= _DROPS_OF_A_REGULAR
            queue, room = (self._regulars, _REGULARS) if is_regular else (self._newcomers, _NEWCOMERS)
            queue[key] = value
            if len(queue) > room:
                oldest, _ = queue.popitem(last=False)
                self._dropped.append(hash(oldest))
            return value

    def keys(self) -> list[Tree]:
        with self._lock:
            return [*self._newcomers, *self._regulars]

    def clear(self) -> None:
        with self._lock:
            self._newcomers.clear()
            self._regulars.clear()
            self._dropped.clear()
