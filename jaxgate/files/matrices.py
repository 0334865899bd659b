"""Adjacency matrices: as a table, in Matrix Market, and as NumPy or SciPy arrays."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from ..base.errors import InputError, option
from ..base.types import Foreign
from ..inputs.headings import NONE, TOTAL_NAMES, plain_name
from ..model.edges import Listing
from ..model.labelled_matrices import are_unnamed, joined_labels, matched_columns, respelled
from ..model.listings import index_numbers
from .delimiters import BLANKS
from .edge_layout import body_of, counts_rows
from .listing import TRAJECTORY_HINT, ListingOptions, numbered, positions_from_one
from .numbers import UNCALCULATED, Numbers, is_number, is_whole
from .source import MOST_NODES, MOST_ROWS, LineError, check_size
from .table import HEAD_ROWS, Row, Spelling, Table, TextTable

# What people write on the diagonal.
_NOTHING = {"", "-", "--", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none", "x", "*", "."}
_ERROR = re.compile(r"#[A-Z/0]+[!?]|Err:\d+")  # Of a spreadsheet.
_POTENTIAL_HINT = (" For energies on a grid, give ", option("format", "potential"), ".")


def is_entry(cell: str) -> bool:
    return (
        is_number(cell) or cell.casefold() in _NOTHING or cell == UNCALCULATED or bool(_ERROR.fullmatch(cell))
    )


def are_entries(cells: Sequence[str]) -> bool:
    """One bad cell among many does not make a matrix something else."""
    return sum(not is_entry(cell) for cell in cells) <= (len(cells) >= 4)


def is_cross_tabulation(rows: list[str], columns: list[str]) -> bool:
    """One has no row for a node that is never left, and no column for a node that is never entered."""
    if len(set(rows)) < len(rows) or len(rows) < 2 or are_unnamed(columns, len(columns)):
        return False
    shared = set(rows) & set(respelled(columns, rows))
    return 2 * len(shared) >= min(len(rows), len(columns))


def _has_numbered_axes(top: Row, below: list[Row]) -> bool:
    """Whether the only blank is the corner, with distinct whole numbers beside it and below it."""
    axes = top.cells[1:], [row.cells[0] for row in below]
    are_numbers = all(all(map(is_whole, axis)) and len(set(axis)) == len(axis) for axis in axes)
    return top.cells[0] == "" and are_numbers and not any("" in row.cells for row in below)


def matrix_parts(table: Table) -> tuple[Row | None, list[Row], bool]:
    """The row of labels if there is one, the first rows of numbers, and whether those begin with a label."""
    for place, row in enumerate(table.head[:30] if table.spelling.header is not False else ()):
        below = table.head[place + 1 :]
        firsts = [later.cells[0] for later in below]
        width = max((len(later.cells) for later in below), default=0)
        for labels in (row.cells[1:], row.cells):
            textual = not all(map(is_number, row.cells)) or len(row.cells) < width or table.spelling.header
            fits = len(below) == len(labels) or HEAD_ROWS == len(table.head) <= len(labels) + place + 1
            is_square = fits and set(firsts) <= set(respelled(labels, firsts))
            has_corner = labels is not row.cells and width == len(row.cells) and not is_number(row.cells[0])
            is_crossed = has_corner and row.cells[0] not in firsts and is_cross_tabulation(firsts, labels)
            is_numbered = fits and has_corner and _has_numbered_axes(row, below)
            if (
                len(labels) > 1
                and ((textual and (is_square or is_crossed)) or is_numbered)
                and len(set(firsts)) > 1
                and are_entries([cell for later in below for cell in later.cells[1:]])
                and (row.cells[0] == "" or labels is not row.cells or width > len(labels))
            ):
                return Row(row.line, labels), below, True
    first, *rest = rows = body_of(table)
    above = [row for row in table.head if row.line < first.line][-1:]
    is_named = (
        table.width == len(rows) + 1
        or HEAD_ROWS == len(table.head) <= table.width
        or counts_rows(rows, table)
    )
    if table.spelling.header is not False and above and len(above[0].cells) + 1 == table.width and is_named:
        return above[0], rows, True
    # Pandas numbers the columns that have no names.
    is_numbered = first.cells == ["", *map(str, range(table.width - 1))] and table.width != len(rows)
    numeric = all(map(is_entry, first.cells[1:])) and not is_numbered
    is_no_list = (
        table.width > 3
        or all("." in row.cells[0] for row in rest)
        or (table.width == 3 and rows[-1].cells[-1] == "0")
    )
    counts_up = first.cells in (list(map(str, range(start, start + table.width))) for start in (0, 1))
    if table.spelling.header or (
        table.spelling.header is None
        and rest
        and (not numeric or (counts_up and len(rest) == table.width and is_no_list))
    ):
        labelled = (
            bool(table.spelling.row_names)
            or first.cells[0] == ""
            or not all(is_entry(row.cells[0]) for row in rest)
        )
        return Row(first.line, first.cells[int(labelled) :]), rest, labelled
    return (
        None,
        rows,
        bool(table.spelling.row_names)
        or not any(is_number(row.cells[0]) or not row.cells[0] for row in rows),
    )


def could_be_edges(values: np.ndarray) -> bool:
    ends = values[:, :2]
    return len(values) in (2, 3) and bool(
        np.all((ends >= 0) & (ends == np.floor(ends))) and np.all(values[:, 2:] > 0)
    )


def is_square_a_matrix(values: np.ndarray) -> bool:
    """True, unless it could be a list of other edges."""
    if could_be_edges(values) and values.tolist() != [[0, 1], [1, 0]]:
        raise InputError(
            f"These {len(values)} rows could be edges or a matrix. Give ",
            option("format", "edges"),
            " or ",
            option("format", "matrix"),
            ".",
        )
    return True


def dense_listing(
    rows: Iterable[Row],
    height: int | None,
    width: int,
    numbers: Numbers,
    rates: bool | None,
    diagonal_at: Callable[[], int | None] = lambda: None,
) -> tuple[np.ndarray, ...]:
    """The sources, targets and weights of the entries that are not 0.

    A `height` of None allows any number of rows. `rates` is None where the matrix has no diagonal.
    `diagonal_at` gives the column of the latest row's own node, where labels tell it.
    """
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    line = 1
    for source, (line, cells) in enumerate(rows):
        if len(cells) > width or source == height:
            raise LineError(
                line,
                f"the matrix is not square: it has {width} "
                f"{'columns but more rows' if source == height else 'nodes but a longer row'}. "
                "If these are edges, give ",
                option("format", "edges"),
                " and ",
                option("weight"),
                ".",
            )
        if len(cells) < width:
            raise LineError(line, f"this row has {len(cells)} of {width} entries. Is the file truncated?")
        own = diagonal_at()
        diagonal = (np.arange(width) == (source if own is None else own)) & (rates is not None)
        cells = [
            "0" if not cell or (on_it and cell.casefold() in _NOTHING) else cell
            for cell, on_it in zip(cells, diagonal)
        ]
        values = numbers.weights(cells, np.full(width, line), diagonal, bool(rates))
        targets = np.flatnonzero(values)
        found.append((np.full(targets.size, source), targets, values[targets]))
    if len(found) - 1 < (height or 0):
        raise LineError(
            line,
            f"the matrix is truncated or not square: it has {width} columns but {len(found) - 1} rows.",
            f" {TRAJECTORY_HINT}" if len(found) == 2 else "",
        )
    return tuple(map(np.concatenate, zip(*found)))


def read_text_matrix(table: Table, options: ListingOptions) -> Listing:
    header, head, labelled = matrix_parts(table)
    if not head:
        raise InputError("The matrix has no rows.")
    size = len(header.cells) if header else max(len(row.cells) for row in head) - labelled
    # Trailing zeros may be blank only where other zeros are.
    sparse = table.delimiter != BLANKS and any("" in row.cells for row in head)
    row_labels: list[str] = []

    def rows() -> Iterable[Row]:
        for line, cells in itertools.dropwhile(lambda row: row.line < head[0].line, table.rows()):
            row_labels.extend(cells[: int(labelled)])
            entries = cells[int(labelled) :]
            yield Row(line, entries + [""] * (size - len(entries)) if sparse else entries)

    columns = _columns_by_row_label(table, header, head) if header and labelled else None
    numbers = table.numbers("rate" if options.rates else "weight")
    sources, targets, weights = dense_listing(
        rows(),
        None if columns else size,
        size,
        numbers,
        options.rates,
        lambda: _place_of(row_labels, columns),
    )
    names: Sequence[str] = tuple(row_labels or (header.cells if header else numbered(size, 0)))
    nodes = matched_columns(header.cells, row_labels, options) if header and labelled else row_labels
    if header and nodes != row_labels:
        names = _crossed_labels(row_labels, Row(header.line, nodes), options)
        position = dict(zip(names, range(len(names))))
        sources = np.array([position[label] for label in row_labels])[sources]
        targets = np.array([position[label] for label in nodes])[targets]
    titles = sum(row.line < (header or head[0]).line for row in table.head)
    if titles:
        options.notes.append(f"{titles} lines above the matrix taken as a title")
    if sparse:
        options.notes.append("blank cells are 0")
    diagonal = ["".join(row.cells[k + labelled :][:1]) for k, row in enumerate(head)]
    if any(cell and cell.casefold() in _NOTHING for cell in diagonal):
        options.notes.append("the marks on the diagonal are taken as 0")
    options.notes.append(
        f"{'columns' if options.transpose else 'rows'} are sources"
        + (", numbered from 0" if not header and not labelled else "")
    )
    spellings = [cell for row in head[:20] for cell in row.cells[int(labelled) :][:100]]
    return Listing(names, sources, targets, weights, is_matrix=True, spellings=spellings)


def _columns_by_row_label(table: Table, header: Row, head: list[Row]) -> list[str] | None:
    """The headings as the rows spell them, or None if they are not the labels of rows."""
    firsts = [row.cells[0] for row in head]
    if set(firsts) <= set(header.cells):
        return header.cells
    firsts = [row.cells[0] for row in table.rows() if row.line >= head[0].line]
    columns = respelled(header.cells, firsts)
    is_made_up = set(columns) != set(firsts) and are_unnamed(header.cells, len(firsts))
    return columns if set(columns) & set(firsts) and not is_made_up else None


def _place_of(row_labels: list[str], columns: list[str] | None) -> int | None:
    """The column that has the label of the latest row, or -1."""
    if columns is None:
        return None
    row = len(row_labels) - 1
    if columns[row : row + 1] == row_labels[-1:]:
        return row
    return columns.index(row_labels[-1]) if row_labels[-1] in columns else -1


def _crossed_labels(rows: list[str], header: Row, options: ListingOptions) -> Sequence[str]:
    columns = header.cells
    shared = set(rows) & set(columns)
    is_distinct = len(set(rows)) == len(rows) and len(set(columns)) == len(columns)
    if not is_distinct or 2 * len(shared) < min(len(rows), len(columns)):
        example = next((f", such as {label!r}," for label in columns if label not in shared), "")
        raise LineError(header.line, f"the labels of the columns{example} are not those of the rows.")
    missing = [label for label in columns[len(rows) :] if plain_name(label) not in TOTAL_NAMES]
    if missing and rows == columns[: len(rows)]:
        if len(missing) > max(1, len(rows) // 2):
            cause = f"the matrix is truncated: it has {len(columns)} columns but {len(rows)} rows."
            raise LineError(header.line, cause)
        options.caution(
            f"it ends before the row of {missing[0]!r}, which is right unless the file is truncated"
        )
    return joined_labels(rows, columns, options)


def read_matrix_market(text: str, options: ListingOptions) -> Listing:
    """SciPy's reader takes 1,5 for 1, and refuses comments among the entries."""
    banner = re.match(
        r"\s*%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+"
        r"(real|double|(?:unsigned-)?integer|pattern)\s+(general|symmetric)\s",
        text,
        re.I,
    )
    if not banner:
        raise LineError(
            1,
            "a network needs a Matrix Market matrix that is real, integer or pattern, "
            "and general or symmetric.",
        )
    storage, field, symmetry = map(str.lower, banner.groups())
    table = TextTable(text, Spelling(delimiter=BLANKS, decimal=options.spelling.decimal))
    line, sizes = table.head[0]
    if len(sizes) != (2 if storage == "array" else 3) or not all(
        is_whole(size) and len(size) < 100 for size in sizes
    ):
        raise LineError(line, "the sizes of the matrix should stand here.")
    if int(sizes[0]) != int(sizes[1]):
        raise LineError(line, f"the matrix must be square, but is {sizes[0]} by {sizes[1]}.")
    size = int(sizes[0])
    check_size(size, MOST_NODES, "nodes", line)
    expected = (
        int(sizes[2]) if storage != "array" else size**2 if symmetry == "general" else size * (size + 1) // 2
    )
    check_size(expected, MOST_ROWS, "entries", line)
    numbers = table.numbers("weight")
    found = [(np.zeros(0, int),) * 3]
    count = 0
    for block in table.blocks(line + 1):
        line = block.lines[-1]
        place = np.arange(count, count + block.lines.size)
        count = count + block.lines.size
        width = 1 if storage == "array" else 2 if field == "pattern" else 3
        block.refuse_wider(width, options.notes, "The banner does not allow them.")
        if count > expected:
            raise LineError(
                block.lines[expected - count],
                f"there are more than the {expected} entries that the header counts.",
            )
        if storage == "coordinate":
            sources, targets = (positions_from_one(block.column(side), block.lines, size) for side in (0, 1))
        else:
            skipped = np.arange(size) * (symmetry == "symmetric")
            starts = np.cumsum(size - skipped) - (size - skipped)
            targets = np.searchsorted(starts, place, "right") - 1
            sources = place - starts[targets] + skipped[targets]
        cells = block.column(2 * (storage == "coordinate"))
        signed = sources == targets
        found.append(
            (
                sources,
                targets,
                np.ones(place.size)
                if field == "pattern"
                else numbers.weights(cells, block.lines, signed, options.rates),
            )
        )
    if count < expected:
        raise LineError(line, f"the file is truncated: it ends after {count} of {expected} entries.")
    sources, targets, weights = map(np.concatenate, zip(*found))
    if symmetry == "symmetric" and options.directed:
        options.notes.append("it is symmetric, so each edge goes both ways")
        apart = sources != targets
        sources, targets, weights = (
            np.append(sources, targets[apart]),
            np.append(targets, sources[apart]),
            np.append(weights, weights[apart]),
        )
    stated = None if symmetry == "general" or options.directed else False
    return Listing(numbered(size, 1), sources, targets, weights, stated, is_matrix=stated is None)


