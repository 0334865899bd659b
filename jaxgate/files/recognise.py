"""Decide what a file is. It gets one reading, or an error that names the rivals and the flag that decides."""

import io
import re
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, option, suggest
from ..base.types import Foreign
from ..inputs.headings import WEIGHT_NAMES, columns_named
from ..model.labelled_matrices import are_unnamed
from .edge_layout import headed_layout, read_preamble, spelled_plainly
from .listing import ListingOptions
from .matlab import read_matlab
from .matrices import (
    are_entries,
    could_be_edges,
    is_cross_tabulation,
    is_entry,
    is_square_a_matrix,
    matrix_parts,
)
from .numbers import is_number, is_whole
from .source import PathLike, decode, is_zip, open_zip, read_npy, read_npz, unpacked
from .table import Spelling, Table, TextTable
from .workbook import SheetTable

Arrays = dict[str, Foreign]
FORMATS = {
    "edges": "edge list",
    "matrix": "matrix",
    "mtx": "Matrix Market",
    "gml": "GML",
    "graphml": "GraphML",
    "gexf": "GEXF",
    "xgmml": "XGMML",
    "sif": "SIF",
    "pajek": "Pajek",
    "mat": "MATLAB file",
    "npy": "NumPy array",
    "npz": "NumPy or SciPy archive",
    "xlsx": "workbook",
    "potential": "array of energies",
}
_OTHER_NAMES = dict.fromkeys(("edgelist", "edge-list", "csv", "tsv", "snap", "konect"), "edges") | {
    "adjacency": "matrix",
    "matrix-market": "mtx",
    "net": "pajek",
    "matlab": "mat",
}
# How a file begins. In these tables, what is not among `FORMATS` is refused by name.
_MAGIC = {
    "npy": rb"\x93NUMPY",
    "MATLAB 7.3 (save it with -v7)": rb"MATLAB 7\.3",
    "mat": rb"MATLAB 5\.0|[\x00-\x34]\0\0\0(...\0){2}[\0\1]\0\0\0[\2-\x40]\0\0\0[A-Za-z]",
    "an old or protected Excel file": rb"\xd0\xcf\x11\xe0",
    "HDF5": rb"\x89HDF",
    "Parquet": rb"PAR1[\0-\x1f]",
    "Arrow or Feather": rb"ARROW1\0",
    "a pickle, which is never loaded": rb"\x80[\2-\5]",
    "R data": rb"(RD[XA]\d\n)?X\n\0",
    "SQLite": rb"SQLite format",
    "PDF": rb"%PDF-",
    "an archive (tar, 7z, RAR or Zstandard)": rb".{257}ustar|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd",
}
_PREAMBLE = r"\A(?:\s|(?:#|//)[^\n]*+|/\*.*?\*/)*+"
_SIGNS = {
    "graphml": r"<(\w+:)?graphml[\s>]",
    "gexf": r"<(\w+:)?gexf[\s>]",
    "xgmml": r"<graph\s[^>]*xgmml",
    "XML or HTML of another kind": r"\A\s*<(\?xml|!doctype|!--|html|table\b|gxl|graph\b|\w+\s+xmlns)",
    "mtx": r"%\s*matrixmarket",
    "pajek": r"^[ \t]*\*vertices\s",
    "gml": r'^[ \t]*(?:(?:creator|version|comment)[ \t]+(?:"[^"\n]*"|\S++)[ \t]+){0,9}graph\s*\[',
    "DOT": _PREAMBLE + r"(strict\s+)?(di)?graph\b[^\n]*\s*\{(?!['}])",
    "JSON": r"\A\s*(\[\s*[\[{]|\{\s*\")",
    "GDF": r"^(node|edge)def\s*>",
    "UCINET's DL": r"\A\s*dl[\s,]+(n[rcm]?\s*=|format\b)",
    "LEDA": r"^LEDA\.GRAPH",
    "DIMACS": r"\A(c\b[^\n]*\n|\n)*+p\s+[a-z]+\s+\d+\s+\d+",
    "Tulip": r"\A\s*\(tlp\b",
    "VNA or NWB": r"^\*(node data|tie data|nodes\b)",
    "graph6 or sparse6": r"\A>>(graph|sparse|digraph)6<<",
    "Harwell-Boeing": r"\A([^\n]*\n){2}[RCP][SUHZR][AE]\s+\d+\s+\d+\s+\d+[^\n]*\n\s*\(\d*I\d",
    "an adjacency list of NetworkX": r"\A#[^\n]*\n# GMT [^\n]*\n#",
    "TGF": r"\A(\d+( [^\W\d][^\n]*)?\n)++#\n\d+ \d+\b",
    "a drawing in text by NetworkX": r"\A[\u2559\u255f]",
    "YAML": r"\A(%YAML|---\s*\n\w+:|!!python)",
}
_ENDINGS = {
    ".sif": "sif",
    ".tgf": "TGF",
    ".lgl": "LGL",
    ".adjlist": "an adjacency list",
    ".metis": "METIS",
    ".g6": "graph6",
    ".s6": "sparse6",
    ".gv": "DOT",
    ".dot": "DOT",
    ".json": "JSON",
    ".nwk": "Newick",
    ".nt": "RDF",
}
_EDGE_ENDINGS = (".edges", ".edgelist", ".ncol", ".el")
_RELATIONS = {"pp", "pd", "pr", "rc", "cr", "gl", "pm", "mp", "interacts", "interacts with"}


