"""GML, GraphML and Pajek. NetworkX refuses common files of these kinds, and merges nodes that share a
label."""

import html
import io
import re
import xml.sax
from collections.abc import Iterator

import defusedxml
import defusedxml.sax
import numpy as np

from .._errors import InputError
from .._types import Foreign
from . import delimiters
from .listing import NO_WEIGHT, Declared, Listing, Options, numbered, positions_from_one
from .matrices import dense_listing
from .numbers import Numbers, is_number, is_whole
from .source import LineError
from .table import Spelling, TextTable, plain_name

_GML_ITEM = re.compile(r'\s*(?:#[^\n]*|(\])|([A-Za-z_][\w.]*+)\s*(?:(\[)|"([^"]*)"|([^\s\[\]"]+))|(\S))')
_PAJEK_SECTION = re.compile(r"^[ \t]*\*(\w+)(.*)\n", re.MULTILINE)


def read_gml(text: str, options: Options) -> Listing:
    declared, graphs, line, seen = Declared(options), [], 1, 0
    stack: list[tuple[str, int, dict[str, str]]] = [("", 1, {})]
    for item in _GML_ITEM.finditer(text.rstrip()):
        closing, key, opening, quoted, word, stray = item.groups()
        if opening or stray or (closing and len(stack) == 1):
            line, seen = line + text.count("\n", seen, item.end()), item.end()
            if not opening:
                raise LineError(line, f"{stray or closing!r} is out of place in GML. Is the file truncated?")
            stack.append((key.lower(), line, {}))
        elif key:
            stack[-1][2][key.lower().replace("_", "")] = word or html.unescape(quoted)
        elif closing:
            kind, begun, values = stack.pop()
            if len(stack) == 1 and kind == "graph":
                graphs.append(values)
            elif len(stack) == 2 and kind == "node":
                declared.add_node(begun, values.get("id"), values.get("label", values.get("name")))
            elif len(stack) == 2 and kind == "edge":
                declared.add_edge(begun, values, values, _truth(values.get("directed")))
    if len(stack) > 1:
        raise LineError(stack[-1][1], f"the file is truncated: this {stack[-1][0]} is never closed.")
    if len(graphs) != 1:
        raise InputError(f"The file must hold one graph, but holds {len(graphs)}.")
    return declared.listing(_truth(graphs[0].get("directed")))


def _truth(word: str | None) -> bool | None:
    return None if word is None else word.strip().lower() in ("1", "true", "directed")


class _GraphML(xml.sax.ContentHandler):
    def __init__(self, declared: Declared):
        self.directed: bool | None = None
        self._declared, self._graphs, self._text = declared, 0, list[str]()
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}
        self._open: list[tuple[int, dict[str, str], dict[str, str]]] = []

    def startElement(self, name: str, attrs: Foreign) -> None:
        tag, line, attributes = name.rpartition(":")[2], self._locator.getLineNumber(), dict(attrs)  # type: ignore[attr-defined]
        if tag == "graph":
            self._graphs += 1
            self.directed = _truth(attributes.get("edgedefault"))
        if tag == "hyperedge" or self._graphs > 1:
            raise LineError(
                line, "hyperedges, nested graphs and several graphs in one file are not supported."
            )
        if tag == "key":
            self._names[attributes.get("id", "")] = plain_name(
                attributes.get("attr.name", attributes.get("id", ""))
            )
        self._open.append((line, attributes, dict(self._defaults.get(tag, {}))))
        self._text = []

    def characters(self, content: str) -> None:
        self._text.append(content)

    def endElement(self, name: str) -> None:
        tag, (line, attributes, values), text = (
            name.rpartition(":")[2],
            self._open.pop(),
            "".join(self._text).strip(),
        )
        if tag == "data" and self._open:
            key = attributes.get("key", "")
            self._open[-1][2][self._names.get(key, plain_name(key))] = text
        elif tag == "default" and self._open:
            key_of = self._open[-1][1]
            for kind, defaults in self._defaults.items():
                if key_of.get("for", "all") in (kind, "all") and "id" in key_of:
                    defaults[self._names.get(key_of["id"], "")] = text
        elif tag == "NodeLabel" and len(self._open) > 2:
            # yEd keeps the label in node > data > shape.
            self._open[-3][2].setdefault("label", text)
        elif tag == "node":
            self._declared.add_node(line, attributes.get("id"), values.get("label") or values.get("name"))
        elif tag == "edge":
            inline = {"weight": attributes["weight"]} if "weight" in attributes else {}
            self._declared.add_edge(line, attributes, inline | values, _truth(attributes.get("directed")))


