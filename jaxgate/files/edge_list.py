"""Edge lists: plain, SNAP, KONECT, and tables with headings."""

import itertools
import re
import unicodedata
from typing import NamedTuple

import numpy as np

from .._errors import InputError, option
from . import delimiters
from .listing import NO_WEIGHT, Listing, NodeIndex, Options
from .numbers import is_number
from .source import MOST_NODES, MOST_ROWS, LineError, check_size
from .table import Block, Row, Table, columns_named, find_column, plain_name

_END_NAMES = [
    ("source", "target"),
    ("from", "to"),
    ("src", "dst"),
    ("src", "tgt"),
    ("src", "dest"),
    ("source", "destination"),
    ("source", "dest"),
    ("origin", "destination"),
    ("sender", "receiver"),
    ("start", "end"),
    ("pre", "post"),
    ("u", "v"),
    ("i", "j"),
    ("v1", "v2"),
    ("id1", "id2"),
    *(
        (f"{kind}{one}", f"{kind}{two}")
        for kind in ("node", "vertex", "state", "protein")
        for one, two in ("12", "ab", "ij")
    ),
]
_NOT_WEIGHTS = (
    "",
    "id",
    "edge",
    "edgeid",
    "index",
    "unnamed0",
    "key",
    "label",
    "type",
    "directed",
    "timeset",
)
_DIRECTIONS = {"type": {"directed": True, "undirected": False, "mutual": False}}
_DIRECTIONS["direction"] = _DIRECTIONS["type"]
_DIRECTIONS["directed"] = {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False}
_ATTRIBUTES = re.compile(r"[ \t,;]\{(.*)\}[ \t]*$", re.MULTILINE)


class Layout(NamedTuple):
    first_line: int
    header: list[str]
    source: int = 0
    target: int = 1


def without_dictionaries(text: str, options: Options) -> str:
    """NetworkX writes `0 1 {'weight': 4}`."""
    if not _ATTRIBUTES.search(text[: 2**16]):
        return text
    keys = [
        re.compile(rf"['\"]{name}['\"]:\s*(?:np\.\w+\()?['\"]?([^,)'\"]+)", re.I)
        for name in options.weight_names()
    ]
    key = next((key for key in keys if key.search(text)), None)

    def weight(match: re.Match[str]) -> str:
        found = key and key.search(match[1])
        return match[0][0] + (found[1] if found else "1")

    return _ATTRIBUTES.sub(weight, text)


def _ends(cells: list[str]) -> tuple[int, int] | None:
    names = [plain_name(cell) for cell in cells]
    bare = [re.sub(r"(?<=.)(node)?(id|name|label)?$|^node(?=from|to)", "", name) for name in names]
    for spelled in (names, bare):
        for source, target in _END_NAMES:
            if source in spelled and target in spelled:
                return spelled.index(source), spelled.index(target)
    return None


def _recurs(row: Row, table: Table) -> bool:
    """Whether the first cells of a row are nodes further down, so that it is an edge and not a heading."""
    return any(
        cell and cell in later.cells[:2]
        for later in table.head
        if later.line > row.line and later.cells != row.cells
        for cell in row.cells[:2]
    )


def headed_layout(table: Table) -> Layout | None:
    """Where the headings name the two ends."""
    if table.spelling.header is False:
        return None
    for row in table.head[:30]:
        ends = len(row.cells) < 200 and not any(map(is_number, row.cells)) and _ends(row.cells)
        if ends and (table.spelling.header or not _recurs(row, table)):
            # R leaves out the heading of its row names.
            shift = int(
                table.width == len(row.cells) + 1 and table.head[-1].cells[0] == str(len(table.head) - 1)
            )
            return Layout(row.line + 1, [""] * shift + row.cells, ends[0] + shift, ends[1] + shift)
    ends = _ends(header := table.comment_as_header())
    return Layout(table.head[0].line, header, *ends) if ends else None


