"""The renewal equations on the legs of a passage. The sites are the legs, and then the targets."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from ...base.types import Flags, Points, Reals
from ...laws.transform import Pair
from ...markov.absorbing import solve_absorbing
from ...model.events import START
from ...model.interrupted import cut_off, leg_ends, leg_survival, legs_converge, with_loss
from ...tracing.arrays import einsum, floats, map_in_batches
from .equations import Totals, heaviest, renewed
from .spectrum import Drops, of_whole_gate
from .stays import BySite, Renewal, Spectra, Stays, held_among_all, in_all_states, restarts_during
from .waits import (
    Dwell,
    NodeWaits,
    contact_of,
    dwell_converges,
    dwell_spectrum,
    on_targets,
    propagator,
    time_in_states,
)

# So many entries of the matrices over pairs of targets and states are held at once.
_MOST_ENTRIES = 2**22
_FEW_UNKNOWNS = 4  # With more, one time on an unbounded lattice takes far longer than a call.


class ManyStates(Renewal):
    def refusal(self) -> str | None:
        if not self.gate.is_independent:
            return "the gate's flips depend on the walker"
        return None if self.ungated.has_legs_by_target() else "the legs do not tell the targets apart"

    def cost(self) -> int:
        return len(self.ungated.targets) * len(self.gate.states)

    def description(self) -> str:
        return f"the paper's equations with matrices, on {self.ungated.legs.description()}"

    def times_at_once(self, times: int) -> int:
        is_dear = self.cost() > _FEW_UNKNOWNS and self.ungated.legs.counts_hops
        return 1 if is_dear else super().times_at_once(times)

    @property
    def _legs(self) -> int:
        return 1 + len(self.ungated.targets)

    def _spectra(self) -> Spectra:
        return self.spectra or (
            of_whole_gate(self.gate.flips(), jnp.max(self.ungated.legs.elapsed())),
            dwell_spectrum(
                NodeWaits(self.ungated.dwells), self.gate, contact_of(self.gate, self.ungated.events)
            ),
        )

    def _dwell(self, s: Inexact[Array, " s"]) -> Dwell:
        events = self.ungated.events
        z = s + floats(events.uniform_rate())
        return on_targets(
            NodeWaits(self.ungated.dwells), contact_of(self.gate, events), self._spectra()[1], z
        )

    def stays(self, s: Inexact[Array, " s"]) -> Stays:
        return self._stays(s)[0]

    def _over_legs(self, z: Inexact[Array, " s"]) -> tuple[Points, Points]:
        """Return the gate's propagator over each leg, which is F(z I - Q), and the fall of F itself."""
        whole = self._spectra()[0]
        assert whole is not None
        drops = Drops(lambda points: Pair(*self.ungated.legs.split(points)), z)
        return propagator(drops, whole, not jnp.iscomplexobj(z)), drops.fall

    def _time_on_legs(self, z: Inexact[Array, " s"]) -> Points:
        """Return the time that the gate spends in each state during each leg."""
        whole = self._spectra()[0]
        assert whole is not None
        return time_in_states(lambda points: leg_survival(self.ungated.legs, points), whole, z)

    def _leaving(self, dwell: Dwell) -> Points:
        """Return the gate's state as the leg after a `dwell` begins."""
        return dwell.leaves

    def _stays(self, s: Inexact[Array, " s"]) -> tuple[Stays, Dwell]:
        legs = self.ungated.legs
        events = self.ungated.events
        z = s + floats(events.uniform_rate())
        over_legs, fall = self._over_legs(z)
        dwell = in_all_states(self._dwell(s), self.gate, events)
        if events.interrupts:
            of_legs = leg_ends(legs, events, s).fails
        else:
            of_legs = fall.sum(axis=-1) + legs.unfinished()[None]
        of_legs = jnp.repeat(of_legs[..., None], len(self.gate.states), axis=-1)
        loss = with_loss(s, events)
        fails = jnp.concatenate([of_legs, loss[:, None, None] * dwell.spent.sum(axis=-1)], axis=1)
        reacts = jnp.concatenate([jnp.zeros_like(of_legs), dwell.reacts], axis=1)
        restarts = None
        if events.lead_to(START):
            restarts = restarts_during(jnp.concatenate([self._time_on_legs(z), dwell.spent], axis=1), events)
        return Stays((over_legs, self._leaving(dwell)), reacts, fails, restarts), dwell

    def _fails_and_reacts(self, s: Inexact[Array, " s"], chosen: Float[Array, " targets"]) -> Points:
        at_once = super()._fails_and_reacts
        return map_in_batches(
            lambda some: at_once(some, chosen), s, max(1, _MOST_ENTRIES // self.cost() ** 2)
        )

    def _until_restart(self, stays: Stays, columns: BySite) -> BySite:
        """Only the pairs of a target and a held state are unknowns. The rest follows from those."""
        over_legs, leaves = stays.hops
        among = held_among_all(self.gate, self.ungated.events, len(leaves))
        pairs = among.shape[0] * among.shape[1]
        of_legs, of_targets = jnp.split(columns, [self._legs])
        at_once = of_targets * (1 - among.sum(axis=1))[..., None]
        after_leaving = of_legs[1:] + einsum("klab,lbc->kac", over_legs[1:], at_once)
        sides = einsum("kha,kac->khc", among, of_targets + einsum("kab,kbc->kac", leaves, after_leaving))
        leaving = einsum("kha,kab->khb", among, leaves)
        returns = einsum("khb,klbg->khlg", leaving, einsum("klbc,lgc->klbg", over_legs[1:], among))
        solved = solve_absorbing(returns.reshape(pairs, pairs), sides.reshape(pairs, -1))
        on_targets = at_once[..., 1:] + einsum("kha,khc->kac", among, solved.reshape(*among.shape[:2], -1))
        return jnp.concatenate(
            [of_legs[..., 1:] + einsum("klab,lbc->kac", over_legs, on_targets), on_targets]
        )

    def at_start(self, x: BySite) -> Inexact[Array, "states _"]:
        return x[0]

    def splitting(self) -> Float[Array, " targets"]:
        stays = self.stays(jnp.zeros(1)).single()
        by_target = stays.reacts[..., None] * jnp.eye(len(stays.reacts))[:, None, self._legs :]
        return self.in_all(stays, jnp.concatenate([stays.fails[..., None], by_target], axis=-1))[1:]

    def totals(self) -> Totals:
        stays, dwell = self._stays(jnp.zeros(1))
        stays = stays.single()
        lasts = jnp.pad(dwell.spent[0].sum(axis=-1), ((self._legs, 0), (0, 0)))[..., None]
        counts = jnp.ones_like(lasts) * jnp.eye(len(lasts))[:, None, : self._legs]
        gains = [jnp.zeros_like(lasts), lasts, stays.fails[..., None], counts]
        sums = self.in_all(stays, jnp.concatenate(gains, axis=-1))
        endless, dwelt, never = sums[:3]
        dwelt = jnp.where(endless > 0, jnp.inf, dwelt)
        taken = sums[3:]
        legs = self.ungated.legs
        events = self.ungated.events
        if not events.interrupts:
            return renewed(self.ungated, dwelt, taken[1:])
        rate = floats(events.uniform_rate())
        time = dwelt + jnp.sum(taken * leg_survival(legs, rate))
        can_lose = jnp.where(rate > 0, never > 0, jnp.any((taken > 0) & legs.defective()))
        return Totals(time, can_lose, never, heaviest(taken, cut_off(legs.tail(), rate)), taken)

    def converges(self, s: Reals) -> Flags:
        legs = self.ungated.legs
        events = self.ungated.events
        z = s.ravel() + floats(events.uniform_rate())
        renews = self.renews(s.ravel()) & (legs_converge(legs, z) if events.interrupts else legs.converges(z))
        renews &= dwell_converges(self.ungated.dwells, self._spectra()[1], self._dwell(s.ravel()), z)
        return renews.reshape(s.shape)
