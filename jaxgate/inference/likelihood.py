"""The log-likelihood of measured times under any law."""

import weakref
from typing import TypedDict, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Integer

from .._arrays import caution, floats, is_eager, is_traced, precise
from .._checks import of_type
from .._errors import InputError, warn
from .._types import Label, Numeric, Reals, Scalar, Stored
from ..laws.base import Law, transform_of
from ..laws.curves import EFFORT, inverted
from ..laws.inversion import rule_for
from ..laws.transform import Curve, Transform
from ..results.measurements import Measurements
from ..results.run import Run
from ..theory.equations import Equations
from ..theory.reaction import ReactionTime
from ..theory.targets import OnTargets
from .terms import ANYWHERE, FINE, DataSet, Terms, TermsByTarget

Data = Numeric | Run | Measurements
# A term is unresolved if its relative error may pass this. A sample is no smoother than that.
_DOUBTFUL = {False: 1e-3, True: 0.05}
_sorted = weakref.WeakKeyDictionary[Measurements, tuple[tuple[Label, ...] | None, TermsByTarget]]()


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
    """The log-likelihood of `times`, as a pure JAX function of the law `time`.

    `times` is an array, a `Run` or `Measurements`, and the keywords are those of `Measurements`. Its cost
    does not grow with the data, unless the times themselves are traced.
    """
    of_type(time, Law, "time", " Give one such as a ReactionTime.")
    transform = transform_of(time)
    if isinstance(times, jax.Array) and is_traced((times, censored)):
        if observed:
            raise InputError("With traced times only `censored` is allowed. Keep the data outside jit.")
        total, doubtful = _total(transform, _traced_terms(transform, floats(times), censored))
    else:
        measured, targets = as_measurements(times, censored, observed), targets_of(time)
        if (known := _sorted.get(measured)) is None or known[0] != targets:
            known = _sorted[measured] = targets, DataSet(measured, targets).terms(FINE)
        parts = [_total(on_target(transform, target), terms) for target, terms in known[1].items()]
        total, doubtful = (cast(Reals, sum(part)) for part in zip(*parts))
    if not is_eager((transform, total)):
        return total + caution(doubtful > 0, "The law is not resolved at some of the times.")
    if doubtful:
        warn(
            f"The law is not resolved at about {float(doubtful):.0f} of the times, so this is no more than "
            f"a bound."
        )
    return total


def targets_of(law: Law) -> tuple[Label, ...] | None:
    return law.passage.targets if isinstance(law, ReactionTime) else None


def on_target(transform: Transform, target: int | Integer[Stored, ""]) -> Transform:
    if isinstance(target, int) and target == ANYWHERE:
        return transform
    assert isinstance(transform, Equations)
    return OnTargets(transform, floats(target == np.arange(len(transform.ungated.targets))))


def as_measurements(times: Data, censored: Numeric | None, observed: Observation) -> Measurements:
    plain = censored is None and all(value is None or value is False for value in observed.values())
    return (
        times
        if isinstance(times, Measurements) and plain
        else Measurements(times, censored=censored, **observed)
    )


def _traced_terms(transform: Transform, times: Reals, censored: Numeric | None) -> Terms:
    stopped = jnp.zeros(times.shape, bool) if censored is None else jnp.asarray(censored, bool)
    reacted, ones = jnp.where(jnp.any(stopped), 1, transform.pair(jnp.zeros(())).value), jnp.ones(times.size)
    curves = jnp.select([stopped, times == 0], [int(Curve.SURVIVAL), int(Curve.CDF)], int(Curve.PDF))
    return Terms(curves.ravel(), times.ravel(), ones, ones / reacted, ones == 0)


@precise
def _total(transform: Transform, terms: Terms) -> tuple[Reals, Reals]:
    values, doubtful = log_terms(transform, terms, EFFORT)
    weights = floats(terms.weights)
    return jnp.sum(weights * jnp.where(weights == 0, 0, values)), jnp.sum(jnp.abs(weights) * doubtful)


def log_terms(
    transform: Transform, terms: Terms, effort: Scalar
) -> tuple[Float[Array, " terms"], Bool[Array, " terms"]]:
    """Each term without its weight, and whether it is in doubt. A value below its own error is raised to
    that error, so that a far outlier gives a finite likelihood."""
    rule = rule_for(transform.traits(), smooth=True)
    (value, error), horizon, _ = inverted(transform, terms.curves, terms.times, rule, effort)
    late = (terms.times > horizon) & (terms.times < jnp.inf)
    doubtful = (error > value + np.log(_DOUBTFUL[rule.tolerance > 1e-3])) | late
    # An error that passes all the probability there is comes from a transform that is not a number.
    vain = error + jnp.where(terms.curves == Curve.PDF, jnp.log(floats(terms.times)), 0) > 5
    value = jnp.where(value >= error, value, jnp.where(vain, jnp.nan, error))
    subtracts = terms.paired & (jnp.roll(value, -1) > -jnp.inf) & (value > -jnp.inf)
    gap = jnp.where(subtracts, jnp.roll(value, -1), 0) - jnp.where(subtracts, value, 1)
    value += jnp.where(subtracts, jnp.log(-jnp.expm1(jnp.minimum(gap, -1e-13))), 0)
    return value + jnp.log(floats(terms.factors)), doubtful
