"""A sheet of a workbook as a table."""

import contextlib
import io
import itertools
import unicodedata
from collections.abc import Iterator

import numpy as np

from ..base.errors import InputError, option
from ..inputs.headings import plain_name
from .delimiters import COMMENT, tidy
from .source import MOST_NESTING, check_size, needing, open_zip
from .table import Row, Spelling, Table


class SheetTable(Table):
    def __init__(self, data: bytes, spelling: Spelling, preferred: str, notes: list[str]):
        with needing("A workbook"):
            from .xlsx import Workbook

        archive = open_zip(io.BytesIO(data))
        with _spreadsheet_errors():
            for name in archive.namelist():
                if name.endswith((".xml", ".rels")):
                    check_size(_nesting(archive.read(name)), MOST_NESTING, "levels of nesting")
            self._book = Workbook(archive)
            filled = [name for name in self._book.sheets if self._has_content(name)]
        if not filled:
            raise InputError("The workbook is empty.")
        found = [name for name in filled if plain_name(name) == plain_name(spelling.sheet or preferred)]
        if not found and (spelling.sheet is not None or len(filled) > 1):
            raise InputError(
                f"Choose one of the sheets {', '.join(map(repr, filled))} with ", option("sheet"), "."
            )
        self._sheet = (found or filled)[0]
        notes.append(f"sheet {self._sheet!r}" + (f" of {len(filled)}" if len(filled) > 1 else ""))
        super().__init__(spelling)

    def _has_content(self, sheet: str) -> bool:
        return any(set(texts.values()) - {"0", "False"} for _, texts in self._book.rows(sheet))

    def rows(self) -> Iterator[Row]:
        rows = self._book.rows(self._sheet)
        while True:
            with _spreadsheet_errors():
                batch = list(itertools.islice(rows, 256))
            if not batch:
                return
            for line, texts in batch:
                cells = _without_gaps(texts)
                if len(cells) == 1 and COMMENT.match(cells[0]):
                    self.comments[line] = cells[0]
                elif cells:
                    yield Row(line, cells)


def _without_gaps(texts: dict[int, str]) -> list[str]:
    """The cells of a row, from the texts by their column."""
    cells = [""] * max(texts)
    for column, text in texts.items():
        cells[column - 1] = unicodedata.normalize("NFC", text)
    return tidy(cells)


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


@contextlib.contextmanager
def _spreadsheet_errors() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The archive, the XML and each kind of cell fail in ways of their own.
        raise InputError(f"The workbook is damaged or unsafe ({type(error).__name__}).") from None
