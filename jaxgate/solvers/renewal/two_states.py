"""The paper's renewal equations: one target, and a gate with two states.

They rearrange Eqs. 2, 3, 5 and 7 of `paper.py` so that, for real s >= 0, every term is positive. Then they
hold in float32, and for a gate that is 1e12 times slower than the walk. They also take any law for the dwell.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...base.types import Flags, Points, Reals
from ...laws.transform import Pair
from ...tracing.arrays import divide, ratio
from .equations import Equations, Totals, renewed
from .spectrum import difference, on_parabola, parabola_step
from .waits import one_closed_state


class Rates(NamedTuple):
    beta: Reals
    relaxation: Reals  # lambda = alpha + beta.
    open: Reals  # pi_R.
    closed: Reals


class RenewalTerms(NamedTuple):
    """Each is weighted by exp(-s t). The last four describe one dwell and the excursion after it."""

    arrives_open: Points
    arrives_closed: Points
    first_complement: Points
    reacts: Points
    fails: Points
    dwell: Points  # The time spent in it, until the walker leaves or the gate opens.
    leaves: Points


class TwoStates(Equations):
    def refusal(self) -> str | None:
        if len(self.gate.states) != 2 or len(self.ungated.targets) != 1:
            return "the paper's equations are for one target and a gate with two states"
        if not self.gate.is_independent:
            return "the gate's flips depend on the walker"
        return None if self.ungated.is_plain() else "the paper's equations have no events or gated motion"

    def cost(self) -> int:
        return 1

    def description(self) -> str:
        return f"Eqs. 2, 3, 5 and 7 of the paper, on {self.ungated.legs.description()}"

    def rates(self) -> Rates:
        flips = self.gate.flips()
        closed = flips[self.gate.reactive[0], self.gate.closed[0]]
        beta = flips[self.gate.closed[0], self.gate.reactive[0]]
        return Rates(beta, closed + beta, ratio(beta, closed + beta), ratio(closed, closed + beta))

    def _legs_at(self, s: Points, *shifts: Reals) -> list[Pair]:
        """At s and at each s + shift, by (..., leg)."""
        value, fall = self.ungated.legs.split(jnp.stack([s, *(s + shift for shift in shifts)], axis=-1))
        return [Pair(value[..., k, :, 0], fall[..., k, :, 0]) for k in range(1 + len(shifts))]

    def terms(self, s: Points | None = None) -> RenewalTerms:
        """The terms at `s`, or at 0 with less work."""
        rates = self.rates()
        if s is None:
            s = jnp.zeros(())
            here, there = self._legs_at(s, rates.relaxation)
            later = there.value
            drop = difference(here, there)
        else:
            # Where lambda is far below s the drop is all rounding, so it is read off a parabola.
            close = parabola_step(s) > rates.relaxation
            step = jnp.where(close, parabola_step(s), rates.relaxation)
            here, there, back = self._legs_at(s, step, jnp.where(close, -step, step))
            ahead = difference(here, there)
            close = close[..., None]
            fitted = on_parabola(ahead, difference(here, back), ratio(rates.relaxation, step)[..., None])
            later = jnp.where(close, here.value - fitted, there.value)
            drop = jnp.where(close, fitted, ahead)
        complement = here.complement + self.ungated.legs.unfinished()[(None,) * s.ndim]
        psi, dwell = (
            part[..., 0] for part in one_closed_state(self.ungated.dwells, s + rates.beta, rates.beta)
        )
        initial = self.gate.initial()
        return RenewalTerms(
            arrives_open=initial[self.gate.reactive[0]] * later[..., 0] + rates.open * drop[..., 0],
            arrives_closed=initial[self.gate.closed[0]] * later[..., 0] + rates.closed * drop[..., 0],
            first_complement=complement[..., 0],
            reacts=rates.beta * dwell + psi * rates.open * drop[..., 1],
            fails=s * dwell + psi * complement[..., 1],
            dwell=dwell,
            leaves=psi,
        )

    def pair(self, s: Points) -> Pair:
        """Eq. 3 with Eq. 7."""
        t = self.terms(s)
        rounds = divide(t.arrives_closed, t.reacts + t.fails)
        return Pair(t.arrives_open + rounds * t.reacts, t.first_complement + rounds * t.fails)

    def totals(self) -> Totals:
        """Eq. 2 with Eq. 5."""
        t = self.terms()
        rounds = divide(t.arrives_closed, t.reacts + t.fails)
        # If neither the dwell nor the excursion takes any time, the gate never gets to open.
        endless = (t.arrives_closed > 0) & (t.reacts + t.fails == 0)
        return renewed(self.ungated, jnp.where(endless, jnp.inf, rounds * t.dwell), (rounds * t.leaves)[None])

    def splitting(self) -> Float[Array, " targets"]:
        return self.pair(jnp.zeros(())).value[None]

    def converges(self, s: Reals) -> Flags:
        t = self.terms(s)
        z = s + self.rates().beta
        renews = (self.ungated.dwells.converges(z) | (z >= 0)) & (t.reacts + t.fails > 0)
        return self.ungated.legs.converges(s) & (renews | (t.arrives_closed == 0))
