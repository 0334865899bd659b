"""One round of a pool of lanes: a block of steps, their time, and then the visits to targets.

A lane whose random proposal is rejected simply tries again with the next bits, so no lane waits for another.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, Int32

from ...base.types import Flags, Reals, Words
from ...laws.variates import Randomness
from ...model.waiting import at_nodes
from ...results.resolution import time_resolution
from ...tracing.meshes import cond, fori_loop, scan, while_loop
from ..gating.gates import VISIT_NUMBERS, Visit
from ..gating.last_seen import LastSeen, Memory, noted, recalled
from ..hops.hopping import (
    GROUP,
    IDLE,
    Counts,
    Path,
    Places,
    fetch,
    is_stopped,
    stop_of,
    stop_place,
    unused_moves,
)
from ..interruptions import DEAD, RESET, TimedPath, interrupted, is_interrupted
from ..method import CLASSES
from ..numbers.bits import RoundBits, computed_once, computed_together, stacked, unstacked
from ..numbers.clock import END_OF_TIME, Clock, capped
from ..tables import Budget, Setting, WalkTables, words_taken

Result = TypeVar("Result")
# Where in a round's bits each use begins. Each group of steps has its own stretch from 0 on.
_A_GROUP = 2**9
_DECIDING = 2**15
_SUMMING = 2**15 + 1
_DWELLING = 2**15 + 2**8
_VISITING = 2**16 - VISIT_NUMBERS
_BY_CLASS = 2**15 + 2**12
_INTERRUPTING = 2**15 + 2**10
SPARE_BITS = 2**15 + 2**11  # No round uses this number, or the next 2^10.
LOST = -1
CENSORED = -2


class LaneState(NamedTuple):
    walker: Words  # Its place in the chunk; the chunk's capacity marks an idle lane.
    round: Words
    place: Places
    gate: Counts  # As last seen. With a gate on each target it counts down as they are drawn anew.
    visits: Reals  # And resets.
    untimed: Counts  # Moves that are counted but not yet on the clock.
    hops: Clock
    leg: Clock  # Since the last departure. The gate needs it to full precision.
    before: Clock


def where(condition: Flags, chosen: Result, other: Result) -> Result:
    return cast(Result, jax.tree.map(lambda x, y: jnp.where(condition, x, y), chosen, other))


def newborn(walker: Words, place: Array) -> LaneState:
    zero = jnp.zeros((), jnp.float32)
    none = jnp.zeros((), jnp.int32)
    return LaneState(walker, jnp.zeros((), jnp.uint32), place, none - 1, zero, none, *[Clock(zero, zero)] * 3)


class _Progress(NamedTuple):
    """Through a block."""

    place: Places
    moves: Counts
    waited: Clock


def _kept(path: Path, accepted: list[Flags | bool], allowed: Counts | None) -> Path:
    """A path up to its first step whose wait was rejected, or that would begin past the budget."""
    if allowed is None and all(flag is True for flag in accepted):
        return path
    going = jnp.ones(path.end.shape, bool)
    end = path.end
    moves = list[Counts]()
    for place, count, good in zip(path.places, path.moves, accepted):
        within = True if allowed is None else sum(moves) < allowed
        cut = going & (count > 0) & jnp.logical_not(good & within)
        going = going & ~cut
        end = jnp.where(cut, place, end)
        moves.append(jnp.where(going, count, 0))
    return path._replace(moves=moves, end=end)


def cells_along(tables: WalkTables, path: Path) -> Array:
    return jnp.stack([tables.hopping.cell(place) for place in path.places])


def words_of_waits(bits: RoundBits, group: Array | int) -> Callable[[], Iterator[Words]]:
    return functools.partial(bits.planes, group * _A_GROUP + GROUP, GROUP)


def timed_steps(
    tables: WalkTables, place: Places, allowed: Counts | None, bits: RoundBits, group: Array
) -> TimedPath:
    assert tables.each is not None
    path = tables.hopping.path(place, bits, group * _A_GROUP)
    cells = cells_along(tables, path)
    waits, accepted = tables.each.draw(cells, words_of_waits(bits, group), bits)
    flags: list[Flags | bool] = [True] * GROUP
    if accepted is not True:
        flags = list(bits.barrier(jnp.asarray(accepted)))
    path = _kept(path, flags, allowed)
    waits = bits.barrier(capped(waits))
    timed = TimedPath(path, waits, [jnp.where(count > 0, wait, 0) for count, wait in zip(path.moves, waits)])
    if tables.interruptions is None or not tables.interruptions.by_step:
        return timed
    hazard = bits.barrier(tables.interruptions.in_cells(bits.barrier(cells)))
    return interrupted(timed, hazard, bits, (group + 1) * _A_GROUP - 1, tables.targets)


def moves_made(tables: WalkTables, timed: TimedPath) -> Int32[Array, "steps lanes"]:
    """Their positions in `Moves`, or -1."""
    assert timed.path.edges is not None
    return jnp.where(_are_made(tables, timed), jnp.stack(timed.path.edges), -1)


def _are_made(tables: WalkTables, timed: TimedPath) -> Flags:
    path = timed.path
    is_made = [moves > 0 for moves in path.moves]
    # A leg begins with a move that takes no time, and only in the first step of a round.
    is_made[0] |= (path.places[0] > IDLE) & ~tables.hopping.is_resting(path.places[0])
    return jnp.stack(is_made) if timed.is_cut is None else jnp.stack(is_made) & ~timed.is_cut


class Trail(NamedTuple):
    """Every step of a block, for a run that records them."""

    # Twice the move that was drawn, plus 1 if it was made. A wait that was cut short has no move.
    moves: Int32[Array, "groups steps lanes"]
    cells: Int32[Array, "groups steps lanes"]  # The node on which it waited.
    begins: Float32[Array, "groups steps lanes"]  # The time in the block at which its wait began.
    waits: Float32[Array, "groups steps lanes"]


def _hop(
    tables: WalkTables, lanes: LaneState, allowed: Counts | None, bits: RoundBits
) -> tuple[_Progress, Trail | None]:
    """A block of steps."""

    def left(done: _Progress) -> Counts | None:
        return None if allowed is None else allowed - done.moves

    # The rounding of equal waits adds up, and would move an atom off its time.
    laws = () if tables.each is None else tables.each.laws
    add_wait = Clock.after if time_resolution(type(law).__name__ for law in laws) else Clock.roughly_after

    def counted(group: Array, done: _Progress) -> _Progress:
        path = _kept(tables.hopping.path(done.place, bits, group * _A_GROUP), [True] * GROUP, left(done))
        return _Progress(path.end, done.moves + functools.reduce(operator.add, path.moves), done.waited)

    def after(steps: TimedPath, done: _Progress) -> _Progress:
        moves = done.moves + functools.reduce(operator.add, steps.path.moves)
        return _Progress(steps.path.end, moves, functools.reduce(add_wait, steps.waited, done.waited))

    def timed(group: Array, done: _Progress) -> _Progress:
        return after(timed_steps(tables, done.place, left(done), bits, group), done)

    def recorded(done: _Progress, group: Array) -> tuple[_Progress, Trail]:
        steps = timed_steps(tables, done.place, left(done), bits, group)
        begins = itertools.accumulate(steps.waited[:-1], initial=done.waited.high + done.waited.low)
        waits = jnp.stack(list(begins)), jnp.stack(steps.waited)
        assert steps.path.edges is not None
        drawn = bits.barrier(jnp.stack(steps.path.edges))
        cells = tables.hopping.cell(bits.barrier(jnp.stack(steps.path.places)))
        return after(steps, done), Trail(2 * drawn + _are_made(tables, steps), cells, *waits)

    done = _Progress(lanes.place, jnp.zeros_like(lanes.place), Clock(*[jnp.zeros_like(lanes.visits)] * 2))
    if tables.recorder is not None:
        return scan(recorded, done, jnp.arange(tables.timed_groups, dtype=jnp.int32))
    if tables.summed is not None:
        done = repeated(tables.counted_groups, counted, done)
    if tables.each is not None:
        done = repeated(tables.timed_groups, timed, done)
    if tables.clocks is not None:
        rows = cond(
            tables.classed_groups > 0,
            lambda: stacked(_hop_by_class(tables, lanes, bits)),
            lambda: stacked(done),
        )
        done = unstacked(rows, done)
    return done, None


def _hop_by_class(tables: WalkTables, lanes: LaneState, bits: RoundBits) -> _Progress:
    """A block of steps with rate classes, and one draw for the time of each class's ticks."""
    clocks = jnp.asarray(tables.clocks)
    shifts = 4 * np.arange(CLASSES, dtype=np.int32)[:, None]

    def count(group: Array, done: tuple[Places, Array]) -> tuple[Places, Array]:
        path = tables.hopping.path(done[0], bits, group * _A_GROUP)
        ticks = [1 << 4 * (place & (CLASSES - 1)) for place in path.places]
        packed = computed_once(
            functools.reduce(
                operator.add, (jnp.where(moves > 0, tick, 0) for moves, tick in zip(path.moves, ticks))
            )
        )
        return path.end, done[1] + ((packed[None] >> shifts) & 15)

    def draw(state: tuple[Array, Reals]) -> tuple[Array, Reals]:
        random = Randomness(bits.planes(_BY_CLASS + state[0] * 4 * CLASSES, CLASSES))
        waits = random.gamma(jnp.maximum(counts, 1).astype(jnp.float32), at_least_one=True)
        return state[0] + 1, jnp.where((state[1] < 0) & random.accepted, waits, state[1])

    none = jnp.zeros((CLASSES, lanes.place.size), jnp.int32)
    place, counts = fori_loop(np.int32(0), tables.classed_groups, count, (lanes.place, none))
    _, waits = while_loop(
        lambda state: jnp.min(state[1]) < 0, draw, (jnp.int32(0), jnp.where(counts > 0, np.float32(-1), 0))
    )
    waited = functools.reduce(
        Clock.roughly_after,
        capped(waits / clocks[:, None]),
        Clock(*[jnp.zeros_like(lanes.visits)] * 2),
    )
    return _Progress(place, functools.reduce(operator.add, counts), waited)


