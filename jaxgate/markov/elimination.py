"""Linear equations of an absorbing chain, by elimination with no subtraction (Grassmann, Taksar and Heyman,
Oper. Res. 33, 1985).

They are x_i (absorption_i + sum_j R_ij) = b_i + sum_j R_ij x_j. Each pivot is found as a sum of what flows
out, so every entry of the solution keeps its relative precision.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Inexact, Integer, Num

from ..base.errors import SolverError
from ..base.progress import advance
from ..base.types import Nodes
from ..tracing.trees import Memo
from .chain import without_diagonal
from .dissection import Batch, dissected, one_front
from .fronts import Fronts, Sides, Stage, Values
from .survey import Survey

MOST_BYTES = 4e9  # Of the factors. The work takes up to as much again.
_MOST_ENTRIES = 3 * 10**7
_LARGEST_DENSE = 2500  # Past this many states, a mesh is dissected. Each solve then takes more calls.
# A state with at most this product of its edges in and out adds hardly any edge as it goes.
_CHEAP = 9
# A level of cheap states must take this share of a mesh. Dissection is better at the rest.
_LEAST_SHARE = 0.1
# The factors of a mesh in three dimensions have about this many entries for the square of its breadth.
_FILL_OF_MESH = 25.0
# Of a network with no small separator, at least this share is left once the sparse part has gone.
_LEAST_CORE = 0.1

_plans = Memo(size=1)
_planning = threading.Lock()


class TooMuchFillIn(SolverError):
    """Elimination would fill in too many edges."""


def independent_set(
    rows: Integer[np.ndarray, " edges"],
    columns: Integer[np.ndarray, " edges"],
    cost: Num[np.ndarray, " nodes"],
    most_cost: float | None = None,
) -> Bool[np.ndarray, " nodes"]:
    """Cheap nodes, no two of them neighbours. The edges hold no self-loop."""
    rank = cost + np.random.default_rng(cost.size).random(cost.size)
    free = cost <= (max(_CHEAP, np.median(cost)) if most_cost is None else most_cost)
    chosen = np.zeros(cost.size, bool)
    for _ in range(3):
        rivals = np.flatnonzero(free.take(rows) & free.take(columns))
        rows = rows.take(rivals).astype(np.intp, copy=False)
        columns = columns.take(rivals).astype(np.intp, copy=False)
        winners = free.copy()
        winners[rows + (columns - rows) * (rank.take(rows) <= rank.take(columns))] = False
        chosen |= winners
        free &= ~winners
        free[columns.compress(winners.take(rows))] = free[rows.compress(winners.take(columns))] = False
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

    def stage(self, absorbed: int) -> Stage:
        """Return its rows of the upper factor. The state `absorbed` stands for absorption."""
        onward = self.onward[0].tocoo()
        owners = np.append(onward.row, np.arange(self.gone.size))
        successors = np.append(self.kept[onward.col], np.full(self.gone.size, absorbed))
        probabilities = np.append(onward.data, self.escapes)
        order = np.lexsort((np.abs(probabilities), owners))
        likeliest = order[np.cumsum(np.bincount(owners)) - 1]
        return Stage(self.gone, successors[likeliest], owners, successors, probabilities)


class GraphTransformation:
    """The equations with their cheap states eliminated, a set of unconnected ones at a time."""

    def __init__(self, rates: sp.csr_array, absorption: Values):
        self.rates = without_diagonal(rates.copy())
        self.absorption = absorption
        self.left = np.arange(absorption.size)
        self.levels: list[Level] = []
        self._size = absorption.size

    def eliminate_cheap_states(self) -> None:
        """Eliminate dead ends and corridors, for as long as there are many."""
        while self.left.size > _LARGEST_DENSE:
            chosen, _ = self._next_level(_CHEAP)
            if chosen.mean() < _LEAST_SHARE:
                break
            self._eliminate(np.flatnonzero(chosen), np.flatnonzero(~chosen))

    def eliminate_while_sparse(self, most_work: float = np.inf) -> None:
        """Go on until a dense block is quicker, or until about `most_work` entries have been touched."""
        while self.left.size > 100:
            chosen, work = self._next_level(None)
            most_work -= work
            # A sparse entry costs about as much as 300 dense multiplications.
            pays = 300 * work < chosen.sum() * float(self.left.size) ** 2
            if most_work < 0 or not pays or self.rates.nnz > _MOST_ENTRIES:
                break
            self._eliminate(np.flatnonzero(chosen), np.flatnonzero(~chosen))

    def _next_level(self, most_cost: float | None) -> tuple[Bool[np.ndarray, " left"], float]:
        """Return the states to eliminate, and the entries that this would touch."""
        size = self.left.size
        advance("Eliminating", self._size - size, self._size)
        degree = np.diff(self.rates.indptr).astype(np.int64)
        cost = degree * np.bincount(self.rates.indices, minlength=size)
        chosen = independent_set(np.repeat(np.arange(size), degree), self.rates.indices, cost, most_cost)
        return chosen, 4 * self.rates.nnz + float(cost[chosen].sum()) + 20_000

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


def _kept_dissection(rates: sp.csr_array) -> list[Batch]:
    """Two solves that run side by side have one pattern, so the second waits for the plan of the first."""
    with _planning:
        return _plans.of_arrays("plan", (rates.indptr, rates.indices), functools.partial(dissected, rates))


def _planned(transformed: GraphTransformation, bytes_an_entry: int) -> list[Batch]:
    """Eliminate what is sparse, and return the plan for the rest. A refusal comes before the dear work."""

    def afford(entries: float) -> None:
        if entries * bytes_an_entry > MOST_BYTES:
            raise TooMuchFillIn(f"elimination would need {entries * bytes_an_entry / 1e9:,.1f} GB or more")

    transformed.eliminate_cheap_states()
    if transformed.left.size > _LARGEST_DENSE:
        survey = Survey(transformed.rates).without_hubs()
        if survey.is_mesh:
            afford(min(_FILL_OF_MESH * survey.breadth**2, float(survey.size) * survey.breadth) / 2)
            plan = _kept_dissection(transformed.rates)
            afford(sum(batch.stored for batch in plan))
            return plan
        afford((_LEAST_CORE * survey.breadth) ** 2)
    transformed.eliminate_while_sparse()
    # The table of one front lives beside its factors, and its work grows as the cube.
    afford(3.0 * transformed.left.size**2)
    return one_front(transformed.rates)


class Factors:
    """The equations, ready to be solved for any right-hand sides."""

    def __init__(self, rates: sp.csr_array, absorption: Values):
        self.size = absorption.size
        self.dtype = np.result_type(rates.dtype, absorption, float)
        self._sparse = GraphTransformation(rates, absorption)
        with np.errstate(all="ignore"):
            plan = _planned(self._sparse, self.dtype.itemsize)
            self._fronts = Fronts(plan, self._sparse.rates, self._sparse.absorption)

    def lower(self, side: Values, transposed: bool = False) -> Values:
        """Apply the inverse of the lower factor."""
        x = side.astype(np.result_type(side, self.dtype))
        left = self._sparse.left
        if not transposed:
            self._sparse.lower(x, False)
        x[left] = self._fronts.lower(x[left], transposed)
        if transposed:
            self._sparse.lower(x, True)
        return x

    def stages(self, backwards: bool) -> Iterator[Stage]:
        """Yield the rows of the upper factor, in the order of elimination or `backwards`."""
        names = np.append(self._sparse.left, self.size)
        dense = (stage.renamed(names) for stage in self._fronts.stages(backwards))
        levels = self._sparse.levels[:: -1 if backwards else 1]
        sparse = (level.stage(self.size) for level in levels)
        return itertools.chain(dense, sparse) if backwards else itertools.chain(sparse, dense)

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        with np.errstate(all="ignore"):
            x = self._sparse.solve(sides, lambda rest: self._fronts.solve(rest, transposed), transposed)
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
    """Return whether `Factors` will take a network with this many gate states on each node.

    It tries for a moment, and says no if it is unsure.
    """
    most_entries = MOST_BYTES / 8 / states**2
    if 3.0 * rates.shape[0] ** 2 <= most_entries:
        return True
    survey = Survey(rates)
    if survey.is_mesh:
        return 2 * _FILL_OF_MESH * survey.breadth**2 + 200 * survey.size <= most_entries
    transformed = GraphTransformation(rates, np.ones(survey.size))
    with np.errstate(all="ignore"):
        transformed.eliminate_while_sparse(1e8)
    return 3.0 * transformed.left.size**2 <= most_entries
