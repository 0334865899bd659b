"""No mishap around a run loses its work."""

import contextlib
import json
import os
import signal
import socket
import stat
import time
from pathlib import Path

import jax
import karate
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgate as jg
from jaxgate import cli
from jaxgate.cli import job, launchers
from jaxgate.engine import options, plan
from jaxgate.engine.loop import pool
from jaxgate.engine.runtime import scheduler
from jaxgate.files import checkpoints, runs

WALK = ["karate", "--start=33", "--target=0"]
MODEL = ["simulate", *WALK, "--alpha=2", "--beta=0.3", "--initial=reactive"]
FIXTURES = Path(__file__).parents[1] / "files" / "fixtures"


def interrupted(walkers, after, **more):
    """The last checkpoint of a run that gets a Ctrl-C in the middle of its first chunk."""
    saved = []

    def progress(done, _):
        if done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jg.simulate(karate.walk(), karate.GATE, walkers, progress=progress, checkpoint=saved.append, **more)
    jg.save_run(saved[-1], "run.npz")
    return jg.load_run("run.npz")


@pytest.fixture
def slow_engine(monkeypatch):
    """Each call is one round, and the host looks in after each few. It lists the walkers begun by then."""
    calls, call, wait = [], pool.Worker._call, scheduler.futures.wait  # noqa: SLF001

    def counted(*arguments):
        time.sleep(0.004)
        calls.append(int(arguments[-1].started))
        return call(*arguments)

    monkeypatch.setattr(options, "plan_for", lambda *_: plan.cpu_plan()._replace(threads=2, steps_a_call=1))
    monkeypatch.setattr(scheduler, "_CHUNK_COST", 1.0)
    monkeypatch.setattr(scheduler.futures, "wait", lambda tasks, timeout: wait(tasks, 0.002))
    monkeypatch.setattr(pool.Worker, "_call", counted)
    return calls


@pytest.mark.first
def test_an_interruption_keeps_the_work_within_a_chunk(slow_engine):
    unbroken = jg.simulate(karate.walk(), karate.GATE, 30_000)
    first = interrupted(30_000, 12_000)
    assert 6000 < first.walkers < 30_000
    assert_array_equal(first.times, unbroken.times[: first.walkers])
    second = interrupted(30_000, 20_000, resume=first)
    assert first.walkers < second.walkers
    assert len(first.record.under_way[0]["pools"]) == 2
    for keeps in (lambda _: None, None):
        slow_engine.clear()
        resumed = jg.simulate(karate.walk(), karate.GATE, 30_000, resume=second, checkpoint=keeps)
        assert_array_equal(resumed.times, unbroken.times)
        assert (0 in slow_engine) == (keeps is None), "only a run with checkpoints takes up its pools"


@pytest.mark.first
@pytest.mark.parametrize("most_records", [2**15, 0])
def test_an_interruption_keeps_what_was_recorded(slow_engine, monkeypatch, most_records):
    monkeypatch.setattr("jaxgate.engine.recorder._MOST_RECORDS", most_records)
    unbroken = jg.simulate(karate.walk(), karate.GATE, 9000, record=True)
    stopped = interrupted(9000, 3000, record=True)
    resumed = jg.simulate(
        karate.walk(), karate.GATE, 9000, record=True, resume=stopped, checkpoint=lambda _: None
    )
    assert_array_equal(resumed.flux(), unbroken.flux())
    assert_allclose(resumed.occupancy(True), unbroken.occupancy(True), 1e-5)


def test_a_saved_recording_opens():
    run = jg.load_run(FIXTURES / "run-format-2-recorded.npz")
    assert (run.walkers, run.model["reset"], run.pathways()[0].nodes) == (40, 0.1, (2, 1, 0))
    assert_allclose(run.occupancy().sum(), run.mean(), 1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        ["simulate", *WALK, "--waiting=Empirical:file=./data.csv", "--out=data.csv"],
        ["simulate", *WALK, "--dwell=empirical:data.csv", "--out=hard.csv"],
        ["fit", *WALK, "data.csv", "--plot=link.svg"],
        ["solve", "karate", "--start-file=data.csv", "--target=0", "--by-node=data.csv"],
        ["simulate", "karate", "--start-file=data.csv", "--target=0", "--by-edge=data.csv"],
        ["solve", "db", "--temperature=1", "--start=1", "--target=2", "--by-node=minima.csv"],
    ],
)
def test_no_output_replaces_an_input(arguments, capsys):
    Path("db").mkdir()
    files = {"data.csv": "1\n2\n3\n", "db/min.data": "0 1 1\n0 1 1\n", "db/ts.data": "1 1 1 1 2\n"}
    for name, text in files.items():
        Path(name).write_text(text)
    os.link("data.csv", "hard.csv")
    os.symlink("data.csv", "link.svg")
    os.symlink("db/min.data", "minima.csv")
    assert cli.run(arguments) == 2
    assert "would overwrite" in capsys.readouterr().err
    assert {name: Path(name).read_text() for name in files} == files


