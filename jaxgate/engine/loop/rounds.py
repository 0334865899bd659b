"""One round of a pool of lanes: a block of steps, their time, and then the visits to targets.

The round is the same for every scheme. It leaves the steps and their time to the timings in its tables.
"""

from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.types import Flags, Reals, Words
from ...tracing.meshes import cond
from ..gating.by_hop import ByHopGate, after_hops
from ..gating.gates import VISIT_NUMBERS, Visit
from ..gating.last_seen import LastSeen, Memory, noted, recalled
from ..hops.hopping import IDLE, Counts, Places, fetch, is_stopped, stop_of, stop_place, unused_moves
from ..interruptions import TO_LOSS, TO_START, is_interrupted
from ..node_laws import WordSource
from ..numbers.bits import RoundBits, computed_once, computed_together, stacked, unstacked
from ..numbers.clock import END_OF_TIME, Clock, capped
from ..numbers.offsets import DECIDING, DWELLING, INTERRUPTING, NUMBERS_A_ROUND
from ..steppers.timing import Progress, Trail
from ..tables import Budget, WalkTables

Result = TypeVar("Result")
_VISITING = NUMBERS_A_ROUND - VISIT_NUMBERS
# How a walker ended, if not on a target.
LOST = -1
CENSORED = -2


class LaneState(NamedTuple):
    """The walker in each lane, between two rounds."""

    walker: Words  # Its place in the chunk; the chunk's capacity marks an idle lane.
    round: Words
    place: Places
    gate: Counts  # As last seen. With a gate on each target it counts down as they are drawn anew.
    visits: Reals  # To targets. A return to the start counts as one too.
    untimed: Counts  # Moves that are counted but not yet on the clock.
    hops: Clock
    leg: Clock  # Since the last departure. The gate needs it to full precision.
    before: Clock  # The time of that departure.


def where(condition: Flags, chosen: Result, other: Result) -> Result:
    """Choose between two trees of arrays, lane by lane."""
    return cast(Result, jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other))


def newborn(walker: Words, place: Array) -> LaneState:
    """Return the state of a walker at time 0."""
    zero = jnp.zeros((), jnp.float32)
    none = jnp.zeros((), jnp.int32)
    return LaneState(walker, jnp.zeros((), jnp.uint32), place, none - 1, zero, none, *[Clock(zero, zero)] * 3)


def _block(
    tables: WalkTables, lanes: LaneState, allowed: Counts | None, bits: RoundBits
) -> tuple[Progress, Trail | None]:
    """Take a block of steps. Returns how far they led and, in a run that records, their trail."""
    done = Progress(lanes.place, jnp.zeros_like(lanes.place))
    if tables.recorder is not None:
        return tables.drawn.recorded_step(tables.dynamics, done, allowed, bits)
    for timing in tables.timings:
        done = timing.step(tables.dynamics, done, allowed, bits)
    return done, None


def hops_allowed(tables: WalkTables, budget: Budget, lanes: LaneState) -> Counts | None:
    """Return how many more hops each lane may make, or None unless that is checked at every step."""
    if not tables.is_strict:
        return None
    left = jnp.round(1 / budget.hops) - lanes.hops.high - lanes.hops.low
    return jnp.minimum(left, 2.0**30).astype(jnp.int32)


def _advance(tables: WalkTables, begun: LaneState, block: Progress, bits: RoundBits) -> LaneState:
    """Return the lanes after a block, with the time of their moves on the clock if it can be drawn yet."""
    place = computed_once(tables.hopping.decided(block.place, bits, DECIDING))
    moves = block.moves - unused_moves(place)
    lanes = begun._replace(
        place=jnp.where(is_stopped(place), stop_place(stop_of(place)), place),
        hops=begun.hops.after(moves.astype(jnp.float32)).balanced(),
    )
    if isinstance(tables.gate, ByHopGate):
        lanes = lanes._replace(gate=after_hops(lanes.gate, moves))
    elapsed = jnp.zeros_like(lanes.visits)
    if block.waited is not None:
        lanes = lanes._replace(leg=lanes.leg.plus(block.waited.balanced()))
        elapsed = block.waited.high + block.waited.low
    for timing in tables.timings:
        owed = timing.owed(lanes.untimed, moves, tables.hopping.is_resting(place), bits)
        if owed is not None:
            lanes = lanes._replace(untimed=owed.untimed, leg=lanes.leg.after(owed.wait).balanced())
            elapsed += owed.wait
    if tables.interruptions is None:
        return lanes
    return _unless_interrupted(tables, begun, computed_together(lanes), elapsed, moves, bits)


