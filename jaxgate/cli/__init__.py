"""The `jaxgate` command."""

import hashlib
import os
import platform
import signal
import sys
from collections.abc import Sequence
from pathlib import Path

import click
import jax

from .._errors import InputError, SolverError
from .._version import __version__
from . import demo, fit, info, simulate, solve, sweep, validate
from .output import printable


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="jaxgate")
def jaxgate() -> None:
    """Gated reactions on networks. Begin with `jaxgate demo`.

    NETWORK is a file, or one of: karate, line, chain:N, ring:N, lattice:NxM, torus:NxMxK.
    """


for module in (demo, info, simulate, solve, sweep, fit, validate):
    jaxgate.add_command(module.command)


def run(arguments: Sequence[str]) -> int:
    """The exit status: 0, 1 for a failed validation, 2 for bad input and 130 for an interruption."""
    try:
        with jax.enable_x64(True):
            return jaxgate.main(list(arguments), "jaxgate", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
    except (InputError, SolverError) as error:
        click.echo(f"Error: {printable(str(error))}", err=True)
    except MemoryError:
        click.echo(
            "Error: This does not fit in memory. Use fewer walkers or points, or the hybrid method.", err=True
        )
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return 130
    return 2


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # A scheduler's request to stop should save the run, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    _keep_compiled_code()
    sys.exit(run(sys.argv[1:]))


def _keep_compiled_code() -> None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = os.environ.get("JAXGATE_CACHE", os.path.join(home, "jaxgate"))
    if not root or os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        return
    try:
        # Hosts of a cluster share a home, but code compiled for one processor can crash another.
        about = Path("/proc/cpuinfo").read_text() if os.path.exists("/proc/cpuinfo") else ""
        features = next((line for line in about.splitlines() if line.startswith(("flags", "Features"))), "")
        folder = Path(root, hashlib.sha256((platform.machine() + features).encode()).hexdigest()[:12])
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
