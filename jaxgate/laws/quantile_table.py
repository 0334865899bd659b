"""Draws from a law that is known by its transform: a table of its quantiles, at random levels."""

from typing import NamedTuple, TypeVar, cast

import numpy as np
from jax import Array
from scipy import special

from ..base.errors import warn
from ..base.types import Vector
from ..tracing.arrays import float64, namespace
from .curves import refined, typical_time
from .transform import Curve, Transform

Levels = TypeVar("Levels", np.ndarray, Array)
# Of the distribution function. In the tails it is relative, down to the probability `_RAREST`.
_TOLERANCE = 1e-6
_RAREST = 1e-11
_ENOUGH = 1e-9  # An absolute error this small does not call for a dearer method.
_MOST_TIMES = 20_000


class QuantileTable(NamedTuple):
    at_once: float
    never: float
    # Of the positive, finite times: the logit of their distribution function, and the log of the time.
    logits: Vector
    log_times: Vector
    knots: Vector  # The times at which the law was evaluated.

    def times(self, kind: Levels, logit: Levels) -> Levels:
        """From a uniform and a logistic variate."""
        xp = namespace(kind, logit)
        ended = xp.exp(xp.interp(logit, self.logits, self.log_times))
        return cast(
            Levels, xp.where(kind < self.at_once, 0.0, xp.where(1 - kind < self.never, np.inf, ended))
        )


def quantile_table(transform: Transform) -> QuantileTable:
    from scipy.interpolate import CubicSpline  # It is slow to import.

    transform = transform.smoothed()
    with float64():
        at_once = float(np.exp(refined(transform, Curve.CDF, np.zeros(1)).value[0]))
        never = float(np.exp(refined(transform, Curve.SURVIVAL, np.full(1, np.inf)).value[0]))
        between = 1 - at_once - never
        if (
            between < 1e-14
            and float(np.exp(refined(transform, Curve.CDF, np.full(1, np.inf)).value[0])) <= at_once
        ):
            return QuantileTable(at_once, never, np.zeros(1), np.zeros(1), np.ones(1))

        def logits(x: Vector) -> tuple[Vector, Vector]:
            """With the error of each."""
            parts = [refined(transform, curve, np.exp(x), _ENOUGH) for curve in (Curve.CDF, Curve.SURVIVAL)]
            (below, low_error), (above, high_error) = (np.exp(part) for part in parts)
            shares = np.maximum([below - at_once, above - never], 1e-300)
            errors = np.array([low_error + 1e-15 * at_once, high_error + 1e-15 * never]) / shares
            # Each side is known best from the curve that is small there.
            if between > 1e-3:
                small = np.argmin(errors * shares, axis=0)
                larger = np.argmax(errors * shares + [[0], [1e-300]], axis=0)
                other = np.maximum(between - np.choose(small, shares), 1e-300)
                shares = np.where(
                    np.arange(2)[:, None] == larger, np.where(other > between / 2, other, shares), shares
                )
                errors = np.where(shares > between / 2, errors.min(axis=0), errors)
            return np.log(shares[0] / shares[1]), errors.sum(axis=0)

        x = np.log(typical_time(transform)) + np.arange(-6, 4, 0.5)
        y, errors = logits(x)
        for side in (0, -1):
            while (
                abs(x[side]) < 650
                and (y[side] if side else -y[side]) < -np.log(_RAREST)
                and (errors[side] < 0.01 or (y[side] > 0) == (side == 0))
            ):
                more = x[side] + (2 * (side != 0) - 1) * np.arange(1, 9) * (0.5 + x.size // 64)
                x, y, errors = _merged((x, y, errors), (more, *logits(more)))
        rough = np.ones(x.size - 1, bool)
        worst = 0.0
        while True:
            sound = (np.abs(y) < 60) & (errors < 0.05)
            spline = CubicSpline(x[sound], y[sound]) if sound.sum() > 1 else lambda x: np.full_like(x, np.inf)
            rough &= (
                (np.maximum(y[:-1], y[1:]) > np.log(_RAREST))
                & (np.minimum(y[:-1], y[1:]) < -np.log(_RAREST))
                & (np.diff(x) > 1e-6)
            )
            if not rough.any() or x.size > _MOST_TIMES:
                break
            middles = (x[:-1] + x[1:])[rough] / 2
            found, error = logits(middles)
            weight = special.expit(found) * special.expit(-found)
            worst = max(worst, float(np.max(np.minimum(error, 1) * weight)))
            poor = (
                np.abs(spline(middles) - found)
                > np.minimum(_TOLERANCE / np.maximum(weight, 1e-3), 1e-3) + 4 * error
            ) & (error < 0.05)
            x, y, errors = _merged((x, y, errors), (middles, found, error))
            rough = np.isin(x[:-1], middles[poor]) | np.isin(x[1:], middles[poor])
    if worst > 100 * _TOLERANCE or x.size > _MOST_TIMES or sound.sum() < 2:
        warn(
            "The distribution function of this law is not resolved, so its draws are approximate. It may "
            "have fixed delays."
        )
    x, y = (x[sound], y[sound]) if sound.sum() > 1 else (x, y)
    fine = np.interp(np.arange(32 * x.size - 31) / 32, np.arange(x.size), x)
    return QuantileTable(at_once, never, np.maximum.accumulate(CubicSpline(x, y)(fine)), fine, np.exp(x))


def _merged(old: tuple[Vector, ...], new: tuple[Vector, ...]) -> list[Vector]:
    order = np.argsort(np.append(old[0], new[0]))
    return [np.append(one, other)[order] for one, other in zip(old, new)]
