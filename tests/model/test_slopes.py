"""The methods of a model give the right derivative, or refuse to be traced."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import random_generator

import jaxgate as jg

RANDOM = np.random.default_rng(2)
# The walk is driven, has a self-loop, and leaves the last node for good.
EDGES = [(0, 1), (1, 2), (2, 0), (1, 0), (2, 3), (3, 1), (2, 2), (4, 0), (0, 4)]
WEIGHTS = np.append(RANDOM.uniform(0.3, 2, 8), 0.0)
REWARDS = RANDOM.normal(size=5).tolist()


def solved_densely(weights, rates):
    matrix = jnp.zeros((5, 5)).at[tuple(np.transpose(EDGES))].set(weights)
    matrix = matrix if rates else matrix / matrix.sum(axis=1, keepdims=True)
    balance = (matrix - jnp.diag(matrix.sum(axis=1))).T.at[0].set(1)
    return jnp.linalg.solve(balance, jnp.eye(5)[0]) @ jnp.array(REWARDS)


@pytest.mark.first
@pytest.mark.parametrize("rates", [False, True])
@pytest.mark.parametrize("x64", [False, True])
def test_stationary_probabilities_have_derivatives(rates, x64):
    network = jg.Network.from_edges(EDGES, directed=True, rates=rates)

    def reward(weights):
        return network.with_weights(weights, edges=EDGES).stationary() @ jnp.array(REWARDS)

    for transform in (lambda f: f, jax.grad, jax.jacfwd, jax.hessian):
        expected = jax.jit(transform(solved_densely), static_argnums=1)(WEIGHTS, rates)
        for function in (transform(reward), jax.jit(transform(reward))):
            with jax.enable_x64(x64):
                got = function(jnp.asarray(WEIGHTS, float))
            assert_allclose(got, expected, atol=1e-11 if x64 else 1e-5)


@pytest.mark.first
@pytest.mark.parametrize("x64", [False, True])
def test_the_slopes_of_a_stiff_double_well_keep_their_digits(x64):
    edges = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3), (4, 2)]
    logs = np.array([0, 1, -30, 0, 1, -31, 0, 0.5, -29])
    network = jg.Network.from_edges(edges, rates=True)

    def exact(which, change):
        flows = mpmath.zeros(5)
        for edge, (source, target) in enumerate(edges):
            flows[target, source] = mpmath.exp(logs[edge] + change * (edge == which))
            flows[source, source] -= flows[target, source]
        flows[0, :] = 1
        return mpmath.log(mpmath.lu_solve(flows, mpmath.eye(5)[:, 0])[2])

    with mpmath.workdps(80):
        step = mpmath.mpf(10) ** -20
        expected = [float((exact(edge, step) - exact(edge, 0 * step)) / step) for edge in range(9)]

    def log_share(x):
        return jnp.log(network.with_weights(jnp.exp(x), edges=edges).stationary()[2])

    with jax.enable_x64(x64):
        for transform in (jax.grad, jax.jacfwd):
            assert_allclose(
                transform(log_share)(jnp.asarray(logs, float)), expected, atol=1e-9 if x64 else 1e-5
            )


def test_starts_are_weighted_by_traced_stationary_probabilities():
    chain = jg.Network.from_edges([(0, 1), (1, 0), (1, 2), (2, 1)], rates=True)

    def mean(k):
        network = chain.with_weights(jnp.array([k, 2.0, 3.0, 1.0]))
        return jg.solve(jg.Walk(network, dict(zip([0, 1], network.stationary())), 2)).mean()

    def by_hand(k):
        return (1 + 2 / k) / 3 + 2 / (2 + k) / k

    rates = jnp.array([0.5, 1.5])
    got = jax.jit(jax.vmap(jax.value_and_grad(mean)))(rates)
    assert_allclose(got, jax.vmap(jax.value_and_grad(by_hand))(rates), rtol=1e-9)


def test_two_closed_parts_are_refused_when_traced():
    network = jg.Network.from_edges([(0, 1), (2, 3)])

    def share(weights):
        return network.with_weights(weights).stationary()[0]

    with pytest.raises(jg.InputError, match="no one stationary"):
        jax.grad(share)(jnp.ones(4))
    with pytest.raises(Exception, match="no one stationary"):
        jax.jit(share)(jnp.ones(4)).block_until_ready()


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, jax.jit])
def test_a_matrix_of_scipy_is_refused_when_traced(transform):
    with pytest.raises(jg.InputError, match="SciPy"):
        transform(lambda x: jg.ring(3).with_weights(x * jnp.ones(6)).adjacency().sum())(1.0)


GENERATOR = random_generator(0)
MATRIX = RANDOM.uniform(0.3, 2, (3, 3))


def gate_of_three(x):
    scaled = GENERATOR * jnp.array([[x], [1.0], [1.0]])
    return jg.Gate.from_rates(scaled, [0], [x / 2, 1 - x / 2, 0.0])


def passage(x):
    network = jg.ring(4).with_weights(jnp.ones(8).at[2].set(x))
    return jg.solve_passage(jg.Walk(network, {1: x, 2: 1.0}, 0, jg.Exponential(x)))


def changed(change):
    return lambda x: jg.ReactionTime(change(passage(1.0), x), jg.Gate(1.0, 2.0)).laplace(0.3)


METHODS = {
    "from_adjacency": lambda x: jg.Network.from_adjacency(MATRIX**x).stationary(),
    "from_rates": lambda x: jg.Network.from_rates(MATRIX**x).stationary(),
    "from_edges": lambda x: jg.Network.from_edges([(0, 1), (1, 2)], [x, 2.0]).weights,
    "triples": lambda x: jg.Network.from_edges([(0, 1, x), (1, 2, 2.0)]).weights,
    "mapping": lambda x: jg.Network.from_edges({(0, 1): x, (1, 2): 2.0}).weights,
    "alpha": lambda x: jg.Gate(x, 2.0).alpha,
    "beta": lambda x: jg.Gate(2.0, x).beta,
    "generator": lambda x: gate_of_three(x).generator,
    "equilibrium": lambda x: gate_of_three(x).equilibrium(),
    "initial": lambda x: gate_of_three(x).initial(),
    "initial of two": lambda x: jg.Gate(1.0, 2.0, x).initial(),
    "propagator": lambda x: gate_of_three(x).propagator(x),
    "propagator of two": lambda x: jg.Gate(x, 2.0).propagator(x),
    "equilibrium by target": lambda x: jg.Gate.per_target([x, 1.0], 2.0).equilibrium(),
    "initial by target": lambda x: jg.Gate.per_target([x, 1.0], 2.0).initial(),
    "propagator by target": lambda x: jg.Gate.per_target([x, 1.0], 2.0).propagator(0.4),
    "first": lambda x: passage(x).first.mean(),
    "excursion": lambda x: passage(x).excursion.mean(),
    "dwell": lambda x: passage(x).dwell.mean(),
    "with_dwell": changed(lambda given, x: given.with_dwell(jg.Exponential(x))),
    "with_waiting": changed(lambda given, x: given.with_waiting(jg.Gamma(x))),
    "with_reset": changed(jg.Passage.with_reset),
    "with_decay": changed(lambda given, x: given.with_decay({1: x})),
    "with_reaction_rate": changed(lambda given, x: given.with_reaction_rate({0: x})),
}


@pytest.mark.first
@pytest.mark.parametrize("name", METHODS)
def test_no_method_loses_its_slope(name):
    method = METHODS[name]
    expected = (np.asarray(method(0.7 + 1e-6)) - np.asarray(method(0.7 - 1e-6))) / 2e-6
    assert np.abs(expected).max() > 1e-3
    # Without jit a tracer has a value, which could reach NumPy unnoticed.
    assert_allclose(jax.jacfwd(method)(0.7), expected, atol=1e-7)
