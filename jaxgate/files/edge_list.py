"""Edge lists: plain, SNAP, KONECT, and tables with headings."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, option
from .._headings import (
    DIRECTIONS,
    INDEX_NAMES,
    NONE,
    NOT_WEIGHTS,
    WEIGHT_NAMES,
    columns_named,
    end_columns,
    find_column,
    plain_name,
    title,
    unused_note,
)
from ..model.edges import Listing
from ..model.listings import is_row_of_totals
from . import delimiters
from .listing import Options, indexed
from .numbers import UNCALCULATED, is_number, is_whole, without_float_spelling
from .source import MOST_NODES, MOST_ROWS, LineError, check_size
from .table import Block, Row, Table

_ATTRIBUTES = re.compile(r"^([^{\n]*[ \t,;])\{(.*)\}[ \t]*+$", re.MULTILINE)
_UNIT = re.compile(r"[(\[].*[)\]]|1?/\w+|\w+\^?-1|[kM]?Hz")
_TUPLE = re.compile(r'"[^"\n]*+"|(?<![^\s,;|])\((?:[^()"\n]|\([^()"\n]*+\))*+\)(?![^\s,;|])')


class Layout(NamedTuple):
    first_line: int
    header: list[str]
    source: int = 0
    target: int = 1


def spelled_plainly(text: str, options: Options) -> str:
    """NetworkX writes `(0, 0) (0, 1) {'weight': 4}`."""
    text = _without_dictionaries(text, options)
    if re.search(r"^\([^\n()]*,", text[: 2**16], re.M):
        text = _TUPLE.sub(lambda found: found[0] if found[0][0] == '"' else f'"{found[0]}"', text)
    return text


def _without_dictionaries(text: str, options: Options) -> str:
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
    if unused := sorted(name for name in names if not (key and key.match(f"'{name}': 1"))):
        options.notes.append(f"not used: {', '.join(unused[:8])} (see --weight)")

    def weight(match: re.Match[str]) -> str:
        found = key and key.search(match[2])
        return match[1] + (found[1] if found else "1")

    return _ATTRIBUTES.sub(weight, text)


def _recurs(row: Row, table: Table) -> bool:
    """Whether the first cells of a row are nodes further down, so that it is an edge and not a heading."""
    return any(
        cell and cell in later.cells[:2]
        for later in table.head
        if later.line > row.line and later.cells != row.cells
        for cell in row.cells[:2]
    )


def headed_layout(table: Table, notes: list[str]) -> Layout | None:
    """Where the headings name the two ends."""
    if table.spelling.header is False:
        return None
    for row in table.head[:30]:
        ends = len(row.cells) < 200 and not any(map(is_number, row.cells)) and end_columns(row.cells)
        if ends and (table.spelling.header or not _recurs(row, table)):
            header = table.aligned(row.cells, [later for later in table.head if later.line > row.line], notes)
            return Layout(row.line + 1, header, *(end_columns(header) or ends))
    ends = end_columns(header := table.comment_as_header())
    return Layout(table.head[0].line, header, *ends) if ends else None


def body_of(table: Table) -> list[Row]:
    """The rows from the first that is not a title."""

    def is_title(row: Row) -> bool:
        return (
            len(row.cells) != table.width and not all(map(is_number, row.cells)) and not _recurs(row, table)
        )

    return table.head[next((place for place, row in enumerate(table.head) if not is_title(row)), 0) :]


def _plain_layout(table: Table, notes: list[str]) -> Layout:
    """The ends are the first two columns, after any row names."""
    first, *rest = rows = body_of(table)
    headed, has_names = table.spelling.header, table.spelling.row_names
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
        return Layout(first.line, table.aligned(above[0].cells, rows, notes), 1, 2)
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
        headed = first.cells[0] == "" or not _recurs(first, table)
    elif headed is None and rest and not _recurs(first, table):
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
        return Layout(first.line + bool(headed), ["", *header[1:]], 1, 2)
    return Layout(first.line + bool(headed), header)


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
    directed, edges, konect, is_dynamic = None, None, None, False
    for line, comment in table.comments.items():
        if line > table.head[0].line:
            break
        text = comment.lstrip("#%/ \t").casefold()
        counts = re.match(r"nodes:\s*(\d+)\s+edges:\s*(\d+)", text)
        if found := re.match(r"(sym|asym|bip)\b", text):
            konect, directed, is_dynamic = found[1], found[1] == "asym", "dynamic" in text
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


def _weight_column(table: Table, layout: Layout, options: Options, konect: bool) -> int | None:
    width, ends = max(table.width, len(layout.header)), (layout.source, layout.target)
    if options.weight == NONE:
        return None
    if options.weight is not None:
        if (column := find_column(layout.header, width, options.weight)) in ends:
            raise InputError(f"The column {options.weight!r} holds nodes, so it cannot be the weight.")
        return column
    for name in options.weight_names():
        if found := columns_named(layout.header, [name]):
            return find_column(layout.header, width, name) if len(found) > 1 else found[0]
    if width == 2 + (unnamed := layout.header[:1] == [""] and 0 not in ends):
        return None
    named = end_columns(layout.header) is not None
    if not named and (width == 3 + unnamed or konect):
        return 2 + unnamed
    rows = [row.cells for row in table.head if row.line >= layout.first_line]
    ignored = (*ends, *columns_named(layout.header, NOT_WEIGHTS))
    for column in (column for column in range(width) if column not in ignored):
        if not named or any(column < len(cells) and is_number(cells[column]) for cells in rows):
            name = "".join(layout.header[column : column + 1]) or str(column + 1)
            raise LineError(
                layout.first_line,
                f"it is not clear which of the {width} columns is the weight. Give ",
                option("weight", name),
                ", another column, or ",
                option("weight", NONE),
                ".",
            )
    return None


def _directions(block: Block, header: list[str]) -> np.ndarray | None:
    for column in columns_named(header, DIRECTIONS):
        words, cells = DIRECTIONS[plain_name(header[column])], block.column(column)
        stated = {cell: words.get(cell.casefold()) for cell in set(cells)}
        if set(stated.values()) == {None}:
            continue
        for cell, line in zip(cells, block.lines) if None in stated.values() else ():
            if stated[cell] is None:
                raise LineError(line, f"the direction {cell!r} is none of {', '.join(words)}.")
        return np.fromiter(map(stated.__getitem__, cells), bool, len(cells))
    return None


def read_edge_list(table: Table, options: Options) -> Listing:
    notes, preamble = options.notes, read_preamble(table)
    layout = headed_layout(table, notes) or _plain_layout(table, notes)
    if table.width <= max(1, min(layout.target, 2)):
        raise LineError(
            layout.first_line,
            "an edge needs two nodes. If the cells run together, give ",
            option("delimiter"),
            ".",
        )
    if skipped := sum(row.line < layout.first_line for row in table.head):
        notes.append(f"{skipped} {'line' if skipped == 1 else 'lines'} above the data taken as a header")
    width = max(table.width, len(layout.header))
    weight = 2 if preamble.is_dynamic else _weight_column(table, layout, options, preamble.konect is not None)
    heading = "".join(layout.header[weight : weight + 1]) if weight is not None else ""
    notes.append(
        "no weights"
        if weight is None
        else f"weights from {'column ' * (not heading)}{title(layout.header, weight)}"
    )
    numbers, used = (
        table.numbers("rate" if options.rates else "weight"),
        {layout.source, layout.target, weight},
    )
    ends, weights, directions = (list[Sequence[str]](), list[Sequence[str]]()), [np.zeros(0)], []
    for block in table.blocks(layout.first_line + _has_units(table, layout, weight, notes)):
        block = _without_totals(block, layout, notes)
        block.refuse_wider(width, "Put quotes around a label that holds the delimiter.")
        for side, place, prefix in zip(ends, layout[2:], "LR"):
            if "" in (cells := block.column(place)):
                raise LineError(
                    block.lines[list(cells).index("")], "an edge needs two nodes. Is the file truncated?"
                )
            side.append([prefix + cell for cell in cells] if preamble.konect == "bip" else cells)
        if weight is None:
            weights.append(np.ones(block.lines.size))
        elif preamble.is_dynamic:
            weights.append(numbers.parse(block.column(weight), block.lines))
        else:
            loops = functools.partial(_are_loops, ends[0][-1], ends[1][-1])
            weights.append(numbers.weights(block.column(weight), block.lines, loops, options.rates))
        if options.directed is None and (stated := _directions(block, layout.header)) is not None:
            directions.append(stated)
            used.update(columns_named(layout.header, DIRECTIONS))
    notes += unused_note(
        layout.header,
        sorted(set(range(width)) - used - set(columns_named(layout.header, INDEX_NAMES))),
        "--weight",
    )
    if preamble.konect == "bip":
        notes.append("bipartite, so its nodes are L1, L2, ... and R1, R2, ...")
    (names, pairs), values, spelled = indexed(*ends), np.concatenate(weights), dict[str, int]()
    _check_labels(table, layout, names)
    if not all(map(str.isdigit, names)) and (plain := tuple(without_float_spelling(names))) != names:
        written, (names, places) = names, indexed([plain], [plain])
        pairs, spelled = places[0][pairs], dict(zip(written, places[0].tolist()))
        notes.append(
            f"labels such as {next(x for x, y in zip(written, plain) if x != y)} taken as whole numbers"
        )
    _note_oddities(table, layout, names, notes)
    if values.size < (preamble.edges or 0):
        cause = f"it ends after {values.size} of the {preamble.edges} edges that its header counts"
        raise LineError(block.lines[-1], f"the file is truncated: {cause}.")
    if directions and sum(map(len, directions)) != values.size:
        raise InputError(
            "Only some edges state their direction. Give ",
            option("directed", True),
            " or ",
            option("directed", False),
            ".",
        )
    if preamble.is_dynamic:
        pairs, values = _left_at_the_end(pairs if preamble.directed else np.sort(pairs, axis=0), values)
        notes.append(
            "its rows add and remove edges, and those that are left at the end are taken, unweighted"
        )
    directed = np.concatenate(directions) if directions else preamble.directed
    return Listing(names, pairs[0], pairs[1], values, directed, False, heading, spelled)


def _has_units(table: Table, layout: Layout, weight: int | None, notes: list[str]) -> bool:
    """Whether the row below the headings gives the unit of the weights."""
    below = [row for row in table.head if row.line == layout.first_line]
    if weight is None or not layout.header or not below or weight >= len(below[0].cells):
        return False
    cells = below[0].cells
    ends = "".join(cells[place] for place in layout[2:] if place < len(cells))
    is_bare = not any(map(str.isalnum, re.sub(r"[(\[].*?[)\]]", "", ends)))
    if is_number(cells[weight]) or not (
        is_bare or (_UNIT.fullmatch(cells[weight]) and not _recurs(below[0], table))
    ):
        return False
    notes.append(f"line {layout.first_line} is taken as units")
    return True


def _without_totals(block: Block, layout: Layout, notes: list[str]) -> Block:
    if block.lines.size < 1 or not is_row_of_totals(*(block.column(place)[-1] for place in layout[2:])):
        return block
    notes.append("a row of totals skipped")
    return Block(block.lines[:-1], [cells[:-1] for cells in block.columns])


def _are_loops(sources: Sequence[str], targets: Sequence[str]) -> np.ndarray:
    return np.fromiter(map(str.__eq__, sources, targets), bool, len(sources))


def _left_at_the_end(pairs: np.ndarray, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if np.any(np.abs(changes) != 1):
        raise InputError("In a dynamic network, the third column must be +1 or -1.")
    distinct, place = np.unique(pairs, axis=1, return_inverse=True)
    left = distinct[:, np.bincount(place.ravel(), changes) > 0]
    return left, np.ones(left.shape[1])


def _check_labels(table: Table, layout: Layout, names: Sequence[str]) -> None:
    """Catch rows that were read as the wrong thing."""
    if table.delimiter is None and UNCALCULATED in names:
        raise InputError(f"A node is {UNCALCULATED[1:-1]}. Open the workbook and save it again.")
    known = set(names) if table.comments else names
    header = layout.header
    is_headed = (
        len(header) > max(layout[2:]) and not table.spelling.header and not is_number(header[layout.source])
    )
    if is_headed and header[layout.source] in known and header[layout.target] in known:
        raise InputError(
            f"The headings {header[layout.source]!r} and {header[layout.target]!r} are nodes too. "
            "If the header is repeated, remove it; else give ",
            option("header", True),
            " or ",
            option("header", False),
            ".",
        )
    for line, comment in table.comments.items():
        cells = delimiters.split(comment, table.delimiter or ",")
        if len(cells) == table.width and cells[0] in known:
            raise LineError(
                line,
                f"this may be a comment, or an edge from the node {cells[0]!r}. "
                "Put quotes around the label, or remove the line.",
            )


def _note_oddities(table: Table, layout: Layout, names: Sequence[str], notes: list[str]) -> None:
    if among := sum(line > layout.first_line for line in table.comments):
        notes.append(f"{among} comment lines among the data skipped")
    alike: dict[str, str] = {}
    for label in names[: 10**5]:
        bare = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if (other := alike.setdefault(bare, label)) != label:
            notes.append(f"{other!r} and {label!r} look alike, but are different nodes")
            break
