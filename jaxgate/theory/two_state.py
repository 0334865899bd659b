"""The paper's renewal equations: one target, and a gate with two states.

They are arranged so that, for real s >= 0, every term is positive. Then they hold in float32, and for a
gate that is 1e12 times slower than the walk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._arrays import divide, floats, in_float64
from ..laws.base import Law
from ..model.gate import Gate
from ..model.passage import Passage


class Terms(NamedTuple):
    """Each is weighted by exp(-s t). The last three describe one dwell and the excursion after it."""

    arrives_open: Array
    arrives_closed: Array
    first_complement: Array
    reacts: Array
    fails: Array
    dwell: Array  # The time spent in it, until the walker leaves or the gate opens.
    leaves: Array


def dwell_terms(law: Law, z: Array) -> tuple[Array, Array]:
    """psi(z) and (1 - psi(z)) / z."""
    z = jnp.where(z == 0, jnp.finfo(z.dtype).tiny ** 0.5, z)
    psi, complement = law._pair(z)
    return psi, complement / z


def rates(gate: Gate) -> tuple[Array, Array, Array]:
    """beta, lambda and pi_R. Where beta is 0 the gate never closes, so any value serves."""
    alpha, beta = floats(gate.alpha), floats(gate.beta)
    beta = jnp.where(beta == 0, 1, beta)
    return beta, alpha + beta, beta / (alpha + beta)


def _drop(passage: Passage, s: Array, relaxation: Array) -> tuple[Array, Array, Array]:
    """1 - F(s), F(s + lambda) and F(s) - F(s + lambda), by (..., leg)."""
    # Where lambda is far below s their difference is all rounding, so it is read off a parabola.
    step = jax.lax.stop_gradient(s.real * (1e-4 if in_float64() else 2e-2))
    close = step > relaxation
    shifts = jnp.stack([jnp.where(close, step, relaxation), jnp.where(close, -step, relaxation)], axis=-1)
    value, complement, later, drop = passage._legs.drop(s, shifts)
    ahead, behind, close = drop[..., 0, :, 0], drop[..., 1, :, 0], close[..., None]
    x = relaxation / jnp.where(close, step[..., None], relaxation)
    fitted = x * ((ahead - behind) + x * (ahead + behind)) / 2
    return (
        complement,
        jnp.where(close, value[..., 0] - fitted, later[..., 0, :, 0]),
        jnp.where(close, fitted, ahead),
    )


def terms(passage: Passage, gate: Gate, s: Array | None = None) -> Terms:
    """The terms at `s`, or at 0 with half the work."""
    beta, relaxation, reactive = rates(gate)
    if s is None:
        s = jnp.zeros(())
        _, complement, later, drop = passage._legs.drop(s, relaxation[None])
        later, drop = later[0, :, 0], drop[0, :, 0]
    else:
        complement, later, drop = _drop(passage, s, relaxation)
    psi, dwell = dwell_terms(passage.dwell, s + beta)
    open_at_first, closed_at_first = gate.initial()
    return Terms(
        arrives_open=open_at_first * later[..., 0] + reactive * drop[..., 0],
        arrives_closed=closed_at_first * later[..., 0] + floats(gate.alpha) / relaxation * drop[..., 0],
        first_complement=complement[..., 0],
        reacts=beta * dwell + psi * reactive * drop[..., 1],
        fails=s * dwell + psi * complement[..., 1],
        dwell=dwell,
        leaves=psi,
    )


def transform(passage: Passage, gate: Gate, s: Array) -> tuple[Array, Array]:
    """Eq. 3 with Eq. 7: the transform of the reaction time by (..., target), and 1 minus it."""
    t = terms(passage, gate, s)
    rounds = divide(t.arrives_closed, t.reacts + t.fails)
    return (t.arrives_open + rounds * t.reacts)[..., None], t.first_complement + rounds * t.fails


def visits(passage: Passage, gate: Gate) -> tuple[Array, Array]:
    """Eq. 2 with Eq. 5, in parts: the mean time on the target, and the mean number of excursions."""
    t = terms(passage, gate)
    rounds = divide(t.arrives_closed, t.reacts + t.fails)
    # If neither the dwell nor the excursion takes any time, the gate never gets to open.
    endless = (t.arrives_closed > 0) & (t.reacts + t.fails == 0)
    return jnp.where(endless, jnp.inf, rounds * t.dwell), (rounds * t.leaves)[None]


def converges(passage: Passage, gate: Gate, s: Array) -> Array:
    t = terms(passage, gate, s)
    z = s + rates(gate)[0]
    renews = (passage.dwell._converges(z) | (z >= 0)) & (t.reacts + t.fails > 0)
    return passage._legs.converges(s) & (renews | (t.arrives_closed == 0))
