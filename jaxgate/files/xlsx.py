"""The cells of an Excel workbook, from the XML in its archive.

openpyxl's reader warns of styles, extensions and other parts that hold no data. Only a change of the
process's warning filters could silence it, so just its functions for dates are used. python-calamine does not
tell of formulas with no stored value.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator

from defusedxml import ElementTree
from openpyxl.styles import numbers
from openpyxl.utils import column_index_from_string, datetime

from ..base.types import Foreign
from .numbers import UNCALCULATED
from .source import check_size

_MOST_ROWS = 2**20  # As in Excel.
_MOST_CELLS = 5 * 10**7
_BOOK = "xl/workbook.xml"


class Workbook:
    """Tags are matched without their namespace, which the strict and the usual format spell apart."""

    def __init__(self, archive: zipfile.ZipFile):
        self._archive = archive
        book = self._parsed(_BOOK)
        links = self._parsed("xl/_rels/workbook.xml.rels")
        paths = {link.get("Id"): _path_of(link) for link in links}
        kinds = {_path_of(link): link.get("Type", "").rpartition("/")[2] for link in links}
        by_kind = {kind: path for path, kind in kinds.items()}
        self.sheets: dict[str, str] = {}  # The path of each, by its name.
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            path = paths.get(next((value for key, value in sheet.items() if key.endswith("}id")), None))
            if path in archive.namelist() and kinds[path] != "chartsheet":
                self.sheets[sheet.get("name")] = path
        self._strings = self._shared_strings(by_kind.get("sharedStrings", "xl/sharedStrings.xml"))
        self._date_formats = self._date_styles(by_kind.get("styles", "xl/styles.xml"))
        is_1904 = _is_set(book, "workbookPr", "date1904")
        self._epoch = datetime.CALENDAR_MAC_1904 if is_1904 else datetime.CALENDAR_WINDOWS_1900
        # Programs that cannot calculate store nothing, or 0, and ask for a calculation on opening.
        self._is_stale = _is_set(book, "calcPr", "fullCalcOnLoad")

    def rows(self, sheet: str) -> Iterator[tuple[int, dict[int, str]]]:
        """The number of each row that has any text, and that text by its column. Both count from 1."""
        line = 0
        spanned = 0
        for row in self._elements(self.sheets[sheet], "row"):
            line = int(float(row.get("r", line + 1)))
            check_size(line, _MOST_ROWS, "or more rows")
            texts = {}
            column = 0
            for cell in row:
                letters = cell.get("r", "").rstrip("0123456789")
                column = column_index_from_string(letters.replace("$", "")) if letters else column + 1
                text = self._text(cell)
                if text:
                    texts[column] = text
            spanned += max(texts, default=0)
            check_size(spanned, _MOST_CELLS, "or more cells, empty ones included,")
            if texts:
                yield line, texts

    def _text(self, cell: Foreign) -> str:
        parts = {_tag(part): part for part in cell}
        kind = cell.get("t", "n")
        stored = (parts["v"].text or "") if "v" in parts else ""
        if kind == "inlineStr" and "is" in parts:
            stored = _rich_text(parts["is"])
        if "f" in parts:
            is_zero = kind in ("n", "b") and float(stored or 0) == 0
            if (not stored and kind != "str") or (self._is_stale and (is_zero or not stored)):
                return UNCALCULATED
        if stored and kind == "n":
            return self._number(stored, int(cell.get("s") or 0))
        if stored and kind == "s":
            return self._strings[int(stored)]
        if stored and kind == "b":
            return str(bool(int(stored)))
        return stored

    def _number(self, stored: str, style: int) -> str:
        """A date is written out, so that nothing takes it for its number of days."""
        value = int(stored) if re.fullmatch(r"-?\d+", stored) else float(stored)
        if style in self._date_formats:
            is_duration = numbers.is_timedelta_format(self._date_formats[style])
            try:
                return str(datetime.from_excel(value, self._epoch, timedelta=is_duration))
            except (OverflowError, ValueError):
                return "#VALUE!"
        return str(int(value) if value % 1 == 0 and abs(value) < 1e16 else value)

    def _shared_strings(self, path: str) -> list[str]:
        if path not in self._archive.namelist():
            return []
        # Excel escapes the underscore of any text that looks like one of its own escapes.
        return [_rich_text(entry).replace("_x005F_", "_") for entry in self._elements(path, "si")]

    def _date_styles(self, path: str) -> dict[int, str]:
        """The number format of each style that shows a date or a time."""
        if path not in self._archive.namelist():
            return {}
        styles = self._parsed(path)
        formats = dict(numbers.BUILTIN_FORMATS)
        for entry in styles.iterfind("{*}numFmts/{*}numFmt"):
            formats[int(entry.get("numFmtId"))] = entry.get("formatCode")
        used = [formats.get(int(one.get("numFmtId", 0))) for one in styles.iterfind("{*}cellXfs/{*}xf")]
        return {style: code for style, code in enumerate(used) if code and numbers.is_date_format(code)}

    def _parsed(self, path: str) -> Foreign:
        return ElementTree.fromstring(self._archive.read(path))

    def _elements(self, path: str, tag: str) -> Iterator[Foreign]:
        """Those with this tag, one at a time, so that a large part is never held whole."""
        with self._archive.open(path) as stream:
            for _, element in ElementTree.iterparse(stream):
                if _tag(element) == tag:
                    yield element
                    element.clear()


def _tag(element: Foreign) -> str:
    return str(element.tag.rpartition("}")[2])


def _path_of(link: Foreign) -> str:
    return posixpath.normpath(posixpath.join("/xl", str(link.get("Target")))).lstrip("/")


def _is_set(book: Foreign, tag: str, flag: str) -> bool:
    return any(element.get(flag) in ("1", "true") for element in book.iterfind("{*}" + tag))


def _rich_text(element: Foreign) -> str:
    """The runs of a text joined, without the phonetic guides that may stand beside them."""
    pieces = [*element.iterfind("{*}t"), *element.iterfind("{*}r/{*}t")]
    return "".join(piece.text or "" for piece in pieces)
