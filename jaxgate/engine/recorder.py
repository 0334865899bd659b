"""The shape of what a run records, and how the host turns the device's counts into `Traffic`."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Float32, Integer, UInt16, UInt32

from ..base.types import Nodes, Stored
from ..model.gate_kinds import AbstractDerivedGate
from ..model.kinetics import Kinetics
from ..model.moves import edges_in_use, moves_of
from ..model.network import Network
from ..model.walk import Layout
from ..results.traffic import Traffic
from .gating.builder import GateModel
from .numbers.sums import Total, terms_a_carry

# Batches are as many as keep the counts in the cache, within these bounds.
_CACHED = 2**16
_BATCHES = 16, 128
_MOST_RECORDS = 2**15  # With more moves, the time is kept by node. See `Projection.time_rows`.
_STEPS_AN_ENTRY = 128  # Between two carries, so that a carry costs little beside the steps.
# If nearly all of them are equal waits on one node, their sum may be wrong by a few parts in 1000.
_MOST_STEPS_A_BATCH = 2**18
_LOW_BITS = 31  # Of a count of hops. One call of the engine makes fewer hops than fill them.

Zeros = Callable[[tuple[int, ...], type], Stored]
# As a saved run holds the counts of an unfinished pool: a row for each batch and then each move or target,
# with its hops, and the time before them in each state of the gate.
SavedCounts = Float[np.ndarray, "rows columns"]


class Counted(NamedTuple):
    """What a pool has recorded. It stays on the device until the pool is done."""

    hops: UInt32[Stored, " batches*moves"]
    overflows: UInt16[Stored, " batches*moves"]  # In units of 2^31 hops.
    # The time in each state during one call. If its rows are moves, a last column has their hops.
    recent: Float32[Stored, "copies*batches*rows columns"]
    time: Total  # By batch and row, and by state.

    def carried(self) -> "Counted":
        """Return the counts with the recent ones carried into the totals, to make room for another call."""
        rows, states = self.time.high.shape
        recent = jnp.reshape(self.recent, (-1, rows, self.recent.shape[1]))
        hops = self.hops
        if recent.shape[2] > states:
            hops += recent[:, :, states].astype(np.uint32).sum(axis=0, dtype=np.uint32)
        return Counted(
            hops % np.uint32(2**_LOW_BITS),
            self.overflows + (hops >> _LOW_BITS).astype(np.uint16),
            jnp.zeros_like(self.recent),
            self.time.plus(recent[:, :, :states].sum(axis=0)),
        )


class Recorder(eqx.Module):
    """What the loop needs to record: the gate, and the shapes of the counts."""

    gate: GateModel | None  # None if its states are not told apart.
    batches: int = eqx.field(static=True)
    copies: int = eqx.field(static=True)  # Of the recent counts. See `sums.py`.
    moves: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)  # Of the time. See `Projection.time_rows`.
    states: int = eqx.field(static=True)

    @property
    def is_by_move(self) -> bool:
        return self.rows == self.moves

    def nothing(self, zeros: Zeros) -> Counted:
        by_move = (self.batches * self.moves,)
        rows = self.batches * self.rows
        total = Total(zeros((rows, self.states), np.float32), zeros((rows, self.states), np.float32))
        recent = zeros((self.copies * rows, self.states + self.is_by_move), np.float32)
        return Counted(zeros(by_move, np.uint32), zeros(by_move, np.uint16), recent, total)

    def steps_a_call(self) -> int:
        """Return how many steps may be recorded between carries. A larger network takes more."""
        spread = min(_STEPS_AN_ENTRY * self.rows * self.states, _MOST_STEPS_A_BATCH)
        return min(2**_LOW_BITS, terms_a_carry(self.copies * self.batches, spread))

    def resumed(self, saved: SavedCounts, time_rows: Nodes) -> Counted:
        """Undo `Projection.saved`."""
        overflows, hops = np.divmod(saved[:, 0], 2**_LOW_BITS)
        onto_rows = _adding(time_rows, self.rows)
        time = np.vstack([onto_rows @ rows for rows in np.split(saved[:, 1:], self.batches)])
        high = time.astype(np.float32)
        total = Total(high, (time - high).astype(np.float32))
        recent = self.nothing(np.zeros).recent
        return Counted(hops.astype(np.uint32), overflows.astype(np.uint16), recent, total)


class Projection(NamedTuple):
    """What the engine's moves and states are to the user. -1 stands for nothing."""

    edges: Nodes  # By move. The stay on each target counts as one more move.
    waits_on: Nodes  # By move, the engine's node on which the walker waits before it.
    places: Integer[np.ndarray, "nodes states"]  # A node times the number of columns, plus a column.
    shape: tuple[int, int, int]  # The numbers of edges, nodes and columns.

    @property
    def batches(self) -> int:
        return int(np.clip(1 << (_CACHED // self.edges.size).bit_length(), *_BATCHES))

    @property
    def time_rows(self) -> Nodes:
        """By move, the row to which the wait before it is added. The stays on the targets have the last rows.

        One record for each move is the quickest to add to. A large network has a row for each node, which
        takes a third of the memory.
        """
        return np.arange(self.edges.size) if self.edges.size <= _MOST_RECORDS else self.waits_on

    def traffic(self, counted: Counted | None = None, walkers: range = range(0)) -> Traffic:
        """Return the traffic of these consecutive `walkers` from their counts, or that of no walkers."""
        batches = self.batches
        edges, nodes, columns = self.shape
        traffic = Traffic(
            np.array(
                [len(walkers[(batch - walkers.start) % batches :: batches]) for batch in range(batches)]
            ),
            np.zeros((batches, edges), int),
            np.zeros((batches, nodes, columns)),
        )
        if counted is None:
            return traffic
        onto_edges = _adding(self.edges, edges)
        _, first_moves = np.unique(self.time_rows, return_index=True)
        onto_places = _adding(self.places[self.waits_on[first_moves]].ravel(), nodes * columns)
        for batch, (hops, time) in enumerate(self._by_batch(counted)):
            traffic.hops[batch] = onto_edges @ hops
            traffic.time[batch] = (onto_places @ time.ravel()).reshape(nodes, columns)
        return traffic

    def saved(self, counted: Counted) -> SavedCounts:
        """Return the counts as a saved run holds them. The time of a row goes to the first of its moves."""
        _, first_moves = np.unique(self.time_rows, return_index=True)
        saved = np.zeros((self.batches, self.edges.size, 1 + self.places.shape[1]))
        for rows, (hops, time) in zip(saved, self._by_batch(counted)):
            rows[:, 0] = hops
            rows[first_moves, 1:] = time
        return saved.reshape(-1, saved.shape[2])

    def _by_batch(self, counted: Counted) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the hops and the time in 64 bits, one batch at a time to spare memory."""
        parts = counted.hops, counted.overflows, *counted.time
        for hops, overflows, high, low in zip(*(np.split(np.asarray(part), self.batches) for part in parts)):
            yield hops + (overflows.astype(np.int64) << _LOW_BITS), high.astype(float) + low


def _adding(places: Nodes, size: int) -> sp.csr_array:
    """Return the matrix that adds up values by their `places`."""
    used = np.flatnonzero(places >= 0)
    return sp.csr_array((np.ones(used.size, int), (places[used], used)), shape=(size, places.size))


def projection_of(layout: Layout, gate: Kinetics) -> Projection:
    """Return the projection of a walk whose moves are the edges of its own network."""
    assert isinstance(layout.network, Network)
    moves = moves_of(layout)
    # No time passes before the move from the start, so any node will do for that.
    waits_on = np.append(np.asarray(moves.rows) % moves.nodes, np.arange(moves.transit, moves.nodes))
    edges = edges_in_use(layout)
    edges = np.pad(edges, (0, waits_on.size - edges.size), constant_values=-1)
    columns = len(gate.states)
    states = np.append(gate.closed, gate.reactive)
    if isinstance(gate, AbstractDerivedGate):
        columns = 1
        states = np.zeros(1, int)
    elif gate.entered().size == 1:
        states = gate.entered()
    shape = layout.network.weights.size, layout.network.nodes, columns
    return Projection(edges, waits_on, layout.nodes[:, None] * columns + states[None], shape)
