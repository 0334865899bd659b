"""First passages on the unbounded line, in closed form."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jaxtyping import Float

from ...base.types import Flags, Reals, Stored
from ...laws.transform import Pair, Tail, Transform
from ...model.legs import ByLeg, Hops, Legs, Split, Subordinated, log_of_transform
from ...model.unbounded import Line, return_probability
from ...model.walk import Layout
from ...tracing.arrays import divide, einsum, floats


class LineHops(Hops):
    """One step towards the target takes the transform (1 - sqrt(1 - 4 p q psi^2)) / (2 q psi)."""

    line: Line
    offsets: Float[Stored, " starts"]  # From the target.
    shares: Float[Stored, " starts"]
    is_exact: ClassVar[bool] = True

    def _beginnings(self) -> tuple[Float[Array, " sites"], Float[Array, "2 sites"]]:
        """Distances, and by (leg, distance) the probability to begin there and to reach the target."""
        bias = floats(self.line.bias)
        offsets = jnp.append(floats(self.offsets), floats(np.array([1, -1])))
        first = jnp.pad(floats(self.shares), (0, 2))
        excursion = jnp.pad(jnp.stack([1 + bias, 1 - bias]) / 2, (len(self.offsets), 0))
        return jnp.abs(offsets), jnp.stack([first, excursion]) * return_probability(self.line, offsets)[None]

    def split(self, wait: Pair) -> Split:
        psi, complement = wait
        drift = jnp.abs(floats(self.line.bias))
        distances, weights = self._beginnings()
        gain = (1 - drift**2) * complement * (1 + psi)
        square = drift**2 + gain
        root = jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))
        step = log_of_transform(wait) - jnp.log1p(divide(gain, root + drift) / (1 + drift))
        exponent = step[..., None] * distances[(None,) * step.ndim]
        # The logarithm has no slope at psi = 0, which a gate that forgets its state in one hop asks for.
        nearer = (psi * (1 + drift) / (1 + root))[..., None]
        is_low = (jnp.abs(nearer) < 1e-3) & ((distances == 1) | (distances == 2))[(None,) * step.ndim]
        low = jnp.where((distances == 1)[(None,) * step.ndim], nearer, nearer * nearer)
        by_start = jnp.where(is_low, low, jnp.exp(exponent)), jnp.where(is_low, 1 - low, -jnp.expm1(exponent))
        value, fall = (einsum("...d,rd->...r", x, weights) for x in by_start)
        return Split(value[..., None], fall[..., None])

    def unfinished(self) -> ByLeg:
        missed = 1 - return_probability(self.line, floats(self.offsets))
        return jnp.stack([jnp.sum(floats(self.shares) * missed), jnp.abs(floats(self.line.bias))])

    def _distance(self) -> ByLeg:
        distances, weights = self._beginnings()
        return einsum("rd,d->r", weights, distances)

    def mean(self) -> ByLeg:
        return divide(self._distance(), jnp.abs(floats(self.line.bias)))

    def tail(self, wait: Transform) -> Tail:
        unbiased = floats(self.line.bias) == 0
        distance = self._distance()
        # Without bias, 1 - F(s) ~ distance * sqrt(2 (1 - psi(s))).
        exponent, amplitude = tail_of_root(np.sqrt(2) * distance, wait)
        biased = super().tail(wait)
        return Tail(
            jnp.where(unbiased & (distance > 0), exponent, biased.exponent),
            jnp.where(unbiased, amplitude, biased.amplitude),
        )

    def fewest(self) -> Reals:
        return jnp.min(jnp.abs(floats(self.offsets)))

    def converges(self, wait: Pair) -> Flags:
        bias = floats(self.line.bias)
        return (bias != 0) & (bias**2 + (1 - bias**2) * wait.complement * (1 + wait.value) > 0)


def tail_of_root(slopes: ByLeg, wait: Transform) -> Tail:
    """Apply a Tauberian theorem to legs whose transforms fall as `slopes` times sqrt(1 - psi(s))."""
    exponent, amplitude = map(floats, wait.tail())
    heavy = exponent < 1
    power = jnp.where(heavy, exponent, 1)
    of_wait = jnp.where(heavy, amplitude * special.gamma(jnp.where(heavy, 1 - exponent, 1)), wait.mean())
    return Tail(power / 2, slopes * jnp.sqrt(of_wait) / special.gamma(1 - power / 2))


def line_legs(layout: Layout) -> Legs:
    """Return the legs of a walk on the line."""
    assert isinstance(layout.network, Line)
    offsets = (layout.places.starts - layout.places.targets[0]).astype(float)
    return Subordinated(LineHops(layout.network, offsets, layout.shares), layout.waiting.at(0))
