"""Measurements as a short list of weighted terms, so that a likelihood costs the same for any amount of data.

The log-density is smooth, so its sum over the times in a narrow range is given by the Gauss rule of those
very times. Unlike interpolation weights, Gauss weights are positive: an optimiser cannot gain from a bad
point.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._arrays import Values
from .._errors import InputError
from ..laws.inversion import CDF, PDF, SURVIVAL
from ..results.measurements import Measurements


class Resolution(NamedTuple):
    octaves: float  # The width of a range.
    points: int


COARSE, STANDARD, FINE = Resolution(3.0, 2), Resolution(1.0, 4), Resolution(1 / 3, 4)
# The difference of two survival values loses its digits in a frame this short, relative to its time.
_NARROW_FRAME = 1e-4


class Terms(NamedTuple):
    """Each is weight * log(factor * curve(time)). Where `paired`, the next one's curve is subtracted
    first."""

    kinds: Values
    times: Values
    weights: Values
    factors: Values
    paired: Values


class Seen(NamedTuple):
    """Distinct times in order, after the dead time. With frames, an event's time is the end of its frame."""

    events: np.ndarray
    event_counts: np.ndarray
    stops: np.ndarray
    stop_counts: np.ndarray
    dead_time: float
    missed: int

    @property
    def total(self) -> float:
        return float(self.event_counts.sum() + self.stop_counts.sum())

    def quantiles(self, levels: Values) -> np.ndarray:
        shares = np.cumsum(self.event_counts) / self.event_counts.sum()
        return self.events[np.minimum(np.searchsorted(shares, levels), shares.size - 1)]


def seen_in(data: Measurements) -> Seen:
    if Seen in data._terms:
        return data._terms[Seen]
    times, dead = data.times, data.dead_time
    if data.frame:
        # The slack absorbs the rounding of times that were written as multiples of the frame.
        place = np.where(data.censored, 0, times / data.frame)
        ends = np.floor(place + 1e-6) + 1 if data.frame_start else np.ceil(place - 1e-6)
        cause = (
            "the time is {:g}, which ends no frame. If times mark the start of a frame, give --frame-start"
        )
        data._refuse((ends < 1) & ~data.censored & (data.counts > 0), times, cause)
        first = np.ceil(dead / data.frame - 1e-6)
        times, dead = np.where(data.censored, times, ends * data.frame), first * data.frame
        kept = np.where(data.censored, times >= dead, ends > first)
    else:
        kept = times >= dead
    parts = []
    for chosen in (kept & ~data.censored, kept & data.censored):
        chosen &= data.counts > 0
        values, place = np.unique(times[chosen], return_inverse=True)
        parts += [values, np.bincount(place, data.counts[chosen], values.size)]
    if parts[0].size == 0:
        raise InputError("The data hold no reaction: every time is censored or below the dead time.")
    data._terms[Seen] = Seen(parts[0], parts[1], parts[2], parts[3], dead, int(data.counts[~kept].sum()))
    return data._terms[Seen]


def terms_of(data: Measurements, resolution: Resolution) -> Terms:
    """A time of 0 is a reaction at once, and has a probability and not a density."""
    if resolution in data._terms:
        return data._terms[resolution]
    seen = seen_in(data)
    pairs: list[tuple[float, ...]] = []
    singles: list[tuple[float, ...]] = [
        (SURVIVAL, t, w, 1, 0) for t, w in compressed(seen.stops, seen.stop_counts, resolution)
    ]

    def difference(kind: int, larger: float, smaller: float, weight: float) -> None:
        pairs.extend([(kind, larger, weight, 1, 1), (kind, smaller, 0, 1, 0)])

    median, frame = seen.quantiles(0.5), data.frame
    for t, weight in compressed(seen.events, seen.event_counts, resolution):
        if not frame:
            singles.append((CDF if t == 0 else PDF, t, weight, 1, 0))
        elif frame < _NARROW_FRAME * t:
            singles.append((PDF, t - frame / 2, weight, frame, 0))
        elif t < 1.5 * frame:
            singles.append((CDF, t, weight, 1, 0))
        elif t <= median:
            difference(CDF, t, t - frame, weight)
        else:
            difference(SURVIVAL, t - frame, t, weight)
    # Divide by the chance of being in the data at all.
    if seen.dead_time and data.only_reacted:
        difference(SURVIVAL, seen.dead_time, np.inf, -seen.total)
    elif seen.dead_time:
        singles.append((SURVIVAL, seen.dead_time, -seen.total, 1, 0))
    elif data.only_reacted:
        singles.append((CDF, np.inf, -seen.total, 1, 0))
    kinds, times, weights, factors, paired = np.array([*pairs, *singles], float).T
    data._terms[resolution] = Terms(kinds.astype(int), times, weights, factors, paired == 1)
    return data._terms[resolution]


def compressed(times: np.ndarray, counts: np.ndarray, resolution: Resolution) -> list[tuple[float, float]]:
    """Points and weights for distinct times in order. The ranges scale with the data, as must the fit."""
    inside = (times > 0) & (times < np.inf)
    rule, times, counts = list(zip(times[~inside], counts[~inside])), times[inside], counts[inside]
    if times.size:
        ranges = np.floor(np.log2(times / times[0]) / resolution.octaves + 1e-9)
        if resolution == COARSE:
            ranges[0] = -1  # The first camera frame must stay a point of its own.
        cuts = np.flatnonzero(np.diff(ranges)) + 1
        for part in zip(np.split(times, cuts), np.split(counts, cuts)):
            rule += zip(*_gauss(*part, resolution.points))
    return rule


def _gauss(times: np.ndarray, counts: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """By the Lanczos recurrence and the method of Golub and Welsch."""
    if times.size <= points:
        return times, counts
    span = times[-1] - times[0]
    x, vector, previous = (times - times[0]) / span, np.sqrt(counts / counts.sum()), np.zeros(times.size)
    diagonal, beside = [], [0.0]
    while True:
        diagonal.append(np.sum(x * vector**2))
        following = (x - diagonal[-1]) * vector - beside[-1] * previous
        length = np.sqrt(np.sum(following**2))
        if len(diagonal) == points or length < 1e-7:
            break
        beside.append(length)
        previous, vector = vector, following / length
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1:])
    return times[0] + span * np.clip(nodes, 0, 1), counts.sum() * vectors[0] ** 2