def body_of(table: Table) -> list[Row]:
    """The rows from the first that is not a title."""

    def is_title(row: Row) -> bool:
        return (
            len(row.cells) != table.width and not all(map(is_number, row.cells)) and not _recurs(row, table)
        )

    return table.head[next((place for place, row in enumerate(table.head) if not is_title(row)), 0) :]


def _plain_layout(table: Table, notes: list[str]) -> Layout:
    first, *rest = body_of(table)
    headed = table.spelling.header
    if headed is None and rest and not _recurs(first, table):
        if columns_named(first.cells[:2], ["weight", "rate"]) and not any(map(is_number, first.cells)):
            raise LineError(
                first.line, "the headings do not name both ends of an edge. Call them Source and Target."
            )
        numeric = [
            all(is_number(row.cells[c]) for row in rest if c < len(row.cells))
            for c in range(min(3, table.width))
        ]
        headed = any(is_numeric and not is_number(cell) for is_numeric, cell in zip(numeric, first.cells))
        headed &= not any(map(is_number, first.cells[:2]))
        if not headed and not any(map(is_number, first.cells)):
            notes.append(f"line {first.line} is taken as an edge (see --header)")
    return Layout(first.line + 1, first.cells) if headed else Layout(first.line, [])


class Preamble(NamedTuple):
    directed: bool | None
    edges: int | None
    konect: str | None


def read_preamble(table: Table) -> Preamble:
    """What the comments above the data state."""
    directed, edges, konect = None, None, None
    for line, comment in table.comments.items():
        if line > table.head[0].line:
            break
        text = comment.lstrip("#%/ \t").casefold()
        counts = re.match(r"nodes:\s*(\d+)\s+edges:\s*(\d+)", text)
        if found := re.match(r"(sym|asym|bip)\b", text):
            konect, directed = found[1], found[1] == "asym"
        elif konect and (found := re.fullmatch(r"(\d+)(\s+\d+){2}", text)):
            edges = int(found[1])
        elif counts:
            check_size(int(counts[1]), MOST_NODES, "nodes", line)
            edges = int(counts[2])
        elif found := re.match(r"directed\s*[:=]\s*(true|yes|1|false|no|0)\b", text):
            directed = _DIRECTIONS["directed"][found[1]]
        elif found := re.match(r"((an?|this is an?|(un)?weighted|type:|kind:),? )*(un)?directed\b", text):
            directed = not found[4]
        check_size(edges or 0, MOST_ROWS, "edges", line)
    return Preamble(directed, edges, konect)


def _weight_column(table: Table, layout: Layout, options: Options, konect: bool) -> int | None:
    width, ends = max(table.width, len(layout.header)), (layout.source, layout.target)
    if options.weight == NO_WEIGHT:
        return None
    if options.weight is not None:
        if (column := find_column(layout.header, width, options.weight)) in ends:
            raise InputError(f"The column {options.weight!r} holds nodes, so it cannot be the weight.")
        return column
    for name in options.weight_names():
        if found := columns_named(layout.header, [name]):
            return find_column(layout.header, width, name) if len(found) > 1 else found[0]
    if width == 2:
        return None
    named = _ends(layout.header) is not None
    if not named and (width == 3 or konect):
        return 2
    rows = [row.cells for row in table.head if row.line >= layout.first_line]
    ignored = (*ends, *columns_named(layout.header, _NOT_WEIGHTS))
    for column in (column for column in range(width) if column not in ignored):
        if not named or any(column < len(cells) and is_number(cells[column]) for cells in rows):
            name = repr(layout.header[column]) if column < len(layout.header) else str(column + 1)
            raise LineError(
                layout.first_line,
                f"it is not clear which of the {width} columns is the weight. Give ",
                option("weight", str(name)),
                ", another column, or ",
                option("weight", NO_WEIGHT),
                ".",
            )
    return None


