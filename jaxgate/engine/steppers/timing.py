"""How steps take time: by one draw for all the steps of a round, or by a draw for each.

A lane whose random proposal is rejected tries again with the next bits, so no lane waits for another.
"""

import abc
import functools
import itertools
import operator
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, Int32

from ...base.types import Flags, Reals, Stored, Words
from ...laws.base import Law
from ...laws.variates import Randomness
from ...results.resolution import time_resolution
from ...tracing.meshes import fori_loop, scan
from ...tracing.trees import Internal
from ..hops.hopping import GROUP, IDLE, Counts, Hopping, Path, Places
from ..interruptions import Interruptions, TimedPath, interrupted
from ..node_laws import NodeLaws, WordSource, words_for
from ..numbers.bits import RoundBits, computed_once, in_small_kernels, stacked, unstacked
from ..numbers.clock import Clock, capped
from ..numbers.offsets import A_GROUP, SUMMING

Carry = TypeVar("Carry")
# A CPU reads a setting as it runs, so that one program serves all its values. A plain int is compiled in.
Setting = Int32[Stored, ""] | int
# A kernel on a CPU has one output, so a flag beside a wait would have the wait drawn twice. A wait that was
# not drawn is therefore -0, which adds nothing to a clock and has bits that no drawn wait has.
_NOT_DRAWN = np.float32(-0.0)


class Dynamics(NamedTuple):
    """What a step needs beside its timing."""

    hopping: Hopping
    interruptions: Interruptions | None
    targets: Stored  # Their number.


class Progress(NamedTuple):
    """How far each lane has come in the block of steps of one round."""

    place: Places
    moves: Counts
    waited: Clock | None = None  # None until a timing has drawn waits within the block.

    def with_clock(self) -> "Progress":
        """Return it with a clock at 0, unless it has one."""
        zero = jnp.zeros(self.place.shape, jnp.float32)
        return self if self.waited is not None else self._replace(waited=Clock(zero, zero))


class OwedTime(NamedTuple):
    """The time of steps that were only counted."""

    wait: Reals
    untimed: Counts  # The moves whose time could not be drawn yet.


class AbstractTiming(Internal):
    """The state of a stepper that the loop calls. With no `groups` it is idle, and changes nothing."""

    groups: Setting = eqx.field(default=0, kw_only=True)  # Of `GROUP` steps each, in one round.

    @abc.abstractmethod
    def step(self, dynamics: Dynamics, done: Progress, allowed: Counts | None, bits: RoundBits) -> Progress:
        """Take the block of steps of one round. No step begins after the `allowed` number of moves."""

    def owed(self, untimed: Counts, moves: Counts, is_resting: Flags, bits: RoundBits) -> OwedTime | None:
        """Draw the time of the `moves` of this round and the `untimed` ones, unless `step` has drawn it."""
        return None


class CountedTiming(AbstractTiming):
    """All steps wait by one law with a closed-form sum, so they are counted and timed once a round."""

    law: Law

    def step(self, dynamics: Dynamics, done: Progress, allowed: Counts | None, bits: RoundBits) -> Progress:
        def count(group: Array, done: Progress) -> Progress:
            path = dynamics.hopping.path(done.place, bits, group * A_GROUP)
            path = _kept(path, [True] * GROUP, _left(allowed, done))
            return Progress(path.end, done.moves + functools.reduce(operator.add, path.moves))

        counted = repeated(self.groups, count, Progress(done.place, done.moves), bits.unroll)
        return counted._replace(waited=done.waited)

    def owed(self, untimed: Counts, moves: Counts, is_resting: Flags, bits: RoundBits) -> OwedTime:
        untimed = untimed + jnp.where(self.groups > 0, moves, 0)
        count = jnp.maximum(untimed, 1).astype(jnp.float32)
        words = words_for(lambda random: self.law.draw_sum(jnp.ones(1, jnp.float32), random), bits, SUMMING)
        random = Randomness(words())
        wait = cast(Array, self.law.draw_sum(count, random))
        # In the middle of a stride it is not yet known how many of its moves are used.
        is_drawn = random.accepted & (untimed > 0) & is_resting
        wait = computed_once(jnp.where(is_drawn, capped(wait), _NOT_DRAWN))
        is_drawn = jax.lax.bitcast_convert_type(wait, jnp.int32) != _NOT_DRAWN.view(np.int32)
        return OwedTime(wait, jnp.where(is_drawn, 0, untimed))


class Trail(NamedTuple):
    """Every step of a block, for a run that records them."""

    # Twice the move that was drawn, plus 1 if it was made. A wait that was cut short makes no move.
    moves: Int32[Array, "groups steps lanes"]
    cells: Int32[Array, "groups steps lanes"]  # The node on which the walker waited.
    begins: Float32[Array, "groups steps lanes"]  # The time in the block at which its wait began.
    waits: Float32[Array, "groups steps lanes"]


