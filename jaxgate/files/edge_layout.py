"""Where an edge list begins, and which of its columns hold the two ends of an edge."""

import re
from typing import NamedTuple

from ..base.errors import InputError, option
from ..inputs.headings import (
    DIRECTIONS,
    INDEX_NAMES,
    NONE,
    NOT_WEIGHTS,
    WEIGHT_NAMES,
    columns_named,
    end_columns,
    plain_name,
)
from .listing import ListingOptions
from .numbers import is_number, is_whole
from .source import MOST_NODES, MOST_ROWS, LineError, check_size
from .table import Row, Table

_ATTRIBUTES = re.compile(r"^([^{\n]*[ \t,;])\{(.*)\}[ \t]*+$", re.MULTILINE)
_TUPLE = re.compile(r'"[^"\n]*+"|(?<![^\s,;|])\((?:[^()"\n]|\([^()"\n]*+\))*+\)(?![^\s,;|])')


class EdgeColumns(NamedTuple):
    first_line: int
    header: list[str]
    source: int = 0
    target: int = 1


def spelled_plainly(text: str, options: ListingOptions) -> str:
    """NetworkX writes `(0, 0) (0, 1) {'weight': 4}`."""
    text = _without_dictionaries(text, options)
    if re.search(r"^\([^\n()]*,", text[: 2**16], re.M):
        text = _TUPLE.sub(lambda found: found[0] if found[0][0] == '"' else f'"{found[0]}"', text)
    return text


def _without_dictionaries(text: str, options: ListingOptions) -> str:
    if not _ATTRIBUTES.search(text[: 2**16]):
        return text
    keys = [
        re.compile(rf"['\"]{name}['\"]:\s*(?:np\.\w+\()?['\"]?([^,)'\"]+)", re.I)
        for name in options.weight_names()
    ]
    key = next((key for key in keys if key.search(text)), None)
    names = set(re.findall(r"['\"](\w+)['\"]:", text[: 2**16]))
    if key is None and options.weight not in (None, NONE):
        raise InputError(f"No edge has the attribute {options.weight!r}. They have {sorted(names)}.")
    unused = sorted(name for name in names if not (key and key.match(f"'{name}': 1")))
    if unused:
        options.notes.append(f"not used: {', '.join(unused[:8])} (see --weight)")

    def weight(match: re.Match[str]) -> str:
        found = key and key.search(match[2])
        return match[1] + (found[1] if found else "1")

    return _ATTRIBUTES.sub(weight, text)


def recurs(row: Row, table: Table) -> bool:
    """Whether the first cells of a row are nodes further down, so that it is an edge and not a heading."""
    return any(
        cell and cell in later.cells[:2]
        for later in table.head
        if later.line > row.line and later.cells != row.cells
        for cell in row.cells[:2]
    )


def headed_layout(table: Table, notes: list[str]) -> EdgeColumns | None:
    """Where the headings name the two ends."""
    if table.spelling.header is False:
        return None
    for row in table.head[:30]:
        ends = len(row.cells) < 200 and not any(map(is_number, row.cells)) and end_columns(row.cells)
        if ends and (table.spelling.header or not recurs(row, table)):
            header = table.aligned(row.cells, [later for later in table.head if later.line > row.line], notes)
            return EdgeColumns(row.line + 1, header, *(end_columns(header) or ends))
    header = table.comment_as_header()
    ends = end_columns(header)
    return EdgeColumns(table.head[0].line, header, *ends) if ends else None


def body_of(table: Table) -> list[Row]:
    """The rows from the first that is not a title."""

    def is_title(row: Row) -> bool:
        return len(row.cells) != table.width and not all(map(is_number, row.cells)) and not recurs(row, table)

    return table.head[next((place for place, row in enumerate(table.head) if not is_title(row)), 0) :]


