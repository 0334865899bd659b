"""What `simulate` asks of either method: the engine in `stepped.py`, or the solved law in `exact.py`."""

import abc
from collections.abc import Callable, Generator

from ..base.explanation import Explanation
from ..base.types import Json
from ..results.run import Run
from ..results.summary import Outcomes
from ..results.tally import Tally
from ..results.traffic import Traffic

Batches = Generator[Outcomes | Tally, None, None]


class AbstractSource(abc.ABC):
    """Makes walkers in order. A walker's fate depends on the key and its own number alone."""

    stream: str
    explanation: Explanation
    is_hopeless: bool = False  # Whether most walkers are known to run out of their budget.

    @abc.abstractmethod
    def batches(self, begin: int, end: int, progress: Callable[[int], None]) -> Batches:
        """Yield the walkers from `begin` up to `end`, and tell `progress` the number that is reached."""

    def traffic(self) -> Traffic | None:
        """Return what was recorded of the latest batch."""
        return None

    def interrupted(self, begin: int) -> tuple[Outcomes, Json] | None:
        """After the batches, return the finished walkers from `begin` on, and the work on later ones."""
        return None

    def check(self, run: Run, over_budget: int) -> None:
        """Warn if the finished run is less than it seems. So many of its walkers were `over_budget`."""
        return
