"""The host's sparse solves as a differentiable JAX function, for networks too large to eliminate in JAX."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Inexact, Integer

from ..._devices import host_device
from ..._types import Points, Words
from ...markov.chain import without_diagonal
from ...markov.sparse import Solver, solver_for

# A solve and its derivatives have the same matrix.
_latest: dict[int, Solver] = {}


def solve_on_host(
    rows: Integer[Array, " edges"],
    columns: Integer[Array, " edges"],
    blocks: Inexact[Array, "edges states states"],
    table: Inexact[Array, "nodes states columns"],
) -> Inexact[Array, "nodes states columns-1"]:
    """As `Elimination.solve`."""
    host_device()
    dtype = np.dtype(jnp.result_type(blocks, table))
    blocks, leak, sides = blocks.astype(dtype), table[..., 0].astype(dtype), table[..., 1:].astype(dtype)

    def apply(x: Points) -> Points:
        flows = blocks[..., None] * (x[rows][:, :, None] - x[columns][:, None])
        return (leak[..., None] * x).at[rows].add(flows.sum(axis=2))

    def on_host(transposed: bool, _: Callable[[Points], Points], b: Points) -> Points:
        words = [_to_words(x) for x in (blocks, leak, b)]
        shape, solve = (
            jax.ShapeDtypeStruct(words[2].shape, np.uint32),
            functools.partial(_solve, dtype, transposed),
        )
        ends = rows.astype(np.int32), columns.astype(np.int32)
        return _from_words(jax.pure_callback(solve, shape, *ends, *words, vmap_method="sequential"), dtype)

    solved = jax.lax.custom_linear_solve(
        apply, sides, functools.partial(on_host, False), functools.partial(on_host, True)
    )
    return jnp.asarray(solved)


def _solve(dtype: np.dtype, transposed: bool, rows: Array, columns: Array, *words: Words) -> np.ndarray:
    global _latest
    blocks, leak, sides = (
        np.ascontiguousarray(w).view(dtype)[..., 0].astype(np.result_type(dtype, float)) for w in words
    )
    key = hash(b"".join(np.asarray(x).tobytes() for x in (rows, columns, blocks, leak)))
    if (solver := _latest.get(key)) is None:
        edge, before, after = np.nonzero(blocks)
        states = blocks.shape[1]
        ends = np.asarray(rows)[edge] * states + before, np.asarray(columns)[edge] * states + after
        rates = without_diagonal(sp.csr_array((blocks[edge, before, after], ends), shape=(leak.size,) * 2))
        _latest = {key: (solver := solver_for(rates, leak.ravel()))}
    x = solver.solve(sides.reshape(leak.size, -1), transposed).reshape(sides.shape)
    return np.ascontiguousarray(x, dtype)[..., None].view(np.uint32)


# A callback runs on a thread that does not see `jax.enable_x64`, and would round floats. So they go as bits.
def _to_words(x: Points) -> Words:
    parts = jnp.stack([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x
    return jax.lax.bitcast_convert_type(parts, np.uint32).reshape(*x.shape, x.dtype.itemsize // 4)


def _from_words(words: Words, dtype: np.dtype) -> Points:
    real = np.finfo(dtype).dtype
    grouped = words.reshape(*words.shape[:-1], -1, 2) if real.itemsize == 8 else words
    parts = jax.lax.bitcast_convert_type(grouped, real)
    return jax.lax.complex(parts[..., 0], parts[..., 1]) if dtype.kind == "c" else parts[..., 0]
