"""A chain in detailed balance as an electric circuit, whose equations are symmetric.

If the equation of each state is multiplied by its weight p at equilibrium, it reads

    leak_i x_i + sum_j c_ij (x_i - x_j) = p_i b_i,    with c_ij = p_i R_ij = c_ji.

A chain that is only near to detailed balance has a circuit too, which serves to precondition it.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool
from scipy.sparse import csgraph

from ..base.types import Nodes, Vector
from .chain import without_diagonal
from .elimination import stationary
from .survey import HUB_SHARE, Balance, Survey

# Past this drive on an edge, the circuit may be far too quick to leave a well, and would hide an error there.
_MOST_DRIVE = 1e-2
_WIDEST_WEIGHTS = 300.0  # In logarithms, so that products of two stay in range.
_MOST_PARTS = 200


class Wires(NamedTuple):
    """Each pair of neighbours once, sorted by the first. The first has the lower number."""

    first: Nodes
    second: Nodes
    conductances: Vector


class Halves(NamedTuple):
    gone: Nodes
    kept: Nodes
    across: sp.csr_array  # The conductances from the states that go to those that are kept.
    among: sp.csr_array  # Those between two that are kept.


class Circuit:
    def __init__(self, weights: Vector, wires: Wires, drive: float, extra_absorption: Vector | float = 0.0):
        self.weights = weights
        self.wires = wires
        self.drive = drive  # The relative change of the rates that made them balance.
        self._extra_absorption = extra_absorption

    def leaks(self, absorption: np.ndarray) -> Vector:
        return np.asarray(self.weights * (np.abs(absorption) + self._extra_absorption))

    @functools.cached_property
    def totals(self) -> Vector:
        """The sum of the conductances at each state."""
        first, second, conductances = self.wires
        size = self.weights.size
        return np.asarray(np.bincount(first, conductances, size) + np.bincount(second, conductances, size))

    @functools.cached_property
    def _incidence(self) -> tuple[sp.csr_array, sp.csc_array]:
        """The first takes the drop along each wire. The second sums the currents out of each state."""
        first, second, conductances = self.wires
        ends = np.column_stack([first, second]).ravel()
        starts = np.arange(0, ends.size + 1, 2, dtype=ends.dtype)
        shape = first.size, self.weights.size
        drops = sp.csr_array((np.tile([1.0, -1.0], first.size), ends, starts), shape=shape)
        currents = sp.csr_array((drops.data * np.repeat(conductances, 2), ends, starts), shape=shape)
        return drops, currents.T

    def halves(self, apart: Bool[np.ndarray, " states"]) -> Halves:
        """Part the states into those that lie `apart`, no two of them neighbours, and the others."""
        first, second, values = self.wires
        first, second = (numbered(apart).take(end) for end in (first, second))
        lower = np.minimum(first, second)
        upper = np.maximum(first, second)
        gone = np.flatnonzero(apart)
        kept = np.flatnonzero(~apart)
        cut = lower < 0
        across = sp.csr_array((values[cut], (-1 - lower[cut], upper[cut])), shape=(gone.size, kept.size))
        among = sp.csr_array((values[~cut], (lower[~cut], upper[~cut])), shape=(kept.size, kept.size))
        return Halves(gone, kept, across, sp.csr_array(among + among.T))

    def outflow(self, x: Vector) -> Vector:
        """Return the current out of each state. Differences come first, so a tiny leak still counts."""
        drops, currents = self._incidence
        return np.asarray(currents @ (drops @ x))


def numbered(goes: Bool[np.ndarray, " states"]) -> Nodes:
    """Number the states that stay from 0 up, and those that go from -1 down."""
    gone = np.cumsum(goes, dtype=np.int32)
    return np.where(goes, -gone, np.arange(goes.size, dtype=np.int32) - gone)


def circuit_of(survey: Survey, kinds: Nodes | None) -> Circuit | None:
    """Return the circuit of a chain, or None if it is far from detailed balance.

    Transitions between states of unlike `kinds`, such as the flips of a gate, may be driven. So may those to
    a few hubs.
    """
    balance = survey.balance
    if balance is None or balance.drive > _MOST_DRIVE:
        return _of_driven_chain(survey, kinds)
    weights = _weights(balance.logs)
    if weights is None:
        return None
    is_first = np.flatnonzero(survey.sources < survey.rates.indices)
    first = survey.sources[is_first].astype(np.int32)
    second = survey.rates.indices[is_first].astype(np.int32)
    assert survey.rates_back is not None
    there = weights[first] * np.abs(survey.rates.data[is_first])
    back = weights[second] * np.abs(survey.rates_back[is_first])
    return Circuit(weights, Wires(first, second, (there + back) / 2), balance.drive)


def _weights(logs: Vector) -> Vector | None:
    return np.exp(logs - logs.max()) if np.ptp(logs) < _WIDEST_WEIGHTS else None


def _of_driven_chain(survey: Survey, kinds: Nodes | None) -> Circuit | None:
    edges = abs(survey.rates).tocoo()
    is_one_way = edges.tocsr()[edges.col, edges.row] == 0
    is_hub = np.bincount(edges.col[is_one_way], minlength=survey.size) > HUB_SHARE * survey.size
    is_kept = ~is_hub[edges.col] & ~is_hub[edges.row]
    is_alike = is_kept if kinds is None else is_kept & (kinds[edges.row] == kinds[edges.col])

    def only(chosen: np.ndarray) -> sp.csr_array:
        return sp.csr_array((edges.data[chosen], (edges.row[chosen], edges.col[chosen])), shape=edges.shape)

    within = Survey(only(is_alike))
    if within.balance is None or within.balance.drive > _MOST_DRIVE:
        return None
    rates = only(is_kept)
    weights = _joined(within.rates, within.balance, rates)
    if weights is None:
        return None
    flows = sp.diags_array(weights) @ rates
    wires = sp.triu((flows + flows.T) / 2, 1, "csr").tocoo()
    # The edges of a hub count as ways out.
    ways_out = np.bincount(edges.row[~is_kept], edges.data[~is_kept], survey.size)
    return Circuit(weights, Wires(wires.row, wires.col, wires.data), np.inf, ways_out)


def _joined(within: sp.csr_array, balance: Balance, rates: sp.csr_array) -> Vector | None:
    """Weigh the parts that balance `within` themselves, so that as much flows into each as out of it."""
    weights = _weights(balance.logs)
    count, part = csgraph.connected_components(within)
    if weights is None or count > _MOST_PARTS:
        return None
    members = sp.csr_array((np.ones(part.size), (np.arange(part.size), part)))
    between = without_diagonal(members.T @ sp.diags_array(weights) @ rates @ members)
    groups, group = csgraph.connected_components(between, connection="strong")
    if groups != csgraph.connected_components(between, directed=False)[0]:
        return None
    factors = np.ones(count)
    for chosen in (np.flatnonzero(group == one) for one in range(groups)):
        factors[chosen] = stationary(between[chosen][:, chosen])
    return _weights(balance.logs + np.log(factors)[part])
