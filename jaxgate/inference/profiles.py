"""Profile-likelihood intervals."""

import numpy as np
import scipy.linalg

from .._types import Vector
from .optimiser import Point, Surface, climb, whitening

_TOLERANCE = 2e-3
_LONGEST_STEP = 2.5


class HigherGround(Exception):
    """A profile came upon a better maximum than the one it began from."""

    def __init__(self, point: Point):
        self.point = point


def limit(
    surface: Surface, start: Point, top: float, direction: Vector, drop: float, edge: float
) -> float | None:
    """The value of direction . x at which the profile has fallen by `drop` from `top`.

    It is infinite if the profile is still higher at `edge`, and None if the search fails.
    """
    others = scipy.linalg.null_space(direction[None])
    inside, outside, latest = start, np.inf, start

    def ridge(point: Point) -> Vector:
        """The move that adds 1 to direction . x while the rest follow."""
        white, unit = whitening(point.information, others), direction / (direction @ direction)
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
        if not top - point.height < 4 * drop:
            point = max(point, surface(base.x + moves[1]), key=lambda option: option.height)
        return climb(surface, point, others, _TOLERANCE, 40)

    bend = ridge(start) @ start.information @ ridge(start)
    place = direction @ start.x + min(_LONGEST_STEP, np.sqrt(2 * drop / max(bend, 1e-12)))
    edge = max(edge, direction @ start.x + _LONGEST_STEP)
    for _ in range(60):
        latest = reach(place)
        fallen = top - latest.height
        if fallen < -0.05:
            raise HigherGround(latest)
        if abs(fallen - drop) < 0.005 * drop:
            return float(place)
        if fallen < drop:
            if place >= edge:
                return np.inf
            inside = latest
        else:
            outside = place
        low = direction @ inside.x
        if outside - low < 1e-3 * (outside - direction @ start.x) < np.inf:
            return outside if np.isfinite(fallen) else None
        # Newton's step on the square root of the fall, which is close to a straight line.
        slope, root = -latest.gradient @ ridge(latest), np.sqrt(max(fallen, 0))
        place += 2 * root * (np.sqrt(drop) - root) / slope if slope > 0 and 1e-2 < root < np.inf else np.inf
        if outside == np.inf:
            place = min(place, low + _LONGEST_STEP)
        elif not low + 0.02 * (outside - low) < place < outside - 0.02 * (outside - low):
            place = (low + outside) / 2
    return None
