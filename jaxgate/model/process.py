"""The one description of a gated walk, which every solver and every stepper starts from."""

import dataclasses

from ..base.types import Label, Parameter
from .events import Events
from .kinetics import Kinetics
from .moves import Moves, moves_of, rates_by_state
from .waiting import Waiting
from .walk import Layout, Walk


@dataclasses.dataclass(frozen=True, eq=False)
class Process:
    """A walker that waits and moves, a gate that flips, and events that take the walker elsewhere.

    Its nodes are those of `Layout.nodes`: the transit nodes, and then the targets. It ends at an exit, and
    there is one for each target and one for "lost".
    """

    layout: Layout  # All of the process but the gate. It is the ungated walk of the paper.
    gate: Kinetics

    @property
    def targets(self) -> tuple[Label, ...]:
        return self.layout.targets

    @property
    def events(self) -> Events:
        return self.layout.events

    @property
    def moves_depend_on_gate(self) -> bool:
        """Whether the rate of some hop differs by the gate's state."""
        return self.layout.state_rates is not None

    def moves(self) -> Moves:
        """Return where a walker goes at the end of each wait. It needs a finite network."""
        return moves_of(self.layout)

    def waits(self) -> Waiting:
        """Return the law of the wait on each node."""
        return self.layout.everywhere()

    def hop_rates(self, moves: Moves) -> Parameter:
        """Return the rate of each of the `moves` by gate state, or in one column for all states.

        Every wait must be exponential. The rows of the moves from the start have no meaning.
        """
        by_state = self.layout.state_rates
        if by_state is not None:
            return rates_by_state(self.layout, moves)[:, by_state.named.columns(self.gate.states)]
        leaving = self.waits().rates()
        assert leaving is not None
        sources = moves.rows.clip(max=moves.nodes - 1)
        return (leaving[sources] * moves.probabilities)[:, None]


def lower(walk: Walk, gate: Kinetics) -> Process:
    """Check what the user wrote, and return it as a process."""
    return Process(walk.layout, gate)