def read_arrays(arrays: dict[str, Foreign], options: ListingOptions, first: int) -> Listing:
    """What `scipy.sparse.save_npz` wrote, or the one matrix among some arrays. Nodes count from `first`."""
    if {"format", "shape", "data"} <= arrays.keys():
        return _sparse_listing(_saved_sparse(arrays), first)
    tables = [name for name, x in arrays.items() if len(arrays) == 1 or (x.ndim == 2 and min(x.shape) > 1)]
    if len(tables) != 1:
        raise InputError(
            f"It must hold one matrix, but has {(tables or list(arrays))[:8]}. Choose one with ",
            option("sheet"),
            ".",
        )
    array = arrays[tables[0]]
    if len(arrays) > 1:
        options.notes.append(
            f"from {tables[0]!r}, and not from {[x for x in arrays if x != tables[0]][:8]} (see --sheet)"
        )
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"A network needs a 2D array of real numbers, not {array.dtype} of shape {array.shape}.",
            f" {TRAJECTORY_HINT}" if array.ndim == 1 else "",
            *_POTENTIAL_HINT,
        )
    if sp.issparse(array):
        return _sparse_listing(array, first)
    if (
        array.shape[0] == array.shape[1]
        and options.format != "edges"
        and (options.format == "matrix" or is_square_a_matrix(array))
    ):
        blank = np.flatnonzero(np.isnan(array.diagonal()))
        if blank.size:
            array[blank, blank] = 0
            options.notes.append("NaN on the diagonal is taken as 0")
        return _sparse_listing(sp.coo_array(array.astype(float)), first)
    if array.shape[1] not in (2, 3) or not np.all(
        (np.abs(array[:, :2]) < 2**53) & (array[:, :2] == np.floor(array[:, :2]))
    ):
        raise InputError(
            f"An array of shape {array.shape} is neither a square matrix nor rows of source, target "
            "and weight.",
            f" {TRAJECTORY_HINT}" if 1 in array.shape else "",
            *_POTENTIAL_HINT,
        )
    names, ends = index_numbers(array[:, :2].astype(np.int64))
    options.notes.append("its rows are edges")
    is_weighted = array.shape[1] == 3 and options.weight != NONE
    weights = array[:, 2].astype(float) if is_weighted else np.ones(len(array))
    return Listing(tuple(map(str, names.tolist())), ends[:, 0], ends[:, 1], weights)


