"""How a result was computed, as `explain()` tells it."""

from typing import NamedTuple


class Explanation(NamedTuple):
    """Its text is one plain line for each field."""

    method: str  # It begins with the name that `method=` or `scheme=` takes.
    reason: str
    device: str
    accuracy: str

    def __str__(self) -> str:
        headings = "Method", "Why", "Device", "Accuracy"
        return "\n".join(f"{heading}: {line}" for heading, line in zip(headings, self))
