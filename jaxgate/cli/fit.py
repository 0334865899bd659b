"""jaxgate fit"""

from typing import Any

import click
import numpy as np

from .._errors import InputError
from ..files.times import read_times
from ..inference.fit import default_free, fit
from ..inference.result import Fit
from . import options
from .model import SPELLING, gate_file_from, network_from, passage_from, walk_from
from .output import Report, plot_option, reporting


@click.command("fit")
@options.network
@click.argument("times")
@options.walk
@options.gate(float, "; a first guess if it is free")
@click.option("--free", multiple=True, metavar="NAME", help="Also fit this, such as gamma or waiting.rate.")
@click.option("--fix", multiple=True, metavar="NAME=VALUE", help="Hold a parameter, such as alpha=2.")
@click.option("--column", metavar="C", help="That of the times: a heading, or a position from 1.")
@click.option("--censored-column", metavar="C", help="True where a run was stopped before it reacted.")
@click.option("--event-column", metavar="C", help="True where a run reacted.")
@click.option("--count-column", metavar="C", help="How often each row was seen.")
@click.option("--skip-invalid", is_flag=True, help="Skip rows whose time is text or NaN.")
@click.option("--dead-time", type=float, help="Reactions before this time were missed.")
@click.option("--max-time", type=float, help="Times that reach this one are censored.")
@click.option("--frame", type=float, help="Times are known only to a camera frame of this length.")
@click.option("--frame-start", is_flag=True, help="A time marks the start of its frame, not the end.")
@click.option("--method", type=click.Choice(["exact", "hybrid"]), default="exact", show_default=True)
@options.sampling(1_000_000)
@options.max_hops
@options.spelling("", "the times")
@options.spelling("network-")
@plot_option
@reporting
def command(report: Report, **given: Any) -> None:
    """Infer the gate's rates from a file of reaction TIMES."""
    try:
        network = network_from(report, given, "network_")
    except InputError as error:
        message = str(error)
        for name in SPELLING:
            message = message.replace(f"--{name}", f"--network-{name}").replace(
                f"--no-{name}", f"--no-network-{name}"
            )
        raise InputError(message) from None
    reading = (*SPELLING, "column", "censored_column", "event_column", "count_column", "skip_invalid")
    data = read_times(given["times"], **{name: given[name] for name in reading})
    facts = [f"{data.counts.sum():.0f} times, {data.counts[data.censored].sum():.0f} censored", *data.notes]
    report.state(f"Read {given['times']}: {'; '.join(facts)}.")
    gate, fixed = gate_file_from(given), dict(map(_assignment, given["fix"]))
    passage = passage_from(report, given, walk_from(report, given, network, given["gamma"]))
    with report.progress("Fitting"):
        result = fit(
            passage,
            data,
            gate=gate,
            initial=None if gate else given["initial"],
            free=[
                *(name for name in default_free(passage, gate) if name.replace(" ", "") not in fixed),
                *given["free"],
            ],
            fixed=fixed,
            guess={name: given[name] for name in ("alpha", "beta") if given[name] and name not in fixed},
            **{name: given[name] for name in ("dead_time", "max_time", "frame", "frame_start")},
        )
    report.values |= as_values(result)
    report.notes += [note for note in result.notes if note not in report.notes]
    if not np.isfinite(result.ungated.aic):
        report.notes.append("The ungated model cannot give these data, so its likelihood is null.")
    if result.goodness.p_value is None:
        report.notes.append("There are too few data for a test of the fit.")
    report.say(str(result))
    report.draw(
        lambda plots, figure: plots.fit(result, axes=figure.subplots(2, sharex=True, height_ratios=(3, 1)))
    )


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name.replace(" ", ""), float(value)
    except ValueError:
        raise InputError(f"--fix needs NAME=VALUE, such as alpha=2, and not {text!r}.") from None


def as_values(result: Fit) -> dict[str, Any]:
    return {
        "parameters": {name: estimate._asdict() for name, estimate in result.parameters.items()},
        "derived": {name: estimate._asdict() for name, estimate in result.derived.items()},
        "covariance": result.covariance,
        "log_likelihood": result.log_likelihood,
        "aic": result.aic,
        "converged": result.converged,
        "ungated": result.ungated._asdict(),
        "goodness": result.goodness._asdict(),
    }
