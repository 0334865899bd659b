"""The transitions of rate 0 in which a statistic of a chain has no slope, from a search of its edges.

A rate that leaves 0 can change the kind of the model. A decay, or an edge to a sink, makes the mean infinite.
A reset frees every walker that was lost. Either cuts off a heavy tail, which gives an infinite slope.
"""

import enum
import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Bool, Float, Integer

from .._callbacks import on_host
from .._types import Flags, Nodes
from .chain import reachable

BySite = Bool[Array, " sites"]
ByEdge = Bool[Array, " edges"]
Ends = Integer[Array, " edges"]
# The most edges that lie between two that take time: a reset, a state, a start and a hop.
_INSTANT_EDGES = 4


class Statistic(NamedTuple):
    """What decides whether a statistic has a slope."""

    order: int | None  # The power of the time that it sums. None where long times are discounted or cut off.
    of_all_walkers: bool = False  # Whether it changes in kind once a walker can be lost.
    from_starts: bool = False  # Whether it depends on which nodes are starts.
    # For a curve that is 0 at t = 0, the most waits that a walker can finish and still add to it.
    waits_at_once: int | None = None


class Kind(enum.IntEnum):
    """What an edge stands for."""

    START = 0  # The draw of a start.
    DRAW = 1  # The draw of the gate's first state.
    HOP = 2  # The choice of the next node.
    WAIT = 3  # The end of a wait, or a flip of the gate.
    RESET = 4
    DEATH = 5


class Sites(NamedTuple):
    """All that a walker can do. It begins on the last site but one, and the last stands for death."""

    sources: Ends
    destinations: Ends
    kinds: Ends
    is_open: ByEdge
    may_open: ByEdge  # Whether its rate is 0 and is being differentiated.
    jumps_open: ByEdge  # Whether the least rate above 0 would take all the walkers of its source.
    can_react: BySite
    reacts_at_once: Bool[Array, ""]
    exponent: Float[Array, " sites"]  # That of the tail of its wait.


