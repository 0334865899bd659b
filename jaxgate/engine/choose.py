"""Choose the stepping scheme, its stride and its block. Every threshold of that choice is here.

Trial walkers tell the workload, each stepper says what that would cost it, and the cheapest runs. The choice
depends on the model, the number of walkers and the kind of device. It reads no clock and no count of threads,
so a key gives the same walkers on every machine of one kind.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..base.errors import Argument, InputError, option
from ..base.explanation import Explanation
from ..model.gate_kinds import paper_gates
from ..results.explaining import (
    ACCURACY,
    ASKED_FOR,
    device_line,
    method_line,
    saved_name,
    scheme_of_saved,
)
from .engine_model import EngineModel, Workload
from .hops import sites
from .hops.hop_table import slots_an_outcome
from .hops.hopping import GROUP, LONGEST_STRIDE
from .hops.listed_steps import price_on_device
from .hops.strides import Forecast, forecasts, price_on_host
from .plan import FEW_WALKERS, DevicePlan
from .steppers.base import AbstractStepper, Cost
from .steppers.hops import Hops
from .steppers.product_chain import ProductChain
from .steppers.rate_classes import RateClasses
from .steppers.uniformisation import Uniformisation

# Hops come first: they suit every model, and trial walkers take them.
STEPPERS: tuple[type[AbstractStepper], ...] = (
    Hops,
    Uniformisation,
    RateClasses,
    ProductChain,
)
AUTO = "auto"
SCHEMES = (AUTO, *(stepper.name for stepper in STEPPERS))

# Trial walkers and budgets. An effort is a number of look-ups.
TRIALS = 64  # So many tell the mean workload within about an eighth.
ENOUGH_TRIALS = TRIALS * 3 // 4 + 1  # If a quarter of them do not finish, the whole run would not either.
_FIRST_TRIALS = TRIALS // 8  # The first trial ends when so many have finished, which tells the scale.
BRIEF_STEPS = 2**11  # One call of the engine takes so many steps in about a millisecond.
VISIT_EFFORT = 16  # A visit to a target takes as long as so many look-ups.
_FIRST_EFFORT = 2**16  # Of a walker in the first trial, which so takes well under a second.
_TRIAL_EFFORT = 2**22  # A typical walker may take this much, which is about 10 ms.
_EFFORT_MARGIN = 32  # The budget is so many times that, so that an exponential tail never meets it.
_HOPELESS_EFFORT = 2**28  # Of all the walkers of a run that cannot finish, so that it ends in a second.
_FEWEST_SHARES = 256  # Of that effort, since fewer walkers than this leave lanes idle and end no sooner.
_LONGEST_TIME = 1e37  # It keeps the estimate of a walker's time finite when the trial was cut short.

# Prices, in nanoseconds on one core of an AVX2 CPU. Only their ratios matter.
_TABLE_BYTES = (2**17, 2**19, 2**21, 2**23, 2**25, 2**28)
_LOOK_UP = (2.0, 2.3, 3.8, 4.6, 7.5, 20.0)  # In a table of each of those sizes, as it outgrows the caches.
CACHED_LOOK_UP = _LOOK_UP[0]
_ROUND = 45.0  # To fill the pool and keep the books.
_TWO_STATE_VISIT = 18.0
_MANY_STATE_VISIT = 150.0
_RECORDED_STEP = 20.0
_UNMEASURED_WALKER = 1e3  # It sizes the chunks of a run that had no trial.
# Of set-up, which keeps the other cores waiting: an outcome, an outcome on each level, and an entry of the
# steps of another scheme.
_OUTCOME = 30.0
_LEVEL = 45.0
_ENTRY = 250.0
_FREE_SET_UP = 1.2e7  # Less is not weighed, so that a small model steps alike for any number of walkers.
_TIE_BREAK = 3.0  # A walker's share of free set-up is at most this, so that ties go to the smaller table.

# The hop table, as measured on the benchmarks' networks.
_DEEPER = 0.09  # The share of the steps on a level that go down to the next.
_TRIES = 0.2  # At the remainders, for each step on the last level.
_PADDING = 1.4  # Rows are widened to powers of two.
_NARROWEST_ROW = 16.0  # In slots. It counts for as many rows as a walker keeps in the cache.
_CACHED_ROWS = 2**16
_MOST_LEVELS = 4  # After so many, too few steps are undecided to repay another.
_MOST_OUTCOMES = 2e6  # A larger table of strides or of another scheme misses the cache at every step.
_MOST_SLOTS = 2**27  # On all levels together, which is half a gigabyte.
_MOST_SET_UP_A_STEP = 3.0  # No table can save more than this on a single step.

# Which schemes are worth pricing.
_LEAST_RETURN = 4  # To build a scheme's steps may take a quarter of the cheapest run so far.
_RARE_VISITS = 100  # With more look-ups between visits, to spare them cannot repay a table of the gate.

# Strides and blocks.
_STRIDES_A_BUDGET = 16  # A stride may overshoot a limit on the hops, so it is a small part of that.
_LEGS_A_STRIDE = 4  # A stride ends on a target, so one of more than a few legs would be wasted.
_LONGEST_BLOCK = 512  # A round has random numbers for so many steps.
_RECORDED_BLOCK = 16  # It is compiled in, so it is the same for the trial walkers.
_LINE_STRIDE = 2**14  # The longest for which the line has a table.
_LINE_COUNTED_BLOCK = 8  # Each step may double the distance, so a few suffice.
_LINE_DRAWN_BLOCK = 32
# A round on an accelerator spans at least so many moves, to repay its launches.
_COUNTED_MOVES = 128
DRAWN_MOVES = 256
_RECORDED_MOVES = 32  # Fewer, since each is stored.

_FEW_AND_QUICK = "So few quick walkers are through sooner than the schemes could be weighed."
_CUT_SHORT = "Trial walkers did not finish, so walkers are censored early, and means are only lower bounds."


class Method(NamedTuple):
    """A stepper, and the shape of its tables and rounds."""

    stepper: AbstractStepper
    stride: int  # The steps that one look-up takes.
    levels: int  # Of the hop table.
    block: int  # The look-ups in a round. An accelerator may take more: see `block_on_device`.

    @property
    def table(self) -> tuple[AbstractStepper, int, int]:
        """All that decides its table."""
        return self.stepper, self.stride, self.levels

    def block_on_device(self) -> int:
        """Return the look-ups in a round on the device of the run."""
        model = self.stepper.model
        if model.is_traced or not model.is_accelerator:
            block = self.block
        elif model.is_recorded:
            block = max(self.block, _RECORDED_MOVES)
        else:
            moves = _COUNTED_MOVES if self.stepper.can_stride else DRAWN_MOVES
            block = max(self.block, moves // self.stride)
        return min(block, sites.MOST_MOVES // self.stride) if model.follows_sites else block


class Choice(NamedTuple):
    """How a run steps. With the key, the model and the kind of device, its `text` fixes every walker."""

    method: Method
    effort: int  # The most that a walker may take, or 0 if another limit holds.
    is_hopeless: bool  # Whether the trial walkers did not finish.
    reason: str
    cost: float = _UNMEASURED_WALKER  # Of one walker, in nanoseconds on one core.

    def text(self) -> str:
        """Return it as a saved run holds it."""
        stepper, *numbers = self.method
        name = saved_name(stepper.name, stepper.model.is_recorded)
        return ":".join(map(str, (name, *numbers, self.effort, int(self.is_hopeless))))

    def explanation(self, devices: str) -> Explanation:
        """Return what `Run.explain` says of a run on these `devices`."""
        stepper = self.method.stepper
        method = method_line(stepper.name, self.method.stride, stepper.model.is_recorded)
        accuracy = _CUT_SHORT if self.is_hopeless else ACCURACY
        return Explanation(method, self.reason, device_line(devices), accuracy)


class Trial(NamedTuple):
    """What trial walkers did."""

    totals: Workload  # Of all of them together.
    finished: int  # How many did so within their effort.


# It runs trial walkers by a method, each with at most an effort, until a number of them have ended.
RunTrial = Callable[[Method, int, int], Trial]


class Price(NamedTuple):
    """Of a whole run, in nanoseconds."""

    total: float
    sampling: float  # The total, less the set-up.
    method: Method


def check_scheme(scheme: object) -> None:
    """Raise unless `scheme` is one of the names that `simulate` takes."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        names = ", ".join(f'"{name}"' for name in SCHEMES[:-1])
        raise InputError(Argument("scheme"), f' must be {names} or "{SCHEMES[-1]}", not {scheme!r}.')


