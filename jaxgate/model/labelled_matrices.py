"""A matrix whose rows and columns have labels of their own, in a file or in a data frame."""

import collections
import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import Argument, InputError, warn
from ..base.types import Foreign, Label
from ..inputs.checks import as_array
from ..inputs.headings import INDEX_NAMES, TOTAL_NAMES, plain_name
from ..inputs.labels import Labels, plain
from ..inputs.matching import in_order, index_of
from .edges import Reading

_MOST_COMPARED = 100  # Each row without a column is compared with each column without a row.
_NEARLY_EQUAL = 0.75  # One slip in a word of four letters passes this ratio of difflib.


class Table(NamedTuple):
    """A square matrix with its rows and columns in one order."""

    matrix: np.ndarray
    labels: Sequence[Label] | None
    is_joined: bool = False  # Whether a node lacked its row or its column.


def are_unnamed(headings: Sequence[Label], count: int) -> bool:
    """Whether they are those that pandas, R or Polars makes up."""
    texts = list(map(str, headings))
    made_up = (("", 0), ("V", 1), ("X", 1), ("column_", 0), ("column_", 1))
    return any(texts == [f"{mark}{first + k}" for k in range(count)] for mark, first in made_up)


def _as_written(label: Label) -> str:
    """The text of a label. That of a whole number has no decimals, however it is stored."""
    text = unicodedata.normalize("NFC", str(label)).strip()
    if re.fullmatch(r"-?\d{1,15}(\.0*|\.\d+[eE]\+\d\d)", text) and float(text) % 1 == 0:
        return str(int(float(text)))
    return text


def _as_r_writes(label: Label) -> str:
    """R makes each heading a valid name of a variable, and leaves the names of rows alone."""
    text = _as_written(label)
    return re.sub(r"[^\w.]", ".", text if re.match(r"[^\W\d_]|\.(?!\d)", text) else f"X{text}")


def _without_style(label: Label) -> str:
    """The text without its case, leading zeros and the marks that join its words. 1.5 is still not 15."""
    text = unicodedata.normalize("NFKC", _as_written(label)).casefold()
    text = re.sub(r"(?<![\d.])0+(?=\d)", "", text)
    return re.sub(r"(?<=[^\W\d_])[\s._-]+(?=[^\W_])|(?<=\d)[\s._-]+(?=[^\W\d_])", "", text)


def respelled(columns: Sequence[Label], rows: Sequence[Label]) -> list[Label]:
    """The labels of the columns, where each that is another spelling of a row's label has become that."""
    labels = list(columns)
    for of_row, of_column in (
        (_as_written, _as_written),
        (_as_r_writes, _as_written),
        (_without_style, _without_style),
    ):
        lone_rows = _by_spelling(set(rows) - set(labels), of_row)
        lone_columns = _by_spelling(set(labels) - set(rows), of_column)
        renamed = {column: lone_rows[text] for text, column in lone_columns.items() if text in lone_rows}
        labels = [renamed.get(label, label) for label in labels]
    return labels


def _by_spelling(labels: set[Label], spell: Callable[[Label], str]) -> dict[str, Label]:
    """Labels that are spelled alike are left out, since neither can claim the spelling."""
    spellings = {label: spell(label) for label in labels}
    counts = collections.Counter(spellings.values())
    return {text: label for label, text in spellings.items() if counts[text] == 1}


def matched_columns(columns: Sequence[Label], rows: Sequence[Label], reading: Reading) -> list[Label]:
    """The node of each column, as the rows name it, with a note or a warning of what that assumes."""
    labels = respelled(columns, rows)
    if set(labels) != set(rows) and are_unnamed(columns, len(rows)):
        say = (
            reading.caution if set(map(_as_written, rows)) & set(map(str, columns)) else reading.notes.append
        )
        say("the columns have no labels of their own, and are taken in the order of the rows")
        return list(rows)
    changed = [(old, new) for old, new in zip(columns, labels) if _as_written(old) != _as_written(new)]
    doubtful = [(old, new) for old, new in changed if _as_written(old) != _as_r_writes(new)]
    if changed:
        say = reading.caution if doubtful else reading.notes.append
        column, row = (doubtful or changed)[0]
        say(f"the labels of columns such as {column!r} are taken for those of rows such as {row!r}")
    return labels


def joined_labels(rows: Sequence[Label], columns: Sequence[Label], reading: Reading) -> tuple[Label, ...]:
    """The nodes of a table that need not have both a row and a column for each, as in a cross-tabulation."""
    known = set(rows)
    sinks = [label for label in columns if label not in known]
    nodes = [label for label in sinks if not _is_total(label)]
    if nodes:
        reading.notes.append(f"no row for {', '.join(map(repr, nodes[:8]))}, so no way out")
        _warn_of_near_matches(rows, columns, nodes, reading)
    return tuple(sorted([*rows, *sinks], key=_is_total))


def _is_total(label: Label) -> bool:
    return plain_name(str(label)) in TOTAL_NAMES


