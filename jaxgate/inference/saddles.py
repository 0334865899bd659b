"""Tell a maximum from a saddle, and leave a saddle.

Equal guesses for parameters that can be swapped stay equal under any gradient method. It then stops where the
slope is 0, though the likelihood rises as they part.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.types import Matrix, Vector
from .optimiser import CONVERGED, DAMPING, FLAT, Point, Surface

# A full information takes two gradients for each parameter, and a dense matrix.
MOST_INFORMED = 2000
_KRYLOV_VECTORS = 60
_MOST_SADDLES = 20
_LEAST_GAIN = CONVERGED / 4
_SHORT_STEP = 1e-3  # For differences of the gradient.
# Steps off a saddle have so many lengths, up to this one in the logarithm of a parameter.
_LENGTHS = 5
_LONG_STEP = 2.0


class Curvature(NamedTuple):
    """Eigenvalues of the observed information, from the least up, and their directions as columns."""

    values: Vector
    directions: Matrix

    def information(self) -> Matrix:
        """A positive definite matrix, in which flat directions get the damping."""
        return np.asarray(self.directions * np.maximum(self.values, DAMPING) @ self.directions.T)


class Summit(NamedTuple):
    top: Point
    curvature: Curvature
    is_saddle: bool  # Whether the search gave up on one.


def past_saddles(
    surface: Surface, top: Point, curvature: Curvature, climb: Callable[[Point], Point]
) -> Summit:
    """Step off each saddle and `climb` again, until nothing nearby is higher. `curvature` is at `top`."""
    for _ in range(_MOST_SADDLES):
        higher = _higher_nearby(surface, top, curvature)
        if higher is None:
            return Summit(top, curvature, False)
        top = climb(higher)
        curvature = curvature_at(surface, top)
    return Summit(top, curvature, True)


def curvature_at(surface: Surface, top: Point) -> Curvature:
    """Find the observed information from differences of the exact gradient.

    Past `MOST_INFORMED` parameters it is found only in a Krylov space, which holds its extreme directions.
    """

    def times_information(direction: Vector, step: float) -> Vector:
        before, after = (surface(top.x + sign * step * direction).gradient for sign in (-1, 1))
        return np.asarray((before - after) / (2 * step))

    size = top.x.size
    if size <= MOST_INFORMED:
        known = np.diag(top.information) if top.information.size else np.zeros(size)
        steps = 1 / np.maximum(1 / _SHORT_STEP, np.sqrt(known))
        basis = np.eye(size)
        rows = np.array([times_information(direction, step) for direction, step in zip(basis, steps)])
    else:
        basis = np.zeros((size, 0))
        products = [np.random.default_rng(0).standard_normal(size)]
        for _ in range(_KRYLOV_VECTORS):
            basis = np.column_stack([basis, np.linalg.qr(np.column_stack([basis, products[-1]])).Q[:, -1]])
            products.append(times_information(basis[:, -1], _SHORT_STEP))
        rows = np.array(products[1:]) @ basis
    values, vectors = np.linalg.eigh((rows + rows.T) / 2)
    return Curvature(values, basis @ vectors)


def _higher_nearby(surface: Surface, top: Point, curvature: Curvature) -> Point | None:
    """Try steps along the directions in which the likelihood does not clearly fall. Most fits have none."""
    values, directions = curvature
    is_open = values < FLAT
    if not is_open.any():
        return None
    is_steepest = values <= max(values[0] / 2, values[0])
    # A mixture of all open ones also finds a rise that no second derivative shows, as in a product of three.
    choices = np.unique([is_steepest, is_open], axis=0)
    shortest = 1 / np.sqrt(max(-values[0], 100))
    lengths = np.geomspace(shortest, _LONG_STEP, _LENGTHS)
    random = np.random.default_rng(0)
    firm = directions[:, ~is_open]
    trials = []
    for chosen, length in itertools.product(choices, lengths):
        mixture = directions[:, chosen] @ random.standard_normal(chosen.sum())
        move = length * mixture / np.abs(mixture).max()
        for trial in (surface(top.x + move), surface(top.x - move)):
            trials.append(trial)
            # A straight step falls off a curved ridge, and Newton's step in the firm directions gets back on.
            back = firm @ (trial.gradient @ firm / values[~is_open])
            if 0 < np.abs(back).max() < _LONG_STEP:
                trials.append(surface(trial.x + back))
    higher = [trial for trial in trials if trial.log_likelihood > top.log_likelihood + _LEAST_GAIN]
    return max(higher, key=lambda trial: trial.log_likelihood, default=None)
