"""The plan of a sparse elimination: an order by nested dissection, and the dense fronts that it gives.

METIS (Karypis and Kumar, 1998) finds the order. A front holds some states that are eliminated together, its
pivots, and their neighbours at that time, its rim. Fronts of like size that do not depend on each other form
a batch, so that Python's cost for each call is shared.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Integer
from scipy.sparse import csgraph

from ..base.types import Foreign, Nodes

Members = Integer[np.ndarray, "fronts _"]
Places = Integer[np.ndarray, "*shape"]

_LEAF = 40  # A subtree with at most this many states is one front.
_DOMINANT = 0.9  # A state joins the front of its parent if it has this share of the parent's subtree.
_SIZE_RATIO = 1.2  # The fronts of a batch differ in size by at most this factor.
_LARGEST_BATCHED = 400


class Inheritance(NamedTuple):
    """Fronts of an earlier batch, whose rims are added to fronts of this one."""

    batch: int
    children: Nodes
    parents: Nodes
    positions: Members  # Of each state of a child's rim, in its parent.


class Batch(NamedTuple):
    """Fronts that are padded to one size. The number of states stands for "no state"."""

    states: Members  # The pivots, and then the rim.
    pivots: int
    entries: Nodes  # The rates that enter here, by their place in the matrix's data.
    cells: Nodes  # Where each of them lies in the batch's flat table.
    inheritances: list[Inheritance]

    @property
    def stored(self) -> int:
        """The number of entries in its factors."""
        fronts, width = self.states.shape
        return int(fronts * self.pivots * (2 * width - self.pivots))


def one_front(rates: sp.csr_array) -> list[Batch]:
    """Return the plan of a dense elimination."""
    size = rates.shape[0]
    rows = np.repeat(np.arange(size), np.diff(rates.indptr))
    return [Batch(np.arange(size)[None], size, np.arange(rates.nnz), rows * size + rates.indices, [])]


def dissected(rates: sp.csr_array) -> list[Batch]:
    """Return the batches in the order of their elimination. Only the pattern of the `rates` counts."""
    size = rates.shape[0]
    order = _order(rates)
    rank = np.argsort(order)
    rows = np.repeat(rank, np.diff(rates.indptr))
    columns = rank[rates.indices]
    earlier = np.minimum(rows, columns)
    later = np.maximum(rows, columns)
    tree = _FrontTree.of(_elimination_tree(earlier, later, size))
    owners = tree.front_of[earlier]
    layout = _Layout(tree, _members(tree, owners, later))

    cells = layout.slots[owners] * layout.widths[owners] + layout.positions(owners, rows)
    cells = cells * layout.widths[owners] + layout.positions(owners, columns)
    entries = _grouped(layout.batch_of[owners], layout.batches)
    inheritances = layout.inheritances()
    names = np.append(order, size)
    return [
        Batch(names[layout.states[k]], layout.pivots[k], entries[k], cells[entries[k]], inheritances[k])
        for k in range(layout.batches)
    ]


def _order(rates: sp.csr_array) -> Nodes:
    import pymetis  # Few calls need it.

    pattern = sp.csr_array((np.ones(rates.nnz, bool), rates.indices, rates.indptr), shape=rates.shape)
    graph = sp.csr_array(pattern + pattern.T)
    integer = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(graph.indptr.astype(integer), graph.indices.astype(integer))
    order: Foreign = pymetis.nested_dissection(adjacency)[0]
    return np.fromiter(order, np.intp)


def _elimination_tree(earlier: Nodes, later: Nodes, size: int) -> list[int]:
    """Return the parent of each state, which is its first neighbour when it is eliminated, or `size`.

    Only the edges that join two subtrees matter, and those form a minimum spanning forest.
    """
    edges = sp.csr_array((np.ones(later.size), (later, earlier)), shape=(size, size))
    edges.data[:] = np.repeat(np.arange(size), np.diff(edges.indptr))
    forest = csgraph.minimum_spanning_tree(edges, overwrite=True).tocoo()
    parents = [size] * size
    tops = list(range(size))
    for state, below in zip(forest.row.tolist(), forest.col.tolist()):
        while tops[below] != below:
            tops[below] = tops[tops[below]]
            below = tops[below]
        parents[below] = tops[below] = state
    return parents


class _FrontTree(NamedTuple):
    front_of: Nodes  # By state.
    parents: Nodes  # By front, or -1.
    heights: Nodes  # By front. A leaf has 0.

    @staticmethod
    def of(parents: list[int]) -> "_FrontTree":
        size = len(parents)
        below = [1] * (size + 1)
        for state, parent in enumerate(parents):
            below[parent] += below[state]
        front_of = [-1] * (size + 1)
        above = list[int]()
        for state in reversed(range(size)):
            parent = parents[state]
            if parent < size and (below[parent] <= _LEAF or below[state] > _DOMINANT * below[parent]):
                front_of[state] = front_of[parent]
            else:
                front_of[state] = len(above)
                above.append(front_of[parent])
        heights = [0] * (len(above) + 1)
        for front in reversed(range(len(above))):
            heights[above[front]] = max(heights[above[front]], heights[front] + 1)
        return _FrontTree(np.array(front_of[:-1]), np.array(above), np.array(heights[:-1]))


def _members(tree: _FrontTree, owners: Nodes, neighbours: Nodes) -> Nodes:
    """Return front * states + state for each state of each front, in rising order."""
    size = tree.front_of.size
    levels = int(tree.heights.max()) + 1
    found = [tree.front_of * size + np.arange(size)]
    waiting = [list[Nodes]() for _ in range(levels)]

    def pass_to(fronts: Nodes, states: Nodes) -> None:
        is_on_rim = tree.front_of[states] != fronts
        codes = (fronts * size + states)[is_on_rim]
        for level, some in zip(waiting, _grouped(tree.heights[fronts[is_on_rim]], levels)):
            level.append(codes[some])

    pass_to(owners, neighbours)
    for level in waiting:
        codes = np.sort(np.concatenate(level))
        found.append(codes[np.diff(codes, prepend=-1) > 0])
        fronts, states = np.divmod(found[-1], size)
        pass_to(tree.parents[fronts], states)
    return np.sort(np.concatenate(found))


def _grouped(keys: Nodes, count: int) -> list[Nodes]:
    """Return, for each key from 0 to `count`, the places at which it stands."""
    order = np.argsort(keys.astype(np.min_scalar_type(count)), kind="stable")
    bounds = np.append(0, np.cumsum(np.bincount(keys, minlength=count)))
    return [order[first:last] for first, last in itertools.pairwise(bounds)]


class _Layout:
    """Sorts the fronts into batches, and tells where each state lies in each."""

    def __init__(self, tree: _FrontTree, members: Nodes):
        self._tree = tree
        self._members = members
        size = tree.front_of.size
        fronts, states = np.divmod(members, size)
        sizes = np.bincount(fronts)
        pivots = np.bincount(tree.front_of)
        rims = sizes - pivots

        classes = (np.log(sizes) / np.log(_SIZE_RATIO)).astype(int)
        classes = np.where(sizes > _LARGEST_BATCHED, _LARGEST_BATCHED + np.arange(sizes.size), classes)
        self.batch_of = np.unique(tree.heights * (classes.max() + 1) + classes, return_inverse=True)[1]
        self.batches = int(self.batch_of.max()) + 1
        self._fronts = _grouped(self.batch_of, self.batches)
        self.pivots = [int(pivots[some].max()) for some in self._fronts]
        self.slots = np.empty_like(sizes)
        self.widths = np.empty_like(sizes)
        for some, most in zip(self._fronts, self.pivots):
            self.slots[some] = np.arange(some.size)
            self.widths[some] = most + rims[some].max()

        ranks = np.arange(members.size) - (np.cumsum(sizes) - sizes)[fronts]
        padding = np.array(self.pivots)[self.batch_of] - pivots
        self._positions = ranks + np.where(ranks < pivots[fronts], 0, padding[fronts])
        self.states = [np.full((some.size, self.widths[some[0]]), size) for some in self._fronts]
        for table, some in zip(self.states, _grouped(self.batch_of[fronts], self.batches)):
            table[self.slots[fronts[some]], self._positions[some]] = states[some]

    def positions(self, fronts: Integer[np.ndarray, "..."], states: Places) -> Places:
        """Return the position of each state in its front. That of "no state" is 0."""
        size = self._tree.front_of.size
        places = np.searchsorted(self._members, fronts * size + states * (states < size))
        return np.asarray(self._positions[places] * (states < size))

    def inheritances(self) -> list[list[Inheritance]]:
        """Return those of each batch."""
        by_heir = [list[Inheritance]() for _ in range(self.batches)]
        for batch, fronts in enumerate(self._fronts):
            children = np.flatnonzero(self._tree.parents[fronts] >= 0)
            parents = self._tree.parents[fronts[children]]
            positions = self.positions(parents[:, None], self.states[batch][children, self.pivots[batch] :])
            for heir in np.unique(self.batch_of[parents]):
                some = self.batch_of[parents] == heir
                by_heir[heir].append(
                    Inheritance(batch, children[some], self.slots[parents[some]], positions[some])
                )
        return by_heir
