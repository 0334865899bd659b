"""How the lines of a text table divide into cells."""

import collections
import csv
import re

from .numbers import is_number

BLANKS = " "
# A line that begins with a spreadsheet's error, such as #N/A, is data.
COMMENT = re.compile(r"[ \t]*(%|//|#(?!N/A|[A-Z/0]+[!?]))")
_WORD = re.compile(r'"([^"]*)"(?!\S)|([^ \t]+)')
_QUOTED = re.compile(r'(?<![^\s,;|])"[^"]*"(?![^\s,;|])')
_REMARK = re.compile(r"\s+#\s.*")


def split(line: str, delimiter: str) -> list[str]:
    if delimiter != BLANKS:
        return tidy(
            next(
                csv.reader(
                    [line[:100_000] if '"' in line else ""], delimiter=delimiter, skipinitialspace=True
                )
            )
            or line.split(delimiter)
        )
    cells: list[str] = []
    for quoted, word in _WORD.findall(line):
        if word[:1] in ("#", "%") and (len(cells) > 1 or (cells and len(word) == 1)):
            break
        cells.append(quoted or word.strip())
    return tidy(cells)


def tidy(cells: list[str]) -> list[str]:
    """Without stray spaces, trailing empty cells, or a remark after a last number."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    if cells and "#" in cells[-1] and is_number(bare := _REMARK.sub("", cells[-1])):
        cells[-1] = bare
    return cells


def usual_width(rows: list[list[str]]) -> int:
    """The commonest number of cells. In a tie the later rows win, since titles come first."""
    return collections.Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]


def detect(lines: list[str], decimal: str | None) -> str:
    """The delimiter that gives the most lines the same number of cells."""
    words = [split(line, BLANKS) for line in lines]
    # What stands between quotation marks divides nothing, unless that is the whole line.
    bare = [line if line.count('"') < 3 and line[-1] == line[0] else _QUOTED.sub("", line) for line in lines]
    best = BLANKS
    best_share = 0.0
    for delimiter in "\t;|,":
        having = [line for line, outside in zip(lines, bare) if delimiter in outside]
        rows = [row for line in having if (row := split(line, delimiter))]
        if len(having) < len(lines) / 2 or not rows:
            continue
        if delimiter == "," and _commas_are_decimal(lines, words, decimal):
            continue
        share = _regularity(rows, lines)
        if delimiter == "\t" and _tabs_are_blanks(rows, words, share < _regularity(words, lines)):
            continue
        # Decimal commas are regular too, so a comma must do clearly better than the others.
        if share > best_share and not (
            delimiter == "," and best_share and len(having) <= sum(best in x for x in lines)
        ):
            best = delimiter
            best_share = share
    return best


def _regularity(rows: list[list[str]], lines: list[str]) -> float:
    width = usual_width(rows)
    return sum(len(row) == width for row in rows) / len(lines)


def _commas_are_decimal(lines: list[str], words: list[list[str]], decimal: str | None) -> bool:
    data = [row for row in words if any(map(is_number, row))]
    first = words.index(data[0]) if data else 0
    if not data or not all(
        re.fullmatch(r"[+-]?\d[\d.]*,\d+([eE][+-]?\d+)?", word)
        for row in words[first:]
        for word in row
        if "," in word
    ):
        return False
    if decimal is not None:
        return decimal == ","
    if first and "," in lines[first - 1] and len(split(lines[first - 1], ",")) == 2:
        return False
    return usual_width(data) > 1


def _tabs_are_blanks(rows: list[list[str]], words: list[list[str]], less_regular: bool) -> bool:
    """Whether tabs only line up the columns, or stand beside spaces between numbers."""
    if len(rows[0]) > 1 and not any(map(is_number, rows[0])) and not rows[0][0]:
        return False
    if less_regular:
        return len({len(row) for row in words[len(words) // 2 :]}) == 1
    return all(any(" " in cell and all(map(is_number, cell.split())) for cell in row) for row in rows)
