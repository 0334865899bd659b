"""Stiff kinetic models, from a database to draws."""

import csv
import dataclasses
import json
import warnings
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import P_VALUE, random_generator, random_weights
from random_models.generator import gate_of, walk_of
from random_models.reference import Model, Reference, Wait
from scipy import stats

import jaxgate as jg
from jaxgate import cli
from jaxgate.markov import elimination, propagation
from jaxgate.solvers import choose

MINIMA, STARTS, TARGETS = 60, [0, 1, 2, 3], list(range(35, 60))


def landscape(temperature):
    """Writes a database, and gives its rates and stationary chances."""
    random = np.random.default_rng(0)
    energy, product, order = (
        random.uniform(0, 10, MINIMA),
        random.normal(size=MINIMA),
        random.integers(1, 4, MINIMA),
    )
    first = np.append(np.arange(MINIMA - 1), random.integers(MINIMA - 3, size=40))
    second = first + np.append(np.ones(MINIMA - 1, int), random.integers(3, size=40))
    top = np.maximum(energy[first], energy[second]) + random.uniform(0, 8, first.size)
    top_product, top_order = random.normal(size=first.size), random.integers(1, 3, first.size)
    Path("db").mkdir(exist_ok=True)
    np.savetxt("db/min.data", np.column_stack([energy, product, order, np.ones((MINIMA, 3))]), "%.17g")
    np.savetxt(
        "db/ts.data",
        np.column_stack([top, top_product, top_order, first + 1, second + 1, np.ones((first.size, 3))]),
        "%.17g",
    )
    for name, nodes in (("A", STARTS), ("B", TARGETS)):
        np.savetxt(f"db/min.{name}", [len(nodes), *np.add(nodes, 1)], "%d")
    rates = np.zeros((MINIMA, MINIMA))
    for i, j in ((first, second), (second, first)):
        exponent = (product[i] - top_product) / 2 - (top - energy[i]) / temperature
        np.add.at(rates, (i, j), order[i] / (2 * np.pi * top_order) * np.exp(exponent) * (i != j))
    chances = np.exp(-energy / temperature - product / 2) / order
    return rates, chances / chances.sum()


def reference(temperature, alpha, beta):
    rates, chances = landscape(temperature)
    start = chances * np.isin(np.arange(MINIMA), STARTS)
    flips, initial = (np.array([[0, alpha], [beta, 0]]), None) if alpha else (np.zeros((1, 1)), np.ones(1))
    return Reference(Model(rates, None, start / start.sum(), tuple(TARGETS), flips, (0,), initial))


def test_a_database_is_read_as_rates():
    rates, chances = landscape(0.2)
    for path in ("db", "db/ts.data"):
        network = jg.read_network(path, temperature=0.2)
        assert_allclose(network.adjacency().toarray(), rates, rtol=1e-12)
    assert network.labels == tuple(map(str, range(1, MINIMA + 1)))
    for same in (network, jg.Network.from_rates(rates)):
        assert_allclose(same.stationary(), chances, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "temperature", "cause"),
    [
        (None, None, "need temperature"),
        (None, 0.005, r"ts.data, line \d+: the rate .* underflow"),
        (None, -1, "temperature must be"),
        ("1 1 1 7 61 1 1 1\n", 1, "line 100: it joins the minima 7 and 61"),
        ("1 1 1 7\n", 1, "line 100: a row needs"),
        ("#N/A 1 1 7 8 1 1 1\n", 1, "line 100: a row needs"),
        ("nan 1 1 7 8 1 1 1\n", 1, "line 100: a row needs"),
    ],
)
def test_a_bad_database_names_its_cause(change, temperature, cause):
    landscape(1)
    Path("db/ts.data").write_text(Path("db/ts.data").read_text() + (change or ""))
    with pytest.raises(jg.InputError, match=cause):
        jg.read_network("db", temperature=temperature)


@pytest.mark.first
@pytest.mark.parametrize(
    ("temperature", "alpha", "beta"), [(1, 0, 0), (0.12, 0, 0), (0.12, 1.0, 1e-30), (0.5, 1e-11, 1e-12)]
)
def test_means_and_curves_at_any_stiffness(temperature, alpha, beta):
    truth = reference(temperature, alpha, beta)
    time = jg.ReactionTime(jg.solve_passage(walk_of(truth.model)), gate_of(truth.model))
    times = np.append(np.geomspace(10, truth.mean(), 9), 30 * truth.mean())
    pdf, survival, cdf = truth.curves(times)
    assert_allclose([time.mean(), time.moment(2)], truth.partial_moments(), rtol=1e-9)
    assert_allclose(time.splitting(), truth.splitting(), rtol=1e-9)
    assert_allclose([time.pdf(times), time.survival(times)], [pdf, survival], rtol=1e-6, atol=1e-260)
    assert_allclose(time.quantile(cdf[-3:-1]), times[-3:-1], rtol=1e-6)


