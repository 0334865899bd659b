"""Stationary probabilities, each to its own relative precision."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .._errors import InputError
from .._types import Nodes, Vector
from .chain import log_balance, reachable, without_diagonal
from .elimination import TooMuchFillIn, stationary
from .sparse import SparseSystem


def log_stationary(rates: sp.csr_array, seeds: Nodes) -> Vector:
    """Up to a constant, in the one closed set of states that the `seeds` lead to."""
    rates = without_diagonal(rates.copy())
    count, part = csgraph.connected_components(rates, connection="strong")
    edges = rates.tocoo()
    left = np.bincount(part[edges.row[part[edges.row] != part[edges.col]]], minlength=count) > 0
    closed = np.unique(part[reachable(rates, seeds) & ~left[part]])
    if closed.size > 1:
        raise InputError(
            f"There is no one stationary distribution: {closed.size} parts of the network are never left "
            f"once entered."
        )
    home = np.flatnonzero(part == closed[0])
    logs = np.full(part.size, -np.inf)
    inner = rates[home][:, home]
    balance = log_balance(inner)
    with np.errstate(divide="ignore"):
        logs[home] = np.log(_driven(inner)) if balance is None else balance
    return logs


def _driven(rates: sp.csr_array) -> Vector:
    try:
        return stationary(rates)
    except TooMuchFillIn:
        totals = rates.sum(axis=1)
        source = np.eye(1, rates.shape[0])[0]
        probabilities = SparseSystem(rates, source * totals, False).solve(source, transposed=True)
        if not np.abs(probabilities @ rates / (probabilities * totals) - 1).max() < 1e-10:
            raise
        return np.asarray(probabilities, float)
