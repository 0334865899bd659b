"""What a run records of where its walkers went. It is kept in batches of walkers, which give the errors."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Integer

from ..markov.routes import Routes


class Traffic(NamedTuple):
    """Sums over the walkers of each batch."""

    walkers: Integer[np.ndarray, " batches"]
    hops: Integer[np.ndarray, "batches edges"]  # Along the `Routes`.
    time: Float[np.ndarray, "batches nodes states"]  # With one column where the gate's states are unknown.

    def merged(self, other: "Traffic | None") -> "Traffic":
        return self if other is None else Traffic(*(x + y for x, y in zip(self, other)))

    def added_to(self, other: "Traffic | None") -> "Traffic":
        """As `merged`, but in the arrays of `other`, which spares memory on a large network."""
        return self if other is None else Traffic(*(np.add(x, y, out=y) for x, y in zip(self, other)))

    def mean(self, sums: np.ndarray) -> np.ndarray:
        """For one walker, from sums by batch."""
        return np.asarray(sums.sum(axis=0) / max(1, self.walkers.sum()))

    def stderr(self, sums: np.ndarray) -> np.ndarray:
        batches = np.count_nonzero(self.walkers)
        if batches < 2:
            return np.full(sums.shape[1:], np.inf)
        squares = np.square(sums - np.multiply.outer(self.walkers, self.mean(sums))).sum(axis=0)
        return np.asarray(np.sqrt(squares * batches / (batches - 1)) / self.walkers.sum())


class Recording(NamedTuple):
    routes: Routes
    traffic: Traffic
