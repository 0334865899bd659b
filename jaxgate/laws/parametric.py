"""Waiting laws with light tails. A parameter is a number, an array over the nodes, or {node: value}."""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special

from ..base.errors import InputError, warn
from ..base.text import call_text, shown
from ..base.types import Flags, Key, Label, Numeric, Parameter, Points, Reals, Stored
from ..inputs.checks import as_key, as_times, non_negative, positive, probability
from ..inputs.labels import Labels
from ..inputs.matching import Keys, detached, entries
from ..tracing.arrays import aligned, floats, ratio, replaced
from ..tracing.compiling import entry_point, precise
from ..tracing.derivatives import first_derivative_only
from ..tracing.trees import Constrained, validated
from .base import Law
from .curves import bisected
from .transform import LIGHT, Curve, Tail
from .variates import Randomness

ByNode = Numeric | Mapping[Label, Numeric]
Check = Callable[[object, str], Stored]
_SECOND_IN_SHAPE = (
    "JAX has no second derivative of the incomplete gamma function in its shape. So the cdf, survival, "
    "quantile and sample of a Gamma have only a first derivative in it. Its pdf and its transform have all."
)


class Parametric(Law, Constrained):
    """A built-in family, whose fields are all parameters."""

    smooth_at_zero: ClassVar[bool] = True
    parameters_by_node: ClassVar[bool] = True
    # Each argument of the constructor, with the power of time in its unit.
    time_powers: ClassVar[dict[str, int]]
    # Those in which it has a smooth density on a support that stays put, as `wait_slopes.py` needs.
    scored: ClassVar[tuple[str, ...]] = ()
    _checks: ClassVar[dict[str, Check]]  # By field, in the order of those arguments.
    # The labels that came with each parameter, if any did. A walk matches them with its nodes.
    _keys: tuple[Keys | None, ...] = eqx.field(static=True, default=(), init=False)

    def __check_init__(self) -> None:
        sizes = {np.shape(x) for x in jax.tree.leaves(self)} - {()}
        if len(sizes) > 1:
            raise InputError(f"The parameters of {type(self).__name__} have different lengths: {sizes}.")

    def __repr__(self) -> str:
        values = {name: shown(getattr(self, field)) for name, field in zip(self.time_powers, self._checks)}
        return call_text(type(self).__name__, **values)

    def _fill(self, *given: ByNode) -> None:
        values, keys = detached(given)
        self._keys = keys if any(keys) else ()
        for (name, check), value in zip(self._checks.items(), values):
            setattr(self, name, self._check(name, check, value))

    def _check(self, name: str, check: Check, value: Numeric) -> Parameter:
        family = type(self).__name__
        return check(value, f"The {name.lstrip('_')} of {'an' if family[0] in 'AEIOU' else 'a'} {family}")

    def _checked(self) -> "Parametric":
        fields = {name: self._check(name, check, getattr(self, name)) for name, check in self._checks.items()}
        return replaced(self, **fields)

    def _with(self, *others: Numeric) -> list[Points]:
        """`others` and then the parameters, checked and all of one shape."""
        law = validated(self)
        return aligned(*others, *(getattr(law, name) for name in self._checks))

    def tail(self) -> Tail:
        return LIGHT

    def erlang_stages(self) -> Parameter | float:
        return 1.0


def parameters(law: Parametric) -> dict[str, Parameter]:
    return dict(zip(law.time_powers, jax.tree.leaves(law)))


def with_labels_matched(law: Parametric, labels: Labels) -> Parametric:
    """The law, with the parameters that have labels in the order of the nodes' `labels`."""
    each = law._keys  # noqa: SLF001
    if not each:
        return law
    ordered = {}
    for (name, values), keys in zip(parameters(law).items(), each):
        subject = f"The {name} of {type(law).__name__}"
        ordered[name] = values if keys is None else values[entries(keys, labels, subject, "node")]
    return type(law)(**ordered)


def shape_of_draws(law: Parametric, shape: tuple[int, ...]) -> tuple[int, ...]:
    return np.broadcast_shapes(shape, *map(np.shape, jax.tree.leaves(law)))


