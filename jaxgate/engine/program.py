"""A walk and a gate as the arrays that the engine runs on."""

import weakref
from typing import NamedTuple

import equinox as eqx
import numpy as np

from .._arrays import Values
from ..laws.base import Law
from ..laws.parametric import Deterministic
from ..model.line import Line
from ..model.waiting import Draws, single_precision
from ..model.walk import Walk
from .gates import ManyStates, TwoStates
from .jumps import LONGEST_BLOCK, Jumps, line_jumps, network_jumps, typical_leg
from .plan import Plan

# The bookkeeping after a block costs about as much as this many steps.
ROUND_COST = 6


class Limits(NamedTuple):
    time: Values
    hops: Values
    rounds: Values


class Motion(eqx.Module):
    """Waits are drawn in one of three ways, the cheapest that the laws allow.

    With `summed`, hops are counted and their total time is drawn once a round. With `each`, a row's extra
    word is 1 + its place in those laws. With neither, that word is the mean of an exponential wait.
    """

    jumps: Jumps
    summed: Law | None
    each: Draws | None
    dwells: Draws
    stuck: Values  # By target, whether it has no way out.
    block: int = eqx.field(static=True)  # Steps a round.

    @property
    def words(self) -> int:
        """For one step."""
        return self.jumps.words + (
            0 if self.summed is not None else 1 if self.each is None else self.each.words
        )


class Program(eqx.Module):
    motion: Motion
    gate: TwoStates | ManyStates
    leg: Values  # The one with which walkers begin.
    limits: Limits

    @property
    def round_cost(self) -> int:
        """In steps. A general gate takes a few matrix products for each of its levels."""
        levels = len(self.gate.spans) if isinstance(self.gate, ManyStates) else 0
        return self.motion.block + ROUND_COST + levels


_motions: dict[int, tuple[tuple, Motion]] = {}


def motion_of(walk: Walk, plan: Plan, max_hops: float, count_only: bool = False) -> Motion:
    """Built once for a walk. With `count_only` every wait is 1, so that times are numbers of hops."""
    # A round may overshoot the budget, so under a small budget rounds are short.
    reach = int(min(2**30, max(1, max_hops / 16)))
    purpose = (plan.least_hops, reach, count_only)
    if id(walk) not in _motions:
        weakref.finalize(walk, _motions.pop, id(walk), None)
    elif _motions[id(walk)][0] == purpose:
        return _motions[id(walk)][1]
    motion = _build(walk, *purpose)
    _motions[id(walk)] = (purpose, motion)
    return motion


def _build(walk: Walk, least_hops: int, reach: int, count_only: bool) -> Motion:
    waiting, transit = walk._waiting, walk._transit
    shared = Deterministic(1.0) if count_only else waiting.shared(transit)
    summed = single_precision(shared) if shared is not None and _has_sum(shared) else None
    each = None
    extras: np.ndarray = np.zeros(transit.size, np.uint32)
    if summed is None:
        rates = waiting.rates(transit)
        if rates is not None and 1e-30 <= np.min(rates, initial=1) <= np.max(rates, initial=1) <= 1e30:
            extras = (1 / np.asarray(rates, float)).astype(np.float32).view(np.uint32)
        else:
            each, extras = (
                Draws.of(waiting, transit if transit.size else walk._on_targets),
                extras + np.arange(1, transit.size + 1, dtype=np.uint32),
            )
    longest = 1 if summed is None else max(1, reach // 8)
    if isinstance(walk.network, Line):
        jumps: Jumps = line_jumps(walk, longest)
        stuck, steps = np.zeros(1, bool), 8.0 if summed is not None else 32.0
    else:
        jumps, stuck = network_jumps(walk, extras, longest), walk._reach.stuck
        # A lane idles for half a block at each visit, and each block ends in bookkeeping.
        leg = 2 * typical_leg(walk) / int(jumps.stride)
        steps = min(np.sqrt(2 * ROUND_COST * leg), max(1, 3 * leg))
    steps = max(min(steps, LONGEST_BLOCK, reach / int(jumps.stride)), least_hops / int(jumps.stride), 1)
    return Motion(jumps, summed, each, Draws.of(waiting, walk._on_targets), stuck, 1 << int(np.log2(steps)))


def _has_sum(law: Law) -> bool:
    return type(law)._draw_sum is not Law._draw_sum
