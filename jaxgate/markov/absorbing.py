"""Linear equations of an absorbing Markov chain, solved without subtraction.

The equations are x_i (absorption_i + sum_j P_ij) = b_i + sum_j P_ij x_j, over j != i. Each pivot is found as
a sum of what flows out (Grassmann, Taksar and Heyman), so an absorption rate of 1e-30 keeps all its digits.

`columns` holds the absorption rate and then the right-hand sides. Whatever falls into a closed set of states
is added to the first right-hand side.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Inexact

from ..tracing.arrays import matmul, ratio
from ..tracing.meshes import scan

Square = Inexact[Array, "states states"]
# Up to this many states, blocks do not repay the time that they take to compile.
_MOST_BY_ROWS = 64
_LARGEST_BLOCK = 32


def absorbing_inverse(
    matrix: Square, absorption: Inexact[Array, " states"]
) -> tuple[Square, Inexact[Array, " states"]]:
    """The inverse of the equations, and from each state the probability of falling into a closed set."""
    sides = jnp.concatenate(
        [absorption[:, None], jnp.zeros_like(absorption)[:, None], jnp.eye(absorption.size)], axis=1
    )
    solved = _by_rows(matrix, sides)
    return solved[:, 2:], solved[:, 1]


def solve_absorbing(
    matrix: Square, columns: Inexact[Array, "states columns"]
) -> Inexact[Array, "states columns-1"]:
    """The solution for each right-hand side. The diagonal of `matrix` is ignored."""
    size = len(matrix)
    if size <= _MOST_BY_ROWS:
        return _by_rows(matrix, columns)[:, 1:]
    # A wide block is slow to invert, and narrow ones rewrite the table often. This width balances the two.
    width = min(4 * round(size**0.5 / 3), _LARGEST_BLOCK)
    spare = -size % width
    total = size + spare
    table = jnp.concatenate([jnp.pad(matrix, (0, spare)), jnp.pad(columns, ((0, spare), (0, 0)))], axis=1)

    def eliminate(table: Array, first: Array) -> tuple[Array, None]:
        elsewhere = (jnp.arange(table.shape[1]) // width != first // width)[None]
        rows = jax.lax.dynamic_slice_in_dim(table, first, width)
        rest = jnp.where(elsewhere, rows, 0)
        block = jax.lax.dynamic_slice_in_dim(rows, first, width, axis=1)
        inverse, trapped = absorbing_inverse(block, rest[:, : total + 1].sum(axis=1))
        rest = matmul(inverse, rest).at[:, total : total + 2].add(trapped[:, None])
        into = jax.lax.dynamic_slice_in_dim(table, first, width, axis=1)
        table = jnp.where(elsewhere, table, 0) + matmul(into, rest)
        return jax.lax.dynamic_update_slice_in_dim(table, rest, first, axis=0), None

    table, _ = scan(jax.checkpoint(eliminate), table, jnp.arange(0, total, width))
    return table[:size, total + 1 :]


def _by_rows(matrix: Square, columns: Inexact[Array, "states columns"]) -> Inexact[Array, "states columns"]:
    size = len(matrix)

    def eliminate(state: tuple[Array, Array], node: Array) -> tuple[tuple[Array, Array], None]:
        matrix, columns = state
        here = jnp.arange(size) == node
        row = jnp.where(here, 0, matrix[node])
        into = matrix[:, node, None]
        pivot = row.sum() + columns[node, 0]
        # A state with no way out becomes pure absorption.
        closed = pivot == 0
        scale = ratio(1.0, jnp.where(pivot == 0, 1, pivot))
        row = (row * scale)[None]
        sides = jnp.where(closed, jnp.arange(columns.shape[1]) < 2, columns[node] * scale)[None]
        matrix = jnp.where(here[:, None], row, jnp.where(here[None], 0, matrix) + into * row)
        return (matrix, jnp.where(here[:, None], sides, columns + into * sides)), None

    if size == 0:
        return columns
    dtype = jnp.result_type(matrix, columns)
    state = matrix.astype(dtype), columns.astype(dtype)
    return (eliminate(state, jnp.zeros((), int)) if size == 1 else scan(eliminate, state, jnp.arange(size)))[
        0
    ][1]
