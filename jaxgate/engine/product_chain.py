"""The engine's own chain of (node, gate state). The theory builds another, so their agreement is a test."""

import numpy as np
import scipy.sparse as sp

from .._types import Nodes, Vector
from ..markov.chain import SparseChain, reachable, without_diagonal
from ..model.gate import Kinetics


def product_chain(
    moves: sp.csr_array, targets: int, rates: Vector, gate: Kinetics, begin: Vector
) -> tuple[SparseChain, Nodes]:
    """The states that can be entered from `begin`, which like `rates` is by node of `Moves.matrix`.

    With them comes the number of each, which is node * gate states + gate state.
    """
    flips, initial, is_open = gate.in_use()
    nodes = rates.size
    states = is_open.size
    hops = sp.diags_array(rates) @ moves[:nodes]
    both = sp.kron(hops[:, :nodes], sp.eye_array(states)) + sp.kron(sp.eye_array(nodes), sp.csr_array(flips))
    both = without_diagonal(both)
    lost = np.repeat(hops[:, [nodes]].toarray()[:, 0], states)
    reacting = np.flatnonzero(np.outer(np.arange(nodes) >= nodes - targets, is_open))
    ends = sp.csr_array(
        (np.ones(reacting.size), (reacting, reacting // states - (nodes - targets))),
        shape=(nodes * states, targets),
    )
    shares = np.outer(begin[:nodes], initial).ravel()
    exits = sp.hstack([both @ ends, sp.csr_array(lost[:, None])], format="csr")
    live = np.setdiff1d(np.arange(shares.size), reacting, assume_unique=True)
    chain = SparseChain(both, exits, shares, np.append(shares @ ends, begin[nodes])).only(live)
    entered = np.flatnonzero(reachable(chain.rates, np.flatnonzero(chain.begin)))
    return (chain, live) if entered.size == live.size else (chain.only(entered), live[entered])
