"""Spread chunks of walkers over threads and devices, and hand them back in order."""

import collections
import dataclasses
import functools
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent import futures
from typing import NamedTuple, cast

import jax
import numpy as np

from ...base.types import Json
from ...results.summary import Outcomes, stage_end
from ...results.tally import Tally
from ...results.traffic import Traffic
from ...tracing.devices import is_out_of_memory
from ..loop.pool import Pool, Worker, finished_prefix, pool_as_data, pool_from_data
from ..numbers.bits import RawKey
from .cluster import Job
from .ensemble import Ensemble
from .readout import outcomes_of, tallied, tally_of

Report = Callable[[int], None]
Batch = Outcomes | Tally
Reading = tuple[type[Batch], ...]  # The forms in which walkers are wanted.
# In nanoseconds on one core: of a chunk, and of a process's share between two exchanges of times.
_CHUNK_COST = 2e9
_SHARE_COST = 4e9
# A walker that is under way for longer than this holds up the checkpoints.
_LONGEST_LIFE = 3e8
_LANE_STEPS_AT_ONCE = 4096  # An accelerator is about as fast as one core for each so many lanes.


class Readings(NamedTuple):
    """The same walkers in each form that is wanted, with what was recorded of them."""

    batches: list[Batch]
    traffic: Traffic | None = None


@dataclasses.dataclass
class _Task:
    """The walkers of one pool."""

    walkers: range
    earlier: Json = None  # Its pool, as an interrupted run left it.
    pool: Pool | None = None  # Once it has finished or stopped, in a run that can be resumed.
    finished: int = 0
    result: futures.Future[list[Readings]] = dataclasses.field(default_factory=futures.Future)


# Consecutive walkers, dealt in turn to one or more tasks.
_Chunk = list[_Task]


