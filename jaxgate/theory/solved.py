"""The exact ungated passage. It holds its walk, and solves nothing until a result is asked for."""

import dataclasses

import equinox as eqx

from ..base.errors import Argument, InputError
from ..base.types import Label, Tree
from ..inputs.checks import of_type
from ..laws.base import Law
from ..laws.transform import Traits, Transform
from ..model.gate_kinds import NodeGates
from ..model.hazards import NO_HAZARDS, Hazards
from ..model.kinetics import ALWAYS_OPEN, Kinetics
from ..model.legs import Legs
from ..model.motion import require_exponential
from ..model.network import Network
from ..model.passage import Passage, known_legs, passage_of
from ..model.unbounded import Unbounded
from ..model.ungated import Ungated
from ..model.waiting import Waiting
from ..model.walk import Walk, with_hazards, with_laws
from ..solvers import choose
from ..solvers.problem import Problem
from ..solvers.transform import SolvedTransform
from ..tracing.trees import Deferred


def solve_passage(walk: Walk) -> Passage:
    """Return the ungated passage of a walk, with no sampling noise. One passage serves every gate.

    The result is differentiable in the walk's weights, starts and waiting laws.

    Args:
        walk: The walk.

    Returns:
        A `Passage`, for `ReactionTime`, `lambda_star` or `fit`.

    Raises:
        SolverError: If the accuracy cannot be reached in reasonable time and memory.

    Examples:
        >>> passage = jg.solve_passage(jg.Walk(jg.ring(8), start=4, target=0))
        >>> round(float(passage.first.mean()))
        16
    """
    passage = exact_passage(walk, "auto")
    if choose.solves_legs_at_once(walk):
        _ = passage.ungated.legs  # The network keeps them.
    return passage


def exact_passage(walk: Walk, method: str) -> Passage:
    """Return the passage whose results come from the solvers of this `method`."""
    of_type(walk, Walk, "walk")
    layout = walk.layout
    choose.check_method(layout, method)
    return passage_of(layout, Solved(walk, method))


class Solved(Ungated, Deferred):
    _walk: Walk
    _method: str = eqx.field(static=True)
    _needs_network: bool = eqx.field(static=True, default=False)  # Its gate asks for more than the legs.

    @property
    def _legs_method(self) -> str:
        """The legs of the method "chain" are the network itself."""
        return "chain" if self._needs_network else self._method

    def for_gate(self, gate: Kinetics) -> Ungated:
        if isinstance(gate, NodeGates) and self._method == "renewal":
            reason = "the gate's rates depend on the node, so the ungated passage does not suffice"
            raise InputError(
                Argument("method"), f' "renewal" does not suit this model: {reason}. Use "chain".'
            )
        needs_network = not gate.is_independent and isinstance(self._walk.network, Network)
        return (
            self if needs_network == self._needs_network else Solved(self._walk, self._method, needs_network)
        )

    def _for_compilation(self) -> Ungated:
        return known_legs(self._walk.layout, self.legs, self.hazards, self._method)

    def _of(self, walk: Walk) -> "Solved":
        if self._method != "auto":
            choose.check_method(walk.layout, self._method)
        return dataclasses.replace(self, _walk=walk)

    @property
    def method(self) -> str:
        return self._method

    @property
    def legs(self) -> Legs:
        return choose.legs(self._walk.layout, self._legs_method)

    def leg_transform(self, index: int) -> Transform:
        return SolvedTransform(Problem(self, ALWAYS_OPEN, leg=index))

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
        return self._walk.setup.hazards.on(self._walk.layout.nodes)

    def with_hazards(self, changes: dict[str, Tree]) -> Ungated:
        hazards = dataclasses.replace(self._walk.setup.hazards, **changes)
        return dataclasses.replace(self, _walk=with_hazards(self._walk, hazards))

    def is_plain(self) -> bool:
        return self._walk.setup.hazards.is_empty and self._walk.setup.motion is None

    def bare(self) -> Ungated:
        bare = Solved(with_hazards(self._walk, NO_HAZARDS), self._method)
        return bare.finer() or bare

    def with_dwells(self, dwells: Waiting) -> Ungated:
        if self._walk.setup.motion is not None:
            require_exponential(dwells.laws)
        return self._of(with_laws(self._walk, dwells=dwells))

    def waiting_law(self) -> Law | None:
        network = self._walk.network
        has_rates = isinstance(network, Network) and network.topology.rates
        return None if has_rates else self._walk.layout.waits().shared()

    def with_waiting(self, waiting: Law) -> Ungated:
        if self._walk.setup.motion is not None:
            require_exponential([waiting])
        is_tied = self._walk.layout.everywhere().shared() is not None
        dwells = Waiting((waiting,), len(self.targets)) if is_tied else None
        return self._of(with_laws(self._walk, elsewhere=waiting, dwells=dwells))

    def leg_traits(self) -> Traits:
        return self._walk.layout.waits().traits()

    def unseen_outcomes(self) -> tuple[bool, ...]:
        return ()

    def keeps_network(self) -> bool:
        if isinstance(self._walk.network, Unbounded):
            return False
        return choose.reduced(self._walk.layout, self._legs_method) is None

    def has_legs_by_target(self) -> bool:
        return not self.keeps_network() or choose.solves_by_target(self._walk.layout, self._legs_method)

    def finer(self) -> Ungated | None:
        if isinstance(self._walk.network, Unbounded) or self.keeps_network():
            return None
        layout = self._walk.layout
        return known_legs(layout, choose.direct(layout, self._method), self.hazards, self._method)
