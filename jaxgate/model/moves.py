"""A walk on a network as one table of probabilities, which the engine and the exact solver both start
from."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Integer

from .._arrays import floats, is_traced, namespace, ratio
from .._types import Parameter, Stored
from .network import Network, leaving_rates
from .walk import Layout


class Moves(NamedTuple):
    """The transit nodes come first, then the targets. One more row is the start, and one more column
    "lost"."""

    rows: Integer[Stored, " moves"]
    columns: Integer[Stored, " moves"]
    probabilities: Float[Stored, " moves"]
    transit: int
    targets: int

    @property
    def nodes(self) -> int:
        return self.transit + self.targets

    def matrix(self) -> sp.csr_array:
        rows = np.asarray(self.rows)
        size = self.nodes + 1
        entries = np.asarray(self.probabilities, float), (rows, np.asarray(self.columns))
        # Told that there is nothing to merge, SciPy spares itself a sort of every row.
        listed = sp.coo_array(entries, shape=(size, size))
        listed.has_canonical_format = True
        matrix = sp.csr_array(listed.tocsr())
        matrix.has_sorted_indices = matrix.has_canonical_format = False
        matrix.eliminate_zeros()
        return matrix


def moves_of(layout: Layout) -> Moves:
    network = layout.network
    assert isinstance(network, Network)
    transit = layout.transit
    starts = layout.places.starts
    targets = layout.places.targets
    last = transit.size + targets.size
    place = np.full(network.nodes, last, np.int32)
    place[np.append(transit, targets)] = np.arange(last)
    sources = place[network.topology.sources]
    destinations = place[network.topology.indices]
    totals, loops = leaving_rates(network)
    if is_traced(totals):
        probabilities: Parameter = ratio(floats(network.weights), totals[network.topology.sources])
    else:
        probabilities = network.weights / np.repeat(totals, np.diff(network.topology.indptr))
    if last < network.nodes:
        used = np.flatnonzero(sources < last)
        sources = sources[used]
        destinations = destinations[used]
        probabilities = probabilities[used]
    # To stay on a target with no way out is to hop from it to itself. Only traced weights hide other dead
    # ends.
    ends = np.append(targets, transit) if is_traced(probabilities) else targets
    stays = ratio(loops[ends], totals[ends]) if is_traced(totals) else loops[ends] / totals[ends]
    return Moves(
        np.concatenate([sources, np.full(starts.size, last, np.int32), place[ends]]),
        np.concatenate(
            [destinations, place[starts], np.where(place[ends] >= transit.size, place[ends], last)]
        ),
        namespace(probabilities, layout.shares).concatenate([probabilities, layout.shares, stays]),
        transit.size,
        targets.size,
    )
