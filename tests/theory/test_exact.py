import jax
import mpmath
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracle import Chain, random_weights, slope, two_states
from scipy import stats

import jaxgate as jg

GATE = jg.Gate(2.0, 0.3, "reactive")
GRAPHS = {
    "star": nx.to_numpy_array(nx.star_graph(5)),
    "complete": nx.to_numpy_array(nx.complete_graph(6)),
    "random": random_weights(0),
}


@pytest.mark.first
@pytest.mark.parametrize("name", GRAPHS)
def test_gradients_in_weights_and_rates(name):
    network = jg.Network.from_adjacency(GRAPHS[name])
    random = np.random.default_rng(0)
    change, faster = random.random(network.weights.size), random.random(network.nodes)

    def mean(x, y):
        walk = jg.Walk(
            network.with_weights(network.weights + x * change), 2, 1, jg.Exponential(1 + y * faster)
        )
        return jg.ReactionTime(jg.solve_passage(walk), GATE).mean()

    def by_chain(x, y):
        weights = network.with_weights(network.weights + x * change).adjacency().toarray()
        return Chain(weights, 2, 1, two_states(2, 0.3), [1, 0], 1 + y * faster).moment()

    expected = slope(lambda x: by_chain(x, 0), 0.0), slope(lambda y: by_chain(0, y), 0.0)
    assert_allclose(jax.jit(jax.grad(mean, (0, 1)))(0.0, 0.0), expected, rtol=1e-6)


@pytest.mark.first
def test_gradient_in_a_shared_law():
    def mean(shape):
        walk = jg.Walk(jg.ring(9), 4, 0, jg.Gamma(shape, 1.0))
        return jg.ReactionTime(jg.solve_passage(walk), GATE).mean()

    assert_allclose(jax.grad(mean)(3.0), slope(mean, 3.0), rtol=1e-6)


def test_a_different_law_on_each_node():
    weights, rates = random_weights(1), np.linspace(0.5, 2, 7)
    laws = [jg.Exponential(rate) if node % 2 else jg.Gamma(1, 1 / rate) for node, rate in enumerate(rates)]
    time = jg.ReactionTime(jg.solve_passage(jg.Walk(jg.Network.from_adjacency(weights), 3, 0, laws)), GATE)
    chain = Chain(weights, 3, 0, two_states(2, 0.3), [1, 0], rates)
    assert_allclose(time.mean(), chain.moment(), rtol=1e-11)
    assert_allclose(time.pdf([1, 30, 900]), chain.pdf([1, 30, 900]), rtol=1e-6)


def test_a_metastable_chain_against_50_digits():
    size, up = 200, np.exp(np.random.default_rng(0).normal(-0.3, 0.5, 199))
    network = jg.Network.from_rates(np.diag(up, 1) + np.eye(size, k=-1))
    with mpmath.workdps(50):
        step = total = 1 / mpmath.mpf(up[0])
        for rate in up[1:]:
            step = (1 + step) / mpmath.mpf(rate)
            total += step
    assert total > 1e20
    assert_allclose(jg.solve_passage(jg.Walk(network, 0, size - 1)).first.mean(), float(total), rtol=1e-10)


@pytest.mark.deep
def test_a_large_lattice_obeys_kac_and_its_gradient_goes_through_sparse_solves():
    network = jg.lattice(50, 50, periodic=True)
    assert_allclose(jg.solve_passage(jg.Walk(network, (9, 9), (0, 0))).excursion.mean(), 2499, rtol=1e-10)
    change = np.random.default_rng(0).random(network.weights.size)

    def mean(x):
        walk = jg.Walk(network.with_weights(network.weights + x * change), (9, 9), (0, 0))
        return jg.ReactionTime(jg.solve_passage(walk), GATE).mean()

    assert_allclose(jax.grad(mean)(0.0), slope(mean, 0.0, 1e-4), rtol=1e-5)


@pytest.mark.first
def test_a_network_too_tangled_to_factorise_obeys_kac():
    network = jg.Network.from_networkx(nx.random_regular_graph(6, 8000, seed=0))
    passage = jg.solve_passage(jg.Walk(network, 1, 0))
    assert_allclose(passage.excursion.mean(), 7999, rtol=1e-10)
    # The chance of being on the target, from powers of the jump matrix, gives the transform of a return.
    hop, state, visits = network.adjacency() / 6, np.eye(1, 8000, network.index(0))[0], 0
    for k in range(400):
        visits, state = visits + state[network.index(0)] / 1.1**k, hop @ state
    assert_allclose(passage.excursion.laplace(0.1), 1.1 * (1 - 1 / visits), rtol=1e-9)


