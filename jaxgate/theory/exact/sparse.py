"""Sparse solves on the host, by factorisation or by iteration, refined until they check."""

import functools
from typing import Any

import numpy as np
import scipy.sparse as sp
import threadpoolctl
from scipy.sparse import csgraph, linalg

from ..._errors import SolverError

HYBRID = "Use the hybrid method: sample_passage, or sweep --method hybrid."
_MOST_EDGES = 3 * 10**7
# Matrix entries touched in one iterative solve: a few seconds.
_MOST_WORK = 3e9


_thread_pools = functools.cache(threadpoolctl.ThreadpoolController)


def one_thread() -> Any:
    """BLAS's threads gain nothing on vectors, and on a busy machine they cost a factor of ten."""
    return _thread_pools().limit(limits=1, user_api="blas")


class SparseChain:
    """The moves between transit nodes: (A x)_i = leak_i x_i + sum_j P_ij (x_i - x_j)."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int):
        if rows.size > _MOST_EDGES:
            raise SolverError(f"The exact solver takes at most {_MOST_EDGES:,} edges. {HYBRID}")
        self.rows, self.columns, self.size = rows, columns, size
        self.factorises = size <= 5000 or rows.size <= 2 * size + 10_000 or self._is_flat()

    def _is_flat(self) -> bool:
        """Whether fill-in will be light. The widest ring around a node estimates the largest separator."""
        graph = sp.csr_array((np.ones(self.rows.size), (self.rows, self.columns)), shape=(self.size,) * 2)
        parts, part = csgraph.connected_components(graph, directed=False)
        seeds = np.unique(part, return_index=True)[1]
        depth = csgraph.dijkstra(graph, directed=False, indices=seeds, unweighted=True, min_only=True)
        largest = np.argmax(np.bincount(part, minlength=parts))
        width = np.bincount(depth[part == largest].astype(int)).max()
        return bool(width <= 4 * np.sqrt(self.size) and width * self.size <= 3e8)


class SparseSystem:
    def __init__(
        self, chain: SparseChain, chances: np.ndarray, leak: np.ndarray, strengths: np.ndarray | None = None
    ):
        """`strengths` makes A symmetric, where the network is undirected and the leak is real."""
        self._strengths = strengths
        self._chain, self._chances, self._leak = chain, chances, leak
        self._factors: linalg.SuperLU | None = None
        moves = sp.csr_array((chances, (chain.rows, chain.columns)), shape=(chain.size,) * 2)
        self._diagonal = leak + moves.sum(axis=1)
        self._matrix = sp.csr_array(sp.eye_array(chain.size) - sp.diags_array(1 / self._diagonal) @ moves)
        self._by_row = sp.csr_array(
            (chances, (chain.rows, np.arange(chances.size))), shape=(chain.size, chances.size)
        )

    def apply(self, x: np.ndarray) -> np.ndarray:
        """A x for one vector. Differences are taken first, so a leak far below rounding still counts."""
        return self._leak * x + self._by_row @ (x[self._chain.rows] - x[self._chain.columns])

    def solve(self, sides: np.ndarray, transposed: bool = False) -> np.ndarray:
        if sides.ndim == 2:
            return np.stack([self.solve(side, transposed) for side in sides.T], axis=1)
        x = np.zeros(sides.shape, np.result_type(sides, self._diagonal))
        residual, previous = sides.astype(x.dtype), np.inf
        for attempt in range(12):
            if not residual.any():
                return x
            correction = self.rough(residual, transposed)
            x += correction
            change = np.abs(correction).max() / max(np.abs(x).max(), 1e-300)
            # The error left is about the last change times the rate at which the changes fall.
            if attempt and change * min(1, change / previous) < 1e-14:
                return x
            if attempt > 1 and not change < previous / 2:
                break
            previous = change
            residual = sides - (self._matrix.T @ (self._diagonal * x) if transposed else self.apply(x))
        if change < (1e-7 if transposed else 1e-11):
            return x
        raise SolverError(f"The equations of this network are too ill-conditioned to solve. {HYBRID}")

    def rough(self, side: np.ndarray, transposed: bool = False) -> np.ndarray:
        """A solve without refinement."""
        scaled = side if transposed else side / self._diagonal
        x = (
            self._factored(scaled, transposed)
            if self._chain.factorises
            else self._iterated(scaled, transposed)
        )
        return x / self._diagonal if transposed else x

    def _factored(self, side: np.ndarray, transposed: bool) -> np.ndarray:
        if self._factors is None:
            try:
                # The matrix is diagonally dominant, so it needs no pivoting, which would spoil the ordering.
                self._factors = linalg.splu(
                    sp.csc_array(self._matrix),
                    "MMD_AT_PLUS_A",
                    diag_pivot_thresh=0,
                    options={"SymmetricMode": True},
                )
            except (RuntimeError, MemoryError) as error:
                raise SolverError(f"The factorisation failed: {error}. {HYBRID}") from None
        return self._factors.solve(side, "T" if transposed else "N")

    @functools.cached_property
    def _symmetrised(self) -> tuple[sp.csr_array, np.ndarray]:
        roots = np.sqrt(self._strengths * self._diagonal)
        return sp.csr_array(sp.diags_array(roots) @ self._matrix @ sp.diags_array(1 / roots)), roots

    def _iterated(self, side: np.ndarray, transposed: bool) -> np.ndarray:
        scale, products = np.abs(side).max(), int(_MOST_WORK / self._matrix.nnz)
        with np.errstate(all="ignore"), one_thread():
            if self._strengths is not None and not transposed:
                matrix, roots = self._symmetrised
                x, unfinished = linalg.cg(matrix, roots * side / scale, rtol=1e-8, maxiter=products)
                x /= roots
            else:
                # From zero, the method breaks down on the sparse right-hand sides of bipartite networks.
                guess = np.random.default_rng(0).random(side.size) * 1e-3
                matrix = self._matrix.T if transposed else self._matrix
                x, unfinished = linalg.bicgstab(matrix, side / scale, guess, rtol=1e-9, maxiter=products // 2)
        if unfinished > 0 or not np.isfinite(x).all():
            raise SolverError(f"The exact solver does not converge in good time on this network. {HYBRID}")
        return x * scale
