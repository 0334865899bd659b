"""Numbers and labels as the terminal shows them."""

import math
from typing import SupportsFloat

Cell = SupportsFloat | str | None


def number(value: Cell, digits: int = 6) -> str:
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return "unknown"
    if isinstance(value, int):
        return f"{value:,}"
    return "infinite" if math.isinf(value) else f"{float(value):.{digits}g}"


def with_error(value: float, error: float) -> str:
    """The value to the second digit of its standard error."""
    if not (math.isfinite(value) and 0 < error < math.inf and value):
        return number(value)
    digits = min(15, max(1, math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2))
    return f"{value:#.{digits}g}".rstrip(".") + f" +/- {error:#.2g}".rstrip(".")
