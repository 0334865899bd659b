"""Where a walker reacts, given when."""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..base.errors import SolverError
from ..base.types import Matrix, Vector
from ..laws.curves import refined
from ..laws.transform import Curve
from ..model.kinetics import Kinetics
from ..model.walk import Walk
from ..solvers import choose
from ..solvers.problem import Problem
from ..solvers.renewal.targets import OnTargets

_MOST_INVERTED = 64
_FIRST_GAP = 16  # In times.
# In the logarithm of a share. A spline is some ten times closer once it passes through that time too.
_MISS = 1e-5
_NO_SHARE = 1e-14  # It keeps the logarithm of a share finite, and far below what any run can draw.


def shares_in_time(problem: Problem, t: Vector) -> Matrix:
    """Return, by (time, target), numbers in proportion to the density of reacting there.

    The times rise, and are close enough to resolve the law.
    """
    chain = choose.on_host(problem)
    if chain and (shares := chain.shares(t)) is not None:
        return shares
    targets = len(problem.ungated.targets)
    if targets > _MOST_INVERTED:
        raise SolverError(
            f"On this model the exact method tells at most {_MOST_INVERTED} targets apart. "
            f"ReactionTime.sample gives "
            "the times alone."
        )
    equations = choose.equations(problem)

    def inverted(t: Vector) -> Matrix:
        by_target = (
            refined(OnTargets(equations, chosen), Curve.PDF, t, np.inf) for chosen in np.eye(targets)
        )
        logs = np.maximum(np.column_stack([density.value for density in by_target]), -1e300)
        return np.asarray(special.softmax(logs, axis=1))

    return _interpolated(inverted, t)


def _interpolated(shares_at: Callable[[Vector], Matrix], t: Vector) -> Matrix:
    """Return `shares_at(t)`. Each is costly, so a gap is halved only while a spline misses its middle."""
    from scipy.interpolate import CubicSpline  # It is slow to import.

    known = np.unique(np.append(np.arange(0, t.size, _FIRST_GAP), t.size - 1))
    if known.size < 4:
        return shares_at(t)
    log_t = np.log(t)
    logs = np.log(shares_at(t[known]) + _NO_SHARE)
    is_rough = np.ones(known.size - 1, bool)
    while True:
        spline = CubicSpline(log_t[known], logs)
        middles = ((known[:-1] + known[1:]) // 2)[is_rough & (np.diff(known) > 1)]
        if middles.size == 0:
            return np.asarray(np.exp(spline(log_t)))
        found = np.log(shares_at(t[middles]) + _NO_SHARE)
        missed = middles[np.any(np.abs(spline(log_t[middles]) - found) > _MISS, axis=1)]
        order = np.argsort(np.append(known, middles))
        known = np.append(known, middles)[order]
        logs = np.vstack([logs, found])[order]
        is_rough = np.isin(known[:-1], missed) | np.isin(known[1:], missed)


def shares_at_once(walk: Walk, gate: Kinetics) -> Vector:
    """Return, by target, the probability that a walker starts there, and reactive."""
    places = walk.setup.places
    order = np.argsort(places.targets)
    rank = order[np.minimum(np.searchsorted(places.targets[order], places.starts), order.size - 1)]
    on_target = np.asarray(walk.layout.shares) * (places.targets[rank] == places.starts)
    is_open = np.sum(gate.reactive_on() * gate.by_node(gate.initial_on_host(), places.targets), axis=1)
    return np.asarray(np.bincount(rank, on_target, order.size) * is_open)
