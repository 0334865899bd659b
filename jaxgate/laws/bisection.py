"""Roots by bisection, differentiable by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import floats, in_float64
from .._types import Reals, Scalar


def rising_root(function: Callable[[Reals], Reals], middle: Reals, reach: Scalar) -> Reals:
    """Where an elementwise function rises through 0, within `reach` of `middle`."""

    def solve(function: Callable[[Reals], Reals], middle: Reals) -> Reals:
        def halve(step: Array, x: Reals) -> Reals:
            return x + jnp.where(function(x) < 0, reach, -reach) * 0.5 ** (step + 1.0)

        return floats(jax.lax.fori_loop(0, 54 if in_float64() else 27, halve, middle))

    def tangent(linear: Callable[[Reals], Reals], y: Reals) -> Reals:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, jnp.inf)

    return floats(jax.lax.custom_root(function, middle, solve, tangent))