class Search:
    """Flags the edges of `sites` in which a derivative of this `depth`, 1 for a slope, does not exist."""

    def __init__(self, sites: Sites, depth: int, is_large: bool):
        self._sites = sites
        self._depth = depth
        self._spread = _spread_on_host if is_large else _spread_on_device
        self._positions = jnp.arange(sites.can_react.size)
        self._is_possible = ~(sites.can_react & sites.reacts_at_once)[sites.sources]
        self._is_taken = sites.is_open & self._is_possible
        # One parameter can open several edges in a row. The last of them is the one that is flagged.
        self._is_seen = self._is_taken | (sites.may_open & self._is_possible)
        self._is_entered = self._after_start(self._is_taken)
        self._interrupts = (sites.kinds == Kind.RESET) | (sites.kinds == Kind.DEATH)
        is_reached = self._after_start(self._is_seen)[sites.sources]
        # An interruption has a parameter of its own, so only a mixed derivative sees it past a closed edge.
        is_reached &= self._is_entered[sites.sources] | ~self._interrupts | (depth > 1)
        self._is_offered = sites.may_open & self._is_possible & is_reached
        self._reacts = self._leading_to(sites.can_react)

    def singular(self, statistic: Statistic) -> ByEdge:
        """Flag the edges in which `statistic` has no such derivative, or the solvers would miss it."""
        sites = self._sites
        sources = sites.sources
        destinations = sites.destinations
        # The solvers drop the sites that lead to no reaction, unless a walker may be reset there.
        frees = ~self._reacts[sources] & self._reacts[destinations] & (sites.kinds != Kind.RESET)
        flags = frees | (sites.jumps_open & self._reacts[sources])
        if statistic.order is not None:
            flags |= self._changes_late_times(statistic.order, statistic.of_all_walkers)
        if statistic.from_starts:
            flags |= sites.kinds == Kind.START
        if statistic.waits_at_once is not None:
            flags |= self._least_waits() <= statistic.waits_at_once
        return flags & self._is_offered

    def _changes_late_times(self, order: int, of_all_walkers: bool) -> ByEdge:
        sites = self._sites
        sources = sites.sources
        interrupts = self._interrupts
        is_cut = jnp.zeros_like(sites.can_react).at[sources].max(interrupts & sites.is_open)
        exponent = jnp.where(self._reacts & ~is_cut, sites.exponent, jnp.inf)
        is_infinite_on = (exponent <= order) | (~self._reacts & of_all_walkers)
        is_finite = ~jnp.any(is_infinite_on & self._is_entered)
        is_infinite_from = self._leading_to(is_infinite_on)
        turns_infinite = is_finite & ~is_infinite_from[sources] & is_infinite_from[sites.destinations]
        # Each derivative in the rate of an interruption takes one more moment of the wait.
        is_steep = interrupts & (exponent <= order + self._depth)[sources]
        frees_for_good = (sites.kinds == Kind.RESET) & ~self._ends[sources]
        return turns_infinite | is_steep | frees_for_good

    @functools.cached_property
    def _ends(self) -> BySite:
        """The sites that lead to a reaction or a death."""
        return self._leading_to(self._reacts.at[-1].set(True))

    def _least_waits(self) -> Float[Array, " edges"]:
        """Count the waits on the shortest way to a reaction along each edge. A count above 1 is a bound."""
        sites = self._sites
        waits = jnp.where(sites.kinds >= Kind.WAIT, 1.0, 0.0)
        lengths = jnp.where(self._is_seen, waits, jnp.inf)

        def distances(first: Array, sources: Ends, destinations: Ends) -> Array:
            def step(_: int, known: Array) -> Array:
                return known.at[destinations].min(known[sources] + lengths)

            return cast(Array, jax.lax.fori_loop(0, 2 * _INSTANT_EDGES, step, first))

        at_start = jnp.where(self._positions == self._positions.size - 2, 0.0, jnp.inf)
        at_end = jnp.where(sites.can_react, 1.0 - sites.reacts_at_once, jnp.inf)
        before = distances(at_start, sites.sources, sites.destinations)
        after = distances(at_end, sites.destinations, sites.sources)
        return before[sites.sources] + waits + after[sites.destinations]

    def _after_start(self, is_open: ByEdge) -> BySite:
        start = self._positions == self._positions.size - 2
        return self._spread(start, self._sites.sources, self._sites.destinations, is_open)

    def _leading_to(self, marks: BySite) -> BySite:
        return self._spread(marks, self._sites.destinations, self._sites.sources, self._is_taken)


def _spread_on_device(marks: BySite, sources: Ends, destinations: Ends, is_open: ByEdge) -> BySite:
    """Add the sites that can be reached from the marked ones, along the open edges."""

    def step(state: tuple[BySite, Flags]) -> tuple[BySite, Flags]:
        before = state[0]
        after = before.at[destinations].max(before[sources] & is_open)
        return after, jnp.any(after != before)

    return jax.lax.while_loop(lambda state: state[1], step, (marks, jnp.any(marks)))[0]


def _spread_on_host(marks: BySite, sources: Ends, destinations: Ends, is_open: ByEdge) -> BySite:
    """Do the same in one pass. The device takes a pass over all edges for each step of the longest path."""

    def search(marks: Nodes, sources: Nodes, destinations: Nodes, is_open: Nodes) -> np.ndarray:
        edges = np.flatnonzero(is_open)
        entries = np.ones(edges.size), (sources[edges], destinations[edges])
        return reachable(sp.csr_array(entries, shape=(marks.size,) * 2), np.flatnonzero(marks))

    words = [x.astype(jnp.int32) for x in (marks, sources, destinations, is_open)]
    return cast(Array, on_host(search, marks.astype(jnp.float32), *words) > 0)
