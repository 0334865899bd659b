"""The rate of resetting that makes a reaction quickest."""

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import epsilon, floats, precise, stop_gradient
from .._checks import of_type, require
from .._errors import InputError
from .._types import Flags, Reals
from ..laws.bisection import rising_root
from ..laws.transform import derivative
from ..model.gate import Gate, Kinetics, on_walk
from ..model.passage import Passage
from ..model.ungated import Ungated
from .reaction import ReactionTime, equations_of

_TRIALS = 96
_MOST_DECADES = 15


def optimal_reset(passage: Passage, gate: Gate | None = None) -> Reals:
    """The rate of resetting that minimises the mean reaction time.

    Args:
        passage: The ungated walk. A rate of resetting that it has is ignored, and its `reset_gate` is kept.
        gate: With None the walker is always reactive.

    Returns:
        A differentiable number. It is 0 if resetting does not help, and infinite if faster is always better,
        as for a walker that starts on a target.

    Example:
        >>> passage = jg.solve_passage(jg.Walk(jg.Line(), start=2, target=0))
        >>> round(float(jg.optimal_reset(passage, jg.Gate(0.05, 0.02))), 3)
        0.372
    """
    of_type(passage, Passage, "passage", " Make one with solve_passage(walk) or sample_passage(walk).")
    gate = on_walk(gate, len(passage.targets))
    if passage.ungated.dwells.traits().censored:
        raise InputError("The optimal reset needs the dwell, which a censored sample does not give.")
    # The first checks the gate against the walk. Any positive rate keeps the nodes that only a reset frees.
    without = ReactionTime(passage.with_reset(0.0), gate)
    resetting = passage.with_reset(1.0).ungated
    rate, is_finite = _minimise(without.passage.ungated, resetting, gate.kinetics)
    message = "There is no optimal reset: the mean is infinite at every rate, since walkers decay."
    return jnp.asarray(require(rate, is_finite, message))


@precise
def _minimise(without: Ungated, resetting: Ungated, gate: Kinetics) -> tuple[Reals, Flags]:
    def log_mean(log_rate: Reals) -> Reals:
        ungated = resetting.with_hazards({"reset": jnp.exp(log_rate)})
        return jnp.log(equations_of(ungated, gate).prepared().mean())

    unaided = equations_of(*stop_gradient((without, gate))).prepared()
    # A censored sample gives only a lower bound, which resets may still beat.
    level = jnp.log(unaided.mean())
    highest = jnp.log(100 * floats(unaided.scales().rate))
    lowest = jnp.where(jnp.isfinite(level), np.log(1e-4) - level, highest - _MOST_DECADES * np.log(10))
    grid = jnp.linspace(jnp.minimum(lowest, highest - 1), highest, _TRIALS)
    log_means = stop_gradient(jnp.nan_to_num(jax.lax.map(log_mean, grid), nan=jnp.inf, posinf=jnp.inf))
    best = jnp.argmin(log_means)
    noise = 100 * epsilon()
    helps = log_means[best] < level - noise
    never_turns = log_means[-1] <= log_means[best] + noise
    root = rising_root(derivative(log_mean, 1), grid[best], grid[1] - grid[0])
    rate = jnp.where(helps, jnp.where(never_turns, jnp.inf, jnp.exp(root)), 0)
    return rate, helps | (level < jnp.inf)
