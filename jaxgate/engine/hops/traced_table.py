"""The table of `hop_table.py`, filled on the device, so that its probabilities may be traced."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, Int32

from ...base.types import Nodes, Reals, Stored, Words
from ...tracing.arrays import stop_gradient
from ...tracing.compiling import jitted
from ...tracing.meshes import fori_loop, scan
from ..numbers.bits import RoundBits, computed_once, engine_settings, without_compiler_options
from .hop_table import HopTable, rows_of
from .hopping import GROUP, IDLE, UNDECIDED, Counts, Path, Places, fetch
from .listed_steps import ListedSteps

# A share of slots that is this close to a whole number, relatively, is that number. Otherwise the last bit of
# a probability such as 1/4 would decide which walkers a key gives.
_ROUNDING = 2.0**-19


class TracedTable(HopTable):
    """A hop table that can tell the backward pass which of the listed outcomes a step drew."""

    # The outcome that each slot and each of the remainders stands for. A way down has -1.
    listed_of_slots: Int32[Stored, " slots"]
    listed_of_remainders: Int32[Stored, " outcomes"]

    def path(self, place: Places, bits: RoundBits, first: Array) -> Path:
        """Take the steps in a loop that writes each look-up in place.

        In a user's `jit`, XLA shares any other kernel that reads a large table among threads. To hand it over
        takes longer than the look-ups of all lanes.
        """
        halves = bits.pairs(first, GROUP // 4)

        def word_of(step: Array) -> Words:
            even, odd = (jax.lax.dynamic_index_in_dim(half, step >> 2, keepdims=False) for half in halves)
            return jnp.where(step & 2, odd, even) >> (16 * (step & 1))

        def look_up(step: Array, state: tuple[Array, Counts]) -> tuple[Array, Counts]:
            places = jax.lax.dynamic_update_index_in_dim(state[0], fetch(self.slots, state[1]), step, 0)
            return places, self._slot(
                jax.lax.dynamic_index_in_dim(places, step, keepdims=False), word_of(step)
            )

        steps = jnp.arange(GROUP, dtype=jnp.uint32)
        begun = jnp.broadcast_to(place, (GROUP + 1, place.size)), self._slot(place, word_of(steps[0]))
        places = fori_loop(np.uint32(1), np.array(GROUP + 1, np.uint32), look_up, begun)[0]
        drawn = fetch(self.listed_of_slots, self._slot(places[:-1], jax.vmap(word_of)(steps)))
        return self._path_through(list(places))._replace(edges=list(drawn))

    def listed_if_decided(self, place: Places, bits: RoundBits, first: int) -> Counts:
        """Return the outcome that `decided` draws for each lane, or -1 for none."""
        entry, is_accepted = self.proposed(place, bits, first)
        return jnp.where(is_accepted, fetch(self.listed_of_remainders, entry), -1)


class _Entries(NamedTuple):
    """Each row's outcomes and then its way down, in the order of the table."""

    listed: Nodes  # The position in the list of steps, or -1 for a way down.
    row: Nodes
    width: Nodes  # Of its row.
    offset: Nodes  # What its first slot on a level is, less the slots of all entries before it.
    places: Int32[np.ndarray, "levels entries"]  # Where it leads, from the deepest level up.


def traced_table(steps: ListedSteps, levels: int) -> tuple[TracedTable, Nodes]:
    """Build the hop table of these steps, which has no derivative. Returns it, and the cell of each node."""
    pattern = steps.pattern()
    rows = rows_of(pattern, levels)
    counts = np.diff(rows.bounds)
    row = np.repeat(np.arange(counts.size), counts)
    ways_down = rows.bounds[1:] - 1
    in_pattern = np.arange(row.size) + (pattern.probabilities.indptr[rows.order] - rows.bounds[:-1])[row]
    listed = np.argsort(steps.rows, kind="stable").take(in_pattern, mode="clip")
    listed[ways_down] = -1

    places = np.tile(rows.of_columns[steps.columns[listed]], (levels, 1))
    depths = np.arange(levels, 0, -1)[:, None]
    places[:, ways_down] = rows.of_rows[rows.order][None] - depths * rows.span
    places[0, ways_down] = UNDECIDED + 2 * np.arange(counts.size)
    gaps = rows.offsets - (np.cumsum(rows.widths) - rows.widths)
    deepest = rows.top - (levels - 1) * rows.span
    columns = listed, row, rows.widths[row], deepest + gaps[row], places
    entries = _Entries(*(column.astype(np.int32) for column in columns))

    slots, listed_of_slots, remainders = _filled(
        stop_gradient(steps.probabilities), entries, counts.size, rows.span, rows.top + rows.span
    )
    table = TracedTable(
        launches=rows.of_rows[steps.nodes :],
        slots=slots,
        bounds=rows.bounds.astype(np.int32),
        outcomes=entries.places[0],
        remainders=remainders,
        first_node=rows.first_node,
        cell_bits=rows.cell_bits,
        stride=steps.stride,
        untagged=-1,
        listed_of_slots=listed_of_slots,
        listed_of_remainders=entries.listed,
    )
    return table, (rows.of_rows[: steps.nodes] - rows.first_node) >> rows.cell_bits


@jitted
def _filled(
    probabilities: Stored, entries: _Entries, rows: int, span: int, size: int
) -> tuple[Int32[Array, " slots"], Int32[Array, " slots"], Float32[Array, " entries"]]:
    """Return the place and the outcome of each slot, and the remainders after the last level."""
    with engine_settings(), without_compiler_options(True):
        # XLA would otherwise work out constant tables as it compiles, and slowly.
        probabilities, entries = computed_once(jax.tree.map(jnp.asarray, (probabilities, entries)))
        is_way_down = entries.listed < 0

        def in_row(values: Array) -> Array:
            return fetch(jax.ops.segment_sum(values, entries.row, rows, indices_are_sorted=True), entries.row)

        def level(left: Reals, _: None) -> tuple[Reals, Counts]:
            totals = in_row(left)
            shares = left / jnp.where(totals > 0, totals, 1) * entries.width
            whole = (shares * (1 + _ROUNDING)).astype(jnp.int32)
            left = jnp.where(shares - whole > _ROUNDING * shares, shares - whole, 0)
            # Rounding may leave no slot for the remainders, or slots and no remainder. Then each outcome
            # gives up one of its slots.
            spare = entries.width - in_row(whole)
            gives_way = ((spare < 0) | ((spare > 0) != (in_row(left) > 0))) & (whole > 0)
            whole -= gives_way
            owned = jnp.where(is_way_down, entries.width - in_row(whole), whole)
            return left + gives_way, entries.offset + jnp.cumsum(owned) - owned

        levels = len(entries.places)
        first = jnp.where(is_way_down, 0, fetch(probabilities, entries.listed))
        left, begins = scan(level, first, None, length=levels)
        begins = begins[::-1] + span * np.arange(levels, dtype=np.int32)[:, None]
        # Each slot belongs to the last entry that begins at it or before it.
        owner = jnp.cumsum(jnp.zeros(size, jnp.int32).at[begins.ravel()].add(1, mode="drop"))
        slots = fetch(jnp.append(IDLE, entries.places), owner)
        listed = fetch(jnp.append(-1, jnp.tile(entries.listed, levels)), owner)
        largest = fetch(jax.ops.segment_max(left, entries.row, rows, indices_are_sorted=True), entries.row)
        return slots, listed, left / jnp.where(largest > 0, largest, 1)
