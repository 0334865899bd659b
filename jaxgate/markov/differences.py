"""Solutions of a metastable chain whose differences keep their digits, as derivatives need.

Within a deep well the solution is flat to far below its rounding, and a derivative multiplies each difference
by a huge flux. So the back-substitution is done in a long fixed-point format. Each state is written as its
likeliest successor plus a small step, in which that successor's probability, nearly 1, never appears:

    x_k = x_ref + z_k + sum_j p_kj (x_j - x_ref)

The absorption rate is one more successor, at which x is 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from ..base.types import Nodes
from .elimination import Factors

Values = Inexact[np.ndarray, " _"]
Limbs = Inexact[np.ndarray, "limbs _"]
# Half of a float64, so that sums of many limbs are still exact.
_LIMB_BITS = 26


class _Stage(NamedTuple):
    """States that were eliminated together, with their successors in compressed rows."""

    states: Nodes
    references: Nodes  # By state, its likeliest successor.
    owners: Nodes  # By entry, the position in `states`.
    successors: Nodes
    probabilities: Values


class _FixedPoint:
    """Numbers as sums of limbs. Each limb but the last is a whole multiple of its own unit."""

    def __init__(self, sizes: Values, hops: float):
        """`sizes` are the magnitudes that it must hold. Each must be resolved to one part in `hops`."""
        exponents = np.frexp(sizes[sizes > 0])[1]
        top = int(exponents.max(initial=-1000))
        bits = top - int(exponents.min(initial=top)) + np.log2(max(hops, 1))
        powers = top - _LIMB_BITS * np.arange(1, 2 + int(bits // _LIMB_BITS))
        self._units = np.ldexp(1.0, powers[powers > -1000])

    def split(self, values: Values) -> Limbs:
        limbs = []
        for unit in self._units:
            limbs.append(np.round(values / unit) * unit)
            values = values - limbs[-1]
        return np.array([*limbs, values])


def _joined(limbs: Limbs) -> Values:
    """From the highest limb down, so that whatever cancels does so exactly."""
    total = limbs[0].copy()
    for limb in limbs[1:]:
        total += limb
    return np.asarray(total)


def _stages(factors: Factors, backwards: bool) -> Iterator[_Stage]:
    transformed = factors.transformed
    ground = transformed.left.size + sum(level.gone.size for level in transformed.levels)
    escapes = factors.core.lower(transformed.absorption)

    def of_level(rank: int) -> _Stage:
        level = transformed.levels[rank]
        onward = level.onward[0].tocoo()
        owners = np.append(onward.row, np.arange(level.gone.size))
        successors = np.append(level.kept[onward.col], np.full(level.gone.size, ground))
        probabilities = np.append(onward.data, level.escapes)
        order = np.lexsort((np.abs(probabilities), owners))
        likeliest = order[np.cumsum(np.bincount(owners)) - 1]
        return _Stage(level.gone, successors[likeliest], owners, successors, probabilities)

    def of_core(row: int) -> _Stage:
        successors = np.append(transformed.left[row + 1 :], ground)
        probabilities = np.append(-factors.core.table[row, row + 1 :], escapes[row])
        reference = successors[[np.argmax(np.abs(probabilities))]]
        return _Stage(
            transformed.left[[row]], reference, np.zeros_like(successors), successors, probabilities
        )

    levels = len(transformed.levels)
    ranks = range(levels + transformed.left.size)
    for rank in reversed(ranks) if backwards else ranks:
        yield of_level(rank) if rank < levels else of_core(rank - levels)


def solve_with_differences(
    factors: Factors, hops: float, side: Values, sources: Nodes, destinations: Nodes
) -> tuple[Values, Values]:
    """The solution x, and x[destinations] - x[sources]. A walker takes at most `hops` on average."""
    number = _FixedPoint(np.abs(factors.solve(np.abs(side))), hops)
    transformed = factors.transformed
    own = side.astype(np.result_type(side, factors.core.table))
    transformed.lower(own, False)
    own[transformed.left] = factors.core.lower(own[transformed.left])
    x = number.split(np.zeros(side.size + 1, own.dtype))
    for stage in _stages(factors, backwards=True):
        gaps = _joined(x[:, stage.successors] - x[:, stage.references[stage.owners]])
        steps = own[stage.states]
        np.add.at(steps, stage.owners, stage.probabilities * gaps)
        x[:, stage.states] = x[:, stage.references] + number.split(steps)
    return _joined(x)[:-1], _joined(x[:, destinations] - x[:, sources])


def solve_transposed_with_flows(
    factors: Factors, hops: float, side: Values, flows: Values, sources: Nodes, destinations: Nodes
) -> Values:
    """The transpose of `solve_with_differences`: each of the `flows` moves that much of the right-hand side
    from its source to its destination."""
    number = _FixedPoint(np.append(np.abs(flows).sum() + np.abs(side).sum(), np.abs(side)), hops)
    mass = number.split(np.append(side, 0).astype(np.result_type(side, flows, factors.core.table)))

    def move(amounts: Values, sources: Nodes, destinations: Nodes) -> None:
        for limb, part in zip(mass, number.split(amounts * (sources != destinations))):
            np.add.at(limb, destinations, part)
            np.subtract.at(limb, sources, part)

    move(flows, sources, destinations)
    y = np.zeros(side.size, mass.dtype)
    for stage in _stages(factors, backwards=False):
        y[stage.states] = _joined(mass[:, stage.states])
        for limb in mass:
            np.add.at(limb, stage.references, limb[stage.states])
        amounts = stage.probabilities * y[stage.states][stage.owners]
        move(amounts, stage.references[stage.owners], stage.successors)
    transformed = factors.transformed
    y[transformed.left] = factors.core.lower(y[transformed.left], transposed=True)
    transformed.lower(y, True)
    return y
