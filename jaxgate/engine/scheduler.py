"""Spread chunks of walkers over threads and devices, and hand them back in order."""

import collections
import itertools
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent import futures

import jax
import numpy as np

from .._errors import InputError
from ..results.summary import Outcomes, Status
from .bits import RawKey
from .clock import END_OF_TIME
from .cluster import gathered
from .ensemble import Ensemble
from .pool import Results
from .rounds import CENSORED, LOST

# In nanoseconds, so that checkpoints come often.
_CHUNK_COST = 2e9


class _Cancelled(Exception):
    pass


class Scheduler:
    """Walker i has the same fate however the work is divided."""

    def __init__(self, ensemble: Ensemble, key: RawKey, leg: int = 0):
        self._ensemble, self._key, self._leg, self._plan = (
            ensemble,
            key,
            ensemble.launch(leg),
            ensemble.options.plan,
        )
        self._hands = len(ensemble.workers) * self._plan.threads
        self._max_time = min(ensemble.options.max_time, float(END_OF_TIME))

    def outcomes(
        self,
        begin: int,
        end: int,
        progress: Callable[[int], None],
        *,
        distributed: bool = False,
        cautious: bool = False,
    ) -> Generator[Outcomes, None, None]:
        """Walkers `begin` to `end`. `cautious` starts with small chunks, for a run that may stop early."""
        if not distributed:
            yield from self._local(
                self._chunks(begin, end, cautious), lambda finished: progress(begin + finished)
            )
            return
        hosts, host = jax.process_count(), jax.process_index()
        while begin < end:
            share = min(2**18, -(-(end - begin) // hosts))
            first, last = min(end, begin + host * share), min(end, begin + (host + 1) * share)
            mine = [
                Outcomes.empty(0, len(self._ensemble.model.walk.targets)),
                *self._local(self._chunks(first, last, False), lambda _: None),
            ]
            yield gathered(Outcomes(*map(np.concatenate, zip(*mine))), share).part(0, end - begin)
            begin += hosts * share

    def _chunks(self, begin: int, end: int, cautious: bool) -> Iterator[tuple[int, int]]:
        # A chunk fills the pool many times, because the pool runs half empty at its end.
        lanes = self._plan.pools[0]
        largest = int(
            min(self._plan.chunk, max(32 * lanes, _CHUNK_COST * max(1, lanes // 4096) / self._ensemble.cost))
        )
        count = -(-(end - begin) // (largest * self._hands)) * self._hands
        even = -(-(end - begin) // max(count, 1))
        while begin < end:
            # A walker's high word is in the key, so a chunk stays within one.
            size = min(even, end - begin, 2**32 - begin % 2**32, max(2048, begin // 4) if cautious else even)
            yield begin, size
            begin += size

    def _local(
        self, chunks: Iterator[tuple[int, int]], progress: Callable[[int], None]
    ) -> Generator[Outcomes, None, None]:
        cancelled, pending = (
            threading.Event(),
            collections.deque[tuple[futures.Future[Outcomes], list[int]]](),
        )
        free = collections.deque(self._ensemble.workers * self._plan.threads)

        def run(first: int, size: int, finished: list[int]) -> Outcomes:
            def report(count: int) -> None:
                finished[0] = count
                if cancelled.is_set():
                    raise _Cancelled

            # A pool needs no more lanes than there are walkers, but on a CPU another size is not worth
            # compiling.
            pools = self._plan.pools
            spacious = sum(pool >= size for pool in pools[1:]) * self._plan.is_accelerator
            worker = free.popleft()
            try:
                pool = worker.run(
                    self._key, self._leg, self._ensemble.budget, first, size, report, pools[spacious:]
                )
            finally:
                free.append(worker)
            return self._decoded(np.asarray(pool.results)[:size])

        executor, handed_over = futures.ThreadPoolExecutor(len(free)), 0
        try:
            while True:
                for first, size in itertools.islice(chunks, 2 * self._hands - len(pending)):
                    finished = [0]
                    pending.append((executor.submit(run, first, size, finished), finished))
                if not pending:
                    return
                while not futures.wait([pending[0][0]], timeout=0.2).done:
                    progress(handed_over + sum(finished[0] for _, finished in pending))
                outcomes = pending.popleft()[0].result()
                handed_over += outcomes.times.size
                progress(handed_over + sum(finished[0] for _, finished in pending))
                yield outcomes
        finally:
            cancelled.set()
            executor.shutdown(cancel_futures=True)

    def _decoded(self, results: Results) -> Outcomes:
        parts, how = np.asarray(results).view(np.float32), np.asarray(results)[:, 2]
        times, targets = np.add(parts[:, 0], parts[:, 1], dtype=float), len(self._ensemble.model.walk.targets)
        outcomes = Outcomes(
            times, np.zeros(times.size, np.int8), how.astype(np.min_scalar_type(-targets - 1))
        )
        if times.size and (
            outcomes.targets.min() < 0 or not times.max() <= self._max_time or times.min() < 0
        ):
            if not np.all(times >= 0):
                raise InputError("A waiting law gave a negative or NaN time. Check its sample method.")
            late = times > self._max_time
            outcomes.status[:] = np.select(
                [late | (how == CENSORED), how == LOST], [Status.CENSORED, Status.LOST]
            )
            times[late], times[outcomes.status == Status.LOST] = self._max_time, np.inf
            outcomes.targets[outcomes.status != Status.REACTED] = -1
        return outcomes


def over_budget(outcomes: Outcomes, max_time: float) -> int:
    """How many were censored before `max_time`."""
    return (
        int(np.count_nonzero(outcomes.times[outcomes.status == Status.CENSORED] < max_time))
        if outcomes.status.any()
        else 0
    )
