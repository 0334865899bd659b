"""Takes in walkers in order, keeps or summarises them, and decides when there are enough."""

import os

import numpy as np

from .._errors import InputError
from .summary import BLOCK, Outcomes, Summary, block_end


class Collector:
    def __init__(self, walkers: int, targets: int, keep: bool, rtol: float | None):
        self.size, self.satisfied = 0, False
        self._walkers, self._targets, self._keep, self._rtol = walkers, targets, keep, rtol
        self._store = self._allocate(walkers if keep and rtol is None else BLOCK)
        self._first = 0  # The walker with which the store begins.
        # Kept times can be summarised later, and only if someone asks.
        self.summary = None if keep and rtol is None else Summary(targets)

    def add(self, outcomes: Outcomes) -> None:
        taken = 0
        while taken < outcomes.times.size and not self.done:
            limit = (
                self._walkers if self.summary is None else min(self._walkers, block_end(self.summary.walkers))
            )
            part = outcomes.part(taken, taken + limit - self.size)
            self._append(part)
            taken += part.times.size
            if self.summary is not None and self.size == limit:
                self.summary.add(
                    self._store.part(self.summary.walkers - self._first, self.size - self._first)
                )
                self._first = 0 if self._keep else self.size
                self.satisfied = self._rtol is not None and self.relative_error() <= self._rtol

    @property
    def done(self) -> bool:
        return self.satisfied or self.size == self._walkers

    def kept(self) -> Outcomes | None:
        return self._store.part(0, self.size) if self._keep else None

    def relative_error(self) -> float:
        """That of the mean over the walkers that were not lost."""
        assert self.summary is not None
        ended = self.summary.moments[0].merged(self.summary.moments[1])
        return np.inf if ended.size < 100 else ended.stderr() / ended.mean if ended.mean else 0.0

    def expected(self) -> int:
        """About how many walkers the whole run will have."""
        if self._rtol is None or self.summary is None:
            return self._walkers
        ratio = self.relative_error() / self._rtol
        return int(
            min(self._walkers, max(self.size, self.summary.walkers * ratio**2 if ratio < np.inf else BLOCK))
        )

    def _append(self, part: Outcomes) -> None:
        begin, end = self.size - self._first, self.size - self._first + part.times.size
        if end > self._store.times.size:
            old, self._store = self._store, self._allocate(2 * end)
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
