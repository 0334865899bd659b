"""The moves of a walk, sorted by kind for the solvers."""

from typing import NamedTuple, TypeVar

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, Integer

from ...base.types import Stored
from ...model.kinetics import Kinetics
from ...model.motion import NamedStates
from ...model.moves import are_hops, flips_of_moves, moves_of, rates_by_state
from ...model.network import Network, has_detailed_balance
from ...model.walk import Layout
from ...tracing.arrays import namespace, summed_by

Blocks = TypeVar("Blocks", Array, np.ndarray)  # A matrix over the gate's states, for each node or edge.


class Graph(NamedTuple):
    """If the motion depends on the gate, it has rates for probabilities, in a column for each motion."""

    rows: Integer[Stored, " edges"]
    columns: Integer[Stored, " edges"]
    probabilities: Float[Stored, "edges ..."]
    lost: Float[Stored, "nodes ..."]
    begin: Float[Stored, " nodes+1"]  # The last entry is the probability of being lost at once.
    named: NamedStates | None
    nodes: Integer[Stored, " nodes"]  # Their positions in the network.
    is_hop: Bool[Stored, " edges"]  # The other edges stay on a node with no way out.

    @staticmethod
    def of(layout: Layout) -> "Graph":
        moves = moves_of(layout)
        rows = np.asarray(moves.rows)
        columns = np.asarray(moves.columns)
        probabilities = moves.probabilities if layout.state_rates is None else rates_by_state(layout, moves)
        size = moves.nodes
        starts = rows == size
        inner = (rows < size) & (columns < size)
        return Graph(
            rows[inner],
            columns[inner],
            probabilities[inner],
            summed_by(rows[~starts & ~inner], probabilities[~starts & ~inner], size),
            summed_by(columns[starts], moves.probabilities[starts], size + 1),
            None if layout.state_rates is None else layout.state_rates.named,
            layout.nodes,
            are_hops(layout, moves)[inner],
        )

    def by_state(self, values: Float[Stored, "size ..."], gate: Kinetics) -> Float[Stored, "size _"]:
        """`probabilities` or `lost`, with a column for each state of the gate, or one for all."""
        return values[:, None] if self.named is None else values[:, self.named.columns(gate.states)]

    def leaving(self, gate: Kinetics) -> Float[Stored, "nodes states"]:
        """The total rate out of each node."""
        return self.by_state(summed_by(self.rows, self.probabilities, len(self.lost)) + self.lost, gate)

    def blocks(self, hops: Blocks, gate: Kinetics) -> Blocks:
        """From the arrival on an edge's source to that on its destination."""
        blocks = hops[self.rows] * self.by_state(self.probabilities, gate)[:, None]
        over_hop = gate.over_hop()
        if over_hop is not None:
            blocks = (blocks[..., None] * flips_of_moves(over_hop, self.is_hop)[:, None]).sum(axis=2)
        return blocks  # type: ignore[no-any-return]

    def by_leg(self, x: Inexact[Stored, "nodes sides"], transit: int) -> Inexact[Stored, "legs sides"]:
        """The mean of a quantity over the node on which each leg begins."""
        first = (self.begin[:-1, None] * x).sum(axis=0, keepdims=True)
        later = summed_by(self.rows, self.probabilities[:, None] * x[self.columns], len(x))[transit:]
        return namespace(first, later).concatenate([first, later])  # type: ignore[no-any-return]


def longest_cycle(layout: Layout) -> float:
    """Bound, in hops, the cycles round which a walk is driven. With detailed balance it goes to and fro."""
    network = layout.network
    assert isinstance(network, Network)
    if layout.state_rates is None and has_detailed_balance(network):
        return 2.0
    return float(max(2, layout.nodes.size))
