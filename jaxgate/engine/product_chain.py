"""The engine's own chain of (node, gate state). The theory builds another, so their agreement is a test."""

import numpy as np
import scipy.sparse as sp

from .._types import Nodes, Vector
from ..markov.chain import SparseChain, reachable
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
    size = nodes * states
    # The exits come after the states: each target, and then "lost".
    number = np.append(np.arange(size), np.full(states, size + targets)).reshape(nodes + 1, states)
    target, state = np.nonzero(np.broadcast_to(is_open, (targets, states)))
    reacting = nodes - targets + target, state
    if hazards.reaction_rate is None:
        number[reacting] = size + target

    last = moves.indptr[nodes]
    rows = np.repeat(np.arange(nodes), np.diff(moves.indptr[: nodes + 1]))
    before, after = np.nonzero(flips)
    here = number[:-1]
    kinds = [
        (number[rows], number[moves.indices[:last]], (rates[rows] * moves.data[:last])[:, None]),
        (here[:, before], here[:, after], flips[before, after][None]),
        (here, number[-1:], hazards.decay_on(np.arange(nodes))[:, None]),
    ]
    if hazards.reaction_rate is not None:
        kinds.append((number[reacting], size + target, np.full(targets, hazards.reaction_rate)[target]))
    if hazards.may_reset:
        regate = np.tile(initial, (states, 1)) if hazards.reset_gate else np.eye(states)
        before, after = np.nonzero(regate)
        homeward = np.multiply.outer(hazards.reset * moves.data[last:], regate[before, after])
        kinds.append((here[:, None, before], number[moves.indices[last:]][None, :, after], homeward[None]))
    spread = [np.broadcast_arrays(*kind) for kind in kinds]
    sources, destinations, values = (np.concatenate([x.ravel() for x in part]) for part in zip(*spread))

    width = size + targets + 1
    shares = np.bincount(number.ravel(), np.outer(begin, initial).ravel(), width)
    kept = (sources < size) & (sources != destinations) & (values > 0)
    whole = sp.csr_array((values[kept], (sources[kept], destinations[kept])), shape=(width, width))
    live = np.flatnonzero(reachable(whole, np.flatnonzero(shares))[:size])
    from_live = whole[live]
    return SparseChain(from_live[:, live], from_live[:, size:], shares[live], shares[size:]), live
