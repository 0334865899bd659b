"""A network as a few relaxation modes.

With one waiting law, or with exponential waits, the transform depends on s only through u = 1 / psi - 1,
as F(u) = sum_j residue_j pole_j / (u + pole_j).
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Inexact

from ...base.types import Flags, Points, Scalar, Stored
from ...laws.transform import Pair, Scales
from ...model.legs import ByLeg, Hops, Split
from ...tracing.arrays import einsum, floats, matmul, ratio


def _resolved(
    psi: Points,
    complement: Points,
    poles: Inexact[Array, " modes"],
    weights: Inexact[Array, "2 legs targets modes"],
) -> Points:
    """sum_j weights_j / (psi poles_j + complement), in real numbers: XLA does not vectorise complex ones."""
    lead = (None,) * psi.ndim
    psi = psi[..., None]
    complement = complement[..., None]
    real = psi.real * poles.real[lead] + complement.real
    imaginary = psi.imag * poles.real[lead] + complement.imag
    if jnp.iscomplexobj(poles):
        real = real - psi.imag * poles.imag[lead]
        imaginary = imaginary + psi.real * poles.imag[lead]
    scale = jax.lax.stop_gradient(1 / (jnp.abs(real) + jnp.abs(imaginary)))
    real = real * scale
    imaginary = imaginary * scale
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

    def split(self, wait: Pair) -> Split:
        psi, complement = wait
        lead = (None,) * wait.value.ndim
        poles = floats(self.poles)
        residues = floats(self.residues)
        instant = floats(self.instant)[lead]
        if jnp.iscomplexobj(psi):
            stays, leaves = _resolved(
                psi, complement, poles, jnp.stack([residues * poles[None, None], residues])
            )
            return Split(psi[..., None, None] * stays + instant, complement[..., None, None] * leaves)
        stay = psi[..., None] * poles[lead]
        leave = complement[..., None]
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
