"""Legs from one linear solve at each s. This takes any waiting laws, and is differentiable in the weights."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Float, Inexact

from ...base.errors import SolverError
from ...base.types import Flags, Parameter, Points, Reals, Scalar, Stored, Vector
from ...laws.base import Law
from ...laws.transform import Scales, Tail, Traits
from ...markov.chain import without_diagonal
from ...markov.sparse import solver_for
from ...model.legs import ByLeg, Legs, Split
from ...model.waiting import Waiting
from ...tracing.arrays import float64, floats, is_eager, map_in_batches
from ...tracing.compiling import compiled
from .callback import solve_on_host
from .elimination import Elimination
from .graph import Graph

_LARGEST_CORE = 2000
_MOST_HOST_WORK = 2e7


class AtZero(NamedTuple):
    arrival: Float[Stored, " nodes"]  # The probability of ever reaching a target.
    lost: Float[Stored, " legs"]
    elapsed: Float[Stored, " legs"]
    tail: Tail


class Direct(Legs):
    graph: Graph
    plan: Elimination | None  # Without one, the host solves.
    waiting: Waiting  # Of the transit nodes.
    cycle: Scalar  # The longest that can ripple, in hops.
    known_at_zero: AtZero | None
    keeps_network: ClassVar[bool] = True

    def __init__(
        self,
        graph: Graph,
        plan: Elimination | None,
        waiting: Waiting,
        cycle: Scalar,
        exponents: Vector | None,
        for_legs: bool = True,
    ):
        """`exponents` has that of each leg's tail, or is None where the heaviest law serves for all.

        Unless it is `for_legs`, only the network is wanted, and nothing is solved yet.
        """
        self.graph = graph
        self.plan = plan
        self.waiting = waiting
        self.cycle = cycle
        if not for_legs:
            self.known_at_zero = None
        elif is_eager((graph, waiting)):
            with float64():
                self.known_at_zero = self.solved_at_zero(exponents, True)
        else:
            by_leg = None if exponents is None else tuple(exponents.tolist())
            self.known_at_zero = _traced_at_zero(Direct(graph, plan, waiting, cycle, None, False), by_leg)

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
        lost, arrival = solve(xp.where(waits, graph.lost, 0), 1.0 - waits).T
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
            arrival, sums[:, 0] + xp.append(graph.begin[-1], graph.lost[transit:]), sums[:, 1], tail
        )

    def on_host(self, states: int) -> bool:
        return self.plan is None or self.plan.core_size * states > _LARGEST_CORE

    def solve(
        self, blocks: Inexact[Array, "edges states states"], columns: Inexact[Array, "nodes states columns"]
    ) -> Inexact[Array, "nodes states columns-1"]:
        """As `solve_absorbing`, with the matrix given by edge."""
        if self.plan is None or self.on_host(blocks.shape[1]):
            return solve_on_host(
                jnp.asarray(self.graph.rows), jnp.asarray(self.graph.columns), blocks, columns
            )
        return self.plan.solve(blocks, columns)

    def _without_gate(
        self, waits: Inexact[Array, " nodes"], columns: Inexact[Array, "nodes columns"]
    ) -> Inexact[Array, "nodes columns-1"]:
        blocks = waits[self.graph.rows] * floats(self.graph.probabilities)
        return self.solve(blocks[:, None, None], columns[:, None])[:, 0]

    def afford(self, points: int) -> None:
        if self.plan is None and points * len(self.graph.lost) > _MOST_HOST_WORK:
            raise SolverError(
                f"On a network this large, each of {points} points needs its own solve. Ask for fewer times."
            )

    def _ungated(self, s: Points, *sources: Points) -> Inexact[Array, "nodes sides"]:
        """Without `sources`, the fall and the value."""
        transit = self.waiting.size
        arrival = floats(self.at_zero.arrival)
        psi, complement = (jnp.pad(part, (0, arrival.size - transit)) for part in self.waiting.pair(s))
        ends = floats(np.arange(arrival.size) >= transit)
        absorption = complement + psi * floats(self.graph.lost) + ends
        columns = jnp.stack(
            [absorption, *(sources or (jnp.zeros_like(absorption), complement * arrival, ends))], axis=1
        )
        return self._without_gate(psi, columns)

    def split(self, s: Points) -> Split:
        def at(point: Points) -> Points:
            return jnp.asarray(self.graph.by_leg(self._ungated(point)[:, 1:], self.waiting.size))

        self.afford(s.size)
        solved = map_in_batches(jax.vmap(at), s.ravel(), self.batch()).reshape(*s.shape, -1, 2)
        return Split(solved[..., 1:], solved[..., :1])

    def batch(self, states: int = 1) -> int:
        return 1 if self.plan is None else int(np.clip(2**18 // (1 + self.plan.work() * states**2), 1, 256))

    def unfinished(self) -> ByLeg:
        return floats(self.at_zero.lost)

    def elapsed(self) -> ByLeg:
        return floats(self.at_zero.elapsed)

    def tail(self) -> Tail:
        return Tail(*map(floats, self.at_zero.tail))

    def converges(self, s: Reals) -> Flags:
        if self.plan is None:
            return jnp.zeros(s.shape, bool)
        positive = jax.vmap(lambda point: jnp.all(self._ungated(point, jnp.ones(len(self.graph.lost))) > 0))(
            s.ravel()
        )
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
        laws = Waiting((waiting,), self.waiting.size)
        return Direct(self.graph, self.plan, laws, self.cycle, None, self.known_at_zero is not None)


@compiled
def _traced_at_zero(legs: Direct, exponents: tuple[float, ...] | None) -> AtZero:
    return legs.solved_at_zero(None if exponents is None else np.array(exponents), False)


@compiled
def _described(waiting: Waiting) -> tuple[Reals, Parameter | float, Parameter | float]:
    return waiting.mean(), *waiting.tail()
