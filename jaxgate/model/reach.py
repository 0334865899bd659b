"""Where a walker can go, from the edges alone."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._arrays import is_traced, known_value
from .network import Network


def reachable(graph: sp.csr_array, seeds: np.ndarray) -> np.ndarray:
    """Which nodes lie on a path from the seeds, these included."""
    size = graph.shape[0]
    indices = np.concatenate([graph.indices, seeds], dtype=np.int32, casting="unsafe")
    indptr = np.append(graph.indptr, indices.size).astype(np.int32)
    rooted = sp.csr_array((np.ones(indices.size), indices, indptr), shape=(size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:size]


class Reach:
    """Sorts the nodes of a walk. A leg is a trip to the next target: leg 0 begins at the start, and
    leg 1 + k on leaving target k. It is static under `jit`, by identity."""

    def __init__(self, network: Network, starts: np.ndarray, targets: np.ndarray):
        weights = known_value(network.weights)
        self._graph = network._matrix(np.ones(network.weights.size, bool) if weights is None else weights > 0)
        self._graph.eliminate_zeros()
        self._starts, self._targets = starts, targets
        mutual = not network.directed and self._graph.nnz == network.weights.size
        self.alive = reachable(self._graph if mutual else sp.csr_array(self._graph.T), targets)
        self.stuck = np.diff(self._graph.indptr)[targets] == 0
        connected = mutual and self.alive[starts].all()
        seen = self.alive if connected else reachable(self._graph, np.append(starts, targets))
        self.can_lose = bool(np.any(seen & ~self.alive))
        # The nodes on which a walker waits between visits to a target. A derivative may open a way to more.
        waits = self.alive & (seen | is_traced(network.weights))
        waits[targets] = False
        self.transit = np.flatnonzero(waits)

    def visited(self, leg: int) -> np.ndarray:
        """Which nodes a leg can enter, the targets that can end it included."""
        onward = np.ones(self.alive.size, bool)
        onward[self._targets] = False
        seeds = self._starts if leg == 0 else self._graph[[self._targets[leg - 1]]].indices
        graph = sp.csr_array(self._graph.multiply(onward[:, None]))
        graph.eliminate_zeros()
        return reachable(graph, seeds)

    def least(self, values: np.ndarray, default: float) -> np.ndarray:
        """By leg, the least of the per-node `values` among the nodes that it can enter."""
        legs = range(1 + self._targets.size)
        if np.all(values == default):
            return np.full(len(legs), default)
        return np.array([values[self.visited(leg)].min(initial=default) for leg in legs])

    def losing(self) -> np.ndarray:
        """By leg, whether it can end on a node from which no target can be reached."""
        return self.least(np.where(self.alive | (not self.can_lose), 1, 0), 1) == 0

    def used(self) -> np.ndarray:
        """By leg, whether a walker that is never reactive can come to take it."""
        if self._targets.size == 1:
            return np.ones(2, bool)
        return np.append(True, reachable(self._graph, self._starts)[self._targets])
