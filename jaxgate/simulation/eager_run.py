"""`simulate` outside `jit`: it takes batches of walkers from a source until it has enough."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

from ..base.errors import Argument, InputError, warn
from ..base.types import Json
from ..engine.chain_walk import stepped
from ..engine.numbers.bits import raw_key
from ..engine.options import MEMORY_ADVICE
from ..engine.runtime.cluster import Job, joined
from ..model.description import describe
from ..model.moves import routes_of
from ..model.process import lower
from ..results.collector import Collector
from ..results.run import Record, Run, Settings
from ..results.summary import Outcomes, Summary
from ..results.tally import Tally
from ..results.traffic import Recording
from ..tracing.devices import within_memory
from ..tracing.meshes import off_the_mesh
from .request import Request
from .settings import settings_of
from .source import AbstractSource
from .stepped import SteppedWalkers
from .streams import resumed_choice


def eager_run(request: Request) -> Run:
    """Simulate the walkers of a request, after those of any run that it resumes."""
    process = lower(request.walk, request.gate.kinetics)
    routes = routes_of(process.layout) if request.record else None
    steps = stepped(process)
    projection = steps.projection() if request.record else None
    collector = Collector(request.walkers, len(process.targets), request.keep_times, request.rtol)
    settings = settings_of(steps.process, request.options)
    if request.rtol is not None and not settings.has_moment(2):
        raise InputError(
            Argument("rtol"),
            " cannot be met: the reaction time has a heavy tail, so its variance is infinite.",
        )
    model = functools.cache(lambda: describe(request.walk, request.gate))

    with within_memory(MEMORY_ADVICE), off_the_mesh(), _job_of(request, model) as job:
        resumed = None
        recording = None
        if request.resume is not None:
            resumed = resumed_choice(request, settings, model())
            recording = request.resume.record.recording
            _take_over(request.resume, request, collector, job)
        elif routes is not None and projection is not None:
            recording = Recording(routes, projection.traffic())
        source: AbstractSource
        if request.method == "exact":
            source = _solved_walkers(request)
        else:
            source = SteppedWalkers(
                request,
                steps.process,
                projection=projection,
                resumed=resumed,
                store=collector.room(),
                job=job,
            )
        settings = dataclasses.replace(settings, stream=source.stream)
        return _Gathering(request, source, collector, settings, model, recording, job).run()


def _job_of(
    request: Request, model: Callable[[], dict[str, Json]]
) -> contextlib.AbstractContextManager[Job | None]:
    if not request.distributed:
        return contextlib.nullcontext()
    return joined(request.options, model() | request.facts())


def _take_over(earlier: Run, request: Request, collector: Collector, job: Job | None) -> None:
    """Begin with the walkers of an earlier run. A job's process that keeps no times needs only a count."""
    if earlier.record.outcomes is None and job is not None and not request.keep_times:
        collector.skip(earlier.walkers)
    else:
        collector.add(earlier.record.kept())


def _solved_walkers(request: Request) -> AbstractSource:
    from .exact import SolvedWalkers  # The theory is slow to import, and most runs do without it.

    options = request.options
    return SolvedWalkers(request.walk, request.gate, raw_key(options.key_words), options.max_time)


@dataclasses.dataclass(eq=False)
class _Gathering:
    """A run while its walkers come in."""

    request: Request
    source: AbstractSource
    collector: Collector
    settings: Settings
    model: Callable[[], dict[str, Json]]
    recording: Recording | None
    job: Job | None

    def run(self) -> Run:
        """Gather the walkers and check them. If the user interrupts, a last checkpoint saves what is done."""
        try:
            over_budget = self._gather()
            record = self._record(outcomes=self.collector.kept(), streamed=self.collector.summary())
            run = Run(record)
            self.source.check(run, over_budget)
        except KeyboardInterrupt:
            self._save_interrupted()
            raise
        if self.request.rtol is not None and not self.collector.satisfied:
            warn(
                f"The run ended at {run.walkers} walkers, before the mean reached a relative error "
                f"of {self.request.rtol:g}."
            )
        return run

    def _gather(self) -> int:
        """Collect batches until there are enough. Returns how many of their walkers ran out of budget."""
        request = self.request
        begin = self.collector.size
        end = begin if self._has_enough() else request.walkers
        gives_up = request.rtol is not None and self.source.is_hopeless
        over_budget = 0
        # To close the batches stops the engine.
        with contextlib.closing(self.source.batches(begin, end, self._report)) as batches:
            for batch in batches:
                self.collector.add(batch)
                if self.recording is not None:
                    traffic = self.recording.traffic.added_to(self.source.traffic())
                    self.recording = self.recording._replace(traffic=traffic)
                if isinstance(batch, Tally):
                    over_budget += batch.over_budget
                else:
                    over_budget += batch.over_budget(request.options.max_time)
                if self._has_enough() or gives_up:
                    break
                if request.checkpoint is not None:
                    request.checkpoint(self._unfinished())
        return over_budget

    def _has_enough(self) -> bool:
        if self.job is None or self.request.rtol is None:
            return self.collector.done
        # A process that skipped the earlier walkers cannot tell by itself.
        return bool(self.job.told(self.collector.done).any())

    def _report(self, done: int) -> None:
        if self.request.progress is not None:
            self.request.progress(done, max(done, self.collector.expected()))

    def _save_interrupted(self) -> None:
        if self.request.checkpoint is None:
            return
        under_way = None
        rest = self.source.interrupted(self.collector.size)
        if rest is not None:
            finished, under_way = rest
            self.collector.add(finished)
        self.request.checkpoint(self._unfinished(under_way))

    def _unfinished(self, under_way: Json = None) -> Run:
        kept = self.collector.kept()
        if kept is not None and self.recording is not None:
            # An interruption may have come before the last batch was recorded.
            kept = kept.part(0, int(self.recording.traffic.walkers.sum()))
        return Run(dataclasses.replace(self._record(kept, None), complete=False, under_way=under_way))

    def _record(self, outcomes: Outcomes | None, streamed: Summary | None) -> Record:
        explanation = self.source.explanation
        return Record(
            self.settings, self.model, outcomes, streamed, recording=self.recording, explanation=explanation
        )
