"""The gated equations on the network itself, for legs that have no quick form.

The unknowns are indexed by (node, gate state on arrival). Targets are nodes like any other, so their number
costs nothing.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from .._arrays import einsum, floats, map_in_batches
from .._types import Flags, Points, Reals
from ..laws.transform import Pair
from .equations import Equations, Totals, heaviest
from .exact.direct import Direct
from .spectrum import Spectrum, of_whole_gate
from .waits import Dwell, dwell_converges, dwell_spectrum, on_targets, over_wait


class Stays(NamedTuple):
    """What becomes of a walker between its arrival on a node and its next hop, weighted by exp(-s t)."""

    hops: Inexact[Array, "*s nodes states states"]
    reacts: Inexact[Array, "*s nodes states"]
    fails: Inexact[Array, "*s nodes states"]  # It is discounted, or hops to be lost.


class WholeNetwork(Equations):
    spectra: tuple[Spectrum | None, Spectrum | None] | None = None

    @property
    def _network(self) -> Direct:
        return cast(Direct, self.ungated.legs)

    def prepared(self) -> "WholeNetwork":
        return WholeNetwork(self.ungated, self.gate, self._spectra())

    def _spectra(self) -> tuple[Spectrum | None, Spectrum | None]:
        if self.spectra is not None:
            return self.spectra
        waiting, means = self._network.waiting, self._network.waiting.mean()
        longest = jnp.max(jnp.where(jnp.isinf(means), 0, means), initial=0)
        whole = None if waiting.rates() is not None else of_whole_gate(self.gate.flips(), longest)
        return whole, dwell_spectrum(self.ungated.dwells, self.gate)

    def _stays(self, s: Inexact[Array, " s"]) -> tuple[Stays, Dwell]:
        (whole, of_closed), network, gate = self._spectra(), self._network, self.gate
        dwell, states = on_targets(self.ungated.dwells, gate, of_closed, s), len(gate.states)
        among = floats(np.eye(states)[gate.closed])
        waits = over_wait(network.waiting, gate, whole, s)
        hops = jnp.concatenate([waits, einsum("skab,ac,bd->skcd", dwell.leaves, among, among)], axis=1)
        reacts = einsum("ska,ac->skc", dwell.opens, among) + (1 - among.sum(axis=0))[None, None]
        discounted = [
            jnp.repeat(network.waiting.pair(s).complement[..., None], states, axis=-1),
            einsum("s,ska,ac->skc", s, dwell.lasts, among),
        ]
        fails = jnp.concatenate(discounted, axis=1) + hops.sum(axis=-1) * floats(network.graph.lost)[None, :, None]
        return Stays(hops, jnp.concatenate([jnp.zeros_like(discounted[0]), reacts], axis=1), fails), dwell

    def _solve(self, stays: Stays, *sides: Points) -> Inexact[Array, "nodes states sides"]:
        return self._network.solve(stays.hops, jnp.stack([stays.reacts + stays.fails, *sides], axis=-1))

    def _from_start(self, x: Inexact[Array, "nodes states sides"]) -> Inexact[Array, " sides"]:
        return einsum("n,a,nac->c", floats(self._network.graph.begin)[:-1], self.gate.initial(), x)

    def pair(self, s: Points) -> Pair:
        def at(points: Points) -> Points:
            return jax.vmap(lambda one: self._from_start(self._solve(one, one.fails, one.reacts)))(self._stays(points)[0])

        self._network.afford(s.size)
        solved = map_in_batches(at, s.ravel(), self._network.batch(len(self.gate.states)))
        return Pair(solved[:, 1].reshape(s.shape), solved[:, 0].reshape(s.shape) + self._network.graph.begin[-1])

    def _at_zero(self) -> tuple[Stays, Float[Array, "nodes states"]]:
        """With the mean time that each stay takes, or 0 where that is infinite."""
        stays, dwell = self._stays(jnp.zeros(1))
        means, states = self._network.waiting.mean(), len(self.gate.states)
        waits = jnp.repeat(jnp.where(jnp.isinf(means), 0, means)[:, None], states, axis=1)
        lasts = jnp.zeros((len(self.ungated.targets), states)).at[:, self.gate.closed].set(dwell.lasts[0])
        return Stays(*(part[0] for part in stays)), jnp.concatenate([waits, lasts])

    def _arrivals(self, stays: Stays) -> Float[Array, "nodes states"]:
        """Their mean number. That is the transposed equation, which autodiff solves."""
        nothing = jnp.zeros_like(stays.fails)
        return cast(Array, jax.grad(lambda source: self._from_start(self._solve(stays, nothing, source))[1])(nothing))

    def splitting(self) -> Float[Array, " targets"]:
        stays, _ = self._at_zero()
        return jnp.sum(self._arrivals(stays) * stays.reacts, axis=1)[self._network.waiting.size :]

    def totals(self) -> Totals:
        (stays, lasts), waiting = self._at_zero(), self._network.waiting
        arrivals, nothing = self._arrivals(stays), jnp.zeros_like(lasts)
        endless, never = self._from_start(self._solve(stays, nothing, stays.fails))
        never += self._network.graph.begin[-1]
        time = jnp.where(endless > 0, jnp.inf, jnp.sum(arrivals * lasts))
        return Totals(time, never > 0, never, heaviest(arrivals.sum(axis=1)[: waiting.size], waiting.tail()))

    def mean(self) -> Reals:
        """From one forward solve, whose derivatives compile sooner than those of `totals`."""
        (stays, lasts), waiting = self._at_zero(), self._network.waiting
        heavy = jnp.pad(floats(waiting.tail().exponent) <= 1, (0, len(self.ungated.targets)))
        never, time = self._from_start(self._solve(stays, stays.fails + heavy[:, None], lasts))
        return jnp.where(never + self._network.graph.begin[-1] > 0, jnp.inf, time)

    def converges(self, s: Reals) -> Flags:
        if self._network.on_host(len(self.gate.states)):
            return jnp.zeros(s.shape, bool)
        (stays, dwell), waiting = self._stays(s.ravel()), self._network.waiting
        positive = jax.vmap(lambda one: jnp.all(self._solve(one, jnp.ones_like(one.fails)) > 0))(stays)
        positive &= dwell_converges(self.ungated.dwells, self._spectra()[1], dwell, s.ravel())
        return waiting.converges(s) & positive.reshape(s.shape)
