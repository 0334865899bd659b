"""What a traced model proves of its walkers, and a sample could miss.

A weight or a rate that is traced may be 0, and so shut the way to a sink or to a heavy tail. So the nodes
that a walker can enter are found as the program runs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Bool

from ..base.types import Flags, Nodes, Reals, Stored
from ..markov.chain import reachable
from ..model.gate import Kinetics, TargetGates
from ..model.line import Line
from ..model.moves import Moves, moves_of
from ..model.walk import Layout
from ..tracing.arrays import floats, known_value, matmul, stop_gradient
from ..tracing.compiling import jitted
from ..tracing.meshes import while_loop

Rows = Bool[Array, " rows"]  # By row of `Moves`.


class TracedOutlook(NamedTuple):
    can_lose: Flags
    exponent: Reals  # That of the tail, if no walker is lost.


def outlook_of_run(layout: Layout, gate: Kinetics) -> TracedOutlook:
    """For the whole life of a gated walker."""
    stays = _can_stay(layout, stop_gradient(gate)) | (layout.hazards.reaction_rate is not None)
    if isinstance(layout.network, Line):
        losing, exponents = _on_the_line(layout)
        is_used = jnp.append(True, stays)
        return TracedOutlook(jnp.any(losing & is_used), jnp.min(jnp.where(is_used, exponents, jnp.inf)))
    moves = moves_of(layout)
    return _on_a_network(layout, moves, moves.nodes, stays)


def outlook_of_legs(layout: Layout) -> TracedOutlook:
    """By leg: that from the start, and then that from each target."""
    if isinstance(layout.network, Line):
        return _on_the_line(layout)
    moves = moves_of(layout)
    firsts = [moves.nodes, *range(moves.transit, moves.nodes)]
    legs = [_on_a_network(layout, moves, first, None) for first in firsts]
    return TracedOutlook(*map(jnp.stack, zip(*legs)))


def _can_stay(layout: Layout, gate: Kinetics) -> Bool[Array, " targets"]:
    """By target, whether a walker can find its gate closed."""
    begins_there = np.isin(layout.places.starts, layout.places.targets).all()
    if isinstance(gate, TargetGates):
        return jnp.asarray((gate.each.flip_rates[:, 0] > 0) | (gate.initial_of_each()[:, 1] > 0))
    is_entered = gate.initial() > 0
    if not begins_there:
        leads_to = floats(gate.flips() > 0) + jnp.eye(len(gate.states))
        for _ in range(len(gate.states).bit_length()):
            leads_to = jnp.minimum(matmul(leads_to, leads_to), 1)
        is_entered = matmul(floats(is_entered), leads_to) > 0
    return jnp.broadcast_to(jnp.any(is_entered[gate.closed]), len(layout.targets))


def _hazards_by_node(layout: Layout) -> tuple[Flags, Flags, Reals]:
    """Whether each of `layout.nodes` has a decay, whether there are resets, and the exponent of each wait."""
    hazards = stop_gradient(layout.hazards)
    decays = floats(hazards.decay_on(layout.nodes)) > 0
    resets = jnp.asarray(hazards.reset is not None and hazards.reset > 0)
    waits = layout.waits()
    exponents = stop_gradient(floats(waits.tail().exponent))
    return decays, resets, jnp.where(decays[: waits.size] | resets, jnp.inf, exponents)


def _on_the_line(layout: Layout) -> TracedOutlook:
    assert isinstance(layout.network, Line)
    decays, resets, exponents = _hazards_by_node(layout)
    bias = float(layout.network.bias)
    offsets = layout.places.starts - layout.places.targets[0]
    is_away = np.array([offsets.any(), True])
    exponent = exponents[0] if bias else jnp.minimum(exponents[0], 1) / 2
    drifts_off = np.array([np.any(offsets * bias > 0), bias != 0]) & ~resets
    is_light = ~is_away | decays[0] | resets
    return TracedOutlook(drifts_off | (is_away & decays[0]), jnp.where(is_light, jnp.inf, exponent))


def _on_a_network(layout: Layout, moves: Moves, first: int, stays: Flags | None) -> TracedOutlook:
    """For a walker that begins on the row `first`. It goes on from the targets where it `stays`, if any."""
    decays, _, exponents = _hazards_by_node(layout)
    rows = np.asarray(moves.rows)
    is_open = jnp.asarray(stop_gradient(moves.probabilities) > 0)
    into_loss = np.flatnonzero(np.asarray(moves.columns) == moves.nodes)
    loses = jnp.append(decays, False).at[rows[into_loss]].max(is_open[into_loss])
    is_at_risk = jnp.any(loses) | jnp.any(exponents < jnp.inf)
    waits = _waited_on(moves, first, stays, is_at_risk)
    exponent = jnp.min(jnp.where(waits[: moves.transit], exponents, jnp.inf), initial=jnp.inf)
    return TracedOutlook(jnp.any(waits & loses), exponent)


def _waited_on(moves: Moves, first: int, stays: Flags | None, is_wanted: Flags) -> Rows:
    """The rows from which a walker can make a move. The search is left out unless it `is_wanted`."""
    known = known_value(moves.probabilities)
    is_onward = (np.asarray(moves.columns) < moves.nodes) & (moves.columns != moves.rows)
    onward = np.flatnonzero(is_onward if known is None else is_onward & (known > 0))
    sources = np.asarray(moves.rows)[onward]
    destinations = np.asarray(moves.columns)[onward]
    is_open = jnp.asarray(stop_gradient(moves.probabilities)[onward] > 0)
    passes = jnp.zeros(moves.targets, bool) if stays is None else stays
    may_wait = jnp.concatenate([jnp.ones(moves.transit, bool), passes, jnp.zeros(1, bool)])

    # The search takes a step for each hop of the longest way. The host knows its end if nothing is 0.
    is_generic = jnp.all(is_open) & (stays is None or jnp.all(passes))
    last = moves.transit if stays is None else moves.nodes
    generic = _reached(
        sources[destinations < last], destinations[destinations < last], first, moves.nodes + 1
    )
    waits = jnp.where(is_generic, generic, np.arange(moves.nodes + 1) == first)
    return _spread(waits, sources, destinations, is_open & may_wait[destinations], is_wanted & ~is_generic)


@jitted
def _spread(marked: Rows, sources: Stored, destinations: Stored, is_open: Flags, is_wanted: Flags) -> Rows:
    """Mark every row to which the open moves lead from a `marked` one."""

    def step(state: tuple[Rows, Flags]) -> tuple[Rows, Flags]:
        marked, _ = state
        wider = marked.at[destinations].max(marked[sources] & is_open)
        return wider, jnp.any(wider != marked)

    return while_loop(lambda state: state[1], step, (marked, is_wanted))[0]


def _reached(sources: Nodes, destinations: Nodes, first: int, size: int) -> Bool[np.ndarray, " rows"]:
    graph = sp.csr_array((np.ones(sources.size, np.float32), (sources, destinations)), (size, size))
    return np.asarray(reachable(graph, np.array([first])))
