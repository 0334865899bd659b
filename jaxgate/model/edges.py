"""From a list of edges to a matrix: the rules for direction, repeats, self-loops and rates."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp
from jaxtyping import Integer

from .._checks import as_array
from .._errors import InputError, option
from .._labels import plain
from .._types import Foreign, Label, Nodes, Stored, Vector


def check_weights(
    sources: Nodes, targets: Nodes, weights: Vector, names: Sequence[Label], rates: bool
) -> None:
    wrong = np.flatnonzero(~np.isfinite(weights) | ((weights < 0) & ~(rates & (sources == targets))))
    if wrong.size:
        i, j, value = sources[wrong[0]], targets[wrong[0]], weights[wrong[0]]
        hint = (" For a generator matrix, use from_rates or ", option("rates", True), ".") * bool(
            i == j and value < 0
        )
        raise InputError(
            f"The {'rate' if rates else 'weight'} of the edge {names[i]} -> {names[j]} is {value:g}; "
            "it must be finite and not negative.",
            *hint,
        )


def check_generator(diagonal: Vector, by_row: Vector, by_column: Vector, tolerance: float) -> None:
    """A negative diagonal must balance the rates out of each state, up to the digits that people write."""

    def unbalanced(total: Vector) -> np.ndarray:
        return np.asarray(np.abs(total + diagonal) > tolerance * np.maximum(total, -diagonal))

    def misfit(total: Vector) -> float:
        return float(np.max(np.abs(total + diagonal) / np.maximum(np.maximum(total, -diagonal), 1e-300)))

    if not unbalanced(by_column).any() and misfit(by_row) > max(1e-9, 100 * misfit(by_column)):
        raise InputError(
            "The columns of this generator sum to zero, not its rows, so it is transposed. "
            "Entry [i, j] must be the rate from i to j."
        )
    if (wrong := np.flatnonzero(unbalanced(by_row))).size:
        total = by_row[wrong[0]] + diagonal[wrong[0]]
        raise InputError(
            f"Each row of a generator must sum to zero, but row {wrong[0]} (from 0) sums to {total:g}."
        )


def without_negative_diagonal(matrix: sp.csr_array) -> sp.csr_array:
    diagonal = matrix.diagonal()
    if not (diagonal < 0).any():
        return matrix
    jumps = sp.csr_array(matrix - sp.diags_array(diagonal))
    check_generator(diagonal, jumps.sum(axis=1), jumps.sum(axis=0), 1e-3)
    return jumps


def assemble(
    sources: Nodes,
    targets: Nodes,
    weights: Vector,
    names: Sequence[Label],
    directed: bool | None,
    rates: bool,
) -> tuple[sp.csr_array, list[str]]:
    """The matrix of weights, and notes on what was assumed. `directed` is None where nobody said."""
    check_weights(sources, targets, weights, names, rates)
    matrix = sp.csr_array((weights, (sources, targets)), shape=(len(names), len(names)))
    notes = []
    if repeats := weights.size - matrix.nnz:
        notes.append(f"{repeats} repeated edges added up")
    if loops := np.count_nonzero(matrix.diagonal() > 0):
        notes.append(f"{loops} self-loops")
    matrix = without_negative_diagonal(matrix)
    matrix.eliminate_zeros()
    if directed:
        return matrix, notes
    if directed is None:
        notes.insert(0, "direction not stated, so taken as undirected")
    reverse = sp.csr_array(matrix.T)
    mirrored = np.array_equal(matrix.indptr, reverse.indptr) and np.array_equal(
        matrix.indices, reverse.indices
    )
    if mirrored and np.allclose(matrix.data, reverse.data, rtol=1e-12, atol=0):
        if matrix.nnz > loops:
            notes.append("every edge is listed in both directions and counts once")
        return matrix, notes
    if mirrored and directed is None:
        raise InputError(
            "Every edge is listed in both directions, with different weights, and the direction is not "
            "stated. Use ",
            option("directed", True),
            " to keep them apart, or ",
            option("directed", False),
            " to add them up.",
        )
    if both_ways := ((matrix != 0).multiply(reverse != 0).nnz - loops) // 2:
        notes.append(f"{both_ways} edges listed in both directions added up")
    if loops:
        reverse = sp.csr_array(reverse - sp.diags_array(reverse.diagonal()))
    return sp.csr_array(matrix + reverse), notes


def index_edges(edges: Foreign) -> tuple[Integer[np.ndarray, "edges 2"], Sequence[Label], Stored | None]:
    """The ends as node positions, the labels, and the weights if the edges carry any."""
    if hasattr(edges, "is_directed") or not hasattr(edges, "__iter__"):
        raise InputError(
            f"from_edges needs edges, not a {type(edges).__name__}. For a graph, use from_networkx."
        )
    if isinstance(edges, Mapping) and any(isinstance(plain(x), numbers.Real) for x in edges.values()):
        edges = [(*edge, weight) if isinstance(edge, tuple) else edge for edge, weight in edges.items()]
    if hasattr(edges, "shape"):
        table = np.asarray(edges)
        if table.ndim != 2 or table.shape[1] not in (2, 3):
            raise InputError(f"An array of edges needs 2 or 3 columns, but has shape {table.shape}.")
        if table.dtype.kind in "iuf" and not np.any(table[:, :2] % 1):
            names, ends = index_numbers(table[:, :2].astype(np.int64, copy=False))
            return ends, tuple(names.tolist()), table[:, 2].astype(float) if table.shape[1] == 3 else None
        edges = table.tolist()
    index: dict[Label, int] = {}
    pairs, weights, weighted = [], [], False
    for position, edge in enumerate(edges):
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) not in (2, 3):
            raise InputError(
                f"Edge {position} is {edge!r}, not (source, target) or (source, target, weight)."
            )
        pairs.append([index.setdefault(plain(end), len(index)) for end in edge[:2]])
        weights.append(edge[2] if len(edge) == 3 else 1.0)
        weighted |= len(edge) == 3
    return (
        np.array(pairs, int).reshape(-1, 2),
        tuple(index),
        as_array(weights, "The weights", booleans=True) if weighted else None,
    )


def index_numbers(ids: Integer[np.ndarray, "*ends"]) -> tuple[Nodes, Integer[np.ndarray, "*ends"]]:
    """The distinct ids in order, and the position of each id among them. Dense ids need no sort."""
    if ids.size and ids.min() >= 0 and ids.max() < 4 * ids.size:
        present = np.zeros(ids.max() + 1, bool)
        present[ids] = True
        return np.flatnonzero(present), (np.cumsum(present, dtype=np.int32) - 1)[ids]
    names, positions = np.unique(ids, return_inverse=True)
    return names, positions.reshape(ids.shape).astype(np.int32)
