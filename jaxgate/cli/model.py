"""From a command's options to a network, a walk and a gate."""

import dataclasses
import os
import re
from typing import Generic, TypeVar

import numpy as np

from ..base.errors import Argument, InputError
from ..base.types import Label, Numeric, Vector
from ..files.models import parse_law, read_gate
from ..files.node_sets import read_labels
from ..files.node_table import NodeTable, read_node_table
from ..files.table import Spelling
from ..inputs.grid import GridLabels
from ..laws.base import Law
from ..laws.parametric import Exponential
from ..laws.transform import Tail
from ..model.builders import karate_club, lattice
from ..model.gate import Gate
from ..model.network import Network, stationary_logs, with_labels
from ..model.selection import find_all, labels_of
from ..model.unbounded import Line, Plane, Space, Unbounded
from ..model.walk import Walk
from .output import Report

Rate = TypeVar("Rate", float, Vector)
_MOST_LISTED = 20
_UNBOUNDED = {"line": Line, "plane": Plane, "space": Space}
_BIAS_OFF_THE_LINE = "--bias is for the network `line`."


@dataclasses.dataclass(frozen=True)
class NetworkOptions:
    network: str
    rates: bool
    directed: bool | None
    format: str | None
    weight: str | None
    transpose: bool | None
    temperature: float | None
    spacing: Vector | None
    diffusivity: float | None
    periodic: bool | None
    bias: float | None
    network_spelling: Spelling


@dataclasses.dataclass(frozen=True)
class EventRates:
    reset: Vector | None = None
    decay: Vector | None = None
    reaction_rate: Vector | None = None

    def given(self) -> dict[str, Vector]:
        return {name: rates for name, rates in vars(self).items() if rates is not None}


@dataclasses.dataclass(frozen=True)
class WalkOptions:
    source: NetworkOptions
    events: EventRates
    reset_gate: bool
    mobility: tuple[str, ...]
    start: tuple[str, ...]
    start_file: str | None
    start_weights: Vector | str | None
    target: tuple[str, ...]
    target_file: str | None
    waiting: str | None
    dwell: str | None
    node_table: str | None
    spelling: Spelling


@dataclasses.dataclass(frozen=True)
class GateOptions(Generic[Rate]):
    """The rates are grids in a sweep."""

    alpha: Rate | None
    beta: Rate | None
    gamma: Rate | None
    relaxation: Rate | None
    initial: str | None
    gate: str | None
    discrete_gate: Vector | None


@dataclasses.dataclass(frozen=True)
class Sampling:
    walkers: int | None
    seed: int
    device: str | None
    method: str
    max_hops: int | None


def network_from(report: Report, options: NetworkOptions) -> Network | Unbounded:
    name = options.network
    bias = options.bias
    reading = {
        key: getattr(options, key)
        for key in (
            "rates",
            "directed",
            "format",
            "weight",
            "transpose",
            "temperature",
            "diffusivity",
            "periodic",
        )
    }
    reading["spacing"] = None if options.spacing is None else options.spacing.squeeze().tolist()
    reading |= dataclasses.asdict(options.network_spelling)
    built = re.fullmatch(
        r"karate|line|plane|space|(chain|ring|lattice|torus):(\d{1,9}(?:x\d{1,9}){0,7})", name
    )
    if os.path.isfile(name) or not built:
        from ..files.networks import read_network

        built = None
        network = read_network(name, **reading)
    elif given := [key for key, value in reading.items() if value is not None and value is not False]:
        raise InputError(Argument(given[0]), f" is for a file, and {name} is a built-in network.")
    elif name in _UNBOUNDED:
        return _unbounded(report, name, bias)
    elif name == "karate":
        network = karate_club()
    else:
        network = lattice(*map(int, built[2].split("x")), periodic=built[1] in ("ring", "torus"))
    if bias is not None:
        raise InputError(_BIAS_OFF_THE_LINE)
    facts = ["directed" if network.directed else "undirected", *(() if built else network.notes)]
    if network.topology.rates:
        facts.append("the weights are rates")
    report.state(
        f"{'Built' if built else 'Read'} {name}: {network.nodes} nodes, {network.edges} edges; "
        f"{'; '.join(facts)}."
    )
    report.values["nodes"] = network.nodes
    return _with_plain_labels(network)


