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

from ...base.types import Nodes, Reals, Stored
from ...tracing.arrays import matmul, summed_by
from ...tracing.compiling import jitted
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

    rows: Integer[np.ndarray, " outcomes"]
    columns: Integer[np.ndarray, " outcomes"]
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


class _Paths(NamedTuple):
    """A sparse doubling: the two outcomes of each path, and the outcome that it adds to."""

    first: Nodes
    second: Nodes  # One past the last outcome stands for a step that does nothing.
    merged: Nodes
    outcomes: int


class _Squares(NamedTuple):
    """Dense doublings of the rows of the nodes. Those of the legs stay as they are."""

    of_nodes: Nodes
    of_legs: Nodes
    before: Nodes  # The place of each outcome `of_nodes` in the flat matrix.
    after: Nodes  # That of each outcome of the stride.
    shape: tuple[int, int]
    doublings: int


def strided(steps: ListedSteps, stride: int) -> ListedSteps:
    """Return `stride` steps in one, with their probabilities in float32."""
    probabilities = steps.probabilities.astype(np.float32)
    doublings: list[_Paths | _Squares] = []
    while steps.stride < stride:
        outcomes = steps.rows.size / max(steps.nodes, 1)
        is_dense = _dense_price(steps.nodes, steps.width) < _sparse_price(steps.nodes, outcomes)
        steps, doubling = _squares(steps, stride) if is_dense else _paths(steps)
        doublings.append(doubling)
    return steps._replace(probabilities=_multiplied(probabilities, doublings) if doublings else probabilities)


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


def _paths(steps: ListedSteps) -> tuple[ListedSteps, _Paths]:
    """Return the outcomes of two steps, and every path to them. Nothing follows a leg or a stop."""
    rows, columns, _, nodes, *_ = steps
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
    paths = _Paths(first.astype(np.int32), second.astype(np.int32), merged.astype(np.int32), outcomes.size)
    return twice._replace(rows=outcomes // twice.width, columns=outcomes % twice.width), paths


def _squares(steps: ListedSteps, stride: int) -> tuple[ListedSteps, _Squares]:
    """Return the outcomes of the whole stride, and where they lie in the squares of the matrix."""
    rows, columns, _, nodes, *_ = steps
    pattern = steps.pattern()
    while pattern.stride < stride:
        pattern = doubled(pattern)
        pattern.probabilities.data[:] = 1  # The numbers of paths would overflow.
    sources, ends = pattern.probabilities[:nodes].nonzero()
    of_nodes = np.flatnonzero(rows < nodes)
    of_legs = np.flatnonzero(rows >= nodes)
    whole = steps._replace(
        rows=np.append(sources, rows[of_legs]),
        columns=np.append(ends, _delayed(steps, columns[of_legs], stride - steps.stride)),
        stride=stride,
    )
    places = of_nodes, of_legs, (rows * steps.width + columns)[of_nodes], sources * whole.width + ends
    narrow = [part.astype(np.int32) for part in places]
    doublings = (stride // steps.stride).bit_length() - 1
    return whole, _Squares._make([*narrow, (nodes, steps.width), doublings])


@jitted
def _multiplied(single: Stored, doublings: list[_Paths | _Squares]) -> Reals:
    # XLA would otherwise multiply out a known network as it compiles, and slowly.
    probabilities: Reals = jax.lax.optimization_barrier(single)
    for doubling in doublings:
        if isinstance(doubling, _Paths):
            probabilities = _summed_over(doubling, probabilities)
        else:
            probabilities = _squared(doubling, probabilities)
    return probabilities


def _summed_over(paths: _Paths, probabilities: Reals) -> Reals:
    padded = jnp.append(probabilities, np.float32(1))
    products = _taken(padded, paths.first) * _taken(padded, paths.second)
    return jnp.asarray(summed_by(paths.merged, products, paths.outcomes))


def _squared(squares: _Squares, probabilities: Reals) -> Reals:
    nodes, width = squares.shape
    table = summed_by(squares.before, _taken(probabilities, squares.of_nodes), nodes * width)
    table = table.reshape(nodes, width)
    for _ in range(squares.doublings):
        both = matmul(table[:, :nodes], table)
        table = jnp.concatenate([both[:, :nodes], table[:, nodes:], both[:, nodes:]], axis=1)
    return jnp.append(_taken(table.ravel(), squares.after), _taken(probabilities, squares.of_legs))


def _taken(values: Stored, places: Nodes) -> Reals:
    return jnp.asarray(values).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
