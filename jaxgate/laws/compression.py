"""Compress a sample into weights on a few hundred times, which keep the sum of any smooth function.

`compress` cuts each octave into bins, and spreads a value over its bin's Chebyshev points by Lagrange
interpolation. That is linear in the sample, so groups share the same times and can be left out one at a time.
But some weights are negative, and a fit could gain from a bad point. So likelihoods use `gauss_rule` (Golub
and Welsch, Math. Comp. 23, 1969), whose weights are positive and whose times depend on the sample.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jaxtyping import Float, Integer, Num

from ..base.types import Reals, Vector
from ..tracing.arrays import floats, matmul, stop_gradient, summed_by

# The jackknife leaves out one of so many batches at a time, and so knows an error to 9%.
BATCHES = 64
# Six points in each eighth of an octave keep a Laplace transform at real s to about 1e-9.
_BINS_PER_OCTAVE = 8
_POINTS = np.cos(np.pi * (np.arange(6)[::-1] + 0.5) / 6)
_MOMENTS_TO_WEIGHTS = np.linalg.inv(np.vander(_POINTS, increasing=True))
# So many values are spread at a time, so that the temporary arrays stay small.
_SLICE = 2**18
# Over 24 octaves, all that one float32 resolves, these bins are as narrow as the host's.
_TRACED_BINS = 192
# A sample with no more distinct values than this is no larger as it is. A glimpse of it rules most out.
_FEW_DISTINCT = 128
_GLIMPSE = 2048
# Below this many hops, a bin holds no more whole numbers than it has points.
_FEW_HOPS = 48
# The number of times is padded to a multiple of this, so that samples of about one size share compiled code.
TIMES_A_BLOCK = 64


def compress(
    values: Num[np.ndarray, " size"],
    groups: Integer[np.ndarray, " size"],
    group_count: int,
    counts: Float[np.ndarray, " size"],
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, "groups times"]]:
    """Return times, and a table of weights, for samples that each stand for `counts` of them."""
    if values.dtype.kind in "iu" and values.size and (int(values.max()) + 1) * group_count <= values.size:
        width = int(values.max()) + 1
        tally = np.bincount(groups * width + values, counts)
        seen = np.flatnonzero(tally)
        values = seen % width
        groups = seen // width
        counts = tally[seen]
    # Few distinct values, and small counts of hops, are kept as they are.
    if np.unique(values[:_GLIMPSE]).size <= _FEW_DISTINCT and np.unique(values).size <= _FEW_DISTINCT:
        kept = np.ones(values.size, bool)
    else:
        kept = values < _FEW_HOPS if values.dtype.kind in "iu" else values == 0
    exact, place = np.unique(values[kept], return_inverse=True)
    table = np.bincount(groups[kept] * exact.size + place, counts[kept], group_count * exact.size)
    times, weights = _interpolate(values[~kept].astype(float), groups[~kept], group_count, counts[~kept])
    times = np.concatenate([exact, times])
    weights = np.concatenate([table.reshape(group_count, exact.size), weights], axis=1)
    spare = -times.size % TIMES_A_BLOCK if times.size else TIMES_A_BLOCK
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
    """Compress a traced sample. The weights are differentiable in `values` and `counts`.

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
    moments = floats(summed_by(cells, counts[:, None] * powers, group_count * (_TRACED_BINS + 1)))
    moments = moments.reshape(group_count, _TRACED_BINS + 1, _POINTS.size)
    weights = matmul(moments[:, :-1], floats(_MOMENTS_TO_WEIGHTS)).reshape(group_count, -1)
    times = edges[:-1, None] + widths[:, None] * floats((_POINTS[None] + 1) / 2)
    return jnp.append(times, 0), jnp.hstack([weights, moments[:, -1, :1]])


def gauss_rule(times: Vector, counts: Vector, octaves: float, points: int) -> list[tuple[float, float]]:
    """Return points and weights for distinct sorted times. Each range of `octaves` gets so many `points`."""
    if times.size <= points:
        return list(zip(times, counts))
    inside = (times > 0) & (times < np.inf)
    rule = list(zip(times[~inside], counts[~inside]))
    times = times[inside]
    counts = counts[inside]
    if times.size:
        # The ranges scale with the data, so that a fit does not depend on the unit of time.
        ranges = np.floor(np.log2(times / times[0]) / octaves + 1e-9)
        # The two ends stay points of their own: one may be the first camera frame, or past the edge of the
        # model's support.
        ranges[-1] += 1
        ranges[0] = -1
        cuts = np.flatnonzero(np.diff(ranges)) + 1
        for part in zip(np.split(times, cuts), np.split(counts, cuts)):
            rule += zip(*_gauss(*part, points))
    return rule


def _gauss(times: Vector, counts: Vector, points: int) -> tuple[Vector, Vector]:
    """Return the points and the weights of one Gauss rule, from the Lanczos recurrence."""
    if times.size <= points:
        return times, counts
    span = times[-1] - times[0]
    x = (times - times[0]) / span
    vector = np.sqrt(counts / counts.sum())
    previous = np.zeros(times.size)
    diagonal = []
    beside = [0.0]
    while True:
        diagonal.append(np.sum(x * vector**2))
        following = (x - diagonal[-1]) * vector - beside[-1] * previous
        length = np.sqrt(np.sum(following**2))
        if len(diagonal) == points or length < 1e-7:
            break
        beside.append(length)
        previous = vector
        vector = following / length
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[1:])
    return times[0] + span * np.clip(nodes, 0, 1), counts.sum() * vectors[0] ** 2
