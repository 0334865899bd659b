"""The curves and quantiles of a list of times, for measurements and for runs in and out of `jit`."""

import abc

import jax
import jax.numpy as jnp
import numpy as np

from ..base.types import Numeric, Parameter, Reals, Scalar, Stored
from ..inputs.checks import as_times, probability
from ..tracing.arrays import floats, namespace, rounded
from ..tracing.signals import cautioned
from .censoring import MaybeCensored, of_curve


class Steps(abc.ABC):
    """How one kind of list counts its times. A censored time counts as infinite.

    The results of a batch of lists have the batch's axes first.
    """

    @abc.abstractmethod
    def share_ended(self, t: Parameter) -> Parameter:
        """Return the share of the times that are at most each `t`."""

    @abc.abstractmethod
    def share_left(self, t: Parameter) -> Parameter:
        """Return the share of the times that are above each `t`."""

    @abc.abstractmethod
    def order_statistic(self, q: Parameter) -> Parameter:
        """Return the least time by which each share `q` has ended."""

    @abc.abstractmethod
    def horizon(self) -> Parameter | Scalar | None:
        """Return the earliest censored time, or None if it is known that none is censored."""

    @abc.abstractmethod
    def outlasts_horizon(self) -> bool:
        """Return whether a censored time is known to end after it was censored, and not just then."""


class Staircase(MaybeCensored):
    """A law whose distribution function rises in a step at each of its times."""

    @abc.abstractmethod
    def _steps(self) -> Steps: ...

    def survival(self, t: Numeric) -> Reals:
        t = as_times(t)
        steps = self._steps()
        return _checked(steps.share_left(t), t, steps, "survival function")

    def cdf(self, t: Numeric) -> Reals:
        t = as_times(t)
        steps = self._steps()
        return _checked(steps.share_ended(t), t, steps, "distribution function")

    def log_survival(self, t: Numeric) -> Reals:
        return jnp.log(self.survival(t))

    def log_cdf(self, t: Numeric) -> Reals:
        return jnp.log(self.cdf(t))

    def quantile(self, q: Numeric) -> Reals:
        steps = self._steps()
        t = steps.order_statistic(probability(q, "q"))
        return _checked(t, t, steps, "quantile")


def count_of_share(q: Parameter, total: Scalar) -> Parameter:
    """Return `q * total`, less one rounding, so that 0.07 of 100 times is 7 of them and not 8."""
    return q * total * (1 - float(jnp.finfo(q.dtype).eps))


def rank_of_share(q: Parameter, size: int) -> Stored:
    """Return the position of each quantile `q` among `size` sorted times that count once each."""
    xp = namespace(q)
    rank: Stored = xp.maximum(xp.ceil(count_of_share(q, size)).astype(int) - 1, 0)
    return rank


def _checked(values: Parameter, t: Parameter, steps: Steps, name: str) -> Reals:
    """Return the `values` of a curve in the caller's precision, and warn if a `t` is past the horizon."""
    result = floats(values) if isinstance(values, jax.Array) else rounded(values)
    horizon = steps.horizon()
    if horizon is None:
        return result
    if np.ndim(horizon):
        t = jnp.broadcast_to(t, result.shape)
        horizon = jnp.expand_dims(horizon, range(np.ndim(horizon), result.ndim))
    return cautioned(result, *of_curve(t, horizon, name, steps.outlasts_horizon()))
