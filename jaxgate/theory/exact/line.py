"""First passages on the unbounded line, in closed form."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from ..._arrays import Values, divide, einsum, floats
from ...laws.base import Law, Tail
from ...model.legs import Hops, log_of_transform
from ...model.line import Line


class LineHops(Hops):
    """One step towards the target takes the transform (1 - sqrt(1 - 4 p q psi^2)) / (2 q psi)."""

    line: Line
    offsets: Values  # Those of the starts from the target.
    shares: Values

    def _beginnings(self) -> tuple[Array, Array]:
        """Distances, and by (leg, distance) the chance to begin there and to reach the target."""
        bias, offsets = floats(self.line.bias), jnp.append(floats(self.offsets), floats(np.array([1, -1])))
        first = jnp.pad(floats(self.shares), (0, 2))
        excursion = jnp.pad(jnp.stack([1 + bias, 1 - bias]) / 2, (len(self.offsets), 0))
        return jnp.abs(offsets), jnp.stack([first, excursion]) * self.line._return_chance(offsets)[None]

    def split(self, psi: Array, complement: Array) -> tuple[Array, Array]:
        drift, (distances, weights) = jnp.abs(floats(self.line.bias)), self._beginnings()
        gain = (1 - drift**2) * complement * (1 + psi)
        square = drift**2 + gain
        root = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        step = log_of_transform(psi, complement) - jnp.log1p(divide(gain, root + drift) / (1 + drift))
        exponent = step[..., None] * distances[(None,) * step.ndim]
        value, fall = (einsum("...d,rd->...r", x, weights) for x in (jnp.exp(exponent), -jnp.expm1(exponent)))
        return value[..., None], fall[..., None]

    def unfinished(self) -> Array:
        missed = 1 - self.line._return_chance(floats(self.offsets))
        return jnp.stack([jnp.sum(floats(self.shares) * missed), jnp.abs(floats(self.line.bias))])

    def _distance(self) -> Array:
        distances, weights = self._beginnings()
        return einsum("rd,d->r", weights, distances)

    def mean(self) -> Array:
        return divide(self._distance(), jnp.abs(floats(self.line.bias)))

    def tail(self, waiting: Law) -> Tail:
        # Without bias, 1 - F(s) ~ distance * sqrt(2 (1 - psi(s))), and a Tauberian theorem gives the rest.
        exponent, amplitude = map(floats, waiting.tail())
        heavy = exponent < 1
        power = jnp.where(heavy, exponent, 1)
        slope = jnp.where(heavy, amplitude * special.gamma(jnp.where(heavy, 1 - exponent, 1)), waiting.mean())
        unbiased, distance = floats(self.line.bias) == 0, self._distance()
        biased = super().tail(waiting)
        return Tail(
            jnp.where(unbiased & (distance > 0), power / 2, biased.exponent),
            jnp.where(
                unbiased, distance * jnp.sqrt(2 * slope) / special.gamma(1 - power / 2), biased.amplitude
            ),
        )

    def converges(self, psi: Array, complement: Array) -> Array:
        bias = floats(self.line.bias)
        return (bias != 0) & (bias**2 + (1 - bias**2) * complement * (1 + psi) > 0)
