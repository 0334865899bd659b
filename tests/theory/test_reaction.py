import jax
import jax.numpy as jnp
import karate
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Chain, random_weights, slope, two_states
from scipy.optimize import brentq

import jaxgate as jg


@pytest.mark.parametrize(("alpha", "beta", "initial", "start", "mean"), karate.MEANS)
def test_exact_means(alpha, beta, initial, start, mean):
    time = jg.ReactionTime(jg.solve_passage(karate.walk(start)), jg.Gate(alpha, beta, initial))
    assert_allclose(time.mean(), mean, rtol=1e-10)


@pytest.mark.first
def test_gradient_under_jit_and_vmap():
    def mean(alpha, beta):
        return jg.ReactionTime(karate.exact(), jg.Gate(alpha, beta, "reactive")).mean()

    gradients = jax.jit(jax.vmap(jax.grad(mean, (0, 1))))(jnp.full(2, 2.0), jnp.full(2, 0.3))
    assert_allclose(np.array(gradients)[:, 0], karate.GRADIENT, rtol=1e-6)


@pytest.mark.first
def test_distribution_into_the_deep_tail():
    time = jg.ReactionTime(karate.exact(), karate.GATE)
    assert_allclose(time.pdf(karate.TIMES), karate.PDF, rtol=1e-8)
    assert_allclose(time.survival(karate.TIMES), karate.SURVIVAL, rtol=1e-8)
    assert_allclose(time.log_pdf(karate.TIMES), np.log(karate.PDF), atol=1e-8)
    assert_allclose(time.cdf([-1, 0, 30, np.inf]), [0, 0, 1 - karate.SURVIVAL[2], 1], atol=1e-9)
    assert_allclose(time.quantile(1 - np.array(karate.SURVIVAL[:4])), karate.TIMES[:4], rtol=1e-7)
    chain = Chain(karate.weights(), 33, 0, two_states(2, 0.3), [1, 0])
    assert_allclose(time.variance(), chain.moment(2) - chain.moment() ** 2, rtol=1e-8)


@pytest.mark.first
@pytest.mark.parametrize("relaxation", [1e-12, 1.0, 1e9])
def test_float32_under_jit_keeps_its_digits(relaxation):
    def mean(x):
        return jg.ReactionTime(karate.exact(), jg.Gate(x / 2, x / 2)).mean()

    with jax.enable_x64(False):
        single = jax.jit(mean)(relaxation)
    assert single.dtype == np.float32
    assert_allclose(single, mean(relaxation), rtol=2e-5)


def test_an_atom_at_zero_is_in_the_cdf_and_flagged_in_the_density():
    passage = jg.Passage(excursion=jg.Exponential(1.0), dwell=jg.Exponential(2.0))
    time = jg.ReactionTime(passage, jg.Gate(1.0, 3.0))
    assert_allclose(time.cdf(0.0), 0.75)
    with pytest.warns(jg.AccuracyWarning, match="t = 0"):
        assert time.pdf(0.0) == np.inf


def test_fixed_delays_warn():
    passage = jg.Passage(excursion=jg.Deterministic(1.0), dwell=jg.Exponential(2.0))
    with pytest.warns(jg.AccuracyWarning) as caught:
        jg.ReactionTime(passage, jg.Gate(1.0, 3.0, "non-reactive")).survival(1.5)
    assert "fixed" in str(caught[0].message)


def gamma_passage(cv, mean=1.0):
    return jg.Passage(excursion=jg.Gamma(shape=cv**-2, mean=mean), dwell=jg.Exponential(rate=100.0))


def paper_mean(transform, alpha, beta, gamma=100.0):
    """Eq. 5 for an excursion of mean 1."""
    return (1 + gamma) / (beta + gamma * beta / (alpha + beta) * (1 - transform))