def read_graphml(text: str, options: Options) -> tuple[Listing, dict[str, int]]:
    """The listing, and the ids, which name nodes too."""
    declared = Declared(options)
    handler, parser = _GraphML(declared), defusedxml.sax.make_parser()
    parser.setContentHandler(handler)
    try:
        parser.parse(io.StringIO(text.lstrip()))
    except xml.sax.SAXParseException as error:
        raise LineError(
            error.getLineNumber() or 1, f"the XML is truncated or damaged ({error.getMessage()})."
        ) from None
    except defusedxml.DefusedXmlException:
        raise InputError(
            "The XML declares entities, which are refused because they can expand without limit."
        ) from None
    return declared.listing(handler.directed), declared.ids


def _sections(text: str) -> Iterator[tuple[str, list[str], int, str]]:
    """The name, arguments, line and body of each."""
    heads, line, seen = list(_PAJEK_SECTION.finditer(text)), 1, 0
    for head, end in zip(heads, [*(later.start() for later in heads[1:]), len(text)]):
        line, seen = line + text.count("\n", seen, head.start()), head.start()
        yield head[1].lower(), head[2].split(), line, text[head.end() : end]


def read_pajek(text: str, options: Options) -> Listing:
    names: list[str] | None = None
    found, decimal = (
        [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0), np.zeros(0, bool))],
        options.spelling.decimal,
    )
    numbers, in_network = Numbers("weight", decimal), True
    for kind, arguments, line, body in _sections(text):
        in_network = kind == "network" or (
            in_network and kind not in ("partition", "vector", "permutation", "cluster")
        )
        if kind == "network" or not in_network:
            continue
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
            names = list(numbered(int(arguments[0][:100]), 1, line))
            for block in table.blocks(line) if table else ():
                for node, label in zip(
                    positions_from_one(block.column(0), block.lines, len(names)), block.column(1)
                ):
                    names[node] = label or names[node]
        elif names is None or kind not in ("arcs", "edges", "arcslist", "edgeslist", "matrix"):
            raise LineError(line, f"*{kind} is not known, or comes before *Vertices.")
        elif table is not None:
            for sources, targets, weights in _pajek_edges(kind, table, len(names), numbers, options):
                found.append((sources, targets, weights, np.full(sources.size, not kind.startswith("edges"))))
    sources, targets, weights, directed = map(np.concatenate, zip(*found))
    return Listing(tuple(names or ()), sources, targets, weights, directed)


def _pajek_edges(
    kind: str, table: TextTable, size: int, numbers: Numbers, options: Options
) -> Iterator[tuple[np.ndarray, ...]]:
    if kind == "matrix":
        for line, cells in table.rows():
            if len(cells) < size:
                raise LineError(line, f"this row has {len(cells)} of {size} entries. Is the file truncated?")
        yield dense_listing(table.rows(), size, numbers, options.rates)
    elif kind.endswith("list"):
        pairs = [(cells[0], cell, line) for line, cells in table.rows() for cell in cells[1:]]
        if pairs:
            *ends, lines = zip(*pairs)
            yield (*(positions_from_one(end, np.array(lines), size) for end in ends), np.ones(len(pairs)))
    else:
        for block in table.blocks(0):
            sources, targets = (positions_from_one(block.column(side), block.lines, size) for side in (0, 1))
            # A word in third place begins the drawing attributes, as in "c Blue".
            cells = [
                cell
                if options.weight != NO_WEIGHT
                and cell
                and (is_number(cell) or not (cell.isalpha() and after))
                else "1"
                for cell, after in zip(block.column(2), block.column(3))
            ]
            yield (
                sources,
                targets,
                numbers.non_negative(cells, block.lines, options.rates & (sources == targets)),
            )
