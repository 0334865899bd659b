"""What a quick look at a chain's rates tells: how wide its graph is, and how near it is to detailed balance.

The solvers choose their method from this.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool
from scipy.sparse import csgraph

from ..base.types import Nodes, Vector

# Rates that are balanced to within this differ from balanced ones by rounding alone.
EXACT_BALANCE = 1e-11
HUB_SHARE = 0.02  # A hub has edges with this share of all states, as the start has if the walk is reset.
_MOST_HUBS = 64


class Balance(NamedTuple):
    """Numbers p with p_i R_ij = p_j R_ji on the edges of a spanning forest."""

    logs: Vector
    drive: float  # The largest logarithm of the ratio of those two sides, over all edges.


class Survey:
    """Each part is worked out when it is first wanted. The `rates` must be positive, off the diagonal."""

    def __init__(self, rates: sp.csr_array):
        rates.sort_indices()
        self.rates = rates
        self.size: int = rates.shape[0]

    @functools.cached_property
    def sources(self) -> Nodes:
        return np.repeat(np.arange(self.size, dtype=self.rates.indices.dtype), np.diff(self.rates.indptr))

    @functools.cached_property
    def rates_back(self) -> Vector | None:
        """The rate back along each edge, or None if some edge has no way back."""
        back = sp.csr_array(self.rates.T)
        is_mutual = np.array_equal(self.rates.indptr, back.indptr) and np.array_equal(
            self.rates.indices, back.indices
        )
        return back.data if is_mutual else None

    @functools.cached_property
    def _graph(self) -> sp.csr_array:
        """Every edge in both directions."""
        rates = self.rates
        pattern = sp.csr_array((np.ones(rates.nnz), rates.indices, rates.indptr), shape=rates.shape)
        return pattern if self.rates_back is not None else sp.csr_array(pattern + pattern.T)

    @functools.cached_property
    def _parents(self) -> Nodes:
        """Those in a breadth-first forest, in which a root is its own parent."""
        found, parents = csgraph.breadth_first_order(self._graph, 0)
        if found.size < self.size:
            roots = np.unique(csgraph.connected_components(self._graph)[1], return_index=True)[1]
            parents = csgraph.dijkstra(
                self._graph, indices=roots, unweighted=True, min_only=True, return_predecessors=True
            )[1]
        return np.where(parents < 0, np.arange(self.size), parents)

    def _summed_from_roots(self, steps: np.ndarray) -> tuple[np.ndarray, Nodes]:
        """Add up the `steps` into each state from its parent, by doubling. Return the roots too."""
        ancestors = self._parents
        while not np.array_equal(further := ancestors[ancestors], ancestors):
            steps = steps + steps[ancestors]
            ancestors = further
        return steps, ancestors

    @functools.cached_property
    def _depths(self) -> tuple[Nodes, Nodes]:
        """The hops from each state to its root, and that root."""
        return self._summed_from_roots((self._parents != np.arange(self.size)).astype(np.int32))

    @functools.cached_property
    def _rings(self) -> Nodes:
        """The number of states at each distance from the root, in the largest connected part."""
        depths, roots = self._depths
        return np.bincount(depths[roots == np.bincount(roots).argmax()])

    @functools.cached_property
    def apart(self) -> Bool[np.ndarray, " states"]:
        """States of which no two are neighbours. On a lattice they are every other one."""
        chosen = self._depths[0] % 2 == 1
        return np.asarray(chosen & (self._graph @ chosen == 0))

    @property
    def depth(self) -> int:
        """About the most hops that lie between two states."""
        return self._rings.size

    @property
    def breadth(self) -> int:
        """The most states that lie equally far from the root. It estimates the largest separator."""
        return int(self._rings.max())

    @property
    def is_mesh(self) -> bool:
        """Whether it is no wider than a lattice in three dimensions, and so has small separators."""
        return bool(self.breadth <= 4 * self.size ** (2 / 3) and self.depth > self.size ** (1 / 3) / 2)

    @property
    def is_flat(self) -> bool:
        """Whether it is no wider than a lattice in the plane, or is almost a tree."""
        # A tree has wide rings but no fill-in. Each independent cycle can add a state to the dense part.
        return bool(self._graph.nnz // 2 - self.size < 2000 or self.breadth <= 3 * np.sqrt(self.size))

    @property
    def has_light_fill_in(self) -> bool:
        """Whether a sparse factorisation takes no more than seconds."""
        if self.size <= 1000 or self._graph.nnz // 2 - self.size < 2000:
            return True
        return bool(self.breadth <= max(700, 4 * np.sqrt(self.size)) and self.breadth * self.size <= 6e8)

    def without_hubs(self) -> "Survey":
        """Return the survey without the edges of its hubs, which make any graph look wide."""
        rates = self.rates
        degrees = np.maximum(np.diff(rates.indptr), np.bincount(rates.indices, minlength=self.size))
        is_hub = degrees > max(HUB_SHARE * self.size, 10 * rates.nnz / self.size)
        if not 0 < np.count_nonzero(is_hub) <= _MOST_HUBS:
            return self
        others = np.flatnonzero(~is_hub)
        return Survey(rates[others][:, others])

    @functools.cached_property
    def balance(self) -> Balance | None:
        """None if some edge has no way back."""
        rates = self.rates
        if self.rates_back is None:
            return None
        if np.array_equal(rates.data, self.rates_back):
            return Balance(np.zeros(self.size), 0.0)
        rises = np.log(np.abs(rates.data)) - np.log(np.abs(self.rates_back))
        in_forest = np.flatnonzero(self._parents[self.sources] == rates.indices)
        steps = np.zeros(self.size)
        steps[self.sources[in_forest]] = -rises[in_forest]
        logs = self._summed_from_roots(steps)[0]
        rises += logs[self.sources]
        rises -= logs[rates.indices]
        return Balance(logs, float(rises.max()))


def log_balance(weights: sp.csr_array, tolerance: float = EXACT_BALANCE) -> Vector | None:
    """Return the logarithms of numbers p with p_i w_ij = p_j w_ji on every edge, if there are any."""
    balance = Survey(weights).balance
    return balance.logs if balance is not None and balance.drive < tolerance else None
