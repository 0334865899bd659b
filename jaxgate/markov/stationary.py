"""Stationary probabilities, each to its own relative precision."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..base.errors import InputError
from ..base.types import Nodes, Vector
from .chain import reachable, without_diagonal
from .elimination import TooMuchFillIn, stationary
from .sparse import solver_for
from .survey import log_balance


def log_stationary(weights: sp.csr_array, seeds: Nodes, are_rates: bool) -> Vector:
    """The logarithms of the probabilities up to a constant, in the one closed set that the `seeds` lead to.

    Unless the weights `are_rates`, they only say where to hop, and every state is left at the same rate.
    """
    rates = without_diagonal(weights.copy())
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
    totals = weights.sum(axis=1)
    return logs if are_rates else np.asarray(logs + np.log(np.where(totals > 0, totals, 1)))


def probabilities_from(logs: Vector) -> Vector:
    shares = np.exp(logs - logs.max())
    return np.asarray(shares / shares.sum())


def _driven(rates: sp.csr_array) -> Vector:
    try:
        return stationary(rates)
    except TooMuchFillIn:
        totals = rates.sum(axis=1)
        source = np.eye(1, rates.shape[0])[0]
        probabilities = solver_for(rates, source * totals).solve(source, transposed=True)
        if not np.abs(probabilities @ rates / (probabilities * totals) - 1).max() < 1e-10:
            raise
        return np.asarray(probabilities, float)
