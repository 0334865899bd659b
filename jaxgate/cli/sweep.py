"""jaxgate sweep"""

import functools
from typing import Any

import click
import numpy as np

from .._errors import InputError
from ..laws.parametric import Exponential
from ..laws.sample import jackknife_by_loop, samples_in
from ..model.gate import Gate
from ..model.passage import Passage
from ..theory.limits import lambda_star
from ..theory.reaction import ReactionTime
from . import options
from .model import (
    Options,
    explain_infinite_mean,
    gate_file_from,
    network_from,
    passage_from,
    rates_from,
    walk_from,
)
from .output import Report, plot_option, reporting, with_error

Columns = dict[str, np.ndarray]
_MOST_CURVES = 12


@click.command("sweep")
@options.network
@options.walk
@options.gate(options.Grid(), ", as a grid")
@click.option(
    "--lambda", "relaxation", type=options.Grid(), help="A grid of alpha + beta, in place of those two."
)
@click.option(
    "--reactive-fraction", type=click.FloatRange(0, 1, min_open=True), help="beta / lambda. [default: 0.5]"
)
@click.option("--method", type=click.Choice(["hybrid", "exact"]), default="hybrid", show_default=True)
@options.sampling(100_000)
@options.max_hops
@options.spelling()
@plot_option
@reporting
def command(report: Report, **given: Any) -> None:
    """The mean reaction time over grids of rates. A GRID is 1,2,5 or 1e-3:1e3:200 (log-spaced)."""
    gate, rates = _gates(report, given)
    gammas = [None] if given["gamma"] is None else given["gamma"].tolist()
    dwells = [gamma if gamma is None else Exponential(gamma) for gamma in gammas]
    passage = passage_from(report, given, walk_from(report, given, network_from(report, given)))
    passages = [passage if dwell is None else passage.with_dwell(dwell) for dwell in dwells]
    parts = []
    with report.progress("Sweeping") as progress:
        for gamma, one in zip(gammas, passages):
            size = max(map(len, rates.values()), default=1)
            parts.append(
                rates
                | ({} if gamma is None else {"gamma": np.full(size, gamma)})
                | _means(report, ReactionTime(one, gate))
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
    if given["relaxation"] is not None:
        _report_lambda_star(report, passages, gammas, given["reactive_fraction"] or 0.5)
    report.draw(lambda plots, figure: _paint(plots, figure.subplots(), columns))


def _gates(report: Report, given: Options) -> tuple[Gate, Columns]:
    if given["relaxation"] is None and given["reactive_fraction"] is not None:
        raise InputError("--reactive-fraction goes with --lambda.")
    if (gate := gate_file_from(given)) is not None:
        report.notes.append("alpha and beta are null, because the gate comes from a file.")
        return gate, {}
    if given["relaxation"] is None:
        grids = [np.atleast_1d(grid) for grid in rates_from(report, given)]
    elif given["alpha"] is None and given["beta"] is None and given["relaxation"].all():
        grids = [given["relaxation"]]
    else:
        raise InputError("--lambda must be positive, and takes the place of --alpha and --beta.")
    if np.prod([float(np.size(grid)) for grid in (*grids, given["gamma"])]) > options.MOST_POINTS:
        raise InputError(f"A sweep takes at most {options.MOST_POINTS:,} points.")
    if given["relaxation"] is None:
        rates = {
            name: grid.ravel() for name, grid in zip(("alpha", "beta"), np.meshgrid(*grids, indexing="ij"))
        }
    else:
        fraction = given["reactive_fraction"] or 0.5
        rates = {"lambda": grids[0], "alpha": grids[0] * (1 - fraction), "beta": grids[0] * fraction}
    return Gate(rates["alpha"], rates["beta"], given["initial"] or "equilibrium"), rates


def _means(report: Report, time: ReactionTime) -> Columns:
    mean, sampled = np.atleast_1d(time.mean()), bool(samples_in(time))
    columns = {"mean": mean, "stderr": np.atleast_1d(time.stderr()) if sampled else np.zeros(mean.size)}
    exponents = np.atleast_1d(time.tail().exponent) if sampled or np.isinf(mean).any() else np.inf
    if sampled and np.any((exponents <= 2) & np.isfinite(mean)):
        report.note("The variance is infinite, so the standard error understates the scatter.")
    if np.isinf(mean).any():
        explain_infinite_mean(report, float(np.min(exponents)))
    if np.any(exponents == 0):
        columns["reaction_probability"] = np.atleast_1d(time.reaction_probability())
        columns["mean_if_reacted"] = np.atleast_1d(time.mean_if_reacted())
    if time._traits().censored and np.isfinite(mean).any():
        report.note("The mean is unknown, because the sample is censored. See mean_lower_bound.")
        columns["mean_lower_bound"] = columns.pop("mean")
        del columns["stderr"]
    return columns


def _report_lambda_star(report: Report, passages: list[Passage], gammas: list[Any], fraction: float) -> None:
    report.values["lambda_star"], found = None, []
    for gamma, passage in zip(gammas, passages):
        try:
            locate = functools.partial(lambda_star, reactive_fraction=fraction)
            star, error = (
                float(locate(passage)),
                jackknife_by_loop(locate, passage) if samples_in(passage) else 0.0,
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


def _paint(plots: Any, ax: Any, columns: Columns) -> None:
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
