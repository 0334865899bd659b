"""A gate that flips at each hop, drawn only on a target from its propagator over the hops since it was seen.

A lane's gate is then 4 times that number of hops, plus the state in which it was last seen: 0 for closed, 1
for open, and -1 before the first visit. Most runs do without this, since `pair_walk.py` puts the gate into
the walk.
"""

import dataclasses

import jax.numpy as jnp

from ...base.types import Parameter, Reals
from ...laws.variates import bernoulli, fine_exponential
from ...tracing.trees import Internal
from ..hops.hopping import Counts, fetch
from ..numbers.bits import RoundBits
from .gates import Visit

_MOST_HOPS = 2**28  # Past this, a count falls back by an even number, and stays above half of it.
# A gate that takes longer to forget its state would notice that.
SLOWEST_FORGETTING = 2e-7


def after_hops(gate: Counts, hops: Counts) -> Counts:
    """Return each lane's gate after so many more `hops`."""
    later = gate + 4 * hops
    return jnp.where(later < 4 * _MOST_HOPS, later, later - 2 * _MOST_HOPS)


class ByHopGate(Internal):
    """After n hops it keeps mu^n of its state, where mu = 1 - p - q."""

    forgotten: Parameter  # p + q.
    damping: Parameter  # 1 - |mu|.
    open_at_rest: Parameter
    closed_at_rest: Parameter
    open_at_first: Parameter
    closed_at_first: Parameter
    kappa: Parameter | None  # The rate at which an open walker reacts, by target or for all.

    def at(self, target: Counts) -> "ByHopGate":
        """Return the gate with the rate of each lane's target."""
        if self.kappa is None or not self.kappa.ndim:
            return self
        return dataclasses.replace(self, kappa=fetch(self.kappa, target))

    def on_arrival(self, gate: Counts) -> tuple[Reals, Reals]:
        """Return the probabilities of being open and of being closed."""
        hops = (gate + 1) >> 2
        seen = gate - 4 * hops
        has_memory = self.damping < 1
        exponent = hops * jnp.where(has_memory, jnp.log1p(-jnp.where(has_memory, self.damping, 0)), -80)
        is_reversed = (self.forgotten > 1) & (hops % 2 == 1)
        forgotten = jnp.where(is_reversed, 1 + jnp.exp(exponent), -jnp.expm1(exponent))
        # The logarithm has no slope where mu is 0.
        forgotten = jnp.where(hops == 1, self.forgotten, forgotten)
        was_open = jnp.where(seen < 0, self.open_at_first, seen.astype(jnp.float32))
        was_closed = jnp.where(seen < 0, self.closed_at_first, 1 - seen.astype(jnp.float32))
        opened = was_open * (1 - forgotten) + forgotten * self.open_at_rest
        closed = was_closed * (1 - forgotten) + forgotten * self.closed_at_rest
        return jnp.maximum(opened, 0), jnp.maximum(closed, 0)

    def visit(self, gate: Counts, elapsed: Reals, dwell: Reals, bits: RoundBits, first: int) -> Visit:
        """The gate keeps its state during the `dwell`, and the time that has `elapsed` does not matter."""
        words = bits.words(first, 2)
        is_open = bits.barrier(bernoulli(words[0], *bits.barrier(self.on_arrival(gate))))
        state = is_open.astype(jnp.int32)
        never = jnp.zeros_like(is_open)
        if self.kappa is None:
            return Visit(is_open, state, never, dwell, state)
        reaction = bits.barrier(fine_exponential(words[1]) / self.kappa)
        return Visit(never, state, is_open & (reaction < dwell), reaction, state)

    def probabilities(self, gate: Counts, lasts: Reals, visit: Visit) -> tuple[Reals, Reals]:
        """As `visit_probabilities`."""
        is_open = visit.on_arrival > 0
        of_stay = jnp.zeros_like(lasts)
        if self.kappa is not None:
            exposure = jnp.where(is_open, self.kappa * lasts, 0)
            of_stay = jnp.where(visit.opens, jnp.log(self.kappa), 0) - exposure
        return jnp.where(is_open, *self.on_arrival(gate)), of_stay
