"""Sparse factors of (pole - generator), for a chain that keeps its pattern while its rates change."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from ..base.types import Nodes, Vector
from ..tracing.trees import Memo
from .listed import ListedChain

_patterns = Memo()


class Resolvents(NamedTuple):
    """The pattern of the generator on the live states, in an order that leaves little fill-in."""

    states: Nodes  # The live ones, in that order.
    pattern: sp.csc_array
    inner: Nodes  # The transitions between two live states.
    slots: Nodes  # The entry of the pattern for each of those, and then for each state's diagonal.

    @staticmethod
    def of(chain: ListedChain) -> "Resolvents":
        def ordered() -> Resolvents:
            natural = _in_order(chain, np.flatnonzero(chain.is_live))
            size = natural.states.size
            dominant = sp.csc_array(natural.pattern + size * sp.eye_array(size))
            return _in_order(chain, natural.states[np.argsort(_factors(dominant, "MMD_AT_PLUS_A").perm_c)])

        return _patterns.of_arrays("pattern", (chain.sources, chain.destinations, chain.is_live), ordered)

    def factors(self, rates: Vector, diagonal: Vector) -> linalg.SuperLU:
        """Factorise the matrix with this `diagonal`, less the `rates` of the transitions between `states`."""
        entries = np.bincount(self.slots, np.append(-rates[self.inner], diagonal))
        matrix = sp.csc_array((entries, self.pattern.indices, self.pattern.indptr), shape=self.pattern.shape)
        return _factors(matrix, "NATURAL")


def _in_order(chain: ListedChain, states: Nodes) -> Resolvents:
    size = states.size
    places = np.full(chain.begin.size, -1)
    places[states] = np.arange(size)
    rows = places[chain.sources]
    columns = places[chain.destinations]
    inner = np.flatnonzero((rows >= 0) & (columns >= 0))
    cells = np.append(columns[inner] * size + rows[inner], np.arange(size) * (size + 1))
    distinct, slots = np.unique(cells, return_inverse=True)
    starts = np.searchsorted(distinct, np.arange(size + 1) * size)
    entries = np.ones(distinct.size), (distinct % size).astype(np.int32), starts.astype(np.int32)
    return Resolvents(states, sp.csc_array(entries, shape=(size, size)), inner, slots)


def _factors(matrix: sp.csc_array, ordering: str) -> linalg.SuperLU:
    # The matrix is diagonally dominant, so it needs no pivoting, which would spoil the ordering.
    return linalg.splu(matrix, ordering, 0.0, relax=1, panel_size=2, options={"SymmetricMode": True})
