"""Reaction times as an experiment gives them."""

from typing import Any

import numpy as np

from .._arrays import Values, argument, non_negative, positive
from .._errors import InputError
from ..laws.empirical import Empirical
from .run import Run
from .summary import Status


class Measurements:
    """Times, with how they were observed.

    `censored` marks runs that stopped before the reaction, and so does a time that reaches `max_time`.
    `counts` says how often each row was seen. Reactions before `dead_time` were missed. With a `frame`,
    a time stands for the camera frame that it falls in or ends; with `frame_start`, that it begins.

    Where no run is censored and there is no `max_time`, the times are those of the walkers that reacted.
    """

    times: np.ndarray
    censored: np.ndarray
    counts: np.ndarray
    dead_time: float
    frame: float | None
    frame_start: bool
    only_reacted: bool

    def __init__(
        self,
        times: Any,
        *,
        censored: Values = None,
        counts: Values = None,
        dead_time: float | None = None,
        max_time: float | None = None,
        frame: float | None = None,
        frame_start: bool = False,
    ):
        self.notes: tuple[str, ...] = ()
        self._lines: np.ndarray | None = None
        self._terms: dict[Any, Any] = {}
        counts_all = max_time is not None
        if isinstance(times, Run):
            counts_all = True
            times, censored = times.times, times.status != Status.REACTED if censored is None else censored
        elif isinstance(times, Measurements):
            base, self.notes, self._lines, times = times, times.notes, times._lines, times.times
            censored, counts = (
                base.censored if censored is None else censored,
                base.counts if counts is None else counts,
            )
            dead_time, frame = (
                base.dead_time if dead_time is None else dead_time,
                base.frame if frame is None else frame,
            )
            counts_all, frame_start = counts_all or not base.only_reacted, frame_start or base.frame_start
        self.times = np.array(argument(times, "The times"))
        if self.times.ndim != 1 or self.times.size == 0 or np.iscomplexobj(self.times):
            raise InputError(
                f"The data are empty or not a list of times: they have shape {self.times.shape}."
            )
        flags, self.counts = self._column(censored, "censored", 0), self._column(counts, "counts", 1)
        self._refuse((flags != 0) & (flags != 1), flags, "censored is {:g}, but must be true or false")
        self._refuse(
            ~(self.counts >= 0) | (self.counts != np.floor(self.counts)) | np.isinf(self.counts),
            self.counts,
            "the count is {:g}, but must be a whole number",
        )
        self._refuse(
            ~(self.times >= 0), self.times, "the time is {:g}, but must be a number that is not negative"
        )
        self.censored = flags == 1
        if max_time is not None:
            limit = float(positive(max_time, "max_time"))
            # A frame that ends at the limit was still recorded.
            self.censored |= self.times > limit if frame and not frame_start else self.times >= limit
            self.times = np.minimum(self.times, limit)
        self._refuse(
            np.isinf(self.times) & ~self.censored,
            self.times,
            "the time is {:g}, but is not marked as censored",
        )
        self.dead_time = 0.0 if dead_time is None else float(non_negative(dead_time, "The dead time"))
        self.frame = None if frame is None else float(positive(frame, "The frame"))
        self.frame_start, self.only_reacted = frame_start, not (counts_all or self.censored.any())
        for column in (self.times, self.censored, self.counts):
            column.flags.writeable = False
        if max_time is not None and self.dead_time >= max_time:
            raise InputError("The dead time must be shorter than max_time.")
        if not self.counts.any():
            raise InputError("The data are empty: every count is 0.")

    def __len__(self) -> int:
        return self.times.size

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if self.censored.any() or np.any(self.counts != 1):
            raise InputError("These times have censoring or counts. Use .times, .censored and .counts.")
        return np.array(self.times, dtype, copy=copy)

    def __repr__(self) -> str:
        return f"Measurements({self.counts.sum():.0f} times, {self.counts[self.censored].sum():.0f} censored)"

    def empirical(self) -> Empirical:
        """The times as a `Law`."""
        return Empirical(
            self.times, censored=self.censored, counts=self.counts if np.any(self.counts != 1) else None
        )

    def _column(self, values: Values, name: str, default: float) -> np.ndarray:
        values = np.full(self.times.shape, default, float) if values is None else argument(values, name)
        if values.shape != self.times.shape:
            raise InputError(f"{name} has shape {values.shape}, but the times have shape {self.times.shape}.")
        return values

    def _refuse(self, wrong: np.ndarray, values: np.ndarray, cause: str) -> None:
        if wrong.any():
            row = int(np.argmax(wrong))
            place = f"Row {row + 1} (index {row})" if self._lines is None else f"Line {self._lines[row]}"
            raise InputError(f"{place}: {cause.format(values[row])}.")
