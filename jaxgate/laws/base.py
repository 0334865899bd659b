"""The one interface for every random time."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values, argument, checked, floats, map_in_batches, non_negative, precise
from .._errors import InputError
from . import curves
from .inversion import CDF, PDF, SURVIVAL, Traits
from .variates import Words


class Tail(NamedTuple):
    """survival(t) ~ amplitude * t^-exponent at long times. A light tail has an infinite exponent.

    An exponent of 0 means that the time is infinite with probability `amplitude`.
    """

    exponent: Values
    amplitude: Values


class Law(eqx.Module):
    """A random time. Laws are immutable and pass through `jit`, `vmap` and `grad`.

    A law of your own needs `laplace`, and `sample` if it is to be simulated. Moments then come from
    autodiff and distributions from Laplace inversion. Add `complement` to keep precision at small s,
    and `tail` if the tail is a power law.
    """

    # How many random words `_draw` takes.
    _words: ClassVar[int] = 2

    def __hash__(self) -> int:
        # The fields are arrays, which have no hash, and `jax.jit(law.pdf)` needs one.
        return hash(type(self))

    @abc.abstractmethod
    def laplace(self, s: Values) -> Array:
        """E[exp(-s T)], for real or complex s."""

    def complement(self, s: Values) -> Array:
        """1 - laplace(s), without cancellation."""
        return 1 - self.laplace(s)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Independent draws."""
        raise InputError(f"{type(self).__name__} cannot be simulated: it has no sample(key, shape) method.")

    def tail(self) -> Tail:
        """The power law that the survival function follows at long times."""
        return Tail(np.inf, 0.0)

    def mean(self) -> Array:
        return _moment(self, 1)

    def variance(self) -> Array:
        if self._traits().censored:
            raise InputError("The variance is unknown, because some samples are censored.")
        return _moment(self, 2)

    def pdf(self, t: Values) -> Array:
        return self._curve(PDF, _times(t), False)

    def survival(self, t: Values) -> Array:
        """P(T > t)."""
        return self._curve(SURVIVAL, _times(t), False)

    def cdf(self, t: Values) -> Array:
        """P(T <= t)."""
        return self._curve(CDF, _times(t), False)

    def log_pdf(self, t: Values) -> Array:
        return self._curve(PDF, _times(t), True)

    def log_survival(self, t: Values) -> Array:
        return self._curve(SURVIVAL, _times(t), True)

    def log_cdf(self, t: Values) -> Array:
        return self._curve(CDF, _times(t), True)

    def quantile(self, q: Values) -> Array:
        """The least time t with cdf(t) >= q."""
        return self._quantile(checked(q, "q", "between 0 and 1", lambda v: (v >= 0) & (v <= 1)))

    def laplace_bounds(self, s: Values) -> tuple[Array, Array]:
        """The range of laplace(s), for real s, that censored samples leave open."""
        s = non_negative(s, "s")
        low = self.laplace(s)
        if not self._traits().censored:
            return low, low
        return low, low + self.complement(0.0) * jnp.exp(-floats(s) * self._horizon())

    def _curve(self, kind: int, t: Values, logarithm: bool) -> Array:
        return curves.evaluate(self, kind, t, logarithm)

    def _quantile(self, q: Values) -> Array:
        return curves.quantile(self, q)

    def _log_curve(self, kind: int, t: Array) -> Array | None:
        """The logarithm of a curve at t >= 0 in closed form, where there is one."""
        return None

    def _pair(self, s: Array) -> tuple[Array, Array]:
        """The transform and its complement, for laws that get both from one computation."""
        return self.laplace(s), self.complement(s)

    def _mean_or_bound(self) -> Array:
        """`mean`, without the warning that censored samples bring."""
        return self.mean()

    def _tail_if_ended(self) -> Tail:
        """The tail of the part that ends, for laws that may never end."""
        return self.tail()

    def _converges(self, s: Array) -> Array:
        """Whether the transform may be used at a real s < 0. The further, the deeper the tails reach."""
        return jnp.zeros(s.shape, bool)

    def _traits(self) -> Traits:
        return Traits()

    def _noise(self) -> Values:
        """The absolute error of the transform, beyond rounding."""
        return 0.0

    def _horizon(self) -> Values:
        """The earliest time at which a sample was censored."""
        return np.inf

    def _refined(self) -> "Law | None":
        """A slower form of this law that has no `_noise`."""
        return None

    def _at(self, node: Values) -> "Law":
        """The law on one node, or on an array of nodes, when parameters are given per node."""
        return jax.tree.map(lambda x: x[node] if self._per_node(x) else x, self)

    def _per_node(self, leaf: Any) -> bool:
        # An array in a user's law may mean anything, so only the built-in laws say yes.
        return False

    def _draw(self, words: Words) -> tuple[Array, Array | bool]:
        """One float32 proposal for each entry of the words, and whether it is accepted."""
        data = jnp.stack([words[0].ravel(), words[1].ravel()], axis=-1)
        keys = jax.random.wrap_key_data(data, impl="threefry2x32")
        draws = jax.vmap(lambda key: self.sample(key, ()))(keys)
        return draws.astype(jnp.float32).reshape(words[0].shape), True

    def _draw_sum(self, count: Array, words: Words) -> tuple[Array, Array | bool] | None:
        """Like `_draw` for a sum of `count` draws, where that has a closed form."""
        return None


def _times(t: Values) -> Values:
    t = argument(t, "t")
    if np.iscomplexobj(t) or (isinstance(t, np.ndarray) and np.isnan(t).any()):
        raise InputError("Times must be real numbers, not NaN or complex.")
    return t


def transform_pair(law: Law, s: Values) -> tuple[Array, Array]:
    """`law._pair`, compiled, for laws in which it is the one real computation."""
    return _compiled_pair(law, argument(s, "s"))


@precise
def _compiled_pair(law: Law, s: Values) -> tuple[Array, Array]:
    s = floats(s)
    return jax.tree.map(lambda x: x.reshape(s.shape), map_in_batches(law._pair, s.ravel(), 2**12))


@precise
def _moment(law: Law, order: int) -> Array:
    """The mean (order 1) or the variance (order 2), from the transform's derivatives at 0."""

    def slope(s: Array) -> Array:
        return jax.jvp(law.complement, (s,), (jnp.ones(()),))[1]

    mean, curvature = jax.jvp(slope, (jnp.zeros(()),), (jnp.ones(()),))
    value = mean if order == 1 else jnp.maximum(-curvature - mean**2, 0)
    return jnp.where(floats(law.tail().exponent) > order, value, jnp.inf)
