"""Ten kinds of model that people bring."""

from typing import NamedTuple

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy import spatial
from scipy.sparse import csgraph

import jaxgate as jg

# By the text that a run holds.
SCHEMES = {
    "hops": "hops",
    "one clock": "uniformisation",
    "few clocks": "rate classes",
    "folded": "product chain",
}
FLIPPING = np.array([[-1.0, 1], [1, -1]])
INACTIVATING = np.array([[-1, 1, 0, 0], [1, -1.5, 0.5, 0], [0, 0.4, -0.6, 0.2], [0, 0, 0.1, -0.1]])


class Model(NamedTuple):
    matrix: sp.csr_array
    start: int
    targets: list[int]
    walkers: int
    rates: float | np.ndarray | None = 1.0  # None if the weights are rates.
    pareto: float = 0.0
    gate: np.ndarray = FLIPPING

    def law(self):
        if self.pareto:
            return jg.Pareto(self.pareto)
        return None if self.rates is None else jg.Exponential(self.rates)

    def walk_and_gate(self):
        law = self.law()
        network = (jg.Network.from_rates if law is None else jg.Network.from_adjacency)(self.matrix)
        return jg.Walk(network, self.start, self.targets, law), jg.Gate.from_rates(self.gate, [0], 0)


def power_lines(random, nodes=5000):
    """Nearly a tree and nearly planar, with 2.7 edges at a node. The target has the most."""
    points = random.random((nodes, 2))
    corners = spatial.Delaunay(points).simplices
    ends = np.unique(np.sort([corners.ravel(), np.roll(corners, 1, axis=1).ravel()], axis=0), axis=1)
    lengths = sp.csr_array((np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1), ends), (nodes, nodes))
    spare = random.random(ends.shape[1]) < 0.17
    lines = csgraph.minimum_spanning_tree(lengths) + sp.csr_array((spare * 1.0, ends), (nodes, nodes))
    matrix = sp.csr_array((lines + lines.T) > 0, dtype=float)
    return matrix, 0, [int(np.argmax(matrix.sum(axis=1)))]


def torus(side):
    return (
        sp.csr_array(jg.lattice(side, side, periodic=True).adjacency()),
        side * (side + 1) // 2 + side // 2,
        [0],
    )


def models():
    random = np.random.default_rng(1)
    karate = sp.csr_array(nx.to_scipy_sparse_array(nx.karate_club_graph(), dtype=float)), 33, [0]
    yield "karate club", Model(*karate, 4 * 10**6)
    yield "karate club as rates", Model(*karate, 4 * 10**6, None)
    yield "karate club, four gate states", Model(*karate, 10**6, gate=INACTIVATING)
    yield "32 x 32 lattice", Model(*torus(32), 10**5)
    yield "200 x 200 lattice", Model(*torus(200), 4000)
    lines = power_lines(random)
    yield "power lines, 5000 nodes", Model(*lines, 30_000)
    yield "power lines as rates", Model(*lines, 30_000, None)
    hubs = sp.csr_array(sp.tril(nx.to_scipy_sparse_array(nx.barabasi_albert_graph(10**4, 3, seed=1))) * 1.0)
    hubs.data = random.lognormal(size=hubs.nnz)
    hubs = sp.csr_array(hubs + hubs.T), 9999, [50]
    yield "scale-free, 1e4 nodes, rates by node", Model(*hubs, 150_000, random.uniform(0.5, 2, 10**4))
    yield "scale-free, Pareto waits", Model(*hubs, 150_000, pareto=2.5)
    nodes = np.arange(10**6)
    ends = np.hstack([[nodes, np.roll(nodes, 1)], random.integers(nodes.size, size=(2, 7 * nodes.size))])
    matrix = sp.csr_array((random.lognormal(size=ends.shape[1]), ends))
    yield "directed, 1e6 nodes, 100 targets", Model(matrix, 0, list(range(100, 200)), 4000)