def repeated(
    count: Setting, step: Callable[[Array, Result], Result], carry: Result, unroll: int = 4
) -> Result:
    if isinstance(count, int) and count == 1:
        return step(jnp.int32(0), carry)
    if isinstance(count, int):
        return scan(
            lambda done, group: (step(group, done), None),
            carry,
            jnp.arange(count, dtype=jnp.int32),
            unroll=unroll,
        )[0]
    rows = fori_loop(
        np.int32(0), count, lambda group, rows: stacked(step(group, unstacked(rows, carry))), stacked(carry)
    )
    return unstacked(rows, carry)


def _words(
    bits: RoundBits, first: int, draw: Callable[[Randomness], object]
) -> Callable[[], Iterator[Words]]:
    """As many as `draw` takes, for as often as they are wanted."""
    return bits.words(first, words_taken(draw)).__iter__


def hops_allowed(tables: WalkTables, budget: Budget, lanes: LaneState) -> Counts | None:
    """How many more each lane may make, if that is checked at every step."""
    if not tables.is_strict:
        return None
    left = jnp.round(1 / budget.hops) - lanes.hops.high - lanes.hops.low
    return jnp.minimum(left, 2.0**30).astype(jnp.int32)


def _advance(tables: WalkTables, begun: LaneState, block: _Progress, bits: RoundBits) -> LaneState:
    """The lanes after a block, with the time of their moves on the clock wherever that can be drawn yet."""
    place, moves, waited = block
    leg = begun.leg if tables.each is None else begun.leg.plus(waited.balanced())
    place = computed_once(tables.hopping.decided(place, bits, _DECIDING))
    moves -= unused_moves(place)
    lanes = begun._replace(
        place=jnp.where(is_stopped(place), stop_place(stop_of(place)), place),
        hops=begun.hops.after(moves.astype(jnp.float32)).balanced(),
        leg=leg,
    )
    elapsed = waited.high + waited.low
    law = tables.summed
    if law is not None:
        untimed = lanes.untimed + jnp.where(tables.counted_groups > 0, moves, 0)
        count = jnp.maximum(untimed, 1).astype(jnp.float32)
        random = Randomness(
            _words(bits, _SUMMING, lambda random: law.draw_sum(jnp.ones(1, jnp.float32), random))()
        )
        wait = cast(Array, law.draw_sum(count, random))
        # In the middle of a stride it is not yet known how many of its moves are used. Rejection is marked
        # by -0.
        wait = computed_once(
            jnp.where(random.accepted & (untimed > 0) & tables.hopping.is_resting(place), capped(wait), -0.0)
        )
        accepted = jax.lax.bitcast_convert_type(wait, jnp.int32) != np.int32(-(2**31))
        lanes = lanes._replace(untimed=jnp.where(accepted, 0, untimed), leg=leg.after(wait).balanced())
        elapsed += wait
    if tables.interruptions is None:
        return lanes
    return _unless_interrupted(tables, begun, computed_together(lanes), elapsed, moves, bits)


