"""The hybrid method's one simulation: the legs of the ungated walk, in and out of `jit`."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
from jax import Array

from ..base.errors import InputError
from ..base.types import Devices, Key, Progress, Tree
from ..inputs.checks import of_type, switch, whole_number
from ..laws.compression import BATCHES
from ..model.description import describe
from ..model.gate import single
from ..model.hazards import NO_HAZARDS
from ..model.kinetics import ALWAYS_OPEN
from ..model.legs import Legs, Subordinated
from ..model.passage import Passage, known_legs, passage_of
from ..model.process import Process
from ..model.sampled import SampledHops, SampledTimes, with_events_of, without_events
from ..model.unbounded import Unbounded
from ..model.walk import Layout, Walk
from ..tracing.compiling import entry_point, validity
from ..tracing.devices import within_memory
from ..tracing.meshes import off_the_mesh
from .gradients.zeros import differentiable_layout
from .leg_samplers import HostSampler, LegSampler, TracedSampler
from .options import (
    DEFAULT_WALKERS,
    MEMORY_ADVICE,
    RunOptions,
    needs_tracing,
    refuse_host_options,
    run_options,
)
from .runtime.cluster import joined
from .tails import exponent_of_hops, tails_of_legs
from .traced import Limits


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
        walkers: The number of first passages, and of returns from each target.
        key: A JAX key, or a seed.
        max_time: A passage is censored at this time.
        max_hops: A passage is censored after this many hops.
        device: "cpu", "gpu", "tpu", or JAX devices.
        distributed: Whether to share the work among the processes of `jax.distributed`.
        progress: A function that is called now and then as progress(done, total).

    Returns:
        A `Passage`.

    Examples:
        >>> passage = jg.sample_passage(jg.Walk(jg.ring(8), start=4, target=0), 10_000)
        >>> time = jg.ReactionTime(passage, jg.Gate(1.0, 1.0))
        >>> bool(abs(time.mean() - jg.solve(jg.Walk(jg.ring(8), 4, 0), time.gate).mean()) < 4 * time.stderr())
        True
    """
    of_type(walk, Walk, "walk")
    bare = without_events(walk)
    options = run_options(bare, key, max_time, max_hops, device)
    walkers = whole_number(walkers, "walkers", BATCHES)
    if needs_tracing(bare, None, options):
        refuse_host_options(device=device is not None, distributed=distributed, progress=progress is not None)
        passage = _traced(bare, Limits(walkers, options.max_time, options.max_hops), options.key)
    else:
        passage = _on_host(bare, walkers, options, progress, switch(distributed, "distributed"))
    return with_events_of(walk, passage)


@entry_point
def _traced(walk: Walk, limits: Limits, key: Array) -> Passage:
    return _sampled(differentiable_layout(walk), limits.max_time, TracedSampler, limits, key, validity(walk))


def _on_host(
    walk: Walk, walkers: int, options: RunOptions, progress: Progress | None, distributed: bool
) -> Passage:
    layout = walk.layout
    with contextlib.ExitStack() as stack:
        job = None
        if distributed:
            job = stack.enter_context(joined(options, describe(walk, single(None)) | {"walkers": walkers}))
        stack.enter_context(within_memory(MEMORY_ADVICE))
        stack.enter_context(off_the_mesh())
        return _sampled(layout, options.max_time, HostSampler, walkers, options, progress, job)


def _sampled(layout: Layout, max_time: float, kind: type[LegSampler[Any]], *settings: Tree) -> Passage:
    """Run every leg with a sampler of this `kind`, which takes these `settings`, and make the passage."""
    process = Process(layout, ALWAYS_OPEN)
    if len(layout.targets) > kind.most_targets:
        raise InputError(
            f"The hybrid method takes at most {kind.most_targets} targets, since it samples the trips "
            f"between each pair. {kind.advice_for_more_targets(process)}"
        )
    # Hops alone cannot tell whether a walker has passed `max_time`.
    shared_wait = layout.waits().shared() if max_time == np.inf else None
    counted = shared_wait is not None
    sampler = kind(process, counted, *settings)
    xp = sampler.xp

    legs = [sampler.run(leg) for leg in range(1 + len(layout.targets))]
    sample = sampler.compressed(legs)
    tails = tails_of_legs(layout, xp)
    sampler.warn_of_bias(legs, sample, tails)

    if counted:
        of_hops = exponent_of_hops(layout.network) if isinstance(layout.network, Unbounded) else np.inf
        tails = tails._replace(exponent=xp.where(tails.exponent < np.inf, of_hops, np.inf))
    stages = xp.asarray(xp.max(xp.asarray([sampler.stages(leg) for leg in legs])))
    losing, exponents = (xp.asarray(part, float) for part in tails)
    fields = sample, losing, exponents, stages, sampler.unseen_outcomes(sample, tails)
    observed: Legs = (
        SampledTimes(*fields) if shared_wait is None else Subordinated(SampledHops(*fields), shared_wait)
    )
    return passage_of(layout, known_legs(layout, observed, NO_HAZARDS))
