"""Alias tables: one of many outcomes at once, where there is no time for a second try."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int32, Integer

from .._types import Nodes, Stored, Vector, Words
from ..laws.variates import uniform
from .bits import RoundBits
from .hopping import Counts, fetch, roomy


class AliasRows(eqx.Module):
    """By slot: a threshold as a float's bits, the outcome below it, and the outcome above it."""

    records: Int32[Stored, "slots 3"]
    log_width: int = eqx.field(static=True)

    @staticmethod
    def of(
        chances: Float[np.ndarray, "rows outcomes"],
        outcomes: Integer[np.ndarray, "#rows outcomes"],
        room: int = 1,
    ) -> "AliasRows":
        """A row with no chance at all is never used. There is `room` for at least that many rows."""
        log_width = max(1, (chances.shape[1] - 1).bit_length())
        width, spare = 1 << log_width, ((0, 0), (0, (1 << log_width) - chances.shape[1]))
        outcome = np.pad(np.broadcast_to(outcomes, chances.shape), spare).ravel()
        totals = chances.sum(axis=1, keepdims=True)
        mass = np.where(
            totals > 0, np.pad(chances, spare) / np.where(totals > 0, totals, 1) * width, 1
        ).ravel()
        keep, other = _sweep(mass, np.arange(mass.size) >> log_width, np.arange(0, mass.size, width))
        # The rarer side goes below the threshold, where it keeps its relative precision.
        swap, share = keep > 0.5, np.minimum(keep, 1 - keep).astype(np.float32).view(np.int32)
        records = np.stack(
            [share, np.where(swap, outcome[other], outcome), np.where(swap, outcome, outcome[other])], axis=1
        )
        return AliasRows(roomy(records.astype(np.int32), room * width), log_width)

    def pick(self, row: Counts, words: Sequence[Words], bits: RoundBits) -> Counts:
        """An outcome of each lane's row, from two words."""
        slot = row << self.log_width | (words[0] >> (32 - self.log_width)).astype(jnp.int32)
        record = bits.settled(fetch(self.records, bits.settled(slot)))
        below = uniform(words[1]) < jax.lax.bitcast_convert_type(record[:, 0], jnp.float32)
        return jnp.where(below, record[:, 1], record[:, 2])


def _sweep(mass: Vector, row: Nodes, starts: Nodes) -> tuple[Vector, Nodes]:
    """Each slot's own share and its alias, for masses that average 1 in each row.

    The deficits of light slots and the excesses of heavy ones are laid end to end. A light slot is filled
    by the heavy one that lies at its beginning. A heavy one that then overdraws is refilled by the next.
    """
    is_heavy = mass >= np.minimum(1, np.maximum.reduceat(mass, starts))[row]

    def laid_out(amounts: Vector) -> Vector:
        total = np.cumsum(amounts)
        return np.asarray(total + (2 * starts - total[starts] + amounts[starts])[row])

    light, heavy = np.flatnonzero(~is_heavy), np.flatnonzero(is_heavy)
    keep, other = np.minimum(mass, 1), np.arange(mass.size)
    keep[heavy] = 1
    if light.size == 0:
        return keep, other
    light_end = laid_out(1 - keep)[light]
    light_begin, heavy_end = light_end - (1 - keep[light]), laid_out(np.maximum(mass - 1, 0))[heavy]
    last = np.flatnonzero(np.append(np.diff(row[heavy]), 1))
    first = np.append(0, last[:-1] + 1)
    donor = np.searchsorted(heavy_end, light_begin, "right")
    other[light] = heavy[np.clip(donor, first[row[light]], last[row[light]])]
    begun = np.searchsorted(light_begin, heavy_end, "left")
    overdrawn = np.where(begun > 0, np.clip(light_end[begun - 1] - heavy_end, 0, 1), 0)
    overdrawn[last] = 0
    keep[heavy], other[heavy[:-1]] = 1 - overdrawn, heavy[1:]
    other[heavy[last]] = heavy[last]
    return keep, other
