"""The one interface for every random time."""

import abc
import functools
import threading
from collections.abc import Callable
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import Argument, InputError, warn
from ..base.types import Flags, Key, Numeric, Parameter, Points, Reals, Tree
from ..inputs.checks import as_array, as_key, as_times, non_negative, probability, whole_number
from ..tracing.arrays import (
    divide,
    epsilon,
    floats,
    in_float64,
    is_traced,
    map_in_batches,
    rounded,
    safe_log,
    stop_gradient,
)
from ..tracing.compiling import precise
from ..tracing.signals import cautioned
from . import curves, near_zero
from .near_zero import NearZero
from .quantile_table import quantile_table
from .transform import Curve, Pair, Scales, Tail, Transform
from .variates import Randomness

Result = TypeVar("Result", Reals, Parameter)
_MOST_ORDERS = 8


class Law(eqx.Module):
    """The probability distribution of a random time T, such as a wait or a reaction time.

    Every law has the methods below. Laws are immutable, and pass through `jit`, `vmap` and `grad`.

    A law of your own needs only `laplace`. Moments and the tail then come from its values near s = 0, and
    distributions from Laplace inversion. Override any other method to give what you know: the built-in laws
    use nothing else.

    Examples:
        >>> class Decay(jg.Law):
        ...     def laplace(self, s):
        ...         return 1 / (1 + s)
        >>> round(float(Decay().survival(1.0)), 3)
        0.368
    """

    # Whether `laplace` and `complement` keep their digits near s = 0, and can be differentiated there.
    smooth_at_zero: ClassVar[bool] = False
    # Whether an array among the fields has one entry a node.
    parameters_by_node: ClassVar[bool] = False

    def __hash__(self) -> int:
        # The fields are arrays, which have no hash, and `jax.jit(law.pdf)` needs one.
        return hash(type(self))

    def __repr__(self) -> str:
        return eqx.tree_pformat(self, short_arrays=False)

    @abc.abstractmethod
    def laplace(self, s: Numeric) -> Points:
        """Return the Laplace transform E[exp(-s T)] at each real or complex `s`."""

    def complement(self, s: Numeric) -> Points:
        """Return 1 - laplace(s) at each `s`. It keeps its digits where `s` is small."""
        return transform_pair(Formula(self), s).complement

    def laplace_converges(self, s: Reals) -> Flags:
        """Return whether `laplace` may be used at a real `s` below 0, as an accurate far tail needs."""
        return jnp.zeros(s.shape, bool)

    def laplace_bounds(self, s: Numeric) -> tuple[Reals, Reals]:
        """Return the least and the greatest `laplace(s)` that a censored sample allows, for a real `s`."""
        s = non_negative(s, "s")
        transform = transform_of(self)
        low = self.laplace(s)
        if not transform.traits().censored:
            return low, low
        return low, low + self.complement(0.0) * jnp.exp(-floats(s) * floats(transform.scales().horizon))

    def mean(self) -> Reals:
        """Return the mean time. It is infinite if the time may never end, or if its tail is heavy."""
        return _examined_moment(self, 1)

    def variance(self) -> Reals:
        """Return the variance of the time, which may be infinite."""
        return _examined_moment(self, 2)

    def moment(self, n: int) -> Reals:
        """Return the moment E[T^n], for a whole `n` up to 8."""
        n = moment_order(n)
        if n < 2:
            return floats(self.mean()) if n else jnp.ones_like(floats(self.mean()))
        if transform_of(self).traits().censored:
            raise InputError("Higher moments are unknown, because some samples are censored.")
        return doubted(moment_of(transform_of(self), n), self, n)

    def tail(self) -> Tail:
        """Return the `Tail`: the power law that the survival function follows at long times."""
        return _examined_tail(self)

    def erlang_stages(self) -> Parameter | float:
        """Return how sharp the law is, as the number of equal exponential steps whose sum is as regular."""
        return _examined_stages(self)

    def pdf(self, t: Numeric) -> Reals:
        """Return the probability density at each time `t`."""
        return curves.evaluate(transform_of(self), Curve.PDF, as_times(t), False)

    def survival(self, t: Numeric) -> Reals:
        """Return the survival function P(T > t) at each time `t`."""
        return curves.evaluate(transform_of(self), Curve.SURVIVAL, as_times(t), False)

    def cdf(self, t: Numeric) -> Reals:
        """Return the distribution function P(T <= t) at each time `t`."""
        return curves.evaluate(transform_of(self), Curve.CDF, as_times(t), False)

    def log_pdf(self, t: Numeric) -> Reals:
        """Return the logarithm of `pdf` at each time `t`. It keeps its digits far into the tails."""
        return curves.evaluate(transform_of(self), Curve.PDF, as_times(t), True)

    def log_survival(self, t: Numeric) -> Reals:
        """Return the logarithm of `survival` at each time `t`. It keeps its digits far into the tails."""
        return curves.evaluate(transform_of(self), Curve.SURVIVAL, as_times(t), True)

    def log_cdf(self, t: Numeric) -> Reals:
        """Return the logarithm of `cdf` at each time `t`. It keeps its digits far into the tails."""
        return curves.evaluate(transform_of(self), Curve.CDF, as_times(t), True)

    def quantile(self, q: Numeric) -> Reals:
        """Return the least time t with cdf(t) >= q, for each probability `q`."""
        return curves.quantile(transform_of(self), probability(q, "q"))

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        """Return an array of independent draws of this `shape`, from a JAX `key` or a seed."""
        raise InputError(f"{type(self).__name__} cannot be simulated: it has no sample(key, shape) method.")

    def draw_one(self, random: Randomness) -> Reals:
        """Return one float32 draw for each walker that the engine steps, from the variates of `random`.

        A law of your own may define this to simulate faster than by `sample`.
        """
        return random.by_key(lambda key: self.sample(key, ()))

    def draw_sum(self, count: Reals, random: Randomness) -> Reals | None:
        """Return the sum of `count` draws from `random` for each walker, or None if it has no closed form.

        With such a sum the engine counts hops, and draws their time at once.
        """
        return None


