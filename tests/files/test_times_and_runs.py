import csv
import os
from pathlib import Path

import karate
import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgate as jg
from jaxgate.files.models import parse_law
from jaxgate.files.node_table import read_node_table
from jaxgate.files.table import Spelling

pytestmark = pytest.mark.first

FIXTURES = Path(__file__).parent / "fixtures"


def file_with(text):
    Path("input").write_text(text, encoding="utf-8")
    return "input"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1.5\n20\n0.25\n", {}),
        ("1.5, 20, 0.25", {}),
        ("1,5\n20\n0,25\n", {}),
        ("Reaction time (s)\n1,5\n20,0\n0,25\n", {}),
        ("1,5\n20,0\n0,25\n", {"decimal": ","}),
        ("Run 12\n\ntime\n[s]\n1.5\n# pause\n20\n2.5e-1\n", {}),
        ("# id time\n1 1.5\n2 20\n3 0.25\n", {}),
        ('Temperature,300\nid, TIME ,note\n1,1.5,a\n2,20,\n3,,lost it\n4,0.25,"x,\ny"\n', {}),
        ("Nr;Zeit (s);Wer\n1;1,5;ä\n2;20;b\n3;0,25;c\n", {"column": "zeit"}),
        ("7\t1.5\n8\t20\n9\t0.25\n", {"column": 2}),
        ("id,time\n1,1.5\n2,20\n3,0.25\nTotal,21.75\n", {}),
        (",0\n0,1.5\n1,20\n2,0.25\n", {}),
        ("1.5\n#N/A\n20\nNaN\n0.25\n", {"skip_invalid": True}),
    ],
)
def test_spellings_of_the_same_times(text, options):
    assert_array_equal(jg.read_times(file_with(text), **options), [1.5, 20, 0.25])


def test_skipped_rows_are_counted():
    assert "2 rows with no time skipped" in jg.read_times(file_with("id,time\n1,\n2,3.5\n3,\n")).notes


def test_flags_and_counts():
    path = file_with("time,Censored,event,n\n1.5,no,1,3\n20,TRUE,0,4\n")
    for data in (jg.read_times(path, count_column="n"), jg.read_times(path, event_column=3, count_column=4)):
        assert (data.censored.tolist(), data.counts.tolist()) == ([False, True], [3, 4])


def test_binary_tables():
    np.save("times.npy", [[1, 1.5], [2, 20]])
    book = openpyxl.Workbook()
    for row in (["Dye"], ["id", "time"], [1, 1.5], [], [2, 20]):
        book.active.append(row)
    book.save("times.xlsx")
    assert_array_equal(jg.read_times("times.npy", 2), [1.5, 20])
    assert_array_equal(jg.read_times("times.xlsx"), [1.5, 20])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time\n", "no times"),
        ("time\n1\n-2\n", "line 3: the time is -2"),
        ("nan\n1\n", "line 1: the time is nan"),
        ("1\n2\n#N/A\n", "line 3: .*--skip-invalid"),
        ("1,5\n20,7\n", "--decimal"),
        ("a,b\n1.5,2\n", "--column"),
        ("time,censored\n1,maybe\n", "line 2: the flag"),
        ("time,id\n1,5,1\n2,2\n3,3\n", "line 2: .*more than"),
    ],
)
def test_bad_times(text, cause):
    with pytest.raises(jg.InputError, match=f"^input.*{cause}"):
        jg.read_times(file_with(text))


def mixed_run(walkers=200):
    edges = [("a", "=cmd"), ("a", 'x,"y"'), ("a", "sink"), ("=cmd", "a"), ('x,"y"', "a")]
    walk = jg.Walk(jg.Network.from_edges(edges, directed=True), "a", ["=cmd", 'x,"y"'])
    return jg.simulate(walk, jg.Gate(1.0, 1.0), walkers, 7, max_time=2)


