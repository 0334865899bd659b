"""Alias tables (Walker, ACM TOMS 3, 1977): one of many outcomes at once, where there is no time for a second
try."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int32, Integer

from ...base.types import Flags, Nodes, Reals, Stored, Vector, Words
from ...laws.variates import uniform
from ...tracing.meshes import while_loop
from ..numbers.bits import RoundBits
from .hopping import Counts, fetch, roomy


class AliasRows(eqx.Module):
    """By slot: a threshold as a float's bits, the outcome below it, and the outcome above it."""

    records: Int32[Stored, "slots 3"]
    log_width: int = eqx.field(static=True)

    @staticmethod
    def of(
        probabilities: Float[np.ndarray, "rows outcomes"],
        outcomes: Integer[np.ndarray, "#rows outcomes"],
        room: int = 1,
    ) -> "AliasRows":
        """A row with no probability at all is never used. There is `room` for at least that many rows."""
        log_width = max(1, (probabilities.shape[1] - 1).bit_length())
        width = 1 << log_width
        spare = ((0, 0), (0, (1 << log_width) - probabilities.shape[1]))
        outcome = np.pad(np.broadcast_to(outcomes, probabilities.shape), spare).ravel()
        totals = probabilities.sum(axis=1, keepdims=True)
        mass = np.where(
            totals > 0, np.pad(probabilities, spare) / np.where(totals > 0, totals, 1) * width, 1
        ).ravel()
        keep, other = _sweep(mass, np.arange(mass.size) >> log_width, np.arange(0, mass.size, width))
        # The rarer side goes below the threshold, where it keeps its relative precision.
        swap = keep > 0.5
        share = np.minimum(keep, 1 - keep).astype(np.float32).view(np.int32)
        records = np.stack(
            [share, np.where(swap, outcome[other], outcome), np.where(swap, outcome, outcome[other])], axis=1
        )
        return AliasRows(roomy(records.astype(np.int32), room * width), log_width)

    @staticmethod
    def on_device(probabilities: Float[Array, "rows outcomes"], outcomes: Nodes) -> "AliasRows":
        """As `of`, for probabilities that are traced."""
        log_width = max(1, (probabilities.shape[1] - 1).bit_length())
        width = 1 << log_width
        spare = (0, width - probabilities.shape[1])
        totals = probabilities.sum(axis=1, keepdims=True)
        mass = jnp.where(totals > 0, jnp.pad(probabilities, ((0, 0), spare)) / totals * width, 1).ravel()
        first = jnp.arange(mass.size, dtype=jnp.int32) & -width
        outcome = jnp.tile(np.pad(outcomes, spare).astype(np.int32), len(probabilities))
        return AliasRows(
            records_on_device(*swept_on_device(mass, first, first + width - 1), outcome), log_width
        )

    def pick(self, row: Counts, words: Sequence[Words], bits: RoundBits) -> Counts:
        """An outcome of each lane's row, from two words."""
        slot = row << self.log_width | (words[0] >> (32 - self.log_width)).astype(jnp.int32)
        record = bits.barrier(fetch(self.records, bits.barrier(slot)))
        return jnp.where(is_below(record, words[1]), record[:, 1], record[:, 2])


def _sweep(mass: Vector, row: Nodes, starts: Nodes) -> tuple[Vector, Nodes]:
    """Each slot's own share and its alias, for masses that average 1 in each row.

    The deficits of light slots and the excesses of heavy ones are laid end to end. A light slot is filled
    by the heavy one that lies at its beginning. A heavy one that then overdraws is refilled by the next.
    """
    is_heavy = mass >= np.minimum(1, np.maximum.reduceat(mass, starts))[row]

    def laid_out(amounts: Vector) -> Vector:
        total = np.cumsum(amounts)
        return np.asarray(total + (2 * starts - total[starts] + amounts[starts])[row])

    light = np.flatnonzero(~is_heavy)
    heavy = np.flatnonzero(is_heavy)
    keep = np.minimum(mass, 1)
    other = np.arange(mass.size)
    keep[heavy] = 1
    if light.size == 0:
        return keep, other
    light_end = laid_out(1 - keep)[light]
    light_begin = light_end - (1 - keep[light])
    heavy_end = laid_out(np.maximum(mass - 1, 0))[heavy]
    last = np.flatnonzero(np.append(np.diff(row[heavy]), 1))
    first = np.append(0, last[:-1] + 1)
    donor = np.searchsorted(heavy_end, light_begin, "right")
    other[light] = heavy[np.clip(donor, first[row[light]], last[row[light]])]
    begun = np.searchsorted(light_begin, heavy_end, "left")
    overdrawn = np.where(begun > 0, np.clip(light_end[begun - 1] - heavy_end, 0, 1), 0)
    overdrawn[last] = 0
    keep[heavy] = 1 - overdrawn
    other[heavy[:-1]] = heavy[1:]
    other[heavy[last]] = heavy[last]
    return keep, other


def swept_on_device(mass: Reals, first: Counts, last: Counts) -> tuple[Reals, Counts]:
    """As `_sweep`, in JAX. `first` and `last` bound the row of each slot, whose width is a power of two.

    The running sums are integers that wrap around, so they are exact however many rows come before.
    """
    unit = (2**30 // (last - first + 1)).astype(jnp.float32)

    def laid_out(amounts: Reals) -> tuple[Counts, Counts]:
        own = jnp.round(amounts * unit).astype(jnp.int32)
        total = jnp.cumsum(own, dtype=jnp.int32)
        end = total - (total - own)[first]
        return end - own, end

    def first_past(ends: Counts, level: Counts) -> Counts:
        def halve(bounds: tuple[Counts, Counts]) -> tuple[Counts, Counts]:
            low, high = bounds
            middle = low + ((high - low) >> 1)
            is_past = ends[middle] > level
            return jnp.where(is_past, low, jnp.minimum(middle + 1, high)), jnp.where(is_past, middle, high)

        return while_loop(lambda bounds: jnp.any(bounds[0] < bounds[1]), halve, (first, last))[0]

    light_begin, light_end = laid_out(jnp.maximum(1 - mass, 0))
    heavy_begin, heavy_end = laid_out(jnp.maximum(mass - 1, 0))
    is_heavy = heavy_end > heavy_begin
    needed_from = jnp.where(is_heavy, heavy_end, light_begin)
    other = first_past(heavy_end, jnp.minimum(needed_from, heavy_end[last] - 1))
    overdrawn = light_end[first_past(light_end, heavy_end - 1)] - heavy_end
    keep = jnp.where(is_heavy, 1 - jnp.clip(overdrawn / unit, 0, 1), jnp.minimum(mass, 1))
    return keep, other


def records_on_device(keep: Reals, other: Counts, *outcomes: Counts) -> Int32[Array, "slots _"]:
    """By slot, the threshold and then each kind of outcome below and above it, as in `AliasRows`."""
    swap = keep > 0.5
    columns = [jax.lax.bitcast_convert_type(jnp.minimum(keep, 1 - keep), jnp.int32)]
    for own in outcomes:
        columns += [jnp.where(swap, own[other], own), jnp.where(swap, own, own[other])]
    return jnp.stack(columns, axis=1)


def is_below(record: Int32[Array, "lanes _"], word: Words) -> Flags:
    return uniform(word) < jax.lax.bitcast_convert_type(record[:, 0], jnp.float32)