@pytest.mark.first
def test_a_network_too_large_for_dense_propagation_is_stepped_by_sparse_solves(monkeypatch):
    monkeypatch.setattr(propagation, "LARGEST_SQUARED", 0)
    truth = reference(0.5, 1e-11, 1e-12)
    time = jg.ReactionTime(jg.solve_passage(walk_of(truth.model)), gate_of(truth.model))
    times = truth.mean() * np.array([1e-9, 1e-4, 0.2, 1, 30, 400])
    assert_allclose([time.pdf(times), time.survival(times), time.cdf(times)], truth.curves(times), rtol=1e-6)
    shares, step = choose.on_host(time.problem()).shares(times[2:3])[0], 1e-4 * times[2]
    ended = (truth.state(times[2] + step)[2] - truth.state(times[2] - step)[2])[:-1]
    assert_allclose(shares / shares.sum(), ended / ended.sum(), atol=1e-6)


def test_a_propagator_that_served_early_times_is_not_taken_to_be_free_for_late_ones(monkeypatch):
    truth = reference(0.5, 1e-11, 1e-12)
    time = jg.ReactionTime(jg.solve_passage(walk_of(truth.model)), gate_of(truth.model))
    times = truth.mean() * np.array([1e-4, 1])
    early = time.pdf(times[0])
    monkeypatch.setattr(propagation.ErlangSteps, "cost", lambda *_: 1.0)
    monkeypatch.setattr("jaxgate.markov.propagation._Squaring._square", None)
    assert_allclose([early, time.pdf(times[1])], truth.curves(times)[0], rtol=1e-6)


def test_a_driven_network_is_not_stepped_by_sparse_solves_which_would_smooth_its_ripples(monkeypatch):
    monkeypatch.setattr(propagation, "ErlangSteps", None)
    ring = jg.Network.from_rates(np.roll(np.eye(400), 1, axis=1))
    time = jg.ReactionTime(jg.solve_passage(jg.Walk(ring, 1, 0)))
    assert_allclose(time.pdf(400.0), stats.gamma(399).pdf(400), rtol=1e-6)


@pytest.mark.first
def test_the_command_goes_from_files_to_values_by_node(capsys):
    truth = reference(0.5, 1e-11, 1e-12)
    line = "db --temperature 0.5 --start-file db/min.A --start-weights stationary "
    line += "--target-file db/min.B --alpha 1e-11 --beta 1e-12 --json"
    assert cli.run(f"solve {line} --by-node nodes.csv".split()) == 0
    assert_allclose(json.loads(capsys.readouterr().out)["mean"], truth.mean(), rtol=1e-9)
    with open("nodes.csv") as file:
        rows = list(csv.DictReader(file))
    by_node = [[float(row[name]) for row in rows] for name in ("mean", "committor 36")]
    assert_allclose(by_node @ truth.model.start, [truth.mean(), truth.splitting()[0]], rtol=1e-9)
    assert cli.run(f"simulate {line} --method exact --out run.npz".split()) == 0
    answer = json.loads(capsys.readouterr().out)
    assert abs(answer["mean"] - truth.mean()) < 4 * answer["stderr"]
    assert answer["method"] == jg.load_run("run.npz").method == "exact"


@pytest.mark.parametrize(
    ("name", "text", "outcome"),
    [
        ("a.txt", "# sinks\n5\n7, 9\n", ["5", "7", "9"]),
        ("a.txt", "5\n#N/A\n", "#N/A"),
        ("min.B", "2\n5 7\n", ["5", "7"]),
        ("a.txt", "2\n7\n1\n", "count of the rest"),
        ("min.A", "3\n5\n7\n", "which is 2"),
    ],
)
def test_a_file_of_targets(name, text, outcome, capsys):
    Path(name).write_text(text)
    status, printed = (
        cli.run(["solve", "karate", "--start=33", f"--target-file={name}", "--json"]),
        capsys.readouterr(),
    )
    assert outcome in printed.err if status else list(json.loads(printed.out)["splitting"]) == outcome


GATES = {"two states": np.array([[0, 2], [0.3, 0]]), "three states": random_generator(0) * (1 - np.eye(3))}


