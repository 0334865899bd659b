"""A walk on a network as one table of probabilities, which the engine and the exact solver both start
from."""

from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float, Integer

from ..base.errors import InputError
from ..base.types import Nodes, Stored
from ..markov.routes import Routes
from ..tracing.arrays import looked_up, namespace, quotient
from .events import START
from .network import Network, hop_probabilities, leaving_rates
from .walk import Layout


class Moves(NamedTuple):
    """The transit nodes come first, then the targets. One more row is the start, and one more column
    "lost"."""

    rows: Integer[Stored, " moves"]
    columns: Integer[Stored, " moves"]
    probabilities: Float[Stored, " moves"]
    transit: int
    targets: int

    @property
    def nodes(self) -> int:
        return self.transit + self.targets

    def matrix(self) -> sp.csr_array:
        rows = np.asarray(self.rows)
        size = self.nodes + 1
        entries = np.asarray(self.probabilities, float), (rows, np.asarray(self.columns))
        # Told that there is nothing to merge, SciPy spares itself a sort of every row.
        listed = sp.coo_array(entries, shape=(size, size))
        listed.has_canonical_format = True
        matrix = sp.csr_array(listed.tocsr())
        matrix.has_sorted_indices = matrix.has_canonical_format = False
        matrix.eliminate_zeros()
        return matrix


def moves_of(layout: Layout) -> Moves:
    """The edges come first, in the order of `edges_in_use`."""
    network = layout.network
    assert isinstance(network, Network) and layout.reach is not None
    transit = layout.transit
    starts = layout.places.starts
    targets = layout.places.targets
    last = transit.size + targets.size
    place = places_of(layout)
    degrees = np.diff(network.topology.indptr)
    sources = np.repeat(place, degrees)
    destinations = looked_up(place, network.topology.indices)
    totals, loops = leaving_rates(network)
    probabilities = hop_probabilities(network, totals)
    if last < network.nodes:
        used = edges_in_use(layout)
        sources = sources[used]
        destinations = destinations[used]
        probabilities = probabilities[used]
    # To stay on a node with no way out is to hop from it to itself. That is worth while on a target, or
    # until a reset. Elsewhere only traced weights hide a dead end.
    may_restart = layout.events.may_lead_to(START)
    ends = np.append(targets, transit) if may_restart or layout.reach.hides_dead_ends else targets
    stays = quotient(loops[ends], totals[ends])
    is_kept = (place[ends] >= transit.size) | may_restart
    return Moves(
        np.concatenate([sources, np.full(starts.size, last, np.int32), place[ends]]),
        np.concatenate([destinations, place[starts], np.where(is_kept, place[ends], last)]),
        namespace(probabilities, layout.shares).concatenate([probabilities, layout.shares, stays]),
        transit.size,
        targets.size,
    )


def places_of(layout: Layout) -> Nodes:
    """By node of the network, its row of `Moves`. Where a walker is lost it is one past the last."""
    assert isinstance(layout.network, Network)
    nodes = layout.nodes
    place = np.full(layout.network.nodes, nodes.size, np.int32)
    place[nodes] = np.arange(nodes.size)
    return place


def edges_in_use(layout: Layout) -> Nodes:
    """Those from the nodes on which a walker can wait."""
    assert isinstance(layout.network, Network)
    return np.flatnonzero(places_of(layout)[layout.network.topology.sources] < layout.nodes.size)


def are_hops(layout: Layout, moves: Moves) -> Bool[np.ndarray, " moves"]:
    """Mark the `moves` along an edge. The others lead from the start, or stay on a node with no way out."""
    assert isinstance(layout.network, Network)
    edges = int(np.diff(layout.network.topology.indptr)[layout.nodes].sum())
    return np.arange(len(moves.rows)) < edges


def flips_of_moves(
    over_hop: Float[Stored, "states states"], is_hop: Bool[Stored, " moves"]
) -> Float[Stored, "moves states states"]:
    """Return what each move does to a gate that flips `over_hop`. To stay on a dead end does nothing."""
    xp = namespace(over_hop, is_hop)
    return cast(Stored, xp.where(is_hop[:, None, None], over_hop[None], np.eye(len(over_hop))[None]))


def rates_by_state(layout: Layout, moves: Moves) -> Float[Stored, "moves columns"]:
    """The rates of a walk with `state_rates` along its `moves`. They are 0 where a move is no edge."""
    assert layout.state_rates is not None
    rates = layout.state_rates.rates[edges_in_use(layout)]
    return cast(Stored, namespace(rates).pad(rates, ((0, len(moves.rows) - len(rates)), (0, 0))))


def routes_of(layout: Layout) -> Routes:
    if not isinstance(layout.network, Network):
        raise InputError(
            f"Occupancy and flux need a Network: {layout.network.name} has infinitely many sites. Use a "
            "large lattice."
        )
    topology = layout.network.topology
    own = None if layout.state_rates is None else layout.state_rates.own_edges
    places = layout.places
    return Routes(
        layout.network.labels, topology.sources, topology.indices, own, places.starts, places.targets
    )
