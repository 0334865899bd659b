"""The walkers of a traced run, and the sums over them that have unbiased derivatives.

Each walker has a weight. Its value is 1, and its derivative is the score of the walker's path. So the
derivative of a weighted average holds the change of the paths, which that of a plain average would miss.
"""

from collections.abc import Callable
from types import ModuleType
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Integer

from ..base.types import Flags, Parameter, Points, Reals
from ..laws.censoring import Doubt, Marks, of_transform
from ..laws.staircase import Steps, rank_of_share
from ..tracing.arrays import floats, stop_gradient, summed_by
from ..tracing.compiling import entry_point, jitted
from ..tracing.derivatives import without_derivative
from ..tracing.meshes import on_any_mesh
from .summary import Estimate, Moments, Status
from .totals import Totals

# No time is told from another more finely than float32 can.
_FINEST_RESOLUTION = float(np.finfo(np.float32).eps)


class WeightedWalkers(eqx.Module, Totals, Steps):
    """One entry a walker, on the last axis. After `vmap` each leaf has the axes of the batch first.

    The weights of an invalid model's walkers are NaN.
    """

    xp: ClassVar[ModuleType] = jnp

    times: Reals  # When a censored walker was stopped, and 0 for a lost one.
    status: Integer[Array, "*batch walkers"]
    reacted_at: Integer[Array, "*batch walkers"]  # The position of a target, or -1.
    log_weights: Reals
    jump: Reals  # It is 0. A curve adds it, and so tells the backward pass that it jumps at each time.
    can_lose: Flags
    tail_exponent: Reals
    targets: int = eqx.field(static=True)
    resolution: float = eqx.field(static=True)  # See `time_resolution`.

    def weights(self) -> Reals:
        return jnp.exp(self.log_weights)

    def average(self, values: Points | Flags) -> Points:
        """Return the weighted average of one value for each walker."""
        weights = self.weights()
        return jnp.sum(weights * values, axis=-1) / jnp.sum(weights, axis=-1)

    def underived(self, value: Array, name: str) -> Array:
        """Return the `value` of `run.<name>`, which is no average and so refuses to be differentiated."""
        message = (
            f"The derivative of run.{name} would miss the change of the walkers' paths. Differentiate mean, "
            "laplace, cdf, reaction_probability or splitting. For the values alone, use "
            f"jax.lax.stop_gradient(run).{name}."
        )
        return without_derivative(value, self.log_weights, message)

    def reacted(self) -> Moments:
        return self._moments(self.status == Status.REACTED)

    def not_lost(self) -> Moments:
        return self._moments(self.status != Status.LOST)

    def _moments(self, is_chosen: Flags) -> Moments:
        size = self.status.shape[-1]
        share = self.average(is_chosen)
        mean = self.average(self.times * is_chosen) / share
        deviations = self.times - mean[..., None]
        return Moments(size * share, mean, size * self.average(deviations**2 * is_chosen))

    def share(self, status: Status) -> Reals:
        return self.average(self.status == status)

    def shares_by_target(self) -> Reals:
        def of_one_run(weights: Reals, reacted_at: Array) -> Reals:
            of_reacted = jnp.where(reacted_at >= 0, weights, 0)
            return floats(summed_by(jnp.maximum(reacted_at, 0), of_reacted, self.targets)) / weights.sum()

        of_batch = jnp.vectorize(of_one_run, signature="(n),(n)->(k)")
        shares: Reals = on_any_mesh(lambda inputs: of_batch(*inputs), (self.weights(), self.reacted_at))
        return shares

    def censoring(self) -> tuple[Marks, str]:
        return jnp.any(self.status == Status.CENSORED, axis=-1), "Some walkers"

    def as_result(self, value: Estimate) -> Reals:
        # A choice such as `where` may have hidden the NaN of an invalid model.
        result = floats(value)
        nought = 0 * self.log_weights[..., 0]
        return result + _with_axes(nought, result.ndim - nought.ndim)

    def refuse_if(self, is_undefined: Marks, message: str) -> None:
        """Raise nothing: one member of a batch must not stop the others."""

    def share_ended(self, t: Parameter) -> Reals:
        return self._curve(t, jnp.less_equal, of_others=0)

    def share_left(self, t: Parameter) -> Reals:
        return self._curve(t, jnp.greater, of_others=1)

    def _curve(self, t: Parameter, counts: Callable[[Reals, Reals], Flags], of_others: int) -> Reals:
        message = "The cdf of a run is a staircase, so it has no derivative in t. Use pdf."
        t = without_derivative(floats(t), t, message)
        reached = t * (1 + max(self.resolution, _FINEST_RESOLUTION))
        return _averages(self, reached, counts, of_others) + _with_axes(self.jump, t.ndim)

    def order_statistic(self, q: Parameter) -> Reals:
        message = "The quantiles of a run are a staircase, so they have no derivative in q."
        q = without_derivative(floats(q), q, message)
        return self.underived(_order_statistics(stop_gradient(self), q), "quantile")

    def horizon(self) -> Reals:
        censored_at = jnp.where(self.status == Status.CENSORED, stop_gradient(self.times), jnp.inf)
        return jnp.min(censored_at, axis=-1)

    def outlasts_horizon(self) -> bool:
        return True

    def laplace(self, s: Parameter) -> Points:
        """Return the average of exp(-s T) at each `s`, where T is infinite unless the walker reacted."""
        return _averages(self, s, _discount, 0)

    def complement(self, s: Parameter) -> Points:
        """Return 1 - laplace(s), without cancellation."""
        return _averages(self, s, _complement_of_discount, 1)

    def left_open(self, s: Parameter) -> Reals:
        """Return the most that the censored walkers could add to the transform at each real `s` >= 0."""
        share = self.share(Status.CENSORED)
        horizon = jnp.where(share > 0, self.horizon(), 0)
        exponent = _with_axes(horizon, s.ndim) * jnp.broadcast_to(s, share.shape + s.shape)
        return _with_axes(share, s.ndim) * jnp.exp(-exponent)

    def doubt_of_transform(self, s: Parameter, value: Points, complement: Points) -> Doubt:
        """Judge the transform's `value` and `complement` at `s`."""
        left_open = self.left_open(jnp.maximum(floats(s).real, 0))
        return of_transform(*stop_gradient((jnp.broadcast_to(s, value.shape), value, complement, left_open)))


