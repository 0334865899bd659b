"""The renewal equations for a gate that flips at each hop, on legs that count their hops exactly.

After n hops the gate has forgotten all but mu^n of its state, where mu = 1 - p - q. So where the paper has a
leg's transform at s + lambda, these equations have its generating function at mu psi(s).
"""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Inexact

from ...base.types import Points, Reals
from ...laws.base import transform_of
from ...laws.transform import Pair, Tail
from ...model.gate_kinds import paper_gates
from ...model.interrupted import leg_survival
from ...model.kinetics import equilibrium_of
from ...model.legs import Subordinated
from ...model.waiting import Waiting
from ...tracing.arrays import divide, einsum, floats
from .equations import Totals, heaviest
from .many_states import ManyStates
from .spectrum import difference
from .stays import Spectra
from .waits import Dwell, NodeWaits, tail_on_targets


class HopByHop(ManyStates):
    def refusal(self) -> str | None:
        if self.gate.over_hop() is None:
            return "the gate does not flip at the hops"
        return "the legs do not count their hops" if self.ungated.keeps_network() else None

    def description(self) -> str:
        return "the paper's equations for a gate that flips at each hop, on the ungated passage"

    def _spectra(self) -> Spectra:
        return None, None

    @property
    def _counted(self) -> Subordinated:
        legs = self.ungated.legs
        assert isinstance(legs, Subordinated)
        return legs

    def _remembered(self, z: Points) -> tuple[Pair, Pair, Points]:
        """Return the legs at psi(z) and at mu psi(z), and 1 - mu psi(z)."""
        psi, complement = transform_of(self._counted.waiting).pair(z)
        forgotten = floats(paper_gates(self.gate).flip_rates).sum()
        damped = forgotten + (1 - forgotten) * complement
        # The points may be negative, and the legs take their logarithms.
        points = Pair(jnp.stack([psi, (1 - forgotten) * psi]) + 0j, jnp.stack([complement, damped]) + 0j)
        value, fall = (
            part if jnp.iscomplexobj(z) else part.real for part in self._counted.hops.split(points)
        )
        return Pair(value[0], fall[0]), Pair(value[1], fall[1]), damped

    def _mixed(self, remembered: Points, forgotten: Points) -> Points:
        """Return the matrix that keeps the gate's state or draws it anew, with these two weights."""
        at_rest = jnp.broadcast_to(equilibrium_of(paper_gates(self.gate)), (2, 2))
        return einsum("...,ab->...ab", remembered, jnp.eye(2)) + einsum("...,ab->...ab", forgotten, at_rest)

    def _over_legs(self, z: Inexact[Array, " s"]) -> tuple[Points, Points]:
        plain, damped, _ = self._remembered(z)
        return self._mixed(damped.value, difference(plain, damped)), plain.complement

    def _time_on_legs(self, z: Inexact[Array, " s"]) -> Points:
        legs = self._counted
        _, damped, complement = self._remembered(z)
        waits = divide(damped.complement.sum(axis=-1) + legs.unfinished()[None], complement[:, None])
        remembered = waits * NodeWaits(Waiting((legs.waiting,), 1)).survival(z)
        return self._mixed(remembered, leg_survival(legs, z) - remembered)

    def _leaving(self, dwell: Dwell) -> Points:
        over_hop = self.gate.over_hop()
        assert over_hop is not None
        return einsum("skab,bc->skac", dwell.leaves, floats(over_hop))

    def totals(self) -> Totals:
        """A closed walker sits out its whole dwell, and parity may keep it closed at every return."""
        totals = super().totals()
        stays = self.stays(jnp.zeros(1)).single()
        (endless,) = self.in_all(stays, jnp.zeros_like(stays.fails)[..., None])
        taken: Reals = jnp.append(1.0, self.arrivals(stays)[self._legs :])
        of_dwells = tail_on_targets(NodeWaits(self.ungated.dwells), self.gate, self.ungated.events)
        tail = heaviest(taken, Tail(*map(jnp.append, totals.tail, of_dwells)))
        return totals._replace(
            can_lose=totals.can_lose | (endless > 0), never=totals.never + endless, tail=tail
        )
