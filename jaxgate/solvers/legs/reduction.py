"""Reduce a network to its modes by rational Krylov projection, and check them against full solves."""

import contextlib
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Inexact

from ...base.errors import SolverError
from ...base.progress import advance
from ...base.types import Vector
from ...laws.parametric import Exponential
from ...laws.transform import echo_stages
from ...markov.chain import without_diagonal
from ...markov.krylov import KrylovBasis
from ...markov.sparse import RateMatrix, Solver
from ...markov.system import METASTABLE, Operator
from ...markov.threads import one_thread
from ...model.edges import is_symmetric
from ...model.legs import Legs, Subordinated
from ...model.moves import Moves, moves_of
from ...model.network import Network, strengths
from ...model.walk import Layout
from .graph import longest_cycle
from .modes import Modes

TOLERANCE = 1e-10
_MOST_VECTORS = 400
_MOST_ENTRIES = 1.2e8
_SOLVE_TOLERANCE = 1e-13
# Past this ratio of time scales a reduction fails its checks, which iteration would take minutes to show.
_WIDEST_ITERATED = 1e9


def reduced_legs(layout: Layout, rates: Vector) -> Legs | None:
    """Return the legs as a few modes, or None if those fail their checks. The network keeps the last few.

    `rates` has that of each transit node, or 1 for all if they share a law.
    """
    network = layout.network
    assert isinstance(network, Network)
    unit = float(rates.max())
    relative = rates / unit

    def modes() -> Modes | None:
        balance = (
            np.asarray(strengths(network))[layout.transit] if is_symmetric(network.adjacency()) else None
        )
        with contextlib.suppress(SolverError), one_thread():
            return Reduction(moves_of(layout), relative, balance).modes(longest_cycle(layout))
        return None

    found = network.topology.memo("modes", (layout.hopping(), relative), modes)
    if found is None:
        return None
    shared = layout.waits().shared()
    return Subordinated(found, Exponential(unit) if shared is None else shared, shared is not None)


class Reduced(NamedTuple):
    poles: Inexact[np.ndarray, " modes"]
    residues: Inexact[np.ndarray, "legs targets modes"]

    def fall(self, u: Inexact[np.ndarray, " points"]) -> Inexact[np.ndarray, "points legs targets"]:
        """F(0) - F(u)."""
        return np.asarray(np.einsum("uj,rkj->urk", u[:, None] / (u[:, None] + self.poles), self.residues))

    def longest_cycle(self) -> float:
        """From the poles that ring, and from the legs that are sharp enough to ring when they are
        repeated."""
        frequencies = np.geomspace(self.poles.real.min(), 2 * np.abs(self.poles).max(), 200)
        echoes = -self.fall(1j * frequencies).imag.reshape(frequencies.size, -1)
        legs = max(float(echo_stages(frequencies, echo, 1e-3)) for echo in echoes.T)
        matters = np.abs(self.residues).max(axis=(0, 1)) > 1e-9
        quality = np.max(np.abs(self.poles.imag) / self.poles.real, initial=0, where=matters)
        return max(np.pi * float(quality), 2 * self.residues.shape[1] * legs)


