"""Speed and memory over network sizes and numbers of walkers."""

import jax
import numpy as np
import scipy.sparse as sp
from measure import heading, in_new_process, median_seconds, peak_gib, row, seconds

import jaxgate as jg
from jaxgate.engine.plan import accelerator_plan
from jaxgate.engine.runtime import readout
from jaxgate.results.collector import Collector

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
    walkers = max(8192, 10**9 // (10 * nodes))
    limit = 20_000
    jg.simulate(walk, GATE, walkers, max_time=1)
    taken, run = seconds(jg.simulate, walk, GATE, walkers, max_time=limit)
    return ready, peak_gib(), run.times[np.isfinite(run.times)].sum() / taken / 1e6


def walker_count(walkers):
    walk = jg.Walk(jg.ring(20), 5, 0)
    first, _ = seconds(jg.simulate, walk, GATE, min(walkers, 5 * 10**6), keep_times=False)
    taken, run = seconds(jg.simulate, walk, GATE, walkers, keep_times=False)
    return first, peak_gib(), run.mean() * walkers / taken / 1e6


def host_work(keep_times, is_fresh):
    """Nanoseconds that the host spends on each walker of a full chunk of the accelerator plan, once the
    device has sent what it sends, and how many bytes that is. Memory that `is_fresh` was never touched."""
    size = accelerator_plan().chunk
    random = np.random.default_rng(0)
    words = np.zeros((size, 3), np.int32)
    words[:, 0] = random.exponential(50, size).astype(np.float32).view(np.int32)
    sent = (
        words if keep_times else jax.device_get(readout.tallied(jax.device_put(words), size, 1, 1e35, True))
    )
    collector = Collector(7 * size, 1, keep_times, None)
    if not is_fresh:
        for column in collector.room():
            column.fill(0)

    def receive():
        if keep_times:
            room = collector.room().part(collector.size, collector.size + size)
            collector.add(readout.outcomes_of(sent, room, 1e35))
        else:
            collector.add(readout.tally_of(sent, size, 1))

    return 1e9 * median_seconds(receive) / size, sum(x.nbytes for x in jax.tree.leaves(sent)) / size


def first_touch():
    """Nanoseconds for the ten bytes of a walker."""
    size = 6 * accelerator_plan().chunk
    return 1e9 * seconds(np.ones, 10 * size, np.int8)[0] / size


def main():
    heading(
        "Random networks with 10 edges a node and a hub",
        "Nodes",
        "Seconds to first walker",
        "Peak GiB",
        "Million hops a second",
    )
    for power in (2, 4, 6):
        row(f"1e{power}", *in_new_process(network_size, 10**power))
    heading(
        "A ring of 20 nodes, with streamed summaries",
        "Walkers",
        "Seconds of a first run",
        "Peak GiB",
        "Million hops a second",
    )
    for power in (4, 6, 8):
        row(f"1e{power}", *in_new_process(walker_count, 10**power))
    heading("The host's work on a walker from an accelerator", "Times", "Nanoseconds", "Bytes")
    row("not kept", *in_new_process(host_work, False, True))
    row("kept, in memory that was in use", *in_new_process(host_work, True, False))
    row("kept, in fresh memory", *in_new_process(host_work, True, True))
    row("only to fill as much fresh memory", in_new_process(first_touch), "")
