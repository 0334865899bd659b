"""Answers in and out of `jit`, in float32, beside those of the full Markov chain in SciPy.

Each check yields the share of its tolerance that each comparison uses up, so 1 or more is wrong.
"""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from oracle import SIGMAS, Chain, random_generator, random_weights, two_states

import jaxgate as jg
from jaxgate.validation import cases, checks

from .workers import WrongAnswer

Shares = Iterator[float]
WEIGHTS = random_weights(0)
NETWORK = jg.Network.from_adjacency(WEIGHTS)
POINT = np.append(NETWORK.weights, [2.0, 0.3])  # The weights, and then alpha and beta.
TIMES = np.array([0.5, 5.0, 50.0])
REPLICAS = 64  # Independent simulations, whose scatter gives the standard error.


def _is_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def _model(point, stages=1):
    waiting = jg.Exponential() if stages == 1 else jg.Gamma(float(stages))
    walk = jg.Walk(NETWORK.with_weights(point[:-2]), 3, 0, waiting)
    return walk, jg.Gate(point[-2], point[-1], "non-reactive")


def _chain(point, stages=1) -> Chain:
    weights = np.zeros_like(WEIGHTS)
    weights[WEIGHTS > 0] = point[:-2]
    return Chain(weights, 3, 0, two_states(*point[-2:]), [0, 1], stages=stages)


def _with_gradient(function) -> np.ndarray:
    """The value at `POINT`, and then its gradient by central differences."""
    steps = 1e-5 * np.eye(POINT.size)
    slopes = [(function(POINT + step) - function(POINT - step)) / 2e-5 for step in steps]
    return np.array([function(POINT), *slopes])


def _near(got, want, tolerance: float) -> float:
    """Relative to the largest entry."""
    return float(np.max(np.abs(np.asarray(got) - want)) / (tolerance * np.max(np.abs(want))))


def _within_errors(got, want, errors) -> float:
    floor = 1e-5 * np.max(np.abs(want))
    return float(np.max(np.abs(np.asarray(got) - want) / ((SIGMAS + 1) * np.asarray(errors) + floor)))


def _exact(statistic, truth, stages=1) -> Shares:
    def ours(point):
        return statistic(jg.solve(*_model(point, stages)))

    want = _with_gradient(lambda point: truth(_chain(point, stages)))
    yield _near(ours(POINT), want[0], 1e-6)
    value, gradient = jax.jit(jax.value_and_grad(ours))(POINT)
    # Laplace inversion in float32 keeps about three digits.
    tolerance = 1e-4 if stages == 1 else 3e-3
    yield _near(value, want[0], tolerance)
    yield _near(gradient, want[1:], 10 * tolerance)


def _sampled(estimate, truth, stages=1) -> Shares:
    walkers = 50_000 if _is_accelerator() else 4000

    def ours(point, key):
        return estimate(*_model(point, stages), walkers, key)

    step = jax.jit(jax.value_and_grad(ours))
    replicas = np.array([np.append(*step(POINT, jax.random.key(seed))) for seed in range(REPLICAS)])
    want = _with_gradient(lambda point: truth(_chain(point, stages)))
    yield _within_errors(replicas.mean(axis=0), want, replicas.std(axis=0, ddof=1) / np.sqrt(REPLICAS))


def exact_mean() -> Shares:
    yield from _exact(lambda time: time.mean(), Chain.moment)


def exact_likelihood() -> Shares:
    yield from _exact(
        lambda time: jg.log_likelihood(time, TIMES), lambda chain: np.log(chain.pdf(TIMES)).sum()
    )


def inverted_curve() -> Shares:
    yield from _exact(lambda time: time.cdf(20.0), lambda chain: chain.cdf([20.0])[0], stages=2)


def simulated_mean() -> Shares:
    yield from _sampled(lambda *request: jg.simulate(*request).mean(), Chain.moment)


def simulated_transform() -> Shares:
    yield from _sampled(
        lambda *request: jg.simulate(*request).laplace(0.1), lambda chain: chain.laplace(0.1), 2
    )


def hybrid_mean() -> Shares:
    def estimate(walk, gate, walkers, key):
        return jg.ReactionTime(jg.sample_passage(walk, walkers, key), gate).mean()

    yield from _sampled(estimate, Chain.moment)


def batch_of_gates() -> Shares:
    generators = np.array([random_generator(seed) for seed in range(4)])
    walk = jg.Walk(NETWORK, 3, 0)

    def means(generator, key):
        gate = jg.Gate.from_rates(generator, [0], 1)
        run = jg.simulate(walk, gate, 20_000, key)
        return jg.solve(walk, gate).mean(), run.mean(), run.stderr()

    exact, sampled, errors = jax.jit(jax.vmap(means))(generators, jax.random.split(jax.random.key(0), 4))
    want = np.array([Chain(WEIGHTS, 3, 0, generator, [0, 1, 0]).moment() for generator in generators])
    yield _near(exact, want, 1e-4)
    yield _within_errors(sampled, want, errors)