@pytest.mark.parametrize(("stages", "gate"), [(1, "two states"), (3, "three states")])
def test_every_start_at_once(stages, gate):
    weights = np.pad(random_weights(1, sink=True), (0, 2))
    weights[7, 8] = weights[8, 7] = weights[8, 3] = 1  # Nothing leads to these two.
    weights[[0, 4]] = np.eye(9)[[0, 0]]
    waits = (Wait("erlang" if stages > 1 else "exponential", 0.5, stages),) * 9
    model = Model(weights, waits, np.eye(9)[3], (0, 4), GATES[gate], (0,), None)
    nodes = jg.solve_nodes(walk_of(model), gate_of(model))
    truths = [Reference(dataclasses.replace(model, start=start)) for start in np.eye(9)]
    assert_allclose(nodes.mean, [truth.mean() for truth in truths], rtol=1e-9)
    assert 0 < np.isinf(nodes.mean).sum() < 9
    assert_allclose(nodes.committor(4), [truth.splitting()[1] for truth in truths], rtol=1e-9)
    assert_allclose(nodes.reaction_probability, nodes.committor([0, 4]), rtol=1e-12)
    with pytest.raises(jg.InputError, match="not a target"):
        nodes.committor([1])
    marks = jg.plots.network(walk_of(model), values=nodes.committor(4)).collections
    assert any(np.array_equal(mark.get_array(), np.sort(nodes.committor(4))) for mark in marks)


@pytest.mark.parametrize("kind", ["exponential", pytest.param("erlang", marks=pytest.mark.deep)])
def test_exact_draws_have_the_joint_law_of_time_and_target(kind):
    start, waits = np.array([1, 1, 0, 6, 0, 0, 1]) / 9, (Wait(kind, 0.5, 2),) * 7
    truth = Reference(
        Model(random_weights(1, sink=True), waits, start, (0, 4), GATES["two states"], (0,), None)
    )
    walk, gate, edges = walk_of(truth.model), gate_of(truth.model), np.array([0, 0.1, 0.4, 1, 3, 8, 20])
    run = jg.simulate(walk, gate, 10**6, 1, method="exact")
    ended = np.array([*(truth.state(max(t, 1e-12))[2][:2] for t in edges), truth.splitting()])
    chances = np.append(np.diff(ended, axis=0, prepend=0), truth.lost())
    cells = np.where(
        run.status == 0, np.searchsorted(edges, run.times) * 2 + run.reacted_at, chances.size - 1
    )
    assert (
        stats.chisquare(np.bincount(cells)[chances > 1e-9], 10**6 * chances[chances > 1e-9]).pvalue > P_VALUE
    )
    assert_array_equal(
        jg.simulate(walk, gate, 500, 1, method="exact", max_time=3).times,
        np.where(run.status == 0, np.minimum(run.times, 3), np.inf)[:500],
    )
    draws = np.asarray(jg.ReactionTime(jg.solve_passage(walk), gate).sample(jax.random.key(0), (50_000,)))
    assert stats.ks_2samp(np.minimum(draws, 1e9), np.minimum(run.times, 1e9)).pvalue > P_VALUE


def test_elimination_holds_on_a_large_stiff_network():
    """From a target, Kac's formula gives the mean time to return."""
    random, edges = np.random.default_rng(0), jg.lattice(70, 70).adjacency()
    depth, upper = (
        random.uniform(0, 60, 4900),
        edges.multiply(np.triu(np.exp(-random.uniform(0, 40, (4900, 1))) * np.ones(4900))),
    )
    network = jg.Network.from_rates((upper + upper.T).multiply(np.exp(-depth)[:, None]).tocsr())
    passage, chances = jg.solve_passage(jg.Walk(network, 9, 0)), np.exp(depth) / np.exp(depth).sum()
    assert_allclose(
        passage.excursion.mean() + passage.dwell.mean(), passage.dwell.mean() / chances[0], rtol=1e-9
    )


def test_advice_names_only_a_method_that_can_take_the_model(monkeypatch):
    graph = nx.to_scipy_sparse_array(nx.random_regular_graph(8, 2000, seed=0), dtype=float).tocoo()
    graph.data[graph.col == 0] = 1e-40
    walk = jg.Walk(jg.Network.from_adjacency(graph), 5, 0)

    def advice():
        with warnings.catch_warnings(record=True, action="always") as caught:
            jg.simulate(walk, None, 64, max_hops=1000)
        return str(caught[0].message)

    assert "method exact" in advice()
    assert 1e40 < jg.ReactionTime(jg.solve_passage(walk)).mean() < 1e50
    monkeypatch.setattr(elimination, "MOST_BYTES", 3e6)
    with pytest.raises(jg.SolverError) as refusal:
        jg.solve_passage(jg.Walk(jg.Network.from_adjacency(graph), 5, 0))
    assert not any(word in str(refusal.value) for word in ("simulate", "hybrid", "sample_passage"))
    assert "solve" not in advice()


@pytest.mark.deep
def test_the_hybrid_method_takes_many_targets_and_says_what_to_do_past_them():
    walk, gate = jg.Walk(jg.ring(200), 1, list(range(0, 200, 3))), jg.Gate(2.0, 0.3)
    time = jg.ReactionTime(jg.sample_passage(walk, 4000), gate)
    assert abs(time.mean() - jg.ReactionTime(jg.solve_passage(walk), gate).mean()) < 4 * time.stderr() < 0.5
    with pytest.raises(jg.InputError, match="solve_passage"):
        jg.sample_passage(jg.Walk(jg.ring(200), 1, list(range(2, 200))))
