"""Sets of nodes: a list of labels, a table of them, a mask, or a PATHSAMPLE min.A or min.B."""

import csv
import re
from pathlib import Path

import numpy as np

from .._errors import InputError
from .._headings import INDEX_NAMES, columns_named, plain_name, title
from .._labels import Labels
from .._matching import Keys, distinct_positions
from .delimiters import COMMENT, tidy
from .numbers import is_number, without_float_spelling
from .recognise import Arrays, open_content
from .source import PathLike, naming
from .table import Spelling

Rows = list[list[str]]
_NODE_NAMES = [
    stem + end
    for stem in ("node", "label", "name", "state", "vertex", "site", "target", "start", "source", "")
    for end in ("", "s", "id", "ids", "node", "nodes", "label", "labels", "name", "names")
    if stem + end != "s" and stem + end
]
# What R, MATLAB, pandas and Polars call a column that has no name.
_MADE_UP_NAMES = ("x", "v1", "var1", "column0", "column1", "value", "values")
_MASK_NAMES = ("mask", "flag", "selected", "istarget", "isstart", "issource")
_FLAGS = {"1": True, "0": False, "true": True, "false": False, "yes": True, "no": False}
_FLAGS |= {"t": True, "f": False}
_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")  # As NumPy shows one in a list.


def read_labels(path: PathLike, labels: Labels | None, notes: list[str]) -> list[str]:
    """Read a set of the nodes with these `labels`, or of the sites of the line."""
    with naming(path):
        content = open_content(path, Spelling(), "nodes", notes).data
        reader = _Reader(labels, notes)
        if isinstance(content, str):
            rows = reader.rows_of(content)
        elif isinstance(content, dict):
            rows = _rows_of_array(content)
        else:
            rows = [row.cells for row in content.rows()]
        rows = [[reader.spelled(cell) for cell in row] for row in rows]
        if re.match(r"min\.[ab]\b", Path(path).name, re.I):
            chosen = _without_count([cell for row in rows for cell in row if cell])
        else:
            chosen = reader.chosen(rows) if rows else []
        if not chosen:
            raise InputError("It lists no node.")
        return list(dict.fromkeys(chosen))


