"""Hops on the unbounded line."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int32
from scipy import special

from ...base.types import Flags, Stored, Words
from ...model.unbounded import Line, return_probability
from ...model.walk import Layout
from ...tracing.arrays import float64
from ...tracing.meshes import scan
from ..numbers.bits import RoundBits
from .alias import AliasRows
from .hopping import GROUP, IDLE, Counts, Hopping, Path, Places, int32, roomy, stop_place

_LEVELS = 15
# Beyond this many from its mean, a number of steps away has a probability below 1e-14.
_SPREAD = 500
# Places 2 and 3 are the beginnings of the two legs, and place _NEAR + d is the distance d.
_NEAR = 3


class LineHopping(Hopping):
    """From the distance d up to d hops can be taken at once, since only the last can arrive."""

    rows: AliasRows  # The two legs, then by level the change of the distance in 2^level hops.
    top: Int32[Stored, ""]

    def path(self, place: Places, bits: RoundBits, first: Array) -> Path:
        def step(here: Places, words: tuple[Words, Words]) -> tuple[Places, tuple[Places, Counts]]:
            on_line = here > _NEAR
            level = jnp.minimum(31 - jax.lax.clz(here - _NEAR), self.top)
            outcome = self.rows.pick(jnp.where(on_line, level + 2, here - 2), words, bits)
            after = jnp.where(on_line, here + outcome, jnp.where(here > IDLE, outcome, here))
            arrived = jnp.where(after == _NEAR, stop_place(jnp.zeros_like(here)), after)
            return arrived, (here, jnp.where(on_line, 1 << level, 0))

        taken: tuple[Array, Array]
        end, taken = scan(step, place, bits.pairs(first, GROUP), unroll=not bits.stored)
        return Path(list(taken[0]), list(taken[1]), end)

    def is_resting(self, place: Places) -> Flags:
        return (place > _NEAR) | (place < 0)


def line_hopping(line: Line, layout: Layout, longest: int) -> LineHopping:
    """Build the tables of the line, for strides up to the `longest`.

    A walker that drifts away is lost at once with the probability that it never returns. Given that it does
    return, it moves exactly as if the drift were reversed.
    """
    bias = float(line.bias)
    levels = min(_LEVELS, longest.bit_length())
    rows = []
    for offsets, shares in (
        (layout.places.starts - layout.places.targets[0], np.asarray(layout.shares)),
        (np.array([1, -1]), np.array([1 + bias, 1 - bias]) / 2),
    ):
        with float64():
            returns = np.asarray(return_probability(line, jnp.asarray(offsets, float)))
        places = np.append(np.abs(offsets) + _NEAR, stop_place(np.ones(1, int)))
        rows.append((np.append(shares * returns, shares @ (1 - returns)), places))
    outward = (1 - abs(bias)) / 2
    for hops in 1 << np.arange(levels):
        away = np.arange(max(0, int(hops * outward) - _SPREAD), min(hops, int(hops * outward) + _SPREAD) + 1)
        ways = special.gammaln(hops + 1) - special.gammaln(away + 1) - special.gammaln(hops - away + 1)
        rows.append(
            (
                np.exp(ways + special.xlogy(away, outward) + special.xlog1py(hops - away, -outward)),
                2 * away - hops,
            )
        )
    width = max(2 * _SPREAD + 1 if levels > 1 else 2, *(probabilities.size for probabilities, _ in rows))
    probabilities, outcomes = (
        np.stack([np.pad(x, (0, width - x.size)) for x in part]) for part in zip(*rows)
    )
    return LineHopping(
        roomy(np.array([3, 2], np.int32), 16), AliasRows.of(probabilities, outcomes, 32), int32(levels - 1)
    )
