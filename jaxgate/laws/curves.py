"""Densities, distribution functions and quantiles of any law: edge cases, refinement and warnings."""

import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values, compiled, float64, floats, in_float64, is_eager, precise, rounded
from .._errors import warn
from .inversion import CDF, PDF, SURVIVAL, Rule, Traits, decay_rate, default_rule, invert

if TYPE_CHECKING:
    from .base import Law

_NAMES = {PDF: "density", SURVIVAL: "survival function", CDF: "distribution function"}
# Sums of waits more regular than this ripple at frequencies that the default rule never reaches.
_SMOOTH = 16
_LONG_RULES = (Rule(20.0, 110, 18), Rule(20.0, 620, 20))


def evaluate(law: "Law", kind: int, t: Values, logarithm: bool) -> Array:
    if _has_closed_form(law, kind):
        return _closed_form(law, kind, t, logarithm)
    if is_eager((law, t)):
        with float64():
            refined = _refine(law, kind, np.asarray(t))
        return rounded(refined if logarithm else np.exp(refined))
    traits = law._traits()
    _warn_if_sharp(traits, _SMOOTH)
    t = floats(t)
    log_value, log_error = log_curve(law, jnp.full(t.size, kind), t.ravel(), default_rule(traits))
    doubtful = ~(log_error <= log_value + np.log(_tolerance(traits))) | (t.ravel() >= law._horizon())
    log_value = (log_value + _warn_when_run(doubtful, kind)).reshape(t.shape)
    return log_value if logarithm else jnp.exp(log_value)


def _has_closed_form(law: "Law", kind: int) -> bool:
    return jax.eval_shape(lambda: law._log_curve(kind, jnp.ones(()))) is not None


@precise
def _closed_form(law: "Law", kind: int, t: Values, logarithm: bool) -> Array:
    t = floats(t)
    inside = law._log_curve(kind, jnp.where((t < 0) | (t == jnp.inf), 1, t))
    assert inside is not None
    t = jnp.broadcast_to(t, inside.shape)
    log_value = jnp.where(t < 0, 0 if kind == SURVIVAL else -jnp.inf, inside)
    log_value = jnp.where(t == jnp.inf, 0 if kind == CDF else -jnp.inf, log_value)
    return log_value if logarithm else jnp.exp(log_value)


def log_at_ends(law: "Law") -> tuple[Array, Array]:
    """The logarithms of (density, survival, distribution) at t = 0 and at t = infinity."""
    s = floats(np.array([1e100, 1e90, 0] if in_float64() else [1e17, 1e14, 0]))
    value, complement = law._pair(s)
    atom = (value[0] > 1e-14) & (jnp.abs(value[1] - value[0]) < 1e-5 * value[0])
    start = s * value
    density = jnp.where(
        start[0] > 1.01 * start[1], jnp.inf, jnp.where(start[0] < 0.99 * start[1], 0, start[0])
    )
    at_zero = [density, jnp.where(atom, complement[0], 1), jnp.where(atom, value[0], 0)]
    ends = jnp.stack([jnp.stack(at_zero), jnp.stack([jnp.zeros(()), complement[2], value[2]])])
    logarithms = jnp.where(ends > 0, jnp.log(jnp.where(ends > 0, ends, 1)), -jnp.inf)
    return logarithms[0], logarithms[1]


@compiled
def log_curve(law: "Law", kind: Values, t: Values, rule: Rule) -> tuple[Array, Array]:
    """`invert`, extended to every real time."""
    inside = (t > 0) & (t < jnp.inf)
    log_value, log_error = invert(law, kind, jnp.where(inside, t, 1), decay_rate(law), rule)
    log_value = jnp.where(kind == PDF, log_value, jnp.minimum(log_value, 0))
    at_zero, at_infinity = log_at_ends(law)
    before = jnp.where(kind == SURVIVAL, 0, -jnp.inf)
    outside = jnp.select([t < 0, t == 0, t > 0], [before, at_zero[kind], at_infinity[kind]], jnp.nan)
    return jnp.where(inside, log_value, outside), jnp.where(inside, log_error, -jnp.inf)


def rule_for(traits: Traits) -> Rule:
    """One rule for all times, where there is no second attempt."""
    if traits.sampled or not in_float64():
        _warn_if_sharp(traits, _SMOOTH)
        return Rule(10.0, 12, 9, follows_saddle=False) if traits.sampled else default_rule(traits)
    _warn_if_sharp(traits, _LONG_RULES[-1].terms / 2)
    rules = (default_rule(traits), *_LONG_RULES)
    return next((rule for rule in rules if 1.4 * traits.sharpness <= rule.terms + 1), rules[0])


def _tolerance(traits: Traits) -> float:
    return 0.05 if traits.sampled else 1e-6 if in_float64() else 1e-2


def _refine(law: "Law", kind: int, times: np.ndarray) -> np.ndarray:
    """Invert, then spend more terms or a slower transform on the times that need them."""
    traits, t = law._traits(), times.ravel()
    log_value, log_error = np.full(t.size, -np.inf), np.full(t.size, np.inf)
    pending = np.arange(t.size)
    for form, rule in _attempts(law, traits) if t.size else ():
        # Few distinct lengths, so few compilations.
        padded = np.resize(t[pending], max(8, 1 << int(pending.size - 1).bit_length()))
        value, error = (
            np.asarray(x)[: pending.size] for x in log_curve(form, np.full(padded.size, kind), padded, rule)
        )
        better = ~(error > log_error[pending])
        log_value[pending[better]], log_error[pending[better]] = value[better], error[better]
        # What is certainly below the smallest float needs no more work.
        settled = log_error <= log_value + np.log(_tolerance(traits))
        pending = np.flatnonzero(~settled & ~(np.maximum(log_error, log_value) < -500))
        if pending.size == 0:
            break
    _report(law, kind, t, log_value, log_error)
    return log_value.reshape(times.shape)


