"""From an objective to a `Fit`: find the best maximum, and profile around it."""

import numpy as np

from ..base.errors import InputError, SolverError
from ..base.types import Matrix, Progress, Vector
from .conclusion import Findings, concluded
from .evaluators.base import Setting
from .intervals import Interval, Region
from .models import Problem, emphasis_of, quantities_of, sampling_scatter
from .notes import open_ends
from .objectives import Objective
from .optimiser import CONVERGED, FLAT, Point, Surface, determined, expected_gain, maximise, off_plateaus
from .profiles import BetterMaximum
from .result import Fit, Rival
from .saddles import curvature_at, past_saddles
from .space import WALL_STIFFNESS, Space
from .terms import COARSE, FINE, STANDARD, Resolution

_TOLERANCE = 1e-7
_FEW = 6  # More parameters would fit the few coarse terms at will.
# A guess is tried at multiples of this distance, in the logarithm of a parameter, as far as 60 decades.
_LEAP = 4.0
_MOST_LEAPS = 35
_MOST_LEAPING = 24  # More parameters leap only all together, since each takes a dozen evaluations or more.
_LEAST_GAIN = 0.05  # A smaller gain in log-likelihood is no reason to go elsewhere.
# Where rates are many decades apart, a projected chain is lost in rounding and may claim any likelihood. So a
# gain far away counts only if it is this many times its uncertainty.
_MARGIN = 10


