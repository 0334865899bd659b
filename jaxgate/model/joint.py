"""With exponential waits, (node, gate state) is itself a Markov chain."""

import functools

import numpy as np
import scipy.sparse as sp

from .._types import Nodes, Vector
from ..markov.chain import Chain, log_balance, reachable, without_diagonal
from ..markov.solution import Solution
from .gate import ALWAYS_OPEN, Kinetics
from .moves import Moves


def joint_chain(
    moves: sp.csr_array, targets: int, rates: Vector, gate: Kinetics, begin: Vector
) -> tuple[Chain, Nodes]:
    """The states that can be entered from `begin`, which like `rates` is by node of `Moves.matrix`.

    With them comes the number of each, which is node * gate states + gate state.
    """
    flips, initial, is_open = gate.in_use()
    nodes, states = rates.size, is_open.size
    hops = sp.diags_array(rates) @ moves[:nodes]
    both = sp.kron(hops[:, :nodes], sp.eye_array(states)) + sp.kron(sp.eye_array(nodes), sp.csr_array(flips))
    both, lost = without_diagonal(both), np.repeat(hops[:, [nodes]].toarray()[:, 0], states)
    reacting = np.flatnonzero(np.outer(np.arange(nodes) >= nodes - targets, is_open))
    ends = sp.csr_array(
        (np.ones(reacting.size), (reacting, reacting // states - (nodes - targets))),
        shape=(nodes * states, targets),
    )
    shares = np.outer(begin[:nodes], initial).ravel()
    exits = sp.hstack([both @ ends, sp.csr_array(lost[:, None])], format="csr")
    live = np.setdiff1d(np.arange(shares.size), reacting, assume_unique=True)
    chain = Chain(both, exits, shares, np.append(shares @ ends, begin[nodes])).only(live)
    entered = np.flatnonzero(reachable(chain.rates, np.flatnonzero(chain.begin)))
    return (chain, live) if entered.size == live.size else (chain.only(entered), live[entered])


class HostWalk:
    """A network's moves on the host, with the chains that were last solved for it."""

    def __init__(self, moves: Moves):
        self.moves = moves
        self._solved: dict[bytes, Solution] = {}

    def __reduce__(self) -> tuple[type["HostWalk"], tuple[Moves]]:
        return HostWalk, (self.moves,)

    @functools.cached_property
    def matrix(self) -> sp.csr_array:
        return self.moves.matrix()

    def solution(self, rates: Vector, gate: Kinetics) -> Solution:
        """That of the gated walk, with these rates of leaving each node."""
        return self._solution(rates, gate, self.moves.nodes)

    def leg(self, transit_rates: Vector, leg: int) -> Solution:
        rates = np.append(transit_rates, np.ones(self.moves.targets))
        return self._solution(rates, ALWAYS_OPEN, self.moves.transit + leg - 1 if leg else self.moves.nodes)

    def _can_ripple(self, gate: Kinetics) -> bool:
        """A cycle ripples only if it is long, and far from detailed balance."""
        hops, flips = self.matrix[: self.moves.nodes, : self.moves.nodes], sp.csr_array(gate.in_use()[0])
        return any(x.shape[0] > 6 and log_balance(without_diagonal(x), 1.0) is None for x in (hops, flips))

    def _solution(self, rates: Vector, gate: Kinetics, row: int) -> Solution:
        key = b"|".join(np.asarray(x).tobytes() for x in (rates, row, *gate.in_use()))
        if (solution := self._solved.get(key)) is None:
            begin = self.matrix[[row]].toarray()[0]
            chain = joint_chain(self.matrix, self.moves.targets, rates, gate, begin)[0]
            solution = Solution(chain, self._can_ripple(gate))
            self._solved = dict([*self._solved.items(), (key, solution)][-2:])
        return solution
