"""The first of several independent searchers."""

import warnings
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import epsilon, float64, floats, in_float64, is_eager, is_traced, rounded, stop_gradient
from .._checks import as_array, as_key, as_times, checked, of_type, probability, whole_number
from .._errors import AccuracyWarning, Argument, InputError
from .._signals import cautioned, exploring
from .._text import call_text, shown
from .._types import Key, Numeric, Parameter, Points, Reals
from .base import Law, transform_of
from .parametric import log_one_minus
from .transform import Tail

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = 48
_MOST_PANELS = 1600


class _Rule(NamedTuple):
    """A quadrature in log time. The survival is flat before the first of the times, and after the last."""

    times: Reals
    weights: Reals  # 0 at those two.
    survival: Reals
    last_power: Reals  # The local exponent of the survival there.


class Fastest(Law):
    """The `Law` of the first of `n` independent searchers, each with its own gate.

    Its curves follow from those of `law`. Its moments and its transform are integrals of its survival.

    Args:
        law: The time of one searcher, such as a `ReactionTime` or a `Run`.
        n: How many there are.

    Example:
        >>> round(float(jg.Fastest(jg.Exponential(rate=1.0), 4).mean()), 3)
        0.25
    """

    law: Law
    n: Parameter
    smooth_at_zero: ClassVar[bool] = True

    def __init__(self, law: Law, n: Numeric):
        of_type(law, Law, "law")
        self.law = law
        self.n = _searchers(n if is_traced(n) else whole_number(n, "n"))

    def __repr__(self) -> str:
        return call_text("Fastest", law=repr(self.law), n=shown(self.n))

    def log_survival(self, t: Numeric) -> Reals:
        return _in_full_precision(self, lambda: floats(_searchers(self.n)) * self._log_survival_of_one(t), t)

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
        return log_one_minus(self.log_survival(t))

    def log_pdf(self, t: Numeric) -> Reals:
        def log_density() -> Reals:
            n = floats(_searchers(self.n))
            others = jnp.maximum(self._log_survival_of_one(t), jnp.finfo(n.dtype).min) * (n - 1)
            return jnp.log(n) + self.law.log_pdf(t) + others

        return _in_full_precision(self, log_density, t)

    def pdf(self, t: Numeric) -> Reals:
        return jnp.exp(self.log_pdf(t))

    def quantile(self, q: Numeric) -> Reals:
        q = probability(q, "q")
        return _in_full_precision(
            self, lambda: self.law.quantile(-jnp.expm1(jnp.log1p(-floats(q)) / self.n)), q
        )

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        key = as_key(key)
        size = int(np.prod(shape))
        if is_traced(self.n) or size * self.n > 10**8:
            return self.quantile(jax.random.uniform(key, shape))
        return jnp.min(self.law.sample(key, (*shape, int(self.n))), axis=-1)

    def tail(self) -> Tail:
        exponent, amplitude = map(floats, self.law.tail())
        return Tail(exponent * self.n, amplitude**self.n)

    def erlang_stages(self) -> Parameter | float:
        return self.law.erlang_stages()

    def mean(self) -> Reals:
        return self.moment(1)

    def variance(self) -> Reals:
        def spread() -> Reals:
            second = self.moment(2)
            return jnp.maximum(second - jnp.where(jnp.isinf(second), 0, self.mean()) ** 2, 0)

        return _in_full_precision(self, spread)

    def moment(self, n: int) -> Reals:
        order = whole_number(n, "n", 0)
        if order == 0:
            return jnp.ones(())

        def integral(rule: _Rule) -> Reals:
            terms = rule.times**order * rule.survival
            power = jnp.where(rule.last_power > order, rule.last_power, jnp.inf)
            total = terms[0] + order * (jnp.sum(rule.weights * terms) + terms[-1] / (power - order))
            return jnp.where(floats(self.tail().exponent) > order, total, jnp.inf)

        return self._integrated(integral)

    def complement(self, s: Numeric) -> Points:
        s = as_array(s, "s")
        return self._integrated(lambda rule: _complement(rule, floats(s)), s)

    def laplace(self, s: Numeric) -> Points:
        return _in_full_precision(self, lambda: 1 - self.complement(s), s)

    def _integrated(self, integral: Callable[[_Rule], Points], *others: Numeric) -> Points:
        """With twice the panels until two rules agree. Under `jit` it can only warn."""
        is_known = is_eager((self, others))
        is_sampled = transform_of(self.law).traits().sampled

        def refined() -> Points:
            tolerance = 1e-3 if is_sampled or not in_float64() else 1e-7
            span = self._span()
            panels = _PANELS
            crude = integral(self._rule(span, panels // 2))
            while True:
                value = integral(self._rule(span, panels))
                is_rough = stop_gradient(jnp.abs(value - crude) > tolerance * jnp.abs(value))
                if not is_known or not is_rough.any() or panels > _MOST_PANELS:
                    message = "An integral over the survival of the fastest searcher is not resolved."
                    return cautioned(value, is_rough, message)
                crude = value
                panels *= 2

        return _in_full_precision(self, refined, *others)

    def _span(self) -> Reals:
        """Between these two times lies all but a negligible part of it."""
        n = floats(self.n)
        rare = 1e-11 if in_float64() else 1e-5
        # Only a range is wanted, so its accuracy does not matter.
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning), exploring():
            at_once, ever = floats(self.law.cdf(np.array([0, np.inf])))
            first = at_once + jnp.maximum(rare / n, 100 * epsilon() * at_once)
            last = jnp.minimum(-jnp.expm1(jnp.log1p(-at_once) - 60 / n), ever * (1 - rare))
            span = self.law.quantile(stop_gradient(jnp.stack([jnp.minimum(first, last), last])))
        return jnp.maximum(span, jnp.finfo(n.dtype).tiny ** 0.8)

    def _rule(self, span: Reals, panels: int) -> _Rule:
        places = np.concatenate([[0], (np.arange(panels)[:, None] + (_NODES + 1) / 2).ravel() / panels, [1]])
        first, last = jnp.log(span)
        # The ends are moved out a little, so that an atom there counts once.
        times = jnp.exp(first + (last - first) * floats(places))
        nudges = (
            np.concatenate([[-1], np.zeros(places.size - 2), [1]]) * 4e-7 * (1e-6 if in_float64() else 30)
        )
        log_survival = self.log_survival(times * floats(1 + nudges))
        fall = (log_survival[-_NODES.size] - log_survival[-1]) / ((last - first) * (1 - places[-_NODES.size]))
        weights = floats(np.pad(np.tile(_WEIGHTS / 2, panels), 1)) * (last - first) / panels
        return _Rule(times, weights, jnp.exp(log_survival), stop_gradient(fall))


def _searchers(n: Numeric) -> Parameter:
    count = checked(n, "n", "at least 1", lambda v: v >= 1)
    if count.ndim:
        raise InputError(Argument("n"), " must be one number. For several, use jax.vmap or a loop.")
    return count


def _complement(rule: _Rule, s: Points) -> Points:
    """s times the transform of the survival."""
    x = s[..., None] * rule.times[(None,) * s.ndim]
    inside = jnp.sum(x * jnp.exp(-x) * (rule.weights * rule.survival)[(None,) * s.ndim], axis=-1)
    return -jnp.expm1(-x[..., 0]) * rule.survival[0] + inside + jnp.exp(-x[..., -1]) * rule.survival[-1]


def _in_full_precision(law: Law, work: Callable[[], Points], *others: Numeric) -> Points:
    """As for any law, an untraced call works in float64 and rounds to the caller's precision."""
    if not is_eager((law, others)):
        return work()
    with float64():
        result = np.asarray(work())
    return rounded(result)
