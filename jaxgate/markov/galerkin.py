"""A family of large linear systems, projected on a few of their own solutions.

Each new vector corrects the small model's residual with a solve at a nearby member of the family, a pole.
With exact solves that is a rational Krylov space. A correction needs only a few digits, so rough solves serve
too (residual Arnoldi: Lee and Stewart, 2007).

The chain's operator is never applied to a vector, because it would magnify the rounding by the number of
hops. Each vector is kept with its image under that operator, which the solve gave.
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Integer

from ..base.progress import advance
from ..base.types import Matrix, Vector
from .sparse import RateMatrix, Solver
from .threads import two_at_a_time

# The relative error of a correction. With rougher ones, a model of the curves stops gaining.
ROUGH = 2e-3
_FINE = 1e-6
_MOST_BYTES = 3e9
_MOST_VECTORS = 320
_DEPENDENT = 1e-8  # A vector that keeps less of its energy would bring in the rounding of its image.
# The ratio between neighbouring poles. If to set up a solver is dearer than many solves, there are fewer.
_POLE_RATIOS = {True: 40.0, False: 1000.0}
_GOLDEN = (np.sqrt(5) - 1) / 2
_SPREAD = 1e-6  # So much of a side is spread over all states, so that no weight is 0.


class Subspace:
    """Vectors with their images, and the projections of some bilinear forms on them.

    The first forms are v' . (scale * image of v), one for each of the `scales`. The last is v' . mass(v),
    where `mass` is symmetric. The vectors are orthonormal in the sum of the forms with the factors `anchor`.
    """

    def __init__(self, scales: Matrix, mass: Callable[[Vector], Vector], anchor: Vector, loads: sp.csr_array):
        """The product of each row of `loads` with each vector is kept too."""
        states = scales.shape[1]
        capacity = int(min(states, _MOST_VECTORS, _MOST_BYTES / (16 * states)))
        self._scales = scales
        self._mass = mass
        self._anchor = anchor
        self._loads = loads
        self._vectors = np.empty((capacity, states))
        self._images = np.empty((capacity, states))
        self._forms = np.zeros((anchor.size, capacity, capacity))
        self._products = np.zeros((loads.shape[0], capacity))
        self.size = 0

    @property
    def is_full(self) -> bool:
        return self.size == len(self._vectors)

    def vectors(self, size: int) -> Matrix:
        return self._vectors[:size]

    def forms(self, size: int) -> Float[np.ndarray, "forms size size"]:
        return self._forms[:, :size, :size]

    def products(self, size: int) -> Matrix:
        return self._products[:, :size]

    def combined(self, coordinates: Vector) -> tuple[Vector, Vector]:
        """Return the vector with these coordinates, and its image."""
        return coordinates @ self._vectors[: self.size], coordinates @ self._images[: self.size]

    def add(self, vector: Vector, image: Vector) -> None:
        size = self.size
        unit = np.abs(vector).max()
        if self.is_full or not unit > 0:
            return
        vector = vector / unit
        image = image / unit
        energy = first_energy = vector @ self._anchored(vector, image)
        # A second pass is needed only if the first has cancelled much.
        for _ in range(3):
            before = energy
            overlaps = self._vectors[:size] @ self._anchored(vector, image)
            known = self.combined(np.linalg.solve(np.tensordot(self._anchor, self.forms(size), 1), overlaps))
            vector -= known[0]
            image -= known[1]
            energy = vector @ self._anchored(vector, image)
            if energy > 1e-3 * before:
                break
        if energy > _DEPENDENT * first_energy > 0:
            self._append(vector / np.sqrt(energy), image / np.sqrt(energy))

    def _anchored(self, vector: Vector, image: Vector) -> Vector:
        return np.asarray(self._anchor[:-1] @ self._scales * image + self._anchor[-1] * self._mass(vector))

    def _append(self, vector: Vector, image: Vector) -> None:
        new = self.size
        self.size += 1
        self._vectors[new] = vector
        self._images[new] = image
        for form, scale in zip(self._forms, self._scales):
            form[: self.size, new] = self._vectors[: self.size] @ (scale * image)
            form[new, :new] = self._images[:new] @ (scale * vector)
        masses = self._vectors[: self.size] @ self._mass(vector)
        self._forms[-1, : self.size, new] = self._forms[-1, new, : self.size] = masses
        self._products[:, new] = self._loads @ vector


class Rounds:
    """The sizes that a subspace had, which tell with which smaller models to compare it."""

    def __init__(self) -> None:
        self._begun = dict[object, list[int]]()

    def begin(self, pole: object, size: int) -> float:
        """Note a step at the pole. Return a number from -1 to 1 that says where to aim it: 0 at first."""
        sizes = self._begun.setdefault(pole, [])
        sizes.append(size)
        return float(2 * ((0.5 + (len(sizes) - 1) * _GOLDEN) % 1) - 1)

    def earlier(self, poles: Iterable[object], size: int) -> tuple[int, int] | None:
        """Return two sizes, or None if a pole has had too few steps for a comparison to mean anything.

        Since the smaller size, each pole has had a step, and the subspace has grown by a good part.
        """
        steps = [self._begun.get(pole, []) for pole in poles]
        if min(map(len, steps)) < 3:
            return None
        smaller = max(1, min(size - max(3, size // 7), *(sizes[-1] for sizes in steps)))
        return smaller, (smaller + size) // 2


class Shifted:
    """The solvers of a chain's equations with the rate of a pole added to every absorption."""

    def __init__(self, matrix: RateMatrix, absorption: Vector, anchor: float, sources: Vector):
        """The poles are the `anchor` times the powers of a ratio, and are known by that power.

        `sources` tells where the walkers begin.
        """
        self.matrix = matrix
        self.anchor = anchor
        self.absorption = absorption
        self.ratio = pole_ratio(matrix)
        self._solvers = dict[int, Solver]()
        # In the inner product with these weights the chain only ever loses, so that a projection is stable.
        # They are those of equilibrium or, if the chain is driven, the times spent in its states.
        weights = matrix.equilibrium()
        if weights is None:
            weights = self.solver(0).solve(sources + _SPREAD * sources.mean(), transposed=True)
        self.weights = np.maximum(weights / weights.max(), 1e-150)

    def pole(self, power: int) -> float:
        return float(self.anchor * self.ratio**power)

    def nearest(self, rates: Float[np.ndarray, "*shape"]) -> Integer[np.ndarray, "*shape"]:
        return np.asarray(np.round(np.log(rates / self.anchor) / np.log(self.ratio)), int)

    def solver(self, power: int) -> Solver:
        if power not in self._solvers:
            self._solvers[power] = self.matrix.solver(self.absorption + self.pole(power), is_reused=True)
        return self._solvers[power]


