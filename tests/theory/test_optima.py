"""Optima and roots, against closed forms and the full Markov chain. None may be the edge of a search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxgate as jg
from jaxgate.laws.bisection import rising_root

PRECISIONS = pytest.mark.parametrize(
    "x64", [pytest.param(False, id="float32"), pytest.param(True, id="float64", marks=pytest.mark.deep)]
)


def fork(fast, slow):
    """A quick rattle, and then two slow steps of which the second may end in a dead end."""
    edges = [(0, 1), (1, 0), (1, 2), (2, 3), (2, 4)]
    rates = [fast, fast, slow, slow, slow]
    return jg.solve_passage(jg.Walk(jg.Network.from_edges(edges, rates, directed=True, rates=True), 0, 3))


def least(function, low, high):
    found = optimize.minimize_scalar(
        lambda x: function(np.exp(x)), bounds=np.log([low, high]), options={"xatol": 1e-9}
    )
    return np.exp(found.x)


@pytest.mark.first
@PRECISIONS
@pytest.mark.parametrize(("fast", "slow"), [(1e9, 1e-6), (1e12, 1e-12), (1e6, 1e-3)])
def test_the_optimal_reset_may_lie_any_distance_below_the_fastest_rate(x64, fast, slow):
    with jax.enable_x64(x64):
        assert_allclose(jg.optimal_reset(fork(fast, slow)), slow / 2**0.5, 1e-5)


@pytest.mark.deep
@PRECISIONS
def test_the_optimal_reset_has_its_derivatives(x64):
    """A step at some rate, and then a fork with a dead end. The optimum is the root of that rate."""

    def optimum(rate):
        edges = [(0, 1), (1, 2), (1, 3)]
        network = jg.Network.from_edges(edges, jnp.array([rate, 1.0, 1.0]), directed=True, rates=True)
        return jg.optimal_reset(jg.solve_passage(jg.Walk(network, 0, 2)))

    def mean(reset, rate):
        return ((reset + rate) * (reset + 2) / rate - 1) / reset

    assert_allclose(least(lambda reset: mean(reset, 4.0), 0.1, 10), 2, 1e-6)
    with jax.enable_x64(x64):
        tolerance = 1e-7 if x64 else 1e-3
        slopes = jax.jit(lambda rate: jax.jvp(jax.grad(optimum), (rate,), (1.0,)))(4.0)
        assert_allclose(slopes, [1 / 4, -1 / 32], tolerance)


@PRECISIONS
def test_a_dip_is_no_optimum_if_far_faster_resets_are_better(x64):
    """One walker in a million starts on the target, so the mean tends to 1e6 / rate."""

    def optimum(share):
        walk = jg.Walk(jg.chain(30), {4: 1.0, 0: share}, 0)
        return jg.optimal_reset(jg.solve_passage(walk))

    with jax.enable_x64(x64):
        assert 0 < optimum(0.0) < 1
        assert optimum(1e-6) == np.inf


@jax.jit
@jax.value_and_grad
def best_for_one_wait(mean, shape):
    return jg.optimal_reset(jg.solve_passage(jg.Walk(jg.chain(2), 1, 0, jg.Gamma(shape, mean))))


@PRECISIONS
@pytest.mark.parametrize(("shape", "optimum"), [(0.5, np.inf), (1.0, 0.0), (3.0, 0.0)])
def test_an_optimum_at_an_end_is_exact_and_flat(x64, shape, optimum):
    with jax.enable_x64(x64):
        assert best_for_one_wait(1.0, shape) == (optimum, 0)


def test_an_optimum_that_float32_hides_is_doubted():
    """The mean at the optimum, near 40,000, is within 1e-8 of that with infinitely fast resets."""
    passage = jg.solve_passage(jg.Walk(jg.ring(20), 1, 0))
    with jax.enable_x64(False), pytest.warns(jg.AccuracyWarning, match="not resolved"):
        jax.jit(lambda beta: jg.optimal_reset(passage, jg.Gate(0.5, beta)))(100.0).block_until_ready()


@pytest.mark.deep
def test_an_optimum_that_a_sample_cannot_know_is_doubted():
    passage = jg.sample_passage(jg.Walk(jg.ring(40), 3, 0), 2000, max_time=4.0)
    with pytest.warns(jg.AccuracyWarning, match="censored"):
        jg.optimal_reset(passage)


def paper_star(shape, dwell_rate):
    """Where Eq. 5 most exceeds Eq. 6, for excursions that have a gamma law of mean 1."""

    def shortfall(relaxation):
        complement = -np.expm1(-shape * np.log1p(relaxation / shape))
        stay = relaxation / dwell_rate
        return np.log((stay + complement) / (stay - np.expm1(-relaxation)))

    return least(shortfall, 1e-14, 1e4)


def star(shape, dwell_rate):
    return jg.lambda_star(jg.Passage(excursion=jg.Gamma(shape, 1.0), dwell=jg.Exponential(dwell_rate)))


@PRECISIONS
@pytest.mark.parametrize(("shape", "dwell_rate"), [(1.0, 1.0), (1e-3, 1e3), (1e-9, 1e-3), (1e-12, 1e9)])
def test_lambda_star_is_the_maximum_at_any_scale(x64, shape, dwell_rate):
    with jax.enable_x64(x64):
        assert_allclose(star(shape, dwell_rate), paper_star(shape, dwell_rate), 1e-4)


@PRECISIONS
def test_lambda_star_has_its_derivatives(x64):
    low, middle, high = (paper_star(1 + h, 1.0) for h in (-0.02, 0, 0.02))
    with jax.enable_x64(x64):
        assert_allclose(jax.jacfwd(star)(1.0, 1.0), (high - low) / 0.04, 1e-3)
        assert_allclose(jax.jit(jax.hessian(star))(1.0, 1.0), (high - 2 * middle + low) / 0.02**2, 3e-3)


def test_a_root_outside_the_bracket_is_not_put_on_its_edge():
    roots = jnp.array([-3.0, 0.5, 3.0])
    assert_allclose(rising_root(lambda x: x - roots, jnp.zeros(3), 1.0), [-np.inf, 0.5, np.inf])


@pytest.mark.parametrize(("x64", "shape"), [(False, 0.05), (True, 0.01)])
def test_a_quantile_may_be_as_small_as_a_float(x64, shape):
    with jax.enable_x64(x64):
        found = jax.jit(jg.Gamma(shape, 1.0).quantile)(0.02)
    assert_allclose(found, stats.gamma(shape, scale=1 / shape).ppf(0.02), 1e-4)
