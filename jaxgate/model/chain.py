"""With exponential waits, (node, gate state) is a continuous-time Markov chain. It is built here alone."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from ..base.types import Nodes, Parameter, Stored, Tree
from ..markov.chain import SparseChain, log_balance, reachable, without_diagonal
from ..tracing.arrays import is_traced, namespace, summed_by
from ..tracing.trees import ByContent
from .gate import Kinetics
from .moves import Moves, moves_of, rates_by_state
from .walk import Layout

_MOST_RESETS = 2 * 10**6


@dataclasses.dataclass(frozen=True, eq=False)
class Transitions(ByContent):
    """Which state leads to which. The exits are numbered after the states: each target, and then "lost"."""

    sources: Nodes
    destinations: Nodes
    size: int  # The number of states.
    places: Nodes  # By state: its row of `Moves` times the number of gate states, plus its gate state.
    moves: Nodes  # The hops come first. This is the move that each of them makes.

    def identifying(self) -> Tree:
        return self.sources, self.destinations, self.size, self.places, self.moves


class Chain(eqx.Module):
    """Its pattern is fixed, and its values are a JAX function of the model's parameters."""

    rates: Float[Stored, " transitions"]
    initial: Float[Stored, " states_and_exits"]  # Walkers that begin on an exit end at once.
    transitions: Transitions = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.transitions.size

    def sparse(self) -> SparseChain:
        """On the host, with only the states that can be entered and left."""
        size = self.size
        initial = np.asarray(self.initial, float)
        ends = self.transitions.sources, self.transitions.destinations
        rates = sp.csr_array((np.asarray(self.rates, float), ends), shape=(size, initial.size))
        rates.eliminate_zeros()
        parts = rates[:, :size], rates[:, size:], initial[:size], initial[size:]
        chain = SparseChain(*parts, self.transitions.places)
        entered = reachable(chain.rates, np.flatnonzero(chain.begin))
        return (chain if entered.all() else chain.only(np.flatnonzero(entered))).without_closed_sets()


class _Rates(NamedTuple):
    """Transitions of one kind. The three parts broadcast together."""

    sources: np.ndarray
    destinations: np.ndarray
    rates: Parameter


def chain_of(layout: Layout, gate: Kinetics, leg: int = 0, with_loops: bool = False) -> Chain:
    """The chain of a walk whose waits are exponential.

    It begins at the start or, for `leg` 1 + k, with a hop from target k. Transitions that change nothing are
    left out, unless `with_loops`.
    """
    moves = moves_of(layout)
    hazards = layout.hazards
    if is_traced(gate):
        used = np.arange(len(gate.states))
        flips: Parameter = gate.rates
        gate_initial: Parameter = gate.initial()
        before, after = np.nonzero(~np.eye(used.size, dtype=bool))
    else:
        used = gate.entered()
        flips, gate_initial, _ = gate.in_use()
        before, after = np.nonzero(flips)
    is_reactive = np.broadcast_to(gate.reactive_on()[:, used], (moves.targets, used.size))
    number = _numbering(moves, is_reactive & (hazards.reaction_rate is None))
    size = int(number[-1, 0]) - moves.targets
    states = number[:-1]

    rows = np.asarray(moves.rows)
    columns = np.asarray(moves.columns)
    hops = np.flatnonzero(rows < moves.nodes)
    kinds = [
        _Rates(number[rows[hops]], number[columns[hops]], _hop_rates(layout, moves, hops, gate, used)),
        _Rates(states[:, before], states[:, after], flips[before, after][None]),
    ]
    if hazards.decay is not None:
        kinds.append(_Rates(states, number[-1:], hazards.decay_on(layout.nodes)[:, None]))
    if hazards.reaction_rate is not None:
        target, state = np.nonzero(is_reactive)
        by_target = hazards.reaction_rate * np.ones(moves.targets)
        kinds.append(_Rates(states[moves.transit + target, state], size + target, by_target[target]))
    if hazards.reset is not None:
        starts = np.flatnonzero(rows == moves.nodes)
        rates = hazards.reset * moves.probabilities[starts][None, :, None, None]
        homes = number[columns[starts]]
        if hazards.reset_gate:
            redrawn = rates * gate_initial[None, None, None]
            kinds.append(_Rates(states[:, None, :, None], homes[None, :, None, :], redrawn))
        else:
            kinds.append(_Rates(states[:, None], homes[None], rates[..., 0]))

    sources, destinations, rates = _flattened(kinds)
    kept = np.flatnonzero((sources < size) & ((sources != destinations) | with_loops))
    first = np.flatnonzero(rows == (moves.transit + leg - 1 if leg else moves.nodes))
    probabilities = (moves.probabilities[first][:, None] * gate_initial[None]).ravel()
    initial = summed_by(number[columns[first]].ravel(), probabilities, size + moves.targets + 1)
    places = (np.arange(moves.nodes)[:, None] * len(gate.states) + used[None])[states < size]
    made = hops[kept[kept < hops.size * used.size] // used.size]
    return Chain(rates[kept], initial, Transitions(sources[kept], destinations[kept], size, places, made))


def _hop_rates(layout: Layout, moves: Moves, hops: Nodes, gate: Kinetics, used: Nodes) -> Parameter:
    """By (hop, gate state)."""
    if layout.motion is not None:
        return rates_by_state(layout, moves)[hops][:, layout.motion.named.columns(gate.states)[used]]
    leaving = layout.everywhere().rates()
    assert leaving is not None
    return (leaving[np.asarray(moves.rows)[hops]] * moves.probabilities[hops])[:, None]


def _flattened(kinds: list[_Rates]) -> _Rates:
    xp = namespace([kind.rates for kind in kinds])
    shapes = [np.broadcast_shapes(*map(np.shape, kind)) for kind in kinds]
    return _Rates(
        np.concatenate([np.broadcast_to(kind.sources, shape).ravel() for kind, shape in zip(kinds, shapes)]),
        np.concatenate(
            [np.broadcast_to(kind.destinations, shape).ravel() for kind, shape in zip(kinds, shapes)]
        ),
        xp.concatenate([xp.broadcast_to(kind.rates, shape).ravel() for kind, shape in zip(kinds, shapes)]),
    )


def _numbering(moves: Moves, reacts_at_once: np.ndarray) -> np.ndarray:
    """By (node, gate state), the number of its state or of its exit. The last node is "lost"."""
    exit_of_node = np.arange(moves.nodes + 1)[:, None] - moves.transit
    is_exit = (exit_of_node == moves.targets) | np.pad(reacts_at_once, ((moves.transit, 1), (0, 0)))
    state = np.cumsum(~is_exit).reshape(is_exit.shape) - 1
    return np.where(is_exit, np.count_nonzero(~is_exit) + exit_of_node, state).astype(np.int32)


def has_too_many_resets(layout: Layout) -> bool:
    """Whether the chain would be too large, as every state has a transition to every start."""
    resets = layout.nodes.size * (layout.places.starts.size - 1)
    return layout.hazards.reset is not None and resets > _MOST_RESETS


def can_ripple(layout: Layout, gate: Kinetics) -> bool:
    """Whether its curves may oscillate. That takes a long cycle, far from detailed balance."""
    if layout.hazards.may_reset or layout.motion is not None:
        return True
    moves = moves_of(layout)
    hops = moves.matrix()[: moves.nodes, : moves.nodes]
    flips = sp.csr_array(gate.in_use()[0])
    return any(x.shape[0] > 6 and log_balance(without_diagonal(x), 1.0) is None for x in (hops, flips))
