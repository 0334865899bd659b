"""The renewal equations with matrices, for several targets and any gate. docs/theory.md derives them.

The walk starts anew whenever it arrives on a target in a closed state, so the unknowns are indexed by
(target, closed state), which is called a pair here.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from .._arrays import einsum
from .._types import Flags, Points, Reals
from ..laws.transform import Pair
from ..model.ungated import Ungated
from .absorbing import solve_absorbing
from .equations import Equations, Totals, renewed
from .spectrum import Drops, Spectrum, of_whole_gate
from .waits import Dwell, dwell_converges, dwell_spectrum, on_targets, propagator
from .whole_network import WholeNetwork


class MatrixTerms(NamedTuple):
    """As in the two-state equations."""

    arrives_open: Inexact[Array, "s targets"]
    arrives_closed: Inexact[Array, "s pairs"]
    first_complement: Inexact[Array, " s"]
    returns: Inexact[Array, "s pairs pairs"]
    reacts: Inexact[Array, "s pairs targets"]
    fails: Inexact[Array, "s pairs"]
    dwell: Dwell

    def solve(self, *sides: Points) -> Inexact[Array, "s pairs sides"]:
        absorption = (self.reacts.sum(axis=-1) + self.fails)[..., None]
        return jax.vmap(solve_absorbing)(self.returns, jnp.concatenate([absorption, *sides], axis=-1))


class ManyStates(Equations):
    spectra: tuple[Spectrum, Spectrum | None] | None = None  # Of the whole gate, and of its closed states.

    def prepared(self) -> "ManyStates":
        return ManyStates(self.ungated, self.gate, self._spectra())

    def _on_whole_network(self, ungated: Ungated) -> Equations:
        return WholeNetwork(ungated, self.gate)

    def _spectra(self) -> tuple[Spectrum, Spectrum | None]:
        return self.spectra or (
            of_whole_gate(self.gate.flips(), jnp.max(self.ungated.legs.elapsed())),
            dwell_spectrum(self.ungated.dwells, self.gate),
        )

    def _terms(self, s: Inexact[Array, " s"]) -> MatrixTerms:
        whole, of_closed = self._spectra()
        legs = self.ungated.legs
        closed = self.gate.closed
        reactive = np.array(self.gate.reactive)
        targets = len(self.ungated.targets)
        pairs = targets * closed.size
        # The gate's propagator over a leg is F(s I - Q).
        drops = Drops(lambda z: Pair(*legs.split(z)), s)
        over_leg = propagator(drops, whole, not jnp.iscomplexobj(s))
        complement = drops.fall.sum(axis=-1) + legs.unfinished()[None]
        arrives = einsum("a,slab->slb", self.gate.initial(), over_leg[:, 0])
        # On a target only the closed states survive.
        dwell = on_targets(self.ungated.dwells, self.gate, of_closed, s)
        back = einsum("skab,sklbc->skalc", dwell.leaves, over_leg[:, 1:, :, closed])
        opens = einsum("ska,kl->skal", dwell.opens, jnp.eye(targets))
        fails = s[:, None, None] * dwell.lasts + dwell.leaves.sum(axis=-1) * complement[:, 1:, None]
        return MatrixTerms(
            arrives_open=arrives[..., reactive].sum(axis=-1),
            arrives_closed=arrives[..., closed].reshape(s.size, pairs),
            first_complement=complement[:, 0],
            returns=back[..., closed].reshape(s.size, pairs, pairs),
            reacts=(opens + back[..., reactive].sum(axis=-1)).reshape(s.size, pairs, targets),
            fails=fails.reshape(s.size, pairs),
            dwell=dwell,
        )

    def pair(self, s: Points) -> Pair:
        return self._pair(s, jnp.ones(len(self.ungated.targets)))

    def on_targets(self, s: Points, chosen: Float[Array, " targets"]) -> Points:
        return self._pair(s, chosen).value

    def _pair(self, s: Points, chosen: Float[Array, " targets"]) -> Pair:
        t = self._terms(s.ravel())
        later = einsum(
            "sp,spc->sc",
            t.arrives_closed,
            t.solve(t.fails[..., None], einsum("spk,k->sp", t.reacts, chosen)[..., None]),
        )
        value = einsum("sk,k->s", t.arrives_open, chosen) + later[:, 1]
        complement = t.first_complement + later[:, 0]
        return Pair(value.reshape(s.shape), complement.reshape(s.shape))

    def splitting(self) -> Float[Array, " targets"]:
        t = self._terms(jnp.zeros(1))
        return (
            t.arrives_open[0]
            + einsum("sp,spc->c", t.arrives_closed, t.solve(t.fails[..., None], t.reacts))[1:]
        )

    def totals(self) -> Totals:
        t = self._terms(jnp.zeros(1))
        targets = len(self.ungated.targets)
        lasts = t.dwell.lasts.reshape(1, -1, 1)
        leaves = einsum("skab,kl->skal", t.dwell.leaves, jnp.eye(targets)).reshape(1, -1, targets)
        sums = einsum("sp,spc->c", t.arrives_closed, t.solve(jnp.zeros_like(lasts), lasts, leaves))
        return renewed(self.ungated, jnp.where(sums[0] > 0, jnp.inf, sums[1]), sums[2:])

    def converges(self, s: Reals) -> Flags:
        t = self._terms(s.ravel())
        # The series of returns converges exactly when a positive source gives a positive solution.
        renews = jnp.all(t.solve(jnp.ones_like(t.fails)[..., None]) > 0, axis=(1, 2))
        renews &= dwell_converges(self.ungated.dwells, self._spectra()[1], t.dwell, s.ravel())
        return self.ungated.legs.converges(s) & renews.reshape(s.shape)
