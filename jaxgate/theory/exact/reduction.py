"""Reduce a network to its modes by rational Krylov projection, and check them against full solves."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ..._errors import SolverError
from ...laws.base import Law
from ...model.legs import Legs
from .direct import Parts
from .modes import Fallback, Modes
from .sparse import HYBRID, SparseChain, SparseSystem

TOLERANCE = 1e-10
# Past this many hops, rounding in a factorisation hides the way out.
METASTABLE = 1e11
_MOST_VECTORS = 400
_MOST_ENTRIES = 1.2e8


class Reduced(NamedTuple):
    poles: np.ndarray
    residues: np.ndarray

    def fall(self, u: np.ndarray) -> np.ndarray:
        """F(0) - F(u), by (point, leg, target)."""
        return np.einsum("uj,rkj->urk", u[:, None] / (u[:, None] + self.poles), self.residues)


class Reduction:
    """The equations (u D + A) x = b, in which D holds each node's mean wait."""

    def __init__(self, parts: Parts, chain: SparseChain, waits: np.ndarray, strengths: np.ndarray | None):
        """`strengths` makes A symmetric, where the network is undirected."""
        self._parts, self._chain, self._waits, self._strengths = parts, chain, waits, strengths
        self._at_zero = self._system(0.0)
        if not 0 < (hops := self._at_zero.solve(np.ones(chain.size))).min() <= hops.max() < METASTABLE:
            raise SolverError(f"The network is too metastable to reduce. {HYBRID}")
        leg, node, chance = parts.launches
        self._by_leg = sp.csr_array((chance, (leg, node)), shape=(len(parts.instant), chain.size))
        ends = self._at_zero.solve(parts.exits)
        self._arrival, self._lost = ends[:, :-1], self._by_leg @ ends[:, -1] + parts.instant[:, -1]
        self._elapsed = self._at_zero.solve(waits * self._arrival.sum(axis=1))
        self._slow, self._fast = 1 / np.max(self._at_zero.solve(waits)), 2 / waits.min()
        self._symmetric = strengths is not None
        # With these weights the projection is stable: A's field of values stays in the right half-plane.
        self._weights = (
            self._at_zero.solve(np.ones(chain.size), transposed=True) if strengths is None else strengths
        )

    def _system(self, u: complex) -> SparseSystem:
        leak = self._parts.exits.sum(axis=1) + u * self._waits
        return SparseSystem(self._chain, self._parts.chances, leak, None if np.imag(u) else self._strengths)

    def modes(self, fallback: Callable[[Law], Legs | None]) -> Modes:
        reduced, error = self._converged()
        error = max(error, self._error_at_probes(reduced))
        if not error < TOLERANCE:
            raise SolverError(f"The reduced model of this network is off by {error:.0e}. {HYBRID}")
        # Passages of about one size then share compiled code.
        spare = -reduced.poles.size % 16
        poles = np.pad(reduced.poles, (0, spare), "edge")
        residues = np.pad(reduced.residues, ((0, 0), (0, 0), (0, spare)))
        waits, instant = self._by_leg @ self._elapsed, self._parts.instant[:, :-1]
        return Modes(poles, residues, instant, self._lost, waits, np.array(error), Fallback(poles, fallback))

    def _converged(self) -> tuple[Reduced, float]:
        sizes = np.geomspace(self._slow / 10, self._fast * 100, 30)
        # Real and imaginary s, and the arc on which a sharply peaked waiting law takes u.
        arc = (1 + 1j * np.linspace(0.02, 0.6, 12)) ** 16 - 1
        points = np.concatenate([sizes, 1j * sizes, arc, [-self._slow / 2]])
        # Iterative solves are dear, so they stop nearer to the tolerance.
        previous, change, enough = None, np.inf, 1e-13 if self._chain.factorises else 3e-12
        for reduced, complete in self._projections():
            falls = reduced.fall(points)
            if complete:
                return reduced, 0.0
            if previous is not None and (change := self._relative(falls - previous)) < enough:
                break
            previous = falls
        return reduced, change

    def _relative(self, difference: np.ndarray) -> float:
        """Against each leg's chance of ending, which may be tiny."""
        ends = (self._by_leg @ self._arrival + self._parts.instant[:, :-1]).sum(axis=1)
        return float(np.max(np.abs(difference) / np.maximum(ends, 1e-300)[:, None]))

    def _projections(self) -> Iterator[tuple[Reduced, bool]]:
        """Ever larger models, and whether each spans all that the walk can excite."""
        size, inner = self._chain.size, self._weights * self._waits
        capacity = int(min(size, _MOST_VECTORS, max(40, _MOST_ENTRIES / size)))
        basis, projected, count = np.zeros((capacity, size)), np.zeros((capacity, capacity)), 0
        images = np.zeros((0 if self._symmetric else capacity, size))

        def extend(vectors: list[np.ndarray]) -> list[np.ndarray]:
            nonlocal count
            first = count
            for vector in vectors:
                length = np.sqrt(vector @ (inner * vector))
                for _ in range(2):
                    vector = vector - (basis[:count] @ (inner * vector)) @ basis[:count]
                left = np.sqrt(vector @ (inner * vector))
                if count == capacity or not left > 1e-13 * length:
                    continue
                basis[count] = vector / left
                image = self._weights * self._at_zero.apply(basis[count])
                projected[: count + 1, count] = column = basis[: count + 1] @ image
                if not self._symmetric:
                    images[count], column = image, images[: count + 1] @ basis[count]
                projected[count, :count] = column[:count]
                count += 1
            return list(basis[first:count])

        decades = np.log10(self._fast / self._slow)
        shifts = np.geomspace(self._slow, self._fast, 2 + int(min(6, np.ceil(decades / 2))))[1:-1]
        systems = [self._at_zero, *map(self._system, shifts)]
        steps: list[Callable[..., np.ndarray]] = [
            lambda v, system=system: system.solve(self._waits * v) for system in systems
        ]
        steps.append(lambda v: self._at_zero.apply(v) / self._waits)
        block = extend(list(self._arrival.T))
        while True:
            for step in steps:
                block = extend([step(vector) for vector in block])
            complete = count == size or (not block and count < capacity)
            yield self._diagonalised(basis[:count], projected[:count, :count]), complete
            if count == capacity:
                return

    def _diagonalised(self, basis: np.ndarray, projected: np.ndarray) -> Reduced:
        # Inverted about the middle of the spectrum, its two ends lose equally few digits.
        middle = np.sqrt(self._slow * self._fast)
        inverse = np.linalg.inv(projected + middle * np.eye(len(projected)))
        values, vectors = scipy.linalg.eigh(inverse) if self._symmetric else np.linalg.eig(inverse)
        coordinates = basis @ ((self._weights * self._waits)[:, None] * self._arrival)
        try:
            right = np.linalg.solve(vectors, coordinates)
        except np.linalg.LinAlgError:
            raise SolverError(f"This network has no expansion in modes. {HYBRID}") from None
        left = np.array([self._by_leg @ vector for vector in basis]).T @ vectors
        return Reduced(1 / values - middle, np.einsum("rj,jk->rkj", left, right))

    def _error_at_probes(self, reduced: Reduced) -> float:
        """The largest error in the mean, in F(0), and at points that the projection did not use."""
        if not np.all(reduced.poles.real > 0):
            return np.inf
        mean = self._by_leg @ self._elapsed
        errors = [
            float(
                np.max(np.abs((reduced.residues / reduced.poles).sum(axis=(1, 2)) - mean) / (mean + 1e-300))
            ),
            self._relative(reduced.residues.sum(axis=2) - self._by_leg @ self._arrival),
            self._relative(4e-16 * np.abs(reduced.residues).sum(axis=2)),
        ]
        for share in (0.6,) if self._chain.size > 5000 else (0.1, 0.4, 0.7, 1.0):
            u = (1 + 1j) * self._slow ** (1 - share) * self._fast**share
            fall = self._by_leg @ self._system(u).solve(u * self._waits[:, None] * self._arrival)
            errors.append(self._relative(reduced.fall(np.array([u]))[0] - fall))
        return max(errors) if np.all(np.isfinite(errors)) else np.inf
