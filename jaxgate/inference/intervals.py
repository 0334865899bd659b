"""The intervals of parameters, and of functions of them, around a maximum."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.errors import InputError
from ..base.types import Matrix, Vector
from .notes import Ends
from .optimiser import Point, Surface
from .profiles import End, Quantity, furthest, limit
from .result import Estimate, Profile
from .space import WALL_STIFFNESS, Space

_DROP = special.chdtri(1, 0.05) / 2
_NORMAL_QUANTILE = float(np.sqrt(2 * _DROP))
# An interval that reaches further than this, in the logarithm of a parameter, says nothing.
_OPEN = 7.0


class Interval(NamedTuple):
    estimate: Estimate
    ends: Ends
    profile: Profile | None = None


class Region(NamedTuple):
    """Where the likelihood is about as high as at the best of its maxima. That may take in others."""

    space: Space
    surface: Surface
    maxima: list[Point]
    own: Matrix  # The covariance that the data alone give.
    covariance: Matrix
    is_settled: bool  # If not, no end is sought.

    def of_parameter(self, position: int) -> Interval:
        unknown = self.space.unknowns[position]
        top = self.maxima[0]
        unit = np.eye(top.x.size)[position]

        def end(direction: Vector) -> End:
            return self._outermost(
                lambda start: self._reach(start, direction), lambda x: (direction @ x, direction)
            )

        below = end(-unit)
        above = end(unit)
        ends = Ends(None if below.place is None else -below.place, above.place, unit)
        seen = sorted(
            (one.x[position], top.log_likelihood - one.log_likelihood) for one in below.trail + above.trail
        )
        places, falls = np.array([pair for pair in seen if pair[1] < np.inf]).T
        profile = Profile(np.array([unknown.natural(x) for x in places]), falls, self._drop(unit))
        values = (unknown.natural(x) for x in (top.x[position], *ends.or_open()))
        return Interval(Estimate(*values), ends, profile)

    def of_quantity(self, name: str, quantity: Quantity) -> Interval:
        value, gradient = quantity(self.maxima[0].x)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            raise InputError(
                f"The derived quantity {name!r}, or its derivative, is not finite at the estimate."
            )

        def end(sign: int) -> float | None:
            def signed(x: Vector) -> tuple[float, Vector]:
                value, gradient = quantity(x)
                return sign * value, sign * gradient

            found = self._outermost(
                lambda start: furthest(signed, self._reach, self.surface, start, self.covariance), signed
            )
            return None if found.place is None else sign * found.place + 0.0

        ends = Ends(end(-1), end(1), gradient) if gradient.any() else Ends(value, value, gradient)
        return Interval(Estimate(value, *ends.or_open()), ends)

    def _drop(self, direction: Vector) -> float:
        return float(_DROP * (direction @ self.covariance @ direction) / (direction @ self.own @ direction))

    def _reach(self, start: Point, direction: Vector) -> End:
        if not self.is_settled:
            return End(None, [start])
        room = (np.where(direction > 0, *self.space.edges.T[::-1]) - start.x) * direction
        leading = room[np.abs(direction) > 0.2]
        edge = direction @ start.x + (leading[0] if leading.size == 1 else np.clip(leading.min(), 10, 25))
        end = limit(
            self.surface,
            start,
            self.maxima[0].log_likelihood,
            direction,
            self._drop(direction),
            edge,
            self.space.centre,
        )
        # Beyond a wall it is the penalty that makes the profile fall, so the data have set no end.
        beyond = self.space.beyond_walls(end.trail[-1].x)
        is_walled = end.place is not None and WALL_STIFFNESS * beyond @ beyond / 2 > _DROP / 20
        return End(np.inf, end.trail) if is_walled else end

    def _outermost(self, search: Callable[[Point], End], quantity: Quantity) -> End:
        top, *rivals = self.maxima
        end = search(top)
        drop = self._drop(quantity(top.x)[1])
        for rival in rivals:
            if (
                end.place is not None
                and top.log_likelihood - rival.log_likelihood < drop
                and quantity(rival.x)[0] > end.place
            ):
                further = search(rival)
                end = End(further.place, end.trail + further.trail)
        return end


def of_parameters_by_information(space: Space, x: Vector, variances: Vector) -> dict[str, Interval]:
    """Wald's intervals, which are symmetric in the coordinates."""
    reach = _NORMAL_QUANTILE * np.sqrt(variances)
    reach[reach > _OPEN] = np.inf
    columns = zip(*(space.values(at).tolist() for at in (x, x - reach, x + reach)))
    return {
        name: Interval(Estimate(*values), Ends(place - half, place + half, np.zeros(0)))
        for name, values, place, half in zip(space.names, columns, x, reach)
    }


def of_quantity_by_information(quantity: Quantity, x: Vector, covariance: Matrix) -> Interval:
    """By the delta method."""
    value, gradient = quantity(x)
    used = np.flatnonzero(gradient)
    with np.errstate(invalid="ignore"):
        variance = gradient[used] @ covariance[np.ix_(used, used)] @ gradient[used]
    reach = _NORMAL_QUANTILE * float(np.sqrt(variance)) if np.isfinite(variance) else np.inf
    return Interval(
        Estimate(value, value - reach, value + reach), Ends(value - reach, value + reach, gradient)
    )
