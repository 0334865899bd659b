"""Maximise by Levenberg and Marquardt's method (SIAM J. Appl. Math. 11, 1963) on the Fisher information, with
secant corrections.

With many rates the likelihood is a narrow, curved ridge. L-BFGS takes many times the steps along one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.types import Matrix, Vector

# It bounds the step along a direction that the data leave flat.
DAMPING = 1e-3
CONVERGED = 0.02  # The most log-likelihood that may be left to gain.
FLAT = 0.25  # With less information, the data do not fix a direction to within a factor of 7.
_LONGEST_STEP = 3.0
_SECANTS = 3
_PATIENCE = 6


class Point(NamedTuple):
    x: Vector
    log_likelihood: float
    gradient: Vector
    information: Matrix


Surface = Callable[[Vector], Point]


def whitening(information: Matrix, basis: Matrix) -> Matrix:
    """Columns within the span of `basis` along which the information is the identity."""
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    return np.asarray(basis @ vectors / np.sqrt(np.abs(values) + DAMPING))


def expected_gain(point: Point, basis: Matrix) -> float:
    """Within a unit step."""
    return _step(point, basis, [], 1.0)[1] if basis.size else 0.0


def maximise(
    surface: Surface, point: Point, basis: Matrix, tolerance: float, steps: int = 150, enough: float = np.inf
) -> Point:
    """Move along `basis` until less than `tolerance` is left to gain, or `enough` is reached."""
    radius = 1.0
    log_likelihoods = [point.log_likelihood]
    secants = list[tuple[Vector, Vector]]()
    for _ in range(steps):
        stalled = len(log_likelihoods) > _PATIENCE and log_likelihoods[-1] - log_likelihoods[
            -1 - _PATIENCE
        ] < max(tolerance, 5e-4)
        if stalled or not -np.inf < point.log_likelihood < enough or expected_gain(point, basis) <= tolerance:
            break
        move, promised, damping = _step(point, basis, secants, radius)
        trial = surface(point.x + move)
        if -np.inf < trial.log_likelihood < point.log_likelihood + promised / 2:
            # A straight step falls off a curved ridge, and a short one from there gets back on.
            back = _step(trial, basis, [], float(np.linalg.norm(move)) / 3, damping)[0]
            trial = max(trial, surface(trial.x + back), key=lambda one: one.log_likelihood)
        share = (trial.log_likelihood - point.log_likelihood) / promised
        length = float(np.linalg.norm(move))
        if share > 0.5:
            radius = min(max(radius, 2 * length), _LONGEST_STEP)
        elif share < 0.25:
            radius = length / 2
            secants = []
        if share > 0:
            if share > 1.5 or secants:
                secants = [*secants, ((trial.x - point.x) @ basis, (point.gradient - trial.gradient) @ basis)]
            point = trial
            secants = secants[-_SECANTS:]
            log_likelihoods.append(point.log_likelihood)
        elif promised < tolerance / 100:
            break
    return point


def off_plateaus(surface: Surface, point: Point, basis: Matrix, centre: Vector, tolerance: float) -> Point:
    """A rate that has run off towards 0 or infinity has no slope left to bring it back, even where that
    would pay. So it is put back where it begins to matter, and the better of the two maxima is kept."""
    effects = np.maximum(np.diag(point.information), 1e-300)
    room = np.where(effects < 1, 2 - np.log(effects) / 2, 0)
    move = np.clip(centre - point.x, -room, room) @ basis @ basis.T
    if not np.abs(move).max(initial=0) > 1:
        return point
    other = maximise(surface, surface(point.x + move), basis, tolerance, 40)
    return other if other.log_likelihood > point.log_likelihood + 1e-3 else point


# Far from the data a slope may be too steep to square. The move is then 0.
@np.errstate(over="ignore", invalid="ignore")
def _step(
    point: Point, basis: Matrix, secants: list[tuple[Vector, Vector]], radius: float, damping: float = 0.0
) -> tuple[Vector, float, float]:
    """The best move within `radius`, the gain that it promises, and the damping that it took."""
    hessian = basis.T @ point.information @ basis + DAMPING * np.eye(basis.shape[1])
    # Far from the top, or with outliers, the information can overstate the curvature by any factor.
    for move, change in secants:
        expected = hessian @ move
        found = move @ change / (move @ expected)
        if found < 0.02:
            change = change + (expected - change) * (0.02 - found) / (1 - found)
        hessian = (
            hessian
            + np.outer(change, change) / (move @ change)
            - np.outer(expected, expected) / (move @ expected)
        )
    values, vectors = np.linalg.eigh(np.nan_to_num(hessian))
    slopes = point.gradient @ basis @ vectors
    values = np.maximum(np.abs(values), 1e-9)
    dampings = damping + np.append(0, np.linalg.norm(slopes) / radius * 0.8 ** np.arange(150, -1, -1))
    moves = slopes / (values + dampings[:, None])
    least = int(np.argmax(np.linalg.norm(moves, axis=1) <= radius * (1 + 1e-9)))
    promised = moves[least] @ (slopes - values * moves[least] / 2)
    return basis @ vectors @ moves[least], max(float(promised), 1e-300), float(dampings[least])


def determined(information: Matrix) -> int:
    """How many combinations of the parameters the data fix."""
    return int(np.sum(np.linalg.eigvalsh(information) > FLAT))
