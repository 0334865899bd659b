"""What the wider models cost a simulation, and what it costs to know where the walkers go."""

import exact
import networkx as nx
import numpy as np
from measure import heading, median_seconds, row, seconds

import jaxgate as jg

GATE = jg.Gate(1.0, 1.0)
HOPS = 1e8


def networks():
    yield "karate club", jg.Network.from_networkx(nx.karate_club_graph()), 33, [0, 16]
    yield "32 x 32 lattice", jg.lattice(32, 32, periodic=True), (16, 16), [(0, 0), (0, 16)]
    yield (
        "scale-free, 3000 nodes",
        jg.Network.from_networkx(nx.barabasi_albert_graph(3000, 3, seed=1)),
        2999,
        [50, 60],
    )


def speed(walk, gate, **options):
    """In hops a second, with set-up."""
    hops = float(jg.solve(walk, gate).flux(edges=_all_edges(walk)).sum())
    walkers = int(HOPS / hops)
    return hops * walkers / median_seconds(lambda: jg.simulate(walk, gate, walkers, **options), 3)


def _all_edges(walk):
    others = walk.setup.motion.networks.values() if walk.setup.motion else ()
    return list({edge for network in (walk.network, *others) for edge in network.edge_labels()})


def shares_of_speed(network, start, targets):
    """Resets and deaths come about once in a walker's life."""
    plain = jg.Walk(network, start, targets)
    rate = 1 / float(jg.solve(plain, GATE).mean())
    random = np.random.default_rng(0)
    other = network.with_weights(network.weights * random.lognormal(size=network.weights.size))
    features = {
        "reset": {"reset": rate},
        "decay": {"decay": rate},
        "decay by node": {"decay": rate * random.uniform(0, 2, network.nodes)},
        "reaction_rate": {"reaction_rate": 1.0},
        "mobility": {"mobility": {"reactive": 0.2, "non-reactive": 3}},
        "network_in": {"network_in": {"non-reactive": other}},
    }
    usual = speed(plain, GATE)
    shares = {
        name: speed(jg.Walk(network, start, targets, **options), GATE) / usual
        for name, options in features.items()
    }
    shares["Gate.per_target"] = speed(plain, jg.Gate.per_target(1.0, 1.0)) / usual
    # Pareto waits are always taken singly.
    single = jg.Walk(network, start, targets, jg.Pareto(2.5))
    shares["record, of single hops"] = speed(single, GATE, record=True) / speed(single, GATE)
    return shares


def exact_flows(build, nodes):
    def cost(ask):
        walk = build(nodes)
        return seconds(lambda: ask(jg.solve(walk, GATE)))[0]

    mean = cost(lambda time: time.mean())
    return mean, cost(lambda time: (time.occupancy(), time.flux(net=True))) / mean


def main():
    found = {name: shares_of_speed(*model) for name, *model in networks()}
    heading("The share of its hops a second that a simulation keeps", "With", *found)
    for feature in next(iter(found.values())):
        row(feature, *(shares[feature] for shares in found.values()))
    heading("Exact occupancy and net flux", "Network", "Nodes", "Mean (s)", "Both over the mean")
    for build in (exact.landscape, exact.lattice):
        for nodes in (1000, 10**5):
            row(build.__name__, f"{nodes:,}", *exact_flows(build, nodes))
