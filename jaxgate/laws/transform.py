"""A random time as the theory sees it: a Laplace transform, and what cannot be read off its values."""

import abc
import enum
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from ..base.types import Flags, Parameter, Points, Reals, Scalar, Stored, Vector
from ..tracing.arrays import divide, floats, stop_gradient

FULL_BATCH = 32  # The most times that an inversion outside `jit` takes together.


class Curve(enum.IntEnum):
    PDF = 0
    SURVIVAL = 1
    CDF = 2


Curves = Integer[Stored, " times"]  # The `Curve` that is wanted at each time.


class Tail(NamedTuple):
    """The power law of a survival function: at long times it is about amplitude * t^-exponent.

    An exponent of 0 means that the time is infinite with probability `amplitude`. If both are 0, every walker
    ends, but the survival falls more slowly than any power, as it does in the plane.

    Attributes:
        exponent: The exponent. It is infinite if the survival falls faster than any power.
        amplitude: The factor before the power.

    Examples:
        >>> float(jg.solve(jg.Walk(jg.Line(), start=5, target=0)).tail().exponent)
        0.5
    """

    exponent: Parameter | float
    amplitude: Parameter | float


LIGHT = Tail(np.inf, 0.0)


class Pair(NamedTuple):
    """A transform, and how far it has fallen. Each keeps its own digits where it is small."""

    value: Points
    complement: Points


class Traits(NamedTuple):
    """What is known of a transform before any number is."""

    sampled: bool = False
    censored: bool = False

    def __or__(self, other: "Traits") -> "Traits":
        return Traits(self.sampled or other.sampled, self.censored or other.censored)


class Scales(NamedTuple):
    """Bounds that tell inversion how hard to look.

    A cycle of n exponential steps ripples for about n laps, so `stages` bounds the sharpest ripple there
    can be, and `pace` the number of such steps in a unit of time.
    """

    rate: Scalar = 0.0  # About the fastest in the model.
    stages: Scalar = 1.0
    pace: Scalar = 0.0
    noise: Scalar = 0.0  # The absolute error of the transform, beyond rounding.
    horizon: Scalar = np.inf  # The earliest time at which a sample was censored.

    def __or__(self, other: "Scales") -> "Scales":
        largest = (jnp.maximum(floats(x), floats(y)) for x, y in zip(self[:4], other[:4]))
        rate, stages, pace, noise = largest
        return Scales(rate, stages, pace, noise, jnp.minimum(floats(self.horizon), floats(other.horizon)))

    def in_cycles_of(self, steps: Scalar) -> "Scales":
        return self._replace(stages=floats(self.stages) * floats(steps))


class Atoms(NamedTuple):
    """A law in discrete time has atoms on the multiples of a step. It may have a density between them."""

    step: Scalar
    exist: bool  # With a finite reaction rate it has none, and its density only jumps at the steps.


class LogCurve(NamedTuple):
    """The logarithms of a curve and of its estimated absolute error, by time."""

    value: Parameter
    error: Parameter


@runtime_checkable
class InTime(Protocol):
    """A way to the curves that inverts nothing."""

    def log_curves(self, curves: Curves, t: Any) -> LogCurve:
        """Return one curve at each time. Its error is infinite at the times that are out of reach."""


class Transform(eqx.Module):
    """Inversion and the renewal equations take these, and know nothing of `Law`."""

    @abc.abstractmethod
    def pair(self, s: Points) -> Pair:
        """E[exp(-s T)], and 1 minus it."""

    @abc.abstractmethod
    def mean(self) -> Reals:
        """With censored samples, a lower bound."""

    @abc.abstractmethod
    def tail(self) -> Tail: ...

    @abc.abstractmethod
    def tail_if_ended(self) -> Tail:
        """The tail of the part that ends."""

    @abc.abstractmethod
    def converges(self, s: Reals) -> Flags:
        """Whether `pair` may be used at a real s < 0. The further, the deeper the tails reach."""

    @abc.abstractmethod
    def scales(self) -> Scales: ...

    def traits(self) -> Traits:
        return Traits()

    def has_unseen_outcomes(self) -> bool:
        """Whether its model allows something, such as a loss, that its sample has hardly seen."""
        return False

    def can_ripple(self) -> bool:
        """Whether it is a chain that may be driven round a cycle, with a peak for each lap."""
        return False

    def atoms(self) -> Atoms | None:
        """Return its step, if it is in discrete time and its `curve_methods` resolve that."""
        return None

    def smoothed(self) -> "Transform":
        """Return a form with no `atoms`, whose curves a spline can follow."""
        return self

    def finer(self) -> "Transform | None":
        """A slower form that has no noise."""
        return None

    def curve_methods(self, is_known: bool) -> Iterator["Transform | InTime"]:
        """Yield the ways to its curves, from the cheapest up. A `Transform` among them is to be inverted.

        Unless its values and the times are known (`is_known`), each way can be traced.
        """
        yield self

    def times_at_once(self, times: int) -> int:
        """Return how many of its `times` an inversion outside `jit` takes together. It pads fewer to that."""
        return FULL_BATCH

    def closed_forms(self) -> dict[Curve, Callable[[Reals], Reals]]:
        """The logarithm of each curve that has a formula."""
        return {}

    def known_moment(self, order: int) -> float | None:
        """Return a moment, if nothing is traced and it can be had with no compilation."""
        return None

    def prepared(self) -> "Transform":
        """With the work done that all values of s share."""
        return self

    def confirmed(self, curve: Curve, t: Vector, inverted: LogCurve) -> LogCurve:
        """An inverted curve, after a last check outside `jit`."""
        return inverted

    def variance(self) -> Reals:
        transform = self.prepared()
        mean = transform.mean()
        second = transform.moment(2)
        return jnp.where(
            jnp.isinf(second), jnp.inf, jnp.maximum(second - jnp.where(jnp.isinf(second), 0, mean) ** 2, 0)
        )

    def moment(self, order: int) -> Reals:
        """E[T^order], in units of the mean until the last step, so that no derivative overflows."""
        transform = self.prepared()
        mean = transform.mean()
        unit = stop_gradient(jnp.where(jnp.isfinite(mean) & (mean > 0), mean, 1))
        scaled = derivative(lambda x: -transform.pair(divide(-x, unit)).complement, order)(jnp.zeros(()))
        finite = (floats(transform.tail().exponent) > order) & jnp.isfinite(mean)
        return jnp.where(finite, scaled * unit**order, jnp.inf)


def derivative(function: Callable[[Points], Points], order: int) -> Callable[[Points], Points]:
    """Of an elementwise function."""
    if order == 0:
        return function
    return derivative(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),))[1], order - 1)


def echo_stages(frequencies: Parameter, echoes: Parameter, floor: Scalar) -> Parameter:
    """About how many exponential steps in a row a law is worth, from the imaginary part of its transform
    at s = i * frequencies. That is never positive for a smooth law, and a peak turns it round and round."""
    xp = jnp if isinstance(echoes, jax.Array) else np
    loud = echoes > xp.maximum(0.3 * xp.max(echoes), floor)
    first, last = (
        extreme(xp.where(loud, frequencies, other)) for extreme, other in ((xp.min, np.inf), (xp.max, 0))
    )
    return xp.maximum(9 * (last / first) ** 2, 1.0)  # type: ignore[no-any-return]
