"""Sparse elimination without subtraction, in JAX.

Nodes of low degree go first, a set of unconnected ones at a time, and the rest form a dense block. The
order depends on the edges alone, so it is planned once in NumPy.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Values
from ..leaky import normalised, solve_leaky


class Edges(NamedTuple):
    position: Values
    source: Values
    target: Values


class Level(NamedTuple):
    gone: Values
    kept: Values
    outgoing: Edges  # From the nodes that go to those that are kept.
    incoming: Edges
    surviving: Values
    paths: tuple[Values, Values]  # An incoming and an outgoing edge that make a new one.
    merged: Values  # The new edge that each surviving edge and each path adds to.


class Elimination(eqx.Module):
    levels: tuple[Level, ...]
    core: tuple[Values, Values]
    sizes: tuple[int, ...] = eqx.field(static=True)  # The number of edges after each level.
    core_size: int = eqx.field(static=True)

    @staticmethod
    def plan(
        rows: np.ndarray, columns: np.ndarray, size: int, largest_core: int, most_paths: float
    ) -> "Elimination | None":
        """None if the fill-in passes the limits."""
        levels, sizes = list[Level](), list[int]()
        generator = np.random.default_rng(0)
        while size > 128 and rows.size < size**2 / 8 and len(levels) < 48:
            cost = np.bincount(rows, minlength=size) * np.bincount(columns, minlength=size)
            chosen = _independent_set(rows, columns, cost, generator)
            # Each level takes time to compile, which a small dense block does not repay.
            if size <= largest_core and chosen.sum() < size / 12:
                break
            most_paths -= cost[chosen].sum() + rows.size
            if most_paths < 0:
                return None
            level, rows, columns = _level(rows, columns, chosen)
            size = level.kept.size
            levels.append(level)
            sizes.append(rows.size)
        return (
            Elimination(tuple(levels), (rows, columns), tuple(sizes), size) if size <= largest_core else None
        )

    def work(self) -> int:
        """About how many numbers one solve holds."""
        return self.core_size**2 + sum(level.merged.size + 4 * level.kept.size for level in self.levels)

    def solve(self, chances: Array, columns: Array) -> Array:
        """As `solve_leaky`, with the matrix given by edge."""
        trail = []
        for level, edges in zip(self.levels, self.sizes):
            out, into = level.outgoing, level.incoming
            outflow = jax.ops.segment_sum(chances[out.position], out.source, level.gone.size)
            pivot, sides = normalised(columns[level.gone], outflow)
            onward, inward = chances[out.position] / pivot[out.source], chances[into.position]
            columns = columns[level.kept].at[into.source].add(inward[:, None] * sides[into.target])
            through = inward[level.paths[0]] * onward[level.paths[1]]
            chances = jax.ops.segment_sum(jnp.append(chances[level.surviving], through), level.merged, edges)
            trail.append((level, onward, sides[:, 1:]))
        x = solve_leaky(jnp.zeros((self.core_size,) * 2, chances.dtype).at[self.core].add(chances), columns)
        for level, onward, sides in reversed(trail):
            gone = sides.at[level.outgoing.source].add(onward[:, None] * x[level.outgoing.target])
            x = jnp.concatenate([gone, x])
            x = jnp.zeros_like(x).at[jnp.append(level.gone, level.kept)].set(x)
        return x


def _independent_set(
    rows: np.ndarray, columns: np.ndarray, cost: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Cheap nodes, no two of them neighbours."""
    rank = cost + generator.random(cost.size)
    free, chosen = cost <= max(9, np.median(cost)), np.zeros(cost.size, bool)
    for _ in range(3):
        rivals = free[rows] & free[columns]
        i, j = rows[rivals], columns[rivals]
        winners = free.copy()
        winners[np.where(rank[i] > rank[j], i, j)] = False
        chosen |= winners
        free &= ~winners
        free[columns[winners[rows]]] = free[rows[winners[columns]]] = False
    chosen[np.argmax(rank)] = False
    return chosen


def _level(rows: np.ndarray, columns: np.ndarray, chosen: np.ndarray) -> tuple[Level, np.ndarray, np.ndarray]:
    gone, kept = np.flatnonzero(chosen), np.flatnonzero(~chosen)
    renamed = np.where(chosen, np.cumsum(chosen), np.cumsum(~chosen)) - 1

    def edges(position: np.ndarray) -> Edges:
        return Edges(position, renamed[rows[position]], renamed[columns[position]])

    leaving = np.flatnonzero(chosen[rows])
    out = edges(leaving[np.argsort(rows[leaving], kind="stable")])
    into, surviving = (
        edges(np.flatnonzero(chosen[columns])),
        edges(np.flatnonzero(~chosen[rows] & ~chosen[columns])),
    )
    degree = np.bincount(out.source, minlength=gone.size)
    fan = degree[into.target]
    first = np.repeat(np.arange(fan.size), fan)
    second = (
        np.arange(first.size) + ((np.cumsum(degree) - degree)[into.target] - (np.cumsum(fan) - fan))[first]
    )
    # A path back to its own source changes nothing: pivots count only what flows out.
    apart = into.source[first] != out.target[second]
    first, second = first[apart], second[apart]
    sources, targets = (
        np.append(surviving.source, into.source[first]),
        np.append(surviving.target, out.target[second]),
    )
    pairs, merged = np.unique(sources * kept.size + targets, return_inverse=True)
    level = Level(gone, kept, out, into, surviving.position, (first, second), merged)
    return jax.tree.map(lambda x: x.astype(np.int32), level), pairs // kept.size, pairs % kept.size