def _directions(block: Block, header: list[str]) -> np.ndarray | None:
    for column in columns_named(header, _DIRECTIONS):
        words, cells = _DIRECTIONS[plain_name(header[column])], block.column(column)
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
    layout = headed_layout(table) or _plain_layout(table, notes)
    if table.width < 2:
        raise LineError(
            layout.first_line,
            "an edge needs two nodes. If the cells run together, give ",
            option("delimiter"),
            ".",
        )
    if skipped := sum(row.line < layout.first_line for row in table.head):
        notes.append(f"{skipped} {'line' if skipped == 1 else 'lines'} above the data taken as a header")
    weight = _weight_column(table, layout, options, preamble.konect is not None)
    name = (
        repr(layout.header[weight])
        if weight is not None and weight < len(layout.header)
        else f"column {(weight or 0) + 1}"
    )
    notes.append("no weights" if weight is None else f"weights from {name}")
    nodes, numbers = NodeIndex(), table.numbers("rate" if options.rates else "weight")
    ends, weights, directions = [np.zeros((0, 2), np.int32)], [np.zeros(0)], []
    for block in table.blocks(layout.first_line):
        block.refuse_wider(
            max(table.width, len(layout.header)), "Put quotes around a label that holds the delimiter."
        )
        sources, targets = block.column(layout.source), block.column(layout.target)
        for cells in (sources, targets):
            if "" in cells:
                raise LineError(
                    block.lines[cells.index("")], "an edge needs two nodes. Is the file truncated?"
                )
        if preamble.konect == "bip":
            sources, targets = [f"L{cell}" for cell in sources], [f"R{cell}" for cell in targets]
        ends.append(pairs := nodes.of_pairs(sources, targets))
        loops = options.rates & (pairs[:, 0] == pairs[:, 1])
        weights.append(
            np.ones(len(pairs))
            if weight is None
            else numbers.non_negative(block.column(weight), block.lines, loops)
        )
        if options.directed is None and (stated := _directions(block, layout.header)) is not None:
            directions.append(stated)
    if preamble.konect == "bip":
        notes.append("bipartite, so its nodes are L1, L2, ... and R1, R2, ...")
    _check_labels(table, layout, nodes, notes)
    names, pairs = nodes.ordered(np.concatenate(ends))
    if len(pairs) < (preamble.edges or 0):
        raise LineError(
            block.lines[-1],
            f"the file is truncated: it ends after {len(pairs)} of the {preamble.edges} edges "
            "that its header counts.",
        )
    if directions and sum(map(len, directions)) != len(pairs):
        raise InputError(
            "Only some edges state their direction. Give ",
            option("directed", True),
            " or ",
            option("directed", False),
            ".",
        )
    return Listing(
        names,
        *pairs.T,
        np.concatenate(weights),
        np.concatenate(directions) if directions else preamble.directed,
    )  # type: ignore[call-arg]


def _check_labels(table: Table, layout: Layout, nodes: NodeIndex, notes: list[str]) -> None:
    """Catch rows that were read as the wrong thing."""
    header = layout.header
    if (
        header
        and header[layout.source] in nodes.positions
        and header[layout.target] in nodes.positions
        and not table.spelling.header
    ):
        raise InputError(
            f"The headings {header[layout.source]!r} and {header[layout.target]!r} are nodes too. "
            "If the header is repeated, remove it; else give ",
            option("header", True),
            " or ",
            option("header", False),
            ".",
        )
    among = 0
    for line, comment in table.comments.items():
        cells = delimiters.split(comment, table.delimiter or ",")
        if len(cells) == table.width and cells[0] in nodes.positions:
            raise LineError(
                line,
                f"this may be a comment, or an edge from the node {cells[0]!r}. "
                "Put quotes around the label, or remove the line.",
            )
        among += line > layout.first_line
    if among:
        notes.append(f"{among} comment lines among the data skipped")
    alike: dict[str, str] = {}
    for label in itertools.islice(nodes.positions, 10**5):
        bare = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        if (other := alike.setdefault(bare, label)) != label:
            notes.append(f"{other!r} and {label!r} look alike, but are different nodes")
            break
