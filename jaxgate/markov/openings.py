"""The transitions of rate 0 in which a statistic of a chain has no slope, from a search of its edges.

A rate that leaves 0 can change the kind of the model. A decay, or an edge to a sink, makes the mean infinite.
A reset frees every walker that was lost. Either cuts off a heavy tail, which gives an infinite slope.
"""

import enum
import itertools
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Bool, Float, Integer

from ..base.types import Flags, Nodes, Stored
from ..tracing.callbacks import on_host
from ..tracing.meshes import fori_loop, while_loop
from .chain import reachable

BySite = Bool[Stored, " sites"]
ByEdge = Bool[Stored, " edges"]
Ends = Integer[Stored, " edges"]
Marks = Bool[Stored, "sites searches"]
Openings = Bool[Stored, "edges #searches"]

ALWAYS = -1  # The place of the rate of an edge that is always open.
# The longest way with one wait: two draws of the gate's state and two of a start, with a reset between.
_EDGES_OF_ONE_WAIT = 8
# The exact solver calls the host past this many nodes too.
_MOST_NODES_ON_DEVICE = 1000


class Statistic(NamedTuple):
    """What decides whether a statistic has a slope."""

    order: int | None  # The power of the time that it sums. None where long times are discounted or cut off.
    of_all_walkers: bool = False  # Whether it changes in kind once a walker can be lost.
    from_starts: bool = False  # Whether it depends on which nodes are starts.
    # For a curve that is 0 at t = 0, the most waits that a walker can finish and still add to it.
    waits_at_once: int | None = None


class Kind(enum.IntEnum):
    """What an edge stands for. Those from `WAIT` on take time."""

    START = 0  # The draw of a start.
    DRAW = 1  # The draw of the gate's first state.
    EQUILIBRATION = 2  # What a rate of the gate does to that draw.
    HOP = 3
    CHOICE = 4  # A hop from a node on which only the ratios of the weights count.
    WAIT = 5
    FLIP = 6
    RESTART = 7
    DEATH = 8


class Graph(NamedTuple):
    """All that a walker can do. It begins on the last site but one, and the last stands for death."""

    sources: Ends
    destinations: Ends
    places: Ends  # Of each edge's rate among all rates, or `ALWAYS`.
    kinds: Ends
    can_react: BySite
    nodes: Integer[Stored, " sites"]  # Where its wait can be long, its node. Elsewhere one past the last.
    last_waits: Float[Stored, ""]  # 1 if the reaction itself takes a wait, and 0 if it comes at once.


class Values(NamedTuple):
    """The numbers that decide a search."""

    is_positive: Bool[Stored, " rates"]
    may_open: Bool[Stored, " rates"]  # Whether it is 0, and is being differentiated.
    exponent: Float[Stored, " nodes"]  # That of the tail of each wait.
    never_opens: Bool[Stored, ""]  # Whether a beta is 0, which is allowed only while its alpha is too.


