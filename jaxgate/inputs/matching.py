"""The one rule by which values that have labels find their nodes, targets, states, edges or rows.

A mapping has its keys as labels, and a pandas Series its index. The order of the entries never counts, with
two exceptions, both for an index that is not meant as labels:

- The index 0 to n - 1 stands for positions, unless each of those numbers is a label too.
- An index of integers for labels that are words, or the reverse, is ignored with a warning.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import Argument, InputError, Part, warn
from ..base.types import Foreign, Label, Nodes
from .labels import Labels, is_integer_label, plain


class Keys(NamedTuple):
    """The labels that came with some values."""

    labels: tuple[Label, ...]
    is_index: bool = False  # Whether pandas gave them, which numbers the rows that have no labels.

    def count_up(self, size: int) -> bool:
        """Whether they are the index that pandas makes up for so many rows."""
        return self.is_index and len(self.labels) == size and self.labels == tuple(range(size))

    def reordered(self, order: Nodes) -> "Keys":
        return Keys(tuple(self.labels[entry] for entry in order), self.is_index)


def is_series(given: Foreign) -> bool:
    """Whether it is a Series of pandas. One of Polars has no index."""
    return hasattr(given, "iloc") and given.ndim == 1


def keys_of(given: Foreign) -> Keys | None:
    """The keys of a mapping, or the index of a Series. Anything else has none."""
    if isinstance(given, Mapping):
        return Keys(tuple(map(plain, given)))
    return index_of(given) if is_series(given) else None


def index_of(given: Foreign) -> Keys | None:
    """The index of a Series or a frame of pandas. Anything else has none."""
    return Keys(tuple(given.index.tolist()), True) if hasattr(given, "iloc") else None


def values_of(given: Foreign) -> Foreign:
    """The values of a mapping or a Series, in their own order. Anything else is returned as it is."""
    if isinstance(given, Mapping):
        return list(given.values())
    if not is_series(given):
        return given
    values = np.asarray(given)
    return values.tolist() if values.dtype == object else values


def positions(keys: Keys, labels: Labels, name: str, role: str, *, may_count: bool = False) -> Nodes:
    """Find the position among `labels` of each of the `keys`.

    Args:
        keys: Those of the argument.
        labels: Those of the things that the argument is about.
        name: The argument, for messages.
        role: What the things are, such as "node".
        may_count: Whether the argument takes any integers as positions, where they are not labels.
    """
    given = keys.labels
    size = len(labels)
    are_integers = all(type(key) is int for key in given)
    could_count = keys.count_up(size) or (may_count and are_integers and all(0 <= k < size for k in given))
    found = labels.find_each(given)
    if (found >= 0).all():
        if could_count and not np.array_equal(found, given):
            entry = np.argmax(found != given)
            warn(
                f"The integers of {name} may be labels or positions, and are taken as labels: {given[entry]} "
                f"is the {role} at position {found[entry]}. For positions, give a plain array or a mask."
            )
        return found
    if could_count:
        return np.array(given, int)
    if keys.is_index and len(given) == size and (found < 0).all() and _are_unlike(given, labels):
        _warn_of_ignored_index(name)
        return np.arange(size)
    stranger = given[np.argmax(found < 0)]
    raise InputError(_subject(name), f" names {stranger!r}, {labels.why_not(stranger, role)}")


def _are_unlike(given: Sequence[Label], labels: Labels) -> bool:
    """Whether one side has only integers, and the other has none."""
    sides = [list(map(is_integer_label, side)) for side in (given, labels.own_names())]
    return (all(sides[0]) and not any(sides[1])) or (all(sides[1]) and not any(sides[0]))


def _warn_of_ignored_index(name: str) -> None:
    warn(
        f"The index of {name} is not made of the labels, so its values are taken in their order. Give it the "
        "labels as its index, or give a plain array."
    )


def entries(
    keys: Keys, labels: Labels, name: str, role: str, *, complete: bool = True, may_count: bool = False
) -> Nodes:
    """For each of the `labels`, find which of the `keys` names it, or -1 if it need not be `complete`."""
    # Labels that repeat can be matched only by coming in the same order.
    if len(keys.labels) == len(labels) and keys.labels == tuple(labels.names):
        return np.arange(len(labels))
    places = distinct_positions(keys, labels, name, role, may_count=may_count)
    found = np.full(len(labels), -1)
    found[places] = np.arange(places.size)
    if complete and places.size < found.size:
        missing = labels.own_names()[int(found.argmin())]
        raise InputError(_subject(name), f" must name each of the {role}s, but lacks {missing!r}.")
    return found


def distinct_positions(keys: Keys, labels: Labels, name: str, role: str, *, may_count: bool = False) -> Nodes:
    """As `positions`, for an argument that gives each thing at most one value."""
    places = positions(keys, labels, name, role, may_count=may_count)
    is_repeated = np.bincount(places)[places] > 1
    if is_repeated.any():
        raise InputError(_subject(name), f" names the {role} {keys.labels[is_repeated.argmax()]!r} twice.")
    return places


def in_order(
    given: Foreign,
    labels: Labels,
    name: str,
    role: str,
    *,
    missing: float | None = None,
    may_count: bool = False,
) -> Foreign:
    """Put the values of a mapping or a Series in the order of `labels`. Anything else is returned as it is.

    A thing that has no value gets `missing`, and without that it is an error.
    """
    keys = keys_of(given)
    if keys is None:
        return given
    order = entries(keys, labels, name, role, complete=missing is None, may_count=may_count)
    return _taken(values_of(given), order, missing)


def side_by_side(rows: Keys | None = None, /, **columns: Foreign) -> dict[str, Foreign]:
    """Put the Series among the columns of a table in the order of `rows`, or else of the first Series."""
    ordered = dict(columns)
    for name, column in columns.items():
        if not is_series(column):
            continue
        own = Keys(tuple(column.index.tolist()), True)
        rows = rows or own
        if rows.count_up(len(column)) and set(own.labels) != set(rows.labels):
            _warn_of_ignored_index(name)
        else:
            ordered[name] = in_order(column, Labels(rows.labels), name, "row")
    return ordered


def detached(parameters: Sequence[Foreign]) -> tuple[list[Foreign], tuple[Keys | None, ...]]:
    """Part parameters from their labels, which wait for a walk. Those with the same labels get one order."""
    values = []
    keys = []
    first = None
    for given in parameters:
        own = keys_of(given)
        first = first or own
        if own is not None and first is not None and own != first and set(own.labels) == set(first.labels):
            order = entries(Keys(own.labels), Labels(first.labels), "A parameter", "label")
            given = _taken(values_of(given), order)
            own = first
        values.append(values_of(given))
        keys.append(own)
    return values, tuple(keys)


def _taken(values: Foreign, order: Nodes, missing: float | None = None) -> Foreign:
    if isinstance(values, np.ndarray) and (order >= 0).all():
        return values[order]
    return [missing if entry < 0 else values[entry] for entry in order]


def _subject(name: str) -> Part:
    return Argument(name) if name.isidentifier() else name
