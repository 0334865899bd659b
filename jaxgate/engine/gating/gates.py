"""The gate, drawn only on the target and from its exact propagator, so its speed costs nothing.

A lane's gate is the closed state in which it was last seen, or -1 before the first visit. `builder.py`
makes the tables.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int32

from ...base.types import Flags, Parameter, Reals, Stored
from ...laws.variates import bernoulli, exp, fine_exponential
from ...tracing.meshes import fori_loop
from ...tracing.trees import Internal
from ..hops.alias import AliasRows
from ..hops.hopping import Counts, fetch
from ..numbers.bits import RoundBits
from .contact import TwoStateContact

Carry = TypeVar("Carry")
# A time is written in this base. The shifts by 4 and the masks of 15 below rely on it.
BASE = 16
# A float32 has bits in this many hexadecimal digits.
DIGITS = 7
# How many numbers of a round's bits a visit may take.
VISIT_NUMBERS = 128
# After this many relaxation times float32 shows no trace of the last state, and `exp` has not yet overflowed.
_FORGOTTEN = 40


class Visit(NamedTuple):
    """What the gate does on a walker's arrival, and in the dwell after it.

    With a finite reaction rate every state counts as closed, and to open is to react.
    """

    is_open: Flags
    on_arrival: Counts  # Its state, if it is closed.
    opens: Flags
    opening: Reals  # When, if it opens.
    on_leaving: Counts


class TwoStateGate(Internal):
    """A gate with a closed state, 0, and an open one, 1. Each field is one number, or one for each target."""

    beta: Parameter
    relaxation: Parameter
    open_at_rest: Parameter
    closed_at_rest: Parameter
    open_at_first: Parameter
    closed_at_first: Parameter
    kappa: Parameter | None = None  # The rate at which an open walker reacts, or None if it does at once.

    def at(self, target: Counts) -> "TwoStateGate":
        """Return the gate with the values of each lane's target."""
        return cast(TwoStateGate, jax.tree.map(lambda x: fetch(x, target) if x.ndim else x, self))

    def on_arrival(self, gate: Counts, elapsed: Reals) -> tuple[Reals, Reals]:
        """Return the probabilities of being open and of being closed: Eq. 1 of the paper."""
        forgotten = -jnp.expm1(-elapsed * self.relaxation)
        kept = jnp.exp(-elapsed * self.relaxation)
        was_open = 0 if self.kappa is None else gate.astype(jnp.float32)
        opened = jnp.where(gate < 0, self.open_at_first, was_open) * kept + forgotten * self.open_at_rest
        closed = (
            jnp.where(gate < 0, self.closed_at_first, 1 - was_open) * kept + forgotten * self.closed_at_rest
        )
        return opened, closed

    def roughly_closed(self, gate: Counts, elapsed: Reals) -> Reals:
        """Return the probability of being closed, far sooner than `on_arrival` but to absolute rounding."""
        was_closed = 1 if self.kappa is None else 1 - gate.astype(jnp.float32)
        excess = jnp.where(gate < 0, self.closed_at_first, was_closed) - self.closed_at_rest
        exponent = elapsed * self.relaxation
        closed = self.closed_at_rest + excess / exp(jnp.where(exponent < _FORGOTTEN, exponent, _FORGOTTEN))
        return jnp.where(closed < 1, jnp.where(closed > 0, closed, 0), 1)

    def contact(self) -> TwoStateContact:
        assert self.kappa is not None
        return TwoStateContact.of(self.relaxation * self.closed_at_rest, self.beta, self.kappa)

    def visit(self, gate: Counts, elapsed: Reals, dwell: Reals, bits: RoundBits, first: int) -> Visit:
        words = bits.words(first, 2 if self.kappa is None else 5)
        opened, closed = bits.barrier(self.on_arrival(gate, elapsed))
        if self.kappa is None:
            is_open, opening = bits.barrier(
                (bernoulli(words[0], opened, closed), fine_exponential(words[1]) / self.beta)
            )
            return Visit(is_open, jnp.zeros_like(gate), opening < dwell, opening, jnp.zeros_like(gate))
        contact = bits.barrier(self.contact())
        is_open = bits.barrier(bernoulli(words[0], opened, closed))
        reaction = bits.barrier(contact.reaction_time(is_open, words[1:4]))
        opened, closed = bits.barrier(contact.unreacted(is_open, dwell))
        leaves_open = bernoulli(words[4], opened / (opened + closed), closed / (opened + closed))
        states = is_open.astype(jnp.int32), leaves_open.astype(jnp.int32)
        return Visit(jnp.zeros_like(is_open), states[0], reaction < dwell, reaction, states[1])


