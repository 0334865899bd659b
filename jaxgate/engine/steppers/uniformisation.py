"""Uniformisation (Jensen, 1953): each node gets a self-loop that brings its rate up to the largest.

All waits then follow one exponential law. So the ticks of that clock are only counted, and can be taken in
strides. It pays unless the rates differ so much that most ticks are stays.
"""

import abc
import functools
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...laws.parametric import Exponential
from ...markov.chain import without_diagonal
from ..engine_model import EngineModel, Workload
from ..hops.hop_table import Steps
from ..node_laws import Cells, single_precision
from .base import AbstractStepper, Cost, why_no_ticks
from .timing import CountedTiming

_NEVER = 1e-300  # It stands for a probability of 0, so that a stay has a finite length.


class Rates(NamedTuple):
    """A chain in continuous time. The columns are its states, then the targets, and then "lost"."""

    between: sp.csr_array  # The rate from each state to each column, with an empty diagonal.
    legs: sp.csr_array  # The probability that each leg begins in each column.


class AbstractUniformised(AbstractStepper):
    """A step is a tick of one Poisson clock, at the largest rate with which a state of a chain is left."""

    @abc.abstractmethod
    def rates(self) -> Rates:
        """Return the chain that is uniformised."""

    @property
    def can_stride(self) -> bool:
        return True

    @property
    def steps(self) -> Steps:
        return self._ticks[0]

    def cost(self, load: Workload) -> Cost:
        assert load.time is not None
        steps, clock = self._ticks
        leaving = without_diagonal(steps.probabilities[: steps.nodes]).sum(axis=1)
        return Cost(load.time * clock, longest_stay=1 / max(float(leaving.min(initial=1)), _NEVER))

    def timing(self, cells: Cells | None) -> CountedTiming:
        return CountedTiming(single_precision(Exponential(self._ticks[1])))

    def idle_timing(self, cells: Cells | None) -> CountedTiming:
        return CountedTiming(single_precision(Exponential()))

    @functools.cached_property
    def _ticks(self) -> tuple[Steps, float]:
        """Where a tick takes a walker, and the rate of the clock."""
        between, legs = self.rates()
        totals = between.sum(axis=1)
        clock = float(totals.max(initial=0)) or 1.0
        ticks = (between + sp.diags_array(clock - totals, shape=between.shape)) / clock
        probabilities = sp.vstack([ticks, legs], format="csr")
        probabilities.eliminate_zeros()
        return Steps(probabilities, totals.size, self.model.hops.stops), clock


class Uniformisation(AbstractUniformised):
    """The chain is that of the transit nodes. The loop draws the gate and the events."""

    name: ClassVar[str] = "uniformisation"

    def refusal(self) -> str | None:
        return why_no_ticks_on_nodes(self.model)

    @property
    def may_be_quickest(self) -> bool:
        """With one rate for all nodes, hops are counted too."""
        return self.model.waits.shared() is None

    def rates(self) -> Rates:
        probabilities, nodes, *_ = self.model.hops
        leaving = sp.diags_array(np.asarray(self.model.waits.rates(), float))
        return Rates(without_diagonal(leaving @ probabilities[:nodes]), probabilities[nodes:])


def why_no_ticks_on_nodes(model: EngineModel) -> str | None:
    """As `why_no_ticks`, for a scheme that leaves the events to the loop."""
    refusal = why_no_ticks(model)
    if refusal is None and model.events.local_rate() is not None:
        return "does not time the stay on each node, so it cannot lose walkers at a rate that differs by node"
    return refusal
