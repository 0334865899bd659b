"""Legs known from simulation: as hop counts where one law holds everywhere, and otherwise as times."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._arrays import Values, floats
from ..laws.base import Law, Tail
from ..laws.inversion import Traits
from ..laws.sample import Sample
from .legs import Hops, Legs, log_of_transform


class Observed(eqx.Module):
    """A sample of legs, with what the model proves and a finite sample could miss."""

    sample: Sample
    losing: Values  # By leg, 1 if it can be lost.
    exponent: Values  # By leg, that of the tail.
    first_censored: Values
    censored: bool = eqx.field(static=True)

    def unfinished(self) -> Array:
        weights, lost = self.sample.probabilities()
        return lost + jnp.sum(weights[:, -1], axis=-1)

    def defective(self) -> Array:
        return floats(self.losing) > 0

    def traits(self) -> Traits:
        return Traits(sampled=True, censored=self.censored)

    def horizon(self) -> Values:
        return self.first_censored

    def _sampled_tail(self) -> Tail:
        # The amplitude of a power law is beyond a sample.
        return Tail(floats(self.exponent), jnp.where(jnp.isinf(floats(self.exponent)), 0, jnp.nan))


class SampledTimes(Observed, Legs):
    sharpness: float = eqx.field(static=True)

    def split(self, s: Array) -> tuple[Array, Array]:
        return self.sample.split(s)

    def elapsed(self) -> Array:
        return self.sample.elapsed()

    def tail(self) -> Tail:
        return self._sampled_tail()

    def converges(self, s: Array) -> Array:
        return self.sample.converges(s) & (not self.censored) & jnp.all(jnp.isinf(floats(self.exponent)))

    def traits(self) -> Traits:
        return super().traits() | Traits(sharpness=self.sharpness)


class SampledHops(Observed, Hops):
    """Here `exponent` is that of the number of hops: 1/2 on the symmetric line, and otherwise infinite."""

    def split(self, psi: Array, complement: Array) -> tuple[Array, Array]:
        return self.sample.split(-log_of_transform(psi, complement))

    def mean(self) -> Array:
        return self.sample.elapsed()

    def tail(self, waiting: Law) -> Tail:
        exponent, amplitude = map(floats, waiting.tail())
        ended, own = self.mean(), self._sampled_tail()
        light = jnp.isinf(own.exponent)
        return Tail(
            jnp.where(
                light, jnp.where(ended > 0, exponent, jnp.inf), own.exponent * jnp.minimum(exponent, 1)
            ),
            jnp.where(light, amplitude * ended, own.amplitude),
        )

    def converges(self, psi: Array, complement: Array) -> Array:
        light = jnp.all(jnp.isinf(floats(self.exponent))) & (not self.censored)
        return light & self.sample.converges(-log_of_transform(psi, complement))
