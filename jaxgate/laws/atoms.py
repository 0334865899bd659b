"""Times on the atoms of a law in discrete time, where rounding decides on which side of a jump they fall."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from ..base.types import Parameter, Reals, Scalar
from ..tracing.arrays import epsilon, namespace, stop_gradient

# The engine holds each wait as a float32, so an atom of a fixed delay may land this far from its own time.
WRITTEN_WIDTH = 2.0**-21
_CURVE_NOISE = 1e-10  # Of an exact curve in float64, relative to the smaller of it and its complement.


def on_atoms(t: Parameter, step: Scalar, width: Scalar) -> Parameter:
    """Move each time onto a multiple of `step`, if one lies within a relative `width`."""
    xp = namespace(t, step, width)
    finite = xp.where(xp.isfinite(t), t, 0)
    nearest = xp.round(stop_gradient(finite / step)) * step
    is_near = (xp.abs(finite - nearest) <= width * finite) & (finite > 0)
    return cast(Parameter, xp.where(is_near, nearest, t))


def whole_steps(t: Reals, step: Reals, width: Scalar) -> tuple[Reals, Reals]:
    """Return the whole steps in each time, and the rest. Within a relative `width` of an atom, that is 0."""
    ratio = stop_gradient(t / step)
    nearest = jnp.round(ratio)
    is_near = jnp.abs(ratio - nearest) <= width * ratio
    steps = jnp.where(is_near, nearest, jnp.floor(ratio))
    return steps, jnp.where(is_near, 0, jnp.clip(t - steps * step, 0, step))


def lowered(q: Parameter) -> Parameter:
    """Take its rounding off each probability, so that the quantile of cdf(t) is t and not the next atom."""
    xp = namespace(q)
    is_single = q == q.astype(np.float32)
    noise = _CURVE_NOISE if xp is np else max(_CURVE_NOISE, 16 * epsilon())
    slack = q * xp.where(is_single, 2.0**-24, 2.0**-53) + noise * xp.minimum(q, 1 - q)
    return cast(Parameter, xp.where(q < 1, q - stop_gradient(slack), q))
