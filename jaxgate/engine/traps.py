"""Checks a sample against its network: a rare, deep trap can carry the mean and never be entered.

The check solves the Markov chain in which each wait is exponential with its own mean. That is enough to tell
where the time is spent.
"""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import SolverError, warn
from ..base.types import Reals, Vector
from ..markov.chain import SparseChain
from ..markov.time_limited import bound_on_time_left, solver_within
from ..model.network import Network, strengths
from ..model.waiting import Waiting
from ..model.walk import Layout
from ..tracing.arrays import float64, replaced
from ..tracing.compiling import precise
from .engine_model import EngineModel

# A state is a trap if the mean time that is left from it is so many sampled means.
_TRAP_DEPTH = 10
# A trap is missed if fewer walkers than this are expected in it.
_FEW_WALKERS = 8
# Missed traps are reported if they hold so many standard errors, and more of the mean than float32 resolves.
_STDERRS = 2
_LEAST_SHARE = 1e-6
# A wait of 0 has no rate, so it counts as this share of the longest.
_SHORTEST_WAIT = 1e-12

# The check may take a share of the sampling's time, or a moment that nobody notices. Where a trap is likely
# it may take a second. Costs are in nanoseconds on one core, as in the chooser of schemes.
_SHARE_OF_SAMPLING = 1 / 40
_MOMENT = 1.5e7
_IF_SUSPECT = 1e9
# The whole check costs about this much for each entry of the chain, and to build the chain 1/16 of that.
_CHECKING = 3000.0
_BUILDING = _CHECKING / 16
# A bound on the time that is left is only a short cut, so it gets this share of the time.
_SHARE_FOR_BOUND = 1 / 8


class SampledMean(NamedTuple):
    """What a sample says of the mean of one leg."""

    mean: float
    stderr: float
    walkers: int


class _Waits(NamedTuple):
    """By node, the mean wait, and the mean of what is left of it at a random moment."""

    means: Vector
    residuals: Vector