def _attempts(law: "Law", traits: Traits) -> Iterator[tuple["Law", Rule]]:
    _warn_if_sharp(traits, _SMOOTH if traits.sampled else _LONG_RULES[-1].terms / 2)
    if traits.sampled:
        yield law, default_rule(traits)
        return
    rules, refined = (default_rule(traits), *_LONG_RULES), functools.cache(law._refined)
    for rule in [rule for rule in rules if 1.4 * traits.sharpness <= rule.terms + 1] or rules[-1:]:
        yield law, rule
        if (slower := refined()) is not None:
            yield slower, rule


def _report(law: "Law", kind: int, t: np.ndarray, log_value: np.ndarray, log_error: np.ndarray) -> None:
    tolerance = _tolerance(law._traits())
    doubtful = ~(log_error <= log_value + np.log(tolerance))
    if doubtful.any():
        warn(
            f"The {_NAMES[kind]} is not resolved to a relative error of {tolerance:g} at {doubtful.sum()} "
            f"of {t.size} times, between t = {t[doubtful].min():.4g} and {t[doubtful].max():.4g}. Its "
            f"absolute error there is about {np.exp(log_error[doubtful].max()):.1e}."
        )
    if kind == PDF and (log_value == np.inf).any():
        warn("The density at t = 0 is infinite. cdf(0) gives the probability of reacting at once.")
    if (t >= (horizon := float(law._horizon()))).any() and np.isfinite(horizon):
        warn(f"The sample is censored from t = {horizon:.4g}, so the {_NAMES[kind]} is unknown after it.")


def _warn_if_sharp(traits: Traits, limit: float) -> None:
    if traits.sharpness > limit:
        warn(
            "This law has fixed or nearly fixed delays. Laplace inversion smooths the atoms, jumps and "
            "ripples that they cause, so its distribution is approximate. Means are exact; for the "
            "distribution, use simulate."
        )


def _warn_when_run(doubtful: Array, kind: int) -> Array:
    """Zero, after a warning if any entry is doubtful. Accelerators are spared the trip to the host."""

    def report(flags: np.ndarray) -> np.ndarray:
        if np.any(flags):
            warn(f"The {_NAMES[kind]} is not resolved at some times. Call it outside jit to refine it.")
        return np.zeros(np.shape(flags), np.float32)

    def on_host(flag: Array) -> Array:
        shape = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(report, shape, flag, vmap_method="expand_dims")

    def silent(_: Array) -> Array:
        return jnp.zeros((), jnp.float32)

    return jax.lax.platform_dependent(
        jnp.any(doubtful), cpu=lambda flag: jax.lax.cond(flag, on_host, silent, flag), default=silent
    )


def quantile(law: "Law", q: Values) -> Array:
    _warn_if_sharp(law._traits(), _SMOOTH if not _has_closed_form(law, CDF) else np.inf)
    t = _bisect(law, q)
    if is_eager((law, q)) and not _has_closed_form(law, CDF):
        _check_quantile(law, np.ravel(q), np.asarray(t, float).ravel())
    return t


def _check_quantile(law: "Law", q: np.ndarray, t: np.ndarray) -> None:
    inside = (t > 0) & np.isfinite(t)
    with float64():
        reached = np.exp(_refine(law, CDF, t[inside]))
    if np.any(np.abs(reached - q[inside]) > max(1e-5, _tolerance(law._traits()))):
        warn("Some quantiles are not resolved, because the distribution is too steep there. Use simulate.")


@precise
def _bisect(law: "Law", q: Values) -> Array:
    shape, q = jnp.shape(q), floats(q).ravel()
    lower = q < 0.5
    kind, decay = jnp.where(lower, CDF, SURVIVAL), decay_rate(law)

    def excess(log_t: Array) -> Array:
        """Increasing in t, and zero at the quantile."""
        t = jnp.exp(log_t)
        cdf, survival = law._log_curve(CDF, t), law._log_curve(SURVIVAL, t)
        if cdf is None or survival is None:
            cdf = survival = invert(law, kind, t, decay, default_rule(law._traits()))[0]
        return jnp.where(lower, jnp.exp(cdf) - q, 1 - q - jnp.exp(survival))

    def solve(function: Callable[[Array], Array], middle: Array) -> Array:
        reach = 100.0 if in_float64() else 40.0

        def halve(step: int, middle: Array) -> Array:
            return middle + jnp.where(function(middle) < 0, reach, -reach) * 0.5 ** (step + 1.0)

        return jax.lax.fori_loop(0, 52 if in_float64() else 26, halve, middle)

    def tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        slope = linear(jnp.ones_like(y))
        return y / jnp.where(slope > 0, slope, jnp.inf)

    t = jnp.exp(jax.lax.custom_root(excess, jnp.zeros_like(q), solve, tangent))
    at_zero, at_infinity = log_at_ends(law)
    t = jnp.where(q <= jnp.exp(at_zero[CDF]), 0, jnp.where(q >= jnp.exp(at_infinity[CDF]), jnp.inf, t))
    return t.reshape(shape)
