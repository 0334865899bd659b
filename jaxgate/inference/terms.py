"""Measurements as a short list of weighted terms, so that a likelihood costs the same for any amount of data.

The log-density is smooth, so its sum over the times in a narrow range is given by the Gauss rule of those
very times. A density with narrow peaks is not smooth enough, so callers compare two rules, and narrow the
ranges until those agree.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer

from ..base.errors import Argument, InputError, option
from ..base.types import Label, Numeric, Stored, Vector
from ..laws.atoms import WRITTEN_WIDTH
from ..laws.compression import gauss_rule
from ..laws.transform import Curve
from ..results.measurements import Measurements, frame_slack
from ..tracing.arrays import namespace
from .thresholds import NARROW_FRAME


class Resolution(NamedTuple):
    octaves: float  # The width of a range.
    points: int
    effort: float  # See `inversion.log_curve`.
    has_atoms: bool = False  # Whether the law has, so that no time may be moved.

    def rule(self, times: Vector, counts: Vector) -> list[tuple[float, float]]:
        if self.has_atoms:
            return list(zip(times.tolist(), counts.tolist()))
        return gauss_rule(times, counts, self.octaves, self.points)

    def narrowed(self, factor: float) -> "Resolution":
        return self._replace(octaves=self.octaves / factor)

    def cruder(self) -> "Resolution":
        """The same ranges with one point fewer. Where the two rules agree, both hold."""
        return self._replace(points=self.points - 1)


COARSE = Resolution(3.0, 2, 1.0)
STANDARD = Resolution(1.0, 4, 4.0)
FINE = Resolution(1 / 3, 4, 24.0)
UNCOMPRESSED = FINE._replace(points=2**62)
# Two logarithms that are subtracted differ by at least this, so that rounding leaves no term at 0.
_LEAST_GAP = 1e-13


class Terms(NamedTuple):
    """Each term is weight * log(factor * curve(time)).

    Where a term is `paired`, the curve of the next one is subtracted from its own first.
    """

    curves: Integer[Stored, " terms"]
    times: Float[Stored, " terms"]
    weights: Float[Stored, " terms"]
    factors: Float[Stored, " terms"]
    paired: Bool[Stored, " terms"]

    def at(self, places: Integer[np.ndarray, " _"] | slice) -> "Terms":
        return Terms(*(column[places] for column in self))

    def padded(self, size: int) -> "Terms":
        """Return this many terms, with the last one repeated."""
        return self.at(np.minimum(np.arange(size), self.times.size - 1))

    def kinds(self) -> list[Curve]:
        """Return the curves that occur among the terms."""
        return [Curve(curve) for curve in np.unique(self.curves)]

    def combined(self, logs: Stored) -> tuple[Stored, Stored]:
        """Return each term without its weight, from the logarithm of its curve.

        The second result is the share of each curve that the subtraction has left.
        """
        xp = namespace(logs)
        following = xp.roll(logs, -1)
        subtracts = self.paired & (following > -np.inf) & (logs > -np.inf)
        gap = xp.where(subtracts, following, 0) - xp.where(subtracts, logs, 1)
        left = xp.where(subtracts, -xp.expm1(xp.minimum(gap, -_LEAST_GAP)), 1)
        return logs + xp.log(left * self.factors), left


# By the position of a target, or `ANYWHERE`. On one target, survival is what has yet to react there.
TermsByTarget = dict[int, Terms]
ANYWHERE = -1


def count_of(by_target: TermsByTarget) -> int:
    """Return the number of terms on all targets."""
    return sum(terms.times.size for terms in by_target.values())


class Seen(NamedTuple):
    """Distinct times in order, after the dead time. With frames, an event's time is the end of its frame."""

    events: Vector
    event_counts: Vector
    stops: Vector
    stop_counts: Vector
    dead_time: float
    missed: int

    @property
    def total(self) -> float:
        return float(self.event_counts.sum() + self.stop_counts.sum())

    def before_first(self, data: Measurements, has_atoms: bool) -> float:
        """Return the time that all the data outlast. Without frames, they hold an atom at the dead time."""
        return self.dead_time * (1 - 2 * WRITTEN_WIDTH * (has_atoms and not data.frame))

    def quantiles(self, levels: Numeric) -> np.ndarray:
        shares = np.cumsum(self.event_counts) / self.event_counts.sum()
        return np.asarray(
            self.events[np.minimum(np.searchsorted(shares, np.asarray(levels)), shares.size - 1)]
        )


