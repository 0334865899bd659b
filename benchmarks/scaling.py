"""Speed and memory over network sizes and numbers of walkers."""

import os
import tempfile

import numpy as np
import scipy.sparse as sp
from measure import heading, in_new_process, peak_gib, row, seconds

import jaxgate as jg

GATE = jg.Gate(1.0, 1.0)


def random_edges(nodes, edges, hub=0):
    random = np.random.default_rng(0)
    ends = random.integers(nodes, size=(2, edges), dtype=np.int32)
    ends[0, :hub] = 1
    return *ends, random.uniform(0.5, 2, edges)


def network_size(nodes):
    """Mean waits of 1 make the summed times count the hops."""
    sources, targets, weights = random_edges(nodes, 10 * nodes, nodes // 10)

    def prepare():
        matrix = sp.csr_array((weights, (sources, targets)), shape=(nodes, nodes))
        walk = jg.Walk(jg.Network.from_adjacency(matrix + matrix.T), 2, 0)
        jg.simulate(walk, GATE, 1, max_time=1)
        return walk

    ready, walk = seconds(prepare)
    walkers, limit = max(8192, 10**9 // (10 * nodes)), 20_000
    jg.simulate(walk, GATE, walkers, max_time=1)
    taken, run = seconds(jg.simulate, walk, GATE, walkers, max_time=limit)
    return ready, peak_gib(), run.times[np.isfinite(run.times)].sum() / taken / 1e6


def walker_count(walkers):
    walk = jg.Walk(jg.ring(20), 5, 0)
    first, _ = seconds(jg.simulate, walk, GATE, min(walkers, 10**4), keep_times=False)
    taken, run = seconds(jg.simulate, walk, GATE, walkers, keep_times=False)
    return first, peak_gib(), run.mean() * walkers / taken / 1e6


def write_edges(path, prefix):
    with open(path, "w") as file:
        for part in zip(*(np.array_split(column, 100) for column in random_edges(10**6, 10**7))):
            file.writelines(
                f"{prefix}{a} {prefix}{b} {w:.4f}\n" for a, b, w in zip(*(x.tolist() for x in part))
            )


def reading(path):
    return seconds(jg.read_network, path)[0], peak_gib()


def large_solve():
    def work():
        passage = jg.solve_passage(jg.Walk(jg.lattice(317, 317), (100, 100), (158, 158)))
        rates = np.geomspace(1e-6, 1e3, 1000)
        return jg.ReactionTime(passage, GATE).pdf(np.geomspace(2e3, 1e7, 200)), jg.ReactionTime(
            passage, jg.Gate(rates, rates)
        ).mean()

    return seconds(work)[0], peak_gib()


def main():
    heading(
        "Random networks with 10 edges a node and a hub",
        "Nodes",
        "Seconds to first walker",
        "Peak GiB",
        "Million hops a second",
    )
    for power in range(2, 7):
        row(f"1e{power}", *in_new_process(network_size, 10**power))
    heading(
        "A ring of 20 nodes, with streamed summaries",
        "Walkers",
        "Seconds to compile",
        "Peak GiB",
        "Million hops a second",
    )
    for power in range(3, 9):
        row(f"1e{power}", *in_new_process(walker_count, 10**power))
    heading("Large inputs, compilation included", "Task", "Seconds", "Peak GiB")
    with tempfile.TemporaryDirectory() as folder:
        for labels, prefix in (("numbers", ""), ("words", "node")):
            in_new_process(write_edges, path := os.path.join(folder, "edges.txt"), prefix)
            row(f"read 1e7 edges, with {labels} as labels", *in_new_process(reading, path))
    row("1e5-node lattice: a density at 200 times and a sweep of 1000 gates", *in_new_process(large_solve))
