"""Maximise with Optax's L-BFGS, in coordinates whitened by the Fisher information.

The line search runs on the host. Optax's own would compile the likelihood several times over.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from .._types import Matrix, Tree, Vector

# It bounds the step along a direction that the data leave flat.
DAMPING = 1e-3
_LONGEST_STEP = 3.0
_STEPS_A_WHITENING = 5
_LBFGS = optax.scale_by_lbfgs(memory_size=_STEPS_A_WHITENING, scale_init_precond=False)
_begin, _update = jax.jit(_LBFGS.init), jax.jit(_LBFGS.update)


class Point(NamedTuple):
    x: Vector
    height: float
    gradient: Vector
    information: Matrix


Surface = Callable[[Vector], Point]


def whitening(information: Matrix, basis: Matrix) -> Matrix:
    """Columns within the span of `basis` along which the information is the identity."""
    values, vectors = np.linalg.eigh(basis.T @ information @ basis)
    return np.asarray(basis @ vectors / np.sqrt(np.abs(values) + DAMPING))


def expected_gain(point: Point, basis: Matrix) -> float:
    return float(np.sum((point.gradient @ whitening(point.information, basis)) ** 2) / 2)


def climb(surface: Surface, point: Point, basis: Matrix, tolerance: float, steps: int = 150) -> Point:
    """Move within the span of `basis` until less than `tolerance` is left to gain."""
    while steps > 0 and np.isfinite(point.height) and expected_gain(point, basis) > tolerance:
        white, before = whitening(point.information, basis), point
        position = np.zeros(basis.shape[1])
        state: Tree = _begin(position)
        for _ in range(min(steps, _STEPS_A_WHITENING)):
            steps -= 1
            descent, state = _update(-point.gradient @ white, state, position)
            move = -np.asarray(descent)
            if (found := _line_search(surface, point, white @ move)) is None:
                break
            point, position = found[0], position + found[1] * move
            if found[1] < 0.2 or expected_gain(point, basis) <= tolerance:
                break
        if point.height - before.height < tolerance / 100:
            break
    return point


def _line_search(surface: Surface, point: Point, move: Vector) -> tuple[Point, float] | None:
    slope = point.gradient @ move
    if not slope > 0:
        return None
    longest = _LONGEST_STEP / np.abs(move).max()
    length = min(1.0, longest)
    for _ in range(10):
        trial = surface(point.x + length * move)
        gain = trial.height - point.height
        if gain > 1e-4 * length * slope:
            # Far from the top the information overstates the curvature, and steps are too short.
            while trial.gradient @ move > 0.7 * slope and length < longest:
                further = surface(point.x + min(4 * length, longest) * move)
                if not further.height > trial.height:
                    break
                trial, length = further, min(4 * length, longest)
            return trial, length
        length *= (
            np.clip(slope * length / (2 * (slope * length - gain)), 0.1, 0.5) if np.isfinite(gain) else 0.1
        )
    return None


def curvature(surface: Surface, top: Point) -> Matrix:
    """The observed information, from differences of the exact gradient. Flat directions get the damping."""
    steps = 1 / np.maximum(1e3, np.sqrt(np.diag(top.information)))
    rows = np.array(
        [surface(top.x - move).gradient - surface(top.x + move).gradient for move in np.diag(steps)]
    )
    rows /= 2 * steps[:, None]
    values, vectors = np.linalg.eigh((rows + rows.T) / 2)
    return np.asarray(vectors * np.maximum(values, DAMPING) @ vectors.T)