def check_for_traps(
    model: EngineModel, estimates: Sequence[SampledMean], cost: float, counted: bool = False
) -> None:
    """Warn if a trap that the sample has hardly entered holds a part of the mean.

    `estimates` are by leg, from the start's on, and are of numbers of hops if those were `counted`. `cost` is
    that of the sampling, in nanoseconds.
    """
    if not _can_check(model, estimates):
        return
    shallow = _TRAP_DEPTH * min(one.mean for one in estimates)
    if model.bounds is not None and (model.bounds.time or 0) <= shallow:
        return
    ones = np.ones(model.layout.nodes.size)
    waits = _Waits(ones, ones) if counted else _mean_waits(model.process.waits())
    allowed = _time_allowed(model, waits, estimates, cost)
    if not allowed:
        return
    chain, begins = _chain_and_begins(model, waits, len(estimates))
    if chain.size == 0:
        return
    assert chain.names is not None
    # A walker that is found in a wait of high variance has more of it left than its mean.
    lingering = (waits.residuals - waits.means)[chain.names // len(model.gate.states)]
    # A chain that the solvers refuse is too large to check, like one for which no time is allowed.
    with np.errstate(all="ignore"), contextlib.suppress(SolverError):
        if bound_on_time_left(chain, allowed * _SHARE_FOR_BOUND) + lingering.max() <= shallow:
            return
        solve = solver_within(chain, allowed)
        time_left = solve(np.ones(chain.size), False) + lingering
        for leg, (estimate, begin) in enumerate(zip(estimates, begins)):
            is_trap = time_left > _TRAP_DEPTH * estimate.mean
            if is_trap.any():
                _warn_if_missed(model, solve(begin, True)[is_trap], time_left[is_trap], estimate, leg)


def _can_check(model: EngineModel, estimates: Sequence[SampledMean]) -> bool:
    has_errors = all(0 <= one.stderr < np.inf for one in estimates)
    if model.is_unbounded or not model.has_chain or not has_errors:
        return False
    # Interruptions depend on more of a wait than its mean.
    return not model.events.interrupts or model.process.waits().rates() is not None


def _time_allowed(model: EngineModel, waits: _Waits, estimates: Sequence[SampledMean], cost: float) -> float:
    """Return the nanoseconds that the check may take, or 0 if the chain is too large for them."""
    is_suspect = _is_suspect(model, waits, estimates)
    allowed = max(cost * _SHARE_OF_SAMPLING, _IF_SUSPECT if is_suspect else _MOMENT)
    states = model.gate.entered().size
    entries = states * (model.hops.probabilities.nnz + waits.means.size * (states - 1))
    return allowed if entries * (_BUILDING if is_suspect else _CHECKING) <= allowed else 0.0


def _is_suspect(model: EngineModel, waits: _Waits, estimates: Sequence[SampledMean]) -> bool:
    """Return whether a slow node, a rare edge, a slow flip or a heavy well makes a trap likely."""
    # A trap that few walkers enter can move a mean by its error only if it holds them about this long.
    depths = [one.mean * np.sqrt(one.walkers) / _TRAP_DEPTH for one in estimates if one.mean > 0]
    deep = min(depths, default=0.0)
    flips = model.gate.in_use()[0]
    rarest_edge = waits.means.max() / model.hops.probabilities.data.min()
    slowest_flip = 1 / flips[flips > 0].min(initial=np.inf)
    if max(waits.residuals.max(), rarest_edge, slowest_flip) > deep:
        return True
    longest_mean = max(one.mean for one in estimates)
    return bool(_return_time(model.layout, waits.means) > max(deep, _TRAP_DEPTH * longest_mean))


def _return_time(layout: Layout, means: Vector) -> float:
    """Return the mean time between visits to the targets, by Kac's formula, or 0 on a directed network."""
    network = layout.network
    if not isinstance(network, Network) or network.topology.directed:
        return 0.0
    weights = np.asarray(strengths(network))[layout.nodes]
    on_targets = weights[layout.transit.size :].sum()
    return float(weights @ means / max(on_targets, np.finfo(float).tiny))


def _mean_waits(waiting: Waiting) -> _Waits:
    rates = waiting.rates()
    if rates is not None:
        means = 1 / np.asarray(rates, float)
        return _Waits(means, means)
    with float64():
        means, variances = (np.asarray(x, float) for x in _moments(waiting))
    # Heavy tails are known from the laws, and are reported as such.
    means = np.where(np.isfinite(means), means, 0)
    has_spread = np.isfinite(variances) & (means > 0)
    residuals = (variances / np.where(has_spread, means, 1) + means) / 2
    return _Waits(means, np.where(has_spread, np.maximum(means, residuals), means))


@precise
def _moments(waiting: Waiting) -> tuple[Reals, Reals]:
    return waiting.mean(), waiting.gather(lambda transform: transform.variance())


def _chain_and_begins(model: EngineModel, waits: _Waits, legs: int) -> tuple[SparseChain, list[Vector]]:
    """Return the chain of the states that the first `legs` can enter, and where each leg begins in it."""
    shortest = _SHORTEST_WAIT * waits.means.max(initial=0) or 1.0
    whole = model.chain_at(1 / np.maximum(waits.means, shortest))
    if legs == 1:
        chain = whole.sparse()
        return chain, [chain.begin]
    # The legs of a passage have no gate, so the states and exits of their chain are the columns of the hops.
    start = waits.means.size
    rows = [start, *range(model.layout.transit.size, start)]
    begins = model.hops.probabilities[rows].toarray()
    chain = replaced(whole, initial=begins.mean(axis=0)).sparse()
    assert chain.names is not None
    return chain, list(begins[:, chain.names // len(model.gate.states)])


def _warn_if_missed(
    model: EngineModel, spent: Vector, time_left: Vector, estimate: SampledMean, leg: int
) -> None:
    """Warn of the deepest traps, given the mean time that is `spent` in each and that is left from it."""
    caught = spent / time_left  # About the probability that a walker is caught there.
    deepest_first = np.argsort(-time_left)
    unseen = deepest_first[estimate.walkers * np.cumsum(caught[deepest_first]) < _FEW_WALKERS]
    missed = float(spent[unseen].sum())
    if missed > max(_STDERRS * estimate.stderr, _LEAST_SHARE * estimate.mean):
        what = "the mean" if leg == 0 else "the mean excursion"
        share = missed / (missed + estimate.mean)
        entering = estimate.walkers * caught[unseen].sum()
        advice = " Use solve (solve_passage)." if model.is_solvable() else ""
        warn(
            f"A rare, deep trap carries about {share:.0%} of {what}, and only about {entering:.2g} of "
            f"{estimate.walkers} walkers would enter it. So means from this sample, and their errors, cannot "
            f"be trusted.{advice}"
        )