def next_interruption(tables: WalkTables, lanes: LaneState, bits: RoundBits) -> tuple[Reals, Places]:
    """Draw the time into the round of the next event whose rate is alike everywhere, and where it parks."""
    assert tables.interruptions is not None
    hazard = tables.interruptions.in_cells(jnp.zeros_like(lanes.place))
    words = bits.words(INTERRUPTING, 2)
    return bits.barrier((hazard.due(words[0]), hazard.stop(words[1], tables.targets)))


def _unless_interrupted(
    tables: WalkTables, begun: LaneState, lanes: LaneState, elapsed: Reals, moves: Counts, bits: RoundBits
) -> LaneState:
    """Cut the round short at an event that came within it. Where the walker was then does not matter."""
    assert tables.interruptions is not None
    due, stop = next_interruption(tables, lanes, bits)
    # A walker that has drifted away for good on the line waits for its return to the start.
    is_stranded = (lanes.place == stop_place(tables.targets)) & (tables.interruptions.to_start > 0)
    is_cut = is_stranded | (False if tables.interruptions.by_step else due < elapsed)
    made = jnp.ceil(moves * jnp.where(due < elapsed, due / elapsed, 1))
    cut = lanes._replace(
        place=stop, hops=begun.hops.after(made).balanced(), leg=begun.leg.after(capped(due)).balanced()
    )
    return where(is_cut, cut, lanes)


class _Stay(NamedTuple):
    """What a visit to a target comes to."""

    reacts: Flags
    leaves: Flags
    lasts: Reals
    gate: Counts
    place: Places  # Where the next leg begins, or where an interruption parks it.


class DwellDraw(NamedTuple):
    """The wait of each lane on the target that it has reached, and what the gate does then."""

    target: Counts
    drawn: Reals
    time: Reals  # Up to any interruption.
    onward: Places
    is_endless: Flags  # The target has no way out.
    is_accepted: Flags
    visit: Visit

    @property
    def stays(self) -> Flags:
        return ~self.visit.is_open & self.is_accepted

    @property
    def lasts(self) -> Reals:
        return jnp.where(self.stays, jnp.where(self.visit.opens, self.visit.opening, self.time), 0)


def words_of_dwells(tables: WalkTables, bits: RoundBits) -> WordSource:
    """Return the source of the random words for the waits on the targets."""
    return bits.words(DWELLING, tables.dwells.words_a_draw()).__iter__


def _target_of(lanes: LaneState) -> Counts:
    return jnp.where(is_stopped(lanes.place), stop_of(lanes.place), 0)


def dwell_of(tables: WalkTables, lanes: LaneState, seen: LastSeen, bits: RoundBits) -> DwellDraw:
    """Draw the stay of each lane as if it were on a target. The same bits give the same stay again."""
    target = computed_once(_target_of(lanes))
    drawn, accepted = tables.dwells.draw(target, words_of_dwells(tables, bits), bits)
    stuck = bits.barrier(fetch(tables.stuck, target))
    time = drawn = computed_once(jnp.where(stuck, 2 * END_OF_TIME, capped(drawn)))
    onward = bits.barrier(fetch(tables.hopping.launches, target))
    if tables.interruptions is not None:
        hazard = bits.barrier(tables.interruptions.on_targets(target))
        words = bits.words(INTERRUPTING + 1, 2)
        due = bits.barrier(hazard.due(words[0]))
        onward = jnp.where(due < drawn, hazard.stop(words[1], tables.targets), onward)
        time = computed_once(jnp.where(due < drawn, due, drawn))
    assert tables.gate is not None
    visit = tables.gate.at(target).visit(*seen, time, bits, _VISITING)
    return DwellDraw(target, drawn, time, onward, stuck, accepted | stuck, visit)


def _stay(tables: WalkTables, lanes: LaneState, seen: LastSeen, bits: RoundBits) -> _Stay:
    dwell = dwell_of(tables, lanes, seen, bits)
    visit = dwell.visit
    leaves = dwell.stays & ~visit.opens
    gate = jnp.where(leaves, visit.on_leaving, visit.on_arrival)
    return _Stay(visit.is_open | (dwell.stays & visit.opens), leaves, dwell.lasts, gate, dwell.onward)


def _no_stay(lanes: LaneState) -> _Stay:
    yes = jnp.ones(lanes.place.shape, bool)
    return _Stay(yes, ~yes, jnp.zeros_like(lanes.visits), lanes.gate, lanes.place)


def _stay_if_gated(tables: WalkTables, lanes: LaneState, seen: LastSeen, bits: RoundBits) -> _Stay:
    if isinstance(tables.asks_gate, int):
        return _stay(tables, lanes, seen, bits) if tables.asks_gate else _no_stay(lanes)
    none = _no_stay(lanes)
    rows = cond(
        tables.asks_gate > 0, lambda: stacked(_stay(tables, lanes, seen, bits)), lambda: stacked(none)
    )
    return unstacked(rows, none)


