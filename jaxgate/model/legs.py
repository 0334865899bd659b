"""The trips of an ungated walk between targets, seen through their Laplace transforms.

With K targets there are 1 + K legs: leg 0 begins at the start, and leg 1 + k on leaving target k.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import Values, floats, precise
from .._errors import warn
from ..laws.base import Law, Tail, transform_pair
from ..laws.inversion import Traits


class Legs(eqx.Module):
    @abc.abstractmethod
    def split(self, s: Array) -> tuple[Array, Array]:
        """E[exp(-s T); the leg ends on the target], and its fall from s = 0, by (..., leg, target)."""

    @abc.abstractmethod
    def unfinished(self) -> Array:
        """By leg, the chance that it is lost or censored."""

    @abc.abstractmethod
    def elapsed(self) -> Array:
        """By leg, the mean duration. It has no meaning where `defective`, or where the tail is heavy."""

    @abc.abstractmethod
    def tail(self) -> Tail:
        """By leg, the tail of the trips that end."""

    @abc.abstractmethod
    def converges(self, s: Array) -> Array:
        """Whether `split` may be used at a real s < 0."""

    @abc.abstractmethod
    def traits(self) -> Traits: ...

    def defective(self) -> Array:
        """By leg, whether it can be lost."""
        return self.unfinished() > 0

    def noise(self) -> Values:
        return 0.0

    def horizon(self) -> Values:
        return np.inf

    def refined(self) -> "Legs | None":
        return None

    def batch(self) -> int:
        """How many gates a sweep may evaluate at once."""
        return 256

    def drop(self, s: Array, shift: Array) -> tuple[Array, Array, Array, Array]:
        """F(s), 1 - F(s) over all targets, F(s + shift) and F(s) - F(s + shift), for the shifts on a last
        axis."""
        values, falls = self.split(jnp.concatenate([s[..., None], s[..., None] + shift], axis=-1))
        value, fall = values[..., :1, :, :], falls[..., :1, :, :]
        # The smaller of the two forms loses fewer digits.
        early = jnp.abs(fall) < jnp.abs(value)
        drop = jnp.where(early, falls[..., 1:, :, :] - fall, value - values[..., 1:, :, :])
        complement = fall[..., 0, :, :].sum(axis=-1) + self.unfinished()[(None,) * s.ndim]
        return value[..., 0, :, :], complement, values[..., 1:, :, :], drop


class Given(Legs):
    """One target, with the two legs given as laws."""

    first: Law
    excursion: Law

    def split(self, s: Array) -> tuple[Array, Array]:
        pairs = [law._pair(s) for law in (self.first, self.excursion)]
        value, complement = (jnp.stack(part, axis=-1) for part in zip(*pairs))
        return value[..., None], (complement - self.unfinished()[(None,) * s.ndim])[..., None]

    def unfinished(self) -> Array:
        return jnp.stack([law.complement(jnp.zeros(())) for law in (self.first, self.excursion)])

    def defective(self) -> Array:
        return jnp.stack([floats(law.tail().exponent) == 0 for law in (self.first, self.excursion)])

    def elapsed(self) -> Array:
        means = jnp.stack([floats(law._mean_or_bound()) for law in (self.first, self.excursion)])
        return jnp.where(jnp.isinf(means), 0, means)

    def tail(self) -> Tail:
        tails = [law._tail_if_ended() for law in (self.first, self.excursion)]
        return Tail(*(jnp.stack([floats(x) for x in part]) for part in zip(*tails)))

    def converges(self, s: Array) -> Array:
        return self.first._converges(s) & self.excursion._converges(s)

    def traits(self) -> Traits:
        return self.first._traits() | self.excursion._traits()

    def noise(self) -> Values:
        return self.first._noise() + self.excursion._noise()

    def horizon(self) -> Values:
        return jnp.minimum(floats(self.first._horizon()), floats(self.excursion._horizon()))


class Hops(eqx.Module):
    """How many waits each leg takes: all that a network contributes when it has one waiting law."""

    @abc.abstractmethod
    def split(self, psi: Array, complement: Array) -> tuple[Array, Array]:
        """`Legs.split`, given the transform of one wait and 1 minus it."""

    @abc.abstractmethod
    def unfinished(self) -> Array: ...

    @abc.abstractmethod
    def mean(self) -> Array:
        """By leg, the mean number of waits, with lost trips as 0."""

    @abc.abstractmethod
    def converges(self, psi: Array, complement: Array) -> Array: ...

    def tail(self, waiting: Law) -> Tail:
        exponent, amplitude = map(floats, waiting.tail())
        return Tail(jnp.where(self.mean() > 0, exponent, jnp.inf), amplitude * self.mean())

    def defective(self) -> Array:
        return self.unfinished() > 0

    def traits(self) -> Traits:
        return Traits()

    def noise(self) -> Values:
        return 0.0

    def horizon(self) -> Values:
        return np.inf

    def refined(self, waiting: Law) -> Legs | None:
        return None


class Subordinated(Legs):
    """Hop counts and the one law of their waits: F(s) = E[psi(s)^hops]."""

    hops: Hops
    waiting: Law
    # False where `waiting` is only a unit of time, because `hops` holds each node's own rate.
    replaceable: bool = eqx.field(static=True, default=True)

    def split(self, s: Array) -> tuple[Array, Array]:
        return self.hops.split(*self.waiting._pair(s))

    def unfinished(self) -> Array:
        return self.hops.unfinished()

    def defective(self) -> Array:
        return self.hops.defective()

    def elapsed(self) -> Array:
        wait = floats(self.waiting.mean())
        return self.hops.mean() * jnp.where(jnp.isinf(wait), 0, wait)

    def tail(self) -> Tail:
        return self.hops.tail(self.waiting)

    def converges(self, s: Array) -> Array:
        return self.waiting._converges(s) & self.hops.converges(*self.waiting._pair(s))

    def traits(self) -> Traits:
        return self.hops.traits() | self.waiting._traits()

    def noise(self) -> Values:
        return self.hops.noise()

    def horizon(self) -> Values:
        return floats(self.hops.horizon()) * self.waiting.mean() if self.hops.traits().censored else np.inf

    def refined(self) -> Legs | None:
        return self.hops.refined(self.waiting)


def log_of_transform(psi: Array, complement: Array) -> Array:
    near_one = jnp.abs(complement) < 0.5
    far = jnp.where(near_one, 1, jnp.where(jnp.abs(psi) < 1e-36, 1e-36, psi))
    return jnp.where(near_one, jnp.log1p(-jnp.where(near_one, complement, 0)), jnp.log(far))


class Leg(Law):
    """The duration of one leg, whichever target ends it."""

    _legs: Legs
    _index: int = eqx.field(static=True)

    def laplace(self, s: Values) -> Array:
        return transform_pair(self, s)[0]

    def complement(self, s: Values) -> Array:
        return transform_pair(self, s)[1]

    def mean(self) -> Array:
        if self._traits().censored:
            warn("Some samples are censored, so this mean is only a lower bound.")
        return self._mean_or_bound()

    def tail(self) -> Tail:
        lost, ended = self._legs.defective()[self._index], self._tail_if_ended()
        return Tail(
            jnp.where(lost, 0, ended.exponent),
            jnp.where(lost, self._legs.unfinished()[self._index], ended.amplitude),
        )

    def _mean_or_bound(self) -> Array:
        return _leg_mean(self)

    def _tail_if_ended(self) -> Tail:
        return jax.tree.map(lambda x: x[self._index], self._legs.tail())

    def _pair(self, s: Array) -> tuple[Array, Array]:
        value, fall = (part[..., self._index, :].sum(axis=-1) for part in self._legs.split(s))
        return value, fall + self._legs.unfinished()[self._index]

    def _converges(self, s: Array) -> Array:
        return self._legs.converges(s)

    def _traits(self) -> Traits:
        return self._legs.traits()

    def _noise(self) -> Values:
        return self._legs.noise()

    def _horizon(self) -> Values:
        return self._legs.horizon()

    def _refined(self) -> Law | None:
        legs = self._legs.refined()
        return None if legs is None else Leg(legs, self._index)


@precise
def _leg_mean(leg: Leg) -> Array:
    return jnp.where(leg.tail().exponent > 1, leg._legs.elapsed()[leg._index], jnp.inf)