class DataSet:
    """Measurements, sorted for a law with these targets."""

    def __init__(self, measured: Measurements, targets: Sequence[Label] | None):
        self.measured = measured
        self.seen = _seen_in(measured, np.ones(len(measured), bool))
        if self.seen.events.size == 0:
            raise InputError("The data hold no reaction: every time is censored or below the dead time.")
        self.by_target = {ANYWHERE: self.seen}
        if measured.reacted_at is not None:
            if targets is None:
                raise InputError(Argument("reacted_at"), " needs a ReactionTime, which has targets.")
            where = measured.target_positions(targets)
            if len(targets) > 1:
                self.by_target = {
                    k: _seen_in(measured, where == k) for k in np.union1d(where, ANYWHERE).tolist()
                }
        self._terms: dict[Resolution, TermsByTarget] = {}

    def terms(self, resolution: Resolution) -> TermsByTarget:
        if resolution not in self._terms:
            found = {
                target: terms_of(self.measured, seen, resolution, self.seen.total * (target == ANYWHERE))
                for target, seen in self.by_target.items()
            }
            self._terms[resolution] = {target: terms for target, terms in found.items() if terms.times.size}
        return self._terms[resolution]


def _seen_in(data: Measurements, rows: Bool[np.ndarray, " rows"]) -> Seen:
    times = data.times
    dead = data.dead_time
    if data.frame:
        place = np.where(data.censored, 0, times / data.frame)
        slack = frame_slack(times[~data.censored], data.frame)
        ends = np.floor(place + slack) + 1 if data.frame_start else np.ceil(place - slack)
        cause = "which ends no frame. If times mark the start of a frame, give ", option("frame_start", True)
        data.rows.refuse((ends < 1) & ~data.censored & (data.counts > 0), times, "the time", *cause)
        first = np.ceil(dead / data.frame - slack)
        kept = np.where(data.censored, times / data.frame >= first - slack, ends > first)
        dead = first * data.frame
        times = np.where(data.censored, np.maximum(times, dead), ends * data.frame)
    else:
        kept = times >= dead
    parts = []
    for chosen in (kept & ~data.censored, kept & data.censored):
        chosen &= (data.counts > 0) & rows
        values, place = np.unique(times[chosen], return_inverse=True)
        parts += [values, np.bincount(place, data.counts[chosen], values.size)]
    return Seen(parts[0], parts[1], parts[2], parts[3], dead, int(data.counts[~kept].sum()))


def terms_of(data: Measurements, seen: Seen, resolution: Resolution, total: float) -> Terms:
    """A time of 0 is a reaction at once, and has a probability and not a density.

    The probability of being in the data at all is divided out `total` times.
    """
    pairs: list[tuple[float, ...]] = []
    singles: list[tuple[float, ...]] = [
        (Curve.SURVIVAL, t, w, 1, 0) for t, w in resolution.rule(seen.stops, seen.stop_counts)
    ]

    def difference(curve: Curve, larger: float, smaller: float, weight: float) -> None:
        pairs.extend([(curve, larger, weight, 1, 1), (curve, smaller, 0, 1, 0)])

    median = seen.quantiles(0.5) if seen.events.size else 0
    frame = data.frame
    for t, weight in resolution.rule(seen.events, seen.event_counts):
        if not frame:
            singles.append((Curve.CDF if t == 0 else Curve.PDF, t, weight, 1, 0))
        elif frame < NARROW_FRAME * t and not resolution.has_atoms:
            singles.append((Curve.PDF, t - frame / 2, weight, frame, 0))
        elif t < 1.5 * frame:
            singles.append((Curve.CDF, t, weight, 1, 0))
        elif t <= median:
            difference(Curve.CDF, t, t - frame, weight)
        else:
            difference(Curve.SURVIVAL, t - frame, t, weight)
    dead_time = seen.before_first(data, resolution.has_atoms)
    if total and dead_time and data.only_reacted:
        difference(Curve.SURVIVAL, dead_time, np.inf, -total)
    elif total and dead_time:
        singles.append((Curve.SURVIVAL, dead_time, -total, 1, 0))
    elif total and data.only_reacted:
        singles.append((Curve.CDF, np.inf, -total, 1, 0))
    curves, times, weights, factors, paired = np.array([*pairs, *singles], float).reshape(-1, 5).T
    return Terms(curves.astype(int), times, weights, factors, paired == 1)
