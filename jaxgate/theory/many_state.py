"""The renewal equations with matrices, for several targets and any gate. docs/theory.md derives them.

The walk starts anew whenever it arrives on a target in a closed state, so the unknowns are indexed by
(target, closed state).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import einsum, floats
from ..model.gate import Gate
from ..model.passage import Passage
from .leaky import solve_leaky
from .spectrum import expansion
from .two_state import dwell_terms, rates


class Terms(NamedTuple):
    """As in the two-state equations. The first axis runs over s, and "pair" is (target, closed state)."""

    arrives_open: Array  # By target.
    arrives_closed: Array  # By pair.
    first_complement: Array
    returns: Array  # By (pair, pair).
    reacts: Array  # By (pair, target).
    fails: Array  # By pair, like the next one.
    dwell: Array
    leaves: Array  # By (pair, target).


def _generator(gate: Gate) -> Array:
    if gate._two_state:
        alpha, beta = floats(gate.alpha), rates(gate)[0]
        return jnp.stack([jnp.stack([-alpha, alpha]), jnp.stack([beta, -beta])])
    return floats(gate.generator)


def terms(passage: Passage, gate: Gate, s: Array) -> Terms:
    generator, closed, reactive = _generator(gate), gate._closed, np.array(gate.reactive)
    targets, count = len(passage.targets), s.size
    pairs, same_target = targets * closed.size, jnp.eye(targets)

    # The gate's propagator over a leg is F(s I - Q).
    shifts, weights = expansion(generator, conservative=True)
    value, complement, _, drop = passage._legs.drop(s, shifts[None])
    over_leg = einsum("srl,ab->srlab", value, jnp.eye(len(generator)))
    over_leg -= einsum("sjrl,jab->srlab", drop, weights)
    arrives = einsum("a,slab->slb", gate.initial(), over_leg[:, 0])

    # On a target only the closed states survive.
    shifts, weights = expansion(generator[closed][:, closed], conservative=False)
    z = s[:, None] + shifts[None]
    spent = jnp.stack([dwell_terms(law, z)[1] for law in passage._dwells], axis=1)
    dwell = einsum("skj,jab->skab", spent, weights)
    leaves = jnp.eye(closed.size)[None, None] - einsum("skj,jab->skab", spent * z[:, None], weights)

    back = einsum("skab,sklbc->skalc", leaves, over_leg[:, 1:, :, closed])
    opens = einsum("skab,b,kl->skal", dwell, generator[closed][:, reactive].sum(axis=1), same_target)
    dwell, leaves = dwell.sum(axis=-1), leaves.sum(axis=-1)
    result = Terms(
        arrives_open=arrives[..., reactive].sum(axis=-1),
        arrives_closed=arrives[..., closed].reshape(count, pairs),
        first_complement=complement[:, 0],
        returns=back[..., closed].reshape(count, pairs, pairs),
        reacts=(opens + back[..., reactive].sum(axis=-1)).reshape(count, pairs, targets),
        fails=(s[:, None, None] * dwell + leaves * complement[:, 1:, None]).reshape(count, pairs),
        dwell=dwell.reshape(count, pairs),
        leaves=einsum("ska,kl->skal", leaves, same_target).reshape(count, pairs, targets),
    )
    return result if jnp.iscomplexobj(s) else jax.tree.map(jnp.real, result)


def _solve(t: Terms, *sides: Array) -> Array:
    leak = (t.reacts.sum(axis=-1) + t.fails)[..., None]
    return jax.vmap(solve_leaky)(t.returns, jnp.concatenate([leak, *sides], axis=-1))


def transform(passage: Passage, gate: Gate, s: Array) -> tuple[Array, Array]:
    t = terms(passage, gate, s.ravel())
    later = einsum("sp,spc->sc", t.arrives_closed, _solve(t, t.fails[..., None], t.reacts))
    value, complement = t.arrives_open + later[:, 1:], t.first_complement + later[:, 0]
    return value.reshape(*s.shape, -1), complement.reshape(s.shape)


def visits(passage: Passage, gate: Gate) -> tuple[Array, Array]:
    t = terms(passage, gate, jnp.zeros(1))
    dwell = t.dwell[..., None]
    totals = einsum("sp,spc->c", t.arrives_closed, _solve(t, jnp.zeros_like(dwell), dwell, t.leaves))
    return jnp.where(totals[0] > 0, jnp.inf, totals[1]), totals[2:]


def converges(passage: Passage, gate: Gate, s: Array) -> Array:
    t = terms(passage, gate, s.ravel())
    # The series of returns converges exactly when a positive source gives a positive solution.
    renews = jnp.all(_solve(t, jnp.ones_like(t.fails)[..., None]) > 0, axis=(1, 2)).reshape(s.shape)
    slowest = jnp.min(expansion(_generator(gate)[gate._closed][:, gate._closed], False)[0].real)
    for law in passage._dwells:
        renews &= law._converges(s + slowest) | (s + slowest >= 0)
    return passage._legs.converges(s) & renews
