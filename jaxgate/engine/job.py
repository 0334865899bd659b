"""Spread chunks of walkers over threads, devices and hosts, and hand them back in order."""

import collections
import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._errors import InputError
from ..results.summary import Outcomes, Status
from .clock import END_OF_TIME
from .gates import ManyStates, TwoStates
from .plan import Plan
from .pool import Worker
from .program import Limits, Motion, Program
from .rounds import CENSORED, LOST

_PILOTS = 64
_PILOT_KEY = np.array([1, 2], np.uint32)
# These are in steps, with the bookkeeping counted as steps.
_PILOT_WORK = 2**21
_HOPELESS_WORK = 2**26
_CHUNK_WORK = 2**28


class _Cancelled(Exception):
    pass


class Job:
    """Walker i has the same fate however the work is divided."""

    def __init__(
        self,
        motion: Motion,
        gate: TwoStates | ManyStates,
        leg: int,
        plan: Plan,
        devices: list[Any],
        max_time: float,
        max_hops: float,
    ):
        self._plan, self._targets = plan, len(motion.stuck)
        self._max_time, self._rounds_a_walker = min(max_time, float(END_OF_TIME)), 1.0
        # The host makes the exact comparison with max_time; the device must only not stop too soon.
        time = np.nextafter(np.float32(self._max_time), np.float32(np.inf))
        self._limits = Limits(
            time, np.float32(min(max_hops, 1e38)), np.uint32(min(4 * max_hops + 64, 2**32 - 2))
        )
        self.program = Program(motion, gate, np.int32(leg), self._limits)
        self._cost = self.program.round_cost
        self._workers = [Worker(self.program, plan, device) for device in devices]
        self.hopeless, self.over_budget = False, 0

    def set_budget(self, walkers: int, steps_a_leg: float) -> None:
        """Let a few walkers run ahead. If many of them do not finish, the whole run would not either."""
        rounds = int(max(_PILOT_WORK, 32 * steps_a_leg) / self._cost)
        with futures.ThreadPoolExecutor(1) as background:
            compiled = background.submit(self._workers[0].compile, -(-walkers // self._lanes_of_work()))
            pilot = self._workers[0].with_limits(self._limits._replace(rounds=np.uint32(rounds)))
            taken = pilot.run(_PILOT_KEY, 0, _PILOTS, lambda _: None, spare=_PILOTS // 4 - 1)[:, 3]
            compiled.result()
        self.hopeless = bool(np.count_nonzero(taken > rounds) >= _PILOTS // 4)
        budget = (
            min(rounds, max(4, _HOPELESS_WORK // walkers // self._cost)) if self.hopeless else 32 * rounds
        )
        self._rounds_a_walker = float(np.minimum(np.where(taken > 0, taken, 2 * taken.max()), budget).mean())
        self.limit_rounds(budget)

    def limit_rounds(self, rounds: int) -> None:
        self._limits = self._limits._replace(rounds=np.uint32(min(rounds, 2**32 - 2)))
        self._workers = [worker.with_limits(self._limits) for worker in self._workers]

    @property
    def rounds(self) -> int:
        return int(self._limits.rounds)

    def outcomes(
        self,
        key: np.ndarray,
        begin: int,
        end: int,
        progress: Callable[[int], None],
        *,
        distributed: bool = False,
        cautious: bool = False,
    ) -> Iterator[Outcomes]:
        """Walkers `begin` to `end`. `cautious` starts with small chunks, for a run that may stop early."""
        hosts, host = (jax.process_count(), jax.process_index()) if distributed else (1, 0)
        chunks = self._chunks(begin, end, hosts * self._lanes_of_work(), cautious)
        waves, ahead = itertools.tee(iter(lambda: list(itertools.islice(chunks, hosts)), []))
        mine = (wave[host] if host < len(wave) else (0, 0) for wave in ahead)
        local = self._local(key, mine, lambda finished: progress(min(end, begin + hosts * finished)))
        try:
            for wave, results in zip(waves, local):
                if hosts > 1:
                    padded = np.pad(results, ((0, self._plan.chunk - len(results)), (0, 0)))
                    gathered = multihost_utils.process_allgather(padded)
                    yield from (self._decoded(part[:size]) for part, (_, size) in zip(gathered, wave))
                else:
                    yield self._decoded(results)
        finally:
            local.close()

    def _lanes_of_work(self) -> int:
        return len(self._workers) * self._plan.threads

    def _chunks(self, begin: int, end: int, workers: int, cautious: bool) -> Iterator[tuple[int, int]]:
        # A chunk takes a few seconds at most, so that checkpoints come often, but fills the pool many times.
        lanes = self._plan.pools[0]
        by_time = _CHUNK_WORK * max(1, lanes // 4096) / (self._cost * self._rounds_a_walker)
        largest = int(min(self._plan.chunk, max(4 * lanes, by_time)))
        count = -(-(end - begin) // (largest * workers)) * workers
        even = -(-(end - begin) // max(count, 1))
        while begin < end:
            # A walker's high word is in the key, so a chunk stays within one.
            size = min(even, end - begin, 2**32 - begin % 2**32, max(2048, begin // 4) if cautious else even)
            yield begin, size
            begin += size

    def _local(
        self, key: np.ndarray, chunks: Iterator[tuple[int, int]], progress: Callable[[int], None]
    ) -> Any:
        cancelled, pending = threading.Event(), collections.deque()  # type: ignore[var-annotated]
        free = collections.deque(self._workers * self._plan.threads)

        def run(first: int, size: int, finished: list[int]) -> np.ndarray:
            def report(count: int) -> None:
                finished[0] = count
                if cancelled.is_set():
                    raise _Cancelled

            worker = free.popleft()
            try:
                return worker.run(key, first, size, report)
            finally:
                free.append(worker)

        executor, handed_over = futures.ThreadPoolExecutor(len(free)), 0
        try:
            while True:
                for first, size in itertools.islice(chunks, 2 * self._lanes_of_work() - len(pending)):
                    finished = [0]
                    pending.append((executor.submit(run, first, size, finished), finished))
                if not pending:
                    return
                while not futures.wait([pending[0][0]], timeout=0.2).done:
                    progress(handed_over + sum(finished[0] for _, finished in pending))
                results = pending.popleft()[0].result()
                handed_over += len(results)
                progress(handed_over + sum(finished[0] for _, finished in pending))
                yield results
        finally:
            cancelled.set()
            executor.shutdown(cancel_futures=True)

    def _decoded(self, results: np.ndarray) -> Outcomes:
        parts, how = results.view(np.float32), results.view(np.int32)[:, 2]
        times = np.add(parts[:, 0], parts[:, 1], dtype=float)
        outcomes = Outcomes(
            times, np.zeros(times.size, np.int8), how.astype(np.min_scalar_type(-self._targets - 1))
        )
        if times.size and (how.min() < 0 or not times.max() <= self._max_time or times.min() < 0):
            if not np.all(times >= 0):
                raise InputError("A waiting law gave a negative or NaN time. Check its sample method.")
            late = times > self._max_time
            self.over_budget += int(np.count_nonzero((how == CENSORED) & ~late))
            outcomes.status[:] = np.select(
                [late | (how == CENSORED), how == LOST], [Status.CENSORED, Status.LOST]
            )
            times[late], times[outcomes.status == Status.LOST] = self._max_time, np.inf
            outcomes.targets[outcomes.status != Status.REACTED] = -1
        return outcomes
