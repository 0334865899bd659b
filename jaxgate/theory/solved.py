"""The exact ungated passage. It is its walk, and the cheapest method that is accurate is chosen on use."""

import contextlib
import dataclasses
import functools

import numpy as np

from ..base.errors import SolverError
from ..base.types import Label, Tree, Vector
from ..inputs.checks import of_type
from ..laws.base import Law
from ..laws.heavy import MittagLeffler, Pareto
from ..laws.parametric import Exponential, Gamma
from ..laws.transform import Traits
from ..markov.chain import log_balance, without_diagonal
from ..markov.solution import Solution
from ..markov.sparse import one_thread
from ..model.chain import Chain, can_ripple, chain_of, has_too_many_restarts
from ..model.edges import is_symmetric
from ..model.gate import Kinetics
from ..model.hazards import NO_HAZARDS, Hazards
from ..model.legs import Legs, Subordinated
from ..model.line import Line
from ..model.motion import require_exponential
from ..model.moves import moves_of
from ..model.network import Network, strengths
from ..model.passage import Passage, known_legs, passage_of
from ..model.process import Process, lower
from ..model.ungated import Ungated
from ..model.waiting import Waiting
from ..model.walk import Layout, Walk, tail_exponents, with_hazards, with_laws
from ..solvers.legs.direct import Direct
from ..solvers.legs.elimination import Elimination
from ..solvers.legs.graph import Graph
from ..solvers.legs.line import LineHops
from ..solvers.legs.modes import Modes
from ..solvers.legs.reduction import Reduction
from ..tracing.arrays import float64, is_traced, known_value
from ..tracing.trees import Deferred

_MOST_REDUCED_TARGETS = 16
# Sharper waiting laws take the transform to points at which a reduction is not checked.
_SHARPEST_REDUCED = 16
# Up to this many nodes, traced weights are always eliminated on the device. Past it the derivative of a long
# elimination takes far longer to compile than the host takes to solve.
_MOST_NODES_ON_DEVICE = 1000


def solve_passage(walk: Walk) -> Passage:
    """The ungated passage of a walk, with no sampling noise. One passage serves every gate.

    Its leaves are those of the walk, so it is differentiable in the weights, the starts and the laws.

    Args:
        walk: The walk.

    Returns:
        A `Passage`, for `ReactionTime`, `lambda_star` or `fit`.

    Raises:
        SolverError: If the accuracy cannot be reached in reasonable time and memory.

    Example:
        >>> passage = jg.solve_passage(jg.Walk(jg.ring(8), start=4, target=0))
        >>> round(float(passage.first.mean()))
        16
    """
    of_type(walk, Walk, "walk")
    passage = passage_of(walk.layout, Solved(walk))
    if not is_traced(walk):
        # The solution is kept, and a refusal should come now.
        _ = passage.ungated.legs
    return passage


class Solved(Ungated, Deferred):
    _walk: Walk

    def _for_compilation(self) -> Ungated:
        return known_legs(self._walk.layout, self.legs)

    @property
    def legs(self) -> Legs:
        layout = self._walk.layout
        if isinstance(layout.network, Line):
            offsets = (layout.places.starts - layout.places.targets[0]).astype(float)
            return Subordinated(LineHops(layout.network, offsets, layout.shares), layout.waiting.at(0))
        return _reduced(layout) or _direct(layout, layout.is_plain)

    @property
    def dwells(self) -> Waiting:
        return self._walk.layout.dwells()

    @property
    def targets(self) -> tuple[Label, ...]:
        return self._walk.targets

    def walk(self) -> Walk:
        return self._walk

    @property
    def hazards(self) -> Hazards:
        layout = self._walk.layout
        return layout.hazards.on(layout.nodes)

    def with_hazards(self, changes: dict[str, Tree]) -> Ungated:
        return Solved(with_hazards(self._walk, dataclasses.replace(self._walk.setup.hazards, **changes)))

    def is_plain(self) -> bool:
        return self._walk.setup.hazards.is_empty and self._walk.setup.motion is None

    def bare(self) -> Ungated:
        bare = Solved(with_hazards(self._walk, NO_HAZARDS))
        return bare.finer() or bare

    def with_dwells(self, dwells: Waiting) -> Ungated:
        if self._walk.setup.motion is not None:
            require_exponential(dwells.laws)
        return Solved(with_laws(self._walk, dwells=dwells))

    def waiting_law(self) -> Law | None:
        network = self._walk.network
        has_rates = isinstance(network, Network) and network.topology.rates
        return None if has_rates else self._walk.layout.waits().shared()

    def with_waiting(self, waiting: Law) -> Ungated:
        if self._walk.setup.motion is not None:
            require_exponential([waiting])
        is_tied = self._walk.layout.everywhere().shared() is not None
        dwells = Waiting((waiting,), len(self.targets)) if is_tied else None
        return Solved(with_laws(self._walk, elsewhere=waiting, dwells=dwells))

    def leg_traits(self) -> Traits:
        return self._walk.layout.waits().traits()

    def unseen_outcomes(self) -> tuple[bool, ...]:
        return ()

    def keeps_network(self) -> bool:
        return isinstance(self._walk.network, Network) and _reduced(self._walk.layout) is None

    def finer(self) -> Ungated | None:
        if isinstance(self._walk.network, Line) or self.keeps_network():
            return None
        layout = self._walk.layout
        return known_legs(layout, _direct(layout))

    def chain_size(self, gate: Kinetics) -> int | None:
        layout = self._walk.layout
        laws = layout.everywhere()
        if isinstance(layout.network, Line) or not all(type(law) is Exponential for law in laws.laws):
            return None
        if has_too_many_restarts(layout):
            return None
        return laws.size * (len(gate.states) if is_traced(gate) else gate.entered().size)

    def chain(self, gate: Kinetics, leg: int = 0) -> Chain:
        return chain_of(lower(self._walk, gate), leg)

    def solution(self, gate: Kinetics, leg: int = 0) -> Solution:
        layout = self._walk.layout

        def solved() -> Solution:
            return Solution(self.chain(gate, leg).sparse(), can_ripple(Process(layout, gate)))

        inputs = (
            _hopping(layout),
            layout.everywhere().rates(),
            gate.in_use(),
            gate.states,
            layout.hazards,
            leg,
        )
        return _network(layout).topology.memo("chain", inputs, solved)


