"""The gated equations on the network itself, for legs that have no quick form.

The unknowns are indexed by (node, gate state on arrival). Targets are nodes like any other, so their number
costs nothing.
"""

from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from .._arrays import einsum, floats, map_in_batches
from .._types import Flags, Points, Reals, Stored
from ..laws.transform import Pair
from ..model.gate import Kinetics
from ..model.waiting import Waiting
from .equations import Equations, Totals, heaviest
from .exact.direct import Direct
from .spectrum import Spectrum, of_whole_gate
from .waits import Dwell, dwell_converges, dwell_spectrum, on_targets, over_wait

Spectra = tuple[Spectrum | None, Spectrum | None]  # Of the whole gate, and of its closed states.


class Stays(NamedTuple):
    """What becomes of a walker between its arrival on a node and its next hop, weighted by exp(-s t)."""

    hops: Inexact[Array, "*s nodes states states"]
    reacts: Inexact[Array, "*s nodes states"]
    fails: Inexact[Array, "*s nodes states"]  # It is discounted, or hops to be lost.


class NodeStays(eqx.Module):
    waiting: Waiting  # Of the transit nodes.
    dwells: Waiting
    lost: Float[Stored, " nodes"]
    gate: Kinetics
    known: Spectra | None = None

    def spectra(self) -> Spectra:
        if self.known is not None:
            return self.known
        waiting = self.waiting
        means = self.waiting.mean()
        longest = jnp.max(jnp.where(jnp.isinf(means), 0, means), initial=0)
        whole = None if waiting.rates() is not None else of_whole_gate(self.gate.flips(), longest)
        return whole, dwell_spectrum(self.dwells, self.gate)

    def at(self, s: Inexact[Array, " s"]) -> tuple[Stays, Dwell]:
        whole, of_closed = self.spectra()
        gate = self.gate
        dwell = on_targets(self.dwells, gate, of_closed, s)
        states = len(gate.states)
        among = floats(np.eye(states)[gate.closed])
        waits = over_wait(self.waiting, gate, whole, s)
        hops = jnp.concatenate([waits, einsum("skab,ac,bd->skcd", dwell.leaves, among, among)], axis=1)
        reacts = einsum("ska,ac->skc", dwell.opens, among) + (1 - among.sum(axis=0))[None, None]
        discounted = [
            jnp.repeat(self.waiting.pair(s).complement[..., None], states, axis=-1),
            einsum("s,ska,ac->skc", s, dwell.lasts, among),
        ]
        fails = jnp.concatenate(discounted, axis=1) + hops.sum(axis=-1) * floats(self.lost)[None, :, None]
        return Stays(hops, jnp.concatenate([jnp.zeros_like(discounted[0]), reacts], axis=1), fails), dwell

    def at_zero(self) -> tuple[Stays, Float[Array, "nodes states"]]:
        """With the mean time that each stay takes, or 0 where that is infinite."""
        stays, dwell = self.at(jnp.zeros(1))
        means = self.waiting.mean()
        states = len(self.gate.states)
        waits = jnp.repeat(jnp.where(jnp.isinf(means), 0, means)[:, None], states, axis=1)
        lasts = jnp.zeros((self.dwells.size, states)).at[:, self.gate.closed].set(dwell.lasts[0])
        return Stays(*(part[0] for part in stays)), jnp.concatenate([waits, lasts])


class WholeNetwork(Equations):
    spectra: Spectra | None = None

    @property
    def _network(self) -> Direct:
        return cast(Direct, self.ungated.legs)

    @property
    def _stays(self) -> NodeStays:
        return NodeStays(
            self._network.waiting, self.ungated.dwells, self._network.graph.lost, self.gate, self.spectra
        )

    def prepared(self) -> "WholeNetwork":
        return WholeNetwork(self.ungated, self.gate, self._stays.spectra())

    def _solve(self, stays: Stays, *sides: Points) -> Inexact[Array, "nodes states sides"]:
        return self._network.solve(stays.hops, jnp.stack([stays.reacts + stays.fails, *sides], axis=-1))

    def _from_start(self, x: Inexact[Array, "nodes states sides"]) -> Inexact[Array, " sides"]:
        return einsum("n,a,nac->c", floats(self._network.graph.begin)[:-1], self.gate.initial(), x)

    def pair(self, s: Points) -> Pair:
        return self._pair(s, jnp.ones(len(self.ungated.targets)))

    def on_targets(self, s: Points, chosen: Float[Array, " targets"]) -> Points:
        return self._pair(s, chosen).value

    def _pair(self, s: Points, chosen: Float[Array, " targets"]) -> Pair:
        counts = jnp.pad(chosen, (self._network.waiting.size, 0))[:, None]

        def at(points: Points) -> Points:
            return jax.vmap(lambda one: self._from_start(self._solve(one, one.fails, counts * one.reacts)))(
                self._stays.at(points)[0]
            )

        self._network.afford(s.size)
        solved = map_in_batches(at, s.ravel(), self._network.batch(len(self.gate.states)))
        return Pair(
            solved[:, 1].reshape(s.shape), solved[:, 0].reshape(s.shape) + self._network.graph.begin[-1]
        )

    def _arrivals(self, stays: Stays) -> Float[Array, "nodes states"]:
        """Their mean number. That is the transposed equation, which autodiff solves."""
        nothing = jnp.zeros_like(stays.fails)
        return cast(
            Array, jax.grad(lambda source: self._from_start(self._solve(stays, nothing, source))[1])(nothing)
        )

    def splitting(self) -> Float[Array, " targets"]:
        stays, _ = self._stays.at_zero()
        return jnp.sum(self._arrivals(stays) * stays.reacts, axis=1)[self._network.waiting.size :]

    def totals(self) -> Totals:
        stays, lasts = self._stays.at_zero()
        waiting = self._network.waiting
        arrivals = self._arrivals(stays)
        nothing = jnp.zeros_like(lasts)
        endless, never = self._from_start(self._solve(stays, nothing, stays.fails))
        never += self._network.graph.begin[-1]
        time = jnp.where(endless > 0, jnp.inf, jnp.sum(arrivals * lasts))
        return Totals(time, never > 0, never, heaviest(arrivals.sum(axis=1)[: waiting.size], waiting.tail()))

    def mean(self) -> Reals:
        """From one forward solve, whose derivatives compile sooner than those of `totals`."""
        stays, lasts = self._stays.at_zero()
        waiting = self._network.waiting
        heavy = jnp.pad(floats(waiting.tail().exponent) <= 1, (0, len(self.ungated.targets)))
        never, time = self._from_start(self._solve(stays, stays.fails + heavy[:, None], lasts))
        return jnp.where(never + self._network.graph.begin[-1] > 0, jnp.inf, time)

    def converges(self, s: Reals) -> Flags:
        if self._network.on_host(len(self.gate.states)):
            return jnp.zeros(s.shape, bool)
        stays, dwell = self._stays.at(s.ravel())
        waiting = self._network.waiting
        positive = jax.vmap(lambda one: jnp.all(self._solve(one, jnp.ones_like(one.fails)) > 0))(stays)
        positive &= dwell_converges(self.ungated.dwells, self._stays.spectra()[1], dwell, s.ravel())
        return waiting.converges(s) & positive.reshape(s.shape)
