"""From an objective to a `Fit`: find the best maximum, and profile around it."""

import numpy as np

from .._errors import InputError, SolverError
from .._types import Matrix, Progress, Vector
from .conclusion import Findings, concluded
from .evaluators import Setting
from .intervals import Interval, Region
from .models import Problem, emphasis_of, quantities_of, sampling_scatter
from .notes import open_ends
from .objectives import Objective
from .optimiser import CONVERGED, Point, Surface, climb, curvature, determined, expected_gain, off_plateaus
from .profiles import HigherGround
from .result import Fit, Rival
from .space import Space
from .terms import COARSE, FINE, STANDARD, Resolution

_TOLERANCE = 1e-7
_WALL_STIFFNESS = 10.0
_FEW = 6
# With more parameters, forward derivatives and a profile of each cost too much.
MOST_PROFILED = 30
# A guess is tried at multiples of this distance, in the logarithm of a parameter, as far as 60 decades.
_LEAP = 4.0
_MOST_LEAPS = 35


class Search:
    def __init__(self, problem: Problem, objective: Objective, progress: Progress | None):
        self._problem, self._objective, self._progress = problem, objective, progress
        self._space, self._done = Space(problem.unknowns), 0
        self._emphasis = emphasis_of(problem)
        self._quantities = quantities_of(problem, self._space)
        self._surface = self._surface_of(STANDARD)
        self._guess = self._space.guessed()  # Where the latest search began.
        self._found: dict[str, tuple[Interval, float]] = {}  # With the height of the maximum at that time.

    def fit(self, notes: list[str], start: Vector | None = None) -> Fit:
        """`start` is a maximum that is known already."""
        if start is not None:
            summits = [self._surface(start)]
        else:
            summits = self._first_summits(self._space.guessed())
            if self._problem.model.is_written:
                summits = self._rescaled(summits)
        summits = self._sharpened(summits)
        space = self._space
        objective = self._objective
        everywhere = np.eye(len(space.names))
        intervals: dict[str, Interval] = {}
        for attempt in range(9):
            top = off_plateaus(self._surface, summits[0], everywhere, space.centre, 1e-2)
            top = summits[0] = climb(self._surface, top, everywhere, _TOLERANCE)
            if objective.sharpen(self._setting(top.x)):
                summits = [
                    climb(self._surface, self._surface(one.x), everywhere, _TOLERANCE) for one in summits
                ]
                top = summits[0]
            twins = [one for one in summits[1:] if self._is_same_law(top, one)]
            summits = [one for one in summits if not any(one is twin for twin in twins)]
            information = curvature(self._surface, top)
            own = np.linalg.inv(information)
            covariance = own + own @ self._sampling_scatter(top) @ own
            try:
                intervals = self._intervals(
                    Region(space, self._surface, summits, own, covariance, attempt < 8)
                )
                break
            except HigherGround as better:
                summits.insert(0, better.point)
        setting = self._setting(top.x)
        gain = min(expected_gain(point, everywhere) for point in (top, top._replace(information=information)))
        # A wall that holds an estimate back is no maximum.
        is_held = np.any(_WALL_STIFFNESS * np.abs(top.x - np.clip(top.x, *space.walls.T)) > 0.1)
        converged = (
            gain < CONVERGED and not is_held and not any(None in one.ends[:2] for one in intervals.values())
        )
        remarks = open_ends(space, {name: one.ends for name, one in intervals.items()}, own)
        if any(_is_outside(intervals, space, twin) for twin in twins):
            remarks.append(
                "Other values give the same law, as when two components swap their names. The intervals are "
                "around the values shown."
            )
        covariance = covariance * np.outer(setting.steps, setting.steps)
        found = Findings(
            setting, intervals, covariance, determined(top.information), bool(converged), remarks
        )
        result = concluded(self._problem, objective, found, lambda: self._ungated(top), notes)
        self._report(self._done + 1)
        return result

    def _report(self, done: int) -> None:
        """The maximum, each interval, and the ungated rival count as one step each."""
        self._done = done
        if self._progress is not None:
            self._progress(done, 2 + len(self._space.names) + len(self._quantities))

    def _setting(self, x: Vector, is_gated: bool = True, emphasis: Vector | None = None) -> Setting:
        return Setting(
            *self._space.natural(x), np.array(is_gated), self._emphasis if emphasis is None else emphasis
        )

    def _surface_of(
        self, resolution: Resolution, is_gated: bool = True, emphasis: Vector | None = None
    ) -> Surface:
        def at(x: Vector) -> Point:
            self._report(self._done)
            height, gradient, information, _ = self._objective.score(
                self._setting(x, is_gated, emphasis), resolution
            )
            if not (np.isfinite(height) and np.isfinite(gradient).all() and np.isfinite(information).all()):
                return Point(x, -np.inf, np.zeros(x.size), np.eye(x.size))
            beyond = x - np.clip(x, *self._space.walls.T)
            return Point(
                x,
                height - _WALL_STIFFNESS * beyond @ beyond / 2,
                gradient - _WALL_STIFFNESS * beyond,
                information + np.diag(_WALL_STIFFNESS * (beyond != 0)),
            )

        return at

    def _first_summits(self, guess: Vector) -> list[Point]:
        """`guess` is NaN where there is none."""
        blind = int(np.isnan(guess).sum())
        starts = self._space.starts(2 ** min(7 if blind else 5, 3 + guess.size))
        guessed = None if np.isnan(guess).all() else np.where(np.isnan(guess), starts[0], guess)
        is_written = self._problem.model.is_written
        if is_written and np.isnan(self._objective.score(self._setting(guess), COARSE).log_likelihood):
            raise InputError(
                "At the guess, the model gives a law that is not a number (NaN). Try another guess."
            )
        self._guess = guess
        return self._summits(starts, guessed, np.eye(guess.size), min(7, max(2, 1 + blind)))

    def _sharpened(self, summits: list[Point]) -> list[Point]:
        """The search begins again for as long as the objective was far too rough."""
        while True:
            setting = self._setting(summits[0].x)
            if not np.isfinite(summits[0].height):
                self._objective.explain_failure(setting)
                raise SolverError(
                    "The likelihood is 0 or undefined at every trial point. Check the model against the data."
                )
            change = self._objective.sharpen(setting)
            if change < 1:
                return [self._surface(point.x) for point in summits] if change else summits
            summits = self._first_summits(self._guess)

    def _rescaled(self, summits: list[Point]) -> list[Point]:
        """A guess may be in other units than the data. So the parameters are tried over many decades, and
        the search begins again wherever that leads far from where it began."""
        # From a plateau no single leap need gain anything, and one from the guess may.
        is_flat = np.linalg.eigvalsh(summits[0].information).min() < 0.25
        for origin in [self._guess, None, None] if is_flat else [None, None]:
            top = summits[0]
            x = self._best_scale(top.x if origin is None else origin)
            is_flat = np.linalg.eigvalsh(top.information).min() < 0.25
            is_new = np.abs(x - top.x).max() > _LEAP / 2 and np.abs(x - self._guess).max() > _LEAP / 2
            is_far = np.abs(x - self._space.centre).max() > 2 * _LEAP and not is_flat
            if not (is_new or is_far):
                if origin is None:
                    break
                continue
            before = self._space, self._guess
            self._space = self._space.centred_on(x)
            others = self._first_summits(x)
            if others[0].height > top.height + (0.05 if is_flat else -0.05):
                summits = others
            else:
                self._space, self._guess = before
        return summits

    def _best_scale(self, x: Vector) -> Vector:
        """From `x`, by leaps of all the unbounded parameters together and then of each alone."""

        def height(x: Vector) -> float:
            with np.errstate(all="ignore"):
                found = self._objective.score(self._setting(x), COARSE).log_likelihood
            return float(found) if np.isfinite(found) else -np.inf

        is_unbounded = np.array([np.isinf(one.bounds).any() for one in self._space.unknowns])
        each = np.eye(x.size)[is_unbounded & (x.size <= 4 * _FEW)]
        best = height(x)
        for direction in (is_unbounded * 1.0, *each):
            origin = x
            for sign in (-1, 1):
                for leaps in range(1, _MOST_LEAPS):
                    trial = origin + sign * leaps * _LEAP * direction
                    found = height(trial)
                    if found > best + 0.05:
                        x = trial
                        best = found
                    elif -np.inf < found < best - 10 - abs(best) / 10:
                        break
        return x

    def _is_same_law(self, top: Point, other: Point) -> bool:
        """Whether another maximum is this one under other names, as in a mixture."""
        if not top.height - other.height < 0.1:
            return False
        other = climb(self._surface, other, np.eye(top.x.size), 1e-5)
        ours, precisions = self._objective.predictions(self._setting(top.x))
        theirs, _ = self._objective.predictions(self._setting(other.x))
        with np.errstate(invalid="ignore"):
            return bool(np.nansum(precisions * (ours - theirs) ** 2) < 2e-3)

    def _summits(
        self, starts: Matrix, guess: Vector | None, basis: Matrix, tries: int, is_gated: bool = True
    ) -> list[Point]:
        """Local maxima, the highest first."""
        # Many parameters would fit the few coarse terms at will.
        is_small, surface = basis.shape[1] <= _FEW, self._surface_of(STANDARD, is_gated)
        rough = self._surface_of(COARSE, is_gated) if is_small else surface
        chosen: list[Point] = []
        for point in sorted(map(rough, starts), key=lambda point: -point.height):
            if len(chosen) < tries and all(np.abs(point.x - other.x).max() > 2 for other in chosen):
                chosen.append(point)
        chosen = chosen if guess is None else [rough(guess), *chosen]
        summits: list[Point] = []
        for point in (climb(rough, point, basis, 1e-2, 40 if is_small else 15) for point in chosen):
            if all(np.abs(point.x - other.x).max() > 0.3 for other in summits):
                summits.append(point)
        summits = (
            [climb(surface, surface(point.x), basis, 1e-2) for point in summits] if is_small else summits
        )
        # Of maxima that are equally high, that from the guess is the one that the user means.
        return sorted(summits, key=lambda point: -point.height - 0.02 * (point is summits[0]))

    def _intervals(self, region: Region) -> dict[str, Interval]:
        """Those from before a slightly higher maximum was found still hold."""
        top, names = region.summits[0], self._space.names
        values = [
            *self._space.natural(top.x)[0],
            *(quantity(top.x)[0] for quantity in self._quantities.values()),
        ]
        for position, (name, value) in enumerate(zip([*names, *self._quantities], values)):
            self._report(max(self._done, 1 + position))
            known, height = self._found.get(name, (None, -np.inf))
            if known and top.height - height < 0.15 and known.estimate.low <= value <= known.estimate.high:
                self._found[name] = (
                    known._replace(estimate=known.estimate._replace(value=float(value))),
                    height,
                )
            elif name in names:
                self._found[name] = region.of_parameter(position), top.height
            else:
                self._found[name] = region.of_quantity(name, self._quantities[name]), top.height
        self._report(self._done + 1)
        return {name: interval for name, (interval, _) in self._found.items()}

    def _sampling_scatter(self, top: Point) -> Matrix:
        """The jackknife covariance of the gradient, over the batches of a sampled passage."""
        if self._emphasis is None:
            return np.zeros((top.x.size,) * 2)
        return sampling_scatter(
            self._problem, lambda emphasis: self._surface_of(STANDARD, True, emphasis)(top.x).gradient
        )

    def _ungated(self, top: Point) -> Rival:
        """With a gate that never closes, and the parameters that then still matter fitted again."""
        x, plain = top.x, self._surface_of(STANDARD, False)
        starts = self._space.starts(8)
        # Far out, where an estimate may lie, a parameter of the walk has lost its effect too.
        effects = np.max(
            [np.diag(one.information) * (one.height > -np.inf) for one in map(plain, (x, starts[0]))], axis=0
        )
        if (of_walk := effects > 1e-12 * self._objective.observations).any():
            x = self._summits(np.where(of_walk, starts, x), x, np.eye(x.size)[:, of_walk], 1, False)[0].x
        height = self._objective.score(self._setting(x, False), FINE).log_likelihood
        height = float(np.nan_to_num(height, nan=-np.inf, neginf=-np.inf))
        return Rival(height, 2 * (int(of_walk.sum()) - height))


def _is_outside(intervals: dict[str, Interval], space: Space, point: Point) -> bool:
    estimates = (intervals[name].estimate for name in space.names)
    return any(not one.low <= value <= one.high for one, value in zip(estimates, space.natural(point.x)[0]))
