import pickle
import subprocess
import sys

import jax.numpy as jnp
import mpmath
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import random_generator, random_weights, two_states

import jaxgate as jg
from jaxgate.markov.chain import leading_to

pytestmark = pytest.mark.first


def dense(network):
    return network.adjacency().toarray()


@pytest.mark.parametrize("seed", range(3))
def test_every_constructor_gives_the_same_network(seed):
    weights = random_weights(seed)
    edges = np.column_stack([*np.nonzero(weights), weights[weights > 0]])
    for network in (
        *(jg.Network.from_adjacency(form(weights)) for form in (np.array, sp.csr_array, jnp.array)),
        jg.Network.from_edges(edges, directed=True),
        jg.Network.from_networkx(nx.DiGraph(weights)),
    ):
        assert_array_equal(dense(network), weights)
        assert network.directed


def test_repeats_mirrors_and_loops():
    assert_array_equal(dense(jg.Network.from_edges([("a", "b"), ("a", "b"), ("b", "b")])), [[0, 2], [2, 1]])
    assert_array_equal(dense(jg.Network.from_edges([("a", "b"), ("b", "a")])), [[0, 1], [1, 0]])


def test_builders():
    assert_array_equal(dense(jg.chain(5)), nx.to_numpy_array(nx.path_graph(5)))
    assert_array_equal(dense(jg.ring(5)), nx.to_numpy_array(nx.cycle_graph(5)))
    cube = jg.lattice(3, 4, 5, periodic=True)
    assert_array_equal(dense(cube), nx.to_numpy_array(nx.grid_graph((5, 4, 3), True), cube.labels))


@pytest.mark.parametrize("generator", [two_states(2, 0.3), random_generator(0, 4)])
def test_propagator_is_the_matrix_exponential(generator):
    gate = jg.Gate(2.0, 0.3) if len(generator) == 2 else jg.Gate.from_rates(generator, [0])
    assert_allclose(gate.propagator(0.7), scipy.linalg.expm(0.7 * generator), rtol=1e-12)
    assert_allclose(gate.propagator(1e90)[0], gate.equilibrium(), rtol=1e-12, atol=1e-100)
    assert_allclose(gate.equilibrium(), scipy.linalg.expm(200 * generator)[0], rtol=1e-10)


