"""Sparse solves of (A x)_i = absorption_i x_i + sum_j R_ij (x_i - x_j), by whichever method suits the
network.

Factorisation and iteration are quick, and are refined until they check. Where rounding hides the way out
they cannot be, and elimination takes over.
"""

import contextlib
import functools
import threading

import numpy as np
import scipy.sparse as sp
import threadpoolctl
from jaxtyping import Inexact
from scipy.sparse import csgraph, linalg

from ..base.errors import SolverError, warn
from ..base.types import Nodes, Vector
from . import differences
from .elimination import Factors, Sides, TooMuchFillIn

Leak = Inexact[np.ndarray, " states"]
_MOST_EDGES = 3 * 10**7
# Matrix entries touched in one iterative solve: a few seconds.
_MOST_WORK = 3e9
# Elimination is as quick as anything up to this size.
_SMALL = 1500
# Past this many hops, rounding in a factorisation hides the way out.
METASTABLE = 1e11
# Past this many, differences of a solution have too few digits for a derivative.
_MOST_PLAIN_HOPS = 1e8


class _OneThread(contextlib.AbstractContextManager[None]):
    """BLAS's threads gain nothing on vectors, and on a busy machine they cost a factor of ten.

    The limit holds for the whole process. So the first caller to come sets it, and the last to go lifts it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._callers = 0
        self._limit = contextlib.ExitStack()

    @functools.cached_property
    def _pools(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(self._pools.limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


_one_thread = _OneThread()


def one_thread() -> contextlib.AbstractContextManager[None]:
    return _one_thread


def factorises(rates: sp.csr_array) -> bool:
    """Whether fill-in will be light. The widest ring around a node estimates the largest separator."""
    size = rates.shape[0]
    if size <= 1000:
        return True
    graph = sp.csr_array((np.ones(rates.nnz), rates.indices, rates.indptr), shape=rates.shape)
    # A tree has wide rings but no fill-in. Each independent cycle can add a node to the dense part.
    if (graph + graph.T).nnz // 2 - size < 2000:
        return True
    parts, part = csgraph.connected_components(graph, directed=False)
    seeds = np.unique(part, return_index=True)[1]
    depth = csgraph.dijkstra(graph, directed=False, indices=seeds, unweighted=True, min_only=True)
    largest = np.argmax(np.bincount(part, minlength=parts))
    width = np.bincount(depth[part == largest].astype(int)).max()
    return bool(width <= max(700, 4 * np.sqrt(size)) and width * size <= 6e8)


class SparseSystem:
    """Factorises if `direct`, and else iterates. `balance` makes A symmetric, where that is known."""

    def __init__(self, rates: sp.csr_array, absorption: Leak, direct: bool, balance: Vector | None = None):
        if rates.nnz > _MOST_EDGES:
            raise SolverError(f"The exact solver takes at most {_MOST_EDGES:,} edges.")
        size = absorption.size
        self._absorption = absorption
        self._direct = direct
        self._balance = balance
        self._columns = rates.indices
        self._rows = np.repeat(np.arange(size, dtype=rates.indices.dtype), np.diff(rates.indptr))
        self._diagonal = absorption + rates.sum(axis=1)
        self._matrix = sp.csr_array(sp.eye_array(size) - sp.diags_array(1 / self._diagonal) @ rates)
        self._by_row = sp.csr_array((rates.data, np.arange(rates.nnz), rates.indptr), shape=(size, rates.nnz))

    def apply(self, x: Leak) -> Leak:
        """A x for one vector. Differences are taken first, so an absorption rate far below rounding still
        counts."""
        return np.asarray(self._absorption * x + self._by_row @ (x[self._rows] - x[self._columns]))

    def hops(self) -> float:
        """The largest mean number of hops to the end, or infinity where rounding hides it."""
        with contextlib.suppress(SolverError):
            hops = self.solve(np.abs(self._diagonal)).real
            return float(hops.max()) if hops.min() > 0 or np.iscomplexobj(self._diagonal) else np.inf
        return np.inf

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        if sides.ndim == 2:
            return np.stack([self.solve(side, transposed) for side in sides.T], axis=1)
        x = np.zeros(sides.shape, np.result_type(sides, self._diagonal))
        residual = sides.astype(x.dtype)
        previous = np.inf
        for attempt in range(12):
            if not residual.any():
                return x
            correction = self._rough(residual, transposed)
            x += correction
            change = np.abs(correction).max() / max(np.abs(x).max(), 1e-300)
            # The error left is about the last change times the rate at which the changes fall.
            if attempt and change * min(1, change / previous) < 1e-14:
                return x
            if attempt > 1 and not change < previous / 2:
                break
            previous = change
            residual = sides - (self._matrix.T @ (self._diagonal * x) if transposed else self.apply(x))
        if change < (1e-10 if transposed else 1e-11):
            return x
        raise SolverError("The equations of this network are too ill-conditioned to solve.")

    def _rough(self, side: Leak, transposed: bool) -> Leak:
        scaled = side if transposed else side / self._diagonal
        if not self._direct:
            x = self._iterated(scaled, transposed)
        elif np.iscomplexobj(scaled) and not np.iscomplexobj(self._diagonal):
            return np.asarray(self._rough(side.real, transposed) + 1j * self._rough(side.imag, transposed))
        else:
            x = self._factors.solve(scaled, "T" if transposed else "N")
        return np.asarray(x / self._diagonal if transposed else x)

    @functools.cached_property
    def _factors(self) -> linalg.SuperLU:
        try:
            # The matrix is diagonally dominant, so it needs no pivoting, which would spoil the ordering.
            matrix = sp.csc_array(self._matrix)
            return linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        except (RuntimeError, MemoryError) as error:
            raise SolverError(f"The factorisation failed: {error}.") from None

    @functools.cached_property
    def _symmetrised(self) -> tuple[sp.csr_array, Vector]:
        roots = np.sqrt(self._balance * self._diagonal)
        return sp.csr_array(sp.diags_array(roots) @ self._matrix @ sp.diags_array(1 / roots)), roots

    def _iterated(self, side: Leak, transposed: bool) -> Leak:
        scale = np.abs(side).max()
        products = min(int(_MOST_WORK / self._matrix.nnz), 3000)
        with np.errstate(all="ignore"), one_thread():
            if self._balance is not None and not transposed:
                matrix, roots = self._symmetrised
                x, unfinished = linalg.cg(matrix, roots * side / scale, rtol=1e-8, maxiter=products)
                x /= roots
            else:
                # From zero, the method breaks down on the sparse right-hand sides of bipartite networks.
                guess = np.random.default_rng(0).random(side.size) * 1e-3
                matrix = self._matrix.T if transposed else self._matrix
                x, unfinished = linalg.bicgstab(matrix, side / scale, guess, rtol=1e-9, maxiter=products // 2)
        if unfinished > 0 or not np.isfinite(x).all():
            raise SolverError("The exact solver does not converge in good time on this network.")
        return np.asarray(x * scale)


class Solver:
    """A `SparseSystem` for as long as it can be trusted, and then `Factors`."""

    def __init__(self, rates: sp.csr_array, absorption: Leak, quick: SparseSystem | None):
        self._rates = rates
        self._absorption = absorption
        self._quick = quick

    @functools.cached_property
    def _factors(self) -> Factors:
        return Factors(self._rates, self._absorption)

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        if self._quick is not None:
            with contextlib.suppress(SolverError):
                return self._quick.solve(sides, transposed)
        return self._factors.solve(sides, transposed)

    def solve_with_differences(self, side: Leak, sources: Nodes, destinations: Nodes) -> tuple[Sides, Sides]:
        """The solution x, and x[destinations] - x[sources] to the precision that a derivative needs."""
        if side.any() and self._needs_more_digits():
            return differences.solve_with_differences(self._factors, self._hops, side, sources, destinations)
        x = self.solve(side)
        return x, x[destinations] - x[sources]

    def solve_transposed_with_flows(
        self, side: Leak, flows: Sides, sources: Nodes, destinations: Nodes
    ) -> Sides:
        """The transpose of `solve_with_differences`."""
        if flows.any() and self._needs_more_digits():
            return differences.solve_transposed_with_flows(
                self._factors, self._hops, side, flows, sources, destinations
            )
        side = side.astype(np.result_type(side, flows))
        np.add.at(side, destinations, flows)
        np.subtract.at(side, sources, flows)
        return self.solve(side, transposed=True)

    @functools.cached_property
    def _hops(self) -> float:
        return float(np.abs(self.solve(np.abs(self._absorption + self._rates.sum(axis=1)))).max())

    @functools.cached_property
    def _can_eliminate(self) -> bool:
        try:
            return self._factors is not None
        except TooMuchFillIn:
            return False

    def _needs_more_digits(self) -> bool:
        if self._hops <= _MOST_PLAIN_HOPS:
            return False
        if not self._can_eliminate:
            warn(
                f"A walker takes about {self._hops:.0e} hops, on a network too dense to eliminate, so "
                f"derivatives hold only to about {self._hops * 1e-16:.0e} of the value."
            )
        return self._can_eliminate


def solver_for(rates: sp.csr_array, absorption: Leak) -> Solver:
    if absorption.size <= _SMALL:
        return Solver(rates, absorption, None)
    quick = SparseSystem(rates, absorption, factorises(rates))
    return Solver(rates, absorption, quick if quick.hops() < METASTABLE else None)
