"""Writes that either happen whole or leave the old file as it was."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO

import numpy as np

from ..base.errors import InputError
from ..base.types import Vector
from .source import PathLike

CSV_FORMAT_COLUMN = "jaxgate_format"
RESUME_SUFFIX = ".resume.npz"
_TABLE_FORMAT = 1


def check_writable(path: PathLike, suffixes: Sequence[str]) -> None:
    """Refuse a bad path now, and not after the work."""
    if Path(path).suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: its name must end in one of {', '.join(suffixes)}.")
    with _reported(path):
        if os.path.exists(path) and not (os.path.isfile(path) and os.access(path, os.W_OK)):
            raise InputError(f"Cannot write {path}: it is a folder, a device or a read-only file.")
        probe = _beside(path)
        probe.touch(exist_ok=False)
        probe.unlink()


@contextlib.contextmanager
def atomically(path: PathLike, like: PathLike | None = None) -> Iterator[IO[bytes]]:
    """The file keeps its mode and its group. A new one takes those of `like`, if that exists."""
    with _reported(path):
        draft = _beside(path)
        try:
            with open(draft, "xb") as file:
                _copy_access(path if like is None or os.path.exists(path) else like, draft)
                yield file
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, os.path.realpath(path))
        finally:
            draft.unlink(missing_ok=True)


def _copy_access(source: PathLike, draft: Path) -> None:
    # There may be no source, and some file systems have no modes.
    with contextlib.suppress(OSError):
        shutil.copymode(source, draft)
        if hasattr(os, "chown"):
            os.chown(draft, -1, os.stat(source).st_gid)


def remove_drafts(path: PathLike) -> None:
    """Those that a killed process left behind."""
    draft = _beside(path)
    for name in os.listdir(draft.parent):
        if len(name) == len(draft.name) and name[:-14] == draft.name[:-14] and name.endswith(".draft"):
            (draft.parent / name).unlink(missing_ok=True)


def _beside(path: PathLike) -> Path:
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name}.{secrets.token_hex(4)}.draft")


@contextlib.contextmanager
def _reported(path: PathLike) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


def csv_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula."""
    if text.lstrip().startswith(("=", "+", "-", "@")) and not text.removeprefix("-").isdigit():
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',";\t\r\n') else text


def write_table(path: PathLike, columns: Mapping[str, Vector | Sequence[object]]) -> None:
    """A CSV. A column is an array of numbers, or a list of labels."""
    cells = [
        map(repr, column.tolist()) if isinstance(column, np.ndarray) else map(csv_cell, map(str, column))
        for column in columns.values()
    ]
    with atomically(path) as file:
        file.write((",".join(map(csv_cell, [*columns, CSV_FORMAT_COLUMN])) + "\n").encode())
        file.writelines(f"{','.join(row)},{_TABLE_FORMAT}\n".encode() for row in zip(*cells))