def next_interruption(tables: WalkTables, lanes: LaneState, bits: RoundBits) -> tuple[Reals, Places]:
    """How far into the round it comes, if the rates are alike everywhere, and where it parks."""
    assert tables.interruptions is not None
    hazard = tables.interruptions.in_cells(jnp.zeros_like(lanes.place))
    words = bits.words(_INTERRUPTING, 2)
    return bits.barrier((hazard.due(words[0]), hazard.stop(words[1], tables.targets)))


def _unless_interrupted(
    tables: WalkTables, begun: LaneState, lanes: LaneState, elapsed: Reals, moves: Counts, bits: RoundBits
) -> LaneState:
    """Where the walker was at that moment does not matter, so a round is cut short after the event."""
    assert tables.interruptions is not None
    due, stop = next_interruption(tables, lanes, bits)
    # A walker that has drifted away for good on the line waits for its reset.
    is_stranded = (lanes.place == stop_place(tables.targets)) & (tables.interruptions.reset > 0)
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


def words_of_dwells(tables: WalkTables, bits: RoundBits) -> Callable[[], Iterator[Words]]:
    most = max(tables.dwells.laws, key=lambda law: words_taken(at_nodes(law, 0).draw_one))
    return _words(bits, _DWELLING, at_nodes(most, 0).draw_one)


