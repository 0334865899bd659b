"""Lists and tables of measured times."""

import io
from collections.abc import Sequence

import numpy as np

from .._checks import optional_switch, switch
from .._errors import InputError, option
from ..results.measurements import Measurements, Rows
from .numbers import is_number, is_whole
from .runs import check_format, is_run, run_from
from .source import LineError, PathLike, is_npy, is_zip, naming, open_zip, read_bytes, read_npy, read_npz
from .table import (
    Block,
    Spelling,
    Table,
    TextTable,
    columns_named,
    is_workbook,
    open_table,
    plain_name,
)
from .time_columns import Column, Wanted, choose_columns, layout, numeric_columns
from .writing import CSV_FORMAT_COLUMN

_YES, _NO = ("1", "1.0", "true", "yes", "y", "t", "x"), ("0", "0.0", "false", "no", "n", "f", "")
_SUMMARIES = {
    word + end
    for word in ("total", "sum", "mean", "average", "median", "std", "stdev", "sd")
    for end in ("", ":")
}
_STATUS_WORDS = {"censored": True, "lost": True, "reacted": False, "event": False, "observed": False}


def read_times(
    path: PathLike,
    column: Column = None,
    *,
    censored_column: Column = None,
    event_column: Column = None,
    count_column: Column = None,
    skip_invalid: bool = False,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Measurements:
    """Read times from text, `.xlsx`, `.npy` or a saved run. `.notes` says what was read and skipped.

    A column is a heading, or a position from 1. `censored_column` is true where a run was stopped, and
    `event_column` where it was not. Rows with an empty time are skipped; with `skip_invalid`, so are
    rows whose time is text or NaN.
    """
    if censored_column is not None and event_column is not None:
        raise InputError("Give a censored column or an event column, not both.")
    if any(isinstance(one, bool) for one in (column, censored_column, event_column, count_column)):
        raise InputError("A column is a heading or a position from 1, not true or false.")
    wanted, notes = (
        Wanted(column, censored_column, event_column, count_column, switch(skip_invalid, "skip_invalid")),
        list[str](),
    )
    spelling = Spelling(encoding, delimiter, decimal, optional_switch(header, "header"), sheet)
    with naming(path):
        data = read_bytes(path)
        if is_npy(data):
            measured = _from_array(read_npy(io.BytesIO(data), len(data)), wanted, notes)
        elif is_zip(data) and not is_workbook(data):
            measured = _from_archive(read_npz(open_zip(io.BytesIO(data))), wanted, notes)
        else:
            measured = _from_table(_open(data, spelling, wanted, notes), wanted, notes)
    measured.notes = tuple(notes)
    return measured


def _from_archive(arrays: dict[str, np.ndarray], wanted: Wanted, notes: list[str]) -> Measurements:
    if is_run(arrays):
        run = run_from(arrays)
        notes.append("a saved run" if run.complete else "an unfinished saved run")
        return Measurements(run)
    if len({array.shape for array in arrays.values()}) != 1 or any(
        array.ndim != 1 for array in arrays.values()
    ):
        raise InputError("An archive of times must hold 1D arrays of one length.")
    return _from_columns(list(arrays), list(arrays.values()), wanted, notes)


def _from_array(array: np.ndarray, wanted: Wanted, notes: list[str]) -> Measurements:
    if array.dtype.names and array.ndim == 1:
        return _from_columns(
            list(array.dtype.names), [array[name] for name in array.dtype.names], wanted, notes
        )
    if array.ndim not in (1, 2):
        raise InputError(f"Times need an array with 1 or 2 axes, not one of shape {array.shape}.")
    flat = array.ndim == 1 or (len(array) == 1 and wanted.time is None)
    return _from_columns([], [array.ravel()] if flat else list(array.T[:1000]), wanted, notes)


def _from_columns(
    header: list[str], columns: list[np.ndarray], wanted: Wanted, notes: list[str]
) -> Measurements:
    numeric = [place for place, values in enumerate(columns) if values.dtype.kind in "iuf"]
    time, flag, is_event, count = choose_columns(header, len(columns), numeric, wanted, notes)
    if time not in numeric:
        raise InputError(f"The times must be real numbers, not {columns[time].dtype}.")
    kept = ~np.isnan(columns[time]) if wanted.skip_invalid else slice(None)
    if skipped := columns[time].size - columns[time][kept].size:
        notes.append(f"{skipped} rows with no time skipped")
    flags = (
        None
        if flag is None
        else _flags(
            columns[flag][kept].astype(str).tolist(), np.arange(1, columns[flag].size + 1)[kept], is_event
        )
    )
    return Measurements(
        columns[time][kept], censored=flags, counts=None if count is None else columns[count][kept]
    )


def _open(data: bytes, spelling: Spelling, wanted: Wanted, notes: list[str]) -> Table:
    """Rows such as 12,5 are one number with a decimal comma, or two."""
    table = open_table(data, spelling, "times", notes)
    if table.delimiter != "," or spelling.delimiter or spelling.decimal:
        return table
    rows = [row for row in table.head if is_number(row.cells[0])]
    above = [row.cells for row in table.head if rows and row.line < rows[0].line]
    pairs = all(
        len(row.cells) <= 2
        and is_whole(row.cells[0].lstrip("-"))
        and is_whole(row.cells[-1].lower().replace("e-", "").replace("e+", "").lstrip("-"))
        for row in rows
    )
    if (
        not rows
        or not pairs
        or len(rows) + len(above) < len(table.head)
        or (above and len(above[-1]) > 1)
        or table.comment_as_header()
    ):
        return table
    if (
        len({row.cells[-1] for row in rows if row.cells[-1].startswith("0")} - {"0"})
        or above
        or any(len(row.cells) == 1 for row in rows)
    ):
        assert isinstance(table, TextTable)
        return open_table(data, Spelling(spelling.encoding, ";", ",", spelling.header), "", [])
    if wanted[:4] == (None,) * 4:
        raise LineError(
            rows[0].line,
            f"{','.join(rows[0].cells)} may be one number or two. Give ",
            option("decimal", ","),
            " or ",
            option("column"),
            ".",
        )
    return table


def _flags(cells: Sequence[str], lines: np.ndarray, is_event: bool) -> np.ndarray:
    words = dict.fromkeys(_YES, not is_event) | dict.fromkeys(_NO, is_event) | _STATUS_WORDS
    meaning = {cell: words.get(cell.casefold().replace(",", ".")) for cell in set(cells)}
    for cell, line in zip(cells, lines) if None in meaning.values() else ():
        if meaning[cell] is None:
            raise LineError(
                line, f"the flag {cell!r} is none of 1, 0, true, false, yes, no, censored and reacted."
            )
    return np.fromiter(map(meaning.__getitem__, cells), bool, len(cells))


def _from_table(table: Table, wanted: Wanted, notes: list[str]) -> Measurements:
    header, head = layout(table, wanted)
    if not head:
        raise LineError(table.head[-1].line, "the file has no times: no row holds a number.")
    blocks, width = table.blocks(head[0].line), max(len(header), table.width)
    numeric = numeric_columns(head)
    if len(table.head) == 1 and not header and wanted.time is None:
        blocks, width, numeric = iter([Block(np.full(width, head[0].line), [head[0].cells])]), 1, [0]
    time, flag, is_event, count = choose_columns(header, width, numeric, wanted, notes)
    for place in columns_named(header, [plain_name(CSV_FORMAT_COLUMN)]):
        check_format("".join(head[0].cells[place : place + 1]))
    times, counts, found, skipped = table.numbers("time"), table.numbers("count"), [], 0
    summaries = 0
    for block in blocks:
        # Extra words at the end of a row cannot shift the columns before them.
        if table.delimiter != " " or max(time, flag or 0, count or 0) >= min(
            set(range(width)) - set(numeric), default=0
        ):
            block.refuse_wider(width)
        if time and (totals := _SUMMARIES.intersection(map(str.casefold, block.column(0)[-8:]))):
            kept = np.array([cell.casefold() not in totals for cell in block.column(0)])
            block, summaries = block.only(kept), summaries + int(np.sum(~kept))
        cells = block.column(time)
        if wanted.skip_invalid or "" in cells:
            kept = np.array(
                [
                    is_number(cell) and cell.lower() != "nan" if wanted.skip_invalid else cell != ""
                    for cell in cells
                ]
            )
            block, skipped = block.only(kept), skipped + int(np.sum(~kept))
        stopped = (
            np.zeros(block.lines.size, bool)
            if flag is None
            else _flags(block.column(flag), block.lines, is_event)
        )
        try:
            values = times.parse(block.column(time), block.lines)
        except LineError as error:
            raise LineError(
                error.line,
                *error.parts[1:],
                " ",
                option("skip_invalid", True),
                " skips rows whose time is not a number.",
            ) from None
        if (wrong := np.flatnonzero(~(values >= 0) | (np.isinf(values) & ~stopped))).size:
            raise LineError(
                block.lines[wrong[0]],
                f"the time is {values[wrong[0]]:g}, but must be finite and not negative.",
            )
        found.append(
            (
                block.lines,
                values,
                stopped,
                np.ones(values.size)
                if count is None
                else counts.non_negative(block.column(count), block.lines),
            )
        )
    lines, values, stopped, weights = map(np.concatenate, zip(*found))
    if (wrong := np.flatnonzero(weights % 1)).size:
        raise LineError(lines[wrong[0]], f"the count is {weights[wrong[0]]:g}, but must be a whole number.")
    above, among = len(table.head) - len(head), sum(line > head[0].line for line in table.comments)
    for number, what in (
        (above, "lines above the data taken as a header"),
        (skipped, "rows with no time skipped"),
        (summaries, "rows of totals or means skipped"),
        (among, "comment lines among the data skipped"),
    ):
        notes.extend([f"{number} {what}"] * bool(number))
    measured = Measurements(values, censored=stopped, counts=weights)
    measured.rows = Rows(lines)
    return measured
