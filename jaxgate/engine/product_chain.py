"""The engine's own chain of (node, gate state). The theory builds another, so their agreement is a test."""

import numpy as np
import scipy.sparse as sp

from .._types import Nodes, Vector
from ..markov.chain import SparseChain, reachable, without_diagonal
from ..model.gate import Kinetics
from ..model.hazards import Hazards


def product_chain(
    moves: sp.csr_array, targets: int, rates: Vector, gate: Kinetics, begin: Vector, hazards: Hazards
) -> tuple[SparseChain, Nodes]:
    """The states that can be entered from `begin`, which like `rates` is by node of `Moves.matrix`.

    With them comes the number of each, which is node * gate states + gate state.
    """
    flips, initial, is_open = gate.in_use()
    nodes = rates.size
    states = initial.size
    hops = sp.diags_array(rates) @ moves[:nodes]
    both = sp.kron(hops[:, :nodes], sp.eye_array(states)) + sp.kron(sp.eye_array(nodes), sp.csr_array(flips))
    if hazards.may_reset:
        homeward = sp.csr_array(np.full((nodes, 1), hazards.reset)) @ moves[[nodes]][:, :nodes]
        both += sp.kron(
            homeward, sp.csr_array(np.tile(initial, (states, 1)) if hazards.reset_gate else np.eye(states))
        )
    both = without_diagonal(both)
    lost = np.repeat(hops[:, [nodes]].toarray()[:, 0] + hazards.decay_on(np.arange(nodes)), states)
    first = (nodes - targets) * states
    reacting = first + np.flatnonzero(np.broadcast_to(is_open, (targets, states)))
    ends = sp.csr_array(
        (np.ones(reacting.size), (reacting, (reacting - first) // states)), shape=(nodes * states, targets)
    )
    shares = np.outer(begin[:nodes], initial).ravel()
    if hazards.reaction_rate is None:
        reactions = both @ ends
        at_once = shares @ ends
        live = np.setdiff1d(np.arange(shares.size), reacting, assume_unique=True)
    else:
        reactions = ends @ sp.diags_array(np.full(targets, hazards.reaction_rate))
        at_once = np.zeros(targets)
        live = np.arange(shares.size)
    exits = sp.hstack([reactions, sp.csr_array(lost[:, None])], format="csr")
    chain = SparseChain(both, exits, shares, np.append(at_once, begin[nodes])).only(live)
    entered = np.flatnonzero(reachable(chain.rates, np.flatnonzero(chain.begin)))
    return (chain, live) if entered.size == live.size else (chain.only(entered), live[entered])
