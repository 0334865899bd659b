"""Takes in walkers in order, keeps or summarises them, and decides when there are enough."""

import copy
import os

from ..base.errors import InputError
from .summary import BLOCK, Outcomes, Summary, block_end, stage_end
from .tally import Tally


class Collector:
    def __init__(self, walkers: int, targets: int, keep: bool, rtol: float | None):
        self.size = 0
        self.satisfied = False
        self._walkers = walkers
        self._targets = targets
        self._keep = keep
        self._rtol = rtol
        self._store = self._allocate(walkers if keep and rtol is None else BLOCK)
        self._first = 0  # The walker with which the store begins.
        # Kept times can be summarised later, and only if someone asks.
        self._summary = None if keep and rtol is None else Summary(targets)
        self._tally = Tally.empty(targets)
        self._expected = walkers if rtol is None else min(walkers, BLOCK)

    def add(self, batch: Outcomes | Tally) -> None:
        """With `rtol`, a tally must not reach past the end of a stage. No outcomes may follow a tally."""
        if isinstance(batch, Tally):
            if not self._tally.walkers:
                self._summarise()
            self._tally = self._tally.merged(batch)
            self.size = self.size + batch.walkers
            return self._judge()
        taken = 0
        while taken < batch.times.size and not self.done:
            limit = self._walkers
            if self._summary is not None:
                limit = min(limit, block_end(self._summary.walkers))
            part = batch.part(taken, taken + limit - self.size)
            self._append(part)
            taken += part.times.size
            if self._summary is not None and self.size == limit:
                self._summarise()
                self._judge()

    def skip(self, walkers: int) -> None:
        """Go on after walkers that another process keeps, which then judges when there are enough."""
        assert self._summary is not None
        self.size = self._first = self._summary.walkers = walkers
        self._rtol = None

    @property
    def done(self) -> bool:
        return self.satisfied or self.size == self._walkers

    def room(self) -> Outcomes | None:
        """A place for each walker, if all are kept in one. What is added from there is not copied."""
        return self._store if self._summary is None else None

    def kept(self) -> Outcomes | None:
        return self._store.part(0, self.size) if self._keep else None

    def summary(self) -> Summary | None:
        if self._summary is None or not self._tally.walkers:
            return self._summary
        return self._tally.added_to(copy.deepcopy(self._summary))

    def expected(self) -> int:
        """About how many walkers the whole run will have."""
        return max(self.size, self._expected)

    def _summarise(self) -> None:
        assert self._summary is not None
        self._summary.add(self._store.part(self._summary.walkers - self._first, self.size - self._first))
        self._first = 0 if self._keep else self.size

    def _judge(self) -> None:
        """At the end of a stage, decide whether the mean of the walkers that were not lost has met `rtol`."""
        if self._rtol is None or self.size != min(self._walkers, stage_end(self.size - 1)):
            return
        summary = self.summary()
        assert summary is not None
        ended = summary.not_lost()
        if ended.size >= 100:
            ratio = ended.stderr() / ended.mean / self._rtol if ended.mean else 0.0
            self.satisfied = bool(ratio <= 1)
            self._expected = int(min(self._walkers, self.size * ratio**2))

    def _append(self, part: Outcomes) -> None:
        begin = self.size - self._first
        end = self.size - self._first + part.times.size
        if end > self._store.times.size:
            old = self._store
            self._store = self._allocate(2 * end)
            for column, values in zip(self._store, old):
                column[:begin] = values[:begin]
        for column, values in zip(self._store, part):
            column[begin:end] = values
        self.size += part.times.size

    def _allocate(self, size: int) -> Outcomes:
        if hasattr(os, "sysconf") and 10 * size > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
            raise InputError(
                f"The times of {size:,} walkers do not fit in memory. Use keep_times=False, "
                "or leave out --out."
            )
        return Outcomes.empty(size, self._targets)