def _unbounded(report: Report, name: str, bias: float | None) -> Unbounded:
    if bias is not None and name != "line":
        raise InputError(_BIAS_OFF_THE_LINE)
    lattice = Line(bias or 0.0) if name == "line" else _UNBOUNDED[name]()
    report.state(
        f"The unbounded {name}, with a bias of {bias or 0:g}." if name == "line" else f"The unbounded {name}."
    )
    report.values["nodes"] = None
    report.notes.append(f"nodes is null, because {lattice.name} is infinite.")
    return lattice


def _with_plain_labels(network: Network) -> Network:
    """A site is typed as 3,4."""
    labels = network.topology.labels
    if not isinstance(labels, GridLabels):
        return network
    return with_labels(network, GridLabels(labels.shape, labels.cells, as_text=True))


def _nodes(
    report: Report, network: Network | Unbounded, role: str, typed: tuple[str, ...], path: str | None
) -> list[str]:
    if not typed and path is None:
        raise InputError(f"Missing option '--{role}'. Give it, or --{role}-file.")
    if path is None:
        return list(typed)
    notes = list[str]()
    listed = read_labels(path, network.topology.labels if isinstance(network, Network) else None, notes)
    report.state(f"Read {path}: {'; '.join([f'{len(listed)} {role}s', *notes])}.")
    return list(dict.fromkeys([*typed, *listed]))


def _starts(report: Report, options: WalkOptions, network: Network | Unbounded) -> Label:
    start = _nodes(report, network, "start", options.start, options.start_file)
    weights = options.start_weights
    if isinstance(weights, str):
        if isinstance(network, Unbounded):
            raise InputError(f"{network.name.capitalize()} has no stationary probabilities.")
        start = list(dict.fromkeys(start))
        logs = stationary_logs(
            network, np.array([network.topology.labels.find(label, "start") for label in start])
        )
        weights = np.exp(logs - logs.max())
    if weights is not None and (weights.size != len(start) or len(set(start)) < len(start)):
        raise InputError(f"--start-weights needs one number for each of {len(start)} different starts.")
    return start if weights is None else dict(zip(start, weights))


def node_table_from(report: Report, options: WalkOptions, network: Network | Unbounded) -> NodeTable | None:
    if options.node_table is None:
        return None
    if isinstance(network, Unbounded):
        raise InputError(f"--node-table cannot go with {network.name}, which has no list of nodes.")
    notes = list[str]()
    spelling = Spelling(options.spelling.encoding, None, options.spelling.decimal)
    waiting = None if options.waiting is None else parse_law(options.waiting)
    table = read_node_table(options.node_table, network, waiting, spelling, notes)
    if network.topology.rates and table.laws is not None:
        raise InputError(
            "With rates the waits are already set, so --node-table can give only alpha and beta."
        )
    report.state(f"Read {options.node_table}: {'; '.join(notes)}.")
    return table


def walk_from(
    report: Report,
    options: WalkOptions,
    network: Network | Unbounded,
    table: NodeTable | None,
    gamma: float | None = None,
) -> Walk:
    waiting = None if options.waiting is None else parse_law(options.waiting)
    waiting_at = dict[Label, Law]()
    starts = _starts(report, options, network)
    targets = _nodes(report, network, "target", options.target, options.target_file)
    if table is not None and table.laws is not None:
        waiting = table.laws[0]
        waiting_at |= table.laws[1]
    if options.dwell is not None and gamma is not None:
        raise InputError("--gamma and --dwell both set the wait on the target. Give one.")
    dwell = Exponential(gamma) if gamma is not None else options.dwell and parse_law(options.dwell)
    if dwell:
        # A node may go by its label or its id, and `waiting_at` must name it once.
        on_targets = np.array(find_all(network, targets, "target"))
        waiting_at |= dict.fromkeys(labels_of(network, on_targets).names, dwell)
    rates = {name: _event_rate(name, values) for name, values in options.events.given().items()}
    walk = Walk(
        network,
        starts,
        targets,
        waiting,
        waiting_at=waiting_at,
        reset=rates.get("reset"),
        reset_gate=options.reset_gate,
        decay=rates.get("decay"),
        reaction_rate=rates.get("reaction_rate"),
        mobility=_factors(options.mobility),
    )
    if (
        isinstance(options.start_weights, str)
        and walk.layout.waiting.shared() is None
        and isinstance(network, Network)
        and not network.topology.rates
    ):
        report.note(
            "The stationary probabilities are those of the edges alone, as if every node had the same wait."
        )
    return walk


