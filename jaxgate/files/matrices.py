"""Adjacency matrices: as a table, in Matrix Market, and as NumPy or SciPy arrays."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp

from .._errors import InputError, option
from ..model.edges import index_numbers
from .delimiters import BLANKS
from .edge_list import body_of, headed_layout, read_preamble
from .listing import Listing, Options, numbered, positions_from_one
from .numbers import Numbers, is_number, is_whole
from .source import MOST_NODES, MOST_ROWS, LineError, check_size
from .table import HEAD_ROWS, Row, Spelling, Table, TextTable


def _parts(table: Table) -> tuple[Row | None, list[Row], bool]:
    """The row of labels if there is one, the first rows of numbers, and whether those begin with a label."""
    for place, row in enumerate(table.head[:30] if table.spelling.header is not False else ()):
        below = table.head[place + 1 :]
        firsts, width = (
            [later.cells[0] for later in below],
            max((len(later.cells) for later in below), default=0),
        )
        for labels in (row.cells[1:], row.cells):
            textual = not all(map(is_number, row.cells)) or len(row.cells) < width or table.spelling.header
            fits = len(below) == len(labels) or HEAD_ROWS == len(table.head) <= len(labels) + place + 1
            if (
                len(labels) > 1
                and textual
                and fits
                and len(set(firsts)) > 1
                and set(firsts) <= set(labels)
                and all(is_number(cell) or not cell for later in below for cell in later.cells[1:])
                and (row.cells[0] == "" or labels is not row.cells or width > len(labels))
            ):
                return Row(row.line, labels), below, True
    first, *rest = rows = body_of(table)
    numeric = all(is_number(cell) or not cell for cell in first.cells[1:])
    counts_up = first.cells in (list(map(str, range(start, start + table.width))) for start in (0, 1))
    if table.spelling.header or (
        table.spelling.header is None
        and rest
        and (not numeric or (counts_up and len(rest) == table.width > 3))
    ):
        labelled = first.cells[0] == "" or not all(
            is_number(row.cells[0]) or not row.cells[0] for row in rest
        )
        return Row(first.line, first.cells[int(labelled) :]), rest, labelled
    return None, rows, not any(is_number(row.cells[0]) or not row.cells[0] for row in rows)


def looks_like_matrix(table: Table, options: Options) -> bool:
    if options.weight is not None or headed_layout(table) or read_preamble(table)[1:] != (None, None):
        return False
    header, rows, labelled = _parts(table)
    if not all(is_number(cell) or not cell for row in rows[:3] for cell in row.cells[int(labelled) :]):
        return False
    if table.width > 3 or (header and labelled and {row.cells[0] for row in rows} <= set(header.cells)):
        return True
    if labelled or {len(row.cells) for row in rows} != {len(rows)} or len(rows) < 2:
        return False
    # Two or three rows of as many numbers could be either.
    values = np.array(
        [
            table.numbers("entry").parse([cell or "0" for cell in row.cells], np.full(len(rows), row.line))
            for row in rows
        ]
    )
    as_edges = all(is_whole(cell) for row in rows for cell in row.cells[:2]) and values[:, 2:].all()
    as_matrix = (
        not values.diagonal().any()
        or (values == values.T).all()
        or any(np.allclose(values.sum(axis=1), total) for total in (0, 1))
    )
    if as_edges and as_matrix and values.tolist() != [[0, 1], [1, 0]]:
        raise InputError(
            f"These {len(rows)} rows could be edges or a matrix. Give ",
            option("format", "edges"),
            " or ",
            option("format", "matrix"),
            ".",
        )
    return not as_edges


def dense_listing(rows: Iterable[Row], size: int, numbers: Numbers, rates: bool) -> tuple[np.ndarray, ...]:
    """The sources, targets and weights of the entries that are not 0."""
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    source, line = -1, 1
    for source, (line, cells) in enumerate(rows):
        if len(cells) > size or source == size:
            raise LineError(
                line,
                f"the matrix is not square: it has {size} "
                f"{'columns but more rows' if source == size else 'nodes but a longer row'}. "
                "If these are edges, give ",
                option("format", "edges"),
                " and ",
                option("weight"),
                ".",
            )
        values = numbers.non_negative(
            [cell or "0" for cell in cells],
            np.full(len(cells), line),
            rates & (np.arange(len(cells)) == source),
        )
        targets = np.flatnonzero(values)
        found.append((np.full(targets.size, source), targets, values[targets]))
    if source + 1 < size:
        raise LineError(
            line, f"the matrix is truncated or not square: it has {size} columns but {source + 1} rows."
        )
    return tuple(map(np.concatenate, zip(*found)))


def read_text_matrix(table: Table, options: Options) -> Listing:
    header, head, labelled = _parts(table)
    size = len(header.cells) if header else max(len(row.cells) for row in head) - labelled
    # Trailing zeros may be blank only where other zeros are.
    sparse = table.delimiter != BLANKS and any("" in row.cells for row in head)
    row_labels: list[str] = []

    def rows() -> Iterable[Row]:
        for line, cells in itertools.dropwhile(lambda row: row.line < head[0].line, table.rows()):
            row_labels.extend(cells[: int(labelled)])
            if len(cells) - labelled < size and not sparse:
                raise LineError(
                    line, f"this row has {len(cells) - labelled} of {size} entries. Is the file truncated?"
                )
            yield Row(line, cells[int(labelled) :])

    sources, targets, weights = dense_listing(
        rows(), size, table.numbers("rate" if options.rates else "weight"), options.rates
    )
    names: Sequence[str] = tuple(row_labels or (header.cells if header else numbered(size, 0)))
    if header and labelled and header.cells != row_labels:
        if set(header.cells) != set(row_labels) or len(set(row_labels)) < size:
            raise LineError(header.line, "the labels of the columns are not those of the rows.")
        position = dict(zip(row_labels, range(size)))
        targets = np.array([position[label] for label in header.cells])[targets]
    options.notes.extend(["blank cells are 0"] * sparse)
    options.notes.append("rows are sources" + ("" if header or labelled else ", numbered from 0"))
    return Listing(names, sources, targets, weights, is_matrix=True)


def read_matrix_market(text: str, options: Options) -> Listing:
    """SciPy's reader is not used, because it does not say on which line a bad weight is."""
    banner = re.match(
        r"\s*%+\s*matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+(general|symmetric)\s",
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
    numbers, found, count = table.numbers("weight"), [(np.zeros(0, int),) * 3], 0
    for block in table.blocks(line + 1):
        line, place, count = (
            block.lines[-1],
            np.arange(count, count + block.lines.size),
            count + block.lines.size,
        )
        block.refuse_wider(
            1 if storage == "array" else 2 if field == "pattern" else 3, "The banner does not allow them."
        )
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
        cells = ["1"] * place.size if field == "pattern" else block.column(2 * (storage == "coordinate"))
        found.append(
            (sources, targets, numbers.non_negative(cells, block.lines, options.rates & (sources == targets)))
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


def read_array(array: np.ndarray, options: Options, as_edges: bool) -> Listing:
    if array.ndim != 2 or array.dtype.kind not in "biuf":
        raise InputError(
            f"A network needs a 2D array of real numbers, not {array.dtype} of shape {array.shape}."
        )
    if array.shape[0] == array.shape[1] and not as_edges:
        sources, targets = np.nonzero(array)
        return Listing(
            numbered(len(array), 0), sources, targets, array[sources, targets].astype(float), is_matrix=True
        )
    if array.shape[1] not in (2, 3) or not np.all(
        (np.abs(array[:, :2]) < 2**53) & (array[:, :2] == np.floor(array[:, :2]))
    ):
        raise InputError(
            f"An array of shape {array.shape} is neither a square matrix nor rows of source, "
            "target and weight."
        )
    names, ends = index_numbers(array[:, :2].astype(np.int64))
    options.notes.append("its rows are edges")
    weights = array[:, 2].astype(float) if array.shape[1] == 3 else np.ones(len(array))
    return Listing(tuple(map(str, names.tolist())), ends[:, 0], ends[:, 1], weights)


def read_arrays(arrays: dict[str, np.ndarray], options: Options) -> Listing:
    """What `scipy.sparse.save_npz` wrote, or an archive with one matrix."""
    if len(arrays) == 1:
        return read_array(*arrays.values(), options, False)  # type: ignore[call-arg,arg-type]
    if not {"format", "shape", "data"} <= arrays.keys():
        raise InputError(f"This archive is not a SciPy sparse matrix. It holds {sorted(arrays)[:8]}.")
    try:
        (size, columns), data = map(int, arrays["shape"]), arrays["data"]
        kind = str(arrays["format"].astype(str))
        if size != columns:
            raise ValueError(f"it must be square, but is {size} by {columns}")
        names = numbered(size, 0)
        if kind == "coo":
            parts: tuple[object, ...] = (
                data,
                tuple(arrays["coords"]) if "coords" in arrays else (arrays["row"], arrays["col"]),
            )
        else:
            parts = (
                (data, arrays["offsets"]) if kind == "dia" else (data, arrays["indices"], arrays["indptr"])
            )
        matrix = getattr(sp, f"{kind}_array")(parts, shape=(size, size))
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        matrix = matrix.tocoo()
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise InputError(f"The sparse matrix cannot be used: {str(error).rstrip('.')}.") from None
    return Listing(
        names, matrix.row, matrix.col, matrix.data.astype(np.result_type(data, float)), is_matrix=True
    )