class ClosedForm(Parametric):
    """A family whose curves need no inversion."""

    @abc.abstractmethod
    def log_curve(self, curve: Curve, t: Reals) -> Reals:
        """The logarithm of this `curve` at finite `t` >= 0."""

    def pdf(self, t: Numeric) -> Reals:
        return _curve(self, Curve.PDF, as_times(t), False)

    def survival(self, t: Numeric) -> Reals:
        return _curve(self, Curve.SURVIVAL, as_times(t), False)

    def cdf(self, t: Numeric) -> Reals:
        return _curve(self, Curve.CDF, as_times(t), False)

    def log_pdf(self, t: Numeric) -> Reals:
        return _curve(self, Curve.PDF, as_times(t), True)

    def log_survival(self, t: Numeric) -> Reals:
        return _curve(self, Curve.SURVIVAL, as_times(t), True)

    def log_cdf(self, t: Numeric) -> Reals:
        return _curve(self, Curve.CDF, as_times(t), True)


@precise
def _curve(law: ClosedForm, curve: Curve, t: Parameter, logarithm: bool) -> Reals:
    t = floats(t)
    inside = law.log_curve(curve, jnp.where((t < 0) | (t == jnp.inf), 1, t))
    t = jnp.broadcast_to(t, inside.shape)
    log_value = jnp.where(t < 0, 0 if curve == Curve.SURVIVAL else -jnp.inf, inside)
    log_value = jnp.where(t == jnp.inf, 0 if curve == Curve.CDF else -jnp.inf, log_value)
    return log_value if logarithm else jnp.exp(log_value)


def log_one_minus(log_x: Reals) -> Reals:
    """log(1 - x) from log(x)."""
    small = log_x < -0.7
    return jnp.where(small, jnp.log1p(-jnp.exp(jnp.where(small, log_x, -1))), jnp.log(-jnp.expm1(log_x)))


class Exponential(ClosedForm):
    """An exponential wait, which has no memory. It is the default law of a `Walk`.

    Args:
        rate: The inverse of the mean wait. It is one number, or one for each node.

    Examples:
        >>> float(jg.Exponential(rate=4.0).mean())
        0.25
    """

    rate: Parameter
    time_powers: ClassVar[dict[str, int]] = {"rate": -1}
    scored: ClassVar[tuple[str, ...]] = ("rate",)
    _checks: ClassVar[dict[str, Check]] = {"rate": positive}

    def __init__(self, rate: ByNode = 1.0):
        self._fill(rate)

    @entry_point
    def laplace(self, s: Numeric) -> Points:
        s, rate = self._with(s)
        return ratio(rate, rate + s)

    @entry_point
    def complement(self, s: Numeric) -> Points:
        s, rate = self._with(s)
        return ratio(s, rate + s)

    def laplace_converges(self, s: Reals) -> Flags:
        return s > -jnp.min(floats(self.rate))

    @entry_point
    def mean(self) -> Reals:
        return ratio(1.0, *self._with())

    @entry_point
    def variance(self) -> Reals:
        return self.mean() ** 2

    def log_curve(self, curve: Curve, t: Reals) -> Reals:
        t, rate = self._with(t)
        if curve == Curve.PDF:
            return jnp.log(rate) - rate * t
        return -rate * t if curve == Curve.SURVIVAL else log_one_minus(-rate * t)

    def quantile(self, q: Numeric) -> Reals:
        q, rate = self._with(probability(q, "q"))
        return ratio(-jnp.log1p(-q), rate)

    @entry_point
    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        return ratio(*self._with(jax.random.exponential(as_key(key), shape_of_draws(self, shape))))

    def draw_one(self, random: Randomness) -> Reals:
        return random.exponential() / self.rate

    def draw_sum(self, count: Reals, random: Randomness) -> Reals:
        return random.gamma(count, at_least_one=True) / self.rate