NAMED = jg.Network.from_edges([("Alder", "Birch"), ("Cedar", "Birch")], directed=True)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: jg.Network.from_adjacency([[0, -1], [1, 0]]), "0 -> 1 is -1"),
        (lambda: jg.Network.from_adjacency([[0, np.nan], [1, 0]]), "nan"),
        (lambda: jg.Network.from_adjacency(np.ones((2, 3))), "square"),
        (lambda: jg.Network.from_rates(two_states(2, 0.3).T), "transposed"),
        (lambda: jg.Walk(NAMED, "Aldre", "Birch"), "nearest are 'Alder'"),
        (lambda: jg.Walk(NAMED, "Alder", "Cedar"), "cannot be reached"),
        (lambda: jg.Walk(NAMED, "Alder", "Birch", jg.Exponential([1.0, 2.0])), "3 nodes"),
        (lambda: jg.Walk(jg.ring(5), 3, [0, 0, 1, 0, 1]), "as booleans"),
        (lambda: jg.Walk(jg.ring(5), 3, [True, False]), "each of the 5 nodes"),
        (lambda: jg.Walk(jg.ring(5), True, 0), "not a node"),
        (lambda: jg.Walk(jg.ring(5), 3, {0: 0.5}), "not a value for each"),
        (lambda: jg.Walk(jg.ring(5), 3, 0, waiting_at=[jg.Gamma(2.0)]), "mapping"),
        (lambda: jg.Network.from_edges([(0, 1)], directed="no"), "True or False"),
        (lambda: jg.Network.from_edges(nx.grid_2d_graph(2, 2)), "from_networkx"),
        (lambda: jg.Network.from_adjacency(np.ones((2, 2)), labels={"a", "b"}), "order"),
        (lambda: jg.lattice(3, periodic="no"), "True or False"),
        (lambda: jg.Gate(True, 1.0), "true or false"),
        (lambda: jg.Gate.from_rates(random_generator(0), [1, 0, 0]), "as booleans"),
        (lambda: jg.Gate(1.0, 0.0), "never opens"),
        (lambda: jg.Gate(-1.0, 1.0), "alpha"),
        (lambda: jg.Gate(1.0, 1.0, "open"), "not a state"),
        (lambda: jg.Gate.from_rates([[-1, 2], [1, -1]], [0]), "sum to zero"),
        (lambda: jg.Gate.from_rates([[-1, 1], [0, 0]], [0]), "never become reactive"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(jg.InputError, match=cause):
        make()


@pytest.mark.parametrize("form", [np.array, jnp.array, list, tuple])
def test_masks_choose_nodes_and_states(form):
    mask = np.isin(np.arange(9), [4, 5])
    walk = jg.Walk(jg.ring(9), form((~mask).tolist()), form(mask.tolist()))
    assert (walk.targets, walk.layout.places.starts.tolist()) == ((4, 5), [0, 1, 2, 3, 6, 7, 8])
    assert jg.Gate.from_rates(random_generator(0), form([False, True, False])).reactive == (1,)


def test_other_values_keep_their_meaning():
    assert jg.Walk(jg.lattice(2, 3), (0, 0), np.eye(2, 3, k=1, dtype=bool)).targets == ((0, 1), (1, 2))
    assert jg.Walk(jg.ring(4), [0.0, 0.0, 1.0, 0.0], 0).layout.places.starts.tolist() == [2]
    assert_array_equal(dense(jg.Network.from_edges({("a", "b"): 3.0})), [[0, 3], [3, 0]])


def test_an_error_carries_its_argument():
    with pytest.raises(jg.InputError) as caught:
        jg.Gate(1.0, -1.0)
    assert caught.value.argument == pickle.loads(pickle.dumps(caught.value)).argument == "beta"


@pytest.mark.parametrize("rates", [False, True])
def test_stationary_chances_of_a_driven_stiff_network(rates):
    weights = random_weights(3, 9) ** 80
    np.fill_diagonal(weights, 0)
    with mpmath.workdps(150):
        flows = mpmath.matrix((weights if rates else weights / weights.sum(axis=1, keepdims=True)).T.tolist())
        for node in range(9):
            flows[node, node] = -sum(flows[:, node])
        flows[0, :] = 1
        expected = np.array(mpmath.lu_solve(flows, mpmath.eye(9)[:, 0]).tolist(), float)[:, 0]
    assert expected.min() < 1e-20
    assert_allclose(
        (jg.Network.from_rates if rates else jg.Network.from_adjacency)(weights).stationary(),
        expected,
        rtol=1e-9,
    )


def test_stationary_chances_need_one_closed_part():
    assert_array_equal(NAMED.stationary(), [0, 1, 0])
    assert_allclose(jg.chain(3).stationary(), [0.25, 0.5, 0.25])
    with pytest.raises(jg.InputError, match="2 parts"):
        jg.Network.from_edges([(0, 1), (2, 3)]).stationary()


def test_importing_changes_no_setting_and_loads_no_plotting():
    code = "import sys, jax; from jaxgate import *; "
    code += "sys.exit(jax.config.jax_enable_x64 or 'matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize("edges", [1.2, 4])
def test_the_nodes_that_lead_to_a_target_on_a_large_network(edges):
    """The sparser one grows too slowly for products alone."""
    random = np.random.default_rng(0)
    size = 60_000
    ends = random.integers(size, size=(2, int(edges * size)))
    graph = sp.csr_array((np.ones(ends.shape[1], np.float32), tuple(ends)), (size, size))
    targets = np.arange(5)
    expected = np.isfinite(sp.csgraph.dijkstra(graph.T, indices=targets, min_only=True))
    assert 5 < expected.sum() < size
    assert np.array_equal(leading_to(graph, targets), expected)
