"""One round of a pool of lanes: a block of steps, their time, and then the visits to targets.

A lane whose random proposal is rejected simply tries again with the next bits, so no lane waits for another.
"""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._types import Flags, Reals, Words
from ..laws.variates import Randomness
from ..model.waiting import at_nodes
from ..results.resolution import time_resolution
from .bits import RoundBits, computed_once, computed_together, stacked, unstacked
from .clock import END_OF_TIME, Clock, capped
from .gates import VISIT_NUMBERS, Visit
from .hopping import GROUP, IDLE, Counts, Path, Places, fetch, is_stopped, stop_of, stop_place, unused_moves
from .method import CLASSES
from .tables import Budget, Setting, WalkTables, words_taken

Result = TypeVar("Result")
# Where in a round's bits each use begins. Each group of steps has its own stretch from 0 on.
_A_GROUP = 2**9
_DECIDING = 2**15
_SUMMING = 2**15 + 1
_DWELLING = 2**15 + 2**8
_VISITING = 2**16 - VISIT_NUMBERS
_BY_CLASS = 2**15 + 2**12
SPARE_BITS = 2**15 + 2**11  # No round uses this number.
LOST = -1
CENSORED = -2


class LaneState(NamedTuple):
    walker: Words  # Its place in the chunk; the chunk's capacity marks an idle lane.
    round: Words
    place: Places
    gate: Counts
    visits: Reals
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
) -> tuple[Path, Reals]:
    """A group of steps, and the wait before each."""
    assert tables.each is not None
    path = tables.hopping.path(place, bits, group * _A_GROUP)
    waits, accepted = tables.each.draw(cells_along(tables, path), words_of_waits(bits, group), bits)
    flags: list[Flags | bool] = [True] * GROUP
    if accepted is not True:
        flags = list(bits.barrier(jnp.asarray(accepted)))
    return _kept(path, flags, allowed), bits.barrier(capped(waits))


def _hop(tables: WalkTables, lanes: LaneState, allowed: Counts | None, bits: RoundBits) -> _Progress:
    """A block of steps."""

    def left(done: _Progress) -> Counts | None:
        return None if allowed is None else allowed - done.moves

    # The rounding of equal waits adds up, and would move an atom off its time.
    laws = () if tables.each is None else tables.each.laws
    add_wait = Clock.after if time_resolution(type(law).__name__ for law in laws) else Clock.roughly_after

    def counted(group: Array, done: _Progress) -> _Progress:
        path = _kept(tables.hopping.path(done.place, bits, group * _A_GROUP), [True] * GROUP, left(done))
        return _Progress(path.end, done.moves + functools.reduce(operator.add, path.moves), done.waited)

    def timed(group: Array, done: _Progress) -> _Progress:
        path, waits = timed_steps(tables, done.place, left(done), bits, group)
        taken = [jnp.where(count > 0, wait, 0) for count, wait in zip(path.moves, waits)]
        moves = done.moves + functools.reduce(operator.add, path.moves)
        return _Progress(path.end, moves, functools.reduce(add_wait, taken, done.waited))

    done = _Progress(lanes.place, jnp.zeros_like(lanes.place), Clock(*[jnp.zeros_like(lanes.visits)] * 2))
    if tables.summed is not None:
        done = _repeated(tables.counted_groups, counted, done)
    if tables.each is not None:
        done = _repeated(tables.timed_groups, timed, done)
    if tables.clocks is not None:
        rows = jax.lax.cond(
            tables.classed_groups > 0,
            lambda: stacked(_hop_by_class(tables, lanes, bits)),
            lambda: stacked(done),
        )
        done = unstacked(rows, done)
    return done


def _hop_by_class(tables: WalkTables, lanes: LaneState, bits: RoundBits) -> _Progress:
    """A block of steps under a few clocks, and one draw for the time of each clock's ticks."""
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
    place, counts = jax.lax.fori_loop(np.int32(0), tables.classed_groups, count, (lanes.place, none))
    _, waits = jax.lax.while_loop(
        lambda state: jnp.min(state[1]) < 0, draw, (jnp.int32(0), jnp.where(counts > 0, np.float32(-1), 0))
    )
    waited = functools.reduce(
        Clock.roughly_after,
        capped(waits / clocks[:, None]),
        Clock(*[jnp.zeros_like(lanes.visits)] * 2),
    )
    return _Progress(place, functools.reduce(operator.add, counts), waited)