def _warn_of_near_matches(
    rows: Sequence[Label], columns: Sequence[Label], sinks: Sequence[Label], reading: Reading
) -> None:
    """A row with no column and a column with no row are likely one node if they look or lie alike."""
    entered = set(columns)
    sources = [label for label in rows if label not in entered and not _is_total(label)]
    opposite = dict(zip(rows, columns))
    is_in_step = len(rows) == len(columns) and all(opposite[row] == row for row in rows if row in entered)
    for row in sources[:_MOST_COMPARED]:
        for column in sinks[:_MOST_COMPARED]:
            if _look_alike(row, column) or (is_in_step and opposite[row] == column):
                reading.caution(
                    f"the row {row!r} and the column {column!r} are two nodes, since their labels differ"
                )
                return


def _look_alike(row: Label, column: Label) -> bool:
    # R and pandas tell equal headings apart by a number after a point.
    if re.fullmatch(re.escape(_as_r_writes(row)) + r"(\.\d*)?", _as_written(column)):
        return True
    first = _without_style(row)
    second = _without_style(column)
    is_numbered_series = re.sub(r"\d+", "0", first) == re.sub(r"\d+", "0", second)
    if is_numbered_series:
        return first == second
    return difflib.SequenceMatcher(None, first, second).ratio() >= _NEARLY_EQUAL


def frame_matrix(frame: Foreign, reading: Reading) -> Table:
    """The matrix in a frame of pandas or Polars. It has no labels if neither axis has any."""
    rows, columns, cells = _axes(frame)
    matrix = np.asarray(as_array(cells, "The matrix", booleans=True))
    is_square = len(rows) == len(columns)
    if rows == columns:
        return Table(matrix, rows)
    spelled = set(respelled(columns, rows))
    # A cross-tabulation names its axes, so its integers are labels even if they count from 0.
    has_names = hasattr(frame, "iloc") and (frame.index.name, frame.columns.name) != (None, None)
    is_tabulated = has_names and bool(spelled & set(rows))
    has_bare_axis = are_unnamed(rows, len(rows)) or are_unnamed(columns, len(rows))
    if is_square and spelled != set(rows) and has_bare_axis and not is_tabulated:
        return _by_one_axis(matrix, rows, columns, reading)
    if is_tabulated and are_unnamed(columns, len(rows)):
        columns = respelled(columns, rows)
    else:
        columns = matched_columns(columns, rows, reading)
    if not set(rows) & set(columns):
        if is_square:
            reading.caution("no column has one of the labels of the rows, so they are taken in their order")
        return Table(matrix, rows if is_square else None)
    for axis, labels in (("row", rows), ("column", columns)):
        label, count = collections.Counter(labels).most_common(1)[0]
        if count > 1:
            raise InputError(
                f"{count} {axis}s of the frame have the label {label!r}, so it cannot be matched."
            )
    names = joined_labels(rows, columns, reading)
    place = dict(zip(names, range(len(names))))
    joined = np.zeros((len(names), len(names)), matrix.dtype)
    joined[np.ix_([place[label] for label in rows], [place[label] for label in columns])] = matrix
    return Table(joined, names, set(rows) != set(columns))


def _axes(frame: Foreign) -> tuple[list[Label], list[Label], np.ndarray]:
    """The labels of the rows and of the columns, and the cells. The first column may label the rows."""
    columns = list(map(plain, frame.columns))
    rows = frame.index.tolist() if hasattr(frame, "iloc") else list(range(len(frame)))
    cells = np.asarray(frame)
    has_spare_column = len(columns) == len(rows) + 1 > 1 and are_unnamed(rows, len(rows))
    if has_spare_column and (isinstance(cells[0, 0], str) or plain_name(str(columns[0])) in INDEX_NAMES):
        return np.asarray(frame[frame.columns[0]]).tolist(), columns[1:], cells[:, 1:]
    return rows, columns, cells


def _by_one_axis(matrix: np.ndarray, rows: list[Label], columns: list[Label], reading: Reading) -> Table:
    """One axis is only numbered, and follows the other."""
    labels = columns if are_unnamed(rows, len(rows)) else rows
    if are_unnamed(labels, len(labels)):
        return Table(matrix, None)
    if set(map(_as_written, rows)) & set(map(_as_written, columns)):
        reading.caution("one axis of the frame counts from 0, and is taken to have the labels of the other")
    return Table(matrix, labels)


def with_stated_labels(table: Table, stated: Sequence[Label], name: str) -> Table:
    """The table with the labels of the argument `name`. The frame's own reorder it, and others rename it."""
    index = index_of(stated)
    if index and table.labels is not None and set(index.labels) == set(table.labels):
        stated = in_order(stated, Labels(table.labels), name, "row")
    stated = tuple(map(plain, stated))
    if table.labels is not None and len(stated) == len(table.labels):
        order = Labels(table.labels).find_each(stated)
        in_place = np.arange(order.size)
        # A frame that is only numbered has no labels to go by.
        has_labels = not are_unnamed(table.labels, order.size)
        if has_labels and np.array_equal(np.sort(order), in_place) and np.any(order != in_place):
            warn(f"{Argument(name)} has the frame's own labels in another order, and is matched with them.")
            return Table(table.matrix[np.ix_(order, order)], stated)
    return Table(table.matrix, stated)
