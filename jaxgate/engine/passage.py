"""The hybrid method's one simulation: the legs of the ungated walk."""

from typing import Any

import numpy as np

from .._arrays import whole_number
from .._errors import InputError
from ..laws.compression import BATCHES, batches_of
from ..laws.sample import Sample
from ..model.gate import single
from ..model.legs import Legs, Subordinated
from ..model.line import Line
from ..model.passage import Passage, passage_of
from ..model.sampled import SampledHops, SampledTimes
from ..model.walk import Walk
from ..results.summary import Outcomes, Status
from .bits import base_key, folded
from .request import DEFAULT_WALKERS, Progress, Request

_MOST_TARGETS = 48
# Samples are compressed this many at a time, so that memory stays flat.
_SLICE = 2**20


def sample_passage(
    walk: Walk,
    walkers: int = DEFAULT_WALKERS,
    key: Any = 0,
    *,
    max_time: float | None = None,
    max_hops: float | None = None,
    device: Any = None,
    distributed: bool = False,
    progress: Progress | None = None,
) -> Passage:
    """Simulate `walkers` first passages, and as many excursions from each target, with no gate.

    With one waiting law away from the targets and no `max_time`, only hops are counted. That has less
    variance, and lets `Passage.with_waiting` change the law. Other arguments are those of `simulate`.
    """
    request, walkers = (
        Request(walk, key, max_time, max_hops, device),
        whole_number(walkers, "walkers", BATCHES),
    )
    targets = len(walk.targets)
    if targets > _MOST_TARGETS:
        raise InputError(f"The hybrid method takes at most {_MOST_TARGETS} targets. Use simulate.")
    shared = walk._waiting.shared(walk._transit) if request.max_time == np.inf else None
    pieces, held, horizon, over_budget, hopeless = [], [], np.inf, 0, False
    for leg in range(1 + targets):
        job = request.job(single(None), walkers, leg, count_only=shared is not None)

        def report(done: int, leg: int = leg) -> None:
            if progress is not None:
                progress(leg * walkers + done, (1 + targets) * walkers)

        taken = 0
        for outcomes in job.outcomes(
            folded(base_key(request.key), leg), 0, walkers, report, distributed=distributed
        ):
            horizon = min(horizon, outcomes.times[outcomes.status == Status.CENSORED].min(initial=np.inf))
            held.append(outcomes)
            size = sum(part.times.size for part in held)
            while size >= _SLICE or (size and taken + size == walkers):
                joined = Outcomes(*map(np.concatenate, zip(*held)))
                pieces.append((leg, _compressed(joined.part(0, _SLICE), targets, shared is not None)))
                held, taken, size = [joined.part(_SLICE)], taken + min(size, _SLICE), max(0, size - _SLICE)
        over_budget, hopeless = over_budget + job.over_budget, hopeless or job.hopeless
    request.warn_of_budget(over_budget, (1 + targets) * walkers, hopeless)
    losing, exponents = walk._outlook()
    observed = (Sample.stacked(pieces, 1 + targets), losing * 1.0)
    limit = (np.array(horizon), bool(horizon < np.inf))
    if shared is None:
        sharpness = walk._waiting.traits(walk._transit).sharpness
        legs: Legs = SampledTimes(*observed, exponents, *limit, sharpness)
    else:
        unbiased = isinstance(walk.network, Line) and walk.network.bias == 0
        legs = Subordinated(
            SampledHops(*observed, np.where(unbiased & (exponents < np.inf), 0.5, np.inf), *limit), shared
        )
    return passage_of(walk, legs)


def _compressed(outcomes: Outcomes, targets: int, counted: bool) -> Sample:
    lost = outcomes.status == Status.LOST
    values = np.where(lost, 0, outcomes.times)
    outcome = np.where(lost, -1, np.where(outcomes.status == Status.CENSORED, targets, outcomes.targets))
    return Sample.of(
        values.astype(np.int64) if counted else values, batches_of(values.size), outcome, targets + 1
    )
