"""Walkers drawn from the solved law, at a cost that does not depend on their hops."""

from collections.abc import Callable

import numpy as np

from ..base.types import Matrix, Vector
from ..engine.numbers.bits import RawKey, folded, threefry
from ..laws.quantile_table import quantile_table
from ..model.gate import Gate
from ..model.walk import Walk
from ..results.explaining import SOLVED
from ..results.summary import Outcomes, Status
from ..solvers import choose
from ..theory.reaction import solve
from ..theory.targets import shares_at_once, shares_in_time
from ..tracing.arrays import float64
from .source import AbstractSource, Batches
from .streams import EXACT_STREAM

_CHUNK = 2**15  # Its arrays stay in the cache.


class SolvedWalkers(AbstractSource):
    """Solves the law and tabulates its quantiles as it is made. NumPy then draws the walkers."""

    stream = EXACT_STREAM
    explanation = SOLVED

    def __init__(self, walk: Walk, gate: Gate, key: RawKey, max_time: float):
        time = solve(walk, gate)
        problem = time.problem()
        chain = choose.on_host(problem) if len(walk.targets) > 1 else None
        if chain is not None:
            chain.whole_solution().expect_shares()
        self._table = quantile_table(time.as_transform())
        self._key = key
        self._max_time = max_time
        self._targets = len(walk.targets)
        if self._targets > 1:
            knots = np.log(self._table.knots)
            self._knots = np.interp(np.arange(4 * knots.size - 3) / 4, np.arange(knots.size), knots)
            with float64():
                shares = np.vstack(
                    [shares_in_time(problem, np.exp(self._knots)), shares_at_once(walk, problem.gate)]
                )
            self._cumulative_shares = _cumulative(shares)

    def batches(self, begin: int, end: int, progress: Callable[[int], None]) -> Batches:
        while begin < end:
            size = min(_CHUNK, end - begin, 2**32 - begin % 2**32)
            yield self._drawn(begin, size)
            begin = begin + size
            progress(begin)

    def _drawn(self, first: int, size: int) -> Outcomes:
        key = folded(self._key, first >> 32)
        walkers = np.arange(size, dtype=np.uint32) + np.uint32(first % 2**32)

        def uniform(number: int) -> Vector:
            high, low = threefry((key[:1], key[1:]), (walkers, np.full(1, number, np.uint32)), 20)
            return np.asarray((high + ((low >> 12) + 0.5) * 2.0**-20) * 2.0**-32)

        level = uniform(0)
        times = self._table.times(uniform(1), np.log(level / (1 - level)))
        outcomes = Outcomes.empty(size, self._targets)
        outcomes.targets[:] = 0
        if self._targets > 1:
            # Between two knots a walker takes the shares of either, by its distance from them.
            position = np.interp(
                np.log(np.clip(times, 1e-300, 1e300)), self._knots, np.arange(self._knots.size)
            )
            row = np.where(
                times == 0,
                self._knots.size,
                np.minimum(position + uniform(2), self._knots.size - 1).astype(int),
            )
            found = np.searchsorted(self._cumulative_shares, row + uniform(3)) - row * self._targets
            outcomes.targets[:] = np.clip(found, 0, self._targets - 1)
        outcomes.status[:] = np.select(
            [times == np.inf, times > self._max_time], [Status.LOST, Status.CENSORED]
        )
        outcomes.times[:] = np.where(outcomes.status == Status.CENSORED, self._max_time, times)
        outcomes.targets[outcomes.status != Status.REACTED] = -1
        return outcomes


def _cumulative(shares: Matrix) -> Vector:
    """Return the running shares in one array. Row r runs from r to r + 1, so one search serves all."""
    totals = np.cumsum(shares, axis=1)
    return np.asarray((totals / np.maximum(totals[:, -1:], 1e-300) + np.arange(len(shares))[:, None]).ravel())
