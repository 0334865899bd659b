"""A walk and its gate as the graph of `markov/openings.py`, in which each rate is an edge of its own.

A pair of a node and a gate state has two sites: one to wait on, and one to leave from. The mobility lies
between them, and the weights lead from the second to the first of another node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Integer

from ..base.types import Nodes, Parameter, Reals, Stored
from ..markov.openings import ALWAYS, Graph, Kind
from ..tracing.arrays import floats, stop_gradient
from .events import LOST, REACTED, START, Events
from .gate_kinds import paper_gates
from .kinetics import Kinetics
from .legs import Legs
from .network import Network
from .walk import Walk


class Rates(NamedTuple):
    """The numbers that may be 0. None is derived from another, so a NaN in one's slope stays there."""

    weights: tuple[Parameter, ...]  # Of each of the `Hops`.
    starts: Parameter
    restart: Parameter
    loss: Parameter  # One number, or by node.
    mobility: tuple[Parameter, ...]  # By gate state.
    gate: Parameter  # By node, or in one row for all, and by pair of states.
    initial: Parameter  # By start, or in one row for all, and by state.


class Hops(NamedTuple):
    """The edges of a network, and the gate states in which the walker is on it."""

    sources: Nodes
    destinations: Nodes
    states: Nodes
    has_rates: Bool[np.ndarray, " nodes"]  # Whether a node's weights set its wait. If not, only ratios count.


class Pattern(NamedTuple):
    """What the `Rates` connect."""

    nodes: int
    hops: tuple[Hops, ...]
    starts: Nodes
    targets: Nodes
    departure: int | None  # The node that the walker first leaves, if it does not begin on a start.
    is_reactive: Bool[np.ndarray, "#targets states"]
    reacts_at_once: bool
    redraws_gate: bool
    at_equilibrium: bool


class Motion(NamedTuple):
    """The part of the `Rates` and the `Pattern` that comes from a walk, or from its legs."""

    hops: tuple[Hops, ...]
    weights: tuple[Parameter, ...]
    mobility: tuple[Parameter, ...]
    starts: Nodes
    shares: Parameter
    targets: Nodes
    exponent: Float[Stored, " nodes"]


def motion_of_walk(walk: Walk, states: tuple[str, ...]) -> Motion:
    """Describe a walk on a network, for a gate with these `states`."""
    assert isinstance(walk.network, Network)
    setup = walk.setup
    size = walk.network.nodes
    others = {} if setup.motion is None else setup.motion.networks
    factors = {} if setup.motion is None else setup.motion.mobility
    networks = [walk.network, *others.values()]
    used = np.array([1 + list(others).index(state) if state in others else 0 for state in states])
    kinds = setup.waiting.kinds
    has_usual_law = np.ones(size, bool) if kinds is None else kinds.value == 0
    hops = tuple(
        Hops(one.sources, one.indices, np.flatnonzero(used == rank), has_usual_law & one.rates)
        for rank, one in enumerate(network.topology for network in networks)
    )
    exponent = floats(stop_gradient(walk).layout.waiting.tail().exponent)
    return Motion(
        hops,
        tuple(network.weights for network in networks),
        tuple(factors.get(state, np.ones(())) for state in states),
        setup.places.starts,
        setup.starts.weights,
        setup.places.targets,
        jnp.broadcast_to(exponent, size),
    )


def motion_of_legs(legs: Legs, targets: int, states: tuple[str, ...]) -> Motion:
    """Describe legs as nodes: first the legs, then the targets, and last a sink. Each leg leads to all."""
    legs = stop_gradient(legs)
    first_target = 1 + targets
    sink = first_target + targets
    each_leg = np.arange(first_target)
    each_target = first_target + np.arange(targets)
    sources = np.concatenate([np.repeat(each_leg, targets), each_target, each_leg])
    destinations = np.concatenate(
        [np.tile(each_target, first_target), each_leg[1:], np.full(first_target, sink)]
    )
    losses = jnp.broadcast_to(floats(legs.defective()), first_target)
    weights = jnp.append(jnp.ones(sources.size - first_target), losses)
    exponent = jnp.broadcast_to(floats(legs.tail().exponent), first_target)
    return Motion(
        (Hops(sources, destinations, np.arange(len(states)), np.ones(sink + 1, bool)),),
        (weights,),
        (np.ones(()),) * len(states),
        np.zeros(1, int),
        np.ones(1),
        each_target,
        jnp.pad(exponent, (0, targets + 1), constant_values=jnp.inf),
    )


