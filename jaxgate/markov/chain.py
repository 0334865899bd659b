"""A continuous-time Markov chain that ends."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float
from scipy.sparse import csgraph

from ..base.types import Nodes, Vector

Logs = Float[np.ndarray, "3 times"]  # Of the density, the survival and the distribution function.
_LARGE_GRAPH = 2**16  # In edges.


class SparseChain(NamedTuple):
    """Every state leads to an end. The last end is "lost", and the others are reactions."""

    rates: sp.csr_array  # From state to state, with an empty diagonal.
    exits: sp.csr_array  # From state to end.
    begin: Vector
    instant: Vector  # By end, the probability of being there at time 0.
    names: Nodes | None = None  # What each state stands for, to whoever made the chain.
    kinds: Nodes | None = None  # States of one kind, such as one state of a gate, may be in balance.

    @staticmethod
    def listed(ends: tuple[Nodes, Nodes], rates: Vector, initial: Vector, kinds: Nodes) -> "SparseChain":
        """Return the chain of these transitions, with the number of each state as its name.

        The `ends` and `initial` number the exits after the states. Some states may lead to no exit.
        """
        size = kinds.size
        table = sp.csr_array((rates, ends), shape=(size, initial.size))
        table.eliminate_zeros()
        return SparseChain(
            table[:, :size], table[:, size:], initial[:size], initial[size:], np.arange(size), kinds
        )

    def in_use(self) -> "SparseChain":
        """Return the chain with only the states that can be entered and left."""
        entered = reachable(self.rates, np.flatnonzero(self.begin))
        return (self if entered.all() else self.only(np.flatnonzero(entered))).without_closed_sets()

    @property
    def size(self) -> int:
        return self.begin.size

    @property
    def absorption(self) -> Vector:
        return np.asarray(self.exits.sum(axis=1), float)

    def reacts_and_lost(self) -> tuple[Vector, Vector]:
        """The rates from each state."""
        return np.asarray(self.exits[:, :-1].sum(axis=1), float), self.exits[:, [-1]].toarray()[:, 0]

    def only(self, kept: Nodes) -> "SparseChain":
        labels = (None if each is None else each[kept] for each in (self.names, self.kinds))
        return SparseChain(
            self.rates[kept][:, kept], self.exits[kept], self.begin[kept], self.instant, *labels
        )

    def without_closed_sets(self) -> "SparseChain":
        """From a chain that may have states which lead to no end. To enter one is to be lost."""
        is_closed = ~reachable(sp.csr_array(self.rates.T), np.flatnonzero(self.absorption))
        if not is_closed.any():
            return self
        lost = np.arange(self.instant.size) == self.instant.size - 1
        exits = self.exits + sp.csr_array((self.rates @ is_closed)[:, None]) @ sp.csr_array(lost[None] * 1.0)
        instant = self.instant + lost * self.begin[is_closed].sum()
        return self._replace(exits=exits, instant=instant).only(np.flatnonzero(~is_closed))


def log(x: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(x))


def normalised_rows(flux: np.ndarray) -> np.ndarray:
    return np.asarray(flux / np.maximum(flux.sum(axis=-1, keepdims=True), 1e-305))


def reachable(graph: sp.csr_array, seeds: Nodes) -> Bool[np.ndarray, " nodes"]:
    """Which nodes lie on a path from the seeds, these included."""
    size = graph.shape[0]
    indices = np.concatenate([graph.indices, seeds], dtype=np.int32, casting="unsafe")
    indptr = np.append(graph.indptr, indices.size).astype(np.int32)
    # The search reads no values, so one number stands for them all.
    rooted = sp.csr_array((np.broadcast_to(1.0, indices.size), indices, indptr), shape=(size + 1, size + 1))
    found = np.zeros(size + 1, bool)
    found[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return found[:size]


def leading_to(graph: sp.csr_array, seeds: Nodes) -> Bool[np.ndarray, " nodes"]:
    """Which nodes lie on a path to the seeds, these included. The entries of `graph` must be positive.

    To transpose a large graph costs as much as twenty products with it, and in a small world a few find all.
    """
    found = np.zeros(graph.shape[0], bool)
    found[seeds] = True
    for hops in itertools.count():
        count = np.count_nonzero(found)
        if count < 2**hops or graph.nnz < _LARGE_GRAPH:
            return reachable(sp.csr_array(graph.T), np.flatnonzero(found))
        found |= graph @ found.astype(graph.dtype) > 0
        if np.count_nonzero(found) in (count, found.size):
            break
    return found


def without_diagonal(matrix: sp.sparray) -> sp.csr_array:
    matrix = sp.csr_array(matrix)
    matrix.data[matrix.indices == np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))] = 0
    matrix.eliminate_zeros()
    return matrix