@pytest.mark.parametrize(
    ("cv", "star", "ratio"),
    [
        (0.25, 1.59375553941, 1.01970607369),
        (0.5, 1.63558790628, 1.07731474795),
        (1, 1.75489378125, 1.29037096274),
        (2, 1.95620925987, 1.99870897339),
        (4, 2.05890216095, 4.09059905736),
    ],
)
def test_lambda_star(cv, star, ratio):
    found = jg.lambda_star(gamma_passage(cv))
    assert_allclose(found, star, rtol=1e-9)
    time = jg.ReactionTime(gamma_passage(cv), jg.Gate(found / 2, found / 2, "non-reactive"))
    assert_allclose(time.mean() / time.lower_bound(), ratio, rtol=1e-9)

    def stationarity(x, k=cv**-2):
        """The ratio's numerator and denominator have the same logarithmic slope."""
        value, derivative = (1 + x / k) ** -k, -((1 + x / k) ** (-k - 1))
        return (1 + 100 * np.exp(-x)) * (x + 100 * (1 - value)) - (1 - 100 * derivative) * (
            x + 100 * (1 - np.exp(-x))
        )

    assert_allclose(found, brentq(stationarity, 1, 3, xtol=1e-13), rtol=1e-9)


def test_lambda_star_is_differentiable():
    def star(cv):
        return jg.lambda_star(gamma_passage(cv))

    assert_allclose(jax.grad(star)(1.5), slope(star, 1.5), rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "cause"), [(jg.Deterministic(1.0), "no interior maximum"), (jg.Pareto(0.5), "infinite")]
)
def test_no_lambda_star(law, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.lambda_star(jg.Passage(excursion=law, dwell=jg.Exponential(100.0)))


def test_sweep_follows_equations_5_and_6():
    alpha, beta = np.random.default_rng(0).lognormal(sigma=2, size=(2, 50))
    time = jg.ReactionTime(gamma_passage(2), jg.Gate(alpha, beta, "non-reactive"))
    assert_allclose(time.mean(), paper_mean((1 + 4 * (alpha + beta)) ** -0.25, alpha, beta), rtol=1e-11)
    assert_allclose(time.lower_bound(), paper_mean(np.exp(-alpha - beta), alpha, beta), rtol=1e-11)


def test_slow_gate_expansion_is_off_by_order_lambda():
    rates = np.array([1e-3, 1e-4])
    time = jg.ReactionTime(gamma_passage(2), jg.Gate(3 * rates, rates, "non-reactive"))
    errors = time.mean() - time.small_lambda_mean()
    assert_allclose(errors[0] / errors[1], 10, rtol=0.02)


def test_heavy_tail_prefactor_matches_the_inverted_survival():
    passage = jg.Passage(excursion=jg.MittagLeffler(0.6), dwell=jg.Exponential(2.0))
    time = jg.ReactionTime(passage, jg.Gate(2.0, 0.3, "non-reactive"))
    exponent, amplitude = time.tail()
    assert (exponent, time.mean()) == (0.6, np.inf)
    assert_allclose(time.survival(1e12), amplitude * 1e12**-0.6, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_random_networks_against_the_full_chain(seed):
    weights, stages = random_weights(seed, sink=seed % 2), 1 + seed // 4
    alpha, beta, opened = np.random.default_rng(seed).uniform(0.1, 1, 3)
    walk = jg.Walk(jg.Network.from_adjacency(weights), 3, 0, jg.Gamma(stages, 0.5))
    time = jg.ReactionTime(jg.solve_passage(walk), jg.Gate(alpha, beta, opened))
    chain = Chain(weights, 3, 0, two_states(alpha, beta), [opened, 1 - opened], 2.0, stages)
    times = chain.moment() * np.array([0.1, 1, 10])
    assert_allclose(time.reaction_probability(), chain.probability(), rtol=1e-10)
    assert_allclose(time.mean_if_reacted(), chain.moment(), rtol=1e-10)
    assert_allclose(time.mean(), np.inf if seed % 2 else chain.moment(), rtol=1e-10)
    assert_allclose(time.pdf(times), chain.pdf(times), rtol=1e-6)
    assert_allclose(time.cdf(times), chain.cdf(times), rtol=1e-6)


@pytest.mark.reported
def test_a_bad_traced_rate_is_an_error_when_it_runs():
    mean = jax.jit(lambda beta: jg.ReactionTime(gamma_passage(1), jg.Gate(1.0, beta)).mean())
    with pytest.raises(Exception, match="beta must be finite and not negative"):
        jax.block_until_ready(mean(-1.0))
