"""A rare, deep trap that no walker entered is reported, and finding none costs little."""

import warnings

import karate
import numpy as np
import pytest
import scipy.sparse as sp

import jaxgate as jg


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


@pytest.mark.first
@pytest.mark.parametrize("kind", ["one node", "a cluster", "a slope"])
def test_a_trap_that_no_walker_entered_is_reported(kind):
    assert jg.solve_passage(trap(kind)).first.mean() > 10
    for sample in (
        lambda: jg.simulate(trap(kind), None, 10_000),
        lambda: jg.sample_passage(trap(kind), 10_000),
    ):
        with pytest.warns(jg.AccuracyWarning, match="rare, deep trap"):
            sample()


@pytest.mark.first
def test_a_trap_is_found_on_a_network_that_mixes_slowly():
    weights = jg.lattice(90, 90).adjacency().tolil()
    weights.resize(8102, 8102)
    weights[4000, 8100] = weights[8100, 4000] = 1e-6
    weights[8100, 8101] = weights[8101, 8100] = 1e9
    with pytest.warns(jg.AccuracyWarning, match="rare, deep trap"):
        jg.simulate(jg.Walk(jg.Network.from_adjacency(weights.tocsr()), 4050, 4100), None, 200)


@pytest.mark.first
def test_a_well_as_wide_as_the_network_is_a_trap():
    sheet = jg.lattice(90, 90).adjacency()
    weights = sp.block_diag([sheet, 1e6 * sheet]).tolil()
    weights[4000, 8100] = weights[8100, 4000] = 1e-6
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
    monkeypatch.setattr("jaxgate.engine.traps.solver_within", None)
    run = jg.simulate(walk(1.0), None, 200)
    assert abs(run.mean() - jg.solve_passage(walk(1.0)).first.mean()) < 4 * run.stderr()


def test_a_trap_is_found_in_a_network_too_large_to_check_whole():
    edges = jg.lattice(100, 100).adjacency().tolil()
    edges.resize(10_001, 10_001)
    edges[5, 10_000], edges[10_000, 5] = 1e-9, 1e-14
    with pytest.warns(jg.AccuracyWarning, match="rare, deep trap"):
        jg.simulate(jg.Walk(jg.Network.from_rates(edges.tocsr()), 7, list(range(50, 10_000, 50))), None, 2000)
