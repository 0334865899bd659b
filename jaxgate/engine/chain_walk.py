"""Motion that depends on the gate, as a plain walk on the chain of (node, gate state).

The gate cannot then be left undrawn between visits, so each flip is a hop of that walk.
"""

from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.types import Nodes
from ..inputs.labels import Labels
from ..model.chain import Chain, chain_of, has_too_many_restarts
from ..model.gate import ALWAYS_OPEN
from ..model.moves import edges_in_use
from ..model.network import Network, Topology
from ..model.process import Process
from ..model.waiting import Waiting
from ..model.walk import Places, SetByRates, Setup, Starts, layout_of
from ..tracing.arrays import support
from .recorder import Projection, projection_of


class Stepped(NamedTuple):
    """The process that the engine steps. If it is a walk on the `chain` of another, that is `given` too."""

    process: Process
    given: Process | None = None
    chain: Chain | None = None

    def projection(self) -> Projection:
        """Return what the engine's moves and states are on the user's network."""
        own = projection_of(self.process.layout, self.process.gate)
        if self.given is None or self.chain is None:
            return own
        layout = self.given.layout
        assert isinstance(layout.network, Network)
        transitions = self.chain.transitions
        # The last entry of each table is what -1 finds.
        edge_of_move = np.append(edges_in_use(layout), -1)
        moves = np.full(transitions.sources.size, -1)
        moves[: transitions.moves.size] = np.where(
            transitions.moves < edge_of_move.size, transitions.moves, -1
        )
        edges = np.append(edge_of_move[moves][_by_source(self.chain)], -1)[own.edges]
        states = len(self.given.gate.states)
        row, state = np.divmod(transitions.places, states)
        by_state = np.append(layout.nodes[row] * states + state, -1)
        places = by_state[np.minimum(own.places // own.shape[2], transitions.size)]
        return Projection(
            edges, own.waits_on, places, (layout.network.weights.size, layout.network.nodes, states)
        )


def stepped(process: Process) -> Stepped:
    """Return the process itself or, if its moves depend on its gate, the ungated walk on its chain."""
    if not process.moves_depend_on_gate:
        return Stepped(process)
    layout = process.layout
    if has_too_many_restarts(layout):
        raise InputError(
            "With mobility or network_in, a simulation cannot reset to so many starts on so large a network. "
            "Use fewer starts, or solve."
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
    try:
        on_chain = layout_of(Network(chain.rates[order], topology), setup)
    except InputError:
        raise InputError(
            "With this mobility and this gate, no walker can reach a target and react."
        ) from None
    return Stepped(Process(on_chain, ALWAYS_OPEN), process, chain)


def _by_source(chain: Chain) -> Nodes:
    return np.argsort(chain.transitions.sources, kind="stable")