class DrawnTiming(AbstractTiming):
    """The wait before each step is drawn from the law of its node."""

    waits: NodeLaws

    def step(self, dynamics: Dynamics, done: Progress, allowed: Counts | None, bits: RoundBits) -> Progress:
        def draw(group: Array, done: Progress) -> Progress:
            return self._after(self.timed_path(dynamics, done.place, _left(allowed, done), bits, group), done)

        return repeated(self.groups, draw, done.with_clock(), bits.unroll)

    def recorded_step(
        self, dynamics: Dynamics, done: Progress, allowed: Counts | None, bits: RoundBits
    ) -> tuple[Progress, Trail]:
        """Take the block as `step` does, and return its trail too."""

        def draw(done: Progress, group: Array) -> tuple[Progress, Trail]:
            steps = self.timed_path(dynamics, done.place, _left(allowed, done), bits, group)
            assert done.waited is not None and steps.path.edges is not None
            begins = itertools.accumulate(steps.waited[:-1], initial=done.waited.high + done.waited.low)
            waits = jnp.stack(list(begins)), jnp.stack(steps.waited)
            drawn = bits.barrier(jnp.stack(steps.path.edges))
            cells = dynamics.hopping.cell(bits.barrier(jnp.stack(steps.path.places)))
            return self._after(steps, done), Trail(2 * drawn + are_made(steps), cells, *waits)

        return scan(draw, done.with_clock(), jnp.arange(self.groups, dtype=jnp.int32))

    def timed_path(
        self, dynamics: Dynamics, place: Places, allowed: Counts | None, bits: RoundBits, group: Array
    ) -> TimedPath:
        """Take one group of steps with their waits, up to any event that interrupts one."""
        path = dynamics.hopping.path(place, bits, group * A_GROUP)
        cells = cells_along(dynamics.hopping, path)
        words = list(itertools.islice(words_of_waits(bits, group)(), self.waits.words_a_draw()))

        def draw(rows: tuple[Array, list[Words]]) -> tuple[Reals, Flags | None]:
            waits, accepted = self.waits.draw(rows[0], rows[1].__iter__, bits)
            return capped(waits), None if accepted is True else jnp.asarray(accepted)

        waits, accepted = in_small_kernels(draw, (cells, words))
        path = _kept(path, [True] * GROUP if accepted is None else list(bits.barrier(accepted)), allowed)
        waits = bits.barrier(waits)
        waited = [jnp.where(count > 0, wait, 0) for count, wait in zip(path.moves, waits)]
        timed = TimedPath(path, waits, waited)
        if dynamics.interruptions is None or not dynamics.interruptions.by_step:
            return timed
        hazard = bits.barrier(dynamics.interruptions.in_cells(bits.barrier(cells)))
        return interrupted(timed, hazard, bits, (group + 1) * A_GROUP - 1, dynamics.targets)

    def _after(self, steps: TimedPath, done: Progress) -> Progress:
        assert done.waited is not None
        # The rounding of equal waits adds up, and would move an atom off its time.
        has_atoms = time_resolution(type(law).__name__ for law in self.waits.laws) > 0
        add_wait = Clock.after if has_atoms else Clock.roughly_after
        moves = done.moves + functools.reduce(operator.add, steps.path.moves)
        return Progress(steps.path.end, moves, functools.reduce(add_wait, steps.waited, done.waited))


def cells_along(hopping: Hopping, path: Path) -> Int32[Array, "steps lanes"]:
    """Return the cell of the node before each step."""
    return jnp.stack([hopping.cell(place) for place in path.places])


def words_of_waits(bits: RoundBits, group: Array | int) -> WordSource:
    """Return the source of the random words for the waits of one group of steps."""
    return functools.partial(bits.planes, group * A_GROUP + GROUP, GROUP)


def are_made(timed: TimedPath) -> Flags:
    """Return, by step and lane, whether the move that was drawn was also made."""
    path = timed.path
    # A leg begins with a move that takes no time, and a step of a hop table may only finish the last one.
    is_made = [place > IDLE for place in path.places]
    if path.is_kept is not None:
        is_made = [made & kept for made, kept in zip(is_made, path.is_kept)]
    return jnp.stack(is_made) if timed.is_cut is None else jnp.stack(is_made) & ~timed.is_cut


def repeated(count: Setting, step: Callable[[Array, Carry], Carry], carry: Carry, unroll: int) -> Carry:
    """Apply `step` so many times, as `fori_loop` does. A count that is compiled in may be unrolled."""
    if isinstance(count, int) and count == 1:
        return step(jnp.int32(0), carry)
    if isinstance(count, int):
        groups = jnp.arange(count, dtype=jnp.int32)
        return scan(lambda done, group: (step(group, done), None), carry, groups, unroll=unroll)[0]
    rows = fori_loop(
        np.int32(0), count, lambda group, rows: stacked(step(group, unstacked(rows, carry))), stacked(carry)
    )
    return unstacked(rows, carry)


def _left(allowed: Counts | None, done: Progress) -> Counts | None:
    return None if allowed is None else allowed - done.moves


def _kept(path: Path, accepted: list[Flags | bool], allowed: Counts | None) -> Path:
    """Return the path up to its first step whose wait was rejected, or that would begin past the budget."""
    if allowed is None and all(flag is True for flag in accepted):
        return path
    going = jnp.ones(path.end.shape, bool)
    end = path.end
    moves = list[Counts]()
    is_kept = []
    for place, count, good in zip(path.places, path.moves, accepted):
        within = True if allowed is None else sum(moves) < allowed
        cut = going & (count > 0) & jnp.logical_not(good & within)
        going = going & ~cut
        end = jnp.where(cut, place, end)
        moves.append(jnp.where(going, count, 0))
        is_kept.append(going)
    return path._replace(moves=moves, end=end, is_kept=is_kept)
