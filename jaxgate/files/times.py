"""Lists and tables of measured times."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..base.errors import InputError, option
from ..base.types import Foreign
from ..inputs.checks import optional_switch, switch
from ..inputs.headings import Column, columns_named, plain_name
from ..results.columns import (
    TIME_NAMES,
    Observed,
    Wanted,
    check_suspect,
    choose_columns,
    from_columns,
    from_frame,
    is_frame,
    stopped_by,
    unit_of,
)
from ..results.measurements import Measurements, Rows
from ..results.run import Run
from ..results.summary import Status
from .numbers import is_number, is_whole, without_float_spelling
from .recognise import Arrays, open_content
from .run_table import check_run_table
from .runs import is_run, run_from
from .source import LineError, PathLike, naming
from .table import SUMMARIES, Block, Row, Spelling, Table, TextTable
from .writing import CSV_FORMAT_COLUMN


def read_times(
    path: PathLike | Foreign,
    column: Column = None,
    *,
    censored_column: Column = None,
    event_column: Column = None,
    count_column: Column = None,
    target_column: Column = None,
    skip_invalid: bool = False,
    header: bool | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Measurements:
    """Read reaction times from a file. Name a column by its heading, or by its position from 1.

    Args:
        path: A text file, a workbook, an array, a saved run or a data frame.
        column: The column of the times. Rows in which it is empty are skipped.
        censored_column: A column that is true where a run was stopped before it reacted.
        event_column: A column that is true where a run reacted.
        count_column: A column that says how often each row was seen.
        target_column: A column with the target on which each run reacted.
        skip_invalid: Whether to skip rows whose time is text or NaN.
        header: Whether the first row holds headings.
        row_names: Whether the first column only names the rows.
        delimiter: The character between cells.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of the text, such as "cp1250".
        sheet: The sheet of a workbook, or the array of an .npz or .mat file.

    Returns:
        `Measurements`, whose `notes` say what was read and skipped.

    Examples:
        >>> np.savetxt("times.txt", [0.5, 2.0])
        >>> jg.read_times("times.txt").times.tolist()
        [0.5, 2.0]
    """
    wanted = Wanted(column, censored_column, event_column, count_column, target_column)
    notes = list[str]()
    spelling = Spelling(
        encoding,
        delimiter,
        decimal,
        optional_switch(header, "header"),
        sheet,
        optional_switch(row_names, "row_names"),
    )
    return measurements_of(
        *read_observed(path, wanted, switch(skip_invalid, "skip_invalid"), spelling, notes), notes
    )


def measurements_of(read: Observed, is_whole_run: bool, notes: Sequence[str] = ()) -> Measurements:
    measured = Measurements(read.times, censored=read.censored, counts=read.counts, reacted_at=read.target)
    measured.rows = Rows(read.lines)
    measured.notes = tuple(notes)
    measured.name = read.name
    measured.unit = read.unit
    measured.only_reacted &= not is_whole_run
    return measured


def read_observed(
    path: PathLike | Foreign, wanted: Wanted, skip_invalid: bool, spelling: Spelling, notes: list[str]
) -> tuple[Observed, bool]:
    """With whether it is a saved run, which holds the walkers that did not react too."""
    if wanted.censored is not None and wanted.event is not None:
        raise InputError("Give a censored column or an event column, not both.")
    if any(isinstance(one, bool) for one in wanted):
        raise InputError("A column is a heading or a position from 1, not true or false.")
    if is_frame(path):
        return from_frame(path, wanted, skip_invalid, notes), False
    name = os.path.basename(os.fsdecode(path)) if isinstance(path, str | os.PathLike) else ""
    with naming(path):
        content = open_content(path, spelling, "times", notes).data
        if isinstance(content, dict) and is_run(content):
            return _from_run(run_from(content), wanted, notes)._replace(name=name), True
        if isinstance(content, dict):
            read = from_columns(*_columns_of(content, wanted), wanted, skip_invalid, notes)
        else:
            table = _text_table(content, spelling, wanted, notes) if isinstance(content, str) else content
            read = _from_table(table, wanted, skip_invalid, notes)
        measurements_of(read, False)
    return read._replace(name=name), False


def _from_run(run: Run, wanted: Wanted, notes: list[str]) -> Observed:
    notes.append("a saved run" if run.complete else "an unfinished saved run")
    if wanted.target not in (None, "target", "reacted_at") or wanted.condition or wanted.stderr:
        raise InputError("Besides its times, a saved run has only the column 'target'.")
    labels = np.array([*map(str, run.targets), ""], object)[run.reacted_at] if wanted.target else None
    return Observed(run.times, run.status != Status.REACTED, target=labels)


def _columns_of(arrays: Arrays, wanted: Wanted) -> tuple[list[str], list[np.ndarray]]:
    (name, array), *others = arrays.items()
    if not others and array.ndim == 1 and array.dtype.names:
        return list(array.dtype.names), [array[field] for field in array.dtype.names]
    if (
        not others
        and array.ndim == 2
        and array.shape[1] > 1
        and (len(array) > 1 or wanted.time not in (None, name))
    ):
        return [], list(array.T[:1000])
    shapes = {tuple(size for size in np.shape(one) if size != 1) for one in arrays.values()}
    if (
        len(shapes) > 1
        or len(shapes.pop()) > 1
        or not all(isinstance(one, np.ndarray) for one in arrays.values())
    ):
        raise InputError(
            f"Times need an array with 1 or 2 axes, or lists of one length, and not the shapes "
            f"{[np.shape(one) for one in arrays.values()][:8]}. ",
            option("sheet"),
            " chooses one by its name.",
        )
    return list(arrays), [one.ravel() for one in arrays.values()]


def _text_table(text: str, spelling: Spelling, wanted: Wanted, notes: list[str]) -> Table:
    """Rows such as 12,5 are one number with a decimal comma, or two."""
    table = TextTable(text, spelling)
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
        notes.append("commas taken as decimal marks (see --decimal)")
        return TextTable(text, Spelling(None, ";", ",", spelling.header))
    if wanted == Wanted():
        raise LineError(
            rows[0].line,
            f"{','.join(rows[0].cells)} may be one number or two. Give ",
            option("decimal", ","),
            " or ",
            option("column"),
            ".",
        )
    return table


def _layout(table: Table, wanted: Wanted, notes: list[str]) -> tuple[list[str], list[Row]]:
    """The headings, and the first rows of data."""
    head = table.head
    names = [*TIME_NAMES, *(plain_name(x) for x in wanted if isinstance(x, str) and not is_number(x))]
    if table.spelling.header is False:
        return ([""] if bool(table.spelling.row_names) else []), head
    numeric = _numeric_columns(head[len(head) // 2 :])

    def is_data(row: Row) -> bool:
        # A number in full-width digits must be refused later, and not skipped here as a heading.
        cells = [unicodedata.normalize("NFKC", cell) for cell in row.cells]
        return any(is_number(cell) for place, cell in enumerate(cells) if place in numeric)

    named = [
        place
        for place, row in enumerate(head[:50])
        if len(row.cells) >= min(2, table.width) and columns_named(row.cells, names) and not is_data(row)
    ]
    first = next(
        (place for place, row in enumerate(head) if is_data(row) and place > (named or [-1])[0]), len(head)
    )
    # Pandas numbers its columns, and leaves the heading of its index empty.
    if first == 0 and (table.spelling.header or (head[0].cells[:2] == ["", "0"] and len(head) > 1)):
        first = 1
    if first == 0:
        if head[0].cells == list(map(str, range(table.width))) and all(
            "." in "".join(row.cells) for row in head[1:]
        ):
            notes.append(
                f"line {head[0].line} is taken as data, though pandas writes such headings (see --header)"
            )
        return table.comment_as_header() or ([""] if bool(table.spelling.row_names) else []), head
    header = head[max([place for place in named if place < first] or [first - 1])].cells
    if table.width == 1 and table.delimiter == " ":
        return [" ".join(header)], head[first:]
    if table.delimiter == " " and len(header) > table.width:
        header = [cell for cell in header if plain_name(cell)]
        if len(header) > table.width:
            return [], head[first:]
    return table.aligned(header, head[first:], notes), head[first:]


def _numeric_columns(rows: Sequence[Row]) -> list[int]:
    filled: dict[int, list[bool]] = {}
    for row in rows:
        for place, cell in enumerate(row.cells):
            filled.setdefault(place, []).extend([is_number(cell)] if bool(cell) else [])
    return [place for place, numbers in filled.items() if any(numbers) and 2 * sum(numbers) >= len(numbers)]


def _from_table(table: Table, wanted: Wanted, skip_invalid: bool, notes: list[str]) -> Observed:
    header, head = _layout(table, wanted, notes)
    if not head:
        raise LineError(table.head[-1].line, "the file has no times: no row holds a number.")
    blocks = table.blocks(head[0].line)
    width = max(len(header), table.width)
    numeric = _numeric_columns(head)
    if len(table.head) == 1 and not header and wanted.time is None:
        blocks = iter([Block(np.full(width, head[0].line), [head[0].cells])])
        width = 1
        numeric = [0]
    samples = [["".join(row.cells[place : place + 1]) for row in head] for place in range(width)]
    is_saved = all(
        columns_named(header, [plain_name(name)]) for name in (CSV_FORMAT_COLUMN, "time", "status")
    )
    if is_saved:
        check_run_table(table, header, head[0].line, notes)
    chosen = choose_columns(header, samples, numeric, wanted, notes)
    times, counts, errors = map(table.numbers, ("time", "count", "standard error"))
    found = []
    skipped = 0
    summaries = 0
    suspects = {place: set[str]() for place in chosen.suspects}
    last = max(place or 0 for place in (*chosen[:2], *chosen[3:7]))
    for block in blocks:
        # Extra words at the end of a row cannot shift the columns before them.
        if table.delimiter != " " or last >= min(set(range(width)) - set(numeric), default=0):
            block.refuse_wider(width, notes)
        if chosen.time and (totals := SUMMARIES.intersection(map(str.casefold, block.column(0)[-8:]))):
            kept = np.array([cell.casefold() not in totals for cell in block.column(0)])
            block = block.only(kept)
            summaries = summaries + int(np.sum(~kept))
        cells = block.column(chosen.time)
        if "" in cells or skip_invalid:
            kept = np.array(
                [is_number(x) and x.lower() != "nan" if skip_invalid else x != "" for x in cells], bool
            )
            block = block.only(kept)
            skipped = skipped + int(np.sum(~kept))
        lines = block.lines
        stopped = np.zeros(block.lines.size, bool)
        if chosen.flag is not None:
            stopped = stopped_by(block.column(chosen.flag), lines, chosen.is_event)
        try:
            values = times.parse(block.column(chosen.time), lines)
        except LineError as error:
            hint = " ", option("skip_invalid", True), " skips rows whose time is not a number."
            raise LineError(error.line, *error.parts[1:], *hint) from None
        is_wrong = ~(values >= 0) | (np.isinf(values) & ~stopped)
        if is_wrong.any():
            row = np.argmax(is_wrong)
            raise LineError(lines[row], f"the time is {values[row]:g}, but must be finite and not negative.")
        for place, seen in suspects.items():
            seen.update(block.column(place))
        weights, spread = (
            None if place is None else numbers.non_negative(block.column(place), lines)
            for place, numbers in ((chosen.counts, counts), (chosen.stderr, errors))
        )
        texts = (
            None if place is None else np.array(list(block.column(place)), object) for place in chosen[4:6]
        )
        found.append((values, stopped, weights, *texts, spread, lines))
    for place, seen in suspects.items():
        check_suspect(header[place], seen)
    columns: list[Foreign] = [None if parts[0] is None else np.concatenate(parts) for parts in zip(*found)]
    read = Observed(*columns)
    if read.target is not None:
        names = {cell: cell.removeprefix("'") if is_saved else cell for cell in set(read.target) - {""}}
        names = dict(zip(names, without_float_spelling(list(names.values()))))
        read = read._replace(target=np.array([names.get(cell, "") for cell in read.target], object))
    for number, what in (
        (len(table.head) - len(head), "lines above the data taken as a header"),
        (skipped, "rows with no time skipped"),
        (summaries, "rows of totals or means skipped"),
        (sum(line > head[0].line for line in table.comments), "comment lines among the data skipped"),
    ):
        if number:
            notes.append(f"{number} {what}")
    return read._replace(unit=unit_of(header, chosen.time))
