"""Alias tables: one of many outcomes in constant time, from one record.

A row is padded to a power of two, so that one word can say both where it begins and how wide it is:
`first slot << 5 | log2(width)`.
"""

import os
from collections.abc import Callable, Sequence
from concurrent import futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array

from .._errors import InputError
from ..laws.variates import uniform

CODE_BITS, CODE_MASK = 5, 31
_CHUNK = 2**16
# On a CPU it ends a loop of XLA's, so that what comes before a gather stays vectorised.
Settle = Callable[[Any], Any]


def log_widths(indptr: np.ndarray) -> np.ndarray:
    return np.frexp(np.maximum(np.diff(indptr), 1) - 1)[1].astype(np.int64)


def row_words(indptr: np.ndarray) -> np.ndarray:
    """The word of each row. Slot 0 is kept for lanes that are not moving."""
    codes = log_widths(indptr)
    ends = 1 + np.cumsum(1 << codes)
    if ends[-1] >= 2 ** (32 - CODE_BITS):
        raise InputError("The network is too large to simulate: the limit is about 7e7 directed edges.")
    return ((ends - (1 << codes)) << CODE_BITS | codes).astype(np.uint32)


def records(chances: sp.csr_array, outcomes: np.ndarray, extras: np.ndarray, fine: bool) -> np.ndarray:
    """By slot: the threshold, the outcome below it, the outcome above it, and the row's extra word."""
    indptr, widths = chances.indptr, 1 << log_widths(chances.indptr)
    bounds = np.append(0, np.cumsum(widths))
    # Few distinct sizes, so that other networks share the compiled code.
    slots = int(bounds[-1]) + 1
    grain = 1 << max(13, slots.bit_length() - 3)
    table = np.zeros((-(-slots // grain) * grain, 4), np.uint32)
    cuts = np.unique(np.append(np.searchsorted(bounds, np.arange(0, bounds[-1], _CHUNK)), widths.size))

    def fill(begin: int, end: int) -> None:
        starts, entries = bounds[begin:end] - bounds[begin], slice(indptr[begin], indptr[end])
        row = np.repeat(np.arange(end - begin), widths[begin:end])
        place = np.arange(entries.start, entries.stop) + np.repeat(
            starts - indptr[begin:end], np.diff(indptr[begin : end + 1])
        )
        mass, outcome = np.zeros(row.size), np.zeros(row.size, np.uint32)
        mass[place], outcome[place] = chances.data[entries], outcomes[chances.indices[entries]]
        mass *= (widths[begin:end] / np.add.reduceat(mass, starts))[row]
        keep, other = _sweep(mass, row, starts)
        # The rarer side goes below the threshold, where it keeps its relative precision.
        swap = keep > 0.5
        below, above = np.where(swap, outcome[other], outcome), np.where(swap, outcome, outcome[other])
        share = np.minimum(keep, 1 - keep)
        threshold = share.astype(np.float32).view(np.uint32) if fine else np.rint(share * 2.0**32)
        part = table[1 + bounds[begin] : 1 + bounds[end]]
        part[:, 0], part[:, 1], part[:, 2], part[:, 3] = threshold, below, above, extras[begin:end][row]

    with futures.ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as threads:
        list(threads.map(fill, cuts, cuts[1:]))
    return table


def _sweep(mass: np.ndarray, row: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each slot's own share and its alias, for masses that average 1 in each row.

    The deficits of light slots and the excesses of heavy ones are laid end to end. A light slot is filled
    by the heavy one that lies at its beginning. A heavy one that then overdraws is refilled by the next.
    """
    is_heavy = mass >= np.minimum(1, np.maximum.reduceat(mass, starts))[row]

    def laid_out(amounts: np.ndarray) -> np.ndarray:
        total = np.cumsum(amounts)
        return total + (2 * starts - total[starts] + amounts[starts])[row]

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


def pick(
    table: Array, row: Array, moving: Array, words: Sequence[Array], fine: bool, settle: Settle
) -> tuple[Array, Array]:
    """An outcome of each lane's row, and the row's extra word, which is 0 for a lane that is not moving."""
    code = row & CODE_MASK
    slot = jnp.where(moving, (row >> CODE_BITS) + (words[0] >> (32 - code)), 0)
    record = table.at[settle(slot.astype(jnp.int32))].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
    # The bits that did not choose the slot choose the side.
    rest = words[0] << code
    if fine:
        step = (np.uint32(1) << code).astype(jnp.float32)
        position = (rest.astype(jnp.float32) + uniform(words[1]) * step) * np.float32(2.0**-32)
        below = position < jax.lax.bitcast_convert_type(record[:, 0], jnp.float32)
    else:
        below = rest < record[:, 0]
    return jnp.where(below, record[:, 1], record[:, 2]), record[:, 3]
