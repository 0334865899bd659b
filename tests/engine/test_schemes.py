"""Each stepping scheme against the full chain, with censoring, lost walkers and budgets, under both plans."""

import functools
import warnings

import karate
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from oracle import P_VALUE, agrees, random_generator, random_weights
from random_models.generator import gate_of, walk_of
from random_models.reference import Model, Reference
from scipy import stats

import jaxgate as jg
from jaxgate.engine import method, plan
from jaxgate.engine.runtime import ensemble

WALKERS = 100_000


@pytest.fixture
def force(monkeypatch):
    def choose(*chosen):
        def cheapest(model, load, *rest):
            price = method.cheapest(model, load, *rest)
            return price if load.time is None else price._replace(method=method.Method(*chosen))

        monkeypatch.setattr(ensemble, "cheapest", cheapest)

    return choose


@pytest.fixture
def as_accelerator(monkeypatch):
    shaped = plan.accelerator_plan()._replace(pools=(4096,), chunk=2**15)
    return lambda: monkeypatch.setattr(plan, "cpu_plan", lambda devices: shaped)


@functools.cache
def truth(states):
    """It can start on a target or be lost at once, and the gate's initial state matters."""
    flips, start = random_generator(1, states) * (1 - np.eye(states)) / 2, np.array([1, 1, 0, 6, 0, 0, 1]) / 9
    return Reference(
        Model(random_weights(1, sink=True), None, start, (0, 4), flips, (0,), np.eye(states)[-1])
    )


def p_value(run, reference, edges):
    """Of the time and the target together, with the lost and the censored."""
    ended = np.array([reference.state(t)[2] for t in edges])
    chances = np.append(np.diff(ended[:, :-1], axis=0, prepend=0), [ended[-1, -1], 1 - ended[-1].sum()])
    cells = np.where(
        run.status == 0, np.searchsorted(edges, run.times) * 2 + run.reacted_at, chances.size - run.status
    )
    return stats.chisquare(np.bincount(cells, minlength=chances.size), chances * run.walkers).pvalue


@pytest.mark.parametrize(
    ("scheme", "stride", "levels", "states"),
    [
        pytest.param(scheme, stride, levels, states, marks=[pytest.mark.cpu] * (scheme == "few clocks"))
        for states in (2, 4)
        for scheme, stride, levels in [
            ("hops", 1, 1),
            ("hops", 1, 4),
            ("few clocks", 1, 2),
            ("one clock", 1, 3),
            ("one clock", 16, 1),
            ("folded", 1, 2),
            ("folded", 64, 4),
        ]
    ],
)
@pytest.mark.optimised
def test_every_scheme_is_exact(scheme, stride, levels, states, force):
    force(scheme, stride, levels, 8)
    reference = truth(states)
    edges = reference.lifetime() * np.array([0.05, 0.2, 0.5, 1, 2, 4])
    run = jg.simulate(walk_of(reference.model), gate_of(reference.model), WALKERS, levels, max_time=edges[-1])
    assert scheme in run.record.settings.stream
    assert p_value(run, reference, edges) > P_VALUE
    assert p_value(run, truth(6 - states), edges) < P_VALUE


@pytest.mark.parametrize("chosen", [("hops", 1, 2, 8), ("folded", 4, 3, 8)])
def test_the_accelerator_plan_is_exact(chosen, force, as_accelerator):
    force(*chosen)
    as_accelerator()
    reference = truth(2)
    edges = reference.lifetime() * np.array([0.05, 0.2, 0.5, 1, 2, 4])
    run = jg.simulate(walk_of(reference.model), gate_of(reference.model), 20_000, max_time=edges[-1])
    assert p_value(run, reference, edges) > P_VALUE


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_budget_of_hops_is_the_same_under_every_plan(accelerator, as_accelerator):
    if accelerator:
        as_accelerator()
    walk = jg.Walk(jg.ring(12), 6, 0, jg.Deterministic(1.0))
    with pytest.warns(jg.AccuracyWarning, match="hop budget"):
        run = jg.simulate(walk, None, 20_000, max_hops=21)
    survives = np.linalg.matrix_power(jg.ring(12).adjacency().toarray()[1:, 1:] / 2, 21)[5].sum()
    assert_array_equal(run.times[run.status == jg.Status.CENSORED], 21)
    assert agrees(run.censored / 20_000, survives, np.sqrt(survives * (1 - survives) / 20_000))


