"""SciPy's sparse solves as a differentiable JAX function, for networks too large to eliminate."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .sparse import SparseChain, SparseSystem


class HostSolver(eqx.Module):
    chain: SparseChain = eqx.field(static=True)

    def work(self) -> int:
        return 2**30

    def solve(self, chances: Array, columns: Array) -> Array:
        """As `Elimination.solve`."""
        dtype = jnp.result_type(chances, columns)
        chances, leak, sides = (
            chances.astype(dtype),
            columns[:, 0].astype(dtype),
            columns[:, 1:].astype(dtype),
        )
        rows, targets = self.chain.rows, self.chain.columns

        def apply(x: Array) -> Array:
            return (leak[:, None] * x).at[rows].add(chances[:, None] * (x[rows] - x[targets]))

        def on_host(transposed: bool, _: Callable[[Array], Array], b: Array) -> Array:
            def solve(*words: np.ndarray) -> np.ndarray:
                p, q, rhs = (
                    np.ascontiguousarray(w).view(dtype)[..., 0].astype(np.result_type(dtype, float))
                    for w in words
                )
                x = SparseSystem(self.chain, p, q).solve(rhs, transposed)
                return np.ascontiguousarray(x, dtype)[..., None].view(np.uint32)

            words = [_to_words(x) for x in (chances, leak, b)]
            shape = jax.ShapeDtypeStruct(words[2].shape, np.uint32)
            return _from_words(jax.pure_callback(solve, shape, *words, vmap_method="sequential"), dtype)

        return jax.lax.custom_linear_solve(
            apply, sides, functools.partial(on_host, False), functools.partial(on_host, True)
        )


# A callback runs on a thread that does not see `jax.enable_x64`, and would round floats. So they go as bits.
def _to_words(x: Array) -> Array:
    parts = jnp.stack([x.real, x.imag], axis=-1) if jnp.iscomplexobj(x) else x
    return jax.lax.bitcast_convert_type(parts, np.uint32).reshape(*x.shape, x.dtype.itemsize // 4)


def _from_words(words: Array, dtype: np.dtype) -> Array:
    real = np.finfo(dtype).dtype
    grouped = words.reshape(*words.shape[:-1], -1, 2) if real.itemsize == 8 else words
    parts = jax.lax.bitcast_convert_type(grouped, real)
    return jax.lax.complex(parts[..., 0], parts[..., 1]) if dtype.kind == "c" else parts[..., 0]
