"""The renewal equations with matrices, for several targets, any gate and any events.

A walker starts anew whenever it arrives on a site, which is a target or what lies between targets. So the
unknowns are indexed by (site, gate state on arrival). docs/theory.md derives the equations.
"""

import abc
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ...base.types import Flags, Points, Reals, Stored, Tree
from ...laws.transform import Pair
from ...markov.absorbing import solve_absorbing
from ...model.events import START, Events
from ...model.kinetics import Kinetics
from ...tracing.arrays import einsum, floats
from .equations import Equations
from .spectrum import Spectrum
from .waits import Dwell, Matrices, held_states

Spectra = tuple[Spectrum | None, Spectrum | None]  # Of the whole gate, and of the states held on a target.
BySite = Inexact[Array, "sites states _"]


class Stays(NamedTuple):
    """What becomes of a walker between its arrival on a site and its next, weighted by exp(-s t).

    The targets are the last sites.
    """

    hops: Tree  # To the gate's state on leaving, in the form that the solver takes.
    reacts: Inexact[Array, "*s sites states"]
    fails: Inexact[Array, "*s sites states"]  # The walker is discounted, or is lost.
    restarts: Inexact[Array, "*s sites states states"] | None  # To the gate's state at that moment.

    def single(self) -> "Stays":
        """Return the stays at the only value of s."""
        return cast(Stays, jax.tree.map(lambda part: part[0], self))


def held_among_all(gate: Kinetics, events: Events, targets: int) -> Float[Array, "targets held states"]:
    """1 where a held state is that state of the gate."""
    among = floats(np.eye(len(gate.states))[held_states(gate, events)])
    return jnp.broadcast_to(among, (targets, *among.shape[1:]))


def in_all_states(dwell: Dwell, gate: Kinetics, events: Events) -> Dwell:
    """Extend a dwell to the states in which a walker reacts on arrival."""
    among = held_among_all(gate, events, dwell.reacts.shape[1])
    leaves, spent = (einsum("skab,kac,kbd->skcd", part, among, among) for part in (dwell.leaves, dwell.spent))
    at_once = 1 - among.sum(axis=1)
    return Dwell(leaves, einsum("ska,kac->skc", dwell.reacts, among) + at_once[None], spent)


def restarts_during(spent: Matrices, events: Events) -> Matrices | None:
    """Return the probability that a stay ends on the way to START, from its time in each gate state."""
    rate = events.rate_to(START)
    return None if rate is None else floats(rate) * spent


class Renewal(Equations):
    spectra: Spectra | None = None

    @abc.abstractmethod
    def _spectra(self) -> Spectra: ...

    @abc.abstractmethod
    def stays(self, s: Inexact[Array, " s"]) -> Stays: ...

    @abc.abstractmethod
    def _until_restart(self, stays: Stays, columns: BySite) -> BySite:
        """As `solve_absorbing`, with the walk ended by a restart."""

    @abc.abstractmethod
    def at_start(self, x: BySite) -> Inexact[Array, "states _"]:
        """The mean over the walker's first site."""

    def at_first(self, x: BySite) -> Inexact[Array, " _"]:
        """Return the mean over the walker's first site and the gate's initial state."""
        return einsum("a,ac->c", self.gate.initial(), self.at_start(x))

    def after_restart(self, x: BySite) -> Inexact[Array, "states _"]:
        """Return the mean over where an event to START leads, by the gate's state just before it."""
        if self.ungated.events.redraws_gate:
            return jnp.broadcast_to(self.at_first(x), x.shape[1:])
        return self.at_start(x)

    def target_nodes(self) -> Stored | None:
        """Return the positions of the targets in the network, if the equations hold that."""
        return None

    def _lost_at_once(self) -> Reals:
        return jnp.zeros(())

    def prepared(self) -> "Renewal":
        return type(self)(self.ungated, self.gate, self._spectra())

    def accrued(self, stays: Stays, gains: BySite) -> BySite:
        """From each site and state, the sum of the `gains` of all the stays to come.

        The probability of never ending is added to the first.
        """
        ending = (stays.reacts + stays.fails)[..., None]
        if stays.restarts is None:
            return self._until_restart(stays, jnp.concatenate([ending, gains], axis=-1))
        # Attempts follow each other as a small chain of the gate's state at the start.
        stopping = ending + stays.restarts.sum(axis=-1, keepdims=True)
        columns = jnp.concatenate([stopping, jnp.zeros_like(ending), ending, gains, stays.restarts], axis=-1)
        solved = self._until_restart(stays, columns)
        attempt = solved[..., 1:].at[..., :2].add(solved[..., :1])
        own, restarts = jnp.split(attempt, [1 + gains.shape[-1]], axis=-1)
        first = self.after_restart(own).at[:, 0].add(self._lost_at_once())
        over_attempts = solve_absorbing(self.after_restart(restarts), first)
        return own[..., 1:] + einsum("nab,bc->nac", restarts, over_attempts)

    def in_all(self, stays: Stays, gains: BySite) -> Inexact[Array, " _"]:
        """`accrued` over a walker's whole life."""
        return self.at_first(self.accrued(stays, gains))

    def arrivals(self, stays: Stays) -> Float[Array, "sites states"]:
        """Their mean number. That is the transposed equation, which autodiff solves."""
        nothing = jnp.zeros_like(stays.fails)
        return cast(
            Array, jax.grad(lambda gain: self.in_all(stays, jnp.stack([nothing, gain], -1))[1])(nothing)
        )

    def reactions_on(self, stays: Stays, chosen: Float[Array, " targets"]) -> Points:
        return jnp.pad(chosen, (len(stays.reacts) - chosen.size, 0))[:, None] * stays.reacts

    def pair(self, s: Points) -> Pair:
        return self._pair(s, jnp.ones(len(self.ungated.targets)))

    def on_targets(self, s: Points, chosen: Float[Array, " targets"]) -> Points:
        return self._pair(s, chosen).value

    def _pair(self, s: Points, chosen: Float[Array, " targets"]) -> Pair:
        solved = self._fails_and_reacts(s.ravel(), chosen)
        return Pair(solved[:, 1].reshape(s.shape), solved[:, 0].reshape(s.shape) + self._lost_at_once())

    def _fails_and_reacts(self, s: Inexact[Array, " s"], chosen: Float[Array, " targets"]) -> Points:
        def of_one(stays: Stays) -> Points:
            return self.in_all(stays, jnp.stack([stays.fails, self.reactions_on(stays, chosen)], axis=-1))

        return jax.vmap(of_one)(self.stays(s))

    def renews(self, s: Reals) -> Flags:
        """The series of returns converges exactly when a positive gain has a positive sum."""

        def of_one(stays: Stays) -> Flags:
            return jnp.all(self.accrued(stays, jnp.ones_like(stays.fails)[..., None]) > 0)

        return jax.vmap(of_one)(self.stays(s))
