"""Sums over walkers in whole numbers. They are exact, so no result depends on how the work was divided."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Integer

from ..base.types import Vector
from .summary import Moments, Status, Summary

# A time's bin is its float32 exponent and 8 more bits. The other 44 bits of its float64 are its offset.
BINS = 2**16
# Sums are kept in digits so short that a 32-bit word holds those of `MOST_WALKERS`.
DIGIT = 9
DIGITS = 5
MOST_WALKERS = 2**23


class Tally(NamedTuple):
    walkers: int
    over_budget: int
    bins: Integer[np.ndarray, " bins"]  # Those that are occupied, in order. The censored ones follow `BINS`.
    # The count, then the digits of the offsets, then the digits of their squares.
    sums: Integer[np.ndarray, "bins 16"]
    by_target: Integer[np.ndarray, " targets"]

    @staticmethod
    def empty(targets: int) -> "Tally":
        return Tally(0, 0, np.zeros(0, int), np.zeros((0, 1 + 3 * DIGITS), int), np.zeros(targets, int))

    def merged(self, other: "Tally") -> "Tally":
        bins = np.union1d(self.bins, other.bins)
        sums = np.zeros((bins.size, self.sums.shape[1]), np.int64)
        sums[np.searchsorted(bins, self.bins)] = self.sums
        sums[np.searchsorted(bins, other.bins)] += other.sums
        walkers = self.walkers + int(other.walkers)
        over_budget = self.over_budget + int(other.over_budget)
        return Tally(walkers, over_budget, bins, sums, self.by_target + other.by_target)

    def added_to(self, summary: Summary) -> Summary:
        summary.walkers += self.walkers
        summary.by_target += self.by_target
        for status in (Status.REACTED, Status.CENSORED):
            mine = self.bins // BINS == status
            if np.any(mine):
                bins = self.bins[mine] % BINS
                sums = self.sums[mine]
                counts = sums[:, 0]
                offsets, squares = _within_bins(sums)
                edges = (bins.astype(np.uint32) << 15).view(np.float32).astype(float)
                units = np.ldexp(1.0, np.maximum(bins >> 8, 1) - 127 - 52)
                means = edges + offsets * units
                size = int(counts.sum())
                usual = float(means[counts.argmax()])
                gaps = edges - usual + offsets * units
                shift = float(counts @ gaps) / size
                mean = usual + shift
                spread = float(squares @ units**2 + counts @ (gaps - shift) ** 2)
                summary.add_grouped(status, edges, counts, counts * means, Moments(size, mean, spread))
        return summary


def _within_bins(sums: Integer[np.ndarray, "bins 16"]) -> tuple[Vector, Vector]:
    """The mean offset, and the sum of the squared deviations from it."""
    counts = sums[:, 0]
    digits = np.split(sums[:, 1:], [DIGITS], axis=1)
    first, second = (part @ 2.0 ** (DIGIT * np.arange(part.shape[1])) for part in digits)
    squares = np.where(counts > 1, second - first**2 / counts, 0)
    # Where the times of a bin are nearly equal, that difference has lost its digits.
    for row in np.flatnonzero((squares < second / 1024) & (counts > 1)):
        total, squared = (sum(x << DIGIT * k for k, x in enumerate(part[row].tolist())) for part in digits)
        squares[row] = (int(counts[row]) * squared - total**2) / int(counts[row])
    return first / counts, squares
