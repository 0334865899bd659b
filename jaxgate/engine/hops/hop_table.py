"""A hop on a network as one look-up, with a few random bits.

Each node has a row of 2^k slots, in which every neighbour owns as many as its probability fills whole. The
slots that are left over lead to a like row for the remainders, and so on for a few levels. After the last,
the hop is undecided, and is drawn from the remainders by rejection. So probabilities are exact at any size.

A row's place is its first slot plus half its width. Rows are aligned, so the lowest set bit gives the width.
Where rows are wide enough, the three bits below it can hold a tag of the node.
"""

import functools
import os
from concurrent import futures
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Float32, Int32, Integer

from ...base.errors import InputError
from ...base.types import Flags, Nodes, Stored, Words
from ...laws.variates import below, uniform
from ..numbers.bits import RoundBits
from .hopping import (
    GROUP,
    IDLE,
    UNDECIDED,
    Counts,
    Hopping,
    Path,
    Places,
    blank,
    fetch,
    int32,
    is_stopped,
    roomy,
    stop_place,
)

Number = Int32[Stored, ""] | int  # A plain int is compiled in.
_WIDEST = 16  # A step takes half a word.
# The least sizes of its arrays, so that all but the largest networks share compiled code.
_SMALLEST_TABLE = 2**25
_FEWEST_OUTCOMES = 2**22
_FEWEST_ROWS = 2**17
_PIECE = 2**15  # The outcomes that are filled in at once, which stay in the cache.
TAGS = 8


class Steps(NamedTuple):
    """Where one step takes a walker. The rows are the nodes, and then the legs, which take no time to begin.
    The columns are the nodes, and then move * stops + stop for a walker that stops at that move."""

    probabilities: sp.csr_array
    nodes: int
    stops: int
    stride: int = 1
    tags: Nodes | None = None


