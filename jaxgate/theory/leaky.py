"""Linear equations of a Markov chain that leaks, solved without subtraction.

The equations are x_i (leak_i + sum_j P_ij) = b_i + sum_j P_ij x_j, over j != i. Each pivot is found as a
sum of what flows out (Grassmann, Taksar and Heyman), so a leak of 1e-30 keeps all its digits.

`columns` holds the leak and then the right-hand sides. Whatever falls into a closed set of states is
added to the first right-hand side.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import matmul

_BLOCK = 32


def normalised(columns: Array, outflow: Array) -> tuple[Array, Array]:
    """The pivots, and `columns` divided by them. A state with no way out becomes a pure leak."""
    pivot = outflow + columns[..., 0]
    closed = pivot == 0
    trapped = (jnp.arange(columns.shape[-1]) < 2)[(None,) * closed.ndim]
    pivot = jnp.where(closed, 1, pivot)
    return pivot, jnp.where(closed[..., None], trapped, columns / pivot[..., None])


def solve_leaky(matrix: Array, columns: Array) -> Array:
    """The solution for each right-hand side. The diagonal of `matrix` is ignored."""
    size = len(matrix)
    if size <= 2 * _BLOCK:
        return _by_rows(matrix, columns)[:, 1:]
    spare = -size % _BLOCK
    total = size + spare
    table = jnp.concatenate([jnp.pad(matrix, (0, spare)), jnp.pad(columns, ((0, spare), (0, 0)))], axis=1)

    def eliminate(table: Array, first: Array) -> tuple[Array, None]:
        elsewhere = (jnp.arange(table.shape[1]) // _BLOCK != first // _BLOCK)[None]
        rows = jax.lax.dynamic_slice_in_dim(table, first, _BLOCK)
        rest = jnp.where(elsewhere, rows, 0)
        leak = rest[:, : total + 1].sum(axis=1, keepdims=True)
        sides = jnp.concatenate([leak, jnp.zeros_like(leak), jnp.eye(_BLOCK)], axis=1)
        inverse = _by_rows(jax.lax.dynamic_slice_in_dim(rows, first, _BLOCK, axis=1), sides)
        rest = matmul(inverse[:, 2:], rest).at[:, total : total + 2].add(inverse[:, 1:2])
        into = jax.lax.dynamic_slice_in_dim(table, first, _BLOCK, axis=1)
        table = jnp.where(elsewhere, table, 0) + matmul(into, rest)
        return jax.lax.dynamic_update_slice_in_dim(table, rest, first, axis=0), None

    table, _ = jax.lax.scan(jax.checkpoint(eliminate), table, jnp.arange(0, total, _BLOCK))
    return table[:size, total + 1 :]


def _by_rows(matrix: Array, columns: Array) -> Array:
    size = len(matrix)

    def eliminate(state: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
        matrix, columns = state
        here = jnp.arange(size) == node
        row, into = jnp.where(here, 0, matrix[node]), matrix[:, node, None]
        pivot, sides = normalised(columns[node], row.sum())
        row, sides = (row / pivot)[None], sides[None]
        matrix = jnp.where(here[:, None], row, jnp.where(here[None], 0, matrix) + into * row)
        return (matrix, jnp.where(here[:, None], sides, columns + into * sides)), None

    if size == 0:
        return columns
    dtype = jnp.result_type(matrix, columns)
    return jax.lax.scan(eliminate, (matrix.astype(dtype), columns.astype(dtype)), jnp.arange(size))[0][1]
