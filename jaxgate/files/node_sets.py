"""Sets of nodes: a list of labels, a table of them, a mask, or a PATHSAMPLE min.A or min.B."""

import csv
import re
from pathlib import Path

import numpy as np

from ..base.errors import InputError, warn
from ..inputs.grid import on_nodes
from ..inputs.headings import (
    INDEX_NAMES,
    NODE_NAMES,
    NODE_ROLES,
    PROBABILITY_NAMES,
    WEIGHT_NAMES,
    columns_named,
    plain_name,
    title,
    unused_note,
)
from ..inputs.labels import Labels
from ..inputs.matching import Keys, distinct_positions
from .delimiters import COMMENT, tidy
from .numbers import is_number, without_float_spelling
from .recognise import Arrays, open_content
from .source import PathLike, naming
from .table import Spelling

Rows = list[list[str]]
# What R, MATLAB, pandas and Polars call a column that has no name.
_MADE_UP_NAMES = ("x", "v1", "var1", "column0", "column1", "value", "values")
_MASK_NAMES = ("mask", "flag", "selected", *(f"is{role}" for role in NODE_ROLES))
_VALUE_NAMES = (*WEIGHT_NAMES, *PROBABILITY_NAMES, "0")
_FLAGS = {"1": True, "0": False, "true": True, "false": False, "yes": True, "no": False}
_FLAGS |= {"t": True, "f": False}
_DELIMITERS = "\t;,|"
_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)")  # As NumPy shows one in a list.
_PLACE = re.compile(r"^\s*\[\d+\]\s+(?=\S)")  # R prints this before each line of a vector.


def read_labels(path: PathLike, labels: Labels | None, notes: list[str]) -> list[str]:
    """Read a set of the nodes with these `labels`, or of the sites of the line."""
    with naming(path):
        content = open_content(path, Spelling(), "nodes", notes).data
        reader = _Reader(path, labels, notes)
        if isinstance(content, str):
            rows = reader.rows_of(content)
        elif isinstance(content, dict):
            rows = _rows_of_array(content, labels)
        else:
            rows = [row.cells for row in content.rows()]
        rows = [[as_label(cell, labels) for cell in row] for row in rows]
        if re.match(r"min\.[ab]\b", Path(path).name, re.I):
            chosen = _without_count([cell for row in rows for cell in row if cell])
        else:
            chosen = reader.chosen(rows) if rows else []
        if not chosen:
            raise InputError("It lists no node.")
        return list(dict.fromkeys(chosen))


def as_label(cell: str, labels: Labels | None) -> str:
    """Read 1.3e+01 as the label 13, unless it is one of the `labels` itself."""
    return cell if labels is not None and labels.knows(cell) else without_float_spelling([cell])[0]


