"""Statistics of a run that take the same memory at any number of walkers."""

import enum
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Integer

from ..base.types import Vector

# A statistic of a run: a Python number or a NumPy array, or a JAX array if the run was traced.
Estimate: TypeAlias = Any


class Status(enum.IntEnum):
    """How a walker ended: it `REACTED`, it was `CENSORED` by a limit on time or hops, or it was `LOST`.

    Examples:
        >>> run = jg.simulate(jg.Walk(jg.ring(8), start=4, target=0), None, 100)
        >>> int((run.status == jg.Status.REACTED).sum())
        100
    """

    REACTED = 0
    CENSORED = 1
    LOST = 2


class Outcomes(NamedTuple):
    """One entry a walker. `targets` is a position in `Walk.targets`, or -1."""

    times: Float[np.ndarray, " walkers"]
    status: Integer[np.ndarray, " walkers"]
    targets: Integer[np.ndarray, " walkers"]

    def part(self, begin: int, end: int | None = None) -> "Outcomes":
        return Outcomes(*(column[begin:end] for column in self))

    def over_budget(self, max_time: float) -> int:
        """Return how many were censored before `max_time`."""
        if not self.status.any():
            return 0
        return int(np.count_nonzero((self.status == Status.CENSORED) & (self.times < max_time)))

    @staticmethod
    def joined(parts: "list[Outcomes]") -> "Outcomes":
        return Outcomes(*map(np.concatenate, zip(*parts)))

    @staticmethod
    def empty(size: int, targets: int) -> "Outcomes":
        return Outcomes(np.empty(size), np.empty(size, np.int8), np.empty(size, np.min_scalar_type(-targets)))


BLOCK = 2**16
_FIRST_BLOCK = 2**12
# A bin is the exponent and the first 8 bits of a float64, over the range of float32.
_SHIFT = 44
_LOWEST = (1023 - 150) << 8
_BINS = 280 << 8


def block_end(begin: int) -> int:
    """Return the end of the block that begins at this walker.

    Walkers are summed in fixed blocks, so that no result depends on how the work was divided.
    """
    return _FIRST_BLOCK if begin == 0 else begin + min(begin, BLOCK)


def stage_end(begin: int) -> int:
    """Return the first number of walkers past `begin` at which a run asks whether it has enough."""
    end = 0
    while end <= begin:
        end = max(block_end(end), end + end // 16 // BLOCK * BLOCK)
    return end


def blocks(size: int) -> Iterator[tuple[int, int]]:
    begin = 0
    while begin < size:
        yield begin, min(size, block_end(begin))
        begin = block_end(begin)


class Moments(NamedTuple):
    """The number of some times, their mean and their spread. In a traced run the number is a weighted one."""

    size: Estimate = 0
    mean: Estimate = 0.0
    squares: Estimate = 0.0  # Of the deviations from the mean.

    @staticmethod
    def of(values: Vector) -> "Moments":
        if values.size == 0:
            return Moments()
        mean = float(values.mean())
        return Moments(values.size, mean, float(np.square(values - mean).sum()))

    def merged(self, other: "Moments") -> "Moments":
        size = self.size + other.size
        gap = other.mean - self.mean
        share = other.size / max(size, 1)
        return Moments(
            size, self.mean + gap * share, self.squares + other.squares + gap**2 * self.size * share
        )

    def variance(self, xp: ModuleType = np) -> Estimate:
        """Return the unbiased variance, which is infinite for fewer than two times."""
        has_two = self.size > 1.5  # A weighted number is whole only to rounding.
        degrees = xp.where(has_two, self.size - 1, 1)
        return xp.where(has_two, self.squares / degrees, np.inf)[()]

    def stderr(self, xp: ModuleType = np) -> Estimate:
        """Return the standard error of the mean."""
        return xp.sqrt(self.variance(xp) / xp.maximum(self.size, 1))


class Summary:
    """The moments, and a histogram with 256 bins an octave, of the reacted and of the censored times."""

    def __init__(self, targets: int):
        self.walkers = 0
        self.moments = [Moments(), Moments()]
        self.by_target = np.zeros(targets, np.int64)
        self.counts = np.zeros((2, _BINS), np.int64)
        self.sums = np.zeros((2, _BINS))

    def add(self, block: Outcomes) -> None:
        self.walkers += block.times.size
        for status in (Status.REACTED, Status.CENSORED):
            times = block.times[block.status == status]
            if times.size:
                self.add_grouped(status, times, None, times, Moments.of(times))
        self.by_target += np.bincount(block.targets[block.targets >= 0], minlength=self.by_target.size)

    def add_grouped(
        self,
        status: Status,
        times: Vector,
        counts: Integer[np.ndarray, " _"] | None,
        sums: Vector,
        moments: Moments,
    ) -> None:
        """Each group lies in the bin of one of `times`, and has one walker unless `counts` says more."""
        bins = np.clip((times.view(np.int64) >> _SHIFT) - _LOWEST, 0, _BINS - 1)
        self.moments[status] = self.moments[status].merged(moments)
        np.add.at(self.counts[status], bins, 1 if counts is None else counts)
        self.sums[status] += np.bincount(bins, sums, _BINS)

    def count(self, status: Status) -> int:
        """Return how many walkers ended with this `status`."""
        sizes = [int(moments.size) for moments in self.moments]
        return self.walkers - sum(sizes) if status == Status.LOST else sizes[status]

    def not_lost(self) -> Moments:
        """Return the moments of the times at which walkers reacted or were censored."""
        return self.moments[Status.REACTED].merged(self.moments[Status.CENSORED])

    def grouped(self) -> tuple[Vector, Integer[np.ndarray, " bins"], Integer[np.ndarray, " bins"]]:
        """Return the mean time, the status and the count of each occupied bin."""
        occupied = np.nonzero(self.counts)
        return self.sums[occupied] / self.counts[occupied], occupied[0], self.counts[occupied]

    def horizon(self) -> float:
        """Return about the earliest time at which a walker was censored, or infinity if none was."""
        times, status, _ = self.grouped()
        return float(times[status == Status.CENSORED].min(initial=np.inf))

    def histogram(self, bins_per_decade: int) -> tuple[Integer[np.ndarray, " bins"], Vector]:
        """Return the counts and edges of coarser bins. Those are edges of fine bins, so counts are exact."""
        counts = self.counts[Status.REACTED]
        occupied = np.flatnonzero(counts[1:]) + 1
        if occupied.size == 0:
            return np.zeros(0, np.int64), np.zeros(1)
        width = max(1, round(256 * np.log2(10) / bins_per_decade))
        bounds = np.arange(occupied[0], occupied[-1] + width + 1, width)
        totals = np.append(0, np.cumsum(counts))[np.minimum(bounds, _BINS)]
        return np.diff(totals), ((bounds + _LOWEST) << _SHIFT).view(float)
