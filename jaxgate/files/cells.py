"""The quick way through a long, regular table: PyArrow splits it, and cells become strings only on demand.

Whatever it might read otherwise than `delimiters.split` does is left to that.
"""

import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures

import numpy as np

from ..base.types import Foreign, Nodes

# Shorter text is not worth the import.
_FEWEST_CHARACTERS = 2**17
_MOST_COLUMNS = 256
_REMARK = re.compile(r"[\n \t](#|%|//)")


class Cells(Sequence[str]):
    """One column."""

    def __init__(self, array: Foreign):
        self.array = array

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, row: Foreign) -> Foreign:
        return Cells(self.array[row]) if isinstance(row, slice) else self.array[row].as_py()

    def __iter__(self) -> Iterator[str]:
        yield from self.array.to_pylist()

    def __contains__(self, text: object) -> bool:
        return bool(np.any(self.lengths == 0)) if text == "" else text in list(self)

    @property
    def lengths(self) -> Nodes:
        return np.diff(_parts(self.array)[0])

    def holds(self, mark: bytes) -> bool:
        return mark in _parts(self.array)[1].tobytes()

    def numbers(self, kind: str) -> np.ndarray | None:
        try:
            return np.asarray(self.array.cast(kind))
        except ValueError:
            return None

    def whole_numbers(self) -> np.ndarray | None:
        """If every cell is one, with no sign or leading zero that would make it another label."""
        offsets, codes = _parts(self.array)
        lengths = self.lengths
        if not 0 < lengths.min() <= lengths.max() < 10 or codes.min() < ord("0") or codes.max() > ord("9"):
            return None
        return None if np.any((codes[offsets[:-1]] == ord("0")) & (lengths > 1)) else self.numbers("int32")


def _parts(array: Foreign) -> tuple[Nodes, np.ndarray]:
    """Where each cell begins and the last one ends, in the bytes of them all."""
    offsets = np.frombuffer(array.buffers()[1], np.int32)[array.offset : array.offset + len(array) + 1]
    return offsets - offsets[0], np.frombuffer(array.buffers()[2], np.uint8)[offsets[0] : offsets[-1]]


def regular_columns(text: str, delimiter: str, width: int) -> list[list[Cells]] | None:
    """By part of the text. None unless all lines have `width` plain cells, with no comment among them."""
    if len(text) < _FEWEST_CHARACTERS or width > _MOST_COLUMNS or not delimiter.isascii():
        return None
    if any(mark in text for mark in "#%/") and _REMARK.search("\n" + text):
        return None
    import pyarrow
    from pyarrow import compute, csv

    is_quoted = '"' in text
    names = list(map(str, range(width)))
    if delimiter == " " and not is_quoted and ("\t" in text or "  " in text[:4096] or " \n" in text[:4096]):
        text = text.replace("\t", " ")
        while "  " in text:
            text = text.replace("  ", " ")
        text = text.replace(" \n", "\n").replace("\n ", "\n").lstrip(" ")
    try:
        table = csv.read_csv(
            pyarrow.py_buffer(text.encode()),
            csv.ReadOptions(column_names=names),
            csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pyarrow.string())),
        )
    except ValueError:
        return None
    is_padded = is_quoted or not text.isascii() or any(x in text for x in " \t\f\v".replace(delimiter, ""))
    parts = [
        [Cells(compute.utf8_trim_whitespace(array) if is_padded else array) for array in batch.columns]
        for batch in table.to_batches()
    ]
    columns = [column for part in parts for column in part]
    if is_quoted and (
        table.num_rows != text.count("\n") or text.count('"') % 2 or any(one.holds(b'"') for one in columns)
    ):
        return None
    return None if any("" in one for one in columns[:: 1 if delimiter == " " else width]) else parts


def release_cells() -> None:
    """PyArrow would keep their memory."""
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow:
        pyarrow.default_memory_pool().release_unused()


def in_threads(work: Callable[..., Foreign], *arguments: Iterable[Foreign]) -> list[Foreign]:
    """As `map`, for work that PyArrow and NumPy do without Python's lock."""
    with futures.ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as executor:
        return list(executor.map(work, *arguments))


def factorised(columns: Sequence[Sequence[str]]) -> tuple[list[str], Nodes]:
    """The distinct cells, and the position of each cell among them.

    Sorting hashes takes a third of the time of PyArrow's dictionary, which waits for memory at each cell.
    """
    import pyarrow
    from pyarrow import compute

    arrays = [
        one.array if isinstance(one, Cells) else pyarrow.array(list(one), pyarrow.string()) for one in columns
    ]
    bounds = np.cumsum([0, *map(len, arrays)]).tolist()
    bits = bounds[-1].bit_length()
    keys = np.empty(bounds[-1], np.uint64)

    def each(work: Callable[[Foreign, slice], Foreign]) -> list[Foreign]:
        return in_threads(work, arrays, map(slice, bounds, bounds[1:]))

    def cells_at(rows: Nodes) -> Foreign:
        """`rows` are in order."""
        parts = each(
            lambda array, own: array.take(
                rows[slice(*np.searchsorted(rows, (own.start, own.stop)))] - own.start
            )
        )
        return pyarrow.concat_arrays(parts)

    def set_keys(array: Foreign, own: slice) -> None:
        keys[own] = _hashes(array) >> bits << bits | np.arange(own.start, own.stop, dtype=np.uint64)

    each(set_keys)
    keys.sort()
    rows = keys.astype(np.int32) & np.int32(2**bits - 1)
    keys >>= bits
    begins = np.flatnonzero(np.append(True, keys[1:] != keys[:-1]))
    keys.resize(0, refcheck=False)
    order = np.argsort(rows[begins])
    codes = np.empty(rows.size, np.int32)
    codes[rows] = np.repeat(np.argsort(order).astype(np.int32), np.diff(begins, append=rows.size))
    distinct = cells_at(rows[begins][order])
    # Different cells may share a hash.
    is_wrong = each(lambda array, own: compute.not_equal(array, distinct.take(codes[own])).to_numpy(False))
    wrong = np.flatnonzero(np.concatenate(is_wrong))
    others = cells_at(wrong).dictionary_encode()
    codes[wrong] = len(distinct) + np.asarray(others.indices)
    return distinct.to_pylist() + others.dictionary.to_pylist(), codes


def _hashes(array: Foreign) -> np.ndarray:
    """Of the first and the last eight bytes."""
    offsets, codes = _parts(array)
    padded = np.pad(codes, 8)
    lengths = np.diff(offsets)
    words: np.ndarray = np.ndarray(padded.size - 7, "<u8", padded.data, strides=(1,))
    spare = (8 * (8 - np.clip(lengths, 1, 8))).astype(np.uint64)
    mixed = (words[offsets[:-1] + 8] << spare) + (words[offsets[1:]] >> spare) * np.uint64(0x9E3779B97F4A7C15)
    return np.asarray((mixed ^ (mixed >> 29)) * np.uint64(0xBF58476D1CE4E5B9))
