"""The hybrid method's one simulation: the legs of the ungated walk."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np
from scipy.sparse import csgraph

from ..base.errors import InputError
from ..base.types import Devices, Key, Progress
from ..inputs.checks import of_type, switch, whole_number
from ..laws.compression import BATCHES
from ..laws.sample import FEW_EVENTS, Sample, measured_stages
from ..model.description import describe
from ..model.gate import ALWAYS_OPEN, single
from ..model.hazards import NO_HAZARDS
from ..model.legs import Legs, Subordinated
from ..model.line import Line
from ..model.passage import Passage, known_legs, passage_of
from ..model.process import Process
from ..model.sampled import SampledHops, SampledTimes
from ..model.walk import Layout, Walk, with_hazards
from ..results.summary import Moments, Outcomes, Status
from ..tracing.arrays import replaced
from ..tracing.devices import within_memory
from ..tracing.meshes import off_the_mesh
from .engine_model import EngineModel
from .numbers.bits import folded, raw_key
from .options import (
    DEFAULT_WALKERS,
    MEMORY_ADVICE,
    RunOptions,
    needs_tracing,
    refuse_host_options,
    run_options,
)
from .runtime.cluster import Job, joined
from .runtime.ensemble import Ensemble, warn_of_budget
from .runtime.scheduler import Scheduler
from .tails import tails_of_legs
from .traced import Limits
from .traced_passage import traced_passage
from .traps import SampledMean, check_for_traps

# The sample grows with their square. Past the first number it is kept in fewer batches.
_MANY_TARGETS = 32
_MOST_TARGETS = 160
# Samples are compressed this many at a time, so that memory stays flat.
_SLICE = 2**20


def sample_passage(
    walk: Walk,
    walkers: int = DEFAULT_WALKERS,
    key: Key = 0,
    *,
    max_time: float | None = None,
    max_hops: float | None = None,
    device: Devices = None,
    distributed: bool = False,
    progress: Progress | None = None,
) -> Passage:
    """Simulate the ungated first passage, and the return to each target. One sample serves every gate.

    With one waiting law away from the targets and no `max_time`, only hops are counted. That has less
    variance, and lets `Passage.with_waiting` change the law. It works under `jit`, `vmap` and `grad`, as
    `simulate` does.

    Args:
        walk: The walk.
        walkers: How many first passages, and how many returns from each target.
        key, max_time, max_hops, device, distributed, progress: As in `simulate`.

    Returns:
        A `Passage`.

    Example:
        >>> passage = jg.sample_passage(jg.Walk(jg.ring(8), start=4, target=0), 10_000)
        >>> time = jg.ReactionTime(passage, jg.Gate(1.0, 1.0))
        >>> bool(abs(time.mean() - jg.solve(jg.Walk(jg.ring(8), 4, 0), time.gate).mean()) < 4 * time.stderr())
        True
    """
    of_type(walk, Walk, "walk")
    hazards = walk.setup.hazards
    if hazards.local_decay is not None or walk.setup.motion is not None:
        raise InputError(
            "The hybrid method needs an ungated walk that is the same in every gate state, and one decay for "
            "all nodes. With mobility, network_in or a decay by node, use simulate or solve (--method exact)."
        )
    if not hazards.is_empty or hazards.reset_gate:
        # The legs are sampled without them, so that their rates can be changed later.
        bare = with_hazards(walk, NO_HAZARDS)
        passage = sample_passage(
            bare,
            walkers,
            key,
            max_time=max_time,
            max_hops=max_hops,
            device=device,
            distributed=distributed,
            progress=progress,
        )
        return replaced(passage, ungated=passage.ungated.with_hazards(vars(hazards)))
    options = run_options(walk, key, max_time, max_hops, device)
    walkers = whole_number(walkers, "walkers", BATCHES)
    if needs_tracing(walk, None, options):
        refuse_host_options(device=device is not None, distributed=distributed, progress=progress is not None)
        return traced_passage(walk, Limits(walkers, options.max_time, options.max_hops), options.key)
    layout = walk.layout
    if len(walk.targets) > _MOST_TARGETS:
        raise InputError(
            f"The hybrid method takes at most {_MOST_TARGETS} targets, since it samples the trips between "
            f"each pair. "
            "simulate takes any number for one gate at a time"
            + (
                ", and solve_passage for every gate"
                if EngineModel(Process(layout, ALWAYS_OPEN)).is_solvable()
                else ""
            )
            + "."
        )
    if not switch(distributed, "distributed"):
        return _sampled(layout, walkers, options, progress, None)
    with joined(options, describe(walk, single(None)) | {"walkers": walkers}) as job:
        return _sampled(layout, walkers, options, progress, job)


@within_memory(MEMORY_ADVICE)
@off_the_mesh()
def _sampled(
    layout: Layout, walkers: int, options: RunOptions, progress: Progress | None, job: Job | None
) -> Passage:
    targets = len(layout.targets)
    shared = layout.waits().shared() if options.max_time == np.inf else None
    counted = shared is not None
    legs = 1 + targets
    model = EngineModel(
        Process(layout, ALWAYS_OPEN),
        is_accelerator=options.plan.is_accelerator,
        is_strict=options.max_hops < np.inf,
        count_only=counted,
    )
    ensemble = Ensemble(model, options, walkers * min(legs, 2))
    pieces = []
    moments = [Moments()] * legs
    stages = 1.0
    stopped = 0
    for leg in range(legs):

        def report(done: int, leg: int = leg) -> None:
            if progress is not None:
                progress(leg * walkers + done, legs * walkers)

        scheduler = Scheduler(ensemble, folded(raw_key(options.key_words), leg), leg)
        for outcomes in _in_slices(cast(Iterator[Outcomes], scheduler.batches(0, walkers, report, job=job))):
            ended = outcomes.times[outcomes.status == Status.REACTED]
            stages = stages if moments[leg].size else max(stages, measured_stages(ended, counted))
            moments[leg] = moments[leg].merged(Moments.of(ended))
            stopped += outcomes.over_budget(options.max_time)
            pieces.append((leg, _compressed(outcomes, targets, counted)))
    warn_of_budget(stopped, legs * walkers, ensemble)
    sample = Sample.stacked(pieces, legs)
    losing, exponents = tails_of_legs(layout)
    if not sample.censored and (counted or exponents.min() > 2):
        estimates = [SampledMean(one.mean, one.stderr() if one.size > 1 else 0.0, walkers) for one in moments]
        check_for_traps(ensemble.model, estimates, ensemble.cost * walkers, counted)
    # Counted hops have a heavy tail only on the unbiased line.
    if shared is not None:
        unbiased = isinstance(layout.network, Line) and layout.network.bias == 0
        exponents = np.where(unbiased & (exponents < np.inf), 0.5, np.inf)
    unseen = tuple((_has_unseen_outcomes(layout, sample, np.asarray(losing)) | (exponents < np.inf)).tolist())
    known = sample, losing * 1.0, exponents, np.array(stages), unseen
    observed: Legs = SampledTimes(*known) if shared is None else Subordinated(SampledHops(*known), shared)
    return passage_of(layout, known_legs(layout, observed))


def _has_unseen_outcomes(layout: Layout, sample: Sample, losing: np.ndarray) -> np.ndarray:
    """By leg, whether the network allows a loss, or a way to another target, that the sample has hardly
    seen."""
    unseen = losing & (sample.lost.sum(axis=0) < FEW_EVENTS)
    trips = sample.weights[:, 1:, :-1].sum(axis=(0, 3))
    seen = np.isfinite(csgraph.shortest_path(trips >= FEW_EVENTS, unweighted=True))
    if layout.reach is not None and not seen.all():
        for row in np.unique(seen, axis=0, return_index=True)[1]:
            alike = np.all(seen == seen[row], axis=1)
            unseen[1:] |= alike & np.any(layout.reach.targets_after(row) & ~seen[row])
    return np.asarray(unseen)


def _in_slices(chunks: Iterator[Outcomes]) -> Iterator[Outcomes]:
    """The same walkers in slices of one size, so that no result depends on how the work was divided."""
    held: list[Outcomes] = []
    for outcomes in chunks:
        held.append(outcomes)
        while sum(part.times.size for part in held) >= _SLICE:
            whole = Outcomes.joined(held)
            yield whole.part(0, _SLICE)
            held = [whole.part(_SLICE)]
    if any(part.times.size for part in held):
        yield Outcomes.joined(held)


def _compressed(outcomes: Outcomes, targets: int, counted: bool) -> Sample:
    values = outcomes.times
    outcome = outcomes.targets.astype(np.int32)
    if outcomes.status.any():
        lost = outcomes.status == Status.LOST
        values = np.where(lost, 0, values)
        outcome = np.where(lost, -1, np.where(outcomes.status == Status.CENSORED, targets, outcome))
    batches = BATCHES if targets <= _MANY_TARGETS else 16
    return Sample.of(
        values.astype(np.int64) if counted else values,
        np.arange(values.size) % batches,
        outcome,
        targets + 1,
        batches=batches,
    )
