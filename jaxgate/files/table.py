"""Rows of cells, with the line that each came from."""

import abc
import csv
import dataclasses
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError, Part, option
from . import delimiters
from .cells import regular_columns
from .delimiters import BLANKS, COMMENT
from .numbers import Numbers, is_number, is_whole
from .source import LineError, check_size

HEAD_ROWS = 200
_BLOCK_CHARACTERS = 2**23
_BLOCK_CELLS = 2**17
_MOST_COLUMNS = 2**15
_LONGEST_LINE = 2**21
SUMMARIES = {
    word + end
    for word in ("total", "sum", "mean", "average", "median", "std", "stdev", "sd")
    for end in ("", ":")
}
_SHIFT_ADVICE = (
    "Check ",
    option("delimiter"),
    " and ",
    option("decimal"),
    ". Remarks beside a table need a heading, or an empty column before them.",
)
_FILLED_LINE = re.compile(r'^(?:[,;"]|[^\S\n])*+[^\n]+', re.MULTILINE)


@dataclasses.dataclass(frozen=True)
class Spelling:
    """What a user may state where a file is ambiguous. None means that it is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None
    row_names: bool | None = None

    def __post_init__(self) -> None:
        named = {"tab": "\t", "\\t": "\t", "space": BLANKS}
        object.__setattr__(self, "delimiter", named.get(str(self.delimiter), self.delimiter))
        if self.delimiter is not None and (len(self.delimiter) != 1 or self.delimiter in '"\n\r'):
            raise InputError(
                f"The delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}."
            )
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Block(NamedTuple):
    lines: np.ndarray
    columns: list[Sequence[str]]

    def column(self, position: int) -> Sequence[str]:
        return self.columns[position] if position < len(self.columns) else [""] * self.lines.size

    def refuse_wider(self, width: int, notes: list[str], *hint: Part) -> None:
        """Refuse a row with more than `width` cells, since a stray delimiter may have shifted them.

        Remarks beside the table are no sign of that. They stand past an empty column, or past a word such as
        Mean.
        """
        for cells in self.columns[width : width + 1]:
            has_summary = any(cell.casefold() in SUMMARIES for cell in cells)
            for cell, line in zip(cells, self.lines):
                # A summary has other lines too, such as a count, but never begins with a number.
                if cell and (is_number(cell) or not has_summary):
                    advice = hint or _SHIFT_ADVICE
                    raise LineError(
                        line, f"this row has more than the {width} cells of the others. ", *advice
                    )
        note = f"the cells beyond column {width} are taken as remarks"
        if any(map(any, self.columns[width:])) and note not in notes:
            notes.append(note)

    def only(self, kept: np.ndarray) -> "Block":
        return Block(self.lines[kept], [list(itertools.compress(cells, kept)) for cells in self.columns])


class Table(abc.ABC):
    """Empty rows are left out, and comments are set aside."""

    delimiter: str | None = None
    begins_quoted = False  # Whether every row does.

    def __init__(self, spelling: Spelling):
        self.spelling = spelling
        self.comments = dict[int, str]()
        self.head = list(itertools.islice(self.rows(), HEAD_ROWS))
        if not self.head:
            raise InputError("The file has no data, only comments and empty rows.")
        self.width = delimiters.usual_width([row.cells for row in self.head])

    @abc.abstractmethod
    def rows(self) -> Iterator[Row]: ...

    def blocks(self, first_line: int) -> Iterator[Block]:
        return _in_blocks(row for row in self.rows() if row.line >= first_line)

    def numbers(self, what: str) -> Numbers:
        return Numbers(what, self.spelling.decimal, self.delimiter)

    def aligned(self, header: list[str], rows: list[Row], notes: list[str]) -> list[str]:
        """The headings, with an empty one over row names. R leaves that out, and so may pandas."""
        stated = self.spelling.row_names
        firsts = [row.cells[0] for row in rows]
        if not rows or len(header) + 1 != self.width or stated is False:
            return ["", *header[1:]] if stated else header
        if stated is None and (
            len(set(firsts)) < len(firsts) or len(header) >= max(len(row.cells) for row in rows[:1])
        ):
            return header
        counts_up = any(firsts == list(map(str, range(first, first + len(rows)))) for first in (0, 1))
        if stated is None and not (self.begins_quoted or counts_up):
            if any(is_number(cell) and not is_whole(cell) for cell in firsts):
                return header
            raise LineError(
                rows[0].line,
                "the rows have one cell more than the headings, so the first may be a row name. Give ",
                option("row_names", True),
                " or ",
                option("row_names", False),
                ".",
            )
        notes.append("the first column is taken as row names (see --no-row-names)")
        return ["", *header]

    def comment_as_header(self) -> list[str]:
        """The last comment above the data, if it has a cell for each column."""
        above = [text for line, text in self.comments.items() if line < self.head[0].line]
        for delimiter in (self.delimiter or ",", BLANKS, "\t", ",") if above else ():
            cells = delimiters.split(above[-1].lstrip("#%/ \t"), delimiter)
            if len(cells) == self.width:
                return cells
        return []


class TextTable(Table):
    def __init__(self, text: str, spelling: Spelling, first_line: int = 1):
        stated = re.match(r'"?sep=(.)"?\n', text)
        self._text = text[stated.end() - 1 :] if stated else text
        self._first_line = first_line
        lines = (match[0] for match in _FILLED_LINE.finditer(self._text, 0, 2**24))
        sample = list(itertools.islice((line for line in lines if not COMMENT.match(line)), HEAD_ROWS))
        check_size(max(map(len, sample), default=0), _LONGEST_LINE, "characters in a line")
        self.delimiter = spelling.delimiter or (
            stated[1] if stated else delimiters.detect(sample, spelling.decimal)
        )
        self.begins_quoted = all(line.lstrip().startswith('"') for line in sample[-2:])
        # A quoted cell may span lines, so such text cannot be cut at line ends.
        self._quoted = self.delimiter != BLANKS and '"' in self._text
        super().__init__(spelling)

    def rows(self) -> Iterator[Row]:
        lines = itertools.chain.from_iterable(piece[:-1].split("\n") for _, piece in self._pieces())
        return self._rows(lines, self._first_line)

    def blocks(self, first_line: int) -> Iterator[Block]:
        for line, piece in self._pieces():
            above = first_line - line
            if above > 0:
                piece = piece.split("\n", above)[-1]
                line = first_line
            parts = regular_columns(piece, str(self.delimiter), self.width)
            if parts:
                for columns in parts:
                    yield Block(line + np.arange(len(columns[0])), list(columns))
                    line += len(columns[0])
            elif self._quoted and '"' in piece:
                yield from super().blocks(line)
                return
            else:
                yield from _in_blocks(self._rows(piece.split("\n"), line))

    def _pieces(self) -> Iterator[tuple[int, str]]:
        begin = 0
        line = self._first_line
        while begin < len(self._text):
            # The first are short, since often only the head is wanted.
            end = self._text.find("\n", begin + min(_BLOCK_CHARACTERS, 2**16 + 4 * begin)) + 1 or len(
                self._text
            )
            piece = self._text[begin:end]
            yield line, piece
            # This is several times as fast as str.count.
            line += int(
                np.count_nonzero(np.frombuffer(piece.encode(errors="replace"), np.uint8) == ord("\n"))
            )
            begin = end

    def _rows(self, lines: Iterable[str], first_line: int) -> Iterator[Row]:
        assert self.delimiter is not None
        numbered = enumerate(lines, first_line)
        for line, text in numbered:
            if not text.strip(self.delimiter):
                continue
            check_size(len(text), _LONGEST_LINE, "characters in a line", line)
            if COMMENT.match(text):
                self.comments[line] = text.strip()
                continue
            if self._quoted and '"' in text:
                more = itertools.chain([text + "\n"], (later + "\n" for _, later in numbered))
                cells = delimiters.tidy(self._quoted_cells(more, line))
            else:
                cells = delimiters.split(text, self.delimiter)
            if cells:
                check_size(len(cells), _MOST_COLUMNS, "columns", line)
                yield Row(line, cells)

    def _quoted_cells(self, lines: Iterator[str], line: int) -> list[str]:
        unclosed = LineError(line, "a quotation mark is never closed. Is the file truncated?")
        try:
            # The reader asks for the last entry only if the quotation is still open at the end.
            cells = next(
                csv.reader(
                    itertools.chain(lines, ["\0"]), delimiter=str(self.delimiter), skipinitialspace=True
                )
            )
        except csv.Error:
            raise unclosed from None
        if cells[-1].endswith("\0"):
            raise unclosed
        return cells


def _in_blocks(rows: Iterator[Row]) -> Iterator[Block]:
    batch = []
    width = 0
    for row in itertools.chain(rows, [None]):
        if row is not None:
            batch.append(row)
            width = max(width, len(row.cells))
        if batch and (row is None or len(batch) * width > _BLOCK_CELLS):
            lines, cells = zip(*batch)
            yield Block(np.array(lines), list(itertools.zip_longest(*cells, fillvalue="")))
            batch = []
            width = 0