def _repeated(count: Setting, step: Callable[[Array, Result], Result], carry: Result) -> Result:
    if isinstance(count, int) and count == 1:
        return step(jnp.int32(0), carry)
    if isinstance(count, int):
        return jax.lax.scan(
            lambda done, group: (step(group, done), None), carry, jnp.arange(count, dtype=jnp.int32), unroll=4
        )[0]
    rows = jax.lax.fori_loop(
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


def _advance(tables: WalkTables, budget: Budget, lanes: LaneState, bits: RoundBits) -> LaneState:
    """The lanes after a block, with the time of their moves on the clock wherever that can be drawn yet."""
    place, moves, waited = _hop(tables, lanes, hops_allowed(tables, budget, lanes), bits)
    leg = lanes.leg if tables.each is None else lanes.leg.plus(waited.balanced())
    place = computed_once(tables.hopping.decided(place, bits, _DECIDING))
    moves -= unused_moves(place)
    lanes = lanes._replace(
        place=jnp.where(is_stopped(place), stop_place(stop_of(place)), place),
        hops=lanes.hops.after(moves.astype(jnp.float32)).balanced(),
    )
    law = tables.summed
    if law is None:
        return lanes._replace(leg=leg)
    untimed = lanes.untimed + jnp.where(tables.counted_groups > 0, moves, 0)
    count = jnp.maximum(untimed, 1).astype(jnp.float32)
    random = Randomness(
        _words(bits, _SUMMING, lambda random: law.draw_sum(jnp.ones(1, jnp.float32), random))()
    )
    wait = cast(Array, law.draw_sum(count, random))
    # In the middle of a stride it is not yet known how many of its moves are used. Rejection is marked by -0.
    wait = computed_once(
        jnp.where(random.accepted & (untimed > 0) & tables.hopping.is_resting(place), capped(wait), -0.0)
    )
    accepted = jax.lax.bitcast_convert_type(wait, jnp.int32) != np.int32(-(2**31))
    return lanes._replace(untimed=jnp.where(accepted, 0, untimed), leg=leg.after(wait).balanced())


class _Stay(NamedTuple):
    """What a visit to a target comes to."""

    reacts: Flags
    leaves: Flags
    lasts: Reals
    gate: Counts
    place: Places  # Where the next leg begins.


class DwellDraw(NamedTuple):
    """The wait of each lane on the target that it has reached, and what the gate does then."""

    target: Counts
    time: Reals
    is_endless: Flags  # The target has no way out.
    is_accepted: Flags
    visit: Visit


def words_of_dwells(tables: WalkTables, bits: RoundBits) -> Callable[[], Iterator[Words]]:
    most = max(tables.dwells.laws, key=lambda law: words_taken(at_nodes(law, 0).draw_one))
    return _words(bits, _DWELLING, at_nodes(most, 0).draw_one)


def dwell_of(tables: WalkTables, lanes: LaneState, bits: RoundBits) -> DwellDraw:
    target = computed_once(jnp.where(is_stopped(lanes.place), stop_of(lanes.place), 0))
    time, accepted = tables.dwells.draw(target, words_of_dwells(tables, bits), bits)
    stuck = bits.barrier(fetch(tables.stuck, target))
    time = computed_once(jnp.where(stuck, 2 * END_OF_TIME, capped(time)))
    visit = tables.gate.visit(lanes.gate, lanes.leg.high, time, bits, _VISITING)
    return DwellDraw(target, time, stuck, accepted | stuck, visit)


def _stay(tables: WalkTables, lanes: LaneState, bits: RoundBits) -> _Stay:
    target, dwell, _, is_accepted, visit = dwell_of(tables, lanes, bits)
    place = bits.barrier(fetch(tables.hopping.launches, target))
    stays = ~visit.is_open & is_accepted
    lasts = jnp.where(stays, jnp.where(visit.opens, visit.opening, dwell), 0)
    leaves = stays & ~visit.opens
    gate = jnp.where(leaves, visit.on_leaving, visit.on_arrival)
    return _Stay(visit.is_open | (stays & visit.opens), leaves, lasts, gate, place)


def _no_stay(tables: WalkTables, lanes: LaneState, bits: RoundBits) -> _Stay:
    yes = jnp.ones(lanes.place.shape, bool)
    return _Stay(yes, ~yes, jnp.zeros_like(lanes.visits), lanes.gate, lanes.place)


class Round(NamedTuple):
    begun: LaneState
    advanced: LaneState  # After the block of steps.
    ended: LaneState  # The time of a finished lane is its `before`.
    visits: Flags  # Whether it asked the gate.
    finished: Flags
    how: Counts  # It finished: on a target, LOST or CENSORED.


def play(tables: WalkTables, budget: Budget, begun: LaneState, bits: RoundBits) -> Round:
    lanes = computed_together(_advance(tables, budget, begun, bits))
    if isinstance(tables.asks_gate, int):
        stay = (_stay if tables.asks_gate else _no_stay)(tables, lanes, bits)
    else:
        none = _no_stay(tables, lanes, bits)
        stay = unstacked(
            jax.lax.cond(
                tables.asks_gate > 0, lambda: stacked(_stay(tables, lanes, bits)), lambda: stacked(none)
            ),
            none,
        )
    timed = (lanes.untimed == 0) & tables.hopping.is_resting(lanes.place)
    stop = stop_of(lanes.place)
    lost = timed & is_stopped(lanes.place) & (stop == tables.targets)
    visits = timed & is_stopped(lanes.place) & ~lost
    reacts = visits & stay.reacts
    leaves = visits & stay.leaves

    now = computed_together(lanes.before.plus(lanes.leg).after(jnp.where(visits, stay.lasts, 0)).balanced())
    hops = lanes.hops.after(leaves.astype(jnp.float32))
    effort = (hops.high + 0.5) * budget.hops + lanes.visits * budget.visits
    finished = computed_once(reacts | lost | (timed & (~(now.high <= budget.time) | (effort >= 1))))
    settled = visits | finished
    zero = jnp.zeros_like(now.high)
    ended = lanes._replace(
        round=lanes.round + 1,
        place=jnp.where(finished, IDLE, jnp.where(leaves, stay.place, lanes.place)),
        gate=jnp.where(visits, stay.gate, lanes.gate),
        visits=lanes.visits + visits,
        hops=hops,
        leg=where(settled, Clock(zero, zero), lanes.leg),
        before=where(settled, now, lanes.before),
    )
    how = jnp.where(reacts, stop, jnp.where(lost, np.int32(LOST), np.int32(CENSORED)))
    return Round(begun, lanes, ended, visits, finished, how)
