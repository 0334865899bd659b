import json
import subprocess
import sys
from pathlib import Path

import interface
import karate
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS, Chain, agrees, two_states

import jaxgate as jg
from jaxgate import cli
from jaxgate.validation import cases, checks

WALK = "karate --start 33 --target 0"
MODEL = WALK + " --alpha 2 --beta 0.3 --initial reactive"


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG")


@pytest.mark.first
def test_info_and_labels_that_look_like_markup(ask, capsys):
    Path("net.txt").write_text("[red] $x^$\n$x^$ \x1b[2J\nlone other\n")
    answer = ask("info net.txt --directed --plot net.png")
    assert [answer[key] for key in ("nodes", "edges", "directed", "sinks", "components")] == [
        5,
        3,
        True,
        2,
        2,
    ]
    assert is_png("net.png")
    cli.run(["info", "net.txt"])
    printed = capsys.readouterr().out
    assert r"[red], $x^$, \x1b[2J" in printed
    assert "taken as undirected" in printed


@pytest.mark.first
def test_simulate(ask):
    answer = ask(f"simulate {MODEL} --walkers 1e5 --seed 4 --out run.npz --plot run.png")
    assert [answer[key] for key in ("nodes", "reacted", "censored", "lost", "device")] == [
        34,
        10**5,
        0,
        0,
        "cpu",
    ]
    assert agrees(answer["mean"], karate.MEAN, answer["stderr"])
    assert jg.load_run("run.npz").mean() == answer["mean"] == answer["mean_if_reacted"]
    assert is_png("run.png")


@pytest.mark.first
def test_unknown_and_infinite_means_are_null_with_a_reason(ask):
    censored = ask(f"simulate {MODEL} --max-time 30")
    assert (censored["mean"], censored["mean_lower_bound"] < 30) == (None, True)
    assert any("lower bound" in note for note in censored["notes"])
    away = ask("solve line --bias 0.5 --start 2 --target 0")
    assert (away["mean"], away["reaction_probability"]) == (None, pytest.approx(1 / 9))
    assert_allclose(away["mean_if_reacted"], 4)
    assert any("lost" in note for note in away["notes"])


def test_solve(ask):
    answer = ask(f"solve {MODEL} --times 0.3,3,30,300,1000,3000")
    assert_allclose(answer["mean"], karate.MEAN, rtol=1e-10)
    assert_allclose([answer["pdf"], answer["survival"]], [karate.PDF, karate.SURVIVAL], rtol=1e-8)


def test_solve_with_files_for_the_gate_and_the_nodes(ask):
    Path("gate.toml").write_text(f"reactive = [0]\ninitial = 0\ngenerator = {karate.THREE_STATES}")
    assert_allclose(ask(f"solve {WALK} --gate gate.toml")["mean"], karate.MEAN_WITH_THREE_STATES, rtol=1e-10)
    Path("nodes.csv").write_text("node,rate\n5,0.1\n33,4\n")
    answer = ask(f"solve {MODEL} --node-table nodes.csv --gamma 7 --start 2 --start-weights 1,3 --target 16")
    rates, start = np.ones(34), np.zeros(34)
    rates[[5, 33, 0, 16]], start[[33, 2]] = (0.1, 4, 7, 7), (0.25, 0.75)
    chain = Chain(karate.weights(), start, [0, 16], two_states(2, 0.3), [1, 0], rates)
    assert_allclose([answer["mean"], *answer["splitting"].values()], [chain.moment(), *chain.splitting()])


def test_sweeps(ask):
    exact = ask(f"sweep {WALK} --lambda 0.1:10:3 --method exact")
    hybrid = ask(f"sweep {WALK} --lambda 0.1:10:3 --plot sweep.png")
    for row, truth in zip(hybrid["rows"], exact["rows"], strict=True):
        chain = Chain(karate.weights(), 33, 0, two_states(row["alpha"], row["beta"]), [0.5, 0.5])
        assert_allclose(truth["mean"], chain.moment())
        assert agrees(row["mean"], truth["mean"], row["stderr"])
    assert agrees(hybrid["lambda_star"], exact["lambda_star"], hybrid["lambda_star_stderr"])
    assert is_png("sweep.png")
    rows = ask(f"sweep {WALK} --alpha 0,1,2 --beta 0.3 --gamma 1,5 --initial reactive --method exact")["rows"]
    assert [(row["alpha"], row["gamma"]) for row in rows] == [(a, g) for g in (1, 5) for a in (0, 1, 2)]
    assert_allclose(rows[2]["mean"], karate.MEAN)


