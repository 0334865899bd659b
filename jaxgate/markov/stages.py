"""A chain with parts that are never entered again, solved one part at a time.

An absorbing target or a gate that opens for good makes one-way edges. Each part may still be in detailed
balance by itself.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..base.types import Nodes
from .fronts import Values
from .system import System

_MOST_STAGES = 40


def stages_of(rates: sp.csr_array) -> list[Nodes]:
    """Return sets of states, each of which leads only to itself and to those before it.

    If that takes many sets, one set holds all.
    """
    pattern = sp.csr_array((np.ones(rates.nnz), rates.indices, rates.indptr), shape=rates.shape)
    count, part = csgraph.connected_components(pattern, connection="strong")
    sources = np.repeat(part, np.diff(rates.indptr))
    destinations = part[rates.indices]
    crosses = np.flatnonzero(sources != destinations)
    heights = np.zeros(count, int)
    for _ in range(_MOST_STAGES):
        before = heights.copy()
        np.maximum.at(heights, sources[crosses], heights[destinations[crosses]] + 1)
        if np.array_equal(heights, before):
            return [np.flatnonzero(heights[part] == height) for height in range(heights.max() + 1)]
    return [np.arange(part.size)]


class InStages(System):
    """Each stage has a system of its own, in which to leave the stage is to be absorbed."""

    def __init__(self, stages: list[Nodes], onward: list[sp.csr_array], systems: list[System]):
        """`onward` has the rates from each stage to all states outside it."""
        self._stages = list(zip(stages, onward, systems))

    @property
    def least_share(self) -> float:  # type: ignore[override]
        return max(system.least_share for *_, system in self._stages)

    def solve(self, side: Values, transposed: bool) -> Values:
        return self._through(side, transposed, lambda one, part: (one.solve(part, transposed), part))[0]

    def nearly(self, side: Values, transposed: bool, error: float) -> tuple[Values, Values]:
        return self._through(side, transposed, lambda one, part: one.nearly(part, transposed, error))

    def _through(
        self, side: Values, transposed: bool, solve: Callable[[System, Values], tuple[Values, Values]]
    ) -> tuple[Values, Values]:
        x = np.zeros_like(side)
        met = side.copy()
        arriving = side.copy()
        for states, onward, system in self._stages[:: -1 if transposed else 1]:
            part = arriving[states] if transposed else side[states] + onward @ x
            if part.any():
                x[states], reached = solve(system, part)
                met[states] += reached - part
            if transposed:
                arriving += onward.T @ x[states]
        return x, met
