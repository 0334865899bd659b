"""What the data leave open, in words."""

from typing import NamedTuple

import numpy as np

from ..base.types import Matrix, Vector
from .space import Space


class Ends(NamedTuple):
    """Of an interval: coordinates for a parameter, and values for a derived quantity. None if not found."""

    low: float | None
    high: float | None
    direction: Vector  # In which it grows.

    def or_open(self) -> tuple[float, float]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high


def open_ends(space: Space, ends: dict[str, Ends], covariance: Matrix) -> list[str]:
    by_sides = dict[str, list[str]]()
    loose = np.zeros(len(space.names), bool)
    for k, unknown in enumerate(space.unknowns):
        low, high = ends[unknown.name].or_open()
        sides = [side for side, end in (("below", low), ("above", high)) if np.isinf(end)]
        if sides:
            by_sides.setdefault(" or ".join(sides), []).append(unknown.name)
        loose[k] = high - low > np.log(30)
    notes = [
        f"The data do not bound {', '.join(names)} from {sides}: "
        + (
            "its interval is open, and its estimate means little."
            if len(names) == 1
            else "their intervals are open, and their estimates mean little."
        )
        for sides, names in by_sides.items()
    ]
    if loose.sum() < 2:
        return notes
    for name, one in ends.items():
        low, high = one.or_open()
        parts = np.abs(one.direction) > 0.1 * np.abs(one.direction).max()
        if np.sum(parts & loose) > 1 and high < 10 * low:
            return [*notes, f"The data fix the combination {name}, and hardly its parts."]
    unknowns = [one for one, is_loose in zip(space.unknowns, loose) if is_loose]
    variances, vectors = np.linalg.eigh(covariance[loose][:, loose])
    for vector in vectors.T[variances < 0.25][:3]:
        involved = [
            (one, x) for one, x in zip(unknowns, vector / vector[np.argmax(np.abs(vector))]) if abs(x) > 0.1
        ]
        if len(involved) > 1 and all(one.bounds == (0, np.inf) for one, _ in involved):
            product = " * ".join(f"{one.name}^{power:.2g}" for one, power in involved)
            notes.append(f"The data fix only a combination of parameters, near the estimate {product}.")
        elif len(involved) > 1:
            notes.append(
                f"The data fix only a combination of {' and '.join(one.name for one, _ in involved)}."
            )
    return notes