class Derived(Law):
    """A law that jaxgate computes or estimates, and so knows more of than a formula tells."""

    smooth_at_zero: ClassVar[bool] = True

    @abc.abstractmethod
    def as_transform(self) -> Transform:
        """For jaxgate's own use."""

    def has_gates_on_targets(self) -> bool:
        """For jaxgate's own use: whether its gate is a `Gate.per_target`."""
        return False

    def laplace(self, s: Numeric) -> Points:
        return transform_pair(self.as_transform(), s).value

    def complement(self, s: Numeric) -> Points:
        return transform_pair(self.as_transform(), s).complement

    def mean(self) -> Reals:
        if self.as_transform().traits().censored:
            warn("Some samples are censored, so this mean is only a lower bound.")
        return doubted(moment_of(self.as_transform(), 1), self, 1)

    def variance(self) -> Reals:
        if self.as_transform().traits().censored:
            raise InputError("The variance is unknown, because some samples are censored.")
        transform = self.as_transform()
        if (mean := transform.known_moment(1)) is not None:
            second = transform.known_moment(2) or 0.0
            return rounded(max(second - mean * mean, 0.0) if second < np.inf else np.inf)
        return doubted(_derived_variance(transform), self, 2)

    def tail(self) -> Tail:
        return _tail(self.as_transform())

    def sample(self, key: Key, shape: tuple[int, ...] = ()) -> Reals:
        """An array of independent draws of this `shape`, from a JAX `key` or a seed.

        They come from a table of quantiles, and are differentiable only if the law is traced.
        """
        keys = jax.random.split(as_key(key))
        transform = self.as_transform()
        if is_traced(transform):
            return self.quantile(jax.random.uniform(keys[0], shape))
        with jax.ensure_compile_time_eval():
            table = quantile_table(transform)
        return floats(table.times(jax.random.uniform(keys[0], shape), jax.random.logistic(keys[1], shape)))


def transform_of(law: Law) -> Transform:
    return law.as_transform() if isinstance(law, Derived) else Formula(law)


def overrides(law: Law, method: str) -> bool:
    return getattr(type(law), method) is not getattr(Law, method)


class Formula(Transform):
    """The transform of a law that is known by its methods."""

    law: Law

    def pair(self, s: Points) -> Pair:
        law = self.law
        if law.smooth_at_zero:
            value = law.laplace(s)
            return Pair(value, law.complement(s) if overrides(law, "complement") else 1 - value)
        found = _examined(law)
        fall, close = found.fall(s)
        # At 0 a smooth formula serves for every order. Elsewhere nearby it would lose digits.
        close = jnp.where(s == 0, ~found.smooth, close)
        safe = jnp.where(close, found.rate, s)
        value = floats(law.laplace(safe))
        complement = law.complement(safe) if overrides(law, "complement") else 1 - value
        complement -= stop_gradient(jnp.where(s == 0, complement - found.lost, 0))
        return Pair(
            jnp.where(close, 1 - found.lost - fall, value), jnp.where(close, found.lost + fall, complement)
        )

    def mean(self) -> Reals:
        return (
            floats(self.law.mean()) if overrides(self.law, "mean") else _examined(self.law).central_moment(1)
        )

    def variance(self) -> Reals:
        return (
            floats(self.law.variance())
            if overrides(self.law, "variance")
            else _examined(self.law).central_moment(2)
        )

    def tail(self) -> Tail:
        return self.law.tail()

    def tail_if_ended(self) -> Tail:
        return self.law.tail() if overrides(self.law, "tail") else _examined(self.law).tail

    def converges(self, s: Reals) -> Flags:
        return self.law.laplace_converges(s)

    def closed_forms(self) -> dict[Curve, Callable[[Reals], Reals]]:
        found: dict[Curve, Callable[[Reals], Reals]] = {}
        for curve in Curve:
            name = curve.name.lower()
            if overrides(self.law, f"log_{name}"):
                found[curve] = getattr(self.law, f"log_{name}")
            elif overrides(self.law, name):
                found[curve] = functools.partial(_logarithm, getattr(self.law, name))
        return found

    def scales(self) -> Scales:
        law = stop_gradient(self.law)
        if not law.smooth_at_zero:
            rate = _examined(law).rate
        else:
            # A law with no mean has its scale in its tail.
            mean = floats(law.mean())
            exponent, amplitude = map(floats, law.tail())
            rate = jnp.where(jnp.isinf(mean), amplitude ** (-1 / exponent), divide(jnp.ones_like(mean), mean))
        stages = floats(law.erlang_stages())
        return Scales(jnp.max(rate), jnp.max(stages), jnp.max(rate * stages))


