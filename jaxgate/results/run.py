"""The result of a direct simulation."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from .._arrays import Values, whole_number
from .._errors import InputError, warn
from .._version import __version__
from ..laws.base import Law, Tail
from ..laws.empirical import Empirical
from ..laws.inversion import Traits
from .summary import Moments, Outcomes, Status, Summary, blocks


@dataclasses.dataclass(frozen=True)
class Settings:
    """How a run was made, and what its model proves: a sample can miss a rare loss or a heavy tail."""

    key: tuple[int, ...]
    targets: tuple[Any, ...]
    device: str
    stream: str  # With the key and the model, this fixes every walker.
    max_time: float | None
    max_hops: float | None
    can_lose: bool
    tail_exponent: float | None  # None for a light tail.
    version: str = __version__

    @property
    def seed(self) -> int | None:
        """The argument of `jax.random.key` that gives this key."""
        return self.key[0] << 32 | self.key[1] if len(self.key) == 2 else None

    def has_moment(self, order: int) -> bool:
        return self.tail_exponent is None or self.tail_exponent > order


@dataclasses.dataclass(eq=False)
class Record:
    settings: Settings
    describe: Callable[[], dict[str, Any]]
    outcomes: Outcomes | None
    streamed: Summary | None = None
    complete: bool = True

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, (self.settings, self.model.copy, self.outcomes, self.streamed, self.complete)

    @functools.cached_property
    def model(self) -> dict[str, Any]:
        return self.describe()

    @functools.cached_property
    def summary(self) -> Summary:
        if self.outcomes is None:
            assert self.streamed is not None
            return self.streamed
        summary = Summary(len(self.settings.targets))
        for begin, end in blocks(self.outcomes.times.size):
            summary.add(self.outcomes.part(begin, end))
        return summary

    @functools.cached_property
    def empirical(self) -> Empirical:
        if self.outcomes is not None:
            return Empirical(self.outcomes.times, censored=self.outcomes.status == Status.CENSORED)
        times, status, counts = self.summary.grouped()
        if lost := self.summary.walkers - counts.sum():
            times, status, counts = np.append(times, np.inf), np.append(status, 0), np.append(counts, lost)
        return Empirical(times, censored=status, counts=counts)


class Run(Law):
    """The fates of simulated walkers, and the `Law` of their reaction times.

    A censored walker's time is when it was stopped, and a lost walker's is infinite.
    """

    _record: Record = eqx.field(static=True)

    @property
    def times(self) -> np.ndarray:
        """Float64, in walker order."""
        return self._outcomes.times

    @property
    def status(self) -> np.ndarray:
        """A `Status` for each walker."""
        return self._outcomes.status

    @property
    def reacted_at(self) -> np.ndarray:
        """For each walker, the position in `targets` at which it reacted, or -1."""
        return self._outcomes.targets

    @property
    def walkers(self) -> int:
        outcomes = self._record.outcomes
        return self._record.summary.walkers if outcomes is None else outcomes.times.size

    @property
    def reacted(self) -> int:
        return self._record.summary.moments[Status.REACTED].size

    @property
    def censored(self) -> int:
        return self._record.summary.moments[Status.CENSORED].size

    @property
    def lost(self) -> int:
        return self.walkers - self.reacted - self.censored

    @property
    def targets(self) -> tuple[Any, ...]:
        return self._record.settings.targets

    @property
    def device(self) -> str:
        """The back end that it ran on."""
        return self._record.settings.device

    @property
    def seed(self) -> int | None:
        return self._record.settings.seed

    @property
    def version(self) -> str:
        """The version of jaxgate that made it."""
        return self._record.settings.version

    @property
    def model(self) -> dict[str, Any]:
        """The network, the walk and the gate, as plain data."""
        return self._record.model

    @property
    def complete(self) -> bool:
        """False for a checkpoint, which holds the first walkers of a longer run."""
        return self._record.complete

    def mean(self) -> Any:
        """Infinite if a walker can be lost or the tail is heavy. With censored walkers, a lower bound."""
        if self._has_moment(1):
            self._warn_if_censored("this mean is only a lower bound")
        return self._mean_or_bound()

    def stderr(self) -> float:
        """The standard error of the mean."""
        return self._ended.stderr() if self._has_moment(2) else np.inf

    def variance(self) -> Any:
        if not self._has_moment(2):
            return np.inf
        self._warn_if_censored("this variance leaves out the rest of their times")
        return self._ended.variance()

    def mean_if_reacted(self) -> float:
        if not self._record.settings.has_moment(1):
            return np.inf
        if not self.reacted:
            raise InputError("No walker reacted, so there is no mean over those that did.")
        self._warn_if_censored("this mean leaves out the slowest walkers")
        return self._record.summary.moments[Status.REACTED].mean

    def stderr_if_reacted(self) -> float:
        reacted = self._record.summary.moments[Status.REACTED]
        return reacted.stderr() if self._record.settings.has_moment(2) else np.inf

    def reaction_probability(self) -> float:
        self._warn_if_censored("this probability is only a lower bound")
        return self.reacted / self.walkers

    def splitting(self) -> np.ndarray:
        """The share of walkers that reacted at each of `targets`."""
        self._warn_if_censored("these probabilities are only lower bounds")
        return self._record.summary.by_target / self.walkers

    def histogram(self, bins_per_decade: int = 10) -> tuple[np.ndarray, np.ndarray]:
        """Counts of the positive reaction times, and the edges of their log-spaced bins."""
        return self._record.summary.histogram(whole_number(bins_per_decade, "bins_per_decade"))

    def empirical(self) -> Empirical:
        """The times as an `Empirical` law. If they were not kept, each is rounded by at most 0.4%."""
        return self._record.empirical

    def laplace(self, s: Values) -> Array:
        return self.empirical().laplace(s)

    def complement(self, s: Values) -> Array:
        return self.empirical().complement(s)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.empirical().sample(key, shape)

    def tail(self) -> Tail:
        """A sample does not give the amplitude of a power law, which is then NaN."""
        if self._record.settings.can_lose:
            return Tail(0.0, self.lost / self.walkers)
        exponent = self._record.settings.tail_exponent
        return Tail(np.inf, 0.0) if exponent is None else Tail(exponent, np.nan)

    def __repr__(self) -> str:
        return (
            f"Run(walkers={self.walkers}, reacted={self.reacted}, censored={self.censored}, lost={self.lost})"
        )

    def _mean_or_bound(self) -> Any:
        return self._ended.mean if self._has_moment(1) else np.inf

    def _curve(self, kind: int, t: Values, logarithm: bool) -> Array:
        return self.empirical()._curve(kind, t, logarithm)

    def _quantile(self, q: Values) -> Array:
        return self.empirical()._quantile(q)

    def _traits(self) -> Traits:
        return self.empirical()._traits()

    def _horizon(self) -> Values:
        return self.empirical()._horizon()

    @property
    def _outcomes(self) -> Outcomes:
        if self._record.outcomes is None:
            raise InputError("This run did not keep its times. Simulate with keep_times=True.")
        return self._record.outcomes

    @property
    def _ended(self) -> Moments:
        reacted, censored = self._record.summary.moments
        return reacted.merged(censored)

    def _has_moment(self, order: int) -> bool:
        return not self._record.settings.can_lose and self._record.settings.has_moment(order)

    def _warn_if_censored(self, consequence: str) -> None:
        if self.censored:
            warn(f"{self.censored} of {self.walkers} walkers are censored, so {consequence}.")
