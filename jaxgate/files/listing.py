"""Edges as a file lists them, before the rules for direction and repeats are applied."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from .._errors import InputError
from ..model.edges import assemble
from ..model.network import Network, build, from_square
from .cells import Cells, LabelCache
from .numbers import Numbers
from .source import MOST_NODES, LineError, check_size
from .table import Spelling, plain_name

WEIGHT_NAMES = ("weight", "weights", "rate", "rates", "w", "value", "strength", "count", "probability", "k")
NO_WEIGHT = "none"


@dataclasses.dataclass(frozen=True)
class Options:
    directed: bool | None
    rates: bool
    weight: str | int | None
    spelling: Spelling
    notes: list[str]

    def weight_names(self) -> tuple[str, ...]:
        """In order of preference."""
        if self.weight is not None:
            return () if self.weight == NO_WEIGHT else (plain_name(str(self.weight)),)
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

    def network(self, options: Options) -> Network:
        if self.sources.size == 0:
            raise InputError("The file has no edges. Is it truncated?")
        notes, stated, edges = options.notes, self.directed, (self.sources, self.targets, self.weights)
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


class NodeIndex:
    """Numbers labels in order of appearance."""

    def __init__(self) -> None:
        self.positions: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        self._cache = LabelCache()

    def of_pairs(self, sources: Sequence[str], targets: Sequence[str]) -> np.ndarray:
        both = sources.beside(targets) if isinstance(sources, Cells) and isinstance(targets, Cells) else None
        if both is None or (words := both.words()) is None:
            return self._look_up(itertools.chain.from_iterable(zip(sources, targets))).reshape(-1, 2)
        ends = self._cache.find(words)
        missed = np.flatnonzero(ends < 0)
        ends[missed] = self._look_up(both[missed])
        self._cache.remember(words[missed], ends[missed])
        return ends.reshape(-1, 2)

    def _look_up(self, labels: Iterable[str]) -> np.ndarray:
        found = np.fromiter(map(self.positions.__getitem__, labels), np.int32)
        check_size(len(self.positions), MOST_NODES, "nodes")
        return found

    def ordered(self, ends: np.ndarray) -> tuple[tuple[str, ...], np.ndarray]:
        """The labels and the ends, in numerical order if all labels are whole numbers."""
        names = tuple(self.positions)
        if not all(map(re.compile(r"-?[0-9]{1,18}").fullmatch, names)):
            return names, ends
        order = np.argsort(np.fromiter(map(int, names), np.int64, len(names)), kind="stable")
        return tuple(map(names.__getitem__, order.tolist())), np.argsort(order).astype(np.int32)[ends]


def numbered(count: int, first: int, line: int | None = None) -> tuple[str, ...]:
    check_size(count, MOST_NODES, "nodes", line)
    return tuple(map(str, range(first, first + count)))


def positions_from_one(cells: Sequence[str], lines: np.ndarray, count: int) -> np.ndarray:
    ids = Numbers("node number", ".").parse(cells, lines)
    if (wrong := np.flatnonzero(~((ids >= 1) & (ids <= count) & (ids == np.floor(ids))))).size:
        raise LineError(lines[wrong[0]], f"the node number {cells[wrong[0]]} is not between 1 and {count}.")
    return ids.astype(np.int32) - 1


class Declared:
    """Nodes with ids, and edges with attributes that refer to them, as in GML and GraphML."""

    def __init__(self, options: Options):
        self.ids: dict[str, int] = {}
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
        return Listing(tuple(self._labels), sources, targets, self._weights(sources == targets), stated)

    def _weights(self, loops: np.ndarray) -> np.ndarray:
        options, name = self._options, next((name for name, given in self._values.items() if given), None)
        if name is None:
            if options.weight not in (None, NO_WEIGHT):
                raise InputError(
                    f"No edge has the attribute {options.weight!r}. They have {sorted(self._attributes)}."
                )
            unused = sorted(self._attributes - {"id", "label", "key", "source", "target", "edgelabel"})
            options.notes.append(
                "no weights" + (f" (see --weight for {', '.join(unused)})" if unused else "")
            )
            return np.ones(loops.size)
        given = self._values[name]
        options.notes.append(
            f"weights from {name!r}"
            + (f", and 1 for the {loops.size - len(given)} edges without" if len(given) < loops.size else "")
        )
        cells = [given.get(edge, "1").strip() for edge in range(loops.size)]
        lines = np.array([edge[0] for edge in self._edges])
        return Numbers("weight", options.spelling.decimal).non_negative(cells, lines, loops & options.rates)
