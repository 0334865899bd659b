"""A sheet of a workbook as a table. python-calamine does not tell of formulas with no stored value."""

import contextlib
import io
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator

from .._errors import InputError, option
from .._headings import plain_name
from .._types import Foreign
from .delimiters import COMMENT, tidy
from .numbers import UNCALCULATED
from .source import check_size, open_zip
from .table import Row, Spelling, Table


class SheetTable(Table):
    def __init__(self, data: bytes, spelling: Spelling, preferred: str, notes: list[str]):
        archive = open_zip(io.BytesIO(data))
        with _spreadsheet_errors():
            has_formulas = any(
                re.search(rb"<(\w+:)?f[ >]", archive.read(name))
                for name in archive.namelist()
                if "sheets/" in name
            )
            # Programs that cannot calculate store nothing, or 0, and ask for a calculation on opening.
            self._stale = (None, 0) if b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml") else ()
            books = [_sheets(data, stored) for stored in (True, False)[: 1 + has_formulas]]
            filled = [
                name for name, sheet in books[-1].items() if any(map(any, sheet.iter_rows(values_only=True)))
            ]
        if not filled:
            raise InputError("The workbook is empty.")
        found = [name for name in filled if plain_name(name) == plain_name(spelling.sheet or preferred)]
        if not found and (spelling.sheet is not None or len(filled) > 1):
            raise InputError(
                f"Choose one of the sheets {', '.join(map(repr, filled))} with ", option("sheet"), "."
            )
        self._sheets = [book[(found or filled)[0]] for book in books]
        notes.append(f"sheet {(found or filled)[0]!r}" + f" of {len(filled)}" * (len(filled) > 1))
        super().__init__(spelling)

    def rows(self) -> Iterator[Row]:
        numbered = enumerate(zip(*(sheet.iter_rows() for sheet in self._sheets)), 1)
        while True:
            with _spreadsheet_errors():
                batch = [(line, list(map(self._text, *row))) for line, row in itertools.islice(numbered, 256)]
            if not batch:
                return
            for line, texts in batch:
                check_size(line, 2**20, "rows")
                if len(cells := tidy(texts)) == 1 and COMMENT.match(cells[0]):
                    self.comments[line] = cells[0]
                elif cells:
                    yield Row(line, cells)

    def _text(self, stored: Foreign, written: Foreign = None) -> str:
        value = stored.value
        is_missing = (value is None and stored.data_type != "str") or value in self._stale
        if written is not None and written.data_type == "f" and is_missing:
            return UNCALCULATED
        if isinstance(value, float) and value % 1 == 0 and abs(value) < 1e16:
            value = int(value)
        return "" if value is None else unicodedata.normalize("NFC", str(value))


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
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"The workbook is damaged or unsafe ({type(error).__name__}).") from None
