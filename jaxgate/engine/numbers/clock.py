"""Time in two float32 numbers, so that a wait of 1e9 does not swallow the unit waits after it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ...base.types import Reals

# Waits are cut here and walkers are censored here, so that no sum overflows.
END_OF_TIME = np.float32(1e35)


class Clock(NamedTuple):
    """The time `high` + `low`."""

    high: Reals
    low: Reals

    def after(self, wait: Reals) -> "Clock":
        """Add a wait, and keep its rounding error in `low`."""
        total = self.high + wait
        larger, smaller = _in_order(self.high, wait)
        return Clock(total, self.low + (smaller - (total - larger)))

    def roughly_after(self, wait: Reals) -> "Clock":
        """Add one of a few waits, more quickly. The longest stays apart, so that it swallows no other."""
        longest, shorter = _in_order(self.high, wait)
        return Clock(longest, self.low + shorter)

    def plus(self, other: "Clock") -> "Clock":
        return Clock(self.high, self.low + other.low).after(other.high).balanced()

    def balanced(self) -> "Clock":
        """Return the same time, with `high` as near to it as a float32 can be."""
        return Clock(self.high, jnp.zeros_like(self.low)).after(self.low)


def _in_order(x: Reals, y: Reals) -> tuple[Reals, Reals]:
    # XLA's maximum and minimum take several instructions each.
    return jnp.where(x > y, x, y), jnp.where(x > y, y, x)


def capped(wait: Reals) -> Reals:
    return jnp.where(wait > 2 * END_OF_TIME, 2 * END_OF_TIME, wait)
