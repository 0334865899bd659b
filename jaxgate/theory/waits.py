"""What a gate of any size does during one wait on a node."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from .._arrays import einsum, floats, ratio
from .._types import Flags, Points, Reals, Stored
from ..laws.transform import Pair
from ..model.gate import Kinetics, Square
from ..model.waiting import Waiting
from .absorbing import absorbing_inverse
from .spectrum import Drops, Spectrum, of_closed_states

Matrices = Inexact[Array, "s nodes states states"]


class Dwell(NamedTuple):
    """One wait on each target, from each closed state, weighted by exp(-s t). It ends if the gate opens."""

    leaves: Matrices  # To the closed state in which the walker leaves.
    opens: Inexact[Array, "s nodes states"]
    lasts: Inexact[Array, "s nodes states"]  # The time spent in it.


def closed_block(gate: Kinetics) -> tuple[Square, Float[Array, " closed"]]:
    """The rates among the closed states, and those from each to a reactive one."""
    rates = gate.flips()[gate.closed]
    return rates[:, gate.closed], rates[:, np.array(gate.reactive)].sum(axis=1)


def dwell_spectrum(dwells: Waiting, gate: Kinetics) -> Spectrum | None:
    """Exponential waits need none."""
    return None if dwells.rates() is not None else of_closed_states(*closed_block(gate))


def _exponential(waiting: Waiting, rates: Square, absorption: Points, s: Points) -> tuple[Matrices, Matrices]:
    """The gate's state when the wait ends, and the time that it spends in each state until then."""
    leaving = floats(cast(Stored, waiting.rates()))[: None if waiting.shared() is None else 1]
    spent = jax.vmap(lambda total: absorbing_inverse(rates, absorption + total)[0])(
        (s[:, None] + leaving[None]).ravel()
    )
    spent = jnp.broadcast_to(spent.reshape(s.size, -1, *rates.shape), (s.size, waiting.size, *rates.shape))
    return leaving[None, :, None, None] * spent, spent


def over_wait(
    waiting: Waiting, gate: Kinetics, spectrum: Spectrum | None, s: Inexact[Array, " s"]
) -> Matrices:
    """psi(s I - Q)."""
    if spectrum is None:
        return _exponential(waiting, gate.flips(), jnp.zeros(len(gate.states)), s)[0]
    return propagator(Drops(waiting.pair, s), spectrum, not jnp.iscomplexobj(s))


def propagator(drops: Drops, spectrum: Spectrum, real: bool) -> Points:
    """F(s I - Q), by (s, ..., state, state)."""
    identity = jnp.eye(spectrum.weights.shape[-1])
    return einsum("...,ab->...ab", drops.value, identity) - spectrum.integrate(drops, real)


def on_targets(dwells: Waiting, gate: Kinetics, spectrum: Spectrum | None, s: Inexact[Array, " s"]) -> Dwell:
    rates, opening = closed_block(gate)
    if spectrum is None:
        leaves, spent = _exponential(dwells, rates, opening, s)
    elif len(rates) == 1:
        leaves, spent = (part[..., None, None] for part in one_closed_state(dwells, s + opening, opening))
    else:
        # From the lowest point, because the dwell's own transform may not converge at s.
        drops = Drops(dwells.pair, s + spectrum.lowest)
        real = not jnp.iscomplexobj(s)

        def both(z: Points) -> Points:
            return jnp.stack(
                [drops(z - spectrum.lowest), one_closed_state(dwells, s[:, None] + z[None], z[0])[1]], -1
            )

        dropped, spent = jnp.moveaxis(spectrum.integrate(both, real), 2, 0)
        leaves = einsum("sk,ab->skab", drops.value, jnp.eye(len(rates))) - dropped
    return Dwell(leaves, einsum("skab,b->ska", spent, opening), spent.sum(axis=-1))


def one_closed_state(dwells: Waiting, z: Points, rate: Points) -> Pair:
    """psi(z) and (1 - psi(z)) / z, by (..., target). `rate` gives the scale of z."""
    z = jnp.where(z == 0, 1e-20 * jnp.max(jnp.abs(rate)), z)
    psi, complement = dwells.pair(z)
    return Pair(psi, ratio(complement, z[..., None]))


def dwell_converges(dwells: Waiting, spectrum: Spectrum | None, dwell: Dwell, s: Reals) -> Flags:
    if spectrum is None:
        # The inverse is a series that converges exactly when no entry of it is negative.
        return jnp.all(dwell.leaves >= 0, axis=(1, 2, 3)) & jnp.all(dwell.lasts > 0, axis=(1, 2))
    return dwells.converges(s + spectrum.lowest) | (s + spectrum.lowest >= 0)
