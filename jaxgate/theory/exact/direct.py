"""Legs from one linear solve at each s. This takes any waiting laws, and is differentiable in the weights."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Values, compiled, float64, floats, is_eager, map_in_batches, namespace
from ..._errors import SolverError
from ...laws.base import Tail
from ...laws.inversion import Traits
from ...model.legs import Legs
from ...model.moves import Moves
from ...model.waiting import Waiting
from .callback import HostSolver
from .elimination import Elimination
from .sparse import HYBRID

Solver = Elimination | HostSolver


class Parts(NamedTuple):
    """`Moves`, sorted by kind."""

    rows: Values
    columns: Values
    chances: Values  # These three are the moves from one transit node to another.
    exits: Values  # By (transit node, target), with "lost" as the last target.
    launches: tuple[Values, Values, Values]  # The leg, the transit node and the chance.
    instant: Values  # By (leg, target): ends with no wait at all.

    @staticmethod
    def of(moves: Moves) -> "Parts":
        rows, columns, size = moves.rows, moves.columns, moves.transit

        def table(chosen: np.ndarray, offset: int, height: int) -> Values:
            place, zeros = (
                (rows[chosen] - offset, columns[chosen] - size),
                np.zeros((height, moves.targets + 1)),
            )
            if namespace(moves.chances) is np:
                np.add.at(zeros, place, moves.chances[chosen])
                return zeros
            return floats(zeros).at[place].add(moves.chances[chosen])

        inner = (rows < size) & (columns < size) & (rows != columns)
        launch = (rows >= size) & (columns < size)
        return Parts(
            rows[inner],
            columns[inner],
            moves.chances[inner],
            table((rows < size) & (columns >= size), 0, size),
            (rows[launch] - size, columns[launch], moves.chances[launch]),
            table((rows >= size) & (columns >= size), size, moves.targets + 1),
        )

    def by_leg(self, x: Array) -> Array:
        """The mean of a quantity over the node on which each leg begins."""
        leg, node, chance = self.launches
        return jax.ops.segment_sum(floats(chance)[:, None] * x[node], leg, len(self.instant))


class Nodes:
    """The transit nodes. Static under `jit`."""

    def __init__(self, positions: np.ndarray):
        self.positions, self._hash = positions, hash(positions.tobytes())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Nodes) and np.array_equal(self.positions, other.positions)

    def __hash__(self) -> int:
        return self._hash


class Totals(NamedTuple):
    arrival: Values  # By (transit node, target): the chance of ending there.
    lost: Values
    elapsed: Values
    tail: Tail


class Direct(Legs):
    parts: Parts
    solver: Solver
    waiting: Waiting
    nodes: Nodes = eqx.field(static=True)
    totals: Totals
    _traits: Traits = eqx.field(static=True)

    def __init__(self, parts: Parts, solver: Solver, waiting: Waiting, nodes: np.ndarray, exponents: Values):
        """`exponents` has that of each leg's tail, or is None where the laws are traced."""
        self.parts, self.solver, self.waiting, self.nodes = parts, solver, waiting, Nodes(nodes)
        self._traits = waiting.traits(nodes)
        arguments = (parts, solver, waiting, self.nodes, exponents)
        if not is_eager(arguments):
            self.totals = _totals(*arguments)
            return
        with float64():
            self.totals = jax.device_get(_totals(*arguments))

    def _solve(self, s: Array, unit_source: bool = False) -> Array:
        psi, complement = self.waiting.gather(self.nodes.positions, lambda law: law._pair(s))
        exits = floats(self.parts.exits)
        leak = (psi * exits.sum(axis=1) + complement)[:, None]
        sides = [psi[:, None] * exits[:, :-1], complement[:, None] * floats(self.totals.arrival)]
        sides = [jnp.ones_like(leak)] if unit_source else [jnp.zeros_like(leak), *sides]
        chances = psi[self.parts.rows] * floats(self.parts.chances)
        return self.solver.solve(chances, jnp.concatenate([leak, *sides], axis=1))

    def split(self, s: Array) -> tuple[Array, Array]:
        if isinstance(self.solver, HostSolver) and s.size * self.nodes.positions.size > 2e7:
            raise SolverError(
                f"On a network this large, each of {s.size} points needs its own solve. {HYBRID}"
            )

        def at(point: Array) -> tuple[Array, Array]:
            value, fall = jnp.split(self.parts.by_leg(self._solve(point)[:, 1:]), 2, axis=1)
            return value + floats(self.parts.instant)[:, :-1], fall

        result = map_in_batches(jax.vmap(at), s.ravel(), self.batch())
        return jax.tree.map(lambda x: x.reshape(s.shape + x.shape[1:]), result)

    def batch(self) -> int:
        return int(np.clip(2**18 // (1 + self.solver.work()), 1, 256))

    def unfinished(self) -> Array:
        return floats(self.totals.lost)

    def elapsed(self) -> Array:
        return floats(self.totals.elapsed)

    def tail(self) -> Tail:
        return jax.tree.map(floats, self.totals.tail)

    def converges(self, s: Array) -> Array:
        if isinstance(self.solver, HostSolver):
            return jnp.zeros(s.shape, bool)

        def at(point: Array) -> Array:
            laws = self.waiting.gather(self.nodes.positions, lambda law: law._converges(point))
            return jnp.all(laws > 0) & jnp.all(self._solve(point, unit_source=True) > 0)

        return jax.vmap(at)(s.ravel()).reshape(s.shape)

    def traits(self) -> Traits:
        return self._traits


@compiled
def _totals(parts: Parts, solver: Solver, waiting: Waiting, nodes: Nodes, exponents: Values) -> Totals:
    exits, chances = floats(parts.exits), floats(parts.chances)
    leak = exits.sum(axis=1, keepdims=True)
    ends = solver.solve(chances, jnp.concatenate([leak, exits[:, -1:], exits[:, :-1]], axis=1))
    tail = waiting.tail(nodes.positions)
    if exponents is None:
        exponents = jnp.full(len(parts.instant), jnp.min(tail.exponent, initial=jnp.inf))
    exponents = floats(exponents)
    mean = waiting.gather(nodes.positions, lambda law: law.mean())[:, None]
    heaviest = jnp.isclose(tail.exponent[:, None], exponents[None], rtol=1e-6)
    costs = jnp.concatenate([jnp.where(jnp.isinf(mean), 0, mean), heaviest * tail.amplitude[:, None]], axis=1)
    costs *= ends[:, 1:].sum(axis=1, keepdims=True)
    sums = parts.by_leg(solver.solve(chances, jnp.concatenate([leak, jnp.zeros_like(leak), costs], axis=1)))
    lost = parts.by_leg(ends[:, :1])[:, 0] + floats(parts.instant)[:, -1]
    waits = (sums[:, 1] > 0) | (jnp.diag(sums[:, 2:]) > 0)
    return Totals(
        ends[:, 1:], lost, sums[:, 1], Tail(jnp.where(waits, exponents, jnp.inf), jnp.diag(sums[:, 2:]))
    )
