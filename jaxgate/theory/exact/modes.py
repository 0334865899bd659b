"""A network as a few relaxation modes.

With one waiting law, or with exponential waits, the transform depends on s only through u = 1 / psi - 1,
as F(u) = sum_j residue_j pole_j / (u + pole_j).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ..._arrays import Aside, einsum, floats, matmul, ratio
from ..._types import Flags, Points, Scalar, Stored, Vector
from ...laws.base import Law
from ...laws.parametric import Exponential
from ...laws.transform import Pair, Scales
from ...model.joint import HostWalk
from ...model.legs import ByLeg, Hops, Legs, MarkovLegs, Split
from ...model.waiting import Waiting
from .direct import Direct, Graph, cheap_plan


class Origin(NamedTuple):
    """The network that was reduced."""

    walk: HostWalk
    rates: Vector  # Of the transit nodes, relative to the one waiting law.
    by_node: bool
    cycle: float


def _resolved(
    psi: Points,
    complement: Points,
    poles: Inexact[Array, " modes"],
    weights: Inexact[Array, "2 legs targets modes"],
) -> Points:
    """sum_j weights_j / (psi poles_j + complement), in real numbers: XLA does not vectorise complex ones."""
    lead, psi, complement = (None,) * psi.ndim, psi[..., None], complement[..., None]
    real, imaginary = (
        psi.real * poles.real[lead] + complement.real,
        psi.imag * poles.real[lead] + complement.imag,
    )
    if jnp.iscomplexobj(poles):
        real, imaginary = real - psi.imag * poles.imag[lead], imaginary + psi.real * poles.imag[lead]
    scale = jax.lax.stop_gradient(1 / (jnp.abs(real) + jnp.abs(imaginary)))
    real, imaginary = real * scale, imaginary * scale
    scale /= real**2 + imaginary**2

    def summed(part: Points) -> Points:
        flat = part.reshape(-1, len(poles)).T
        sums = jax.lax.complex(
            *(matmul((x * scale).reshape(-1, len(poles)), flat) for x in (real, -imaginary))
        )
        return jnp.moveaxis(sums.reshape(psi.shape[:-1] + part.shape[:-1]), -3, 0)

    return summed(weights.real) + 1j * summed(weights.imag) if jnp.iscomplexobj(weights) else summed(weights)


class Modes(Hops):
    poles: Inexact[Stored, " modes"]
    residues: Inexact[Stored, "legs targets modes"]
    instant: Float[Stored, "legs targets"]
    lost: Float[Stored, " legs"]
    waits: Float[Stored, " legs"]
    error: Scalar
    cycle: Scalar  # The longest that can ripple, in hops.
    origin: Aside[Origin] = eqx.field(static=True)

    def split(self, wait: Pair) -> Split:
        (psi, complement), lead = wait, (None,) * wait.value.ndim
        poles, residues, instant = floats(self.poles), floats(self.residues), floats(self.instant)[lead]
        if jnp.iscomplexobj(psi):
            stays, leaves = _resolved(
                psi, complement, poles, jnp.stack([residues * poles[None, None], residues])
            )
            return Split(psi[..., None, None] * stays + instant, complement[..., None, None] * leaves)
        stay, leave = psi[..., None] * poles[lead], complement[..., None]
        value, fall = (
            einsum("...j,rkj->...rk", ratio(x, stay + leave), residues).real for x in (stay, leave)
        )
        return Split(value + instant, fall)

    def unfinished(self) -> ByLeg:
        return floats(self.lost)

    def mean(self) -> ByLeg:
        return floats(self.waits)

    def converges(self, wait: Pair) -> Flags:
        return (wait.value > 0) & (wait.complement + wait.value * jnp.min(floats(self.poles).real) > 0)

    def scales(self) -> Scales:
        return Scales(stages=self.cycle, noise=self.error)

    def markov(self) -> MarkovLegs | None:
        origin = self.origin.beside(self.poles)
        return None if origin is None else MarkovLegs(origin.walk, origin.rates)

    def finer(self, waiting: Law) -> Legs | None:
        if (origin := self.origin.beside(self.poles)) is None:
            return None
        if origin.by_node:
            assert isinstance(waiting, Exponential)
            waiting = Exponential(origin.rates * np.asarray(waiting.rate))
        graph = Graph.of(origin.walk.moves)
        return Direct(
            origin.walk, graph, cheap_plan(graph), Waiting((waiting,), origin.rates.size), origin.cycle, None
        )
