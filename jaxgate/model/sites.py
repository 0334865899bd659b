"""A walk and its gate as the graph of `markov/openings.py`, in which each rate is an edge of its own.

A pair of a node and a gate state has two sites: one to wait on, and one to leave from. The mobility lies
between them, and the weights lead from the second to the first of another node.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Integer

from .._arrays import floats, stop_gradient
from .._types import Flags, Parameter, Reals, Stored
from ..markov.openings import Kind, Sites
from .gate import Kinetics, paper_gates
from .hazards import Hazards
from .legs import Legs
from .network import Network
from .walk import Walk

Positions = Integer[Stored, " _"]


class Rates(NamedTuple):
    """The numbers that may be 0. None is derived from another, so a NaN in one's slope stays there."""

    weights: tuple[Parameter, ...]  # Of each of the `Hops`.
    starts: Parameter
    reset: Parameter
    decay: Parameter  # One number, or by node.
    mobility: tuple[Parameter, ...]  # By gate state.
    gate: Parameter  # By pair of states.
    initial: Parameter


class Hops(NamedTuple):
    """The edges of a network, and the gate states in which the walker is on it."""

    sources: Positions
    destinations: Positions
    states: Positions
    has_rates: Bool[Stored, " nodes"]  # Whether a node's weights set its wait. If not, only ratios count.


class Pattern(NamedTuple):
    """What the `Rates` connect."""

    hops: tuple[Hops, ...]
    starts: Positions
    targets: Positions
    departure: Positions  # The node that the walker first leaves, if it does not begin on a start.
    exponent: Float[Stored, " nodes"]  # That of the tail of each wait.
    is_reactive: Bool[Stored, "#targets states"]
    reacts_at_once: Bool[Stored, ""]
    redraws_gate: Bool[Stored, ""]
    at_equilibrium: Bool[Stored, ""]
    never_opens: Bool[Stored, ""]  # Whether a beta is 0, which is allowed only while its alpha is too.


class Motion(NamedTuple):
    """The part of the `Rates` and the `Pattern` that comes from a walk, or from its legs."""

    hops: tuple[Hops, ...]
    weights: tuple[Parameter, ...]
    mobility: tuple[Parameter, ...]
    starts: Positions
    shares: Parameter
    targets: Positions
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


def with_gate(motion: Motion, hazards: Hazards, gate: Kinetics, leg: int) -> tuple[Rates, Pattern]:
    """Add the `hazards` and the `gate`. A `leg` of 1 + k begins with a hop from target k."""
    simple = paper_gates(gate)
    at_equilibrium = simple.start is None
    rates = Rates(
        motion.weights,
        motion.shares,
        np.zeros(()) if hazards.reset is None else hazards.reset,
        np.zeros(()) if hazards.decay is None else hazards.decay,
        motion.mobility,
        gate.rates,
        # The rates of the gate have edges of their own for what they do to its equilibrium.
        stop_gradient(gate).initial() if at_equilibrium else gate.initial(),
    )
    pattern = Pattern(
        motion.hops,
        motion.starts,
        motion.targets,
        motion.targets[leg - 1 : leg] if leg else motion.targets[:0],
        motion.exponent,
        gate.reactive_on(),
        np.array(hazards.reaction_rate is None),
        np.array(hazards.reset_gate),
        np.array(at_equilibrium),
        jnp.any(stop_gradient(simple).flip_rates[..., 1] == 0) & simple.two_state,
    )
    return rates, pattern


def flattened(rates: Rates) -> Reals:
    """Return all the `rates` in a row, with a 1 at the end for the edges that are always open."""
    return jnp.concatenate([*(floats(leaf).ravel() for leaf in jax.tree.leaves(rates)), jnp.ones(1)])


def places_in(rates: Rates) -> Rates:
    """Return the position of each number in `flattened(rates)`."""
    leaves, structure = jax.tree.flatten(rates)
    firsts = np.cumsum([0, *(leaf.size for leaf in leaves)])
    places = [first + jnp.arange(leaf.size).reshape(leaf.shape) for first, leaf in zip(firsts, leaves)]
    return Rates(*jax.tree.unflatten(structure, places))


