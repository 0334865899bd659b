"""From a command's options to a network, a walk and a gate."""

import os
import re
from typing import Any

import numpy as np

from .._errors import InputError
from ..engine.passage import sample_passage
from ..engine.plan import find_devices
from ..files.models import parse_law, read_gate, read_node_table
from ..files.networks import read_network
from ..files.table import Spelling
from ..laws.parametric import Exponential
from ..model.builders import lattice
from ..model.gate import Gate
from ..model.line import Line
from ..model.network import Network
from ..model.passage import Passage
from ..model.walk import Walk
from ..theory.exact.solve import solve_passage
from ..validation.cases import karate_club
from .output import Report

Options = dict[str, Any]
SPELLING = ("header", "delimiter", "decimal", "encoding", "sheet")


def network_from(report: Report, options: Options, prefix: str = "") -> Network | Line:
    name, bias = options["network"], options.get("bias")
    reading = {key: options[key] for key in ("rates", "directed", "format", "weight")}
    reading |= {key: options[prefix + key] for key in SPELLING}
    built = re.fullmatch(r"karate|line|(chain|ring|lattice|torus):(\d{1,9}(?:x\d{1,9}){0,7})", name)
    if os.path.isfile(name) or not built:
        built, network = None, read_network(name, **reading)
    elif given := [key for key, value in reading.items() if value not in (None, False)]:
        raise InputError(f"--{given[0]} is for a file, and {name} is a built-in network.")
    elif name == "line":
        report.state(f"The unbounded line, with a bias of {bias or 0:g}.")
        report.values["nodes"] = None
        report.notes.append("nodes is null, because the line is infinite.")
        return Line(bias or 0.0)
    elif name == "karate":
        network = karate_club()
    else:
        network = _with_plain_labels(
            lattice(*map(int, built[2].split("x")), periodic=built[1] in ("ring", "torus"))
        )
    if bias is not None:
        raise InputError("--bias is for the network `line`.")
    facts = ["directed" if network.directed else "undirected", *(() if built else network.notes)]
    facts += ["the weights are rates"] * options["rates"]
    report.state(
        f"{'Built' if built else 'Read'} {name}: {network.nodes} nodes, {network.edges} edges; "
        f"{'; '.join(facts)}."
    )
    report.values["nodes"] = network.nodes
    return network


def _with_plain_labels(network: Network) -> Network:
    """A site is typed as 3,4."""
    if isinstance(network.labels, range):
        return network
    return Network.from_adjacency(
        network.adjacency(), labels=[",".join(map(str, site)) for site in network.labels]
    )


def walk_from(report: Report, options: Options, network: Network | Line, gamma: float | None = None) -> Walk:
    waiting = None if options["waiting"] is None else parse_law(options["waiting"])
    waiting_at: dict[Any, Any] = {}
    if options["node_table"] is not None:
        if isinstance(network, Line) or options["rates"]:
            raise InputError(
                "--node-table cannot go with the line or with --rates, whose waits are already set."
            )
        notes, spelling = list[str](), Spelling(options["encoding"], None, options["decimal"])
        waiting, waiting_at = read_node_table(options["node_table"], network, waiting, spelling, notes)
        report.state(f"Read {options['node_table']}: {'; '.join(notes)}.")
    if options["dwell"] is not None and options["gamma"] is not None:
        raise InputError("--gamma and --dwell both set the wait on the target. Give one.")
    if options["dwell"] is not None or gamma is not None:
        dwell = parse_law(options["dwell"]) if gamma is None else Exponential(gamma)
        waiting_at = {label: law for label, law in waiting_at.items() if str(label) not in options["target"]}
        waiting_at |= dict.fromkeys(options["target"], dwell)
    start, weights = list(options["start"]), options["start_weights"]
    if weights is not None and (weights.size != len(start) or len(set(start)) < len(start)):
        raise InputError(f"--start-weights needs one number for each of {len(start)} different starts.")
    starts = start if weights is None else dict(zip(start, weights))
    return Walk(network, starts, list(options["target"]), waiting, waiting_at=waiting_at)


def gate_file_from(options: Options) -> Gate | None:
    if options["gate"] is None:
        return None
    if any(options.get(name) is not None for name in ("alpha", "beta", "relaxation")):
        raise InputError("--gate holds the rates, so it cannot go with --alpha, --beta or --lambda.")
    gate = read_gate(options["gate"])
    if options["initial"] is None:
        return gate
    return Gate.from_rates(gate.generator, gate.reactive, options["initial"], states=gate.states)


def rates_from(report: Report, options: Options) -> tuple[Any, Any]:
    alpha, beta = options["alpha"], options["beta"]
    if alpha is None and beta is None and options["initial"] in (None, "reactive", "equilibrium"):
        report.state("No gate is given, so the walker is always reactive.")
        return 0.0, 1.0
    if beta is None and alpha is not None and not np.any(alpha) and options["initial"] != "non-reactive":
        return alpha, 1.0
    if alpha is None or beta is None:
        raise InputError("A gate needs both --alpha and --beta.")
    return alpha, beta


def gate_from(report: Report, options: Options) -> Gate:
    return gate_file_from(options) or Gate(*rates_from(report, options), options["initial"] or "equilibrium")


def passage_from(report: Report, options: Options, walk: Walk) -> Passage:
    """By `--method`."""
    platform = find_devices(options["device"])[0].platform
    report.values["method"] = options["method"]
    if options["method"] == "exact":
        with report.progress("Solving"):
            return solve_passage(walk)
    report.values |= {"walkers": options["walkers"], "seed": options["seed"], "device": platform}
    report.state(
        f"Sampling {options['walkers']:,} ungated walkers a leg on the {platform}, "
        f"with seed {options['seed']}."
    )
    with report.progress("Sampling") as progress:
        return sample_passage(
            walk,
            options["walkers"],
            options["seed"],
            max_hops=options["max_hops"],
            device=options["device"],
            progress=progress,
        )


def explain_infinite_mean(report: Report, exponent: float) -> None:
    """`exponent` is that of the tail."""
    if exponent == 0:
        report.note("The mean is infinite, because a walker can be lost. See mean_if_reacted.")
    elif exponent <= 1:
        report.note(f"The mean is infinite, because the survival falls as t^-{exponent:g}.")
    else:
        report.note("The mean is infinite, because no time passes in which the gate could open.")
