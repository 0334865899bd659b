"""Waiting laws with light tails. Each parameter is a number, or an array with one entry a node."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from .._arrays import Values, aligned, floats, known_value, non_negative, positive
from .._errors import InputError, warn
from . import variates
from .base import Law
from .inversion import PDF, SURVIVAL, Traits
from .variates import Words


class Parametric(Law):
    """A built-in family, whose fields are all parameters."""

    # Each argument of the constructor, with the power of time in its unit.
    _units: ClassVar[dict[str, int]]

    def __check_init__(self) -> None:
        sizes = {np.shape(x) for x in jax.tree.leaves(self)} - {()}
        if len(sizes) > 1:
            raise InputError(f"The parameters of {type(self).__name__} have different lengths: {sizes}.")

    def _per_node(self, leaf: Any) -> bool:
        return np.ndim(leaf) > 0

    def _parameters(self) -> dict[str, Values]:
        return dict(zip(self._units, jax.tree.leaves(self)))

    def _shape(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return np.broadcast_shapes(shape, *map(np.shape, jax.tree.leaves(self)))


def log_one_minus(log_x: Array) -> Array:
    """log(1 - x) from log(x)."""
    small = log_x < -0.7
    return jnp.where(small, jnp.log1p(-jnp.exp(jnp.where(small, log_x, -1))), jnp.log(-jnp.expm1(log_x)))


class Exponential(Parametric):
    """Memoryless waits with mean 1 / rate."""

    rate: Values
    _words: ClassVar[int] = 1
    _units: ClassVar[dict[str, int]] = {"rate": -1}

    def __init__(self, rate: Values = 1.0):
        self.rate = positive(rate, "The rate of an Exponential")

    def laplace(self, s: Values) -> Array:
        s, rate = aligned(s, self.rate)
        return rate / (rate + s)

    def complement(self, s: Values) -> Array:
        s, rate = aligned(s, self.rate)
        return s / (rate + s)

    def mean(self) -> Array:
        return 1 / floats(self.rate)

    def variance(self) -> Array:
        return self.mean() ** 2

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        draws, rate = aligned(jax.random.exponential(key, self._shape(shape)), self.rate)
        return draws / rate

    def _log_curve(self, kind: int, t: Array) -> Array:
        t, rate = aligned(t, self.rate)
        if kind == PDF:
            return jnp.log(rate) - rate * t
        return -rate * t if kind == SURVIVAL else log_one_minus(-rate * t)

    def _quantile(self, q: Values) -> Array:
        q, rate = aligned(q, self.rate)
        return -jnp.log1p(-q) / rate

    def _converges(self, s: Array) -> Array:
        return s > -jnp.min(floats(self.rate))

    def _draw(self, words: Words) -> tuple[Array, bool]:
        return variates.exponential(words[0]) / self.rate, True

    def _draw_sum(self, count: Array, words: Words) -> tuple[Array, Array]:
        draw, accepted = variates.gamma(count, words)
        return draw / self.rate, accepted


class Gamma(Parametric):
    """Gamma waits. The coefficient of variation is 1 / sqrt(shape)."""

    shape: Values
    _mean: Values
    _words: ClassVar[int] = variates.GAMMA_WORDS
    _units: ClassVar[dict[str, int]] = {"shape": 0, "mean": 1}

    def __init__(self, shape: Values, mean: Values = 1.0):
        self.shape = positive(shape, "The shape of a Gamma")
        self._mean = positive(mean, "The mean of a Gamma")

    def _log_laplace(self, s: Values) -> Array:
        s, shape, mean = aligned(s, self.shape, self._mean)
        return -shape * jnp.log1p(s * (mean / shape))

    def laplace(self, s: Values) -> Array:
        return jnp.exp(self._log_laplace(s))

    def complement(self, s: Values) -> Array:
        return -jnp.expm1(self._log_laplace(s))

    def mean(self) -> Array:
        return aligned(self._mean, self.shape)[0]

    def variance(self) -> Array:
        shape, mean = aligned(self.shape, self._mean)
        return mean**2 / shape

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        _, order, mean = aligned(jnp.zeros(self._shape(shape)), self.shape, self._mean)
        return jax.random.gamma(key, order) * mean / order

    def _log_curve(self, kind: int, t: Array) -> Array:
        t, shape, mean = aligned(t, self.shape, self._mean)
        x = t * shape / mean
        if kind == PDF:
            return special.xlogy(shape - 1, x) - x - special.gammaln(shape) + jnp.log(shape / mean)
        return _log_incomplete_gamma(shape, x, upper=kind == SURVIVAL)

    def _converges(self, s: Array) -> Array:
        shape, mean = aligned(self.shape, self._mean)
        return s > -jnp.min(shape / mean)

    def _traits(self) -> Traits:
        shape = known_value(self.shape)
        return Traits(sharpness=1.0 if shape is None else float(shape.max()))

    def _draw(self, words: Words) -> tuple[Array, Array]:
        return self._draw_sum(jnp.ones(words[0].shape, jnp.float32), words)

    def _draw_sum(self, count: Array, words: Words) -> tuple[Array, Array]:
        draw, accepted = variates.gamma(count * self.shape, words)
        return draw * (self._mean / self.shape), accepted


def _log_incomplete_gamma(a: Array, x: Array, upper: bool) -> Array:
    """The logarithm of the regularised function, from its continued fraction where it underflows."""
    direct = special.gammaincc(a, x) if upper else special.gammainc(a, x)
    deep = (direct < 1e-30) & (x > 0)
    z = jnp.where(deep, x, 2 * a + 80 if upper else a / 4)
    fraction = jnp.zeros_like(z)
    for n in range(24, 0, -1):
        top, bottom = (a - n, z - a + 2 * n + 1) if upper else (z, a - z + n)
        fraction = n * top / (bottom + fraction)
    denominator = z - a + 1 + fraction if upper else a - z + fraction
    far = a * jnp.log(z) - z - special.gammaln(a) - jnp.log(denominator)
    return jnp.where(deep, far, jnp.log(jnp.where(deep, 1, direct)))


class Deterministic(Parametric):
    """A wait that always takes the same time."""

    time: Values
    _words: ClassVar[int] = 0
    _units: ClassVar[dict[str, int]] = {"time": 1}

    def __init__(self, time: Values = 1.0):
        self.time = non_negative(time, "The time of a Deterministic")

    def laplace(self, s: Values) -> Array:
        s, time = aligned(s, self.time)
        return jnp.exp(-s * time)

    def complement(self, s: Values) -> Array:
        s, time = aligned(s, self.time)
        return -jnp.expm1(-s * time)

    def mean(self) -> Array:
        return floats(self.time)

    def variance(self) -> Array:
        return jnp.zeros_like(self.mean())

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return jnp.broadcast_to(self.mean(), self._shape(shape))

    def _curve(self, kind: int, t: Values, logarithm: bool) -> Array:
        if kind == PDF:
            warn("A Deterministic time has no density: it is 0 everywhere and infinite at the time itself.")
        t, time = aligned(t, self.time)
        if kind == PDF:
            value = jnp.where(t == time, jnp.inf, 0.0)
        else:
            value = floats(t < time if kind == SURVIVAL else t >= time)
        return jnp.log(value) if logarithm else value

    def _quantile(self, q: Values) -> Array:
        return aligned(self.time, q)[0]

    def _converges(self, s: Array) -> Array:
        return s * jnp.max(floats(self.time)) > -30

    def _traits(self) -> Traits:
        time = known_value(self.time)
        return Traits(sharpness=1.0 if time is not None and not time.any() else np.inf)

    def _draw(self, words: Words) -> tuple[Array, bool]:
        return jnp.asarray(self.time), True

    def _draw_sum(self, count: Array, words: Words) -> tuple[Array, bool]:
        return count * self.time, True
