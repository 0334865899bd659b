"""From the results of a pool to its walkers, on the host, or to their tally, on the device."""

import functools
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...base.errors import InputError
from ...base.types import Reals, Stored, Tree, Words
from ...results.summary import Outcomes, Status
from ...results.tally import BINS, DIGIT, DIGITS, Tally
from ...tracing.compiler import compiler_options
from ..loop.pool import Results
from ..loop.rounds import CENSORED, LOST
from ..numbers.bits import engine_settings

_BAD_TIME = "A waiting law gave a negative or NaN time. Check its sample method."
_FEW_TARGETS = 16
_FRACTION = 29  # The bits that a float64 has beyond a float32.
# Walkers that are tallied at once, by whether the device is an accelerator.
_SLICE = {False: 2**10, True: 2**19}


def outcomes_of(results: Results, outcomes: Outcomes, max_time: float) -> Outcomes:
    """Fill `outcomes` with the first walkers of the results, and return it."""
    size = outcomes.times.size
    words = np.asarray(results)[:size]
    # In parts that stay in the cache.
    for begin in range(0, size, 2**15):
        part = words[begin : begin + 2**15]
        times, status, where = outcomes.part(begin, begin + 2**15)
        times[:] = part[:, 0].view(np.float32)
        where[:] = part[:, 2]
        status[:] = Status.REACTED
        times += part[:, 1].view(np.float32)
        if not times.min() >= 0:
            raise InputError(_BAD_TIME)
        if where.min() < 0 or times.max() > max_time:
            late = times > max_time
            lost = (where == LOST) & ~late
            status[:] = (late | (where < 0)).view(np.int8) + lost.view(np.int8)
            np.minimum(times, max_time, out=times)
            times[np.flatnonzero(lost)] = np.inf
            where |= -(status > 0).view(np.int8)
    return outcomes


def tallied(
    results: Results, size: int, targets: int, max_time: float, is_accelerator: bool
) -> Sequence[Stored]:
    """Sum the first `size` walkers on their device. The sums have one shape for any number of walkers."""
    add_up = _compiled_sums(next(iter(cast(Array, results).devices())).platform)
    with engine_settings():
        room = max(_FEW_TARGETS, 1 << targets.bit_length())
        return tuple(add_up(results, np.int32(size), _limit_words(max_time), room, _SLICE[is_accelerator]))


def tally_of(tallied: Sequence[Stored], size: int, targets: int) -> Tally:
    sums, counts, by_target, over_budget, bad = jax.device_get(tallied)
    if bad:
        raise InputError(_BAD_TIME)
    bins = np.flatnonzero(counts != 0)
    return Tally(size, int(over_budget), bins, sums[bins], by_target[:targets].astype(np.int64))


@functools.cache
def _compiled_sums(platform: str) -> Tree:
    return jax.jit(device_sums, static_argnums=(3, 4), compiler_options=compiler_options(platform, True))


def _limit_words(time: float) -> np.ndarray:
    """Return the two words of a limit on the time, as `_words` gives those of a walker."""
    bits = max(0, int(np.float64(time).view(np.int64)) - ((1023 - 127) << 52))
    return np.array([bits >> _FRACTION, bits % 2**_FRACTION], np.uint32)


def _words(high: Reals, low: Reals) -> tuple[Words, Words]:
    """Return their sum as a float64 in two words: the float32 below it, and the rest of its mantissa."""
    bits = jax.lax.bitcast_convert_type(high, jnp.int32)
    power = 127 + 23 + _FRACTION - ((bits - (low < 0)) >> 23)
    # In two factors, since one would overflow.
    for part in (power >> 1, power - (power >> 1)):
        low = jax.lax.optimization_barrier(
            low * jax.lax.bitcast_convert_type((part + 127) << 23, jnp.float32)
        )
    fraction = jnp.round(low).astype(jnp.int32)
    return (bits + (fraction >> _FRACTION)).astype(jnp.uint32), (fraction % 2**_FRACTION).astype(jnp.uint32)


def _columns(coarse: Words, fine: Words) -> Words:
    """Return a row of `Tally.sums` for each walker."""
    lower = fine % 2 ** (3 * DIGIT)
    upper = (coarse % 2**15) << 2 | fine >> 3 * DIGIT
    digits = [
        (word >> DIGIT * k) % 2**DIGIT for word, count in ((lower, 3), (upper, 2)) for k in range(count)
    ]
    columns = [jnp.ones_like(fine), *digits]
    carry = jnp.zeros_like(fine)
    for place in range(2 * DIGITS):
        for k in range(max(0, place - DIGITS + 1), min(place + 1, DIGITS)):
            carry += digits[k] * digits[place - k]
        columns.append(carry % 2**DIGIT)
        carry >>= DIGIT
    return jnp.stack(columns, axis=1)


def _with_counts(counts: Array, places: Array) -> Array:
    """Add 1 at each place. With few places a GPU's threads would all queue for the same count."""
    if counts.size > _FEW_TARGETS:
        return counts.at[places].add(1, mode="drop")
    return counts + jnp.sum(places[None] == jnp.arange(counts.size)[:, None], axis=1, dtype=jnp.int32)


def device_sums(results: Results, size: Array, limit: Words, room: int, width: int) -> tuple[Array, ...]:
    """Return the sums and counts by bin, and the walkers by target, over budget, and with a bad time."""
    width = min(width, len(results))

    def add(index: Array, totals: tuple[Array, ...]) -> tuple[Array, ...]:
        sums, by_target, over_budget, bad = totals
        first = jnp.minimum(index * width, len(results) - width)
        part = jax.lax.dynamic_slice_in_dim(results, first, width)
        walker = first + jnp.arange(width)
        real = (walker >= index * width) & (walker < size)
        how = part[:, 2]
        high, low = (jax.lax.bitcast_convert_type(part[:, k], jnp.float32) for k in range(2))
        coarse, fine = _words(jnp.abs(high), low)
        late = (coarse > limit[0]) | ((coarse == limit[0]) & (fine > limit[1]))
        early = ~late & ((coarse != limit[0]) | (fine != limit[1]))
        coarse, fine = jax.lax.optimization_barrier(
            (jnp.where(late, limit[0], coarse), jnp.where(late, limit[1], fine))
        )
        bins = (coarse >> 15).astype(jnp.int32) + BINS * (late | (how == CENSORED))
        bins = jnp.where(real & (late | (how != LOST)), bins, 2 * BINS)
        return (
            sums.at[bins].add(_columns(coarse, fine), mode="drop"),
            _with_counts(by_target, jnp.where(real & ~late & (how >= 0), how, room)),
            over_budget + jnp.sum(real & early & (how == CENSORED)),
            bad + jnp.sum(real & ~(high + low >= 0)),
        )

    none = jnp.int32(0)
    totals = jnp.zeros((2 * BINS, 1 + 3 * DIGITS), jnp.uint32), jnp.zeros(room, jnp.int32), none, none
    sums, *rest = jax.lax.fori_loop(none, -(-size // width), add, totals)
    return sums, sums[:, 0], *rest
