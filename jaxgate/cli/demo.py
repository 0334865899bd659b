"""jaxgate demo"""

import dataclasses
from concurrent import futures
from types import ModuleType

import numpy as np

from ..base.types import Foreign
from ..engine.passage import sample_passage
from ..inference.fit import fit
from ..inference.result import Fit
from ..model.builders import karate_club
from ..model.gate import Gate
from ..model.walk import Walk
from ..results.run import Run
from ..simulation.simulate import simulate
from ..theory.reaction import ReactionTime, solve
from ..theory.solved import solve_passage
from ..tracing.arrays import float64
from .fit import as_values
from .output import Report
from .text import with_error
from .traffic import list_pathways

_LAMBDAS = np.geomspace(0.01, 100, 201)
_SIMULATED = slice(0, None, 50)
_FITTED = 1


@dataclasses.dataclass(frozen=True)
class DemoRequest:
    walkers: int
    seed: int
    device: str | None


def run(report: Report, options: DemoRequest) -> None:
    walkers = options.walkers
    seed = options.seed
    device = options.device
    walk = Walk(karate_club(), 33, 0)
    lambdas = _LAMBDAS[_SIMULATED]
    keys = np.random.default_rng(seed).integers(2**63, size=1 + lambdas.size)
    report.state(
        "Zachary's karate club: a walker hops from member 33 to member 0, with alpha = beta = lambda / 2."
    )

    def direct(place: int) -> Run:
        return simulate(
            walk, Gate(lambdas[place] / 2, lambdas[place] / 2), walkers, keys[1 + place], device=device
        )

    def recover() -> tuple[Run, Fit]:
        times = direct(_FITTED)
        return times, fit(solve_passage(walk), times)

    # The fit compiles on one core while the rest runs on another.
    with report.progress("Running"), futures.ThreadPoolExecutor(1) as background, float64():
        recovering = background.submit(recover)
        time = ReactionTime(
            sample_passage(walk, walkers, keys[0], device=device), Gate(_LAMBDAS / 2, _LAMBDAS / 2)
        )
        mean = np.asarray(time.mean())
        stderr = np.asarray(time.stderr())
        runs = {place: direct(place) for place in range(lambdas.size) if place != _FITTED}
        runs[_FITTED], result = recovering.result()
    points = np.array([(runs[place].mean(), runs[place].stderr()) for place in sorted(runs)])
    scores = (mean[_SIMULATED] - points[:, 0]) / np.hypot(stderr[_SIMULATED], points[:, 1])
    rows = list(zip(lambdas, mean[_SIMULATED], stderr[_SIMULATED], *points.T, scores))
    names = ("lambda", "hybrid", "hybrid_stderr", "direct", "direct_stderr", "z")
    report.values |= {
        "device": runs[_FITTED].device,
        "rows": [dict(zip(names, row)) for row in rows],
        "fit": as_values(result),
    }
    report.say(
        f"Mean reaction times from {walkers:,} walkers on the {runs[_FITTED].device}. "
        "The hybrid column is from one ungated sample.",
        "",
    )
    report.table(
        ("lambda", "hybrid", "direct", "z"),
        [(row[0], with_error(*row[1:3]), with_error(*row[3:5]), f"{row[5]:+.1f}") for row in rows],
    )
    report.say(
        "",
        f"The rates recovered from the times simulated with alpha = beta = {lambdas[_FITTED] / 2:g}:",
        "",
        *str(result).splitlines(),
    )

    exact = solve(walk, Gate(lambdas[_FITTED] / 2, lambdas[_FITTED] / 2))
    _report_traffic(report, exact)

    def paint(plots: ModuleType, figure: Foreign) -> None:
        axes = figure.subplot_mosaic("nsf\nnsr", height_ratios=(3, 1), width_ratios=(1.7, 1, 1))
        axes["r"].sharex(axes["f"])
        plots.network(exact, ax=axes["n"])
        plots.sweep(
            _LAMBDAS, mean, stderr, ax=axes["s"], xlabel=r"$\lambda = \alpha + \beta$", label="hybrid"
        )
        axes["s"].errorbar(lambdas, points[:, 0], 2 * points[:, 1], fmt="o", label="direct")
        axes["s"].legend()
        plots.fit(result, axes=(axes["f"], axes["r"]))

    report.draw(paint, (15, 4.2))


def _report_traffic(report: Report, time: ReactionTime) -> None:
    occupancy = np.asarray(time.occupancy())
    shares = occupancy / occupancy.sum()
    busiest = ", ".join(f"{member} ({shares[member]:.0%})" for member in np.argsort(-shares)[:4])
    report.values["occupancy"] = occupancy
    report.say("", f"With that gate the walkers spend most of their time on the members {busiest}.")
    list_pathways(report, time.pathways(4))
