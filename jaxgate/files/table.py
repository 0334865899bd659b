"""Rows of cells from text or from a spreadsheet, with the line that each came from."""

import abc
import contextlib
import csv
import dataclasses
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, Part, option, suggest
from . import delimiters
from .cells import regular_columns
from .delimiters import BLANKS, COMMENT
from .numbers import Numbers, is_number, is_whole
from .source import LineError, check_size, decode, is_zip, open_zip

HEAD_ROWS = 200
_BLOCK_CHARACTERS, _BLOCK_CELLS = 2**20, 2**17
_MOST_COLUMNS = 2**15
_UNIT = re.compile(r"\s*([(\[].*[)\]]|/\s*\S{1,3})\s*$")


@dataclasses.dataclass(frozen=True)
class Spelling:
    """What a user may state where a file is ambiguous. None means that it is detected."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    sheet: str | None = None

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

    def refuse_wider(self, width: int, *hint: Part) -> None:
        for cells in self.columns[width:]:
            for cell, line in zip(cells, self.lines):
                if cell:
                    advice = hint or ("Check ", option("delimiter"), " and ", option("decimal"), ".")
                    raise LineError(
                        line, f"this row has more than the {width} cells of the others. ", *advice
                    )

    def only(self, kept: np.ndarray) -> "Block":
        return Block(self.lines[kept], [list(itertools.compress(cells, kept)) for cells in self.columns])


class Table(abc.ABC):
    """Empty rows are left out, and comments are set aside."""

    delimiter: str | None = None

    def __init__(self, spelling: Spelling):
        self.spelling, self.comments = spelling, dict[int, str]()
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

    def comment_as_header(self) -> list[str]:
        """The last comment above the data, if it has a cell for each column."""
        above = [text for line, text in self.comments.items() if line < self.head[0].line]
        for delimiter in (self.delimiter or ",", BLANKS, "\t", ",") if above else ():
            if len(cells := delimiters.split(above[-1].lstrip("#%/ \t"), delimiter)) == self.width:
                return cells
        return []


class TextTable(Table):
    def __init__(self, text: str, spelling: Spelling, first_line: int = 1):
        stated = re.match(r'"?sep=(.)"?\n', text)
        self._text, self._first_line = text[stated.end() - 1 :] if stated else text, first_line
        lines = (match[0] for match in re.finditer(r"[^\n]*[^\s,;\"][^\n]*", self._text[: 2**24]))
        sample = list(itertools.islice((line for line in lines if not COMMENT.match(line)), HEAD_ROWS))
        self.delimiter = spelling.delimiter or (
            stated[1] if stated else delimiters.detect(sample, spelling.decimal)
        )
        # A quoted cell may span lines, so such text cannot be cut at line ends.
        self._quoted = self.delimiter != BLANKS and '"' in self._text
        super().__init__(spelling)

    def rows(self) -> Iterator[Row]:
        lines = itertools.chain.from_iterable(piece[:-1].split("\n") for _, piece in self._pieces())
        return self._rows(lines, self._first_line)

    def blocks(self, first_line: int) -> Iterator[Block]:
        for line, piece in self._pieces():
            if (above := first_line - line) > 0:
                piece, line = piece.split("\n", above)[-1], first_line
            if columns := regular_columns(piece, str(self.delimiter)):
                yield Block(np.arange(line, line + len(columns[0])), list(columns))
            elif self._quoted and '"' in piece:
                yield from super().blocks(line)
                return
            else:
                yield from _in_blocks(self._rows(piece.split("\n"), line))

    def _pieces(self) -> Iterator[tuple[int, str]]:
        begin, line = 0, self._first_line
        while begin < len(self._text):
            end = self._text.find("\n", begin + _BLOCK_CHARACTERS) + 1 or len(self._text)
            yield line, self._text[begin:end]
            begin, line = end, line + self._text.count("\n", begin, end)

    def _rows(self, lines: Iterable[str], first_line: int) -> Iterator[Row]:
        assert self.delimiter is not None
        numbered = enumerate(lines, first_line)
        for line, text in numbered:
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


class SheetTable(Table):
    def __init__(self, data: bytes, spelling: Spelling, preferred: str, notes: list[str]):
        import openpyxl

        open_zip(io.BytesIO(data))
        with _spreadsheet_errors():
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                # Some programs record a wrong extent, which would cut the rows short.
                sheet.reset_dimensions()
            sheets = {
                s.title: s for s in book.worksheets if any(any(row) for row in s.iter_rows(values_only=True))
            }
        if not sheets:
            raise InputError("The workbook is empty.")
        found = [name for name in sheets if plain_name(name) == plain_name(spelling.sheet or preferred)]
        if not found and (spelling.sheet is not None or len(sheets) > 1):
            raise InputError(
                f"Choose one of the sheets {', '.join(map(repr, sheets))} with ", option("sheet"), "."
            )
        self._sheet = sheets[(found or list(sheets))[0]]
        notes.append(f"sheet {self._sheet.title!r}")
        super().__init__(spelling)

    def rows(self) -> Iterator[Row]:
        values, line = self._sheet.iter_rows(values_only=True), 0
        while True:
            with _spreadsheet_errors():
                batch = list(itertools.islice(values, 256))
            if not batch:
                return
            for line, row in enumerate(batch, line + 1):  # noqa: B020
                check_size(line, 2**20, "rows")
                cells = delimiters.tidy(list(map(_cell_text, row)))
                if len(cells) == 1 and COMMENT.match(cells[0]):
                    self.comments[line] = cells[0]
                elif cells:
                    yield Row(line, cells)


@contextlib.contextmanager
def _spreadsheet_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"The workbook is damaged or unsafe ({type(error).__name__}).") from None


def _cell_text(value: object) -> str:
    if isinstance(value, float) and value % 1 == 0 and abs(value) < 1e16:
        value = int(value)
    return "" if value is None else unicodedata.normalize("NFC", str(value))


def _in_blocks(rows: Iterator[Row]) -> Iterator[Block]:
    batch, width = [], 0
    for row in itertools.chain(rows, [None]):
        if row is not None:
            batch.append(row)
            width = max(width, len(row.cells))
        if batch and (row is None or len(batch) * width > _BLOCK_CELLS):
            lines, cells = zip(*batch)
            yield Block(np.array(lines), list(itertools.zip_longest(*cells, fillvalue="")))
            batch, width = [], 0


def is_workbook(data: bytes) -> bool:
    return is_zip(data) and any(name.startswith("xl/") for name in open_zip(io.BytesIO(data)).namelist())


def open_table(data: bytes, spelling: Spelling, sheet: str, notes: list[str]) -> Table:
    """`sheet` is the one to prefer in a workbook."""
    if is_workbook(data):
        return SheetTable(data, spelling, sheet, notes)
    return TextTable(decode(data, spelling.encoding, notes), spelling)


def plain_name(cell: str) -> str:
    """A heading without its case, punctuation and unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", cell)).casefold()


def columns_named(header: Sequence[str], names: Iterable[str]) -> list[int]:
    names = set(names)
    return [position for position, cell in enumerate(header) if plain_name(cell) in names]


def find_column(header: Sequence[str], width: int, wanted: str | int) -> int:
    """By name or, failing that, by position from 1."""
    text = str(wanted).strip()
    found = [position for position, cell in enumerate(header) if cell == text and not is_number(text)]
    found = found or [
        position
        for position, cell in enumerate(header)
        if cell.casefold() == text.casefold() and not is_number(text)
    ]
    found = found or (
        [] if is_number(text) or not plain_name(text) else columns_named(header, [plain_name(text)])
    )
    if len(found) > 1:
        raise InputError(f"{len(found)} columns are called {text!r}. Choose one by its position, from 1.")
    if found:
        return found[0]
    if is_whole(text) and 1 <= int(text) <= width:
        return int(text) - 1
    hint = suggest(text, header) if header and not is_number(text) else f"Positions run from 1 to {width}."
    raise InputError(f"There is no column {text!r}. {hint}")
