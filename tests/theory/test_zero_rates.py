"""A slope in a rate that is exactly 0 is the one-sided derivative, or is NaN and comes with a warning."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jaxgate as jg
from jaxgate.markov import openings

NAMES = ("shortcut", "to a sink", "to a new node", "start", "alpha", "decay", "reset")
ZEROS = np.zeros(len(NAMES))
EDGES = [(0, 1), (0, 3), (1, 0), (1, 2), (1, 4), (1, 5), (2, 1), (2, 3), (3, 2), (5, 2)]
NETWORK = jg.Network.from_edges(np.array(EDGES), np.ones(len(EDGES)), directed=True, rates=True)


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def weights_of(x):
    return [2.0, x[0], 0.5, 1.0, x[1], x[2], 0.3, 0.7, 1.0, 0.4]


def solved(x):
    network = NETWORK.with_weights(jnp.stack(weights_of(x)))
    walk = jg.Walk(network, {0: 1.0, 2: x[3]}, 3, decay=x[5], reset=x[6])
    return jg.solve(walk, jg.Gate(x[4], 0.4))


def by_the_full_chain(x):
    """Return the statistics of `solved`, for complex `x`. The sink is left out, and so is a reset from it."""
    rates = np.zeros((6, 6), complex)
    rates[tuple(np.transpose(EDGES))] = weights_of(x)
    shares = np.array([1, 0, x[3], 0, 0, 0]) / (1 + x[3])
    full = np.kron(rates + x[6] * shares[None], np.eye(2)) + np.kron(np.eye(6), [[0, x[4]], [0.4, 0]])
    live = ~np.isin(np.arange(12), [6, 8, 9])
    minus = (np.diag(full.sum(axis=1) + x[5]) - full)[live][:, live]
    begin = np.kron(shares, np.array([0.4, x[4]]) / (0.4 + x[4]))[live]
    reacts = np.linalg.solve(minus, full[live, 6])
    probability = begin @ reacts
    mean = begin @ np.linalg.solve(minus, reacts) / probability
    return {
        "mean": mean,
        "mean_if_reacted": mean,
        "reaction_probability": probability,
        "cdf": probability - begin @ scipy.linalg.expm(-1.5 * minus) @ reacts,
    }


def true_slopes(name, x=ZEROS):
    return np.array([by_the_full_chain(x + 1e-20j * step)[name].imag / 1e-20 for step in np.eye(x.size)])


def no_derivative():
    return pytest.warns(jg.AccuracyWarning, match="no derivative")


@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("mean_if_reacted", lambda f: jax.jit(jax.grad(f))),
        ("reaction_probability", jax.jacfwd),
        ("cdf", lambda f: jax.jit(jax.grad(f))),
    ],
)
def test_a_slope_that_exists_is_the_one_sided_derivative(name, transform):
    arguments = (1.5,) if name == "cdf" else ()
    got = transform(lambda x: getattr(solved(x), name)(*arguments))(ZEROS)
    assert_allclose(got, true_slopes(name), rtol=1e-4, atol=1e-5)


@pytest.mark.first
@pytest.mark.parametrize(
    "transform", [jax.grad, lambda f: jax.jit(jax.jacfwd(f))], ids=["reverse", "forward"]
)
def test_the_mean_has_no_slope_in_a_loss_and_keeps_its_others(transform):
    with no_derivative():
        got = np.asarray(transform(lambda x: solved(x).mean())(ZEROS))
    loses = np.isin(NAMES, ["to a sink", "decay"])
    assert_allclose(got, np.where(loses, np.nan, true_slopes("mean")), rtol=1e-4, atol=1e-5)


def two_steps(decay):
    steps = jg.Network.from_edges([(0, 1), (1, 2)], directed=True, rates=True)
    return jg.solve(jg.Walk(steps, 0, 2, decay=decay))


def test_second_derivatives_at_no_loss():
    """The walkers that react take 2 / (1 + k)."""
    assert_allclose(jax.jit(jax.hessian(lambda k: two_steps(k).mean_if_reacted()))(0.0), 4, rtol=1e-4)
    with no_derivative():
        assert np.isnan(jax.jit(jax.hessian(lambda k: two_steps(k).mean()))(0.0))


def test_a_heavy_tail_has_only_as_many_derivatives_as_moments():
    """The probability of reacting is the transform of the one wait at the decay."""

    def probability(decay, exponent):
        step = jg.Network.from_edges([(0, 1)], directed=True)
        return jg.solve(jg.Walk(step, 0, 1, jg.Pareto(exponent), decay=decay)).reaction_probability()

    slope = jax.jit(jax.grad(probability), static_argnums=1)
    assert_allclose(slope(0.0, 1.5), -jg.Pareto(1.5).mean(), rtol=1e-4)
    with no_derivative():
        assert np.isnan(slope(0.0, 0.5))
    with no_derivative():
        assert np.isnan(jax.jit(jax.hessian(probability), static_argnums=1)(0.0, 1.5))


def behind_the_target(**keywords):
    return jg.Walk(jg.Network.from_rates([[0, 1.0, 0], [0, 0, 1], [0, 0, 0]]), 0, 1, **keywords)


def with_a_sink(way_out=0.0, **keywords):
    network = jg.Network.from_rates([[0, 1.0, 1], [0, 0, 0], [0, 1, 0]])
    return jg.Walk(network.with_weights(jnp.stack([1.0, 1.0, way_out])), 0, 1, **keywords)


def only_way_out(weight):
    network = jg.Network.from_adjacency([[0, 1.0, 0], [0, 0, 1], [1, 0, 0]])
    return jg.solve(jg.Walk(network.with_weights(jnp.stack([1.0, weight, 1.0])), 0, 1), jg.Gate(1.0, 1.0))


SINGULAR = {
    "a gate that begins to close": lambda x: jg.solve(behind_the_target(), jg.Gate(x, 1.0)).mean(),
    "a sweep of such gates": lambda x: (
        jg.solve(behind_the_target(), jg.Gate(x + np.zeros(2), 1.0)).mean().sum()
    ),
    "a gate that begins closed": lambda x: jg.solve(behind_the_target(), jg.Gate(0.0, 1.0, 1 - x)).mean(),
    "a gate that would never open": lambda x: jg.solve(jg.Walk(jg.ring(4), 2, 0), jg.Gate(x, 0.0)).cdf(1.0),
    "a walker that begins to leave": lambda x: jg.solve(
        behind_the_target(mobility={"non-reactive": x}), jg.Gate(1.0, 1.0)
    ).mean(),
    "a reset from a sink": lambda x: jg.solve(with_a_sink(reset=x)).reaction_probability(),
    "a way out of a sink": lambda x: jg.solve(with_a_sink(x)).cdf(1.0),
    "the only way out of a node": lambda x: only_way_out(x).mean(),
    "a reset on the line": lambda x: jg.solve(jg.Walk(jg.Line(), 2, 0, reset=x)).mean(),
    "a decay of a leg": lambda x: jg.solve_passage(jg.Walk(jg.ring(4), 2, 0, decay=x)).first.mean(),
    "a new start of reactive paths": lambda x: jg.solve(jg.Walk(jg.ring(4), {2: 1.0, 1: x}, 0)).flux(
        reactive=True
    )[2],
    "a decay in the variance": lambda x: two_steps(x).variance(),
    "the survival at infinity": lambda x: two_steps(x).survival(np.inf),
    "the density at 0": lambda x: solved([x, *ZEROS[1:]]).pdf(0.0),
}


@pytest.mark.parametrize("name", SINGULAR)
def test_a_slope_that_cannot_be_found_is_not_given(name):
    with no_derivative():
        assert np.isnan(jax.jit(jax.grad(SINGULAR[name]))(0.0))


def test_a_constant_zero_leaves_the_other_slopes():
    def mean(rate):
        walk = jg.Walk(jg.Network.from_rates([[0, 1.0], [0, 0]]), 0, 1, reaction_rate=rate, decay=0.0)
        return jg.solve(walk, jg.Gate(0.0, rate)).mean()

    assert_allclose(jax.jit(jax.vmap(jax.grad(mean)))(np.array([1.0, 2.0])), [-1, -0.25], rtol=1e-5)


def test_an_edge_out_of_a_sink_can_be_masked():
    network = jg.Network.from_edges([(0, 1), (0, 2), (2, 0)], directed=True, rates=True)

    def probability(rate):
        weights = jnp.where(np.array([True, True, False]), jnp.stack([rate, 3.0, rate]), 0)
        return jg.solve(jg.Walk(network.with_weights(weights), 0, 1)).reaction_probability()

    with no_derivative():
        slope = float(jax.jit(jax.grad(probability))(1.0))
    assert_allclose(slope, 3 / 16, rtol=1e-5)  # Of rate / (rate + 3).


def test_gates_on_the_targets_are_judged_one_by_one():
    """Only the second target has a sink behind it."""
    network = jg.Network.from_edges([(0, 1), (0, 2), (1, 0), (2, 3)], directed=True)

    def mean(alphas):
        return jg.solve(jg.Walk(network, 0, [1, 2], decay=0.0), jg.Gate.per_target(alphas, 1.0)).mean()

    with no_derivative():
        slopes = np.asarray(jax.jit(jax.grad(mean))(np.zeros(2)))
    assert_array_equal(np.isnan(slopes), [False, True])


def test_the_host_searches_a_large_network():
    size = openings._MOST_NODES_ON_DEVICE + 1  # noqa: SLF001

    def mean(x):
        return jg.solve(jg.Walk(jg.chain(size), size - 1, 0, decay=x[0], reaction_rate=1 + x[1])).mean()

    with no_derivative():
        slopes = np.asarray(jax.jit(jax.grad(mean))(np.zeros(2)))
    assert_array_equal(np.isnan(slopes), [True, False])