class Search:
    def __init__(self, problem: Problem, objective: Objective, progress: Progress | None):
        self._problem = problem
        self._objective = objective
        self._progress = progress
        self._space = Space(problem.unknowns)
        self._done = 0
        self._emphasis = emphasis_of(problem)
        self._quantities = quantities_of(problem, self._space)
        self._surface = self._surface_of(STANDARD)
        self._guess = self._space.guessed()  # Where the latest search began.
        self._found: dict[
            str, tuple[Interval, float]
        ] = {}  # With the log-likelihood of the maximum at that time.

    def fit(self, notes: list[str], start: Vector | None = None) -> Fit:
        """`start` is a maximum that is known already."""
        if start is not None:
            maxima = [self._surface(start)]
        else:
            maxima = self._first_maxima(self._space.guessed())
            if self._problem.model.is_written:
                maxima = self._rescaled(maxima)
        maxima = self._sharpened(maxima)
        space = self._space
        objective = self._objective
        everywhere = np.eye(len(space.names))
        intervals: dict[str, Interval] = {}
        for attempt in range(9):
            top = off_plateaus(self._surface, maxima[0], everywhere, space.centre, 1e-2)
            top = maxima[0] = self._climbed(top)
            if objective.sharpen(self._setting(top.x)):
                maxima = [self._climbed(self._surface(one.x)) for one in maxima]
            curvature = curvature_at(self._surface, maxima[0])
            top, curvature, is_saddle = past_saddles(self._surface, maxima[0], curvature, self._climbed)
            maxima[0] = top
            twins = [one for one in maxima[1:] if self._is_same_law(top, one)]
            maxima = [one for one in maxima if not any(one is twin for twin in twins)]
            information = curvature.information()
            own = np.linalg.inv(information)
            covariance = own + own @ self._sampling_scatter(top) @ own
            try:
                intervals = self._intervals(
                    Region(space, self._surface, maxima, own, covariance, attempt < 8)
                )
                break
            except BetterMaximum as better:
                maxima.insert(0, better.point)
        setting = self._setting(top.x)
        gain = min(expected_gain(point, everywhere) for point in (top, top._replace(information=information)))
        has_ends = not any(None in one.ends[:2] for one in intervals.values())
        converged = gain < CONVERGED and has_ends and not (is_saddle or space.holds_back(top.x))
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

    def _climbed(self, start: Point) -> Point:
        return maximise(self._surface, start, np.eye(start.x.size), _TOLERANCE)

    def _report(self, done: int) -> None:
        """The maximum, each interval, and the ungated rival count as one step each."""
        self._done = done
        if self._progress is not None:
            self._progress(done, 2 + len(self._space.names) + len(self._quantities))

    def _setting(self, x: Vector, is_gated: bool = True, emphasis: Vector | None = None) -> Setting:
        return Setting(
            *self._space.natural(x), np.array(is_gated), self._emphasis if emphasis is None else emphasis
        )

    def _height(self, x: Vector, resolution: Resolution, is_gated: bool = True) -> float:
        """Return the log-likelihood with no derivatives, or minus infinity where it is not a number."""
        self._report(self._done)
        with np.errstate(all="ignore"):
            found = self._objective.log_likelihood(self._setting(x, is_gated), resolution)
        return found if np.isfinite(found) else -np.inf

    def _surface_of(
        self, resolution: Resolution, is_gated: bool = True, emphasis: Vector | None = None
    ) -> Surface:
        def at(x: Vector) -> Point:
            self._report(self._done)
            log_likelihood, gradient, information, _ = self._objective.score(
                self._setting(x, is_gated, emphasis), resolution
            )
            if not (
                np.isfinite(log_likelihood) and np.isfinite(gradient).all() and np.isfinite(information).all()
            ):
                return Point(x, -np.inf, np.zeros(x.size), np.eye(x.size))
            beyond = self._space.beyond_walls(x)
            return Point(
                x,
                log_likelihood - WALL_STIFFNESS * beyond @ beyond / 2,
                gradient - WALL_STIFFNESS * beyond,
                information + np.diag(WALL_STIFFNESS * (beyond != 0)),
            )

        return at

    def _first_maxima(self, guess: Vector) -> list[Point]:
        """`guess` is NaN where there is none."""
        blind = int(np.isnan(guess).sum())
        starts = self._space.starts(2 ** min(7 if blind else 5, 3 + guess.size))
        guessed = None if np.isnan(guess).all() else np.where(np.isnan(guess), starts[0], guess)
        is_written = self._problem.model.is_written
        if is_written and np.isnan(self._objective.log_likelihood(self._setting(guess), COARSE)):
            raise InputError(
                "At the guess, the model gives a law that is not a number (NaN). Try another guess."
            )
        self._guess = guess
        return self._maxima(starts, guessed, np.eye(guess.size), min(7, max(2, 1 + blind)))

    def _sharpened(self, maxima: list[Point]) -> list[Point]:
        """The search begins again for as long as the objective was far too rough."""
        while True:
            setting = self._setting(maxima[0].x)
            if not np.isfinite(maxima[0].log_likelihood):
                self._objective.explain_failure(setting)
                raise SolverError(
                    "The likelihood is 0 or undefined at every trial point. Check the model against the data."
                )
            change = self._objective.sharpen(setting)
            if change < 1:
                return [self._surface(point.x) for point in maxima] if change else maxima
            maxima = self._first_maxima(self._guess)

    def _rescaled(self, maxima: list[Point]) -> list[Point]:
        """A guess may be in other units than the data. So the parameters are tried over many decades, and
        the search begins again wherever that leads far from where it began."""
        # From a plateau no single leap need gain anything, and one from the guess may.
        is_flat = np.linalg.eigvalsh(maxima[0].information).min() < FLAT
        for origin in [self._guess, None, None] if is_flat else [None, None]:
            top = maxima[0]
            x = self._best_scale(top.x if origin is None else origin)
            is_flat = np.linalg.eigvalsh(top.information).min() < FLAT
            is_new = np.abs(x - top.x).max() > _LEAP / 2 and np.abs(x - self._guess).max() > _LEAP / 2
            is_far = np.abs(x - self._space.centre).max() > 2 * _LEAP and not is_flat
            if not (is_new or is_far):
                if origin is None:
                    break
                continue
            before = self._space, self._guess
            self._space = self._space.centred_on(x)
            others = self._first_maxima(x)
            gain = others[0].log_likelihood - top.log_likelihood
            is_as_good = gain > (_LEAST_GAIN if is_flat else -_LEAST_GAIN)
            if is_as_good and (gain < _LEAST_GAIN or self._is_real(gain, others[0].x, STANDARD)):
                maxima = others
            else:
                self._space, self._guess = before
        return maxima

    def _best_scale(self, x: Vector) -> Vector:
        """Return the best point that leaps from `x` find: of all unbounded parameters, and then of each."""
        resolution = _rough_resolution(x.size)
        is_unbounded = np.array([np.isinf(one.bounds).any() for one in self._space.unknowns])
        each = np.eye(x.size)[is_unbounded & (x.size <= _MOST_LEAPING)]
        best = self._height(x, resolution)
        for direction in (is_unbounded * 1.0, *each):
            origin = x
            at_origin = best
            for sign in (-1, 1):
                heights = [at_origin]
                for leaps in range(1, _MOST_LEAPS):
                    trial = origin + sign * leaps * _LEAP * direction
                    found = self._height(trial, resolution)
                    heights.append(found)
                    if found > best + _LEAST_GAIN and self._is_real(found - best, trial, resolution):
                        x = trial
                        best = found
                    elif _is_hopeless(found, best) or _has_levelled_off(heights):
                        break
        return x

    def _is_real(self, gain: float, x: Vector, resolution: Resolution) -> bool:
        """Return whether a gain in log-likelihood at `x` stands well above the error of its evaluation."""
        with np.errstate(all="ignore"):
            return gain > _MARGIN * self._objective.uncertainty(self._setting(x), resolution)

    def _is_same_law(self, top: Point, other: Point) -> bool:
        """Whether another maximum is this one under other names, as in a mixture."""
        if not top.log_likelihood - other.log_likelihood < 0.1:
            return False
        other = maximise(self._surface, other, np.eye(top.x.size), 1e-5)
        ours, precisions = self._objective.predictions(self._setting(top.x))
        theirs, _ = self._objective.predictions(self._setting(other.x))
        with np.errstate(invalid="ignore"):
            return bool(np.nansum(precisions * (ours - theirs) ** 2) < 2e-3)

    def _maxima(
        self, starts: Matrix, guess: Vector | None, basis: Matrix, tries: int, is_gated: bool = True
    ) -> list[Point]:
        """Local maxima, the highest first."""
        is_small = basis.shape[1] <= _FEW
        surface = self._surface_of(STANDARD, is_gated)
        resolution = _rough_resolution(basis.shape[1])
        rough = self._surface_of(resolution, is_gated)
        chosen: list[Vector] = []
        for x in sorted(starts, key=lambda x: -self._height(x, resolution, is_gated)):
            if len(chosen) < tries and all(np.abs(x - other).max() > 2 for other in chosen):
                chosen.append(x)
        chosen = chosen if guess is None else [guess, *chosen]
        maxima: list[Point] = []
        for point in (maximise(rough, rough(x), basis, 1e-2, 40 if is_small else 15) for x in chosen):
            if all(np.abs(point.x - other.x).max() > 0.3 for other in maxima):
                maxima.append(point)
        maxima = (
            [maximise(surface, surface(point.x), basis, 1e-2) for point in maxima] if is_small else maxima
        )
        # Of maxima that are equally high, that from the guess is the one that the user means.
        return sorted(maxima, key=lambda point: -point.log_likelihood - 0.02 * (point is maxima[0]))

    def _intervals(self, region: Region) -> dict[str, Interval]:
        """Those from before a slightly higher maximum was found still hold."""
        top = region.maxima[0]
        names = self._space.names
        values = [
            *self._space.natural(top.x)[0],
            *(quantity(top.x)[0] for quantity in self._quantities.values()),
        ]
        for position, (name, value) in enumerate(zip([*names, *self._quantities], values)):
            self._report(max(self._done, 1 + position))
            known, log_likelihood = self._found.get(name, (None, -np.inf))
            if (
                known
                and top.log_likelihood - log_likelihood < 0.15
                and known.estimate.low <= value <= known.estimate.high
            ):
                self._found[name] = (
                    known._replace(estimate=known.estimate._replace(value=float(value))),
                    log_likelihood,
                )
            elif name in names:
                self._found[name] = region.of_parameter(position), top.log_likelihood
            else:
                self._found[name] = region.of_quantity(name, self._quantities[name]), top.log_likelihood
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
        x = top.x
        plain = self._surface_of(STANDARD, False)
        starts = self._space.starts(8)
        # Far out, where an estimate may lie, a parameter of the walk has lost its effect too.
        effects = np.max(
            [np.diag(one.information) * (one.log_likelihood > -np.inf) for one in map(plain, (x, starts[0]))],
            axis=0,
        )
        of_walk = effects > 1e-12 * self._objective.observations
        if of_walk.any():
            x = self._maxima(np.where(of_walk, starts, x), x, np.eye(x.size)[:, of_walk], 1, False)[0].x
        log_likelihood = self._objective.log_likelihood(self._setting(x, False), FINE)
        log_likelihood = float(np.nan_to_num(log_likelihood, nan=-np.inf, neginf=-np.inf))
        return Rival(log_likelihood, 2 * (int(of_walk.sum()) - log_likelihood))


def _rough_resolution(parameters: int) -> Resolution:
    """Return the cheapest resolution that tells where to look for the maximum in so many parameters."""
    return COARSE if parameters <= _FEW else STANDARD


def _is_hopeless(found: float, best: float) -> bool:
    """Return whether a leap has lost so much log-likelihood that the next ones can only lose more."""
    return -np.inf < found < best - 10 - abs(best) / 10


def _has_levelled_off(heights: list[float]) -> bool:
    """Return whether leaps have changed the log-likelihood, and the latest two have changed it no more.

    The parameter has then passed through the range in which it matters. Leaps that have changed nothing yet
    may still come to that range.
    """
    first = heights[0]
    latest = heights[-3:]
    if not np.isfinite(latest).all():
        return False
    return max(latest) - min(latest) < _LEAST_GAIN < abs(latest[-1] - first)


def _is_outside(intervals: dict[str, Interval], space: Space, point: Point) -> bool:
    estimates = (intervals[name].estimate for name in space.names)
    return any(not one.low <= value <= one.high for one, value in zip(estimates, space.natural(point.x)[0]))
