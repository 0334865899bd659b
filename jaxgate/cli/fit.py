"""jaxgate fit"""

import dataclasses
import functools
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..base.errors import Argument, InputError
from ..base.types import Foreign, Json
from ..files.node_table import NodeTable
from ..files.table import Spelling
from ..files.times import measurements_of, read_observed
from ..inference.fit import fit, fit_means
from ..inference.named import default_free
from ..inference.result import Fit
from ..model.gate import Gate
from ..model.network import Network
from ..model.passage import Passage
from ..model.unbounded import Unbounded
from ..results.columns import Observed, Wanted
from .model import (
    GateOptions,
    NetworkOptions,
    Sampling,
    WalkOptions,
    network_from,
    node_table_from,
    other_gate_from,
    walk_from,
)
from .output import Report
from .passage import passage_from


@dataclasses.dataclass(frozen=True)
class ColumnOptions:
    column: str | None
    censored_column: str | None
    event_column: str | None
    count_column: str | None
    target_column: str | None
    condition_column: str | None
    stderr_column: str | None
    skip_invalid: bool


@dataclasses.dataclass(frozen=True)
class ObservationOptions:
    dead_time: float | None
    max_time: float | None
    frame: float | None
    frame_start: bool


@dataclasses.dataclass(frozen=True)
class FitRequest:
    walk: WalkOptions
    gate: GateOptions[float]
    sampling: Sampling
    times: tuple[str, ...]
    condition: tuple[str, ...]
    vary: str | None
    means: bool
    profiles: bool
    columns: ColumnOptions
    spelling: Spelling
    observed: ObservationOptions
    free: tuple[str, ...]
    fix: tuple[str, ...]
    separate: tuple[str, ...]


class _Set(NamedTuple):
    condition: str | None
    rows: Observed
    is_whole_run: bool


def run(report: Report, options: FitRequest) -> None:
    network = _network(report, options.walk.source)
    is_means = options.means or options.columns.stderr_column is not None
    sets = [
        part for position in range(len(options.times)) for part in _read(report, options, position, is_means)
    ]
    table = node_table_from(report, options.walk, network)
    gate = other_gate_from(options.gate, table)
    fixed = dict(map(_assignment, options.fix))
    conditions = [one.condition for one in sets for _ in range(one.rows.times.size if is_means else 1)]
    passages, factors = _passages(report, options, network, table, gate, conditions)
    guesses = {} if gate else {"alpha": options.gate.alpha, "beta": options.gate.beta}
    held = {name.replace(" ", "") for name in fixed}
    request: dict[str, Json] = {
        "gate": gate,
        "initial": None if gate else options.gate.initial,
        "free": [
            *(name for name in default_free(gate, passages[0]) if name.replace(" ", "") not in held),
            *options.free,
        ],
        "fixed": fixed,
        "guess": {name: rate for name, rate in guesses.items() if rate and name not in held},
        "factors": factors,
        "separate": options.separate,
    }
    if options.separate:
        names = [one.rows.name for one in sets]
        report.state("The data sets are " + ", ".join(f"[{k}] {name}" for k, name in enumerate(names)) + ".")
    observed = dataclasses.asdict(options.observed)
    with report.progress("Fitting") as progress:
        if is_means:
            for name, value in observed.items():
                if value:
                    raise InputError(Argument(name), " is for times, and does not apply to means.")
            means, errors = np.hstack([np.array([one.rows.times, one.rows.stderr], float) for one in sets])
            result = fit_means(passages, means, errors, progress=progress, **request)
        else:
            data = [measurements_of(one.rows, one.is_whole_run) for one in sets]
            result = fit(passages, data, progress=progress, **request, **observed)
    report.values |= as_values(result)
    report.notes += [note for note in result.notes if note not in report.notes]
    if not np.isfinite(result.ungated.aic):
        report.notes.append("The ungated model cannot give these data, so its likelihood is null.")
    if result.goodness.p_value is None:
        report.notes.append("There are too few data for a test of the fit.")
    report.say(*str(result).splitlines())
    _draw(report, result, options.profiles or is_means)


