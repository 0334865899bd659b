"""Events that end a wait early, and take the walker to a start or out of the process.

They come at constant rates, so the time to the next may be drawn anew at any moment.
"""

import functools
import itertools
import operator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base.types import Flags, Parameter, Reals, Stored, Words
from ..laws.variates import bernoulli, fine_exponential
from ..model.events import LOST, START, Events
from .hops.hopping import Counts, Path, Places, fetch, is_stopped, stop_of, stop_place
from .node_laws import Cells
from .numbers.bits import RoundBits

# An interrupted walker is parked on a stop this far past the one for a hop into a dead end.
TO_LOSS = 1
TO_START = 2


class Interruptions(eqx.Module):
    """The total rate of the events to each destination, in float32."""

    to_start: Parameter
    to_loss: Parameter  # One number, or by cell.
    to_loss_on_targets: Parameter  # One number, or by target.
    redraws_gate: bool = eqx.field(static=True)
    # Whether each wait is checked. Otherwise the time of a whole round is, and its last hops are void.
    by_step: bool = eqx.field(static=True)

    def in_cells(self, cells: Array) -> "Hazard":
        return Hazard(jnp.asarray(self.to_start), _looked_up(self.to_loss, cells))

    def on_targets(self, target: Counts) -> "Hazard":
        return Hazard(jnp.asarray(self.to_start), _looked_up(self.to_loss_on_targets, target))


def interruptions_of(
    events: Events, transit: int, cells: Cells | None, by_step: bool
) -> Interruptions | None:
    """Tabulate the events of a process with so many `transit` nodes. Returns None if none interrupts."""
    if not events.interrupts:
        return None
    to_start = _rate_or_zero(events.rate_to(START))
    to_loss = _rate_or_zero(events.rate_to(LOST))
    if to_loss.ndim == 0:
        return Interruptions(to_start, to_loss, to_loss, events.redraws_gate, by_step)
    # Without cells, one entry more keeps the table from being empty.
    by_cell = to_loss[: transit + 1] if cells is None else cells.spread(to_loss[:transit])
    return Interruptions(to_start, by_cell, to_loss[transit:], events.redraws_gate, by_step)


def _rate_or_zero(rate: Parameter | None) -> Parameter:
    return (np.zeros(()) if rate is None else rate).astype(np.float32)


def _looked_up(rates: Parameter, places: Array) -> Reals:
    return fetch(rates, places) if rates.ndim else jnp.broadcast_to(rates, places.shape)


class Hazard(NamedTuple):
    """The rates of the interruptions where each lane is."""

    to_start: Reals
    to_loss: Reals

    @property
    def total(self) -> Reals:
        return self.to_start + self.to_loss

    def due(self, word: Words) -> Reals:
        """Draw the time to the next interruption."""
        return fine_exponential(word) / self.total

    def stop(self, word: Words, targets: Stored) -> Places:
        """Draw its destination, as the place where the walker is parked."""
        restarts = bernoulli(word, self.to_start / self.total, self.to_loss / self.total)
        return jnp.asarray(stop_place(targets + jnp.where(restarts, TO_START, TO_LOSS).astype(jnp.int32)))

    def log_probability(self, time: Reals, ends: Flags, place: Places, targets: Stored) -> Reals:
        """Return that of a quiet `time`. Where an event then `ends` it at `place`, it is a density."""
        rate = jnp.where(stop_of(place) == targets + TO_START, self.to_start, self.to_loss)
        return jnp.log(jnp.where(ends & (rate > 0), rate, 1)) - self.total * time


def is_interrupted(place: Places, targets: Stored) -> Flags:
    return is_stopped(place) & (stop_of(place) > targets)


class TimedPath(NamedTuple):
    """A group of steps with their waits. An interrupted step has its wait, and no hop."""

    path: Path
    drawn: Reals  # By step, the wait before it.
    waited: list[Reals]  # The part of that which passed, and 0 for a step that was not taken.
    is_cut: Flags | None = None  # By step, whether it was interrupted.


def interrupted(
    timed: TimedPath, hazard: Hazard, bits: RoundBits, first: Array, targets: Stored
) -> TimedPath:
    """Cut a path at the moment when the integral of the `hazard`, which is by step, passes an exponential."""
    words = bits.words(first, 2)
    waits = bits.barrier(jnp.stack(timed.waited))
    exposures = bits.barrier(waits * hazard.total)
    level = bits.barrier(fine_exponential(words[0]))
    left = bits.barrier(jnp.stack(list(itertools.accumulate(exposures[:-1], operator.sub, initial=level))))
    is_going = left >= 0
    is_cut = is_going & (exposures > left)
    waits = bits.barrier(jnp.where(is_cut, left / hazard.total, jnp.where(is_going, waits, 0)))
    moves = [jnp.where(going, count, 0) for going, count in zip(is_going, timed.path.moves)]
    to_loss = bits.barrier(functools.reduce(operator.add, jnp.where(is_cut, hazard.to_loss, 0)))
    stop = Hazard(hazard.to_start, to_loss).stop(words[1], targets)
    end = bits.barrier(jnp.where(exposures[-1] > left[-1], stop, timed.path.end))
    is_kept = [going & kept for going, kept in zip(is_going, timed.path.is_kept or itertools.repeat(True))]
    return TimedPath(
        timed.path._replace(moves=moves, end=end, is_kept=is_kept), timed.drawn, list(waits), is_cut
    )
