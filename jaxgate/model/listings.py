"""Python's objects as a `Listing`: lists of edges, data frames, graphs and matrices."""

import collections
import numbers
from collections.abc import Mapping, Sequence

import numpy as np
import scipy.sparse as sp
from jaxtyping import Integer

from ..base.errors import Argument, InputError
from ..base.types import Foreign, Label, Nodes, Stored
from ..inputs.checks import as_array
from ..inputs.headings import (
    DIRECTIONS,
    INDEX_NAMES,
    NONE,
    NOT_WEIGHTS,
    TOTAL_NAMES,
    columns_named,
    end_columns,
    find_column,
    plain_name,
    unused_note,
    weight_attributes,
)
from ..inputs.labels import plain
from ..inputs.matching import is_series
from ..tracing.arrays import looked_up
from .edges import Listing, Reading


def index_edges(edges: Foreign) -> tuple[Integer[np.ndarray, "edges 2"], Sequence[Label], Stored | None]:
    """The ends as node positions, the labels, and the weights if the edges carry any."""
    if hasattr(edges, "is_directed") or not hasattr(edges, "__iter__"):
        raise InputError(
            f"from_edges needs edges, not a {type(edges).__name__}. For a graph, use from_networkx or "
            "from_igraph."
        )
    if is_series(edges) and edges.index.nlevels == 2:
        edges = [(*pair, float(weight)) for pair, weight in edges.items()]
    elif is_series(edges):
        edges = edges.tolist()
    elif isinstance(edges, Mapping) and any(isinstance(plain(x), numbers.Real) for x in edges.values()):
        edges = [(*edge, weight) if isinstance(edge, tuple) else edge for edge, weight in edges.items()]
    elif isinstance(edges, Mapping):
        # A view of NetworkX. In a multigraph each edge ends in its key.
        edges = [edge[:2] if isinstance(edge, tuple) else edge for edge in edges]
    if hasattr(edges, "shape"):
        table = np.asarray(edges)
        if table.ndim != 2 or table.shape[1] not in (2, 3):
            raise InputError(f"An array of edges needs 2 or 3 columns, but has shape {table.shape}.")
        if table.dtype.kind in "iuf" and not np.any(table[:, :2] % 1):
            names, ends = index_numbers(table[:, :2].astype(np.int64, copy=False))
            return ends, tuple(names.tolist()), table[:, 2].astype(float) if table.shape[1] == 3 else None
        edges = table.tolist()
    index: dict[Label, int] = {}
    pairs = []
    weights = []
    weighted = False
    for position, edge in enumerate(edges):
        if isinstance(edge, str) or not hasattr(edge, "__len__") or len(edge) not in (2, 3):
            raise InputError(
                f"Edge {position} is {edge!r}, not (source, target) or (source, target, weight)."
            )
        pairs.append([index.setdefault(plain(end), len(index)) for end in edge[:2]])
        weights.append(edge[2] if len(edge) == 3 else 1.0)
        weighted |= len(edge) == 3
    weighted = weighted and not _are_keys(pairs, weights)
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
        return np.flatnonzero(present), looked_up(np.cumsum(present, dtype=np.int32) - 1, ids)
    names, positions = np.unique(ids, return_inverse=True)
    return names, positions.reshape(ids.shape).astype(np.int32)


def _are_keys(pairs: Sequence[Sequence[int]], thirds: Sequence[Label]) -> bool:
    """Whether these count the repeats of each pair from 0, as the keys of a NetworkX multigraph do."""
    seen = collections.Counter[tuple[int, ...]]()
    for pair, third in zip(map(tuple, pairs), thirds):
        if type(third) is not int or third != seen[pair]:
            return False
        seen[pair] += 1
    return True


def frame_listing(frame: Foreign, reading: Reading) -> Listing:
    """From a frame of pandas or Polars."""
    keys = list(frame.columns)
    header = list(map(str, keys))
    columns = [np.asarray(frame[key]) for key in keys]
    places = [place for place, name in enumerate(header) if plain_name(name) not in INDEX_NAMES]
    ends = end_columns(header) or (tuple(places[:2]) if len(places) in (2, 3) else None)
    if ends is None:
        raise InputError(f"A frame of edges needs columns called source and target, but has {header[:8]}.")
    if len(frame) and is_row_of_totals(*(_text(columns[place][-1]) for place in ends)):
        columns = [column[:-1] for column in columns]
        reading.notes.append("a row of totals skipped")
    table = _pairs([columns[place] for place in ends])
    positions, names, _ = index_edges(table)
    listing = Listing(names, positions[:, 0], positions[:, 1], np.ones(len(table)))
    rest = [place for place in places if place not in ends]
    for place in columns_named(header, DIRECTIONS):
        stated = [DIRECTIONS[plain_name(header[place])].get(str(cell).casefold()) for cell in columns[place]]
        if None not in stated and place in rest:
            listing.directed = np.array(stated, bool)
            rest.remove(place)
    weight = _weight_column(header, columns, rest, reading)
    reading.notes.extend(unused_note(header, [place for place in rest if place != weight], "weight"))
    if weight is not None:
        listing.weights = np.asarray(as_array(columns[weight], "The weights", booleans=True))
        listing.heading = header[weight]
    return listing


