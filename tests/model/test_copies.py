"""A model is what its leaves say, in any precision and after any other call."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS, Chain, random_generator, random_weights, slope, two_states

import jaxgate as jg

COPIES = {
    "device_put": jax.device_put,
    "tree.map": lambda tree: jax.tree.map(np.array, tree),
    "pickle": lambda tree: pickle.loads(pickle.dumps(tree)),
    "deepcopy": copy.deepcopy,
    "jit": jax.jit(lambda tree: tree),
}
traced_mean = eqx.filter_jit(lambda time: time.mean())


@pytest.mark.parametrize("name", COPIES)
@pytest.mark.parametrize("x64", [False, True])
def test_a_copy_of_a_passage_keeps_its_early_density(name, x64):
    network = jg.lattice(12, 12)
    want = Chain(network.adjacency().toarray(), 143, 0, np.zeros((1, 1)), [1])
    # Far before the typical arrival the density is a Poisson mixture over the first few numbers of hops.
    steps = np.eye(143) + want._rates  # noqa: SLF001
    hops = np.arange(60)
    arrivals = [want._begin @ np.linalg.matrix_power(steps, k) @ want._into[:, 0] for k in hops]  # noqa: SLF001
    density = np.exp(-1) * np.sum(arrivals / np.cumprod(np.maximum(hops, 1.0)))
    with jax.enable_x64(x64):
        passage = jg.solve_passage(jg.Walk(network, (11, 11), (0, 0)))
        copied = COPIES[name](passage)
        assert_allclose(jg.ReactionTime(copied).pdf(1.0), density, rtol=1e-6)
    assert jax.tree.structure(copied) == jax.tree.structure(passage)


def moved(tree, seed):
    """As an optimiser leaves it: every float has changed by an amount of its own."""
    random = np.random.default_rng(seed)
    return jax.tree.map(lambda x: x * random.uniform(0.5, 2, np.shape(x)) + 0.01, tree)


@pytest.mark.first
@pytest.mark.parametrize("rates", [False, True])
def test_every_float_leaf_is_a_parameter(rates):
    build = jg.Network.from_rates if rates else jg.Network.from_adjacency
    walk = moved(jg.Walk(build(random_weights(0)), {3: 1, 4: 3}, 0), 1)
    gate = moved(jg.Gate.from_rates(random_generator(0), [0], [0.2, 0.3, 0.5]), 2)
    weights = walk.network.adjacency().toarray()
    _, shares, *rate = jax.tree.leaves(walk)
    initial = jax.tree.leaves(gate)[1]
    assert len(rate) == (not rates)
    start = np.bincount([3, 4], shares / shares.sum(), 7)
    want = Chain(weights, start, 0, gate.generator, initial / initial.sum(), *rate or [weights.sum(axis=1)])
    time = jg.ReactionTime(jg.solve_passage(walk), gate)
    assert_allclose([time.mean(), traced_mean(time)], want.moment(), rtol=1e-9)
    run = jg.simulate(walk, gate, 20_000, 0)
    assert abs(run.mean() - want.moment()) < SIGMAS * run.stderr()


def test_the_leaves_of_a_passage_are_those_of_its_walk():
    walk = jg.Walk(jg.Network.from_rates(random_weights(0)), 3, 0)
    changed = jg.ReactionTime(moved(jg.solve_passage(walk), 0))
    weights = moved(walk, 0).network.adjacency().toarray()
    want = Chain(weights, 3, 0, np.zeros((1, 1)), [1], weights.sum(axis=1))
    assert_allclose([changed.mean(), changed.pdf(1.0)], [want.moment(), *want.pdf([1.0])], rtol=1e-9)


def test_data_and_a_named_state_are_no_parameters():
    assert jax.tree.leaves(jg.Empirical([1.0, 2.0])) == []
    assert_allclose(jax.tree.leaves(jg.Gate(2.0, 0.3, "reactive")), [[2.0, 0.3]])


def test_an_edge_that_an_update_closes_or_opens_counts():
    network = jg.Network.from_edges([(0, 1), (0, 2)], directed=True)
    lossy = jg.Walk(network, 0, 1)
    safe = eqx.tree_at(lambda walk: walk.network.weights, lossy, np.array([1.0, 0.0]))
    again = eqx.tree_at(lambda walk: walk.network.weights, safe, np.array([1.0, 3.0]))
    assert [float(jg.ReactionTime(jg.solve_passage(one)).mean()) for one in (safe, again)] == [1, np.inf]
    assert jg.simulate(safe, None, 100).mean() < np.inf


BROKEN = {
    "weight": lambda walk: jg.ReactionTime(jg.solve_passage(walk)).mean(),
    "alpha and beta": lambda gate: jg.ReactionTime(jg.solve_passage(jg.Walk(jg.ring(4), 2, 0)), gate).mean(),
    "rate of an Exponential": lambda law: law.mean(),
    "shape of a Gamma": lambda law: law.pdf(1.0),
}
MODELS = [jg.Walk(jg.ring(4), 2, 0), jg.Gate(1.0, 1.0), jg.Exponential(), jg.Gamma(2.0)]


@pytest.mark.first
@pytest.mark.parametrize(("cause", "model"), list(zip(BROKEN, MODELS)), ids=list(BROKEN))
def test_a_rate_that_an_update_made_negative_is_an_error(cause, model):
    first, *rest = jax.tree.leaves(model)
    broken = jax.tree.unflatten(jax.tree.structure(model), [first - 5, *rest])
    with pytest.raises(jg.InputError, match=cause):
        BROKEN[cause](broken)
    with pytest.raises(RuntimeError, match=cause):
        eqx.filter_jit(BROKEN[cause])(broken).block_until_ready()


def test_asymmetric_weights_make_a_network_directed():
    ring = jg.ring(4)
    tilted = ring.with_weights(np.arange(1.0, 9))
    assert (tilted.directed, tilted.edges, "directed, since" in tilted.notes[-1]) == (True, 8, True)
    assert not tilted.with_weights(2 * ring.weights).directed


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 2, 1, 0]])
def test_no_call_changes_a_later_one(order):
    """JAX keeps an array in the precision in which it first saw it, for as long as compiled code holds it."""
    network = jg.Network.from_adjacency(random_weights(0) / 3)
    passage = jg.solve_passage(jg.Walk(network, 3, 0))
    times = jg.simulate(jg.Walk(network, 3, 0), jg.Gate(2.0, 0.3), 300).times
    alive = []

    def exact(beta):
        return Chain(random_weights(0), 3, 0, two_states(2, beta), [0, 1]).moment()

    def mean(beta, passage=passage):
        return jg.ReactionTime(passage, jg.Gate(2.0, beta, "non-reactive")).mean()

    def model(beta, scale=1.0):
        walk = jg.Walk(network.with_weights(network.weights * (1 + beta)), 3, 0)
        return jg.ReactionTime(jg.solve_passage(walk), jg.Gate(2.0, beta, "non-reactive"))

    def fits():
        assert jg.fit(passage, times, fixed={"alpha": 2.0}).converged
        assert jg.fit(model, times, guess={"beta": 1.0}).converged

    def gradients(x64):
        with jax.enable_x64(x64):
            alive.extend([jax.jit(jax.grad(mean)), jax.jit(jax.grad(lambda beta: model(beta).mean()))])
            found = [jax.grad(mean)(0.3), alive[-2](0.3), alive[-1](0.3)]
        assert {x.dtype.itemsize for x in found} == {8 if x64 else 4}
        assert_allclose(found, slope(exact, 0.3), rtol=1e-7 if x64 else 1e-4)

    def eager():
        assert_allclose(mean(0.3), exact(0.3), rtol=1e-6)
        assert_allclose(jax.vmap(mean)(jnp.array([0.3])), exact(0.3), rtol=1e-4)

    calls = [fits, lambda: gradients(False), eager, fits]
    with jax.enable_x64(False):
        for step in order:
            calls[step]()
