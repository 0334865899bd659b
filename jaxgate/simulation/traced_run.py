"""`simulate` under `jit`, `vmap` and `grad`."""

import dataclasses
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import entry_point, floats, is_traced, stop_gradient, summed_by, validity
from .._checks import as_array, as_key, as_times, probability, whole_number
from .._derivatives import without_derivative
from .._errors import InputError
from .._labels import chosen_among
from .._signals import cautioned
from .._trees import Memo
from .._types import Flags, Key, Label, Numeric, Points, Reals, Tree
from ..engine.chain_walk import stepped
from ..engine.options import resolution_of, run_options
from ..engine.rounds import CENSORED, LOST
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
from ..laws.sample import Sample, traced_stages
from ..laws.transform import Tail, Transform
from ..model.description import describe
from ..model.gate import Gate
from ..model.sampled import SampledTimes
from ..model.ungated import KnownLegs, Leg, LegTransform
from ..model.waiting import Waiting
from ..model.walk import Walk
from ..results.run import Record, Run
from ..results.summary import Outcomes, Status
from .settings import settings_of

Result = TypeVar("Result")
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
        value = jnp.where(self._is_finite(order), self._average(self._walkers.times**order), jnp.inf)
        return self._unless_censored(value, "this moment is only a lower bound")

    def variance(self) -> Any:
        value = jnp.where(self._is_finite(2), self._variance_of(self._walkers.how != LOST), jnp.inf)
        return self._unless_censored(value, "this variance leaves out the rest of their times")

    def stderr(self) -> Any:
        variance = self._variance_of(self._walkers.how != LOST)
        return jnp.where(self._is_finite(2), jnp.sqrt(variance / self.walkers), jnp.inf)

    def mean_if_reacted(self) -> Any:
        reacted = self._walkers.how >= 0
        value = self._average(self._walkers.times * reacted) / self._average(reacted)
        value = jnp.where(self._exponent > 1, value, jnp.inf)
        return self._unless_censored(value, "this mean leaves out the slowest walkers")

    def stderr_if_reacted(self) -> Any:
        reacted = self._walkers.how >= 0
        error = jnp.sqrt(self._variance_of(reacted) / (self._average(reacted) * self.walkers))
        return jnp.where(self._exponent > 2, error, jnp.inf)

    def reaction_probability(self) -> Any:
        return self._unless_censored(
            self._average(self._walkers.how >= 0), "this probability is only a lower bound"
        )

    def splitting(self) -> Any:
        def by_target(weights: Reals, how: Array) -> Reals:
            return floats(summed_by(how, weights, len(self.targets))) / weights.sum()

        shares = jnp.vectorize(by_target, signature="(n),(n)->(k)")(self._weights(), self._walkers.how)
        return self._unless_censored(shares, "these probabilities are only lower bounds")

    def laplace(self, s: Numeric) -> Points:
        return self._at_each(as_array(s, "s"), lambda s: jnp.exp(-s * self._walkers.times), 0)

    def complement(self, s: Numeric) -> Points:
        return self._at_each(as_array(s, "s"), lambda s: -jnp.expm1(-s * self._walkers.times), 1)

    def cdf(self, t: Numeric) -> Reals:
        return self._curve(t, True)

    def survival(self, t: Numeric) -> Reals:
        return self._curve(t, False)

    def log_cdf(self, t: Numeric) -> Reals:
        return jnp.log(self.cdf(t))

    def log_survival(self, t: Numeric) -> Reals:
        return jnp.log(self.survival(t))

    def quantile(self, q: Numeric) -> Reals:
        walkers = self._walkers
        in_order = jnp.sort(jnp.where(walkers.how >= 0, walkers.times, jnp.inf), axis=-1)
        rank = jnp.ceil(floats(probability(q, "q")) * self.walkers * (1 - 2.0**-23)).astype(int) - 1
        return self._underived(in_order[..., jnp.maximum(rank, 0)], "quantile")

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        return self.quantile(jax.random.uniform(as_key(key), shape))

    def tail(self) -> Tail:
        amplitude = jnp.where(self._exponent == jnp.inf, 0, jnp.nan)
        lost = self._average(self._walkers.how == LOST)
        return Tail(jnp.where(self._can_lose, 0, self._exponent), jnp.where(self._can_lose, lost, amplitude))

    def empirical(self) -> Any:
        """While it is traced, it is its own empirical law."""
        return self if is_traced(self) else super().empirical()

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
        times, how, _, _ = self._unless_censored(self._walkers, "its transform leaves them out")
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
        weights = self._weights()
        return jnp.sum(weights * values, axis=-1) / jnp.sum(weights, axis=-1)

    def _variance_of(self, chosen: Flags) -> Reals:
        times = self._walkers.times
        share = self._average(chosen)
        mean = self._average(times * chosen) / share
        squares = self._average((times - mean[..., None]) ** 2 * chosen)
        return squares / (share - 1 / self.walkers)

    def _at_each(self, points: Numeric, of_reacted: Tree, of_others: float) -> Points:
        """The average at each of `points`, one after another so that memory stays that of the walkers."""

        @jax.checkpoint
        def at(point: Points) -> Points:
            return self._average(jnp.where(self._walkers.how >= 0, of_reacted(point), of_others))

        points = floats(points)
        values = jnp.moveaxis(jax.lax.map(at, points.ravel()), 0, -1)
        return values.reshape(values.shape[:-1] + points.shape)

    def _curve(self, t: Numeric, is_cdf: bool) -> Reals:
        t = without_derivative(
            floats(as_times(t)), t, "The cdf of a run is a staircase, so it has no derivative in t. Use pdf."
        )
        times, how, _, jump = self._walkers
        slack = 1 + max(self._resolution, 2.0**-23)
        value = self._at_each(t, lambda t: (times <= t * slack) == is_cdf, not is_cdf)
        value += jump.reshape(jump.shape + (1,) * t.ndim)
        is_unknown = (how == CENSORED) & (times < jnp.max(t, initial=0))
        return cautioned(
            value, is_unknown, "Some walkers were censored before these times, so the curve is a bound."
        )

    def _is_finite(self, order: int) -> Flags:
        return (~self._can_lose & (self._exponent > order)) | (order == 0)

    def _unless_censored(self, value: Result, consequence: str) -> Result:
        message = f"Some walkers are censored, so {consequence}."
        is_censored = self._walkers.how == CENSORED
        if isinstance(value, Walkers):
            return cast(Result, warned_if(is_censored, value, message))
        return cautioned(value, is_censored, message)

    def _underived(self, value: Array, name: str) -> Array:
        message = (
            f"The derivative of run.{name} would miss the change of the walkers' paths. Differentiate mean, "
            "laplace, cdf, reaction_probability or splitting. For the values alone, use "
            f"jax.lax.stop_gradient(run).{name}."
        )
        return without_derivative(value, self._walkers.log_weights, message)
