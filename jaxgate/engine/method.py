"""The schemes by which to step, and the cost model that chooses among them. All are exact in distribution.

- Hops: the network as it is. With one law that has a closed-form sum, hops are only counted, and their time
  is drawn once a round. Otherwise each wait is drawn.
- Uniformisation (Jensen, 1953): with exponential waits, each node gets a self-loop that brings its rate up to
  the largest. The ticks are then counted.
- Rate classes: the same up to the largest rate in the node's class, of eight. Ticks are counted by class.
- Product chain: uniformisation of the chain of (node, gate state), so that a walker never stops to ask the
  gate.
- Recorded: single hops from a table that knows their edges.

Counted steps may take a stride of many moves. The choice depends on the model, the number of walkers and the
kind of device, and never on a timing.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from ..base.types import Vector
from ..laws.base import Law, overrides
from ..laws.parametric import Deterministic, Exponential
from ..markov.chain import without_diagonal
from ..markov.elimination import can_eliminate
from ..model.chain import has_too_many_restarts
from ..model.gate import Kinetics, paper_gates
from ..model.moves import moves_of
from ..model.walk import Layout
from .hops.hop_table import TAGS, Steps, slots_an_outcome
from .hops.hopping import GROUP, LONGEST_STRIDE
from .hops.strides import Forecast, forecasts
from .plan import DevicePlan
from .product_chain import ProductChain, product_chain
from .recorder import Projection

# Saved runs hold these texts.
HOPS = "hops"
UNIFORMISED = "one clock"
RATE_CLASSES = "few clocks"
PRODUCT_CHAIN = "folded"
RECORDED = "recorded"
CLASSES = TAGS
TRIALS = 64  # Walkers that run ahead, to tell the workload.

# Nanoseconds on one core of an AVX2 CPU. Only their ratios matter.
_STEP_BY_TABLE_BYTES = ((2**17, 2**19, 2**21, 2**23, 2**25, 2**28), (2.0, 2.3, 3.8, 4.6, 7.5, 20.0))
_WAIT = 3.3
_CLASS = 0.3
_CLASS_TIMES = 150.0
_ROUND = 45.0
_RECORDED_STEP = 20.0
_TWO_STATE_VISIT = 18.0
_MANY_STATE_VISIT = 150.0
# Set-up, which keeps other cores waiting: an outcome, an outcome on each level, and an entry of a rewritten
# chain.
_OUTCOME = 30.0
_LEVEL = 45.0
_ENTRY = 250.0
# Set-up below this is not weighed, so that a small model steps alike for any number of walkers.
_FREE = 1.2e7
# Of the steps on a level, those that go down to the next; and the tries at the remainders for each on the
# last.
_DEEPER = 0.09
_TRIES = 0.2
_MOST_OUTCOMES = 2e6
_MOST_SLOTS = 2**27
_LONGEST_BLOCK = 512
_SMALL_CHAIN = 200
_RARE_VISITS = 100  # With more steps between visits, to spare them cannot repay the product chain.
_RECORDED_BLOCK = 16  # It is compiled in, so it is the same for the trial walkers.


class Method(NamedTuple):
    scheme: str
    stride: int
    levels: int  # Of the hop table.
    block: int  # Steps a round.


class Workload(NamedTuple):
    """Estimates for one walker."""

    hops: float
    visits: float
    time: float | None = None  # Only trial walkers tell it.


class Rewritten(NamedTuple):
    """A walk as single steps, with the one law of their waits if they are counted."""

    steps: Steps
    summed: Law | None
    clocks: Vector | None = None  # The rate of each rate class, by the tags of `steps`.


class EngineModel:
    """A walk and a gate, in each form that the engine can take."""

    def __init__(
        self,
        layout: Layout,
        gate: Kinetics,
        plan: DevicePlan,
        count_only: bool = False,
        *,
        is_strict: bool = False,
        projection: Projection | None = None,
    ):
        """With `count_only` every wait is 1, so that times are numbers of hops.

        It `is_strict` if hops have a budget. With a `projection` it records them.
        """
        self.layout = layout
        self.gate = gate
        self.count_only = count_only
        self.is_strict = is_strict
        self.projection = projection
        self.hazards = hazards = layout.hazards.on(layout.nodes)
        self.waits = layout.waits()
        self.times_each_step = (
            projection is not None or hazards.local_decay is not None or (is_strict and hazards.interrupts)
        )
        shared = Deterministic(1.0) if count_only else self.waits.shared()
        can_sum = shared is not None and overrides(shared, "draw_sum") and not self.times_each_step
        self.summed = shared if can_sum else None
        self.is_gated = gate.can_close() or hazards.reaction_rate is not None
        # Many gates on single targets have too many states to list.
        self.has_product_chain = bool(gate.states) and not has_too_many_restarts(layout)
        self.schemes = [HOPS]
        if (
            not count_only
            and projection is None
            and layout.reach is not None
            and self.waits.rates() is not None
        ):
            if shared is None and not self.times_each_step:
                self.schemes.append(UNIFORMISED)
                if not plan.is_accelerator:
                    self.schemes.append(RATE_CLASSES)
            is_worth_it = self.is_gated or hazards.interrupts
            if is_worth_it and self.has_product_chain and layout.dwells().rates() is not None:
                self.schemes.append(PRODUCT_CHAIN)
        self._rewritten: dict[str, Rewritten] = {}

    def rewritten(self, scheme: str) -> Rewritten:
        if scheme not in self._rewritten:
            self._rewritten[scheme] = {
                HOPS: self._hops,
                UNIFORMISED: self._uniformised,
                RATE_CLASSES: self._rate_classes,
                PRODUCT_CHAIN: self._product_chain,
            }[scheme]()
        return self._rewritten[scheme]

    def _hops(self) -> Rewritten:
        moves = moves_of(self.layout)
        return Rewritten(Steps(moves.matrix(), moves.transit, moves.targets + 1), self.summed)

    def _uniformised(self) -> Rewritten:
        probabilities, nodes, stops, *_ = self.rewritten(HOPS).steps
        rates = without_diagonal(
            sp.diags_array(np.asarray(self.waits.rates(), float)) @ probabilities[:nodes]
        )
        return _uniformised(rates, probabilities[nodes:], stops)

    def _rate_classes(self) -> Rewritten:
        probabilities, nodes, stops, *_ = self.rewritten(HOPS).steps
        rates = np.asarray(self.waits.rates(), float)
        spread = np.log(rates / rates.min())
        rank = (spread * (CLASSES * (1 - 1e-9) / max(spread.max(), 1e-9))).astype(int)
        tops = np.zeros(CLASSES)
        np.maximum.at(tops, rank, rates)
        hops = np.append(rates / tops[rank], np.ones(probabilities.shape[0] - nodes))
        ticks = sp.csr_array(sp.diags_array(hops) @ probabilities + sp.diags_array(1 - hops))
        ticks.eliminate_zeros()
        return Rewritten(Steps(ticks, nodes, stops, tags=rank), None, np.where(tops > 0, tops, 1))

    def _with_gate(self, rates: Vector) -> ProductChain:
        probabilities, _, stops, *_ = self.rewritten(HOPS).steps
        first = probabilities.indptr[-2]
        begin = np.bincount(probabilities.indices[first:], probabilities.data[first:], rates.size + 1)
        return product_chain(probabilities, stops - 1, rates, self.gate, begin, self.hazards)

    @functools.cached_property
    def bounds(self) -> Workload | None:
        """On the means from any state. A small chain gives them sooner than trial walkers would."""
        is_small = (
            self.layout.reach is not None
            and 0 < self.layout.nodes.size * len(self.gate.states) <= _SMALL_CHAIN
        )
        rates = self.layout.everywhere().rates() if is_small and not self.count_only else None
        if rates is None:
            return None
        time = self._with_gate(np.asarray(rates, float)).longest_stay()
        hops = time * float(np.max(rates) + self.hazards.uniform_rate())
        return Workload(hops, hops, time)

    def _product_chain(self) -> Rewritten:
        stops = self.rewritten(HOPS).steps.stops
        chain, _ = self._with_gate(np.asarray(self.layout.everywhere().rates(), float)).entered()
        launch = sp.csr_array(np.append(chain.begin, chain.instant)[None])
        return _uniformised(sp.hstack([chain.rates, chain.exits], format="csr"), launch, stops)


def _uniformised(rates: sp.csr_array, legs: sp.csr_array, stops: int) -> Rewritten:
    totals = rates.sum(axis=1)
    clock = float(totals.max(initial=0)) or 1.0
    ticks = (rates + sp.diags_array(clock - totals, shape=rates.shape)) / clock
    probabilities = sp.vstack([ticks, legs], format="csr")
    probabilities.eliminate_zeros()
    return Rewritten(Steps(probabilities, totals.size, stops), Exponential(clock))


def is_solvable(model: EngineModel) -> bool:
    """Whether the exact solver can take it at any stiffness, so that advice may name it."""
    if model.layout.reach is None or not model.gate.states:
        return bool(model.gate.states)
    probabilities = model.rewritten(HOPS).steps.probabilities
    return can_eliminate(probabilities[:-1, :-1], len(model.gate.in_use()[0]))


def first_guess(model: EngineModel) -> Workload:
    """From Kac's formula, as if all edges had one weight."""
    probabilities, nodes, stops, *_ = model.rewritten(HOPS).steps
    arrivals = np.count_nonzero(
        (probabilities.indices >= nodes) & (probabilities.indices < nodes + stops - 1)
    )
    return Workload(probabilities.nnz / max(1, int(arrivals)), 1.0)


