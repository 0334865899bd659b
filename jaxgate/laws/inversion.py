"""Differentiable Laplace inversion with a relative error that holds in the tails.

The Bromwich integral is summed by Euler's method along a vertical line, where empirical transforms
and fixed delays stay bounded. That method's error is absolute, so for each time the line is moved to
the saddle point of the integrand, or as far left as the slowest pole allows.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from .._arrays import floats, in_float64, map_in_batches

if TYPE_CHECKING:
    from .base import Law

PDF, SURVIVAL, CDF = range(3)


class Traits(NamedTuple):
    """What inversion must know of a law and cannot see in its transform."""

    sampled: bool = False
    censored: bool = False
    # The largest mean^2 / variance among its parts: infinite for a fixed delay.
    sharpness: float = 1.0

    def __or__(self, other: "Traits") -> "Traits":
        return Traits(
            self.sampled or other.sampled,
            self.censored or other.censored,
            max(self.sharpness, other.sharpness),
        )


class Rule(NamedTuple):
    damping: float  # The aliasing error is exp(-damping); rounding grows by exp(damping / 2).
    terms: int
    averaged: int
    # On a fixed line the tails are lost, but a crude rule is then smooth in the parameters.
    follows_saddle: bool = True


def default_rule(traits: Traits) -> Rule:
    # On a sample, more terms would only resolve its noise.
    if traits.sampled or not in_float64():
        return Rule(8.0, 10, 8)
    return Rule(20.0, 22, 14)


def decay_rate(law: "Law") -> Array:
    """The largest r for which the transform converges at s = -r: 0 for a heavy or unknown tail."""
    law = jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Array) else x, law)
    reach = 300.0 if in_float64() else 70.0

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        inside = law._converges(-jnp.exp(middle))
        return jnp.where(inside, middle, low), jnp.where(inside, high, middle)

    low, _ = jax.lax.fori_loop(0, 56 if in_float64() else 28, halve, (floats(-reach), floats(reach)))
    return jnp.where(low > -reach, jnp.exp(low), 0)


def invert(law: "Law", kind: Array, t: Array, decay: Array, rule: Rule) -> tuple[Array, Array]:
    """The logarithms of a curve and of its estimated absolute error, at the positive 1D times `t`.

    `kind` names the curve at each time. Where the sum is not positive its logarithm is -inf.
    """
    defective = jax.lax.stop_gradient(floats(law.tail().exponent)) == 0
    edge = jnp.where((kind == PDF) | ((kind == SURVIVAL) & ~defective), -decay, 0)
    size = max(1, 2**13 // (rule.terms + rule.averaged))
    return map_in_batches(lambda batch: _invert(law, rule, *batch), (kind, t, edge), size)


def _transforms(law: "Law", kind: Array, t: Array, x: Array) -> tuple[Array, Array]:
    """The curve's transform at s = x / t, made dimensionless, and the law's complement there."""
    value, complement = law._pair(x / t[:, None])
    kind = kind[:, None]
    return jnp.where(kind == PDF, value, jnp.where(kind == CDF, value, complement) / x), complement


def _off_zero(x: Array) -> Array:
    return jnp.where(jnp.abs(x) < 1e-3, 1e-3, x)


def _saddle(law: "Law", kind: Array, t: Array, edge: Array) -> Array:
    """Roughly the s t that minimises exp(s t) times the transform."""
    offsets = 1.7 ** np.arange(6 if law._traits().sampled else 13)
    # Rounding in s blurs the pole, so at extreme times the line keeps a distance in proportion.
    x = _off_zero((edge * t * (1 - 64 * jnp.finfo(t.dtype).eps))[:, None] + floats(offsets)[None])
    size = jnp.abs(_transforms(law, kind, t, x)[0]) + floats(law._noise())
    height = jnp.where(size > jnp.finfo(t.dtype).tiny ** 0.8, jnp.log(size) + floats(offsets)[None], jnp.inf)
    return jnp.take_along_axis(x, jnp.argmin(height, axis=1)[:, None], axis=1)[:, 0]


def _invert(law: "Law", rule: Rule, kind: Array, t: Array, edge: Array) -> tuple[Array, Array]:
    saddle = jax.lax.stop_gradient(_saddle(law, kind, t, edge)) if rule.follows_saddle else jnp.ones_like(t)
    abscissa = _off_zero(saddle + rule.damping / 2)
    k = np.arange(rule.terms + rule.averaged + 1)
    terms, complement = _transforms(law, kind, t, abscissa[:, None] + floats(1j * np.pi * k)[None])
    # A constant inverts to nothing at t > 0, so a density may use whichever is smaller.
    smaller = (kind == PDF) & (jnp.abs(complement[:, 0]) < jnp.abs(terms[:, 0]))
    terms = jnp.where(smaller[:, None], -complement, terms).real

    def euler_sum(shorter: int) -> Array:
        weights = (-1.0) ** k * special.bdtrc(
            np.clip(k - rule.terms + shorter - 1, -1, rule.averaged), rule.averaged, 0.5
        )
        weights[0] /= 2
        return jnp.sum(terms * floats(weights)[None], axis=1)

    total = euler_sum(0)
    truncation = jnp.max(jnp.stack([jnp.abs(total - euler_sum(shorter)) for shorter in (1, 2, 3)]), axis=0)
    rounding = jnp.finfo(t.dtype).eps * (jnp.sum(jnp.abs(terms), axis=1) + jnp.abs(abscissa * total))
    # The error of a reduced model is itself a smooth transform, so the damping does not amplify it.
    error = truncation + rounding + floats(law._noise()) * jnp.exp(saddle - abscissa)
    log_scale = abscissa - jnp.where(kind == PDF, jnp.log(t), 0)
    usable = total > 0
    log_value = jnp.where(usable, jnp.log(jnp.where(usable, total, 1)) + log_scale, -jnp.inf)
    log_error = jnp.log(jnp.nan_to_num(error, nan=1.0) + jnp.finfo(t.dtype).tiny) + log_scale
    return log_value, jax.lax.stop_gradient(log_error)
