"""The quick way through a regular table: cells stay bytes in arrays, and become strings only on demand.

A Python string for each cell, and a dictionary look-up for each label, take 50 s for 1e7 edges.
"""

import functools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from .._types import Foreign

_WORD, _MOST_WORDS, _MOST_COLUMNS = 8, 8, 256
_MASKS = np.array([256**length - 1 for length in range(_WORD + 1)], np.uint64)
_OTHER_SPACE = re.compile(r"[^\S \t\n]")
_BLANKS, _QUOTE, _NEWLINE = ord(" "), ord('"'), ord("\n")


class Cells(Sequence[str]):
    """One column."""

    def __init__(self, data: bytes, starts: np.ndarray, ends: np.ndarray):
        self._data, self.starts, self.ends = data, starts, ends

    def __len__(self) -> int:
        return self.starts.size

    def __getitem__(self, row: Foreign) -> Foreign:
        if isinstance(row, slice | np.ndarray):
            return Cells(self._data, self.starts[row], self.ends[row])
        return self._data[self.starts[row] : self.ends[row]].decode()

    def __iter__(self) -> Iterator[str]:
        return iter(self._strings)

    def __contains__(self, text: object) -> bool:
        return bool(np.any(self.starts == self.ends)) if text == "" else text in self._strings

    @functools.cached_property
    def _strings(self) -> list[str]:
        return [
            self._data[start:end].decode() for start, end in zip(self.starts.tolist(), self.ends.tolist())
        ]

    def beside(self, other: "Cells") -> "Cells":
        """The two columns, row by row."""
        starts, ends = (
            np.stack(pair, axis=1).ravel() for pair in ((self.starts, other.starts), (self.ends, other.ends))
        )
        return Cells(self._data, starts, ends)

    def words(self) -> np.ndarray | None:
        """Each cell as a row of 64-bit words, padded with zeros, unless some are too long."""
        lengths = self.ends - self.starts
        count = max(1, -(-int(lengths.max()) // _WORD))
        if count > _MOST_WORDS:
            return None
        windows: np.ndarray = np.ndarray(len(self._data) - _WORD, "<u8", self._data, strides=(1,))
        offsets = _WORD * np.arange(count)
        return np.asarray(
            windows[self.starts[:, None] + offsets] & _MASKS[np.clip(lengths[:, None] - offsets, 0, _WORD)]
        )


def regular_columns(text: str, delimiter: str) -> list[Cells] | None:
    """None unless all lines have the same number of plain cells, with no comment among them."""
    if (
        not (text and delimiter.isascii())
        or " #" in text
        or (not text.isascii() and _OTHER_SPACE.search(text))
    ):
        return None
    data = text.encode() + bytes(_WORD * (_MOST_WORDS + 1))
    padded = np.frombuffer(data, np.uint8)
    codes = padded[: -_WORD * (_MOST_WORDS + 1)]
    newlines, blank = np.flatnonzero(codes == _NEWLINE), (padded == _BLANKS) | (padded == ord("\t"))
    if delimiter == " ":
        bounds = np.flatnonzero(np.diff(blank[: codes.size] | (codes == _NEWLINE), prepend=True))
        starts, ends = bounds[::2], bounds[1::2]
    else:
        ends = np.flatnonzero((codes == ord(delimiter)) | (codes == _NEWLINE))
        starts = np.append(0, ends[:-1] + 1)
    width, rest = divmod(starts.size, newlines.size)
    if (
        rest
        or not 0 < width <= _MOST_COLUMNS
        or np.any(ends[width - 1 :: width] > newlines)
        or np.any(starts[width::width] <= newlines[:-1])
    ):
        return None
    if np.isin(padded[starts], list(b"#%/")).any():
        return None
    for _ in range(3):
        quoted = (ends - starts > 1) & (padded[starts] == _QUOTE) & (padded[ends - 1] == _QUOTE)
        leading, trailing = (starts < ends) & blank[starts], (ends - starts > 1) & blank[ends - 1]
        if not (leading.any() or trailing.any()):
            break
        starts, ends = starts + leading, ends - trailing
    else:
        return None
    starts, ends = starts + quoted, ends - quoted
    padded_inside = (starts < ends) & (blank[starts] | blank[ends - 1])
    if (
        text.count('"') != 2 * np.count_nonzero(quoted)
        or padded_inside.any()
        or np.any(starts[::width] == ends[::width])
    ):
        return None
    if np.isin(padded[starts[::width] - quoted[::width]], list(b"#%/")).any():
        return None
    return [Cells(data, starts[place::width], ends[place::width]) for place in range(width)]


class LabelCache:
    """Remembers the positions of labels by their bytes. A label whose slot another has taken is missed."""

    _SLOT_BITS = 25

    def __init__(self) -> None:
        self._slots, self._words = np.zeros(2**self._SLOT_BITS, np.int32), np.zeros((1, 1), np.uint64)

    def _slot(self, words: np.ndarray) -> np.ndarray:
        factors = np.cumprod(np.full(words.shape[1], 0x9E3779B97F4A7C15, np.uint64))
        mixed = (words ^ (words >> np.uint64(29))) @ factors
        return np.asarray(
            (((mixed ^ (mixed >> np.uint64(32))) * factors[0]) >> np.uint64(64 - self._SLOT_BITS)).astype(
                np.intp
            )
        )

    def _widened(self, words: np.ndarray, rows: int = 0) -> np.ndarray:
        height, width = self._words.shape
        if rows > height or words.shape[1] > width:
            self._words = np.pad(
                self._words,
                ((0, 2 * rows - height if rows > height else 0), (0, max(0, words.shape[1] - width))),
            )
        return np.pad(words, ((0, 0), (0, self._words.shape[1] - words.shape[1])))

    def find(self, words: np.ndarray) -> np.ndarray:
        """Positions, or -1."""
        held = self._slots[self._slot(words)]
        words = self._widened(words)
        return np.where((self._words[held] == words).all(axis=1), held, 0) - 1

    def remember(self, words: np.ndarray, positions: np.ndarray) -> None:
        self._slots[self._slot(words)] = positions + 1
        words = self._widened(words, int(positions.max(initial=0)) + 2)
        self._words[positions + 1] = words