def _target_of(lanes: LaneState) -> Counts:
    return jnp.where(is_stopped(lanes.place), stop_of(lanes.place), 0)


def dwell_of(tables: WalkTables, lanes: LaneState, seen: LastSeen, bits: RoundBits) -> DwellDraw:
    target = computed_once(_target_of(lanes))
    drawn, accepted = tables.dwells.draw(target, words_of_dwells(tables, bits), bits)
    stuck = bits.barrier(fetch(tables.stuck, target))
    time = drawn = computed_once(jnp.where(stuck, 2 * END_OF_TIME, capped(drawn)))
    onward = bits.barrier(fetch(tables.hopping.launches, target))
    if tables.interruptions is not None:
        hazard = bits.barrier(tables.interruptions.on_targets(target))
        words = bits.words(_INTERRUPTING + 1, 2)
        due = bits.barrier(hazard.due(words[0]))
        onward = jnp.where(due < drawn, hazard.stop(words[1], tables.targets), onward)
        time = computed_once(jnp.where(due < drawn, due, drawn))
    visit = tables.gate.at(target).visit(*seen, time, bits, _VISITING)
    return DwellDraw(target, drawn, time, onward, stuck, accepted | stuck, visit)


def _stay(tables: WalkTables, lanes: LaneState, seen: LastSeen, bits: RoundBits) -> _Stay:
    dwell = dwell_of(tables, lanes, seen, bits)
    visit = dwell.visit
    leaves = dwell.stays & ~visit.opens
    gate = jnp.where(leaves, visit.on_leaving, visit.on_arrival)
    return _Stay(visit.is_open | (dwell.stays & visit.opens), leaves, dwell.lasts, gate, dwell.onward)


