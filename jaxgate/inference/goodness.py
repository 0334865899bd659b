"""Data beside a fitted law, bin by bin.

Each bin compares the share of those still waiting at its start that react in it. The Kaplan-Meier
estimate gives that share under any censoring, and the bins' residuals are then independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.types import Vector
from ..laws.atoms import WRITTEN_WIDTH
from .terms import DataSet

_MOST_BINS = 30
_EVENTS_A_BIN = 15


class Comparison(NamedTuple):
    edges: Vector
    residuals: Vector  # For all bins, but for a last one that must hold everything left.
    # For a figure: log-spaced times, and the observed and the fitted share between them.
    grid: Vector
    observed: Vector
    fitted: Vector
    name: str = ""  # Of the data.
    unit: str = ""


def beside(data: DataSet, later: Callable[[Vector], Vector], has_atoms: bool) -> Comparison:
    seen = data.seen
    frame = data.measured.frame
    reacted = np.append(0, np.cumsum(seen.event_counts))
    stopped = np.append(0, np.cumsum(seen.stop_counts))[np.searchsorted(seen.stops, seen.events * (1 - 1e-9))]
    waiting = np.append(1, np.cumprod(1 - seen.event_counts / (seen.total - reacted[:-1] - stopped)))
    # A negative time stands before an atom at 0.
    begin = seen.before_first(data.measured, has_atoms) or -1.0

    def at(times: Vector) -> tuple[Vector, Vector, Vector]:
        passed = np.append(0, np.searchsorted(seen.events, times[1:] * (1 + 1e-9), "right"))
        # A time that was rounded down still stands for its atom.
        model = later(np.append(times[0], times[1:] * (1 + WRITTEN_WIDTH * has_atoms)))
        return reacted[passed], waiting[passed], model / model[0]

    bins = int(np.clip(reacted[-1] // _EVENTS_A_BIN, 2, _MOST_BINS))
    # Narrower in both tails, where a wrong model shows most, as far as the data allow.
    least = min(1, _EVENTS_A_BIN * bins / reacted[-1])
    even = np.arange(1, bins + 1) / bins
    levels = least * even + (1 - least) * np.sin(np.pi * even / 2) ** 2
    edges = np.append(begin, np.unique(seen.quantiles(levels)))
    events, estimate, model = at(edges)
    with np.errstate(all="ignore"):
        share = 1 - estimate[1:] / estimate[:-1]
        expected = np.clip(1 - model[1:] / model[:-1], 1e-300, 1)
        # The arcsine makes a binomial's variance the same at every probability.
        residuals = (
            2
            * np.sqrt(np.diff(events) / share)
            * (np.arcsin(np.sqrt(share)) - np.arcsin(np.sqrt(np.nan_to_num(expected, nan=1))))
        )
    first = max(seen.dead_time, seen.events[seen.events > 0].min(initial=seen.events[-1]) * 0.999)
    grid = np.geomspace(first, seen.events[-1] * 1.001, int(np.clip(np.sqrt(reacted[-1]), 6, 60)))
    if frame:
        grid = np.unique(np.ceil(grid / frame - 1e-6)) * frame
    _, observed, fitted = at(np.append(begin, grid))
    return Comparison(
        np.maximum(edges, 0), residuals[share < 1], grid, -np.diff(observed[1:]), -np.diff(fitted[1:])
    )
