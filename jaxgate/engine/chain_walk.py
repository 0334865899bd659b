"""A gate that depends on the walk, or a walk that depends on the gate, as a plain walk on (node, gate state).

The gate cannot then be left undrawn between visits. With exponential waits, each flip is a hop of the walk on
the chain. With other waits, `pair_walk.py` takes a gate that flips at the hops.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.types import Nodes
from ..inputs.labels import Labels
from ..model.chain import Chain, chain_of, has_too_many_restarts, why_no_chain
from ..model.kinetics import ALWAYS_OPEN
from ..model.moves import edges_in_use
from ..model.network import Network, Topology
from ..model.process import Process
from ..model.waiting import Waiting
from ..model.walk import Layout, Places, SetByRates, Setup, Starts, layout_of
from ..tracing.arrays import support
from .pair_walk import PairWalk, pair_walk
from .recorder import Projection, projection_of


class Stepped(NamedTuple):
    """The process that the engine steps. If it is a walk on the pairs of another, that is `given` too."""

    process: Process
    given: Process | None = None
    pairs: Chain | PairWalk | None = None

    def projection(self) -> Projection:
        """Return what the engine's moves and states are on the user's network."""
        own = projection_of(self.process.layout, self.process.gate)
        if self.given is None or self.pairs is None:
            return own
        network = self.given.layout.network
        assert isinstance(network, Network)
        states = len(self.given.gate.states)
        if isinstance(self.pairs, Chain):
            edges, places = _on_network(self.pairs, self.given.layout)
        else:
            edges, places = self.pairs.edges, np.arange(network.nodes * states)
        # The last entry of each table is what -1 finds, or an exit.
        edges = np.append(edges, -1)[own.edges]
        places = np.append(places, -1)[np.minimum(own.places // own.shape[2], places.size)]
        return Projection(edges, own.waits_on, places, (network.weights.size, network.nodes, states))


def _on_network(chain: Chain, layout: Layout) -> tuple[Nodes, Nodes]:
    """Return the user's edge or -1 for each edge of a `chain`, and the user's pair for each state."""
    transitions = chain.transitions
    edge_of_move = np.append(edges_in_use(layout), -1)
    moves = np.full(transitions.sources.size, -1)
    moves[: transitions.moves.size] = np.where(transitions.moves < edge_of_move.size, transitions.moves, -1)
    row, state = np.divmod(transitions.places, transitions.gate_states)
    return edge_of_move[moves][_by_source(chain)], layout.nodes[row] * transitions.gate_states + state


def stepped(process: Process) -> Stepped:
    """Return the process itself or, if its moves and its gate depend on each other, an ungated walk."""
    if process.gate.is_independent and not process.moves_depend_on_gate:
        return Stepped(process)
    if why_no_chain(process.layout) is None:
        return _on_chain(process)
    # A walk on the pairs would have to restart from a place that depends on where it was.
    if not isinstance(process.layout.network, Network) or process.events.keeps_gate_at_restart:
        return Stepped(process)
    with _refused_if_none_reacts():
        pairs = pair_walk(process)
    return Stepped(Process(pairs.layout, ALWAYS_OPEN), process, pairs)


@contextlib.contextmanager
def _refused_if_none_reacts() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise InputError("With this motion and this gate, no walker can reach a target and react.") from None


def _on_chain(process: Process) -> Stepped:
    layout = process.layout
    if has_too_many_restarts(layout):
        raise InputError(
            "With this gate or this motion, a simulation cannot reset to so many starts on so large a "
            "network. Use fewer starts, or solve."
        )
    chain = chain_of(process, with_loops=True)
    transitions = chain.transitions
    width = chain.initial.size
    order = _by_source(chain)
    indptr = np.searchsorted(transitions.sources[order], np.arange(width + 1)).astype(np.int32)
    topology = Topology(indptr, transitions.destinations[order], Labels(range(width)), True, True)
    starts = np.flatnonzero(support(chain.initial)).astype(np.int32)
    places = Places(starts, np.arange(chain.size, width - 1, dtype=np.int32), layout.targets)
    setup = Setup(Starts(chain.initial[starts]), Waiting((SetByRates(),), width), places)
    with _refused_if_none_reacts():
        on_chain = layout_of(Network(chain.rates[order], topology), setup)
    return Stepped(Process(on_chain, ALWAYS_OPEN), process, chain)


def _by_source(chain: Chain) -> Nodes:
    return np.argsort(chain.transitions.sources, kind="stable")
