"""`sample_passage` under `jit`, `vmap` and `grad`."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.errors import InputError
from ..laws.compression import BATCHES
from ..laws.sample import Sample, traced_stages
from ..model.gate import ALWAYS_OPEN
from ..model.legs import Legs, Subordinated
from ..model.line import Line
from ..model.passage import Passage, known_legs, passage_of
from ..model.process import Process
from ..model.sampled import SampledHops, SampledTimes
from ..model.walk import Layout, Walk, tail_exponents
from ..tracing.arrays import floats, known_value
from ..tracing.compiling import entry_point, validity
from .loop.rounds import CENSORED
from .tails import tails_of_legs
from .traced import Limits, TracedEngine, differentiable_layout, warned_if

# The sample has a fixed size, which grows with their square. Past the first number it has fewer batches.
_FEW_TARGETS = 4
_MOST_TARGETS = 32
_CENSORED = (
    "Some walkers of the sampled passage passed max_time or max_hops and are censored, so means are only "
    "lower bounds, and curves are unknown from that time on."
)


@entry_point
def traced_passage(walk: Walk, limits: Limits, key: Array) -> Passage:
    layout = differentiable_layout(walk)
    targets = len(layout.targets)
    if targets > _MOST_TARGETS:
        raise InputError(
            f"Under jit, vmap or grad the hybrid method takes at most {_MOST_TARGETS} targets. "
            "simulate takes any number."
        )
    shared = layout.waits().shared() if limits.max_time == np.inf else None
    counted = shared is not None
    engine = TracedEngine(Process(layout, ALWAYS_OPEN), limits, validity(walk), counted)
    legs = [engine.walkers(key, leg) for leg in range(1 + targets)]
    legs = [warned_if(leg.how == CENSORED, leg, _CENSORED) for leg in legs]
    how = jnp.stack([leg.how for leg in legs])
    sample = Sample.on_device(
        jnp.stack([leg.times for leg in legs]),
        jnp.where(how == CENSORED, targets, how),
        targets + 1,
        jnp.exp(jnp.stack([leg.log_weights for leg in legs])),
        BATCHES if targets <= _FEW_TARGETS else 16,
    )
    losing, exponents = tails_of_legs(layout, jnp)
    if counted:
        # Counted hops have a heavy tail only on the unbiased line.
        is_unbiased = isinstance(layout.network, Line) and bool(layout.network.bias == 0)
        exponents = jnp.where(is_unbiased & (exponents < jnp.inf), 0.5, jnp.inf)
    stages = jnp.max(jnp.stack([traced_stages(leg.times, counted) for leg in legs]))
    known = sample, floats(losing), exponents, stages, _may_be_unseen(layout, counted)
    observed: Legs = SampledTimes(*known) if shared is None else Subordinated(SampledHops(*known), shared)
    return passage_of(layout, known_legs(layout, observed))


def _may_be_unseen(layout: Layout, counted: bool) -> tuple[bool, ...]:
    """See `Legs.unseen_outcomes`. What the sample holds is not known yet, so this goes by the model alone."""
    legs = 1 + len(layout.targets)
    if layout.reach is None or legs > 2:
        return (True,) * legs
    exponents = None if counted else tail_exponents(layout.waits())
    is_light = counted or (exponents is not None and known_value(exponents.min(initial=np.inf)) == np.inf)
    return tuple((layout.reach.losing() | (not is_light)).tolist())
