"""Profile-likelihood intervals (Venzon and Moolgavkar, Appl. Statist. 37, 1988)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..base.types import Matrix, Vector
from .optimiser import Point, Surface, maximise, off_plateaus, whitening

_TOLERANCE = 2e-3
_LONGEST_STEP = 2.5
Quantity = Callable[[Vector], tuple[float, Vector]]  # Of the coordinates, with its gradient.


class BetterMaximum(Exception):
    """A profile came upon a better maximum than the one it began from."""

    def __init__(self, point: Point):
        self.point = point


class End(NamedTuple):
    place: float | None  # It is infinite if the profile does not fall, and None if the search failed.
    trail: list[Point]  # The points of the profile that were seen, with that of the end last.


def limit(
    surface: Surface, start: Point, top: float, direction: Vector, drop: float, edge: float, centre: Vector
) -> End:
    """The value of direction . x at which the profile has fallen by `drop` from `top`, short of `edge`."""
    others = scipy.linalg.null_space(direction[None])
    inside = start
    outside = np.inf
    latest = start
    trail = [start]

    def ridge(point: Point) -> Vector:
        """The move that adds 1 to direction . x while the rest follow."""
        white = whitening(point.information, others)
        unit = direction / (direction @ direction)
        return np.asarray(unit - white @ (white.T @ point.information @ unit))

    def reach(place: float) -> Point:
        base = min((inside, latest), key=lambda point: abs(direction @ point.x - place))
        gap = place - direction @ base.x
        moves = (gap * ridge(base), gap * direction / (direction @ direction))
        point = surface(
            base.x
            + np.clip(moves[0] - moves[1], -2 * _LONGEST_STEP, 2 * _LONGEST_STEP) @ others @ others.T
            + moves[1]
        )
        if not top - point.log_likelihood < 4 * drop:
            point = max(point, surface(base.x + moves[1]), key=lambda option: option.log_likelihood)
        # Far out, and well inside the region, the exact log-likelihood decides nothing.
        is_far = place - direction @ start.x >= 0.99 * _LONGEST_STEP
        point = maximise(surface, point, others, _TOLERANCE, 40, top - drop / 3 if is_far else np.inf)
        is_out = top - point.log_likelihood > 0.99 * drop
        return off_plateaus(surface, point, others, centre, _TOLERANCE) if is_out else point

    hessian = ridge(start) @ start.information @ ridge(start)
    place = direction @ start.x + min(_LONGEST_STEP, np.sqrt(2 * drop / max(hessian, 1e-12)))
    edge = max(edge, direction @ start.x + _LONGEST_STEP)
    for _ in range(60):
        latest = reach(place)
        trail.append(latest)
        fallen = top - latest.log_likelihood
        if fallen < -0.05:
            raise BetterMaximum(latest)
        if abs(fallen - drop) < 0.005 * drop:
            return End(float(place), trail)
        if fallen < drop:
            if place >= edge:
                return End(np.inf, trail)
            inside = latest
        else:
            outside = place
        low = direction @ inside.x
        if outside - low < 1e-3 * (outside - direction @ start.x) < np.inf:
            beyond = min(trail, key=lambda point: abs(direction @ point.x - outside))
            if np.isfinite(beyond.log_likelihood):
                return End(outside, [*trail, inside])
            # Where the model overflows on a profile that has long been level, nothing more would happen.
            return End(np.inf if abs(inside.gradient @ ridge(inside)) < 1e-3 else None, [*trail, inside])
        # Newton's step on the square root of the fall, which is close to a straight line.
        slope = -latest.gradient @ ridge(latest)
        root = np.sqrt(max(fallen, 0))
        place += 2 * root * (np.sqrt(drop) - root) / slope if slope > 0 and 1e-2 < root < np.inf else np.inf
        if outside == np.inf:
            is_level = fallen < drop / 3 and abs(slope) < 0.02
            place = min(place, low + _LONGEST_STEP * (1 + is_level), max(edge, low) + 1e-3)
        elif not low + 0.02 * (outside - low) < place < outside - 0.02 * (outside - low):
            place = (low + outside) / 2
    return End(None, trail)


def furthest(
    quantity: Quantity,
    reach: Callable[[Point, Vector], End],
    surface: Surface,
    top: Point,
    covariance: Matrix,
) -> End:
    """The largest `quantity` within the region that `reach` finds the ends of, by Frank and Wolfe's method.

    Each turn follows the gradient of the quantity at the best point so far.
    """
    best = top
    direction = np.zeros(top.x.size)
    for _ in range(12):
        value, gradient = quantity(best.x)
        before = direction
        if not (np.isfinite(gradient).all() and gradient.any()):
            return End(None if best is top else value, [best])
        direction = gradient / np.abs(gradient).max()
        if before @ covariance @ direction > 0.9999 * np.sqrt(
            (before @ covariance @ before) * (direction @ covariance @ direction)
        ):
            return End(value, [best])
        end = reach(top, direction)
        if end.place is None:
            return end
        shares = np.linspace(0, 1, 17)
        along = np.nan_to_num(
            [quantity(best.x + share * (end.trail[-1].x - best.x))[0] for share in shares], nan=-np.inf
        )
        share = shares[np.argmax(along)]
        if share == 1 and end.place == np.inf:
            return End(_limit_of(quantity, end.trail), end.trail)
        best = end.trail[-1] if share == 1 else surface(best.x + share * (end.trail[-1].x - best.x))
        if along.max() - value <= 2e-3 * (along.max() - quantity(top.x)[0]):
            return End(float(along.max()), [best])
    return End(None, [best])


def _limit_of(quantity: Quantity, trail: list[Point]) -> float:
    """What a quantity rises to along an open profile: the value at which it levels off, 0, or infinity."""
    first, before, last = (quantity(point.x)[0] for point in (trail[0], *trail[-2:]))
    if abs(last - before) < 1e-3 * min(abs(last), abs(last - first)):
        return last
    return 0.0 if first < last <= 0 else np.inf
