"""Runs in processes of their own: several devices, several hosts, and interruptions."""

import contextlib
import importlib.util
import json
import os
import re
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import karate
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgate as jg
from jaxgate import cli
from jaxgate.cli.launchers import gpus_of_task

MODEL = ["simulate", "karate", "--start=33", "--target=0", "--alpha=2", "--beta=0.3", "--initial=reactive"]


def launch(*arguments, before="", stderr=subprocess.STDOUT, **environment):
    """`before` is Python that runs first."""
    command = [sys.executable, "-c", f"{before}\nfrom jaxgate.cli import main\nmain()", *MODEL, *arguments]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=stderr, text=True
    )


def wait_for(path, process):
    deadline = time.monotonic() + 200
    while not Path(path).exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)


def output_of(process, status=0):
    try:
        printed = process.communicate(timeout=200)[0]
    finally:
        process.kill()
    assert process.returncode == status
    return printed


def assert_is_the_plain_run(path, walkers):
    assert_array_equal(jg.read_times(path).times, jg.simulate(karate.walk(), karate.GATE, walkers, 0).times)


@pytest.mark.deep
def test_four_devices_give_the_same_times():
    assert "4 a process" in output_of(launch("--walkers=9001", "--out=run.npz", JAX_NUM_CPU_DEVICES="4"))
    assert_is_the_plain_run("run.npz", 9001)


