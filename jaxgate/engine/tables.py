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

from .._errors import InputError
from .._trees import for_compilation, is_traced
from .._types import Flags, Nodes, Reals, Stored, Words
from ..laws.base import Law
from ..laws.parametric import Exponential, Parametric
from ..laws.variates import Randomness
from ..model.line import Line
from ..model.waiting import Waiting, has_node_parameters
from .bits import RoundBits
from .gates import ManyStateGate, TwoStateGate, tabulated
from .hop_table import hop_table
from .hopping import GROUP, MOST_STOPS, Counts, Hopping, blank, fetch, int32, roomy
from .line import line_hopping
from .method import CLASSES, HOPS, PRODUCT_CHAIN, RATE_CLASSES, UNIFORMISED, EngineModel, Method
from .plan import DevicePlan
from .strides import doubled

Number = Float32[Stored, ""]
# A CPU reads these as it runs, so that one compiled program serves all methods. An accelerator compiles them
# in.
Setting = Int32[Stored, ""] | int
_FEWEST_CELLS = 2**18
# A round on an accelerator spans this many moves or more, to repay its launches. Timed ones take more.
_ACCELERATOR_MOVES = 128


class NodeLaws(eqx.Module):
    """Waiting laws by cell, as float32 arrays alone, so that new values never compile again."""

    laws: tuple[Law, ...]
    kinds: Int32[Stored, " cells"] | None

    @staticmethod
    def of(waiting: Waiting, cells: Nodes, least: int) -> "NodeLaws":
        def spread(values: np.ndarray) -> np.ndarray:
            if values.ndim == 0:
                return values
            table = blank(_room(cells, least), values.dtype)
            table[0] = values[0]
            table[cells] = values
            return table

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


def _room(cells: Nodes, least: int) -> int:
    return max(least, 1 << int(cells.max(initial=0)).bit_length())


class Budget(NamedTuple):
    """A walker is censored when its time passes `time`, or its effort reaches 1."""

    time: Number
    hops: Number  # The effort of each hop.
    visits: Number  # And of each visit to a target.


class WalkTables(eqx.Module):
    hopping: Hopping
    summed: Law | None  # The law of the steps that are counted.
    each: NodeLaws | None  # The laws of the steps that are timed one by one.
    clocks: Float32[Stored, " classes"] | None  # The rates of a few clocks.
    dwells: NodeLaws
    stuck: Bool[Stored, " targets"]  # Whether it has no way out.
    targets: Int32[Stored, ""]
    gate: TwoStateGate | ManyStateGate
    # Groups of steps in a round. Only one of the three is not 0.
    counted_groups: Setting
    timed_groups: Setting
    classed_groups: Setting
    asks_gate: Setting
    # Whether no step may begin past the budget of hops. It is otherwise checked once a round.
    is_strict: bool = eqx.field(static=True)


def block_on(plan: DevicePlan, model: EngineModel, method: Method) -> int:
    moves = _ACCELERATOR_MOVES * (2 if method.scheme == HOPS and model.summed is None else 1)
    return max(method.block, moves // method.stride) if plan.is_accelerator else method.block


class TableBuilder:
    """Keeps what two methods of one model share."""

    def __init__(self, model: EngineModel, plan: DevicePlan, is_strict: bool):
        if len(model.layout.targets) >= MOST_STOPS:
            raise InputError("A simulation takes at most 500,000 targets.")
        self._model = model
        self._plan = plan
        self._is_strict = is_strict
        self._gate = tabulated(model.gate)
        self._hopping = functools.lru_cache(1)(functools.partial(_hopping, model))

    def tables(self, method: Method) -> WalkTables:
        model = self._model
        layout = self._model.layout
        fixed = self._plan.is_accelerator
        hopping, cells, summed = self._hopping(*method[:3])
        groups = block_on(self._plan, model, method) // GROUP
        is_timed = summed is None
        targets = len(model.layout.targets)
        each = (
            NodeLaws.of(model.waits, cells, _FEWEST_CELLS)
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
            self._is_strict,
        )


def _hopping(model: EngineModel, scheme: str, stride: int, levels: int) -> tuple[Hopping, Nodes, Law | None]:
    """With it come the cell of each transit node, and the law of the steps if they are counted."""
    line = model.layout.network
    if isinstance(line, Line):
        return line_hopping(line, model.layout, stride), np.zeros(1, int), model.summed
    steps, summed, _ = model.rewritten(scheme)
    while steps.stride < stride:
        steps = doubled(steps)
    table, cells = hop_table(steps, levels)
    return table, cells if summed is None else np.zeros(model.waits.size, int), summed
