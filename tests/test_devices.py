"""Several devices, and the command that checks a new one."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOUR_DEVICES = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
QUICK = ("eager", "simulate", "sample_passage", "likelihood")
DEEP = ("mean", "wider simulation", "splitting", "inversion", "quantile", "occupancy", "on the host")


def python(*arguments, **settings):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | settings, timeout=900)
    assert done.returncode == 0, done.stdout[-1000:] + done.stderr[-3000:]
    return done.stdout


@pytest.mark.first
@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.deep) for name in DEEP)])
def test_four_devices_give_what_one_does(name):
    python(ROOT / "tests" / "on_four_devices.py", name, **FOUR_DEVICES)


def test_the_manuals_training_step_spreads_over_four_devices():
    page = (ROOT / "docs" / "devices.md").read_text()
    code = "".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S))
    assert "shard_map" in code
    assert python("-c", code + "print(keys.sharding.num_devices)", **FOUR_DEVICES) == "4\n"


@pytest.mark.cpu
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="Only Linux pins a process to a core.")
def test_one_core_is_enough_for_a_call_to_the_host():
    python(ROOT / "tests" / "on_one_core.py")


def test_the_cuda_kernel_is_right_in_numbas_simulator():
    code = """
import kernel, models, numpy as np, scipy.sparse as sp
from oracle import SIGMAS, Chain, random_weights

weights = random_weights(0, 4) * (1 - np.eye(4))
for gate, rates in ((models.FLIPPING, None), (models.INACTIVATING, 2.0)):
    found = kernel.simulate(models.Model(sp.csr_array(weights), 2, [0], 0, rates, gate=gate), 2048)
    want = Chain(weights, 2, 0, gate, np.eye(len(gate))[0], rates or weights.sum(axis=1)).moment()
    assert abs(found.mean - want) < SIGMAS * found.stderr < 0.3 * want, (found, want)
"""
    folders = os.pathsep.join(str(ROOT / name) for name in ("", "benchmarks", "tests"))
    python("-W", "ignore:overflow", "-c", code, NUMBA_ENABLE_CUDASIM="1", PYTHONPATH=folders)


def checked(*options):
    python(ROOT / "scripts" / "check_device.py", "--out", "found", *options)
    found = json.loads(Path("found/device.json").read_text())
    assert all(row["name"] in Path("found/device.md").read_text() for row in found["rows"])
    return found["passed"], {row["name"]: row["status"] for row in found["rows"]}


def test_the_device_check_gives_answers_and_timings():
    rows = {"validate: star": "right", "power lines as rates": "right"}
    assert checked("--only", *rows) == (True, rows)


def test_a_crash_a_hang_or_a_wrong_answer_costs_the_device_check_one_row():
    Path("device_check").mkdir()
    for name in ("workers.py", "report.py"):
        Path("device_check", name).write_text((ROOT / "scripts" / "device_check" / name).read_text())
    Path("device_check/answers.py").write_text("""
import os, time
from .workers import WrongAnswer

def run(name):
    if name == "wrong":
        raise WrongAnswer("2 + 2 = 5")
    {"crash": lambda: os._exit(3), "hang": lambda: time.sleep(600), "fine": lambda: None}[name]()
    return {"Value": 1.0}
""")
    Path("drive.py").write_text("""
import time, pathlib
from device_check.report import Report
from device_check.workers import Row, run_rows

if __name__ == "__main__":
    rows = [Row("answers", name) for name in ("crash", "hang", "wrong", "fine")]
    list(run_rows(rows, 1, time.monotonic() + 300, 10))
    print(*(row.status for row in rows))
    print(*(Report(pathlib.Path(), {}, [row]).status() for row in rows))
""")
    assert python("drive.py").split() == ["failed", "cut", "wrong", "right", "1", "2", "1", "0"]
