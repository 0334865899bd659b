"""Direct simulation of the gated walk."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._arrays import checked, whole_number
from .._errors import InputError, warn
from ..model.description import describe, digest
from ..model.gate import Gate, single
from ..model.line import Line
from ..model.walk import Walk
from ..results.collector import Collector
from ..results.run import Record, Run, Settings
from .bits import base_key
from .job import Job
from .request import DEFAULT_WALKERS, Progress, Request

# Raised whenever a change to the engine gives a key other walkers, so that old runs are not continued.
_STREAM_VERSION = 1
_MOST_WALKERS = 2**62


def simulate(
    walk: Walk,
    gate: Gate | None = None,
    walkers: int | None = None,
    key: Any = 0,
    *,
    max_time: float | None = None,
    max_hops: float | None = None,
    rtol: float | None = None,
    keep_times: bool = True,
    device: Any = None,
    distributed: bool = False,
    lanes: int | None = None,
    threads: int | None = None,
    progress: Progress | None = None,
    checkpoint: Callable[[Run], None] | None = None,
    resume: Run | None = None,
) -> Run:
    """Simulate gated walkers, exactly and with no time step.

    `walkers` is 100,000 by default. With `rtol` the run goes on until the mean has that relative standard
    error, and `walkers` is a cap. Walkers that pass `max_time` or `max_hops` are censored. Without
    `keep_times`, memory does not grow with the number of walkers. `device` is "cpu", "gpu", "tpu" or JAX
    devices; `distributed` shares the work among the processes of `jax.distributed`. Neither they nor
    `lanes` and `threads` change the result on one kind of device.

    `progress(done, total)` is called now and then. `checkpoint(run)` is given the walkers finished so
    far, and `resume=run` continues from them to the result of an unbroken run.
    """
    gate, request = single(gate), Request(walk, key, max_time, max_hops, device, lanes, threads)
    default = DEFAULT_WALKERS if rtol is None else _MOST_WALKERS
    total = min(default if walkers is None else whole_number(walkers, "walkers"), _MOST_WALKERS)
    if rtol is not None:
        rtol = float(checked(rtol, "rtol", "between 0 and 1", lambda v: (v > 0) & (v < 1)))
    if not keep_times and checkpoint is not None:
        raise InputError("A checkpoint holds the times, so it needs keep_times=True.")
    collector = Collector(total, len(walk.targets), keep_times, rtol)
    job = request.job(gate, total if rtol is None else min(total, DEFAULT_WALKERS))
    settings, model = _settings(request, gate, job), functools.cache(lambda: describe(walk, gate))
    if rtol is not None and not settings.has_moment(2):
        raise InputError(
            "rtol cannot be met: the reaction time has a heavy tail, so its variance is infinite."
        )
    if resume is not None:
        _check_resumable(resume, settings, model(), total)
        collector.add(resume._outcomes)

    def report(done: int) -> None:
        if progress is not None:
            progress(done, max(done, collector.expected()))

    first = collector.size
    chunks = job.outcomes(
        base_key(request.key),
        first,
        first if collector.done else total,
        report,
        distributed=distributed,
        cautious=rtol is not None,
    )
    with contextlib.closing(chunks):  # type: ignore[type-var]
        for outcomes in chunks:
            collector.add(outcomes)
            if collector.done or (job.hopeless and rtol is not None):
                break
            if checkpoint is not None:
                checkpoint(Run(Record(settings, model, collector.kept(), complete=False)))
    run = Run(Record(settings, model, collector.kept(), collector.summary))
    if job.over_budget:
        request.warn_of_budget(min(job.over_budget, run.censored), run.walkers, job.hopeless)
    if rtol is not None and not collector.satisfied:
        warn(f"The run ended at {run.walkers} walkers, before the mean reached a relative error of {rtol:g}.")
    return run


def _settings(request: Request, gate: Gate, job: Job) -> Settings:
    walk, motion = request.walk, request.motion()
    losing, exponents = walk._outlook()
    used = np.array([True, True]) if isinstance(walk.network, Line) else walk._reach.used()
    used[1:] &= _can_arrive_closed(walk, gate)
    exponent = float(exponents[used].min())
    return Settings(
        key=tuple(np.asarray(jax.random.key_data(request.key)).tolist()),
        targets=walk.targets,
        device=request.devices[0].platform,
        stream=f"{_STREAM_VERSION}:{motion.block}:{int(motion.jumps.stride)}:{job.rounds}",
        max_time=None if request.max_time == np.inf else request.max_time,
        max_hops=None if request.max_hops == np.inf else request.max_hops,
        can_lose=bool(losing[used].any()),
        tail_exponent=None if exponent == np.inf else exponent,
    )


def _can_arrive_closed(walk: Walk, gate: Gate) -> bool:
    states = np.asarray(gate.initial()) > 0
    if not np.isin(walk._places.starts, walk._places.targets).all():
        for _ in gate.states:
            states = states | (states @ (np.asarray(gate._rates) > 0))
    return bool(states[gate._closed].any())


def _check_resumable(earlier: Run, settings: Settings, model: dict[str, Any], walkers: int) -> None:
    before, now = dataclasses.asdict(earlier._record.settings), dataclasses.asdict(settings)
    changed = [name for name in model if digest(model[name]) != digest(earlier.model.get(name))]
    names = {"key": "seed", "max_time": "max_time", "max_hops": "max_hops", "device": "device"}
    changed += [word for name, word in names.items() if before[name] != now[name]]
    if not changed and before["stream"] != now["stream"]:
        changed = ["engine version or hop budget"]
    if changed:
        raise InputError(
            f"The saved run cannot be resumed: it is of another model. What differs: {', '.join(changed)}."
        )
    if earlier.walkers > walkers:
        raise InputError(
            f"The saved run already has {earlier.walkers} walkers, more than the {walkers} asked for."
        )