class Search:
    """Flags the edges of a `graph` in which a derivative of this `depth`, 1 for a slope, does not exist."""

    def __init__(self, graph: Graph, values: Values, depth: int):
        self._graph = graph
        self._values = values
        self._depth = depth
        self._spread = _spread_on_host if values.exponent.size > _MOST_NODES_ON_DEVICE else _spread_on_device
        self._is_open = jnp.append(values.is_positive, True)[graph.places]
        self._may_open = jnp.append(values.may_open, False)[graph.places]
        self._interrupts = graph.kinds >= Kind.RESTART
        self._is_root = np.arange(graph.can_react.size) == graph.can_react.size - 2
        # One parameter can open several edges in a row. The last of them is the one that is flagged.
        opened = jnp.stack([self._is_open, self._is_open | self._may_open], axis=1)
        roots = np.tile(self._is_root[:, None], 2)
        self._is_entered, self._is_reached = self._spread(roots, graph.sources, graph.destinations, opened).T
        is_death = np.roll(self._is_root, 1)
        self._reacts, self._ends = self._leading_to(graph.can_react, graph.can_react | is_death)

    def singular(self, statistic: Statistic) -> ByEdge:
        """Flag the edges in which `statistic` has no such derivative, or the solvers would miss it."""
        graph = self._graph
        sources = graph.sources
        kinds = graph.kinds
        # The solvers drop the sites that lead to no reaction, unless a walker may be reset there.
        flags = ~self._reacts[sources] & self._reacts[graph.destinations] & (kinds != Kind.RESTART)
        # The first weight of a node takes all its walkers, however small it is.
        is_choice = kinds == Kind.CHOICE
        flags |= is_choice & self._reacts[sources] & ~self._on_any_edge(is_choice & self._is_open)[sources]
        flags |= self._values.never_opens & ((kinds == Kind.FLIP) | (kinds == Kind.EQUILIBRATION))
        if statistic.order is not None:
            flags |= self._changes_late_times(statistic.order, statistic.of_all_walkers)
        if statistic.from_starts:
            flags |= kinds == Kind.START
        if statistic.waits_at_once is not None:
            flags |= self._least_waits() <= statistic.waits_at_once
        # An interruption has a parameter of its own, so only a mixed derivative sees it past a closed edge.
        is_seen = self._is_entered[sources] | ~self._interrupts | (self._depth > 1)
        return jnp.asarray(flags & self._may_open & self._is_reached[sources] & is_seen)

    def _changes_late_times(self, order: int, of_all_walkers: bool) -> ByEdge:
        graph = self._graph
        sources = graph.sources
        is_uncut = self._reacts & ~self._on_any_edge(self._interrupts & self._is_open)
        exponent = jnp.where(is_uncut, jnp.append(self._values.exponent, jnp.inf)[graph.nodes], jnp.inf)
        is_infinite_on = (exponent <= order) | (~self._reacts & of_all_walkers)
        is_finite = ~jnp.any(is_infinite_on & self._is_entered)
        (is_infinite_from,) = self._leading_to(is_infinite_on)
        turns_infinite = is_finite & ~is_infinite_from[sources] & is_infinite_from[graph.destinations]
        # Each derivative in the rate of an interruption takes one more moment of the wait.
        is_steep = self._interrupts & (exponent <= order + self._depth)[sources]
        frees_for_good = (graph.kinds == Kind.RESTART) & ~self._ends[sources]
        return jnp.asarray(turns_infinite | is_steep | frees_for_good)

    def _least_waits(self) -> Float[Array, " edges"]:
        """Count the waits on the shortest way to a reaction along each edge. A count above 1 is a bound."""
        graph = self._graph
        waits = jnp.where(graph.kinds >= Kind.WAIT, 1.0, 0.0)
        lengths = jnp.where(self._is_open | self._may_open, waits, jnp.inf)

        def distances(first: Array, sources: Ends, destinations: Ends) -> Array:
            def step(_: Array, known: Array) -> Array:
                return known.at[destinations].min(known[sources] + lengths)

            return fori_loop(0, _EDGES_OF_ONE_WAIT, step, first)

        at_end = jnp.where(graph.can_react, graph.last_waits, jnp.inf).astype(lengths.dtype)
        before = distances(jnp.where(self._is_root, 0.0, jnp.inf), graph.sources, graph.destinations)
        after = distances(at_end, graph.destinations, graph.sources)
        return before[graph.sources] + waits + after[graph.destinations]

    def _on_any_edge(self, flags: ByEdge) -> Flags:
        """Mark the sources of the flagged edges."""
        return jnp.zeros(self._is_root.size, bool).at[self._graph.sources].max(flags)

    def _leading_to(self, *marks: BySite) -> Flags:
        """Return a row for each of the `marks`, with the sites that lead to those."""
        graph = self._graph
        return self._spread(jnp.stack(marks, 1), graph.destinations, graph.sources, self._is_open[:, None]).T


def _spread_on_device(marks: Marks, sources: Ends, destinations: Ends, is_open: Openings) -> Flags:
    """Add, in each column, the sites that can be reached from the marked ones along the open edges."""

    def step(state: tuple[Flags, Flags]) -> tuple[Flags, Flags]:
        before = state[0]
        after = before.at[destinations].max(before[sources] & is_open)
        return after, jnp.any(after != before)

    return while_loop(lambda state: state[1], step, (jnp.asarray(marks), jnp.array(True)))[0]


def _spread_on_host(marks: Marks, sources: Ends, destinations: Ends, is_open: Openings) -> Flags:
    """Do the same in one pass. The device takes a pass over all edges for each step of the longest path."""

    def search(marks: np.ndarray, sources: Nodes, destinations: Nodes, is_open: np.ndarray) -> np.ndarray:
        found = []
        for seeds, opened in zip(marks.T, itertools.cycle(is_open.T)):
            edges = np.flatnonzero(opened)
            entries = np.ones(edges.size), (sources[edges], destinations[edges])
            found.append(reachable(sp.csr_array(entries, shape=(seeds.size,) * 2), np.flatnonzero(seeds)))
        return np.transpose(found)

    words = [x.astype(np.int32) for x in (marks, sources, destinations, is_open)]
    return cast(Array, on_host(search, marks.astype(np.float32), *words) > 0)
