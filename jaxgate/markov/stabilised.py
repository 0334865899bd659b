"""BiCGSTAB, for a large chain that is driven or has complex rates."""

import itertools

import numpy as np
from scipy.sparse import linalg

from ..base.errors import SolverError
from ..base.progress import advance
from .circuit import Circuit
from .conjugate import NO_CONVERGENCE, checked_sample
from .fronts import Values
from .system import Operator, Refined, by_parts
from .threads import one_thread

# The entries that a solve without a circuit may touch, which take some seconds.
_MOST_WORK = 3e9


class Stabilised(Refined):
    """If the chain is near to a `circuit`, that preconditions it, and otherwise its diagonal."""

    least_share = 1e-7

    def __init__(self, operator: Operator, circuit: Circuit | None):
        super().__init__(operator)
        self._circuit = circuit
        self._sampled = (
            None if circuit is None else checked_sample(circuit, circuit.leaks(operator.absorption))
        )

    def _preconditioned(self, residual: Values, transposed: bool) -> Values:
        if self._circuit is None or self._sampled is None:
            return np.asarray(residual / self.operator.diagonal)
        weights = self._circuit.weights
        if transposed:
            return np.asarray(weights * by_parts(self._sampled, residual))
        return by_parts(self._sampled, weights * residual)

    def rough(self, side: Values, transposed: bool) -> Values:
        operator = self.operator
        products = min(int(_MOST_WORK / operator.rates.nnz), 3000) if self._circuit is None else 400
        count = itertools.count()

        def apply(x: Values) -> Values:
            advance("Iterating", min(next(count), products), products)
            if self._circuit is None and not transposed:
                return np.asarray(x - operator.rates @ x / operator.diagonal)
            return self._preconditioned(operator.apply(x, transposed), transposed)

        first = self._preconditioned(side, transposed)
        unit = np.abs(first).max()
        # From zero, the method breaks down on the sparse right-hand sides of bipartite networks.
        guess = np.random.default_rng(0).random(side.size) * 1e-3 if self._circuit is None else None
        matrix = linalg.LinearOperator(operator.rates.shape, apply, dtype=first.dtype)
        with np.errstate(all="ignore"), one_thread():
            x, unfinished = linalg.bicgstab(matrix, first / unit, guess, rtol=1e-8, maxiter=products // 2)
        if unfinished > 0 or not np.isfinite(x).all():
            raise SolverError(NO_CONVERGENCE)
        return np.asarray(x * unit)
