"""What a gate of any size does during one wait on a node."""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact, Integer

from ...base.types import Flags, Parameter, Points, Reals, Stored
from ...laws.survival import survival_transform
from ...laws.transform import Pair, Tail
from ...markov.absorbing import absorbing_inverse
from ...model.events import REACTED, Events
from ...model.interrupted import cut_off
from ...model.kinetics import Kinetics
from ...model.waiting import Waiting
from ...tracing.arrays import einsum, floats, ratio
from .spectrum import Drops, Spectrum, of_closed_states

Matrices = Inexact[Array, "s nodes states states"]


class NodeWaits(NamedTuple):
    """The waits on some nodes."""

    laws: Waiting
    loss: Float[Stored, " nodes"] | None = None  # The rate to LOST, where it differs by node.
    leaving: Float[Stored, "nodes states"] | None = None  # Where the rates depend on the gate.

    @property
    def are_exponential(self) -> bool:
        return self.laws.rates() is not None

    def shifted(self, s: Points) -> Points:
        """By (..., node), s plus the rate of loss."""
        return s[..., None] if self.loss is None else s[..., None] + floats(self.loss)[(None,) * s.ndim]

    def pair(self, s: Points) -> Pair:
        return self.laws.pair_by_node(self.shifted(s))

    def survival(self, s: Points) -> Points:
        has_mean = floats(self.laws.tail().exponent) > 1
        return survival_transform(lambda z: self.laws.pair_by_node(z).complement, self.shifted(s), has_mean)


class Contact(NamedTuple):
    """The gate on the targets, in the `held_states`. If all targets are alike, one stands for them."""

    rates: Float[Array, "kinds held held"]
    reacting: Float[Array, "kinds held"]  # The rate of a reaction.


class Dwell(NamedTuple):
    """One wait on each target, from each held state, weighted by exp(-s t). A reaction ends it."""

    leaves: Matrices  # To the state in which the walker leaves.
    reacts: Inexact[Array, "s nodes states"]
    spent: Matrices  # The time in each state.


def held_states(gate: Kinetics, events: Events) -> Integer[np.ndarray, "#targets held"]:
    """Return the states of the gate in which a walker can be on a target, and does not react at once."""
    if events.lead_to(REACTED):
        return np.arange(len(gate.states))[None]
    is_closed = ~gate.reactive_on()
    return np.nonzero(is_closed)[1].reshape(len(is_closed), -1)


def flips_on(gate: Kinetics, nodes: Stored | None) -> Float[Array, "#nodes states states"]:
    """Return the gate's rates on these `nodes` of the network. Only a gate by node needs them."""
    return jnp.asarray(gate.flips()[None] if nodes is None else gate.by_node(gate.flips(), nodes))


def contact_of(gate: Kinetics, events: Events, targets: Stored | None = None) -> Contact:
    """`targets` are as the `nodes` of `flips_on`."""
    flips = flips_on(gate, targets)
    is_reactive = gate.reactive_on()
    rate = events.rate_to(REACTED)
    if rate is not None:
        reacting = floats(rate).reshape(-1, 1) * is_reactive
        shape = max(len(reacting), len(flips)), *flips.shape[1:]
        return Contact(jnp.broadcast_to(flips, shape), jnp.broadcast_to(reacting, shape[:2]))
    held = held_states(gate, events)
    kind = np.arange(len(flips))[:, None]
    opening = jnp.where(is_reactive[:, None], flips[kind, held], 0).sum(axis=-1)
    return Contact(flips[kind[:, :, None], held[:, :, None], held[:, None]], opening)


def away_from_targets(gate: Kinetics, nodes: Stored) -> Contact:
    flips = flips_on(gate, nodes)
    return Contact(flips, jnp.zeros(flips.shape[:2]))


def needs_spectrum(waits: NodeWaits, gate: Kinetics) -> bool:
    """Return whether the gate's course in one of these waits is a function of its generator's eigenvalues."""
    return not waits.are_exponential and gate.over_hop() is None


def dwell_spectrum(dwells: NodeWaits, gate: Kinetics, contact: Contact) -> Spectrum | None:
    """With several kinds of target it has one more axis."""
    if not needs_spectrum(dwells, gate):
        return None
    if len(contact.rates) == 1:
        return of_closed_states(contact.rates[0], contact.reacting[0])
    return jax.vmap(of_closed_states)(*contact)


def _without_spectrum(waits: NodeWaits, contact: Contact, s: Points) -> tuple[Matrices, Matrices]:
    return (_exponential if waits.are_exponential else _frozen)(waits, contact, s)


def _frozen(waits: NodeWaits, contact: Contact, s: Points) -> tuple[Matrices, Matrices]:
    """As `_exponential`, for a gate that keeps its state during a wait of any law."""
    z = waits.shifted(s)[:, None] + contact.reacting.T[None]
    has_mean = floats(waits.laws.tail().exponent) > 1
    lasts = survival_transform(lambda x: waits.laws.pair_by_node(x).complement, z, has_mean)
    identity = jnp.eye(z.shape[1])
    leaves, spent = (
        einsum("san,ab->snab", part, identity) for part in (waits.laws.pair_by_node(z).value, lasts)
    )
    return leaves, spent


