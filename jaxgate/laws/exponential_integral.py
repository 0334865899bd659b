"""The exponential integral E_a(z), the integral of exp(-z t) t^-a over t > 1, for real a and Re z >= 0.

JAX has it only for whole a and real z. The formulas are in the NIST Digital Library of Mathematical
Functions, section 8.19.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from ..base.types import Points, Reals
from ..tracing.arrays import floats, in_float64, ratio, stop_gradient
from ..tracing.meshes import scan

# The series serves up to this |z|, and the continued fraction from there on.
RADIUS = 2.0
_SERIES_TERMS = 26
_Sums = tuple[Points, Points, Points, Reals]


def by_continued_fraction(order: Reals, z: Points) -> Points:
    def deeper(tail: Points, depth: Reals) -> tuple[Points, None]:
        return ratio(depth * (order + depth - 1), z + order + 2 * depth - tail), None

    depths = floats(np.arange(80 if in_float64() else 24, 0, -1))
    tail, _ = scan(deeper, jnp.zeros_like(z), depths)
    return ratio(jnp.exp(-z), z + order - tail)


def by_series(order: Reals, z: Points) -> Points:
    """z^(a - 1) Gamma(1 - a) - sum_k (-z)^k / (k! (k + 1 - a)).

    At a whole a the first part and one term have poles that cancel, so those two are taken together.
    """
    nearest = stop_gradient(jnp.maximum(jnp.round(order - 1), 0))
    offset = order - 1 - nearest

    def add_term(sums: _Sums, k: Reals) -> tuple[_Sums, None]:
        power, regular, singular, log_product = sums
        is_singular = k == nearest
        regular += jnp.where(is_singular, 0, power / jnp.where(is_singular, 1, k + 1 - order))
        log_product += jnp.where(k < nearest, _log1p_over_x(offset / (k + 1)) / (k + 1), 0)
        return (power * -z / (k + 1), regular, jnp.where(is_singular, power, singular), log_product), None

    zero = jnp.zeros_like(z)
    first = zero + 1, zero, zero, jnp.zeros_like(order)
    _, regular, singular, log_product = scan(add_term, first, floats(np.arange(_SERIES_TERMS)))[0]
    slope = jnp.log(z) + _log_gamma_over_x(offset) - log_product
    # Past the last term there is no pole, and the slope must not overflow.
    slope = jnp.where(nearest < _SERIES_TERMS, slope, 0)
    return -singular * slope * _expm1_over_x(offset * slope) - regular


def _over_x(function: Callable[[Points], Points], series: np.ndarray) -> Callable[[Points], Points]:
    """function(x) / x, which near 0 is the `series`."""

    def quotient(x: Points) -> Points:
        is_small = jnp.abs(x) < 0.05
        safe = jnp.where(is_small, 0.25, x)
        near = jnp.zeros_like(x)
        for coefficient in series[::-1].tolist():
            near = coefficient + near * jnp.where(is_small, x, 0)
        return jnp.where(is_small, near, function(safe) / safe)

    return quotient


_ORDERS = np.arange(1.0, 14)
_log1p_over_x = _over_x(jnp.log1p, -((-1) ** _ORDERS) / _ORDERS)
_expm1_over_x = _over_x(jnp.expm1, 1 / special.factorial(_ORDERS[:9]))
# Of Gamma(1 - x).
_log_gamma_over_x = _over_x(
    lambda x: gammaln(1 - x), np.append(np.euler_gamma, special.zeta(_ORDERS[1:]) / _ORDERS[1:])
)
