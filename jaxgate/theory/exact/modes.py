"""A network as a few relaxation modes.

With one waiting law, or with exponential waits, the transform depends on s only through u = 1 / psi - 1,
as F(u) = sum_j residue_j pole_j / (u + pole_j).
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._arrays import Values, einsum, floats
from ...laws.base import Law
from ...model.legs import Hops, Legs


class Fallback:
    """Builds slower legs that have no reduction error.

    All instances are equal, so that passages of one shape share compiled code. `jit` may then hand back
    another passage's instance, which `poles` gives away.
    """

    def __init__(self, poles: np.ndarray, build: Callable[[Law], Legs | None]):
        self.poles, self.build = poles, build

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Fallback)

    def __hash__(self) -> int:
        return 0


class Modes(Hops):
    poles: Values
    residues: Values  # By (leg, target, mode).
    instant: Values  # By (leg, target).
    lost: Values
    waits: Values
    error: Values
    fallback: Fallback = eqx.field(static=True)

    def split(self, psi: Array, complement: Array) -> tuple[Array, Array]:
        lead = (None,) * psi.ndim
        stay, leave = psi[..., None] * floats(self.poles)[lead], complement[..., None]
        inverse = 1 / (stay + leave)
        value, fall = (einsum("...j,rkj->...rk", x * inverse, floats(self.residues)) for x in (stay, leave))
        value += floats(self.instant)[lead]
        return (value, fall) if jnp.iscomplexobj(psi) else (value.real, fall.real)

    def unfinished(self) -> Array:
        return floats(self.lost)

    def mean(self) -> Array:
        return floats(self.waits)

    def converges(self, psi: Array, complement: Array) -> Array:
        return (psi > 0) & (complement + psi * jnp.min(floats(self.poles).real) > 0)

    def noise(self) -> Values:
        return self.error

    def refined(self, waiting: Law) -> Legs | None:
        return self.fallback.build(waiting) if self.poles is self.fallback.poles else None
