"""Functions of a gate's generator: f(s I - Q) as a weighted sum of the values f(s + shift).

An eigendecomposition gives such a sum, but some generators have none. So the rows are scaled by
1 + z c_i, which splits the eigenvalues, and the result is averaged over z on a small circle. By Cauchy's
formula that is the value at z = 0, with an error of radius^points.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import divide, einsum, floats, in_float64, matmul


def expansion(generator: Array, conservative: bool) -> tuple[Array, Array]:
    """Shifts, and the matrix that weights each. If the rows sum to zero, the shift 0 is left out."""
    size = len(generator)
    if size - conservative == 1:
        rate = -jnp.trace(generator)
        return rate[None], divide(-generator, rate)[None]
    radius, points = _circle(size - conservative)
    turns = (np.arange(points)[:, None] + 0.3) / points + np.arange(size)[None] / size
    scales = floats(1 + radius * np.exp(2j * np.pi * turns))
    # The QR algorithm keeps small eigenvalues precise when the large rows come first.
    order = jnp.argsort(jnp.diag(generator))
    values, right, left = jax.vmap(_eigen)(scales[:, :, None] * generator[order][:, order][None])
    back = jnp.argsort(order)
    weights = einsum("pij,pjk->pjik", right[:, back], left[:, :, back]) / points
    kept = jnp.argsort(jnp.abs(values), axis=1)[:, int(conservative) :]
    values = jnp.take_along_axis(values, kept, axis=1)
    weights = jnp.take_along_axis(weights, kept[:, :, None, None], axis=1)
    return -values.ravel(), weights.reshape(-1, size, size)


def _circle(block: int) -> tuple[float, int]:
    """A larger Jordan block needs a wider circle to split it, and so more points."""
    if not in_float64():
        return (0.03, 4) if block <= 2 else (0.2, 10)
    return (1e-3, 4) if block <= 2 else (0.03, 8) if block <= 4 else (0.2, 18)


@jax.custom_jvp
def _eigen(matrix: Array) -> tuple[Array, Array, Array]:
    values, right = jnp.linalg.eig(matrix)
    return values, right, jnp.linalg.inv(right)


@_eigen.defjvp
def _eigen_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Any:
    values, right, left = _eigen(*primals)
    change = matmul(left, matmul(tangents[0], right))
    mixing = change * divide(jnp.ones_like(change), values[None, :] - values[:, None])
    return (values, right, left), (jnp.diag(change), matmul(right, mixing), -matmul(mixing, left))


def expansion_error(generator: Array, conservative: bool) -> Array:
    """How well the expansion gives the resolvent, at the scale of each state's own rate."""
    shifts, weights = expansion(generator, conservative)
    identity, exits = jnp.eye(len(generator)), -jnp.diag(generator)

    def error(s: Array) -> Array:
        expanded = identity - einsum("j,jab->ab", shifts / (s + shifts), weights)
        return jnp.max(jnp.abs(expanded - s * jnp.linalg.inv(s * identity - generator)))

    return jnp.max(jax.vmap(error)(jnp.where(exits > 0, exits, jnp.max(exits))))
