"""Check a sample against its network: a rare, deep trap can carry the mean and never be entered.

The waits are taken as exponential with their own means, which is enough to tell where the time is spent.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg

from ..base.errors import warn
from ..base.types import Reals, Vector
from ..markov.chain import SparseChain
from ..markov.elimination import Dense, GraphTransformation
from ..model.network import Network, strengths
from ..model.waiting import Waiting
from ..tracing.arrays import float64, replaced
from ..tracing.compiling import precise
from .engine_model import EngineModel

# Nanoseconds for an entry of the chain. The check may take a twentieth of the sampling, or a moment.
_CHECKING = 3000.0
_MOMENT = 1.5e7
_IF_SUSPECT = 1e9
_MOST_ITERATIONS = 200  # A network that needs more mixes slowly.
# A trap is missed if fewer walkers than this are expected in it.
_FEW = 8


class SampledMean(NamedTuple):
    """What a sample says of the mean of one leg."""

    mean: float
    stderr: float
    walkers: int


def check_for_traps(
    model: EngineModel, estimates: Sequence[SampledMean], cost: float, counted: bool = False
) -> None:
    """`estimates` are by leg, from the start's on. With `counted` they are of hops. `cost` is the
    sampling's."""
    if not isinstance(model.layout.network, Network) or not all(
        0 <= one.stderr < np.inf for one in estimates
    ):
        return
    if model.bounds is not None and (model.bounds.time or 0) <= 10 * min(one.mean for one in estimates):
        return
    # Interruptions depend on more of a wait than its mean.
    if not model.has_chain or (model.events.interrupts and model.layout.everywhere().rates() is None):
        return
    probabilities, _, stops, *_ = model.hops
    nodes = probabilities.shape[0] - 1
    flips = model.gate.in_use()[0]
    means, residuals = (np.ones(nodes),) * 2 if counted else _waits(model.layout.everywhere())
    # A trap matters only if it holds a walker about this long.
    deep = min((one.mean * np.sqrt(one.walkers) / 10 for one in estimates if one.mean > 0), default=0.0)
    suspect = (
        max(residuals.max(), means.max() / probabilities.data.min(), 1 / flips[flips > 0].min(initial=np.inf))
        > deep
    )
    suspect = suspect or _return_time(model, means) > max(deep, 10 * max(one.mean for one in estimates))
    allowed = max(cost / 40, _IF_SUSPECT if suspect else _MOMENT)
    entries = (probabilities.nnz + nodes * (len(flips) - 1)) * len(flips)
    if entries * _CHECKING > allowed * (16 if suspect else 1):
        return
    rows = [nodes, *range(nodes - stops + 1, nodes)][: len(estimates)]
    begins = probabilities[rows].toarray()
    rates = 1 / np.maximum(means, 1e-12 * means.max(initial=0) or 1.0)
    whole = model.chain_at(rates)
    # The legs of a passage have no gate, so the states of their chain are the transit nodes.
    chain = (whole if len(estimates) == 1 else replaced(whole, initial=begins.mean(axis=0))).sparse()
    assert chain.names is not None
    states = chain.names // len(model.gate.states)
    if chain.size == 0 or entries == 0:
        return
    with np.errstate(all="ignore"):
        lingering = (residuals - means)[states]
        if _longest_stay(chain, allowed / 8) + lingering.max() <= 10 * min(one.mean for one in estimates):
            return
        solve = _rough_solver(chain, allowed)
        remaining = solve(np.ones(chain.size), False) + lingering
        for leg, (estimate, begin) in enumerate(zip(estimates, begins)):
            trapped = remaining > 10 * estimate.mean
            if np.any(trapped):
                spent = solve(chain.begin if len(estimates) == 1 else begin[states], True)
                _warn_if_missed(model, spent[trapped], remaining[trapped], estimate, leg)


def _warn_if_missed(
    model: EngineModel, spent: Vector, remaining: Vector, estimate: SampledMean, leg: int
) -> None:
    order = np.argsort(-remaining)
    # The time spent in a state, over the time that is left from it, is the probability of being caught there.
    unseen = order[estimate.walkers * np.cumsum((spent / remaining)[order]) < _FEW]
    missed = float(spent[unseen].sum())
    if missed > max(2 * estimate.stderr, 1e-6 * estimate.mean):
        what = "the mean" if leg == 0 else "the mean excursion"
        warn(
            f"A rare, deep trap carries about {missed / (missed + estimate.mean):.0%} of {what}, and only "
            f"about "
            f"{estimate.walkers * np.sum((spent / remaining)[unseen]):.2g} of {estimate.walkers} walkers "
            f"would enter it. "
            "So means from this sample, and their errors, cannot be trusted."
            + (" Use solve (solve_passage)." if model.is_solvable() else "")
        )


