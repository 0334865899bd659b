"""Direct simulation and the hybrid method against analytics, for one case."""

import functools
from collections.abc import Sequence
from concurrent import futures
from typing import NamedTuple

import numpy as np
from scipy import special

from .._arrays import float64
from .._types import Devices, Vector
from ..engine.passage import sample_passage
from ..laws.sample import jackknife_covariance
from ..results.run import Run
from ..simulation.simulate import simulate
from ..theory.exact.solve import solve_passage
from ..theory.reaction import ReactionTime
from .cases import Case

# With these, a correct run of all cases fails about once in 400 seeds.
MOST_SIGMAS = 4.0
LEAST_P_VALUE = 1e-4
_MEAN_TOLERANCE = 1e-9


class Verdict(NamedTuple):
    case: str
    quantity: str
    analytic: float
    direct: float
    direct_z: float
    hybrid: float
    hybrid_z: float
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
        passage = sample_passage(case.walk, walkers, keys[1], max_time=case.max_time, device=device)
        terms = run.times if case.s is None else np.exp(-case.s * run.times)
        direct = terms.mean(), terms.std() / np.sqrt(walkers)
        with float64():
            sampled = ReactionTime(passage, case.gate)
            quantity_of = functools.partial(_quantity, case)
            hybrid = quantity_of(sampled), np.sqrt(jackknife_covariance(quantity_of, sampled).item())
        expected, edges, shares = theory.result()
    scores = [
        (float(value) - expected) / max(float(error), _MEAN_TOLERANCE * expected)
        for value, error in (direct, hybrid)
    ]
    p_value = _p_value(run, edges, shares)
    known = (analytic or case).known_mean
    passed = all(abs(z) < MOST_SIGMAS for z in scores) and p_value > LEAST_P_VALUE
    passed &= known is None or abs(expected / known - 1) < _MEAN_TOLERANCE
    quantity = "mean" if case.s is None else f"laplace({case.s:g})"
    return Verdict(
        case.name,
        quantity,
        expected,
        float(direct[0]),
        scores[0],
        float(hybrid[0]),
        scores[1],
        p_value,
        passed,
    )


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