def _draw(report: Report, result: Fit, with_profiles: bool) -> None:
    """The data and the fit, unless they are means, and below them the profiles if those are wanted."""
    count = len(result.profiles) if with_profiles else 0
    columns = min(count, 4) or 1
    rows = -(-count // columns)
    heights = [4.4] if result.comparisons else []
    if count:
        heights.append(2.6 * rows)

    def paint(plots: ModuleType, figure: Foreign) -> None:
        parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False).ravel()
        if result.comparisons:
            plots.fit(result, axes=parts[0].subplots(2, sharex=True, height_ratios=(3, 1)))
        if count:
            axes = [parts[-1].add_subplot(rows, columns, place + 1) for place in range(count)]
            plots.fit(result, axes=axes, profiles=True)

    if heights:
        report.draw(paint, (max(6.4, 3.2 * columns), sum(heights)))


def _read(report: Report, options: FitRequest, position: int, is_means: bool) -> list[_Set]:
    """The data sets of one file."""
    if options.condition and (
        len(options.condition) != len(options.times) or options.columns.condition_column
    ):
        raise InputError("--condition needs one value for each file, and cannot go with --condition-column.")
    *names, skip_invalid = dataclasses.astuple(options.columns)
    path = options.times[position]
    wanted = Wanted(*names)
    notes = list[str]()
    wanted = wanted._replace(stderr=wanted.stderr or "stderr") if is_means else wanted
    read, is_whole_run = read_observed(path, wanted, skip_invalid, options.spelling, notes)
    if is_means and (read.censored.any() or read.counts is not None or read.target is not None):
        raise InputError(f"{path}: Means cannot have censoring, counts or targets.")
    counts = np.ones(read.times.size) if read.counts is None else read.counts
    facts = (
        f"{counts.size} means"
        if is_means
        else f"{counts.sum():.0f} times, {counts[read.censored].sum():.0f} censored"
    )
    report.state(f"Read {path}: {'; '.join([facts, *notes])}.")
    if read.condition is None:
        return [_Set(options.condition[position] if options.condition else None, read, is_whole_run)]
    texts = read.condition.astype(str)
    if "" in texts:
        raise InputError(f"{path}: A row has no condition.")
    return [
        _Set(
            text,
            read.only(texts == text)._replace(
                name=text if len(options.times) == 1 else f"{read.name}: {text}"
            ),
            is_whole_run,
        )
        for text in dict.fromkeys(texts.tolist())
    ]


def _passages(
    report: Report,
    options: FitRequest,
    network: Network | Unbounded,
    table: NodeTable | None,
    gate: Gate | None,
    conditions: list[str | None],
) -> tuple[list[Passage], dict[str, list[float]] | None]:
    """One for each condition, and the factors on the parameter that the conditions vary."""
    vary = options.vary
    walk = options.walk
    if vary is not None and None in conditions:
        raise InputError("--vary needs the conditions, from --condition or --condition-column.")

    @functools.cache
    def passage(condition: str | None) -> Passage:
        changed = walk if condition is None else dataclasses.replace(walk, **{str(vary): (condition,)})  # type: ignore[arg-type]
        one = walk_from(report, changed, network, table, options.gate.gamma)
        return passage_from(report, options.sampling, one, gate)

    if vary in ("start", "target"):
        if getattr(walk, vary) or getattr(walk, f"{vary}_file"):
            raise InputError(f"With --vary {vary} the conditions are the {vary}s, so leave out --{vary}.")
        return list(map(passage, conditions)), None
    if vary is None and len(conditions) > 1 and not options.separate:
        report.state(f"All {len(conditions)} data sets get the same model (see --vary and --separate).")
    try:
        factors = (
            None if vary is None else {vary: [float(str(text).replace(",", ".")) for text in conditions]}
        )
    except ValueError as error:
        raise InputError(f"As factors on {vary}, the conditions must be numbers: {error}.") from None
    return [passage(None)] * len(conditions), factors


def _network(report: Report, options: NetworkOptions) -> Network | Unbounded:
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
        return name.strip(), float(value)
    except ValueError:
        raise InputError(f"--fix needs NAME=VALUE, such as alpha=2, and not {text!r}.") from None


def as_values(result: Fit) -> dict[str, Json]:
    return {
        "parameters": {name: estimate._asdict() for name, estimate in result.parameters.items()},
        "derived": {name: estimate._asdict() for name, estimate in result.derived.items()},
        "covariance": result.covariance,
        "log_likelihood": result.log_likelihood,
        "aic": result.aic,
        "bic": result.bic,
        "converged": result.converged,
        "ungated": result.ungated._asdict(),
        "goodness": result.goodness._asdict(),
    }
