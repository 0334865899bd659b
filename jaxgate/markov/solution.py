"""Everything that is asked of one chain."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base.types import Matrix, Vector
from ..tracing.trees import Memo
from .chain import Logs, SparseChain, reachable
from .modal import Wanted
from .propagation import PATIENT, Propagation
from .sparse import RateMatrix, Solver

# Tells whether the chain may be driven round long cycles. Only curves ask, and the answer takes some work.
RippleTest = Callable[[], bool]


def _may_ripple() -> bool:
    return True


class Solution:
    """Each part is worked out when it is first wanted, and kept."""

    def __init__(self, chain: SparseChain):
        self.chain = chain
        self._wants_shares = False
        self._propagations = dict[bool, Propagation]()
        self._given = Memo()

    @functools.cached_property
    def _matrix(self) -> RateMatrix:
        return RateMatrix(self.chain.rates, self.chain.kinds)

    @functools.cached_property
    def _solver(self) -> Solver:
        return self._matrix.solver(self.chain.absorption)

    def _propagation(self, can_ripple: RippleTest) -> Propagation:
        by_end = self._wants_shares
        if by_end not in self._propagations:
            self._propagations.setdefault(by_end, Propagation(self.chain, self._matrix, can_ripple(), by_end))
        return self._propagations[by_end]

    @functools.cached_property
    def can_lose(self) -> bool:
        return bool(self.chain.instant[-1] > 0 or self.chain.reacts_and_lost()[1].any())

    def solve(self, sources: Vector) -> Vector:
        """From each state, the sum over time of a quantity that accrues at these rates."""
        return self._solver.solve(sources)

    @functools.cached_property
    def reacts(self) -> Vector:
        """From each state, the probability of a reaction."""
        if not self.can_lose:
            return np.ones(self.chain.size)
        return self._solver.solve_for(self.chain.begin, self.chain.reacts_and_lost()[0])

    @functools.cached_property
    def ends(self) -> Vector:
        """The probability of each end."""
        if self.chain.instant.size == 2 and not self.can_lose:
            return np.array([1.0, 0.0])
        return np.asarray(self.chain.instant + self.occupancy @ self.chain.exits)

    @functools.cached_property
    def occupancy(self) -> Vector:
        """The mean time in each state."""
        # If no walker is lost, the reactions add up to 1 and need no care.
        reacts = self.chain.reacts_and_lost()[0] * self.can_lose
        return np.asarray(np.maximum(self._solver.solve_for(reacts, self.chain.begin, transposed=True), 0))

    def given(self, chosen: Vector) -> "Solution":
        """The chain of the walkers that end where `chosen` is 1, by Doob's h-transform. Some must."""
        return self._given.of_arrays("given", chosen, lambda: self._conditioned(chosen))

    def _conditioned(self, chosen: Vector) -> "Solution":
        chain = self.chain
        fate = self.fate(chosen)
        total = chain.begin @ fate + chain.instant @ chosen
        kept = np.flatnonzero(fate > 0)
        chain = chain.only(kept)
        down = sp.diags_array(1 / fate[kept])
        conditioned = SparseChain(
            sp.csr_array(down @ chain.rates @ sp.diags_array(fate[kept])),
            sp.csr_array(down @ chain.exits @ sp.diags_array(chosen)),
            chain.begin * fate[kept] / total,
            chain.instant * chosen / total,
            kinds=chain.kinds,
        )
        return Solution(conditioned)

    def fate(self, chosen: Vector) -> Vector:
        """From each state, the probability of ending where `chosen` is 1."""
        rates = self.chain.exits @ chosen
        can_end = reachable(sp.csr_array(self.chain.rates.T), np.flatnonzero(rates))
        return np.where(can_end, np.maximum(self._solver.solve_for(self.chain.begin, rates), 1e-300), 0)

    def partial_moment(self, order: int) -> float:
        """E[T^order; the walker reacts]."""
        x = self.reacts
        for power in range(1, order + 1):
            x = power * self.solve(x)
        return float(self.chain.begin @ x)

    def expect_shares(self) -> None:
        """From now on the curves keep what `shares` needs, which spares it a second propagation."""
        self._wants_shares = True

    def shares(self, t: Vector, can_ripple: RippleTest = _may_ripple) -> Matrix | None:
        """As `Propagation.shares`."""
        self.expect_shares()
        return self._propagation(can_ripple).shares(t, PATIENT) if self.chain.size else None

    def log_curves_on(
        self,
        chosen: Vector,
        is_conditioned: bool,
        t: Vector,
        budget: float,
        can_ripple: RippleTest = _may_ripple,
        wanted: Wanted | None = None,
    ) -> tuple[Logs, Logs]:
        """As `log_curves`, for the walkers that end where `chosen` is 1.

        Unless the curves are conditioned on that, the survival is the probability of such an end after `t`.
        """
        total = self.ends @ chosen
        if not total > 0:
            nothing = np.full((3, t.size), np.nan if is_conditioned else -np.inf)
            return nothing, nothing
        value, error = self.given(chosen).log_curves(t, budget, can_ripple, wanted)
        log_share = 0.0 if is_conditioned else np.log(total)
        return value + log_share, error + log_share

    def log_curves(
        self, t: Vector, budget: float, can_ripple: RippleTest = _may_ripple, wanted: Wanted | None = None
    ) -> tuple[Logs, Logs]:
        """As `Propagation.at`, at any real times."""
        inside = (t > 0) & (t < np.inf) & (self.chain.size > 0)
        at_once = self.chain.instant[:-1].sum()
        first = np.inf if at_once else self.chain.begin @ self.chain.reacts_and_lost()[0]
        ends = np.zeros((3, t.size))
        ends[1, t < 0] = 1
        ends[:, t == 0] = [[first], [self.chain.begin.sum() + self.chain.instant[-1]], [at_once]]
        last = (t > 0) & ~inside
        if last.any():
            ends[:, last] = [[0], [self.ends[-1]], [self.ends[:-1].sum()]]
        with np.errstate(divide="ignore"):
            value = np.log(ends)
            error = np.full(ends.shape, -np.inf)
        if inside.any():
            wanted = np.ones(ends.shape, bool) if wanted is None else wanted
            found = self._propagation(can_ripple).at(t[inside], budget, wanted[:, inside])
            value[:, inside], error[:, inside] = found
        value[1:] = np.minimum(value[1:], 0)
        return value, error
