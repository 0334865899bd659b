"""GML, SIF and Pajek. NetworkX refuses common files of these kinds, and merges nodes that share a
label."""

import html
import io
import re
from collections.abc import Iterator

import numpy as np

from ..base.errors import InputError
from ..inputs.headings import NONE
from ..model.edges import Listing
from . import delimiters
from .listing import Declared, ListingOptions, indexed, numbered, positions_from_one, truth
from .matrices import dense_listing
from .numbers import Numbers, is_number, is_whole
from .source import MOST_NESTING, LineError, check_size
from .table import Spelling, TextTable

_GML_ITEM = re.compile(r'\s*(?:#[^\n]*|(\])|([A-Za-z_][\w.]*+)\s*(?:(\[)|"([^"]*)"|([^\s\[\]"]+))|(\S))')
_PAJEK_SECTION = re.compile(r"^[ \t]*\*(\w+)(.*)\n", re.MULTILINE)
_MOST_ATTRIBUTES = 10**4  # Of one node or edge.
_RELATIONS = "its relations are taken together"


def read_gml(text: str, options: ListingOptions) -> Listing:
    declared = Declared(options)
    graphs = []
    line = 1
    seen = 0
    stack: list[tuple[str, int, dict[str, str]]] = [("", 1, {})]
    for item in _GML_ITEM.finditer(text.rstrip()):
        closing, key, opening, quoted, word, stray = item.groups()
        if opening or stray or (closing and len(stack) == 1):
            line = line + text.count("\n", seen, item.end())
            seen = item.end()
            if not opening:
                raise LineError(line, f"{stray or closing!r} is out of place in GML. Is the file truncated?")
            check_size(len(stack), MOST_NESTING, "levels of nesting", line)
            stack.append((key.lower(), line, {}))
        elif key:
            stack[-1][2][key] = word or html.unescape(quoted)
            check_size(len(stack[-1][2]), _MOST_ATTRIBUTES, "attributes", line)
        elif closing:
            kind, begun, written = stack.pop()
            # GML's own keys are in lower case, and a user's may differ from them only in that.
            values = {name.lower(): value for name, value in written.items()} | written
            if len(stack) == 1 and kind == "graph":
                graphs.append(values)
            elif len(stack) == 2 and kind == "node":
                declared.add_node(begun, values.get("id"), values.get("label", values.get("name")))
            elif len(stack) == 2 and kind == "edge":
                declared.add_edge(begun, values, written, truth(values.get("directed")))
    if len(stack) > 1:
        raise LineError(stack[-1][1], f"the file is truncated: this {stack[-1][0]} is never closed.")
    if len(graphs) != 1:
        raise InputError(f"The file must hold one graph, but holds {len(graphs)}.")
    return declared.listing(truth(graphs[0].get("directed")))


def read_sif(text: str, options: ListingOptions) -> Listing:
    """A line is a node, a relation, and the nodes that it has that to."""
    table = TextTable(text, Spelling(delimiter=options.spelling.delimiter or ("\t" if "\t" in text else " ")))
    pairs = list[tuple[str, str]]()
    alone = list[str]()
    relations = set[str]()
    for line, cells in table.rows():
        if len(cells) == 2 or "" in cells:
            raise LineError(line, "a line of SIF is one node, or a node, a relation and other nodes.")
        pairs += ((cells[0], other) for other in cells[2:])
        alone += cells * (len(cells) == 1)
        relations.update(cells[1:2])
    options.notes.append(f"no weights, and {', '.join(sorted(relations)[:8])} each taken as an edge")
    names, ends = indexed(*([[*(pair[side] for pair in pairs), *alone]] for side in (0, 1)))
    return Listing(names, ends[0, : len(pairs)], ends[1, : len(pairs)], np.ones(len(pairs)))


