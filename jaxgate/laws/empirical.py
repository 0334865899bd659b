"""The law of a list of measured or simulated times."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values, argument, floats, non_negative, precise
from .._errors import InputError, warn
from . import variates
from .base import Law, Tail, transform_pair
from .compression import BATCHES
from .inversion import PDF, SURVIVAL, Traits
from .sample import Sample, jackknife_error
from .variates import Words


class Empirical(Law):
    """Every given time is equally likely. A time of `inf` never ends.

    `censored` marks times at which observation stopped before the event. `counts` gives how often each
    time was seen. The transform costs the same at any sample size; the density is a smoothed estimate.
    """

    _sample: Sample
    _sorted: Values  # None when the times alone do not define the distribution.
    _first_censored: Values
    _censored: bool = eqx.field(static=True)
    _defective: bool = eqx.field(static=True)
    _words: ClassVar[int] = 1

    def __init__(self, times: Values, *, censored: Values = None, counts: Values = None):
        times = np.asarray(argument(times, "The times"))
        if times.ndim != 1 or times.size == 0:
            raise InputError(
                f"Empirical needs a list of at least one time, not an array of shape {times.shape}."
            )
        lost = times == np.inf
        non_negative(np.where(lost, 0, times), "Each time")
        stopped = _column(censored, times, "censored", 0).astype(bool) & ~lost
        # A fixed shuffle, because sorted or drifting input would make the batches unlike independent ones.
        generator = np.random.default_rng(0)
        if counts is None:
            batch, shares, rows = generator.permutation(times.size) % BATCHES, None, slice(None)
        else:
            counts = _column(counts, times, "counts", 1)
            if np.any(counts % 1) or not counts.any():
                raise InputError("counts must be whole numbers, and not all 0.")
            shares = generator.multinomial(counts.astype(np.int64), np.full(BATCHES, 1 / BATCHES))
            rows, batch = np.nonzero(shares)  # type: ignore[assignment]
            shares = shares[rows, batch].astype(float)
        outcome = np.where(lost, -1, stopped)
        self._sample = Sample.of(times[rows], batch, outcome[rows], 2, shares)
        self._censored, self._defective = bool(stopped.any()), bool(lost.any())
        self._first_censored = np.array(times[stopped].min(initial=np.inf))
        if counts is not None and counts.sum() <= 2**24:
            times, counts = np.repeat(times, counts.astype(int)), None
        self._sorted = None if self._censored or counts is not None else np.sort(times)

    def laplace(self, s: Values) -> Array:
        return transform_pair(self, s)[0]

    def complement(self, s: Values) -> Array:
        return transform_pair(self, s)[1]

    def mean(self) -> Array:
        if self._censored:
            warn("Some times are censored, so this mean is only a lower bound.")
        return _mean(self)

    def stderr(self) -> Array:
        """The standard error of the mean."""
        return _stderr(self)

    def tail(self) -> Tail:
        return Tail(0.0, self._sample.probabilities()[1][0]) if self._defective else Tail(np.inf, 0.0)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.choice(key, floats(self._pool()), shape)

    def _mean_or_bound(self) -> Array:
        return _mean(self)

    def _tail_if_ended(self) -> Tail:
        return Tail(np.inf, 0.0)

    def _pool(self) -> Values:
        if self._sorted is None or self._defective:
            raise InputError("An Empirical law can be simulated only from plain, finite, uncensored times.")
        return self._sorted

    def _pair(self, s: Array) -> tuple[Array, Array]:
        value, fall = self._sample.split(s)
        weights, lost = self._sample.probabilities()
        return value[..., 0, 0], fall[..., 0, 0] + lost[0] + jnp.sum(weights[0, 1])

    def _curve(self, kind: int, t: Values, logarithm: bool) -> Array:
        if kind == PDF or self._sorted is None:
            return super()._curve(kind, t, logarithm)
        size = self._sorted.size
        ended = jnp.searchsorted(
            floats(self._sorted), jnp.minimum(floats(t), jnp.finfo(jnp.result_type(float)).max), "right"
        )
        value = floats(size - ended if kind == SURVIVAL else ended) / size
        return jnp.log(value) if logarithm else value

    def _quantile(self, q: Values) -> Array:
        if self._sorted is None:
            return super()._quantile(q)
        rank = jnp.ceil(floats(q) * self._sorted.size * (1 - jnp.finfo(floats(q).dtype).eps)).astype(int)
        return floats(self._sorted)[jnp.maximum(rank - 1, 0)]

    def _converges(self, s: Array) -> Array:
        return self._sample.converges(s) & (not self._censored)

    def _traits(self) -> Traits:
        return Traits(sampled=True, censored=self._censored)

    def _horizon(self) -> Values:
        return self._first_censored

    def _draw(self, words: Words) -> tuple[Array, bool]:
        pool = self._pool()
        return pool[variates.below(words[0], jnp.uint32(pool.size))], True


@precise
def _mean(law: Empirical) -> Array:
    return jnp.where(law._defective, jnp.inf, law._sample.elapsed()[0])


@precise
def _stderr(law: Empirical) -> Array:
    return jackknife_error(_mean, law)


def _column(values: Values, times: np.ndarray, name: str, default: float) -> np.ndarray:
    if values is None:
        return np.full(times.shape, default)
    values = non_negative(values, name)
    if values.shape != times.shape:
        raise InputError(f"{name} has shape {values.shape}, but the times have shape {times.shape}.")
    return values
