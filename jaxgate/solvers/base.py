"""What every solver tells the chooser and the user about itself."""

import abc
from typing import ClassVar

import equinox as eqx

from ..tracing.devices import default_platform

# The relative error to which the tests hold every solver's mean, by whether it runs in float64.
MEAN_ERROR = {True: 1e-9, False: 1e-4}


class Solver(eqx.Module):
    """One way to the law of a time. To make one is free: it holds its problem, and works only when asked."""

    name: ClassVar[str]  # What `method=` calls it.

    @abc.abstractmethod
    def refusal(self) -> str | None:
        """Return the reason why it cannot solve its problem, or None if it can."""

    @abc.abstractmethod
    def cost(self) -> int:
        """Return the number of unknowns in its equations. It must have no `refusal`."""

    @abc.abstractmethod
    def description(self) -> str:
        """Return what it does, in a few words for `explain`."""

    @abc.abstractmethod
    def curve_error(self) -> float:
        """Return the relative error past which one of its curves comes with a warning."""

    def device(self) -> str:
        """Return where it runs."""
        return default_platform()