def test_demo(ask):
    answer = ask("demo")
    assert max(abs(row["z"]) for row in answer["rows"]) < SIGMAS
    for estimate in answer["fit"]["parameters"].values():
        assert agrees(estimate["value"], 0.05, (estimate["high"] - estimate["low"]) / 3.92)
    assert is_png("jaxgate-demo.png")


def test_fit_a_simulated_table(ask):
    ask(f"simulate {WALK} --alpha 0.05 --beta 0.02 --max-time 300 --out times.csv")
    answer = ask("fit karate times.csv --start 33 --target 0 --dead-time 1 --plot fit.png")
    assert answer["converged"]
    assert_allclose(answer["aic"], 4 - 2 * answer["log_likelihood"])
    for name, truth in (("alpha", 0.05), ("beta", 0.02)):
        estimate = answer["parameters"][name]
        assert agrees(estimate["value"], truth, (estimate["high"] - estimate["low"]) / 3.92)
    assert is_png("fit.png")


def test_validate_passes_and_fails_for_a_wrong_model(capsys, monkeypatch):
    arguments = ["validate", "--case", "karate club"]
    assert cli.run(arguments) == 0
    assert "All agree" in capsys.readouterr().out
    monkeypatch.setattr(
        checks,
        "simulate",
        lambda walk, _, *more, **options: jg.simulate(walk, jg.Gate(2.0, 0.28), *more, **options),
    )
    assert cli.run(arguments) == 1
    assert "FAILED" in capsys.readouterr().out
    assert {"line", "three targets", "three-state gate"} <= {case.name for case in cases.cases()}


def test_the_released_commands_keep_their_keys(ask):
    """`ask` holds each of these lines to the keys that it had, here and in the tests above."""
    lines = list(interface.released()["json"])
    assert lines == interface.COMMAND_LINES
    assert all(ask(line) for line in lines if line != "demo")


def test_an_error_names_the_flag_of_the_file_at_fault(capsys):
    Path("--delimiter").write_text("a\nb\n")
    assert cli.run(["fit", "./--delimiter", "times.csv", "--start=a", "--target=b"]) == 2
    assert capsys.readouterr().err.startswith("Error: ./--delimiter, line 1:")
    cli.run(["fit", "./--delimiter", "times.csv", "--start=a", "--target=b"])
    assert "give --network-delimiter." in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments", [["--help"], ["--version"], ["solve", "--help"], ["solve", "karate", "--strat=1"]]
)
def test_help_and_mistakes_import_nothing_heavy(arguments):
    code = f"import sys, jaxgate.cli; jaxgate.cli.run({arguments}); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_trajectory_and_a_density_can_be_drawn():
    (path,) = jg.trajectories(karate.walk(), karate.GATE)
    assert jg.plots.trajectory(path).lines[0].get_xdata()[-1] == path.time
    line = jg.plots.density(jg.ReactionTime(karate.exact(), karate.GATE), karate.TIMES).lines[0]
    assert_allclose(line.get_ydata(), karate.PDF, rtol=1e-8)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("info missing.txt", "missing.txt: No such file"),
        (f"simulate {MODEL} --walkers 0", "at least 1"),
        (f"simulate {MODEL} --out nowhere/run.npz", "Cannot write"),
        (f"simulate {MODEL} --out run.txt", ".npz"),
        (f"simulate {MODEL} --resume", "--out"),
        (f"simulate {MODEL} --device gpu", "no 'gpu' device"),
        (f"simulate {WALK} --alpha 1 --beta 0", "never opens"),
        (f"simulate {WALK} --alpha 1", "both"),
        (f"solve {WALK} --alpha nan --beta 1", "alpha"),
        (f"solve {MODEL} --target 333", "nearest are '33'"),
        (f"solve {MODEL} --times 0:1:5", "not a grid"),
        (f"solve {MODEL} --waiting gama:shape=1", "'gamma'"),
        (f"solve {MODEL} --bias 0.1", "line"),
        (f"simulate {MODEL} --max-time -1", "--max-time must be"),
        ("solve karate --start 1", "--target"),
        (f"solve {MODEL} --temperature 1", "--temperature is for a file"),
        (f"sweep {MODEL} --lambda 1", "place of"),
    ],
)
def test_bad_input_gives_one_message_and_status_2(line, cause, capsys):
    assert cli.run([*line.split(), "--json"]) == 2
    output = capsys.readouterr()
    assert (output.out, cause in output.err) == ("", True)


