"""With exponential waits, (node, gate state) is a continuous-time Markov chain. It is built here alone."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float

from ..base.types import Nodes, Parameter, Stored, Tree
from ..laws.parametric import Exponential
from ..markov.chain import SparseChain, without_diagonal
from ..markov.survey import log_balance
from ..tracing.arrays import namespace, summed_by
from ..tracing.trees import ByContent
from .events import LOST, REACTED, START, Event
from .moves import Moves, are_hops, flips_of_moves
from .process import Process
from .unbounded import Unbounded
from .walk import Layout

_MOST_RESTARTS = 2 * 10**6


@dataclasses.dataclass(frozen=True, eq=False)
class Transitions(ByContent):
    """Which state leads to which. The exits are numbered after the states: each target, and then "lost"."""

    sources: Nodes
    destinations: Nodes
    size: int  # The number of states.
    places: Nodes  # By state: its row of `Moves` times the number of gate states, plus its gate state.
    gate_states: int
    moves: Nodes  # The hops come first. This is the move that each of them makes.

    @property
    def kinds(self) -> Nodes:
        """The gate's state in each state."""
        return np.asarray(self.places % self.gate_states)

    def identifying(self) -> Tree:
        return self.sources, self.destinations, self.size, self.places, self.gate_states, self.moves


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
        pattern = self.transitions
        values = np.asarray(self.rates, float), np.asarray(self.initial, float)
        chain = SparseChain.listed((pattern.sources, pattern.destinations), *values, pattern.kinds)
        return chain._replace(names=pattern.places).in_use()


class _Rates(NamedTuple):
    """Transitions of one kind. The three parts broadcast together."""

    sources: np.ndarray
    destinations: np.ndarray
    rates: Parameter


def chain_of(process: Process, leg: int = 0, with_loops: bool = False) -> Chain:
    """Build the chain of a process whose waits are exponential.

    It begins at the start or, for `leg` 1 + k, with a hop from target k. Transitions that change nothing are
    left out, unless `with_loops`.
    """
    moves = process.moves()
    gate = _gate_in_use(process, moves.targets)
    number = _numbering(moves, gate.is_reactive & (not process.events.lead_to(REACTED)))
    size = int(number[-1, 0]) - moves.targets
    states = number[:-1]

    rows = np.asarray(moves.rows)
    columns = np.asarray(moves.columns)
    hops = np.flatnonzero(rows < moves.nodes)
    hop_rates = process.hop_rates(moves)[hops]
    if process.moves_depend_on_gate:
        hop_rates = hop_rates[:, gate.states]
    hopping = _Rates(number.take(rows[hops], axis=0), number.take(columns[hops], axis=0), hop_rates)
    over_hop = process.gate.over_hop()
    if over_hop is not None:
        hopping = _with_flips(hopping, flips_of_moves(over_hop, are_hops(process.layout, moves)[hops]))
    kinds = [
        hopping,
        _Rates(states[:, gate.before], states[:, gate.after], gate.flips),
        *(_transitions(event, moves, gate, number) for event in process.events.each),
    ]

    sources, destinations, rates = _flattened(kinds)
    is_kept = (sources < size) & ((sources != destinations) | with_loops)
    first = np.flatnonzero(rows == (moves.transit + leg - 1 if leg else moves.nodes))
    probabilities = (moves.probabilities[first][:, None] * gate.initial).ravel()
    initial = summed_by(number[columns[first]].ravel(), probabilities, size + moves.targets + 1)
    places = (np.arange(moves.nodes)[:, None] * len(process.gate.states) + gate.states[None])[states < size]
    made = np.repeat(hops.astype(np.int32), gate.states.size ** (1 if over_hop is None else 2))
    made = made[is_kept[: made.size]]
    pattern = Transitions(
        sources[is_kept], destinations[is_kept], size, places, len(process.gate.states), made
    )
    return Chain(rates[np.flatnonzero(is_kept)], initial, pattern)


class _GateInUse(NamedTuple):
    """The states of a gate that a walker can enter, and the flips between them."""

    states: Nodes
    initial: Parameter  # By start, or in one row for all.
    is_reactive: np.ndarray  # By (target, state).
    before: Nodes
    after: Nodes
    flips: Parameter  # The rate from each `before` to its `after`: by node, or in one row for all.


def _gate_in_use(process: Process, targets: int) -> _GateInUse:
    gate = process.gate
    states, rates, initial, can_flip = gate.reachable()
    before, after = np.nonzero(can_flip)
    is_reactive = np.broadcast_to(gate.reactive_on()[:, states], (targets, states.size))
    by_start = gate.by_node(initial, process.layout.places.starts)
    flips = gate.by_node(rates, process.layout.nodes)[:, before, after]
    return _GateInUse(states, by_start, is_reactive, before, after, flips)


def _with_flips(hops: _Rates, flips: Float[Stored, "moves states states"]) -> _Rates:
    """Let each of the `hops` lead to each state of the gate, with these probabilities."""
    return _Rates(hops.sources[:, :, None], hops.destinations[:, None], hops.rates[:, :, None] * flips)


def _transitions(event: Event, moves: Moves, gate: _GateInUse, number: np.ndarray) -> _Rates:
    """Return the transitions of one event, between states that are numbered as by `_numbering`."""
    states = number[:-1]
    lost = number[-1:]
    if event.destination is LOST:
        return _Rates(states, lost, (event.rate * np.ones(moves.nodes))[:, None])
    if event.destination is REACTED:
        target, state = np.nonzero(gate.is_reactive)
        exits = lost[0, 0] - moves.targets + target
        return _Rates(
            states[moves.transit + target, state], exits, (event.rate * np.ones(moves.targets))[target]
        )
    to_starts = np.flatnonzero(np.asarray(moves.rows) == moves.nodes)
    starts = number[np.asarray(moves.columns)[to_starts]]
    rates = event.rate * moves.probabilities[to_starts][None, :, None]
    if not event.redraws_gate:
        return _Rates(states[:, None], starts[None], rates)
    redrawn = rates[..., None] * gate.initial[None, :, None]
    return _Rates(states[:, None, :, None], starts[None, :, None, :], redrawn)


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


def why_no_chain(layout: Layout) -> str | None:
    """Return the reason why a walk is no finite Markov chain, or None if it is one."""
    if isinstance(layout.network, Unbounded):
        return f"{layout.network.name} has infinitely many sites"
    other = next((law for law in layout.everywhere().laws if type(law) is not Exponential), None)
    return None if other is None else f"its {type(other).__name__} waits are not exponential"


def most_states(process: Process) -> int:
    """Return a bound on the number of states of the chain, without building it."""
    return process.layout.nodes.size * process.gate.reachable().states.size


def has_too_many_restarts(layout: Layout) -> bool:
    """Return whether the chain would be too large, as every state has a transition to every start."""
    restarts = layout.nodes.size * (layout.places.starts.size - 1)
    return layout.events.lead_to(START) and restarts > _MOST_RESTARTS


def can_ripple(process: Process) -> bool:
    """Return whether the curves may oscillate. That takes a long cycle, far from detailed balance."""
    if process.events.may_lead_to(START) or process.moves_depend_on_gate or not process.gate.is_independent:
        return True
    moves = process.moves()
    hops = moves.matrix()[: moves.nodes, : moves.nodes]
    flips = sp.csr_array(process.gate.in_use()[0])
    return any(x.shape[0] > 6 and log_balance(without_diagonal(x), 1.0) is None for x in (hops, flips))
