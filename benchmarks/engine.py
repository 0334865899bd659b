"""The engine beside a tuned Numba simulator on ten kinds of model, with set-up counted on both sides."""

from typing import NamedTuple

import baselines
import networkx as nx
import numpy as np
import scipy.sparse as sp
from measure import heading, row, seconds
from scipy import spatial
from scipy.sparse import csgraph

import jaxgate as jg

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

    def by_jaxgate(self, seed):
        law = (
            jg.Pareto(self.pareto)
            if self.pareto
            else None
            if self.rates is None
            else jg.Exponential(self.rates)
        )
        network = (jg.Network.from_rates if law is None else jg.Network.from_adjacency)(self.matrix)
        walk, gate = jg.Walk(network, self.start, self.targets, law), jg.Gate.from_rates(self.gate, [0], 0)
        return jg.simulate(walk, gate, self.walkers, seed)

    def by_numba(self, walkers):
        matrix, nodes = self.matrix, self.matrix.shape[0]
        indptr, is_target = matrix.indptr.astype(np.int32), np.isin(np.arange(nodes), self.targets)
        table = baselines.alias_rows(indptr, matrix.indices.astype(np.int32), matrix.data)
        waits = np.float32(1 / (matrix.sum(axis=1) if self.rates is None else np.full(nodes, self.rates)))
        gate = self.gate, *baselines.relaxation(self.gate)
        return baselines.tuned(indptr, table, waits, self.pareto, self.start, is_target, *gate, walkers)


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


def agree(run, times):
    if not abs(run.mean() - times.mean()) < 5 * np.hypot(run.stderr(), times.std() / np.sqrt(times.size)):
        raise SystemExit(f"jaxgate gives a mean of {run.mean()}, and its rival {times.mean()}.")


def compare(model):
    """Each round starts from the matrix. The first ones compile."""
    model.by_jaxgate(0), model.by_numba(2)
    rounds = []
    for seed in range(1, 4):
        (ours, run), (theirs, times) = seconds(model.by_jaxgate, seed), seconds(model.by_numba, model.walkers)
        agree(run, times)
        rounds.append((ours, theirs, theirs / ours))
    return run.record.settings.stream.split(":")[1], *np.median(rounds, axis=0).tolist()


def simpler_rivals(model):
    """They are slower, so they get fewer walkers."""
    matrix, rates, ends = (
        model.matrix,
        np.ones(model.matrix.shape[0]),
        (model.start, *model.targets, 1.0, 1.0),
    )
    rows = matrix.indptr, matrix.indices, baselines.cumulative_rows(matrix)
    ours, run = seconds(model.by_jaxgate, 0)
    for name, simulator, share in (
        ("Numba Gillespie", lambda size: baselines.gillespie(*rows, rates, *ends, size), 10),
        ("Naive vmap", baselines.naive_vmap(matrix, rates, *ends), 400),
    ):
        simulator(model.walkers // share)
        theirs, times = seconds(simulator, model.walkers // share)
        agree(run, times)
        row(name, theirs * share / ours)


def main():
    heading("The engine", "Model", "Walkers", "Way to step", "jaxgate (s)", "Tuned Numba (s)", "Ratio")
    ratios = []
    for name, model in models():
        *cells, ratio = compare(model)
        row(name, f"{model.walkers:,}", *cells, ratio)
        ratios.append(ratio)
    row("Geometric mean", "", "", "", "", float(np.exp(np.mean(np.log(ratios)))))
    heading("Simpler rivals, on the karate club", "Rival", "Ratio")
    simpler_rivals(next(models())[1])
