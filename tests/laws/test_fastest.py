"""The fastest of several searchers, against closed forms and the full Markov chain."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Chain, two_states
from scipy import integrate, special

import jaxgate as jg

PRECISIONS = pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
RING = jg.Walk(jg.ring(8), 3, 0)
GATE = jg.Gate(0.5, 0.5)


def trap(rare, slow):
    return jg.solve(jg.Walk(jg.Network.from_rates([[0, 1, rare], [0, 0, 0], [0, slow, 0]]), 0, 1))


def moment_with_a_trap(rare, slow, n, order):
    """The survival of one is a sum of two exponentials, so that of n is a binomial sum."""
    trapped = np.arange(n + 1)
    share = rare / (1 + rare - slow)
    weights = special.comb(n, trapped) * share**trapped * (1 - share) ** (n - trapped)
    return special.factorial(order) * weights @ (trapped * slow + (n - trapped) * (1 + rare)) ** -order


@PRECISIONS
@pytest.mark.parametrize(
    ("rare", "slow", "n", "order"),
    [
        (1e-12, 1e-15, 1, 1),
        (1e-12, 1e-15, 2, 2),
        (1e-13, 1e-27, 2, 1),
        (1e-4, 1e-13, 3, 1),
        (1e-12, 1e-8, 1, 3),
    ],
)
def test_a_rare_trap_counts_in_the_moments(x64, rare, slow, n, order):
    with jax.enable_x64(x64):
        found = jg.Fastest(trap(rare, slow), n).moment(order)
    assert_allclose(found, moment_with_a_trap(rare, slow, n, order), 1e-6)


@PRECISIONS
def test_a_rare_trap_counts_under_jit(x64):
    with jax.enable_x64(x64):
        found = jax.jit(lambda: jg.Fastest(trap(1e-6, 1e-13), 2).mean())()
    assert_allclose(found, moment_with_a_trap(1e-6, 1e-13, 2, 1), 1e-6 if x64 else 1e-3)


@pytest.mark.first
@PRECISIONS
@pytest.mark.parametrize(("exponent", "n"), [(0.51, 2), (0.011, 100), (0.5, 2), (0.7, 3), (3.0, 10**6)])
def test_a_heavy_tail_is_integrated_to_its_end(x64, exponent, n):
    """The least of n Pareto times is a Pareto time."""
    power = exponent * n
    with jax.enable_x64(x64):
        fastest = jg.Fastest(jg.Pareto(exponent, 2.0), n)
        assert_allclose(fastest.mean(), 2 * power / (power - 1) if power > 1 else np.inf, 1e-6)
        spread = 4 * power / (power - 1) ** 2 / (power - 2) if power > 2 else np.inf
        assert_allclose(fastest.variance(), spread, 1e-4)


@pytest.mark.first
@PRECISIONS
def test_very_many_searchers_follow_the_chain(x64):
    chain = Chain(jg.ring(8).adjacency().toarray(), 3, 0, two_states(0.5, 0.5), [0.5, 0.5])
    mean = integrate.quad(lambda t: (1 - chain.cdf([t])[0]) ** 10**7, 0, 0.2, points=[0.01, 0.05])[0]
    with jax.enable_x64(x64):
        assert_allclose(jg.Fastest(jg.solve(RING, GATE), 10**7).mean(), mean, 1e-6)


@pytest.mark.first
@PRECISIONS
def test_the_moments_have_their_derivatives(x64):
    def of_rate(rate):
        return jg.Fastest(jg.Exponential(rate), 3).mean()

    def of_exponent(exponent):
        return jg.Fastest(jg.Pareto(exponent, 1.0), 2).mean()

    tolerance = 1e-6 if x64 else 1e-3
    with jax.enable_x64(x64):
        assert_allclose(jax.jit(jax.hessian(of_rate))(2.0), 1 / 12, tolerance)
        assert_allclose(jax.jit(jax.grad(of_exponent))(0.6), -2 / 0.2**2, tolerance)
        assert_allclose(jax.jit(jax.hessian(of_exponent))(0.6), 8 / 0.2**3, tolerance)
        of_count = jax.jit(jax.grad(lambda n: jg.Fastest(jg.Exponential(1.0), n).mean()))
        assert_allclose(of_count(4.0), -1 / 16, tolerance)


def test_a_transform_that_the_far_tail_decides_is_doubted():
    fastest = jg.Fastest(jg.Exponential(1.0), 3)
    s = np.array([-1, 0, 1 + 30j])
    assert_allclose(fastest.laplace(s), 3 / (3 + s), 1e-7)
    with pytest.warns(jg.AccuracyWarning, match="not resolved"):
        fastest.laplace(-2.9)


def test_a_large_sample_serves_a_few_searchers():
    times = np.random.default_rng(0).exponential(1, 5000)
    beaten = np.linspace(1, 0, times.size + 1) ** 5
    assert_allclose(jg.Fastest(jg.Empirical(times), 5).mean(), np.sort(times) @ -np.diff(beaten), 1e-3)


@pytest.mark.parametrize(
    "statistic",
    [
        jg.Fastest.mean,
        lambda law: law.quantile(0.5),
        lambda law: law.cdf(0.1),
        lambda law: law.sample(0, (3,)),
    ],
    ids=["mean", "quantile", "cdf", "sample"],
)
def test_more_searchers_than_a_sample_has_walkers_are_doubted(statistic):
    law = jg.Empirical(np.random.default_rng(0).exponential(1, 1000))
    for fastest in (jg.Fastest(law, 10**6), jg.Fastest(jg.Fastest(law, 30), 30)):
        with pytest.warns(jg.AccuracyWarning, match="walkers for each searcher"):
            statistic(fastest)


def test_censoring_is_doubted_only_where_it_matters():
    times = np.random.default_rng(0).exponential(1, 20_000)
    law = jg.Empirical(np.minimum(times, 0.5), censored=times > 0.5)
    assert_allclose(jg.Fastest(law, 50).mean(), jg.Fastest(jg.Empirical(times), 50).mean(), 2e-3)
    with pytest.warns(jg.AccuracyWarning, match="censored"):
        jg.Fastest(law, 2).mean()


def test_gates_on_the_targets_are_doubted():
    walk = jg.Walk(jg.ring(8), 2, [0, 4])
    gate = jg.Gate.per_target([0.05, 0.05], [0.02, 0.02])
    time = jg.solve(walk, gate)
    run = jg.simulate(walk, jg.Gate.per_target(0.5, 0.5), 100, method="exact")
    for law in (time, time.given(4), run, run.given(4)):
        with pytest.warns(jg.AccuracyWarning, match="gates of its own"):
            jg.Fastest(law, 100)
    with pytest.warns(jg.AccuracyWarning, match="gates of its own"):
        jax.eval_shape(lambda key: jg.Fastest(jg.simulate(walk, gate, 100, key), 2).n, jax.random.key(0))
    jg.Fastest(time, 1)
    jg.Fastest(jg.simulate(walk, GATE, 100, method="exact"), 2)


def test_threads_leave_the_warning_filters_alone():
    filters = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        means = list(pool.map(lambda n: jg.Fastest(jg.Exponential(1.0), n).mean(), range(2, 12)))
    assert_allclose(jnp.array(means), 1 / np.arange(2, 12), 1e-7)
    assert warnings.filters == filters
