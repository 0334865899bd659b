"""Users' text, made safe to show."""

import re
import reprlib

# Control characters, line separators, marks that turn the direction of writing, and what XML forbids.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")

_brief = reprlib.Repr()


def printable(text: str) -> str:
    """As one line, with escapes such as \\n. A label must not forge a row, or break an SVG."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], text)


def shown(value: object) -> str:
    """A parameter for a `repr`: its numbers, or the first few. A tree may hold other leaves than arrays."""
    listed = getattr(value, "tolist", None)
    try:
        return _brief.repr(value if listed is None else listed())
    except TypeError:
        return "<traced>"


def call_text(name: str, **arguments: str) -> str:
    return f"{name}({', '.join(f'{key}={text}' for key, text in arguments.items())})"
