"""A sheet of a workbook as a table. python-calamine does not tell of formulas with no stored value."""

import contextlib
import functools
import io
import itertools
import operator
import re
import unicodedata
import warnings
from collections.abc import Iterator

import numpy as np

from .._errors import InputError, option
from .._headings import plain_name
from .._types import Foreign
from .delimiters import COMMENT, tidy
from .numbers import UNCALCULATED
from .source import MOST_NESTING, check_size, open_zip
from .table import Row, Spelling, Table

_MOST_ROWS = 2**20  # As in Excel.
_MOST_CELLS = 5 * 10**7


class SheetTable(Table):
    def __init__(self, data: bytes, spelling: Spelling, preferred: str, notes: list[str]):
        archive = open_zip(io.BytesIO(data))
        with _spreadsheet_errors():
            has_formulas = False
            for name in archive.namelist():
                if name.endswith((".xml", ".rels")):
                    part = archive.read(name)
                    check_size(_nesting(part), MOST_NESTING, "levels of nesting")
                    has_formulas |= "sheets/" in name and bool(re.search(rb"<(\w+:)?f[ >]", part))
            # Programs that cannot calculate store nothing, or 0, and ask for a calculation on opening.
            self._stale = (None, 0) if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") else ()
            books = [_sheets(data, stored) for stored in (True, False)[: 1 + has_formulas]]
            filled = [
                name
                for name, sheet in books[-1].items()
                if any(cell.value for row in _rows(sheet) for cell in row)
            ]
        if not filled:
            raise InputError("The workbook is empty.")
        found = [name for name in filled if plain_name(name) == plain_name(spelling.sheet or preferred)]
        if not found and (spelling.sheet is not None or len(filled) > 1):
            raise InputError(
                f"Choose one of the sheets {', '.join(map(repr, filled))} with ", option("sheet"), "."
            )
        self._sheets = [book[(found or filled)[0]] for book in books]
        notes.append(f"sheet {(found or filled)[0]!r}" + (f" of {len(filled)}" if len(filled) > 1 else ""))
        super().__init__(spelling)

    def rows(self) -> Iterator[Row]:
        numbered = enumerate(zip(*map(_rows, self._sheets)), 1)
        with_cells = ((line, row) for line, row in numbered if row[0])
        while True:
            with _spreadsheet_errors():
                batch = [(line, self._texts(*row)) for line, row in itertools.islice(with_cells, 256)]
            if not batch:
                return
            for line, cells in batch:
                if len(cells) == 1 and COMMENT.match(cells[0]):
                    self.comments[line] = cells[0]
                elif cells:
                    yield Row(line, cells)

    def _texts(self, *row: list[Foreign]) -> list[str]:
        texts = {cells[0].column: self._text(*cells) for cells in zip(*row)}
        width = max((column for column, text in texts.items() if text), default=0)
        return tidy([texts.get(column, "") for column in range(1, width + 1)])

    def _text(self, stored: Foreign, written: Foreign = None) -> str:
        value = stored.value
        is_missing = (value is None and stored.data_type != "str") or value in self._stale
        if written is not None and written.data_type == "f" and is_missing:
            return UNCALCULATED
        if isinstance(value, float) and value % 1 == 0 and abs(value) < 1e16:
            value = int(value)
        return "" if value is None else unicodedata.normalize("NFC", str(value))


def _rows(sheet: Foreign) -> Iterator[list[Foreign]]:
    """The cells that each row has. openpyxl fills in every gap, however far a row or a cell lies."""
    from openpyxl.cell.read_only import EMPTY_CELL

    spanned = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        spanned += len(row)
        check_size(line, _MOST_ROWS, "or more rows")
        check_size(spanned, _MOST_CELLS, "or more cells, empty ones included,")
        yield list(filter(functools.partial(operator.is_not, EMPTY_CELL), row)) if row else []


def _nesting(xml: bytes) -> int:
    """The depth of its elements, from the brackets alone."""
    depth = deepest = 0
    for first in range(0, len(xml), 2**22):
        codes = np.frombuffer(xml[first : first + 2**22 + 1], np.uint8)
        here = codes[:-1]
        following = codes[1:]
        is_tag = here == ord("<")
        opens = is_tag & ~np.isin(following, list(b"/?!"))
        closes = (is_tag & (following == ord("/"))) | ((here == ord("/")) & (following == ord(">")))
        depths = depth + np.cumsum(opens.astype(np.int32) - closes)
        deepest = max(deepest, int(depths.max(initial=0)))
        depth = max(0, int(depths[-1])) if depths.size else depth
    return deepest


def _sheets(data: bytes, stored: bool) -> dict[str, Foreign]:
    import openpyxl

    sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored).worksheets
    for sheet in sheets:
        # Some programs record a wrong extent, which would cut the rows short.
        sheet.reset_dimensions()
    return {sheet.title: sheet for sheet in sheets}


@contextlib.contextmanager
def _spreadsheet_errors() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"The workbook is damaged or unsafe ({type(error).__name__}).") from None
