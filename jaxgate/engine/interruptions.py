"""Resets and deaths. Both come at a constant rate, so the time to the next may be drawn at any moment."""

import functools
import itertools
import operator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from ..base.types import Flags, Parameter, Reals, Stored, Words
from ..laws.variates import bernoulli, fine_exponential
from .hops.hopping import Counts, Path, Places, fetch, is_stopped, stop_of, stop_place
from .numbers.bits import RoundBits

# An interrupted walker stops this far past the last target, where "lost" is.
DEAD = 1
RESET = 2


class Interruptions(eqx.Module):
    reset: Parameter
    decay: Parameter  # One number, or by cell.
    decay_on_targets: Parameter  # One number, or by target.
    reset_gate: bool = eqx.field(static=True)
    # Whether each wait is checked. Otherwise the time of a whole round is, and its last hops are void.
    by_step: bool = eqx.field(static=True)

    def in_cells(self, cells: Array) -> "Hazard":
        return Hazard(jnp.asarray(self.reset), _spread(self.decay, cells))

    def on_targets(self, target: Counts) -> "Hazard":
        return Hazard(jnp.asarray(self.reset), _spread(self.decay_on_targets, target))


def _spread(rates: Parameter, places: Array) -> Reals:
    return fetch(rates, places) if rates.ndim else jnp.broadcast_to(rates, places.shape)


class Hazard(NamedTuple):
    reset: Reals
    decay: Reals

    @property
    def total(self) -> Reals:
        return self.reset + self.decay

    def due(self, word: Words) -> Reals:
        return fine_exponential(word) / self.total

    def stop(self, word: Words, targets: Stored) -> Places:
        """Where an interrupted walker is parked."""
        is_reset = bernoulli(word, self.reset / self.total, self.decay / self.total)
        return jnp.asarray(stop_place(targets + jnp.where(is_reset, RESET, DEAD).astype(jnp.int32)))

    def log_probability(self, time: Reals, ends: Flags, place: Places, targets: Stored) -> Reals:
        """Of going on for this `time`. Where it then `ends` at `place`, it is a density."""
        rate = jnp.where(stop_of(place) == targets + RESET, self.reset, self.decay)
        return jnp.log(jnp.where(ends & (rate > 0), rate, 1)) - self.total * time


def is_interrupted(place: Places, targets: Stored) -> Flags:
    return is_stopped(place) & (stop_of(place) > targets)


class TimedPath(NamedTuple):
    """A group of steps. An interrupted one has its wait, and no hop."""

    path: Path
    drawn: Reals  # By step, the wait before it.
    waited: list[Reals]  # The part of that which passed, and 0 for a step that was not taken.
    is_cut: Flags | None = None  # By step, whether it was interrupted.


def interrupted(
    timed: TimedPath, hazard: Hazard, bits: RoundBits, first: Array, targets: Stored
) -> TimedPath:
    """A path up to the moment at which the integral of the `hazard`, by step, passes an exponential."""
    words = bits.words(first, 2)
    waits = bits.barrier(jnp.stack(timed.waited))
    exposures = bits.barrier(waits * hazard.total)
    level = bits.barrier(fine_exponential(words[0]))
    left = bits.barrier(jnp.stack(list(itertools.accumulate(exposures[:-1], operator.sub, initial=level))))
    is_going = left >= 0
    is_cut = is_going & (exposures > left)
    waits = bits.barrier(jnp.where(is_cut, left / hazard.total, jnp.where(is_going, waits, 0)))
    moves = [jnp.where(going, count, 0) for going, count in zip(is_going, timed.path.moves)]
    decay = bits.barrier(functools.reduce(operator.add, jnp.where(is_cut, hazard.decay, 0)))
    stop = Hazard(hazard.reset, decay).stop(words[1], targets)
    end = bits.barrier(jnp.where(exposures[-1] > left[-1], stop, timed.path.end))
    return TimedPath(timed.path._replace(moves=moves, end=end), timed.drawn, list(waits), is_cut)
