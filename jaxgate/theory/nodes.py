"""The reaction from every start at once."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._arrays import float64, is_traced, precise
from .._checks import of_type
from .._errors import InputError
from .._types import Label, Reals, Vector
from ..laws.base import doubted
from ..markov.chain import SparseChain, reachable, without_diagonal
from ..markov.solution import Solution
from ..model.gate import Gate, single
from ..model.moves import moves_of
from ..model.network import Network
from ..model.selection import find_all
from ..model.walk import Walk, from_everywhere, tail_exponents
from .exact.direct import Graph
from .whole_network import NodeStays, Stays


class NodeSolution:
    """What `solve_nodes` returns. Every array is in the order of `labels`."""

    def __init__(self, walk: Walk, network: Network, gate: Gate):
        self._network = network
        self._walk = walk
        self._initial = gate.kinetics.initial_on_host()
        layout = walk.layout
        graph = Graph.of(moves_of(layout))
        states = self._initial.size
        self._nodes = np.append(layout.transit, layout.places.targets)
        waiting = layout.waits()
        with float64():
            stays, lasts = _at_zero(NodeStays(waiting, layout.dwells(), graph.lost, gate.kinetics))
            doubted(lasts, waiting, 1)
        hops, reacts, fails = map(np.asarray, stays)
        blocks = hops[graph.rows] * graph.probabilities[:, None, None]
        edge, before, after = np.nonzero(blocks)
        ends = graph.rows[edge] * states + before, graph.columns[edge] * states + after
        rates = without_diagonal(sp.csr_array((blocks[edge, before, after], ends), shape=(reacts.size,) * 2))
        whole = SparseChain(
            rates,
            sp.csr_array(np.column_stack([reacts.ravel(), fails.ravel()])),
            np.tile(self._initial, len(hops)),
            np.zeros(2),
        )
        self._entered = np.flatnonzero(reachable(rates, np.flatnonzero(whole.begin)))
        self._solution = Solution(whole.only(self._entered))
        self._reacts = reacts
        self._lasts = np.asarray(lasts)
        heavy = np.pad(np.asarray(tail_exponents(waiting)) <= 1, (0, len(walk.targets)))
        self._endless = reachable(sp.csr_array(rates.T), np.flatnonzero((fails > 0) | heavy[:, None]))

    @property
    def labels(self) -> Sequence[Label]:
        return self._network.labels

    @functools.cached_property
    def mean(self) -> Vector:
        """The mean reaction time. It is infinite where a walker can be lost or the tail is heavy."""
        endless = np.any(self._endless.reshape(self._lasts.shape) & (self._initial > 0), axis=1)
        means = self._by_node(self._lasts, np.inf)
        means[self._nodes[endless]] = np.inf
        return means

    @functools.cached_property
    def reaction_probability(self) -> Vector:
        if self._solution.can_lose:
            return np.asarray(np.minimum(self._by_node(self._reacts, 0.0), 1))
        return np.asarray(np.isin(np.arange(self._network.nodes), self._nodes), float)

    def committor(self, labels: Label) -> Vector:
        """The probability of reacting on one of these targets."""
        chosen = np.array(find_all(self._network, labels, "target"))
        targets = self._walk.setup.places.targets
        others = np.setdiff1d(chosen, targets)
        if others.size:
            raise InputError(f"The node {self.labels[others[0]]!r} is not a target of the walk.")
        return np.asarray(
            np.minimum(self._by_node(self._reacts * np.isin(self._nodes, chosen)[:, None], 0.0), 1)
        )

    def _by_node(self, sources: np.ndarray, elsewhere: float) -> Vector:
        solved = np.zeros(sources.size)
        values = np.full(self._network.nodes, elsewhere)
        solved[self._entered] = self._solution.solve(sources.ravel()[self._entered])
        values[self._nodes] = solved.reshape(sources.shape) @ self._initial
        return values


def solve_nodes(walk: Walk, gate: Gate | None = None) -> NodeSolution:
    """The reaction from every node as the start, at once.

    Args:
        walk: A walk on a `Network`. Its own start is not used.
        gate: It begins in its initial state.

    Returns:
        An object with `mean`, `reaction_probability` and `committor(labels)`, each in the order of its
        `labels`.
    """
    of_type(walk, Walk, "walk")
    if not isinstance(walk.network, Network):
        raise InputError("solve_nodes needs a walk on a Network: the line has infinitely many sites.")
    if is_traced((walk, gate)):
        raise InputError("solve_nodes cannot run under jit, vmap or grad. solve_passage can.")
    return NodeSolution(from_everywhere(walk), walk.network, single(gate))


@precise
def _at_zero(stays: NodeStays) -> tuple[Stays, Reals]:
    return stays.at_zero()
