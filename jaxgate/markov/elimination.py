"""Linear equations of an absorbing chain, by elimination with no subtraction (Grassmann, Taksar and Heyman,
Oper. Res. 33, 1985).

They are x_i (absorption_i + sum_j R_ij) = b_i + sum_j R_ij x_j. Each pivot is found as a sum of what flows
out, so every entry of the solution keeps its relative precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Inexact, Integer, Num
from scipy.linalg import solve_triangular

from ..base.errors import SolverError
from ..base.progress import advance
from ..base.types import Nodes
from .chain import without_diagonal

Sides = Inexact[np.ndarray, "states *sides"]
_BLOCK = 384
_ROWS = 24
# With more, the dense block passes 1.2 GiB.
LARGEST_CORE = 12_000
_MOST_ENTRIES = 3 * 10**7


class TooMuchFillIn(SolverError):
    """Elimination would fill in too many edges."""


def independent_set(
    rows: Integer[np.ndarray, " edges"],
    columns: Integer[np.ndarray, " edges"],
    cost: Num[np.ndarray, " nodes"],
) -> Bool[np.ndarray, " nodes"]:
    """Cheap nodes, no two of them neighbours. The edges hold no self-loop."""
    rank = cost + np.random.default_rng(cost.size).random(cost.size)
    free = cost <= max(9, np.median(cost))
    chosen = np.zeros(cost.size, bool)
    for _ in range(3):
        rivals = free[rows] & free[columns]
        rows = rows[rivals]
        columns = columns[rivals]
        winners = free.copy()
        winners[np.where(rank[rows] > rank[columns], rows, columns)] = False
        chosen |= winners
        free &= ~winners
        free[columns[winners[rows]]] = free[rows[winners[columns]]] = False
    chosen[np.argmax(rank)] = False
    return chosen


class Level(NamedTuple):
    """States that were eliminated together, and those that were left then."""

    gone: Nodes
    kept: Nodes
    stays: Inexact[np.ndarray, " gone"]  # 1 / pivot.
    escapes: Inexact[np.ndarray, " gone"]  # The probability of absorption before a kept state is reached.
    # Each with its transpose, which takes SciPy longer to make than to apply.
    onward: tuple[sp.csr_array, sp.csc_array]
    inward: tuple[sp.csr_array, sp.csc_array]


class GraphTransformation:
    """The equations with their cheap states eliminated, a set of unconnected ones at a time."""

    def __init__(
        self, rates: sp.csr_array, absorption: Inexact[np.ndarray, " states"], most_work: float = np.inf
    ):
        """It stops after about `most_work` entries are touched, or where a dense block is quicker."""
        self.rates = without_diagonal(rates.copy())
        self.absorption = absorption
        self.left = np.arange(absorption.size)
        self.levels: list[Level] = []
        while self.left.size > 100:
            size = self.left.size
            advance("Eliminating", absorption.size - size, absorption.size)
            degree = np.diff(self.rates.indptr).astype(np.int64)
            cost = degree * np.bincount(self.rates.indices, minlength=size)
            chosen = independent_set(np.repeat(np.arange(size), degree), self.rates.indices, cost)
            work = 4 * self.rates.nnz + float(cost[chosen].sum()) + 20_000
            most_work -= work
            # A sparse entry costs about as much as 300 dense multiplications.
            pays = 300 * work < chosen.sum() * float(size) ** 2
            if most_work < 0 or not pays or self.rates.nnz > _MOST_ENTRIES:
                break
            self._eliminate(np.flatnonzero(chosen), np.flatnonzero(~chosen))

    def _eliminate(self, gone: Nodes, kept: Nodes) -> None:
        leaving = self.rates[gone][:, kept]
        staying = self.rates[kept]
        stays = 1 / (self.absorption[gone] + leaving.sum(axis=1))
        escapes = stays * self.absorption[gone]
        onward = sp.csr_array(sp.diags_array(stays) @ leaving)
        inward = staying[:, gone]
        self.rates = without_diagonal(staying[:, kept] + inward @ onward)
        self.absorption = self.absorption[kept] + inward @ escapes
        matrices = (onward, onward.T), (inward, inward.T)
        self.levels.append(Level(self.left[gone], self.left[kept], stays, escapes, *matrices))
        self.left = self.left[kept]

    def solve(
        self, sides: Sides, core: Callable[[np.ndarray], np.ndarray], transposed: bool = False
    ) -> Sides:
        """`core` solves the equations that are left."""
        x = sides.astype(np.result_type(sides, self.absorption, self.rates.dtype))
        (self.upper if transposed else self.lower)(x, transposed)
        x[self.left] = core(x[self.left])
        (self.lower if transposed else self.upper)(x, transposed)
        return x

    def lower(self, x: Sides, transposed: bool) -> None:
        """Applies the inverse of the lower factor, in place."""
        for level in self.levels[::-1] if transposed else self.levels:
            stays = level.stays.reshape((-1,) + (1,) * (x.ndim - 1))
            if transposed:
                x[level.gone] = stays * (x[level.gone] + level.inward[1] @ x[level.kept])
            else:
                x[level.gone] *= stays
                x[level.kept] += level.inward[0] @ x[level.gone]

    def upper(self, x: Sides, transposed: bool) -> None:
        """Applies the inverse of the upper factor, in place."""
        for level in self.levels if transposed else self.levels[::-1]:
            if transposed:
                x[level.kept] += level.onward[1] @ x[level.gone]
            else:
                x[level.gone] += level.onward[0] @ x[level.kept]


class Dense:
    """The factors L and U in one table. U has a unit diagonal, and minus the probabilities above it."""

    def __init__(self, rates: sp.csr_array, absorption: Inexact[np.ndarray, " states"]):
        if absorption.size > LARGEST_CORE // (1 + np.iscomplexobj(absorption)):
            raise TooMuchFillIn(
                f"Eliminating this network leaves a dense block of {absorption.size:,} states, and iteration "
                "does not converge on it. Merge states that are joined by fast edges, or leave out those "
                "that are never reached in practice."
            )
        self.table = (-rates).astype(np.result_type(rates.dtype, absorption)).toarray()
        _factorise(self.table, absorption.astype(self.table.dtype))

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        if transposed:
            return _lower(self.table, _upper(self.table, sides, True), True)
        return _upper(self.table, _lower(self.table, sides))

    def lower(self, sides: Sides, transposed: bool = False) -> Sides:
        return _lower(self.table, sides, transposed)


def _lower(table: np.ndarray, sides: Sides, transposed: bool = False) -> Sides:
    return np.asarray(solve_triangular(table, sides, int(transposed), lower=True, check_finite=False))


def _upper(table: np.ndarray, sides: Sides, transposed: bool = False) -> Sides:
    return np.asarray(solve_triangular(table, sides, int(transposed), unit_diagonal=True, check_finite=False))


def _factorise(table: Inexact[np.ndarray, "n n"], absorption: Inexact[np.ndarray, " n"]) -> None:
    """In place, from minus the rates. No entry off the diagonal is ever positive, so nothing cancels."""
    size = absorption.size
    if size <= _ROWS:
        for state in range(size):
            rest = slice(state + 1, None)
            pivot = absorption[state] - table[state, rest].sum()
            # A state that is never left has infinite times, which the caller reports.
            table[state, state] = pivot or np.nan
            table[state, rest] /= pivot
            absorption[rest] -= table[rest, state] * (absorption[state] / pivot)
            table[rest, rest] -= np.outer(table[rest, state], table[state, rest])
        return
    width = _BLOCK if size > _BLOCK else (size + 1) // 2
    for first in range(0, size, width):
        if size > _BLOCK:
            advance("Eliminating", first, size)
        block = slice(first, first + width)
        rest = slice(block.stop, None)
        _factorise(table[block, block], absorption[block] - table[block, rest].sum(axis=1))
        table[block, rest] = _lower(table[block, block], table[block, rest])
        table[rest, block] = _upper(table[block, block], table[rest, block].T, True).T
        absorption[rest] -= table[rest, block] @ _lower(table[block, block], absorption[block])
        for row in range(block.stop, size, 1024):
            table[row : row + 1024, rest] -= table[row : row + 1024, block] @ table[block, rest]


class Factors:
    """The equations, ready to be solved for any right-hand sides."""

    def __init__(self, rates: sp.csr_array, absorption: Inexact[np.ndarray, " states"]):
        with np.errstate(all="ignore"):
            self.transformed = GraphTransformation(rates, absorption)
            self.core = Dense(self.transformed.rates, self.transformed.absorption)

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        with np.errstate(all="ignore"):
            x = self.transformed.solve(sides, lambda rest: self.core.solve(rest, transposed), transposed)
        if not np.isfinite(x).all():
            raise SolverError(
                "The times of this network pass 1e308, the largest float. Use a longer unit of time."
            )
        return x


def stationary(rates: sp.csr_array) -> Inexact[np.ndarray, " states"]:
    """The stationary probabilities of a chain in which every state leads to every other."""
    # With absorption at one state and a source there, the time spent in each is in proportion to them.
    source = np.eye(1, rates.shape[0])[0]
    times = (
        Factors(rates, source * max(rates.data.max(initial=0), 1e-300)).solve(source, transposed=True)
        if rates.nnz
        else source
    )
    return np.asarray(times / times.sum())


def can_eliminate(rates: sp.csr_array, states: int) -> bool:
    """Whether `Factors` will take a network with this many gate states on each node. It tries for a
    moment."""
    if rates.shape[0] * states <= LARGEST_CORE:
        return True
    with np.errstate(all="ignore"):
        return (
            GraphTransformation(rates, np.ones(rates.shape[0]), 1e8).absorption.size * states <= LARGEST_CORE
        )
