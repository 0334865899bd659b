"""jaxgate solve"""

import dataclasses

import numpy as np

from .._devices import find_devices
from .._types import Vector
from ..files.writing import check_writable, write_table
from ..model.gate import Gate
from ..model.walk import Walk
from ..theory.exact.solve import solve_passage
from ..theory.nodes import solve_nodes
from ..theory.reaction import ReactionTime
from .model import GateOptions, WalkOptions, explain_infinite_mean, gate_from, network_from, shares, walk_from
from .output import Report

_MOST_COMMITTORS = 200


@dataclasses.dataclass(frozen=True)
class SolveRequest:
    walk: WalkOptions
    gate: GateOptions[float]
    times: Vector | None
    by_node: str | None
    device: str | None


def run(report: Report, options: SolveRequest) -> None:
    find_devices(options.device)
    if options.by_node is not None:
        check_writable(options.by_node, (".csv",))
    walk = walk_from(report, options.walk, network_from(report, options.walk.source), options.gate.gamma)
    gate = gate_from(report, options.gate)
    times = options.times
    with report.progress("Solving"):
        time = ReactionTime(solve_passage(walk), gate)
        mean = float(time.mean())
        # A finite mean proves that every walker reacts.
        probability = 1.0 if mean < np.inf else float(time.reaction_probability())
        splitting = np.asarray(time.splitting()) if len(walk.targets) > 1 else np.array([probability])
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
    report.pairs(
        {name.replace("_", " "): value for name, value in results.items()}
        | shares(report, "reacts", by_target)
    )
    if curves:
        report.say("")
        report.table(("time", "pdf", "survival"), list(zip(*curves.values())))
    if mean == np.inf:
        explain_infinite_mean(report, float(time.tail().exponent))
    if results["mean_if_reacted"] == np.inf:
        report.note("mean_if_reacted is infinite: the tail is heavy.")
    if options.by_node is not None:
        with report.after_the_result():
            _save_by_node(report, walk, gate, options.by_node)
    drawn = np.sort(times[times > 0]) if times is not None and np.count_nonzero(times) >= 10 else None
    report.draw(lambda plots, figure: plots.density(time, drawn, ax=figure.subplots()))


def _save_by_node(report: Report, walk: Walk, gate: Gate, path: str) -> None:
    with report.progress("Solving from every node"):
        nodes = solve_nodes(walk, gate)
        columns = {"mean": nodes.mean, "reaction_probability": nodes.reaction_probability}
        if len(walk.targets) > _MOST_COMMITTORS:
            report.note(
                f"With more than {_MOST_COMMITTORS} targets, {path} has no committors. Use solve_nodes in "
                f"Python."
            )
        elif len(walk.targets) > 1:
            columns |= {f"committor {label}": nodes.committor([label]) for label in walk.targets}
    write_table(path, nodes.labels, columns)
    report.note(f"The values by node are in {path}.")