class Content(NamedTuple):
    format: str | None  # None where only its text or its cells can tell.
    data: str | Table | Arrays
    ending: str


def open_content(path: PathLike, spelling: Spelling, sheet: str, notes: list[str]) -> Content:
    """`sheet` is the one to prefer in a workbook."""
    name, data = unpacked(path)
    ending = PurePath(name).suffix.lower()
    kind = next((k for k, x in _MAGIC.items() if re.match(x, data, re.S)), None)
    if is_zip(data):
        archive = open_zip(io.BytesIO(data))
        names = archive.namelist()
        if any(one.startswith("xl/") for one in names):
            return Content("xlsx", SheetTable(data, spelling, sheet, notes), ending)
        arrays = read_npz(archive)
        if not arrays:
            what = "an OpenDocument file" if "content.xml" in names else f"an archive of {len(names)} files"
            raise InputError(f"This is {what}: {', '.join(names[:6])}. Save or unpack the one to read.")
        return Content("npz", _one_of(arrays, spelling.sheet), ending)
    if kind in ("npy", "mat"):
        arrays = read_matlab(data) if kind == "mat" else {"array": read_npy(io.BytesIO(data), len(data))}
        return Content(kind, _one_of(arrays, spelling.sheet if kind == "mat" else None), ending)
    if kind is not None:
        raise InputError(f"This is {kind}, and jaxgate does not read that. Save it as .csv or .xlsx.")
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?i:iso|windows|cp|latin)[\w-]*)", data)
    return Content(
        None, decode(data, spelling.encoding or (declared[1].decode() if declared else None), notes), ending
    )


def open_table(path: PathLike, spelling: Spelling, sheet: str, notes: list[str]) -> Table:
    data = open_content(path, spelling, sheet, notes).data
    if isinstance(data, dict):
        raise InputError("This must be a table, as text or in a workbook.")
    return TextTable(data, spelling) if isinstance(data, str) else data


def _one_of(arrays: Arrays, name: str | None) -> Arrays:
    if not arrays or (name is not None and name not in arrays):
        called = f" called {name!r}" if name else ""
        raise InputError(f"It holds no array of numbers{called}, but {list(arrays)[:8]}.")
    return arrays if name is None else {name: arrays[name]}


def known_format(name: str | None) -> str | None:
    if name is None:
        return None
    name = _OTHER_NAMES.get(str(name).lower(), str(name).lower())
    if name not in FORMATS:
        raise InputError(f"The format {name!r} is not known. {suggest(name, FORMATS)}")
    return name


