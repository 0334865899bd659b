"""A hop on a network from alias tables (Walker, 1977) that are built on the device, so weights may be traced.

Rows lie as in `hop_table.py`: each has a power of two of slots, and its place is its first slot plus half its
width. Where they lie follows from the pattern of edges alone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int32

from ...base.errors import InputError
from ...base.types import Flags, Nodes, Stored
from ...model.moves import Moves
from ...tracing.compiling import jitted
from ..numbers.bits import RoundBits, computed_once
from .alias import is_below, records_on_device, swept_on_device
from .hopping import GROUP, IDLE, Counts, Hopping, Path, Places, fetch, int32, is_stopped, stop_place


class AliasHops(Hopping):
    records: Int32[Stored, "slots 5"]  # A threshold, two places, and the two moves that lead to them.
    nodes: Int32[Stored, " slots"]  # The transit node of each slot.
    first_node: Int32[Stored, ""]  # The rows of the legs lie before this slot.

    def path(self, place: Places, bits: RoundBits, first: Array) -> Path:
        which, whether = bits.pairs(first, GROUP)
        places = [place]
        edges = []
        for step in range(GROUP):
            here = places[-1]
            row = jnp.maximum(here, IDLE)
            slot = here ^ ((here ^ which[step].astype(jnp.int32)) & (row ^ (row - 1)))
            record = bits.barrier(fetch(self.records, bits.barrier(slot)))
            below = is_below(record, whether[step])
            places.append(jnp.where(here < 0, here, jnp.where(below, record[:, 1], record[:, 2])))
            edges.append(jnp.where(below, record[:, 3], record[:, 4]))
        moves = [(here >= self.first_node).astype(jnp.int32) for here in places[:-1]]
        return Path(places[:-1], moves, places[-1], edges)

    def is_resting(self, place: Places) -> Flags:
        return (place >= self.first_node) | is_stopped(place)

    def cell(self, place: Places) -> Counts:
        return fetch(self.nodes, place)


class _Slots(NamedTuple):
    """What each slot is for. One that stands for no move has the number of moves."""

    move: Nodes
    destination: Nodes
    row: Nodes
    first: Nodes  # Of its row.
    last: Nodes


def alias_hops(moves: Moves, probabilities: Stored) -> AliasHops:
    """Build the alias tables of the `moves`, whose `probabilities` are given in float32."""
    rows = np.asarray(moves.rows)
    degrees = np.bincount(rows, minlength=moves.nodes + 1)
    widths = 1 << np.frexp(np.maximum(degrees, 2) - 1)[1].astype(np.int64)
    # The legs and then the nodes, each from the widest row down, so that all are aligned.
    order = np.lexsort((-widths, np.arange(widths.size) < moves.transit))
    grain = int(widths.max())
    legs = moves.targets + 1
    offsets = grain + np.cumsum(widths[order]) - widths[order]
    offsets[legs:] += -offsets[legs : legs + 1] % grain
    size = int(offsets[-1] + widths[order[-1]])
    if size >= 2**30:
        raise InputError("The network is too large to simulate: the limit is about 2e8 directed edges.")
    firsts = np.empty_like(offsets)
    firsts[order] = offsets
    places = firsts + widths // 2

    # Slots between the rows are pairs that lead a lane to idle.
    slots = _Slots(
        move=np.full(size, rows.size),
        destination=np.full(size, IDLE),
        row=np.zeros(size, int),
        first=np.arange(size) & -2,
        last=np.arange(size) | 1,
    )
    owners = np.repeat(np.arange(widths.size), widths)
    owned = firsts[owners] + _ranks(widths)
    slots.row[owned] = owners
    slots.first[owned] = firsts[owners]
    slots.last[owned] = firsts[owners] + widths[owners] - 1
    by_row = np.argsort(rows, kind="stable")
    used = firsts[rows[by_row]] + _ranks(degrees)
    reached = np.append(places[: moves.transit], stop_place(np.arange(legs)))
    slots.move[used] = by_row
    slots.destination[used] = reached[np.asarray(moves.columns)[by_row]]

    return AliasHops(
        launches=places[moves.transit :].astype(np.int32),
        records=_records(probabilities, _Slots(*(column.astype(np.int32) for column in slots))),
        nodes=np.where(slots.row < moves.transit, slots.row, 0).astype(np.int32),
        first_node=int32(offsets[legs] if moves.transit else size),
    )


def _ranks(sizes: Nodes) -> Nodes:
    """Return the position of each entry within its own row."""
    return np.asarray(np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes))


@jitted
def _records(probabilities: Stored, slots: _Slots) -> Int32[Array, "slots 5"]:
    # XLA would otherwise work out constant tables as it compiles, and slowly.
    probabilities, (move, destination, _, first, last) = computed_once(
        (probabilities, jax.tree.map(jnp.asarray, slots))
    )
    mass = jnp.append(probabilities, 0)[move] * (last - first + 1)
    return records_on_device(*swept_on_device(mass, first, last), destination, move)