class Reduction:
    """The equations (u D + A) x = b, in which D holds each node's mean wait."""

    def __init__(self, moves: Moves, rates: Vector, strengths: Vector | None):
        """`strengths` makes A symmetric, where the network is undirected."""
        matrix = moves.matrix()
        self._waits = 1 / rates
        self._strengths = strengths
        self._size = size = rates.size
        # The start is the last row of the moves, and the first leg.
        legs = matrix[np.roll(np.arange(size, moves.nodes + 1), 1)]
        self._by_leg = legs[:, :size]
        self._instant = legs[:, size:].toarray()
        self._moves = RateMatrix(without_diagonal(matrix[:size, :size]))
        self._exits = matrix[:size, size:].toarray()
        self._operator = Operator(self._moves.rates, self._exits.sum(axis=1))
        self._at_zero = self._system(0.0)
        hops = self._at_zero.solve(np.ones(size))
        if not 0 < hops.min() <= hops.max() < METASTABLE:
            raise SolverError("The network is too metastable to reduce.")
        ends = self._at_zero.solve(self._exits)
        self._arrival = ends[:, :-1]
        self._lost = self._by_leg @ ends[:, -1] + self._instant[:, -1]
        self._elapsed = self._at_zero.solve(self._waits * self._arrival.sum(axis=1))
        self._slow = 1 / np.max(self._at_zero.solve(self._waits))
        self._fast = 2 / self._waits.min()
        if self._moves.may_iterate and self._fast > _WIDEST_ITERATED * self._slow:
            raise SolverError("The network has too many time scales to reduce.")
        self._symmetric = strengths is not None
        # With these weights the projection is stable: A's field of values stays in the right half-plane.
        self._weights = (
            self._at_zero.solve(np.ones(size), transposed=True) if strengths is None else strengths
        )

    def _system(self, u: complex | float) -> Solver:
        return self._moves.solver(
            self._operator.absorption + u * self._waits, _SOLVE_TOLERANCE, is_reused=True
        )

    def modes(self, cycle: float) -> Modes:
        with np.errstate(all="ignore"):
            reduced, error = self._converged()
            error = max(error, self._error_at_probes(reduced))
        if not error < TOLERANCE:
            raise SolverError(f"The reduced model of this network is off by {error:.0e}.")
        # Passages of about one size then share compiled code.
        spare = -reduced.poles.size % 16
        poles = np.pad(reduced.poles, (0, spare), "edge")
        residues = np.pad(reduced.residues, ((0, 0), (0, 0), (0, spare)))
        ripples = np.array(cycle if cycle == 2 else min(cycle, reduced.longest_cycle()))
        waits = self._by_leg @ self._elapsed
        return Modes(poles, residues, self._instant[:, :-1], self._lost, waits, np.array(error), ripples)

    def _converged(self) -> tuple[Reduced, float]:
        sizes = np.geomspace(self._slow / 10, self._fast * 100, 30)
        # Real and imaginary s, and the arc on which a sharply peaked waiting law takes u.
        arc = (1 + 1j * np.linspace(0.02, 0.6, 12)) ** 16 - 1
        points = np.concatenate([sizes, 1j * sizes, arc, [-self._slow / 2]])
        # Iterative solves are expensive, so they stop nearer to the tolerance.
        previous = None
        change = np.inf
        enough = 3e-12 if self._moves.may_iterate else 1e-13
        for reduced, complete in self._projections():
            falls = reduced.fall(points)
            if complete:
                return reduced, 0.0
            if previous is not None:
                change = self._relative(falls - previous)
            if change < enough:
                break
            previous = falls
        return reduced, change

    def _relative(self, difference: np.ndarray) -> float:
        """Against each leg's probability of ending, which may be tiny."""
        ends = (self._by_leg @ self._arrival + self._instant[:, :-1]).sum(axis=1)
        return float(np.max(np.abs(difference) / np.maximum(ends, 1e-300)[:, None]))

    def _projections(self) -> Iterator[tuple[Reduced, bool]]:
        """Ever larger models, and whether each spans all that the walk can excite."""
        size = self._size
        capacity = int(min(size, _MOST_VECTORS, max(40, _MOST_ENTRIES / size)))
        decades = np.log10(self._fast / self._slow)
        shifts = np.geomspace(self._slow, self._fast, 2 + int(min(6, np.ceil(decades / 2))))[1:-1]
        systems = [self._at_zero, *map(self._system, shifts)]
        steps: list[Callable[..., np.ndarray]] = [
            lambda v, system=system: system.solve(self._waits * v) for system in systems
        ]
        steps.append(lambda v: self._operator.apply(v) / self._waits)
        basis = KrylovBasis(self._arrival.T, self._weights * self._waits, capacity)
        projected = np.zeros((capacity, capacity))
        images = np.zeros((0 if self._symmetric else capacity, size))
        count = 0
        while not (count and basis.is_full):
            advance("Reducing", count, capacity)
            for step in steps:
                basis.extend(step)
            vectors = basis.vectors
            for new in range(count, len(vectors)):
                image = self._weights * self._operator.apply(vectors[new])
                projected[: new + 1, new] = vectors[: new + 1] @ image
                if self._symmetric:
                    projected[new, :new] = projected[:new, new]
                else:
                    images[new] = image
                    projected[new, :new] = images[:new] @ vectors[new]
            count = len(vectors)
            yield self._diagonalised(vectors, projected[:count, :count]), basis.is_invariant

    def _diagonalised(self, basis: np.ndarray, projected: np.ndarray) -> Reduced:
        # Inverted about the middle of the spectrum, its two ends lose equally few digits.
        middle = np.sqrt(self._slow * self._fast)
        coordinates = basis @ ((self._weights * self._waits)[:, None] * self._arrival)
        try:
            inverse = np.linalg.inv(projected + middle * np.eye(len(projected)))
            values, vectors = scipy.linalg.eigh(inverse) if self._symmetric else np.linalg.eig(inverse)
            right = np.linalg.solve(vectors, coordinates)
        except (np.linalg.LinAlgError, ValueError):
            raise SolverError("This network has no expansion in modes.") from None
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
        for share in (0.6,) if self._size > 5000 else (0.1, 0.4, 0.7, 1.0):
            u = (1 + 1j) * self._slow ** (1 - share) * self._fast**share
            fall = self._by_leg @ self._system(u).solve(u * self._waits[:, None] * self._arrival)
            errors.append(self._relative(reduced.fall(np.array([u]))[0] - fall))
        return max(errors) if np.all(np.isfinite(errors)) else np.inf
