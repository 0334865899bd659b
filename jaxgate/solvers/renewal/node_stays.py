"""A stay on each node of a network, with a gate of any size."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ...base.types import Flags, Reals
from ...laws.transform import Tail
from ...model.events import LOST, Events
from ...model.interrupted import cut_off
from ...model.kinetics import Kinetics
from ...model.waiting import Waiting
from ...tracing.arrays import floats
from ..legs.graph import Graph
from .spectrum import of_whole_gate
from .stays import Spectra, Stays, in_all_states, restarts_during
from .waits import (
    Contact,
    Dwell,
    Matrices,
    NodeWaits,
    away_from_targets,
    contact_of,
    during_wait,
    dwell_converges,
    dwell_spectrum,
    held_states,
    needs_spectrum,
    on_targets,
    over_wait,
    tail_on_targets,
)


class NodeStays(eqx.Module):
    graph: Graph
    waiting: Waiting  # Of the transit nodes.
    dwells: Waiting
    gate: Kinetics
    events: Events
    known: Spectra | None = None

    def _waits(self) -> tuple[NodeWaits, NodeWaits]:
        """On the transit nodes, and on the targets."""
        transit = self.waiting.size
        loss = self.events.local_rate()
        away = NodeWaits(self.waiting, None if loss is None else loss[:transit])
        there = NodeWaits(self.dwells, None if loss is None else loss[transit:])
        if self.graph.named is None:
            return away, there
        leaving = self.graph.leaving(self.gate)
        held = leaving[transit:][np.arange(self.dwells.size)[:, None], held_states(self.gate, self.events)]
        return away._replace(leaving=leaving[:transit]), there._replace(leaving=held)

    def spectra(self) -> Spectra:
        if self.known is not None:
            return self.known
        away, there = self._waits()
        longest = jnp.max(self._finite_means(), initial=0)
        whole = of_whole_gate(self.gate.flips(), longest) if needs_spectrum(away, self.gate) else None
        return whole, dwell_spectrum(there, self.gate, self._contact())

    def _contact(self) -> Contact:
        return contact_of(self.gate, self.events, self.graph.nodes[self.waiting.size :])

    def _away(self) -> Contact:
        return away_from_targets(self.gate, self.graph.nodes[: self.waiting.size])

    def _finite_means(self) -> Reals:
        means = self.waiting.mean()
        return jnp.where(jnp.isinf(means), 0, means)

    def _shifted(self, s: Inexact[Array, " s"]) -> Inexact[Array, " s"]:
        return s + floats(self.events.uniform_rate())

    def _dwell(self, s: Inexact[Array, " s"]) -> Dwell:
        return on_targets(self._waits()[1], self._contact(), self.spectra()[1], self._shifted(s))

    def _with_transit(self, dwell: Dwell, s: Inexact[Array, " s"]) -> Matrices:
        away = during_wait(self._waits()[0], self._away(), self.spectra()[0], self._shifted(s))
        return jnp.concatenate([away, dwell.spent], axis=1)

    def time_in_states(self) -> Float[Array, "nodes states states"]:
        """The mean time of each stay in each state of the gate, or 0 where that is infinite."""
        zero = jnp.zeros(1)
        return self._with_transit(in_all_states(self._dwell(zero), self.gate, self.events), zero)[0]

    def at(self, s: Inexact[Array, " s"]) -> Stays:
        return self._at(s)[0]

    def at_zero(self) -> tuple[Stays, Float[Array, "nodes states"]]:
        """With the mean time that each stay takes, or 0 where that is infinite."""
        stays, lasts = self._at(jnp.zeros(1))
        return stays.single(), lasts[0]

    def _at(self, s: Inexact[Array, " s"]) -> tuple[Stays, Inexact[Array, "s nodes states"]]:
        """The second part is for `at_zero`."""
        gate = self.gate
        events = self.events
        dwell = in_all_states(self._dwell(s), gate, events)
        waits = over_wait(self._waits()[0], self._away(), self.spectra()[0], self._shifted(s))
        hops = jnp.concatenate([waits, dwell.leaves], axis=1)
        if events.interrupts or self.graph.named is not None:
            spent = self._with_transit(dwell, s)
            lasts = spent.sum(axis=-1)
            loss = floats(events.rates_to(LOST, hops.shape[1]))
            stopped = (s[:, None] + loss[None])[..., None] * lasts
            restarts = restarts_during(spent, events)
        else:
            dwelt = dwell.spent.sum(axis=-1)
            each = jnp.ones_like(waits[..., 0])
            lasts = jnp.concatenate([self._finite_means()[None, :, None] * each, dwelt], axis=1)
            discounted = self.waiting.pair(s).complement[..., None] * each
            stopped = jnp.concatenate([discounted, s[:, None, None] * dwelt], axis=1)
            restarts = None
        lost = jnp.sum(hops * floats(self.graph.by_state(self.graph.lost, gate))[None, :, None], axis=-1)
        reacts = jnp.concatenate([jnp.zeros_like(waits[..., 0]), dwell.reacts], axis=1)
        return Stays(hops, reacts, stopped + lost, restarts), lasts

    def tail(self) -> Tail:
        """By (node, state)."""
        away, there = self._waits()
        in_transit = cut_off(self.waiting.tail(), away.shifted(self._shifted(jnp.zeros(1)))[0])
        on_targets = tail_on_targets(there, self.gate, self.events)
        shape = self.waiting.size, len(self.gate.states)
        parts = zip(in_transit, on_targets)
        return Tail(*(jnp.vstack([jnp.broadcast_to(floats(x)[:, None], shape), y]) for x, y in parts))

    def lacks_moment(self, order: int) -> Flags:
        """By (node, state)."""
        return floats(self.tail().exponent) <= order

    def converges(self, s: Reals) -> Flags:
        z = self._shifted(s)
        if self.graph.named is None:
            away = self.waiting.converges(z) | (z > 0)
        else:
            away = jnp.all(over_wait(self._waits()[0], self._away(), None, z) >= 0, axis=(1, 2, 3))
        return away & dwell_converges(self.dwells, self.spectra()[1], self._dwell(s), z)