def _refused(stepper: AbstractStepper, refusal: str) -> InputError:
    return InputError(Argument("scheme", stepper.name), f" {refusal}. Use ", option("scheme", AUTO), ".")


def asked_for(steppers: list[AbstractStepper], scheme: str) -> AbstractStepper | None:
    """Return the stepper of that name, or None for "auto". One that does not suit its model is refused."""
    asked = next((stepper for stepper in steppers if stepper.name == scheme), None)
    refusal = None if asked is None else asked.refusal()
    if asked is not None and refusal is not None:
        raise _refused(asked, refusal)
    return asked


class Chooser:
    """Chooses for a run outside `jit`."""

    def __init__(self, model: EngineModel, scheme: str, walkers: int, max_hops: float, plan: DevicePlan):
        self._model = model
        self._walkers = walkers
        self._max_hops = max_hops
        self._plan = plan
        self._steppers = [stepper(model) for stepper in STEPPERS]
        self._hops = self._steppers[0]
        self._asked = asked_for(self._steppers, scheme)
        # Those that might run. On a CPU they share one compiled program, so that no choice compiles again.
        self.candidates = [
            stepper
            for stepper in self._steppers
            if stepper is self._asked or (stepper.refusal() is None and stepper.may_be_quickest)
        ]

    def is_brief(self, method: Method) -> bool:
        """Return whether the run is sure to end within a few milliseconds, so that it needs no threads."""
        if method.stepper is not self._hops or self._walkers > FEW_WALKERS:
            return False
        bounds = self._model.bounds
        return bounds is not None and bounds.hops < BRIEF_STEPS

    def resume(self, text: str) -> Choice:
        """Return the choice whose `text` a saved run holds."""
        saved, *numbers = text.split(":")
        name = scheme_of_saved(saved)
        stepper = next((stepper for stepper in self._steppers if stepper.name == name), None)
        if stepper is None:
            raise InputError(f"The saved run took the scheme {name!r}, which this version does not have.")
        if self._asked is not None and self._asked is not stepper:
            refusal = f"cannot resume a run that began with {name!r}, since a run keeps its scheme"
            raise _refused(self._asked, refusal)
        stride, levels, block, effort, is_hopeless = map(int, numbers)
        method = Method(stepper, stride, levels, block)
        return Choice(method, effort, bool(is_hopeless), "The run that it resumes began with it.")

    def choose(self, run_trial: RunTrial) -> Choice:
        """Return the cheapest method that is allowed, with the budget of a walker."""
        if self._model.is_unbounded:
            return Choice(self._on_lattice(), 0, False, self._reason_without_rivals())
        plain = cheapest([self._hops], self._model.guess, self._walkers, self._max_hops, None)[0].method
        if self._asked in (None, self._hops) and self.is_brief(plain):
            return self._quick(plain)
        trial = run_trial(plain, _FIRST_EFFORT, _FIRST_TRIALS)
        have_finished = trial.finished >= ENOUGH_TRIALS
        if self._asked in (None, self._hops) and have_finished and self._walkers <= FEW_WALKERS:
            return self._quick(plain)

        load = _mean_workload(trial)
        walkers = self._plan.paying_for(self._walkers)
        rivals = self.candidates if self._asked is None else [self._asked]
        best, *dearer = cheapest(rivals, load, walkers, self._max_hops, plain)
        reason = _reason_of_prices(load, best, dearer) if len(rivals) > 1 else self._reason_without_rivals()
        choice = Choice(best.method, 0, False, reason, best.sampling / walkers)
        if self._model.is_strict:
            return choice

        effort = int(max(_TRIAL_EFFORT, _EFFORT_MARGIN * self._model.guess.hops / best.method.stride))
        if self._asked is not None:
            _refuse_if_stiff(best.method, load, effort)
        if have_finished or run_trial(best.method, effort, ENOUGH_TRIALS).finished >= ENOUGH_TRIALS:
            return choice._replace(effort=_EFFORT_MARGIN * effort)
        share = _HOPELESS_EFFORT // max(self._walkers, _FEWEST_SHARES)
        # Every walker may still make a few visits.
        return choice._replace(effort=min(effort, max(4 * VISIT_EFFORT, share)), is_hopeless=True)

    def _on_lattice(self) -> Method:
        if not self._hops.can_stride:
            return Method(self._hops, 1, 1, _LINE_DRAWN_BLOCK)
        longest = sites.LONGEST_STRIDE if self._model.follows_sites else _LINE_STRIDE
        stride = int(np.clip(self._max_hops / _STRIDES_A_BUDGET, 1, longest))
        return Method(self._hops, stride, 1, _LINE_COUNTED_BLOCK)

    def _quick(self, plain: Method) -> Choice:
        effort = 0 if self._model.is_strict else _EFFORT_MARGIN * _TRIAL_EFFORT
        has_rivals = self._asked is None and len(self.candidates) > 1
        return Choice(plain, effort, False, _FEW_AND_QUICK if has_rivals else self._reason_without_rivals())

    def _reason_without_rivals(self) -> str:
        if self._asked is not None:
            return ASKED_FOR
        refusals = [stepper.refusal() for stepper in self._steppers[1:]]
        if not any(refusals):
            return "No other scheme could be quicker: all nodes have one rate, and nothing stops a walker."
        name, refusal = next((one.name, why) for one, why in zip(self._steppers[1:], refusals) if why)
        verdict = "suits this run" if all(refusals) else "suits this run and could be quicker"
        return f"No other scheme {verdict}. For one, {name!r} {refusal}."


