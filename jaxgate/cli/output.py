"""What a command prints: a table or JSON on standard output, and progress and warnings on standard error."""

import contextlib
import json
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType

import click

from ..base.errors import AccuracyWarning, InputError, SolverError
from ..base.progress import listening
from ..base.text import printable
from ..base.types import Foreign, Json, Progress
from ..files.writing import atomically
from .text import Cell, number

_LOG_INTERVAL = 10.0


def _strict(value: Json) -> Json:
    if isinstance(value, dict):
        return {str(key): _strict(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Report:
    def __init__(self, as_json: bool, plot: str | None):
        self.as_json = as_json
        self.plot = plot
        self.silent = False
        self.values: dict[str, Json] = {}
        self.notes: list[str] = []
        self._unprinted: list[str] = []
        self.failure: InputError | SolverError | None = None  # Of a step that came after the result.

    def say(self, *lines: str) -> None:
        """Lines of the readable output."""
        if not (self.as_json or self.silent):
            click.echo("\n".join(map(printable, lines)))

    @contextlib.contextmanager
    def after_the_result(self) -> Iterator[None]:
        """A failure in here, as of a write, ends the command only once the result is printed."""
        try:
            yield
        except (InputError, SolverError) as error:
            self.notes.append(str(error))
            if self.failure is not None:
                click.echo(f"Error: {printable(str(self.failure))}", err=True)
            self.failure = error

    def state(self, text: str) -> None:
        """What was read or assumed. It comes before the work, so that a misreading can be stopped."""
        self.notes.append(text)
        if not self.silent:
            click.echo(printable(text), err=self.as_json)

    def explain(self, explanation: str) -> None:
        """Show the lines of a result's `explain()`."""
        self.values["explanation"] = explanation
        self.say(*explanation.splitlines(), "")

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self._unprinted.append(text)

    def warn(self, message: Warning | str, category: type[Warning]) -> None:
        if str(message) not in self.notes and not self.silent:
            if issubclass(category, AccuracyWarning):
                self.notes.append(str(message))
            click.echo(f"Warning: {printable(str(message))}", err=True)

    def pairs(self, rows: Mapping[str, Cell]) -> None:
        width = max(len(printable(name)) for name in rows)
        for name, value in rows.items():
            self.say(f"{printable(name):{width}}  {number(value, 10)}")

    def table(self, headings: Sequence[str], rows: Sequence[Sequence[Cell]]) -> None:
        if self.as_json or self.silent:
            return
        from rich import box
        from rich.console import Console
        from rich.table import Table
        from rich.text import Text

        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for place, heading in enumerate(headings):
            table.add_column(
                Text(printable(heading)),
                justify="left" if isinstance(rows[0][place], str) and not place else "right",
            )
        for row in rows:
            table.add_row(*(Text(printable(number(cell))) for cell in row))
        # Wide enough that no number is ever cut short.
        Console(width=400, highlight=False).print(table)

    @contextlib.contextmanager
    def progress(self, task: str) -> Iterator[Progress]:
        """A bar on a terminal, and a line now and then in a log. Long solves report to it by themselves."""
        due = time.monotonic() + _LOG_INTERVAL
        bar = None
        latest = task
        since = 0.0
        if sys.stderr.isatty() and not self.silent:
            from rich import console, progress

            bar = progress.Progress(
                console=console.Console(stderr=True), transient=True, redirect_stdout=False
            )
            entry = bar.add_task(task, total=None)

        def update(step: str, done: int, total: int) -> None:
            nonlocal due, latest, since
            since = since if step == latest else time.monotonic()
            latest = step
            if bar is not None:
                # A step that is over in a moment would only make the bar flicker.
                if step == task or time.monotonic() > since + 0.3:
                    bar.update(entry, description=step, completed=done, total=total)
            elif time.monotonic() > due and not self.silent:
                click.echo(f"{step}: {done:,} of {total:,}", err=True)
                due = time.monotonic() + _LOG_INTERVAL

        with bar or contextlib.nullcontext(), listening(update):
            yield lambda done, total: update(task, done, total)

    def draw(
        self, paint: Callable[[ModuleType, Foreign], object], size: tuple[float, float] = (6.4, 4.4)
    ) -> None:
        """If a figure is wanted, save what `paint(plots, figure)` draws."""
        if self.plot is None or self.silent:
            return
        from matplotlib.figure import Figure

        from .. import plots

        figure = Figure(size, layout="constrained")
        with self.after_the_result():
            with warnings.catch_warnings(action="ignore"), atomically(self.plot) as file:
                paint(plots, figure)
                figure.savefig(file, format=Path(self.plot).suffix[1:].lower(), dpi=130)
            self.values["plot"] = self.plot
            self.note(f"The figure is in {self.plot}.")

    def close(self) -> None:
        for text in self._unprinted:
            self.say(f"Note: {text}")
        if self.as_json and not self.silent:
            sys.stdout.write(json.dumps(_strict(self.values | {"notes": self.notes}), allow_nan=False) + "\n")
        if self.failure is not None:
            raise self.failure
