"""What all forms of the gated equations share."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from .._arrays import floats, replaced
from .._types import Flags, Points, Reals, Vector
from ..laws.transform import Curve, LogCurve, Scales, Tail, Traits, Transform
from ..markov.solution import Solution
from ..model.gate import Kinetics
from ..model.legs import curve_in_time, moment_in_time
from ..model.passage import Ungated


class Totals(NamedTuple):
    """Sums over the whole life of a walker."""

    time: Reals  # It has no meaning if it can be lost, or if the tail is heavy.
    can_lose: Flags
    never: Reals  # The chance that it is lost or censored.
    tail: Tail  # Of the walkers that react.


class Equations(Transform):
    """The transform of the reaction time."""

    ungated: Ungated
    gate: Kinetics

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
        _, lost, never, ended = self.totals()
        return Tail(jnp.where(lost, 0, ended.exponent), jnp.where(lost, never, ended.amplitude))

    def tail_if_ended(self) -> Tail:
        return self.totals().tail

    def traits(self) -> Traits:
        return self.ungated.legs.traits() | self.ungated.dwells.traits()

    def scales(self) -> Scales:
        fastest, states = jnp.max(floats(self.gate.rates).sum(axis=1)), float(len(self.gate.states))
        # A gate of two states cannot go round in a cycle.
        gate = Scales(fastest, states, fastest) if states > 2 else Scales(fastest)
        return self.ungated.legs.scales() | self.ungated.dwells.scales().in_cycles_of(2.0) | gate

    def finer(self) -> Transform | None:
        if (legs := self.ungated.legs.finer()) is None:
            return None
        return self._on_whole_network(replaced(self.ungated, legs=legs))

    def _on_whole_network(self, ungated: Ungated) -> "Equations":
        """For legs that keep their whole network."""
        return type(self)(ungated, self.gate)

    def solution(self) -> Solution | None:
        """Outside `jit`, the chain of (node, gate state), if every wait is exponential."""
        legs, dwells = self.ungated.legs.markov(), self.ungated.dwells.rates()
        if legs is None or dwells is None:
            return None
        return legs.walk.solution(np.append(legs.rates, dwells), self.gate)

    def in_time(self, curve: Curve, t: Vector, dear: bool) -> LogCurve | None:
        solution = self.solution()
        return None if solution is None else curve_in_time(solution, self.ungated.legs, curve, t, dear)

    def known_moment(self, order: int) -> float | None:
        return moment_in_time(self.solution(), self.ungated.legs, order)


def heaviest(taken: Reals, tail: Tail) -> Tail:
    """Eq. 8: the tail of a sum, given how often each of its parts is taken."""
    exponent, amplitude = map(floats, tail)
    least = jnp.min(jnp.where(taken > 0, exponent, jnp.inf), initial=jnp.inf)
    leads = (taken > 0) & (exponent == least) & jnp.isfinite(exponent)
    return Tail(least, jnp.sum(taken * jnp.where(leads, amplitude, 0)))


def renewed(ungated: Ungated, dwelt: Reals, excursions: Float[Array, " targets"]) -> Totals:
    """From the mean time on targets, and the mean number of excursions from each."""
    legs, taken = ungated.legs, jnp.append(1.0, excursions)
    return Totals(
        dwelt + jnp.sum(taken * legs.elapsed()),
        jnp.any((taken > 0) & legs.defective()),
        jnp.sum(taken * legs.unfinished()),
        heaviest(taken, legs.tail()),
    )
