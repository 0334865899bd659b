"""From the cells or the declarations of a file to its `Listing`."""

import collections
import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np

from ..base.errors import InputError
from ..base.types import Foreign
from ..inputs.headings import NONE, plain_name, weight_attributes, weight_names
from ..model.edges import Listing, Reading
from ..model.listings import index_numbers
from .cells import Cells, factorised, in_threads
from .numbers import Numbers
from .source import MOST_NODES, LineError, check_size
from .table import Spelling

TRAJECTORY_HINT = (
    "A trajectory of states is not yet a network: count its steps first, as with "
    "pandas.crosstab(states[:-1], states[1:])."
)
_STRUCTURAL = ("id", "label", "key", "source", "target", "edgelabel", "directed")


@dataclasses.dataclass(frozen=True, kw_only=True)
class ListingOptions(Reading):
    spelling: Spelling
    format: str | None = None

    def weight_names(self) -> tuple[str, ...]:
        return weight_names(self.weight, self.rates)


def indexed(
    sources: Sequence[Sequence[str]], targets: Sequence[Sequence[str]]
) -> tuple[Sequence[str], np.ndarray]:
    """From the blocks of two columns, the labels and the two ends of each edge.

    The labels are in numerical order if all are whole numbers, and else in order of appearance.
    """
    columns = [*sources, *targets]
    if any(isinstance(one, Cells) for one in columns):
        ids = in_threads(_whole_numbers, columns) if _whole_numbers(columns[0]) is not None else []
        if ids and all(numbers is not None for numbers in ids):
            distinct, codes = index_numbers(np.concatenate(ids))
            check_size(distinct.size, MOST_NODES, "nodes")
            return tuple(map(str, distinct.tolist())), codes.reshape(2, -1)
        names, codes = factorised(columns)
    else:
        positions = collections.defaultdict[str, int](itertools.count().__next__)
        codes = np.fromiter(map(positions.__getitem__, itertools.chain(*columns)), np.int32)
        names = list(positions)
    check_size(len(names), MOST_NODES, "nodes")
    ends = codes.reshape(2, -1)
    first = np.full(len(names), codes.size, np.int32)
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
    wrong = np.flatnonzero(~((ids >= 1) & (ids <= count) & (ids == np.floor(ids))))
    if wrong.size:
        raise LineError(lines[wrong[0]], f"the node number {cells[wrong[0]]} is not between 1 and {count}.")
    return ids.astype(np.int32) - 1


def truth(word: str | None) -> bool | None:
    return None if word is None else word.strip().lower() in ("1", "true", "directed")


class Declared:
    """Nodes with ids, and edges with attributes that refer to them, as in GML and GraphML."""

    def __init__(self, options: ListingOptions, keeps_ids: bool = False):
        """With `keeps_ids`, an id names its node too."""
        self.ids = dict[str, int]()
        self._keeps_ids = keeps_ids
        self._options = options
        self._labels = list[str]()
        self._edges: list[tuple[int, str, str, bool | None]] = []
        self._values: dict[str, dict[int, str]] = {}  # By each attribute that may hold the weights.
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
        for name in values.keys() - self._attributes:
            self._attributes.add(name)
            if plain_name(name) in self._options.weight_names():
                self._values[name] = {}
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
        spellings = weight_attributes(self._values, self._options.weight, self._options.rates)
        weights = self._weights(spellings, sources == targets)
        ids = self.ids if self._keeps_ids else {}
        return Listing(
            tuple(self._labels), sources, targets, weights, stated, False, "".join(spellings[:1]), ids
        )

    def _weights(self, spellings: list[str], loops: np.ndarray) -> np.ndarray:
        options = self._options
        name = spellings[0] if spellings else None
        unused = sorted(one for one in self._attributes if one != name and plain_name(one) not in _STRUCTURAL)
        if unused:
            options.notes.append(f"not used: {', '.join(unused[:8])} (see --weight)")
        if name is None:
            if options.weight not in (None, NONE):
                raise InputError(
                    f"No edge has the attribute {options.weight!r}. They have {sorted(self._attributes)}."
                )
            options.notes.append("no weights")
            return np.ones(loops.size)
        given = {edge: text for one in reversed(spellings) for edge, text in self._values[one].items()}
        options.notes.append(
            f"weights from {name!r}"
            + (f", and 1 for the {loops.size - len(given)} edges without" if len(given) < loops.size else "")
        )
        cells = [given.get(edge, "1").strip() for edge in range(loops.size)]
        lines = np.array([edge[0] for edge in self._edges])
        return Numbers("weight", options.spelling.decimal).weights(cells, lines, loops, options.rates)