def test_a_stiff_gate_opens_within_a_long_dwell():
    flips = np.array([[0, 1e3, 0], [2e5, 0, 1e5], [0, 1e-3, 0]])
    reference = Reference(
        Model(np.array([[0, 1e-3], [1.0, 0]]), None, np.eye(2)[0], (0,), flips, (0,), np.eye(3)[1])
    )
    run, edges = (
        jg.simulate(walk_of(reference.model), gate_of(reference.model), WALKERS),
        np.geomspace(1e-7, 1e4, 12),
    )
    expected = np.diff(reference.curves(edges)[2], prepend=0, append=1) * WALKERS
    counts = np.bincount(np.searchsorted(edges, run.times), minlength=13)
    assert np.all(np.abs(counts - expected) < 4.5 * np.sqrt(expected + 1))


def trap(kind):
    """Node 0 leads to the target, node 2, but for one walker in 1e7."""
    rates = np.zeros((14, 14))
    rates[0, 1], rates[0, 2] = 1e-7, 1
    if kind == "one node":
        rates[1, 2] = 1e-9
    elif kind == "a cluster":
        rates[1, 3], rates[3, 1], rates[3, 2] = 1, 1, 1e-9
    elif kind == "a slope":
        rates[1, 2] = 1
        for here, there in zip([1, *range(3, 13)], range(3, 14)):
            rates[here, there], rates[there, here] = 1, 0.15
    else:
        rates[1, 2] = 1
    return jg.Walk(jg.Network.from_rates(rates), 0, 2)


@pytest.mark.parametrize("kind", ["one node", "a cluster", "a slope"])
def test_a_trap_that_no_walker_entered_is_reported(kind):
    assert jg.solve_passage(trap(kind)).first.mean() > 10
    for sample in (
        lambda: jg.simulate(trap(kind), None, 10_000),
        lambda: jg.sample_passage(trap(kind), 10_000),
    ):
        with pytest.warns(jg.AccuracyWarning, match="rare, deep trap"):
            sample()


def test_a_trap_is_found_on_a_network_that_mixes_slowly():
    weights = jg.lattice(90, 90).adjacency().tolil()
    weights.resize(8102, 8102)
    weights[4000, 8100] = weights[8100, 4000] = 1e-6
    weights[8100, 8101] = weights[8101, 8100] = 1e9
    with pytest.warns(jg.AccuracyWarning, match="rare, deep trap"):
        jg.simulate(jg.Walk(jg.Network.from_adjacency(weights.tocsr()), 4050, 4100), None, 200)


def test_a_rare_state_of_the_gate_is_a_trap_and_a_shallow_node_is_none():
    with pytest.warns(jg.AccuracyWarning, match="rare, deep trap"):
        jg.simulate(trap("shallow"), jg.Gate(1e-7, 1e-9, "reactive"), 10_000)
    with warnings.catch_warnings(action="error"):
        assert jg.simulate(trap("shallow"), karate.GATE, 10_000).mean() < 10


def test_a_rare_edge_costs_an_elimination_only_if_it_leads_to_a_trap(monkeypatch):
    def walk(way_back):
        rates = np.pad(np.random.default_rng(0).random((300, 300)) < 0.05, (0, 1)) * 1.0
        rates[5, 300], rates[300, 5] = 1e-9, way_back
        return jg.Walk(jg.Network.from_rates(rates), 7, 0)

    with pytest.warns(jg.AccuracyWarning, match="rare, deep trap"):
        jg.simulate(walk(1e-14), None, 200)
    monkeypatch.setattr("jaxgate.engine.traps.GraphTransformation", None)
    run = jg.simulate(walk(1.0), None, 200)
    assert abs(run.mean() - jg.solve_passage(walk(1.0)).first.mean()) < 4 * run.stderr()


def test_a_trap_is_found_in_a_network_too_large_to_check_whole():
    edges = jg.lattice(100, 100).adjacency().tolil()
    edges.resize(10_001, 10_001)
    edges[5, 10_000], edges[10_000, 5] = 1e-9, 1e-14
    with pytest.warns(jg.AccuracyWarning, match="rare, deep trap"):
        jg.simulate(jg.Walk(jg.Network.from_rates(edges.tocsr()), 7, list(range(50, 10_000, 50))), None, 2000)
