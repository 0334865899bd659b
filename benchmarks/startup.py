"""How long a command takes, beside a Python that only starts JAX."""

import os
import subprocess
import sys
import tempfile

import numpy as np
from measure import heading, row, seconds

MODEL = "karate --start 33 --target 0"
COMMANDS = {
    "--help": "--help",
    "simulate": f"simulate {MODEL} --alpha 0.05 --beta 0.02",
    "sweep --method hybrid": f"sweep {MODEL} --alpha 1 --beta 1e-3:1e3:200",
    "fit": f"fit {MODEL} times.csv",
}


def python(arguments, folder, cache=""):
    environment = {**os.environ, "JAXGATE_CACHE": cache}
    # An installed package has its bytecode.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    command = [sys.executable, *arguments]
    return seconds(subprocess.run, command, cwd=folder, env=environment, check=True, capture_output=True)[0]


def ratios(command, folder):
    """The bare Python runs before, between and after, since the machine's speed drifts."""
    bare = ["-c", "import jax.numpy as jnp" + ("; jnp.zeros(1)" if command != "--help" else "")]
    ours = ["-m", "jaxgate", *command.split()]
    with tempfile.TemporaryDirectory() as cache:
        before, cold, between, warm, after = (
            python(one, folder, cache) for one in (bare, ours, bare, ours, bare)
        )
    return between, 2 * cold / (before + between), 2 * warm / (between + after)


def main():
    heading("Start-up", "Command", "Python with JAX (s)", "Ratio, empty cache", "Ratio, warm cache")
    with tempfile.TemporaryDirectory() as folder:
        python(["-m", "jaxgate", *COMMANDS["simulate"].split(), "--walkers=2000", "--out=times.csv"], folder)
        for name, command in COMMANDS.items():
            row(name, *np.median([ratios(command, folder) for _ in range(3)], axis=0).tolist())
