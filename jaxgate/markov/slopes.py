"""The logarithms of a chain's curves with their first derivatives, at any times, on the host."""

import functools

import numpy as np

from ..base.types import Vector
from .propagation import PATIENT
from .sensitivity import Asked, Sensitivity, final_gradients
from .solution import Solution

_DENSITY, _SURVIVAL, _DISTRIBUTION = range(3)
_FINAL_ERROR = 1e-9  # Of the slope of the probability of a reaction.


class CurveSlopes:
    """A slope is that of a curve itself, and not of its logarithm."""

    def __init__(self, asked: Asked, curves: np.ndarray, to_come: bool):
        """`asked.t` may hold any times. With `to_come`, survival is the probability of a later reaction."""
        self._asked = asked
        self._curves = curves
        self._to_come = to_come
        t = asked.t
        self._is_inside = (t > 0) & (t < np.inf)
        self._signs = np.where(curves == _SURVIVAL, -1.0, 1.0)
        is_density = curves == _DENSITY
        # How often each curve holds the probability of a reaction, at once or ever, and the first density.
        self._of_instant = self._signs * (t == 0) * ~is_density
        self._of_final = self._signs * (t == np.inf) * ~is_density + to_come * (curves == _SURVIVAL)
        self._of_first_density = 1.0 * (t == 0) * is_density

    @functools.cached_property
    def _solution(self) -> Solution:
        return Solution(self._asked.chain().in_use())

    @functools.cached_property
    def logs(self) -> tuple[Vector, Vector]:
        """The logarithm of each curve, and that of its error."""
        t = self._asked.t
        wanted = self._curves == np.arange(3)[:, None]
        if self._to_come:
            found = self._solution.log_curves_on(self._asked.counted, False, t, PATIENT, wanted=wanted)
        else:
            found = self._solution.log_curves(t, PATIENT, wanted=wanted)
        value, error = (each[self._curves, np.arange(t.size)] for each in found)
        return value, error

    @functools.cached_property
    def _inside(self) -> Sensitivity | None:
        inside = self._is_inside
        if not (inside.any() and self._solution.chain.size):
            return None
        curves = self._curves[inside]
        scales = np.exp(self.logs[0][inside])
        total = self._solution.ends @ self._asked.counted if self._to_come else 1.0
        values = np.where(curves == _SURVIVAL, total - scales, scales)
        asked = self._asked._replace(t=self._asked.t[inside], is_density=curves == _DENSITY)
        return Sensitivity(asked, values, scales)

    def logs_with_slopes(self) -> tuple[Vector, Vector, Vector]:
        """Return `logs`, with errors that cover the derivatives too, and the slope of each curve in time."""
        value, error = self.logs
        relative = np.zeros(value.size)
        in_time = np.zeros(value.size)
        if self._inside is not None:
            relative[self._is_inside] = self._inside.errors
            in_time[self._is_inside] = self._inside.slopes_in_time()
        with np.errstate(all="ignore"):
            error = np.fmax(error, value + np.log(relative))
            if self._to_come:
                floor = np.log(_FINAL_ERROR * (self._solution.ends @ self._asked.counted))
                error = np.where(self._is_inside & (self._curves == _SURVIVAL), np.fmax(error, floor), error)
        return value, error, self._signs * in_time

    def _at_ends(self) -> list[tuple[Vector, Vector, Vector]]:
        """Return the gradients of what does not change with time, each with its factor at every time."""
        asked = self._asked
        size = asked.kinds.size
        counts = np.append(np.zeros(size), asked.counted)
        reacts = np.bincount(asked.sources, asked.rates * counts[asked.destinations], counts.size)
        parts = [
            (self._of_instant, np.zeros(asked.rates.size), counts),
            (self._of_first_density, asked.initial[asked.sources] * counts[asked.destinations], reacts),
        ]
        if self._of_final.any():
            parts.append((self._of_final, *final_gradients(asked, self._solution)))
        return parts

    def changes(self, of_rates: Vector, of_initial: Vector) -> Vector:
        """Return the change of each curve, for these changes of the chain."""
        total = np.zeros(self._signs.size)
        if self._inside is not None:
            total[self._is_inside] = self._signs[self._is_inside] * self._inside.changes(of_rates, of_initial)
        for factors, in_rates, in_initial in self._at_ends():
            total += factors * (in_rates @ of_rates + in_initial @ of_initial)
        return total

    def gradients(self, weights: Vector) -> tuple[Vector, Vector]:
        """The transpose of `changes`."""
        in_rates = np.zeros(self._asked.rates.size)
        in_initial = np.zeros(self._asked.initial.size)
        if self._inside is not None:
            in_rates, in_initial = self._inside.gradients((self._signs * weights)[self._is_inside])
        for factors, of_rates, of_initial in self._at_ends():
            in_rates += factors @ weights * of_rates
            in_initial += factors @ weights * of_initial
        return in_rates, in_initial
