"""A gate of two states on a target with a finite reaction rate, in closed form.

Until it reacts, the gate is a chain of two states with an exit from the open one. That decays with two rates.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from ...base.types import Flags, Parameter, Reals, Words
from ...laws.variates import bernoulli, fine_exponential


class TwoStateContact(NamedTuple):
    alpha: Reals
    beta: Reals
    kappa: Reals
    slow: Reals
    gap: Reals  # Between the two rates.
    # The fast rate less kappa and less beta, and beta less the slow rate, which subtraction would spoil.
    over_kappa: Reals
    over_beta: Reals
    under_beta: Reals

    @staticmethod
    def of(alpha: Parameter, beta: Parameter, kappa: Parameter) -> "TwoStateContact":
        total = alpha + beta + kappa
        a, b, k = (jnp.asarray(rate / total) for rate in (alpha, beta, kappa))
        # The floor keeps the derivative finite where the two rates are equal.
        gap = jnp.sqrt((a + k - b) ** 2 + 4 * a * b + 1e-14)
        over_kappa, _ = _half_sums(gap, a + b - k, a * k)
        over_beta, under_beta = _half_sums(gap, a + k - b, a * b)
        shares = a, b, k, 2 * b * k / (1 + gap), gap, over_kappa, over_beta, under_beta
        return TwoStateContact(*(share * total for share in shares))

    def reaction_time(self, is_open: Flags, words: Sequence[Words]) -> Reals:
        """Draw the time to the reaction: a fast exponential and a slow one, which an open gate may skip."""
        fast = self.slow + self.gap
        skips = is_open & bernoulli(words[0], self.kappa / fast, self.over_kappa / fast)
        return fine_exponential(words[1]) / fast + jnp.where(skips, 0, fine_exponential(words[2]) / self.slow)

    def unreacted(self, is_open: Flags, time: Reals) -> tuple[Reals, Reals]:
        """Return the probabilities of being open and closed after this `time`, over exp(-slow time)."""
        kept = jnp.exp(-self.gap * time)
        mixed = -jnp.expm1(-self.gap * time) / self.gap
        opened = jnp.where(is_open, kept + self.under_beta * mixed, self.beta * mixed)
        closed = jnp.where(is_open, self.alpha * mixed, kept + self.over_beta * mixed)
        # If the gate never closes, both vanish in the end.
        return jnp.where(opened + closed > 0, opened, 1e-30), closed


def _half_sums(gap: Reals, difference: Reals, product: Reals) -> tuple[Reals, Reals]:
    """Return (gap + difference) / 2 and (gap - difference) / 2. A small one comes from their `product`."""
    plus = (gap + difference) / 2
    minus = (gap - difference) / 2
    larger = jnp.maximum(plus, minus)
    smaller = product / larger
    return jnp.where(plus < gap / 4, smaller, plus), jnp.where(minus < gap / 4, smaller, minus)
