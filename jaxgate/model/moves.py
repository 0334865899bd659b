"""A walk on a network as one table of probabilities, which the engine and the exact solver both start
from."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._arrays import Values, is_traced, namespace
from .network import Network
from .walk import Walk


class Moves(NamedTuple):
    """Rows are the transit nodes, then the legs. Columns are the transit nodes, the targets, and "lost".

    The row of a leg is a move that takes no time: to the start, or off a target after the dwell.
    """

    rows: np.ndarray
    columns: np.ndarray
    chances: Values
    transit: int
    targets: int

    def matrix(self) -> sp.csr_array:
        size = self.transit + 1 + self.targets
        matrix = sp.csr_array(
            (np.asarray(self.chances, float), (self.rows, self.columns)), shape=(size, size)
        )
        matrix.eliminate_zeros()
        return matrix


def moves_of(walk: Walk) -> Moves:
    network, transit, targets = walk.network, walk._transit, walk._places.targets
    assert isinstance(network, Network)
    lost = transit.size + targets.size
    column = np.full(network.nodes, lost, np.int32)
    column[np.append(transit, targets)] = np.arange(lost)
    row = np.where(column == lost, -1, column + (column >= transit.size)).astype(np.int32)
    sources, destinations = row[network._topology.sources], column[network._topology.indices]
    chances = network._probabilities()
    if (sources < 0).any():
        used = np.flatnonzero(sources >= 0)
        sources, destinations, chances = sources[used], destinations[used], chances[used]
    # To stay on a target with no way out is to hop from it to itself. Only traced weights hide other dead
    # ends.
    ends = np.append(targets, transit) if is_traced(chances) else targets
    stays = (network._strengths()[ends] == 0) * 1.0
    starts = walk._places.starts
    return Moves(
        np.concatenate([sources, np.full(starts.size, transit.size, np.int32), row[ends]]),
        np.concatenate(
            [destinations, column[starts], np.where(row[ends] > transit.size, column[ends], lost)]
        ),
        namespace(chances, walk._shares).concatenate([chances, walk._shares, stays]),
        transit.size,
        targets.size,
    )
