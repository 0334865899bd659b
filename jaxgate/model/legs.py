"""The trips of an ungated walk between targets, seen through their Laplace transforms.

With K targets there are 1 + K legs: leg 0 begins at the start, and leg 1 + k on leaving target k.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact

from .._arrays import floats
from .._types import Flags, Points, Reals, Vector
from ..laws.base import Derived, Law, transform_of
from ..laws.parametric import Exponential
from ..laws.transform import Curve, LogCurve, Pair, Scales, Tail, Traits, Transform
from ..markov.propagation import PATIENT
from ..markov.solution import Solution
from .joint import HostWalk

ByLeg = Float[Array, " legs"]


class Split(NamedTuple):
    """E[exp(-s T); the leg ends on the target], and its fall from s = 0."""

    value: Inexact[Array, "... legs targets"]
    fall: Inexact[Array, "... legs targets"]


class MarkovLegs(NamedTuple):
    """Legs whose waits are all exponential, on the host."""

    walk: HostWalk
    rates: Vector  # Of the transit nodes.


class Legs(eqx.Module):
    @abc.abstractmethod
    def split(self, s: Points) -> Split:
        """Legs that keep their whole network give one column for all targets together."""

    @abc.abstractmethod
    def unfinished(self) -> ByLeg:
        """The chance that it is lost or censored."""

    @abc.abstractmethod
    def elapsed(self) -> ByLeg:
        """The mean duration. It has no meaning where `defective`, or where the tail is heavy."""

    @abc.abstractmethod
    def tail(self) -> Tail:
        """By leg, the tail of the trips that end."""

    @abc.abstractmethod
    def converges(self, s: Reals) -> Flags:
        """Whether `split` may be used at a real s < 0."""

    @abc.abstractmethod
    def traits(self) -> Traits: ...

    @abc.abstractmethod
    def scales(self) -> Scales: ...

    def defective(self) -> Bool[Array, " legs"]:
        """Whether it can be lost."""
        return self.unfinished() > 0

    def finer(self) -> "Legs | None":
        """A slower form that has no noise."""
        return None

    def markov(self) -> MarkovLegs | None:
        return None

    def batch(self) -> int:
        """How many values of s may be evaluated at once."""
        return 256


class Given(Legs):
    """One target, with the two legs given as laws."""

    first: Law
    excursion: Law

    @property
    def _both(self) -> tuple[Transform, Transform]:
        return transform_of(self.first), transform_of(self.excursion)

    def split(self, s: Points) -> Split:
        value, complement = (jnp.stack(part, axis=-1) for part in zip(*(leg.pair(s) for leg in self._both)))
        return Split(value[..., None], (complement - self.unfinished()[(None,) * s.ndim])[..., None])

    def unfinished(self) -> ByLeg:
        return jnp.stack([leg.pair(jnp.zeros(())).complement for leg in self._both])

    def defective(self) -> Bool[Array, " legs"]:
        return jnp.stack([floats(leg.tail().exponent) == 0 for leg in self._both])

    def elapsed(self) -> ByLeg:
        means = jnp.stack([leg.mean() for leg in self._both])
        return jnp.where(jnp.isinf(means), 0, means)

    def tail(self) -> Tail:
        tails = [leg.tail_if_ended() for leg in self._both]
        return Tail(*(jnp.stack([floats(x) for x in part]) for part in zip(*tails)))

    def converges(self, s: Reals) -> Flags:
        return self._both[0].converges(s) & self._both[1].converges(s)

    def traits(self) -> Traits:
        return self._both[0].traits() | self._both[1].traits()

    def scales(self) -> Scales:
        return self._both[0].scales() | self._both[1].scales()


class Hops(eqx.Module):
    """How many waits each leg takes: all that a network contributes when it has one waiting law."""

    @abc.abstractmethod
    def split(self, wait: Pair) -> Split:
        """`Legs.split`, given the transform of one wait."""

    @abc.abstractmethod
    def unfinished(self) -> ByLeg: ...

    @abc.abstractmethod
    def mean(self) -> ByLeg:
        """The mean number of waits, with lost trips as 0."""

    @abc.abstractmethod
    def converges(self, wait: Pair) -> Flags: ...

    def tail(self, wait: Transform) -> Tail:
        exponent, amplitude = map(floats, wait.tail())
        return Tail(jnp.where(self.mean() > 0, exponent, jnp.inf), amplitude * self.mean())

    def defective(self) -> Bool[Array, " legs"]:
        return self.unfinished() > 0

    def traits(self) -> Traits:
        return Traits()

    def scales(self) -> Scales:
        """With one hop as the unit of time, and as one stage."""
        return Scales(stages=2.0)

    def finer(self, waiting: Law) -> Legs | None:
        return None

    def markov(self) -> MarkovLegs | None:
        """With waits of unit rate."""
        return None


class Subordinated(Legs):
    """Hop counts and the one law of their waits: F(s) = E[psi(s)^hops]."""

    hops: Hops
    waiting: Law
    # False where `waiting` is only a unit of time, because `hops` holds each node's own rate.
    replaceable: bool = eqx.field(static=True, default=True)

    @property
    def _wait(self) -> Transform:
        return transform_of(self.waiting)

    def split(self, s: Points) -> Split:
        return self.hops.split(self._wait.pair(s))

    def unfinished(self) -> ByLeg:
        return self.hops.unfinished()

    def defective(self) -> Bool[Array, " legs"]:
        return self.hops.defective()

    def elapsed(self) -> ByLeg:
        wait = self._wait.mean()
        return self.hops.mean() * jnp.where(jnp.isinf(wait), 0, wait)

    def tail(self) -> Tail:
        return self.hops.tail(self._wait)

    def converges(self, s: Reals) -> Flags:
        return self._wait.converges(s) & self.hops.converges(self._wait.pair(s))

    def traits(self) -> Traits:
        return self.hops.traits() | self._wait.traits()

    def scales(self) -> Scales:
        hops, wait = self.hops.scales(), self._wait.scales()
        horizon = floats(hops.horizon) / floats(wait.rate) if self.hops.traits().censored else wait.horizon
        return wait.in_cycles_of(hops.stages)._replace(noise=hops.noise, horizon=horizon)

    def finer(self) -> Legs | None:
        return self.hops.finer(self.waiting)

    def markov(self) -> MarkovLegs | None:
        if type(self.waiting) is not Exponential or (unit := self.hops.markov()) is None:
            return None
        return MarkovLegs(unit.walk, unit.rates * float(self.waiting.rate))


def log_of_transform(wait: Pair) -> Points:
    near_one, smallest = jnp.abs(wait.complement) < 0.5, 100 * jnp.finfo(wait.value.dtype).tiny
    far = jnp.where(near_one, 1, jnp.where(jnp.abs(wait.value) < smallest, smallest, wait.value))
    return jnp.where(near_one, jnp.log1p(-jnp.where(near_one, wait.complement, 0)), jnp.log(far))


def curve_in_time(solution: Solution, legs: Legs, curve: Curve, t: Vector, dear: bool) -> LogCurve:
    """`Transform.in_time`. It is cheap if it takes about a second, or if inversion has no quick form."""
    value, error = solution.log_curves(t, 2e9 if isinstance(legs, Subordinated) and not dear else PATIENT)
    return LogCurve(value[curve], error[curve])


class LegTransform(Transform):
    """The duration of one leg, whichever target ends it."""

    legs: Legs
    index: int = eqx.field(static=True)

    def pair(self, s: Points) -> Pair:
        value, fall = (part[..., self.index, :].sum(axis=-1) for part in self.legs.split(s))
        return Pair(value, fall + self.legs.unfinished()[self.index])

    def mean(self) -> Reals:
        return jnp.where(floats(self.tail().exponent) > 1, self.legs.elapsed()[self.index], jnp.inf)

    def tail(self) -> Tail:
        lost, ended = self.legs.defective()[self.index], self.tail_if_ended()
        never = self.legs.unfinished()[self.index]
        return Tail(jnp.where(lost, 0, ended.exponent), jnp.where(lost, never, ended.amplitude))

    def tail_if_ended(self) -> Tail:
        return Tail(*(floats(x)[self.index] for x in self.legs.tail()))

    def converges(self, s: Reals) -> Flags:
        return self.legs.converges(s)

    def traits(self) -> Traits:
        return self.legs.traits()

    def scales(self) -> Scales:
        return self.legs.scales()

    def finer(self) -> Transform | None:
        return None if (legs := self.legs.finer()) is None else LegTransform(legs, self.index)

    def solution(self) -> Solution | None:
        return None if (markov := self.legs.markov()) is None else markov.walk.leg(markov.rates, self.index)

    def in_time(self, curve: Curve, t: Vector, dear: bool) -> LogCurve | None:
        return (
            None
            if (solution := self.solution()) is None
            else curve_in_time(solution, self.legs, curve, t, dear)
        )

    def known_moment(self, order: int) -> float | None:
        return moment_in_time(self.solution(), self.legs, order)


def quick(solution: Solution | None, legs: Legs) -> Solution | None:
    """`solution`, unless a reduced model of a large network gives moments sooner."""
    return (
        None
        if solution is None or (isinstance(legs, Subordinated) and solution.chain.size > 3000)
        else solution
    )


def moment_in_time(solution: Solution | None, legs: Legs, order: int) -> float | None:
    """`Transform.known_moment`."""
    if (solution := quick(solution, legs)) is None:
        return None
    return np.inf if solution.can_lose else solution.partial_moment(order)


class Leg(Derived):
    """`LegTransform` as a law."""

    _transform: LegTransform

    def as_transform(self) -> Transform:
        return self._transform
