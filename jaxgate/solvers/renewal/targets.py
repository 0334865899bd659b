"""The transforms of the walkers that react on some of the targets."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ...base.types import Flags, Points, Reals, Stored
from ...laws.transform import Pair, Scales, Tail, Traits, Transform
from ...tracing.arrays import epsilon, floats, ratio, stop_gradient
from .equations import Equations


class _OfTargets(Transform):
    """What both forms take from the equations of the `whole` reaction time."""

    whole: Equations
    chosen: Float[Stored, " targets"]

    def prepared(self) -> Transform:
        return type(self)(self.whole.prepared(), self.chosen)

    def converges(self, s: Reals) -> Flags:
        return self.whole.converges(s)

    def traits(self) -> Traits:
        return self.whole.traits()

    def times_at_once(self, times: int) -> int:
        return self.whole.times_at_once(times)


class OnTargets(_OfTargets):
    """The part of a reaction time that ends on some targets. Its survival is what has yet to end there."""

    def pair(self, s: Points) -> Pair:
        values = self.whole.on_targets(jnp.append(s, 0), floats(self.chosen))
        value = values[:-1].reshape(s.shape)
        return Pair(value, jnp.where(s == 0, 0, values[-1] - value))

    def mean(self) -> Reals:
        return jnp.full((), jnp.inf)

    def tail(self) -> Tail:
        return Tail(0.0, 1 - self.pair(jnp.zeros(())).value)

    def tail_if_ended(self) -> Tail:
        return self.whole.tail_if_ended()

    def scales(self) -> Scales:
        return self.whole.scales()


class GivenTargets(_OfTargets):
    """The reaction time of the walkers that react on the `chosen` targets."""

    def pair(self, s: Points) -> Pair:
        values = self.whole.on_targets(jnp.append(s, 0), floats(self.chosen))
        value = ratio(values[:-1], values[-1]).reshape(s.shape)
        complement = 1 - value
        return Pair(value, complement - stop_gradient(jnp.where(s == 0, complement, 0)))

    def mean(self) -> Reals:
        totals = self.whole.totals()
        # The slope is taken in the walk's own unit of time, in which it cannot overflow.
        unit = stop_gradient(jnp.where((totals.time > 0) & (totals.time < jnp.inf), totals.time, 1))
        slope = jax.jvp(lambda s: self.pair(s).value, (jnp.zeros(()),), (ratio(1.0, unit),))[1]
        return jnp.where(floats(totals.tail.exponent) > 1, -slope * unit, jnp.inf)

    def tail(self) -> Tail:
        """The amplitude of a power law is known only where the condition always holds."""
        totals = self.whole.totals()
        exponent, amplitude = map(floats, totals.tail)
        is_known = jnp.isinf(exponent) | (jnp.all(floats(self.chosen) > 0) & ~totals.can_lose)
        return Tail(exponent, jnp.where(is_known, amplitude, jnp.nan))

    def tail_if_ended(self) -> Tail:
        return self.tail()

    def scales(self) -> Scales:
        # The complement is a difference.
        return self.whole.scales() | Scales(noise=epsilon())
