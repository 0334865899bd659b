"""Waiting laws with power-law tails."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from ..base.types import Flags, Key, Numeric, Parameter, Points, Reals
from ..inputs.checks import as_key, checked, positive, probability
from ..tracing.arrays import aligned, floats, ratio
from ..tracing.compiling import entry_point, jitted
from ..tracing.trees import validated
from . import exponential_integral, variates
from .base import moment_order
from .parametric import ByNode, Check, ClosedForm, Parametric, log_one_minus, shape_of_draws
from .transform import Curve, Pair, Tail
from .variates import Randomness

_SERIES_ORDERS = 8


class Pareto(ClosedForm):
    """A wait with a power-law tail. Its survival is (scale / t)^exponent from t = scale on.

    Args:
        exponent: The exponent of the power law. The mean is infinite if it is 1 or less.
        scale: The shortest wait. Both parameters are one number, or one for each node.

    Examples:
        >>> round(float(jg.Pareto(exponent=2.0, scale=1.0).survival(10.0)), 3)
        0.01
    """

    exponent: Parameter
    scale: Parameter
    time_powers: ClassVar[dict[str, int]] = {"exponent": 0, "scale": 1}
    scored: ClassVar[tuple[str, ...]] = ("exponent",)
    _checks: ClassVar[dict[str, Check]] = {"exponent": positive, "scale": positive}

    def __init__(self, exponent: ByNode, scale: ByNode = 1.0):
        self._fill(exponent, scale)

    @entry_point
    def laplace(self, s: Numeric) -> Points:
        s, exponent, scale = self._with(s)
        return jnp.asarray(_pareto_transform(s * scale, exponent.real).value)

    @entry_point
    def complement(self, s: Numeric) -> Points:
        s, exponent, scale = self._with(s)
        return jnp.asarray(_pareto_transform(s * scale, exponent.real).complement)

    def mean(self) -> Reals:
        return self.moment(1)

    @entry_point
    def moment(self, n: int) -> Reals:
        order = moment_order(n)
        exponent, scale = self._with()
        return jnp.where(exponent > order, scale**order * _moment(exponent, order), jnp.inf)

    @entry_point
    def variance(self) -> Reals:
        exponent, scale = self._with()
        return jnp.where(exponent > 2, scale**2 * (_moment(exponent, 2) - _moment(exponent, 1) ** 2), jnp.inf)

    @entry_point
    def tail(self) -> Tail:
        law = validated(self)
        return Tail(law.exponent, jnp.power(*aligned(law.scale, law.exponent)))

    def erlang_stages(self) -> Reals:
        return (1 + floats(self.exponent)) ** 2

    def log_curve(self, curve: Curve, t: Reals) -> Reals:
        t, exponent, scale = self._with(t)
        late = jnp.maximum(t, scale)
        log_survival = exponent * jnp.log(ratio(scale, late))
        if curve == Curve.PDF:
            return jnp.where(t >= scale, log_survival + jnp.log(ratio(exponent, late)), -jnp.inf)
        if curve == Curve.SURVIVAL:
            return log_survival
        # Before the shortest wait, the logarithm of 0 would make every derivative NaN.
        is_early = t <= scale
        return jnp.where(is_early, -jnp.inf, log_one_minus(jnp.where(is_early, -1, log_survival)))

    def quantile(self, q: Numeric) -> Reals:
        q, exponent, scale = self._with(probability(q, "q"))
        return scale * jnp.exp(-jnp.log1p(-q) / exponent)

    @entry_point
    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        draws = jax.random.exponential(as_key(key), shape_of_draws(self, shape))
        draws, exponent, scale = self._with(draws)
        return scale * jnp.exp(draws / exponent)

    def draw_one(self, random: Randomness) -> Reals:
        return variates.exp(variates.minus_log(random.uniform()) * (1 / self.exponent)) * self.scale


def _moment(exponent: Reals, order: int) -> Reals:
    """E[T^order] at unit scale, or a finite placeholder where it diverges."""
    return exponent / jnp.where(exponent > order, exponent - order, 1)


@jitted
def _pareto_transform(point: Points, exponent: Reals) -> Pair:
    """At unit scale it is a E_(a + 1)(z), and its complement is 1 - exp(-z) + z E_a(z)."""
    origin = point == 0
    is_far = jnp.abs(point) > exponential_integral.RADIUS
    far = exponent * exponential_integral.by_continued_fraction(exponent + 1, jnp.where(is_far, point, 4))
    z = jnp.where(origin | is_far, 1, point)
    fall = z * exponential_integral.by_series(exponent, z) - jnp.expm1(-z)
    value = jnp.where(is_far, far, 1 - fall)
    complement = jnp.where(is_far, 1 - far, fall)
    # At 0 the moments that exist stand in, so that derivatives there are right.
    series = jnp.zeros_like(z)
    near = jnp.where(origin, point, 0)
    for order in range(_SERIES_ORDERS, 0, -1):
        series = near * (_moment(exponent, order) - series) / order
    return Pair(jnp.where(origin, 1 - series, value), jnp.where(origin, series, complement))


def _up_to_one(x: object, name: str) -> Parameter:
    return checked(x, name, "in (0, 1]", lambda v: (v > 0) & (v <= 1))


class MittagLeffler(Parametric):
    """The wait of fractional diffusion, whose Laplace transform is 1 / (1 + (scale s)^exponent).

    An exponent of 1 gives the exponential law; below it the mean is infinite.

    Args:
        exponent: The exponent of the survival's power law, in (0, 1].
        scale: The time scale. Both parameters are one number, or one for each node.

    Examples:
        >>> round(float(jg.MittagLeffler(exponent=0.5, scale=1.0).laplace(4.0)), 3)
        0.333
    """

    exponent: Parameter
    scale: Parameter
    time_powers: ClassVar[dict[str, int]] = {"exponent": 0, "scale": 1}
    _checks: ClassVar[dict[str, Check]] = {"exponent": _up_to_one, "scale": positive}

    def __init__(self, exponent: ByNode, scale: ByNode = 1.0):
        self._fill(exponent, scale)

    def _power(self, s: Numeric) -> Points:
        s, exponent, scale = self._with(s)
        linear = (s == 0) | ((exponent == 1) & (s.real < 0))
        return jnp.where(linear, s * scale, jnp.exp(exponent * jnp.log(jnp.where(linear, 1, s * scale))))

    @entry_point
    def laplace(self, s: Numeric) -> Points:
        return ratio(1.0, 1 + self._power(s))

    @entry_point
    def complement(self, s: Numeric) -> Points:
        power = self._power(s)
        return ratio(power, 1 + power)

    def laplace_converges(self, s: Reals) -> Flags:
        return jnp.all(floats(self.exponent) == 1) & (s * jnp.max(floats(self.scale)) > -1)

    @entry_point
    def mean(self) -> Reals:
        exponent, scale = self._with()
        return jnp.where(exponent == 1, scale, jnp.inf)

    @entry_point
    def variance(self) -> Reals:
        return self.mean() ** 2

    @entry_point
    def tail(self) -> Tail:
        exponent, scale = self._with()
        heavy = exponent < 1
        amplitude = scale**exponent * jnp.exp(-special.gammaln(jnp.where(heavy, 1 - exponent, 1)))
        return Tail(jnp.where(heavy, exponent, jnp.inf), jnp.where(heavy, amplitude, 0))

    @entry_point
    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        words = jax.random.bits(as_key(key), (3, *shape_of_draws(self, shape)), jnp.uint32)
        spread = jax.tree.map(lambda x: jnp.broadcast_to(floats(x), words.shape[1:]), validated(self))
        return floats(spread.draw_one(Randomness(words)))

    def draw_one(self, random: Randomness) -> Reals:
        # An exponential times a power of a ratio of sines (Kozubowski's mixture representation).
        word = random.word()
        v = variates.fine_uniform(word, random.word())
        rest = variates.uniform(~word)

        def sine(part: Reals, other: Reals) -> Reals:
            turns = jnp.minimum(part * self.exponent, other * self.exponent + (1 - self.exponent))
            return variates.sine(turns * np.float32(np.pi))

        return (
            random.exponential()
            * jnp.exp(jnp.log(sine(rest, v) / sine(v, rest)) / self.exponent)
            * self.scale
        )
