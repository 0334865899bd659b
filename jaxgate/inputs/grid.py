"""The labels of the sites of a grid. They are found by arithmetic, so a million take no time or memory."""

import functools
import math
import numbers
import re
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..base.types import Foreign, Label, Nodes, Stored
from ..tracing.arrays import is_traced, namespace
from .labels import Labels, plain

_WRITTEN = re.compile(r"\(\d{1,9}(, \d{1,9})+\)|\d{1,9}(,\d{1,9})+", re.ASCII)


class GridLabels(Labels):
    """A site is a tuple of coordinates from 0, or on one axis a number. The command writes it as 3,4."""

    def __init__(self, shape: tuple[int, ...], cells: Nodes | None = None, as_text: bool = False):
        """`cells` has the flat position of each node, in rising order. By default every site is a node."""
        self.shape = shape
        self.cells = None if cells is None or cells.size == math.prod(shape) else cells
        self.as_text = as_text
        self.other_names = {}

    @functools.cached_property
    def names(self) -> Sequence[Label]:  # type: ignore[override]
        if len(self.shape) == 1:
            return range(len(self)) if self.cells is None else tuple(self.cells.tolist())
        sites = zip(*(axis.tolist() for axis in self.coordinates()))
        return tuple(map(self._label, sites) if self.as_text else sites)

    def coordinates(self) -> tuple[Nodes, ...]:
        """Return those of the nodes, by axis."""
        return np.unravel_index(np.arange(len(self)) if self.cells is None else self.cells, self.shape)

    def __len__(self) -> int:
        return math.prod(self.shape) if self.cells is None else self.cells.size

    def __eq__(self, other: object) -> bool:
        if isinstance(other, GridLabels):
            is_alike = (self.shape, self.as_text) == (other.shape, other.as_text)
            return is_alike and np.array_equal(cast(Nodes, self.cells), cast(Nodes, other.cells))
        return super().__eq__(other)

    def __hash__(self) -> int:
        return len(self)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not hasattr(type(self), name)}

    def name(self, node: int) -> Label:
        if len(self.shape) == 1:
            return self.names[node]
        cell = node % len(self) if self.cells is None else self.cells[node]
        return self._label(tuple(map(int, np.unravel_index(cell, self.shape))))

    def _label(self, site: tuple[int, ...]) -> Label:
        return ",".join(map(str, site)) if self.as_text else site

    def _site(self, label: Label) -> tuple[int, ...] | None:
        """Return the site of the grid that `label` names, even if that is an obstacle."""
        if isinstance(label, str) and _WRITTEN.fullmatch(label):
            label = tuple(map(int, re.findall(r"\d+", label)))
        elif isinstance(label, np.ndarray) and label.ndim == 1:
            label = tuple(label.tolist())
        if not isinstance(label, tuple) or len(label) != len(self.shape) or is_traced(label):
            return None
        site = tuple(map(plain, label))
        are_whole = all(isinstance(x, numbers.Real) and not isinstance(x, bool) and x % 1 == 0 for x in site)
        is_inside = are_whole and all(0 <= x < side for x, side in zip(site, self.shape))
        return tuple(map(int, site)) if is_inside else None

    def matches(self, label: Label) -> list[int]:
        if len(self.shape) == 1:
            return super().matches(label)
        site = self._site(plain(label))
        if site is None:
            return []
        cell = int(np.ravel_multi_index(site, self.shape))
        if self.cells is None:
            return [cell]
        node = int(np.searchsorted(self.cells, cell))
        return [node] if node < len(self) and self.cells[node] == cell else []

    def _hint(self, text: str) -> str:
        if len(self.shape) == 1 and self.cells is None:
            return super()._hint(text)
        if self._site((int(text),) if text.isascii() and text.isdecimal() else text) is not None:
            return "That site is an obstacle."
        corners = (0,) * len(self.shape), tuple(side - 1 for side in self.shape)
        first, last = (self._label(site) if len(site) > 1 else site[0] for site in corners)
        return f"The sites of its grid run from {first} to {last}."

    def on_nodes(self, values: Foreign) -> Foreign:
        """Return an array of the grid's shape as one over the nodes, and anything else as it is.

        The entries under obstacles are dropped. Whole numbers along one axis are labels, and not values.
        """
        is_nested = (
            isinstance(values, list) and len(self.shape) > 1 and all(isinstance(x, list) for x in values)
        )
        if is_nested and _shape_of(values) == self.shape:
            values = np.array(values)
        if not hasattr(values, "reshape") or values.shape != self.shape:
            return values
        if len(self.shape) == 1 and values.dtype.kind in "iu":
            return values
        return values.reshape(-1) if self.cells is None else values.reshape(-1)[self.cells]

    def on_grid(self, values: Stored, fill: float) -> Stored:
        """Return values by node, along the first axis, as an array of the grid's shape."""
        if self.cells is not None:
            xp = namespace(values)
            places = np.full(math.prod(self.shape), len(self))
            places[self.cells] = np.arange(len(self))
            values = xp.concatenate([values, xp.full((1, *values.shape[1:]), fill)])[places]
        return values.reshape(self.shape + values.shape[1:])


def _shape_of(nested: Foreign) -> tuple[int, ...]:
    """Return the shape of nested lists, or nothing if they are ragged."""
    if not isinstance(nested, list):
        return ()
    shapes = set(map(_shape_of, nested))
    return (len(nested), *shapes.pop()) if len(shapes) == 1 else ()


def on_nodes(labels: Labels, values: Foreign) -> Foreign:
    """As `GridLabels.on_nodes`, for any labels."""
    return labels.on_nodes(values) if isinstance(labels, GridLabels) else values