class ManyStateGate(Internal):
    """A time is a sum of its hexadecimal digits, and the gate's state is drawn after each of them.

    Rows are by (level, digit, state), where level k counts in units of 2^(4 k + lowest). Closed states are
    first.
    """

    free: AliasRows  # The next state. Its last row is for a gate that was not seen yet.
    held: AliasRows  # The next closed state or, one past them, "has opened".
    # Given that the gate opens in digit + 1 units: the unit in which it does, and its state then.
    within: AliasRows
    lowest: Int32[Stored, ""]
    levels: Int32[Stored, ""]
    states: int = eqx.field(static=True)
    closed: int = eqx.field(static=True)
    most_levels: int = eqx.field(static=True)
    # A piece is a pair (level, digit). If each target has its own rate of reacting, `held` and `within` have
    # so many pieces for each target, and those of a lane's target begin at its `first_piece`.
    pieces: int = eqx.field(static=True, default=0)
    first_piece: Counts | None = None

    def at(self, target: Counts) -> "ManyStateGate":
        return dataclasses.replace(self, first_piece=target * self.pieces) if self.pieces else self

    def _row(self, piece: Counts, state: Counts) -> Counts:
        return (piece if self.first_piece is None else piece + self.first_piece) * self.closed + state

    def _unit(self, level: Stored) -> Reals:
        return _unit_of(level, self.lowest)

    def visit(self, gate: Counts, elapsed: Reals, dwell: Reals, bits: RoundBits, first: int) -> Visit:
        def repeated(count: int | Array, step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
            return (
                fori_loop(np.int32(0), jnp.int32(count), step, carry)
                if bits.stored
                else _unrolled(count, step, carry)
            )

        def fly(rank: Array, state: Counts) -> Counts:
            level, digit = of_leg(rank)
            return self.free.pick(
                (level * BASE + digit) * (self.states + 1) + state, bits.words(first + rank, 2), bits
            )

        def hold(rank: Array, carry: tuple[Counts, Reals, Counts]) -> tuple[Counts, Reals, Counts]:
            state, time, piece = carry
            level, digit = of_dwell(rank)
            later = self.held.pick(
                self._row(level * BASE + digit, state), bits.words(first + DIGITS + rank, 2), bits
            )
            goes = (piece < 0) & (later < self.closed)
            piece = jnp.where((piece < 0) & ~goes, level * BASE + digit - 1, piece)
            return (
                jnp.where(goes, later, state),
                jnp.where(goes, time + digit * self._unit(level), time),
                piece,
            )

        def narrow(rank: Array, carry: tuple[Counts, Reals, Counts]) -> tuple[Counts, Reals, Counts]:
            state, time, piece = carry
            outcome = self.within.pick(
                self._row(piece, state), bits.words(first + 2 * DIGITS + rank, 2), bits
            )
            time = jnp.where(piece < 0, time, time + (outcome & 15) * self._unit(piece >> 4))
            return outcome >> 4, time, (piece & ~15) - 1

        of_leg = digits_of(elapsed, self.lowest, self.levels)
        of_dwell = digits_of(dwell, self.lowest, self.levels)
        arrived = repeated(DIGITS, fly, jnp.where(gate < 0, self.states, gate))
        closed = jnp.minimum(arrived, self.closed - 1)
        leaving, time, piece = repeated(
            DIGITS, hold, (closed, jnp.zeros_like(dwell), jnp.full_like(gate, -1))
        )
        _, opening, _ = repeated(
            jnp.asarray(self.levels) if bits.stored else self.most_levels, narrow, (leaving, time, piece)
        )
        return Visit(
            arrived >= self.closed, closed, piece >= 0, opening + self._unit(jnp.int32(0)) / 2, leaving
        )


def _unit_of(level: Stored | np.int32, lowest: Stored) -> Reals:
    return jax.lax.bitcast_convert_type(jnp.clip(4 * level + lowest + 127, 0, 254) << 23, jnp.float32)


def digits_of(
    time: Reals, lowest: Stored, levels: Stored | np.int32
) -> Callable[[Array], tuple[Counts, Counts]]:
    """Return a function from the rank of a digit of `time`, the highest first, to its level and its value.

    A time past the last level is cut to it, because the gate has settled by then.
    """
    raw = jax.lax.bitcast_convert_type(jnp.minimum(time, 15 * _unit_of(levels - 1, lowest)), jnp.int32)
    last = (raw >> 23) - 150 - lowest
    digits = ((raw & 0x7FFFFF) | 0x800000) << (last & 3)

    def digit(rank: Array) -> tuple[Counts, Counts]:
        level = (last >> 2) + DIGITS - 1 - rank
        value = (digits >> 4 * (DIGITS - 1 - rank)) & 15
        return jnp.clip(level, 0, levels - 1), jnp.where((level < 0) | (raw == 0), 0, value)

    return digit


def _unrolled(count: int | Array, step: Callable[[Array, Carry], Carry], carry: Carry) -> Carry:
    for rank in range(count):
        carry = step(jnp.int32(rank), carry)
    return carry
