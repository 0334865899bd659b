"""Legs from one linear solve at each s. This takes any waiting laws, and is differentiable in the weights."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Float, Inexact

from ...base.errors import SolverError
from ...base.types import Flags, Parameter, Points, Reals, Scalar, Stored, Vector
from ...laws.base import Law
from ...laws.transform import FULL_BATCH, Scales, Tail, Traits
from ...markov.chain import without_diagonal
from ...markov.sparse import solver_for
from ...model.legs import ByLeg, Legs, Split
from ...model.network import Network
from ...model.waiting import Waiting
from ...model.walk import Layout, tail_exponents
from ...tracing.arrays import float64, floats, is_eager, is_traced, map_in_batches
from ...tracing.compiling import compiled
from .callback import solve_on_host
from .elimination import Elimination
from .graph import Graph, longest_cycle

# In points times nodes. At about a microsecond each for the fill-in of a node, more would take minutes.
_MOST_HOST_WORK = 2e7
_MOST_POINTS = 256  # Of those that are solved together.


class Placement(eqx.Module):
    """Where the linear equations of a network are solved."""

    plan: Elimination | None  # That of an elimination in JAX. Without one, the host solves.
    largest_core: int = eqx.field(static=True)  # The host also solves if the plan's dense core has more rows.


# Chooses one from the rows and columns of the edges, the number of nodes, and whether the weights are traced.
Placer = Callable[[np.ndarray, np.ndarray, int, bool], Placement]


class AtZero(NamedTuple):
    arrival: Float[Stored, "nodes ends"]  # The probability of ever reaching each target, or any.
    lost: Float[Stored, " legs"]
    elapsed: Float[Stored, " legs"]
    tail: Tail


def direct_legs(layout: Layout, place: Placer, is_solved: bool = True, by_target: bool = False) -> "Direct":
    """Return the legs of a walk on a network, which keeps the last few.

    Unless they are to be solved now (`is_solved`), only the network is wanted.
    """
    assert isinstance(layout.network, Network)
    waiting = layout.waits()
    memo = layout.network.topology.memo

    def made() -> Direct:
        assert layout.reach is not None
        graph = Graph.of(layout)
        pattern = np.asarray(graph.rows), np.asarray(graph.columns), len(graph.lost), is_traced(graph)
        placement = memo("placement", pattern, lambda: place(*pattern))
        legs = Direct(graph, placement, waiting, np.array(longest_cycle(layout)), by_target)
        if not is_solved:
            return legs
        exponents = tail_exponents(waiting)
        return legs.solved(None if exponents is None else layout.reach.least(exponents))

    return memo("direct", (layout.hopping(), waiting, is_solved, by_target), made)


class Direct(Legs):
    graph: Graph
    placement: Placement
    waiting: Waiting  # Of the transit nodes.
    cycle: Scalar  # The longest that can ripple, in hops.
    by_target: bool = eqx.field(static=True)
    known_at_zero: AtZero | None = None
    keeps_network: ClassVar[bool] = True

    def solved(self, exponents: Vector | None) -> "Direct":
        """Return these legs with their values at s = 0, which all other points need.

        `exponents` has that of each leg's tail, or is None where the heaviest law serves for all.
        """
        if is_eager((self.graph, self.waiting)):
            with float64():
                at_zero = self.solved_at_zero(exponents, True)
        else:
            at_zero = _traced_at_zero(self, None if exponents is None else tuple(exponents.tolist()))
        return dataclasses.replace(self, known_at_zero=at_zero)

    @property
    def plan(self) -> Elimination | None:
        return self.placement.plan

    @property
    def is_by_target(self) -> bool:
        return self.by_target

    def description(self) -> str:
        return "the ungated passage, from a linear solve at each point"

    def _ends(self) -> Float[np.ndarray, "nodes ends"]:
        """Return 1 where a node is the target of a column of `split`."""
        transit = self.waiting.size
        targets = len(self.graph.lost) - transit
        return np.pad(np.eye(targets) if self.by_target else np.ones((targets, 1)), ((transit, 0), (0, 0)))

    @property
    def at_zero(self) -> AtZero:
        return self.known_at_zero or _traced_at_zero(self, None)

    def depends_on_gate(self) -> bool:
        return self.graph.named is not None

    def solved_at_zero(self, exponents: Vector | None, eager: bool) -> AtZero:
        graph = self.graph
        transit = self.waiting.size
        xp = np if eager else jnp
        waits = np.arange(len(graph.lost)) < transit
        absorption = xp.where(waits, graph.lost, 1.0)
        if eager:
            rates = sp.csr_array(
                (graph.probabilities * waits[graph.rows], (graph.rows, graph.columns)),
                shape=(waits.size,) * 2,
            )
            on_host = solver_for(without_diagonal(rates), absorption)

        def solve(*sides: Parameter) -> Stored:
            if eager:
                return on_host.solve(np.stack(sides, axis=1))
            return self._without_gate(floats(waits), jnp.stack([absorption, *sides], axis=1))

        leaving = self.waiting.rates() if eager else None
        described = _described(self.waiting) if leaving is None else (1 / leaving, np.inf, 0.0)
        mean, exponent, amplitude = (
            xp.pad(xp.broadcast_to(xp.asarray(x), transit), (0, waits.size - transit)) for x in described
        )
        fates = solve(xp.where(waits, graph.lost, 0), *self._ends().T)
        lost = fates[:, 0]
        arrival = fates[:, 1:].sum(axis=1)
        levels, level = (
            (xp.min(exponent[:transit], initial=np.inf)[None], 0)
            if exponents is None
            else np.unique(exponents, return_inverse=True)
        )
        heavy = [xp.where(waits & xp.isclose(exponent, one, rtol=1e-6), amplitude, 0) for one in levels]
        costs = solve(
            0 * absorption, *(arrival * cost for cost in (xp.where(xp.isinf(mean), 0, mean), *heavy))
        )
        sums = graph.by_leg(xp.concatenate([lost[:, None], costs[:, 1:]], axis=1), transit)
        amplitudes = sums[np.arange(len(sums)), 2 + level]
        tail = Tail(xp.where((sums[:, 1] > 0) | (amplitudes > 0), levels[level], np.inf), amplitudes)
        return AtZero(
            fates[:, 1:], sums[:, 0] + xp.append(graph.begin[-1], graph.lost[transit:]), sums[:, 1], tail
        )

    def calls_host(self, states: int) -> bool:
        return self.plan is None or self.plan.core_size * states > self.placement.largest_core

    def solve(
        self, blocks: Inexact[Array, "edges states states"], columns: Inexact[Array, "nodes states columns"]
    ) -> Inexact[Array, "nodes states columns-1"]:
        """As `solve_absorbing`, with the matrix given by edge."""
        if self.plan is None or self.calls_host(blocks.shape[1]):
            ends = jnp.asarray(self.graph.rows), jnp.asarray(self.graph.columns)
            kinds = jnp.tile(jnp.arange(blocks.shape[1]), len(columns))
            return solve_on_host(*ends, blocks, columns, kinds)
        return self.plan.solve(blocks, columns)

    def _without_gate(
        self, waits: Inexact[Array, " nodes"], columns: Inexact[Array, "nodes columns"]
    ) -> Inexact[Array, "nodes columns-1"]:
        blocks = waits[self.graph.rows] * floats(self.graph.probabilities)
        return self.solve(blocks[:, None, None], columns[:, None])[:, 0]

    def afford(self, points: int) -> None:
        if self.plan is None and points * len(self.graph.lost) > _MOST_HOST_WORK:
            raise SolverError(
                f"On a network this large, each of {points} points of the transform needs its own solve. "
                "A time takes 64 or more, so ask for fewer times in one call, or simulate."
            )

    def _ungated(self, s: Points, *sources: Points) -> Inexact[Array, "nodes sides"]:
        """Solve the walk with no gate. Without `sources` the sides are 0, then the falls, then the values."""
        arrival = floats(self.at_zero.arrival)
        ends = floats(self._ends())
        targets = len(ends) - self.waiting.size
        psi, complement = (jnp.pad(part, (0, targets)) for part in self.waiting.pair(s))
        absorption = complement + psi * floats(self.graph.lost) + ends.sum(axis=1)
        sides = sources or (jnp.zeros_like(absorption), complement[:, None] * arrival, ends)
        return self._without_gate(psi, jnp.column_stack([absorption, *sides]))

    def split(self, s: Points) -> Split:
        def at(point: Points) -> Points:
            return jnp.asarray(self.graph.by_leg(self._ungated(point)[:, 1:], self.waiting.size))

        self.afford(s.size)
        solved = map_in_batches(jax.vmap(at), s.ravel(), self.batch())
        fall, value = jnp.split(solved.reshape(*s.shape, *solved.shape[1:]), 2, axis=-1)
        return Split(value, fall)

    def batch(self, states: int = 1) -> int:
        """Return how many points are solved together, with a gate of so many `states`."""
        if self.plan is None:
            return 1
        return int(np.clip(2**18 // (1 + self.plan.work() * states**2), 1, _MOST_POINTS))

    def times_at_once(self, times: int, states: int = 1) -> int:
        """The dearer a solve, the fewer: padding costs as much as a time, and all wait for the slowest."""
        if self.plan is None:
            # The host's solves outlast a compilation for each power of 2, and `afford` sees what was asked.
            return min(FULL_BATCH, 2 ** (times - 1).bit_length())
        return max(1, FULL_BATCH * self.batch(states) // _MOST_POINTS)

    def unfinished(self) -> ByLeg:
        return floats(self.at_zero.lost)

    def elapsed(self) -> ByLeg:
        return floats(self.at_zero.elapsed)

    def tail(self) -> Tail:
        return Tail(*map(floats, self.at_zero.tail))

    def converges(self, s: Reals) -> Flags:
        if self.plan is None:
            return jnp.zeros(s.shape, bool)
        positive = jax.vmap(
            lambda point: jnp.all(self._ungated(point, jnp.ones((len(self.graph.lost), 1))) > 0)
        )(s.ravel())
        return positive.reshape(s.shape) & (self.waiting.converges(s) | (self.waiting.size == 0))

    def traits(self) -> Traits:
        return self.waiting.traits()

    def scales(self) -> Scales:
        scales = self.waiting.scales()
        if self.depends_on_gate():
            fastest = jnp.max(
                jax.ops.segment_sum(self.graph.probabilities, self.graph.rows, len(self.graph.lost))
            )
            scales |= Scales(fastest, pace=fastest)
        return scales.in_cycles_of(self.cycle)

    def waiting_law(self) -> Law | None:
        return self.waiting.shared()

    def with_waiting(self, waiting: Law) -> Legs:
        legs = dataclasses.replace(self, waiting=Waiting((waiting,), self.waiting.size), known_at_zero=None)
        return legs if self.known_at_zero is None else legs.solved(None)


@compiled
def _traced_at_zero(legs: Direct, exponents: tuple[float, ...] | None) -> AtZero:
    return legs.solved_at_zero(None if exponents is None else np.array(exponents), False)


@compiled
def _described(waiting: Waiting) -> tuple[Reals, Parameter | float, Parameter | float]:
    return waiting.mean(), *waiting.tail()
