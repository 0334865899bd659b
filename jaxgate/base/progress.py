"""Progress of long solves. It is silent unless someone listens, as the command does."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator

Listener = Callable[[str, int, int], None]
_listener = contextvars.ContextVar[Listener | None]("listener", default=None)


def advance(task: str, done: int, total: int) -> None:
    listener = _listener.get()
    if listener is not None:
        listener(task, done, total)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