def _with_axes(by_run: Array, count: int) -> Array:
    """Return a value of each run in a batch with `count` more axes, to broadcast against points."""
    return by_run.reshape(by_run.shape + (1,) * count)


def _discount(times: Reals, s: Points) -> Points:
    return jnp.exp(-s * times)


def _complement_of_discount(times: Reals, s: Points) -> Points:
    return -jnp.expm1(-s * times)


@entry_point
@jitted
def _averages(
    walkers: WeightedWalkers, points: Parameter, of_reacted: Callable[[Reals, Points], Array], of_others: int
) -> Points:
    """Return the average of `of_reacted(time, point)` at each of the `points`.

    A walker that did not react counts as `of_others`. The points come in turn, which bounds the memory.
    """

    @jax.checkpoint
    def at(point: Points) -> Points:
        has_reacted = walkers.status == Status.REACTED
        return walkers.average(jnp.where(has_reacted, of_reacted(walkers.times, point), of_others))

    values = jnp.moveaxis(jax.lax.map(at, floats(points).ravel()), 0, -1)
    return values.reshape(values.shape[:-1] + points.shape)


@entry_point
def _order_statistics(walkers: WeightedWalkers, q: Reals) -> Reals:
    in_order = jnp.sort(jnp.where(walkers.status == Status.REACTED, walkers.times, jnp.inf), axis=-1)
    times = in_order[..., rank_of_share(q, in_order.shape[-1])]
    is_invalid = _with_axes(jnp.isnan(walkers.log_weights[..., 0]), q.ndim)
    is_invalid = is_invalid | jnp.isnan(jnp.broadcast_to(q, times.shape))
    return jnp.where(is_invalid, jnp.nan, times)
