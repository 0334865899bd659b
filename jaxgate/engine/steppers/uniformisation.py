"""Uniformisation (Jensen, 1953): each node gets a self-loop that brings its rate up to the largest.

All waits then follow one exponential law. So the ticks of that clock are only counted, and can be taken in
strides. It pays unless the rates differ so much that most ticks are stays.
"""

import abc
import functools
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from ...base.types import Nodes, Stored
from ...laws.parametric import Exponential
from ...markov.chain import without_diagonal
from ...tracing.arrays import replaced, stop_gradient, summed_by
from ..engine_model import EngineModel, Workload
from ..hops.hop_table import Steps
from ..hops.listed_steps import ListedSteps
from ..node_laws import Cells, single_precision
from .base import AbstractStepper, Cost, why_no_ticks
from .timing import CountedTiming

_NEVER = 1e-300  # It stands for a probability of 0, so that a stay has a finite length.
# A traced clock is this much faster than any state. A rare stay would give a gradient a large variance.
_HEADROOM = 1.25


class Rates(NamedTuple):
    """A chain in continuous time. The columns are its states, then the targets, and then "lost"."""

    between: sp.csr_array  # The rate from each state to each column, with an empty diagonal.
    legs: sp.csr_array  # The probability that each leg begins in each column.


class ListedRates(NamedTuple):
    """The same as a list, whose values may be traced. A leg's row comes after those of the states."""

    rows: Nodes
    columns: Nodes
    values: Stored  # A rate in the row of a state, and a probability in that of a leg.
    states: int
    legs: int


class AbstractUniformised(AbstractStepper):
    """A step is a tick of one Poisson clock, at the largest rate with which a state of a chain is left."""

    @abc.abstractmethod
    def rates(self) -> Rates:
        """Return the chain that is uniformised."""

    @abc.abstractmethod
    def listed_rates(self) -> ListedRates:
        """Return it for a traced run."""

    @property
    def can_stride(self) -> bool:
        return True

    @property
    def steps(self) -> Steps:
        return self.listed.pattern() if self.model.is_traced else self._ticks[0]

    @property
    def listed(self) -> ListedSteps:
        return self._listed_ticks[0]

    @property
    def clock(self) -> Stored | float:
        """The rate of the ticks."""
        return self._listed_ticks[1] if self.model.is_traced else self._ticks[1]

    @property
    def ticks_a_hop(self) -> Stored:
        waits = self.model.process.waits() if self.holds_gate else self.model.waits
        rates = stop_gradient(jnp.asarray(waits.rates(), jnp.float32))
        return jnp.maximum(self.clock / jnp.min(rates, initial=np.inf), 1)

    def cost(self, load: Workload) -> Cost:
        assert load.time is not None
        steps, clock = self._ticks
        leaving = without_diagonal(steps.probabilities[: steps.nodes]).sum(axis=1)
        return Cost(load.time * clock, longest_stay=1 / max(float(leaving.min(initial=1)), _NEVER))

    def timing(self, cells: Cells | None) -> CountedTiming:
        return CountedTiming(single_precision(replaced(Exponential(), rate=self.clock)))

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

    @functools.cached_property
    def _listed_ticks(self) -> tuple[ListedSteps, Stored]:
        """As `_ticks`. The clock has no derivative, so every rate acts through the probabilities alone."""
        rows, columns, values, states, legs = self.listed_rates()
        values = jnp.asarray(values, jnp.float32)
        totals = summed_by(rows, values, states + legs)[:states]
        fastest = stop_gradient(jnp.max(totals, initial=0))
        clock = jnp.where(fastest > 0, _HEADROOM * fastest, 1)
        stays = np.arange(states)
        probabilities = jnp.append(values / jnp.where(rows < states, clock, 1), 1 - totals / clock)
        ends = np.append(rows, stays), np.append(columns, stays)
        return ListedSteps(*ends, probabilities, states, legs, self.model.hops.stops), clock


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

    def listed_rates(self) -> ListedRates:
        moves = self.model.moves
        legs = moves.targets + 1
        leaving = jnp.pad(jnp.asarray(self.model.waits.rates(), jnp.float32), (0, legs), constant_values=1)
        values = leaving[moves.rows] * jnp.asarray(moves.probabilities, jnp.float32)
        return ListedRates(np.asarray(moves.rows), np.asarray(moves.columns), values, moves.transit, legs)


def why_no_ticks_on_nodes(model: EngineModel) -> str | None:
    """As `why_no_ticks`, for a scheme that leaves the events to the loop."""
    refusal = why_no_ticks(model)
    if refusal is None and model.events.local_rate() is not None:
        return "does not time the stay on each node, so it cannot lose walkers at a rate that differs by node"
    if refusal is None and model.is_traced and model.events.interrupts:
        return (
            "cannot reset or lose walkers under jit, vmap or grad, where the time of each step must be known"
        )
    return refusal
