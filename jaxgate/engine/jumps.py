"""Where each lane goes in one step, on a network or on the line.

A lane's state is one word. Its low five bits are the width of its alias row, or say that it is on the
line, or that it has stopped: on a target, or lost. A stopped lane holds the stop in its high bits and
counts the moves that it did not use in the rest, so that hops need no counter of their own.
"""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from .._arrays import Values, float64
from .._errors import InputError
from ..laws.variates import Words
from ..model.line import Line
from ..model.moves import moves_of
from ..model.walk import Walk
from .alias import CODE_BITS, CODE_MASK, Settle, pick, records, row_words
from .strides import strided

STOPPED, _ON_LINE = np.uint32(31), np.uint32(30)
LONGEST_BLOCK = 128
_LONGEST_STRIDE = 1024
_LINE_LEVELS = 15
# A branch this rare needs a second word for its probability to hold to 1 part in 4000.
_RARE = 2.0**-20


class Jumps(eqx.Module):
    table: Values
    launches: Values  # By leg, the state in which it begins.
    stop_shift: Values
    stride: Values
    fine: bool = eqx.field(static=True)

    @property
    def words(self) -> int:
        return 2 if self.fine else 1

    @abc.abstractmethod
    def step(self, state: Array, tally: Values, words: Words, settle: Settle) -> tuple[Array, Values, Array]:
        """The next state and tally, and the extra word of the row that was left."""

    @abc.abstractmethod
    def new_tally(self, state: Array) -> Values: ...

    @abc.abstractmethod
    def moves(self, state: Array, tally: Values, steps: int) -> Array:
        """How many moves each lane made in a block of `steps`."""


def is_stopped(state: Array) -> Array:
    return state & CODE_MASK == STOPPED


class NetworkJumps(Jumps):
    def step(self, state: Array, tally: None, words: Words, settle: Settle) -> tuple[Array, None, Array]:
        moving = ~is_stopped(state)
        chosen, extra = pick(self.table, state, moving, words, self.fine, settle)
        return jnp.where(moving, chosen, state + (self.stride << CODE_BITS)), None, extra

    def new_tally(self, state: Array) -> None:
        return None

    def moves(self, state: Array, tally: None, steps: int) -> Array:
        unused = (state & ((np.uint32(1) << self.stop_shift) - 1)) >> CODE_BITS
        return steps * self.stride - jnp.where(is_stopped(state), unused, 0)


class LineJumps(Jumps):
    """The state is the distance d. Up to d hops can be taken at once, since only the last can arrive."""

    levels: Values  # The row of the number of steps away, among 2^level hops.

    def step(self, state: Array, tally: Array, words: Words, settle: Settle) -> tuple[Array, Array, Array]:
        moving, on_line, distance = ~is_stopped(state), state & CODE_MASK == _ON_LINE, state >> CODE_BITS
        level = jnp.where(on_line, jnp.minimum(31 - jax.lax.clz(distance), len(self.levels) - 1), 0)
        hops = np.uint32(1) << level
        chosen, extra = pick(
            self.table, jnp.where(on_line, self.levels[level], state), moving, words, True, settle
        )
        distance += 2 * chosen - hops
        moved = jnp.where(distance == 0, STOPPED, distance << CODE_BITS | _ON_LINE)
        return (
            jnp.where(on_line, moved, jnp.where(moving, chosen, state)),
            tally + jnp.where(moving, hops, 0),
            extra,
        )

    def new_tally(self, state: Array) -> Array:
        return jnp.zeros_like(state)

    def moves(self, state: Array, tally: Array, steps: int) -> Array:
        return tally


def typical_leg(walk: Walk) -> float:
    """A rough number of hops between visits to a target: Kac's formula, with equal weights."""
    if isinstance(walk.network, Line):
        return 4.0
    arrivals = np.isin(walk.network._topology.indices, walk._places.targets, kind="table")
    return arrivals.size / max(1, int(np.count_nonzero(arrivals)))


def network_jumps(walk: Walk, extras: np.ndarray, longest: int) -> NetworkJumps:
    """`extras` has a word for each transit node, and a step takes at most `longest` hops."""
    transit, stops = walk._transit.size, len(walk.targets) + 1
    stop_shift = 32 - (stops - 1).bit_length()
    room = 2 ** (stop_shift - CODE_BITS) // (2 * LONGEST_BLOCK)
    if room < 1:
        raise InputError("A simulation takes at most 500,000 targets.")
    chances = moves_of(walk).matrix()
    fine, stride = bool(chances.data.min() < _RARE), 1
    longest = min(longest, room, _LONGEST_STRIDE)
    if longest > 1 and chances.nnz < 2**20:
        onward, ended, stride = strided(chances, transit, int(max(32, 16 * typical_leg(walk))), longest)
        chances, fine = sp.hstack([onward, ended], format="csr"), fine or stride > 1
    rows = row_words(chances.indptr)
    move, stop = np.divmod(np.arange(stride * stops), stops)
    ends = (stop << stop_shift | (stride - 1 - move) << CODE_BITS | STOPPED).astype(np.uint32)
    table = records(chances, np.append(rows[:transit], ends), np.pad(extras, (0, stops)), fine)
    return NetworkJumps(table, rows[transit:], np.uint32(stop_shift), np.uint32(stride), fine)


def line_jumps(walk: Walk, longest: int) -> LineJumps:
    """A walker that drifts away is lost at once with the chance that it never returns. Given that it does
    return, it moves exactly as if the drift were reversed."""
    from scipy.stats import binom  # It is slow to import, and only the line needs it.

    assert isinstance(walk.network, Line)
    bias, levels = float(walk.network.bias), min(_LINE_LEVELS, longest.bit_length())
    beginnings = [
        (walk._places.starts - walk._places.targets[0], np.asarray(walk._shares)),
        (np.array([1, -1]), np.array([1 + bias, 1 - bias]) / 2),
    ]
    rows = []
    for offsets, shares in beginnings:
        with float64():
            returns = np.asarray(walk.network._return_chance(jnp.asarray(offsets, float)))
        states = np.where(offsets == 0, STOPPED, np.abs(offsets) << CODE_BITS | _ON_LINE)
        rows.append(
            (np.append(shares * returns, shares @ (1 - returns)), np.append(states, 1 << 31 | STOPPED))
        )
    for hops in 1 << np.arange(levels):
        rows.append((binom.pmf(np.arange(hops + 1), hops, (1 - abs(bias)) / 2), np.arange(hops + 1)))
    rows = [(chance[chance > 1e-30], outcome[chance > 1e-30]) for chance, outcome in rows]
    chance, outcome = (np.concatenate(part) for part in zip(*rows))
    indptr = np.cumsum([0, *(row[0].size for row in rows)])
    chances, words = sp.csr_array((chance, np.arange(chance.size), indptr)), row_words(indptr)
    table = records(chances, outcome.astype(np.uint32), (np.arange(len(rows)) >= 2).astype(np.uint32), True)
    return LineJumps(table, words[:2], np.uint32(31), np.uint32(1), True, words[2:])
