"""Time in two float32 numbers, so that a wait of 1e9 does not swallow the unit waits after it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._types import Reals

# Waits are cut here and walkers are censored here, so that no sum overflows.
END_OF_TIME = np.float32(1e35)


class Clock(NamedTuple):
    high: Reals
    low: Reals

    def after(self, wait: Reals) -> "Clock":
        total = self.high + wait
        return Clock(total, self.low + (jnp.minimum(self.high, wait) - (total - jnp.maximum(self.high, wait))))

    def plus(self, other: "Clock") -> "Clock":
        return Clock(self.high, self.low + other.low).after(other.high).balanced()

    def balanced(self) -> "Clock":
        total = self.high + self.low
        return Clock(total, self.low - (total - self.high))


def capped(wait: Reals) -> Reals:
    return jnp.minimum(wait, 2 * END_OF_TIME)
