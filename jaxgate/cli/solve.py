"""jaxgate solve"""

from typing import Any

import click
import numpy as np

from ..theory.exact.solve import solve_passage
from ..theory.reaction import ReactionTime
from . import options
from .model import explain_infinite_mean, gate_from, network_from, walk_from
from .output import Report, plot_option, reporting


@click.command("solve")
@options.network
@options.walk
@options.gate()
@click.option("--times", type=options.Grid(), help="Also give the density and the survival at these times.")
@options.spelling()
@plot_option
@reporting
def command(report: Report, times: np.ndarray | None, **given: Any) -> None:
    """Solve for the reaction time exactly."""
    walk, gate = (
        walk_from(report, given, network_from(report, given), given["gamma"]),
        gate_from(report, given),
    )
    with report.progress("Solving"):
        time = ReactionTime(solve_passage(walk), gate)
        mean = float(time.mean())
        # A finite mean proves that every walker reacts.
        probability = 1.0 if mean < np.inf else float(time.reaction_probability())
        splitting = np.asarray(time.splitting()) if len(walk.targets) > 1 else [probability]
        results = {
            "reaction_probability": probability,
            "mean": mean,
            "mean_if_reacted": mean if mean < np.inf else float(time.mean_if_reacted()),
        }
        curves = (
            {}
            if times is None
            else {
                "times": times,
                "pdf": np.asarray(time.pdf(times)),
                "survival": np.asarray(time.survival(times)),
            }
        )
    by_target = dict(zip(map(str, walk.targets), splitting))
    report.values |= results | {"splitting": by_target} | curves
    shares = {f"reacts at {label}": share for label, share in by_target.items() if len(by_target) > 1}
    report.pairs({name.replace("_", " "): value for name, value in results.items()} | shares)
    if curves:
        report.say("")
        report.table(("time", "pdf", "survival"), list(zip(*curves.values())))
    if mean == np.inf:
        explain_infinite_mean(report, float(time.tail().exponent))
    if results["mean_if_reacted"] == np.inf:
        report.note("mean_if_reacted is infinite: the tail is heavy.")
    drawn = np.sort(times[times > 0]) if times is not None and np.count_nonzero(times) >= 10 else None
    report.draw(lambda plots, figure: plots.density(time, drawn, ax=figure.subplots()))
