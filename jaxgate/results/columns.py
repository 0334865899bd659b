"""Which columns of a table hold the times, and what is known of them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from ..base.errors import InputError, option
from ..base.types import Foreign, Vector
from ..inputs.headings import (
    INDEX_NAMES,
    NONE,
    Column,
    columns_named,
    find_column,
    plain_name,
    title,
    unused_note,
)

_STEMS = "time times t reactiontime reactiontimes dwelltime dwell duration lifetime waitingtime fpt"
TIME_NAMES = [
    stem + unit
    for stem in _STEMS.split()
    for unit in ("", "s", "sec", "seconds", "ms", "us", "\u03bcs", "ns", "ps", "min")
]
_CENSORED_NAMES = ("censored", "iscensored", "rightcensored")
_EVENT_NAMES = ("event", "observed", "reacted", "eventobserved", "isevent")
# Tools differ on whether a 1 under these means an event or its absence.
_SUSPECT = re.compile(
    r"cens|event|status|observ|react|dea[dt]|died|fail|delta|stop|complet|finish|outcome|^[ecd]$|fustat"
)
_YES = ("1", "true", "yes", "y", "t", "x")
_NO = ("0", "false", "no", "n", "f", "")
_STATUS_WORDS = {"censored": True, "lost": True, "reacted": False, "event": False, "observed": False}
_UNIT = re.compile(
    r"[(\[]([^()\[\]]{1,16})[)\]]\s*$|/\s*(\S{1,3})\s*$|[\s_.]([mnpu\u03bc]?s|sec|seconds|min)$"
)


class Wanted(NamedTuple):
    time: Column = None
    censored: Column = None
    event: Column = None
    counts: Column = None
    target: Column = None
    condition: Column = None
    stderr: Column = None


class Chosen(NamedTuple):
    """The positions of the columns."""

    time: int
    flag: int | None
    is_event: bool
    counts: int | None
    target: int | None
    condition: int | None
    stderr: int | None
    suspects: list[int]  # They may mark censoring.


class Observed(NamedTuple):
    """An entry for each row."""

    times: Vector
    censored: Bool[np.ndarray, " rows"]
    counts: np.ndarray | None = None
    target: np.ndarray | None = None
    condition: np.ndarray | None = None
    stderr: np.ndarray | None = None
    lines: np.ndarray | None = None
    name: str = ""  # Of the file.
    unit: str = ""

    def only(self, rows: Bool[np.ndarray, " rows"]) -> "Observed":
        return Observed._make(column[rows] if isinstance(column, np.ndarray) else column for column in self)


def choose_columns(
    header: Sequence[str],
    samples: Sequence[Sequence[str]],
    numeric: list[int],
    wanted: Wanted,
    notes: list[str],
) -> Chosen:
    """`samples` has the first cells of each column."""
    width = len(samples)
    time, censored, event, *others = (
        None if name is None or (name == NONE and NONE not in header) else find_column(header, width, name)
        for name in wanted
    )
    words = [set(map(_word, cells)) for cells in samples]
    flags = [
        k
        for k in range(width)
        if k not in (time, *others) and words[k] <= {*_YES, *_NO, *_STATUS_WORDS, "2", "-1"}
    ]
    is_open = wanted.censored is None and wanted.event is None
    if is_open:
        worded = [
            k for k in flags if words[k] - {""} and words[k] <= {*_STATUS_WORDS, ""} and "" not in words[k]
        ]
        censored = next(iter(columns_named(header, _CENSORED_NAMES) + worded), None)
        events = [
            k for k in columns_named(header, _EVENT_NAMES) if k in flags and words[k] <= {*_YES, *_NO} - {""}
        ]
        event = events[0] if censored is None and len(events) == 1 else None
    used = [censored, event, *others]
    if time is None:
        free = [k for k in numeric if k not in used and k not in columns_named(header, INDEX_NAMES)]
        names = TIME_NAMES if wanted.stderr is None else [*TIME_NAMES, "mean", "meantime", "average"]
        found = columns_named(header, names) or ([0] if width == 1 else free)
        if len(found) != 1:
            among = ", ".join(title(header, place) for place in found or range(min(width, 20)))
            raise InputError("Choose the column of times with ", option("column"), f", among {among}.")
        time = found[0]
    if time in used:
        raise InputError(
            f"The column {title(header, time)} cannot hold both the times and what is known of them."
        )
    roles = ("times", "censoring", "events", "counts", "targets", "conditions", "standard errors")
    notes += [
        f"{role} from column {title(header, k)}" for role, k in zip(roles, [time, *used]) if k is not None
    ]
    unused = [
        k
        for k in range(width)
        if k not in (time, *used, *columns_named(header, ["jaxgateformat", "jaxgatecheck"]))
    ]
    notes += unused_note(
        header, unused, "--censored-column, --event-column, --count-column and --target-column"
    )
    flag = event if censored is None else censored
    suspects = [
        k for k in unused if k in flags and k < len(header) and _SUSPECT.search(plain_name(header[k]))
    ]
    return Chosen._make([time, flag, censored is None, *others, suspects if is_open and flag is None else []])


def unit_of(header: Sequence[str], column: int) -> str:
    """That of a heading such as "time (ms)", "t / ms" or "time_ms", or else nothing."""
    found = _UNIT.search(header[column][:200]) if column < len(header) else None
    return "" if found is None else next(filter(None, found.groups()))


def _word(cell: str) -> str:
    try:
        return f"{float(cell.replace(',', '.')):g}"
    except ValueError:
        return cell.casefold()


def check_suspect(heading: str, cells: set[str]) -> None:
    if len(set(map(_word, cells))) > 1:
        raise InputError(
            f"The column {heading!r} may mark the runs that reacted, or those that were stopped. Give ",
            option("event_column", heading),
            ", ",
            option("censored_column", heading),
            " or ",
            option("censored_column", NONE),
            ".",
        )


def stopped_by(cells: Sequence[str], lines: np.ndarray, is_event: bool) -> Bool[np.ndarray, " rows"]:
    words = dict.fromkeys(_YES, not is_event) | dict.fromkeys(_NO, is_event) | _STATUS_WORDS
    meaning = {cell: words.get(_word(cell)) for cell in set(cells)}
    for cell, line in zip(cells, lines) if None in meaning.values() else ():
        if meaning[cell] is None:
            raise InputError(
                f"line {line}: the flag {cell!r} is none of 1, 0, true, false, yes, no, censored and reacted."
            )
    return np.fromiter(map(meaning.__getitem__, cells), bool, len(cells))


def is_frame(given: Foreign) -> bool:
    """One of pandas or Polars."""
    return hasattr(given, "columns") and hasattr(given, "shape")


def from_frame(frame: Foreign, wanted: Wanted, skip_invalid: bool, notes: list[str]) -> Observed:
    names = list(frame.columns)
    return from_columns(
        list(map(str, names)), [np.asarray(frame[name]) for name in names], wanted, skip_invalid, notes
    )


def from_columns(
    header: Sequence[str], columns: Sequence[np.ndarray], wanted: Wanted, skip_invalid: bool, notes: list[str]
) -> Observed:
    def text(values: np.ndarray) -> list[str]:
        return list(map(str, values.tolist()))

    numeric = [place for place, values in enumerate(columns) if values.dtype.kind in "iuf"]
    chosen = choose_columns(header, [text(values[:200]) for values in columns], numeric, wanted, notes)
    if chosen.time not in numeric:
        raise InputError(f"The times must be real numbers, not {columns[chosen.time].dtype}.")
    kept = np.flatnonzero(~(np.isnan(columns[chosen.time]) & skip_invalid))
    skipped = columns[chosen.time].size - kept.size
    if skipped:
        notes.append(f"{skipped} rows with no time skipped")
    for place in chosen.suspects:
        check_suspect(header[place], set(text(columns[place])))
    stopped = np.zeros(kept.size, bool)
    if chosen.flag is not None:
        stopped = stopped_by(text(columns[chosen.flag][kept]), kept + 1, chosen.is_event)
    counts, target, condition, stderr = (
        None if place is None else columns[place][kept] for place in chosen[3:7]
    )
    read = Observed(columns[chosen.time][kept].astype(float), stopped, counts, target, condition, stderr)
    return read._replace(unit=unit_of(header, chosen.time))
