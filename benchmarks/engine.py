"""The engine beside a tuned Numba simulator, a Numba Gillespie and a naive vmap."""

import baselines
import networkx as nx
import numpy as np
import scipy.sparse as sp
from measure import heading, row, seconds

import jaxgate as jg


def models():
    random = np.random.default_rng(1)
    hubs = nx.barabasi_albert_graph(10**4, 3, seed=1)
    nx.set_edge_attributes(hubs, dict(zip(hubs.edges, random.lognormal(size=hubs.size()))), "weight")
    yield "32 x 32 lattice", jg.lattice(32, 32, periodic=True), 1.0, 528, 0, 10**5
    yield (
        "scale-free, 1e4 nodes, rates by node",
        jg.Network.from_networkx(hubs),
        random.uniform(0.5, 2, 10**4),
        9999,
        50,
        10**5,
    )
    yield "karate club", jg.Network.from_networkx(nx.karate_club_graph()), 1.0, 33, 0, 4 * 10**6


def compare(network, rate, start, target, walkers):
    matrix, rates, ends = (
        sp.csr_array(network.adjacency()),
        rate * np.ones(network.nodes),
        (start, target, 1.0, 1.0),
    )
    cumulative, table = (
        baselines.cumulative_rows(matrix),
        baselines.alias_rows(matrix.indptr, matrix.indices, matrix.data),
    )

    def new_walk():
        return jg.Walk(network, network.labels[start], network.labels[target], jg.Exponential(rate))

    walk, gate = new_walk(), jg.Gate(1.0, 1.0, "reactive")
    # Slower simulators get fewer walkers.
    rivals = [
        (lambda size: jg.simulate(walk, gate, size).times, walkers),
        (lambda size: jg.simulate(new_walk(), gate, size).times, walkers),
        (lambda size: baselines.tuned(matrix.indptr, table, 1 / rates, *ends, size), walkers),
        (
            lambda size: baselines.gillespie(matrix.indptr, matrix.indices, cumulative, rates, *ends, size),
            walkers // 10,
        ),
        (baselines.naive_vmap(matrix, rates, *ends), walkers // 400),
    ]
    exact, costs = jg.ReactionTime(jg.solve_passage(walk), gate).mean(), []
    for simulator, size in rivals * 4:
        taken, times = seconds(simulator, size)
        if abs(times.mean() - exact) > 5 * times.std() / np.sqrt(size):
            raise SystemExit(f"A simulator gives {times.mean()}, and the exact mean is {exact}.")
        costs.append(taken / size)
    ours, with_tables, *others = np.reshape(costs, (4, -1))[1:].T
    return [
        float(np.median(x))
        for x in (others[0] / ours, others[0] / with_tables, others[1] / ours, others[2] / ours)
    ]


def main():
    heading(
        "Times faster than other simulators",
        "Model",
        "Tuned Numba",
        "Tuned Numba, counting jaxgate's set-up",
        "Numba Gillespie",
        "Naive vmap",
    )
    for name, *model in models():
        row(name, *compare(*model))