def _waits(waiting: Waiting) -> tuple[Vector, Vector]:
    """By node, the mean wait, and the mean of what is left of it at a random moment."""
    rates = waiting.rates()
    if rates is not None:
        return (1 / np.asarray(rates, float),) * 2
    with float64():
        means, variances = (np.asarray(x, float) for x in _moments(waiting))
    # Heavy tails are known from the laws, and are reported as such.
    means = np.where(np.isfinite(means), means, 0)
    return means, np.where(
        np.isfinite(variances) & (means > 0),
        np.maximum(means, (variances / np.where(means > 0, means, 1) + means) / 2),
        means,
    )


@precise
def _moments(waiting: Waiting) -> tuple[Reals, Reals]:
    return waiting.mean(), waiting.gather(lambda transform: transform.variance())


def _return_time(model: EngineModel, means: Vector) -> float:
    """On an undirected network, the mean time between visits to the targets (Kac). It shows a heavy well."""
    network = model.layout.network
    layout = model.layout
    if not isinstance(network, Network) or network.topology.directed:
        return 0.0
    weights = np.asarray(strengths(network))[np.append(layout.transit, layout.places.targets)]
    return float(weights @ means / max(weights[layout.transit.size :].sum(), 1e-300))


def _longest_stay(chain: SparseChain, allowed: float) -> float:
    """A bound on the mean time that is left from any state, or inf. It is cheap where elimination is
    expensive, on networks that mix fast. However far the iteration got, if each state's x exceeds the mean of
    the next one's by a share of its wait, then x over the least share is a bound."""
    waits = 1 / (chain.absorption + chain.rates.sum(axis=1))

    def excess(x: Vector) -> Vector:
        return np.asarray(x - waits * (chain.rates @ x))

    side = waits / waits.max()
    steps = min(_MOST_ITERATIONS, int(allowed / (8 * chain.rates.nnz + 1e5)) + 1)
    operator = linalg.LinearOperator(chain.rates.shape, excess, dtype=float)
    x, _ = linalg.bicgstab(operator, side, atol=0.2 * side.min(), maxiter=steps)
    share = np.min((excess(x) - 1e-14 * np.abs(x).max()) / waits)
    return float(x.max() / share) if share > 0 else np.inf


def _rough_solver(chain: SparseChain, allowed: float) -> Callable[[Vector, bool], Vector]:
    """Elimination turns small traps into single slow states. What is left has small factors if it mixes
    slowly, and otherwise a few iterations serve for it."""
    transformed = GraphTransformation(chain.rates, chain.absorption, allowed / 100)
    if transformed.absorption.size**3 / 3 < allowed and transformed.absorption.size < 5000:
        dense = Dense(transformed.rates, transformed.absorption)
        return lambda side, back: transformed.solve(side, lambda rest: dense.solve(rest, back), back)
    totals = transformed.absorption + transformed.rates.sum(axis=1)
    matrix = sp.csr_array(sp.eye_array(totals.size) - sp.diags_array(1 / totals) @ transformed.rates)

    factors = None
    if 5 * _breadth(transformed.rates) ** 3 < allowed:
        # The shift keeps a well that is deeper than the rounding from making it singular.
        shifted = sp.csc_array(matrix + 1e-14 * sp.eye_array(totals.size))
        factors = linalg.splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})

    def iterate(side: Vector, back: bool) -> Vector:
        side = side if back else side / totals
        if factors is not None:
            return np.asarray(np.abs(factors.solve(side, "T" if back else "N")) / (totals if back else 1))
        steps = int(allowed / (8 * matrix.nnz + 4e4)) + 1
        x, _ = linalg.lgmres(
            matrix.T if back else matrix,
            side / side.max(),
            rtol=1e-9 if back else 1e-4,
            maxiter=steps // 30 + 1,
        )
        return np.asarray(np.abs(x) * side.max() / (totals if back else 1))

    return lambda side, back: transformed.solve(side, lambda rest: iterate(rest, back), back)


def _breadth(rates: sp.csr_array) -> float:
    """The most states that lie equally far from the first. Sparse factors cost about its cube."""
    hops = csgraph.shortest_path(rates, directed=False, unweighted=True, indices=0)
    return float(np.unique(hops, return_counts=True)[1].max())
