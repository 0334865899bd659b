"""What all forms of the gated equations share."""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...base.types import Flags, Points, Reals
from ...laws.inversion import rule_for
from ...laws.transform import Scales, Tail, Traits, Transform
from ...model.kinetics import Kinetics
from ...model.ungated import Ungated
from ...tracing.arrays import floats
from ..base import Solver


class Totals(NamedTuple):
    """Sums over the whole life of a walker."""

    time: Reals  # It has no meaning if it can be lost, or if the tail is heavy.
    can_lose: Flags
    never: Reals  # The probability that it is lost or censored.
    tail: Tail  # Of the walkers that react.
    taken: Reals | None = None  # By leg, the mean number of times.


class Equations(Solver, Transform):
    """A solver that gives the transform of the reaction time, as a JAX function. Curves invert it."""

    ungated: Ungated
    gate: Kinetics
    name: ClassVar[str] = "renewal"

    def curve_error(self) -> float:
        return rule_for(self.traits()).tolerance

    def device(self) -> str:
        is_on_host = self.ungated.legs.calls_host(len(self.gate.states))
        return "cpu" if is_on_host else super().device()

    def times_at_once(self, times: int) -> int:
        return self.ungated.legs.times_at_once(times)

    @abc.abstractmethod
    def totals(self) -> Totals: ...

    @abc.abstractmethod
    def splitting(self) -> Float[Array, " targets"]:
        """The probability of reacting at each target."""

    def prepared(self) -> "Equations":
        return self

    def on_targets(self, s: Points, chosen: Float[Array, " targets"]) -> Points:
        """The transform, with the reactions on each target counted `chosen` times."""
        return chosen[0] * self.pair(s).value

    def mean(self) -> Reals:
        totals = self.totals()
        return jnp.where(~totals.can_lose & (totals.tail.exponent > 1), totals.time, jnp.inf)

    def tail(self) -> Tail:
        _, lost, never, ended, _ = self.totals()
        return Tail(jnp.where(lost, 0, ended.exponent), jnp.where(lost, never, ended.amplitude))

    def tail_if_ended(self) -> Tail:
        return self.totals().tail

    def traits(self) -> Traits:
        return self.ungated.traits()

    def scales(self) -> Scales:
        fastest = jnp.max(floats(self.gate.rates).sum(axis=-1))
        states = float(len(self.gate.states))
        # A gate of two states cannot go round in a cycle.
        gate = Scales(fastest, states, fastest) if states > 2 else Scales(fastest)
        for rate in jax.tree.leaves(self.ungated.events):
            gate |= Scales(jnp.max(floats(rate)))
        return self.ungated.legs.scales() | self.ungated.dwells.scales().in_cycles_of(2.0) | gate


def heaviest(taken: Reals, tail: Tail) -> Tail:
    """Eq. 8: the tail of a sum, given how often each of its parts is taken."""
    exponent, amplitude = map(floats, tail)
    least = jnp.min(jnp.where(taken > 0, exponent, jnp.inf), initial=jnp.inf)
    leads = (taken > 0) & (exponent == least) & jnp.isfinite(exponent)
    return Tail(least, jnp.sum(taken * jnp.where(leads, amplitude, 0)))


def renewed(ungated: Ungated, dwelt: Reals, excursions: Float[Array, " targets"]) -> Totals:
    """From the mean time on targets, and the mean number of excursions from each."""
    legs = ungated.legs
    taken = jnp.append(1.0, excursions)
    return Totals(
        dwelt + jnp.sum(taken * legs.elapsed()),
        jnp.any((taken > 0) & legs.defective()),
        jnp.sum(taken * legs.unfinished()),
        heaviest(taken, legs.tail()),
        taken,
    )
