"""The shape of what a run records, and how the host turns the device's counts into `Traffic`."""

from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Integer

from .._types import Nodes, Stored
from ..model.gate import Kinetics, TargetGates
from ..model.moves import edges_in_use, moves_of
from ..model.network import Network
from ..model.walk import Layout
from ..results.traffic import Traffic
from .hopping import blank
from .traced_gates import GateModel

# Batches are as many as keep the counts in the cache, within these bounds.
_CACHED = 2**16
_BATCHES = 16, 128
# The host takes the sums after so many steps, before float32 would swallow what is added to them.
STEPS_A_SUM = 2**25

# A row for each batch and then each move, or target. It has the hops, and then the time before them in each
# state of the gate. One record is quicker to add to than two. The device has 32 bits, and the host 64.
Counted = Float[Stored, "rows columns"]


class Recorder(eqx.Module):
    gate: GateModel | None  # None if its states are not told apart.
    batches: int = eqx.field(static=True)
    moves: int = eqx.field(static=True)
    rows: int = eqx.field(static=True)  # Of one batch.
    states: int = eqx.field(static=True)

    def nothing(self, dtype: type = np.float32) -> np.ndarray:
        return blank(self.batches * self.rows, dtype, (1 + self.states,))


class Projection(NamedTuple):
    """What the engine's moves and states are to the user. -1 stands for nothing."""

    edges: Nodes  # By row of `Counted`.
    places: Integer[np.ndarray, "rows states"]  # A node times the number of columns, plus a column.
    shape: tuple[int, int, int]  # The numbers of edges, nodes and columns.

    @property
    def batches(self) -> int:
        return int(np.clip(1 << (_CACHED // self.edges.size).bit_length(), *_BATCHES))

    def traffic(self, counted: Counted | None = None, walkers: range = range(0)) -> Traffic:
        """Of these consecutive `walkers`, or of none."""
        batches = self.batches
        edges, nodes, columns = self.shape
        if counted is None:
            return Traffic(
                np.zeros(batches, int), np.zeros((batches, edges), int), np.zeros((batches, nodes, columns))
            )
        sizes = [len(walkers[(batch - walkers.start) % batches :: batches]) for batch in range(batches)]
        sums = np.reshape(counted, (batches, self.edges.size, -1))
        hops = _summed(sums[:, :, 0], self.edges, edges).astype(int)
        time = _summed(sums[:, :, 1:].reshape(batches, -1), self.places.ravel(), nodes * columns)
        return Traffic(np.array(sizes), hops, time.reshape(batches, nodes, columns))


def _summed(values: np.ndarray, places: Nodes, size: int) -> np.ndarray:
    used = np.flatnonzero(places >= 0)
    adding = sp.csr_array((np.ones(used.size, values.dtype), (places[used], used)), shape=(size, places.size))
    return np.array([adding @ row for row in values])


def projection_of(layout: Layout, gate: Kinetics) -> Projection:
    assert isinstance(layout.network, Network)
    moves = moves_of(layout)
    # No time passes before the move from the start, so any node will do for that.
    waits_on = np.append(np.asarray(moves.rows) % moves.nodes, np.arange(moves.transit, moves.nodes))
    edges = edges_in_use(layout)
    edges = np.pad(edges, (0, waits_on.size - edges.size), constant_values=-1)
    columns = len(gate.states)
    states = np.append(gate.closed, gate.reactive)
    if isinstance(gate, TargetGates):
        columns = 1
        states = np.zeros(1, int)
    elif gate.entered().size == 1:
        states = gate.entered()
    shape = layout.network.weights.size, layout.network.nodes, columns
    return Projection(edges, layout.nodes[waits_on, None] * columns + states[None], shape)
