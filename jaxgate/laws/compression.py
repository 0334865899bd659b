"""Compress samples into weights on a few hundred times, which keep their Laplace transform.

Each octave is cut into bins, and a sample is spread over its bin's Chebyshev points by Lagrange
interpolation. That keeps the first moments of every bin, and it is linear in the samples, so groups
of samples share the same times and can be left out one at a time.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Integer, Num

from .._arrays import floats, matmul, stop_gradient
from .._types import Reals

BATCHES = 64
_BINS_PER_OCTAVE = 8
_POINTS = np.cos(np.pi * (np.arange(6)[::-1] + 0.5) / 6)
_MOMENTS_TO_WEIGHTS = np.linalg.inv(np.vander(_POINTS, increasing=True))
_SLICE = 2**18
_TRACED_BINS = 192


def compress(
    values: Num[np.ndarray, " size"],
    groups: Integer[np.ndarray, " size"],
    group_count: int,
    counts: Float[np.ndarray, " size"],
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, "groups times"]]:
    """Times, and a table of weights, for samples that each stand for `counts` of them."""
    if values.dtype.kind in "iu" and values.size and (int(values.max()) + 1) * group_count <= values.size:
        width = int(values.max()) + 1
        tally = np.bincount(groups * width + values, counts)
        seen = np.flatnonzero(tally)
        values = seen % width
        groups = seen // width
        counts = tally[seen]
    # Few distinct values, and small counts of hops, are kept as they are.
    if np.unique(values[:2048]).size <= 128 and np.unique(values).size <= 128:
        kept = np.ones(values.size, bool)
    else:
        kept = values < 48 if values.dtype.kind in "iu" else values == 0
    exact, place = np.unique(values[kept], return_inverse=True)
    table = np.bincount(groups[kept] * exact.size + place, counts[kept], group_count * exact.size)
    times, weights = _interpolate(values[~kept].astype(float), groups[~kept], group_count, counts[~kept])
    times = np.concatenate([exact, times])
    weights = np.concatenate([table.reshape(group_count, exact.size), weights], axis=1)
    # Samples of about one size then share compiled code.
    spare = -times.size % 64 if times.size else 64
    return np.pad(times, (0, spare)), np.pad(weights, ((0, 0), (0, spare)))


def _interpolate(
    values: Float[np.ndarray, " size"],
    groups: Integer[np.ndarray, " size"],
    group_count: int,
    counts: Float[np.ndarray, " size"],
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, "groups times"]]:
    if values.size == 0:
        return np.zeros(0), np.zeros((group_count, 0))
    mantissa, octave = np.frexp(values)
    position = (2 * mantissa - 1) * _BINS_PER_OCTAVE
    bins = octave * _BINS_PER_OCTAVE + position.astype(int)
    lowest = bins.min()
    occupied = np.bincount(bins - lowest) > 0
    used = np.flatnonzero(occupied) + lowest
    cell = groups * used.size + (np.cumsum(occupied) - 1)[bins - lowest]
    moments = np.zeros((group_count * used.size, _POINTS.size))
    for begin in range(0, values.size, _SLICE):
        part = slice(begin, begin + _SLICE)
        term = counts[part].astype(float)
        offset = 2 * (position[part] % 1) - 1
        for order in range(_POINTS.size):
            moments[:, order] += np.bincount(cell[part], term, len(moments))
            term *= offset
    within = (used % _BINS_PER_OCTAVE)[:, None] + (_POINTS + 1) / 2
    times = np.ldexp(1 + within / _BINS_PER_OCTAVE, (used // _BINS_PER_OCTAVE - 1)[:, None])
    return times.ravel(), (moments @ _MOMENTS_TO_WEIGHTS).reshape(group_count, -1)


def compress_on_device(
    values: Reals, groups: Integer[Array, " size"], group_count: int, counts: Reals
) -> tuple[Reals, Reals]:
    """As `compress`, and differentiable in `values` and `counts`.

    Shapes must be fixed, so there is a fixed number of bins, from the least positive value to the largest.
    """
    fixed = stop_gradient(values)
    largest = jnp.where(fixed.max() > 0, fixed.max(), 1)
    least = jnp.minimum(jnp.min(jnp.where(fixed > 0, fixed, jnp.inf)), largest / 2)
    log_width = (jnp.log(largest) - jnp.log(least)) / _TRACED_BINS
    edges = jnp.exp(jnp.log(least) + log_width * np.arange(_TRACED_BINS + 1))
    position = (jnp.log(jnp.maximum(fixed, least)) - jnp.log(least)) / log_width
    bins = jnp.clip(position.astype(int), 0, _TRACED_BINS - 1)
    widths = jnp.diff(edges)
    is_zero = fixed == 0
    offsets = jnp.where(is_zero, 0, 2 * (values - edges[bins]) / widths[bins] - 1)
    powers = jnp.stack([jax.lax.integer_pow(offsets, order) for order in range(_POINTS.size)], axis=1)
    # Zeros have a bin of their own, after the others.
    cells = groups * (_TRACED_BINS + 1) + jnp.where(is_zero, _TRACED_BINS, bins)
    moments = jax.ops.segment_sum(counts[:, None] * powers, cells, group_count * (_TRACED_BINS + 1))
    moments = moments.reshape(group_count, _TRACED_BINS + 1, _POINTS.size)
    weights = matmul(moments[:, :-1], floats(_MOMENTS_TO_WEIGHTS)).reshape(group_count, -1)
    times = edges[:-1, None] + widths[:, None] * floats((_POINTS[None] + 1) / 2)
    return jnp.append(times, 0), jnp.hstack([weights, moments[:, -1, :1]])
