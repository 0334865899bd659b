"""Rate classes: uniformisation within each of eight classes of nodes, sorted by the logarithm of their rate.

A node's self-loop brings its rate up only to the largest in its class, so few ticks are stays even if the
rates span decades. The ticks are counted by class, and each class takes one draw a round for their time.
"""

import functools
import operator
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Float32, Int32

from ...base.types import Nodes, Reals, Stored, Vector
from ...laws.variates import Randomness
from ...tracing.meshes import cond, fori_loop, while_loop
from ..engine_model import Workload
from ..hops.hop_table import TAGS, Steps
from ..hops.hopping import Counts, Places
from ..node_laws import Cells
from ..numbers.bits import RoundBits, computed_once, stacked, unstacked
from ..numbers.clock import Clock, capped
from ..numbers.offsets import A_GROUP, OF_TIMING
from .base import AbstractStepper, Cost
from .timing import AbstractTiming, Dynamics, Progress
from .uniformisation import why_no_ticks_on_nodes

CLASSES = TAGS  # A node's class is the tag in its place in the hop table, so it takes no look-up.
# In nanoseconds: to count a tick in its class, and to draw the times of all classes.
_TICK = 0.3
_TIMES = 150.0
# The counts of one group of steps are packed into one word, with this many bits for each class.
_COUNT_BITS = 4
_WORDS_A_TRY = 4  # At a gamma variate.
_SLACK = 1e-9  # It keeps the fastest node in the last class, and equal rates in the first.

ByClass = Int32[Array, "classes lanes"]


class ClassTiming(AbstractTiming):
    """Ticks are counted by class, and the time of each count is a gamma variate."""

    clocks: Float32[Stored, " classes"]  # The rate of the ticks in each class.

    def step(self, dynamics: Dynamics, done: Progress, allowed: Counts | None, bits: RoundBits) -> Progress:
        assert allowed is None
        done = done.with_clock()

        def busy() -> Array:
            place, counts = self._counted(dynamics, done.place, bits)
            waits = capped(_gamma_variates(counts, bits) / jnp.asarray(self.clocks)[:, None])
            waited = functools.reduce(Clock.roughly_after, waits, Clock(*jnp.zeros_like(waits[:2])))
            return stacked(Progress(place, functools.reduce(operator.add, counts), waited))

        return unstacked(cond(jnp.asarray(self.groups) > 0, busy, lambda: stacked(done)), done)

    def _counted(self, dynamics: Dynamics, place: Places, bits: RoundBits) -> tuple[Places, ByClass]:
        """Take the block of steps. Returns where it ends, and the number of ticks in each class."""
        shifts = _COUNT_BITS * np.arange(CLASSES, dtype=np.int32)[:, None]

        def count(group: Array, done: tuple[Places, ByClass]) -> tuple[Places, ByClass]:
            here, counts = done
            path = dynamics.hopping.path(here, bits, group * A_GROUP)
            units = [1 << _COUNT_BITS * (place & (CLASSES - 1)) for place in path.places]
            ticks = [jnp.where(moves > 0, unit, 0) for moves, unit in zip(path.moves, units)]
            packed = computed_once(functools.reduce(operator.add, ticks))
            return path.end, counts + ((packed[None] >> shifts) & (2**_COUNT_BITS - 1))

        none = jnp.zeros((CLASSES, place.size), jnp.int32)
        return fori_loop(np.int32(0), jnp.asarray(self.groups), count, (place, none))


def _gamma_variates(counts: ByClass, bits: RoundBits) -> Reals:
    """Return the sum of so many unit exponentials for each count, trying again until all are accepted."""
    missing = np.float32(-1)

    def try_again(state: tuple[Array, Reals]) -> tuple[Array, Reals]:
        tries, waits = state
        random = Randomness(bits.planes(OF_TIMING + tries * _WORDS_A_TRY * CLASSES, CLASSES))
        proposals = random.gamma(jnp.maximum(counts, 1).astype(jnp.float32), at_least_one=True)
        return tries + 1, jnp.where((waits < 0) & random.accepted, proposals, waits)

    first = jnp.int32(0), jnp.where(counts > 0, missing, 0)
    return while_loop(lambda state: jnp.min(state[1]) < 0, try_again, first)[1]


class RateClasses(AbstractStepper):
    """A step is a tick at the largest rate in the class of the walker's node."""

    name: ClassVar[str] = "rate classes"

    def refusal(self) -> str | None:
        refusal = why_no_ticks_on_nodes(self.model)
        if self.model.is_traced:
            return "sorts the nodes by their rates on the host, so it cannot run under jit, vmap or grad"
        if refusal is None and self.model.is_accelerator:
            return "needs a CPU: it draws its times in a loop, and an accelerator would wait at every turn"
        return refusal

    @property
    def may_be_quickest(self) -> bool:
        """With one rate for all nodes, hops are counted too."""
        return self.model.waits.shared() is None

    @property
    def can_stride(self) -> bool:
        return False

    @functools.cached_property
    def steps(self) -> Steps:
        probabilities, nodes, stops, *_ = self.model.hops
        legs = probabilities.shape[0] - nodes
        hopping = np.append(self._rates / self._clocks[self._classes], np.ones(legs))
        ticks = sp.csr_array(sp.diags_array(hopping) @ probabilities + sp.diags_array(1 - hopping))
        ticks.eliminate_zeros()
        return Steps(ticks, nodes, stops, tags=self._classes)

    def cost(self, load: Workload) -> Cost:
        # A node is visited about in proportion to its edges.
        edges = np.diff(self.steps.probabilities.indptr)[: self.steps.nodes]
        ticks_a_hop = self._clocks[self._classes] / self._rates
        mean_ticks = float(np.average(ticks_a_hop, weights=edges)) if edges.size else 1.0
        return Cost(load.hops * mean_ticks, step=_TICK, round=_TIMES)

    def timing(self, cells: Cells | None) -> ClassTiming:
        return ClassTiming(self._clocks.astype(np.float32))

    def idle_timing(self, cells: Cells | None) -> ClassTiming:
        return ClassTiming(np.ones(CLASSES, np.float32))

    @functools.cached_property
    def _rates(self) -> Vector:
        return np.asarray(self.model.waits.rates(), float)

    @functools.cached_property
    def _classes(self) -> Nodes:
        """The class of each transit node. The classes divide the range of the logarithms evenly."""
        above_slowest = np.log(self._rates / self._rates.min(initial=np.inf))
        return np.asarray(above_slowest * (CLASSES * (1 - _SLACK) / above_slowest.max(initial=_SLACK)), int)

    @functools.cached_property
    def _clocks(self) -> Vector:
        """The largest rate in each class, or 1 in an empty class."""
        largest = np.zeros(CLASSES)
        np.maximum.at(largest, self._classes, self._rates)
        return np.where(largest > 0, largest, 1)