def _sections(text: str) -> Iterator[tuple[str, list[str], int, str]]:
    """The name, arguments, line and body of each."""
    heads = list(_PAJEK_SECTION.finditer(text))
    line = 1
    seen = 0
    for head, end in zip(heads, [*(later.start() for later in heads[1:]), len(text)]):
        line = line + text.count("\n", seen, head.start())
        seen = head.start()
        yield head[1].lower(), head[2].split(), line, text[head.end() : end]


def read_pajek(text: str, options: ListingOptions) -> Listing:
    names: list[str] | None = None
    first_mode = 0  # In a two-mode network, the number of nodes of the first kind.
    found = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0, bool))]
    decimal = options.spelling.decimal
    numbers = Numbers("weight", decimal)
    in_network = True
    for kind, arguments, line, body in _sections(text):
        in_network = kind == "network" or (
            in_network and kind not in ("partition", "vector", "permutation", "cluster")
        )
        if kind == "network" or not in_network:
            continue
        if kind != "vertices" and (":" in body or (arguments[:1] and arguments[0].startswith(":"))):
            body, count = re.subn(r"(?m)^[ \t]*\d+:", "", body)
            if (count or arguments) and _RELATIONS not in options.notes:
                options.notes.append(_RELATIONS)
        has_data = any(row.strip() and not delimiters.COMMENT.match(row) for row in io.StringIO(body))
        table = (
            TextTable(body, Spelling(delimiter=delimiters.BLANKS, decimal=decimal), line + 1)
            if has_data
            else None
        )
        if kind == "vertices":
            if names is not None or not arguments or not is_whole(arguments[0][:100]):
                raise LineError(
                    line, "the file must hold one network, which begins with *Vertices and their number."
                )
            is_two_mode = len(arguments) > 1 and is_whole(arguments[1][:100])
            first_mode = int(arguments[1][:100]) if is_two_mode else 0
            names = list(numbered(int(arguments[0][:100]), 1, line))
            for block in table.blocks(line) if table else ():
                for node, label in zip(
                    positions_from_one(block.column(0), block.lines, len(names)), block.column(1)
                ):
                    names[node] = label or names[node]
        elif names is None or kind not in ("arcs", "edges", "arcslist", "edgeslist", "matrix"):
            raise LineError(line, f"*{kind} is not known, or comes before *Vertices.")
        elif table is not None and kind == "matrix" and 0 < first_mode < len(names):
            sources, targets, weights = dense_listing(
                table.rows(), first_mode, len(names) - first_mode, numbers, None
            )
            found.append((sources, targets + first_mode, weights, np.zeros(sources.size, bool)))
        elif table is not None:
            for sources, targets, weights in _pajek_edges(kind, table, len(names), numbers, options):
                found.append((sources, targets, weights, np.full(sources.size, not kind.startswith("edges"))))
    sources, targets, weights, directed = map(np.concatenate, zip(*found))
    return Listing(tuple(names or ()), sources, targets, weights, directed)


def _pajek_edges(
    kind: str, table: TextTable, size: int, numbers: Numbers, options: ListingOptions
) -> Iterator[tuple[np.ndarray, ...]]:
    if kind == "matrix":
        yield dense_listing(table.rows(), size, size, numbers, options.rates)
    elif kind.endswith("list"):
        pairs = [(cells[0], cell, line) for line, cells in table.rows() for cell in cells[1:]]
        if pairs:
            *ends, lines = zip(*pairs)
            yield (*(positions_from_one(end, np.array(lines), size) for end in ends), np.ones(len(pairs)))
    else:
        for block in table.blocks(0):
            sources, targets = (positions_from_one(block.column(side), block.lines, size) for side in (0, 1))
            # A word in third place begins the drawing attributes, as in "c Blue".
            third = block.column(2)
            cells = (
                third
                if len(block.columns) == 3 and options.weight != NONE and "" not in third
                else [
                    cell
                    if options.weight != NONE and cell and (is_number(cell) or not (cell.isalpha() and after))
                    else "1"
                    for cell, after in zip(third, block.column(3))
                ]
            )
            yield (
                sources,
                targets,
                numbers.weights(cells, block.lines, sources == targets, options.rates),
            )
