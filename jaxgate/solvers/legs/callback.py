"""The host's sparse solves as a differentiable JAX function, for networks too large to eliminate in JAX.

The derivative in the rate i -> j needs x_j - x_i. On a metastable network that difference is far below the
rounding of x, so the differences are unknowns of their own, which the host finds to their own precision.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Inexact, Integer

from ...base.types import Nodes, Points, Tree
from ...markov.chain import without_diagonal
from ...markov.sparse import Solver, solver_for
from ...tracing.callbacks import on_host
from ...tracing.meshes import varying_like
from ...tracing.trees import Memo

Ends = Integer[Array, " edges"]
Blocks = Inexact[Array, "edges states states"]
Table = Inexact[Array, "nodes states columns"]
# The solution by (node, state), and then its difference along each entry of the blocks.
Unknowns = Inexact[Array, "unknowns sides"]

# A solve and its derivatives have the same matrix.
_solvers = Memo(size=1)


@jax.custom_jvp
def solve_on_host(
    rows: Ends, columns: Ends, blocks: Blocks, table: Table
) -> Inexact[Array, "nodes states columns-1"]:
    """As `Elimination.solve`."""
    table = table.astype(jnp.result_type(blocks, table))
    sides = table[..., 1:]
    return jnp.asarray(on_host(_solve, sides, rows, columns, blocks, table[..., 0], sides))


@solve_on_host.defjvp
def _solve_on_host_jvp(primals: Tree, tangents: Tree) -> Tree:
    return jax.jvp(functools.partial(_differentiable, *primals[:2]), primals[2:], tangents[2:])


def _differentiable(rows: Ends, columns: Ends, blocks: Blocks, table: Table) -> Points:
    rows, columns, blocks, table = varying_like((rows, columns, blocks, table), (blocks, table))
    table = table.astype(jnp.result_type(blocks, table))
    # JAX would compare signed positions with a constant, which it cannot transpose under `shard_map`.
    tails = rows.astype(np.uint32)
    heads = columns.astype(np.uint32)
    absorption = table[..., 0]
    sides = table[..., 1:]

    def parted(unknowns: Unknowns) -> tuple[Points, Points]:
        return unknowns[: absorption.size].reshape(sides.shape), unknowns[absorption.size :].reshape(
            *blocks.shape, -1
        )

    def joined(*parts: Points) -> Unknowns:
        return jnp.concatenate([part.reshape(-1, sides.shape[-1]) for part in parts])

    def equations(unknowns: Unknowns) -> Unknowns:
        x, differences = parted(unknowns)
        balance = (absorption[..., None] * x).at[tails].add(-jnp.sum(blocks[..., None] * differences, axis=2))
        return joined(balance, differences - (x[heads][:, None] - x[tails][:, :, None]))

    def solve(_: Callable[[Unknowns], Unknowns], given: Unknowns) -> Unknowns:
        # No parameter enters the equations of the differences, so their right-hand side is always 0.
        parts = parted(given)
        return joined(*on_host(_solve_with_differences, parts, rows, columns, blocks, absorption, parts[0]))

    def solve_transposed(_: Callable[[Unknowns], Unknowns], given: Unknowns) -> Unknowns:
        sources, flows = parted(given)
        occupancy = on_host(_solve_transposed, sources, rows, columns, blocks, absorption, sources, flows)
        return joined(occupancy, flows + blocks[..., None] * occupancy[tails][:, :, None])

    given = joined(sides, jnp.zeros((blocks.size, sides.shape[-1]), sides.dtype))
    return parted(jax.lax.custom_linear_solve(equations, given, solve, solve_transposed))[0]


def _entries(rows: Nodes, columns: Nodes, states: int) -> tuple[Nodes, Nodes]:
    """The two states that each entry of the blocks joins."""
    each = np.arange(states)
    sources = states * rows[:, None, None] + each[:, None]
    destinations = states * columns[:, None, None] + each
    sources, destinations = np.broadcast_arrays(sources, destinations)
    return sources.ravel(), destinations.ravel()


def _solver(rows: Nodes, columns: Nodes, blocks: np.ndarray, absorption: np.ndarray) -> Solver:
    def factorised() -> Solver:
        entries = blocks.ravel(), _entries(rows, columns, blocks.shape[1])
        return solver_for(
            without_diagonal(sp.csr_array(entries, shape=(absorption.size,) * 2)), absorption.ravel()
        )

    return _solvers.of_arrays("solver", (rows, columns, blocks, absorption), factorised)


def _solve(
    rows: Nodes, columns: Nodes, blocks: np.ndarray, absorption: np.ndarray, sides: np.ndarray
) -> np.ndarray:
    return (
        _solver(rows, columns, blocks, absorption)
        .solve(sides.reshape(absorption.size, -1))
        .reshape(sides.shape)
    )


def _solve_with_differences(
    rows: Nodes, columns: Nodes, blocks: np.ndarray, absorption: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    solver = _solver(rows, columns, blocks, absorption)
    pairs = _entries(rows, columns, blocks.shape[1])
    solved = [solver.solve_with_differences(side, *pairs) for side in sides.reshape(absorption.size, -1).T]
    x, differences = (np.stack(part, axis=-1) for part in zip(*solved))
    return x.reshape(sides.shape), differences.reshape(*blocks.shape, -1)


def _solve_transposed(
    rows: Nodes,
    columns: Nodes,
    blocks: np.ndarray,
    absorption: np.ndarray,
    sides: np.ndarray,
    flows: np.ndarray,
) -> np.ndarray:
    solver = _solver(rows, columns, blocks, absorption)
    pairs = _entries(rows, columns, blocks.shape[1])
    given = zip(sides.reshape(absorption.size, -1).T, flows.reshape(blocks.size, -1).T)
    solved = [solver.solve_transposed_with_flows(side, flow, *pairs) for side, flow in given]
    return np.stack(solved, axis=-1).reshape(sides.shape)
