"""The minimum of a function of the logarithm of a rate, with no grid whose edge could pass for it.

A scan steps outwards on each side, until the function says that nothing further out can be lower. Bisection
of the slope then refines the lowest point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import epsilon, floats, in_float64, stop_gradient
from .._types import Flags, Reals
from ..laws.bisection import rising_root
from ..laws.transform import derivative

# A Laplace transform is smooth over a unit of log s, so a step of this length passes over no dip.
_STEP = 0.25
_MOST_STEPS = 900  # On each side, which is about 100 decades.


class Probe(NamedTuple):
    """The value of a function at one point, and the least that it can be on either side of that point."""

    value: Reals
    least_below: Reals
    least_above: Reals


class Scan(NamedTuple):
    place: Reals  # Of the lowest value that was seen.
    lowest: Reals
    last: Reals  # The value at the highest point at which it is a number.


class _Progress(NamedTuple):
    found: Scan
    steps: Array
    latest: Reals  # The value at the step before.
    goes_on: Flags


def noise() -> float:
    """The largest difference between two values of order 1 that rounding alone may cause."""
    return 100 * epsilon()


def scan(probe: Callable[[Reals, Reals], Probe], start: Reals) -> Scan:
    """Step from `start` both ways, for as long as a lower value may follow.

    `probe` takes a point and the value at the step before. It must have no gradient.
    """
    # Products of a rate must not overflow.
    limit = 0.9 * float(np.log(jnp.finfo(floats(start).dtype).max))

    def one_side(found: Scan, sign: Reals) -> tuple[Scan, None]:
        def step(progress: _Progress) -> _Progress:
            place, lowest, last = progress.found
            x = start + sign * _STEP * progress.steps
            value, below, above = probe(x, progress.latest)
            is_lower = value < lowest
            place = jnp.where(is_lower, x, place)
            lowest = jnp.where(is_lower, value, lowest)
            last = jnp.where((sign > 0) & ~jnp.isnan(value), value, last)
            may_fall = jnp.where(sign > 0, above, below) < lowest - noise()
            has_room = (sign * x < limit) & (progress.steps < _MOST_STEPS)
            return _Progress(Scan(place, lowest, last), progress.steps + 1, value, may_fall & has_room)

        first = _Progress(found, jnp.zeros((), int), floats(np.inf), jnp.array(True))
        return jax.lax.while_loop(lambda progress: progress.goes_on, step, first).found, None

    nothing = Scan(start, floats(np.inf), floats(np.inf))
    return jax.lax.scan(one_side, nothing, floats(np.array([1.0, -1.0])))[0]


def refined(function: Callable[[Reals], Reals], found: Scan) -> tuple[Reals, Flags]:
    """The differentiable place of the minimum that a scan has found, and whether it is resolved.

    It is resolved if the function falls just before it and rises just after it, by more than rounding.
    """
    slope = derivative(function, 1)
    root = rising_root(slope, found.place, _STEP)
    place = jnp.where(jnp.isfinite(root), root, found.place)
    tolerance = 1e-4 if in_float64() else 2e-2
    sides = floats(np.array([-1.0, 1.0]))
    slopes = stop_gradient(jax.lax.map(slope, stop_gradient(place) + tolerance * sides))
    return place, jnp.all(sides * slopes > epsilon())
