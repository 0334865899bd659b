"""Walkers that are ready to run: trial walkers have chosen their method and their budget."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from ...base.errors import warn
from ...model.line import Line
from ..gating.last_seen import FIELDS
from ..loop.pool import Worker, lanes_on_host
from ..loop.rounds import CENSORED, LaneState
from ..method import (
    HOPS,
    PRODUCT_CHAIN,
    TRIALS,
    EngineModel,
    Method,
    Workload,
    cheapest,
    first_guess,
    is_solvable,
)
from ..numbers.clock import END_OF_TIME
from ..options import RunOptions, resolution_of
from ..plan import FEW_WALKERS, LONG_RUN, DevicePlan, cpu_plan
from ..tables import Budget, TableBuilder, block_on, slots_remembered

_ENOUGH = TRIALS * 3 // 4 + 1
# In nanoseconds, as in the cost model.
_STEP = 2.0
_TRIAL_KEY = np.array([1, 2], np.uint32)
# Efforts are in steps, and a visit to a target counts as this many.
_VISIT = 16
_FIRST_STEPS = 2**11
_GLIMPSE = 2**16
_TRIAL_EFFORT = 2**22
_HOPELESS_EFFORT = 2**28
# On the line some walkers outlast any budget, so it is fixed. Counted hops are far cheaper than timed ones.
_LINE_HOPS = {True: 2e9, False: 2.0**20}
_LINE_VISITS = 2**18


class Choice(NamedTuple):
    """With the key, the model and the kind of device, this fixes every walker."""

    method: Method
    effort: int  # The most that a walker may take, or 0 for no limit.
    is_hopeless: bool

    def __str__(self) -> str:
        return ":".join(map(str, (*self.method, self.effort, int(self.is_hopeless))))

    @staticmethod
    def parsed(text: str) -> "Choice":
        scheme, *numbers = text.split(":")
        stride, levels, block, effort, is_hopeless = map(int, numbers)
        return Choice(Method(scheme, stride, levels, block), effort, bool(is_hopeless))


class Ensemble:
    """Legs are numbered as in the hop table: the targets', and then that of the start."""

    def __init__(self, model: EngineModel, options: RunOptions, walkers: int, choice: Choice | None = None):
        """`choice` is that of a run that is being resumed."""
        self.model = model
        self.options = options = options._replace(plan=self._with_room(options.plan.for_walkers(walkers)))
        self._walkers = walkers
        # An atom at `max_time` itself must not be censored for its rounding.
        self.latest_time = min(options.max_time * (1 + resolution_of(model.layout)), float(END_OF_TIME))
        self._builder = TableBuilder(model, options.plan)
        self._ready: tuple[Method, list[Worker]] | None = None
        self.cost = 1e3  # Of one walker, in nanoseconds on one core.
        # Whether it is sure to end within a few milliseconds, and so needs no trial and no threads.
        self.is_brief = (
            walkers <= FEW_WALKERS and model.bounds is not None and model.bounds.hops < _FIRST_STEPS
        )
        self.choice = choice or self._choose()
        self.workers = self._workers(self.choice.method)
        self.budget = self._budget(self.choice.method, self.choice.effort)

    def _with_room(self, plan: DevicePlan) -> DevicePlan:
        return plan.holding(4 * FIELDS * slots_remembered(self.model.gate, len(self.model.layout.targets)))

    def plan(self) -> DevicePlan:
        return self.options.plan.for_work(self._walkers, self.cost)

    def launch(self, leg: int) -> int:
        """The row of a leg, where leg 0 is that from the start."""
        return (
            leg - 1
            if leg
            else 0
            if self.choice.method.scheme == PRODUCT_CHAIN
            else len(self.model.layout.targets)
        )

    def _workers(self, method: Method) -> list[Worker]:
        if self._ready is None or self._ready[0] != method:
            self._ready = None
            plan = self.options.plan
            tables = self._builder.tables(method)
            self._ready = (
                method,
                [
                    Worker(tables, plan, device, block_on(plan, self.model, method))
                    for device in self.options.devices
                ],
            )
        return self._ready[1]

    def _budget(self, method: Method, effort: int) -> Budget:
        # The host makes the exact comparison with max_time; the device must only not stop too soon.
        time = np.nextafter(np.float32(self.latest_time), np.float32(np.inf))
        max_hops = self.options.max_hops
        if max_hops < np.inf:
            shares = 1 / min(max_hops, 1e30), 0.0
        elif isinstance(self.model.layout.network, Line):
            shares = 1 / _LINE_HOPS[self.model.summed is not None], 1 / _LINE_VISITS
        else:
            shares = 1 / (effort * method.stride), _VISIT / effort
        return Budget(time, *np.array(shares, np.float32))

    def _choose(self) -> Choice:
        model = self.model
        max_hops = self.options.max_hops
        if isinstance(model.layout.network, Line):
            stride = 1 if model.summed is None else int(np.clip(max_hops / 16, 1, 2**14))
            return Choice(Method(HOPS, stride, 1, 32 if model.summed is None else 8), 0, False)
        guess = first_guess(model)
        plain = cheapest(model, guess, self._walkers, max_hops, None).method
        # For a few quick walkers, to weigh the schemes would take longer than they do.
        quick = Choice(plain, 0 if max_hops < np.inf else 32 * _TRIAL_EFFORT, False)
        if self.is_brief:
            return quick
        is_long = self._walkers * guess.hops * _STEP > LONG_RUN and guess.hops > 1000
        width = cpu_plan().pools[-1 if is_long else 0]
        lanes, finished = self._trial(plain, width, _GLIMPSE, TRIALS // 8)
        if self._walkers <= FEW_WALKERS and finished >= _ENOUGH:
            return quick
        times = lanes.before.high.astype(float) + lanes.leg.high
        totals = (
            float(x.sum(dtype=float)) / max(finished, 0.1) for x in (lanes.hops.high, lanes.visits, times)
        )
        hops, visits, time = totals
        load = Workload(max(hops, 1.0), max(visits, 1.0), min(time, 1e37))
        walkers = self.options.plan.paying_for(self._walkers)
        price = cheapest(model, load, walkers, max_hops, plain)
        self.cost = price.sampling / walkers
        method = price.method
        if max_hops < np.inf:
            return Choice(method, 0, False)
        # If a quarter of the trial walkers do not finish, the whole run would not either.
        effort = int(max(_TRIAL_EFFORT, 32 * guess.hops / method.stride))
        if finished >= _ENOUGH or self._trial(method, width, effort, _ENOUGH)[1] >= _ENOUGH:
            return Choice(method, 32 * effort, False)
        return Choice(method, min(effort, max(4 * _VISIT, _HOPELESS_EFFORT // max(self._walkers, 256))), True)

    def _trial(self, method: Method, width: int, effort: int, enough: int) -> tuple[LaneState, int]:
        """The lanes of trial walkers when `enough` have ended, and how many did so within their `effort`."""
        budget = self._budget(method, effort)
        plan = self.options.plan
        if self.options.max_hops < np.inf:
            budget = budget._replace(hops=np.maximum(budget.hops, np.float32(1 / effort)))
        leg = 0 if method.scheme == PRODUCT_CHAIN else len(self.model.layout.targets)
        plan = plan._replace(pools=(2**12,) if plan.is_accelerator else (width,))
        plan = self._with_room(plan).fitted(TRIALS)
        worker = self._workers(method)[0]
        run = functools.partial(worker.run, _TRIAL_KEY, leg, budget, range(TRIALS))
        # Quick walkers all finish in a first call, which then tells more than was asked.
        pool = run(lambda _: False, plan._replace(steps_a_call=_FIRST_STEPS), spare=TRIALS - _ENOUGH)
        if int(pool.busy) > TRIALS - enough:
            pool = run(lambda _: True, plan, spare=TRIALS - enough, pool=pool)
        lanes = jax.tree.map(lambda x: x[:TRIALS], lanes_on_host(pool))
        stopped = (np.asarray(pool.results)[:TRIALS, 2] == CENSORED) & (lanes.before.high <= budget.time)
        return lanes, int(np.count_nonzero((lanes.walker >= TRIALS) & ~stopped))


def warn_of_budget(stopped: int, walkers: int, ensemble: Ensemble) -> None:
    if stopped:
        cause = (
            "This simulation cannot finish: the reaction takes too many hops. "
            if ensemble.choice.is_hopeless
            else ""
        )
        exact = (
            " For the exact answer use solve (solve_passage), or --method exact (method='exact')."
            if is_solvable(ensemble.model)
            else ""
        )
        warn(
            f"{cause}{stopped} of {walkers} walkers hit the hop budget and are censored. --max-hops "
            f"(max_hops) sets "
            f"the budget.{exact}"
        )
