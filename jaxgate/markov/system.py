"""What every method of `sparse.py` gives, and the refinement that two of them share."""

import abc
import functools
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ..base.errors import SolverError
from ..base.types import Vector
from .fronts import Values

ROUNDING = 2e-16
# Past this many hops, rounding in a factorisation or in a driven chain hides the way out.
METASTABLE = 1e11


def by_parts(solve: Callable[[Vector], Vector], side: Values) -> Values:
    """Apply a real, linear `solve` to a side that may be complex."""
    return np.asarray(solve(side.real) + 1j * solve(side.imag)) if np.iscomplexobj(side) else solve(side)


class System(abc.ABC):
    """The equations (A x)_i = absorption_i x_i + sum_j R_ij (x_i - x_j) = side_i, by one method.

    A method that cannot be trusted raises a `SolverError`, whose text is a clause that gives the reason.
    """

    # An entry of a positive solution has enough digits of its own if it is over this share of the largest.
    least_share = 0.0

    @abc.abstractmethod
    def solve(self, side: Values, transposed: bool) -> Values: ...

    def nearly(self, side: Values, transposed: bool, error: float) -> tuple[Values, Values]:
        """Solve to about this relative `error`. Return the result, and the side of which it is the solution.

        That side belongs to the result before its rounding, which A would magnify.
        """
        return self.solve(side, transposed), side

    def shifted(self, extra: Vector | float) -> "System | None":
        """Return the equations with `extra` absorption, or None if they would need a set-up of their own."""
        return None


class Operator:
    """A itself."""

    def __init__(self, rates: sp.csr_array, absorption: Values):
        self.rates = rates
        self.absorption = absorption

    @functools.cached_property
    def diagonal(self) -> Values:
        return np.asarray(self.absorption + self.rates.sum(axis=1))

    @functools.cached_property
    def _by_row(self) -> sp.csr_array:
        rates = self.rates
        return sp.csr_array(
            (rates.data, np.arange(rates.nnz), rates.indptr), shape=(rates.shape[0], rates.nnz)
        )

    def apply(self, x: Values, transposed: bool = False) -> Values:
        """Return A x. Differences are taken first, so an absorption rate far below rounding still counts."""
        if transposed:
            return np.asarray(self.diagonal * x - self.rates.T @ x)
        drops = np.repeat(x, np.diff(self.rates.indptr))
        drops -= x[self.rates.indices]
        return np.asarray(self.absorption * x + self._by_row @ drops)


class Refined(System):
    """A rough solve, repeated on the residual until the solution settles."""

    def __init__(self, operator: Operator):
        self.operator = operator

    @abc.abstractmethod
    def rough(self, side: Values, transposed: bool) -> Values: ...

    def checked(self) -> "Refined":
        """Return itself, unless a walker takes so many hops that rounding hides the way out."""
        diagonal = self.operator.diagonal
        hops = self.solve(np.abs(diagonal), False).real
        if not (hops.max() < METASTABLE and (hops.min() > 0 or np.iscomplexobj(diagonal))):
            raise SolverError(f"a walker takes over {METASTABLE:.0e} hops")
        return self

    def solve(self, side: Values, transposed: bool) -> Values:
        x = np.zeros(side.shape, np.result_type(side, self.operator.diagonal))
        residual = side.astype(x.dtype)
        previous = np.inf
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
            residual = side - self.operator.apply(x, transposed)
        if change < (1e-10 if transposed else 1e-11):
            return x
        raise SolverError("its solution does not settle")
