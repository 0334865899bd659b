"""Functions of a gate's generator: f(s I - Q) as a weighted sum of the values f(s + z).

The sum is Cauchy's integral around the eigenvalues of -Q, by the trapezoid rule in log z. Its weights are
linear solves, so nothing is diagonalised, and it holds with its derivatives for any generator. Those of an
n-state chain lie within pi/2 - pi/n of the real axis, and a transform is analytic within pi/2, so the
contour runs halfway between.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact

from ...base.types import Flags, Points, Reals, Tree
from ...laws.transform import Pair
from ...markov import squaring
from ...markov.absorbing import absorbing_inverse
from ...markov.squaring import Square
from ...tracing.arrays import divide, einsum, floats, in_float64, matmul, ratio, scan_while, stop_gradient
from ...tracing.meshes import cond

_MARGIN = 0.9
# Half the width of the contour in log z, for rates 1e16 apart. Beyond it the error grows, to 1e-8 at 1e24.
_WIDEST = 20.0
_NEAR_ZERO = np.arange(1.0, 4)


class Spectrum(NamedTuple):
    """Complex points stand for their conjugates too. Only the `used` blocks hold any weight."""

    points: Inexact[Array, "blocks block"]
    weights: Inexact[Array, "blocks block states states"]
    used: Bool[Array, " blocks"]
    lowest: Reals  # No point has a smaller real part, of those around the eigenvalues.

    def integrate(self, function: Callable[[Points], Points], real: bool) -> Points:
        """`function` takes the points of a block to values by (s, point, ...). The result is by (s, ...,
        state, state). If s is `real`, conjugate points give conjugate values."""

        def summed(points: Points, weights: Points) -> Points:
            if jnp.iscomplexobj(points) and not real:
                points = jnp.append(points, points.conj())
                weights = jnp.concatenate([weights, weights.conj()])
            total = einsum("sk...,kab->s...ab", function(points), weights)
            return 2 * total.real if jnp.iscomplexobj(points) and real else total

        if len(self.points) == 1:
            return summed(self.points[0], self.weights[0])
        summed = jax.jit(summed)  # So it is traced once.
        shape = jax.eval_shape(summed, self.points[0], self.weights[0])
        return scan_while(
            lambda _, block: block[2],
            lambda total, block: total + summed(*block[:2]),
            jnp.zeros(shape.shape, shape.dtype),
            (self.points, self.weights, self.used),
        )


def of_whole_gate(rates: Square, slowest_wait: Reals) -> Spectrum:
    """For functions that vanish at z = 0, so that the eigenvalue 0 needs no point."""
    size = len(rates)
    generator = rates - jnp.diag(rates.sum(axis=1))
    if size == 2:
        rate = rates.sum()
        return Spectrum(rate[None, None], divide(-generator, rate)[None, None], jnp.ones(1, bool), rate)
    limit, lowest = squaring.limit(stop_gradient(rates))
    points, weights, used, left = _contour(rates, jnp.zeros(size), lowest)
    # With several sets of states that are never left, a change of the rates splits the eigenvalue 0. That is
    # nothing in value, and its derivatives come from a polynomial through a few points near 0.
    splits = jnp.trace(limit) > 1.5
    step = stop_gradient(ratio(1e-5 if in_float64() else 1e-2, slowest_wait + 1 / lowest))
    between = matmul(jnp.eye(size) - 2 * weights.sum(axis=(0, 1)).real, generator)
    between = jnp.where(splits, stop_gradient(between) - between, 0) / step
    first, second, _ = floats(np.linalg.inv(_NEAR_ZERO[:, None] ** _NEAR_ZERO[None]))
    extra = (
        first[:, None, None] * between[None] + second[:, None, None] * matmul(between, between)[None]
    ) / 2
    spare = points.shape[1] - _NEAR_ZERO.size
    return Spectrum(
        jnp.concatenate([points, step * floats(np.pad(_NEAR_ZERO, (0, spare), "edge"))[None]]),
        jnp.concatenate([weights, jnp.pad(extra, ((0, spare), (0, 0), (0, 0)))[None]]),
        jnp.append(used, splits),
        left,
    )


def of_closed_states(rates: Square, opening: Float[Array, " states"]) -> Spectrum:
    """For the block of states that all lead, at the rates `opening`, to a reactive one."""
    if len(rates) == 1:
        return Spectrum(opening[None], jnp.ones((1, 1, 1, 1)), jnp.ones(1, bool), opening[0])
    absorbing = jnp.pad(jnp.concatenate([rates, opening[:, None]], axis=1), ((0, 1), (0, 0)))
    return _contour(rates, opening, squaring.limit(stop_gradient(absorbing))[1])


def _contour(rates: Square, absorption: Float[Array, " states"], lowest: Reals) -> Spectrum:
    size = len(rates)
    highest = 2 * stop_gradient(jnp.max(rates.sum(axis=1) + absorption))
    clearance = np.pi / (2 * size)
    digits = 27 if in_float64() else 15
    block = 16 if size <= 8 else 64
    blocks = int(np.ceil(digits * _WIDEST / (2 * clearance * block)))
    lowest = jnp.minimum(lowest, highest / 2)
    width = jnp.log(highest / lowest) / 2 + _MARGIN
    count = jnp.minimum(jnp.ceil(digits * jnp.maximum(width, 2.5) / (2 * clearance * block)), blocks) * block
    rank = floats(np.arange(blocks * block).reshape(blocks, block))
    angle = np.pi * (jnp.minimum(rank, count - 1) + 0.5) / count
    squareness = 1.8 / jnp.sqrt(1 - (1 - _MARGIN / width) ** 2)
    height = (np.pi / 2 - clearance) / jnp.tanh(squareness)
    rise = jnp.tanh(squareness * jnp.sin(angle))
    # In units of the highest rate, so that no unit of time overflows.
    z = jnp.exp(_MARGIN + width * (jnp.cos(angle) - 1) + 1j * height * rise)
    velocity = -width * jnp.sin(angle) + 1j * height * squareness * (1 - rise**2) * jnp.cos(angle)
    rates = rates / highest
    absorption = absorption / highest
    used = rank[:, 0] < count

    def resolvents(points: Points) -> Points:
        return jnp.asarray(
            jax.vmap(lambda point: point * absorbing_inverse(rates, absorption - point)[0])(points)
        )

    def none(points: Points) -> Points:
        return jnp.zeros((block, size, size), points.dtype)

    def if_used(entry: tuple[Points, Flags]) -> Tree:
        point, is_used = entry
        return cond(is_used, lambda: resolvents(point), lambda: none(point))

    solved = jax.lax.map(jax.checkpoint(if_used), (z, used))
    weights = solved * (1j * velocity / (2 * count))[..., None, None]
    return Spectrum(z * highest, weights, used, jnp.min(z.real) * highest)


class Drops:
    """F(s) - F(s + z), with all the digits that F has. `pair` gives F and its fall, by (s, point, ...)."""

    def __init__(self, pair: Callable[[Points], Pair], s: Inexact[Array, " s"]):
        # Where z is far below s the difference is all rounding, so it is read off a parabola.
        self._pair = pair
        self._s = s[:, None]
        self._step = parabola_step(s)[:, None]
        around = pair(self._s + self._step * floats(np.array([[0, 1, -1]])))
        self._here = Pair(*(part[:, :1] for part in around))
        self.value, self.fall = (part[:, 0] for part in around)
        self._ahead, self._behind = (
            difference(self._here, Pair(*(p[:, k : k + 1] for p in around))) for k in (1, 2)
        )

    def __call__(self, z: Inexact[Array, " points"]) -> Points:
        close = jnp.abs(z)[None] < self._step
        x = jnp.where(close, ratio(z[None], jnp.where(close, self._step, jnp.abs(stop_gradient(z))[None])), 0)
        close, x = (part.reshape(part.shape + (1,) * (self.value.ndim - 1)) for part in (close, x))
        far = difference(self._here, self._pair(self._s + z[None]))
        return jnp.where(close, on_parabola(self._ahead, self._behind, x), far)


def parabola_step(s: Points) -> Reals:
    return stop_gradient(jnp.maximum(s.real, 0) * (1e-5 if in_float64() else 1e-2))


def on_parabola(ahead: Points, behind: Points, x: Points) -> Points:
    """The one through 0 at x = 0, `ahead` at 1 and `behind` at -1."""
    return x * ((ahead - behind) + x * (ahead + behind)) / 2


def difference(here: Pair, there: Pair) -> Points:
    """Of two values of a transform. The smaller of its two forms loses fewer digits."""
    early = jnp.abs(here.complement) < jnp.abs(here.value)
    return jnp.where(early, there.complement - here.complement, here.value - there.value)