class HopTable(Hopping):
    """Each slot holds the place to which it leads."""

    slots: Int32[Stored, " slots"]
    # The remainders after the last level, by row in the order of the table.
    bounds: Int32[Stored, " rows"]
    outcomes: Int32[Stored, " outcomes"]
    remainders: Float32[Stored, " outcomes"]
    first_node: Number  # The first level of the nodes' rows comes last, from this slot on.
    cell_bits: Number
    stride: Number
    untagged: Number  # The mask that removes a tag.

    def path(self, place: Places, bits: RoundBits, first: Array) -> Path:
        words = bits.words(first, GROUP // 2)
        places = [place]
        for step in range(GROUP):
            slot = self._slot(places[-1], words[step // 2] >> (16 * (step % 2)))
            places.append(bits.barrier(fetch(self.slots, bits.barrier(slot))))
        return self._path_through(places)

    def _slot(self, here: Places, word: Words) -> Counts:
        """Return the slot that the low bits of a word pick. A parked lane reads slot 0, and so idles."""
        row = jnp.maximum(here & self.untagged, IDLE)
        return here ^ ((here ^ word.astype(jnp.int32)) & (row ^ (row - 1)))

    def _path_through(self, places: list[Places]) -> Path:
        lowest = functools.reduce(jnp.minimum, places)
        moves = [jnp.where(here >= self.first_node, self.stride, 0) for here in places[:-1]]
        return Path(places[:-1], moves, jnp.where(lowest < 0, lowest, places[-1]))

    def is_resting(self, place: Places) -> Flags:
        return (place >= self.first_node) | is_stopped(place)

    def decided(self, place: Places, bits: RoundBits, first: int) -> Places:
        entry, is_accepted = self.proposed(place, bits, first)
        return jnp.where(is_accepted, bits.barrier(fetch(self.outcomes, entry)), place)

    def proposed(self, place: Places, bits: RoundBits, first: int) -> tuple[Counts, Flags]:
        """Propose one of the remainders. Returns its entry, and whether it decides the lane's hop."""
        undecided = (place < 0) & ~is_stopped(place)
        which, whether = bits.words(first, 2)
        row = jnp.where(undecided, (place - UNDECIDED) >> 1, 0)
        begin, end = bits.barrier(fetch(self.bounds, bits.barrier(jnp.stack([row, row + 1]))))
        # The last entry of a row is its way down to the next level.
        entry = bits.barrier(begin + below(which, (end - begin - 1).astype(jnp.uint32)).astype(jnp.int32))
        return entry, undecided & (uniform(whether) < bits.barrier(fetch(self.remainders, entry)))

    def cell(self, place: Places) -> Counts:
        return (place - self.first_node) >> self.cell_bits


def slots_an_outcome(outcomes: float, stride: int) -> float:
    """Return the width of a row for each of its outcomes.

    Most outcomes of a long stride are too rare to fill a slot, and a large table must spare the cache.
    """
    return 2.5 if stride > 1 and outcomes > 2**17 else 4.0


def _log_widths(steps: Steps) -> Integer[np.ndarray, " rows"]:
    outcomes = np.diff(steps.probabilities.indptr)
    wanted = np.ceil(slots_an_outcome(steps.probabilities.nnz, steps.stride) * outcomes)
    narrowest = 4 if outcomes.size < 2**17 or steps.tags is not None else 2
    return np.asarray(np.clip(np.frexp(wanted - 1)[1], narrowest, _WIDEST), np.int8)


class Rows(NamedTuple):
    """Where the rows of a hop table lie. That follows from the pattern of the steps alone."""

    order: Nodes  # The row of the steps that each row of the table is for.
    widths: Nodes  # In that order.
    offsets: Nodes  # In that order, from the beginning of a level.
    span: int  # The slots of a level.
    top: int  # The first slot of the first level. The deeper ones lie before it.
    of_rows: Nodes  # The place of each row of the steps.
    of_columns: Nodes  # The place to which each column leads.
    bounds: Nodes  # Of the entries of each row. It has one for each outcome, and then its way down.
    first_node: int
    cell_bits: int


def rows_of(steps: Steps, levels: int) -> Rows:
    """Lay out the table of these steps."""
    probabilities = steps.probabilities
    nodes = steps.nodes
    codes = _log_widths(steps)
    # The legs and then the nodes, each from the widest row down, so that all are aligned.
    order = np.argsort(np.where(np.arange(codes.size) < nodes, 32, 0).astype(np.int8) - codes, kind="stable")
    widths = 1 << codes[order].astype(np.int64)
    legs = codes.size - nodes
    grain = 1 << int(codes.max())
    offsets = np.cumsum(widths) - widths
    offsets[legs:] += -offsets[legs : legs + 1] % grain
    span = -(-int(offsets[-1] + widths[-1]) // grain) * grain
    if grain + levels * span > 2**31:
        raise InputError("The network is too large to simulate: the limit is about 2e8 directed edges.")
    top = grain + (levels - 1) * span
    rows = np.empty(codes.size, np.int32)
    rows[order] = top + offsets + widths // 2
    move, stop = np.divmod(np.arange(probabilities.shape[1] - nodes), steps.stops)
    places = np.append(rows[:nodes], stop_place(stop, steps.stride - 1 - move)).astype(np.int32)
    places[:nodes] += 0 if steps.tags is None else steps.tags
    bounds = np.append(0, np.cumsum(np.diff(probabilities.indptr)[order] + 1))
    first_node = top + (int(offsets[legs]) if nodes else span)
    return Rows(order, widths, offsets, span, top, rows, places, bounds, first_node, int(codes.min()))


def hop_table(steps: Steps, levels: int, less_room: int = 1) -> tuple[HopTable, Nodes]:
    """Build the hop table on the host. Returns it, and the cell of each node.

    Its arrays have room to spare, so that many models share compiled code. `less_room` divides that room.
    """
    probabilities = steps.probabilities
    nodes = steps.nodes
    order, widths, offsets, span, top, rows, places, bounds, first_node, cell_bits = rows_of(steps, levels)
    legs = rows.size - nodes
    room = max(_FEWEST_OUTCOMES // less_room, 1 << int(bounds[-1]).bit_length())
    slots = blank(max(_SMALLEST_TABLE // less_room, 1 << (top + span - 1).bit_length()), np.int32)
    slots[:2] = IDLE
    outcomes = blank(room, np.int32)
    remainders = blank(room, np.float32)

    def fill(begin: int, end: int) -> None:
        entries = slice(bounds[begin], bounds[end])
        width = widths[begin:end]
        counts = np.diff(bounds[begin : end + 1])
        firsts = bounds[begin:end] - bounds[begin]
        lasts = firsts + counts - 1
        outcome = outcomes[entries]
        source = np.arange(outcome.size) + np.repeat(probabilities.indptr[order[begin:end]] - firsts, counts)
        source[lasts] = 0
        left = probabilities.data.take(source)
        places.take(probabilities.indices.take(source), out=outcome, mode="clip")
        left[lasts] = 0
        for level in range(levels):
            totals = np.add.reduceat(left, firsts)
            if not totals.any():
                break
            left *= np.repeat(width / np.where(totals > 0, totals, 1), counts)
            whole = left.astype(np.intp)
            left -= whole
            whole[lasts] = width - np.add.reduceat(whole, firsts)
            deeper = rows[order[begin:end]] - (level + 1) * span
            outcome[lasts] = deeper if level + 1 < levels else UNDECIDED + 2 * np.arange(begin, end)
            first = top - level * span + offsets[begin]
            _write_runs(slots[first : first + width.sum()], outcome, whole)
        remainders[entries] = left / np.repeat(np.maximum(np.maximum.reduceat(left, firsts), 1e-300), counts)

    cuts = np.unique([*np.searchsorted(bounds, np.arange(0, bounds[-1], _PIECE)), legs, rows.size]).tolist()
    if len(cuts) < 5:
        list(map(fill, cuts, cuts[1:]))
    else:
        with futures.ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as threads:
            list(threads.map(fill, cuts, cuts[1:]))
    numbers = map(int32, (first_node, cell_bits, steps.stride, -1 if steps.tags is None else -TAGS))
    table = HopTable(
        roomy(rows[nodes:], 16),
        slots,
        roomy(bounds.astype(np.int32), _FEWEST_ROWS // less_room),
        outcomes,
        remainders,
        *numbers,
    )
    return table, (rows[:nodes] - first_node) >> cell_bits


def _write_runs(slots: Int32[np.ndarray, " slots"], values: Nodes, lengths: Nodes) -> None:
    """Fill `slots` with `np.repeat(values, lengths)`, in a third of the time: a sum needs no branch."""
    begins = np.cumsum(lengths) - lengths
    used = np.searchsorted(begins, slots.size)
    # Unlike the next steps, this lets other threads run while the system provides fresh memory.
    slots[:] = 0
    # The differences may wrap around, and their sum then wraps back.
    np.add.at(slots, begins[:used], np.diff(values[:used], prepend=np.int32(0)))
    np.cumsum(slots, dtype=np.int32, out=slots)
