"""Direct simulation of the gated walk."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Generator

import numpy as np

from ..base.errors import Argument, InputError, warn
from ..base.types import Devices, Json, Key, Progress
from ..engine.chain_walk import stepped
from ..engine.method import EngineModel
from ..engine.numbers.bits import raw_key
from ..engine.options import (
    DEFAULT_WALKERS,
    MEMORY_ADVICE,
    needs_tracing,
    refuse_host_options,
    run_options,
)
from ..engine.runtime.cluster import joined
from ..engine.runtime.ensemble import Choice, Ensemble, warn_of_budget
from ..engine.runtime.scheduler import Scheduler
from ..engine.traced import Limits
from ..engine.traps import SampledMean, check_for_traps
from ..inputs.checks import checked, of_type, one_number, switch, whole_number
from ..model.description import describe, differences
from ..model.gate import Gate, on_walk
from ..model.moves import routes_of
from ..model.passage import target_labels
from ..model.walk import Walk
from ..results.collector import Collector
from ..results.run import Record, Run, Settings
from ..results.summary import Moments, Outcomes, Status
from ..results.tally import Tally
from ..results.traffic import Recording
from ..tracing.devices import within_memory
from ..tracing.meshes import off_the_mesh
from .settings import settings_of
from .traced_run import traced_run

# Raised whenever a change to the engine gives other walkers for the same key and `Choice`.
_STREAM_VERSION = "2"
_EARLY_STREAM = "2-early"  # `files/runs.py` gives this name to the product chains of format 1.
_EXACT_STREAM = "exact:1"
_MOST_WALKERS = 2**62
# On a CPU, the host summarises this many sooner than a tally is compiled.
_FEW_WALKERS = 2**22


def simulate(
    walk: Walk,
    gate: Gate | None = None,
    walkers: int | None = None,
    key: Key = 0,
    *,
    max_time: float | None = None,
    max_hops: float | None = None,
    rtol: float | None = None,
    keep_times: bool = True,
    device: Devices = None,
    distributed: bool = False,
    lanes: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    checkpoint: Callable[[Run], None] | None = None,
    resume: Run | None = None,
    method: str = "hops",
    record: bool = False,
) -> Run:
    """Simulate gated walkers, exactly and with no time step.

    It works under `jit`, `vmap` and `grad`, over the weights, the gate, the waiting laws and the key. There
    it takes only `max_time`, `max_hops` and `lanes` of the keywords, and they and `walkers` must be plain
    numbers.

    Args:
        walk: The walk.
        gate: Its gate. With None the walkers are always reactive.
        walkers: How many, by default 100,000. With `rtol` it is a cap.
        key: A JAX key, or a seed.
        max_time: A walker is censored at this time.
        max_hops: Or after this many hops.
        rtol: Go on until the mean has this relative standard error.
        keep_times: Without them, memory does not grow with the number of walkers. In a job, only the
            processes that want the times need keep them.
        device: "cpu", "gpu", "tpu", or JAX devices.
        distributed: Whether to share the work among the processes of `jax.distributed`.
        lanes: How many walkers a thread steps at once.
        threads: For each device. On one kind of device, none of these four changes the result.
        progress: Called now and then as progress(done, total).
        checkpoint: Called now and then with a `Run` of the walkers that have finished.
        resume: Such a run, from which to go on to the result of an unbroken one.
        method: "hops", or "exact" to draw the walkers from the solved law.
        record: Whether to count the time on each node and the hops along each edge, for `Run.occupancy`,
            `flux` and `pathways`. Every hop is then taken singly, and a key gives other walkers.

    Returns:
        A `Run`.

    Example:
        >>> run = jg.simulate(jg.Walk(jg.ring(8), start=4, target=0), None, 10_000)
        >>> abs(run.mean() - 16) < 4 * run.stderr()
        True
    """
    if method not in ("hops", "exact"):
        raise InputError(Argument("method"), f' must be "hops" or "exact", not {method!r}.')
    if method == "exact" and max_hops is not None:
        raise InputError("The exact method takes no hops, so ", Argument("max_hops"), " does not apply.")
    if switch(record, "record") and method == "exact":
        raise InputError(
            "The exact method takes no hops to ", Argument("record"), ". solve gives their means."
        )
    options = run_options(walk, key, max_time, max_hops, device, lanes, threads)
    gate = on_walk(gate, target_labels(walk))
    if needs_tracing(walk, gate, options):
        refuse_host_options(
            rtol=rtol is not None,
            keep_times=not keep_times,
            device=device is not None,
            distributed=distributed,
            threads=threads is not None,
            progress=progress is not None,
            checkpoint=checkpoint is not None,
            resume=resume is not None,
            method=method != "hops",
            record=record,
        )
        size = DEFAULT_WALKERS if walkers is None else whole_number(walkers, "walkers")
        width = None if lanes is None else options.plan.pools[0]
        return traced_run(walk, gate, Limits(size, options.max_time, options.max_hops, width), options.key)
    layout = walk.layout
    routes = routes_of(layout) if record else None
    steps = stepped(layout, gate.kinetics)
    projection = steps.projection() if record else None
    default = DEFAULT_WALKERS if rtol is None else _MOST_WALKERS
    planned = total = min(default if walkers is None else whole_number(walkers, "walkers"), _MOST_WALKERS)
    if rtol is not None:
        rtol = one_number(checked(rtol, "rtol", "between 0 and 1", lambda v: (v > 0) & (v < 1)), "rtol")
        planned = int(min(total, max(4096, rtol**-2), 1e9))
    if not switch(keep_times, "keep_times") and checkpoint is not None:
        raise InputError("A checkpoint holds the times, so it needs keep_times=True.")
    collector = Collector(total, len(walk.targets), keep_times, rtol)
    settings = settings_of(steps.layout, steps.gate, options)
    if rtol is not None and not settings.has_moment(2):
        raise InputError(
            Argument("rtol"),
            " cannot be met: the reaction time has a heavy tail, so its variance is infinite.",
        )
    model = functools.cache(lambda: describe(walk, gate))
    with contextlib.ExitStack() as stack:
        stack.enter_context(within_memory(MEMORY_ADVICE))
        stack.enter_context(off_the_mesh())
        job = None
        if switch(distributed, "distributed"):
            resumed = resume and (resume.walkers, resume.record.settings.stream)
            request = {
                "walkers": total,
                "rtol": rtol,
                "method": method,
                "record": record,
                "resumed run": resumed,
            }
            job = stack.enter_context(joined(options, model() | request))
        choice = None if resume is None else _resumed(resume, settings, model(), total, method, record)
        if resume is not None and resume.record.outcomes is None and job is not None and not keep_times:
            collector.skip(resume.walkers)
        elif resume is not None:
            collector.add(resume.record.kept())

        def report(done: int) -> None:
            if progress is not None:
                progress(done, max(done, collector.expected()))

        def has_enough() -> bool:
            """In a job, a process that skipped the earlier walkers cannot tell by itself."""
            return collector.done if job is None or rtol is None else bool(job.told(collector.done).any())

        begin = collector.size
        recording = None if resume is None else resume.record.recording
        if recording is None and routes is not None and projection is not None:
            recording = Recording(routes, projection.traffic())
        end = begin if has_enough() else total
        batches: Generator[Outcomes | Tally, None, None]
        ensemble = scheduler = None
        if method == "exact":
            from .exact import SolvedWalkers

            stream = _EXACT_STREAM
            batches = SolvedWalkers(walk, gate, raw_key(options.key_words), options.max_time).outcomes(
                begin, end, report
            )
        else:
            is_strict = options.max_hops < np.inf
            engine = EngineModel(
                steps.layout, steps.gate, options.plan, is_strict=is_strict, projection=projection
            )
            ensemble = Ensemble(engine, options, planned, choice)
            stream = f"{_STREAM_VERSION}:{ensemble.choice}"
            scheduler = Scheduler(
                ensemble,
                raw_key(options.key_words),
                staged=rtol is not None,
                resumable=checkpoint is not None,
                under_way=resume.record.under_way if resume and choice and checkpoint else None,
                store=collector.room(),
            )
            is_large = planned > _FEW_WALKERS or options.plan.is_accelerator or job is not None
            batches = scheduler.batches(
                begin, end, report, Tally if is_large and not keep_times else Outcomes, job
            )
        settings = dataclasses.replace(settings, stream=stream)

        def unfinished(under_way: Json = None) -> Run:
            kept = collector.kept()
            if kept is not None and recording is not None:
                # An interruption may have come before the last batch was recorded.
                kept = kept.part(0, int(recording.traffic.walkers.sum()))
            return Run(Record(settings, model, kept, None, False, under_way, recording))

        def save_last(kind: type[BaseException] | None, *_: object) -> None:
            if checkpoint is None or kind is None or not issubclass(kind, KeyboardInterrupt):
                return
            under_way = None
            if scheduler is not None:
                finished, under_way = scheduler.interrupted(collector.size)
                collector.add(finished)
            checkpoint(unfinished(under_way))

        # This runs once the batches are closed, and so the engine has stopped.
        stack.push(save_last)
        over_budget = 0
        gives_up = rtol is not None and ensemble is not None and ensemble.choice.is_hopeless
        for batch in stack.enter_context(contextlib.closing(batches)):
            collector.add(batch)
            if recording is not None and scheduler is not None:
                recording = recording._replace(traffic=recording.traffic.added_to(scheduler.traffic))
            over_budget += (
                batch.over_budget if isinstance(batch, Tally) else batch.over_budget(options.max_time)
            )
            if has_enough() or gives_up:
                break
            if checkpoint is not None:
                checkpoint(unfinished())
        batches.close()
        run = Run(Record(settings, model, collector.kept(), collector.summary(), recording=recording))
        if over_budget and ensemble is not None:
            warn_of_budget(min(over_budget, run.censored), run.walkers, ensemble)
        if rtol is not None and not collector.satisfied:
            warn(
                f"The run ended at {run.walkers} walkers, before the mean reached a relative error "
                f"of {rtol:g}."
            )
        estimate = _estimate(run) if settings.has_moment(2) else None
        if ensemble is not None and estimate is not None:
            check_for_traps(ensemble.model, [estimate], ensemble.cost * run.walkers)
    return run


def _estimate(run: Run) -> SampledMean | None:
    """None if the mean is already known to be only a bound. A million walkers tell the scale well enough."""
    outcomes = run.record.outcomes
    if outcomes is None:
        reacted, censored = run.record.summary.moments
        return (
            None
            if censored.size or reacted.size < 2
            else SampledMean(reacted.mean, reacted.stderr(), reacted.size)
        )
    reacted = Moments.of(outcomes.times[: 2**18][outcomes.status[: 2**18] == Status.REACTED])
    if reacted.size < 2 or (outcomes.status.any() and np.any(outcomes.status == Status.CENSORED)):
        return None
    walkers = reacted.size * run.walkers // min(run.walkers, 2**18)
    return SampledMean(reacted.mean, float(np.sqrt(reacted.variance() / walkers)), walkers)


def _resumed(
    earlier: Run, settings: Settings, model: dict[str, Json], walkers: int, method: str, record: bool
) -> Choice | None:
    """The choice with which a run began, or None if that was in another version of the engine."""
    of_type(earlier, Run, "resume")
    before = dataclasses.asdict(earlier.record.settings)
    now = dataclasses.asdict(settings)
    names = {"key": "seed", "max_time": "max_time", "max_hops": "max_hops", "device": "device"}
    changed = differences(model, earlier.model) + [
        word for name, word in names.items() if before[name] != now[name]
    ]
    changed = changed + (["method"] if earlier.method != method else [])
    changed = changed + (["record"] if (earlier.record.recording is not None) != record else [])
    if changed:
        raise InputError(
            f"The saved run cannot be resumed: it is of another model. What differs: {', '.join(changed)}."
        )
    if before["stream"].endswith(":given"):
        raise InputError("A run that holds only the walkers of some targets cannot be resumed.")
    if earlier.walkers > walkers:
        raise InputError(
            f"The saved run already has {earlier.walkers} walkers, more than the {walkers} asked for."
        )
    version, _, choice = before["stream"].partition(":")
    if version == _EARLY_STREAM and earlier.walkers < walkers:
        warn(
            "The saved run was made by an engine that rounded its table in another way. Its walkers are "
            "kept. The rest are exact in distribution, but a few of their times are not those of an "
            "unbroken run."
        )
    if version in (_STREAM_VERSION, _EARLY_STREAM):
        return Choice.parsed(choice)
    if earlier.walkers < walkers and before["stream"] != _EXACT_STREAM:
        warn(
            f"The saved run was made by another version of the engine. Its {earlier.walkers} walkers are "
            f"kept, and the "
            "rest are drawn independently of them, so the times are not those of an unbroken run."
        )
    return None
