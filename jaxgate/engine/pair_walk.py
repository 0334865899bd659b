"""A gate that flips at each hop, as a plain walk on the pairs of a node and a gate state.

Unlike the walk on the chain, it takes any waits: the gate keeps its state until a wait is over.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from ..base.types import Nodes
from ..inputs.labels import Labels
from ..model.events import LOST, START, Events
from ..model.moves import places_of
from ..model.network import Network, Topology, hop_probabilities, leaving_rates
from ..model.process import Process
from ..model.walk import Layout, Places, reach_of
from ..tracing.arrays import support


class PairWalk(NamedTuple):
    """Its node 2 n is the node n with an open gate, and 2 n + 1 is that node with a closed one."""

    layout: Layout
    edges: Nodes  # The edge of the user's network that each of its edges goes along.


def pair_walk(process: Process) -> PairWalk:
    """Return the ungated walk. Any event that leads to START must draw the gate anew."""
    layout = process.layout
    network = layout.network
    over_hop = process.gate.over_hop()
    assert isinstance(network, Network) and over_hop is not None
    topology = network.topology
    edges, before, after = np.indices((topology.indices.size, 2, 2)).reshape(3, -1)
    sources = 2 * topology.sources[edges] + before
    order = np.argsort(sources, kind="stable")
    edges, before, after = (part[order] for part in (edges, before, after))
    size = 2 * network.nodes
    indptr = np.searchsorted(sources[order], np.arange(size + 1)).astype(np.int32)
    destinations = (2 * topology.indices[edges] + after).astype(np.int32)
    weights = hop_probabilities(network, leaving_rates(network)[0])[edges] * over_hop[before, after]
    pairs = Network(weights, Topology(indptr, destinations, Labels(range(size)), True, False))

    starts = (2 * layout.places.starts[:, None] + np.arange(2, dtype=np.int32)).ravel()
    shares = (layout.shares[:, None] * process.gate.reachable().initial[None]).ravel()
    begun = np.flatnonzero(support(shares))
    places = Places(starts[begun], 2 * layout.places.targets, layout.targets)
    reach = reach_of(pairs, shares[begun], places, process.events.may_lead_to(START))
    hopping = Layout(pairs, shares[begun], layout.waiting.on(np.arange(size) // 2), places, reach)

    rows = np.minimum(places_of(layout)[hopping.nodes // 2], layout.nodes.size - 1)
    events = (
        dataclasses.replace(event, rate=event.rate[rows])
        if event.destination is LOST and event.rate.ndim
        else event
        for event in process.events.each
    )
    return PairWalk(dataclasses.replace(hopping, events=Events(tuple(events))), edges)
