"""Edges as a file lists them, before the rules for direction and repeats are applied."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from .._errors import InputError, option
from .._headings import NONE, WEIGHT_NAMES, plain_name
from .._types import Foreign
from ..model.edges import assemble, direction_by_heading, index_numbers
from ..model.network import Network, build, from_square
from .cells import Cells, factorised
from .numbers import Numbers
from .source import MOST_NODES, LineError, check_size
from .table import Spelling


@dataclasses.dataclass(frozen=True)
class Options:
    directed: bool | None
    rates: bool
    weight: str | int | None
    spelling: Spelling
    notes: list[str]
    format: str | None = None
    transpose: bool | None = None

    def weight_names(self) -> tuple[str, ...]:
        """In order of preference."""
        if self.weight is not None:
            return () if self.weight == NONE else (plain_name(str(self.weight)),)
        return ("rate", "rates", *WEIGHT_NAMES) if self.rates else WEIGHT_NAMES


@dataclasses.dataclass
class Listing:
    names: Sequence[str]
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    # What the file states: nothing, one direction for all edges, or one for each.
    directed: bool | np.ndarray | None = None
    is_matrix: bool = False
    heading: str = ""  # That of the weights.
    other_names: dict[str, int] = dataclasses.field(default_factory=dict)

    def network(self, options: Options) -> Network:
        if self.sources.size == 0:
            raise InputError("The file has no edges. Is it truncated?")
        notes, stated, edges = options.notes, self.directed, (self.sources, self.targets, self.weights)
        if options.transpose:
            edges = self.targets, self.sources, self.weights
            notes.append("transposed")
        elif self.is_matrix and options.transpose is None:
            self._refuse_by_column()
        is_stated = stated is not None or options.directed is not None
        if (options.weight is None or options.rates) and direction_by_heading(
            self.heading, is_stated, options.rates, notes
        ):
            stated = True
        if self.is_matrix and options.directed is not False:
            matrix = sp.coo_array((self.weights, edges[:2]), shape=(len(self.names),) * 2)
            if self.sources.size > 1 and (
                np.all(self.sources < self.targets) or np.all(self.sources > self.targets)
            ):
                notes.append("only one triangle is filled, so it is directed (see --undirected)")
            return from_square(matrix, self.names, options.rates, notes)
        if isinstance(stated, np.ndarray) and (stated.all() or not stated.any()):
            stated = bool(stated[0])
        if options.directed is not None:
            if stated is not None and stated is not options.directed:
                notes.append("the direction that the file states is overridden")
            stated = options.directed
        if isinstance(stated, np.ndarray):
            mutual = sp.coo_array(assemble(*(x[~stated] for x in edges), self.names, False, options.rates)[0])  # type: ignore[call-arg]
            edges = tuple(np.append(x[stated], y) for x, y in zip(edges, (*mutual.coords, mutual.data)))  # type: ignore[assignment]
            notes.append("it mixes directed and undirected edges")
            stated = True
        return build(*edges, self.names, stated, options.rates, notes)

    def _refuse_by_column(self) -> None:
        def sums_to(total: int, ends: np.ndarray) -> bool:
            sums = np.bincount(ends, self.weights.real)
            return bool(np.allclose(sums[sums != 0], total, rtol=0.011))

        is_whole = np.all(self.weights == np.round(self.weights))
        for total in (100,) if is_whole else (1, 100):
            if (
                self.weights.real.min() >= 0
                and sums_to(total, self.targets)
                and not sums_to(total, self.sources)
            ):
                raise InputError(
                    f"The columns of this matrix sum to {total}, and its rows do not, so a column may hold "
                    "the hops from one node. Give ",
                    option("transpose", True),
                    " or ",
                    option("transpose", False),
                    ".",
                )


def indexed(
    sources: Sequence[Sequence[str]], targets: Sequence[Sequence[str]]
) -> tuple[Sequence[str], np.ndarray]:
    """From the blocks of two columns, the labels and the two ends of each edge.

    The labels are in numerical order if all are whole numbers, and else in order of appearance.
    """
    columns = [*sources, *targets]
    if any(isinstance(one, Cells) for one in columns):
        ids = list(itertools.takewhile(lambda numbers: numbers is not None, map(_whole_numbers, columns)))
        if len(ids) == len(columns):
            distinct, codes = index_numbers(np.concatenate(ids))
            check_size(distinct.size, MOST_NODES, "nodes")
            return tuple(map(str, distinct.tolist())), codes.reshape(2, -1)
        names, codes = factorised(columns)
    else:
        positions = collections.defaultdict[str, int](itertools.count().__next__)
        codes = np.fromiter(map(positions.__getitem__, itertools.chain(*columns)), np.int32)
        names = list(positions)
    check_size(len(names), MOST_NODES, "nodes")
    ends, first = codes.reshape(2, -1), np.full(len(names), codes.size, np.int32)
    for side in (0, 1):
        np.minimum.at(first, ends[side], np.arange(side, codes.size, 2, dtype=np.int32))
    order = np.argsort(first)
    if all(map(re.compile(r"-?[0-9]{1,18}").fullmatch, names)):
        order = order[np.argsort(np.array(names, np.int64)[order], kind="stable")]
    return tuple(np.array(names, object)[order].tolist()), np.argsort(order).astype(np.int32)[ends]


def _whole_numbers(cells: Sequence[str]) -> Foreign:
    if isinstance(cells, Cells):
        return cells.whole_numbers()
    return np.array(cells, np.int32) if all(map(re.compile(r"0|[1-9][0-9]{0,8}").fullmatch, cells)) else None


def numbered(count: int, first: int, line: int | None = None) -> tuple[str, ...]:
    check_size(count, MOST_NODES, "nodes", line)
    return tuple(map(str, range(first, first + count)))


def positions_from_one(cells: Sequence[str], lines: np.ndarray, count: int) -> np.ndarray:
    ids = Numbers("node number", ".").parse(cells, lines)
    if (wrong := np.flatnonzero(~((ids >= 1) & (ids <= count) & (ids == np.floor(ids))))).size:
        raise LineError(lines[wrong[0]], f"the node number {cells[wrong[0]]} is not between 1 and {count}.")
    return ids.astype(np.int32) - 1


def truth(word: str | None) -> bool | None:
    return None if word is None else word.strip().lower() in ("1", "true", "directed")


class Declared:
    """Nodes with ids, and edges with attributes that refer to them, as in GML and GraphML."""

    def __init__(self, options: Options, keeps_ids: bool = False):
        """With `keeps_ids`, an id names its node too."""
        self.ids, self._keeps_ids = dict[str, int](), keeps_ids
        self._options, self._labels = options, list[str]()
        self._edges: list[tuple[int, str, str, bool | None]] = []
        self._values: dict[str, dict[int, str]] = {name: {} for name in options.weight_names()}
        self._attributes: set[str] = set()

    def add_node(self, line: int, identity: str | None, label: str | None) -> None:
        if identity is None or identity in self.ids:
            raise LineError(
                line, "a node has no id." if identity is None else f"the id {identity!r} is used twice."
            )
        self.ids[identity] = len(self._labels)
        self._labels.append(label or identity)

    def add_edge(
        self, line: int, ends: dict[str, str], values: dict[str, str], directed: bool | None = None
    ) -> None:
        if "source" not in ends or "target" not in ends:
            raise LineError(line, "an edge needs a source and a target.")
        self._attributes.update(values)
        for name in self._values.keys() & values.keys():
            self._values[name][len(self._edges)] = values[name]
        self._edges.append((line, ends["source"], ends["target"], directed))

    def listing(self, directed: bool | None) -> Listing:
        for line, source, target, _ in self._edges:
            for end in (source, target):
                if end not in self.ids:
                    raise LineError(line, f"an edge names the node {end!r}, which is not declared.")
        sources, targets = (
            np.array([self.ids[str(edge[side])] for edge in self._edges], np.int32) for side in (1, 2)
        )
        stated: bool | np.ndarray | None = directed
        if any(edge[3] is not None for edge in self._edges):
            stated = np.array([bool(directed) if edge[3] is None else edge[3] for edge in self._edges])
        name = next((name for name, given in self._values.items() if given), None)
        weights, ids = self._weights(name, sources == targets), self.ids if self._keeps_ids else {}
        return Listing(tuple(self._labels), sources, targets, weights, stated, False, name or "", ids)

    def _weights(self, name: str | None, loops: np.ndarray) -> np.ndarray:
        options = self._options
        if unused := sorted(
            self._attributes - {name, "id", "label", "key", "source", "target", "edgelabel", "directed"}
        ):
            options.notes.append(f"not used: {', '.join(unused[:8])} (see --weight)")
        if name is None:
            if options.weight not in (None, NONE):
                raise InputError(
                    f"No edge has the attribute {options.weight!r}. They have {sorted(self._attributes)}."
                )
            options.notes.append("no weights")
            return np.ones(loops.size)
        given = self._values[name]
        options.notes.append(
            f"weights from {name!r}"
            + (f", and 1 for the {loops.size - len(given)} edges without" if len(given) < loops.size else "")
        )
        cells = [given.get(edge, "1").strip() for edge in range(loops.size)]
        lines = np.array([edge[0] for edge in self._edges])
        return Numbers("weight", options.spelling.decimal).non_negative(cells, lines, loops & options.rates)