class _Reader:
    """What is a label of the network is never taken for a heading or a flag, so each step asks it."""

    def __init__(self, labels: Labels | None, notes: list[str]):
        self._labels = labels
        self._notes = notes

    def _knows(self, text: str) -> bool:
        return bool(re.fullmatch(r"[+-]?\d+", text)) if self._labels is None else self._labels.knows(text)

    def spelled(self, cell: str) -> str:
        """1.3e+01 is the label 13, unless it is a label itself."""
        return cell if self._knows(cell) else without_float_spelling([cell])[0]

    def rows_of(self, text: str) -> Rows:
        """A line is one label if the network has it, and otherwise several."""
        lines = [line for line in text.splitlines() if self._knows(line.strip()) or not COMMENT.match(line)]
        lines = [line for line in lines if line.strip() and not re.fullmatch(r'"?sep=."?', line)]
        # Under the empty heading of an index, 0,13 is two cells even on a lattice.
        has_index = bool(lines) and bool(re.match(r'("")?[,;\t]\S', lines[0]))
        rows = []
        for line in lines:
            is_one = self._knows(line.strip()) and not has_index
            rows.append([line.strip()] if is_one else self._cells(line))
        return [row for row in rows if row]

    def _cells(self, line: str) -> list[str]:
        delimiter = next((mark for mark in "\t;,|" if mark in line), " ")
        line = _SCALAR.sub(r"\1", line.strip() if delimiter == " " else line)
        cells = tidy(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)))
        # A list may have been printed with its brackets and quotation marks.
        return tidy([cell if self._knows(cell) else cell.strip("[]{}'") for cell in cells])

    def chosen(self, rows: Rows) -> list[str]:
        header, body = self._parted(rows)
        if not body:
            return []
        widths = {len(row) for row in body}
        if header and widths == {len(header) + 1}:
            header = ["", *header]  # R leaves out the heading of its row names.
        if len(header) > 1:
            return self._from_table(header, body)
        if widths == {2} and len(body) > 1:
            indexed = self._from_pairs([row[0] for row in body], [row[1] for row in body])
            if indexed is not None:
                return indexed
        cells = [cell for row in body for cell in row if cell]
        if self._is_mask(cells):
            return self._marked(None, cells)
        if not header:
            self._check_for_count(cells)
        return cells

    def _parted(self, rows: Rows) -> tuple[list[str], Rows]:
        """The headings and the rows below them. A mistyped first label must not pass for a heading."""
        first = rows[0]
        if len(first) == 2 and not first[0] and all(len(row) == 2 and row[0] for row in rows[1:]):
            return first, rows[1:]
        known = [any(self._knows(cell) or _is_value(cell) for cell in row) for row in rows[:30]]
        count = known.index(True) if any(known) else 0
        if count == 0:
            return [], rows
        header = rows[count - 1]
        has_values = all(any(map(_is_value, row)) for row in rows[count:])
        is_named = any(columns_named(header, names) for names in (_NODE_NAMES, _MADE_UP_NAMES))
        has_text = self._labels is not None and not all(is_number(str(x)) for x in self._labels.names)
        if not (is_named or (has_values and (not has_text or len(header) > 1 or _are_flags(rows[count])))):
            return [], rows
        self._notes.append(f"{' '.join(header).strip()!r} is taken as a heading")
        is_phrase = all(len(row) == 1 for row in rows[count:])
        return [" ".join(header)] if is_phrase else header, rows[count:]

    def _from_table(self, header: list[str], rows: Rows) -> list[str]:
        """One column holds the nodes, and another may mark those that are meant."""
        if any(len(row) > len(header) for row in rows):
            raise InputError(f"A row has more cells than the {len(header)} headings.")
        columns = [["".join(row[place : place + 1]) for row in rows] for place in range(len(header))]
        index = columns_named(header, INDEX_NAMES)
        flags = [k for k, cells in enumerate(columns) if k not in index[:1] and self._marks(header[k], cells)]
        free = [place for place in range(len(header)) if place not in (*index, *flags)]
        nodes = [place for place in free if plain_name(header[place]) in _NODE_NAMES]
        if not nodes and index and free and not all(map(self._knows, columns[free[0]])):
            # The index names the nodes, and the columns only tell of them.
            nodes = index[:1] if not _counts_up(columns[index[0]]) else []
        nodes = nodes or free or index[:1]
        if not nodes or len(flags) > 1 or not self._are_alike([columns[place] for place in nodes]):
            raise InputError(
                f"It is not clear which of the columns {header[:8]} lists the nodes, or is their mask. Keep "
                "one called node, and at most one of 0s and 1s."
            )
        self._notes.append(f"nodes from column {title(header, nodes[0])}")
        if flags:
            return self._marked(columns[nodes[0]], columns[flags[0]])
        return [cell for cell in columns[nodes[0]] if cell]

    def _are_alike(self, columns: Rows) -> bool:
        """Whether they name the same nodes, as the Id and the Label of Gephi do."""
        if len(columns) == 1 or self._labels is None:
            return len(columns) == 1
        return len({tuple(self._labels.find_each(cells)) for cells in columns}) == 1

    def _marks(self, heading: str, cells: list[str]) -> bool:
        """Whether a column holds flags, and not the nodes 0 and 1."""
        if not _are_flags(cells):
            return False
        return len(set(cells)) < len(cells) or plain_name(heading) in _MASK_NAMES or not self._knows(cells[0])

    def _from_pairs(self, firsts: list[str], seconds: list[str]) -> list[str] | None:
        """Two columns with no headings may be an index and its values. None if both are nodes."""
        if self._marks("", seconds):
            return self._marked(firsts, seconds)
        if not _counts_up(firsts):
            return None
        if len(firsts) == 2 and all(map(self._knows, firsts)):
            raise InputError(
                f"The first column, {firsts[0]} and {firsts[1]}, may hold nodes or an index. Put one node on "
                "each line."
            )
        self._notes.append("the first column counts the rows, and is taken as an index")
        return seconds

    def _is_mask(self, cells: list[str]) -> bool:
        return _are_flags(cells) and (len(cells) > 2 or not all(map(self._knows, cells)))

    def _marked(self, names: list[str] | None, cells: list[str]) -> list[str]:
        """The nodes whose flags are true. Without `names` the flags are in the order of the network."""
        labels = self._labels
        flags = np.array([_FLAGS[cell.casefold()] for cell in cells])
        if labels is None:
            if names is None:
                raise InputError("This is a mask, which the line cannot take. List the sites.")
            return [name for name, flag in zip(names, flags) if flag]
        if names is None and flags.size != len(labels):
            raise InputError(
                f"This is a mask of {flags.size} entries, but the network has {len(labels)} nodes. To list "
                "nodes, name each once."
            )
        nodes = np.arange(flags.size)
        if names is not None:
            is_counted = names == list(map(str, range(len(labels))))
            keys = Keys(tuple(range(len(labels))), True) if is_counted else Keys(tuple(names))
            nodes = distinct_positions(keys, labels, "The mask", "node")
        self._notes.append("a mask" + (", in the order of the network's nodes" if names is None else ""))
        return [str(labels.distinct(node)) for node in nodes[flags].tolist()]

    def _check_for_count(self, cells: list[str]) -> None:
        if not _begins_with_count(cells):
            if cells[0] == "0" and len(cells) > 1:
                self._notes.append("the first 0 is taken as a node, though pandas writes it as a heading")
            return
        if all(map(str.isdecimal, cells)) and cells != list(map(str, sorted(map(int, cells)))):
            raise InputError(
                f"The first number, {cells[0]}, may be a label or the count of the rest. If it is a count, "
                "name the file min.A or min.B. If it is a label, move it to the end."
            )
        self._notes.append(
            f"the first number, {cells[0]}, is taken as a label; a count needs the name min.A or min.B"
        )


def _are_flags(cells: list[str]) -> bool:
    return all(cell.casefold() in _FLAGS for cell in cells)


def _is_value(cell: str) -> bool:
    return is_number(cell) or _are_flags([cell])


def _counts_up(cells: list[str]) -> bool:
    return any(cells == list(map(str, range(first, first + len(cells)))) for first in (0, 1))


def _begins_with_count(cells: list[str]) -> bool:
    return bool(cells) and cells[0].isdecimal() and int(cells[0]) == len(cells) - 1


def _without_count(cells: list[str]) -> list[str]:
    if not _begins_with_count(cells):
        raise InputError(
            f"It must begin with the number of minima that follow, which is {max(len(cells) - 1, 0)}."
        )
    return cells[1:]


def _rows_of_array(arrays: Arrays) -> Rows:
    array = next(iter(arrays.values()))
    if len(arrays) > 1 or not isinstance(array, np.ndarray) or np.squeeze(array).ndim > 1:
        raise InputError("A set of nodes needs one array with one axis: the labels, or a mask.")
    return [[str(entry)] for entry in array.ravel().tolist()]