def _sparse_listing(matrix: Foreign, first: int) -> Listing:
    try:
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"it must be square, but is {matrix.shape[0]} by {matrix.shape[1]}")
        names = numbered(matrix.shape[0], first)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        matrix = matrix.tocoo()
        weights = matrix.data.astype(np.result_type(matrix.data, float))
    except (ValueError, TypeError) as error:
        raise InputError(f"The sparse matrix cannot be used: {str(error).rstrip('.')}.") from None
    return Listing(names, matrix.row, matrix.col, weights, is_matrix=True)


def _saved_sparse(arrays: dict[str, np.ndarray]) -> Foreign:
    """`load_npz` would allocate whatever the file claims."""
    try:
        shape = tuple(map(int, arrays["shape"]))
        kind = str(arrays["format"].astype(str))
        check_size(max(shape), MOST_NODES, "nodes")
        if kind == "coo":
            parts: list[object] = [
                tuple(arrays["coords"]) if "coords" in arrays else (arrays["row"], arrays["col"])
            ]
        else:
            parts = [arrays["offsets"]] if kind == "dia" else [arrays["indices"], arrays["indptr"]]
        return getattr(sp, f"{kind}_array")((arrays["data"], *parts), shape=shape[:1] + shape[-1:])
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"The sparse matrix cannot be used: {str(error).rstrip('.')}.") from None