class Gamma(ClosedForm):
    """A wait with a Gamma distribution. Its coefficient of variation is 1 / sqrt(shape).

    Args:
        shape: The shape. A whole number n gives the time of n equal exponential steps in a row.
        mean: The mean wait. Both parameters are one number, or one for each node.

    Examples:
        >>> float(jg.Gamma(shape=4.0, mean=2.0).variance())
        1.0
    """

    shape: Parameter
    _mean: Parameter
    time_powers: ClassVar[dict[str, int]] = {"shape": 0, "mean": 1}
    scored: ClassVar[tuple[str, ...]] = ("shape", "mean")
    _checks: ClassVar[dict[str, Check]] = {"shape": positive, "_mean": positive}

    def __init__(self, shape: ByNode, mean: ByNode = 1.0):
        self._fill(shape, mean)

    def _log_laplace(self, s: Numeric) -> Points:
        s, shape, mean = self._with(s)
        return -shape * jnp.log1p(s * (mean / shape))

    @entry_point
    def laplace(self, s: Numeric) -> Points:
        return jnp.exp(self._log_laplace(s))

    @entry_point
    def complement(self, s: Numeric) -> Points:
        return -jnp.expm1(self._log_laplace(s))

    def laplace_converges(self, s: Reals) -> Flags:
        shape, mean = self._with()
        return s > -jnp.min(shape / mean)

    @entry_point
    def mean(self) -> Reals:
        return self._with()[1]

    @entry_point
    def variance(self) -> Reals:
        shape, mean = self._with()
        return mean**2 / shape

    def erlang_stages(self) -> Reals:
        return jnp.maximum(floats(self.shape), 1)

    def log_curve(self, curve: Curve, t: Reals) -> Reals:
        t, shape, mean = self._with(t)
        x = ratio(t, mean) * shape
        if curve == Curve.PDF:
            return special.xlogy(shape - 1, x) - x - special.gammaln(shape) + jnp.log(ratio(shape, mean))
        return _log_incomplete_gamma(shape, x, upper=curve == Curve.SURVIVAL)

    def quantile(self, q: Numeric) -> Reals:
        return _gamma_quantile(self, probability(q, "q"))

    @entry_point
    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        _, order, mean = self._with(jnp.zeros(shape_of_draws(self, shape)))
        draws = jax.random.gamma(as_key(key), first_derivative_only(order, order, _SECOND_IN_SHAPE))
        return draws * mean / order

    def draw_one(self, random: Randomness) -> Reals:
        return self.draw_sum(jnp.ones((), jnp.float32), random)

    def draw_sum(self, count: Reals, random: Randomness) -> Reals:
        return random.gamma(count * self.shape) * (self._mean / self.shape)


@precise
def _gamma_quantile(law: Gamma, levels: Parameter) -> Reals:
    q, shape, mean = aligned(levels, law.shape, law.mean())

    def log_share(x: Reals) -> Reals:
        return jnp.where(
            q < 0.5, _log_incomplete_gamma(shape, x, False), _log_incomplete_gamma(shape, x, True)
        )

    # A small shape puts quantiles anywhere down to the least float.
    found = bisected(log_share, q, -float(np.log(jnp.finfo(q.dtype).tiny)))
    return jnp.select([q == 0, q == 1], [0, jnp.inf], found * mean / shape)


def _log_incomplete_gamma(a: Reals, x: Reals, upper: bool) -> Reals:
    """The logarithm of the regularised function, from its continued fraction where it underflows."""
    a = first_derivative_only(a, x, _SECOND_IN_SHAPE)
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


class Deterministic(ClosedForm):
    """A wait that always takes the same time, such as the lag of a Markov state model.

    Args:
        time: The length of the wait. It is one number, or one for each node.

    Examples:
        >>> jg.Deterministic(2.0).cdf([1.0, 2.0]).tolist()
        [0.0, 1.0]
    """

    time: Parameter
    time_powers: ClassVar[dict[str, int]] = {"time": 1}
    _checks: ClassVar[dict[str, Check]] = {"time": non_negative}

    def __init__(self, time: ByNode = 1.0):
        self._fill(time)

    @entry_point
    def laplace(self, s: Numeric) -> Points:
        s, time = self._with(s)
        return jnp.exp(-s * time)

    @entry_point
    def complement(self, s: Numeric) -> Points:
        s, time = self._with(s)
        return -jnp.expm1(-s * time)

    def laplace_converges(self, s: Reals) -> Flags:
        return s * jnp.max(floats(self.time)) > -30

    @entry_point
    def mean(self) -> Reals:
        return self._with()[0]

    @entry_point
    def variance(self) -> Reals:
        return jnp.zeros_like(self.mean())

    def erlang_stages(self) -> Reals:
        return jnp.where(self.mean() > 0, jnp.inf, 1.0)

    def log_curve(self, curve: Curve, t: Reals) -> Reals:
        t, time = self._with(t)
        if curve == Curve.PDF:
            return jnp.where(t == time, jnp.inf, -jnp.inf)
        return jnp.where(t < time if curve == Curve.SURVIVAL else t >= time, 0.0, -jnp.inf)

    def pdf(self, t: Numeric) -> Reals:
        return jnp.exp(self.log_pdf(t))

    def log_pdf(self, t: Numeric) -> Reals:
        warn("A Deterministic time has no density: it is 0 everywhere and infinite at the time itself.")
        return super().log_pdf(t)

    def quantile(self, q: Numeric) -> Reals:
        return self._with(probability(q, "q"))[1]

    @entry_point
    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        return jnp.broadcast_to(self.mean(), shape_of_draws(self, shape))

    def draw_one(self, random: Randomness) -> Reals:
        return jnp.asarray(self.time)

    def draw_sum(self, count: Reals, random: Randomness) -> Reals:
        return count * self.time
