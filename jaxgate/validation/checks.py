"""Direct simulation and the hybrid method against analytics, for one case."""

import functools
from collections.abc import Sequence
from concurrent import futures
from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.types import Devices, Vector
from ..engine.passage import sample_passage
from ..laws.sample import jackknife_covariance
from ..results.run import Run
from ..simulation.simulate import simulate
from ..theory.reaction import ReactionTime
from ..theory.solved import solve_passage
from ..tracing.arrays import float64
from .cases import Case

# With these, a correct run of all cases fails about once in 200 seeds.
MOST_SIGMAS = 4.0
LEAST_P_VALUE = 1e-4
_MEAN_TOLERANCE = 1e-9


class Verdict(NamedTuple):
    case: str
    quantity: str
    analytic: float
    direct: float
    direct_z: float
    hybrid: float | None  # None where the hybrid method does not apply.
    hybrid_z: float | None
    p_value: float
    passed: bool


def check(
    case: Case, walkers: int, seed: Sequence[int], device: Devices = None, analytic: Case | None = None
) -> Verdict:
    """`analytic` is the model that the theory is given, if it is not the one that is simulated."""
    keys = np.random.default_rng(seed).integers(2**63, size=2)
    # The theory compiles while the engine does.
    with futures.ThreadPoolExecutor(1) as background:
        theory = background.submit(_analytics, analytic or case)
        run = simulate(case.walk, case.gate, walkers, keys[0], max_time=case.max_time, device=device)
        terms = run.times if case.s is None else np.exp(-case.s * run.times)
        direct = float(terms.mean()), float(terms.std() / np.sqrt(walkers))
        has_passage = case.walk.setup.motion is None and case.gate.kinetics.is_independent
        hybrid = _hybrid(case, walkers, keys[1], device) if has_passage else None
        expected, edges, shares = theory.result()

    def score(value: float, error: float) -> float:
        return (value - expected) / max(error, _MEAN_TOLERANCE * expected)

    direct_z = score(*direct)
    hybrid_z = None if hybrid is None else score(*hybrid)
    p_value = _p_value(run, edges, shares)
    known = (analytic or case).known
    passed = abs(direct_z) < MOST_SIGMAS and abs(hybrid_z or 0) < MOST_SIGMAS and p_value > LEAST_P_VALUE
    passed &= known is None or abs(expected / known - 1) < _MEAN_TOLERANCE
    quantity = "mean" if case.s is None else f"laplace({case.s:g})"
    hybrid_value = None if hybrid is None else hybrid[0]
    return Verdict(
        case.name, quantity, expected, direct[0], direct_z, hybrid_value, hybrid_z, p_value, passed
    )


def _hybrid(case: Case, walkers: int, key: int, device: Devices) -> tuple[float, float]:
    """The quantity, and its standard error."""
    passage = sample_passage(case.walk, walkers, key, max_time=case.max_time, device=device)
    with float64():
        sampled = ReactionTime(passage, case.gate)
        quantity_of = functools.partial(_quantity, case)
        return quantity_of(sampled), float(np.sqrt(jackknife_covariance(quantity_of, sampled).item()))


def _quantity(case: Case, time: ReactionTime) -> float:
    return float(time.mean() if case.s is None else time.laplace(case.s))


def _analytics(case: Case) -> tuple[float, Vector, Vector]:
    """The compared quantity, and the probability of each of some log-spaced bins."""
    with float64():
        time = ReactionTime(solve_passage(case.walk), case.gate)
        expected = _quantity(case, time)
        last = 5 * expected if case.max_time is None else case.max_time / 2
        edges = np.geomspace(last / (200 if case.max_time is None else 2e4), last, 16)
        return expected, edges, np.diff(np.asarray(time.cdf(edges)), prepend=0, append=1)


def _p_value(run: Run, edges: Vector, shares: Vector) -> float:
    """Pearson's test, with the bins that expect few walkers added to the fullest."""
    counts = np.bincount(np.searchsorted(edges, run.times), minlength=shares.size)
    expected = shares * run.walkers
    group = np.where(expected < 10, np.argmax(expected), np.arange(shares.size))
    counts, expected = (np.bincount(group, x)[np.unique(group)] for x in (counts, expected))
    return float(special.chdtrc(expected.size - 1, np.sum((counts - expected) ** 2 / expected)))
