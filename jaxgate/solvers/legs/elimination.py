"""Sparse elimination without subtraction, in JAX: graph transformation (Wales, J. Chem. Phys. 130, 2009).

Nodes of low degree go first, a set of unconnected ones at a time, and the rest form a dense block. The
order depends on the edges alone, so it is planned once in NumPy.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Inexact, Integer

from ...base.types import Nodes, Points, Stored
from ...markov.absorbing import absorbing_inverse, solve_absorbing
from ...markov.elimination import independent_set

Positions = Integer[Stored, " _"]


class Edges(NamedTuple):
    position: Positions
    source: Positions
    target: Positions


class PlannedLevel(NamedTuple):
    gone: Positions
    kept: Positions
    # The place of each node among those that go and then those that are kept. A GPU would run the scatter
    # of complex128 that this spares as a serial loop.
    restored: Positions
    loops: Edges  # On the nodes that go. A gate may have changed on the way round.
    outgoing: Edges  # From the nodes that go to those that are kept.
    incoming: Edges
    surviving: Positions
    paths: tuple[Positions, Positions]  # An incoming and an outgoing edge that make a new one.
    merged: Positions  # The new edge that each surviving edge and each path adds to.


class Elimination(eqx.Module):
    levels: tuple[PlannedLevel, ...]
    core: tuple[Positions, Positions]
    sizes: tuple[int, ...] = eqx.field(static=True)  # The number of edges after each level.
    core_size: int = eqx.field(static=True)

    @staticmethod
    def plan(
        rows: Nodes, columns: Nodes, size: int, largest_core: int, most_paths: float
    ) -> "Elimination | None":
        """None if the fill-in passes the limits."""
        levels = list[PlannedLevel]()
        sizes = list[int]()
        while size > 40 and rows.size < size**2 / 6 and len(levels) < 48:
            cost = np.bincount(rows, minlength=size) * np.bincount(columns, minlength=size)
            chosen = independent_set(rows[rows != columns], columns[rows != columns], cost)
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

    def solve(
        self, blocks: Inexact[Array, "edges states states"], columns: Inexact[Array, "nodes states columns"]
    ) -> Inexact[Array, "nodes states columns-1"]:
        """As `solve_absorbing`, with the matrix given by edge, as a block over the gate's states."""
        trail = []
        states = blocks.shape[1]
        dtype = jnp.result_type(blocks, columns)
        blocks = blocks.astype(dtype)
        columns = columns.astype(dtype)
        for level, edges in zip(self.levels, self.sizes):
            out = level.outgoing
            into = level.incoming
            count = level.gone.size
            outflow = jax.ops.segment_sum(blocks[out.position].sum(axis=-1), out.source, count)
            loops = jax.ops.segment_sum(blocks[level.loops.position], level.loops.source, count)
            inverse, trapped = jax.vmap(absorbing_inverse)(loops, outflow + columns[level.gone, :, 0])
            sides = _product(inverse, columns[level.gone]).at[..., :2].add(trapped[..., None])
            onward = _product(inverse[out.source], blocks[out.position])
            inward = blocks[into.position]
            columns = columns[level.kept].at[into.source].add(_product(inward, sides[into.target]))
            through = _product(inward[level.paths[0]], onward[level.paths[1]])
            blocks = jax.ops.segment_sum(
                jnp.concatenate([blocks[level.surviving], through]), level.merged, edges
            )
            trail.append((level, onward, sides[..., 1:]))
        size = self.core_size * states
        core = jnp.zeros((self.core_size,) * 2 + (states,) * 2, dtype).at[self.core].add(blocks)
        x = solve_absorbing(core.swapaxes(1, 2).reshape(size, size), columns.reshape(size, -1))
        x = x.reshape(self.core_size, states, -1)
        for level, onward, sides in reversed(trail):
            gone = sides.at[level.outgoing.source].add(_product(onward, x[level.outgoing.target]))
            x = jnp.concatenate([gone, x])[level.restored]
        return x


def _product(left: Points, right: Points) -> Points:
    # The blocks are too small for a matrix product to pay.
    return jnp.sum(left[..., None] * right[:, None], axis=2)


def _level(
    rows: Nodes, columns: Nodes, chosen: Bool[np.ndarray, " nodes"]
) -> tuple[PlannedLevel, Nodes, Nodes]:
    gone = np.flatnonzero(chosen)
    kept = np.flatnonzero(~chosen)
    renamed = np.where(chosen, np.cumsum(chosen), np.cumsum(~chosen)) - 1

    def edges(position: Nodes) -> Edges:
        return Edges(position, renamed[rows[position]], renamed[columns[position]])

    leaving = np.flatnonzero(chosen[rows] & ~chosen[columns])
    out = edges(leaving[np.argsort(rows[leaving], kind="stable")])
    into = edges(np.flatnonzero(chosen[columns] & ~chosen[rows]))
    surviving = edges(np.flatnonzero(~chosen[rows] & ~chosen[columns]))
    degree = np.bincount(out.source, minlength=gone.size)
    fan = degree[into.target]
    first = np.repeat(np.arange(fan.size), fan)
    second = (
        np.arange(first.size) + ((np.cumsum(degree) - degree)[into.target] - (np.cumsum(fan) - fan))[first]
    )
    sources = np.append(surviving.source, into.source[first])
    targets = np.append(surviving.target, out.target[second])
    pairs, merged = np.unique(sources * kept.size + targets, return_inverse=True)
    level = PlannedLevel(
        gone,
        kept,
        np.argsort(np.append(gone, kept)),
        edges(np.flatnonzero(chosen[rows] & chosen[columns])),
        out,
        into,
        surviving.position,
        (first, second),
        merged,
    )
    return jax.tree.map(lambda x: x.astype(np.int32), level), pairs // kept.size, pairs % kept.size