def with_gate(motion: Motion, events: Events, gate: Kinetics, leg: int) -> tuple[Rates, Pattern]:
    """Add the `events` and the `gate`. A `leg` of 1 + k begins with a hop from target k."""
    at_equilibrium = paper_gates(gate).start is None
    restart = events.rate_to(START)
    loss = events.rate_to(LOST)
    # A flip at a hop opens the same ways as one during a wait.
    flips = (gate if gate.is_independent else paper_gates(gate)).rates
    # The rates of the gate have edges of their own for what they do to its equilibrium.
    initial = stop_gradient(gate).initial() if at_equilibrium else gate.initial()
    rates = Rates(
        motion.weights,
        motion.shares,
        np.zeros(()) if restart is None else restart,
        np.zeros(()) if loss is None else loss,
        motion.mobility,
        gate.by_node(flips, np.arange(motion.exponent.size)),
        gate.by_node(initial, motion.starts),
    )
    pattern = Pattern(
        motion.exponent.size,
        motion.hops,
        motion.starts,
        motion.targets,
        int(motion.targets[leg - 1]) if leg else None,
        gate.reactive_on(),
        not events.lead_to(REACTED),
        events.redraws_gate,
        at_equilibrium,
    )
    return rates, pattern


def flattened(rates: Rates) -> Reals:
    """Return all the `rates` in a row."""
    return jnp.concatenate([floats(leaf).ravel() for leaf in jax.tree.leaves(rates)])


def _places_in(rates: Rates) -> Rates:
    """Return the position of each number in `flattened(rates)`."""
    leaves, structure = jax.tree.flatten(rates)
    firsts = np.cumsum([0, *(leaf.size for leaf in leaves)])
    places = [first + np.arange(leaf.size).reshape(leaf.shape) for first, leaf in zip(firsts, leaves)]
    return Rates(*jax.tree.unflatten(structure, places))


class _Edges(NamedTuple):
    """Edges of one kind. The parts broadcast together."""

    sources: Stored | int
    destinations: Stored | int
    places: Stored | int  # Of their rates, in `flattened`.
    kind: Kind | Stored
    exists: Stored | bool = True


def graph_of(rates: Rates, pattern: Pattern) -> Graph:
    """Build the graph on the host. It depends on the shapes of the `rates`, and not on their values."""
    states = rates.initial.shape[1]
    waits = np.arange(pattern.nodes * states).reshape(-1, states)
    listed = [np.broadcast_arrays(*edges) for edges in _all_edges(_places_in(rates), pattern, waits)]
    *columns, exists = (np.concatenate([part.ravel() for part in parts]) for parts in zip(*listed))
    sources, destinations, places, kinds = (column[exists].astype(np.int32) for column in columns)
    size = 2 * waits.size + states + 2
    can_react = np.zeros(size, bool)
    can_react[waits[pattern.targets]] = pattern.is_reactive
    # A wait on a target ends with the reaction, if not before.
    nodes = np.full(size, pattern.nodes, np.int32)
    nodes[waits] = np.arange(pattern.nodes)[:, None]
    nodes[waits[pattern.targets]] = pattern.nodes
    kept = ~(can_react & pattern.reacts_at_once)[sources]
    edges = sources[kept], destinations[kept], places[kept], kinds[kept]
    return Graph(*edges, can_react, nodes, np.array(0.0 if pattern.reacts_at_once else 1.0))


def _all_edges(place: Rates, pattern: Pattern, waits: Integer[np.ndarray, "nodes states"]) -> list[_Edges]:
    """List the edges. The sites are the `waits`, their departures, the gate's states, the root and death."""
    nodes, states = waits.shape
    leaves = waits.size + waits
    drawn = 2 * waits.size + np.arange(states)
    root = 2 * waits.size + states
    first = drawn if pattern.departure is None else leaves[pattern.departure]
    is_flip = ~np.eye(states, dtype=bool)
    on_starts = place.gate[pattern.starts] if len(place.gate) > 1 else place.gate
    edges = [
        _Edges(root, first, place.initial, Kind.DRAW),
        _Edges(drawn[:, None], drawn, on_starts, Kind.EQUILIBRATION, is_flip & pattern.at_equilibrium),
        _Edges(drawn, waits[pattern.starts], place.starts[:, None], Kind.START),
        _Edges(waits[:, :, None], waits[:, None], place.gate, Kind.FLIP, is_flip),
        _Edges(waits, leaves, np.stack(place.mobility), Kind.WAIT),
        # This way back keeps a walker whose weights are all 0 on its node.
        _Edges(leaves, waits, ALWAYS, Kind.HOP),
        _Edges(waits, root if pattern.redraws_gate else drawn, place.restart, Kind.RESTART),
        _Edges(waits, root + 1, np.broadcast_to(place.loss, nodes)[:, None], Kind.DEATH),
    ]
    for hops, places in zip(pattern.hops, place.weights):
        sources = leaves[hops.sources][:, hops.states]
        destinations = waits[hops.destinations][:, hops.states]
        kinds = np.where(hops.has_rates[hops.sources], Kind.HOP, Kind.CHOICE)
        edges.append(_Edges(sources, destinations, places[:, None], kinds[:, None]))
    return edges
