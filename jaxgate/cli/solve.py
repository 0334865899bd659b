"""jaxgate solve"""

import dataclasses

import numpy as np

from ..base.errors import InputError
from ..base.types import Vector
from ..model.network import Network
from ..model.unbounded import Space, Unbounded
from ..model.walk import Walk
from ..theory.nodes import solve_nodes
from ..theory.rates import rate_of_walk
from ..theory.reaction import ReactionTime, solve
from ..tracing.devices import find_devices
from .model import (
    GateOptions,
    WalkOptions,
    explain_infinite_mean,
    gate_from,
    network_from,
    node_table_from,
    shares,
    walk_from,
)
from .output import Report
from .passage import naming_the_solver
from .traffic import TableOptions, list_pathways, save_by_edge, save_by_node

_MOST_COMMITTORS = 200


@dataclasses.dataclass(frozen=True)
class SolveRequest:
    walk: WalkOptions
    gate: GateOptions[float]
    times: Vector | None
    tables: TableOptions
    pathways: int | None
    device: str | None
    solver: str | None
    explain: bool


def run(report: Report, options: SolveRequest) -> None:
    find_devices(options.device)
    network = network_from(report, options.walk.source)
    options.tables.check(network)
    if options.pathways and isinstance(network, Unbounded):
        raise InputError(f"--pathways needs a finite network: {network.name} has infinitely many sites.")
    table = node_table_from(report, options.walk, network)
    walk = walk_from(report, options.walk, network, table, options.gate.gamma)
    gate = gate_from(report, options.gate, table)
    times = options.times
    with report.progress("Solving"):
        with naming_the_solver():
            time = solve(walk, gate, method=options.solver or "auto")
        mean = float(time.mean())
        # A finite mean proves that every walker reacts.
        probability = 1.0 if mean < np.inf else float(time.reaction_probability())
        splitting = np.asarray(time.splitting()) if len(walk.targets) > 1 else np.array([probability])
        results = {
            "reaction_probability": probability,
            "mean": mean,
            "mean_if_reacted": mean if mean < np.inf else float(time.mean_if_reacted()),
        }
        if isinstance(network, Space) and walk.setup.hazards.reset is None:
            results["rate_constant"] = float(rate_of_walk(walk, gate, np.inf))
        curves = (
            {}
            if times is None
            else {
                "times": times,
                "pdf": np.asarray(time.pdf(times)),
                "survival": np.asarray(time.survival(times)),
            }
        )
    if options.explain:
        report.explain(time.explain())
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
        explain_infinite_mean(report, time.tail())
    if results["mean_if_reacted"] == np.inf:
        report.note("mean_if_reacted is infinite: the tail is heavy.")
    if isinstance(network, Network):
        _report_traffic(report, options, walk, time)
    drawn = np.sort(times[times > 0]) if times is not None and np.count_nonzero(times) >= 10 else None
    report.draw(lambda plots, figure: plots.density(time, drawn, ax=figure.subplots()))


def _report_traffic(report: Report, options: SolveRequest, walk: Walk, time: ReactionTime) -> None:
    assert isinstance(walk.network, Network)
    tables = options.tables
    if options.pathways:
        with report.after_the_result():
            list_pathways(report, time.pathways(options.pathways))
    if tables.by_node is not None:
        with report.after_the_result():
            save_by_node(report, tables.by_node, walk.network, _by_node(report, walk, time))
    if tables.by_edge is not None:
        with report.after_the_result():
            columns = {
                "flux": np.asarray(time.flux()),
                "net_flux": np.asarray(time.flux(net=True)),
                "reactive_flux": np.asarray(time.flux(reactive=True)),
                "net_reactive_flux": np.asarray(time.flux(net=True, reactive=True)),
            }
            save_by_edge(report, tables.by_edge, walk.network, columns)


def _by_node(report: Report, walk: Walk, time: ReactionTime) -> dict[str, Vector]:
    with report.progress("Solving from every node"):
        nodes = solve_nodes(walk, time.gate)
        columns = {"mean": nodes.mean, "reaction_probability": nodes.reaction_probability}
        if len(walk.targets) > _MOST_COMMITTORS:
            report.note(
                f"With more than {_MOST_COMMITTORS} targets, the table has no committors. Use solve_nodes in "
                "Python."
            )
        elif len(walk.targets) > 1:
            columns |= {f"committor {label}": nodes.committor([label]) for label in walk.targets}
        return columns | {"variance": nodes.variance, "occupancy": np.asarray(time.occupancy())}
