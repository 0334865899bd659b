"""Numbers as people and spreadsheets write them."""

import contextlib
import re
from collections.abc import Callable, Sequence

import numpy as np

from ..base.errors import Part, option
from ..model.edges import GENERATOR_HINT
from ..model.rounding import round_off
from .cells import Cells
from .source import LineError

_LOOKS_NUMERIC = re.compile(
    r"[+\-\u2212]?([.,]?\d[\d.,'\u2019\s]*([edED][+\-\u2212]?\d+)?|(?i:nan|inf|infinity))"
)
_SPACED = re.compile(r"[+-]?\d{1,3}([\s'\u2019]\d{3})+([.,]\d*)?")
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+(\{other}\d*)?") for mark, other in (".,", ",.")
}
UNCALCULATED = "(a formula with no stored value)"
_WHOLE_FLOAT = re.compile(r"-?\d{1,16}(\.0*|(\.\d+)?[eE][+-]\d{1,2}|\.\d+[eE]\d{1,2})?", re.ASCII)
_SMALL = 1e-7  # A weight this little below 0 may be round-off.
_RESPELLED = str.maketrans("\u2212dD", "-ee")


def is_number(cell: str) -> bool:
    return bool(_LOOKS_NUMERIC.fullmatch(cell))


def is_whole(cell: str) -> bool:
    return cell.isascii() and cell.isdigit()


def without_float_spelling(labels: Sequence[str]) -> Sequence[str]:
    """If all are whole numbers, 1.0e+00 is the label 1."""
    if not all(map(_WHOLE_FLOAT.fullmatch, labels)) or any(
        float(x) % 1 or abs(float(x)) > 2**53 for x in labels
    ):
        return labels
    return [x if x.lstrip("-").isdigit() else str(int(float(x))) for x in labels]


class Numbers:
    """Parses one column, a block at a time. The column as a whole shows which mark is the decimal one."""

    def __init__(self, what: str, decimal: str | None = None, delimiter: str | None = None):
        self._what = what
        self._decimal = decimal
        self._semicolons = delimiter == ";"

    def parse(self, cells: Sequence[str], lines: np.ndarray) -> np.ndarray:
        if isinstance(cells, Cells) and (values := self._plain(cells)) is not None:
            return values
        if self._decimal is None:
            self._decimal = self._evident_mark(cells, lines)
        if self._decimal != "," or not any("." in cell for cell in cells):
            with contextlib.suppress(ValueError):
                plain = [cell.replace(",", ".") for cell in cells] if self._decimal == "," else cells
                if "_" not in "".join(plain):
                    return np.fromiter(map(float, plain), float, len(plain))
        return np.array([self._one(cell, line) for cell, line in zip(cells, lines)])

    def non_negative(self, cells: Sequence[str], lines: np.ndarray) -> np.ndarray:
        values = self.parse(cells, lines)
        self._refuse(~np.isfinite(values) | (values < 0), cells, lines)
        return values

    def weights(
        self,
        cells: Sequence[str],
        lines: np.ndarray,
        loops: np.ndarray | Callable[[], np.ndarray],
        rates: bool,
    ) -> np.ndarray:
        """The diagonal of a generator may be negative, and so may round-off, which the whole matrix tells."""
        values = self.parse(cells, lines)
        self._refuse(~np.isfinite(values), cells, lines)
        is_negative = values < -max(_SMALL, round_off(values)) if values.min(initial=0) < 0 else None
        if is_negative is not None:
            is_loop = loops() if callable(loops) else loops
            self._refuse(is_negative & ~is_loop, cells, lines)
            self._refuse(is_negative & (not rates), cells, lines, *GENERATOR_HINT)
        return values

    def _refuse(self, wrong: np.ndarray, cells: Sequence[str], lines: np.ndarray, *hint: Part) -> None:
        if wrong.any():
            row = int(wrong.argmax())
            cause = f"the {self._what} is {cells[row]}, but must be finite and not negative."
            raise LineError(lines[row], cause, *hint)

    def _plain(self, cells: Cells) -> np.ndarray | None:
        has_point = cells.holds(b".")
        if has_point and (self._decimal == "," or (self._decimal is None and self._semicolons)):
            return None
        values = cells.numbers("float64")
        if values is not None and has_point:
            self._decimal = "."
        return values

    def _evident_mark(self, cells: Sequence[str], lines: np.ndarray) -> str | None:
        joined = "".join(cells)
        marks = [mark for mark in ".," if mark in joined]
        if not marks or (marks == ["."] and not self._semicolons):
            return marks[0] if marks else None
        for cell in filter(is_number, cells):
            for mark, other in (".,", ",."):
                if cell.count(mark) > 1:
                    return other
                if cell.rfind(mark) > cell.rfind(other) and not _GROUPED[mark].fullmatch(cell):
                    return mark
        # Every mark is followed by three digits, as in 1,234.
        if self._semicolons and len(marks) == 1 and (marks == [","] or all("." in cell for cell in cells)):
            return marks[0]
        for cell, line in zip(cells, lines):
            if is_number(cell) and ("," in cell or "." in cell):
                raise LineError(
                    line,
                    f"in {cell!r} the mark may set off decimals or thousands. Give ",
                    option("decimal", ","),
                    " or ",
                    option("decimal", "."),
                )
        return None

    def _one(self, cell: str, line: int) -> float:
        decimal = self._decimal or "."
        text = cell.translate(_RESPELLED)
        thousands = "," if decimal == "." else "."
        if _SPACED.fullmatch(text):
            text = re.sub(r"[\s'\u2019]", "", text)
        if _GROUPED[thousands].fullmatch(text):
            text = text.replace(thousands, "")
        if thousands not in text and "_" not in text:
            with contextlib.suppress(ValueError):
                return float(text.replace(",", "."))
        if cell == UNCALCULATED:
            raise LineError(line, f"the {self._what} is {cell[1:-1]}. Open the workbook and save it again.")
        if not cell:
            raise LineError(line, f"the {self._what} is missing. Is the file truncated?")
        hint = f" with the decimal mark {decimal!r}" if is_number(cell) else ""
        raise LineError(line, f"the {self._what} {cell[:60]!r} is not a number{hint}.")
