"""`simulate` under `jit`, `vmap` and `grad`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError
from ..base.types import Flags, Key, Label, Numeric, Parameter, Points, Reals
from ..engine.chain_walk import stepped
from ..engine.loop.rounds import CENSORED, LOST
from ..engine.options import resolution_of, run_options
from ..engine.traced import (
    DEFAULT_HOPS,
    Limits,
    TracedEngine,
    Walkers,
    differentiable_layout,
    unknown_at_zero,
    warned_if,
)
from ..engine.traced_outlook import TracedOutlook, outlook_of_run
from ..inputs.checks import as_array, as_key, as_times, non_negative, probability, whole_number
from ..inputs.labels import chosen_among
from ..laws.censoring import Doubt, of_curve, of_total, of_transform
from ..laws.sample import Sample, traced_stages
from ..laws.transform import Tail, Transform
from ..model.description import describe
from ..model.gate import Gate, TargetGates
from ..model.sampled import SampledTimes
from ..model.ungated import KnownLegs, Leg, LegTransform
from ..model.waiting import Waiting
from ..model.walk import Walk
from ..results.run import Record, Run
from ..results.summary import Outcomes, Status
from ..tracing.arrays import floats, is_traced, stop_gradient, summed_by
from ..tracing.compiling import entry_point, jitted, validity
from ..tracing.derivatives import without_derivative
from ..tracing.meshes import on_any_mesh
from ..tracing.signals import cautioned
from ..tracing.trees import Memo
from .settings import settings_of

_WHO = "Some walkers"
_STREAM = "traced:1"
_records = Memo(1)


def traced_run(walk: Walk, gate: Gate, limits: Limits, key: Array) -> "TracedRun":
    walkers, outlook, resolution = _simulated(walk, gate, key, limits)
    made_by = stop_gradient((walk, gate, jax.random.key_data(key)))
    return TracedRun(None, walkers, *stop_gradient(outlook), made_by, limits, resolution)


@entry_point
def _simulated(walk: Walk, gate: Gate, key: Array, limits: Limits) -> tuple[Walkers, TracedOutlook, float]:
    """Return the walkers, what the model proves of them, and the resolution of their times."""
    layout, kinetics, *_ = stepped(differentiable_layout(walk), unknown_at_zero(gate.kinetics))
    walkers = TracedEngine(layout, kinetics, limits, validity((walk, gate))).walkers(key)
    if limits.max_hops == np.inf:
        message = (
            f"Some walkers made {DEFAULT_HOPS:.0e} hops and are censored. Give max_hops to change that limit."
        )
        walkers = warned_if((walkers.how == CENSORED) & (walkers.times < limits.max_time), walkers, message)
    return walkers, outlook_of_run(layout, kinetics), resolution_of(layout)


class TracedRun(Run):
    """A `Run` that is a pytree of arrays. Its statistics are JAX arrays with unbiased derivatives.

    After `vmap` its leaves and its statistics have one more leading axis.
    """

    _walkers: Walkers
    _can_lose: Flags
    _exponent: Reals  # That of the tail.
    _made_by: tuple[Walk, Gate, Array]
    _limits: Limits = eqx.field(static=True)
    _resolution: float = eqx.field(static=True)  # See `time_resolution`.

    @property
    def record(self) -> Record:
        if is_traced(self) or self._walkers.times.ndim > 1:
            raise InputError(
                "This needs one run whose values are known. Return the run from the traced function, and "
                "take one member of a batch with jax.tree.map(lambda x: x[k], runs)."
            )
        return _records.of_arrays("record", self, self._on_host)

    def _on_host(self) -> Record:
        walk, gate, words = self._made_by
        max_hops = None if self._limits.max_hops == np.inf else self._limits.max_hops
        options = run_options(walk, 0, self._limits.max_time, max_hops, None)
        settings = settings_of(*stepped(walk.layout, gate.kinetics)[:2], options)
        settings = dataclasses.replace(settings, key=tuple(np.asarray(words).tolist()), stream=_STREAM)
        outcomes = Outcomes.empty(self.walkers, len(self.targets))
        outcomes.times[:] = self.times
        outcomes.status[:] = self.status
        outcomes.targets[:] = self.reacted_at
        return Record(settings, lambda: describe(walk, gate), outcomes)

    @property
    def times(self) -> Any:
        walkers = self._walkers
        return self._underived(jnp.where(walkers.how == LOST, jnp.inf, walkers.times), "times")

    @property
    def status(self) -> Any:
        how = self._walkers.how
        status = jnp.select([how == LOST, how == CENSORED], [Status.LOST, Status.CENSORED], Status.REACTED)
        return self._underived(status.astype(jnp.int8), "status")

    @property
    def reacted_at(self) -> Any:
        return self._underived(jnp.maximum(self._walkers.how, -1), "reacted_at")

    @property
    def walkers(self) -> int:
        return self._limits.walkers

    @property
    def reacted(self) -> Any:
        return self._underived(jnp.sum(self._walkers.how >= 0, axis=-1), "reacted")

    @property
    def censored(self) -> Any:
        return jnp.sum(self._walkers.how == CENSORED, axis=-1)

    @property
    def lost(self) -> Any:
        return self._underived(jnp.sum(self._walkers.how == LOST, axis=-1), "lost")

    @property
    def targets(self) -> tuple[Label, ...]:
        return self._made_by[0].targets

    @property
    def method(self) -> str:
        return "hops"

    @property
    def complete(self) -> bool:
        return True

    def mean(self) -> Any:
        return self.moment(1)

    def moment(self, n: int) -> Reals:
        order = whole_number(n, "n", 0)
        value = self._average(self._walkers.times**order)
        if order == 0:
            return value
        value = jnp.where(self._is_finite(order), value, jnp.inf)
        return self._unless_censored(value, "this moment is only a lower bound")

    def variance(self) -> Any:
        value = jnp.where(self._is_finite(2), self._variance_of(self._walkers.how != LOST), jnp.inf)
        return self._unless_censored(value, "this variance leaves out the rest of their times")

    def stderr(self) -> Any:
        variance = self._variance_of(self._walkers.how != LOST)
        error = jnp.where(self._is_finite(2), jnp.sqrt(variance / self.walkers), jnp.inf)
        return self._unless_censored(error, "this error leaves out the rest of their times")

    def mean_if_reacted(self) -> Any:
        reacted = self._walkers.how >= 0
        value = self._average(self._walkers.times * reacted) / self._average(reacted)
        value = jnp.where(self._exponent > 1, value, jnp.inf)
        return self._unless_censored(value, "this mean leaves out the slowest walkers")

    def stderr_if_reacted(self) -> Any:
        reacted = self._walkers.how >= 0
        error = jnp.sqrt(self._variance_of(reacted) / (self._average(reacted) * self.walkers))
        error = jnp.where(self._exponent > 2, error, jnp.inf)
        return self._unless_censored(error, "this error leaves out the slowest walkers")

    def reaction_probability(self) -> Any:
        return self._unless_censored(
            self._average(self._walkers.how >= 0), "this probability is only a lower bound"
        )

    def splitting(self) -> Any:
        def by_target(weights: Reals, how: Array) -> Reals:
            shares = summed_by(jnp.maximum(how, 0), jnp.where(how >= 0, weights, 0), len(self.targets))
            return floats(shares) / weights.sum()

        in_batches = jnp.vectorize(by_target, signature="(n),(n)->(k)")
        shares = on_any_mesh(lambda inputs: in_batches(*inputs), (self._weights(), self._walkers.how))
        return self._unless_censored(shares, "these probabilities are only lower bounds")

    def laplace(self, s: Numeric) -> Points:
        s = as_array(s, "s")
        value = _at_each(self._walkers, s, _discount, 0)
        return cautioned(value, *self._doubt_of_transform(s, value, 1 - value))

    def complement(self, s: Numeric) -> Points:
        s = as_array(s, "s")
        complement = _at_each(self._walkers, s, _fall, 1)
        return cautioned(complement, *self._doubt_of_transform(s, 1 - complement, complement))

    def laplace_bounds(self, s: Numeric) -> tuple[Reals, Reals]:
        s = non_negative(s, "s")
        low = _at_each(self._walkers, s, _discount, 0)
        return low, low + self._left_open(s)

    def _left_open(self, s: Parameter) -> Reals:
        """The most that the censored walkers could add to the transform at each real `s` >= 0."""
        share = self._average(self._walkers.how == CENSORED)
        horizon = jnp.where(share > 0, self._horizon, 0)
        return _outer(share, s) * jnp.exp(-_outer(horizon, s) * jnp.broadcast_to(s, share.shape + s.shape))

    def _doubt_of_transform(self, s: Parameter, value: Points, complement: Points) -> Doubt:
        left_open = self._left_open(jnp.maximum(floats(s).real, 0))
        return of_transform(*stop_gradient((jnp.broadcast_to(s, value.shape), value, complement, left_open)))

    def cdf(self, t: Numeric) -> Reals:
        return self._curve(t, True)

    def survival(self, t: Numeric) -> Reals:
        return self._curve(t, False)

    def log_cdf(self, t: Numeric) -> Reals:
        return jnp.log(self.cdf(t))

    def log_survival(self, t: Numeric) -> Reals:
        return jnp.log(self.survival(t))

    def quantile(self, q: Numeric) -> Reals:
        q = floats(probability(q, "q"))
        q = without_derivative(
            q, q, "The quantiles of a run are a staircase, so they have no derivative in q."
        )
        times = self._underived(_order_statistics(stop_gradient(self._walkers), q), "quantile")
        return cautioned(times, *of_curve(times, _outer(self._horizon, q), "quantile"))

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        return self.quantile(jax.random.uniform(as_key(key), shape))

    def tail(self) -> Tail:
        amplitude = jnp.where(self._exponent == jnp.inf, 0, jnp.nan)
        lost = self._average(self._walkers.how == LOST)
        tail = Tail(jnp.where(self._can_lose, 0, self._exponent), jnp.where(self._can_lose, lost, amplitude))
        is_open = self._can_lose & jnp.any(self._walkers.how == CENSORED, axis=-1)
        doubt = of_total(0.0, is_open, "the probability of never ending is not known", _WHO)
        return cautioned(Tail(*(self._nan_if_invalid(floats(part)) for part in tail)), *doubt)

    def empirical(self) -> Any:
        """While it is traced, it is its own empirical law."""
        return self if is_traced(self) else super().empirical()

    def has_gates_on_targets(self) -> bool:
        return isinstance(self._made_by[1].kinetics, TargetGates)

    def as_transform(self) -> Transform:
        if not is_traced(self):
            return super().as_transform()
        return self._transform_of(self._weights(), self._can_lose)

    def given(self, target: Label) -> Any:
        if not is_traced(self):
            return super().given(target)
        is_chosen = jnp.append(chosen_among(self.targets, target), 0)[jnp.maximum(self._walkers.how, -1)]
        return Leg(self._transform_of(self._weights() * is_chosen, jnp.array(False)))

    def _transform_of(self, weights: Reals, can_lose: Flags) -> LegTransform:
        message = f"{_WHO} are censored, so the transform leaves them out."
        times, how, _, _ = warned_if(self._walkers.how == CENSORED, self._walkers, message)
        outcome = jnp.select([how == LOST, how == CENSORED], [-1, 1], 0)
        sample = Sample.on_device(times[None], outcome[None], 2, weights[None])
        leg = SampledTimes(sample, floats(can_lose)[None], self._exponent[None], traced_stages(times), ())
        return LegTransform(KnownLegs(leg, Waiting((), 0), (0,)), 0)

    def __repr__(self) -> str:
        if is_traced(self) or self._walkers.times.ndim > 1:
            return f"Run(walkers={self.walkers}, traced or batched)"
        return super().__repr__()

    def _weights(self) -> Reals:
        return jnp.exp(self._walkers.log_weights)

    def _average(self, values: Points) -> Points:
        return _average(self._walkers, values)

    def _variance_of(self, chosen: Flags) -> Reals:
        times = self._walkers.times
        share = self._average(chosen)
        mean = self._average(times * chosen) / share
        squares = self._average((times - mean[..., None]) ** 2 * chosen)
        return squares / (share - 1 / self.walkers)

    @property
    def _horizon(self) -> Reals:
        """The earliest time at which a walker was censored."""
        times, how, _, _ = stop_gradient(self._walkers)
        return jnp.min(jnp.where(how == CENSORED, times, jnp.inf), axis=-1)

    def _curve(self, t: Numeric, is_cdf: bool) -> Reals:
        t = floats(as_times(t))
        t = without_derivative(
            t, t, "The cdf of a run is a staircase, so it has no derivative in t. Use pdf."
        )
        reached = t * (1 + max(self._resolution, 2.0**-23))
        value = _at_each(self._walkers, reached, jnp.less_equal if is_cdf else jnp.greater, not is_cdf)
        value += _outer(self._walkers.jump, t)
        each_time = jnp.broadcast_to(t, value.shape)
        return cautioned(value, *of_curve(each_time, _outer(self._horizon, t), "curve"))

    def _is_finite(self, order: int) -> Flags:
        return (~self._can_lose & (self._exponent > order)) | (order == 0)

    def _nan_if_invalid(self, value: Reals) -> Reals:
        """The weights of an invalid model's walkers are NaN, but a choice such as `where` can hide them."""
        nought = 0 * self._walkers.log_weights[..., 0]
        return value + nought.reshape(nought.shape + (1,) * (value.ndim - nought.ndim))

    def _unless_censored(self, value: Reals, consequence: str) -> Reals:
        doubt = of_total(stop_gradient(value), self._walkers.how == CENSORED, consequence, _WHO)
        return cautioned(self._nan_if_invalid(value), *doubt)

    def _underived(self, value: Array, name: str) -> Array:
        message = (
            f"The derivative of run.{name} would miss the change of the walkers' paths. Differentiate mean, "
            "laplace, cdf, reaction_probability or splitting. For the values alone, use "
            f"jax.lax.stop_gradient(run).{name}."
        )
        return without_derivative(value, self._walkers.log_weights, message)


