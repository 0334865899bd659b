"""Random 32-bit words to float32 variates, without loops.

`jax.random.uniform` keeps 23 bits, which caps an exponential at 15.9 and cuts heavy tails. These use
whole words, so small values keep their relative precision.
"""

from collections.abc import Callable, Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.types import Flags, Reals, Words

_WORD = np.float32(2.0**-32)
_BELOW_ONE = np.float32(1 - 2.0**-24)
_ROOT_HALF = np.float32(np.sqrt(0.5)).view(np.int32)


def uniform(word: Words) -> Reals:
    """Uniform on (0, 1), down to 1e-10."""
    return _below_one((word.astype(jnp.float32) + 0.5) * _WORD)


def fine_uniform(word: Words, extra: Words) -> Reals:
    """Uniform on (0, 1), down to 3e-20."""
    return _below_one((word.astype(jnp.float32) + uniform(extra)) * _WORD)


def _below_one(x: Reals) -> Reals:
    return jnp.where(x < _BELOW_ONE, x, _BELOW_ONE)


def exponential(word: Words) -> Reals:
    return minus_log(uniform(word))


def minus_log(x: Reals) -> Reals:
    """By a series that is shorter than XLA's, because `x` is a normal float32."""
    # Split it into 2^power * (1 + rest), with 1 + rest between sqrt(1/2) and sqrt(2).
    bits = jax.lax.bitcast_convert_type(x, jnp.int32) - _ROOT_HALF
    power = bits >> 23
    rest = jax.lax.bitcast_convert_type((bits & 0x7FFFFF) + _ROOT_HALF, jnp.float32) - 1
    ratio = rest / (2 + rest)
    square = ratio * ratio
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return power.astype(jnp.float32) * np.float32(-np.log(2)) - ratio * series


def exp(x: Reals) -> Reals:
    """For a float32 that is not negative. It too is shorter than XLA's."""
    power = jnp.floor(jnp.where(x < 88, x, 88) * np.float32(1 / np.log(2)) + 0.5)
    rest = x - power * np.float32(0.693359375) + power * np.float32(2.12194440e-4)
    series = jnp.ones_like(x)
    for order in range(7, 0, -1):
        series = 1 + rest * series * (1 / order)
    return series * jax.lax.bitcast_convert_type((power.astype(jnp.int32) + 127) << 23, jnp.float32)


def fine_exponential(word: Words) -> Reals:
    """An exponential that also resolves values near 0, which decide a race against a fast clock."""
    return jnp.where(word < np.uint32(2**31), -jnp.log1p(-uniform(word)), exponential(~word))


def bernoulli(word: Words, yes: Reals, no: Reals) -> Flags:
    """True with probability `yes`. Giving `no` = 1 - `yes` apart keeps the rarer of the two precise."""
    return jnp.where(yes < no, uniform(word) < yes, uniform(~word) >= no)


def sine(x: Reals, degree: int = 13) -> Reals:
    """sin(x) for |x| <= pi/2, or cos(x) with an even degree. XLA's own are scalar calls on a CPU."""
    series = jnp.ones_like(x)
    for order in range(degree, 1, -2):
        series = 1 - x * x * series * (1 / (order * (order - 1)))
    return x * series if degree % 2 else series


def normal(radial: Words, angular: Words) -> Reals:
    return jnp.sqrt(2 * exponential(radial)) * sine(np.float32(np.pi) * (uniform(angular) - 0.5))


def below(word: Words, bound: Words) -> Words:
    """floor(word * bound / 2^32), from 16-bit halves because the engine has no 64-bit type."""
    w1 = word >> 16
    w0 = word & 0xFFFF
    b1 = bound >> 16
    b0 = bound & 0xFFFF
    middle = w1 * b0 + ((w0 * b0) >> 16)
    return w1 * b1 + (middle >> 16) + (((middle & 0xFFFF) + w0 * b1) >> 16)


class Randomness:
    """Variates for one draw in each lane of the engine, in float32. Each call gives new ones.

    Nothing here loops. Where a proposal is rejected `accepted` turns false, and the engine draws again.
    """

    def __init__(self, words: Iterable[Words]):
        self._words = iter(words)
        self.accepted: Flags | bool = True

    def word(self) -> Words:
        return next(self._words)

    def uniform(self) -> Reals:
        """On (0, 1), and down to 3e-20 for the sake of heavy tails."""
        return fine_uniform(self.word(), self.word())

    def exponential(self) -> Reals:
        return exponential(self.word())

    def gamma(self, shape: Reals, at_least_one: bool = False) -> Reals:
        """Of unit scale, by Marsaglia and Tsang's method. It is cheaper if `shape` is `at_least_one`."""
        d = (shape if at_least_one else jnp.where(shape < 1, shape + 1, shape)) - 1 / 3
        y = normal(self.word(), self.word()) / jnp.sqrt(9 * d)
        # log1p(y) less its first three terms; the direct form cancels to noise at large shapes.
        series = jnp.zeros_like(y)
        for order in range(12, 3, -1):
            series = y * series + (-1) ** (order + 1) / order
        direct = jnp.log1p(jnp.maximum(y, -_BELOW_ONE)) - y + y * y / 2 - y**3 / 3
        remainder = jnp.where(jnp.abs(y) < 0.25, series * y**4, direct)
        self.accepted &= (y > -1) & (-self.exponential() < 3 * d * remainder)
        if at_least_one:
            return d * (1 + y) ** 3
        return d * (1 + y) ** 3 * jnp.where(shape < 1, jnp.exp(-fine_exponential(self.word()) / shape), 1)

    def by_key(self, sample: Callable[[Array], Reals]) -> Reals:
        """`sample` at a JAX key of each lane's own."""
        words = jnp.stack([self.word(), self.word()], axis=-1)
        keys = jax.random.wrap_key_data(words.reshape(-1, 2), impl="threefry2x32")
        return jax.vmap(sample)(keys).astype(jnp.float32).reshape(words.shape[:-1])
