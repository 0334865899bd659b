"""Reaction times as an experiment gives them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Integer
from numpy.typing import DTypeLike

from ..base.errors import Argument, InputError, Part, suggest
from ..base.types import Label, Numeric, Vector
from ..inputs.checks import as_array, non_negative, one_number, switch
from ..inputs.headings import NONE
from ..inputs.labels import Labels, plain
from ..inputs.matching import Keys, index_of, side_by_side
from ..laws.empirical import Empirical
from ..tracing.arrays import is_traced
from .columns import Wanted, from_frame, is_frame
from .run import Run
from .summary import Status


class Rows(NamedTuple):
    """Where the data came from, to name a row that is at fault."""

    lines: Integer[np.ndarray, " rows"] | None = None

    def refuse(self, wrong: Bool[np.ndarray, " rows"], values: Vector, subject: str, *cause: Part) -> None:
        if wrong.any():
            row = int(np.argmax(wrong))
            place = f"Row {row + 1} (index {row})" if self.lines is None else f"Line {self.lines[row]}"
            raise InputError(f"{place}: {subject} is {values[row]:g}, ", *cause, ".")


class Measurements:
    """Measured reaction times, with a record of how they were observed.

    Where no run is censored and there is no `max_time`, the times are those of the walkers that reacted. A
    pandas Series of flags, counts or targets is matched with the times by its index.

    Args:
        times: An array, a data frame, a `Run`, or other `Measurements`.
        censored: True for each run that stopped before the reaction.
        counts: How often each row was seen.
        dead_time: Reactions before this time were missed.
        max_time: A time that reaches this one is censored.
        frame: The length of a camera frame. A time stands for the frame that it falls in or ends.
        frame_start: Whether a time stands for the frame that it begins instead.
        reacted_at: The target of each reaction, by label or by position. -1, None or NaN leaves it unknown.

    Examples:
        >>> data = jg.Measurements([1.0, 2.0, 5.0], censored=[False, False, True])
        >>> float(jg.log_likelihood(jg.Exponential(rate=1.0), data))
        -8.0
    """

    times: Vector
    censored: Bool[np.ndarray, " rows"]
    counts: Vector
    dead_time: float
    frame: float | None
    frame_start: bool
    only_reacted: bool
    reacted_at: np.ndarray | None
    index: Keys | None  # The labels that pandas gave the rows.
    name: str = ""  # That of its file, and the unit in the heading of its times, for figures.
    unit: str = ""

    def __init__(
        self,
        times: "Numeric | Run | Measurements",
        *,
        censored: Numeric | None = None,
        counts: Numeric | None = None,
        dead_time: float | None = None,
        max_time: float | None = None,
        frame: float | None = None,
        frame_start: bool = False,
        reacted_at: Label = None,
    ):
        self.notes: tuple[str, ...] = ()
        self.rows = Rows()
        counts_all = max_time is not None
        frame_start = switch(frame_start, "frame_start")
        self.index = times.index if isinstance(times, Measurements) else index_of(times)
        columns = side_by_side(self.index, censored=censored, counts=counts, reacted_at=reacted_at)
        censored = columns["censored"]
        counts = columns["counts"]
        reacted_at = columns["reacted_at"]
        if isinstance(times, Run):
            counts_all = True
            censored = times.status != Status.REACTED if censored is None else censored
            times = times.times
        elif isinstance(times, Measurements):
            base = times
            self.notes = times.notes
            self.rows = times.rows
            times = times.times
            self.name = base.name
            self.unit = base.unit
            censored = base.censored if censored is None else censored
            counts = base.counts if counts is None else counts
            dead_time = base.dead_time if dead_time is None else dead_time
            frame = base.frame if frame is None else frame
            reacted_at = base.reacted_at if reacted_at is None else reacted_at
            counts_all = counts_all or not base.only_reacted
            frame_start = frame_start or base.frame_start
        elif is_frame(times):
            notes = list[str]()
            read = from_frame(times, Wanted(censored=None if censored is None else NONE), False, notes)
            times = read.times
            censored = read.censored if censored is None else censored
            self.notes = tuple(notes)
        given = as_array(times, "The times")
        if is_traced(given):
            raise InputError("Measurements cannot be traced. Keep the data outside jit.")
        self.times = np.array(given)
        refuse = self.rows.refuse
        if self.times.ndim != 1 or self.times.size == 0 or np.iscomplexobj(self.times):
            raise InputError(
                f"The data are empty or not a list of times: they have shape {self.times.shape}."
            )
        flags = self._column(censored, "censored", 0)
        self.counts = self._column(counts, "counts", 1)
        refuse((flags != 0) & (flags != 1), flags, "censored", "but must be true or false")
        whole = (self.counts >= 0) & (self.counts == np.floor(self.counts)) & np.isfinite(self.counts)
        refuse(~whole, self.counts, "the count", "but must be a whole number")
        refuse(~(self.times >= 0), self.times, "the time", "but must be a number that is not negative")
        self.censored = flags == 1
        limit = np.inf if max_time is None else one_number(max_time, "max_time")
        self.frame = None if frame is None else one_number(frame, "frame")
        if max_time is not None:
            self.censored |= self._reaches(limit, frame_start)
            self.times = np.minimum(self.times, limit)
        refuse(np.isinf(self.times) & ~self.censored, self.times, "the time", "but is not marked as censored")
        self.dead_time = 0.0 if dead_time is None else one_number(dead_time, "dead_time", non_negative)
        self.frame_start = frame_start
        self.only_reacted = not (counts_all or self.censored.any())
        self.reacted_at = None if reacted_at is None else self._labels(reacted_at)
        for column in (self.times, self.censored, self.counts):
            column.flags.writeable = False
        if self.dead_time >= limit:
            raise InputError(Argument("dead_time"), " must be shorter than ", Argument("max_time"), ".")
        if not self.counts.any():
            raise InputError("The data are empty: every count is 0.")

    def __len__(self) -> int:
        return self.times.size

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        if self.censored.any() or np.any(self.counts != 1):
            raise InputError("These times have censoring or counts. Use .times, .censored and .counts.")
        return np.array(self.times, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Measurements({self.counts.sum():.0f} times, {self.counts[self.censored].sum():.0f} censored)"

    def empirical(self) -> Empirical:
        """Return the times as an `Empirical` law."""
        return Empirical(
            self.times, censored=self.censored, counts=self.counts if np.any(self.counts != 1) else None
        )

    def target_positions(self, targets: Sequence[Label]) -> Integer[np.ndarray, " rows"]:
        """Return for each row the position among `targets` at which it reacted, or -1."""
        if self.reacted_at is None:
            return np.full(self.times.size, -1)
        given = self.reacted_at[~self.censored].tolist()
        labels = Labels(targets)
        named = {
            one: next(iter(labels.matches(int(one) if _is_whole(one) else one)), None)
            for one in set(given)
            if not (one is None or one != one or one == "" or (one == -1 and not labels.matches(-1)))
        }
        if all(_is_whole(one) and 0 <= one < len(targets) for one in named):
            counted: dict[Label, int | None] = {one: int(one) for one in named}
            if None not in named.values() and named != counted:
                raise InputError(
                    Argument("reacted_at"),
                    f" may hold labels or positions of the targets {tuple(targets)}, and they differ. Give "
                    "the labels as text.",
                )
            named = counted
        for one, position in named.items():
            if position is None:
                raise InputError(
                    Argument("reacted_at"),
                    f" has {one!r}, which is no target. {suggest(str(one), map(str, targets))}",
                )
        positions = np.full(self.times.size, -1)
        positions[~self.censored] = [named.get(one, -1) for one in given]
        return positions

    def _reaches(self, limit: float, frame_start: bool) -> Bool[np.ndarray, " rows"]:
        if self.frame is None:
            return self.times >= limit
        slack = self.frame * frame_slack(self.times[~self.censored & (self.times < limit)], self.frame)
        # A frame that ends at the limit was still recorded.
        return self.times >= limit - slack if frame_start else self.times > limit + slack

    def _labels(self, values: Label) -> np.ndarray:
        if isinstance(values, list | tuple):
            column = np.fromiter(map(plain, values), object, len(values))
        else:
            column = np.array(values)
        if column.shape != self.times.shape or column.dtype == bool:
            raise InputError(Argument("reacted_at"), f" needs a target for each of the {len(self)} times.")
        return column

    def _column(self, values: Numeric | None, name: str, default: float) -> Vector:
        column = (
            np.full(self.times.shape, default, float)
            if values is None
            else np.asarray(as_array(values, name, booleans=True))
        )
        if column.shape != self.times.shape:
            raise InputError(
                Argument(name), f" has shape {column.shape}, but the times have shape {self.times.shape}."
            )
        return column


def frame_slack(times: Vector, frame: float) -> float:
    """How far, in frames, a time may lie from a multiple of the frame and still stand for that multiple.

    A file that rounds its times moves them all a little. That is told from times that were measured more
    finely than the frame by how unlikely those would be to lie so near.
    """
    places = np.unique(times[np.isfinite(times)]) / frame
    multiples = np.round(places)
    furthest = np.abs(places - multiples).max(initial=0)
    # Rounded times have one spelling for each multiple.
    is_one_each = np.unique(multiples).size == places.size
    is_rounded = furthest < 0.25 and is_one_each and (2 * furthest) ** places.size < 1e-3
    return max(1e-6, min(0.25, 1.5 * float(furthest))) if is_rounded or furthest < 1e-4 else 1e-6


def _is_whole(value: Label) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and value % 1 == 0
