"""One round of a pool of lanes: a block of steps, then the visits to targets.

A lane whose random proposal is rejected simply tries again with the next bits, so nothing here loops.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..laws.variates import GAMMA_WORDS, Words, exponential
from .alias import Settle
from .bits import Stream, once, unpacked
from .clock import END_OF_TIME, Clock, capped
from .jumps import is_stopped
from .plan import Plan
from .program import Motion, Program

# Steps whose bits are made together. More would push them out of the fastest cache.
_STORED_STEPS = 8
# The steps use the first pairs of a round's bits, and the visit uses those from here on.
_VISIT_BITS = 2**16
LOST, CENSORED = -1, -2
Place = tuple[Array, Any]  # The state and the tally of `Jumps`.


class Lanes(NamedTuple):
    walker: Array  # Its place in the chunk; the chunk's capacity marks an idle lane.
    round: Array
    state: Array
    gate: Array
    hops: Array
    untimed: Array  # Hops that are counted but not yet on the clock.
    leg: Clock  # Since the last departure. The gate needs it to full precision.
    before: Clock


def where(condition: Array, chosen: Any, other: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other)


def newborn(program: Program, walker: Array) -> Lanes:
    zero = np.float32(0)
    # The move that launches a leg takes no time.
    launch = (program.motion.jumps.launches[program.leg], np.int32(-1), zero, np.float32(-1))
    return Lanes(walker, np.uint32(0), *launch, Clock(zero, zero), Clock(zero, zero))  # type: ignore[arg-type]


def _settling(plan: Plan) -> Settle:
    """An accelerator would sooner compute twice than launch another kernel."""
    return once if plan.stored_bits else lambda values: values


def _step(motion: Motion, settle: Settle, place: Place, words: Words) -> tuple[Place, Array | None]:
    """The next place, and the wait before it or, if that is exponential, its mean."""
    moved, counted, extra = motion.jumps.step(*place, words, settle)
    if motion.each is None:
        return (moved, counted), None if motion.summed is not None else jax.lax.bitcast_convert_type(
            extra, jnp.float32
        )
    entry = (jnp.maximum(extra, 1) - 1).astype(jnp.int32)
    wait, accepted = settle(motion.each.draw(entry, settle(words[motion.jumps.words :])))
    waits = extra > 0
    return where(accepted | ~waits, (moved, counted), place), jnp.where(waits & accepted, capped(wait), 0)


def _block(motion: Motion, plan: Plan, lanes: Lanes, stream: Stream) -> Lanes:
    # Two steps share a pair of words where one would waste half.
    group = 2 if motion.words % 2 and motion.block > 1 else 1
    pairs, groups = -(-group * motion.words // 2), motion.block // group
    settle = _settling(plan)

    def by_step(bits: Any) -> list[Words]:
        words = [bits[word % 2][word // 2] for word in range(2 * pairs)]
        return [words[step * motion.words : (step + 1) * motion.words] for step in range(group)]

    def steps(place: Place, bits: Any) -> tuple[Place, list[Array]]:
        waits = []
        for words in by_step(bits):
            place, wait = _step(motion, settle, place, words)
            waits += [] if wait is None else [wait]
        return place, waits

    def drawn(waits: list[Array], bits: Any) -> list[Array]:
        if motion.each is not None:
            return waits
        return settle([mean * exponential(words[-1]) for mean, words in zip(waits, by_step(bits))])

    def in_step(carry: tuple[Place, Clock], numbers: Array) -> tuple[Any, None]:
        bits = list(zip(*([half[0] for half in stream.pairs(number[None])] for number in numbers)))
        place, waits = steps(carry[0], bits)
        return (place, functools.reduce(Clock.after, drawn(waits, bits), carry[1])), None

    def stored(carry: tuple[Place, Clock], numbers: Array) -> tuple[Any, None]:
        bits = stream.packed(numbers.ravel()).reshape(*numbers.shape, -1)
        place, waits = jax.lax.scan(lambda place, some: steps(place, unpacked(some)), carry[0], bits)
        waits = drawn(waits, unpacked(bits.swapaxes(0, 1)))
        in_order = [wait[step] for step in range(len(numbers)) for wait in waits]
        return (place, functools.reduce(Clock.after, in_order, carry[1])), None

    numbers = jnp.arange(groups * pairs, dtype=jnp.uint32).reshape(groups, pairs)
    carry = ((lanes.state, motion.jumps.new_tally(lanes.state)), lanes.leg)
    if plan.stored_bits:
        batches = numbers.reshape(-1, min(groups, _STORED_STEPS // group), pairs)
        (state, tally), leg = once(jax.lax.scan(stored, carry, batches)[0])
    else:
        (state, tally), leg = once(
            jax.lax.scan(in_step, carry, numbers, unroll=max(1, plan.unroll // group))[0]
        )
    moves = motion.jumps.moves(state, tally, motion.block).astype(jnp.float32)
    return lanes._replace(state=state, hops=lanes.hops + moves, untimed=lanes.untimed + moves, leg=leg)


def _timed(motion: Motion, lanes: Lanes, words: Words) -> Lanes:
    """Put the counted hops on the clock, as one draw."""
    if motion.summed is None:
        return lanes._replace(untimed=jnp.zeros_like(lanes.untimed), leg=lanes.leg.balanced())
    drawn = once(motion.summed._draw_sum(jnp.maximum(lanes.untimed, 1), words))
    accepted = drawn[1] & (lanes.untimed > 0)
    leg = lanes.leg.after(jnp.where(accepted, capped(drawn[0]), 0)).balanced()
    return lanes._replace(untimed=jnp.where(accepted, 0, lanes.untimed), leg=leg)


def play(program: Program, plan: Plan, lanes: Lanes, stream: Stream) -> tuple[Lanes, Array, Array]:
    """The lanes after a round, which have finished, and how: a target, LOST or CENSORED.

    The time of a finished lane is its `before`.
    """
    motion, gate, limits = program.motion, program.gate, program.limits
    visit_words = gate.words + motion.dwells.words
    words = stream.words(
        _VISIT_BITS, visit_words + (GAMMA_WORDS if motion.summed is not None else 0), plan.stored_bits
    )
    lanes = once(_timed(motion, _block(motion, plan, lanes, stream), words[visit_words:]))

    stopped, timed = is_stopped(lanes.state), lanes.untimed == 0
    stop = lanes.state >> motion.jumps.stop_shift
    lost = stopped & timed & (stop == len(motion.stuck))
    visits = stopped & timed & ~lost
    target = (
        jnp.minimum(stop, len(motion.stuck) - 1).astype(jnp.int32) if len(motion.stuck) > 1 else np.int32(0)
    )

    is_open, closed = once(gate.arrive(lanes.gate, lanes.leg.high, words))
    dwell, accepted = motion.dwells.draw(
        jnp.broadcast_to(target, stop.shape), words[gate.words : visit_words] or words
    )
    dwell, accepted = once((jnp.where(motion.stuck[target], 2 * END_OF_TIME, capped(dwell)), accepted))
    opens, opening, later = once(gate.wait(closed, dwell, words, _settling(plan)))
    stays = visits & ~is_open & accepted
    reacts, leaves = (visits & is_open) | (stays & opens), stays & ~opens

    now = lanes.before.plus(lanes.leg).after(jnp.where(stays, jnp.where(opens, opening, dwell), 0)).balanced()
    now = once(now)
    spent = (now.high > limits.time) | (lanes.hops >= limits.hops) | (lanes.round >= limits.rounds)
    finished = once(reacts | lost | (spent & timed))
    settled, zero = visits | finished, jnp.zeros_like(now.high)
    parked = jnp.where(stopped, stop << motion.jumps.stop_shift | 31, lanes.state)
    lanes = lanes._replace(
        round=lanes.round + 1,
        state=jnp.where(leaves, motion.jumps.launches[1 + target], parked),
        gate=jnp.where(leaves, later, jnp.where(visits, closed, lanes.gate)),
        untimed=jnp.where(leaves, -1, lanes.untimed),
        leg=where(settled, Clock(zero, zero), lanes.leg),
        before=where(settled, now, lanes.before),
    )
    return lanes, finished, jnp.where(reacts, target, jnp.where(lost, np.int32(LOST), np.int32(CENSORED)))
