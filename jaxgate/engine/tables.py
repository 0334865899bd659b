"""A walk and a gate as the arrays that the engine runs on."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float32, Int32

from ..base.errors import InputError
from ..base.types import Flags, Nodes, Parameter, Reals, Stored, Words
from ..laws.base import Law
from ..laws.parametric import Exponential, Parametric
from ..laws.variates import Randomness
from ..model.gate import Kinetics, TargetGates, paper_gates
from ..model.hazards import Hazards
from ..model.line import Line
from ..model.moves import moves_of
from ..model.waiting import Waiting, has_node_parameters
from ..tracing.arrays import replaced
from ..tracing.trees import for_compilation, is_traced
from .gating.builder import GateTables, eager_gate_model, eager_gate_tables
from .hops.alias_hops import alias_hops
from .hops.hop_table import hop_table
from .hops.hopping import GROUP, MOST_TARGETS, Counts, Hopping, blank, fetch, int32, roomy
from .hops.line import line_hopping
from .hops.strides import doubled
from .interruptions import Interruptions
from .method import CLASSES, HOPS, PRODUCT_CHAIN, RATE_CLASSES, RECORDED, UNIFORMISED, EngineModel, Method
from .numbers.bits import RoundBits, engine_settings
from .numbers.sums import copies_for
from .plan import DevicePlan
from .recorder import Recorder

Number = Float32[Stored, ""]
# A CPU reads these as it runs, so that one compiled program serves all methods. An accelerator compiles them
# in.
Setting = Int32[Stored, ""] | int
_FEWEST_CELLS = 2**18
# A round on an accelerator spans this many moves or more, to repay its launches. Timed ones take more.
_COUNTED_MOVES = 128
TIMED_MOVES = 256


class NodeLaws(eqx.Module):
    """Waiting laws by cell, as float32 arrays alone, so that new values never compile again."""

    laws: tuple[Law, ...]
    kinds: Int32[Stored, " cells"] | None

    @staticmethod
    def of(waiting: Waiting, cells: Nodes, least: int) -> "NodeLaws":
        spread = functools.partial(_by_cell, cells=cells, least=least)
        laws = [single_precision(law) for law in waiting.laws]
        laws = [jax.tree.map(spread, law) if has_node_parameters(law) else law for law in laws]
        return NodeLaws(tuple(laws), None if waiting.kinds is None else spread(waiting.kinds.value))

    def draw(
        self, cell: Counts | Array, words: Callable[[], Iterator[Words]], bits: RoundBits
    ) -> tuple[Reals, Flags | bool]:
        """A wait for each cell, and whether it is accepted."""
        cell = bits.barrier(cell)
        wait = jnp.zeros(cell.shape, jnp.float32)
        accepted = cast(Flags | bool, True)
        for kind, law in enumerate(self.laws):
            if has_node_parameters(law):
                law = bits.barrier(in_cells(law, cell))
            random = Randomness(words())
            proposal = law.draw_one(random)
            mine = True if self.kinds is None else fetch(self.kinds, cell) == kind
            wait = jnp.where(mine, proposal, wait)
            accepted = (
                accepted if random.accepted is True else accepted & (random.accepted | jnp.logical_not(mine))
            )
        return wait, accepted


def in_cells(law: Law, cell: Array) -> Law:
    """With the parameters of each of these cells."""
    if not has_node_parameters(law):
        return law
    return cast(Law, jax.tree.map(lambda x: fetch(x, cell) if x.ndim else x, law))


def single_precision(law: Law) -> Law:
    def narrow(leaf: object) -> object:
        if not isinstance(leaf, float | np.ndarray | np.generic | Array):
            return leaf
        if is_traced(leaf):
            traced = jnp.asarray(leaf)
            return traced.astype(jnp.float32) if traced.dtype.kind == "f" else traced
        x = np.asarray(leaf)
        if x.dtype.kind != "f":
            return x.astype(np.int32) if x.dtype == np.int64 else x
        if isinstance(law, Parametric) and x.any() and not 1e-30 <= x[x > 0].min() <= x.max() <= 1e30:
            raise InputError(
                f"A simulation needs the parameters of {type(law).__name__} between 1e-30 and 1e30. "
                "Change the unit of time."
            )
        with np.errstate(over="ignore"):
            return x.astype(np.float32)

    return cast(Law, jax.tree.map(narrow, for_compilation(law)))


def words_taken(draw: Callable[[Randomness], object]) -> int:
    taken = 0

    def counted(word: Words) -> Iterator[Words]:
        nonlocal taken
        while True:
            taken += 1
            yield word

    jax.eval_shape(lambda word: draw(Randomness(counted(word))), jax.ShapeDtypeStruct((1,), np.uint32))
    return taken


def _by_cell(values: np.ndarray, cells: Nodes, least: int) -> np.ndarray:
    """Values by node, in a table of one of a few sizes. One value for all stays as it is."""
    if values.ndim == 0:
        return values
    table = blank(max(least, 1 << int(cells.max(initial=0)).bit_length()), values.dtype)
    table[:1] = values[:1].sum()
    table[cells] = values
    return table


def interruptions_of(hazards: Hazards, transit: int, by_step: bool) -> Interruptions | None:
    """`hazards` has its decay in the order of `Layout.nodes`, and the result by transit node."""
    if not hazards.interrupts:
        return None
    reset = _rate_or_zero(hazards.reset)
    decay = _rate_or_zero(hazards.decay)
    # The last entry keeps a table from being empty.
    away, there = (decay[: transit + 1], decay[transit:]) if decay.ndim else (decay, decay)
    return Interruptions(reset, away, there, hazards.reset_gate, by_step)


def _rate_or_zero(rate: Parameter | None) -> Parameter:
    return (np.zeros(()) if rate is None else rate).astype(np.float32)


def slots_remembered(gate: Kinetics, targets: int) -> int:
    return targets + 1 if isinstance(gate, TargetGates) else 0


def _check_rates(gate: Kinetics, hazards: Hazards) -> None:
    named = {"gate rates": paper_gates(gate).flip_rates, "reset, decay and reaction_rate": hazards}
    for name, rates in named.items():
        values = np.concatenate([[], *map(np.ravel, jax.tree.leaves(rates))])
        if values.any() and not 1e-25 <= values[values > 0].min() <= values.max() <= 1e25:
            raise InputError(f"A simulation needs {name} between 1e-25 and 1e25. Change the unit of time.")


class Budget(NamedTuple):
    """A walker is censored when its time passes `time`, or its effort reaches 1."""

    time: Number
    hops: Number  # The effort of each hop.
    visits: Number  # And of each visit to a target.


class WalkTables(eqx.Module):
    hopping: Hopping
    summed: Law | None  # The law of the steps that are counted.
    each: NodeLaws | None  # The laws of the steps that are timed one by one.
    clocks: Float32[Stored, " classes"] | None  # The rate of each rate class.
    dwells: NodeLaws
    stuck: Bool[Stored, " targets"]  # Whether it has no way out.
    targets: Int32[Stored, ""]
    gate: GateTables
    # Groups of steps in a round. Only one of the three is not 0.
    counted_groups: Setting
    timed_groups: Setting
    classed_groups: Setting
    asks_gate: Setting
    # Whether no step may begin past the budget of hops. It is otherwise checked once a round.
    is_strict: bool = eqx.field(static=True)
    interruptions: Interruptions | None = None
    remembered: int = eqx.field(static=True, default=0)  # The slots of a lane's `Memory`.
    recorder: Recorder | None = None


def block_on(plan: DevicePlan, model: EngineModel, method: Method) -> int:
    moves = TIMED_MOVES if method.scheme == HOPS and model.summed is None else _COUNTED_MOVES
    if method.scheme == RECORDED:
        moves //= 4  # Each of its steps is stored.
    return max(method.block, moves // method.stride) if plan.is_accelerator else method.block


class TableBuilder:
    """Keeps what two methods of one model share."""

    def __init__(self, model: EngineModel, plan: DevicePlan):
        if len(model.layout.targets) > MOST_TARGETS:
            raise InputError(f"A simulation takes at most {MOST_TARGETS:,} targets.")
        self._model = model
        self._plan = plan
        _check_rates(model.gate, model.hazards)
        self._gate = eager_gate_tables(model.gate, model.hazards.reaction_rate)
        self._hopping = functools.lru_cache(1)(functools.partial(_hopping, model, plan))
        self._fewest_cells = _FEWEST_CELLS // plan.less_room

    def _recorder(self) -> Recorder | None:
        projection = self._model.projection
        if projection is None:
            return None
        states = projection.places.shape[1]
        rows = int(projection.time_rows.max()) + 1
        gate = eager_gate_model(self._model.gate, self._model.hazards.reaction_rate) if states > 1 else None
        steps = self._plan.pools[0] * TIMED_MOVES if self._plan.is_accelerator else 0
        copies = copies_for(steps // projection.batches, projection.batches * rows * states)
        return Recorder(gate, projection.batches, copies, projection.edges.size, rows, states)

    def _interruptions(self, method: Method, cells: Nodes) -> Interruptions | None:
        model = self._model
        found = interruptions_of(model.hazards, model.waits.size, model.times_each_step)
        if found is not None and found.decay.ndim:
            found = replaced(found, decay=_by_cell(np.asarray(found.decay[:-1]), cells, self._fewest_cells))
        # The product chain holds them already.
        return (
            cast(Interruptions, jax.tree.map(np.zeros_like, found))
            if method.scheme == PRODUCT_CHAIN
            else found
        )

    def tables(self, method: Method) -> WalkTables:
        model = self._model
        layout = self._model.layout
        fixed = self._plan.is_accelerator or method.scheme == RECORDED
        hopping, cells, summed = self._hopping(*method[:3])
        groups = block_on(self._plan, model, method) // GROUP
        is_timed = summed is None
        targets = len(model.layout.targets)
        each = (
            NodeLaws.of(model.waits, cells, self._fewest_cells)
            if is_timed or (model.summed is None and not fixed)
            else None
        )
        if is_timed and UNIFORMISED in model.schemes and not fixed:
            summed = Exponential()
        is_classed = method.scheme == RATE_CLASSES
        asks_gate = model.is_gated and method.scheme != PRODUCT_CHAIN
        settings = (
            groups * (not is_timed),
            groups * (is_timed and not is_classed),
            groups * is_classed,
            int(asks_gate),
        )
        counted, timed, classed, asks = (cast(Setting, x if fixed else int32(x)) for x in settings)
        clocks = model.rewritten(RATE_CLASSES).clocks if is_classed else 1
        return WalkTables(
            hopping,
            None if summed is None else single_precision(summed),
            each,
            np.full(CLASSES, clocks, np.float32) if RATE_CLASSES in model.schemes else None,
            NodeLaws.of(layout.dwells(), np.arange(targets), 16),
            roomy(np.zeros(1, bool) if layout.reach is None else layout.reach.stuck, 16),
            int32(targets),
            self._gate,
            counted,
            timed,
            classed,
            asks,
            model.is_strict,
            self._interruptions(method, cells),
            slots_remembered(model.gate, targets),
            self._recorder(),
        )


def _hopping(
    model: EngineModel, plan: DevicePlan, scheme: str, stride: int, levels: int
) -> tuple[Hopping, Nodes, Law | None]:
    """With it come the cell of each transit node, and the law of the steps if they are counted."""
    line = model.layout.network
    if isinstance(line, Line):
        return line_hopping(line, model.layout, stride), np.zeros(1, int), model.summed
    if scheme == RECORDED:
        moves = moves_of(model.layout)
        with engine_settings():
            aliased = jax.device_get(alias_hops(moves, moves.probabilities.astype(np.float32)))
        return aliased, np.arange(moves.transit), None
    steps, summed, _ = model.rewritten(scheme)
    while steps.stride < stride:
        steps = doubled(steps)
    table, cells = hop_table(steps, levels, plan.less_room)
    return table, cells if summed is None else np.zeros(model.waits.size, int), summed
