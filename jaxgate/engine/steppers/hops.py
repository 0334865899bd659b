"""Hops: the walk as it is. This scheme takes every model, and is the only one that records.

If all nodes wait by one law that has a closed-form sum, the hops are only counted. Otherwise each wait is
drawn.
"""

import functools
from typing import ClassVar

import jax
import numpy as np

from ...laws.base import Law, overrides
from ...laws.parametric import Exponential
from ...model.unbounded import Line, Unbounded
from ...tracing.arrays import stop_gradient
from ..engine_model import Workload
from ..hops.alias_hops import alias_hops
from ..hops.hop_table import Steps
from ..hops.line import line_hopping
from ..hops.listed_steps import ListedSteps
from ..hops.sites import site_hopping
from ..node_laws import Cells, NodeLaws, single_precision
from ..numbers.bits import engine_settings
from .base import AbstractStepper, Cost, Stepping
from .timing import AbstractTiming, CountedTiming, DrawnTiming

# In nanoseconds: to draw a wait, and to check it against the events as well.
_WAIT = 3.3
_CHECKED_WAIT = 3 * _WAIT


class Hops(AbstractStepper):
    """A step is a hop."""

    name: ClassVar[str] = "hops"

    def refusal(self) -> None:
        return None

    @property
    def may_be_quickest(self) -> bool:
        return True

    @property
    def can_stride(self) -> bool:
        return self._summed_law is not None

    @property
    def steps(self) -> Steps:
        return self.model.hops

    @functools.cached_property
    def listed(self) -> ListedSteps:
        moves = self.model.moves
        stops = moves.targets + 1
        ends = np.asarray(moves.rows), np.asarray(moves.columns)
        return ListedSteps(*ends, moves.probabilities, moves.transit, stops, stops)

    def cost(self, load: Workload) -> Cost:
        if self.can_stride:
            return Cost(load.hops)
        return Cost(load.hops, step=_CHECKED_WAIT if self.model.times_each_step else _WAIT)

    def timing(self, cells: Cells | None) -> AbstractTiming:
        if self._summed_law is not None:
            return CountedTiming(single_precision(self._summed_law))
        return DrawnTiming(NodeLaws.of(self.model.waits, cells))

    def idle_timing(self, cells: Cells | None) -> AbstractTiming:
        return self.timing(cells)

    def init(self, stride: int, levels: int) -> Stepping:
        """An unbounded lattice has a table of its own. So has a run that `follows_edges`."""
        layout = self.model.layout
        if self.model.follows_sites:
            assert isinstance(layout.network, Unbounded)
            return Stepping(site_hopping(layout.network, layout, stride), self.timing(None), None)
        if isinstance(layout.network, Line):
            with jax.ensure_compile_time_eval():
                on_line = line_hopping(layout.network, layout, stride)
            return Stepping(on_line, self.timing(None), None)
        if not self.model.follows_edges:
            return super().init(stride, levels)
        moves = self.model.moves
        probabilities = stop_gradient(moves.probabilities).astype(np.float32)
        with engine_settings():
            along_edges = alias_hops(moves, probabilities)
        return Stepping(along_edges, self.timing(None), None, moves.probabilities)

    @functools.cached_property
    def _summed_law(self) -> Law | None:
        """The one law of all waits, if the hops can be counted."""
        law = None if self.model.times_each_step else self.model.waits.shared()
        if self.model.is_traced and not self.model.count_only:
            # The backward pass knows the density of a sum only for exponential waits.
            return law if type(law) is Exponential else None
        return law if law is not None and overrides(law, "draw_sum") else None
