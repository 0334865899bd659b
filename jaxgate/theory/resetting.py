"""The rate of resetting that makes a reaction quickest."""

import functools

import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError, warn
from ..base.types import Flags, Reals
from ..inputs.checks import of_type, require
from ..model.gate import Gate
from ..model.kinetics import Kinetics
from ..model.passage import Passage, gate_on
from ..model.ungated import Ungated
from ..solvers import choose
from ..solvers.problem import Problem
from ..tracing.arrays import floats, in_float64, is_eager, stop_gradient
from ..tracing.compiling import precise
from ..tracing.signals import cautioned
from . import minimum
from .reaction import ReactionTime, is_censored

# With fewer resets than this for each reaction, no slower reset changes the mean by much.
_FEW_RESETS = 1e-4
_UNRESOLVED = (
    "The optimal reset is not resolved: near this rate the mean changes by less than rounding, or it goes "
    "on falling beyond the rates that can be computed."
)


def optimal_reset(passage: Passage, gate: Gate | None = None) -> Reals:
    """Return the rate of resetting that minimises the mean reaction time.

    Args:
        passage: The ungated walk. A rate of resetting that it has is ignored, and its `reset_gate` is kept.
        gate: The gate. With None the walker is always reactive.

    Returns:
        A differentiable number. It is 0 if resetting does not help, and infinite if faster is always better,
        as for a walker that starts on a target. It warns if rounding hides the place of the minimum.

    Examples:
        >>> passage = jg.solve_passage(jg.Walk(jg.Line(), start=2, target=0))
        >>> round(float(jg.optimal_reset(passage, jg.Gate(0.05, 0.02))), 3)
        0.372
    """
    of_type(passage, Passage, "passage", " Make one with solve_passage(walk) or sample_passage(walk).")
    gate = gate_on(passage, gate)
    if passage.ungated.dwells.traits().censored:
        raise InputError("The optimal reset needs the dwell, which a censored sample does not give.")
    # The first checks the gate against the walk. Any positive rate keeps the nodes that only a reset frees.
    without = ReactionTime(passage.with_reset(0.0), gate)
    resetting = without.passage.with_reset(1.0).ungated
    rate, is_finite, is_doubtful = _minimise(without.passage.ungated, resetting, gate.kinetics)
    message = "There is no optimal reset: the mean is infinite at every rate, since walkers decay."
    rate = jnp.asarray(require(rate, is_finite, message))
    if resetting.leg_traits().sampled and is_eager(rate) and rate < np.inf:
        _check_sample(passage.with_reset(float(rate)), gate)
    return cautioned(rate, is_doubtful, _UNRESOLVED)


def _check_sample(passage: Passage, gate: Gate) -> None:
    """Warn if the optimum is set by where the sample ends: at its censoring, or at its quickest walkers."""
    if is_censored(passage):
        warn("Some walkers of the sampled passage are censored, so the optimal reset may lie elsewhere.")
    ReactionTime(passage, gate).problem()  # It warns if only a few walkers count.


def _log_mean(ungated: Ungated, gate: Kinetics, log_rate: Reals) -> Reals:
    with_resets = ungated.with_hazards({"reset": jnp.exp(log_rate)})
    return jnp.log(choose.equations(Problem(with_resets, gate)).prepared().mean())


@precise
def _minimise(without: Ungated, resetting: Ungated, gate: Kinetics) -> tuple[Reals, Flags, Flags]:
    """The rate, whether any rate gives a finite mean, and whether the rate is doubtful."""
    noise = minimum.noise()

    def probe(log_rate: Reals, lowest: Reals, before: Reals) -> minimum.Probe:
        value = _log_mean(*stop_gradient((resetting, gate)), log_rate)
        value = jnp.where(jnp.isnan(value), jnp.inf, value)
        lowest = jnp.minimum(lowest, value)
        # No slower reset gives less than the mean time to the first reset or the reaction, which is
        # 1 / (1 / mean + rate). The factor of 100 allows for a gate that a reset leaves as it is.
        least_below = -jnp.logaddexp(-value, log_rate + np.log(100))
        is_slow = log_rate + value < np.log(_FEW_RESETS)
        below = jnp.maximum(minimum.clear_if_above(least_below, lowest), is_slow * minimum.LONG_STEP)
        # The number of resets, rate * mean, rises with the rate. So the mean falls no faster than 1 / rate.
        above = jnp.where(jnp.isfinite(value), value - lowest, jnp.inf)
        is_flat = jnp.abs(value - before) < noise
        return minimum.Probe(value, below, jnp.maximum(above, is_flat * minimum.LONG_STEP))

    unaided = choose.equations(stop_gradient(Problem(without, gate))).prepared()
    # A censored sample gives only a lower bound, which resets may still beat.
    level = jnp.log(unaided.mean())
    found = minimum.scan(probe, jnp.log(100 * floats(unaided.scales().rate)))
    helps = found.lowest < level - noise
    turns = found.last > found.lowest + noise
    log_rate, is_resolved, is_falling = minimum.refined(functools.partial(_log_mean, resetting, gate), found)
    rate = jnp.where(helps, jnp.where(turns, jnp.exp(log_rate), jnp.inf), 0)
    # In float32, a mean that levels off may hide the minimum of an ordinary model in its rounding.
    is_sure = jnp.where(turns, is_resolved, is_falling | in_float64())
    return rate, helps | (level < jnp.inf), helps & ~is_sure