def ends_in_frame(frame: Foreign) -> np.ndarray:
    """The (source, target) of each row, from the columns whose headings say so."""
    keys = list(frame.columns)
    ends = end_columns(list(map(str, keys)))
    assert ends is not None
    return _pairs([np.asarray(frame[keys[place]]) for place in ends])


def _pairs(ends: list[np.ndarray]) -> np.ndarray:
    if not all(x.dtype.kind in "iuf" for x in ends):
        ends = [x.astype(object) for x in ends]
    table = np.stack(ends, axis=1)
    is_missing = np.isnan(table) if table.dtype != object else np.vectorize(_is_missing, [bool])(table)
    if is_missing.any():
        raise InputError(f"Edge {is_missing.any(axis=1).argmax()} lacks one of its nodes.")
    return table


def _weight_column(
    header: list[str], columns: list[np.ndarray], rest: list[int], reading: Reading
) -> int | None:
    if reading.weight is not None:
        return None if reading.weight == NONE else find_column(header, len(header), reading.weight)
    named = weight_attributes([header[place] for place in rest], None, reading.rates)
    if named:
        return header.index(named[0])
    others = [place for place in rest if plain_name(header[place]) not in NOT_WEIGHTS]
    numeric = [place for place in others if columns[place].dtype.kind in "biuf"]
    if len(others) > 1 and numeric:
        raise InputError(
            "It is not clear which column is the weight. Give Network.from_frame a ", Argument("weight"), "."
        )
    if numeric and end_columns(header):
        reading.caution(f"the column {header[numeric[0]]!r} is taken as the weight (see weight)")
    return numeric[0] if numeric else None


def is_row_of_totals(source: str, target: str) -> bool:
    words = sorted(map(plain_name, (source, target)))
    return words[0] == "" and words[1] in TOTAL_NAMES


def _text(label: Label) -> str:
    return "" if _is_missing(label) else str(label)


def _is_missing(label: Label) -> bool:
    return label is None or type(label).__name__ == "NAType" or bool(label != label)


def graph_listing(
    names: Sequence[Label],
    pairs: Sequence[tuple[int, int]],
    attributes: Sequence[Mapping[Label, Label]],
    directed: bool,
    reading: Reading,
) -> Listing:
    """From the edges of a NetworkX or igraph graph, each with its `attributes`."""
    present = {str(key): key for edge in attributes for key in edge}
    wanted = reading.weight
    spellings = [wanted] if wanted in present.values() else []
    spellings += [present[name] for name in weight_attributes(present, wanted, reading.rates)]
    if not spellings and wanted not in (None, NONE):
        raise InputError(
            f"No edge of the graph has the attribute {wanted!r}. They have {sorted(present)[:8]}."
        )
    unused = sorted(name for name, key in present.items() if key not in spellings[:1])
    if unused:
        say = reading.caution if reading.rates and not spellings and wanted is None else reading.notes.append
        say(f"not used: {', '.join(unused[:8])} (see weight)")
    given = [next((edge[key] for key in spellings if edge.get(key) is not None), None) for edge in attributes]
    if spellings and any(weight is None for weight in given):
        say = reading.caution if reading.rates else reading.notes.append
        say(f"{sum(weight is None for weight in given)} edges have no {spellings[0]!r}, and get 1")
    weights = as_array([1.0 if weight is None else weight for weight in given], "The weights", booleans=True)
    ends = np.array(pairs, int).reshape(-1, 2)
    if not directed:
        ends.sort(axis=1)
    heading = str(spellings[0]) if spellings else ""
    return Listing(names, ends[:, 0], ends[:, 1], np.asarray(weights), directed, heading=heading)


def matrix_listing(matrix: Foreign, names: Sequence[Label]) -> Listing:
    entries = sp.coo_array(matrix)
    weights = entries.data if np.iscomplexobj(entries.data) else entries.data.astype(float, copy=False)
    return Listing(names, entries.row, entries.col, weights, is_matrix=True)
