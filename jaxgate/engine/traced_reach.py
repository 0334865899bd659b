"""Searches a network whose weights may be traced for the nodes that a walker can enter.

A traced weight may be 0, and so shut the way to a sink or to a heavy tail. So the search is part of the
program. `model/reach.py` does the same on the host, where the weights are known.
"""

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Bool

from ..base.types import Flags, Nodes, Reals, Stored
from ..markov.chain import reachable
from ..model.moves import Moves
from ..tracing.arrays import stop_gradient, support
from ..tracing.compiling import jitted
from ..tracing.meshes import while_loop

Rows = Bool[Array, " rows"]  # By row of `Moves`.


def searched_tail(
    moves: Moves, loses: Stored, exponents: Stored, first: int, stays: Stored | None
) -> tuple[Flags, Reals]:
    """Return whether a walker can be lost, and the least of the `exponents` of the nodes that it can enter.

    The walker begins on the row `first`, and goes on from the targets where it `stays`, if any. `loses` marks
    the nodes on which an event can lose it, and `exponents` are by transit node.
    """
    to_lost = np.flatnonzero(np.asarray(moves.columns) == moves.nodes)
    is_open = jnp.asarray(stop_gradient(moves.probabilities) > 0)
    loses = jnp.append(loses, False).at[np.asarray(moves.rows)[to_lost]].max(is_open[to_lost])
    is_at_risk = jnp.any(loses) | jnp.any(exponents < jnp.inf)
    waits = _waited_on(moves, first, stays, is_at_risk)
    exponent = jnp.min(jnp.where(waits[: moves.transit], exponents, jnp.inf), initial=jnp.inf)
    return jnp.any(waits & loses), exponent


def _waited_on(moves: Moves, first: int, stays: Stored | None, is_wanted: Flags) -> Rows:
    """Return the rows from which a walker can make a move. The search is left out unless it `is_wanted`."""
    is_onward = (np.asarray(moves.columns) < moves.nodes) & (moves.columns != moves.rows)
    onward = np.flatnonzero(is_onward & support(moves.probabilities))
    sources = np.asarray(moves.rows)[onward]
    destinations = np.asarray(moves.columns)[onward]
    is_open = jnp.asarray(stop_gradient(moves.probabilities)[onward] > 0)
    passes = jnp.zeros(moves.targets, bool) if stays is None else stays
    may_wait = jnp.concatenate([jnp.ones(moves.transit, bool), passes, jnp.zeros(1, bool)])

    # The search takes a step for each hop of the longest way. The host knows its end if nothing is 0.
    is_generic = jnp.all(is_open) & (stays is None or jnp.all(passes))
    last = moves.transit if stays is None else moves.nodes
    goes_on = destinations < last
    generic = _reached(sources[goes_on], destinations[goes_on], first, moves.nodes + 1)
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
