"""What the benchmarks share: clocks, peak memory, and tables in Markdown."""

import json
import os
import re
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np


def seconds(function, *arguments, **options):
    """The time that a call takes, and its result."""
    begin = time.perf_counter()
    result = jax.block_until_ready(function(*arguments, **options))
    return time.perf_counter() - begin, result


def median_seconds(function, repeats=5):
    """After one call that compiles."""
    function()
    return float(np.median([seconds(function)[0] for _ in range(repeats)]))


def peak_gib():
    # On Linux, getrusage counts the parent's peak too.
    if os.path.exists("/proc/self/status"):
        return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def in_new_process(function, *arguments):
    """So that peak memory and compilation belong to this call alone."""
    folder, name = os.path.split(function.__code__.co_filename)
    call = f"{name[:-3]}.{function.__name__}(*{arguments!r})"
    code = f"import json, {name[:-3]}; print(json.dumps({call}))"
    return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder or "."))


def heading(title, *columns):
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells):
    print(
        "|",
        " | ".join(f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in cells),
        "|",
        flush=True,
    )
