"""PATHSAMPLE databases: minima and transition states, as rates at a temperature."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Integer

from ..base.errors import Argument, InputError
from ..base.types import Matrix
from ..model.edges import Listing, Reading
from ..model.network import Network, network_of
from ..tracing.trees import digest_of
from .delimiters import COMMENT
from .listing import numbered
from .source import LineError, PathLike, decode, naming, read_bytes

# Of the range of float64, less what sums and quotients need.
_LARGEST_LOG = 690.0


def is_database(path: PathLike) -> bool:
    """Its folder, or one of its two files."""
    return (
        Path(path).name.removesuffix(".gz") in ("ts.data", "min.data")
        or _part(Path(path), "ts.data").is_file()
    )


def _part(folder: Path, name: str) -> Path:
    packed = folder / f"{name}.gz"
    return packed if packed.is_file() and not (folder / name).exists() else folder / name


def read_landscape(path: PathLike, temperature: float) -> Network:
    folder = Path(path) if Path(path).is_dir() else Path(path).parent
    file = _part(folder, "min.data")
    with naming(file):
        (energy, log_product, order), _ = _columns(file, 3, "the energy, the log product and the order")
    given = Path(path).is_file() and not Path(path).name.startswith("min.data")
    file = Path(path) if given else _part(folder, "ts.data")
    with naming(file):
        table, lines = _columns(file, 5, "the energy, the log product, the order and two minima")
        wrong = np.flatnonzero(
            np.any((table[3:] % 1 != 0) | (table[3:] < 1) | (table[3:] > energy.size), axis=0)
        )
        if wrong.size:
            joined = " and ".join(f"{end:g}" for end in table[3:, wrong[0]])
            raise LineError(
                lines[wrong[0]], f"it joins the minima {joined}, but min.data has 1 to {energy.size}."
            )
        apart = table[3] != table[4]
        top, top_product, top_order = np.tile(table[:3, apart], 2)
        sources, targets = (table[ends][:, apart].ravel().astype(int) - 1 for ends in ([3, 4], [4, 3]))
        if sources.size == 0:
            raise InputError("No transition state joins two minima.")
        logs = np.log(order[sources] / (2 * np.pi * top_order)) + (log_product[sources] - top_product) / 2
        logs -= (top - energy[sources]) / temperature
        fastest = np.zeros(energy.size)
        np.maximum.at(fastest, sources, logs)
        wrong = np.flatnonzero(~((logs - fastest[sources] > -_LARGEST_LOG) & (logs < _LARGEST_LOG)))
        if wrong.size:
            first = wrong[0]
            raise LineError(
                np.tile(lines[apart], 2)[first],
                f"the rate from minimum {sources[first] + 1} to {targets[first] + 1} is "
                f"exp({logs[first]:.0f}), which would "
                f"{'overflow' if logs[first] > 0 else 'underflow'}. ",
                Argument("temperature"),
                f" is {temperature:g}: it must be higher, and in the unit of the energies.",
            )
    notes = [
        f"PATHSAMPLE database of {energy.size} minima and {apart.size} transition states, at T = "
        f"{temperature:g}"
    ]
    if not apart.all():
        notes.append(f"{np.sum(~apart)} that join a minimum to itself left out")
    listing = Listing(numbered(energy.size, 1), sources, targets, np.exp(logs), directed=True)
    network = network_of(listing, Reading(rates=True, notes=notes))
    balance = -(energy - energy.min()) / temperature - log_product / 2 - np.log(order)
    topology = dataclasses.replace(network.topology, stated_balance=(digest_of(network.weights), balance))
    return Network(network.weights, topology)


def _columns(path: Path, count: int, meaning: str) -> tuple[Matrix, Integer[np.ndarray, " rows"]]:
    """The first few, and the line of each row. A row's position is its number, so none may be skipped."""
    rows = list[list[float]]()
    lines = list[int]()
    for line, text in enumerate(decode(read_bytes(path), None, []).splitlines(), 1):
        cells = text.lower().replace("d", "e").split()
        if not cells or COMMENT.match(text):
            continue
        try:
            row = [float(cell) for cell in cells]
        except ValueError:
            row = []
        if (
            len(row) < count
            or (rows and len(row) != len(rows[0]))
            or not (np.isfinite(sum(row[:count])) and row[2] > 0)
        ):
            raise LineError(
                line,
                f"a row needs as many numbers as the others, and first {meaning}, with a positive order.",
            )
        rows.append(row)
        lines.append(line)
    if not rows:
        raise InputError("The file has no rows.")
    return np.array(rows).T[:count], np.array(lines)
