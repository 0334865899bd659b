"""The renewal equations on the network itself, for legs that have no quick form.

The sites are the nodes. Targets are nodes like any other, so their number costs nothing.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from ...base.types import Flags, Points, Reals, Stored
from ...model.events import START
from ...tracing.arrays import einsum, floats, map_in_batches
from ..legs.direct import Direct
from .equations import Totals, heaviest
from .node_stays import NodeStays
from .stays import BySite, Renewal, Spectra, Stays


class WholeNetwork(Renewal):
    def refusal(self) -> str | None:
        return None if self.ungated.keeps_network() else "the legs do not hold their network"

    def cost(self) -> int:
        return len(self.network.graph.lost) * len(self.gate.states)

    def description(self) -> str:
        return "elimination of the equations on every pair of a node and a gate state"

    def times_at_once(self, times: int) -> int:
        return self.network.times_at_once(times, len(self.gate.states))

    @property
    def network(self) -> Direct:
        return cast(Direct, self.ungated.legs)

    @property
    def nodes(self) -> NodeStays:
        ungated = self.ungated
        network = self.network
        return NodeStays(
            network.graph, network.waiting, ungated.dwells, self.gate, ungated.events, self.spectra
        )

    def _spectra(self) -> Spectra:
        return self.nodes.spectra()

    def stays(self, s: Inexact[Array, " s"]) -> Stays:
        return self.nodes.at(s)

    def _until_restart(self, stays: Stays, columns: BySite) -> BySite:
        return self.network.solve(self.network.graph.blocks(stays.hops, self.gate), columns)

    def at_start(self, x: BySite) -> Inexact[Array, "states _"]:
        return einsum("n,nac->ac", floats(self.network.graph.begin)[:-1], x)

    def at_first(self, x: BySite) -> Inexact[Array, " _"]:
        initial = floats(self.gate.by_node(self.gate.initial(), self.network.graph.nodes))
        return self.at_start(initial[:, :, None] * x).sum(axis=0)

    def target_nodes(self) -> Stored:
        return self.network.graph.nodes[self.network.waiting.size :]

    def _lost_at_once(self) -> Reals:
        return floats(self.network.graph.begin)[-1]

    def _fails_and_reacts(self, s: Inexact[Array, " s"], chosen: Float[Array, " targets"]) -> Points:
        self.network.afford(s.size)
        at_once = super()._fails_and_reacts
        return map_in_batches(
            lambda some: at_once(some, chosen), s, self.network.batch(len(self.gate.states))
        )

    def splitting(self) -> Float[Array, " targets"]:
        stays, _ = self.nodes.at_zero()
        return jnp.sum(self.arrivals(stays) * stays.reacts, axis=1)[self.network.waiting.size :]

    def totals(self) -> Totals:
        stays, lasts = self.nodes.at_zero()
        arrivals = self.arrivals(stays)
        endless, never = self.in_all(stays, jnp.stack([jnp.zeros_like(lasts), stays.fails], axis=-1))
        never += self._lost_at_once()
        is_coupled = self.network.depends_on_gate() or not self.gate.is_independent
        if is_coupled or self.ungated.events.lead_to(START):
            # Then the nodes that are kept may hold a walker for good.
            never += endless
        time = jnp.where(endless > 0, jnp.inf, jnp.sum(arrivals * lasts))
        tail = heaviest(arrivals, self.nodes.tail())
        return Totals(time, never > 0, never, tail)

    def mean(self) -> Reals:
        """From one forward solve, whose derivatives compile sooner than those of `totals`."""
        stays, lasts = self.nodes.at_zero()
        endless = stays.fails + self.nodes.lacks_moment(1)
        never, time = self.in_all(stays, jnp.stack([endless, lasts], axis=-1))
        return jnp.where(never + self._lost_at_once() > 0, jnp.inf, time)

    def converges(self, s: Reals) -> Flags:
        if self.network.calls_host(len(self.gate.states)):
            return jnp.zeros(s.shape, bool)
        return (self.renews(s.ravel()) & self.nodes.converges(s.ravel())).reshape(s.shape)
