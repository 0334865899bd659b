"""The exact method on stiff landscapes and on lattices. Each row has a new process, so it compiles too."""

import importlib.util
import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from measure import heading, in_new_process, peak_gib, row, seconds

import jaxgate as jg


def landscape(nodes):
    """Each minimum joins an earlier one nearby, and half of them a second. The rates span 30 decades."""
    random = np.random.default_rng(0)
    later = np.append(np.arange(1, nodes), np.arange(1, nodes, 2))
    earlier = (later * random.random(later.size) ** (30 / np.maximum(later, 30))).astype(int)
    energy = random.uniform(0, 40, nodes)
    top = np.maximum(energy[later], energy[earlier]) + random.uniform(0, 30, later.size)
    ends = np.hstack([[later, earlier], [earlier, later]])
    network = jg.Network.from_rates(sp.csr_array((np.exp(energy[ends[0]] - np.tile(top, 2)), ends)))
    return jg.Walk(network, nodes - 1, list(range(nodes // 7)))


def lattice(nodes):
    side = round(nodes**0.5)
    return jg.Walk(jg.lattice(side, side), (side // 3, side // 3), (side // 2, side // 2))


def one_way_ring(nodes):
    return jg.Walk(jg.Network.from_rates(sp.csr_array(np.roll(np.eye(nodes), 1, axis=1))), 1, 0)


def mean_and_curve(kind, nodes):
    walk = {"landscape": landscape, "lattice": lattice, "one-way ring": one_way_ring}[kind](nodes)
    solving, time = seconds(lambda: jg.ReactionTime(jg.solve_passage(walk)))
    averaging, mean = seconds(time.mean)
    with warnings.catch_warnings(record=True, action="always", category=jg.AccuracyWarning) as caught:
        drawing, _ = seconds(time.pdf, float(mean) * np.geomspace(0.03, 5, 50))
    return solving + averaging, drawing, peak_gib(), "yes" if caught else "no"


def beside_eig(alpha):
    walk = landscape(1000)
    gate = jg.Gate(alpha, 1e-20) if alpha else None
    rates = walk.network.adjacency().toarray()
    theirs, _ = seconds(scipy.linalg.eig, rates - np.diag(rates.sum(axis=1)))

    def curve():
        time = jg.ReactionTime(jg.solve_passage(walk), gate)
        times = np.geomspace(1, 20 * float(time.mean()), 400)
        return time, times, time.pdf(times)

    ours, (time, times, _) = seconds(curve)
    drawing, _ = seconds(jg.simulate, landscape(1000), gate, 10**6, method="exact")
    return theirs, ours, theirs / ours, seconds(time.pdf, 0.9 * times)[0], drawing


def beside_pygt():
    """Its call solves both directions, so half its time is counted."""
    from PyGT import stats

    walk = landscape(1000)
    nodes = np.arange(1000)
    rates = walk.network.adjacency()
    generator = sp.csr_matrix((rates - sp.diags_array(rates.sum(axis=1))).T)
    sets = nodes == nodes[-1], np.isin(nodes, walk.targets)
    with warnings.catch_warnings(action="ignore"):
        theirs, (moments, _) = seconds(stats.compute_passage_stats, *sets, np.ones(nodes.size), generator)
    return theirs / 2, moments[0] / float(jg.ReactionTime(jg.solve_passage(walk)).mean())


def main():
    heading(
        "A density at 400 times on a landscape of 1000 minima",
        *("Gate", "eig (s)", "jaxgate (s)", "Ratio", "Again (s)", "1e6 exact draws (s)"),
    )
    for name, alpha in (("none", 0), ("two states", 1e-18)):
        row(name, *in_new_process(beside_eig, alpha))
    if importlib.util.find_spec("PyGT"):
        heading("PyGT's compute_passage_stats on the same", "Seconds", "Its mean over jaxgate's")
        row(*in_new_process(beside_pygt))
    heading("Sizes", "Network", "Nodes", "Mean (s)", "Density at 50 times (s)", "Peak GiB", "Warned")
    sizes = (100, 1000, 4900, 5300, 10**5)
    for kind, counts in (("landscape", sizes), ("lattice", sizes), ("one-way ring", sizes[:2])):
        for nodes in counts:
            row(kind, f"{nodes:,}", *in_new_process(mean_and_curve, kind, nodes))
