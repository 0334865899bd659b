"""Steps whose probabilities may be traced, and their strides.

Which outcomes a stride has follows from the pattern of the edges, so the host lists them. Their probabilities
are sums of products, which the device computes and autodiff differentiates.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Integer

from ...base.types import Nodes, Stored
from ...tracing.arrays import matmul
from .hop_table import Steps
from .strides import doubled

# In nanoseconds, on one core of an AVX2 CPU: a path of a sparse doubling, and a term of a dense one.
_PATH = 4.0
_DENSE_TERM = 0.04
_DENSE_ENTRY = 2.0
_MOST_PATHS = 4e6  # They are constants of the program, and more would take seconds to list and to compile.
_MOST_DENSE_NODES = 2048  # The host squares their pattern too, as it traces.


class ListedSteps(NamedTuple):
    """The entries of the matrix of `Steps`, in any order. Several may have the same row and column."""

    rows: Integer[Stored, " outcomes"]
    columns: Integer[Stored, " outcomes"]
    probabilities: Float[Stored, " outcomes"]
    nodes: int
    legs: int
    stops: int
    stride: int = 1

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.nodes + self.stride * self.stops

    def pattern(self) -> Steps:
        """Return the steps with an entry of 1 for each of these."""
        order = np.argsort(self.rows, kind="stable")
        bounds = np.searchsorted(self.rows[order], np.arange(self.nodes + self.legs + 1))
        entries = np.ones(order.size), self.columns[order], bounds
        matrix = sp.csr_array(entries, shape=(self.nodes + self.legs, self.width))
        return Steps(matrix, self.nodes, self.stops, self.stride)


def strided(steps: ListedSteps, stride: int) -> ListedSteps:
    """Return `stride` steps in one, with their probabilities in float32."""
    steps = steps._replace(probabilities=jnp.asarray(steps.probabilities, jnp.float32))
    while steps.stride < stride:
        outcomes = steps.rows.size / max(steps.nodes, 1)
        if _dense_price(steps.nodes, steps.width) < _sparse_price(steps.nodes, outcomes):
            return _strided_densely(steps, stride)
        steps = _doubled_sparsely(steps)
    return steps


def price_on_device(nodes: int, ended: int, outcomes: float) -> float:
    """Return the nanoseconds of a doubling, with `ended` columns for stops and so many `outcomes` a row."""
    return min(_dense_price(nodes, nodes + ended), _sparse_price(nodes, outcomes))


def _sparse_price(nodes: int, outcomes: float) -> float:
    paths = nodes * outcomes**2
    return _PATH * paths if paths <= _MOST_PATHS else np.inf


def _dense_price(nodes: int, width: int) -> float:
    return nodes * width * (_DENSE_TERM * nodes + _DENSE_ENTRY) if nodes <= _MOST_DENSE_NODES else np.inf


def _delayed(steps: ListedSteps, columns: Nodes, moves: int) -> Nodes:
    """Return the columns with each stop so many `moves` later."""
    return np.where(columns < steps.nodes, columns, columns + moves * steps.stops)


def _doubled_sparsely(steps: ListedSteps) -> ListedSteps:
    """Sum over every path of two steps. A leg, or a step that stops, is followed by one that does nothing."""
    rows, columns, probabilities, nodes, *_ = steps
    nothing = rows.size
    goes_on = (rows < nodes) & (columns < nodes)
    by_row = np.append(np.argsort(rows, kind="stable"), nothing)
    degrees = np.bincount(rows, minlength=steps.width + steps.legs)
    fans = np.where(goes_on, degrees[columns], 1)
    begins = np.where(goes_on, (np.cumsum(degrees) - degrees)[columns], nothing)
    first = np.repeat(np.arange(rows.size), fans)
    second = by_row[np.arange(first.size) + (begins - (np.cumsum(fans) - fans))[first]]

    later = _delayed(steps, columns, steps.stride)
    # A leg that begins on a stop leaves no move unused, like a walker that stops at the last.
    alone = np.where(rows < nodes, columns, later)
    ends = np.where(second == nothing, alone[first], np.append(later, 0)[second])
    twice = steps._replace(stride=2 * steps.stride)
    outcomes, merged = np.unique(rows[first].astype(np.int64) * twice.width + ends, return_inverse=True)

    paths = [part.astype(np.int32) for part in (first, second, merged)]
    padded = jnp.append(probabilities, np.float32(1))
    products = _taken(padded, paths[0]) * _taken(padded, paths[1])
    sums = jax.ops.segment_sum(products, paths[2], outcomes.size, mode="promise_in_bounds")
    return twice._replace(rows=outcomes // twice.width, columns=outcomes % twice.width, probabilities=sums)


def _strided_densely(steps: ListedSteps, stride: int) -> ListedSteps:
    """Square the matrix of the nodes' rows, and then list the outcomes that can occur."""
    rows, columns, probabilities, nodes, *_ = steps
    of_nodes = np.flatnonzero(rows < nodes)
    of_legs = np.flatnonzero(rows >= nodes)
    table = jnp.zeros((nodes, steps.width), jnp.float32)
    table = table.at[rows[of_nodes], columns[of_nodes]].add(probabilities[of_nodes])
    pattern = steps.pattern()
    while pattern.stride < stride:
        both = matmul(table[:, :nodes], table)
        table = jnp.concatenate([both[:, :nodes], table[:, nodes:], both[:, nodes:]], axis=1)
        pattern = doubled(pattern)
        pattern.probabilities.data[:] = 1  # The numbers of paths would overflow.
    sources, ends = pattern.probabilities[:nodes].nonzero()
    listed = _taken(table.ravel(), (sources * table.shape[1] + ends).astype(np.int32))
    return steps._replace(
        rows=np.append(sources, rows[of_legs]),
        columns=np.append(ends, _delayed(steps, columns[of_legs], stride - steps.stride)),
        probabilities=jnp.append(listed, probabilities[of_legs]),
        stride=stride,
    )


def _taken(values: jax.Array, places: Nodes) -> jax.Array:
    return values.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
