"""What the chooser and the loop ask of a stepping scheme.

A scheme rewrites the walk as steps, each of which is one look-up in a table, and says how those take time.
As in Diffrax, `init` makes the state that the loop then calls `step` on. That state holds arrays and does not
name its scheme, so schemes that take time in the same way share one compiled program.
"""

import abc
import dataclasses
from typing import ClassVar, NamedTuple

import numpy as np

from ...base.types import Stored
from ..engine_model import EngineModel, Workload
from ..hops.hop_table import Steps, hop_table
from ..hops.hopping import Hopping
from ..hops.listed_steps import ListedSteps, strided
from ..hops.strides import doubled
from ..hops.traced_table import traced_table
from ..node_laws import Cells, TracedCells
from .timing import AbstractTiming

# Tables by cell have at least this size on a CPU, where untouched memory is free.
_FEWEST_CELLS = 2**18


class Cost(NamedTuple):
    """What one walker costs under a scheme, beyond what all schemes pay. Times are in nanoseconds."""

    steps: float  # How many single steps it takes.
    step: float = 0.0  # To time one step.
    round: float = 0.0  # To time one round.
    longest_stay: float = 0.0  # The mean number of steps that it takes to leave the slowest state.


class Stepping(NamedTuple):
    """The state that `AbstractStepper.init` makes."""

    hopping: Hopping  # Where a step leads.
    timing: AbstractTiming  # How it takes time. `tables.assemble` gives it the length of a round.
    cells: Cells | None  # Where tables by transit node keep each node, or None for in its own place.
    # In a traced run, those of the outcomes that `hopping` draws. The derivative passes through them.
    probabilities: Stored | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class AbstractStepper(abc.ABC):
    """One scheme, for one model. It builds nothing until it is asked to."""

    model: EngineModel

    name: ClassVar[str]  # As `simulate(scheme=...)` takes it.
    # Whether the gate and the events are among its steps. Otherwise the loop draws them.
    holds_gate: ClassVar[bool] = False

    @abc.abstractmethod
    def refusal(self) -> str | None:
        """Return why the scheme does not suit the model, in words that follow its name, or None."""

    @property
    @abc.abstractmethod
    def may_be_quickest(self) -> bool:
        """Whether it could be the quickest scheme for the model. If not, it runs only when asked for."""

    @property
    @abc.abstractmethod
    def can_stride(self) -> bool:
        """Whether only the number of its steps matters, so that one look-up may take many."""

    @property
    @abc.abstractmethod
    def steps(self) -> Steps:
        """Where one step takes a walker. In a traced run only its pattern has a meaning."""

    @property
    def listed(self) -> ListedSteps:
        """The `steps` with probabilities that may be traced. A scheme that runs under `jit` defines it."""
        raise NotImplementedError

    @property
    def ticks_a_hop(self) -> Stored | float:
        """A bound on the mean number of steps that a hop takes, in a traced run."""
        return 1.0

    @abc.abstractmethod
    def cost(self, load: Workload) -> Cost:
        """Return what a walker with this workload costs."""

    @abc.abstractmethod
    def timing(self, cells: Cells | None) -> AbstractTiming:
        """Return how its steps take time."""

    @abc.abstractmethod
    def idle_timing(self, cells: Cells | None) -> AbstractTiming:
        """Return a timing of the same shapes whose values are never used, without building the `steps`."""

    @property
    def entries(self) -> int:
        """About how many entries the `steps` have, without building them."""
        return int(self.model.hops.probabilities.nnz)

    def launch(self, leg: int) -> int:
        """Return the place in `Hopping.launches` of leg 0, from the start, or of leg 1 + k, from target k."""
        return leg - 1 if leg else len(self.model.layout.targets)

    def init(self, stride: int, levels: int) -> Stepping:
        """Build the table of `stride` steps at once, with so many `levels`, and their timing."""
        if self.model.is_traced:
            listed = strided(self.listed, stride)
            table, cell_of_row = traced_table(listed, levels)
            of_table = None if self.can_stride else TracedCells(cell_of_row, 1)
            return Stepping(table, self.timing(of_table), of_table, listed.probabilities)
        steps = self.steps
        while steps.stride < stride:
            steps = doubled(steps)
        hopping, cell_of_row = hop_table(steps, levels, self.model.less_room)
        # Steps that are only counted never look up a node, and their rows need not be nodes.
        of_nodes = np.zeros(self.model.waits.size, int) if self.can_stride else cell_of_row
        cells = Cells(of_nodes, _FEWEST_CELLS // self.model.less_room)
        return Stepping(hopping, self.timing(cells), cells)


def why_no_ticks(model: EngineModel) -> str | None:
    """Return why the model cannot be stepped by the ticks of a Poisson clock, or None."""
    if model.is_traced and model.is_accelerator:
        return "runs under jit, vmap or grad only on a CPU"
    if model.is_recorded:
        return "does not take the hops one by one, so it cannot record them"
    if model.is_strict:
        return "counts ticks and not hops, so it cannot keep a limit on the hops"
    if model.is_unbounded:
        return "needs a finite network, and this lattice has no end"
    if model.waits.rates() is None:
        return "needs exponential waits"
    return None
