"""Which rows and columns of a table hold the times, their flags and their counts."""

from collections.abc import Sequence
from typing import NamedTuple

from .._errors import InputError, option
from .numbers import is_number
from .table import Row, Table, columns_named, find_column, plain_name
from .writing import CSV_FORMAT_COLUMN

Column = str | int | None
_TIME_NAMES = [
    stem + unit
    for stem in (
        "time",
        "times",
        "t",
        "reactiontime",
        "reactiontimes",
        "dwelltime",
        "dwell",
        "duration",
        "lifetime",
        "waitingtime",
        "fpt",
    )
    for unit in ("", "s", "sec", "seconds", "ms", "us", "\u03bcs", "ns", "ps", "min")
]
_CENSORED_NAMES, _EVENT_NAMES = ("censored", "iscensored", "rightcensored"), ("event", "observed", "reacted")


class Wanted(NamedTuple):
    time: Column
    censored: Column
    event: Column
    counts: Column
    skip_invalid: bool


def layout(table: Table, wanted: Wanted) -> tuple[list[str], list[Row]]:
    """The headings, and the first rows of data."""
    head, names = (
        table.head,
        [
            *_TIME_NAMES,
            *(plain_name(name) for name in wanted[:4] if isinstance(name, str) and not is_number(name)),
        ],
    )
    if table.spelling.header is False:
        return [], head
    numeric = numeric_columns(head[len(head) // 2 :])

    def is_data(row: Row) -> bool:
        return any(is_number(cell) for place, cell in enumerate(row.cells) if place in numeric)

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
        return table.comment_as_header(), head
    header = head[max([place for place in named if place < first] or [first - 1])].cells
    if table.width == 1 and table.delimiter == " ":
        return [" ".join(header)], head[first:]
    if table.delimiter == " " and len(header) > table.width:
        header = [cell for cell in header if plain_name(cell)]
        if len(header) > table.width:
            return [], head[first:]
    # R leaves out the heading of its row names.
    has_row_names = len(header) + 1 == table.width and head[-1].cells[0] == str(len(head) - first)
    return [""] * has_row_names + header, head[first:]


def numeric_columns(rows: Sequence[Row]) -> list[int]:
    filled: dict[int, list[bool]] = {}
    for row in rows:
        for place, cell in enumerate(row.cells):
            filled.setdefault(place, []).extend([is_number(cell)] * bool(cell))
    return [place for place, numbers in filled.items() if any(numbers) and 2 * sum(numbers) >= len(numbers)]


def choose_columns(
    header: list[str], width: int, numeric: list[int], wanted: Wanted, notes: list[str]
) -> tuple[int, int | None, bool, int | None]:
    """The columns of times and of flags, whether a flag marks an event, and the column of counts."""

    def title(place: int) -> str:
        return repr(header[place]) if place < len(header) and header[place] else str(place + 1)

    time, censored, event, count = (
        None if name is None else find_column(header, width, name) for name in wanted[:4]
    )
    if censored is None and event is None:
        worded = [
            place
            for place in columns_named(header, ["status"])
            if columns_named(header, [plain_name(CSV_FORMAT_COLUMN)])
        ]
        censored = next(iter(columns_named(header, _CENSORED_NAMES) + worded), None)
    if time is None:
        free = [
            place
            for place in numeric
            if place not in (censored, event, count) and (place >= len(header) or header[place])
        ]
        found = columns_named(header, _TIME_NAMES) or ([0] if width == 1 else free)
        if len(found) != 1:
            raise InputError(
                "Choose the column of times with ",
                option("column"),
                f", among {', '.join(map(title, found or range(min(width, 20))))}.",
            )
        time = found[0]
    if time in (censored, event, count):
        raise InputError(f"The column {title(time)} cannot hold both the times and their flags or counts.")
    notes.append(f"times from column {title(time)}")
    flag = event if censored is None else censored
    for place, role, names, flags in (
        (flag, "censoring", (*_EVENT_NAMES, "status"), "--censored-column and --event-column"),
        (count, "counts", ("count", "counts", "frequency", "n"), "--count-column"),
    ):
        if place is not None:
            notes.append(f"{role} from column {title(place)}")
        elif unused := columns_named(header, names):
            notes.append(f"column {title(unused[0])} is not used (see {flags})")
    return time, flag, censored is None, count
