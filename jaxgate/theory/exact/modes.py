"""A network as a few relaxation modes.

With one waiting law, or with exponential waits, the transform depends on s only through u = 1 / psi - 1,
as F(u) = sum_j residue_j pole_j / (u + pole_j).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Values, einsum, floats, matmul
from ...laws.base import Law
from ...model.legs import Hops, Legs


class Fallback:
    """Builds slower legs that have no reduction error.

    All instances are equal, so that passages of one shape share compiled code. `jit` may then hand back
    another passage's instance, which `poles` gives away.
    """

    def __init__(self, poles: np.ndarray, build: Callable[[Law], Legs | None] | None):
        self.poles, self.build = poles, build

    def __reduce__(self) -> tuple[Any, ...]:
        return Fallback, (self.poles, None)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Fallback)

    def __hash__(self) -> int:
        return 0


def _resolved(psi: Array, complement: Array, poles: Array, weights: Array) -> Array:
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

    def summed(part: Array) -> Array:
        flat = part.reshape(-1, len(poles)).T
        sums = jax.lax.complex(
            *(matmul((x * scale).reshape(-1, len(poles)), flat) for x in (real, -imaginary))
        )
        return jnp.moveaxis(sums.reshape(psi.shape[:-1] + part.shape[:-1]), -3, 0)

    return summed(weights.real) + 1j * summed(weights.imag) if jnp.iscomplexobj(weights) else summed(weights)


class Modes(Hops):
    poles: Values
    residues: Values  # By (leg, target, mode).
    instant: Values  # By (leg, target).
    lost: Values
    waits: Values
    error: Values
    fallback: Fallback = eqx.field(static=True)

    def split(self, psi: Array, complement: Array) -> tuple[Array, Array]:
        lead, poles, residues = (None,) * psi.ndim, floats(self.poles), floats(self.residues)
        if jnp.iscomplexobj(psi):
            stays, leaves = _resolved(
                psi, complement, poles, jnp.stack([residues * poles[None, None], residues])
            )
            return psi[..., None, None] * stays + floats(self.instant)[lead], complement[
                ..., None, None
            ] * leaves
        stay, leave = psi[..., None] * poles[lead], complement[..., None]
        value, fall = (einsum("...j,rkj->...rk", x / (stay + leave), residues).real for x in (stay, leave))
        return value + floats(self.instant)[lead], fall

    def unfinished(self) -> Array:
        return floats(self.lost)

    def mean(self) -> Array:
        return floats(self.waits)

    def converges(self, psi: Array, complement: Array) -> Array:
        return (psi > 0) & (complement + psi * jnp.min(floats(self.poles).real) > 0)

    def noise(self) -> Values:
        return self.error

    def refined(self, waiting: Law) -> Legs | None:
        build = self.fallback.build
        return build(waiting) if build and self.poles is self.fallback.poles else None
