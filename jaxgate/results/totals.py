"""The sums over its walkers from which a `Run` takes its statistics.

`Run` defines each statistic once, over `Totals`. A run outside `jit` supplies them from its `Summary`, in
NumPy's float64. A traced run supplies them from its weighted walkers, in `weighted.py`.
"""

import abc
from types import ModuleType
from typing import ClassVar

import numpy as np

from ..base.errors import InputError
from ..laws.censoring import Doubt, Marks, of_total
from ..tracing.signals import cautioned
from .summary import Estimate, Moments, Status, Summary


class Totals(abc.ABC):
    """Sums over the walkers of a run, and what its model proves of their tail."""

    xp: ClassVar[ModuleType]  # NumPy or `jax.numpy`.
    can_lose: Estimate  # Whether a walker can be lost, even if none was.
    tail_exponent: Estimate  # That of the walkers that are not lost. It is infinite for a light tail.

    @abc.abstractmethod
    def reacted(self) -> Moments:
        """Return the moments of the times of the walkers that reacted."""

    @abc.abstractmethod
    def not_lost(self) -> Moments:
        """Return the moments of the times at which walkers reacted or were censored."""

    @abc.abstractmethod
    def share(self, status: Status) -> Estimate:
        """Return the share of the walkers that ended with this `status`."""

    @abc.abstractmethod
    def shares_by_target(self) -> Estimate:
        """Return the share of the walkers that reacted on each target."""

    @abc.abstractmethod
    def censoring(self) -> tuple[Marks, str]:
        """Return whether any walker is censored, and the words with which a warning names those."""

    @abc.abstractmethod
    def as_result(self, value: Estimate) -> Estimate:
        """Return a statistic in the form in which the user gets it."""

    @abc.abstractmethod
    def refuse_if(self, is_undefined: Marks, message: str) -> None:
        """Raise an error for a statistic that `is_undefined`. A traced run leaves it NaN instead."""

    def if_moment_exists(self, order: int, value: Estimate, of_reacted: bool = False) -> Estimate:
        """Return `value`, or infinity if the model's moment of this `order` is infinite.

        The moment is that of all walkers, or only `of_reacted` ones, for which a loss does not count.
        """
        value = self.xp.where(self.tail_exponent > order, value, np.inf)
        return value if of_reacted else self.xp.where(self.can_lose, np.inf, value)

    def doubt(self, value: Estimate, consequence: str, applies: Marks = True) -> Doubt:
        """Judge a statistic of whole lives, which censoring leaves open wherever the doubt `applies`."""
        is_censored, who = self.censoring()
        return of_total(value, is_censored & applies, consequence, who)

    def checked(self, value: Estimate, consequence: str) -> Estimate:
        """Return `value` as a result. If censoring leaves it open, warn of the `consequence`."""
        return cautioned(self.as_result(value), *self.doubt(value, consequence))


class SummaryTotals(Totals):
    """The totals of a run outside `jit`. They compile nothing, and need no kept times."""

    xp: ClassVar[ModuleType] = np

    def __init__(self, summary: Summary, can_lose: bool, tail_exponent: float):
        self._summary = summary
        self.can_lose = can_lose
        self.tail_exponent = tail_exponent

    def reacted(self) -> Moments:
        return self._summary.moments[Status.REACTED]

    def not_lost(self) -> Moments:
        return self._summary.not_lost()

    def share(self, status: Status) -> float:
        return self._summary.count(status) / self._summary.walkers

    def shares_by_target(self) -> Estimate:
        return self._summary.by_target / self._summary.walkers

    def censoring(self) -> tuple[Marks, str]:
        censored = self._summary.count(Status.CENSORED)
        return censored > 0, f"{censored} of {self._summary.walkers} walkers"

    def as_result(self, value: Estimate) -> Estimate:
        return value if np.ndim(value) else float(value)

    def refuse_if(self, is_undefined: Marks, message: str) -> None:
        if is_undefined:
            raise InputError(message)
