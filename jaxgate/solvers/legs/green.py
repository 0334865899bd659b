"""The Green function of the plane and of space: G(r, x) is the sum over n of x^n P(at r after n hops).

With u = 1 / x - 1, x G is the integral over t of exp(-u t) times a product of Bessel functions, one for each
axis (Montroll and Weiss, J. Math. Phys. 6, 1965). The trapezoid rule in log t gives it to rounding. The host
tabulates the Bessel functions, which do not depend on x, so JAX is left with exponentials and a matrix
product.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Integer
from scipy import special

from ...base.types import Points, Stored
from ...laws.transform import Pair
from ...model.unbounded import Sites
from ...tracing.arrays import floats, in_float64, matmul

# The integral runs along the real axis or, where exp(-u t) would oscillate there, along this turned ray.
_RAYS = np.exp(-1j * np.pi * np.array([0, 3 / 8]))
_STEP = 0.075  # In log t. The error is about exp(-pi^2 / (4 step)), so float32 takes every other node.
_FIRST_LOG = -7.6  # Below log t = -4 the nodes close in on 0 doubly exponentially.
# Below this u, over the square of the largest distance, all sites differ from their limit in the same way.
_SMALLEST_U = 1e-17
_NODES_SPARED_IN_FLOAT32 = 270  # Without them the smallest u is about 1e-8.
_DECAYED = 50.0  # Of u t at the last node, for the smallest u.
_SERIES_RADIUS = 1 / 16  # Below this |x| the power series takes over.
_SERIES_TERMS = 12
_LARGE_ARGUMENT = 1e7  # SciPy's Bessel functions fail near 1e9, and past this Debye's expansion is exact.
# In space, G(0, x) falls from x = 1 as this times the square root of u.
ROOT_SLOPE = 2 * np.sqrt(np.pi) * (1.5 / np.pi) ** 1.5


class GreenValues(NamedTuple):
    """G is 1 at the origin, plus x times `later`, plus `shared` on every site."""

    later: Points  # By (point, site).
    shared: Points  # By point. In the plane it is infinite at x = 1, and is then given as 0.


class Green(eqx.Module):
    """The function on some sites, whose coordinates are not negative."""

    times: Complex[Stored, "rays nodes"]
    weights: Complex[Stored, "rays nodes"]
    bessel: Complex[Stored, "rays coordinates nodes"]
    columns: Integer[Stored, "sites axes"]  # Of each coordinate in `bessel`.
    distances: Integer[Stored, " sites"]  # In hops.
    series: Float[Stored, "sites terms"]  # Of `later`, from its lowest power on, in powers of x^2.

    @staticmethod
    def on(sites: Sites) -> "Green":
        dimension = sites.shape[1]
        last = _DECAYED / _SMALLEST_U * float(max(1, sites.max())) ** 2
        logs = np.arange(_FIRST_LOG, np.log(last), _STEP)
        squeeze = np.exp(-4 - logs)
        times = _RAYS[:, None] * np.exp(logs - squeeze)
        coordinates, columns = np.unique(sites, return_inverse=True)
        bessel = _scaled_bessel(coordinates[None, :, None].astype(float), times[:, None] / dimension)
        weights = _STEP * times * (1 + squeeze)
        return Green(times, weights, bessel, columns.reshape(sites.shape), sites.sum(axis=1), _series(sites))

    @property
    def dimension(self) -> int:
        return self.columns.shape[1]

    def table(self, is_real: bool) -> tuple[Points, Points]:
        """Return the nodes by (ray, node), and their weights on each site by (ray, node, site)."""
        spacing = 1 if in_float64() else 2
        nodes = slice(None, None if in_float64() else -_NODES_SPARED_IN_FLOAT32, spacing)
        times, weights, bessel = (floats(x[..., nodes]) for x in (self.times, self.weights, self.bessel))
        if is_real:
            times, weights, bessel = (x[:1].real for x in (times, weights, bessel))
        products = jnp.prod(bessel[:, self.columns], axis=2)
        return times, spacing * weights[:, :, None] * jnp.swapaxes(products, 1, 2)

    def at(self, point: Pair, table: tuple[Points, Points]) -> GreenValues:
        """Return the function at each x and 1 - x of a vector. No x may have a negative real part."""
        x, complement = point
        is_small = jnp.abs(x) < _SERIES_RADIUS
        large = jnp.where(is_small, 1, x)
        u = jnp.where(is_small, 1, complement / large)
        smallest = _DECAYED / jnp.abs(table[0][0, -1])
        is_near_one = jnp.abs(u) < smallest
        whole = _integral(jnp.where(is_near_one, smallest, u), *table) / large[:, None]
        by_integral = (whole - floats(self.distances == 0)[None]) / large[:, None]
        later = jnp.where(is_small[:, None], self._by_series(jnp.where(is_small, x, 0)), by_integral)

        safe = jnp.where(is_near_one & (u != 0), u, smallest)
        if self.dimension == 2:
            return GreenValues(later, (jnp.log(smallest) - jnp.log(safe)) / np.pi)
        roots = jnp.sqrt(smallest) - jnp.where(u == 0, 0, jnp.sqrt(safe))
        return GreenValues(later, jnp.where(is_near_one, ROOT_SLOPE * roots, 0))

    def _by_series(self, x: Points) -> Points:
        x = x[:, None]
        total = jnp.zeros_like(x)
        for coefficient in floats(self.series).T[::-1]:
            total = total * x * x + coefficient[None]
        return total * _whole_power(x, jnp.abs(floats(self.distances) - 1)[None])


def _whole_power(x: Points, exponent: Points) -> Points:
    """Return x to a whole power, with its first two derivatives even at 0."""
    is_zero = x == 0
    high = jnp.where(is_zero, 0, jnp.exp(exponent * jnp.log(jnp.where(is_zero, 1, x))))
    return jnp.select([exponent == 0, exponent == 1, exponent == 2], [jnp.ones_like(x), x, x * x], high)


def _integral(u: Points, times: Points, weights: Points) -> Points:
    """Return x G by (point, site). Below the real axis it is the mirror image of the function above."""
    if len(times) == 1:
        return matmul(_decay(u[:, None] * times), weights[0])
    is_below = (u.imag < 0)[:, None]
    u = jnp.where(is_below, u.conj()[:, None], u[:, None])
    is_turned = u.imag > u.real
    terms = _decay(u * jnp.where(is_turned, times[1:], times[:1]))
    above = jnp.where(is_turned, matmul(terms, weights[1]), matmul(terms, weights[0]))
    return jnp.where(is_below, above.conj(), above)


def _decay(z: Points) -> Points:
    """Return exp(-z). Where that underflows, its phase is not worked out."""
    has_decayed = z.real > -np.log(np.finfo(z.real.dtype).tiny)
    return jnp.where(has_decayed, 0, jnp.exp(-jnp.where(has_decayed, 0, z)))


def _scaled_bessel(order: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return exp(-z) I_order(z), for z with a positive real part."""
    is_large = np.abs(z) > _LARGE_ARGUMENT
    small = np.where(is_large, 1, z)
    large = np.where(is_large, z, _LARGE_ARGUMENT)
    root = np.sqrt(order**2 + large**2)
    exponent = order**2 / (root + large) - order * np.arcsinh(order / large)
    correction = (3 - 5 * (order / root) ** 2) / (24 * root)
    by_debye = np.exp(exponent) * (1 + correction) / np.sqrt(2 * np.pi * root)
    return np.asarray(np.where(is_large, by_debye, special.ive(order, small) * np.exp(-1j * small.imag)))


def _series(sites: Sites) -> Float[np.ndarray, "sites terms"]:
    """Return the probability to be on each site after the fewest hops but none, and after 2, 4, ... more."""
    pairs = np.arange(_SERIES_TERMS + 1)
    # By the number of hops to and fro along an axis, the ways to make them, relative to those of none.
    ways = np.zeros((len(sites), pairs.size))
    ways[:, 0] = 1
    for coordinate in sites.T[:, :, None]:
        along = 1 / (special.factorial(pairs) * special.poch(coordinate + 1.0, pairs))
        ways = np.stack([np.sum(ways[:, : k + 1] * along[:, k::-1], axis=1) for k in pairs], axis=1)
    hops = sites.sum(axis=1, keepdims=True) + 2 * pairs
    logs = special.gammaln(hops + 1) - special.gammaln(sites + 1).sum(axis=1, keepdims=True)
    probabilities = np.exp(logs + np.log(ways) - hops * np.log(2 * sites.shape[1]))
    return np.asarray(np.where(hops[:, :1] == 0, probabilities[:, 1:], probabilities[:, :-1]))
