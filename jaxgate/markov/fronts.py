"""The arithmetic of `dissection.py`'s plan: dense elimination with no subtraction, many fronts at a time.

A table holds rates. As a state is eliminated, its row becomes the probabilities of where it leads, and every
later rate gains the ways through it. The inverses of both triangular factors are sums of positive terms too,
so all the work is in products of matrices.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Inexact

from ..base.progress import advance
from ..base.types import Nodes
from .dissection import Batch, Inheritance, Members
from .threads import one_thread

Tables = Inexact[np.ndarray, "fronts _ _"]
Rows = Inexact[np.ndarray, "fronts _"]
Values = Inexact[np.ndarray, " _"]
Sides = Inexact[np.ndarray, "states *sides"]

_PANEL = 256  # So many pivots are eliminated by one product.
_THREADED = 1000  # Only a table that is so wide repays the threads of BLAS.
_SINGLY = 8  # Up to so many are eliminated one by one.
_ENTRIES_AT_ONCE = 2**16  # They stay in the cache.
_ROWS_AT_ONCE = 1024  # This bounds the memory of a product.


class Stage(NamedTuple):
    """States that were eliminated together, with their successors in compressed rows.

    One past the last state stands for absorption.
    """

    states: Nodes
    references: Nodes  # By state, its likeliest successor.
    owners: Nodes  # By entry, the position in `states`.
    successors: Nodes
    probabilities: Values

    def renamed(self, names: Nodes) -> "Stage":
        return self._replace(
            states=names[self.states], references=names[self.references], successors=names[self.successors]
        )


class _Panel(NamedTuple):
    pivots: Members
    rest: Members
    lower_inverse: Tables
    upper_inverse: Tables
    within: Tables  # Above the diagonal, the probability that a pivot leads to a later one.
    onward: Tables  # The probability that it leads to each of the rest.
    escapes: Rows  # The probability that it leads to absorption.
    inward: Tables  # The rate from each of the rest to each pivot.


class Fronts:
    """The triangular factors of an absorbing chain's equations."""

    def __init__(self, plan: list[Batch], rates: sp.csr_array, absorption: Values):
        self._size = absorption.size
        self._panels = list[_Panel]()
        self.dtype = np.result_type(rates.dtype, absorption, float)
        # The last entry is for the padding, which must not be a state that is never left.
        leaks = np.append(absorption, 1).astype(self.dtype)
        last_heirs = {one.batch: heir for heir, batch in enumerate(plan) for one in batch.inheritances}
        rims = dict[int, Tables]()
        total = sum(batch.stored for batch in plan)
        done = 0
        for rank, batch in enumerate(plan):
            tables = _assembled(batch, rates.data, rims, self.dtype)
            for first in range(0, batch.pivots, _PANEL):
                advance("Eliminating", done + batch.stored * first // batch.pivots, total)
                count = min(_PANEL, batch.pivots - first)
                with (
                    one_thread()
                    if self._size > _PANEL and tables.shape[1] < _THREADED
                    else contextlib.nullcontext()
                ):
                    self._panels.append(_eliminated(tables, batch.states[:, first:], count, leaks))
                tables = tables[:, count:, count:]
            done += batch.stored
            rims[rank] = tables
            rims = {child: rim for child, rim in rims.items() if last_heirs.get(child, 0) > rank}

    def lower(self, sides: Sides, transposed: bool = False) -> Sides:
        """Apply the inverse of the lower factor."""
        x = self._padded(sides)
        for panel in self._panels[::-1] if transposed else self._panels:
            if transposed:
                _pull(x, panel, panel.inward.mT, panel.lower_inverse.mT)
            else:
                _push(x, panel, panel.lower_inverse, panel.inward)
        return x[:-1].reshape(sides.shape)

    def upper(self, sides: Sides, transposed: bool = False) -> Sides:
        """Apply the inverse of the upper factor."""
        x = self._padded(sides)
        for panel in self._panels if transposed else self._panels[::-1]:
            if transposed:
                _push(x, panel, panel.upper_inverse.mT, panel.onward.mT)
            else:
                _pull(x, panel, panel.onward, panel.upper_inverse)
        return x[:-1].reshape(sides.shape)

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        with one_thread() if self._size > _THREADED else contextlib.nullcontext():
            if transposed:
                return self.lower(self.upper(sides, True), True)
            return self.upper(self.lower(sides))

    def stages(self, backwards: bool) -> Iterator[Stage]:
        """Yield the rows of the upper factor, in the order of elimination or `backwards`."""
        step = -1 if backwards else 1
        for panel in self._panels[::step]:
            for row in range(panel.pivots.shape[1])[::step]:
                yield _stage(panel, row, self._size)

    def _padded(self, sides: Sides) -> Inexact[np.ndarray, "states+1 _"]:
        x = np.zeros((self._size + 1, *(sides.shape[1:] or (1,))), np.result_type(sides, self.dtype))
        x[:-1] = sides.reshape(x[:-1].shape)
        return x


def _push(x: Sides, panel: _Panel, inverse: Tables, to_rest: Tables) -> None:
    """Solve for the pivots, and pass their part on to the rest."""
    solved = inverse @ x[panel.pivots]
    x[panel.pivots] = solved
    passed = to_rest @ solved
    for column in range(x.shape[1]):
        np.add.at(x[:, column], panel.rest.ravel(), passed[..., column].ravel())


def _pull(x: Sides, panel: _Panel, from_rest: Tables, inverse: Tables) -> None:
    """Solve for the pivots, given the rest."""
    x[panel.pivots] = inverse @ (x[panel.pivots] + from_rest @ x[panel.rest])


def _stage(panel: _Panel, row: int, absorbed: int) -> Stage:
    used = np.flatnonzero(panel.pivots[:, row] < absorbed)
    later = slice(row + 1, None)
    successors = np.hstack([panel.pivots[used, later], panel.rest[used], np.full((used.size, 1), absorbed)])
    probabilities = np.hstack(
        [panel.within[used, row, later], panel.onward[used, row], panel.escapes[used, row, None]]
    )
    references = successors[np.arange(used.size), np.abs(probabilities).argmax(axis=1)]
    is_used = probabilities != 0
    owners = np.nonzero(is_used)[0]
    return Stage(panel.pivots[used, row], references, owners, successors[is_used], probabilities[is_used])


def _assembled(batch: Batch, rates: Values, rims: dict[int, Tables], dtype: np.dtype) -> Tables:
    fronts, width = batch.states.shape
    tables = np.zeros((fronts, width, width), dtype)
    np.add.at(tables.ravel(), batch.cells, rates[batch.entries].astype(dtype))
    for inheritance in batch.inheritances:
        _inherit(tables, inheritance, rims[inheritance.batch])
    return tables


def _inherit(tables: Tables, inheritance: Inheritance, rims: Tables) -> None:
    """Add the rates among the children's rims to their parents."""
    _, children, parents, positions = inheritance
    width = tables.shape[1]
    rim = positions.shape[1]
    row_starts = (parents[:, None] * width + positions) * width
    rows_at_once = max(1, _ENTRIES_AT_ONCE // rim)
    fronts_at_once = max(1, rows_at_once // rim)
    for first in range(0, children.size, fronts_at_once):
        some = slice(first, first + fronts_at_once)
        for first_row in range(0, rim, rows_at_once):
            rows = slice(first_row, first_row + rows_at_once)
            cells = row_starts[some, rows, None] + positions[some, None]
            np.add.at(tables.ravel(), cells.ravel(), rims[children[some], rows].ravel())


def _eliminated(tables: Tables, states: Members, count: int, leaks: Values) -> _Panel:
    """Eliminate the first `count` states of each front, and update the tables and `leaks` of the rest."""
    pivots = states[:, :count]
    rest = states[:, count:]
    within = tables[:, :count, :count].copy()
    leaving = tables[:, :count, count:]
    lower, upper = _inverses(within, leaks[pivots] + leaving.sum(axis=2))
    onward = lower @ leaving
    inward = tables[:, count:, :count] @ upper
    escapes = lower @ leaks[pivots, None]
    np.add.at(leaks, rest.ravel(), (inward @ escapes).ravel())
    for first in range(0, rest.shape[1], _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        tables[:, count:, count:][:, rows] += inward[:, rows] @ onward
    return _Panel(pivots, rest, lower, upper, within, onward, escapes[..., 0], inward)


def _inverses(tables: Tables, leaks: Rows) -> tuple[Tables, Tables]:
    """Return the inverses of both factors. Above their diagonal, the `tables` become the upper factor."""
    size = leaks.shape[1]
    if size <= _SINGLY:
        return _inverses_one_by_one(tables, leaks)
    first = slice(size // 2)
    last = slice(size // 2, None)
    lower = np.zeros(tables.shape, tables.dtype)
    upper = np.zeros(tables.shape, tables.dtype)

    leaving = leaks[:, first] + tables[:, first, last].sum(axis=2)
    lower[:, first, first], upper[:, first, first] = _inverses(tables[:, first, first], leaving)
    onward = lower[:, first, first] @ tables[:, first, last]
    inward = tables[:, last, first] @ upper[:, first, first]
    tables[:, first, last] = onward
    tables[:, last, last] += inward @ onward

    # This is the rate of entering each of the first states, times the time that is then spent in each.
    spent = inward @ lower[:, first, first]
    leaving = leaks[:, last] + (spent @ leaks[:, first, None])[..., 0]
    lower[:, last, last], upper[:, last, last] = _inverses(tables[:, last, last], leaving)
    lower[:, last, first] = lower[:, last, last] @ spent
    upper[:, first, last] = upper[:, first, first] @ onward @ upper[:, last, last]
    return lower, upper


def _inverses_one_by_one(tables: Tables, leaks: Rows) -> tuple[Tables, Tables]:
    """As `_inverses`. An identity beside the table, and one below it, turn into the two inverses."""
    fronts, size = leaks.shape
    # The fronts are the last axis, so that NumPy's inner loops are long.
    work = np.zeros((2 * size, 2 * size + 1, fronts), tables.dtype)
    work[:size, :size] = tables.transpose(1, 2, 0)
    work[:size, size] = leaks.T
    work[:size, size + 1 :] = work[size:, :size] = np.eye(size)[..., None]
    for state in range(size):
        near = slice(state + 1, size + state + 2)
        row = work[state, near]
        # The pivot of a state that is never left is 0. Its times are then not finite, as the caller reports.
        row /= np.add.reduce(row[: size - state])
        work[near, near] += work[near, state, None] * row
    tables[...] = work[:size, :size].transpose(2, 0, 1)
    parts = work[:size, size + 1 :], work[size:, :size]
    lower, upper = (np.ascontiguousarray(part.transpose(2, 0, 1)) for part in parts)
    return lower, upper