def _logarithm(function: Callable[[Reals], Reals], t: Reals) -> Reals:
    return safe_log(floats(function(t)))


def transform_pair(transform: Transform, s: Numeric) -> Pair:
    """`transform.pair`, checked and compiled."""
    return _pair(transform, as_array(s, "s"))


def doubted(result: Result, tree: Tree, order: int) -> Result:
    """`result`, after a warning for each formula in `tree` whose moment of this order is not sure."""

    def is_formula(node: object) -> bool:
        return isinstance(node, Law) and not isinstance(node, Derived)

    for law in jax.tree.leaves(tree, is_leaf=is_formula):
        if is_formula(law) and not law.smooth_at_zero:
            result = cautioned(
                result,
                _is_unsure(law, order),
                f"The moment of order {order} of {type(law).__name__} cannot be read off its transform near "
                "s = 0 to the usual accuracy. Give it mean, variance and tail methods.",
            )
    return result


@precise
def _is_unsure(law: Law, order: int) -> Flags:
    found = _examined(law)
    if order > near_zero.ORDERS:
        return ~found.smooth & (found.tail.exponent > order)
    return found.errors[order - 1] > (1e-6 if in_float64() else 1e-2)


_consulting = threading.local()


@precise
def _read_off(law: Law) -> NearZero:
    return near_zero.examine(law.laplace)


def _examined(law: Law) -> NearZero:
    """What the law's own methods state takes the place of what is read off its transform."""
    found = _read_off(law)
    # They may in turn call the defaults, which then must not ask them again.
    if getattr(_consulting, "law", None) is type(law):
        return found
    outer = getattr(_consulting, "law", None)
    _consulting.law = type(law)
    try:
        if overrides(law, "tail"):
            found = found._replace(tail=Tail(*map(floats, law.tail())))
        for order, method in enumerate(("mean", "variance"), 1):
            if overrides(law, method):
                found = found.with_central_moment(order, floats(getattr(law, method)()))
        return found
    finally:
        _consulting.law = outer


@precise
def _examined_tail(law: Law) -> Tail:
    found = _examined(law)
    return Tail(
        jnp.where(found.lost > 0, 0, found.tail.exponent),
        jnp.where(found.lost > 0, found.lost, found.tail.amplitude),
    )


def _examined_moment(law: Law, order: int) -> Reals:
    return doubted(_central_moment(law, order), law, order)


@precise
def _central_moment(law: Law, order: int) -> Reals:
    return _examined(law).central_moment(order)


@precise
def _examined_stages(law: Law) -> Reals:
    found = stop_gradient(_examined(law))
    first, second, _ = found.coefficients
    spread = jnp.maximum(2 * second - first**2, 0)
    regular = jnp.where(second > 0, first**2 / jnp.where(spread > 1e5 * epsilon() * second, spread, 0), 1)
    return jnp.maximum(regular, near_zero.stages(stop_gradient(law).laplace, found.rate))


@precise
def _pair(transform: Transform, s: Parameter) -> Pair:
    value, complement = map_in_batches(transform.prepared().pair, floats(s).ravel(), 2**12)
    return Pair(value.reshape(s.shape), complement.reshape(s.shape))


def moment_order(n: int) -> int:
    n = whole_number(n, "n", 0)
    if n > _MOST_ORDERS:
        raise InputError(Argument("n"), f" must be at most {_MOST_ORDERS}, not {n}.")
    return n


def moment_of(transform: Transform, order: int) -> Reals:
    known = transform.known_moment(order)
    return _moment(transform, order) if known is None else rounded(known)


@precise
def _moment(transform: Transform, order: int) -> Reals:
    return transform.prepared().mean() if order == 1 else transform.moment(order)


@precise
def _derived_variance(transform: Transform) -> Reals:
    return transform.variance()


@precise
def _tail(transform: Transform) -> Tail:
    exponent, amplitude = transform.tail()
    return Tail(floats(exponent), floats(amplitude))
