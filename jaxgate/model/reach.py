"""Where a walker can go, from the edges alone."""

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool
from scipy.sparse import csgraph

from ..base.types import Nodes, Vector
from ..markov.chain import leading_to, reachable
from .network import Topology

Mask = Bool[np.ndarray, " edges"]


class Reach:
    """Sorts the nodes of a walk. A leg is a trip to the next target: leg 0 begins at the start, and
    leg 1 + k on leaving target k."""

    def __init__(
        self,
        topology: Topology,
        is_open: Mask | None,
        starts: Nodes,
        targets: Nodes,
        may_open: bool,
        may_restart: bool = False,
    ):
        """`is_open` marks the edges with a weight above 0, or is None for all.

        With `may_open` the others count for a derivative, which can open a way to more nodes. A walker
        that `may_restart` is never lost in a dead end.
        """
        edges = topology.indices.size
        if is_open is None:
            size = len(topology.labels)
            self._graph = sp.csr_array(
                (np.ones(edges, np.float32), topology.indices, topology.indptr), (size, size)
            )
        else:
            self._graph = topology.matrix(is_open.astype(np.float32))
            self._graph.eliminate_zeros()
        self.hides_dead_ends = may_open  # Any node may turn out to have weights of 0 alone.
        self._starts = starts
        self._targets = targets
        mutual = not topology.directed and self._graph.nnz == edges
        self.leads_to_target = (reachable if mutual else leading_to)(self._graph, targets)
        self.alive = self.leads_to_target | may_restart
        self.stuck = np.diff(self._graph.indptr)[targets] == 0
        connected = mutual and self.leads_to_target[starts].all()
        # If every node leads to a target, those that are never entered do little harm, and are not looked
        # for.
        plain = connected or (self.alive.size > 10**5 and self.leads_to_target.all())
        seen = self.leads_to_target if plain else reachable(self._graph, np.append(starts, targets))
        self.can_lose = bool(np.any(seen & ~self.alive))
        waits = self.alive & (seen | may_open)
        waits[targets] = False
        self.transit = np.flatnonzero(waits).astype(np.int32)

    def least(self, values: Vector) -> Vector:
        """By leg, the least of the `values` of the transit nodes that it can enter."""
        by_node = np.full(self.alive.size, np.inf)
        by_node[self.transit] = values
        return self._least(by_node)

    def losing(self) -> Bool[np.ndarray, " legs"]:
        """By leg, whether it can end on a node from which no target can be reached."""
        return np.asarray(np.isfinite(self._least(np.where(self.alive | (not self.can_lose), np.inf, 0))))

    def used(self, stays: Bool[np.ndarray, " targets"]) -> Bool[np.ndarray, " legs"]:
        """By leg, whether a walker can come to take it. It goes on only from the targets where it `stays`."""
        if self._targets.size == 1:
            return np.append(True, stays)
        goes_on = np.ones(self.alive.size, np.float32)
        goes_on[self._targets] = stays
        graph = sp.csr_array(sp.diags_array(goes_on) @ self._graph)
        graph.eliminate_zeros()
        return np.append(True, stays & reachable(graph, self._starts)[self._targets])

    def targets_after(self, target: int) -> Bool[np.ndarray, " targets"]:
        """Those that can be reached from the target at this position."""
        return np.asarray(reachable(self._graph, self._targets[[target]])[self._targets])

    def _least(self, values: Vector) -> Vector:
        marked = np.flatnonzero(values < np.inf)
        size = values.size
        if marked.size == 0:
            return np.full(1 + self._targets.size, np.inf)
        levels, rank = np.unique(values[marked], return_inverse=True)
        rows = self._graph[self._targets]
        beginnings = [
            self._starts,
            *np.split(rows.indices, rows.indptr[1:-1]),
        ]
        if levels.size == 1 and np.array_equal(marked, self.transit):
            return np.array([values[nodes].min(initial=np.inf) for nodes in beginnings])
        # Backwards from a root whose edges are as long as the ranks, along edges that are almost nothing.
        edges = sp.coo_array(self._graph)
        onward = ~np.isin(edges.row, self._targets)
        lengths = np.append(np.full(np.count_nonzero(onward), 0.1 / size), rank + 1.0)
        ends = np.append(edges.col[onward], np.full(marked.size, size)), np.append(edges.row[onward], marked)
        distance = csgraph.dijkstra(sp.csr_array((lengths, ends), shape=(size + 1,) * 2), indices=size)
        nearest = np.array([distance[nodes].min(initial=levels.size + 1) for nodes in beginnings])
        return np.asarray(np.append(levels, np.inf)[nearest.astype(int) - 1])