def _event_rate(name: str, values: Vector) -> Numeric:
    """A reaction rate may have a number for each target."""
    if values.size > 1 and name != "reaction_rate":
        raise InputError(Argument(name), " takes one number here. For a grid, use jaxgate sweep.")
    return values if values.size > 1 else float(values[0])


def _factors(mobility: tuple[str, ...]) -> dict[str, float]:
    factors = {}
    for entry in ",".join(mobility).split(",") if mobility else ():
        state, _, factor = (part.strip() for part in entry.rpartition("="))
        if state in factors:
            raise InputError(f"--mobility names {state!r} twice.")
        try:
            factors[state] = float(factor if state else "")
        except ValueError:
            raise InputError(f"--mobility takes STATE=FACTOR, such as reactive=0.2, not {entry!r}.") from None
    return factors


def other_gate_from(options: GateOptions[Rate], table: NodeTable | None) -> Gate | None:
    """Return the gate of --gate, --discrete-gate or --node-table, or None if it is the paper's."""
    by_node = None if table is None else table.gate_rates
    sources = {"--gate": options.gate, "--discrete-gate": options.discrete_gate, "--node-table": by_node}
    given = [flag for flag, source in sources.items() if source is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} both give the gate. Give one.")
    initial = options.initial or "equilibrium"
    if table is not None and by_node is not None:
        defaults = [rate for rate in (options.alpha, options.beta) if rate is not None]
        if options.relaxation is not None or any(np.size(rate) > 1 for rate in defaults):
            raise InputError("--node-table holds the gate's rates, so they cannot be swept.")
        alphas, betas = table.gate_rates_or(options.alpha, options.beta)
        return Gate.by_node(alphas, betas, initial)
    if given and any(rate is not None for rate in (options.alpha, options.beta, options.relaxation)):
        raise InputError(f"{given[0]} holds the rates, so it cannot go with --alpha, --beta or --lambda.")
    if options.discrete_gate is not None:
        if options.discrete_gate.size != 2:
            raise InputError("--discrete-gate takes two probabilities, as 0.3,0.1.")
        p, q = options.discrete_gate
        return Gate.discrete(p, q, initial)
    if options.gate is None:
        return None
    gate = read_gate(options.gate)
    if options.initial is None:
        return gate
    reactive = [gate.states[state] for state in gate.reactive]
    return Gate.from_rates(gate.generator, reactive, options.initial, states=gate.states)


def rates_from(report: Report, options: GateOptions[Rate]) -> tuple[Numeric, Numeric]:
    alpha = options.alpha
    beta = options.beta
    if alpha is None and beta is None and options.initial in (None, "reactive", "equilibrium"):
        report.state("No gate is given, so the walker is always reactive.")
        return 0.0, 1.0
    if beta is None and alpha is not None and not np.any(alpha) and options.initial != "non-reactive":
        return alpha, 1.0
    if alpha is None or beta is None:
        raise InputError("A gate needs both --alpha and --beta.")
    return alpha, beta


def gate_from(report: Report, options: GateOptions[float], table: NodeTable | None) -> Gate:
    initial = options.initial or "equilibrium"
    return other_gate_from(options, table) or Gate(*rates_from(report, options), initial)


def shares(report: Report, verb: str, by_target: dict[str, float]) -> dict[str, float]:
    """The rows of a table for several targets."""
    if len(by_target) > _MOST_LISTED:
        report.note(f"Only the {_MOST_LISTED} likeliest targets are listed. --json gives them all.")
        by_target = dict(sorted(by_target.items(), key=lambda entry: -entry[1])[:_MOST_LISTED])
    return {f"{verb} at {label}": share for label, share in by_target.items() if len(by_target) > 1}


def explain_infinite_mean(report: Report, tail: Tail) -> None:
    """Of a sweep's tails, the heaviest counts."""
    exponent = float(np.min(tail.exponent))
    if exponent == 0 and not np.any(tail.amplitude):
        report.note(
            "The mean is infinite, because the survival falls more slowly than any power of the time."
        )
    elif exponent == 0:
        report.note("The mean is infinite, because a walker can be lost. See mean_if_reacted.")
    elif exponent <= 1:
        report.note(f"The mean is infinite, because the survival falls as t^-{exponent:g}.")
    else:
        report.note("The mean is infinite, because no time passes in which the gate could open.")