class Price(NamedTuple):
    """In nanoseconds."""

    total: float
    sampling: float
    method: Method


def cheapest(
    model: EngineModel, load: Workload, walkers: float, max_hops: float, built: Method | None
) -> Price:
    """Without trial walkers only single hops are considered. `built` is a method whose table exists."""
    if model.projection is not None:
        cost = walkers * (load.hops * _RECORDED_STEP + load.visits * _RECORDED_STEP * _RECORDED_BLOCK)
        return Price(cost, cost, Method(RECORDED, 1, 1, _RECORDED_BLOCK))
    best: Price | None = None
    # Ticks are not hops, so they cannot keep a budget of hops.
    for scheme in model.schemes if load.time is not None and max_hops == np.inf else [HOPS]:
        entries = model.rewritten(HOPS).steps.probabilities.nnz * (
            len(model.gate.states) if scheme == PRODUCT_CHAIN else 1
        )
        if best is not None and (entries > _MOST_OUTCOMES or 4 * entries * _ENTRY > max(best.total, _FREE)):
            continue
        if best is not None and scheme == PRODUCT_CHAIN and not model.hazards.interrupts:
            steps = load.hops / best.method.stride
            if steps > _RARE_VISITS * load.visits:
                continue
        for price in _prices(model, scheme, load, walkers, max_hops, built):
            best = price if best is None else min(best, price)
    assert best is not None
    return best


