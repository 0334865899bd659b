"""How far the numbers of a matrix may be off, by the way that they were written or computed."""

import re
from collections.abc import Sequence

import numpy as np

from ..base.types import Vector

# People round to no fewer digits than this, so each number is off by at most half a percent.
_FEWEST_DIGITS = 3
MOST_ROUNDING = 0.0101
_SAMPLE = 2000
_NUMBER = re.compile(r"[^\d.,]*(\d*)[.,]?(\d*)(?:[eEdD]([+-]?\d{1,3}))?")


def round_off(values: Vector) -> float:
    """The noise that arithmetic, such as a matrix logarithm, leaves in entries that should be 0."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(values, values.astype(np.float32))
    return float(np.abs(values).max(initial=0) * (1e-6 if is_single else 1e-12))


def without_round_off(values: Vector, is_off_diagonal: np.ndarray) -> Vector:
    """With 0 for the entries that noise has left below 0, and for those above 0 that are no larger."""
    noise = -values[is_off_diagonal].min(initial=0)
    if not 0 < noise <= round_off(values):
        return values
    return np.where(np.abs(values) <= 10 * noise, 0, values)


def written_errors(values: Vector, spellings: Sequence[str] = ()) -> Vector:
    """The most that each value is off, if all were rounded to the digits or the decimals of the longest.

    `spellings` are some of the values as a file has them. Trailing zeros show in those alone.
    """
    sample = values[:: 1 + values.size // _SAMPLE]
    digits = _FEWEST_DIGITS
    decimals = 0
    for text in [*spellings, *(np.format_float_scientific(x) for x in sample[sample != 0])]:
        parts = _NUMBER.fullmatch(text)
        if parts:
            digits = max(digits, len((parts[1] + parts[2]).lstrip("0")))
            decimals = max(decimals, len(parts[2]) - int(parts[3] or 0))
    with np.errstate(divide="ignore"):
        last_digit = 10 ** (np.floor(np.log10(np.abs(values))) + 1 - digits)
    return np.asarray(np.maximum(last_digit, 10.0**-decimals) / 2)