def _no_stay(tables: WalkTables, lanes: LaneState, seen: LastSeen, bits: RoundBits) -> _Stay:
    yes = jnp.ones(lanes.place.shape, bool)
    return _Stay(yes, ~yes, jnp.zeros_like(lanes.visits), lanes.gate, lanes.place)


class Round(NamedTuple):
    begun: LaneState
    advanced: LaneState  # After the block of steps.
    ended: LaneState  # The time of a finished lane is its `before`.
    seen: LastSeen  # Of the gate that the lane met.
    visits: Flags  # Whether it asked the gate.
    settled: Flags  # Whether its leg is over, as far as the gate can tell.
    finished: Flags
    how: Counts  # It finished: on a target, LOST or CENSORED.
    memory: Memory | None
    trail: Trail | None


def play(
    tables: WalkTables, budget: Budget, begun: LaneState, memory: Memory | None, bits: RoundBits
) -> Round:
    block, trail = _hop(tables, begun, hops_allowed(tables, budget, begun), bits)
    lanes = computed_together(_advance(tables, begun, block, bits))
    seen = LastSeen(lanes.gate, lanes.leg.high)
    if memory is not None:
        arrival = lanes.before.plus(lanes.leg)
        seen = computed_together(recalled(memory, lanes.walker, lanes.gate, _target_of(lanes), arrival))
    if isinstance(tables.asks_gate, int):
        stay = (_stay if tables.asks_gate else _no_stay)(tables, lanes, seen, bits)
    else:
        none = _no_stay(tables, lanes, seen, bits)
        rows = cond(
            tables.asks_gate > 0, lambda: stacked(_stay(tables, lanes, seen, bits)), lambda: stacked(none)
        )
        stay = unstacked(rows, none)
    timed = (lanes.untimed == 0) & tables.hopping.is_resting(lanes.place)
    stop = stop_of(lanes.place)
    lost = timed & is_stopped(lanes.place) & (stop == tables.targets)
    visits = timed & is_stopped(lanes.place) & (stop < tables.targets)
    reacts = visits & stay.reacts
    leaves = visits & stay.leaves
    place = jnp.where(leaves, stay.place, lanes.place)
    gate = lanes.gate if memory is not None else jnp.where(visits, stay.gate, lanes.gate)
    resets = redrawn = jnp.zeros_like(visits)
    if tables.interruptions is not None:
        resets = is_interrupted(place, tables.targets) & (stop_of(place) == tables.targets + RESET)
        lost |= is_interrupted(place, tables.targets) & (stop_of(place) == tables.targets + DEAD)
        place = jnp.where(resets, jnp.asarray(tables.hopping.launches)[tables.targets], place)
        redrawn = resets & tables.interruptions.reset_gate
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
        visits=lanes.visits + (visits | resets),
        hops=hops,
        leg=where(settled, Clock(zero, zero), lanes.leg),
        before=where(settled, now, lanes.before),
    )
    how = jnp.where(reacts, stop, jnp.where(lost, np.int32(LOST), np.int32(CENSORED)))
    return Round(begun, lanes, ended, seen, visits, settled, finished, how, memory, trail)