def _mean_workload(trial: Trial) -> Workload:
    """Return the totals over the number that finished, which is right for exponential lives cut short."""
    hops, visits, time = trial.totals
    assert time is not None
    finished = max(trial.finished, 0.1)  # If none did, a walker takes far more than all of them have so far.
    return Workload(
        max(hops / finished, 1.0), max(visits / finished, 1.0), min(time / finished, _LONGEST_TIME)
    )


def _refuse_if_stiff(method: Method, load: Workload, effort: int) -> None:
    """Refuse a scheme whose walkers would run out of `effort` only because most of its steps are stays."""
    steps = method.stepper.cost(load).steps
    if steps / method.stride > max(effort, load.hops):
        raise _refused(
            method.stepper,
            f"would take about {steps:.1g} ticks for a walker's {load.hops:.2g} hops, because the rates of "
            "this model differ so widely",
        )


def _reason_of_prices(load: Workload, best: Price, dearer: list[Price]) -> str:
    trial = f"Trial walkers made about {load.hops:.3g} hops each"
    if not dearer:
        return f"{trial}, and the tables of the other schemes would cost more than they could save."
    others = ", ".join(f"{one.method.stepper.name!r} {one.total / best.total:.2g}" for one in dearer)
    return f"{trial}. By the cost model, other schemes would take so many times as long: {others}."


