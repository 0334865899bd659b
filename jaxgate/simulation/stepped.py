"""Walkers that the engine steps."""

from collections.abc import Callable

import numpy as np

from ..base.types import Json
from ..engine.engine_model import EngineModel
from ..engine.numbers.bits import raw_key
from ..engine.recorder import Projection
from ..engine.runtime.cluster import Job
from ..engine.runtime.ensemble import Ensemble, warn_of_budget
from ..engine.runtime.scheduler import Scheduler
from ..engine.traps import SampledMean, check_for_traps
from ..model.process import Process
from ..results.run import Run
from ..results.summary import Moments, Outcomes, Status
from ..results.tally import Tally
from ..results.traffic import Traffic
from .request import Request
from .source import AbstractSource, Batches
from .streams import stream_of

# On a CPU, the host summarises this many sooner than a tally is compiled.
_FEW_WALKERS = 2**22
_ENOUGH_FOR_SCALE = 2**18  # The check for traps needs only the scale of the mean, which so many tell.


class SteppedWalkers(AbstractSource):
    """Chooses the scheme and builds its tables as it is made."""

    def __init__(
        self,
        request: Request,
        process: Process,
        *,
        projection: Projection | None,
        resumed: str | None,
        store: Outcomes | None,
        job: Job | None,
    ):
        """`resumed` is the text of a saved run's choice, and `store` is as in `Scheduler`."""
        options = request.options
        model = EngineModel(
            process,
            is_accelerator=options.plan.is_accelerator,
            is_strict=options.max_hops < np.inf,
            projection=projection,
        )
        self._ensemble = Ensemble(model, options, request.planned, request.scheme, resumed)
        choice = self._ensemble.choice
        self.stream = stream_of(choice)
        self.explanation = choice.explanation(_devices_in_words(request, job))
        self.is_hopeless = choice.is_hopeless

        is_resumable = request.checkpoint is not None
        under_way = None
        if request.resume is not None and resumed is not None and is_resumable:
            under_way = request.resume.record.under_way
        self._scheduler = Scheduler(
            self._ensemble,
            raw_key(options.key_words),
            staged=request.rtol is not None,
            resumable=is_resumable,
            under_way=under_way,
            store=store,
        )
        repays_tally = request.planned > _FEW_WALKERS or options.plan.is_accelerator or job is not None
        self._form: type[Outcomes | Tally] = Tally if repays_tally and not request.keep_times else Outcomes
        self._job = job

    def batches(self, begin: int, end: int, progress: Callable[[int], None]) -> Batches:
        return self._scheduler.batches(begin, end, progress, self._form, self._job)

    def traffic(self) -> Traffic | None:
        return self._scheduler.traffic

    def interrupted(self, begin: int) -> tuple[Outcomes, Json]:
        return self._scheduler.interrupted(begin)

    def check(self, run: Run, over_budget: int) -> None:
        if over_budget:
            warn_of_budget(min(over_budget, run.censored), run.walkers, self._ensemble)
        estimate = _sampled_mean(run) if run.record.settings.has_moment(2) else None
        if estimate is not None:
            check_for_traps(self._ensemble.model, [estimate], self._ensemble.cost * run.walkers)


def _devices_in_words(request: Request, job: Job | None) -> str:
    devices = request.options.devices
    words = devices[0].platform if len(devices) == 1 else f"{len(devices)} {devices[0].platform} devices"
    return words if job is None or job.size == 1 else f"{words} in this process, one of {job.size}"


def _sampled_mean(run: Run) -> SampledMean | None:
    """Return the mean of the walkers that reacted, or None if it is already known to be only a bound."""
    outcomes = run.record.outcomes
    if outcomes is None:
        reacted, censored = run.record.summary.moments
        if censored.size or reacted.size < 2:
            return None
        return SampledMean(reacted.mean, reacted.stderr(), reacted.size)
    first = outcomes.part(0, _ENOUGH_FOR_SCALE)
    reacted = Moments.of(first.times[first.status == Status.REACTED])
    is_censored = outcomes.status.any() and np.any(outcomes.status == Status.CENSORED)
    if is_censored or reacted.size < 2:
        return None
    walkers = reacted.size * run.walkers // first.times.size
    return SampledMean(reacted.mean, float(np.sqrt(reacted.variance() / walkers)), walkers)