class Round(NamedTuple):
    """What happened in a round, for the pool, the recorder and the backward pass."""

    begun: LaneState
    advanced: LaneState  # After the block of steps.
    ended: LaneState  # The time of a finished lane is its `before`.
    seen: LastSeen  # Of the gate that the lane met.
    visits: Flags  # Whether it asked the gate.
    settled: Flags  # Whether its leg is over, as far as the gate can tell.
    finished: Flags
    how: Counts  # If it finished: the position of its target, LOST or CENSORED.
    memory: Memory | None
    trail: Trail | None


def play(
    tables: WalkTables, budget: Budget, begun: LaneState, memory: Memory | None, bits: RoundBits
) -> Round:
    """Play one round in every lane."""
    if memory is None or not tables.slots.windows:
        return _play(tables, budget, begun, memory, bits)
    place, window = computed_once(tables.hopping.recentred(begun.place, jnp.asarray(memory)[:, -1], bits))
    of_gates = memory[:, :-1] if tables.slots.gates else None
    played = _play(tables, budget, begun._replace(place=place), of_gates, bits)
    slots = [window[:, None]] if played.memory is None else [played.memory, window[:, None]]
    return played._replace(memory=jnp.concatenate(slots, axis=1))


def _play(
    tables: WalkTables, budget: Budget, begun: LaneState, memory: Memory | None, bits: RoundBits
) -> Round:
    """This `memory` is that of the gates alone."""
    block, trail = _block(tables, begun, hops_allowed(tables, budget, begun), bits)
    lanes = computed_together(_advance(tables, begun, block, bits))
    seen = LastSeen(lanes.gate, lanes.leg.high)
    if memory is not None:
        arrival = lanes.before.plus(lanes.leg)
        seen = computed_together(recalled(memory, lanes.walker, lanes.gate, _target_of(lanes), arrival))
    stay = _stay_if_gated(tables, lanes, seen, bits)

    timed = (lanes.untimed == 0) & tables.hopping.is_resting(lanes.place)
    stop = stop_of(lanes.place)
    lost = timed & is_stopped(lanes.place) & (stop == tables.targets)
    visits = timed & is_stopped(lanes.place) & (stop < tables.targets)
    reacts = visits & stay.reacts
    leaves = visits & stay.leaves
    place = jnp.where(leaves, stay.place, lanes.place)
    gate = lanes.gate if memory is not None else jnp.where(visits, stay.gate, lanes.gate)
    if isinstance(tables.gate, ByHopGate):
        gate = after_hops(gate, leaves.astype(jnp.int32))
    restarts = redrawn = jnp.zeros_like(visits)
    if tables.interruptions is not None:
        restarts = is_interrupted(place, tables.targets) & (stop_of(place) == tables.targets + TO_START)
        lost |= is_interrupted(place, tables.targets) & (stop_of(place) == tables.targets + TO_LOSS)
        place = jnp.where(restarts, jnp.asarray(tables.hopping.launches)[tables.targets], place)
        if isinstance(tables.gate, ByHopGate):
            # The wait that was cut short has been counted, but its hop was not made.
            gate = after_hops(gate, -restarts.astype(jnp.int32))
        redrawn = restarts & tables.interruptions.redraws_gate
        gate = jnp.where(redrawn, -1 if memory is None else gate - 1, gate)

    now = computed_together(lanes.before.plus(lanes.leg).after(jnp.where(visits, stay.lasts, 0)).balanced())
    hops = lanes.hops.after(leaves.astype(jnp.float32))
    effort = (hops.high + 0.5) * budget.hops + lanes.visits * budget.visits
    finished = computed_once(reacts | lost | (timed & (~(now.high <= budget.time) | (effort >= 1))))
    settled = visits | finished | redrawn
    if memory is not None:
        slot = jnp.where(redrawn, tables.targets, jnp.where(visits, stop, tables.targets + 1))
        memory = noted(memory, lanes.walker, gate, slot, stay.gate, now)
    zero = jnp.zeros_like(now.high)
    ended = lanes._replace(
        round=lanes.round + 1,
        place=jnp.where(finished, IDLE, place),
        gate=gate,
        visits=lanes.visits + (visits | restarts),
        hops=hops,
        leg=where(settled, Clock(zero, zero), lanes.leg),
        before=where(settled, now, lanes.before),
    )
    how = jnp.where(reacts, stop, jnp.where(lost, np.int32(LOST), np.int32(CENSORED)))
    return Round(begun, lanes, ended, seen, visits, settled, finished, how, memory, trail)
