"""SuperLU's sparse factors. They are the quickest on a flat network, but their pivots come by subtraction."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from ..base.errors import SolverError
from .fronts import Values
from .system import Operator, Refined, by_parts


class Factorised(Refined):
    def __init__(self, operator: Operator):
        super().__init__(operator)
        diagonal = operator.diagonal
        matrix = sp.csc_array(sp.eye_array(diagonal.size) - sp.diags_array(1 / diagonal) @ operator.rates)
        try:
            # The matrix is diagonally dominant, so it needs no pivoting, which would spoil the ordering.
            self._factors = linalg.splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        except (RuntimeError, MemoryError) as error:
            raise SolverError(f"its factorisation failed ({error})") from None

    def rough(self, side: Values, transposed: bool) -> Values:
        diagonal = self.operator.diagonal
        if np.iscomplexobj(side) and not np.iscomplexobj(diagonal):
            return by_parts(lambda part: self.rough(part, transposed), side)
        if transposed:
            return np.asarray(self._factors.solve(side, "T") / diagonal)
        return np.asarray(self._factors.solve(side / diagonal))
