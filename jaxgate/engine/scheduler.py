"""Spread chunks of walkers over threads and devices, and hand them back in order."""

import collections
import itertools
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from typing import cast

import jax
import numpy as np

from ..results.summary import Outcomes, stage_end
from ..results.tally import Tally
from .bits import RawKey
from .cluster import Job
from .ensemble import Ensemble
from .pool import Worker
from .readout import outcomes_of, tallied, tally_of

Report = Callable[[int], None]
Batch = Outcomes | Tally
Reading = tuple[type[Batch], ...]  # The forms in which walkers are wanted.
# In nanoseconds on one core, so that checkpoints come often.
_CHUNK_COST, _SHARE_COST = 2e9, 6e10


class _Cancelled(Exception):
    pass


class Scheduler:
    """Walker i has the same fate however the work is divided."""

    def __init__(self, ensemble: Ensemble, key: RawKey, leg: int = 0, staged: bool = False):
        """`staged` is for a run that may stop early: no batch then reaches past the end of a stage."""
        self._ensemble, self._key, self._leg, self._staged = ensemble, key, ensemble.launch(leg), staged
        self._plan, self._targets = ensemble.options.plan, len(ensemble.model.layout.targets)
        self._hands = len(ensemble.workers) * self._plan.threads
        self._max_time = ensemble.latest_time

    def batches(
        self, begin: int, end: int, progress: Report, form: type[Batch] = Outcomes, job: Job | None = None
    ) -> Generator[Batch, None, None]:
        """Walkers `begin` to `end`. Each process of a `job` gets them all, in the form that it asks for."""
        if job is not None:
            yield from self._shared(begin, end, progress, form, job)
            return
        for (batch,) in self._local(begin, end, (form,), lambda finished: progress(begin + finished)):
            yield batch

    def _shared(self, begin: int, end: int, progress: Report, form: type[Batch], job: Job) -> Iterator[Batch]:
        job.agree({"way to step, as on another kind of processor": str(self._ensemble.choice)})
        boost = 2**8 if self._plan.is_accelerator else 1
        share = max(2**16, int(boost * _SHARE_COST / self._ensemble.cost))
        wishes = job.told(form is Outcomes, form is Tally, min(share, 2**31))
        forms = tuple(kind for kind, wanted in zip((Outcomes, Tally), wishes.T) if wanted.any())
        # Times cross the network in rounds of bounded size, and a tally only once.
        most = min(job.size * int(wishes[:, 2].min()), 2**22 * min(boost, 8)) if Outcomes in forms else end
        while begin < end:
            stop = min(end, begin + most, stage_end(begin) if self._staged else end)
            first, last = (begin + (stop - begin) * rank // job.size for rank in (job.rank, job.rank + 1))
            mine = {kind: self._gatherer(kind) for kind in forms}
            with job.working(begin, progress) as pulse:
                for readings in self._local(first, last, forms, pulse):
                    for kind, batch in zip(forms, readings):
                        mine[kind].add(batch)
            everyone = self._gatherer(form)
            for kind in forms:
                for arrays in job.gathered(mine.pop(kind).whole(), wanted=kind is form):
                    everyone.add(cast(type[Tally], kind)._make(arrays))
            yield everyone.whole()
            progress(begin := stop)

    def _gatherer(self, form: type[Batch]) -> "_Gatherer":
        return _Gatherer(Tally.empty(self._targets) if form is Tally else Outcomes.empty(0, self._targets))

    def _chunks(self, begin: int, end: int) -> Iterator[tuple[int, int]]:
        # A chunk fills the pool many times, because the pool runs half empty at its end.
        lanes = self._plan.pools[0]
        largest = int(
            min(self._plan.chunk, max(32 * lanes, _CHUNK_COST * max(1, lanes // 4096) / self._ensemble.cost))
        )
        # An accelerator's threads only take turns, so it gets no smaller chunks for them.
        hands = len(self._ensemble.workers) if self._plan.is_accelerator else self._hands
        count = -(-(end - begin) // (largest * hands)) * hands
        even = -(-(end - begin) // max(count, 1))
        while begin < end:
            # A walker's high word is in the key, so a chunk stays within one.
            size = min(even, end - begin, 2**32 - begin % 2**32)
            if self._staged:
                size = min(size, max(2048, begin // 4), stage_end(begin) - begin)
            yield begin, size
            begin += size

    def _local(self, begin: int, end: int, forms: Reading, progress: Report) -> Iterator[list[Batch]]:
        cancelled, chunks = threading.Event(), self._chunks(begin, end)
        pending = collections.deque[tuple[futures.Future[list[list[Batch]]], int, list[int]]]()
        free = collections.deque(self._ensemble.workers * self._plan.threads)

        def run(first: int, size: int, finished: list[int]) -> list[list[Batch]]:
            def report(count: int) -> None:
                finished[0] = count
                if cancelled.is_set():
                    raise _Cancelled

            worker = free.popleft()
            try:
                return list(self._within_memory(worker, first, size, forms, report))
            finally:
                free.append(worker)

        executor, handed_over = futures.ThreadPoolExecutor(len(free)), 0
        try:
            while True:
                for first, size in itertools.islice(chunks, 2 * self._hands - len(pending)):
                    finished = [0]
                    pending.append((executor.submit(run, first, size, finished), size, finished))
                if not pending:
                    return
                while not futures.wait([pending[0][0]], timeout=0.2).done:
                    progress(handed_over + sum(finished[0] for *_, finished in pending))
                future, size, _ = pending.popleft()
                parts, handed_over = future.result(), handed_over + size
                progress(handed_over + sum(finished[0] for *_, finished in pending))
                yield from parts
        finally:
            cancelled.set()
            executor.shutdown(cancel_futures=True)

    def _within_max_time(self, outcomes: Outcomes) -> Outcomes:
        """Takes back the slack of `Ensemble.latest_time`."""
        max_time = self._ensemble.options.max_time
        if self._max_time > max_time:
            np.minimum(outcomes.times, max_time, out=outcomes.times, where=outcomes.times < np.inf)
        return outcomes

    def _within_memory(
        self, worker: Worker, first: int, size: int, forms: Reading, report: Report
    ) -> Iterator[list[Batch]]:
        """A chunk, in smaller pools and parts if the device has no room for it."""
        end, ensemble = first + size, self._ensemble
        while first < end:
            plan = self._plan
            size = min(end - first, plan.chunk)
            try:
                pool = worker.run(
                    self._key, self._leg, ensemble.budget, first, size, report, plan.fitted(size)
                )
                given = pool.results, size, self._targets, self._max_time
                readings: list[Batch] = [
                    tally_of(tallied(*given, plan.is_accelerator), size, self._targets)
                    if form is Tally
                    else self._within_max_time(outcomes_of(*given))
                    for form in forms
                ]
            except jax.errors.JaxRuntimeError as error:
                if "RESOURCE_EXHAUSTED" not in str(error):
                    raise
                if len(plan.pools) == 1:
                    raise MemoryError(
                        f"The device has no room for even {plan.pools[0]} lanes: {error}"
                    ) from None
                self._plan = plan._replace(pools=plan.pools[1:], chunk=max(plan.chunk // 4, plan.pools[1]))
            else:
                yield readings
                first += size


class _Gatherer:
    """Batches of one form, as one."""

    def __init__(self, empty: Batch):
        self._tally = empty if isinstance(empty, Tally) else None
        self._parts = [empty] if isinstance(empty, Outcomes) else []

    def add(self, batch: Batch) -> None:
        if isinstance(batch, Outcomes):
            self._parts.append(batch)
        elif self._tally is not None:
            self._tally = self._tally.merged(batch)

    def whole(self) -> Batch:
        return Outcomes.joined(self._parts) if self._tally is None else self._tally