def recognise_network(path: PathLike, options: ListingOptions) -> Content:
    """A table comes as "edges", "matrix" or "sif"."""
    kind, data, ending = open_content(path, options.spelling, "edges", options.notes)
    stated = options.format
    if stated in ("npy", "npz", "mat", "xlsx") and kind is None:
        raise InputError(f"This is not a {FORMATS[stated]}.")
    if isinstance(data, str):
        kind = stated or next(
            (k for k, x in _SIGNS.items() if re.search(x, data[: 2**16], re.I | re.M | re.S)), None
        )
        kind = kind or _ENDINGS.get(ending)
        if kind is not None and kind not in FORMATS:
            raise InputError(
                f"This is {kind}, and jaxgate does not read that. It reads {', '.join(FORMATS)}. If it is a "
                "plain list of edges, give ",
                option("format", "edges"),
                ".",
            )
        if kind in (None, "edges", "matrix"):
            text = spelled_plainly(data, options)
            data = TextTable(text, options.spelling)
            relations = {
                row.cells[1] if len(row.cells) > 2 else None for row in data.head if len(row.cells) > 1
            }
            if (
                kind is None
                and relations
                and relations <= _RELATIONS
                and not relations & {row.cells[0] for row in data.head}
            ):
                return Content("sif", text, ending)
    if isinstance(data, Table):
        kind = (
            stated
            if stated in ("edges", "matrix")
            else "matrix"
            if _is_matrix(data, ending, options)
            else "edges"
        )
    return Content(kind, data, ending)


def _is_matrix(table: Table, ending: str, options: ListingOptions) -> bool:
    preamble = read_preamble(table)
    first = table.head[0].cells
    layout = headed_layout(table, [])
    is_headed = layout is not None and not are_unnamed([cell for cell in layout.header if cell][:3], 3)
    if options.weight is not None or is_headed or preamble[1:3] != (None, None):
        return False
    if ending == ".graph" and is_whole(first[0][:9]) and min(int(first[0][:9]), 199) == len(table.head) - 1:
        raise InputError(
            "This is METIS, and jaxgate does not read that. For a list of edges, give ",
            option("format", "edges"),
            ".",
        )
    header, rows, labelled = matrix_parts(table)
    cells = [row.cells[int(labelled) :] for row in rows]
    if not rows:
        return False
    size = len(header.cells) if header else max(map(len, cells))
    firsts = {row.cells[0] for row in rows}
    is_crossed = (
        labelled and header is not None and is_cross_tabulation([row.cells[0] for row in rows], header.cells)
    )
    first_cells = [cell for row in cells[:3] for cell in row]
    if not (are_entries(first_cells) if size > 3 or is_crossed else all(map(is_entry, first_cells))):
        return False
    if is_crossed:
        return True
    if size > 3:
        return True
    if len(rows) != size or size < 2 or (header and columns_named(header.cells[2:], WEIGHT_NAMES)):
        return bool(
            header
            and labelled
            and (
                (firsts <= set(header.cells) and not is_number(rows[0].cells[0]))
                or (is_crossed and first[0] == "")
            )
        )
    if labelled and not (header and are_unnamed(header.cells, size)):
        return False
    if any(len(row) != size or not all(map(is_number, row)) for row in cells):
        return labelled or any(not is_number(cell) for row in cells for cell in row if cell)
    values = np.array(
        [table.numbers("entry").parse(row, np.full(size, one.line)) for row, one in zip(cells, rows)]
    )
    # No program writes the last column of a matrix with decimals and the others without.
    is_marked = size == 3 and all(is_whole(a + b) and not is_whole(weight) for a, b, weight in cells)
    if could_be_edges(values) and (is_marked or preamble.directed is not None or ending in _EDGE_ENDINGS):
        options.notes.append("square, but written as edges are (see --format)")
        return False
    return is_square_a_matrix(values)
