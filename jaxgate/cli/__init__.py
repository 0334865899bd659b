"""The `jaxgate` command. Nothing that its help needs imports JAX, NumPy or SciPy."""

import gc
import signal
import sys
from collections.abc import Sequence

import click

from ..base.errors import InputError, SolverError
from ..base.text import printable
from .commands import jaxgate

__all__ = ["jaxgate", "main", "run"]


def run(arguments: Sequence[str], as_program: bool = False) -> int:
    """The exit status: 0, 1 for a failed validation, 2 for bad input and 130 for an interruption."""
    try:
        return int(jaxgate.main(list(arguments), "jaxgate", standalone_mode=False, obj=as_program) or 0)
    except click.ClickException as error:
        error.show()
    except (InputError, SolverError) as error:
        click.echo(f"Error: {printable(str(error))}", err=True)
    except MemoryError as error:
        cause = printable(str(error))
        advice = "" if "Use " in cause else " Use fewer walkers, times or points, or a smaller network."
        click.echo(f"Error: This does not fit in memory. {cause}{advice}", err=True)
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return 130
    return 2


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    # A scheduler's request to stop should save the run, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Imports and tracing make many objects and little garbage. Searching them, also at exit, is slow.
    gc.set_threshold(100_000)
    status = run(sys.argv[1:], as_program=True)
    gc.freeze()
    if status and "--distributed" in sys.argv:
        from .job import abandon_cluster

        abandon_cluster(status)
    sys.exit(status)