def test_a_saved_run_comes_back_whole():
    run = mixed_run()
    jg.save_run(run, "run.npz")
    jg.save_run(run, "run.csv")
    loaded = jg.load_run("run.npz")
    assert min(run.reacted, run.censored, run.lost) > 0
    assert (loaded.seed, loaded.version, loaded.targets) == (7, jg.__version__, run.targets)
    np.testing.assert_equal(loaded.model, run.model)
    np.testing.assert_equal(tuple(loaded.record.kept()), tuple(run.record.kept()))
    for path in ("run.npz", "run.csv"):
        data = jg.read_times(path)
        assert_array_equal(data.times, run.times)
        assert_array_equal(data.censored, run.status != jg.Status.REACTED)
    with open("run.csv", newline="") as file:
        assert {row["target"] for row in csv.DictReader(file)} == {"'=cmd", 'x,"y"', ""}


def test_format_1_opens():
    run, table = jg.load_run(FIXTURES / "run-format-1.npz"), jg.read_times(FIXTURES / "run-format-1.csv")
    assert (run.walkers, run.seed, run.complete, run.targets) == (40, 7, True, ("=cmd", 'x,"y"'))
    assert run.model["network"]["labels"] == ["a", "=cmd", 'x,"y"', "sink"]
    assert_array_equal(run.model["gate"]["generator"], [[-1, 1], [1, -1]])
    assert_array_equal(table.times, run.times)
    assert_array_equal(table.censored, run.status != jg.Status.REACTED)


def test_a_later_format_is_refused():
    np.savez("run.npz", jaxgate_format=99)
    with pytest.raises(jg.InputError, match="format 99"):
        jg.load_run("run.npz")


def test_a_full_disk_leaves_the_old_file(monkeypatch):
    jg.save_run(mixed_run(100), "run.npz")

    def fail(_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(jg.InputError, match="No space"):
        jg.save_run(mixed_run(200), "run.npz")
    assert (jg.load_run("run.npz").walkers, os.listdir()) == (100, ["run.npz"])


def test_resuming_gives_the_unbroken_run_and_refuses_another_model():
    jg.save_run(jg.simulate(karate.walk(), karate.GATE, 70, 3), "run.npz")
    earlier = jg.load_run("run.npz")
    resumed = jg.simulate(karate.walk(), karate.GATE, 200, 3, resume=earlier)
    assert_array_equal(resumed.times, jg.simulate(karate.walk(), karate.GATE, 200, 3).times)
    for walk, gate, seed, part in (
        (karate.walk(), jg.Gate(2.0, 0.4), 3, "gate"),
        (karate.walk(32), karate.GATE, 3, "starts"),
        (karate.walk(), karate.GATE, 4, "seed"),
    ):
        with pytest.raises(jg.InputError, match=f"differs: {part}"):
            jg.simulate(walk, gate, 200, seed, resume=earlier)


GATE = (
    'reactive = ["open"]\ninitial = "open"\n[rates]\n"open -> shut" = 2\nshut.open = 1\nshut.deep = '
    "0.5\ndeep.shut = 0.1\n"
)


def test_a_gate_file():
    gate = jg.read_gate(file_with(GATE))
    assert (gate.states, gate.reactive) == (("open", "shut", "deep"), (0,))
    assert_allclose(gate.generator, karate.THREE_STATES)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("initial", "intial", "'initial'"),
        ("= 2", "= -2", "-2"),
        ('["open"]', '["opne"]', "'open'"),
        ("[rates]", "[", "TOML"),
    ],
)
def test_bad_gate_files(old, new, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.read_gate(file_with(GATE.replace(old, new)))


def test_a_node_table():
    path = file_with("Node;Law;Rate;Shape;Mean\n1;;0,5\n2;gamma;;3;4\n")
    waiting, special = read_node_table(path, jg.ring(4), parse_law("exponential:rate=2"), Spelling(), []).laws
    assert_array_equal(waiting.rate, [2, 0.5, 2, 2])
    assert [(node, law.shape, law.mean()) for node, law in special.items()] == [(2, 3, 4)]


@pytest.mark.parametrize("text", ["gama:shape=2", "gamma:mean=1", "gamma:shape=x", "pareto:rate=1"])
def test_bad_laws(text):
    with pytest.raises(jg.InputError):
        parse_law(text)
