"""Runs in processes of their own: several devices, several hosts, and interruptions."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import karate
import pytest
from numpy.testing import assert_array_equal

import jaxgate as jg
from jaxgate import cli

MODEL = ["simulate", "karate", "--start=33", "--target=0", "--alpha=2", "--beta=0.3", "--initial=reactive"]


def launch(*arguments, **environment):
    command = [sys.executable, "-m", "jaxgate", *MODEL, *arguments]
    return subprocess.Popen(
        command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    )


def output_of(process, status=0):
    try:
        printed = process.communicate(timeout=200)[0]
    finally:
        process.kill()
    assert process.returncode == status
    return printed


def assert_is_the_plain_run(path, walkers):
    assert_array_equal(jg.read_times(path).times, jg.simulate(karate.walk(), karate.GATE, walkers, 0).times)


def test_four_devices_give_the_same_times():
    assert "4 a process" in output_of(launch("--walkers=9001", "--out=run.npz", JAX_NUM_CPU_DEVICES="4"))
    assert_is_the_plain_run("run.npz", 9001)


def run_as_a_job(status, *extras):
    """What each of two processes prints."""
    # JAX's collectives listen on the address of the host's name.
    try:
        addresses = {entry[4][0] for entry in socket.getaddrinfo(socket.gethostname(), None)}
    except OSError:
        addresses = {"unknown"}
    if not all(address.startswith(("127.", "::1")) for address in addresses):
        pytest.skip("the host's name is not a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        job = ["--distributed", f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--processes=2"]
    job += ["--walkers=9001", "--out=run.npz"]
    processes = [launch(*job, f"--process-id={rank}", *extra) for rank, extra in enumerate(extras)]
    try:
        return [output_of(process, status) for process in processes]
    finally:
        for process in processes:
            process.kill()


def test_two_processes_give_the_same_times():
    first, second = run_as_a_job(0, [], [])
    assert ("2 in the job" in first, "walkers" in second) == (True, False)
    assert_is_the_plain_run("run.npz", 9001)


def test_processes_that_disagree_all_stop_and_name_the_difference():
    assert all(
        "What differs: seed, gate." in text for text in run_as_a_job(2, [], ["--seed=1", "--beta=0.4"])
    )


@pytest.mark.parametrize(("stop", "name"), [(signal.SIGKILL, "run.npz"), (signal.SIGINT, "run.csv")])
def test_an_interrupted_run_resumes_exactly(stop, name):
    # With rtol the first chunks are small, and this one is never met.
    process, deadline = launch("--rtol=1e-6", f"--out={name}"), time.monotonic() + 200
    while not Path(name).exists() and process.poll() is None and time.monotonic() < deadline:
        time.sleep(0.02)
    process.send_signal(stop)
    output_of(process, 130 if stop == signal.SIGINT else -stop)
    walkers = len(jg.read_times(name)) + 5000
    again = [*MODEL, f"--walkers={walkers}", f"--out={name}"]
    assert cli.run(again) == cli.run([*again, "--resume", "--beta=0.4"]) == 2
    assert cli.run([*again, "--resume"]) == 0
    unbroken = []

    def stop_when_past(run):
        unbroken[:] = run.times[:walkers]
        if run.walkers >= walkers:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jg.simulate(karate.walk(), karate.GATE, rtol=1e-6, checkpoint=stop_when_past)
    assert_array_equal(jg.read_times(name).times, unbroken)
    assert os.listdir() == [name]
