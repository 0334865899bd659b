"""A run as a CSV, with one row a walker. Its last row holds a checksum of the values in all."""

import hashlib
import unicodedata
import zlib
from collections.abc import Sequence
from typing import IO

import numpy as np

from ..base.errors import InputError
from ..base.types import Vector
from ..inputs.headings import columns_named, plain_name
from ..results.run import Run
from ..results.summary import Status
from .source import LineError
from .table import Table
from .writing import CSV_FORMAT_COLUMN, csv_cell

FORMAT = 2
CHECK_COLUMN = "jaxgate_check"
_COLUMNS = ("time", "status", "target", CSV_FORMAT_COLUMN, CHECK_COLUMN)
UNFINISHED = "unfinished:"  # Before the checksum of a checkpoint.
_ROWS_AT_ONCE = 2**16
_AS_PLAIN_TABLE = f"To read it as a plain table, delete its columns {CSV_FORMAT_COLUMN} and {CHECK_COLUMN}."


def check_format(version: str) -> int:
    if version not in map(str, range(1, FORMAT + 1)):
        raise InputError(f"The run has format {version}, and this jaxgate reads 1 to {FORMAT}. Upgrade it.")
    return int(version)


class _Checksum:
    """Of the values and not of their spelling, so other line ends or another encoding do not matter."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, times: Vector, endings: np.ndarray) -> None:
        self._hash.update(np.column_stack([times, endings]).astype("<f8").tobytes())

    @staticmethod
    def ending(status: str, target: str) -> int:
        words = unicodedata.normalize("NFC", target.replace("\ufeff", "")).split()
        return zlib.crc32(" ".join([status.casefold(), *words]).encode())

    def __str__(self) -> str:
        return "sha256:" + self._hash.hexdigest()[:16]


def write_run_table(run: Run, file: IO[bytes]) -> None:
    # The format is a column, because a comment line would trip most readers of CSV.
    file.write((",".join(_COLUMNS) + "\n").encode())
    ends = [("reacted", csv_cell(str(label))) for label in run.targets]
    ends += [(status.name.lower(), "") for status in (Status.LOST, Status.CENSORED)]
    texts = [f",{status},{target},{FORMAT}," for status, target in ends]
    codes = np.array([_Checksum.ending(status, _unquoted(target)) for status, target in ends])
    checksum = _Checksum()
    for begin in range(0, run.walkers, _ROWS_AT_ONCE):
        times, status, targets = run.record.kept().part(begin, begin + _ROWS_AT_ONCE)
        kinds = np.where(status == Status.REACTED, targets, -status)
        checksum.add(times, codes[kinds])
        rows = "\n".join([repr(t) + texts[kind] for t, kind in zip(times.tolist(), kinds.tolist())])
        file.write((rows if begin == 0 else "\n" + rows).encode())
    if run.walkers:
        file.write(f"{'' if run.complete else UNFINISHED}{checksum}\n".encode())


def _unquoted(cell: str) -> str:
    return cell[1:-1].replace('""', '"') if cell.startswith('"') else cell


def check_run_table(table: Table, header: Sequence[str], first_line: int, notes: list[str]) -> None:
    """Refuses a saved run that was cut or altered. Format 1 has no checksum, so only its rows are checked."""
    places = [next(iter(columns_named(header, [plain_name(name)])), len(header)) for name in _COLUMNS]
    checksum = _Checksum()
    numbers = table.numbers("time")
    version = stated = ""
    line = first_line
    for block in table.blocks(first_line):
        times, status, target, versions, checks = (block.column(place) for place in places)
        version = version or versions[0]
        line = block.lines[-1]
        if set(versions) != {version} or not version:
            line = next(line for line, cell in zip(block.lines, versions) if cell != version or not cell)
            raise LineError(line, f"this saved run is cut or altered here. {_AS_PLAIN_TABLE}")
        if check_format(version) > 1:
            ends = list(zip(status, target))
            codes = {end: _Checksum.ending(*end) for end in set(ends)}
            checksum.add(numbers.parse(times, block.lines), np.array([codes[end] for end in ends]))
            stated = checks[-1]
    has_checksum = version != "1" or places[-1] < len(header)
    if has_checksum and stated.removeprefix(UNFINISHED) != str(checksum):
        raise LineError(
            line, f"this saved run is cut or altered: its checksum does not fit. {_AS_PLAIN_TABLE}"
        )
    if stated.startswith(UNFINISHED):
        notes.append("an unfinished saved run")
