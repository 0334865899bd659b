"""The forward committor of transition path theory, on the pairs of a node and a gate state.

A walker's reactive path begins with its last hop from a start. So a hop is on that path if the walker then
reacts before it hops from a start again, is reset, or is lost. The committor is the probability of that,
from the walker's arrival on a node.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from ..base.types import Parameter, Stored, Vector
from ..markov.solution import Solution
from ..model.chain import Chain, chain_of
from ..model.events import LOST, REACTED, START
from ..model.kinetics import Kinetics
from ..model.moves import are_hops, moves_of, places_of
from ..model.network import Network
from ..model.process import Process
from ..model.walk import Layout
from ..solvers.renewal.whole_network import WholeNetwork
from ..tracing.arrays import floats, namespace, summed_by
from ..tracing.compiling import precise

ByState = Float[Stored, "nodes states"]


def hops_from_starts(layout: Layout) -> Bool[Stored, " moves"]:
    """Mark the `Moves` that go along an edge from a start. To stay on a dead end is no such move."""
    assert isinstance(layout.network, Network)
    moves = moves_of(layout)
    rows = np.asarray(moves.rows)
    shares = summed_by(places_of(layout)[layout.places.starts], layout.shares, layout.nodes.size + 1)
    return namespace(shares).asarray((shares[rows] > 0) & are_hops(layout, moves))  # type: ignore[no-any-return]


def fate_by_state(solution: Solution, layout: Layout, gate: Kinetics, chosen: Vector) -> ByState:
    """Return the probability that a walker of this chain reacts on a `chosen` target, by row of `Moves`."""
    assert solution.chain.names is not None
    states = len(gate.states)
    fate = summed_by(solution.chain.names, solution.fate(np.append(chosen, 0)), layout.nodes.size * states)
    fate = np.reshape(fate, (-1, states))
    if not layout.events.lead_to(REACTED):
        fate[layout.transit.size :] += chosen[:, None] * gate.reactive_on()
    return fate


def committor_by_chain(layout: Layout, gate: Kinetics, chosen: Vector) -> ByState:
    """Solve, on the host, the chain in which a return to START or a hop from a start loses the walker."""
    layout = dataclasses.replace(layout, events=layout.events.redirected(START, LOST))
    chain = chain_of(Process(layout, gate), with_loops=True)
    transitions = chain.transitions
    lost = chain.initial.size - 1
    destinations = transitions.destinations.copy()
    destinations[np.flatnonzero(hops_from_starts(layout)[transitions.moves])] = lost
    rates = np.where(transitions.sources == destinations, 0, chain.rates)
    # A chain keeps only the states that can be entered, and the committor is wanted on all.
    everywhere = np.where(np.arange(lost + 1) < chain.size, 1 / max(chain.size, 1), 0)
    cut = Chain(rates, everywhere, dataclasses.replace(transitions, destinations=destinations))
    return fate_by_state(Solution(cut.sparse()), layout, gate, chosen)


def committor_by_renewal(equations: WholeNetwork, layout: Layout, chosen: Parameter) -> ByState:
    """Solve the renewal equations of `layout` in the same way. This takes any waits, and can be traced."""
    moves = moves_of(layout)
    is_in_graph = (np.asarray(moves.rows) < moves.nodes) & (np.asarray(moves.columns) < moves.nodes)
    return _solved(equations, hops_from_starts(layout)[np.flatnonzero(is_in_graph)], chosen)


@precise
def _solved(
    equations: WholeNetwork, is_cut: Bool[Stored, " edges"], chosen: Parameter
) -> Float[Array, "nodes states"]:
    stays, _ = equations.nodes.at_zero()
    graph = equations.network.graph
    blocks = graph.blocks(stays.hops, equations.gate)
    cut = jnp.where(is_cut[:, None], blocks.sum(axis=-1), 0)
    ending = (stays.reacts + stays.fails).at[graph.rows].add(cut)
    if stays.restarts is not None:
        ending += stays.restarts.sum(axis=-1)
    reactions = equations.reactions_on(stays, floats(chosen))
    columns = jnp.stack([ending, jnp.zeros_like(ending), reactions], axis=-1)
    return equations.network.solve(jnp.where(is_cut[:, None, None], 0, blocks), columns)[..., 1]