def cheapest(
    steppers: list[AbstractStepper], load: Workload, walkers: float, max_hops: float, built: Method | None
) -> list[Price]:
    """Return the best price of each stepper that is worth pricing, from the cheapest on.

    `built` is a method whose table exists already.
    """
    prices: list[Price] = []
    for stepper in steppers:
        if prices and not is_worth_pricing(stepper, load, prices[0]):
            continue
        cost = stepper.cost(load)
        if len(steppers) > 1:
            # The trial walkers may have missed the state that takes the most steps to leave.
            cost = cost._replace(steps=cost.steps + cost.longest_stay / TRIALS)
        prices.append(min(prices_of(stepper, cost, load, walkers, max_hops, built), key=_rank))
        prices.sort(key=_rank)
    return prices


def _rank(price: Price) -> tuple[float, float]:
    return price.total, price.sampling


def is_worth_pricing(stepper: AbstractStepper, load: Workload, best: Price) -> bool:
    """To price a scheme is to build its steps, which a large model or a short run does not repay."""
    entries = stepper.entries
    if entries > _MOST_OUTCOMES or _LEAST_RETURN * entries * _ENTRY > max(best.total, _FREE_SET_UP):
        return False
    spares_only_visits = stepper.holds_gate and not stepper.model.events.interrupts
    return not (spares_only_visits and load.hops / best.method.stride > _RARE_VISITS * load.visits)


