"""Legs known from simulation: as hop counts where one law holds everywhere, and otherwise as times."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from ..base.errors import InputError
from ..base.types import Flags, Points, Reals, Scalar, Stored
from ..laws.sample import Sample
from ..laws.transform import Pair, Scales, Tail, Traits, Transform
from ..tracing.arrays import floats, replaced
from .hazards import NO_HAZARDS
from .legs import ByLeg, Hops, Legs, Split, log_of_transform
from .passage import Passage
from .walk import Walk, with_hazards


class SampledLegs(eqx.Module):
    """A sample of legs, with what the model proves and a finite sample could miss."""

    sample: Sample
    losing: Float[Stored, " legs"]  # 1 if it can be lost.
    exponent: Float[Stored, " legs"]  # That of the tail.
    stages: Scalar  # See `measured_stages`.
    unseen: tuple[bool, ...] = eqx.field(static=True)  # See `Legs.unseen_outcomes`.

    def unseen_outcomes(self) -> tuple[bool, ...]:
        return self.unseen

    def unfinished(self) -> ByLeg:
        return self.sample.unfinished()

    def defective(self) -> Bool[Array, " legs"]:
        return floats(self.losing) > 0

    def traits(self) -> Traits:
        return Traits(sampled=True, censored=self.sample.censored)

    def _sampled_tail(self) -> Tail:
        # The amplitude of a power law is beyond a sample.
        return Tail(floats(self.exponent), jnp.where(jnp.isinf(floats(self.exponent)), 0, jnp.nan))

    def _converges(self, s: Reals) -> Flags:
        return self.sample.converges(s) & jnp.all(jnp.isinf(floats(self.exponent)))


class SampledTimes(SampledLegs, Legs):
    def split(self, s: Points) -> Split:
        return Split(*self.sample.split(s))

    def elapsed(self) -> ByLeg:
        return self.sample.elapsed()

    def tail(self) -> Tail:
        return self._sampled_tail()

    def converges(self, s: Reals) -> Flags:
        return self._converges(s)

    def scales(self) -> Scales:
        lap = jnp.max(self.sample.elapsed()[1:], initial=0)
        pace = jnp.where(lap > 0, self.stages / lap, 0)
        return Scales(self.sample.fastest(), self.stages, pace, 0.0, self.sample.horizon)


class SampledHops(SampledLegs, Hops):
    """Here `exponent` is that of the number of hops: it is infinite unless the lattice has no end."""

    def split(self, wait: Pair) -> Split:
        return Split(*self.sample.split(-log_of_transform(wait)))

    def mean(self) -> ByLeg:
        return self.sample.elapsed()

    def tail(self, wait: Transform) -> Tail:
        exponent, amplitude = map(floats, wait.tail())
        ended = self.mean()
        own, own_amplitude = map(floats, self._sampled_tail())
        light = jnp.isinf(own)
        return Tail(
            jnp.where(light, jnp.where(ended > 0, exponent, jnp.inf), own * jnp.minimum(exponent, 1)),
            jnp.where(light, amplitude * ended, own_amplitude),
        )

    def converges(self, wait: Pair) -> Flags:
        return self._converges(-log_of_transform(wait))

    def scales(self) -> Scales:
        return Scales(stages=jnp.maximum(self.stages, 2), horizon=self.sample.horizon)


def without_events(walk: Walk) -> Walk:
    """Return the walk whose legs are sampled. It has no events, so that their rates can be changed later."""
    if walk.setup.hazards.events().local_rate() is not None or walk.setup.motion is not None:
        raise InputError(
            "The hybrid method needs an ungated walk that is the same in every gate state, and one decay for "
            "all nodes. With mobility, network_in or a decay by node, use simulate or solve (--method exact)."
        )
    return with_hazards(walk, NO_HAZARDS)


def with_events_of(walk: Walk, passage: Passage) -> Passage:
    """Return a `passage` that was sampled `without_events`, with those of the `walk`."""
    return replaced(passage, ungated=passage.ungated.with_hazards(vars(walk.setup.hazards)))
