"""The flags for the wider models, and for where the walkers go."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS, agrees, reactive_flux, two_states

import jaxgate as jg
from jaxgate import cli

RING = "ring:8 --start 3 --target 0"
MODEL = RING + " --alpha 0.05 --beta 0.02"


@pytest.mark.first
@pytest.mark.parametrize(
    ("flags", "mean"),
    [
        ("--reset 0.5 --reset-gate", 101.668137152),
        ("--decay 0.01", 40.4330106509),
        ("--reaction-rate 0.4", 143.186632026),
        ("--mobility reactive=0.2 --mobility non-reactive=3 --initial reactive", 160.034720895),
        ("--mobility reactive=0.2,non-reactive=3 --initial reactive", 160.034720895),
    ],
)
def test_solve_and_simulate_take_each_flag(flags, mean, ask):
    assert_allclose(ask(f"solve {MODEL} {flags}")["mean_if_reacted"], mean, 1e-9)
    run = ask(f"simulate {MODEL} {flags} --walkers 2e4")
    assert agrees(run["mean_if_reacted"], mean, run["stderr_if_reacted"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--reset -1", "--reset"),
        ("--reset 1,2", "jaxgate sweep"),
        ("--reaction-rate 0", "--reaction-rate"),
        ("--mobility 3", "STATE=FACTOR"),
        ("--mobility open=3", "not a state"),
        ("--mobility reactive=3 --waiting gamma:shape=2", "exponential waits"),
    ],
)
def test_a_bad_flag_names_its_cause(flags, cause, capsys):
    assert cli.run(f"solve {MODEL} {flags}".split()) == 2
    assert cause in capsys.readouterr().err


def test_a_sweep_over_resets_reports_the_best(ask):
    answer = ask(
        "sweep line --start 2 --target 0 --alpha 0.05 --beta 0.02 --reset 0,0.5 --method exact --plot a.png"
    )
    assert [row["reset"] for row in answer["rows"]] == [0, 0.5]
    assert answer["rows"][0]["mean"] is None
    assert_allclose([answer["rows"][1]["mean"], answer["optimal_reset"]], [72.6170085998, 0.37185], 2e-5)


def test_a_sweep_over_decay_and_reactivity(ask):
    rows = ask(f"sweep {MODEL} --decay 0,0.01 --reaction-rate 0.4,1e9 --method exact")["rows"]
    assert_allclose([row["mean_if_reacted"] for row in rows[::3]], [143.186632026, 40.4330106509], 1e-8)
    assert_allclose([row["reaction_probability"] for row in rows[::3]], [1, 0.584938763741], 1e-8)


def test_a_censored_row_of_a_sweep_claims_no_probability(ask):
    model = "ring:30 --start 15 --target 0 --alpha 0.05 --beta 0.02"
    row = ask(f"sweep {model} --decay 0,0.001 --max-hops 200 --walkers 5000")["rows"][0]
    assert [row[key] for key in ("mean", "reaction_probability", "mean_if_reacted")] == [None] * 3
    assert row["mean_lower_bound"] > 0


@pytest.mark.first
def test_a_fit_frees_a_reset(ask):
    ask(f"simulate {MODEL} --reset 0.2 --walkers 2e4 --out run.npz")
    found = ask("fit ring:8 run.npz --start 3 --target 0 --fix alpha=0.05 --fix beta=0.02 --free reset")
    value, low, high = found["parameters"]["reset"].values()
    assert agrees(value, 0.2, (high - low) / 3.92)


def test_tables_by_node_and_by_edge(ask):
    Path("net.csv").write_text('from,to\n=A,"b,c"\n"b,c",d\nd,=A\nd,e\n')
    model = "net.csv --start e --target =A --alpha 1 --beta 1"
    answer = ask(f"solve {model} --by-node n.csv --by-edge e.csv --pathways 3")
    ask(f"simulate {model} --by-node sn.csv --by-edge se.csv --walkers 2e4")
    nodes, edges, run_nodes, run_edges = map(pd.read_csv, ("n.csv", "e.csv", "sn.csv", "se.csv"))
    assert set(nodes["Id"]) == set(edges["Source"]) == set(run_edges["Target"]) == {"'=A", "b,c", "d", "e"}
    assert_allclose(nodes["occupancy"].sum(), answer["mean"])
    assert np.all(abs(run_nodes["occupancy"] - nodes["occupancy"]) < SIGMAS * run_nodes["occupancy_stderr"])
    assert np.all(abs(run_edges["flux"] - edges["flux"]) < SIGMAS * run_edges["flux_stderr"])
    assert [path["nodes"] for path in answer["pathways"]] == [["e", "d", "=A"], ["e", "d", "b,c", "=A"]]
    rates = np.array([[0, 1, 1, 0], [1, 0, 1, 0], [1, 1, 0, 1], [0, 0, 1, 0]]) / np.array(
        [[2], [2], [3], [1]]
    )
    want = reactive_flux(rates, 3, 0, two_states(1, 1), [0.5, 0.5])
    place = {"'=A": 0, "b,c": 1, "d": 2, "e": 3}
    ends = edges["Source"].map(place), edges["Target"].map(place)
    assert_allclose(edges["reactive_flux"], want[ends], atol=1e-12)
    assert_allclose(edges["net_reactive_flux"], (want - want.T)[ends], atol=1e-12)
    assert_allclose([path["share"] for path in answer["pathways"]], (want - want.T)[2, :2])


def test_the_plane_and_space(ask):
    gate = "--alpha 1 --beta 0.25"
    space = ask(f"solve space --start 2,1,0 --target 0,0,0 {gate}")
    assert_allclose(space["rate_constant"], jg.rate_coefficient(jg.Space(), (0, 0, 0), jg.Gate(1.0, 0.25)))
    assert (space["nodes"], space["mean"], round(space["reaction_probability"], 6)) == (None, None, 0.064199)
    plane = ask(f"solve plane --start=-2,1 --target 0,0 {gate} --times 30")
    assert (plane["reaction_probability"], round(plane["survival"][0], 6)) == (1, 0.878837)
    assert any("more slowly than any power" in note for note in plane["notes"])
    run = ask(f"simulate plane --start 2,1 --target 0,0 {gate} --max-time 30 --walkers 2e4")
    assert abs(run["censored"] / 2e4 - plane["survival"][0]) < 4 * np.sqrt(0.88 * 0.12 / 2e4)
    assert ask(f"sweep space --start 2,1,0 --target 0,0,0 {gate}")["method"] == "exact"
    assert ask("info space")["edges"] is None


@pytest.mark.first
def test_a_discrete_gate_and_a_gate_by_node(ask):
    ring = "ring:8 --start 3 --target 0"
    walk = jg.Walk(jg.ring(8), 3, 0)
    mean = float(jg.solve(walk, jg.Gate.discrete(0.3, 0.1)).mean())
    assert_allclose(ask(f"solve {ring} --discrete-gate 0.3,0.1 --waiting deterministic:time=1")["mean"], mean)
    assert_allclose(ask(f"sweep {ring} --discrete-gate 0.3,0.1")["rows"][0]["mean"], mean)
    ask(f"simulate {ring} --discrete-gate 0.3,0.1 --walkers 3000 --out run.npz")
    fitted = ask("fit ring:8 run.npz --start 3 --target 0 --discrete-gate 0.5,0.5 --fix p=0.3")["parameters"][
        "q"
    ]
    assert abs(fitted["value"] - 0.1) < fitted["high"] - fitted["low"] < 0.05

    Path("nodes.csv").write_text("node,alpha,beta,rate\n0,0.1,2,\n1,,0.5,3\n")
    gate = jg.Gate.by_node([0.1, *[1.0] * 7], [2, 0.5, *[0.2] * 6])
    walk = jg.Walk(jg.ring(8), 3, 0, waiting_at={1: jg.Exponential(3.0)})
    found = ask(f"solve {ring} --node-table nodes.csv --alpha 1 --beta 0.2")
    assert_allclose(found["mean"], jg.solve(walk, gate).mean())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("simulate space --start 1,0,0 --target 0,0,0", "needs --max-time"),
        ("solve plane --start 1,0,0 --target 0,0", "2 whole coordinates"),
        ("solve plane --start 1,0 --target 0,0 --bias 0.1", "--bias"),
        ("solve ring:8 --start 3 --target 0 --discrete-gate 1.5,0.1", "between 0 and 1"),
        ("solve ring:8 --start 3 --target 0 --discrete-gate 0.5", "two probabilities"),
        ("solve ring:8 --start 3 --target 0 --discrete-gate 0.5,0.5 --alpha 1", "cannot go with"),
        ("solve ring:8 --start 3 --target 0 --node-table nodes.csv", "no alpha for the node 1"),
    ],
)
def test_a_bad_lattice_or_gate_is_refused(line, cause, capsys):
    Path("nodes.csv").write_text("node,alpha,beta\n0,0.1,2\n")
    assert cli.run(line.split()) == 2
    assert cause in capsys.readouterr().err
