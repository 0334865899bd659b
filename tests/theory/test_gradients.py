"""Derivatives are as accurate as values: on metastable networks, in float32, and at a rate of 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracle import Chain, slope, two_states
from random_models.reference import absorbed

import jaxgate as jg
from jaxgate.markov import elimination, sparse


def over_a_barrier(nodes, barrier):
    """A row of nodes: its edges, the logarithms of their rates, and the log of the mean by recursion."""
    steps = np.diff(barrier * np.sin(np.pi * np.arange(nodes) / nodes) ** 2)
    edges = [(k, k + 1) for k in range(nodes - 1)] + [(k + 1, k) for k in range(nodes - 1)]

    def log_mean(x):
        up, down = np.exp(x[: nodes - 1]), np.exp(x[nodes - 1 :])
        step = total = 1 / up[0]
        for k in range(1, nodes - 1):
            step = (1 + down[k - 1] * step) / up[k]
            total = total + step
        return np.log(total)

    return edges, np.r_[-steps / 2, steps / 2], log_mean


def complex_step(function, x):
    return function(x[:, None] + 1e-20j * np.eye(x.size)).imag / 1e-20


def ungated(edges, log_rates, start, target):
    network = jg.Network.from_edges(edges, jnp.exp(log_rates), directed=True, rates=True)
    return jg.ReactionTime(jg.solve_passage(jg.Walk(network, start, target)))


@pytest.mark.first
@pytest.mark.parametrize(
    ("nodes", "barrier", "x64"), [(1100, 40, True), (1100, 200, True), (1100, 12, False), (30, 40, False)]
)
def test_the_gradient_of_the_mean_over_a_barrier(nodes, barrier, x64):
    edges, log_rates, log_mean = over_a_barrier(nodes, barrier)
    with jax.enable_x64(x64):
        got = jax.jit(jax.grad(lambda x: jnp.log(ungated(edges, x, 0, nodes - 1).mean())))(log_rates)
    assert_allclose(got, complex_step(log_mean, log_rates), atol=1e-9 if x64 else 1e-4)


def test_a_second_derivative_over_a_barrier():
    edges, log_rates, log_mean = over_a_barrier(1100, 60)
    direction = np.random.default_rng(0).normal(size=log_rates.size)
    gradient = jax.grad(lambda x: jnp.log(ungated(edges, x, 0, 1099).mean()))
    got = jax.jit(lambda x: jax.jvp(gradient, (x,), (direction,))[1])(log_rates)
    want = slope(lambda h: complex_step(log_mean, log_rates + h * direction), 0.0)
    assert_allclose(got, want, atol=1e-8)


@pytest.mark.parametrize("x64", [False, True])
def test_the_gradients_of_a_density_over_a_barrier(x64):
    """The time is exponential to one part in 1e15, so its density follows from its mean."""
    edges, log_rates, log_mean = over_a_barrier(30, 40)
    mean = np.exp(log_mean(log_rates))
    with jax.enable_x64(x64):
        density = jax.value_and_grad(lambda x, t: ungated(edges, x, 0, 29).log_pdf(t), (0, 1))
        value, (in_rates, in_time) = jax.jit(density)(log_rates, 3 * mean)
    tolerance = 1e-9 if x64 else 1e-3
    assert_allclose([value, in_time * mean], [-3 - np.log(mean), -1], rtol=tolerance)
    assert_allclose(in_rates, 2 * complex_step(log_mean, log_rates), atol=tolerance)


def rugged(seed, size):
    """Wells within wells, on a network with much fill-in."""
    random = np.random.default_rng(seed)
    energy = random.uniform(0, 60, size)
    linked = np.triu(random.random((size, size)) < 6 / size, 1) | np.eye(size, k=1, dtype=bool)
    barrier = np.maximum.outer(energy, energy) + random.uniform(0, 10, (size, size))
    barrier = np.where(linked, barrier, np.inf)
    rates = np.exp(energy[:, None] - np.minimum(barrier, barrier.T))
    return rates, 1e-30 * np.eye(size)[0]


@pytest.mark.parametrize("seed", range(3))
def test_differences_on_a_rugged_network_give_the_derivative_in_each_rate(seed):
    rates, leak = rugged(seed, 160)
    rows, columns = np.nonzero(rates)
    solver = sparse.solver_for(sp.csr_array(rates), leak)
    means, differences = solver.solve_with_differences(np.ones(160), rows, columns)
    occupancy = solver.solve(np.eye(160)[5], transposed=True)
    direction = np.random.default_rng(seed).normal(size=rates.shape)
    want = absorbed(rates * np.exp(1e-20j * direction), leak, np.ones(160))[5, 0].imag / 1e-20
    changes = occupancy[rows] * (rates * direction)[rows, columns]
    assert abs(changes @ (means[columns] - means[rows]) - want) > 1e-3 * means[5], (
        "plain differences would do"
    )
    assert_allclose(changes @ differences, want, atol=1e-11 * means[5], rtol=0)
    moved = solver.solve_transposed_with_flows(np.zeros(160), changes, rows, columns)
    assert_allclose(moved.sum(), want, atol=1e-11 * means[5], rtol=0)


def test_a_derivative_that_cannot_keep_its_digits_says_so(monkeypatch):
    monkeypatch.setattr(elimination, "MOST_BYTES", 10)
    solver = sparse.solver_for(jg.lattice(40, 40).adjacency(), 1e-6 * np.eye(1600)[0])
    with pytest.warns(jg.AccuracyWarning, match="derivatives hold only"):
        solver.solve_transposed_with_flows(np.zeros(1600), np.ones(1), np.array([0]), np.array([1]))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize(
    "zero", [(2, 0), (0, 3), (0, 2)], ids=["out of the target", "to a new node", "inner"]
)
def test_the_gradient_at_a_rate_of_zero(zero, transform):
    base = np.array([[0, 0.5, 0, 0], [1.0, 0, 2, 0], [0, 0, 0, 0], [0, 0.1, 0, 0]])
    edges = sorted({*zip(*np.nonzero(base)), (2, 0), (0, 3), (0, 2)})
    changed = np.array([edge == zero for edge in edges])

    def ours(rate):
        weights = np.array([base[edge] for edge in edges]) + rate * changed
        network = jg.Network.from_edges(np.array(edges), weights, directed=True, rates=True)
        time = jg.ReactionTime(jg.solve_passage(jg.Walk(network, 0, 2)), jg.Gate(2.0, 0.3, "non-reactive"))
        return time.mean()

    def exact(rate):
        rates = base.copy()
        rates[zero] += rate
        return Chain(rates, 0, 2, two_states(2, 0.3), [0, 1], rates.sum(axis=1)).moment()

    one_sided = (4 * exact(1e-6) - exact(2e-6) - 3 * exact(0.0)) / 2e-6
    assert_allclose(transform(jax.grad(ours))(0.0), one_sided, rtol=1e-6)


@pytest.mark.first
@pytest.mark.reported
def test_a_warning_reaches_a_caller_who_wants_only_the_gradient():
    passage = jg.solve_passage(jg.Walk(jg.ring(4), 2, 0))
    gradient = jax.jit(jax.grad(lambda beta: jg.ReactionTime(passage, jg.Gate(1.0, beta)).log_pdf(1e200)))
    with pytest.warns(jg.AccuracyWarning, match="not resolved"):
        gradient(0.3).block_until_ready()


@pytest.mark.first
@pytest.mark.cpu
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_makes_its_checks_on_request(platform):
    passage = jg.solve_passage(jg.Walk(jg.ring(4), 2, 0))
    density = jax.jit(lambda t: jg.ReactionTime(passage).pdf(t))

    def calls_the_host():
        text = density.trace(1.0).lower(lowering_platforms=(platform,)).as_text()
        return "callback" in text or "host_transfer" in text

    assert not calls_the_host()
    with jg.checks_on_every_device():
        assert "pure_callback" in str(density.trace(1.0).jaxpr)
        assert "platform_index" not in str(density.trace(1.0).jaxpr)
    assert "platform_index" in str(density.trace(1.0).jaxpr)
