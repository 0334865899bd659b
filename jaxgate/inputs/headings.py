"""What the headings of a table mean, in a file or in a data frame."""

import re
from collections.abc import Iterable, Sequence

from ..base.errors import InputError, suggest

Column = str | int | None  # A heading, or a position from 1.
NONE = "none"  # In place of a column.
RATE_NAMES = ("rate", "rates", "k", "rateconstant", "transitionrate")
WEIGHT_NAMES = (
    "weight",
    "weights",
    "rate",
    "rates",
    "w",
    "value",
    "strength",
    "count",
    "probability",
    "k",
    *RATE_NAMES[3:],
)
PROBABILITY_NAMES = ("probability", "probabilities", "prob", "p", "transitionprobability")
INDEX_NAMES = ("", "index", "unnamed0")
NOT_WEIGHTS = (*INDEX_NAMES, "id", "edge", "edgeid", "key", "label", "type", "directed", "timeset")
TOTAL_NAMES = ("total", "totals", "grandtotal", "sum", "all")
NODE_ROLES = ("target", "start", "source", "sink", "reactant", "product", "absorbing")
NODE_NAMES = [
    stem + end
    for stem in ("node", "label", "name", "state", "vertex", "site", *NODE_ROLES, "")
    for end in ("", "s", "id", "ids", "node", "nodes", "label", "labels", "name", "names")
    if stem + end not in ("", "s")
]
_KINDS_OF_EDGE = {"directed": True, "undirected": False, "mutual": False}
# By heading, the words that say whether an edge is directed.
DIRECTIONS = {
    "type": _KINDS_OF_EDGE,
    "direction": _KINDS_OF_EDGE,
    "directed": {"true": True, "false": False, "1": True, "0": False, "yes": True, "no": False},
}
_PAIRS = (
    "source target, from to, src dst, src tgt, src dest, source destination, source dest, "
    "origin destination, sender receiver, start end, pre post, u v, i j, v1 v2, id1 id2"
)
_END_NAMES = [pair.split() for pair in _PAIRS.split(",")] + [
    [kind + side for side in sides]
    for kind in ("node", "vertex", "state", "protein")
    for sides in ("12", "ab", "ij")
]
_UNIT = re.compile(r"\s*([(\[].*[)\]]|/\s*\S{1,3})\s*$")


def plain_name(cell: str) -> str:
    """A heading without its case, punctuation and unit."""
    return re.sub(r"[\W_]", "", _UNIT.sub("", cell[:200])).casefold()


def columns_named(header: Sequence[str], names: Iterable[str]) -> list[int]:
    names = set(names)
    return [position for position, cell in enumerate(header) if plain_name(cell) in names]


def title(header: Sequence[str], place: int) -> str:
    return repr(header[place]) if place < len(header) and header[place] else str(place + 1)


def unused_note(header: Sequence[str], places: Sequence[int], flags: str) -> list[str]:
    listed = ", ".join(title(header, place) for place in places[:8]) + (", ..." if len(places) > 8 else "")
    return (
        [f"{'columns' if len(places) > 1 else 'column'} {listed} not used (see {flags})"]
        if bool(places)
        else []
    )


def find_column(header: Sequence[str], width: int, wanted: str | int) -> int:
    """By name or, failing that, by position from 1."""
    text = str(wanted).strip()
    if re.fullmatch(r"[+-]?[0-9.]{1,18}", text):
        if text.isdigit() and 1 <= int(text) <= width:
            return int(text) - 1
        raise InputError(f"There is no column {text!r}. Positions run from 1 to {width}.")
    for spelled in (str, str.casefold, plain_name):
        found = [
            place for place, cell in enumerate(header) if spelled(text) and spelled(cell) == spelled(text)
        ]
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are called {text!r}. Choose one by its position, from 1.")
        if found:
            return found[0]
    hint = suggest(text, header) if header else f"Positions run from 1 to {width}."
    raise InputError(f"There is no column {text!r}. {hint}")


def end_columns(header: Sequence[str]) -> tuple[int, int] | None:
    """Those of the source and the target, if the headings name them."""
    names = [plain_name(cell) for cell in header]
    bare = [re.sub(r"(?<=.)(node)?(id|name|label)?$|^node(?=from|to)", "", name) for name in names]
    for spelled in (names, bare):
        for source, target in _END_NAMES:
            if source in spelled and target in spelled:
                return spelled.index(source), spelled.index(target)
    return None


def weight_names(wanted: Column, rates: bool) -> tuple[str, ...]:
    """The plain names under which the weights may stand, in order of preference."""
    if wanted is not None:
        return () if wanted == NONE else (plain_name(str(wanted)),)
    return (*RATE_NAMES[:2], *WEIGHT_NAMES) if rates else WEIGHT_NAMES


def weight_attributes(present: Iterable[str], wanted: Column, rates: bool) -> list[str]:
    """The spellings of the attribute that holds the weights, such as weight and Weight, the best first."""
    listed = sorted(present)
    for name in weight_names(wanted, rates):
        found = [attribute for attribute in listed if plain_name(attribute) == name]
        if found:
            return sorted(found, key=lambda attribute: attribute != (name if wanted is None else wanted))
    return []
