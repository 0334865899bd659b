"""Edge lists: plain, SNAP, KONECT, and tables with headings."""

import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from ..base.errors import InputError, option
from ..inputs.headings import (
    DIRECTIONS,
    INDEX_NAMES,
    NONE,
    NOT_WEIGHTS,
    columns_named,
    end_columns,
    find_column,
    plain_name,
    title,
    unused_note,
)
from ..model.edges import Listing
from ..model.listings import is_row_of_totals
from ..results.columns import TIME_NAMES
from . import delimiters
from .edge_layout import EdgeColumns, counts_rows, headed_layout, plain_layout, read_preamble, recurs
from .listing import TRAJECTORY_HINT, ListingOptions, indexed
from .numbers import UNCALCULATED, is_number, without_float_spelling
from .source import LineError
from .table import Block, Table

_UNIT = re.compile(r"[(\[].*[)\]]|1?/\w+|\w+\^?-1|[kM]?Hz")
_CLOCK_NAMES = (*TIME_NAMES, "frame", "step", "timestep")
_STATE_NAMES = ("state", "states", "microstate", "macrostate", "cluster", "node")


def _weight_column(table: Table, layout: EdgeColumns, options: ListingOptions, konect: bool) -> int | None:
    width = max(table.width, len(layout.header))
    ends = (layout.source, layout.target)
    if options.weight == NONE:
        return None
    if options.weight is not None:
        column = find_column(layout.header, width, options.weight)
        if column in ends:
            raise InputError(f"The column {options.weight!r} holds nodes, so it cannot be the weight.")
        return column
    for name in options.weight_names():
        found = columns_named(layout.header, [name])
        if found:
            return find_column(layout.header, width, name) if len(found) > 1 else found[0]
    unnamed = layout.header[:1] == [""] and 0 not in ends
    if width == 2 + unnamed:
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
        words = DIRECTIONS[plain_name(header[column])]
        cells = block.column(column)
        stated = {cell: words.get(cell.casefold()) for cell in set(cells)}
        if set(stated.values()) == {None}:
            continue
        for cell, line in zip(cells, block.lines) if None in stated.values() else ():
            if stated[cell] is None:
                raise LineError(line, f"the direction {cell!r} is none of {', '.join(words)}.")
        return np.fromiter(map(stated.__getitem__, cells), bool, len(cells))
    return None


def read_edge_list(table: Table, options: ListingOptions) -> Listing:
    notes = options.notes
    preamble = read_preamble(table)
    layout = headed_layout(table, notes) or plain_layout(table, notes)
    if table.width <= max(1, min(layout.target, 2)):
        raise LineError(
            layout.first_line,
            "an edge needs two nodes. If the cells run together, give ",
            option("delimiter"),
            f". {TRAJECTORY_HINT}",
        )
    _check_for_trajectory(table, layout, notes)
    skipped = sum(row.line < layout.first_line for row in table.head)
    if skipped:
        notes.append(f"{skipped} {'line' if skipped == 1 else 'lines'} above the data taken as a header")
    width = max(table.width, len(layout.header))
    weight = 2 if preamble.is_dynamic else _weight_column(table, layout, options, preamble.konect is not None)
    heading = "".join(layout.header[weight : weight + 1]) if weight is not None else ""
    notes.append(
        "no weights"
        if weight is None
        else f"weights from {'' if heading else 'column '}{title(layout.header, weight)}"
    )
    numbers = table.numbers("rate" if options.rates else "weight")
    used = {layout.source, layout.target, weight}
    ends = (list[Sequence[str]](), list[Sequence[str]]())
    weights = [np.zeros(0)]
    directions = []
    for block in table.blocks(layout.first_line + _has_units(table, layout, weight, notes)):
        block = _without_totals(block, layout, notes)
        block.refuse_wider(width, notes, "Put quotes around a label that holds the delimiter.")
        for side, place, prefix in zip(ends, layout[2:], "LR"):
            cells = block.column(place)
            if "" in cells:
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
    names, pairs = indexed(*ends)
    values = np.concatenate(weights)
    spelled = dict[str, int]()
    _check_labels(table, layout, names)
    if not all(map(str.isdigit, names)) and (plain := tuple(without_float_spelling(names))) != names:
        written = names
        names, places = indexed([plain], [plain])
        pairs = places[0][pairs]
        spelled = dict(zip(written, places[0].tolist()))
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


def _check_for_trajectory(table: Table, layout: EdgeColumns, notes: list[str]) -> None:
    """A column of times beside a column of states would pass for a list of edges."""
    if table.width == 2 and table.head[0].cells[0] == "":
        raise InputError(f"An edge needs two nodes, but this is one column with an index. {TRAJECTORY_HINT}")
    has_clock = layout.source in columns_named(layout.header, _CLOCK_NAMES)
    if has_clock and layout.target in columns_named(layout.header, _STATE_NAMES):
        raise InputError(
            f"The column {layout.header[layout.source]!r} seems to hold times, and not nodes. "
            f"{TRAJECTORY_HINT} If they are nodes, call the columns Source and Target."
        )
    rows = [row for row in table.head if row.line >= layout.first_line]
    if table.width == 2 and not end_columns(layout.header) and counts_rows(rows, table):
        states = {row.cells[-1] for row in rows}
        if 1 < len(states) <= len(rows) / 3:
            notes.append("it is taken as edges, though it could be the steps and states of a trajectory")


def _has_units(table: Table, layout: EdgeColumns, weight: int | None, notes: list[str]) -> bool:
    """Whether the row below the headings gives the unit of the weights."""
    below = [row for row in table.head if row.line == layout.first_line]
    if weight is None or not layout.header or not below or weight >= len(below[0].cells):
        return False
    cells = below[0].cells
    ends = "".join(cells[place] for place in layout[2:] if place < len(cells))
    is_bare = not any(map(str.isalnum, re.sub(r"[(\[].*?[)\]]", "", ends)))
    if is_number(cells[weight]) or not (
        is_bare or (_UNIT.fullmatch(cells[weight]) and not recurs(below[0], table))
    ):
        return False
    notes.append(f"line {layout.first_line} is taken as units")
    return True


def _without_totals(block: Block, layout: EdgeColumns, notes: list[str]) -> Block:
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


def _check_labels(table: Table, layout: EdgeColumns, names: Sequence[str]) -> None:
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


def _note_oddities(table: Table, layout: EdgeColumns, names: Sequence[str], notes: list[str]) -> None:
    among = sum(line > layout.first_line for line in table.comments)
    if among:
        notes.append(f"{among} comment lines among the data skipped")
    alike: dict[str, str] = {}
    for label in names[: 10**5]:
        bare = unicodedata.normalize("NFKC", label).casefold().removesuffix(".0").rstrip(".")
        other = alike.setdefault(bare, label)
        if other != label:
            notes.append(f"{other!r} and {label!r} look alike, but are different nodes")
            break
