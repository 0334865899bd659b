"""The host's sparse solves as a differentiable JAX function, for networks too large to eliminate in JAX.

The derivative in the rate i -> j needs x_j - x_i. On a metastable network that difference is far below the
rounding of x, so the differences are unknowns of their own, which the host finds to their own precision.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Inexact, Integer

from ...base.types import Nodes, Points, Stored, Tree
from ...markov.chain import without_diagonal
from ...markov.sparse import TOLERANCE, RateMatrix, Solver
from ...tracing.callbacks import on_host
from ...tracing.meshes import varying_like
from ...tracing.trees import Memo

Ends = Integer[Array, " edges"]
Kinds = Integer[Array, " unknowns"]
Pairs = tuple[Nodes, Nodes]
Blocks = Inexact[Array, "edges states states"]
Table = Inexact[Array, "nodes states columns"]
# The solution by (node, state), and then its difference along each entry of the blocks.
Unknowns = Inexact[Array, "unknowns sides"]

_FLOAT32_TOLERANCE = 1e-6
# A solve and its derivatives have the same matrix. A gated mean has three: at s = 0 twice, and at lambda.
_solvers = Memo(size=3)


class _Equations(NamedTuple):
    rows: Stored
    columns: Stored
    blocks: Stored
    absorption: Stored
    kinds: Stored


@jax.custom_jvp
def solve_on_host(
    rows: Ends, columns: Ends, blocks: Blocks, table: Table, kinds: Kinds
) -> Inexact[Array, "nodes states columns-1"]:
    """As `Elimination.solve`. `kinds` has the state of the gate in each of the unknowns."""
    table = table.astype(jnp.result_type(blocks, table))
    sides = table[..., 1:]
    equations = _Equations(rows, columns, blocks, table[..., 0], kinds)
    return jnp.asarray(_on_host(_solve, sides, equations, sides))


@solve_on_host.defjvp
def _solve_on_host_jvp(primals: Tree, tangents: Tree) -> Tree:
    rows, columns, *values, kinds = primals
    return jax.jvp(functools.partial(_differentiable, rows, columns, kinds), values, list(tangents[2:4]))


def _differentiable(rows: Ends, columns: Ends, kinds: Kinds, blocks: Blocks, table: Table) -> Points:
    rows, columns, kinds, blocks, table = varying_like((rows, columns, kinds, blocks, table), (blocks, table))
    table = table.astype(jnp.result_type(blocks, table))
    # JAX would compare signed positions with a constant, which it cannot transpose under `shard_map`.
    tails = rows.astype(np.uint32)
    heads = columns.astype(np.uint32)
    absorption = table[..., 0]
    sides = table[..., 1:]
    system = _Equations(rows, columns, blocks, absorption, kinds)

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
        return joined(*_on_host(_solve_with_differences, parts, system, parts[0]))

    def solve_transposed(_: Callable[[Unknowns], Unknowns], given: Unknowns) -> Unknowns:
        sources, flows = parted(given)
        occupancy = _on_host(_solve_transposed, sources, system, sources, flows)
        return joined(occupancy, flows + blocks[..., None] * occupancy[tails][:, :, None])

    given = joined(sides, jnp.zeros((blocks.size, sides.shape[-1]), sides.dtype))
    return parted(jax.lax.custom_linear_solve(equations, given, solve, solve_transposed))[0]


def _on_host(function: Callable[..., Tree], like: Tree, equations: _Equations, *arguments: Tree) -> Tree:
    """Call `function` with the solver of the equations, and the two states that each entry joins."""
    tolerance = TOLERANCE / 10 if jnp.finfo(equations.absorption.dtype).bits == 64 else _FLOAT32_TOLERANCE

    def call(equations: _Equations, *arguments: np.ndarray) -> Tree:
        each = np.arange(equations.blocks.shape[1], dtype=np.int32)
        sources = each.size * equations.rows[:, None, None] + each[:, None]
        destinations = each.size * equations.columns[:, None, None] + each
        sources, destinations = (end.ravel() for end in np.broadcast_arrays(sources, destinations))

        def made() -> Solver:
            shape = (equations.absorption.size,) * 2
            rates = without_diagonal(sp.csr_array((equations.blocks.ravel(), (sources, destinations)), shape))
            return RateMatrix(rates, np.asarray(equations.kinds)).solver(
                np.ravel(equations.absorption), tolerance
            )

        solver = _solvers.of_arrays("solver", (equations, tolerance), made)
        return function(solver, (sources, destinations), *arguments)

    return on_host(call, like, equations, *arguments)


def _by_column(table: np.ndarray) -> np.ndarray:
    return table.reshape(-1, table.shape[-1]).T


def _solve(solver: Solver, _: Pairs, sides: np.ndarray) -> np.ndarray:
    return solver.solve(_by_column(sides).T).reshape(sides.shape)


def _solve_with_differences(solver: Solver, pairs: Pairs, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    solved = [solver.solve_with_differences(side, *pairs) for side in _by_column(sides)]
    x, differences = (np.stack(part, axis=-1) for part in zip(*solved))
    states, columns = sides.shape[1:]
    return x.reshape(sides.shape), differences.reshape(-1, states, states, columns)


def _solve_transposed(solver: Solver, pairs: Pairs, sides: np.ndarray, flows: np.ndarray) -> np.ndarray:
    given = zip(_by_column(sides), _by_column(flows))
    solved = [solver.solve_transposed_with_flows(side, flow, *pairs) for side, flow in given]
    return np.stack(solved, axis=-1).reshape(sides.shape)