def fail_to_write(monkeypatch, times):
    failures, sync = iter(range(times)), os.fsync

    def maybe(file):
        if next(failures, None) is not None:
            raise OSError(28, "No space left on device")
        sync(file)

    monkeypatch.setattr(os, "fsync", maybe)


@pytest.mark.first
@pytest.mark.parametrize(
    "arguments",
    [[*MODEL, "--walkers=100", "--out=run.npz"], ["solve", *WALK, "--by-node=a.csv", "--plot=a.png"]],
)
@pytest.mark.filterwarnings("default:A checkpoint failed")  # One is due if compiling took long.
def test_a_result_is_printed_though_its_write_fails(arguments, monkeypatch, capsys):
    fail_to_write(monkeypatch, 99)
    assert cli.run([*arguments, "--json"]) == 2
    printed = capsys.readouterr()
    assert (json.loads(printed.out)["mean"] > 0, "No space" in printed.err, os.listdir()) == (True, True, [])


def test_one_failed_checkpoint_is_a_warning(monkeypatch):
    run = jg.simulate(karate.walk(), None, 100)
    saved = checkpoints.Checkpoints("run.npz")  # It is made last, so that no checkpoint is due yet.
    fail_to_write(monkeypatch, 1)
    saved.offer(run)
    with pytest.warns(RuntimeWarning, match="No space"):
        assert not saved.flush()
    assert saved.flush()


def test_ctrl_c_during_the_last_write_lets_it_finish(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: signal.raise_signal(signal.SIGINT))
    assert cli.run([*MODEL, "--walkers=100", "--out=run.npz"]) == 0
    assert jg.load_run("run.npz").complete


@pytest.mark.parametrize("name", ["run.npz", "run.csv"])
def test_a_finished_run_and_its_mode_outlast_an_interrupted_one(name, monkeypatch):
    assert cli.run([*MODEL, "--walkers=100", f"--out={name}"]) == 0
    os.chmod(name, 0o640)
    before, again = Path(name).read_bytes(), [*MODEL, "--walkers=200", "--seed=5", f"--out={name}"]
    with monkeypatch.context() as patch:
        patch.setattr(
            "jaxgate.simulation.stepped.check_for_traps", lambda *_: signal.raise_signal(signal.SIGINT)
        )
        assert cli.run(again) == 130
    assert Path(name).read_bytes() == before
    assert (cli.run(again), cli.run([*again, "--resume"])) == (2, 0)
    assert (len(jg.read_times(name)), stat.S_IMODE(os.stat(name).st_mode), os.listdir()) == (
        200,
        0o640,
        [name],
    )


def test_a_saved_table_that_was_cut_or_altered_is_refused():
    jg.save_run(jg.simulate(karate.walk(), None, 12, max_time=20), "run.csv")
    text = Path("run.csv").read_text()
    lines = text.splitlines(keepends=True)
    altered = [text[:cut] for cut in range(len(text) - 1)] + ["".join(lines[:3] + lines[4:])]
    altered += [text.replace("censored", "reacted", 1), text.replace("20.0", "21.0", 1), text + lines[1]]
    for content in altered:
        Path("other.csv").write_text(content)
        with pytest.raises(jg.InputError):
            jg.read_times("other.csv")
    Path("other.csv").write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert_array_equal(jg.read_times("other.csv").times, jg.read_times("run.csv").times)
    Path("other.csv").write_text((FIXTURES / "run-format-1.csv").read_text()[:-4])
    with pytest.raises(jg.InputError, match="cut or altered"):
        jg.read_times("other.csv")


@pytest.mark.parametrize("name", ["times", "about", "model_3"])
def test_a_saved_archive_that_was_altered_is_refused(name):
    jg.save_run(jg.simulate(karate.walk(), None, 12), "run.npz")
    arrays = dict(np.load("run.npz"))
    arrays[name][-2] += 1
    np.savez("run.npz", **arrays)
    with pytest.raises(jg.InputError, match="altered"):
        jg.load_run("run.npz")