def plain_layout(table: Table, notes: list[str]) -> EdgeColumns:
    """The ends are the first two columns, after any row names."""
    first, *rest = rows = body_of(table)
    headed = table.spelling.header
    has_names = table.spelling.row_names
    above = [row for row in table.head if row.line < first.line][-1:]
    is_short = headed is not False and above and len(above[0].cells) + 1 == table.width > 2
    if is_short and (has_names or (has_names is None and counts_rows(rows, table))):
        if not (has_names or table.begins_quoted):
            raise LineError(
                first.line,
                "the first cell may be a node, or a row name. Give ",
                option("row_names", True),
                " or ",
                option("row_names", False),
                ".",
            )
        return EdgeColumns(first.line, table.aligned(above[0].cells, rows, notes), 1, 2)
    counts_up = first.cells == list(map(str, range(table.width))) and bool(rest)
    if headed is None and counts_up and all("." in row.cells[0] for row in rest):
        headed = True
    elif (
        headed is None
        and table.width > 2
        and plain_name(first.cells[0]) in INDEX_NAMES
        and all(first.cells[1:])
        and rest
    ):
        headed = first.cells[0] == "" or not recurs(first, table)
    elif headed is None and rest and not recurs(first, table):
        if columns_named(first.cells[:2], ["weight", "rate"]) and not any(map(is_number, first.cells)):
            raise LineError(
                first.line, "the headings do not name both ends of an edge. Call them Source and Target."
            )
        numeric = [
            all(is_number(row.cells[c]) for row in rest if c < len(row.cells))
            for c in range(min(3, table.width))
        ]
        headed = any(is_numeric and not is_number(cell) for is_numeric, cell in zip(numeric, first.cells))
        # Pandas numbers the columns that have no names.
        is_numbered = counts_up and not any(numeric[:2])
        headed = (headed and not any(map(is_number, first.cells[:2]))) or is_numbered
        if not headed and not any(map(is_number, first.cells)):
            notes.append(f"line {first.line} is taken as an edge (see --header)")
    if (
        headed is None
        and counts_up
        and table.width == 3
        and not any(is_whole(row.cells[-1]) for row in rest)
        and table.delimiter != " "
    ):
        raise LineError(
            first.line,
            "0, 1, 2 may be an edge, or headings as pandas writes them. Give ",
            option("header", True),
            " or ",
            option("header", False),
            ".",
        )
    if (
        not headed
        and table.spelling.header is None
        and ((counts_up and table.delimiter != " ") or first.cells[1:] == [str(len(rest))])
    ):
        notes.append(f"line {first.line} is taken as an edge (see --header)")
    header, rows = (first.cells, rest) if headed else ([], rows)
    if has_names is None and table.width > 2:
        has_names = bool(header) and plain_name(header[0]) in INDEX_NAMES
        if (
            not has_names
            and counts_rows(rows, table)
            and not columns_named(header[2:3], WEIGHT_NAMES)
            and len(rows) > 2
        ):
            if header and plain_name(header[0]) in (*NOT_WEIGHTS, "x", "row", "no", "nr"):
                raise LineError(
                    first.line,
                    f"the column {header[0]!r} may hold nodes, or count the rows. Give ",
                    option("row_names", True),
                    " or ",
                    option("row_names", False),
                    ".",
                )
            notes.append("column 1 is taken as nodes, though it could number the rows (see --row-names)")
    if has_names:
        notes.append("the first column is taken as row names (see --no-row-names)")
        return EdgeColumns(first.line + bool(headed), ["", *header[1:]], 1, 2)
    return EdgeColumns(first.line + bool(headed), header)


def counts_rows(rows: list[Row], table: Table) -> bool:
    firsts = [row.cells[0] for row in rows]
    if table.begins_quoted and all(map(is_whole, firsts)):
        return len(set(firsts)) == len(firsts)
    return any(firsts == list(map(str, range(first, first + len(rows)))) for first in (0, 1))


class Preamble(NamedTuple):
    directed: bool | None
    edges: int | None
    konect: str | None
    is_dynamic: bool


def read_preamble(table: Table) -> Preamble:
    """What the comments above the data state."""
    directed = None
    edges = None
    konect = None
    is_dynamic = False
    for line, comment in table.comments.items():
        if line > table.head[0].line:
            break
        text = comment.lstrip("#%/ \t").casefold()
        counts = re.match(r"nodes:\s*(\d+)\s+edges:\s*(\d+)", text)
        found = re.match(r"(sym|asym|bip)\b", text)
        if found:
            konect = found[1]
            directed = found[1] == "asym"
            is_dynamic = "dynamic" in text
        elif konect and (found := re.fullmatch(r"(\d+)(\s+\d+){2}", text)):
            edges = int(found[1])
        elif counts:
            check_size(int(counts[1]), MOST_NODES, "nodes", line)
            edges = int(counts[2])
        elif found := re.match(r"directed\s*[:=]\s*(true|yes|1|false|no|0)\b", text):
            directed = DIRECTIONS["directed"][found[1]]
        elif found := re.match(r"((an?|this is an?|(un)?weighted|type:|kind:),? )*(un)?directed\b", text):
            directed = not found[4]
        check_size(edges or 0, MOST_ROWS, "edges", line)
    return Preamble(directed, edges, konect, is_dynamic)
