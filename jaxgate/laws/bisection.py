"""Roots by bisection, differentiable by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from ..base.types import Reals, Scalar
from ..tracing.arrays import floats, in_float64
from ..tracing.meshes import fori_loop


def rising_root(function: Callable[[Reals], Reals], middle: Reals, reach: Scalar) -> Reals:
    """Find where an elementwise function rises through 0, within `reach` of `middle`.

    The result is -inf or inf if the root lies below or above that range.
    """
    halvings = 54 if in_float64() else 27

    def solve(function: Callable[[Reals], Reals], middle: Reals) -> tuple[Reals, Reals]:
        def halve(step: Array, state: tuple[Reals, Reals]) -> tuple[Reals, Reals]:
            x, balance = state
            side = jnp.where(function(x) < 0, 1.0, -1.0)
            return x + side * reach * 0.5 ** (step + 1.0), balance + side

        x, balance = fori_loop(0, halvings, halve, (middle, jnp.zeros_like(middle)))
        return floats(x), balance

    def tangent(linear: Callable[[Reals], Reals], y: Reals) -> Reals:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, jnp.inf)

    root, balance = jax.lax.custom_root(function, middle, solve, tangent, has_aux=True)
    # If every step went the same way, the function never changed its sign.
    is_outside = jnp.abs(balance) == halvings
    return jnp.where(is_outside, jnp.where(balance > 0, jnp.inf, -jnp.inf), floats(root))
