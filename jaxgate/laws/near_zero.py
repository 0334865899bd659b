"""What a transform says near s = 0, when nothing else is known of it: moments, or a heavy tail.

A formula's derivatives at 0 cannot be taken on trust. It may be 0 / 0 there, hide that behind a guard, or
have no derivative. So they are used only if they predict its values nearby. Otherwise it is interpolated on
ever shorter ranges from 0: the slopes settle if the moments exist, and a power law makes them drift in a
fixed ratio that gives its exponent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special
from jaxtyping import Float

from ..base.types import Flags, Points, Reals
from ..tracing.arrays import divide, epsilon, floats, in_float64, matmul, ratio, stop_gradient
from .transform import Tail, derivative, echo_stages

ORDERS = 3
_RANGES = 24
_SHRINK = 4.0


class NearZero(NamedTuple):
    """laplace(s) = 1 - lost + sum_k coefficients[k - 1] (-s / rate)^k."""

    rate: Reals  # Where the transform has fallen halfway.
    lost: Reals
    coefficients: Float[Array, " orders"]  # Each is 0 if its moment is infinite.
    errors: Float[Array, " orders"]  # Relative.
    smooth: Flags  # Whether the formula's own derivatives at 0 are right.
    tail: Tail  # Of the part that ends.

    def central_moment(self, order: int) -> Reals:
        """The mean or the variance."""
        first, second, _ = self.coefficients
        scaled = first if order == 1 else ratio(jnp.maximum(2 * second - first**2, 0), self.rate)
        return jnp.where((self.lost == 0) & (self.tail.exponent > order), ratio(scaled, self.rate), jnp.inf)

    def with_central_moment(self, order: int, stated: Reals) -> "NearZero":
        """With a mean or a variance that is known."""
        scaled = (
            stated * self.rate
            if order == 1
            else (stated * self.rate * self.rate + self.coefficients[0] ** 2) / 2
        )
        exponent = jnp.minimum(self.tail.exponent, jnp.where(jnp.isinf(stated), order, jnp.inf))
        return self._replace(
            coefficients=self.coefficients.at[order - 1].set(jnp.where(jnp.isfinite(scaled), scaled, 0)),
            errors=self.errors.at[order - 1].set(0),
            tail=Tail(exponent, self.tail.amplitude),
        )

    def fall(self, s: Points) -> tuple[Points, Flags]:
        """laplace(0) - laplace(s) from the series, and where that is better than a subtraction."""
        first, second, third = self.coefficients
        radius = stop_gradient(jnp.maximum(divide(second, first), jnp.sqrt(jnp.abs(divide(third, first)))))
        x = ratio(s, self.rate)
        close = (jnp.abs(x) * jnp.maximum(radius, 1) < 4 * epsilon() ** 0.25) & (self.tail.exponent > ORDERS)
        close |= s == 0
        x = jnp.where(close, x, 0)
        return x * (first - x * (second - x * third)), close


def examine(laplace: Callable[[Points], Points]) -> NearZero:
    at_zero = stop_gradient(laplace(jnp.zeros(())))
    mass = jnp.where((at_zero > 0) & (at_zero < 1 - 1e3 * epsilon()), at_zero, 1)
    grid = floats(4.0 ** np.arange(-60, 61))
    falls = stop_gradient(mass - laplace(grid))
    # Rounding may spoil the formula at small s, so the search is from above.
    rate = jnp.max(jnp.where(falls <= jnp.nanmax(falls[60:]) / 2, grid, grid[0]))
    rate = jnp.where(rate == grid[-1], 1, rate)
    # A formula that loses mass is differentiable in it. One that does not may have no gradient at 0.
    mass = jnp.where(mass < 1, laplace(jnp.where(mass < 1, 0, rate)), 1)

    def fall(x: Points) -> Points:
        return mass - laplace(x * rate)

    def own(x: Reals) -> Reals:
        signs = np.cumprod(-1 / np.arange(1, ORDERS + 1))
        return jnp.stack([-sign * derivative(fall, k + 1)(x) for k, sign in enumerate(signs)])

    first, second, third = stop_gradient(own(jnp.zeros(())))
    x = 4 * epsilon() ** 0.25 / jnp.maximum(second / first, jnp.sqrt(third / first))
    x = jnp.where((first > 0) & (second > 0) & (third > 0), x, jnp.nan)
    predicted = x * (first - x * (second - x * third))
    smooth = jnp.abs(stop_gradient(fall(x)) - predicted) < 10 * epsilon() ** 0.5 * predicted + 8 * epsilon()
    coefficients, errors, (exponent, amplitude) = _interpolated(fall)
    return NearZero(
        rate,
        1 - mass,
        jnp.where(smooth, own(jnp.where(smooth, 0.0, 1.0)), coefficients),
        jnp.where(smooth, 0, errors),
        smooth,
        Tail(
            jnp.where(smooth, jnp.inf, exponent),
            jnp.where(smooth, 0, amplitude * rate ** -jnp.minimum(exponent, ORDERS)),
        ),
    )


def _interpolated(fall: Callable[[Points], Points]) -> tuple[Reals, Reals, Tail]:
    """The coefficients, their errors and the tail, in the unit of time of `fall`."""
    count = 11 if in_float64() else 5
    orders = np.arange(1, ORDERS + 1)
    points = (1 - np.cos(np.pi * np.arange(count + 1) / count)) / 2
    basis = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * points - 1, count))
    slopes = [
        np.polynomial.chebyshev.chebval(-1, np.polynomial.chebyshev.chebder(basis, k, 2)) for k in orders
    ]
    weights = (np.array(slopes) * -np.cumprod(-1 / orders)[:, None])[:, 1:]
    ranges = 2 * _SHRINK ** -np.arange(_RANGES if in_float64() else 6)
    scale = floats(ranges[:, None] ** -orders[None])
    estimates = matmul(fall(floats(np.outer(ranges, points[1:]))), floats(weights.T)) * scale
    drift = stop_gradient(jnp.diff(estimates, axis=0))
    noise = epsilon() * floats(np.abs(weights).sum(axis=1))[None] * scale[1:]
    errors = jnp.nan_to_num(
        (jnp.abs(drift) + noise / _SHRINK) / jnp.abs(stop_gradient(estimates[:-1])), nan=jnp.inf
    )
    best = jnp.argmin(errors, axis=0)
    coefficients = estimates[best, orders - 1]
    errors = errors[best, orders - 1]

    exponents = 1 - jnp.log(drift[1:, 0] / drift[:-1, 0]) / np.log(_SHRINK)
    wobble = jnp.where(drift[2:, 0] > 100 * noise[2:, 0], jnp.abs(jnp.diff(exponents)), jnp.inf)
    wobble = jnp.where(
        (exponents[1:] > 0.02) & (exponents[1:] < ORDERS + 0.1) & (wobble < 0.02), wobble, jnp.inf
    )
    steady = jnp.argmin(wobble) + 1
    heavy = jnp.isfinite(jnp.min(wobble)) & ~(errors[-1] < 1e-4)
    # An exponent that cannot be told from a whole number makes that moment infinite, as the number would.
    exponent = jnp.where(heavy, exponents[steady], 0.5)
    exponent = jnp.where(jnp.abs(exponent - jnp.round(exponent)) < 5e-3, jnp.round(exponent), exponent)
    power = jnp.where(exponent % 1 == 0, exponent - 1e-3, exponent)
    response = jnp.sum(floats(weights[0]) * floats(points[1:]) ** power) * floats(ranges)[steady] ** (
        power - 1
    )
    growth = _SHRINK ** (1 - power)
    amplitude = drift[steady, 0] / (response * (growth - 1) * special.gamma(1 - power))
    # The drift of the slope is a geometric series, whose sum is the rest of the mean.
    mean = estimates[steady, 0] + divide(estimates[steady + 1, 0] - estimates[steady, 0], 1 - growth)
    summed = heavy & (orders == 1)
    coefficients = jnp.where(summed, mean, coefficients)
    errors = jnp.where(
        summed, jnp.abs(jnp.min(wobble) * drift[steady, 0] / stop_gradient(mean)) / (1 - growth) ** 2, errors
    )
    exists = ~heavy | (orders < exponent)
    tail = Tail(jnp.where(heavy, exponent, jnp.inf), jnp.where(heavy, amplitude, 0))
    return jnp.where(exists, coefficients, 0), jnp.where(exists, errors, 0), tail


def stages(laplace: Callable[[Points], Points], rate: Reals) -> Reals:
    """See `echo_stages`. Moments would miss a sharp peak that is mixed with something broad."""
    frequencies = floats(np.geomspace(1e-4, 1e4, 160))
    return floats(
        echo_stages(frequencies, jnp.nan_to_num(stop_gradient(laplace(1j * frequencies * rate).imag)), 0.02)
    )