class Scheduler:
    """Runs the walkers of one leg. Walker i has the same fate however the work is divided."""

    def __init__(
        self,
        ensemble: Ensemble,
        key: RawKey,
        leg: int = 0,
        *,
        staged: bool = False,
        resumable: bool = False,
        under_way: Json = None,
        store: Outcomes | None = None,
    ):
        """`staged` is for a run that may stop early: no batch then reaches past the end of a stage.

        A `resumable` one can be asked what was `interrupted`, and goes on from that as `under_way`.
        A `store` has a place for each walker, where its outcome is written to spare a copy.
        """
        self._ensemble = ensemble
        self._key = key
        self._leg = ensemble.choice.method.stepper.launch(leg)
        self._staged = staged
        self._resumable = resumable
        self._under_way = under_way or []
        self._store = store
        self._plan = ensemble.plan()
        if resumable and not self._plan.is_accelerator:
            # In a smaller pool each walker is through sooner.
            quick = [lanes for lanes in self._plan.pools if lanes * ensemble.cost <= _LONGEST_LIFE]
            self._plan = self._plan._replace(pools=tuple(quick) or self._plan.pools[-1:])
        self._targets = len(ensemble.model.layout.targets)
        self._hands = len(ensemble.workers) * self._plan.threads
        self._max_time = ensemble.latest_time
        self._pending = collections.deque[_Chunk]()
        self._projection = ensemble.model.projection
        self._projecting = threading.Lock()
        self.traffic: Traffic | None = None  # Of the latest batch, in a run that records.

    def interrupted(self, begin: int) -> tuple[Outcomes, Json]:
        """Return the finished walkers from `begin` on, and the work on the later ones as plain data.

        `batches` must be closed first. What is recorded cannot be parted, so there all counts as later work.
        """
        parts = [Outcomes.empty(0, self._targets)]
        under_way = []
        for chunk in self._pending:
            first = chunk[0].walkers.start
            known = [self._stopped_pool(task) for task in chunk]
            prefixes = [self._prefix(pool) for pool in known]
            if first <= begin and self._projection is None:
                parts.append(_interleaved(prefixes).part(begin - first))
                begin += parts[-1].times.size
            pools = [self._as_data(task) for task in chunk]
            under_way.append({"first": first, "end": chunk[0].walkers.stop, "pools": pools})
        return Outcomes.joined(parts), under_way

    def _stopped_pool(self, task: _Task) -> Pool | None:
        if task.pool is None and task.earlier is not None:
            return pool_from_data(task.earlier, len(task.walkers))
        return task.pool

    def _prefix(self, pool: Pool | None) -> Outcomes:
        room = Outcomes.empty(0 if pool is None else finished_prefix(pool), self._targets)
        return room if pool is None else self._outcomes(pool, room)

    def batches(
        self, begin: int, end: int, progress: Report, form: type[Batch] = Outcomes, job: Job | None = None
    ) -> Generator[Batch, None, None]:
        """Yield the walkers from `begin` up to `end`. Each process of a `job` gets all, in its own `form`."""
        if job is not None:
            self._under_way = []
            yield from self._shared(begin, end, progress, form, job)
            return
        for readings in self._local(begin, end, (form,), lambda finished: progress(begin + finished)):
            self.traffic = readings.traffic
            yield readings.batches[0]

    def _shared(self, begin: int, end: int, progress: Report, form: type[Batch], job: Job) -> Iterator[Batch]:
        job.agree({"scheme, as on another kind of processor": self._ensemble.choice.text()})
        speed = self._speed() * (len(self._ensemble.workers) if self._plan.is_accelerator else self._hands)
        share = max(16 * self._plan.pools[0] * self._hands, int(speed * _SHARE_COST / self._ensemble.cost))
        wishes = job.told(form is Outcomes, form is Tally, min(share, 2**31), speed)
        forms = tuple(kind for kind, wanted in zip((Outcomes, Tally), wishes.T) if wanted.any())
        # Times cross the network in rounds of bounded size, and a tally only once.
        largest = 2**25 if self._plan.is_accelerator else 2**22
        most = min(int(wishes[:, 2].sum()), largest) if Outcomes in forms else end
        bounds = [0, *np.cumsum(wishes[:, 3]).tolist()]
        while begin < end:
            stop = min(end, begin + most, stage_end(begin) if self._staged else end)
            first, last = (
                begin + (stop - begin) * bound // bounds[-1] for bound in bounds[job.rank : job.rank + 2]
            )
            mine = {kind: self._gatherer(kind) for kind in forms}
            traffic = None if self._projection is None else self._projection.traffic()
            with job.working(begin, progress) as pulse:
                for readings in self._local(first, last, forms, pulse):
                    traffic = None if traffic is None else traffic.added_to(readings.traffic)
                    for kind, batch in zip(forms, readings.batches):
                        mine[kind].add(batch)
            if traffic is not None:
                self.traffic = functools.reduce(
                    Traffic.merged, map(Traffic._make, job.gathered(traffic, True))
                )
            everyone = self._gatherer(form)
            for kind in forms:
                for arrays in job.gathered(mine.pop(kind).whole(), wanted=kind is form):
                    everyone.add(cast(type[Tally], kind)._make(arrays))
            yield everyone.whole()
            begin = stop
            progress(begin)

    def _gatherer(self, form: type[Batch]) -> "_Gatherer":
        return _Gatherer(Tally.empty(self._targets) if form is Tally else Outcomes.empty(0, self._targets))

    def _speed(self) -> int:
        """Return the speed of one pool, in cores."""
        return max(1, self._plan.pools[0] // _LANE_STEPS_AT_ONCE)

    def _chunks(self, begin: int, end: int, forms: Reading) -> Iterator[_Chunk]:
        """Divide the walkers. The chunks of an interrupted run come first, and may begin before `begin`."""
        for saved in self._under_way:
            chunk = _dealt(saved["first"], saved["end"], saved["pools"])
            fits = saved["first"] <= begin < saved["end"] <= end and len(chunk[0].walkers) <= self._plan.chunk
            if fits and (self._projection is None or saved["first"] == begin):
                yield chunk
                begin = saved["end"]
        # A task fills its pool many times, because the pool runs half empty at its end.
        affordable = _CHUNK_COST * self._speed() / self._ensemble.cost
        largest = int(min(self._plan.chunk, max(32 * self._plan.pools[0], affordable)))
        # An accelerator's threads only take turns, so it gets no smaller tasks for them.
        hands = len(self._ensemble.workers) if self._plan.is_accelerator else self._hands
        count = -(-(end - begin) // (largest * hands)) * hands
        even = -(-(end - begin) // max(count, 1))
        # Slow tasks share a chunk, so that all of them add to the prefix that a checkpoint shows.
        can_share = self._resumable and forms == (Outcomes,) and self._projection is None
        tasks = hands if can_share and even > affordable else 1
        while begin < end:
            # A walker's high word is in the key, so a chunk stays within one.
            size = min(even * tasks, end - begin, 2**32 - begin % 2**32)
            if self._staged:
                size = min(size, max(2048, begin // 4), stage_end(begin) - begin)
            yield _dealt(begin, begin + size, [None] * min(tasks, size))
            begin += size

    def _local(self, begin: int, end: int, forms: Reading, progress: Report) -> Iterator[Readings]:
        if self._ensemble.is_brief and not self._resumable:
            task = _Task(range(begin, end))
            yield from self._within_memory(self._ensemble.workers[0], task, forms, lambda _: True)
            progress(end - begin)
            return
        cancelled = threading.Event()
        chunks = self._chunks(begin, end, forms)
        pending = self._pending
        free = collections.deque(self._ensemble.workers * self._plan.threads)
        next_walker = begin

        def run(task: _Task) -> list[Readings]:
            def goes_on(finished: int) -> bool:
                task.finished = finished
                return not cancelled.is_set()

            worker = free.popleft()
            try:
                return list(self._within_memory(worker, task, forms, goes_on))
            finally:
                free.append(worker)

        def report() -> None:
            finished = sum(task.finished for chunk in pending for task in chunk)
            progress(max(next_walker, pending[0][0].walkers.start + finished) - begin)

        executor = futures.ThreadPoolExecutor(len(free))
        try:
            while True:
                while len(pending) < 2 or sum(map(len, pending)) < 2 * self._hands:
                    chunk = next(chunks, None)
                    if chunk is None:
                        break
                    pending.append(chunk)
                    for task in chunk:
                        task.result = executor.submit(run, task)
                if not pending:
                    return
                chunk = pending[0]
                while futures.wait([task.result for task in chunk], timeout=0.2).not_done:
                    report()
                report()
                yield from _in_order(chunk, next_walker)
                next_walker = pending.popleft()[0].walkers.stop
        finally:
            cancelled.set()
            executor.shutdown(cancel_futures=True)

    def _outcomes(self, pool: Pool, room: Outcomes) -> Outcomes:
        outcomes = outcomes_of(pool.results, room, self._max_time)
        max_time = self._ensemble.options.max_time
        if self._max_time > max_time:
            # This takes back the slack of `Ensemble.latest_time`.
            np.minimum(outcomes.times, max_time, out=outcomes.times, where=outcomes.times < np.inf)
        return outcomes

    def _read(self, pool: Pool, walkers: range, form: type[Batch]) -> Batch:
        size = len(walkers)
        if form is Outcomes and self._store is not None and walkers.step == 1:
            return self._outcomes(pool, self._store.part(walkers.start, walkers.stop))
        if form is Outcomes:
            return self._outcomes(pool, Outcomes.empty(size, self._targets))
        sums = tallied(pool.results, size, self._targets, self._max_time, self._plan.is_accelerator)
        return tally_of(sums, size, self._targets)

    def _within_memory(
        self, worker: Worker, task: _Task, forms: Reading, goes_on: Callable[[int], bool]
    ) -> Iterator[Readings]:
        """Run a task, in smaller pools and parts if the device has no room for it."""
        left = task.walkers
        earlier = task.earlier
        while left:
            plan = self._plan
            walkers = left[: plan.chunk]
            fitted = plan.fitted(len(walkers))
            is_whole = walkers == task.walkers
            try:
                pool = self._resumed(worker, earlier, fitted.chunk) if earlier and is_whole else None
                budget = self._ensemble.budget
                pool = worker.run(self._key, self._leg, budget, walkers, goes_on, fitted, pool=pool)
                if self._resumable and is_whole:
                    task.pool = pool
                if finished_prefix(pool) < len(walkers):
                    return
                traffic = None
                if self._projection is not None:
                    # One thread at a time holds its counts in both forms, which on a large network are large.
                    with self._projecting:
                        traffic = self._projection.traffic(pool.counted, walkers)
                        pool = pool._replace(counted=None)
                readings = Readings([self._read(pool, walkers, form) for form in forms], traffic)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not is_out_of_memory(error):
                    raise
                if len(plan.pools) == 1:
                    raise MemoryError(
                        f"The device has no room for even {plan.pools[0]} lanes. Use fewer lanes or a "
                        "smaller network, stop other programs on it, or use the CPU."
                    ) from None
                self._plan = plan._replace(pools=plan.pools[1:], chunk=max(plan.chunk // 4, plan.pools[1]))
                earlier = None
            else:
                yield readings
                left = left[len(walkers) :]

    def _as_data(self, task: _Task) -> Json:
        """Return the work on a task so far, or None."""
        if task.pool is None:
            return task.earlier
        data = pool_as_data(task.pool)
        if task.pool.counted is not None and self._projection is not None:
            data["counted"] = self._projection.saved(task.pool.counted)
        return data

    def _resumed(self, worker: Worker, data: Json, capacity: int) -> Pool:
        pool = pool_from_data(data, capacity)
        if worker.recorder is None or self._projection is None:
            return pool
        return pool._replace(
            counted=worker.recorder.resumed(np.asarray(data["counted"]), self._projection.time_rows)
        )


def _dealt(first: int, end: int, pools: list[Json]) -> _Chunk:
    return [_Task(range(first + turn, end, len(pools)), pool) for turn, pool in enumerate(pools)]


def _in_order(chunk: _Chunk, begin: int) -> list[Readings]:
    """Return the readings of a finished chunk, from the walker `begin`."""
    skipped = begin - chunk[0].walkers.start
    if len(chunk) == 1 and not skipped:
        return chunk[0].result.result()
    # Only a resumable run gets here, and that wants outcomes alone.
    by_task = [[cast(Outcomes, part.batches[0]) for part in task.result.result()] for task in chunk]
    return [Readings([_interleaved(list(map(Outcomes.joined, by_task))).part(skipped)])]


def _interleaved(parts: list[Outcomes]) -> Outcomes:
    """Take a walker from each part in turn, until one has none left."""
    count = len(parts)
    size = min(count * part.times.size + turn for turn, part in enumerate(parts))
    whole = Outcomes(*(np.empty(size, column.dtype) for column in parts[0]))
    for turn, part in enumerate(parts):
        for column, values in zip(whole, part):
            column[turn::count] = values[: len(range(turn, size, count))]
    return whole


class _Gatherer:
    """Joins batches of one form into one."""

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
