"""jaxgate fit"""

import dataclasses

import numpy as np

from .._errors import Argument, InputError
from .._types import Json
from ..files.table import Spelling
from ..files.times import read_times
from ..inference.fit import fit
from ..inference.named import default_free
from ..inference.result import Fit
from ..model.line import Line
from ..model.network import Network
from .model import GateOptions, NetworkOptions, Sampling, WalkOptions, gate_file_from, network_from, walk_from
from .output import Report
from .passage import passage_from


@dataclasses.dataclass(frozen=True)
class Columns:
    column: str | None
    censored_column: str | None
    event_column: str | None
    count_column: str | None
    skip_invalid: bool


@dataclasses.dataclass(frozen=True)
class Observed:
    dead_time: float | None
    max_time: float | None
    frame: float | None
    frame_start: bool


@dataclasses.dataclass(frozen=True)
class Options:
    walk: WalkOptions
    gate: GateOptions[float]
    sampling: Sampling
    times: str
    columns: Columns
    spelling: Spelling
    observed: Observed
    free: tuple[str, ...]
    fix: tuple[str, ...]


def run(report: Report, options: Options) -> None:
    network = _network(report, options.walk.source)
    data = read_times(
        options.times, **dataclasses.asdict(options.columns), **dataclasses.asdict(options.spelling)
    )
    facts = [f"{data.counts.sum():.0f} times, {data.counts[data.censored].sum():.0f} censored", *data.notes]
    report.state(f"Read {options.times}: {'; '.join(facts)}.")
    gate, fixed = gate_file_from(options.gate), dict(map(_assignment, options.fix))
    passage = passage_from(
        report, options.sampling, walk_from(report, options.walk, network, options.gate.gamma)
    )
    guesses = {"alpha": options.gate.alpha, "beta": options.gate.beta}
    with report.progress("Fitting"):
        result = fit(
            passage,
            data,
            gate=gate,
            initial=None if gate else options.gate.initial,
            free=[
                *(name for name in default_free(gate) if name.replace(" ", "") not in fixed),
                *options.free,
            ],
            fixed=fixed,
            guess={name: rate for name, rate in guesses.items() if rate and name not in fixed},
            **dataclasses.asdict(options.observed),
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


def _network(report: Report, options: NetworkOptions) -> Network | Line:
    """Here the plain flags for a file's spelling are those of the times."""
    try:
        return network_from(report, options)
    except InputError as error:
        own = dataclasses.asdict(options.network_spelling)
        parts = (
            part._replace(name=f"network_{part.name}")
            if isinstance(part, Argument) and part.name in own
            else part
            for part in error.parts
        )
        raise InputError(*parts) from None


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        return name.replace(" ", ""), float(value)
    except ValueError:
        raise InputError(f"--fix needs NAME=VALUE, such as alpha=2, and not {text!r}.") from None


def as_values(result: Fit) -> dict[str, Json]:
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