class _Reader:
    """What is a label of the network is never taken for a heading or a flag, so each step asks it."""

    def __init__(self, path: PathLike, labels: Labels | None, notes: list[str]):
        self._path = path
        self._labels = labels
        self._notes = notes
        self._has_delimiters = True  # Where only spaces part the cells, a heading may be several words.

    def _knows(self, text: str) -> bool:
        return bool(re.fullmatch(r"[+-]?\d+", text)) if self._labels is None else self._labels.knows(text)

    def _caution(self, note: str) -> None:
        """Warn of a reading that may well be wrong."""
        warn(f"Check how {self._path} was read: {note}.")

    def rows_of(self, text: str) -> Rows:
        """A line is one label if the network has it, and otherwise several."""
        lines = [line for line in text.splitlines() if self._knows(line.strip()) or not COMMENT.match(line)]
        lines = [line for line in lines if line.strip() and not re.fullmatch(r'"?sep=."?', line)]
        # Under the empty heading of an index, 0,13 is two cells even on a lattice.
        has_index = bool(lines) and bool(re.match(r'("")?[,;\t]\S', lines[0]))
        self._has_delimiters = any(mark in line for line in lines for mark in _DELIMITERS)
        rows = []
        for line in lines:
            is_one = self._knows(line.strip()) and not has_index
            rows.append([line.strip()] if is_one else self._cells(line))
        return [row for row in rows if row]

    def _cells(self, line: str) -> list[str]:
        line = _PLACE.sub("", line)
        if re.fullmatch(r"\s*-?\d,\d+[eE][+-]\d+\s*", line):
            return [line.strip().replace(",", ".")]
        delimiter = next((mark for mark in _DELIMITERS if mark in line), " ")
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
            header = _with_index(header, body)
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
        if widths == {2} and len(body) > 1:
            self._caution("both columns are taken as nodes. If only one is, head it `node`")
        elif widths == {1} and not header and len(cells) > 1 and cells[0] == "0":
            is_table = ".csv" in Path(self._path).name.lower()
            say = self._caution if is_table else self._notes.append
            say("the first 0 is taken as a node, though pandas writes such a heading. Head the list `node`")
        return cells

    def _parted(self, rows: Rows) -> tuple[list[str], Rows]:
        """The headings and the rows below them. A mistyped first label must not pass for a heading."""
        first = rows[0]
        if self._is_made_by_pandas(first, rows[1:]):
            return first, rows[1:]
        known = [any(self._knows(cell) or _is_value(cell) for cell in row) for row in rows[:30]]
        count = known.index(True) if any(known) else 0
        if count == 0:
            return [], rows
        named = [row for row in range(count) if columns_named(rows[row], (*NODE_NAMES, *_MADE_UP_NAMES))]
        if not named and not (count == 1 and self._stands_out(first, rows[1:])):
            return [], rows
        place = named[-1] if named else 0
        header = rows[place]
        body = rows[place + 1 :]
        self._notes.append(f"{' '.join(header).strip()!r} is taken as a heading")
        is_phrase = not self._has_delimiters and all(len(row) == 1 for row in body)
        return [" ".join(header)] if is_phrase else header, body

    def _stands_out(self, first: list[str], below: Rows) -> bool:
        """Whether a row of words stands over numbers or flags, among which it cannot be a label."""
        if any(map(_is_failed_number, first)) or not all(any(map(_is_value, row)) for row in below):
            return False
        has_words = self._labels is not None and not all(is_number(str(x)) for x in self._labels.names)
        return not has_words or len(first) > 1 or self._is_mask([cell for row in below for cell in row])

    def _is_made_by_pandas(self, first: list[str], below: Rows) -> bool:
        """Whether the first row has the heading of an index, or the 0 that heads a column with no name."""
        if not below:
            return False
        widths = {len(row) for row in below}
        if len(first) > 1:
            is_index = plain_name(first[0]) in INDEX_NAMES and not self._knows(first[0])
            return is_index and widths == {len(first)} and all(row[0] for row in below)
        if first != ["0"]:
            return False
        firsts = [row[0] for row in below]
        if widths == {2}:
            return _counts_up(firsts)
        # Among numbers a 0 may be a node, or a flag. Among words it is neither.
        return not any(map(is_number, firsts)) and (_are_flags(firsts) or not self._knows("0"))

    def _from_table(self, header: list[str], rows: Rows) -> list[str]:
        """One column holds the nodes, and another may mark those that are meant."""
        if any(len(row) > len(header) for row in rows):
            raise InputError(f"A row has more cells than the {len(header)} headings.")
        columns = [["".join(row[place : place + 1]) for row in rows] for place in range(len(header))]
        columns = list(map(_ticks_as_flags, header, columns))
        index = columns_named(header, INDEX_NAMES)
        flags = [k for k, cells in enumerate(columns) if k not in index[:1] and self._marks(header[k], cells)]
        free = [place for place in range(len(header)) if place not in (*index, *flags)]
        nodes = [place for place in free if plain_name(header[place]) in NODE_NAMES]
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
        self._note_unused(header, [place for place in free if place not in nodes])
        if flags:
            self._check_mask(header[flags[0]], columns[flags[0]])
            return self._marked(columns[nodes[0]], columns[flags[0]])
        return [cell for cell in columns[nodes[0]] if cell]

    def _note_unused(self, header: list[str], unused: list[int]) -> None:
        self._notes += unused_note(header, unused, "docs/files.md")
        if set(unused) & set(columns_named(header, _VALUE_NAMES)):
            self._caution("every node in it counts alike, and the numbers beside them are not used")

    def _check_mask(self, heading: str, cells: list[str]) -> None:
        """Beside only some of the nodes, 0s and 1s may be a group or a degree."""
        is_named = plain_name(heading) in ("", *_MASK_NAMES, *NODE_NAMES, *_MADE_UP_NAMES, *_VALUE_NAMES)
        has_every_node = self._labels is not None and len(cells) == len(self._labels)
        if not (is_named or has_every_node or all(_FLAGS[cell.casefold()] for cell in cells)):
            raise InputError(
                f"The column {heading!r} may be a mask of the nodes, or only tell of them. Head it `mask`, "
                "or remove it."
            )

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
        say = self._caution if all(map(self._knows, firsts)) else self._notes.append
        say("the first column counts the rows, and is taken as an index")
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
                "nodes, name each once.",
                " If its first 0 is a heading, remove that." if flags.size == len(labels) + 1 else "",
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


def _is_failed_number(cell: str) -> bool:
    """Whether it is a mistyped number, or what a program writes in place of one."""
    is_mistyped = any(map(str.isdigit, cell)) and (sum(map(str.isalpha, cell)) <= 1 or " " in cell)
    return is_mistyped or cell.startswith("#") or plain_name(cell.replace("/", "")) in ("na", "none", "null")


def _with_index(header: list[str], rows: Rows) -> list[str]:
    """The headings, with an empty one for the column that has none. R gives its row names none."""
    is_one_list = len(header) == len(rows) == 1 and not columns_named(header, (*_MADE_UP_NAMES, "0"))
    if is_one_list:
        return header
    is_first_an_index = _counts_up([row[0] for row in rows])
    is_last_an_index = _counts_up([row[-1] for row in rows])
    if is_first_an_index or (columns_named(header, _MADE_UP_NAMES) and not is_last_an_index):
        return ["", *header]
    if is_last_an_index:
        return [*header, ""]
    raise InputError("The rows have one cell more than the headings. Give each column a heading.")


def _ticks_as_flags(heading: str, cells: list[str]) -> list[str]:
    """People tick the rows that they mean, and leave the others blank."""
    are_ticks = "" in cells and all(cell.casefold() in ("", "x", "1", "true", "yes") for cell in cells)
    if are_ticks and (any(cells) or plain_name(heading) in _MASK_NAMES):
        return ["true" if cell else "false" for cell in cells]
    return cells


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


def _rows_of_array(arrays: Arrays, labels: Labels | None) -> Rows:
    array = next(iter(arrays.values()))
    if labels is not None and isinstance(array, np.ndarray) and np.isin(array, (0, 1)).all():
        array = on_nodes(labels, array)
    if len(arrays) > 1 or not isinstance(array, np.ndarray) or np.squeeze(array).ndim > 1:
        raise InputError(
            "A set of nodes needs one array with one axis: the labels, or a mask. On a grid, a mask may "
            "have its shape."
        )
    return [[str(entry)] for entry in array.ravel().tolist()]
