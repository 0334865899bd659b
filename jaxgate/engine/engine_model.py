"""A process together with what a run asks of it. Every stepper and the chooser start from this."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from ..base.types import Vector
from ..laws.parametric import Deterministic, Exponential
from ..markov.chain import without_diagonal
from ..markov.sparse import can_solve
from ..model.chain import Chain, chain_of, has_too_many_restarts
from ..model.events import REACTED, Events
from ..model.kinetics import Kinetics
from ..model.moves import Moves
from ..model.process import Process
from ..model.unbounded import Hypercubic
from ..model.waiting import Waiting
from ..model.walk import Layout
from ..tracing.arrays import replaced
from .hops.hop_table import Steps
from .recorder import Projection

# A chain of up to this many states is solved densely in less time than trial walkers take.
_SMALL_CHAIN = 200
# The spare room in a table is free on a CPU, but must be sent to an accelerator, which so gets far less.
_LESS_ROOM_ON_ACCELERATOR = 512
# A dense solve is trusted if its residual, with this allowance for rounding, is within 1% of the right side.
_ROUNDING = 1e-14
_TRUSTED = 0.99


class Workload(NamedTuple):
    """Estimates of what one walker does."""

    hops: float
    visits: float  # To targets, and interruptions.
    time: float | None = None  # None in a guess from the edges alone.


@dataclasses.dataclass(frozen=True, eq=False)
class EngineModel:
    """A process, and the demands of one run on it.

    The hops of the process do not depend on its gate. `chain_walk.py` rewrites a process in which they do.
    """

    process: Process
    _: dataclasses.KW_ONLY
    is_accelerator: bool = False
    is_traced: bool = False  # Whether the run is under `jit`, `vmap` or `grad`, as its entry point found.
    is_strict: bool = False  # Whether the user has set a budget of hops, which no step may pass.
    is_plain: bool = False  # Whether a traced run takes and times each hop singly, whatever its waits.
    count_only: bool = False  # Whether every wait is 1, so that times are numbers of hops.
    projection: Projection | None = None  # A run that records has one.

    @property
    def layout(self) -> Layout:
        return self.process.layout

    @property
    def gate(self) -> Kinetics:
        return self.process.gate

    @functools.cached_property
    def events(self) -> Events:
        return self.process.events

    @functools.cached_property
    def waits(self) -> Waiting:
        """The laws of the waits on the transit nodes."""
        return _unit_waits(self.layout.transit.size) if self.count_only else self.layout.waits()

    @functools.cached_property
    def dwells(self) -> Waiting:
        """The laws of the waits on the targets.

        A traced run in which no walker stays on a target leaves them out, and so needs no derivative of them.
        """
        is_unused = self.is_traced and not self.is_gated
        return _unit_waits(len(self.layout.targets)) if is_unused else self.layout.dwells()

    @functools.cached_property
    def is_gated(self) -> bool:
        """Whether a walker may reach a target and not react at once."""
        return self.gate.can_close() or self.events.lead_to(REACTED)

    @property
    def is_unbounded(self) -> bool:
        return self.layout.reach is None

    @property
    def counts_hops_for_gate(self) -> bool:
        """Whether the gate flips at each hop, so that a lane must count the hops since it saw the gate."""
        return self.gate.over_hop() is not None

    @property
    def _counts_across_restarts(self) -> bool:
        return self.counts_hops_for_gate and self.events.keeps_gate_at_restart

    @property
    def follows_sites(self) -> bool:
        """Whether a lane knows its site on an unbounded lattice. Most walks on the line need less."""
        return isinstance(self.layout.network, Hypercubic) or (
            self.is_unbounded and self._counts_across_restarts
        )

    @property
    def is_recorded(self) -> bool:
        return self.projection is not None

    @property
    def follows_edges(self) -> bool:
        """Whether each step must be one whole hop, from a table that tells its edge.

        A recorder needs that. So does a traced run on an accelerator, whose sums may differ in their last
        bits from call to call: that would move whole rows of a hop table.
        """
        return self.is_recorded or (self.is_traced and self.is_accelerator)

    @property
    def times_each_step(self) -> bool:
        """Whether every wait must be drawn by itself, because it matters in which one something happens."""
        counts_cut_hops = (self.is_strict and self.events.interrupts) or self._counts_across_restarts
        is_replayed_singly = self.is_traced and (self.is_plain or self.events.interrupts)
        has_local_rate = self.events.local_rate() is not None
        return self.is_recorded or is_replayed_singly or has_local_rate or counts_cut_hops

    @property
    def has_fixed_rounds(self) -> bool:
        """Whether the length of a round is compiled in. Otherwise one program serves every scheme."""
        return self.is_accelerator or self.is_recorded or self.is_traced

    @property
    def less_room(self) -> int:
        """The divisor of the spare room that lets tables of many sizes share compiled code."""
        return _LESS_ROOM_ON_ACCELERATOR if self.is_accelerator else 1

    @property
    def has_chain(self) -> bool:
        """Whether the states and transitions of the chain of (node, gate state) are few enough to list."""
        return bool(self.gate.states) and not has_too_many_restarts(self.layout)

    @functools.cached_property
    def hops(self) -> Steps:
        """Where one hop takes a walker, as a matrix on the host. A traced run has only its pattern."""
        moves = self.process.moves()
        if self.is_traced:
            moves = moves._replace(probabilities=np.ones(len(moves.rows)))
        return Steps(moves.matrix(), moves.transit, moves.targets + 1)

    @functools.cached_property
    def moves(self) -> Moves:
        """The same as a list, which may be traced. Only a recorded or a traced run keeps it."""
        return self.process.moves()

    @functools.cached_property
    def guess(self) -> Workload:
        """A workload from Kac's formula, as if all edges had one weight."""
        probabilities, nodes, stops, *_ = self.hops
        columns = probabilities.indices
        arrivals = np.count_nonzero((columns >= nodes) & (columns < nodes + stops - 1))
        return Workload(probabilities.nnz / max(1, int(arrivals)), 1.0)

    @functools.cached_property
    def bounds(self) -> Workload | None:
        """Bounds on the mean workload from any state. Only a small Markov chain gives them."""
        states = self.layout.nodes.size * len(self.gate.states)
        if self.is_unbounded or self.count_only or not 0 < states <= _SMALL_CHAIN:
            return None
        rates = self.process.waits().rates()
        if rates is None:
            return None
        time = _longest_stay(chain_of(self.process))
        hops = time * float(np.max(rates) + self.events.uniform_rate())
        return Workload(hops, hops, time)

    def chain_at(self, rates: Vector) -> Chain:
        """Return the chain that the process would be if its nodes had exponential waits at these `rates`."""
        by_node = np.ones(self.layout.waiting.size)
        by_node[self.layout.nodes] = rates
        waiting = Waiting((replaced(Exponential(), rate=by_node),), by_node.size)
        return chain_of(Process(dataclasses.replace(self.layout, waiting=waiting), self.gate))

    def is_solvable(self) -> bool:
        """Return whether the exact solver can take the model, so that advice may name it."""
        if self.is_unbounded or not self.gate.states:
            return bool(self.gate.states)
        transit = self.layout.transit.size
        rows = self.process.moves().matrix()[:transit]
        absorption = rows[:, transit:].sum(axis=1)
        return can_solve(without_diagonal(rows[:, :transit]), absorption, self.gate.entered().size)


def _unit_waits(nodes: int) -> Waiting:
    return Waiting((Deterministic(1.0),), nodes)


def _longest_stay(chain: Chain) -> float:
    """Return a bound on the mean time that is left from any state of a small chain, or inf."""
    size = chain.size
    width = chain.initial.size
    entries = chain.transitions.sources * width + chain.transitions.destinations
    rates = np.bincount(entries, np.asarray(chain.rates), size * width).reshape(size, width)
    matrix = np.diag(rates.sum(axis=1)) - rates[:, :size]
    try:
        times = np.linalg.solve(matrix, np.ones(size))
    except np.linalg.LinAlgError:
        return np.inf
    # On a stiff chain the solve loses its digits, which the residual shows.
    rounding = _ROUNDING * np.abs(matrix) @ np.abs(times)
    is_trusted = np.all(matrix @ times - rounding > _TRUSTED)
    return float(times.max(initial=0)) / _TRUSTED if is_trusted else np.inf
