"""The quadrature over the survival of the fastest of n searchers: where it lies, and its nodes.

Quantiles of one searcher give the range that holds nearly all of the probability. That is not enough for a
moment, which a rare and slow trap can dominate. So the tail is scanned beyond that range, and the range grows
to take in whatever matters there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..base.errors import held_warnings
from ..base.types import Flags, Reals
from ..tracing.arrays import epsilon, floats, in_float64, stop_gradient
from ..tracing.signals import exploring
from . import curves
from .base import Law, transform_of
from .inversion import rule_for
from .transform import Curve, Transform

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
# The tail is scanned at times this far apart in their logarithm, as far as 55 decades.
_SCAN_STEP = 2.0
_SCANNED = 64
_SCANNED_AT_ONCE = 4  # Outside `jit`, where a light tail ends the scan early.
_LOG_NOTHING = -300.0


class Span(NamedTuple):
    first: Reals  # The survival is flat before this time.
    last: Reals  # After this time it is negligible, or follows the law's tail.
    origin: Reals  # A time that nearly no searcher beats: `first`, or 0 if some react at once.
    is_short: Flags  # Whether something that matters lies outside.


class Rule(NamedTuple):
    """A quadrature in log time, with the ends of its span as nodes of weight 0."""

    times: Reals
    weights: Reals


def negligible() -> float:
    """The probability that is left out at each end of a span."""
    return 1e-11 if in_float64() else 1e-5


def span_of(law: Law, n: Reals, order: int, is_known: bool) -> Span:
    """Return the times that matter to the moment of this `order` of the fastest of `n`.

    If the law `is_known`, and so not traced, the scan of its tail is refined on the host and ends early.
    """
    # Only a range is wanted here. The law warns of its accuracy when the rule is evaluated.
    with held_warnings(), exploring():
        at_once, ever = stop_gradient(floats(law.cdf(np.array([0, np.inf]))))
        count = stop_gradient(n)
        least = at_once + jnp.maximum(negligible() / count, 100 * epsilon() * at_once)
        # At these levels the survival of the fastest has fallen by factors of e and of e^60.
        later = -jnp.expm1(jnp.log1p(-at_once) - floats(np.array([1, 60])) / count)
        levels = jnp.minimum(jnp.append(least, later), ever * (1 - negligible()))
        shortest = jnp.finfo(n.dtype).tiny ** 0.9
        times = jnp.maximum(law.quantile(jnp.minimum(levels, levels[-1])), shortest)
        transform = transform_of(law)
        if transform.traits().censored:
            times = jnp.minimum(times, 0.999 * floats(transform.scales().horizon))
        first, typical, last = times
        log_size = stop_gradient(order * jnp.log(typical) + count * jnp.log1p(-at_once))
        steps = jnp.zeros(())
        if not transform.traits().sampled:
            scan = functools.partial(_scanned, stop_gradient(transform), count, is_known)
            exponent = floats(stop_gradient(transform).tail().exponent)
            steps = _steps_into_tail(scan, exponent, count, order, stop_gradient(last), log_size)
    underflows = (first == shortest) & (typical < 1e4 * shortest) & (at_once < 1)
    return Span(
        first=first,
        last=last * jnp.exp(_SCAN_STEP * steps),
        origin=jnp.where(at_once > 0, 0, first),
        is_short=underflows | (steps == _SCANNED - 1),
    )


def _steps_into_tail(
    scan: Callable[[Reals], Reals], exponent: Reals, n: Reals, order: int, begin: Reals, log_size: Reals
) -> Reals:
    """After how many steps from `begin` the survival no longer matters to an integral of about this size,
    or follows the power law of its tail."""
    steps = floats(np.arange(_SCANNED))
    log_times = jnp.minimum(jnp.log(begin) + _SCAN_STEP * steps, np.log(jnp.finfo(n.dtype).max) - 1)
    log_survival = scan(jnp.exp(log_times))
    # The survival does not rise, so its value at the start of a step bounds the whole step.
    matters = order * log_times[1:] + n * log_survival[:-1] > log_size + np.log(100 * negligible())
    departure = jnp.diff(log_survival) + exponent * jnp.diff(log_times)
    follows_tail = jnp.abs(departure) < (1e-7 if in_float64() else 1e-3)
    return jnp.max(jnp.where(matters & ~follows_tail, steps[1:], 0))


def _scanned(transform: Transform, n: Reals, is_known: bool, t: Reals) -> Reals:
    """Return the logarithm of the survival of one searcher, or -inf where it is lost in its own error."""
    formula = transform.closed_forms().get(Curve.SURVIVAL)
    if formula is not None:
        return floats(formula(t))
    if is_known:
        value, error = np.full((2, t.size), -np.inf)
        for some in np.arange(t.size).reshape(-1, _SCANNED_AT_ONCE):
            value[some], error[some] = curves.refined(transform, Curve.SURVIVAL, np.asarray(t)[some])
            if n * value[some[-1]] < _LOG_NOTHING or value[some[-1]] < error[some[-1]]:
                break
    else:
        wanted = np.full(t.size, Curve.SURVIVAL)
        rule = rule_for(transform.traits())
        (value, error), _ = curves.differentiable(transform, wanted, t, rule, curves.EFFORT)
    return jnp.where(value > error + 1, value, -jnp.inf)


def rule_over(span: Span, panels: int) -> Rule:
    """Gauss's rule on each of so many equal panels."""
    inside = (np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel() / panels
    width = jnp.log(span.last) - jnp.log(span.first)
    times = jnp.exp(jnp.log(span.first) + width * floats(inside))
    weights = floats(np.pad(np.tile(_WEIGHTS / 2, panels), 1)) * width / panels
    return Rule(jnp.concatenate([span.first[None], times, span.last[None]]), weights)