def pole_ratio(matrix: RateMatrix) -> float:
    return _POLE_RATIOS[matrix.may_iterate]


class SmallSystem(NamedTuple):
    """The equations (stiffness + s mass) c = load. The `readouts` turn c into results."""

    stiffness: Matrix
    mass: Matrix
    load: Vector
    readouts: Matrix

    def solved(self, s: np.ndarray) -> np.ndarray:
        """Return c at each s."""
        matrices = self.stiffness + s[:, None, None] * self.mass
        return np.linalg.solve(matrices, self.load[None, :, None])[..., 0]


def _are_parallel(one: Vector, other: Vector) -> bool:
    return bool(np.allclose(one / one.sum(), other / other.sum(), rtol=1e-6, atol=0))


class ShiftedModel:
    """The solutions of (A + s) x = side at every s, or those of the transposed equations."""

    def __init__(
        self,
        shifted: Shifted,
        side: Vector,
        readouts: sp.csr_array,
        transposed: bool,
        dual: Vector | None = None,
    ):
        """`dual` is the readout that matters most.

        In detailed balance it is a side too. The error of a result is then the product of two small errors.
        """
        self.shifted = shifted
        self._transposed = transposed
        self._rounds = Rounds()
        weights = shifted.weights
        scale = 1 / weights if transposed else weights
        self.is_symmetric = shifted.matrix.equilibrium() is not None
        self._sides = [side]
        if self.is_symmetric and dual is not None and dual.any() and not _are_parallel(dual / scale, side):
            self._sides.append(dual / scale)
        loads = sp.vstack([sp.csr_array(scale * np.array(self._sides)), readouts], format="csr")
        self.subspace = Subspace(scale[None], lambda x: scale * x, np.array([1, shifted.anchor]), loads)
        if self.is_symmetric:
            # With the equilibrium in it, the model neither loses walkers nor makes any.
            level = weights if transposed else np.ones(weights.size)
            self.subspace.add(level, level * shifted.absorption)

    def small(self, size: int, side: int = 0) -> SmallSystem:
        products = self.subspace.products(size)
        stiffness, mass = self.subspace.forms(size)
        return SmallSystem(stiffness, mass, products[side], products[len(self._sides) :])

    def sizes(self, powers: set[int]) -> tuple[int, int, int] | None:
        """Return two smaller sizes and its own, whose models tell its error near these poles."""
        size = self.subspace.size
        earlier = self._rounds.earlier(powers, size)
        return None if earlier is None else (*earlier, size)

    def grow(self, powers: set[int], is_for_curves: bool) -> None:
        """Take a step near each of these poles.

        Curves follow from the solutions at complex s, so they need the residual there, and finer solves.
        """
        direction, error = (1j, _FINE) if is_for_curves else (1.0, ROUGH)
        size = self.subspace.size
        advance("Reducing", size, max(2 * size, 40))
        aims = {power: self._rounds.begin(power, size) for power in sorted(powers)}

        def correction(side: int, power: int) -> tuple[Vector, Vector]:
            pole = self.shifted.pole(power)
            rate = pole * self.shifted.ratio ** (aims[power] / 2)
            residual = self._residual(rate * direction if aims[power] else rate, side)
            # A method that takes other rates at little cost gives new poles, which gain more than old ones.
            moved = self.shifted.solver(power).shifted(rate - pole)
            solver, solved_at = (self.shifted.solver(power), pole) if moved is None else (moved, rate)
            vector, met = solver.nearly(residual, self._transposed, error)
            return vector, met - solved_at * vector

        tasks = itertools.product(range(len(self._sides)), aims)
        for found in two_at_a_time([functools.partial(correction, *task) for task in tasks]):
            self.subspace.add(*found)

    def _residual(self, s: complex, side: int) -> Vector:
        """Return the real part of the residual at s."""
        size = self.subspace.size
        coordinates = self.small(size, side).solved(np.array([s]))[0]
        image = self.subspace.combined(coordinates.real)[1]
        return np.asarray(self._sides[side] - image - (s * coordinates).real @ self.subspace.vectors(size))