def test_a_global_fit_over_files_with_targets_and_a_gate_file(ask):
    Path("net.csv").write_text("from,to,rate\ns,m,2\nm,s,1\nm,x,1\nm,y,0.5\nx,m,3\ny,m,3\n")
    rates = 'reactive = ["open"]\n[rates]\nopen.shut = 0.5\nshut.open = {}\n'
    Path("true.toml").write_text(rates.format(0.2))
    Path("guess.toml").write_text(rates.format(1.0))
    model = "net.csv --rates --target x --target y"
    for seed, start in enumerate("sx"):
        ask(
            f"simulate {model} --gate true.toml --start {start} --walkers 2e4 --seed {seed} --out {start}.csv"
        )
    answer = ask(
        f"fit {model} s.csv x.csv --condition s --condition x --vary start --gate guess.toml --free m->y "
        "--target-column target --profiles --plot profiles.png"
    )
    errors = [one["value"] for one in answer["parameters"].values()] - np.array([0.5, 0.2, 0.5])
    assert np.all(np.abs(errors) < SIGMAS * np.sqrt(np.diag(answer["covariance"])))
    assert_allclose(answer["bic"] - answer["aic"], 3 * (np.log(40_000) - 2))
    assert is_png("profiles.png")


def test_fits_over_a_column_of_conditions(ask):
    levels, walk = np.array([0.3, 1, 3, 10]), "ring:5 --start 2 --target 0"
    ring = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)
    means = [
        Chain(ring, 2, 0, two_states(0.5, b), np.array([b, 0.5]) / (b + 0.5)).moment() for b in 0.1 * levels
    ]
    np.savetxt("means.csv", np.c_[levels, means, np.full(4, 0.1)], delimiter=",", header="level,mean,stderr")
    answer = ask(f"fit {walk} means.csv --means --condition-column level --vary beta")
    assert_allclose([one["value"] for one in answer["parameters"].values()], [0.5, 0.1], rtol=1e-3)
    runs = [jg.simulate(jg.Walk(jg.ring(5), 2, 0), jg.Gate(0.5, 0.1 * c), 5000, int(c)).times for c in levels]
    np.savetxt("times.txt", np.c_[np.repeat(levels, 5000), np.concatenate(runs)], header="level time")
    answer = ask(f"fit {walk} times.txt --condition-column level --vary beta")
    errors = [one["value"] for one in answer["parameters"].values()] - np.array([0.5, 0.1])
    assert np.all(np.abs(errors) < SIGMAS * np.sqrt(np.diag(answer["covariance"])))


@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_a_solver_can_be_named_and_explained(ask, command):
    answers = {name: ask(f"{command} {MODEL} --solver {name} --explain") for name in ("chain", "renewal")}
    for name, answer in answers.items():
        assert answer["explanation"].startswith(f"Method: {name}")
    assert_allclose(*(answer.get("rows", [answer])[0]["mean"] for answer in answers.values()), 1e-9)


def test_the_command_prints_an_explanation_and_names_the_flag_of_an_unsuitable_solver(capsys):
    cli.run(f"solve {MODEL} --explain".split())
    assert "Method: chain" in capsys.readouterr().out
    assert cli.run(["solve", "line", "--start", "2", "--target", "0", "--solver", "chain"]) == 2
    assert '--solver "chain" does not suit' in capsys.readouterr().err


@pytest.mark.parametrize("scheme", ["hops", "product chain"])
def test_a_scheme_can_be_named_and_explained(ask, capsys, scheme):
    assert cli.run([*f"simulate {MODEL} --walkers 2e4 --explain --json".split(), "--scheme", scheme]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["explanation"].startswith(f"Method: {scheme}")
    assert abs(answer["mean"] - ask(f"solve {MODEL}")["mean"]) < SIGMAS * answer["stderr"]


def test_the_command_names_the_flag_of_an_unsuitable_scheme(capsys):
    line = "simulate ring:5 --start 2 --target 0 --waiting gamma:shape=2 --scheme uniformisation"
    assert cli.run(line.split()) == 2
    assert "--scheme uniformisation needs exponential waits" in capsys.readouterr().err
