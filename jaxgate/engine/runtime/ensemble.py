"""Walkers that are ready to run: their method is chosen, and its tables are on the devices."""

import functools

import jax
import numpy as np

from ...base.errors import warn
from ..choose import (
    AUTO,
    BRIEF_STEPS,
    CACHED_LOOK_UP,
    ENOUGH_TRIALS,
    TRIALS,
    VISIT_EFFORT,
    Chooser,
    Method,
    Trial,
)
from ..engine_model import EngineModel, Workload
from ..gating.last_seen import FIELDS
from ..loop.pool import Worker, lanes_on_host
from ..loop.rounds import CENSORED
from ..numbers.clock import END_OF_TIME
from ..options import RunOptions, check_model, resolution_of
from ..plan import LONG_RUN, DevicePlan, cpu_plan
from ..tables import Budget, Slots, TableBuilder

_TRIAL_KEY = np.array([1, 2], np.uint32)  # It is not the run's key, so all seeds step alike.
_TRIAL_LANES_ON_ACCELERATOR = 2**12  # Its smallest pool, which a run compiles anyway.
_MANY_HOPS = 1000  # A long run of such walkers will need the narrowest pool, so its trial may compile that.
_MOST_HOPS = 1e30  # The effort of one hop must not round to 0.
# On the line some walkers outlast any budget, so it is fixed. Counted hops are far cheaper than drawn ones.
_COUNTED_LINE_HOPS = 2e9
_DRAWN_LINE_HOPS = 2.0**20
_LINE_VISITS = 2**18


class Ensemble:
    """A model with its `choice` of method, its `budget`, and a worker on each device."""

    def __init__(
        self,
        model: EngineModel,
        options: RunOptions,
        walkers: int,
        scheme: str = AUTO,
        resumed: str | None = None,
    ):
        """`resumed` is the text of the choice with which a saved run began."""
        check_model(model)
        self.model = model
        self.options = options = options._replace(plan=self._with_room(options.plan.for_walkers(walkers)))
        self._walkers = walkers
        # An atom at `max_time` itself must not be censored for its rounding.
        self.latest_time = min(options.max_time * (1 + resolution_of(model.layout)), float(END_OF_TIME))
        chooser = Chooser(model, scheme, walkers, options.max_hops, options.plan)
        self._builder = TableBuilder(model, options.plan, chooser.candidates)
        self._ready: tuple[Method, list[Worker]] | None = None
        self.choice = chooser.choose(self._trial) if resumed is None else chooser.resume(resumed)
        self.cost = self.choice.cost
        self.is_brief = chooser.is_brief(self.choice.method)
        self.workers = self._workers(self.choice.method)
        self.budget = self._budget(self.choice.method, self.choice.effort)

    def plan(self) -> DevicePlan:
        """Return the plan for walkers that cost as much as these."""
        return self.options.plan.for_work(self._walkers, self.cost)

    def _with_room(self, plan: DevicePlan) -> DevicePlan:
        """Return the plan with room for what each lane remembers, in words of four bytes."""
        return plan.holding(4 * FIELDS * sum(Slots.of(self.model)))

    def _workers(self, method: Method) -> list[Worker]:
        if self._ready is None or self._ready[0] != method:
            self._ready = None  # The old tables leave the devices before the new ones come.
            tables = self._builder.tables(method)
            block = method.block_on_device()
            workers = [Worker(tables, self.options.plan, device, block) for device in self.options.devices]
            self._ready = method, workers
        return self._ready[1]

    def _budget(self, method: Method, effort: int) -> Budget:
        # The host makes the exact comparison with max_time; the device must only not stop too soon.
        time = np.nextafter(np.float32(self.latest_time), np.float32(np.inf))
        if self.options.max_hops < np.inf:
            shares = 1 / min(self.options.max_hops, _MOST_HOPS), 0.0
        elif self.model.is_unbounded:
            # In the plane and in space, a limit on the time or an event ends every walk.
            is_quick = method.stepper.can_stride or self.model.follows_sites
            hops = _COUNTED_LINE_HOPS if is_quick else _DRAWN_LINE_HOPS
            shares = 1 / hops, 1 / _LINE_VISITS
        else:
            shares = 1 / (effort * method.stride), VISIT_EFFORT / effort
        return Budget(time, *np.array(shares, np.float32))

    def _trial(self, method: Method, effort: int, enough: int) -> Trial:
        """Run trial walkers, each with at most this `effort`, until `enough` of them have ended."""
        budget = self._budget(method, effort)
        if self.options.max_hops < np.inf:
            budget = budget._replace(hops=np.maximum(budget.hops, np.float32(1 / effort)))
        plan = self._with_room(self.options.plan._replace(pools=(self._trial_lanes(),))).fitted(TRIALS)
        worker = self._workers(method)[0]
        run = functools.partial(worker.run, _TRIAL_KEY, method.stepper.launch(0), budget, range(TRIALS))
        # Quick walkers all finish in a first call, which then tells more than was asked.
        pool = run(lambda _: False, plan._replace(steps_a_call=BRIEF_STEPS), spare=TRIALS - ENOUGH_TRIALS)
        if int(pool.busy) > TRIALS - enough:
            pool = run(lambda _: True, plan, spare=TRIALS - enough, pool=pool)

        lanes = jax.tree.map(lambda x: x[:TRIALS], lanes_on_host(pool))
        has_ended = lanes.walker >= TRIALS
        is_censored = np.asarray(pool.results)[:TRIALS, 2] == CENSORED
        is_over_budget = is_censored & (lanes.before.high <= budget.time)
        times = lanes.before.high.astype(float) + lanes.leg.high
        totals = Workload(*(float(x.sum(dtype=float)) for x in (lanes.hops.high, lanes.visits, times)))
        return Trial(totals, int(np.count_nonzero(has_ended & ~is_over_budget)))

    def _trial_lanes(self) -> int:
        if self.options.plan.is_accelerator:
            return _TRIAL_LANES_ON_ACCELERATOR
        hops = self.model.guess.hops
        is_long = self._walkers * hops * CACHED_LOOK_UP > LONG_RUN and hops > _MANY_HOPS
        return cpu_plan().pools[-1 if is_long else 0]


def warn_of_budget(stopped: int, walkers: int, ensemble: Ensemble) -> None:
    """Warn if any of the `walkers` were `stopped` by the budget of hops."""
    if not stopped:
        return
    message = (
        f"{stopped} of {walkers} walkers hit the hop budget and are censored. --max-hops (max_hops) sets the "
        "budget."
    )
    if ensemble.choice.is_hopeless:
        message = f"This simulation cannot finish: the reaction takes too many hops. {message}"
    if ensemble.model.is_solvable():
        message += " For the exact answer use solve (solve_passage), or --method exact (method='exact')."
    warn(message)