def prices_of(
    stepper: AbstractStepper,
    cost: Cost,
    load: Workload,
    walkers: float,
    max_hops: float,
    built: Method | None,
) -> Iterator[Price]:
    """Yield the price of each stride and number of levels, with the block that suits it best."""
    if stepper.model.is_recorded:
        sampling = walkers * _RECORDED_STEP * (load.hops + load.visits * _RECORDED_BLOCK)
        yield Price(sampling, sampling, Method(stepper, 1, 1, _RECORDED_BLOCK))
        return
    visits, visit = _visits(stepper, load)
    longest = 1
    # A guess at the workload is too rough to build strides on.
    if stepper.can_stride and load.time is not None:
        useful = max(2, _LEGS_A_STRIDE * cost.steps / visits)
        longest = int(min(LONGEST_STRIDE, max_hops / _STRIDES_A_BUDGET, useful))
    # A traced run builds its tables at every call, and has no other set-up that would hide them.
    is_traced = stepper.model.is_traced
    free_set_up = 0.0 if is_traced else _FREE_SET_UP
    most_set_up = max(_MOST_SET_UP_A_STEP * walkers * cost.steps, free_set_up)
    most_outcomes = min(_MOST_OUTCOMES, most_set_up / (_OUTCOME + _LEVEL))
    best_block = functools.partial(_best_block, CACHED_LOOK_UP + cost.step, _ROUND + cost.round + visit)
    for table in forecasts(
        stepper.steps, longest, most_outcomes, price_on_device if is_traced else price_on_host
    ):
        slots = _slots(table, stepper.steps.nodes)
        strides = cost.steps / table.stride + visits
        look_ups = strides * (1 + _DEEPER)
        # A lane that idles waits for no memory, so only the look-ups themselves pay for a large table.
        cache_misses = look_ups * (_look_up(slots) - CACHED_LOOK_UP)
        for levels in range(1, 1 + int(np.clip(_MOST_SLOTS // slots, 1, _MOST_LEVELS))):
            parks = visits + strides * _TRIES * _DEEPER ** (levels - 1)
            in_rounds, block = best_block(look_ups, parks)
            walker = in_rounds + cache_misses
            method = Method(stepper, table.stride, levels, block)
            set_up = 0.0 if built is not None and built.table == method.table else _set_up(table, levels)
            free = min(set_up, free_set_up)
            total = walkers * (walker + _TIE_BREAK * free / _FREE_SET_UP) + set_up - free
            yield Price(total, walkers * walker, method)


def _visits(stepper: AbstractStepper, load: Workload) -> tuple[float, float]:
    """Return how often a walker stops for the gate or an event, and what the gate adds to each round."""
    model = stepper.model
    if stepper.holds_gate:
        return 1.0, 0.0
    if not model.is_gated:
        return load.visits if model.events.interrupts else 1.0, 0.0
    has_many_states = len(paper_gates(model.gate).states) > 2
    return load.visits, _MANY_STATE_VISIT if has_many_states else _TWO_STATE_VISIT


def _slots(table: Forecast, rows: int) -> float:
    """Return about how many slots one level of the table has."""
    for_outcomes = _PADDING * slots_an_outcome(table.outcomes, table.stride) * table.outcomes
    return max(for_outcomes, _NARROWEST_ROW * min(rows, _CACHED_ROWS))


def _look_up(slots: float) -> float:
    """Return the price of a look-up among so many slots of four bytes."""
    return float(np.interp(np.log(4 * slots + 1), np.log(_TABLE_BYTES), _LOOK_UP))


def _set_up(table: Forecast, levels: int) -> float:
    """Return the price of a table. Its products run on one core, and so count twice."""
    return 2 * table.cost + table.outcomes * (_OUTCOME + _LEVEL * levels)


def _best_block(step: float, bookkeeping: float, steps: float, parks: float) -> tuple[float, int]:
    """Return the least price of a walker's rounds, and the block that gives it.

    A long block spreads the `bookkeeping` of a round, but a lane that parks idles for the rest of it.
    """
    blocks = GROUP << np.arange(int(np.log2(_LONGEST_BLOCK // GROUP)) + 1)
    rounds = parks / -np.expm1(-blocks * parks / steps)
    prices = rounds * (blocks * step + bookkeeping)
    return float(prices.min()), int(blocks[np.argmin(prices)])
