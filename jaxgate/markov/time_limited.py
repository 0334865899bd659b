"""Answers about a chain for a caller who can spare only a given time, and prefers a rough answer to none.

The solvers of `sparse.py` take as long as their accuracy needs, which on a large and stiff chain is minutes.
So they serve here where they are sure to be quick, and elsewhere an iteration stops when the time is up.
Times are in nanoseconds on one core. They are estimated from sizes, so no answer depends on a clock.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from ..base.types import Vector
from .chain import SparseChain
from .elimination import GraphTransformation
from .sparse import solver_for
from .survey import Survey

Solve = Callable[[Vector, bool], Vector]  # Of a right-hand side, and whether the equations are transposed.

# The time for each entry that elimination touches, and for each entry of a matrix that has little fill-in.
_ELIMINATING = 100.0
_FACTORISING = 3000.0
# The time of a factorisation over the cube of the states if it is dense, and of the breadth if it is sparse.
_DENSE = 1 / 3
_SPARSE = 5.0
# The time of an iteration for each entry, and what SciPy adds to each step of BiCGSTAB and of LGMRES.
_ITERATING = 8.0
_BICGSTAB_STEP = 1e5
_LGMRES_STEP = 4e4
_LGMRES_CYCLE = 30  # Steps between its restarts, which are what SciPy counts.
# Mean times need few digits. The time spent in a state that is rarely entered is tiny, and needs more.
_RESIDUAL = 1e-4
_TRANSPOSED_RESIDUAL = 1e-9
# A network that needs more iterations for a bound mixes slowly, and is better solved.
_MOST_ITERATIONS = 200
# The bound is within a factor of 1.5 once each state's residual is this share of its wait.
_RESIDUAL_OF_BOUND = 0.2
_ROUNDING = 1e-14  # Of a product with the rates, relative to the largest entry.


def bound_on_time_left(chain: SparseChain, allowed: float) -> float:
    """Return a bound on the mean time that is left from any state, or inf.

    It is cheap where a solve is dear, on networks that mix fast, because it needs no convergence. If each
    state's x exceeds the mean of the next one's by a share of its wait, x over the least share is a bound.
    """
    waits = 1 / (chain.absorption + chain.rates.sum(axis=1))

    def excess(x: Vector) -> Vector:
        return np.asarray(x - waits * (chain.rates @ x))

    side = waits / waits.max()
    steps = int(allowed / (_ITERATING * chain.rates.nnz + _BICGSTAB_STEP)) + 1
    operator = linalg.LinearOperator(chain.rates.shape, excess, dtype=float)
    tolerance = _RESIDUAL_OF_BOUND * side.min()
    x, _ = linalg.bicgstab(operator, side, atol=tolerance, maxiter=min(_MOST_ITERATIONS, steps))
    share = np.min((excess(x) - _ROUNDING * np.abs(x).max()) / waits)
    return float(x.max() / share) if share > 0 else np.inf


def solver_within(chain: SparseChain, allowed: float) -> Solve:
    """Return a solver for sides that are not negative. It is exact if that takes about the `allowed` time.

    A little elimination first turns small traps into single slow states, on which iteration converges.
    """
    transformed = GraphTransformation(chain.rates, chain.absorption)
    transformed.eliminate_while_sparse(allowed / _ELIMINATING)
    rates = transformed.rates
    core: Solve
    if _is_solved_within(rates, allowed):
        core = solver_for(rates, transformed.absorption).solve
    else:
        core = functools.partial(_iterated, rates, transformed.absorption, allowed)

    def solve(side: Vector, transposed: bool) -> Vector:
        return transformed.solve(side, lambda rest: core(rest, transposed), transposed)

    return solve


def _is_solved_within(rates: sp.csr_array, allowed: float) -> bool:
    if _DENSE * rates.shape[0] ** 3 < allowed:
        return True
    survey = Survey(rates)
    if _FACTORISING * rates.nnz < allowed and survey.has_light_fill_in:
        return True
    return _SPARSE * float(survey.breadth) ** 3 < allowed


def _iterated(
    rates: sp.csr_array, absorption: Vector, allowed: float, side: Vector, transposed: bool
) -> Vector:
    """Return the solution as far as LGMRES gets in the `allowed` time."""
    totals = absorption + rates.sum(axis=1)
    matrix = sp.csr_array(sp.eye_array(totals.size) - sp.diags_array(1 / totals) @ rates)
    steps = int(allowed / (_ITERATING * matrix.nnz + _LGMRES_STEP)) + 1

    def solved(matrix: sp.sparray, side: Vector, residual: float) -> Vector:
        x, _ = linalg.lgmres(matrix, side / side.max(), rtol=residual, maxiter=steps // _LGMRES_CYCLE + 1)
        return np.asarray(np.abs(x) * side.max())

    if transposed:
        return np.asarray(solved(matrix.T, side, _TRANSPOSED_RESIDUAL) / totals)
    return solved(matrix, side / totals, _RESIDUAL)
