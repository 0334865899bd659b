"""The legs of an ungated walk that is reset, or decays, at one rate everywhere (Evans and Majumdar,
Phys. Rev. Lett. 106, 2011; Reuveni, Phys. Rev. Lett. 116, 2016)."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ..base.types import Flags, Points, Reals
from ..laws.survival import survival_transform
from ..laws.transform import Pair, Scales, Tail, Traits, Transform, derivative
from ..tracing.arrays import divide, floats
from .events import LOST, REACTED, START, Events
from .hazards import Hazards
from .kinetics import ALWAYS_OPEN
from .legs import Legs
from .zero_rates import Model, OfRates


class LegEnds(NamedTuple):
    """By (..., leg), for legs that are interrupted, and weighted by exp(-s t)."""

    lasts: Points  # The time that it takes. It has no meaning for a walker that is lost for good.
    fails: Points  # It is discounted, dies, or is lost for good.


def leg_survival(legs: Legs, z: Points) -> Points:
    """By (..., leg), the transform of the survival function. A lost walker stays so until it is reset."""
    has_mean = floats(legs.tail().exponent) > 1
    ended = survival_transform(lambda x: legs.split(x[..., 0]).fall.sum(axis=-1), z[..., None], has_mean)
    return ended + divide(legs.unfinished()[(None,) * z.ndim], z[..., None])


def with_loss(s: Points, events: Events) -> Points:
    """Return s plus the rate to LOST, which must be one number."""
    rate = events.rate_to(LOST)
    return s if rate is None else s + floats(rate)


def leg_ends(legs: Legs, events: Events, s: Points) -> LegEnds:
    z = s + floats(events.uniform_rate())
    lasts = leg_survival(legs, z)
    loss = with_loss(s, events)
    for_good = jnp.where(z[..., None] == 0, legs.unfinished()[(None,) * s.ndim], 0)
    return LegEnds(lasts, loss[..., None] * lasts + for_good)


class InterruptedTransform(Transform):
    """The time from the beginning of a leg until the walker is on a target, over all its resets."""

    legs: Legs
    events: Events
    index: int = eqx.field(static=True)

    def _rate(self) -> Reals:
        return floats(self.events.uniform_rate())

    def pair(self, s: Points) -> Pair:
        arrives = self.legs.split(s + self._rate()).value.sum(axis=-1)
        lasts, fails = leg_ends(self.legs, self.events, s)
        restart = floats(self.events.rates_to(START, 1))[0]
        attempts = divide(restart * lasts[..., self.index], arrives[..., 0] + fails[..., 0])
        return Pair(*(part[..., self.index] + attempts * part[..., 0] for part in (arrives, fails)))

    def mean(self) -> Reals:
        mean = derivative(lambda s: self.pair(s).complement, 1)(jnp.zeros(()))
        return jnp.where(floats(self.tail().exponent) > 1, mean, jnp.inf)

    def tail(self) -> Tail:
        never = self.pair(jnp.zeros(())).complement
        ended = self.tail_if_ended()
        return Tail(jnp.where(never > 0, 0, ended.exponent), jnp.where(never > 0, never, ended.amplitude))

    def tail_if_ended(self) -> Tail:
        return cut_off(Tail(*(floats(x)[self.index] for x in self.legs.tail())), self._rate())

    def converges(self, s: Reals) -> Flags:
        z = s + self._rate()
        renews = (
            self.legs.split(z).value.sum(axis=-1)[..., 0] + leg_ends(self.legs, self.events, s).fails[..., 0]
        )
        return legs_converge(self.legs, z) & (renews > 0)

    def traits(self) -> Traits:
        return self.legs.traits()

    def scales(self) -> Scales:
        return self.legs.scales() | Scales(self._rate())

    def times_at_once(self, times: int) -> int:
        return self.legs.times_at_once(times)


class InterruptedLeg(OfRates):
    _transform: InterruptedTransform
    _hazards: Hazards  # What the user gave, for `repr`.

    def __repr__(self) -> str:
        name = "a return time" if self._transform.index else "the first passage"
        return f"<{name} with {', '.join(map('='.join, self._hazards.shown().items()))}>"

    def as_transform(self) -> Transform:
        return self._transform

    def _model(self) -> Model:
        transform = self._transform
        # A leg ends on arrival, whatever the reaction rate.
        events = Events(tuple(event for event in transform.events.each if event.destination is not REACTED))
        targets = transform.legs.unfinished().size - 1
        return Model(transform.legs, events, ALWAYS_OPEN, targets, transform.index)


def cut_off(tail: Tail, rate: Reals) -> Tail:
    """The tail of a time that is interrupted at this rate."""
    return Tail(
        jnp.where(rate > 0, np.inf, floats(tail.exponent)), jnp.where(rate > 0, 0, floats(tail.amplitude))
    )


def legs_converge(legs: Legs, z: Reals) -> Flags:
    """At any real z, with the wait of a lost walker."""
    return (z > 0) | (legs.converges(z) & ~jnp.any(legs.unfinished() > 0))
