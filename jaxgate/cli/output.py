"""What a command prints: a table or JSON on standard output, and progress and warnings on standard error."""

import contextlib
import functools
import json
import math
import os
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np
from rich import box
from rich.console import Console
from rich.progress import Progress
from rich.table import Table
from rich.text import Text

from .._errors import AccuracyWarning, InputError
from ..files.writing import atomically, check_writable

_LOG_INTERVAL = 10.0


def printable(text: str) -> str:
    """A label must not move the cursor or recolour the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def number(value: Any, digits: int = 6) -> str:
    if value is None or isinstance(value, str):
        return "unknown" if value is None else value
    if isinstance(value, int):
        return f"{value:,}"
    return "infinite" if np.isinf(value) else f"{float(value):.{digits}g}"


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its standard error."""
    if not (np.isfinite(value) and 0 < error < np.inf and value):
        return number(value)
    digits = int(np.clip(math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2, 1, 15))
    return f"{value:#.{digits}g}".rstrip(".") + f" +/- {error:#.2g}".rstrip(".")


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _strict(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        return _strict(value.tolist())
    if isinstance(value, list | tuple):
        return list(map(_strict, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Report:
    def __init__(self, as_json: bool, plot: str | None):
        self.as_json, self.plot, self.silent = as_json, plot, False
        self.values: dict[str, Any] = {}
        self.notes: list[str] = []
        self._unprinted: list[str] = []

    def say(self, text: str) -> None:
        """A line of the readable output."""
        if not (self.as_json or self.silent):
            click.echo(printable(text))

    def state(self, text: str) -> None:
        """What was read or assumed. It comes before the work, so that a misreading can be stopped."""
        self.notes.append(text)
        if not self.silent:
            click.echo(printable(text), err=self.as_json)

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)
            self._unprinted.append(text)

    def warn(self, message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
        if str(message) not in self.notes and not self.silent:
            self.notes.extend([str(message)] * issubclass(category, AccuracyWarning))
            click.echo(f"Warning: {printable(str(message))}", err=True)

    def pairs(self, rows: dict[str, Any]) -> None:
        width = max(map(len, rows))
        for name, value in rows.items():
            self.say(f"{name:{width}}  {number(value, 10)}")

    def table(self, headings: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        if self.as_json or self.silent:
            return
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        for place, heading in enumerate(headings):
            table.add_column(
                Text(heading), justify="left" if isinstance(rows[0][place], str) and not place else "right"
            )
        for row in rows:
            table.add_row(*(Text(printable(number(cell))) for cell in row))
        # Wide enough that no number is ever cut short.
        Console(width=400, highlight=False).print(table)

    @contextlib.contextmanager
    def progress(self, task: str) -> Iterator[Callable[[int, int], None]]:
        """A bar on a terminal, and a line now and then in a log."""
        console, due = Console(stderr=True), time.monotonic() + _LOG_INTERVAL
        shown = console.is_terminal and not self.silent
        with (
            Progress(console=console, transient=True, disable=not shown, redirect_stdout=False)
            if shown
            else contextlib.nullcontext() as bar
        ):
            entry = None if bar is None else bar.add_task(task, total=None)

            def update(done: int, total: int) -> None:
                nonlocal due
                if bar is not None and entry is not None:
                    bar.update(entry, completed=done, total=total)
                elif time.monotonic() > due and not self.silent:
                    click.echo(f"{task}: {done:,} of {total:,}", err=True)
                    due = time.monotonic() + _LOG_INTERVAL

            yield update

    def draw(self, paint: Callable[[Any, Any], Any], size: tuple[float, float] = (6.4, 4.4)) -> None:
        """If a figure is wanted, save what `paint(plots, figure)` draws."""
        if self.plot is None or self.silent:
            return
        from matplotlib.figure import Figure

        from .. import plots

        figure = Figure(size, layout="constrained")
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


def reporting(command: Callable[..., Any]) -> Callable[..., Any]:
    """Give a command --json, and a `Report` as its first argument."""

    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
    @functools.wraps(command)
    def wrapped(as_json: bool, plot: str | None = None, **options: Any) -> Any:
        if plot is not None:
            check_writable(plot, (".png", ".svg", ".pdf", ".jpg"))
        _protect_inputs(options)
        report = Report(as_json, plot)
        with warnings.catch_warnings(action="always", category=AccuracyWarning):
            warnings.showwarning = report.warn  # type: ignore[assignment]
            status = command(report, **options)
        report.close()
        return status

    return wrapped


def _protect_inputs(options: dict[str, Any]) -> None:
    out = options.get("out") or ""
    for name, value in options.items() if out and os.path.exists(out) else ():
        path = re.sub(r"^empirical:(file=)?", "", value) if isinstance(value, str) else ""
        if name != "out" and os.path.exists(path) and os.path.samefile(path, out):
            raise InputError(f"--out would overwrite {path}, which is an input.")


plot_option = click.option("--plot", metavar="FILE", help="Save a figure as .png, .svg or .pdf.")
