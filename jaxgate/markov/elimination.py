"""Linear equations of a leaking chain, by elimination with no subtraction (Grassmann, Taksar and Heyman).

They are x_i (leak_i + sum_j R_ij) = b_i + sum_j R_ij x_j. Each pivot is found as a sum of what flows out, so
every entry of the solution keeps its relative precision.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Inexact, Integer, Num

from .._errors import SolverError
from .._progress import advance
from .._types import Nodes
from .chain import without_diagonal

Sides = Inexact[np.ndarray, "states *sides"]
_BLOCK, _ROWS = 384, 24
# With more, the dense block passes 1.2 GiB.
LARGEST_CORE = 12_000
_MOST_ENTRIES = 3 * 10**7


class TooTangled(SolverError):
    """Elimination would fill in too many edges."""


def independent_set(
    rows: Integer[np.ndarray, " edges"],
    columns: Integer[np.ndarray, " edges"],
    cost: Num[np.ndarray, " nodes"],
) -> Bool[np.ndarray, " nodes"]:
    """Cheap nodes, no two of them neighbours. The edges hold no self-loop."""
    rank = cost + np.random.default_rng(cost.size).random(cost.size)
    free, chosen = cost <= max(9, np.median(cost)), np.zeros(cost.size, bool)
    for _ in range(3):
        rivals = free[rows] & free[columns]
        rows, columns = rows[rivals], columns[rivals]
        winners = free.copy()
        winners[np.where(rank[rows] > rank[columns], rows, columns)] = False
        chosen |= winners
        free &= ~winners
        free[columns[winners[rows]]] = free[rows[winners[columns]]] = False
    chosen[np.argmax(rank)] = False
    return chosen


class _Level(NamedTuple):
    gone: Nodes
    kept: Nodes
    stays: Inexact[np.ndarray, " gone"]  # 1 / pivot.
    # Each with its transpose, which takes SciPy longer to make than to apply.
    onward: tuple[sp.csr_array, sp.csc_array]
    inward: tuple[sp.csr_array, sp.csc_array]


class Peeled:
    """The equations with their cheap states eliminated, a set of unconnected ones at a time."""

    def __init__(self, rates: sp.csr_array, leak: Inexact[np.ndarray, " states"], most_work: float = np.inf):
        """It stops after about `most_work` entries are touched, or where a dense block is quicker."""
        self.rates, self.leak, self._levels = without_diagonal(rates.copy()), leak, list[_Level]()
        while (size := self.leak.size) > 100:
            advance("Eliminating", leak.size - size, leak.size)
            degree = np.diff(self.rates.indptr).astype(np.int64)
            cost = degree * np.bincount(self.rates.indices, minlength=size)
            chosen = independent_set(np.repeat(np.arange(size), degree), self.rates.indices, cost)
            work = 4 * self.rates.nnz + float(cost[chosen].sum()) + 20_000
            # A sparse entry costs about as much as 300 dense multiplications.
            pays = 300 * work < chosen.sum() * float(size) ** 2
            if (most_work := most_work - work) < 0 or not pays or self.rates.nnz > _MOST_ENTRIES:
                break
            self._eliminate(np.flatnonzero(chosen), np.flatnonzero(~chosen))

    def _eliminate(self, gone: Nodes, kept: Nodes) -> None:
        leaving, staying = self.rates[gone][:, kept], self.rates[kept]
        stays = 1 / (self.leak[gone] + leaving.sum(axis=1))
        onward, inward = sp.csr_array(sp.diags_array(stays) @ leaving), staying[:, gone]
        self.rates = without_diagonal(staying[:, kept] + inward @ onward)
        self.leak = self.leak[kept] + inward @ (stays * self.leak[gone])
        self._levels.append(_Level(gone, kept, stays, (onward, onward.T), (inward, inward.T)))

    def solve(
        self, sides: Sides, core: Callable[[np.ndarray], np.ndarray], transposed: bool = False
    ) -> Sides:
        """`core` solves the equations that are left."""
        trail = []
        for gone, kept, stays, onward, inward in self._levels:
            stays = stays.reshape((-1,) + (1,) * (sides.ndim - 1))
            trail.append((stays, own := sides[gone]))
            sides = sides[kept] + (onward[1] @ own if transposed else inward[0] @ (stays * own))
        x = core(sides)
        for (gone, kept, _, onward, inward), (stays, own) in zip(self._levels[::-1], trail[::-1]):
            back = stays * (own + inward[1] @ x) if transposed else stays * own + onward[0] @ x
            whole = np.empty((gone.size + kept.size, *x.shape[1:]), np.result_type(back, x))
            whole[gone], whole[kept] = back, x
            x = whole
        return x


class Dense:
    """Block elimination, in place."""

    def __init__(self, rates: sp.csr_array, leak: Inexact[np.ndarray, " states"]):
        if leak.size > LARGEST_CORE // (1 + np.iscomplexobj(leak)):
            raise TooTangled(
                f"Eliminating this network leaves a dense block of {leak.size:,} states, and iteration does "
                f"not converge on it. Merge states that are joined by fast edges, or leave out those that "
                f"are never reached in practice."
            )
        table, leak = rates.astype(np.result_type(rates.dtype, leak)).toarray(), leak.copy()
        self._table, self._blocks = (
            table,
            [slice(first, first + _BLOCK) for first in range(0, leak.size, _BLOCK)],
        )
        for block in self._blocks:
            advance("Eliminating", block.start, leak.size)
            rest = slice(block.stop, None)
            table[block, block] = inverse = _inverse(
                table[block, block], leak[block] + table[block, rest].sum(axis=1)
            )
            table[block, rest] = inverse @ table[block, rest]
            leak[rest] += table[rest, block] @ (inverse @ leak[block])
            for first in range(block.stop, leak.size, 1024):
                table[first : first + 1024, rest] += table[first : first + 1024, block] @ table[block, rest]

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        table, x = self._table, sides.astype(np.result_type(sides, self._table))
        for block in self._blocks:
            rest = slice(block.stop, None)
            if not transposed:
                x[block] = table[block, block] @ x[block]
            x[rest] += (table[block, rest].T if transposed else table[rest, block]) @ x[block]
        for block in self._blocks[::-1]:
            rest = slice(block.stop, None)
            x[block] += (table[rest, block].T if transposed else table[block, rest]) @ x[rest]
            if transposed:
                x[block] = table[block, block].T @ x[block]
        return x


def _inverse(
    rates: Inexact[np.ndarray, "n n"], leak: Inexact[np.ndarray, " n"]
) -> Inexact[np.ndarray, "n n"]:
    size = leak.size
    if size <= _ROWS:
        table = np.column_stack([rates, leak, np.eye(size)])
        for state in range(size):
            table[state, state] = 0
            row, into = table[state] / table[state, : size + 1].sum(), table[:, state].copy()
            table[:, state] = 0
            table += into[:, None] * row
            table[state] = row
        return table[:, size + 1 :]
    one, two = slice(size // 2), slice(size // 2, None)
    first = _inverse(rates[one, one], leak[one] + rates[one, two].sum(axis=1))
    onward, back = first @ rates[one, two], rates[two, one] @ first
    second = _inverse(rates[two, two] + rates[two, one] @ onward, leak[two] + back @ leak[one])
    return np.block([[first + onward @ second @ back, onward @ second], [second @ back, second]])


class Factors:
    """The equations, ready to be solved for any right-hand sides."""

    def __init__(self, rates: sp.csr_array, leak: Inexact[np.ndarray, " states"]):
        with np.errstate(all="ignore"):
            self._peeled = Peeled(rates, leak)
            self._core = Dense(self._peeled.rates, self._peeled.leak)

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        with np.errstate(all="ignore"):
            x = self._peeled.solve(sides, lambda rest: self._core.solve(rest, transposed), transposed)
        if not np.isfinite(x).all():
            raise SolverError(
                "The times of this network pass 1e308, the largest float. Use a longer unit of time."
            )
        return x


def stationary(rates: sp.csr_array) -> Inexact[np.ndarray, " states"]:
    """The stationary chances of a chain in which every state leads to every other."""
    # With a leak at one state and a source there, the time spent in each is in proportion to them.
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
        return Peeled(rates, np.ones(rates.shape[0]), 1e8).leak.size * states <= LARGEST_CORE