def _exponential(waits: NodeWaits, contact: Contact, s: Points) -> tuple[Matrices, Matrices]:
    """The gate's state when the wait ends, and the time that it spends in each state until then.

    If the rates depend on the gate, the first is left to be multiplied by the rate of each hop.
    """
    laws = waits.laws
    leaving = cast(Stored, laws.rates())[: None if laws.shared() is None else 1, None]
    leaving = floats(leaving if waits.leaving is None else waits.leaving)
    absorption = (contact.reacting + leaving)[None] + waits.shifted(s)[..., None]
    states = contact.rates.shape[1:]
    rates = jnp.broadcast_to(contact.rates, (*absorption.shape[:2], *states))
    spent = jax.vmap(absorbing_inverse)(rates.reshape(-1, *states), absorption.reshape(-1, states[0]))[0]
    spent = jnp.broadcast_to(spent.reshape(rates.shape), (s.size, laws.size, *states))
    return (leaving[None, :, None] * spent if waits.leaving is None else spent), spent


def over_wait(
    waits: NodeWaits, away: Contact, spectrum: Spectrum | None, s: Inexact[Array, " s"]
) -> Matrices:
    """psi(s I - Q)."""
    if spectrum is None:
        return _without_spectrum(waits, away, s)[0]
    return propagator(Drops(waits.pair, s), spectrum, not jnp.iscomplexobj(s))


def during_wait(
    waits: NodeWaits, away: Contact, spectrum: Spectrum | None, s: Inexact[Array, " s"]
) -> Matrices:
    """The time that the gate spends in each state."""
    if spectrum is None:
        return _without_spectrum(waits, away, s)[1]
    return time_in_states(waits.survival, spectrum, s)


def tail_on_targets(dwells: NodeWaits, gate: Kinetics, events: Events) -> Tail:
    """Return that of a dwell, by (target, state). It is light unless the gate stays closed throughout."""
    interrupting = dwells.shifted(floats(events.uniform_rate()))
    is_frozen = ~gate.reactive_on() & (gate.over_hop() is not None)
    whole = Tail(*(floats(part)[:, None] for part in dwells.laws.tail()))
    return cut_off(whole, interrupting[:, None] + floats(~is_frozen))


def time_in_states(
    survival: Callable[[Points], Points], spectrum: Spectrum, s: Inexact[Array, " s"]
) -> Points:
    """The transform of a survival function, at s I - Q."""

    def pair(z: Points) -> Pair:
        value = survival(z)
        return Pair(value, -value)

    return propagator(Drops(pair, s), spectrum, not jnp.iscomplexobj(s))


def propagator(drops: Drops, spectrum: Spectrum, real: bool) -> Points:
    """F(s I - Q), by (s, ..., state, state)."""
    identity = jnp.eye(spectrum.weights.shape[-1])
    return einsum("...,ab->...ab", drops.value, identity) - spectrum.integrate(drops, real)


def on_targets(
    dwells: NodeWaits, contact: Contact, spectrum: Spectrum | None, s: Inexact[Array, " s"]
) -> Dwell:
    if spectrum is None:
        leaves, spent = _without_spectrum(dwells, contact, s)
    elif contact.reacting.shape[1] == 1:
        opening = contact.reacting[0]
        parts = one_closed_state(dwells.laws, s + opening, opening, dwells.loss)
        leaves, spent = (part[..., None, None] for part in parts)
    elif len(contact.rates) == 1:
        leaves, spent = _by_contour(dwells, spectrum, s, slice(None))
    else:
        each = jax.vmap(functools.partial(_by_contour, dwells), (0, None, 0), 1)
        leaves, spent = (part[:, :, 0] for part in each(spectrum, s, jnp.arange(dwells.laws.size)[:, None]))
    return Dwell(leaves, jnp.sum(spent * contact.reacting[None, :, None], axis=-1), spent)


def _by_contour(
    dwells: NodeWaits, spectrum: Spectrum, s: Points, targets: slice | Array
) -> tuple[Matrices, Matrices]:
    # From the lowest point, because the dwell's own transform may not converge at s.
    drops = Drops(lambda z: Pair(*(part[..., targets] for part in dwells.pair(z))), s + spectrum.lowest)

    def both(z: Points) -> Points:
        lasts = one_closed_state(dwells.laws, s[:, None] + z[None], z[0], dwells.loss)[1]
        return jnp.stack([drops(z - spectrum.lowest), lasts[..., targets]], -1)

    dropped, spent = jnp.moveaxis(spectrum.integrate(both, not jnp.iscomplexobj(s)), 2, 0)
    return einsum("sk,ab->skab", drops.value, jnp.eye(spent.shape[-1])) - dropped, spent


def one_closed_state(dwells: Waiting, z: Points, rate: Points, loss: Parameter | None = None) -> Pair:
    """psi(z) and (1 - psi(z)) / z, by (..., target). `rate` gives the scale of z."""
    z = NodeWaits(dwells, loss).shifted(z)
    z = jnp.where(z == 0, 1e-20 * jnp.max(jnp.abs(rate)), z)
    psi, complement = dwells.pair_by_node(z)
    return Pair(psi, ratio(complement, z))


def dwell_converges(dwells: Waiting, spectrum: Spectrum | None, dwell: Dwell, s: Reals) -> Flags:
    if spectrum is None and dwells.rates() is not None:
        # The inverse is a series that converges exactly when no entry of it is negative.
        lasts = dwell.spent.sum(axis=-1)
        return jnp.all(dwell.leaves >= 0, axis=(1, 2, 3)) & jnp.all(lasts > 0, axis=(1, 2))
    lowest = s if spectrum is None else s + jnp.min(spectrum.lowest)
    return dwells.converges(lowest) | (lowest >= 0)
