"""The minimum of a function of the logarithm of a rate, with no grid whose edge could pass for it.

A scan steps outwards on each side. At each point the function tells how much further it cannot fall below the
lowest value so far, and the scan skips that far. Bisection of the slope then refines the lowest point.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..base.types import Flags, Reals
from ..laws.bisection import rising_root
from ..laws.transform import derivative
from ..tracing import meshes
from ..tracing.arrays import epsilon, floats, in_float64, stop_gradient

# A Laplace transform is smooth over a unit of log s, so a step of this length passes over no dip.
_STEP = 0.25
# Where a function can hardly change, steps of this length serve.
LONG_STEP = 2.0
# The equations multiply rates, and must not overflow. So no rate passes the first power of the largest float,
# and none passes the start by the second power of it.
_LARGEST_RATE = 0.9
_HIGHEST_RISE = 0.4


class Probe(NamedTuple):
    """The value of a function at one point, and how far on each side it stays above the lowest value."""

    value: Reals
    clear_below: Reals
    clear_above: Reals


class Scan(NamedTuple):
    place: Reals  # Of the lowest value that was seen.
    reach: Reals  # The distance from there to the points beside it.
    lowest: Reals
    last: Reals  # The value at the highest point at which it is finite.


class Refined(NamedTuple):
    place: Reals  # It is differentiable.
    is_resolved: Flags  # Whether the function falls just before it and rises just after it, beyond rounding.
    is_falling: Flags  # Whether the function clearly goes on falling there.


class _Progress(NamedTuple):
    found: Scan
    x: Reals  # The next point.
    stride: Reals  # The step that led to it.
    latest: Reals  # The value at the point before.


def noise() -> float:
    """The largest difference between two values of order 1 that rounding alone may cause."""
    return 100 * epsilon()


def clear_if_above(bound: Reals, lowest: Reals) -> Reals:
    """How far a side is clear, if the function is at least `bound` on all of it."""
    return jnp.where(bound < lowest - noise(), 0, jnp.inf)


def scan(probe: Callable[[Reals, Reals, Reals], Probe], start: Reals) -> Scan:
    """Step from `start` both ways, for as long as a lower value may follow.

    `probe` takes a point, the lowest value so far, and the previous value. It must have no gradient.
    """
    log_largest = float(np.log(jnp.finfo(floats(start).dtype).max))

    def one_side(found: Scan, sign: Reals) -> tuple[Scan, None]:
        def has_room(progress: _Progress) -> Flags:
            is_near = progress.x - start < _HIGHEST_RISE * log_largest
            return is_near & (sign * progress.x < _LARGEST_RATE * log_largest)

        def step(progress: _Progress) -> _Progress:
            (place, reach, lowest, last), x, arrived_by, latest = progress
            value, below, above = probe(x, lowest, latest)
            stride = jnp.fmax(_STEP, jnp.where(sign > 0, above, below))
            # A longer step has passed over ground that is known to be higher.
            beside = jnp.maximum(*(jnp.where(one == LONG_STEP, one, _STEP) for one in (arrived_by, stride)))
            is_finite = jnp.isfinite(value)
            is_lower = is_finite & (value < lowest)
            found = Scan(
                place=jnp.where(is_lower, x, place),
                reach=jnp.where(is_lower, beside, reach),
                lowest=jnp.where(is_lower, value, lowest),
                last=jnp.where(is_finite & (sign > 0), value, last),
            )
            return _Progress(found, x + sign * stride, stride, value)

        first = _Progress(found, start, floats(_STEP), floats(np.inf))
        return meshes.while_loop(has_room, step, first).found, None

    nothing = Scan(start, floats(_STEP), floats(np.inf), floats(np.inf))
    return meshes.scan(one_side, nothing, floats(np.array([1.0, -1.0])))[0]


def refined(function: Callable[[Reals], Reals], found: Scan) -> Refined:
    """Find the root of the slope beside the lowest point of a scan."""
    slope = derivative(function, 1)
    root = rising_root(slope, found.place, found.reach)
    place = jnp.where(jnp.isfinite(root), root, found.place)
    tolerance = 1e-4 if in_float64() else 2e-2
    sides = floats(np.array([-1.0, 1.0]))
    slopes = stop_gradient(jax.lax.map(slope, stop_gradient(place) + tolerance * sides))
    return Refined(place, jnp.all(sides * slopes > epsilon()), slopes[1] < -noise())
