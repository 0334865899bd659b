"""The one rule for where censoring matters to a statistic.

Each `of_` function takes NumPy or traced arrays and returns a `Doubt`, for `cautioned(result, *doubt)`.
"""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np

from ..base.types import Flags, Key, Numeric, Parameter, Points, Reals, Scalar
from ..inputs.checks import as_array, non_negative, whole_number
from ..tracing.arrays import floats, namespace, stop_gradient
from ..tracing.compiling import precise
from ..tracing.signals import cautioned
from .base import Derived, doubted, moment_of, transform_pair
from .sample import ended_when_censored
from .transform import Tail, Transform

Total = TypeVar("Total", bound=Parameter | float)
Marks = Flags | np.ndarray | bool
# Censoring matters if it leaves this much of a transform open. A million samples have errors of that size.
_NOTICEABLE = 1e-3
# A time that is this little past the horizon, relatively, is the horizon in another precision.
_ROUNDING = 2.0**-21


class Doubt(NamedTuple):
    """Where censoring leaves a result open, and the warning that says so."""

    matters: Marks
    message: str


def of_total(
    result: Parameter | float, is_censored: Marks, consequence: str, who: str = "Some samples"
) -> Doubt:
    """Judge a statistic of whole lives, such as a moment, its error, a probability or an occupancy.

    One censored sample can change it by any amount, unless it is infinite already.
    """
    result = stop_gradient(result)
    xp = namespace(result, is_censored)
    matters = xp.any(is_censored) & xp.isfinite(result)
    return Doubt(matters, f"{who} are censored, so {consequence}.")


def of_curve(t: Parameter, horizon: Parameter | Scalar, name: str, is_outlasted: bool = True) -> Doubt:
    """Judge a curve at the times `t`, or the quantiles `t`. The `horizon` is the earliest censored time.

    A simulated walker is censored once it passes that time, so the horizon `is_outlasted` and is still
    known. A measurement may have ended just then.
    """
    where = f" from t = {horizon:.4g}" if namespace(horizon) is np and np.ndim(horizon) == 0 else ""
    matters = t > horizon * (1 + _ROUNDING if is_outlasted else 1 - _ROUNDING)
    return Doubt(matters, f"The sample is censored{where}, so the {name} is unknown after that.")


def of_transform(s: Parameter, value: Points, complement: Points, left_open: Reals) -> Doubt:
    """Judge a transform's `value` and its `complement` at `s`, where a censored sample counts as endless.

    `left_open` is what those samples would add at max(s.real, 0) if each ended when it was censored. At a
    negative s nothing bounds what they add.
    """
    xp = namespace(s, value, complement, left_open)
    size = xp.where(s.real < 0, 0, xp.minimum(abs(value), abs(complement)))
    message = "Some samples are censored, and the transform leaves them out. laplace_bounds gives its range."
    return Doubt(left_open > _NOTICEABLE * size, message)


class MaybeCensored(Derived):
    """A law that may rest on censored samples. It warns where they matter."""

    def laplace(self, s: Numeric) -> Points:
        return self._checked_transform(super().laplace(s), s)

    def complement(self, s: Numeric) -> Points:
        return self._checked_transform(super().complement(s), s)

    def laplace_bounds(self, s: Numeric) -> tuple[Reals, Reals]:
        transform = self.as_transform()
        if not transform.traits().censored:
            return super().laplace_bounds(s)
        s = non_negative(s, "s")
        low = transform_pair(transform, s).value
        discount = jnp.exp(-floats(s) * floats(transform.scales().horizon))
        return low, low + self._censored_share() * discount

    def mean(self) -> Reals:
        transform = self.as_transform()
        mean = doubted(moment_of(transform, 1), self, 1)
        return checked_total(mean, transform.traits().censored, "this mean is only a lower bound")

    def moment(self, n: int) -> Reals:
        if whole_number(n, "n", 0) == 0 and self.as_transform().traits().censored:
            return jnp.ones(())
        return super().moment(n)

    def tail(self) -> Tail:
        return checked_tail(super().tail(), self.as_transform().traits().censored)

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        checked_total(0.0, self.as_transform().traits().censored, "the late draws are not known")
        return super().sample(key, shape)

    def _censored_share(self) -> Reals:
        """Bound the probability that the time depends on what a sample did after it was censored."""
        return transform_pair(self.as_transform(), 0.0).complement

    def _checked_transform(self, result: Points, s: Numeric) -> Points:
        transform = self.as_transform()
        if not transform.traits().censored:
            return result
        s = stop_gradient(as_array(s, "s"))
        return cautioned(result, *of_transform(s, *_with_left_open(stop_gradient(transform), s)))


def checked_total(result: Total, is_censored: bool, consequence: str, who: str = "Some samples") -> Total:
    """Return `result`, after the warning of `of_total`. Without censoring it adds nothing to a trace."""
    if not is_censored:
        return result
    return cautioned(result, *of_total(result, True, consequence, who))


def checked_tail(tail: Tail, is_censored: bool) -> Tail:
    """Return `tail`, after a warning if its amplitude is a probability of loss that censoring leaves open."""
    if not is_censored:
        return tail
    doubt = of_total(0.0, tail.exponent == 0, "the probability of never ending is not known")
    return cautioned(tail, *doubt)


@precise
def _with_left_open(transform: Transform, s: Parameter) -> tuple[Points, Points, Reals]:
    """Return the last three arguments of `of_transform`, for any equations that hold samples."""
    real = jnp.maximum(floats(s).real, 0)
    endless = transform_pair(transform, real)
    ended = transform_pair(ended_when_censored(transform), real)
    # The smaller of the two keeps more digits.
    gap = jnp.where(endless.value < 0.5, ended.value - endless.value, endless.complement - ended.complement)
    value, complement = transform_pair(transform, s) if jnp.iscomplexobj(s) else endless
    return value, complement, jnp.abs(gap)
