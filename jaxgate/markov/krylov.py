"""A rational Krylov basis, by the block Arnoldi process (Ruhe, Linear Algebra Appl. 58, 1984).

Each step solves the chain's equations, at some pole, for the newest vectors. A chain that is projected on a
few dozen such vectors keeps its transform between the poles.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ..base.types import Matrix, Vector

# A vector that keeps less than this share of its length adds nothing but rounding.
_DEPENDENT = 1e-13


class KrylovBasis:
    """Its vectors are orthonormal in the inner product that has the given weights."""

    def __init__(self, seeds: Iterable[Vector], weights: Vector, capacity: int):
        self._weights = weights
        self._room = np.zeros((capacity, weights.size))
        self._size = 0
        self._newest = self._add(seeds)

    @property
    def vectors(self) -> Matrix:
        return self._room[: self._size]

    @property
    def is_full(self) -> bool:
        return self._size == len(self._room)

    @property
    def is_invariant(self) -> bool:
        """Whether it spans all that the steps can reach from the seeds."""
        return self._size == self._weights.size or (len(self._newest) == 0 and not self.is_full)

    def extend(self, step: Callable[[Vector], Vector]) -> None:
        self._newest = self._add(map(step, self._newest))

    def _add(self, candidates: Iterable[Vector]) -> Matrix:
        first = self._size
        for vector in candidates:
            length = self._length(vector)
            # Gram-Schmidt, twice, since once leaves too much rounding.
            for _ in range(2):
                vector = vector - (self.vectors @ (self._weights * vector)) @ self.vectors
            left = self._length(vector)
            if left > _DEPENDENT * length and not self.is_full:
                self._room[self._size] = vector / left
                self._size += 1
        return self._room[first : self._size]

    def _length(self, vector: Vector) -> float:
        return float(np.sqrt(vector @ (self._weights * vector)))
