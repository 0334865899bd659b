"""Solutions of a metastable chain whose differences keep their digits, as derivatives need.

Within a deep well the solution is flat to far below its rounding, and a derivative multiplies each difference
by a huge flux. So the back-substitution is done in a long fixed-point format. Each state is written as its
likeliest successor plus a small step, in which that successor's probability, nearly 1, never appears:

    x_k = x_ref + z_k + sum_j p_kj (x_j - x_ref)

The absorption rate is one more successor, at which x is 0.
"""

import numpy as np
from jaxtyping import Inexact

from ..base.types import Nodes
from .elimination import Factors
from .fronts import Values

Limbs = Inexact[np.ndarray, "limbs _"]
# Half of a float64, so that sums of many limbs are still exact.
_LIMB_BITS = 26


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


def solve_with_differences(
    factors: Factors, hops: float, side: Values, sources: Nodes, destinations: Nodes
) -> tuple[Values, Values]:
    """The solution x, and x[destinations] - x[sources]. A walker takes at most `hops` on average."""
    number = _FixedPoint(np.abs(factors.solve(np.abs(side))), hops)
    own = factors.lower(side)
    x = number.split(np.zeros(side.size + 1, own.dtype))
    for stage in factors.stages(backwards=True):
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
    mass = number.split(np.append(side, 0).astype(np.result_type(side, flows, factors.dtype)))

    def move(amounts: Values, sources: Nodes, destinations: Nodes) -> None:
        for limb, part in zip(mass, number.split(amounts * (sources != destinations))):
            np.add.at(limb, destinations, part)
            np.subtract.at(limb, sources, part)

    move(flows, sources, destinations)
    y = np.zeros(side.size, mass.dtype)
    for stage in factors.stages(backwards=False):
        y[stage.states] = _joined(mass[:, stage.states])
        for limb in mass:
            np.add.at(limb, stage.references, limb[stage.states])
        amounts = stage.probabilities * y[stage.states][stage.owners]
        move(amounts, stage.references[stage.owners], stage.successors)
    return factors.lower(y, transposed=True)