class _Edges(NamedTuple):
    """Edges of one kind. The parts broadcast together."""

    sources: Array | int
    destinations: Array | int
    places: Stored | int  # Of their rates, in `flattened`.
    kind: Kind
    jumps_open: Flags | bool = False
    exists: Stored | bool = True


def sites_of(rates: Rates, pattern: Pattern, varies: Flags) -> tuple[Sites, Integer[Array, " edges"]]:
    """Build the graph. Returns it, and the place of each edge's rate in `flattened(rates)`.

    `varies` marks the places of the rates that are being differentiated.
    """
    nodes = pattern.exponent.size
    states = rates.initial.size
    waits = jnp.arange(nodes * states).reshape(nodes, states)
    size = 2 * waits.size + states + 2
    listed = [jnp.broadcast_arrays(*edges) for edges in _all_edges(rates, pattern, waits)]
    sources, destinations, places, kinds, jumps_open, exists = (
        jnp.concatenate([part.ravel() for part in parts]) for parts in zip(*listed)
    )
    is_open = flattened(rates)[places] > 0
    is_reactive = jnp.broadcast_to(pattern.is_reactive, (pattern.targets.size, states))
    # A wait on a target ends with the reaction, if not before.
    exponent = jnp.asarray(pattern.exponent).at[pattern.targets].set(jnp.inf)
    sites = Sites(
        sources,
        destinations,
        kinds,
        exists & is_open,
        exists & ~is_open & varies[places],
        jumps_open,
        jnp.zeros(size, bool).at[waits[pattern.targets]].set(is_reactive),
        jnp.asarray(pattern.reacts_at_once),
        jnp.full(size, jnp.inf).at[waits].set(exponent[:, None]),
    )
    return sites, places


def _all_edges(rates: Rates, pattern: Pattern, waits: Integer[Array, "nodes states"]) -> list[_Edges]:
    """List the edges. The sites are the `waits`, their departures, the gate's states, the root and death."""
    nodes, states = waits.shape
    place = places_in(rates)
    always = -1
    leaves = waits.size + waits
    drawn = 2 * waits.size + jnp.arange(states)
    root = 2 * waits.size + states
    first = leaves[pattern.departure][0] if pattern.departure.size else drawn
    is_flip = ~np.eye(states, dtype=bool)
    after_reset = jnp.where(pattern.redraws_gate, root, drawn)[None]
    stuck = jnp.asarray(pattern.never_opens)
    edges = [
        _Edges(root, first, place.initial, Kind.DRAW),
        _Edges(drawn[:, None], drawn[None], place.gate, Kind.DRAW, stuck, is_flip & pattern.at_equilibrium),
        _Edges(drawn[None], waits[pattern.starts], place.starts[:, None], Kind.START),
        _Edges(waits[:, :, None], waits[:, None], place.gate[None], Kind.WAIT, stuck, is_flip[None]),
        _Edges(waits, leaves, jnp.stack(place.mobility)[None], Kind.WAIT),
        # This way back keeps a walker whose weights are all 0 on its node.
        _Edges(leaves, waits, always, Kind.HOP),
        _Edges(waits, after_reset, place.reset, Kind.RESET),
        _Edges(waits, root + 1, jnp.broadcast_to(place.decay, nodes)[:, None], Kind.DEATH),
    ]
    for hops, weights, places in zip(pattern.hops, rates.weights, place.weights):
        has_way_out = jnp.zeros(nodes, bool).at[hops.sources].max(weights > 0)
        takes_all = (~has_way_out & ~hops.has_rates)[hops.sources]
        sources = leaves[hops.sources][:, hops.states]
        destinations = waits[hops.destinations][:, hops.states]
        edges.append(_Edges(sources, destinations, places[:, None], Kind.HOP, takes_all[:, None]))
    return edges
