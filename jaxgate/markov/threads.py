"""The threads of the host's solvers."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import threadpoolctl

from ..base.progress import listening

Result = TypeVar("Result")


class _OneThread(contextlib.AbstractContextManager[None]):
    """BLAS's threads gain nothing on vectors, and on a busy machine they cost a factor of ten.

    The limit holds for the whole process. So the first caller to come sets it, and the last to go lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit = contextlib.ExitStack()

    @functools.cached_property
    def _pools(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(self._pools.limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


_one_thread = _OneThread()


def one_thread() -> contextlib.AbstractContextManager[None]:
    return _one_thread


class _Abandoned(BaseException):
    """Nobody waits for this work any more."""


def two_at_a_time(solves: Sequence[Callable[[], Result]]) -> Iterator[Result]:
    """Yield the result of each solve. Nothing runs while the caller holds one."""
    for first in range(0, len(solves) - 1, 2):
        yield from _side_by_side(solves[first], solves[first + 1])
    if len(solves) % 2:
        yield solves[-1]()


def _side_by_side(first: Callable[[], Result], second: Callable[[], Result]) -> tuple[Result, Result]:
    """Run two solves at once. NumPy and SciPy release the interpreter's lock, so they take two cores.

    The first runs on this thread, where it shows its progress and gets Ctrl-C. If it fails, the second stops
    at its next report of progress.
    """
    is_over = threading.Event()

    def stop_if_over(*_: object) -> None:
        if is_over.is_set():
            raise _Abandoned

    def watched() -> Result:
        with listening(stop_if_over):
            return second()

    with one_thread(), ThreadPoolExecutor(1) as pool:
        try:
            other = pool.submit(watched)
            return first(), other.result()
        finally:
            is_over.set()
