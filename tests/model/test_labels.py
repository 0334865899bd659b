"""Whatever comes with labels is matched by them. The references solve the chain with NumPy alone."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import SIGMAS

import jaxgate as jg

RANDOM = np.random.default_rng(5)
WEIGHTS = RANDOM.uniform(0.2, 2, (5, 5)) * (1 - np.eye(5))
VALUES = RANDOM.uniform(0.3, 3, 5)
SHUFFLE = [3, 0, 4, 2, 1]
TARGETS = [2, 4]
NAMES = {
    "text": list("edcba"),
    "from 0": [0, 1, 2, 3, 4],
    "from 1": [1, 2, 3, 4, 5],
    "tens": [50, 10, 30, 20, 40],
    "pairs": [(0, 1), (1, 0), (1, 1), (0, 0), (2, 0)],
}


def reference(start=np.eye(5)[0], rates=1.0, decay=0.0, reaction=(1.0, 1.0), closing=(0.0, 0.0)):
    """The probability of a reaction on each target, and the mean time of those that react.

    Each target has a gate that begins open, and opens again at the rate 1.
    """
    hops = np.broadcast_to(rates, 5)[:, None] * WEIGHTS / WEIGHTS.sum(axis=1, keepdims=True)
    first, second = (np.array([[0, rate], [1, 0]]) for rate in closing)
    flips = np.kron(first, np.eye(2)) + np.kron(np.eye(2), second)
    moves = np.kron(hops, np.eye(4)) + np.kron(np.eye(5), flips)
    is_open = [1, 1, 0, 0], [1, 0, 1, 0]
    exits = np.stack([k * np.kron(np.eye(5)[t], x) for k, t, x in zip(reaction, TARGETS, is_open)], axis=1)
    leaving = moves.sum(axis=1) + exits.sum(axis=1) + np.repeat(np.broadcast_to(decay, 5), 4)
    stays = np.linalg.inv(np.diag(leaving) - moves)
    occupancy = np.kron(start / start.sum(), np.eye(4)[0]) @ stays
    shares = occupancy @ exits
    return shares, (occupancy @ stays @ exits).sum() / shares.sum()


def as_series(values):
    return pd.Series(list(values.values()), pd.Index(list(values), tupleize_cols=False))


class Model:
    """The network under some names, with values that come in another order than its nodes."""

    def __init__(self, names, form):
        self.names = names
        self.form = form
        self.network = jg.Network.from_adjacency(WEIGHTS, labels=names)

    def by_node(self, values):
        return self.form({self.names[node]: values[node] for node in SHUFFLE})

    def by_target(self, values):
        return self.form({self.names[TARGETS[place]]: values[place] for place in (1, 0)})

    def walk(self, **changes):
        usual = {"start": [self.names[0]], "target": [self.names[k] for k in TARGETS], "reaction_rate": 1.0}
        return jg.Walk(self.network, **usual | changes)

    def solve(self, **changes):
        return jg.solve(self.walk(**changes))

    def passage(self):
        return jg.solve_passage(self.walk())

    def gates(self):
        return jg.Gate.per_target(self.by_target([5.0, 0.1]), 1.0, "reactive")


LAWS = [jg.Exponential(rate) for rate in VALUES]
ON_TARGETS = np.where(np.isin(range(5), TARGETS), VALUES, 1)
ARGUMENTS = {
    "start": (lambda m: m.solve(start=m.by_node(VALUES)), {"start": VALUES}),
    "start mask": (lambda m: m.solve(start=m.by_node(VALUES > 1)), {"start": 1.0 * (VALUES > 1)}),
    "decay": (lambda m: m.solve(decay=m.by_node(VALUES)), {"decay": VALUES}),
    "parameter": (lambda m: m.solve(waiting=jg.Exponential(m.by_node(VALUES))), {"rates": VALUES}),
    "waiting": (lambda m: m.solve(waiting=m.by_node(LAWS)), {"rates": VALUES}),
    "waiting_at": (lambda m: m.solve(waiting_at=m.by_node(LAWS)), {"rates": VALUES}),
    "reaction_rate": (lambda m: m.solve(reaction_rate=m.by_target([5.0, 0.1])), {"reaction": [5, 0.1]}),
    "with_decay": (lambda m: jg.ReactionTime(m.passage().with_decay(m.by_node(VALUES))), {"decay": VALUES}),
    "with_reaction_rate": (
        lambda m: jg.ReactionTime(m.passage().with_reaction_rate(m.by_target([5.0, 0.1]))),
        {"reaction": [5, 0.1]},
    ),
    "with_dwell": (
        lambda m: jg.ReactionTime(m.passage().with_dwell(m.by_target([LAWS[k] for k in TARGETS]))),
        {"rates": ON_TARGETS},
    ),
    "per_target": (lambda m: jg.solve(m.walk(), m.gates()), {"closing": [5, 0.1]}),
}


@pytest.mark.first
@pytest.mark.parametrize("argument", ARGUMENTS)
def test_each_argument_is_matched_by_label(argument):
    make, expected = ARGUMENTS[argument]
    shares, mean = reference(**expected)
    for names in NAMES.values():
        for form in (dict, as_series):
            time = make(Model(names, form))
            assert_allclose(time.splitting(), shares, rtol=1e-9)
            assert_allclose(time.mean_if_reacted(), mean, rtol=1e-8)


@pytest.mark.parametrize("argument", ["start", "parameter", "reaction_rate", "per_target"])
def test_labels_are_matched_in_float32(argument):
    make, expected = ARGUMENTS[argument]
    with jax.enable_x64(False):
        assert_allclose(make(Model(NAMES["from 1"], as_series)).splitting(), reference(**expected)[0], 1e-5)


def test_each_parameter_of_a_law_has_its_own_labels():
    model = Model(NAMES["text"], as_series)
    law = jg.Gamma(pd.Series(1 + VALUES, model.names).sort_index(), model.by_node(VALUES))
    waiting = model.walk(waiting=law).layout.waiting
    assert_allclose([waiting.at(node).variance() for node in range(5)], VALUES**2 / (1 + VALUES))


@pytest.mark.first
def test_labelled_gates_per_target_are_simulated():
    model = Model(NAMES["tens"], as_series)
    share = reference(closing=[5, 0.1])[0][0]
    run = jg.simulate(model.walk(), model.gates(), 2000, 0)
    assert abs(np.mean(run.reacted_at == 0) - share) < SIGMAS * np.sqrt(share * (1 - share) / 2000)


@pytest.mark.first
def test_labelled_values_are_traced():
    model = Model(NAMES["text"], dict)

    def share(x):
        walk = model.walk(waiting=jg.Exponential(model.by_node(x * VALUES)))
        gate = jg.Gate.per_target(model.by_target([5 * x, 0.1]), 1.0, "reactive")
        return jg.solve(walk, gate).splitting()[0]

    shifted = reference(rates=(1 + 1e-20j) * VALUES, closing=[5 + 5e-20j, 0.1])[0][0]
    assert_allclose(jax.jit(jax.grad(share))(1.0), shifted.imag / 1e-20, rtol=1e-7)


def test_a_series_chooses_nodes_by_its_flags_or_by_its_values():
    model = Model(NAMES["tens"], as_series)
    mask = model.by_node(np.isin(range(5), TARGETS))
    nodes = pd.DataFrame({"node": NAMES["tens"]})
    for target in (mask, mask.astype(int), mask.to_frame(), nodes.node[TARGETS], nodes.iloc[TARGETS]):
        assert sorted(model.walk(target=target).targets) == [30, 40]
    counts = pd.Series([10, 50, 10, 10]).value_counts()
    assert_allclose(model.solve(start=counts).splitting(), reference(np.array([1, 3, 0, 0, 0]))[0])


def test_integers_for_every_node_are_weights():
    counts = np.array([1, 3, 0, 0, 1])
    with pytest.warns(jg.AccuracyWarning, match="by its labels"):
        time = Model(NAMES["from 0"], dict).solve(start=pd.Series(counts))
    assert_allclose(time.splitting(), reference(counts)[0])


def test_an_index_that_only_numbers_the_rows():
    shares = reference(decay=VALUES)[0]
    assert_allclose(Model(NAMES["from 1"], dict).solve(decay=pd.Series(VALUES)).splitting(), shares)
    with pytest.warns(jg.AccuracyWarning, match="not made of the labels"):
        time = Model(NAMES["text"], dict).solve(decay=pd.Series(VALUES, SHUFFLE))
    assert_allclose(time.splitting(), shares)
    with pytest.warns(jg.AccuracyWarning, match="not made of the labels"):
        time = Model(NAMES["from 0"], dict).solve(decay=pd.Series(VALUES, NAMES["text"]))
    assert_allclose(time.splitting(), shares)
    with pytest.warns(jg.AccuracyWarning, match="taken as labels"):
        time = Model(SHUFFLE, dict).solve(decay=pd.Series(VALUES, SHUFFLE).sort_index())
    assert_allclose(time.splitting(), shares)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"reaction_rate": pd.Series({"c": 1.0})}, "lacks 'a'"),
        ({"reaction_rate": pd.Series({"c": 1.0, "b": 2.0})}, "'b', which is not a target"),
        ({"decay": pd.Series([1.0, 2.0], ["a", "a"])}, "twice"),
        ({"waiting": jg.Exponential(pd.Series(VALUES, list("vwxyz")))}, "not a node"),
        ({"waiting_at": {"a": jg.Exponential({"a": 1.0})}}, "single numbers"),
    ],
)
def test_labels_that_do_not_fit_are_refused(changes, cause):
    with pytest.raises(jg.InputError, match=cause):
        Model(NAMES["text"], dict).walk(**changes)


@pytest.mark.parametrize("kind", ["text", "from 0", "from 1", "tens"])
@pytest.mark.parametrize("spelling", [lambda x: x, str])
def test_the_nodes_of_a_frame_go_by_its_labels(kind, spelling):
    names = NAMES[kind]
    frame = pd.DataFrame(WEIGHTS, names, map(spelling, names)).iloc[:, SHUFFLE]
    with pytest.warns(jg.AccuracyWarning, match="labels") if kind == "from 1" else contextlib.nullcontext():
        network = jg.Network.from_adjacency(frame)
    model = Model(names, as_series)
    model.network = network
    time = model.solve(decay=model.by_node(VALUES), reaction_rate=model.by_target([5.0, 0.1]))
    assert_allclose(time.splitting(), reference(decay=VALUES, reaction=[5, 0.1])[0])
    assert_array_equal(jg.Network.from_adjacency(frame, labels=frame.index).adjacency().toarray(), WEIGHTS)


def test_new_labels_for_a_frame_are_matched_with_its_own():
    frame = pd.DataFrame(WEIGHTS, NAMES["text"], NAMES["text"])
    renamed = pd.Series(list("EDCBA"), NAMES["text"]).sort_index()
    assert jg.Network.from_adjacency(frame, labels=renamed).labels == tuple("EDCBA")
    with pytest.raises(jg.InputError, match="unlike labels"):
        jg.Network.from_adjacency([frame.iloc[0], *(frame.iloc[row, ::-1] for row in range(1, 5))])


def test_a_cross_tabulation_counts_the_steps_between_its_states():
    states = np.array([1, 2, 1, 3, 2, 2, 3, 4])
    network = jg.Network.from_adjacency(pd.crosstab(states[:-1], states[1:]))
    assert set(network.edge_labels()) == set(itertools.pairwise(states))


def test_the_states_of_a_gate_go_by_their_labels():
    generator = WEIGHTS[:3, :3] - np.diag(WEIGHTS[:3, :3].sum(axis=1))
    names = ["open", "closed", "inactive"]
    frame = pd.DataFrame(generator, names, names).iloc[:, [2, 0, 1]]
    for reactive in ("closed", 1, pd.Series({"inactive": False, "closed": True}), pd.Series(["closed"])):
        gate = jg.Gate.from_rates(frame, reactive, pd.Series({"inactive": 0.75, "open": 0.25}))
        assert_allclose(gate.generator, generator)
        assert_allclose(gate.initial(), [0.25, 0, 0.75])
        assert gate.reactive == (1,)
    with pytest.warns(jg.AccuracyWarning, match="labels"):
        assert jg.Gate.from_rates(pd.DataFrame(generator, [1, 2, 3], [1, 2, 3]), 1).reactive == (0,)
    assert_allclose(
        jg.Gate(1.0, 1.0, pd.Series({"non-reactive": 0.9, "reactive": 0.1})).initial(), [0.1, 0.9]
    )
    sweep = jg.Gate(pd.Series({"x": 1.0, "y": 2.0}), pd.Series({"y": 4.0, "x": 3.0}))
    assert_array_equal(sweep.beta, [3, 4])


def test_a_network_for_one_gate_state_is_matched_by_label():
    frame = pd.DataFrame(WEIGHTS, NAMES["text"], NAMES["text"])
    same = jg.Network.from_adjacency(frame.iloc[SHUFFLE])
    model = Model(NAMES["text"], dict)
    model.network = jg.Network.from_adjacency(frame)
    walk = model.walk(
        network_in={"reactive": same}, mobility=pd.Series({"non-reactive": 9.0, "reactive": 2.0})
    )
    assert_allclose(jg.solve(walk).splitting(), reference(rates=2.0)[0])


def test_the_columns_of_measurements_are_matched_by_their_index():
    frame = pd.DataFrame({"t": [3.0, 1.0, 2.0], "stopped": [True, False, False], "n": [1, 2, 3]})
    frame["on"] = ["a", "b", "c"]
    times = frame.t.sort_values()
    for given in (times, times.to_frame(), jg.Measurements(times)):
        with pytest.warns(jg.AccuracyWarning, match="taken as labels"):
            data = jg.Measurements(given, censored=frame.stopped, counts=frame.n, reacted_at=frame.on)
        assert data.censored.tolist() == [False, False, True]
        assert data.counts.tolist() == [2, 3, 1]
        assert data.reacted_at.tolist() == ["b", "c", "a"]


def test_a_sample_and_its_counts_are_matched_by_their_index():
    law = jg.Empirical(pd.Series([1.0, 2.0], ["a", "b"]), counts=pd.Series([3, 1], ["b", "a"]))
    assert_allclose(law.mean(), 1.75)


def test_a_fit_names_labelled_gates_by_their_targets():
    walk = jg.Walk(jg.ring(4), 1, [0, 2])
    gate = jg.Gate.per_target({2: 5.0, 0: 0.1}, 1.0)
    mean = float(jg.solve(walk, jg.Gate.per_target([0.4, 5.0], 1.0)).mean())
    fitted = jg.fit_means([walk], [mean], 1e-3, gate=gate, free=["alpha:0"])
    assert_allclose(fitted.parameters["alpha:0"].value, 0.4, rtol=1e-4)


EDGES = [("c", "b"), ("a", "b"), ("b", "c"), ("b", "a")]
RATES = np.array([2.0, 3.0, 5.0, 7.0])


def weights_of(network):
    return dict(zip(network.edge_labels(), np.asarray(network.weights).tolist()))


def test_weights_go_to_the_edges_that_are_named():
    network = jg.Network.from_edges(EDGES, directed=True)
    frame = pd.DataFrame(EDGES, columns=["source", "target"]).assign(k=RATES)
    by_pair = frame.set_index(["source", "target"]).k.iloc[::-1]
    for changed in (
        network.with_weights(RATES, edges=EDGES),
        network.with_weights(RATES, edges=iter(EDGES)),
        network.with_weights(dict(zip(EDGES, RATES))),
        network.with_weights(by_pair),
        network.with_weights(by_pair, edges=EDGES),
        network.with_weights(frame.k.iloc[::-1], edges=frame[["target", "source"]]),
        jax.jit(lambda k: network.with_weights(k, edges=EDGES))(RATES),
        jg.Network.from_edges(EDGES, by_pair, directed=True),
        jg.Network.from_edges(frame[["source", "target"]], frame.k.iloc[::-1], directed=True),
    ):
        assert weights_of(changed) == dict(zip(EDGES, RATES))
    assert_array_equal(network.with_weights(RATES).weights, RATES)
    with pytest.warns(jg.AccuracyWarning, match="labels"):
        network.with_weights(frame.k.iloc[::-1])


def test_one_weight_serves_both_directions_of_an_undirected_edge():
    network = jg.Network.from_edges(EDGES[:2])
    assert list(map(weights_of(network.with_weights([2, 3], edges=EDGES[:2])).get, EDGES)) == [2, 3, 2, 3]
    assert weights_of(network.with_weights(RATES, edges=EDGES)) == dict(zip(EDGES, RATES))


def test_the_slopes_are_in_the_order_of_the_named_edges():
    network = jg.Network.from_edges(EDGES, RATES, rates=True)

    def mean(rates):
        return jg.solve(jg.Walk(network.with_weights(rates, edges=EDGES), "a", "c")).mean()

    with jax.enable_x64(False):
        slopes = jax.grad(mean)(jnp.asarray(RATES, float))
    assert_allclose(slopes, jax.grad(lambda k: 1 / k[1] + (1 + k[3] / k[1]) / k[2])(RATES), 1e-5, 1e-7)


@pytest.mark.parametrize(
    ("edges", "cause"),
    [
        (EDGES[:3], "lacks the edge 'b' -> 'a'"),
        ([*EDGES[:3], ("a", "c")], "no edge"),
        ([*EDGES[:3], ("a", "b")], "twice"),
        ([*EDGES[:3], ("a", "d")], "not a node"),
    ],
)
def test_edges_that_do_not_fit_are_refused(edges, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.Network.from_edges(EDGES, directed=True).with_weights(RATES[: len(edges)], edges=edges)
