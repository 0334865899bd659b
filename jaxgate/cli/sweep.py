"""jaxgate sweep"""

import dataclasses
import functools
from types import ModuleType

import numpy as np

from .._errors import InputError
from .._types import Foreign, Vector
from ..laws.parametric import Exponential
from ..laws.sample import jackknife_covariance, samples_in
from ..model.gate import Gate
from ..model.passage import Passage
from ..model.walk import outlook
from ..theory.limits import lambda_star
from ..theory.reaction import ReactionTime, is_censored
from .flags import MOST_POINTS
from .model import (
    GateOptions,
    Sampling,
    WalkOptions,
    explain_infinite_mean,
    gate_file_from,
    network_from,
    rates_from,
    walk_from,
)
from .output import Report
from .passage import passage_from
from .text import with_error

Columns = dict[str, Vector]
_MOST_CURVES = 12


@dataclasses.dataclass(frozen=True)
class SweepRequest:
    walk: WalkOptions
    gate: GateOptions[Vector]
    sampling: Sampling
    reactive_fraction: float | None


def run(report: Report, options: SweepRequest) -> None:
    gate, rates = _gates(report, options)
    gammas: list[float | None] = [None] if options.gate.gamma is None else options.gate.gamma.tolist()
    if options.walk.dwell is not None and options.gate.gamma is not None:
        raise InputError("--gamma and --dwell both set the wait on the target. Give one.")
    dwells = [gamma if gamma is None else Exponential(gamma) for gamma in gammas]
    walk = walk_from(report, options.walk, network_from(report, options.walk.source))
    passage = passage_from(report, options.sampling, walk)
    has_variance = outlook(walk.layout).exponent.min() > 2
    passages = [passage if dwell is None else passage.with_dwell(dwell) for dwell in dwells]
    parts = []
    with report.progress("Sweeping") as progress:
        for gamma, one in zip(gammas, passages):
            size = max(map(len, rates.values()), default=1)
            parts.append(
                rates
                | ({} if gamma is None else {"gamma": np.full(size, gamma)})
                | _means(report, ReactionTime(one, gate), has_variance)
            )
            progress(len(parts), len(gammas))
    columns = {
        name: np.concatenate([part[name] for part in parts])
        for name in parts[0]
        if all(name in part for part in parts)
    }
    rows = list(zip(*(column.tolist() for column in columns.values())))
    blank = dict.fromkeys(("alpha", "beta", "mean", "stderr"))
    report.values["rows"] = [blank | dict(zip(columns, row)) for row in rows]
    report.table([name.replace("_", " ") for name in columns], rows)
    if options.gate.relaxation is not None:
        _report_lambda_star(report, passages, gammas, options.reactive_fraction or 0.5)
    report.draw(lambda plots, figure: _paint(plots, figure.subplots(), columns))


def _gates(report: Report, options: SweepRequest) -> tuple[Gate, Columns]:
    if options.gate.relaxation is None and options.reactive_fraction is not None:
        raise InputError("--reactive-fraction goes with --lambda.")
    gate = gate_file_from(options.gate)
    if gate is not None:
        report.notes.append("alpha and beta are null, because the gate comes from a file.")
        return gate, {}
    if options.gate.relaxation is None:
        grids = [np.array(grid, ndmin=1) for grid in rates_from(report, options.gate)]
    elif options.gate.alpha is None and options.gate.beta is None and options.gate.relaxation.all():
        grids = [options.gate.relaxation]
    else:
        raise InputError("--lambda must be positive, and takes the place of --alpha and --beta.")
    if (
        np.prod([float(np.size(grid)) for grid in (*grids, options.gate.gamma) if grid is not None])
        > MOST_POINTS
    ):
        raise InputError(f"A sweep takes at most {MOST_POINTS:,} points.")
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
        explain_infinite_mean(report, float(np.min(exponents)))
    if np.any(exponents == 0):
        columns["reaction_probability"] = np.atleast_1d(time.reaction_probability())
        columns["mean_if_reacted"] = np.atleast_1d(time.mean_if_reacted())
    if is_censored(time.passage) and np.isfinite(mean).any():
        report.note("The mean is unknown, because the sample is censored. See mean_lower_bound.")
        columns["mean_lower_bound"] = columns.pop("mean")
        del columns["stderr"]
    return columns


def _report_lambda_star(
    report: Report, passages: list[Passage], gammas: list[float | None], fraction: float
) -> None:
    report.values["lambda_star"] = None
    found = []
    for gamma, passage in zip(gammas, passages):
        try:
            locate = functools.partial(lambda_star, reactive_fraction=fraction)
            star = float(locate(passage))
            error = (
                float(np.sqrt(jackknife_covariance(locate, passage).item())) if samples_in(passage) else 0.0
            )
        except InputError as reason:
            report.note(str(reason))
            continue
        found.append({"gamma": gamma, "lambda_star": star, "stderr": error})
        report.say(
            f"lambda* = {with_error(star, error)}" + ("" if gamma is None else f" at gamma = {gamma:g}")
        )
    if len(gammas) > 1:
        report.values["lambda_stars"] = found
        report.notes.append("lambda* depends on gamma, so it is under lambda_stars.")
    elif found:
        report.values |= {"lambda_star": found[0]["lambda_star"], "lambda_star_stderr": found[0]["stderr"]}


def _paint(plots: ModuleType, ax: Foreign, columns: Columns) -> None:
    names = [
        name
        for name in (("lambda", "gamma") if "lambda" in columns else ("alpha", "beta", "gamma"))
        if name in columns
    ]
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
