"""Random 32-bit words to float32 variates, without loops.

`jax.random.uniform` keeps 23 bits, which caps an exponential at 15.9 and cuts heavy tails. These use
whole words, so small values keep their relative precision.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values

Words = Sequence[Array]

_WORD = np.float32(2.0**-32)
_BELOW_ONE = np.float32(1 - 2.0**-24)
_ROOT_HALF = np.float32(np.sqrt(0.5)).view(np.int32)
GAMMA_WORDS = 4


def uniform(word: Array) -> Array:
    """Uniform on (0, 1), down to 1e-10."""
    return jnp.minimum((word.astype(jnp.float32) + 0.5) * _WORD, _BELOW_ONE)


def fine_uniform(word: Array, extra: Array) -> Array:
    """Uniform on (0, 1), down to 3e-20."""
    return jnp.minimum((word.astype(jnp.float32) + uniform(extra)) * _WORD, _BELOW_ONE)


def exponential(word: Array) -> Array:
    """-log(uniform), by a series that is shorter than XLA's because the argument is a normal number."""
    # Split it into 2^power * (1 + rest), with 1 + rest between sqrt(1/2) and sqrt(2).
    bits = jax.lax.bitcast_convert_type(uniform(word), jnp.int32) - _ROOT_HALF
    power, rest = bits >> 23, jax.lax.bitcast_convert_type((bits & 0x7FFFFF) + _ROOT_HALF, jnp.float32) - 1
    ratio = rest / (2 + rest)
    square = ratio * ratio
    series = 2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7 + square * (2 / 9))))
    return power.astype(jnp.float32) * np.float32(-np.log(2)) - ratio * series


def fine_exponential(word: Array) -> Array:
    """An exponential that also resolves values near 0, which decide a race against a fast clock."""
    return jnp.where(word < np.uint32(2**31), -jnp.log1p(-uniform(word)), exponential(~word))


def chance(word: Array, yes: Values, no: Values) -> Array:
    """True with probability `yes`. Giving `no` = 1 - `yes` apart keeps the rarer of the two precise."""
    return jnp.where(yes < no, uniform(word) < yes, uniform(~word) >= no)


def sine(x: Array) -> Array:
    """sin(x) for |x| <= pi/2. XLA's own is a scalar call on a CPU."""
    series = jnp.ones_like(x)
    for order in range(13, 1, -2):
        series = 1 - x * x * series * (1 / (order * (order - 1)))
    return x * series


def normal(radial: Array, angular: Array) -> Array:
    return jnp.sqrt(2 * exponential(radial)) * sine(np.float32(np.pi) * (uniform(angular) - 0.5))


def gamma(shape: Array, words: Words) -> tuple[Array, Array]:
    """One Marsaglia-Tsang proposal for a Gamma variate of unit scale, and whether it is accepted."""
    boosted = shape < 1
    d = jnp.where(boosted, shape + 1, shape) - 1 / 3
    y = normal(words[0], words[1]) / jnp.sqrt(9 * d)
    # log1p(y) less its first three terms; the direct form cancels to noise at large shapes.
    series = jnp.zeros_like(y)
    for order in range(12, 3, -1):
        series = y * series + (-1) ** (order + 1) / order
    direct = jnp.log1p(jnp.maximum(y, -_BELOW_ONE)) - y + y * y / 2 - y**3 / 3
    remainder = jnp.where(jnp.abs(y) < 0.25, series * y**4, direct)
    accepted = (y > -1) & (-exponential(words[2]) < 3 * d * remainder)
    boost = jnp.where(boosted, jnp.exp(-exponential(words[3]) / shape), 1)
    return d * (1 + y) ** 3 * boost, accepted


def below(word: Array, bound: Array) -> Array:
    """floor(word * bound / 2^32), from 16-bit halves because the engine has no 64-bit type."""
    w1, w0, b1, b0 = word >> 16, word & 0xFFFF, bound >> 16, bound & 0xFFFF
    middle = w1 * b0 + ((w0 * b0) >> 16)
    return w1 * b1 + (middle >> 16) + (((middle & 0xFFFF) + w0 * b1) >> 16)