def test_runs_of_every_format_open_and_resume():
    # The product chain of format 1 was rounded in another way, which a copy must remember.
    jg.save_run(jg.load_run(FIXTURES / "run-format-1-stream-2.npz"), "copy.npz")
    for path in (FIXTURES / "run-format-1-stream-2.npz", "copy.npz", FIXTURES / "run-format-2.npz"):
        earlier = jg.load_run(path)
        is_exact = "format-2" in str(path)
        with contextlib.nullcontext() if is_exact else pytest.warns(jg.AccuracyWarning, match="a few of"):
            resumed = jg.simulate(karate.walk(), karate.GATE, 200, 3, resume=earlier)
        assert_array_equal(resumed.times[:60], earlier.times)
        assert_allclose(resumed.times, jg.simulate(karate.walk(), karate.GATE, 3000, 3).times[:200], 1e-6)
    assert_array_equal(jg.read_times(FIXTURES / "run-format-2.csv").times, earlier.times)


def test_a_table_of_nodes_keeps_its_format():
    assert cli.run(["solve", "ring:4", "--start=2", "--target=0", "--target=1", "--by-node=nodes.csv"]) == 0
    now, released = (pd.read_csv(path) for path in ("nodes.csv", FIXTURES / "nodes-format-1.csv"))
    pd.testing.assert_frame_equal(now[released.columns], released)
    assert list(now.columns[:5]) == list(released.columns[:5])


def test_a_description_holds_no_times(monkeypatch):
    jg.save_run(jg.simulate(karate.walk(), None, 5000), "run.npz")
    sizes, read = [], np.lib.format.read_array
    monkeypatch.setattr(
        np.lib.format, "read_array", lambda *a, **k: sizes.append((x := read(*a, **k)).size) or x
    )
    assert (runs.load_description("run.npz").walkers, 5000 in sizes, len(sizes) > 2) == (5000, False, True)


def test_a_device_out_of_memory_gives_a_sentence(monkeypatch, capsys):
    def fail(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes")

    monkeypatch.setattr(pool.Worker, "_call", fail)
    monkeypatch.setattr(jg.ReactionTime, "mean", fail)
    assert (cli.run(MODEL), cli.run(["solve", *WALK])) == (2, 2)
    assert capsys.readouterr().err.count("Use fewer walkers") == 2


def test_mpirun_inside_sbatch_divides_the_gpus():
    environment = {"CUDA_VISIBLE_DEVICES": "0,1,2,3", "SLURM_LOCALID": "0", "OMPI_COMM_WORLD_LOCAL_SIZE": "3"}
    places = ({"OMPI_COMM_WORLD_LOCAL_RANK": str(place)} for place in range(3))
    assert [launchers.gpus_of_task(environment | place) for place in places] == [[0, 3], [1], [2]]


@pytest.mark.parametrize(
    ("environment", "coordinator"),
    [
        (
            {"SLURM_LOCALID": "0", "SLURM_STEP_NODELIST": "n[07-09,12]-ib,x", "SLURM_JOB_ID": "4097"},
            "n07-ib:61441",
        ),
        ({"SLURM_LOCALID": "0"}, None),
        ({"OMPI_COMM_WORLD_RANK": "0", "OMPI_MCA_orte_hnp_uri": "8192.0;tcp6://[::1]:5"}, "[::1]:61442"),
        ({"OMPI_COMM_WORLD_RANK": "0", "SLURM_LOCALID": "0", "SLURM_STEP_NODELIST": "other"}, None),
    ],
)
def test_the_coordinator_follows_from_the_launcher(environment, coordinator):
    assert launchers.launch_in(environment).coordinator == coordinator


def test_the_address_to_listen_on(monkeypatch):
    assert job.bind_address("127.0.0.1:99", {}) == "127.0.0.1:99"
    assert job.bind_address("127.0.0.1:99", {"JAX_COORDINATOR_BIND_ADDRESS": "[::1]:99"}) == "[::1]:99"
    monkeypatch.setattr(socket, "getaddrinfo", lambda *_: [(0, 0, 0, "", ("127.0.1.1", 99))])
    assert job.bind_address("node1:99", {}) == "[::]:99"


def test_a_bad_coordinator_is_named(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for address, cause in (("127.0.0.1", "HOST:PORT"), (f"127.0.0.1:{taken.getsockname()[1]}", "in use")):
            flags = ["--distributed", f"--coordinator={address}", "--processes=1", "--process-id=0"]
            assert (cli.run([*MODEL, *flags]), cause in capsys.readouterr().err) == (2, True)