def _network(layout: Layout) -> Network:
    assert isinstance(layout.network, Network)
    return layout.network


def _hopping(layout: Layout) -> tuple[object, ...]:
    """All that decides where a walker goes, on the edges of its network."""
    weights = (
        _network(layout).weights if layout.motion is None else (layout.motion.rates, layout.motion.named)
    )
    return weights, layout.shares, layout.places.starts, layout.places.targets, layout.hazards.may_reset


def _longest_cycle(layout: Layout) -> float:
    """In hops. A walk with detailed balance has no drive, and only goes to and fro."""
    network = _network(layout)
    weights = known_value(network.weights)
    if weights is not None and layout.motion is None:
        matrix = without_diagonal(network.topology.matrix(np.array(weights, float)))
        if log_balance(matrix) is not None:
            return 2.0
    return float(max(2, layout.transit.size + len(layout.targets)))


def _reduced(layout: Layout) -> Legs | None:
    """The legs as a few modes, where those are accurate.

    Their error is absolute, and resets or decay call for tiny values of the transform.
    """
    if not layout.is_plain:
        return None
    waiting = layout.waits()
    if is_traced(_hopping(layout)) or waiting.size == 0 or len(layout.targets) > _MOST_REDUCED_TARGETS:
        return None
    memo = _network(layout).topology.memo
    shared = waiting.shared()
    rates = waiting.rates() if shared is None else np.ones(waiting.size)
    if rates is None or is_traced(rates):
        return None
    if shared is not None and waiting.size <= 2000 and memo("sharp", shared, lambda: _is_sharp(shared)):
        return None
    unit = float(rates.max())
    relative = np.asarray(rates, float) / unit
    modes = memo("modes", (_hopping(layout), relative), functools.partial(_modes, layout, relative))
    if modes is None:
        return None
    return Subordinated(modes, Exponential(unit) if shared is None else shared, shared is not None)


def _modes(layout: Layout, rates: Vector) -> Modes | None:
    network = _network(layout)
    balance = np.asarray(strengths(network))[layout.transit] if is_symmetric(network.adjacency()) else None
    with contextlib.suppress(SolverError), one_thread():
        return Reduction(moves_of(layout), rates, balance).modes(_longest_cycle(layout))
    return None


def _is_sharp(law: Law) -> bool:
    if type(law) in (Exponential, MittagLeffler, Pareto):
        return False
    with float64():
        stages = known_value(law.shape if isinstance(law, Gamma) else law.erlang_stages())
    return stages is not None and bool(stages > _SHARPEST_REDUCED)


def on_whole_network(layout: Layout) -> Ungated:
    """The passage in the form that tells of each node."""
    return known_legs(layout, _direct(layout, False))


def _direct(layout: Layout, for_legs: bool = True) -> Direct:
    """The legs on the whole network."""
    waiting = layout.waits()
    memo = _network(layout).topology.memo

    def solved() -> Direct:
        assert layout.reach is not None
        graph = Graph.of(layout)
        exponents = tail_exponents(waiting)
        by_leg = None if exponents is None or not for_legs else layout.reach.least(exponents)
        pattern = np.asarray(graph.rows), np.asarray(graph.columns), len(graph.lost), is_traced(graph)
        plan = memo("plan", pattern, lambda: _plan(*pattern))
        return Direct(graph, plan, waiting, np.array(_longest_cycle(layout)), by_leg, for_legs)

    return memo("direct", (_hopping(layout), waiting, for_legs), solved)


def _plan(rows: np.ndarray, columns: np.ndarray, nodes: int, has_traced_weights: bool) -> Elimination | None:
    """An elimination in JAX, or None where the host is to solve."""
    if has_traced_weights and nodes > _MOST_NODES_ON_DEVICE:
        return None
    plan = Elimination.plan(rows, columns, nodes, 600, 2e6)
    if plan is None and nodes <= _MOST_NODES_ON_DEVICE:
        return Elimination.plan(rows, columns, nodes, _MOST_NODES_ON_DEVICE, np.inf)
    return plan
