"""The log-likelihood of measured times under any law."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Integer

from ..base.errors import InputError, warn
from ..base.types import Flags, Label, Numeric, Parameter, Reals, Scalar, Stored
from ..inputs.checks import of_type
from ..laws.base import Law, transform_of
from ..laws.curves import EFFORT, differentiable, refined
from ..laws.inversion import rule_for
from ..laws.transform import Curve, LogCurve, Transform
from ..results.measurements import Measurements
from ..results.run import Run
from ..solvers.transform import SolvedTransform
from ..theory.reaction import ReactionTime
from ..tracing.arrays import (
    epsilon,
    float64,
    floats,
    is_eager,
    is_traced,
    known_value,
    rounded,
    stop_gradient,
)
from ..tracing.compiling import compiled, entry_point
from ..tracing.meshes import cond
from ..tracing.signals import cautioned
from ..tracing.trees import Memo
from .terms import ANYWHERE, FINE, UNCOMPRESSED, DataSet, Resolution, Terms
from .thresholds import ACCURACY, NARROWING, NARROWING_UNDER_JIT

Data = Numeric | Run | Measurements
# A term is unresolved if its relative error may pass this. A sample is no smoother than that.
_DOUBTFUL = {False: 1e-3, True: 0.05}
_UNRESOLVED = "The law is not resolved at some of the times."
_TOO_PEAKED = (
    "The density has peaks that are too narrow for the compressed times, so this log-likelihood is rough. "
    "Pass the times as a traced argument, which are then not compressed."
)
_data_sets = Memo()


class LogTerms(NamedTuple):
    """Each term without its weight."""

    value: Float[Array, " terms"]
    error: Float[Array, " terms"]
    doubtful: Bool[Array, " terms"]


class _Total(NamedTuple):
    value: Reals
    unresolved: Reals  # About how many of the times.
    is_coarse: Flags  # Whether compression has changed it.


class Observation(TypedDict, total=False):
    """The keywords of `Measurements`, but for `censored`."""

    counts: Numeric | None
    dead_time: float | None
    max_time: float | None
    frame: float | None
    frame_start: bool
    reacted_at: Label


def log_likelihood(
    time: Law, times: Data, *, censored: Numeric | None = None, **observed: Unpack[Observation]
) -> Reals:
    """Return the log-likelihood of measured times. It is a pure JAX function of their law.

    The data are compressed to a few hundred terms, so the cost does not grow with their number. Outside `jit`
    the compression is refined until it is right, and inside it warns if it is not.

    Args:
        time: The law, such as a `ReactionTime`.
        times: An array, a `Run` or `Measurements`. Traced times are not compressed.
        censored: True for each run that stopped before it reacted.
        **observed: The other keywords of `Measurements`.

    Returns:
        One number.

    Examples:
        >>> float(jg.log_likelihood(jg.Exponential(rate=1.0), [1.0, 2.0]))
        -3.0
    """
    of_type(time, Law, "time", " Give one such as a ReactionTime.")
    transform = transform_of(time)
    if isinstance(times, jax.Array) and is_traced((times, censored)):
        if observed:
            raise InputError("With traced times only `censored` is allowed. Keep the data outside jit.")
        return _of_traced_times(transform, times, censored)
    data = _data_set(as_measurements(times, censored, observed), targets_of(time))
    # A formula costs less than compression, and may have an edge.
    resolution = UNCOMPRESSED if has_formulas(transform) else FINE
    resolution = resolution._replace(has_atoms=transform.atoms() is not None)
    if not is_eager(transform):
        return _of_traced_law(transform, data, resolution)
    with float64():
        # A sample has no more digits for a refinement to find.
        refines = not transform.traits().sampled
        total = _total(transform, data, resolution, refines)
        while total.is_coarse:
            resolution = resolution.narrowed(NARROWING)
            total = _total(transform, data, resolution, refines)
    if total.unresolved:
        warn(
            f"The law is not resolved at about {float(total.unresolved):.0f} of the times, so this is no "
            "more than a bound."
        )
    return rounded(total.value)


@entry_point
def _of_traced_times(transform: Transform, times: Reals, censored: Numeric | None) -> Reals:
    terms = _traced_terms(transform, floats(times), censored)
    total = _summed(log_terms(transform, terms, EFFORT), terms.weights, terms.weights)
    return cautioned(total.value, total.unresolved > 0, _UNRESOLVED)


@entry_point
def _of_traced_law(transform: Transform, data: DataSet, resolution: Resolution) -> Reals:
    total = _total(transform, data, resolution)
    while known_value(total.is_coarse):
        resolution = resolution.narrowed(NARROWING)
        total = _total(transform, data, resolution)
    if known_value(total.is_coarse) is None and resolution != UNCOMPRESSED and transform.can_ripple():
        total = _refined_if_coarse(total, transform, data)
    value = cautioned(total.value, total.is_coarse, _TOO_PEAKED)
    return cautioned(value, total.unresolved > 0, _UNRESOLVED)


def _refined_if_coarse(total: _Total, transform: Transform, data: DataSet) -> _Total:
    """Under `jit` there is one finer rule, which costs nothing to run unless it is needed."""
    finer = jax.checkpoint(lambda: _total(transform, data, FINE.narrowed(NARROWING_UNDER_JIT)))
    return cond(total.is_coarse, finer, lambda: total)


def _data_set(measured: Measurements, targets: tuple[Label, ...] | None) -> DataSet:
    """The last few are kept, since a sampler asks again and again."""
    columns = measured.times, measured.censored, measured.counts
    observed = measured.dead_time, measured.frame, measured.frame_start, measured.only_reacted
    where = None if measured.reacted_at is None or targets is None else measured.target_positions(targets)
    inputs = columns, observed, where, measured.reacted_at is None, len(targets or ())
    return _data_sets.of_arrays("data", inputs, lambda: DataSet(measured, targets))


def _total(transform: Transform, data: DataSet, resolution: Resolution, refines: bool = False) -> _Total:
    """Sum the terms by the rule of `resolution`, and check the sum against that of a cruder rule."""
    parts = []
    for target, terms in data.terms(resolution).items():
        both = terms
        weights = checking = terms.weights
        cruder = terms if resolution == UNCOMPRESSED else data.terms(resolution.cruder())[target]
        if cruder.times.size < terms.times.size:
            both = Terms(*map(np.append, terms, cruder))
            weights = np.append(terms.weights, np.zeros(cruder.times.size))
            checking = np.append(np.zeros(terms.times.size), cruder.weights)
        logs = log_terms(on_target(transform, target), both, EFFORT, both.kinds(), refines)
        parts.append(_summed(logs, weights, checking))
    values, unresolved, is_coarse = (jnp.stack(part) for part in zip(*parts))
    return _Total(values.sum(), unresolved.sum(), is_coarse.any())


@compiled
def _summed(logs: LogTerms, weights: Parameter, checking: Parameter) -> _Total:
    def weighted(weights: Reals, values: Reals) -> Reals:
        return jnp.sum(weights * jnp.where(weights == 0, 0, values))

    weights = floats(weights)
    difference = weights - floats(checking)
    # Each term has an error of its own, which no finer rule would remove.
    noise = weighted(jnp.abs(difference), jnp.minimum(logs.error, 1) + epsilon() * jnp.abs(logs.value))
    is_coarse = jnp.abs(weighted(difference, logs.value)) > ACCURACY + noise
    return _Total(weighted(weights, logs.value), jnp.sum(jnp.abs(weights) * logs.doubtful), is_coarse)


def targets_of(law: Law) -> tuple[Label, ...] | None:
    return law.passage.targets if isinstance(law, ReactionTime) else None


def on_target(transform: Transform, target: int | Integer[Stored, ""]) -> Transform:
    if isinstance(target, int) and target == ANYWHERE:
        return transform
    assert isinstance(transform, SolvedTransform)
    return transform.on_targets(floats(target == np.arange(len(transform.problem.ungated.targets))))


def as_measurements(times: Data, censored: Numeric | None, observed: Observation) -> Measurements:
    plain = censored is None and all(value is None or value is False for value in observed.values())
    return (
        times
        if isinstance(times, Measurements) and plain
        else Measurements(times, censored=censored, **observed)
    )


def _traced_terms(transform: Transform, times: Reals, censored: Numeric | None) -> Terms:
    """The last term divides by the probability of a reaction, unless some run is censored."""
    times = times.ravel()
    stopped = jnp.zeros(times.shape, bool) if censored is None else jnp.asarray(censored, bool).ravel()
    curves = jnp.select([stopped, times == 0], [int(Curve.SURVIVAL), int(Curve.CDF)], int(Curve.PDF))
    weights = jnp.append(jnp.ones(times.size), jnp.where(jnp.any(stopped), 0, -times.size))
    ones = jnp.ones(weights.size)
    return Terms(jnp.append(curves, int(Curve.CDF)), jnp.append(times, jnp.inf), weights, ones, ones == 0)


def has_formulas(transform: Transform) -> bool:
    """Return whether every curve of the law has a closed form."""
    return len(transform.closed_forms()) == len(Curve)


def log_terms(
    transform: Transform,
    terms: Terms,
    effort: Scalar,
    kinds: Collection[Curve] = tuple(Curve),
    refines: bool = False,
) -> LogTerms:
    """Evaluate the terms: by formula where the law has one, else from its chain, and else by inversion.

    `kinds` holds every curve that occurs among them. If it `refines`, the host tries ever dearer methods
    until each term is accurate, and nothing may be traced.
    """
    horizon: Scalar = np.inf
    if has_formulas(transform):
        estimate = LogCurve(*jnp.zeros((2, terms.times.size)))
    elif refines:
        estimate = _refined(transform, terms)
    else:
        rule = rule_for(transform.traits(), smooth=True)
        estimate, horizon = differentiable(transform, terms.curves, floats(terms.times), rule, effort)
    for curve, formula in transform.closed_forms().items():
        if curve in kinds:
            here = terms.curves == curve
            # The other terms must not give it a time at which its derivative is not a number.
            t = jnp.where(here, terms.times, floats(terms.times)[jnp.argmax(here)])
            estimate = LogCurve(
                jnp.where(here, formula(t), estimate.value), jnp.where(here, -jnp.inf, estimate.error)
            )
    return _combined(estimate, terms, floats(horizon), _DOUBTFUL[transform.traits().sampled])


def _refined(transform: Transform, terms: Terms) -> LogCurve:
    value, error = np.zeros((2, terms.times.size))
    for curve in terms.kinds():
        here = np.asarray(terms.curves == curve)
        value[here], error[here] = refined(transform, curve, np.asarray(terms.times)[here])
    return LogCurve(value, error)


@compiled
def _combined(estimate: LogCurve, terms: Terms, horizon: Scalar, tolerance: float) -> LogTerms:
    """A value below its own error is raised to that error, so that a far outlier has a finite term."""
    value, error = map(floats, estimate)
    late = (terms.times > horizon) & (terms.times < jnp.inf)
    doubtful = (error > value + np.log(tolerance)) | late
    # An error that passes all the probability there is comes from a transform that is not a number.
    vain = error + jnp.where(terms.curves == Curve.PDF, jnp.log(floats(terms.times)), 0) > 5
    value = jnp.where(value >= error, value, jnp.where(vain, jnp.nan, error))
    relative = jnp.nan_to_num(jnp.exp(stop_gradient(error - value)))
    logs, left = terms._replace(factors=floats(terms.factors)).combined(value)
    return LogTerms(jnp.asarray(logs), stop_gradient(relative / left), doubtful)