def test_a_target_with_no_way_out_waits_for_the_gate():
    walk = jg.Walk(jg.Network.from_edges([(0, 1)], directed=True), 0, 1)
    chain = Chain([[0, 1], [0, 0]], 0, 1, two_states(2, 0.3), [1, 0])
    assert_allclose(jg.ReactionTime(jg.solve_passage(walk), GATE).mean(), chain.moment(), rtol=1e-12)


@pytest.mark.parametrize("stages", [1, pytest.param(2, marks=pytest.mark.deep)])
def test_hundreds_of_targets(stages):
    targets, law = list(range(40, 240)), jg.Gamma(2, 1.0) if stages > 1 else None
    passage = jg.solve_passage(jg.Walk(jg.ring(250), 0, targets, law))
    time, chain = (
        jg.ReactionTime(passage, GATE),
        Chain(ring(250), 0, targets, two_states(2, 0.3), [1, 0], stages=stages),
    )
    assert_allclose(time.mean(), chain.moment(), rtol=1e-9)
    assert_allclose(time.splitting(), chain.splitting(), rtol=1e-7, atol=1e-14)
    assert_allclose(passage.excursion[0].mean(), 51 / 2 - 0.5, rtol=1e-9)


def ring(nodes, forward=0.5):
    return forward * np.roll(np.eye(nodes), 1, axis=1) + (1 - forward) * np.roll(np.eye(nodes), -1, axis=1)


@pytest.mark.parametrize(("nodes", "waiting"), [(400, None), (60, jg.Gamma(3, 1.0))])
@pytest.mark.optimised
def test_a_driven_ring_has_a_peak_for_every_lap(nodes, waiting):
    """Exponential waits are solved in the time domain, and others by inversion."""
    walk = jg.Walk(jg.Network.from_adjacency(ring(nodes, 1.0)), 1, 0, waiting)
    time, times = (
        jg.ReactionTime(jg.solve_passage(walk), jg.Gate(1.0, 0.02, "non-reactive")),
        nodes * np.array([25, 25.5]),
    )
    chain = Chain(ring(nodes, 1.0), 1, 0, two_states(1, 0.02), [0, 1], stages=3 if waiting else 1)
    assert_allclose(time.pdf(times), chain.pdf(times), rtol=1e-6)


def test_the_early_density_on_a_large_lattice():
    network, times = jg.lattice(72, 72), np.array([20.0, 150, 1000])
    hop = network.adjacency() / network.adjacency().sum(axis=1)[:, None]
    hop, state, arrivals = sp.csr_array(hop.T), np.eye(1, network.nodes, network.nodes - 1)[0], []
    for _ in range(1400):
        state = hop @ state
        arrivals.append(state[0])
        state[0] = 0
    expected = stats.gamma.pdf(times[:, None], np.arange(1, 1401)) @ arrivals
    assert expected[0] < 1e-100
    assert_allclose(
        jg.solve_passage(jg.Walk(network, (71, 71), (0, 0))).first.pdf(times), expected, rtol=1e-6
    )


LINE_TIMES = [1, 7, 100, 1e4, 1e8]
LINE = [
    (0.0, 1.0, [0.00049932857056, 0.0175117072671, 0.00176147343539, 1.99224435014e-06, 1.99471115516e-12]),
    (1.0, 1.0, [0.000318294159642, 0.0146735811255, 0.00184846684979, 2.13266509563e-06, 2.13573751994e-12]),
    (
        1.0,
        1e-3,
        [0.00018388101592, 6.29884805652e-05, 5.98942603196e-05, 5.6317872329e-06, 2.29575833947e-10],
    ),
]


@pytest.mark.parametrize(("alpha", "beta", "pdf"), LINE)
def test_the_line(alpha, beta, pdf):
    time = jg.ReactionTime(jg.solve_passage(jg.Walk(jg.Line(), 5, 0)), jg.Gate(alpha, beta, "reactive"))
    assert_allclose(time.pdf(LINE_TIMES), pdf, rtol=1e-6)
    exponent, amplitude = time.tail()
    assert (exponent, time.mean()) == (0.5, np.inf)
    assert_allclose(time.survival(1e16), amplitude * 1e-8, rtol=1e-5)


@pytest.mark.parametrize("bias", [-0.4, 0.4])
def test_a_biased_line_against_a_long_chain(bias):
    weights = (1 + bias) * np.eye(161, k=1) + (1 - bias) * np.eye(161, k=-1)
    weights[[0, -1]] = 0
    chain = Chain(weights, 83, 80, two_states(2, 0.3), [1, 0])
    time = jg.ReactionTime(jg.solve_passage(jg.Walk(jg.Line(bias), 3, 0)), GATE)
    assert_allclose(time.reaction_probability(), chain.probability(), rtol=1e-10)
    assert_allclose(time.mean_if_reacted(), chain.moment(), rtol=1e-9)
    assert time.mean() == np.inf
