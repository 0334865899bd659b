"""Waiting laws with power-law tails."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from .._arrays import Values, aligned, checked, floats, positive
from . import variates
from .base import Tail
from .inversion import PDF, SURVIVAL
from .parametric import Parametric, log_one_minus
from .variates import Words

_QUADRATURE_NODES = 224


class Pareto(Parametric):
    """survival(t) = (scale / t)^exponent for t >= scale. The mean is infinite for exponent <= 1."""

    exponent: Values
    scale: Values
    _units: ClassVar[dict[str, int]] = {"exponent": 0, "scale": 1}

    def __init__(self, exponent: Values, scale: Values = 1.0):
        self.exponent = positive(exponent, "The exponent of a Pareto")
        self.scale = positive(scale, "The scale of a Pareto")

    def laplace(self, s: Values) -> Array:
        return self._pair(s)[0]

    def complement(self, s: Values) -> Array:
        return self._pair(s)[1]

    def _pair(self, s: Values) -> tuple[Array, Array]:
        s, exponent, scale = aligned(s, self.exponent, self.scale)
        origin = s == 0
        value, complement = _pareto_transform(jnp.where(origin, 1, s * scale), exponent)
        # At 0 the moments that exist stand in, so that derivatives there are right.
        series = s * scale * (_moment(exponent, 1) - s * scale * _moment(exponent, 2) / 2)
        return jnp.where(origin, 1 - series, value), jnp.where(origin, series, complement)

    def mean(self) -> Array:
        exponent, scale = aligned(self.exponent, self.scale)
        return jnp.where(exponent > 1, scale * _moment(exponent, 1), jnp.inf)

    def variance(self) -> Array:
        exponent, scale = aligned(self.exponent, self.scale)
        return jnp.where(exponent > 2, scale**2 * (_moment(exponent, 2) - _moment(exponent, 1) ** 2), jnp.inf)

    def tail(self) -> Tail:
        return Tail(self.exponent, jnp.power(*aligned(self.scale, self.exponent)))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        draws = jax.random.exponential(key, self._shape(shape))
        draws, exponent, scale = aligned(draws, self.exponent, self.scale)
        return scale * jnp.exp(draws / exponent)

    def _log_curve(self, kind: int, t: Array) -> Array:
        t, exponent, scale = aligned(t, self.exponent, self.scale)
        late = jnp.maximum(t, scale)
        log_survival = exponent * jnp.log(scale / late)
        if kind == PDF:
            return jnp.where(t >= scale, log_survival + jnp.log(exponent / late), -jnp.inf)
        return log_survival if kind == SURVIVAL else log_one_minus(log_survival)

    def _quantile(self, q: Values) -> Array:
        q, exponent, scale = aligned(q, self.exponent, self.scale)
        return scale * jnp.exp(-jnp.log1p(-q) / exponent)

    def _draw(self, words: Words) -> tuple[Array, bool]:
        return self.scale * jnp.exp(-jnp.log(variates.fine_uniform(*words[:2])) / self.exponent), True


def _moment(exponent: Array, order: int) -> Array:
    """E[T^order] at unit scale, or a finite placeholder where it diverges."""
    return exponent / jnp.where(exponent > order, exponent - order, 1)


def _pareto_transform(z: Array, exponent: Array) -> tuple[Array, Array]:
    """Both integrals along the ray on which exp(-z t) does not oscillate, by the trapezoid rule.

    With t = 1 + v / z they are integrals of exp(-v) (1 + v / z)^-exponent, taken in x where
    v = knee * exp(x - exp(-x)), which makes both ends fall double-exponentially.
    """
    knee = jax.lax.stop_gradient(jnp.minimum(jnp.abs(z), 1) / (1 + exponent))[..., None]
    step = (jnp.log(45 / knee) + 3.7) / _QUADRATURE_NODES
    x = -3.7 + step * floats(np.arange(_QUADRATURE_NODES + 1)).reshape((1,) * z.ndim + (-1,))
    v = knee * jnp.exp(x - jnp.exp(-x))
    z_, exponent_ = z[..., None], exponent[..., None]
    terms = step * v * (1 + jnp.exp(-x)) * jnp.exp(-v - exponent_ * jnp.log1p(v / z_))
    value = jnp.exp(-z) * exponent * jnp.sum(terms / (z_ + v), axis=-1)
    return value, -jnp.expm1(-z) + jnp.exp(-z) * jnp.sum(terms, axis=-1)


class MittagLeffler(Parametric):
    """The waits of fractional diffusion: laplace(s) = 1 / (1 + (scale s)^exponent).

    An exponent of 1 gives the exponential law; below it the mean is infinite.
    """

    exponent: Values
    scale: Values
    _words: ClassVar[int] = 3
    _units: ClassVar[dict[str, int]] = {"exponent": 0, "scale": 1}

    def __init__(self, exponent: Values, scale: Values = 1.0):
        name = "The exponent of a MittagLeffler"
        self.exponent = checked(exponent, name, "in (0, 1]", lambda v: (v > 0) & (v <= 1))
        self.scale = positive(scale, "The scale of a MittagLeffler")

    def _power(self, s: Values) -> Array:
        s, exponent, scale = aligned(s, self.exponent, self.scale)
        linear = (s == 0) | ((exponent == 1) & (s.real < 0))
        return jnp.where(linear, s * scale, jnp.exp(exponent * jnp.log(jnp.where(linear, 1, s * scale))))

    def laplace(self, s: Values) -> Array:
        return 1 / (1 + self._power(s))

    def complement(self, s: Values) -> Array:
        power = self._power(s)
        return power / (1 + power)

    def mean(self) -> Array:
        exponent, scale = aligned(self.exponent, self.scale)
        return jnp.where(exponent == 1, scale, jnp.inf)

    def variance(self) -> Array:
        return self.mean() ** 2

    def tail(self) -> Tail:
        exponent, scale = aligned(self.exponent, self.scale)
        heavy = exponent < 1
        amplitude = scale**exponent * jnp.exp(-special.gammaln(jnp.where(heavy, 1 - exponent, 1)))
        return Tail(jnp.where(heavy, exponent, jnp.inf), jnp.where(heavy, amplitude, 0))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        words = jax.random.bits(key, (3, *self._shape(shape)), jnp.uint32)
        spread = jax.tree.map(lambda x: jnp.broadcast_to(floats(x), words.shape[1:]), self)
        return floats(spread._draw(list(words))[0])

    def _converges(self, s: Array) -> Array:
        return jnp.all(floats(self.exponent) == 1) & (s * jnp.max(floats(self.scale)) > -1)

    def _draw(self, words: Words) -> tuple[Array, bool]:
        # An exponential times a power of a ratio of sines (Kozubowski's mixture representation).
        v = variates.fine_uniform(words[1], words[2])
        rest = variates.uniform(~words[1])

        def sine(part: Array, other: Array) -> Array:
            turns = jnp.minimum(self.exponent * part, 1 - self.exponent + self.exponent * other)
            return variates.sine(np.float32(np.pi) * turns)

        ratio = jnp.exp(jnp.log(sine(rest, v) / sine(v, rest)) / self.exponent)
        return self.scale * variates.exponential(words[0]) * ratio, True
