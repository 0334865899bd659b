"""The unconstrained coordinates in which parameters are fitted."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.types import Matrix, Parameter, Stored, Vector
from ..tracing.arrays import namespace

Range = tuple[float, float]
WALL_STIFFNESS = 10.0  # The curvature of the penalty on the log-likelihood beyond a wall.


class Unknown(NamedTuple):
    """Its coordinate is the logarithm of its distance from a bound, a logit between two, or an arcsinh."""

    name: str
    bounds: Range = (0.0, np.inf)
    guess: float = np.nan
    # These are coordinates. A profile that gets to an edge is open. The others may go `slack` further.
    edges: Range = (-16.0, 16.0)
    trials: Range = (-2.0, 2.0)  # Where the search begins.
    present: float = np.nan  # If there is one, half of the trials keep it.
    slack: float = 14.0

    def natural(self, x: float) -> float:
        return float(Space([self]).values(np.array([x]))[0])

    def coordinate(self, value: float) -> float:
        low, high = self.bounds
        if low == -np.inf and high == np.inf:
            return float(np.arcsinh(value / self.unit))
        with np.errstate(divide="ignore"):
            return float(
                sum(
                    sign * np.log(gap)
                    for sign, gap in ((1, value - low), (-1, high - value))
                    if gap != np.inf
                )
            )

    def around_guess(self) -> "Unknown":
        """For a parameter of which nothing else is known."""
        x = self.coordinate(self.guess)
        centre = 0 if np.isfinite(self.bounds).all() and abs(x) < 8 else x
        return self._replace(edges=(centre - 16, centre + 16), trials=(x - 2, x + 2))

    @property
    def unit(self) -> float:
        return abs(self.guess) or 1.0


class Space:
    def __init__(self, unknowns: Sequence[Unknown]):
        self.unknowns = tuple(unknowns)
        self.names = [one.name for one in unknowns]
        self.edges = np.array([one.edges for one in unknowns])
        self.centre = np.mean([one.trials for one in unknowns], axis=1)
        self.walls = self.edges + np.outer([one.slack for one in unknowns], [-1, 1])
        self._low, self._high = np.array([one.bounds for one in unknowns]).T
        self._units = np.nan_to_num([one.unit for one in unknowns], nan=1.0)

    def values(self, x: Parameter) -> Parameter:
        return self.natural(x)[0]

    def natural(self, x: Stored) -> tuple[Stored, Stored]:
        """The values, and their derivatives."""
        xp = namespace(x)
        has_low = np.isfinite(self._low)
        has_high = np.isfinite(self._high)
        low = np.where(has_low, self._low, 0)
        high = np.where(has_high, self._high, 0)
        kinds = [has_low & has_high, has_low, has_high]
        with np.errstate(over="ignore", invalid="ignore"):
            up = xp.exp(x)
            down = xp.exp(-x)
            share = 1 / (1 + down)
            rest = 1 / (1 + up)
            values = xp.select(
                kinds, [low * rest + high * share, low + up, high - down], self._units * xp.sinh(x)
            )
            return values, xp.select(kinds, [(high - low) * share * rest, up, down], self._units * xp.cosh(x))

    def beyond_walls(self, x: Vector) -> Vector:
        """How far each coordinate lies outside the range that a search may use, with its sign."""
        return np.asarray(x - np.clip(x, *self.walls.T))

    def holds_back(self, x: Vector) -> bool:
        """Whether the likelihood has pushed `x` into a wall, so that the wall and not the data sets it."""
        return bool(np.any(WALL_STIFFNESS * np.abs(self.beyond_walls(x)) > 0.1))

    def centred_on(self, x: Vector) -> "Space":
        """With the same coordinates, and its edges and trials around `x`."""
        shifts = x - self.centre
        return Space(
            [
                one._replace(
                    edges=(one.edges[0] + shift, one.edges[1] + shift), trials=(place - 2, place + 2)
                )
                if np.isinf(one.bounds).any()
                else one
                for one, place, shift in zip(self.unknowns, x, shifts)
            ]
        )

    def guessed(self) -> Vector:
        """NaN where there is no guess."""
        return np.asarray(np.clip([one.coordinate(one.guess) for one in self.unknowns], *self.edges.T))

    def starts(self, count: int) -> Matrix:
        """Points spread evenly over the trial ranges, by Roberts's additive recurrence."""
        size = len(self.unknowns)
        root = 2.0
        for _ in range(50):
            root = (1 + root) ** (1 / (size + 1))
        spread = (0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, size + 1))) % 1
        low, high = np.transpose([one.trials for one in self.unknowns])
        present = np.array([one.present for one in self.unknowns])
        keeps = (np.arange(count) % 2 == 0)[:, None] & ~np.isnan(present)
        return np.where(keeps, present, low + (high - low) * spread)
