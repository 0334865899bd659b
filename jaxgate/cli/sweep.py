"""jaxgate sweep"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from types import ModuleType

import numpy as np

from ..base.errors import InputError
from ..base.types import Foreign, Reals, Vector
from ..engine.tails import tails_of_legs
from ..files.node_table import NodeTable
from ..laws.parametric import Exponential
from ..laws.sample import jackknife_covariance, samples_in
from ..model.gate import Gate, with_rates
from ..model.passage import Passage
from ..theory.limits import lambda_star
from ..theory.reaction import ReactionTime, is_censored
from ..theory.resetting import optimal_reset
from .flags import MOST_POINTS
from .model import (
    EventRates,
    GateOptions,
    Sampling,
    WalkOptions,
    explain_infinite_mean,
    network_from,
    node_table_from,
    other_gate_from,
    rates_from,
    walk_from,
)
from .output import Report
from .passage import passage_from
from .text import with_error

Columns = dict[str, Vector]
Point = dict[str, float]  # One value from each grid but those of the gate.
_SETTERS: dict[str, Callable[[Passage, float], Passage]] = {
    "gamma": lambda passage, gamma: passage.with_dwell(Exponential(gamma)),
    "reset": Passage.with_reset,
    "decay": Passage.with_decay,
    "reaction_rate": Passage.with_reaction_rate,
}
_MOST_CURVES = 12
_MOST_OPTIMA = 200
_TOO_MANY_POINTS = f"A sweep takes at most {MOST_POINTS:,} points."


@dataclasses.dataclass(frozen=True)
class SweepRequest:
    walk: WalkOptions
    gate: GateOptions[Vector]
    sampling: Sampling
    reactive_fraction: float | None
    solver: str | None
    explain: bool


def run(report: Report, options: SweepRequest) -> None:
    events = options.walk.events.given()
    grids = events if options.gate.gamma is None else {"gamma": options.gate.gamma} | events
    network = network_from(report, options.walk.source)
    table = node_table_from(report, options.walk, network)
    gate, rates = _gates(report, options, table, math.prod(grid.size for grid in grids.values()))
    if options.walk.dwell is not None and options.gate.gamma is not None:
        raise InputError("--gamma and --dwell both set the wait on the target. Give one.")
    # The walk has the largest of each rate, so that it keeps the nodes that only a reset leaves.
    largest = EventRates(**{name: grid.max(keepdims=True) for name, grid in events.items()})
    walk = walk_from(report, dataclasses.replace(options.walk, events=largest), network, table)
    passage = passage_from(report, options.sampling, walk, gate, options.solver)
    has_variance = not events and bool(tails_of_legs(walk.layout).exponent.min() > 2)
    points = _points(grids)
    size = max(map(len, rates.values()), default=1)
    parts = []
    with report.progress("Sweeping") as progress:
        for point in points:
            means = _means(report, ReactionTime(_at(passage, point), gate), has_variance)
            parts.append(rates | {name: np.full(size, value) for name, value in point.items()} | means)
            progress(len(parts), len(points))
    if options.explain:
        report.explain(ReactionTime(_at(passage, points[-1]), gate).explain())
    columns = _joined(parts)
    rows = list(zip(*(column.tolist() for column in columns.values())))
    blank = dict.fromkeys(("alpha", "beta", "mean", "stderr"))
    report.values["rows"] = [blank | dict(zip(columns, row)) for row in rows]
    report.table([name.replace("_", " ") for name in columns], rows)
    if options.gate.relaxation is not None:
        _report_lambda_star(report, passage, points, options.reactive_fraction or 0.5)
    if "reset" in grids:
        others = _points({name: grid for name, grid in grids.items() if name != "reset"})
        _report_optimal_reset(report, passage, others, gate, rates)
    report.draw(lambda plots, figure: _paint(plots, figure.subplots(), columns))


def _points(grids: Columns) -> list[Point]:
    return [
        dict(zip(grids, values)) for values in itertools.product(*(grid.tolist() for grid in grids.values()))
    ]


def _at(passage: Passage, point: Point) -> Passage:
    for name, rate in point.items():
        passage = _SETTERS[name](passage, rate)
    return passage


def _joined(parts: list[Columns]) -> Columns:
    """Where no walker is lost or censored, all react. What a part does not know is NaN."""
    if any("mean_if_reacted" in part for part in parts):
        for part in parts:
            if "mean" in part:
                part.setdefault("reaction_probability", np.ones(part["mean"].size))
                part.setdefault("mean_if_reacted", part["mean"])
    names = dict.fromkeys(name for part in parts for name in part)
    unknown = np.full(max(map(len, parts[0].values())), np.nan)
    return {name: np.concatenate([part.get(name, unknown) for part in parts]) for name in names}


def _gates(
    report: Report, options: SweepRequest, table: NodeTable | None, other_points: int
) -> tuple[Gate, Columns]:
    if other_points > MOST_POINTS:
        raise InputError(_TOO_MANY_POINTS)
    if options.gate.relaxation is None and options.reactive_fraction is not None:
        raise InputError("--reactive-fraction goes with --lambda.")
    gate = other_gate_from(options.gate, table)
    if gate is not None:
        report.notes.append("alpha and beta are null, because the gate comes from a file or is discrete.")
        return gate, {}
    if options.gate.relaxation is None:
        grids = [np.array(grid, ndmin=1) for grid in rates_from(report, options.gate)]
    elif options.gate.alpha is None and options.gate.beta is None and options.gate.relaxation.all():
        grids = [options.gate.relaxation]
    else:
        raise InputError("--lambda must be positive, and takes the place of --alpha and --beta.")
    if other_points * math.prod(grid.size for grid in grids) > MOST_POINTS:
        raise InputError(_TOO_MANY_POINTS)
    if options.gate.relaxation is None:
        rates = {
            name: grid.ravel() for name, grid in zip(("alpha", "beta"), np.meshgrid(*grids, indexing="ij"))
        }
    else:
        fraction = options.reactive_fraction or 0.5
        rates = {"lambda": grids[0], "alpha": grids[0] * (1 - fraction), "beta": grids[0] * fraction}
    return Gate(rates["alpha"], rates["beta"], options.gate.initial or "equilibrium"), rates


def _means(report: Report, time: ReactionTime, has_variance: bool) -> Columns:
    mean = np.atleast_1d(time.mean())
    sampled = bool(samples_in(time))
    columns = {"mean": mean, "stderr": np.atleast_1d(time.stderr()) if sampled else np.zeros(mean.size)}
    needs_tail = (sampled and not has_variance) or np.isinf(mean).any()
    exponents = np.atleast_1d(time.tail().exponent) if needs_tail else np.inf
    if sampled and np.any((exponents <= 2) & np.isfinite(mean)):
        report.note("The variance is infinite, so the standard error understates the scatter.")
    if np.isinf(mean).any():
        explain_infinite_mean(report, time.tail())
    if np.any(exponents == 0):
        columns["reaction_probability"] = np.atleast_1d(time.reaction_probability())
        columns["mean_if_reacted"] = np.atleast_1d(time.mean_if_reacted())
    if is_censored(time.passage) and np.isfinite(mean).any():
        report.note("The mean is unknown, because the sample is censored. See mean_lower_bound.")
        columns["mean_lower_bound"] = columns.pop("mean")
        del columns["stderr"]
    return columns


def _located(locate: Callable[[Passage], Reals], passage: Passage) -> tuple[float, float]:
    """With the standard error that a sample gives it."""
    value = float(locate(passage))
    has_error = samples_in(passage) and 0 < value < np.inf
    return value, float(np.sqrt(jackknife_covariance(locate, passage).item())) if has_error else 0.0


def _where(point: Point) -> str:
    return " at " + ", ".join(f"{name} = {value:g}" for name, value in point.items()) if point else ""


def _report_lambda_star(report: Report, passage: Passage, points: list[Point], fraction: float) -> None:
    report.values["lambda_star"] = None
    found = []
    for point in points:
        try:
            star, error = _located(
                functools.partial(lambda_star, reactive_fraction=fraction), _at(passage, point)
            )
        except InputError as reason:
            report.note(str(reason))
            continue
        found.append({"gamma": None} | point | {"lambda_star": star, "stderr": error})
        report.say(f"lambda* = {with_error(star, error)}{_where(point)}")
    if len(points) > 1:
        report.values["lambda_stars"] = found
        report.notes.append(f"lambda* depends on {' and '.join(points[0])}, so it is under lambda_stars.")
    elif found:
        report.values |= {"lambda_star": found[0]["lambda_star"], "lambda_star_stderr": found[0]["stderr"]}


def _report_optimal_reset(
    report: Report, passage: Passage, points: list[Point], gate: Gate, rates: Columns
) -> None:
    """For each gate, and each point of the other grids."""
    report.values["optimal_reset"] = None
    rows = zip(*(column.tolist() for column in rates.values()))
    # A gate from a file is one case, with no rates to list.
    gates = [dict(zip(rates, row)) for row in rows] if rates else [{}]
    cases = len(gates) * len(points)
    if cases > _MOST_OPTIMA:
        report.note(f"The optimal reset is given only if the other grids have at most {_MOST_OPTIMA} points.")
        return
    found = []
    for point, own in itertools.product(points, gates):
        one = with_rates(gate, np.array([[0, own["alpha"]], [own["beta"], 0]])) if own else gate
        try:
            best, error = _located(functools.partial(optimal_reset, gate=one), _at(passage, point))
        except InputError as reason:
            report.note(str(reason))
            continue
        found.append(own | point | {"optimal_reset": best, "stderr": error})
        report.say(f"optimal reset = {with_error(best, error)}{_where(own | point) if cases > 1 else ''}")
        if best == np.inf:
            report.note("An optimal reset is infinite, or null: faster resets are always better.")
    report.values["optimal_resets"] = found
    if cases > 1:
        report.notes.append("The optimal reset depends on the other rates, so it is under optimal_resets.")
    elif found:
        report.values |= {
            "optimal_reset": found[0]["optimal_reset"],
            "optimal_reset_stderr": found[0]["stderr"],
        }


def _paint(plots: ModuleType, ax: Foreign, columns: Columns) -> None:
    of_gate = ("lambda",) if "lambda" in columns else ("alpha", "beta")
    names = [name for name in (*of_gate, *_SETTERS) if name in columns]
    shown = next(name for name in ("mean_if_reacted", "mean", "mean_lower_bound") if name in columns)
    if not names:
        ax.plot(columns[shown], "o")
        return
    along, *others = sorted(names, key=lambda name: -np.unique(columns[name]).size)
    curves = sorted(set(zip(*(columns[name] for name in others)))) or [()]
    for values in curves[:: -(-len(curves) // _MOST_CURVES)]:
        rows = np.flatnonzero(
            np.all([columns[along] >= 0, *(columns[name] == x for name, x in zip(others, values))], axis=0)
        )
        rows = rows[np.argsort(columns[along][rows])]
        label = ", ".join(f"{name} = {value:.3g}" for name, value in zip(others, values))
        errors = columns["stderr"][rows] if shown == "mean" else None
        plots.sweep(columns[along][rows], columns[shown][rows], errors, ax=ax, xlabel=along, label=label)
    ax.set_ylabel(shown.replace("_", " "))
    if others:
        ax.legend()