def _outer(by_run: Reals, points: Parameter) -> Reals:
    """Give a value of each run in a batch the axes that it needs to broadcast against the `points`."""
    return by_run.reshape(by_run.shape + (1,) * points.ndim)


def _average(walkers: Walkers, values: Points) -> Points:
    weights = jnp.exp(walkers.log_weights)
    return jnp.sum(weights * values, axis=-1) / jnp.sum(weights, axis=-1)


def _discount(times: Reals, s: Points) -> Points:
    return jnp.exp(-s * times)


def _fall(times: Reals, s: Points) -> Points:
    return -jnp.expm1(-s * times)


@entry_point
@jitted
def _at_each(
    walkers: Walkers, points: Parameter, of_reacted: Callable[[Reals, Points], Points], of_others: float
) -> Points:
    """The average at each of `points`, one after another so that memory stays that of the walkers."""

    @jax.checkpoint
    def at(point: Points) -> Points:
        return _average(walkers, jnp.where(walkers.how >= 0, of_reacted(walkers.times, point), of_others))

    values = jnp.moveaxis(jax.lax.map(at, floats(points).ravel()), 0, -1)
    return values.reshape(values.shape[:-1] + points.shape)


@entry_point
def _order_statistics(walkers: Walkers, q: Reals) -> Reals:
    """The least time by which each share `q` of the walkers has reacted."""
    in_order = jnp.sort(jnp.where(walkers.how >= 0, walkers.times, jnp.inf), axis=-1)
    rank = jnp.ceil(q * in_order.shape[-1] * (1 - 2.0**-23)).astype(int) - 1
    times = in_order[..., jnp.maximum(rank, 0)]
    is_invalid = _outer(jnp.isnan(walkers.log_weights[..., 0]), q) | jnp.isnan(
        jnp.broadcast_to(q, times.shape)
    )
    return jnp.where(is_invalid, jnp.nan, times)
