"""Recognise a network file and read it."""

import io
import os
import re
from pathlib import Path

from .._checks import one_number, optional_switch, switch
from .._errors import Argument, InputError, option, suggest
from ..model.network import Network
from . import graph_formats, matrices
from .edge_list import read_edge_list, without_dictionaries
from .landscape import is_database, read_landscape
from .listing import Listing, Options
from .source import PathLike, decode, is_npy, is_zip, naming, open_zip, read_bytes, read_npy, read_npz
from .table import SheetTable, Spelling, Table, TextTable, is_workbook

FORMATS = {
    "edges": "edge list",
    "matrix": "matrix",
    "mtx": "Matrix Market",
    "gml": "GML",
    "graphml": "GraphML",
    "pajek": "Pajek",
    "npy": "NumPy array",
    "npz": "NumPy or SciPy archive",
    "xlsx": "workbook",
}
_OTHER_NAMES = dict.fromkeys(("edgelist", "edge-list", "csv", "tsv", "snap", "konect"), "edges") | {
    "adjacency": "matrix",
    "matrix-market": "mtx",
    "net": "pajek",
}
_SIGNS = {
    "mtx": re.compile(r"%\s*matrixmarket", re.I),
    "graphml": re.compile(r"<(\w+:)?graphml[\s>]|\A\s*<(\?xml|!doctype)", re.I),
    "pajek": re.compile(r"^[ \t]*\*vertices\s", re.I | re.M),
    "gml": re.compile(r"^[ \t]*graph\s*\[", re.I | re.M),
}


def read_network(
    path: PathLike,
    *,
    format: str | None = None,
    directed: bool | None = None,
    rates: bool = False,
    weight: str | int | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    temperature: float | None = None,
) -> Network:
    """Read a network in any format of docs/files.md. `network.notes` says what was read and assumed.

    With `rates` the weights are rates. `weight` names a column or an attribute, or is "none". The other
    arguments settle what a file leaves ambiguous, and override what it states. A PATHSAMPLE database, given
    as its folder or its ts.data, needs a `temperature` in the unit of its energies.
    """
    directed, header, rates = (
        optional_switch(directed, "directed"),
        optional_switch(header, "header"),
        switch(rates, "rates"),
    )
    if isinstance(weight, bool):
        raise InputError(
            Argument("weight"), ' names a column or an attribute, or is "none". It is not true or false.'
        )
    if isinstance(path, str | os.PathLike) and (
        temperature is not None or (format is None and is_database(path))
    ):
        if temperature is None:
            raise InputError(
                f"{path}: A PATHSAMPLE database holds energies, so its rates need ",
                option("temperature"),
                ".",
            )
        if not is_database(path) and not Path(path).with_name("min.data").is_file():
            raise InputError(
                Argument("temperature"),
                f" is for a PATHSAMPLE database, and {path} has no min.data beside it.",
            )
        spelling = {
            "format": format,
            "weight": weight,
            "header": header,
            "delimiter": delimiter,
            "decimal": decimal,
            "sheet": sheet,
        }
        for name in (name for name, value in spelling.items() if value is not None):
            raise InputError(Argument(name), " does not apply to a PATHSAMPLE database.")
        if directed is False:
            raise InputError("The rates of a PATHSAMPLE database are directed.")
        return read_landscape(path, one_number(temperature, "temperature"))
    if format is not None and (format := _OTHER_NAMES.get(format.lower(), format.lower())) not in FORMATS:
        raise InputError(f"The format {format!r} is not known. {suggest(format, FORMATS)}")
    options = Options(directed, rates, weight, Spelling(encoding, delimiter, decimal, header, sheet), [])
    with naming(path):
        format, listing, ids = _read(path, format, options)
        options.notes.insert(0, FORMATS[format])
        network = listing.network(options)
    network.topology.labels.other_names.update(ids)
    return network


def _read(path: PathLike, format: str | None, options: Options) -> tuple[str, Listing, dict[str, int]]:
    data = read_bytes(path)
    if is_npy(data):
        return (
            "npy",
            matrices.read_array(read_npy(io.BytesIO(data), len(data)), options, format == "edges"),
            {},
        )
    if is_workbook(data):
        return _read_table(SheetTable(data, options.spelling, "edges", options.notes), format, options)
    if is_zip(data):
        return "npz", matrices.read_arrays(read_npz(open_zip(io.BytesIO(data))), options), {}
    if format in ("npy", "npz", "xlsx"):
        raise InputError(f"This is not a {FORMATS[format]}.")
    declared = re.match(rb"<\?xml[^>]*encoding=[\"']((?i:iso|windows|cp|latin)[\w-]*)", data)
    text = decode(
        data, options.spelling.encoding or (declared[1].decode() if declared else None), options.notes
    )
    del data
    format = format or next((name for name, sign in _SIGNS.items() if sign.search(text[: 2**16])), None)
    if format == "graphml":
        return format, *graph_formats.read_graphml(text, options)
    readers = {
        "mtx": matrices.read_matrix_market,
        "gml": graph_formats.read_gml,
        "pajek": graph_formats.read_pajek,
    }
    if format in readers:
        return format, readers[format](text, options), {}
    if re.match(r"\s*(\[\s*[\[{]|\{\s*\"|(strict\s+)?(di)?graph\b[^\n]*\{)", text):
        raise InputError(f"JSON and DOT are not supported. The formats are {', '.join(FORMATS)}.")
    return _read_table(TextTable(without_dictionaries(text, options), options.spelling), format, options)


def _read_table(table: Table, format: str | None, options: Options) -> tuple[str, Listing, dict[str, int]]:
    if format == "matrix" or (format != "edges" and matrices.looks_like_matrix(table, options)):
        return "matrix", matrices.read_text_matrix(table, options), {}
    return "edges", read_edge_list(table, options), {}
