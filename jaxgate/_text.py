"""Users' text, made safe to show."""

import re

# Control characters, line separators, marks that turn the direction of writing, and what XML forbids.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """As one line, with escapes such as \\n. A label must not forge a row, or break an SVG."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)
