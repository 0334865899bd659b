"""From a list of edges to a matrix: the rules for direction, repeats, self-loops and rates."""

import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp
from jaxtyping import Integer

from .._checks import as_array
from .._errors import Argument, InputError, option
from .._headings import (
    INDEX_NAMES,
    NONE,
    RATE_NAMES,
    WEIGHT_NAMES,
    Column,
    columns_named,
    end_columns,
    find_column,
    plain_name,
    unused_note,
)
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


def direction_by_heading(heading: str, is_stated: bool, rates: bool, notes: list[str]) -> bool:
    """Whether the name of the weights makes the edges directed, where nothing else states a direction."""
    is_rate = plain_name(heading) in RATE_NAMES
    if is_rate and not rates:
        if not is_stated:
            raise InputError(
                f"The weights are called {heading!r}. Give ",
                option("rates", True),
                " if they are rates, which are directed and set the waits, or ",
                option("weight", heading),
                " if they only say where to hop.",
            )
        notes.append(f"{heading!r} only says where to hop, and does not set the waits (see --rates)")
    if is_stated or not (is_rate or plain_name(heading) == "probability"):
        return False
    notes.append(f"directed, since the weights are called {heading!r} (see --undirected)")
    return True


def check_generator(diagonal: Vector, by_row: Vector, by_column: Vector, tolerance: float) -> None:
    """A negative diagonal must balance the rates out of each state, up to the digits that people write."""

    def unbalanced(total: Vector) -> np.ndarray:
        return np.asarray(np.abs(total + diagonal) > tolerance * np.maximum(total, -diagonal))

    def misfit(total: Vector) -> float:
        return float(np.max(np.abs(total + diagonal) / np.maximum(np.maximum(total, -diagonal), 1e-300)))

    if not unbalanced(by_column).any() and misfit(by_row) > max(1e-9, 10 * misfit(by_column)):
        raise InputError(
            "The columns of this generator sum to zero, not its rows, so it is transposed. "
            "Entry [i, j] must be the rate from i to j. For a file, give ",
            option("transpose", True),
            ".",
        )
    if (wrong := np.flatnonzero(unbalanced(by_row))).size:
        total = by_row[wrong[0]] + diagonal[wrong[0]]
        raise InputError(
            f"Each row of a generator must sum to zero, but row {wrong[0]} (from 0) sums to {total:g}."
        )


def without_negative_diagonal(matrix: sp.csr_array, notes: list[str]) -> sp.csr_array:
    diagonal = matrix.diagonal()
    if not (diagonal < 0).any():
        return matrix
    jumps = sp.csr_array(matrix - sp.diags_array(diagonal))
    # Numbers that were rounded to three digits are each off by up to half a percent.
    check_generator(diagonal, totals := jumps.sum(axis=1), jumps.sum(axis=0), 0.0101)
    if not np.allclose(totals, -diagonal, rtol=1e-6, atol=0):
        notes.append("the diagonal of the generator is rounded, so the other entries are taken")
    jumps.eliminate_zeros()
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
    matrix.eliminate_zeros()
    return without_negative_diagonal(
        matrix if directed else _both_ways(matrix, directed, notes), notes
    ), notes


def _both_ways(matrix: sp.csr_array, directed: bool | None, notes: list[str]) -> sp.csr_array:
    looped = np.flatnonzero(diagonal := matrix.diagonal())
    loops = looped.size
    if directed is None:
        notes.insert(0, "direction not stated, so taken as undirected")
    reverse = sp.csr_array(matrix.T)
    mirrored = np.array_equal(matrix.indptr, reverse.indptr) and np.array_equal(
        matrix.indices, reverse.indices
    )
    if mirrored and np.allclose(matrix.data, reverse.data, rtol=1e-12, atol=0):
        if matrix.nnz > loops:
            notes.append("every edge is listed in both directions and counts once")
        return matrix
    if mirrored and directed is None:
        raise InputError(
            "Every edge is listed in both directions, with different weights, and the direction is not "
            "stated. Use ",
            option("directed", True),
            " to keep them apart, or ",
            option("directed", False),
            " to add them up.",
        )
    total = sp.csr_array(matrix + reverse)
    if both_ways := (2 * matrix.nnz - total.nnz - loops) // 2:
        notes.append(f"{both_ways} edges listed in both directions added up")
    if loops:
        total[looped, looped] = diagonal[looped]
    return total


def index_edges(edges: Foreign) -> tuple[Integer[np.ndarray, "edges 2"], Sequence[Label], Stored | None]:
    """The ends as node positions, the labels, and the weights if the edges carry any."""
    if hasattr(edges, "is_directed") or not hasattr(edges, "__iter__"):
        raise InputError(
            f"from_edges needs edges, not a {type(edges).__name__}. For a graph, use from_networkx or "
            "from_igraph."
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


def frame_edges(frame: Foreign, weight: Column, notes: list[str]) -> tuple[np.ndarray, Stored | None, str]:
    """From a frame of pandas or Polars: the labels of the ends, the weights, and their heading."""
    keys = list(frame.columns)
    header, columns = list(map(str, keys)), [np.asarray(frame[key]) for key in keys]
    places = [place for place, name in enumerate(header) if plain_name(name) not in INDEX_NAMES]
    ends = end_columns(header) or (tuple(places[:2]) if len(places) in (2, 3) else None)
    if ends is None:
        raise InputError(f"A frame of edges needs columns called source and target, but has {header[:8]}.")
    rest = [place for place in places if place not in ends]
    found = [place for name in WEIGHT_NAMES for place in columns_named(header, [name]) if place in rest]
    numeric = [place for place in rest if columns[place].dtype.kind in "biuf"]
    if weight is not None:
        found = [] if weight == NONE else [find_column(header, len(header), weight)]
    elif not found and len(rest) > 1 and numeric:
        raise InputError(
            "It is not clear which column is the weight. Give Network.from_frame a ", Argument("weight"), "."
        )
    chosen = (found if found or weight else numeric)[:1]
    notes += unused_note(header, [place for place in rest if place not in chosen], "weight")
    pair = [columns[place] for place in ends]
    table = np.stack(
        pair if all(x.dtype.kind in "iuf" for x in pair) else [x.astype(object) for x in pair], axis=1
    )
    is_missing = np.isnan(table) if table.dtype != object else np.vectorize(_is_missing, [bool])(table)
    if is_missing.any():
        raise InputError(f"Edge {is_missing.any(axis=1).argmax()} lacks one of its nodes.")
    if not chosen:
        return table, None, ""
    return table, as_array(columns[chosen[0]], "The weights", booleans=True), header[chosen[0]]


def _is_missing(label: Label) -> bool:
    return label is None or type(label).__name__ == "NAType" or bool(label != label)
