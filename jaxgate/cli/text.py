"""Numbers and labels as the terminal shows them."""

import math
import re
from typing import SupportsFloat

Cell = SupportsFloat | str | None


def printable(text: str) -> str:
    """A label must not move the cursor or recolour the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def number(value: Cell, digits: int = 6) -> str:
    if value is None or isinstance(value, str):
        return "unknown" if value is None else value
    if isinstance(value, int):
        return f"{value:,}"
    return "infinite" if math.isinf(value) else f"{float(value):.{digits}g}"


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its standard error."""
    if not (math.isfinite(value) and 0 < error < math.inf and value):
        return number(value)
    digits = min(15, max(1, math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2))
    return f"{value:#.{digits}g}".rstrip(".") + f" +/- {error:#.2g}".rstrip(".")