@contextlib.contextmanager
def job_of(*arguments):
    """A process for each list of arguments. The first sees one core, and each has one more device."""
    # JAX's collectives listen on the address of the host's name.
    try:
        addresses = {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)}
    except OSError:
        addresses = {"unknown"}
    if not all(address.startswith(("127.", "::1")) for address in addresses):
        pytest.skip("the host's name is not a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        job = ["--distributed", f"--coordinator=127.0.0.1:{probe.getsockname()[1]}"]
    one_core = "import os\nos.sched_setaffinity(0, [min(os.sched_getaffinity(0))])" * (
        sys.platform == "linux"
    )
    processes = [
        launch(
            *job,
            f"--processes={len(arguments)}",
            f"--process-id={rank}",
            *own,
            before=one_core * (not rank),
            JAX_NUM_CPU_DEVICES=str(1 + rank),
        )
        for rank, own in enumerate(arguments)
    ]
    try:
        yield processes
    finally:
        for process in processes:
            process.kill()
            process.communicate()


def run_as_a_job(status, *arguments):
    with job_of(*arguments) as processes:
        return [output_of(process, status) for process in processes]


def test_two_processes_with_unlike_cores_and_devices_give_the_same_times():
    first, second = run_as_a_job(0, *[["--walkers=20001", "--out=run.npz"]] * 2)
    assert ("2 in the job" in first, "walkers" in second) == (True, False)
    assert_is_the_plain_run("run.npz", 20001)


@pytest.mark.parametrize(
    "asked", [{"rtol": 0.004}, pytest.param({"walkers": 300_000}, marks=pytest.mark.deep)]
)
def test_processes_that_keep_no_times_give_the_same_summary(asked):
    flags = [f"--{name}={value}" for name, value in asked.items()]
    printed = json.loads(re.search("{.*}", run_as_a_job(0, *[[*flags, "--json"]] * 2)[0])[0])
    run = jg.simulate(karate.walk(), karate.GATE, **asked)
    assert_allclose(
        [printed[name] for name in ("walkers", "mean", "stderr")],
        [run.walkers, run.mean(), run.stderr()],
        1e-13,
    )


@pytest.mark.deep
def test_recorded_counts_add_up_across_processes():
    run_as_a_job(0, *[["--walkers=20001", "--by-edge=edges.csv"]] * 2)
    alone = jg.simulate(karate.walk(), karate.GATE, 20001, record=True)
    assert_allclose(pd.read_csv("edges.csv")["flux"], alone.flux(), 1e-12)


def test_processes_that_disagree_all_stop_and_name_the_difference():
    assert all(
        "What differs: seed, gate." in text for text in run_as_a_job(2, [], ["--seed=1", "--beta=0.4"])
    )


@pytest.mark.parametrize(
    ("victim", "stop", "resumers"),
    [
        (1, signal.SIGKILL, 1),
        pytest.param(0, signal.SIGKILL, 3, marks=pytest.mark.deep),
        pytest.param(1, signal.SIGTERM, 2, marks=pytest.mark.deep),
    ],
)
def test_when_one_process_dies_all_stop_and_any_number_resume(victim, stop, resumers):
    with job_of(*[["--rtol=1e-6", "--out=run.npz"]] * 2) as processes:
        wait_for("run.npz", processes[0])
        processes[victim].send_signal(stop)
        printed = processes[1 - victim].communicate(timeout=60)[0]
        assert processes[1 - victim].returncode != 0
    # Without the coordinator, JAX may end a process before jaxgate does.
    assert re.search("of the job has (died|stopped)" + "|distributed service" * (victim == 0), printed)
    saved = jg.load_run("run.npz")
    again = [f"--walkers={saved.walkers + 5000}", "--out=run.npz", "--resume"]
    if resumers == 1:
        assert cli.run([*MODEL, *again]) == 0
    else:
        run_as_a_job(0, *[again] * resumers)
    assert_array_equal(jg.read_times("run.npz").times, unbroken_times(saved.walkers + 5000))


def unbroken_times(walkers):
    """The first of a run with a tolerance that is never met."""
    times = []

    def stop_when_past(run):
        if run.walkers >= walkers:
            times.append(run.times[:walkers])
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jg.simulate(karate.walk(), karate.GATE, rtol=1e-6, checkpoint=stop_when_past)
    return times[0]


@pytest.mark.first
@pytest.mark.parametrize(
    ("stop", "name"),
    [(signal.SIGKILL, "run.npz"), pytest.param(signal.SIGINT, "run.csv", marks=pytest.mark.deep)],
)
def test_an_interrupted_run_resumes_exactly(stop, name):
    # With rtol the first chunks are small, and this one is never met.
    wait_for(name, process := launch("--rtol=1e-6", f"--out={name}"))
    process.send_signal(stop)
    output_of(process, 130 if stop == signal.SIGINT else -stop)
    walkers = len(jg.read_times(name)) + 5000
    again = [*MODEL, f"--walkers={walkers}", f"--out={name}"]
    assert cli.run(again) == cli.run([*again, "--resume", "--beta=0.4"]) == 2
    assert cli.run([*again, "--resume"]) == 0
    assert_array_equal(jg.read_times(name).times, unbroken_times(walkers))
    assert os.listdir() == [name]


def test_a_process_that_skips_the_saved_times_stops_with_the_first():
    jg.save_run(jg.simulate(karate.walk(), karate.GATE, 5000), "run.npz")
    run_as_a_job(0, *[["--rtol=0.004", "--out=run.npz", "--resume"]] * 2)
    run = jg.load_run("run.npz")
    assert run.stderr() < 0.004 * run.mean() < 2 * run.stderr()


@pytest.mark.deep
def test_ctrl_c_works_while_peers_are_awaited():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = probe.getsockname()
    process = launch(
        "--distributed", f"--coordinator=127.0.0.1:{address[1]}", "--processes=2", "--process-id=0"
    )
    for _ in range(600):
        with contextlib.suppress(OSError), socket.create_connection(address):
            break
        time.sleep(0.1)
    process.send_signal(signal.SIGINT)
    assert "Interrupted" in output_of(process, 130)


def test_a_full_disk_gives_a_clear_error_and_leaves_the_earlier_file():
    jg.save_run(jg.simulate(karate.walk(), karate.GATE, 2100, 0), "run.npz")
    limit = "import resource\nresource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))"
    again = ["--walkers=20000", "--out=run.npz", "--resume"]
    printed = output_of(launch(*again, before=limit, JAXGATE_CACHE=""), 2)
    assert ("File too large" in printed, "Traceback" in printed, os.listdir()) == (True, False, ["run.npz"])
    assert cli.run([*MODEL, *again]) == 0
    assert_is_the_plain_run("run.npz", 20_000)


@pytest.mark.deep
def test_a_truncated_cache_heals():
    output_of(launch("--walkers=100", JAXGATE_CACHE="cache"))
    entry = max(Path("cache").glob("*/*"), key=lambda path: path.stat().st_size)
    entry.write_bytes(broken := entry.read_bytes()[:2000])
    assert "Warning" not in output_of(launch("--walkers=100", JAXGATE_CACHE="cache"))
    assert entry.stat().st_size > len(broken)


def test_a_terminal_gets_a_bar_and_its_cursor_back():
    screen, terminal = os.openpty()
    process, shown = launch("--walkers=3e6", "--json", stderr=terminal, TERM="xterm"), b""
    os.close(terminal)
    with contextlib.suppress(OSError), open(screen, "rb", 0) as file:
        while part := file.read(4096):
            shown += part
    assert json.loads(output_of(process))["walkers"] == 3 * 10**6
    frames = re.findall(rb"([A-Z][a-z]+) \S+ +(\d+)%", re.sub(rb"\x1b\[[\d;?]*[a-zA-Z]", b"", shown))
    assert frames[-1] == (b"Simulating", b"100")
    assert shown.rindex(b"\x1b[?25h") > shown.rindex(b"\x1b[?25l")


@pytest.mark.parametrize(
    ("platforms", "flags", "status", "said"),
    [
        ("", [], 0, "runs on the CPU.*xla_cuda99: the driver is too old"),
        ("", ["--device=gpu"], 2, "no 'gpu' device.*the driver is too old"),
        ("cuda", [], 2, "cannot start 'cuda'.*the driver is too old"),
        ("cuda", ["--device=cpu"], 0, "device +cpu"),
    ],
)
def test_a_back_end_that_fails_to_start_is_named_with_the_cause(platforms, flags, status, said):
    if importlib.util.find_spec("jax_plugins") or importlib.util.find_spec("libtpu"):
        pytest.skip("a real back end is installed")
    Path("jax_plugins").mkdir()
    Path("jax_plugins/xla_cuda99.py").write_text("def initialize(): raise OSError('the driver is too old')")
    process = launch("--walkers=100", *flags, JAX_PLATFORMS=platforms, PYTHONPATH=os.getcwd())
    assert re.search(said, output_of(process, status))


@pytest.mark.parametrize(
    ("visible", "slurm", "gpus"),
    [
        ("0,1,2,3", {"LOCALID": "2", "STEP_TASKS_PER_NODE": "4(x2)"}, [2]),
        ("0,1,2,3", {"LOCALID": "0", "STEP_TASKS_PER_NODE": "1(x2)"}, [0, 1, 2, 3]),
        ("0,1,2,3", {"LOCALID": "1", "STEP_TASKS_PER_NODE": "4,2", "NODEID": "1"}, [1, 3]),
        ("3", {"LOCALID": "3", "STEP_TASKS_PER_NODE": "4"}, [0]),
        ("0,1", {"LOCALID": "1", "STEP_TASKS_PER_NODE": "2", "GPUS_PER_TASK": "2"}, [0, 1]),
        ("", {"LOCALID": "1"}, None),
    ],
)
def test_each_slurm_task_takes_its_share_of_the_gpus_that_it_sees(visible, slurm, gpus):
    environment = {"CUDA_VISIBLE_DEVICES": visible} | {f"SLURM_{name}": text for name, text in slurm.items()}
    assert gpus_of_task(environment) == gpus
