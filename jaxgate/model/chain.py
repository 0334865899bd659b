"""With exponential waits, (node, gate state) is a continuous-time Markov chain. It is built here alone."""

import dataclasses

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from .._arrays import is_traced, namespace, summed_by
from .._trees import ByContent
from .._types import Nodes, Parameter, Stored, Tree
from ..markov.chain import SparseChain, log_balance, reachable, without_diagonal
from .gate import Kinetics
from .moves import Moves


@dataclasses.dataclass(frozen=True, eq=False)
class Transitions(ByContent):
    """Which state leads to which. The exits are numbered after the states: each target, and then "lost"."""

    sources: Nodes
    destinations: Nodes
    size: int  # The number of states.

    def identifying(self) -> Tree:
        return self.sources, self.destinations, self.size


class Chain(eqx.Module):
    """Its pattern is fixed, and its values are a JAX function of the model's parameters."""

    rates: Float[Stored, " transitions"]
    initial: Float[Stored, " states_and_exits"]  # Walkers that begin on an exit end at once.
    transitions: Transitions = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.transitions.size

    def sparse(self) -> SparseChain:
        """On the host, with only the states that can be entered."""
        size = self.size
        initial = np.asarray(self.initial, float)
        ends = self.transitions.sources, self.transitions.destinations
        rates = sp.csr_array((np.asarray(self.rates, float), ends), shape=(size, initial.size))
        rates.eliminate_zeros()
        chain = SparseChain(rates[:, :size], rates[:, size:], initial[:size], initial[size:])
        entered = reachable(chain.rates, np.flatnonzero(chain.begin))
        return chain if entered.all() else chain.only(np.flatnonzero(entered))


def chain_of(moves: Moves, leaving: Parameter, gate: Kinetics, leg: int = 0) -> Chain:
    """The chain of a walk that leaves each node of `moves` at the rate `leaving`.

    It begins at the start or, for `leg` 1 + k, with a hop from target k.
    """
    xp = namespace(moves, leaving, gate)
    if is_traced(gate):
        flips: Parameter = gate.rates
        gate_initial: Parameter = gate.initial()
        is_reactive = np.isin(np.arange(len(gate.states)), gate.reactive)
        before, after = np.nonzero(~np.eye(len(gate.states), dtype=bool))
    else:
        flips, gate_initial, is_reactive = gate.in_use()
        before, after = np.nonzero(flips)
    number = _numbering(moves, is_reactive)
    size = int(number[-1, 0]) - moves.targets

    rows = np.asarray(moves.rows)
    columns = np.asarray(moves.columns)
    hops = np.flatnonzero((rows < moves.nodes) & (rows != columns))
    hop_rates = leaving[rows[hops]] * moves.probabilities[hops]
    sources = np.append(number[rows[hops]], number[:-1, before])
    destinations = np.append(number[columns[hops]], number[:-1, after])
    rates = xp.append(xp.repeat(hop_rates, is_reactive.size), xp.tile(flips[before, after], moves.nodes))
    used = np.flatnonzero(sources < size)

    first = np.flatnonzero(rows == (moves.transit + leg - 1 if leg else moves.nodes))
    probabilities = xp.outer(moves.probabilities[first], gate_initial).ravel()
    initial = summed_by(number[columns[first]].ravel(), probabilities, size + moves.targets + 1)
    return Chain(rates[used], initial, Transitions(sources[used], destinations[used], size))


def _numbering(moves: Moves, is_reactive: np.ndarray) -> np.ndarray:
    """By (node, gate state), the number of its state or of its exit. The last node is "lost"."""
    exit_of_node = np.arange(moves.nodes + 1)[:, None] - moves.transit
    is_exit = (exit_of_node == moves.targets) | ((exit_of_node >= 0) & is_reactive)
    state = np.cumsum(~is_exit).reshape(is_exit.shape) - 1
    return np.where(is_exit, np.count_nonzero(~is_exit) + exit_of_node, state).astype(np.int32)


def can_ripple(moves: Moves, gate: Kinetics) -> bool:
    """Whether its curves may oscillate. That takes a long cycle, far from detailed balance."""
    hops = moves.matrix()[: moves.nodes, : moves.nodes]
    flips = sp.csr_array(gate.in_use()[0])
    return any(x.shape[0] > 6 and log_balance(without_diagonal(x), 1.0) is None for x in (hops, flips))
