"""The transform of a survival function, (1 - F(s)) / s, with derivatives that hold down to s = 0."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ..base.types import Flags, Points
from ..tracing.arrays import epsilon, floats, ratio, stop_gradient
from .transform import derivative

_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def survival_transform(complement: Callable[[Points], Points], s: Points, has_mean: Flags) -> Points:
    """E[min(T, R)] for an exponential R of rate `s`. At 0 it is the mean, or 0 if there is none.

    The derivatives of the quotient cancel at small s. There it is the mean slope of `complement` from 0 to s,
    wherever Gauss's rule gives that to all digits. `complement` is elementwise, and is 0 at 0. The last axis
    of its result is that of `has_mean`.
    """
    is_zero = s == 0
    safe = jnp.where(is_zero, 1, s)
    quotient = ratio(complement(safe), safe)
    if jnp.iscomplexobj(s):
        return quotient
    along = (-1,) + (1,) * s.ndim
    slopes = derivative(complement, 1)(s[None] * floats((_POINTS + 1) / 2).reshape(along))
    slope = jnp.sum(slopes * floats(_WEIGHTS / 2).reshape(along), axis=0)
    agrees = stop_gradient(jnp.abs(slope - quotient) < 16 * epsilon() * jnp.abs(quotient))
    return jnp.where(
        is_zero,
        jnp.where(jnp.broadcast_to(has_mean, slope.shape), slope, 0),
        jnp.where(agrees, slope, quotient),
    )
