"""The arrays that the loop runs on. Runs in and out of `jit` both `assemble` them here."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float32, Int32

from ..base.types import Stored
from ..model.events import REACTED
from ..model.gate_kinds import TargetGates
from ..tracing.trees import Internal
from .choose import DRAWN_MOVES, Method
from .engine_model import EngineModel
from .gating.builder import GateTables, eager_gate_model, eager_gate_tables
from .hops.hopping import GROUP, Hopping, int32, roomy
from .interruptions import Interruptions, interruptions_of
from .node_laws import Cells, NodeLaws
from .numbers.sums import copies_for
from .plan import DevicePlan
from .recorder import Recorder
from .steppers.base import AbstractStepper, Stepping
from .steppers.timing import AbstractTiming, DrawnTiming, Dynamics, Setting

Number = Float32[Stored, ""]
_FEWEST_TARGETS = 16  # Tables by target have room for so many, so that most models share compiled code.


class Budget(NamedTuple):
    """A walker is censored when its time passes `time`, or its effort reaches 1."""

    time: Number
    hops: Number  # The effort of each hop.
    visits: Number  # And of each visit to a target.


class Slots(NamedTuple):
    """Those of a lane's `Memory`, in this order."""

    gates: int = 0  # One for each target's own gate, and one for their last redraw.
    windows: int = 0  # One for its window on an unbounded lattice.

    @staticmethod
    def of(model: EngineModel) -> "Slots":
        has_gates = isinstance(model.gate, TargetGates)
        return Slots(has_gates * (len(model.layout.targets) + 1), int(model.follows_sites))


class WalkTables(Internal):
    """All that a round reads."""

    hopping: Hopping
    # One of them takes the steps. The others are idle, and are there so that schemes share compiled code.
    timings: tuple[AbstractTiming, ...]
    dwells: NodeLaws
    stuck: Bool[Stored, " targets"]  # Whether the target has no way out.
    targets: Int32[Stored, ""]
    gate: GateTables | None  # None in a traced run whose steps hold the gate.
    asks_gate: Setting
    interruptions: Interruptions | None
    recorder: Recorder | None
    # Whether no step may begin past the budget of hops. It is otherwise checked once a round.
    is_strict: bool = eqx.field(static=True)
    slots: Slots = eqx.field(static=True)

    @property
    def remembered(self) -> int:
        """The number of slots in a lane's `Memory`."""
        return sum(self.slots)

    @property
    def dynamics(self) -> Dynamics:
        return Dynamics(self.hopping, self.interruptions, self.targets)

    @property
    def drawn(self) -> DrawnTiming:
        """The one timing of a recorded run, or of a traced one that times each hop."""
        (timing,) = self.timings
        assert isinstance(timing, DrawnTiming)
        return timing


def assemble(
    method: Method,
    stepping: Stepping,
    gate: GateTables | None,
    candidates: Sequence[AbstractStepper] = (),
    recorder: Recorder | None = None,
) -> WalkTables:
    """Join the `stepping` that a method's stepper made with the tables of the gate and of the events.

    Unless the rounds are fixed, the result compiles to the same program as those of the other `candidates`.
    """
    stepper = method.stepper
    model = stepper.model
    targets = len(model.layout.targets)

    def setting(value: int) -> Setting:
        return value if model.has_fixed_rounds else int32(value)

    timings: dict[type, AbstractTiming] = {}
    for other in () if model.has_fixed_rounds else candidates:
        timing = stepping.timing if other is stepper else other.idle_timing(stepping.cells)
        timings[type(timing)] = dataclasses.replace(timing, groups=setting(0))
    groups = setting(method.block_on_device() // GROUP)
    timings[type(stepping.timing)] = dataclasses.replace(stepping.timing, groups=groups)

    interruptions = interruptions_of(model.events, model.waits.size, stepping.cells, model.times_each_step)
    slots = Slots.of(model)
    if stepper.holds_gate and model.is_traced:
        interruptions = None
        slots = Slots()
    elif stepper.holds_gate:
        # The events are among its steps, so the loop must not draw them again.
        interruptions = jax.tree.map(np.zeros_like, interruptions)
    stuck = np.zeros(targets, bool) if model.layout.reach is None else model.layout.reach.stuck
    # The backward pass of a traced run needs its laws in their own shapes.
    target_cells = None if model.is_traced else Cells(np.arange(targets), _FEWEST_TARGETS)
    return WalkTables(
        hopping=stepping.hopping,
        timings=tuple(timings.values()),
        dwells=NodeLaws.of(model.dwells, target_cells),
        stuck=roomy(stuck, _FEWEST_TARGETS),
        targets=int32(targets),
        gate=gate,
        asks_gate=setting(int(model.is_gated and not stepper.holds_gate)),
        interruptions=interruptions,
        recorder=recorder,
        is_strict=model.is_strict,
        slots=slots,
    )


class TableBuilder:
    """Builds the tables of a run outside `jit`, and keeps what its trial and its final method share."""

    def __init__(self, model: EngineModel, plan: DevicePlan, candidates: Sequence[AbstractStepper] = ()):
        self._model = model
        self._plan = plan
        self._candidates = candidates
        self._gate = eager_gate_tables(model.gate, model.events.rate_to(REACTED))
        self._stepping = functools.lru_cache(1)(lambda stepper, *shape: stepper.init(*shape))

    def tables(self, method: Method) -> WalkTables:
        """Return the tables of a method, as NumPy arrays that any device can take."""
        stepping = self._stepping(*method.table)
        tables = assemble(method, stepping, self._gate, self._candidates, self._recorder())
        return cast(WalkTables, jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, tables))

    def _recorder(self) -> Recorder | None:
        projection = self._model.projection
        if projection is None:
            return None
        states = projection.places.shape[1]
        rows = int(projection.time_rows.max()) + 1
        gate = eager_gate_model(self._model.gate, self._model.events.rate_to(REACTED)) if states > 1 else None
        steps = self._plan.pools[0] * DRAWN_MOVES if self._plan.is_accelerator else 0
        copies = copies_for(steps // projection.batches, projection.batches * rows * states)
        return Recorder(gate, projection.batches, copies, projection.edges.size, rows, states)
