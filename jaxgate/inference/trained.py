"""A fit by Optax. With many parameters its intervals come from the observed information."""

import numpy as np
import optax

from ..base.errors import InputError
from ..base.types import Matrix, Progress, Vector
from .conclusion import Findings, concluded
from .evaluators.base import Setting
from .intervals import of_parameters_by_information, of_quantity_by_information
from .models import Problem, emphasis_of, quantities_of, sampling_scatter
from .objectives import Objective
from .optax_adapter import checked_optimiser
from .optimiser import CONVERGED, Point, determined, expected_gain
from .result import Fit, Rival
from .saddles import MOST_INFORMED, Curvature, curvature_at, past_saddles
from .search import Search
from .space import Space
from .terms import FINE
from .thresholds import ACCURACY, MOST_PROFILED
from .training import DEFAULT_STEPS, Training


class Trained:
    def __init__(
        self,
        problem: Problem,
        objective: Objective,
        progress: Progress | None,
        optimiser: optax.GradientTransformation | None,
        steps: int | None,
    ):
        self._problem = problem
        self._objective = objective
        self._progress = progress
        self._optimiser = checked_optimiser(optimiser, len(problem.unknowns))
        self._steps = DEFAULT_STEPS if steps is None else steps
        self._space = Space(problem.unknowns)
        self._emphasis = emphasis_of(problem)
        self._is_few = len(problem.unknowns) <= MOST_PROFILED
        self._done = 0
        self._training = self._new_training()

    def fit(self, notes: list[str]) -> Fit:
        top = self._climbed(self._start())
        curvature = curvature_at(self._surface, top)
        is_saddle = False
        # An optimiser that has run out of steps on a slope gets no more.
        if _is_level(top, curvature):
            top, curvature, is_saddle = past_saddles(self._surface, top, curvature, self._climbed)
        converged = _is_level(top, curvature) and not (is_saddle or self._space.holds_back(top.x))
        if top.x.size <= MOST_INFORMED:
            top = top._replace(information=curvature.information())
        if converged and self._is_few:
            result = Search(self._problem, self._objective, lambda *_: self._report(0)).fit(notes, top.x)
        else:
            found = self._findings(top, converged)
            result = concluded(self._problem, self._objective, found, lambda: self._ungated(top.x), notes)
        if self._progress is not None:
            self._progress(self._steps + 1, self._steps + 1)
        return result

    def _new_training(self) -> Training:
        return Training(self._problem.model, self._objective, self._space, self._optimiser, self._emphasis)

    def _report(self, steps: int) -> None:
        """All that follows the optimiser counts as one more step."""
        self._done = max(self._done, steps)
        if self._progress is not None:
            self._progress(self._done, self._steps + 1)

    def _setting(self, x: Vector, is_gated: bool = True) -> Setting:
        """Return a setting with no steps, since `Training` takes the gradients."""
        values = self._space.values(np.clip(x, *self._space.walls.T))
        return Setting(values, np.zeros(0), np.array(is_gated), self._emphasis)

    def _surface(self, x: Vector) -> Point:
        return self._training.point(x)

    def _start(self) -> Point:
        guess = self._space.guessed()
        x = np.where(np.isnan(guess), self._space.centre, guess)
        self._report(0)
        start = self._training.point(x)
        if not (np.isfinite(start.log_likelihood) and np.isfinite(start.gradient).all()):
            self._objective.explain_failure(self._setting(x))
            raise InputError(
                "At the guess, the likelihood is 0 or its gradient is not a number. Try another guess."
            )
        return start

    def _climbed(self, start: Point) -> Point:
        x = start.x
        while True:
            x = self._training.maximum(x, self._steps, self._report)
            if self._objective.sharpen(self._setting(x)) < 5 * ACCURACY:
                return self._training.point(x)
            # The data were compressed too far for this law.
            self._training = self._new_training()

    def _findings(self, top: Point, converged: bool) -> Findings:
        size = top.x.size
        slopes = self._space.natural(top.x)[1]
        covariance: Matrix = np.broadcast_to(np.inf, (size, size))
        of_values = covariance
        notes = [f"There are more than {MOST_INFORMED} parameters, so no intervals were worked out."]
        if top.information.size:
            covariance = np.linalg.inv(top.information)
            if self._emphasis is not None:
                scatter = sampling_scatter(
                    self._problem, lambda one: self._training.point(top.x, True, one).gradient
                )
                covariance = covariance + covariance @ scatter @ covariance
            of_values = covariance * np.outer(slopes, slopes)
            notes = ["The intervals come from the observed information, so they are approximate."]
        intervals = of_parameters_by_information(self._space, top.x, np.diag(covariance))
        unbounded = sum(np.isinf(one.ends.or_open()[1]) for one in intervals.values())
        if unbounded and top.information.size:
            notes.append(
                f"The data do not bound {unbounded} of the {size} values, whose estimates mean little."
            )
        for name, quantity in quantities_of(self._problem, self._space).items():
            intervals[name] = of_quantity_by_information(quantity, top.x, covariance)
        fixed = determined(top.information) if top.information.size else size
        return Findings(self._setting(top.x), intervals, of_values, fixed, converged, notes)

    def _ungated(self, x: Vector) -> Rival:
        """With a gate that never closes, and the parameters that then still matter fitted again."""
        start = self._training.point(x, False)
        matters = np.abs(start.gradient) > 1e-9 * self._objective.observations
        if np.isfinite(start.log_likelihood) and matters.any():
            x = self._training.maximum(x, self._steps, lambda _: self._report(0), False)
        log_likelihood = self._objective.log_likelihood(self._setting(x, False), FINE)
        log_likelihood = float(np.nan_to_num(log_likelihood, nan=-np.inf, neginf=-np.inf))
        return Rival(log_likelihood, 2 * (int(matters.sum()) - log_likelihood))


def _is_level(top: Point, curvature: Curvature) -> bool:
    """Whether the slope at `top` leaves nothing to gain."""
    if top.x.size > MOST_INFORMED:
        return bool(np.linalg.norm(top.gradient) < 1)
    return expected_gain(top._replace(information=curvature.information()), np.eye(top.x.size)) < CONVERGED
