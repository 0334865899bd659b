"""Read a network file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from ..base.errors import Argument, InputError, option
from ..base.types import Foreign, Numeric
from ..inputs.checks import one_number, optional_switch, switch
from ..model.edges import Listing
from ..model.listings import frame_listing
from ..model.network import Network, network_of
from ..results.columns import is_frame
from . import graph_formats, matrices, xml_formats
from .cells import release_cells
from .edge_list import read_edge_list
from .landscape import is_database, read_landscape
from .listing import ListingOptions
from .potentials import read_energies
from .recognise import FORMATS, known_format, recognise_network
from .source import PathLike, naming
from .table import Spelling, Table

_PARSERS = {
    "mtx": matrices.read_matrix_market,
    "gml": graph_formats.read_gml,
    "pajek": graph_formats.read_pajek,
    "sif": graph_formats.read_sif,
    **dict.fromkeys(("graphml", "gexf", "xgmml"), xml_formats.read_xml),
}


def read_network(
    path: PathLike | Foreign,
    *,
    format: str | None = None,
    directed: bool | None = None,
    rates: bool = False,
    weight: str | int | None = None,
    transpose: bool | None = None,
    header: bool | None = None,
    row_names: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    temperature: float | None = None,
    spacing: Numeric | None = None,
    diffusivity: float | None = None,
    periodic: bool | Sequence[bool] | None = None,
) -> Network:
    """Read a network from a file. The manual's page on files lists the formats.

    Each keyword settles what a file leaves ambiguous, and overrides what it states.

    Args:
        path: The file, or the folder of a PATHSAMPLE database.
        format: The format, such as "edges" or "matrix". By default the content decides.
        directed: Whether an edge leads only from its source to its target.
        rates: Whether the weights are rates, which set the waits too.
        weight: The column or attribute of the weights, or "none".
        transpose: Whether a matrix has its sources as columns.
        header: Whether the first row holds headings.
        row_names: Whether the first column only names the rows.
        delimiter: The character between cells.
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of the text, such as "cp1250".
        sheet: The sheet of a workbook, or the array of an .npz or .mat file.
        temperature: The temperature of a PATHSAMPLE database, in the unit of its energies.
        spacing: With the format "potential", the distance between neighbouring sites.
        diffusivity: With that format, the diffusion coefficient.
        periodic: With that format, whether opposite faces are joined.

    Returns:
        A `Network`, whose `notes` say what was read and assumed.

    Examples:
        >>> np.savetxt("edges.csv", [[0, 1], [1, 2]], "%d", ",", header="source,target", comments="")
        >>> jg.read_network("edges.csv").labels
        ('0', '1', '2')
    """
    directed = optional_switch(directed, "directed")
    transpose = optional_switch(transpose, "transpose")
    spelling = Spelling(
        encoding,
        delimiter,
        decimal,
        optional_switch(header, "header"),
        sheet,
        optional_switch(row_names, "row_names"),
    )
    if isinstance(weight, bool):
        raise InputError(
            Argument("weight"), ' names a column or an attribute, or is "none". It is not true or false.'
        )
    options = ListingOptions(
        directed=directed,
        rates=switch(rates, "rates"),
        weight=weight,
        transpose=transpose,
        spelling=spelling,
        format=known_format(format),
    )
    of_grid: dict[str, Foreign] = {"spacing": spacing, "diffusivity": diffusivity, "periodic": periodic}
    of_grid = {name: value for name, value in of_grid.items() if value is not None}
    if options.format == "potential" and temperature is None:
        with naming(path):
            return Network.from_potential(read_energies(path, options), **of_grid)
    if options.format == "potential":
        raise InputError(Argument("temperature"), " does not apply to a potential, which is in units of kT.")
    if of_grid:
        raise InputError(
            Argument(next(iter(of_grid))),
            " is for an array of energies. Give ",
            option("format", "potential"),
            ".",
        )
    if is_frame(path):
        return network_of(frame_listing(path, options), options)
    if isinstance(path, str | os.PathLike) and (
        temperature is not None or (format is None and is_database(path))
    ):
        return _read_database(path, temperature, options)
    with naming(path):
        listing = _parsed(path, options)
        release_cells()
        if listing.sources.size == 0:
            raise InputError("The file has no edges. Is it truncated?")
        return network_of(listing, options)


def _parsed(path: PathLike, options: ListingOptions) -> Listing:
    kind, data, _ = recognise_network(path, options)
    options.notes.insert(0, FORMATS[str(kind)])
    if isinstance(data, Table):
        return (matrices.read_text_matrix if kind == "matrix" else read_edge_list)(data, options)
    if isinstance(data, str):
        return _PARSERS[str(kind)](data, options)
    return matrices.read_arrays(data, options, int(kind == "mat"))


def _read_database(path: PathLike, temperature: float | None, options: ListingOptions) -> Network:
    if temperature is None:
        raise InputError(
            f"{path}: A PATHSAMPLE database holds energies, so its rates need ", option("temperature"), "."
        )
    if not is_database(path) and not Path(path).with_name("min.data").is_file():
        raise InputError(
            Argument("temperature"), f" is for a PATHSAMPLE database, and {path} has no min.data beside it."
        )
    given = vars(options) | vars(options.spelling)
    for name in ("format", "weight", "transpose", "header", "row_names", "delimiter", "decimal", "sheet"):
        if given[name] is not None:
            raise InputError(Argument(name), " does not apply to a PATHSAMPLE database.")
    if options.directed is False:
        raise InputError("The rates of a PATHSAMPLE database are directed.")
    return read_landscape(path, one_number(temperature, "temperature"))
