"""The first of several independent searchers."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import Argument, InputError, held_warnings, warn
from ..base.text import call_text, shown
from ..base.types import Key, Numeric, Parameter, Points, Reals
from ..inputs.checks import as_array, as_key, as_times, checked, of_type, probability, whole_number
from ..tracing.arrays import (
    float64,
    floats,
    in_float64,
    is_eager,
    is_traced,
    map_in_batches,
    rounded,
    stop_gradient,
)
from ..tracing.compiling import entry_point
from ..tracing.signals import cautioned, exploring
from ..tracing.trees import is_validated
from .base import Derived, Law, transform_of
from .fastest_rule import Rule, Span, negligible, rule_over, span_of
from .parametric import log_one_minus
from .sample import FEW_EVENTS, samples_in
from .transform import Tail

Integral = Callable[[Span, Rule, Reals], Points]  # The last argument is the log of the survival at each node.
_PANELS = 48
_MOST_PANELS = 1600
# Past the first number of searchers, their draws do not reach far enough into the early tail.
_MOST_DRAWN_SEARCHERS = 10**4
_MOST_DRAWS = 10**8
_NUMBERS_AT_ONCE = 2**21
_SHARED_GATES = (
    "Fastest gives each searcher gates of its own on the targets. Real channels open for all searchers at "
    "once, and the first reaction can then take far longer."
)
_FEW_WALKERS = (
    f"The sample has fewer than {FEW_EVENTS} walkers for each searcher, so the fastest rests on its few "
    "quickest times. Sample more walkers, or use the exact method."
)
_CENSORED = "All the searchers may outlast the time at which the sample is censored, so this is only a bound."
_HEAVY_SAMPLE = (
    "The tail is so heavy that this moment of the fastest searcher depends on times beyond those of the "
    "sample's walkers. Use the exact method."
)
_UNRESOLVED = "An integral over the survival of the fastest searcher is not resolved."
_SMALL_TRANSFORM = "The transform of the fastest searcher is so small here that it has lost its digits."


class Fastest(Law):
    """The `Law` of the first of `n` independent searchers, each with its own gate.

    Its curves follow from those of `law`. Its moments and its transform are integrals of its survival. It
    warns if `law` is a sample that is too small or too short for so many searchers. It also warns if the
    gates are on the targets, where real searchers would share them.

    Args:
        law: The time of one searcher, such as a `ReactionTime` or a `Run`.
        n: The number of searchers.

    Examples:
        >>> round(float(jg.Fastest(jg.Exponential(rate=1.0), 4).mean()), 3)
        0.25
    """

    law: Law
    n: Parameter
    smooth_at_zero: ClassVar[bool] = True

    def __init__(self, law: Law, n: Numeric):
        of_type(law, Law, "law")
        count = _searchers(n if is_traced(n) else whole_number(n, "n"))
        if isinstance(law, Fastest):
            # The first of several groups is the first of all their members.
            count = _searchers(count * law.n)
            law = law.law
        self.law = law
        self.n = count
        if isinstance(law, Derived) and not self._is_one() and law.has_gates_on_targets():
            warn(_SHARED_GATES)

    def __repr__(self) -> str:
        return call_text("Fastest", law=repr(self.law), n=shown(self.n))

    def log_survival(self, t: Numeric) -> Reals:
        return self._evaluated(lambda: self._log_survival(t), t)

    def _log_survival(self, t: Numeric) -> Reals:
        return floats(_searchers(self.n)) * self._log_survival_of_one(t)

    def _log_survival_of_one(self, t: Numeric) -> Reals:
        """Early on it is nearly 0, and only the distribution function has its digits."""
        t = as_times(t)
        early = floats(self.law.cdf(t))
        is_early = early < 0.5
        late = floats(self.law.log_survival(t))
        return jnp.where(is_early, jnp.log1p(-jnp.where(is_early, early, 0)), late)

    def survival(self, t: Numeric) -> Reals:
        return jnp.exp(self.log_survival(t))

    def cdf(self, t: Numeric) -> Reals:
        return -jnp.expm1(self.log_survival(t))

    def log_cdf(self, t: Numeric) -> Reals:
        def log_share() -> Reals:
            # Where a reaction is this rare, each searcher adds its own probability, which may underflow.
            summed = jnp.log(floats(self.n)) + self.law.log_cdf(t)
            is_rare = summed < np.log(negligible())
            return jnp.where(is_rare, summed, log_one_minus(jnp.where(is_rare, -1, self._log_survival(t))))

        return self._evaluated(log_share, t)

    def log_pdf(self, t: Numeric) -> Reals:
        def log_density() -> Reals:
            n = floats(_searchers(self.n))
            others = jnp.maximum(self._log_survival_of_one(t), jnp.finfo(n.dtype).min) * (n - 1)
            return jnp.log(n) + self.law.log_pdf(t) + others

        return self._evaluated(log_density, t)

    def pdf(self, t: Numeric) -> Reals:
        return jnp.exp(self.log_pdf(t))

    def quantile(self, q: Numeric) -> Reals:
        q = probability(q, "q")
        return self._evaluated(lambda: self.law.quantile(-jnp.expm1(jnp.log1p(-floats(q)) / self.n)), q)

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        key = as_key(key)
        size = int(np.prod(shape))
        if is_traced(self.n) or self.n > _MOST_DRAWN_SEARCHERS or size * self.n > _MOST_DRAWS:
            return self.quantile(jax.random.uniform(key, shape))
        searchers = int(self.n)
        if size * searchers <= _NUMBERS_AT_ONCE:
            least = jnp.min(self.law.sample(key, (*shape, searchers)), axis=-1)
        else:
            rows = _NUMBERS_AT_ONCE // searchers
            keys = jax.random.split(key, -(-size // rows))
            blocks = jax.lax.map(lambda key: jnp.min(self.law.sample(key, (rows, searchers)), axis=-1), keys)
            least = blocks.ravel()[:size].reshape(shape)
        return self._checked_against_walkers(least)

    @entry_point
    def tail(self) -> Tail:
        exponent, amplitude = map(floats, self.law.tail())
        return Tail(exponent * self.n, amplitude**self.n)

    def erlang_stages(self) -> Parameter | float:
        return self.law.erlang_stages()

    def mean(self) -> Reals:
        return self.moment(1)

    def variance(self) -> Reals:
        if self._is_one():
            return floats(self.law.variance())

        def spread(span: Span, rule: Rule, log_survival: Reals) -> Reals:
            # Many searchers arrive soon after the earliest time. Moments about that time do not cancel.
            first, second = (self._moment_about(span.origin, order, rule, log_survival) for order in (1, 2))
            return jnp.maximum(second - jnp.where(jnp.isinf(second), 0, first) ** 2, 0)

        return self._checked_against_tail(self._integrated(spread, 2), 2)

    def moment(self, n: int) -> Reals:
        order = whole_number(n, "n", 0)
        if order == 0:
            return jnp.ones(())
        if order == 1 and self._is_one():
            return floats(self.law.mean())
        value = self._integrated(lambda _, *nodes: self._moment_about(jnp.zeros(()), order, *nodes), order)
        return self._checked_against_tail(value, order)

    def complement(self, s: Numeric) -> Points:
        s = as_array(s, "s")
        if self._is_one():
            return self.law.complement(s)
        return self._integrated(lambda _, *nodes: _complement(floats(s), *nodes), 1, s)

    def laplace(self, s: Numeric) -> Points:
        if self._is_one():
            return self.law.laplace(s)

        def difference() -> Points:
            value = 1 - self.complement(s)
            if is_validated():
                return value  # The theory, which calls it so, needs only the absolute accuracy.
            return cautioned(value, jnp.abs(value) < (1e-7 if in_float64() else 1e-3), _SMALL_TRANSFORM)

        return _in_full_precision(self, difference, s)

    def _is_one(self) -> bool:
        return not is_traced(self.n) and bool(self.n == 1)

    def _moment_about(self, origin: Reals, order: int, rule: Rule, log_survival: Reals) -> Reals:
        """E[(T - origin)^order]. Past the last node the survival follows the power law of the tail."""
        exponent = floats(self.law.tail().exponent)
        is_light = jnp.isinf(exponent)
        excess = jnp.where(is_light, 0, exponent) * floats(self.n) - order
        lead = (rule.times - origin) / rule.times
        terms = jnp.exp(order * jnp.log(rule.times) + log_survival)
        before = terms[0] * lead[0] ** order
        inside = jnp.sum(rule.weights * terms * lead ** (order - 1))
        after = jnp.where(is_light, 0, terms[-1] / jnp.where(excess > 0, excess, 1))
        return jnp.where(is_light | (excess > 0), before + order * (inside + after), jnp.inf)

    def _integrated(self, integral: Integral, order: int, *others: Numeric) -> Points:
        """Double the panels until two rules agree. Under `jit` there are two rules, and it can only warn."""
        is_known = is_eager((self, others))

        def by_rule(span: Span, panels: int) -> tuple[Points, Reals]:
            """The integral, and the survival at the end of the span."""
            rule = rule_over(span, panels)
            # The survival is taken a little outside the ends, so that an atom there counts once.
            nudges = np.zeros(rule.times.size)
            nudges[[0, -1]] = np.array([-1, 1]) * (4e-13 if in_float64() else 1.2e-5)
            log_survival = self._log_survival(rule.times * floats(1 + nudges))
            return integral(span, rule, log_survival), jnp.exp(log_survival[-1])

        def refined() -> Points:
            traits = transform_of(self.law).traits()
            tolerance = 1e-3 if traits.sampled or not in_float64() else 1e-7
            span = span_of(self.law, floats(self.n), order, is_known)
            panels = _PANELS
            with held_warnings(), exploring():
                crude, _ = by_rule(span, panels // 2)
            while True:
                value, left = by_rule(span, panels)
                is_rough = stop_gradient(jnp.abs(value - crude) > tolerance * jnp.abs(value))
                if not is_known or not is_rough.any() or panels > _MOST_PANELS:
                    break
                crude = value
                panels *= 2
            if traits.sampled:
                # Unless walkers are lost, only censoring leaves some of them at the end.
                is_unknown = traits.censored | (floats(self.law.tail().exponent) > 0)
                value = cautioned(value, is_unknown & (left > 1e-4) & jnp.isfinite(value), _CENSORED)
            is_short = span.is_short & (jnp.abs(value) < jnp.inf)
            return cautioned(value, is_rough | is_short | jnp.isnan(value), _UNRESOLVED)

        return self._evaluated(refined, *others)

    def _evaluated(self, work: Callable[[], Points], *others: Numeric) -> Points:
        return self._checked_against_walkers(_in_full_precision(self, work, *others))

    def _checked_against_walkers(self, result: Points) -> Points:
        """`result`, after a warning if it rests on a few walkers. The fastest of n is among the quickest
        1 / n of them."""
        law = self.law
        searchers = floats(self.n)
        if not isinstance(law, Derived):
            return result
        with held_warnings(), exploring():
            sizes = [sample.size() for sample in samples_in(law.as_transform())]
        if not sizes:
            return result
        is_few = jnp.min(jnp.stack(sizes)) < FEW_EVENTS * searchers
        return cautioned(result, is_few & (searchers > 1), _FEW_WALKERS)

    def _checked_against_tail(self, moment: Reals, order: int) -> Reals:
        """`moment`, after a warning if it comes from a sample and its estimate has no finite variance."""
        if not transform_of(self.law).traits().sampled:
            return moment
        is_heavy = floats(self.tail().exponent) <= 2 * order
        return cautioned(moment, is_heavy & jnp.isfinite(moment), _HEAVY_SAMPLE)


def _searchers(n: Numeric) -> Parameter:
    count = checked(n, "n", "at least 1", lambda v: v >= 1)
    if count.ndim:
        raise InputError(Argument("n"), " must be one number. For several, use jax.vmap or a loop.")
    return count


def _complement(s: Points, rule: Rule, log_survival: Reals) -> Points:
    """s times the transform of the survival."""
    survival = jnp.exp(log_survival)

    def at(s: Points) -> Points:
        x = s[:, None] * rule.times[None]
        inside = jnp.sum(x * jnp.exp(-x) * (rule.weights * survival)[None], axis=1)
        return -jnp.expm1(-x[:, 0]) * survival[0] + inside + jnp.exp(-x[:, -1]) * survival[-1]

    value = map_in_batches(at, s.ravel(), _NUMBERS_AT_ONCE // rule.times.size).reshape(s.shape)
    # Left of 0 the integrand grows against the survival, and may still matter where the rule ends.
    log_left = log_survival[-1] - s.real * rule.times[-1]
    is_cut = (s.real < 0) & (log_left > jnp.log(10 * negligible() * jnp.abs(1 - value)))
    return cautioned(value, stop_gradient(is_cut), _UNRESOLVED)


def _in_full_precision(law: Law, work: Callable[[], Points], *others: Numeric) -> Points:
    """As for any law, an untraced call works in float64 and rounds to the caller's precision."""
    if not is_eager((law, others)):
        return work()
    with float64():
        result = np.asarray(work())
    return rounded(result)
