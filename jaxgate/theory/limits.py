"""What fluctuations of the excursion cost: the lower bound, the slow gate, and lambda*."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values, checked, floats, precise, require
from .._errors import InputError
from ..model.gate import Gate
from ..model.passage import Passage
from .two_state import dwell_terms, rates, terms


def through_first_passage(
    passage: Passage, gate: Gate, from_target: Callable[[Passage, Gate], Array]
) -> Array:
    """Eq. 2, with `from_target` in place of Eq. 5."""
    if len(passage.targets) > 1 or not gate._two_state:
        raise InputError(
            "The bound and the slow-gate expansion need one target and a gate with alpha and beta."
        )
    closed = terms(passage, gate).arrives_closed
    return passage.first.mean() + closed * jnp.where(closed > 0, from_target(passage, gate), 0)


def lower_bound(passage: Passage, gate: Gate) -> Array:
    """Eq. 6, for any dwell law."""
    (beta, relaxation, reactive), mean = rates(gate), passage.excursion.mean()
    psi, dwell = dwell_terms(passage.dwell, beta)
    return (dwell + psi * mean) / (beta * dwell - psi * reactive * jnp.expm1(-relaxation * mean))


def small_lambda_mean(passage: Passage, gate: Gate) -> Array:
    """1 / beta + (1 + CV^2) <excursion> / (2 pi_R), which the paper gives, and its correction for the
    dwell."""
    (beta, _, reactive), mean = rates(gate), passage.excursion.mean()
    expansion = 1 / beta + (passage.excursion.variance() + mean**2) / (
        2 * reactive * (mean + passage.dwell.mean())
    )
    return jnp.where(jnp.isinf(mean), jnp.inf, expansion)


def lambda_star(passage: Passage, reactive_fraction: Values = 0.5) -> Array:
    """The lambda = alpha + beta at which Eq. 5 is the largest multiple of its bound, Eq. 6.

    `reactive_fraction` is beta / lambda. The result is differentiable. Where the ratio has no interior
    maximum, as for a fixed excursion time or an infinite mean, this raises `InputError`.
    """
    if not isinstance(passage, Passage) or len(passage.targets) > 1:
        raise InputError("lambda_star needs a Passage with one target.")
    if passage._legs.traits().censored:
        raise InputError("lambda* needs the mean excursion time, which a censored sample does not give.")
    fraction = checked(reactive_fraction, "reactive_fraction", "in (0, 1]", lambda v: (v > 0) & (v <= 1))
    if fraction.ndim:
        raise InputError("reactive_fraction must be one number. For several, use jax.vmap.")
    star, finite, interior = _maximise(passage, fraction)
    star = require(star, finite, "There is no lambda*: the mean excursion time is infinite.")
    return require(
        star, interior, "There is no lambda*: the ratio of Eq. 5 to Eq. 6 has no interior maximum."
    )


@precise
def _maximise(passage: Passage, fraction: Values) -> tuple[Array, Array, Array]:
    fraction, mean = floats(fraction), floats(passage.excursion.mean())
    usable = jnp.isfinite(mean) & (mean > 0)
    scale = jnp.where(usable, mean, 1)

    def excess(x: Array) -> Array:
        """The ratio less 1, at lambda = exp(x) / <excursion>."""
        relaxation = jnp.exp(x) / scale
        value, complement = passage.excursion._pair(relaxation)
        psi, dwell = dwell_terms(passage.dwell, fraction * relaxation)
        gap = jnp.where(x < 0, -jnp.expm1(-jnp.exp(x)) - complement, value - jnp.exp(-jnp.exp(x)))
        return psi * gap / (relaxation * dwell + psi * complement)

    def slope(x: Array) -> Array:
        return jax.jvp(excess, (x,), (jnp.ones_like(x),))[1]

    def bisect(function: Callable[[Array], Array], middle: Array) -> Array:
        return jax.lax.fori_loop(
            0, 52, lambda k, x: x + jnp.where(function(x) > 0, spacing, -spacing) * 0.5 ** (k + 1.0), middle
        )

    spacing = 0.25
    grid = floats(np.arange(-10, 30, spacing))
    heights = jax.lax.stop_gradient(excess(grid))
    best, height = jnp.argmax(heights), jnp.max(heights)
    noise = 1e3 * jnp.finfo(heights.dtype).eps
    interior = usable & (height > noise) & (height * (1 - noise) > jnp.maximum(heights[0], heights[-1]))
    root = jax.lax.custom_root(slope, grid[best], bisect, lambda linear, y: y / linear(jnp.ones_like(y)))
    return jnp.exp(root) / scale, jnp.isfinite(mean), interior