def _prices(
    model: EngineModel, scheme: str, load: Workload, walkers: float, max_hops: float, built: Method | None
) -> Iterator[Price]:
    steps, summed, clocks = model.rewritten(scheme)
    moves = load.hops
    timing = _WAIT * (summed is None) * (3 if model.times_each_step else 1)
    bookkeeping = _ROUND
    if clocks is not None:
        # A node is visited about in proportion to its edges.
        ticks = np.average(
            clocks[steps.tags] / model.waits.rates(),
            weights=np.diff(steps.probabilities.indptr)[: steps.nodes],
        )
        moves = load.hops * ticks
        timing = _CLASS
        bookkeeping = _ROUND + _CLASS_TIMES
    elif scheme != HOPS:
        # The trial walkers may have missed the state that takes the most ticks to leave.
        leaving = without_diagonal(steps.probabilities[: steps.nodes]).sum(axis=1).min(initial=1)
        moves = (load.time or 0) * float(cast(Exponential, summed).rate) + 1 / (TRIALS * max(leaving, 1e-300))
    visits = 1.0 if scheme == PRODUCT_CHAIN else load.visits
    visit = _MANY_STATE_VISIT if len(paper_gates(model.gate).states) > 2 else _TWO_STATE_VISIT
    if scheme == PRODUCT_CHAIN or not model.is_gated:
        visit = 0.0
    if not model.is_gated and not model.hazards.interrupts:
        visits = 1.0
    longest = (
        1
        if summed is None or load.time is None
        else int(min(LONGEST_STRIDE, max_hops / 16, max(2, 4 * moves / visits)))
    )
    # No table can repay more than the whole of the sampling.
    most_outcomes = min(_MOST_OUTCOMES, max(3 * walkers * moves, _FREE) / (_OUTCOME + _LEVEL))
    cached = _STEP_BY_TABLE_BYTES[1][0]
    for table in forecasts(steps, longest, most_outcomes):
        slots = max(
            1.4 * slots_an_outcome(table.outcomes, table.stride) * table.outcomes,
            16.0 * min(steps.nodes, 2**16),
        )
        step = float(
            np.interp(np.log(4 * slots + 1), np.log(_STEP_BY_TABLE_BYTES[0]), _STEP_BY_TABLE_BYTES[1])
        )
        for levels in range(1, 2 + int(np.clip(_MOST_SLOTS // slots - 1, 0, 3))):
            strides = moves / table.stride + visits
            parks = visits + strides * _TRIES * _DEEPER ** (levels - 1)
            cost, block = _per_walker(strides * (1 + _DEEPER), parks, cached + timing, bookkeeping + visit)
            # A lane that idles waits for no memory.
            cost += strides * (1 + _DEEPER) * (step - cached)
            method = Method(scheme, table.stride, levels, block)
            set_up = 0 if built and built[:3] == method[:3] else _set_up(table, levels)
            # Ties go to the smaller table.
            free = min(set_up, _FREE)
            yield Price(walkers * (cost + 3 * free / _FREE) + set_up - free, walkers * cost, method)


def _set_up(table: Forecast, levels: int) -> float:
    return 2 * table.cost + table.outcomes * (_OUTCOME + _LEVEL * levels)


def _per_walker(steps: float, parks: float, step: float, bookkeeping: float) -> tuple[float, int]:
    """The cost and the best block. A lane that parks idles for the rest of its block."""
    blocks = GROUP << np.arange(int(np.log2(_LONGEST_BLOCK // GROUP)) + 1)
    rounds = parks / -np.expm1(-blocks * parks / steps)
    costs = rounds * (blocks * step + bookkeeping)
    return float(costs.min()), int(blocks[np.argmin(costs)])