def large_counts() -> Shares:
    """A float32 sum of ones stops at 2^24. One hop decides each walker's target."""
    walkers = 2**26 if _is_accelerator() else 20_000_000
    fork = jg.Network.from_adjacency([[0, 0, 0], [0.9, 0, 0.1], [0, 0, 0]])

    def share(weights):
        return jg.simulate(jg.Walk(fork.with_weights(weights), 1, [0, 2]), None, walkers).splitting()[0]

    value, gradient = jax.jit(jax.value_and_grad(share))(jnp.array([0.9, 0.1]))
    error = np.sqrt(0.09 / walkers)
    yield _within_errors(value, 0.9, error)
    # The estimate of the gradient is (1 / 0.9, -1 / 0.1) times p (1 - p), for the sampled share p.
    yield _within_errors(gradient, np.array([0.1, -0.9]), 0.8 * error / np.array([0.9, 0.1]))


def recorded_run() -> Shares:
    walk, gate = _model(POINT)
    run = jg.simulate(walk, gate, 2**24 if _is_accelerator() else 2**18, record=True, keep_times=False)
    exact = jg.solve(walk, gate)
    yield _near(run.occupancy().sum(), run.mean(), 1e-5)
    yield _within_errors(run.mean(), _chain(POINT).moment(), run.stderr())
    yield _within_errors(run.flux(), np.asarray(exact.flux()), run.flux_stderr())


def invalid_models() -> Shares:
    """With `with_doubt` a CPU too gives NaN, where it would otherwise raise."""

    def results(point, shape):
        walk = jg.Walk(NETWORK.with_weights(point[:-2]), 3, 0, jg.Gamma(shape))
        gate = jg.Gate(point[-2], point[-1])
        return jnp.stack([jg.simulate(walk, gate, 256).mean(), jg.solve(walk, gate).mean()])

    flagged = jax.jit(results if _is_accelerator() else lambda *values: jg.with_doubt(results)(*values)[0])
    yield float(not np.isfinite(flagged(POINT, 2.0)).all())
    for point, shape in ((POINT * np.sign(np.arange(POINT.size) - 0.5), 2.0), (POINT, -2.0)):
        yield float(not np.isnan(flagged(point, shape)).all())


def doubts() -> Shares:
    def mean(point):
        return jg.simulate(*_model(point), 256, max_time=20_000.0).mean()

    flagged = jax.jit(jg.with_doubt(mean))
    yield float(flagged(POINT)[1])
    yield float(not flagged(np.append(POINT[:-1], 1e-6))[1])


def _validated(position: int) -> Shares:
    case = _cases()[position]
    verdict = checks.check(case, 10**6 if _is_accelerator() else 20_000, [0, position])
    if not verdict.passed:
        raise WrongAnswer(str(verdict))
    yield max(abs(verdict.direct_z), abs(verdict.hybrid_z or 0)) / checks.MOST_SIGMAS


_cases = functools.cache(cases.cases)
_UNDER_JIT = {
    "jit and grad: a simulated mean": simulated_mean,
    "jit and grad: a simulated transform, with Gamma waits": simulated_transform,
    "jit and grad: the hybrid mean": hybrid_mean,
    "jit and grad: the exact mean": exact_mean,
    "jit and grad: the exact likelihood": exact_likelihood,
    "jit and grad: a curve by inversion": inverted_curve,
    "jit and grad: counts past 2^24": large_counts,
    "jit and vmap: gates of three states": batch_of_gates,
    "jit: invalid models give NaN": invalid_models,
    "jit: doubts are data": doubts,
    "a recorded run": recorded_run,
}


def _checks() -> dict:
    """The slowest come first, so that no process is left with one at the end."""
    by_name = {f"validate: {case.name}": position for position, case in enumerate(_cases())}
    validations = {name: functools.partial(_validated, position) for name, position in by_name.items()}
    slow = {name: validations[name] for name, position in by_name.items() if _cases()[position].max_time}
    return slow | _UNDER_JIT | validations


def names() -> list[str]:
    return list(_checks())


def run(name: str) -> dict:
    shares = list(_checks()[name]())
    if not all(share < 1 for share in shares):
        raise WrongAnswer(f"Its comparisons use these shares of their tolerances: {np.round(shares, 2)}.")
    return {"Share of the tolerance": max(shares)}
