"""The engine's own chain of (node, gate state). The theory builds another, so their agreement is a test."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base.types import Nodes, Vector
from ..markov.chain import SparseChain, reachable
from ..model.gate import Kinetics
from ..model.hazards import Hazards


class ProductChain(NamedTuple):
    """A state's number is node * gate states + gate state. The exits come next: each target, then "lost"."""

    sources: Nodes
    destinations: Nodes
    rates: Vector
    shares: Vector  # The initial probability of each state and exit.
    states: int

    def entered(self) -> tuple[SparseChain, Nodes]:
        """The states that can be entered, and with them their numbers."""
        size = self.states
        whole = sp.csr_array((self.rates, (self.sources, self.destinations)), shape=(self.shares.size,) * 2)
        live = np.flatnonzero(reachable(whole, np.flatnonzero(self.shares))[:size])
        from_live = whole[live]
        return SparseChain(
            from_live[:, live], from_live[:, size:], self.shares[live], self.shares[size:]
        ), live

    def longest_stay(self) -> float:
        """A bound on the mean time that is left from any state, or inf. It is for a small chain."""
        width = self.shares.size
        rates = np.bincount(self.sources * width + self.destinations, self.rates, width**2).reshape(width, -1)
        totals = rates.sum(axis=1)
        left = np.flatnonzero(totals)
        if not np.isin(self.destinations[self.destinations < self.states], left).all():
            return np.inf
        matrix = np.diag(totals[left]) - rates[left][:, left]
        try:
            times = np.linalg.solve(matrix, np.ones(left.size))
        except np.linalg.LinAlgError:
            return np.inf
        # On a stiff chain the solve loses its digits, which this shows.
        rounding = 1e-14 * np.abs(matrix) @ np.abs(times)
        return float(times.max(initial=0)) / 0.99 if np.all(matrix @ times - rounding > 0.99) else np.inf


def product_chain(
    moves: sp.csr_array, targets: int, rates: Vector, gate: Kinetics, begin: Vector, hazards: Hazards
) -> ProductChain:
    """`begin` and `rates` are by node of `Moves.matrix`."""
    flips, initial, is_open = gate.in_use()
    nodes = rates.size
    states = initial.size
    size = nodes * states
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
    return ProductChain(sources[kept], destinations[kept], values[kept], shares, size)
