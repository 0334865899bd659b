"""The log-likelihood of measured times under any law."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values, float64, floats, is_eager, is_traced, precise
from .._errors import InputError, warn
from ..laws.base import Law
from ..laws.curves import log_curve, rule_for
from ..laws.inversion import PDF, SURVIVAL, Rule
from ..results.measurements import Measurements
from ..results.run import Run
from .terms import FINE, Terms, terms_of

# A term is unresolved if its relative error may pass this.
_DOUBTFUL = 0.05


def log_likelihood(time: Law, times: Any, *, censored: Values = None, **observed: Any) -> Array:
    """The log-likelihood of `times`, as a pure JAX function of the law `time`.

    `times` is an array, a `Run` or `Measurements`, and the keywords are those of `Measurements`. Its cost
    does not grow with the data, unless the times themselves are traced.
    """
    if not isinstance(time, Law):
        raise InputError(f"log_likelihood needs a Law, such as a ReactionTime, not {type(time).__name__}.")
    time = time.empirical() if isinstance(time, Run) else time
    if isinstance(times, jax.Array) and is_traced((times, censored)):
        if observed:
            raise InputError("With traced times only `censored` is allowed. Keep the data outside jit.")
        return _of_traced(time, floats(times), censored)
    data = as_measurements(times, censored=censored, **observed)
    total, doubtful = _total(time, terms_of(data, FINE), _rule(time))
    if is_eager(time) and doubtful:
        warn(
            f"The law is not resolved at about {float(doubtful):.0f} of the times, so this is an upper bound."
        )
    return total


def as_measurements(times: Any, **observed: Any) -> Measurements:
    given = {name: value for name, value in observed.items() if value is not None and value is not False}
    return times if isinstance(times, Measurements) and not given else Measurements(times, **given)


def _of_traced(law: Law, times: Array, censored: Values) -> Array:
    stopped = jnp.zeros(times.shape, bool) if censored is None else jnp.asarray(censored, bool)
    reacted = jnp.where(jnp.any(stopped), 1, law.laplace(jnp.zeros(())))
    ones = jnp.ones_like(times)
    return _total(
        law, Terms(jnp.where(stopped, SURVIVAL, PDF), times, ones, ones / reacted, ones == 0), _rule(law)
    )[0]


def _rule(law: Law) -> Rule:
    with float64() if is_eager(law) else contextlib.nullcontext():
        return rule_for(law._traits())


@precise
def _total(law: Law, terms: Terms, rule: Rule) -> tuple[Array, Array]:
    values, doubtful = log_terms(law, terms, rule)
    weights = floats(terms.weights)
    return jnp.sum(weights * jnp.where(weights == 0, 0, values)), jnp.sum(jnp.abs(weights) * doubtful)


def log_terms(law: Law, terms: Terms, rule: Rule) -> tuple[Array, Array]:
    """Each term without its weight, and whether it is in doubt. A value below its own error is raised to
    that error, so that a far outlier gives a finite likelihood."""
    value, error = log_curve(law, terms.kinds, floats(terms.times), rule)
    doubtful = error > value + np.log(_DOUBTFUL)
    value = jnp.where(value >= error, value, error)
    subtracts = terms.paired & (jnp.roll(value, -1) > -jnp.inf) & (value > -jnp.inf)
    gap = jnp.where(subtracts, jnp.roll(value, -1), 0) - jnp.where(subtracts, value, 1)
    value += jnp.where(subtracts, jnp.log(-jnp.expm1(jnp.minimum(gap, -1e-13))), 0)
    return value + jnp.log(floats(terms.factors)), doubtful
