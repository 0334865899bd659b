"""The early curves of a sparse chain, by uniformisation in JAX (Jensen, 1953).

The chain jumps or stays at each tick of a Poisson clock, and a curve is a Poisson mixture over the number of
ticks. No term is negative, and each number has an exponent of its own, so a probability of 1e-200 keeps its
digits and its derivatives in float32. The cost is in proportion to the time.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, Integer

from ..base.types import Flags, Reals, Stored
from ..tracing.arrays import epsilon, safe_log, scan_while, stop_gradient, summed_by
from ..tracing.meshes import scan

Times = Float[Array, " times"]
ByState = Float[Array, " states"]

_TICKS_A_GROUP = 64  # Reverse mode keeps the state before each group, and after each tick of one group.
_GROUPS = 64
_LOG_ZERO = -1e30  # The exponent of a number that nothing has added to yet.
_CLOCK_MARGIN = 1.25  # The fastest state then stays at one tick in five, which is no small difference.
_LOG_TRUNCATION = np.log(1e-9)


class Edges(NamedTuple):
    """The transitions of a chain. Its exits are states that none leaves."""

    sources: Integer[Stored, " edges"]
    destinations: Integer[Stored, " edges"]
    rates: Float[Array, " edges"]


class _Scaled(NamedTuple):
    """The number mantissa * exp(exponent). Only the mantissa has a derivative."""

    mantissa: Reals
    exponent: Reals

    def log(self) -> Reals:
        return safe_log(self.mantissa) + self.exponent


class _Progress(NamedTuple):
    states: _Scaled  # The probability of each state after the ticks so far.
    sums: _Scaled  # By time.
    ticks: Reals


def log_curves(
    edges: Edges, initial: ByState, counted: ByState, t: Times, is_cumulative: Bool[Stored, " times"]
) -> tuple[Times, Times]:
    """Return the logarithms of a curve and of its absolute error, which is infinite at times out of reach.

    `counted` is 1 on the exits that count as a reaction. The curve is the density of the time until one of
    them, or its distribution function where `is_cumulative`.
    """
    size = initial.size
    totals = summed_by(edges.sources, edges.rates, size)
    clock = stop_gradient(_CLOCK_MARGIN * jnp.max(totals))
    clock = jnp.where(clock > 0, clock, 1)
    is_wanted = (t > 0) & (clock * t < _GROUPS * _TICKS_A_GROUP / 2)
    mean_ticks = jnp.where(is_wanted, clock * t, 1)

    # One tick also sums what is read out, into two more places: the flux into the exits, and their content.
    each = jnp.arange(size)
    sources = jnp.concatenate([edges.sources, each, each, each])
    places = jnp.concatenate([edges.destinations, each, jnp.full(size, size), jnp.full(size, size + 1)])
    jumps = edges.rates / clock
    reacting = summed_by(edges.sources, jumps * counted[edges.destinations], size)
    factors = jnp.concatenate([jumps, 1 - totals / clock, reacting, counted])
    # A state from which nothing is read must not lend its exponent to the sum.
    is_term = jnp.concatenate([jnp.ones(jumps.size + size, bool), _may_react(edges, counted), counted > 0])

    def tick(states: _Scaled, _: None) -> tuple[_Scaled, _Scaled]:
        exponents = jnp.where(is_term, states.exponent[sources], _LOG_ZERO)
        after = _sums(_Scaled(states.mantissa[sources] * factors, exponents), places, size + 2)
        return _Scaled(*(part[:size] for part in after)), _Scaled(*(part[size:] for part in after))

    def add_group(progress: _Progress, _: Array) -> _Progress:
        states, read = scan(tick, progress.states, length=_TICKS_A_GROUP)
        column = jnp.asarray(is_cumulative, int)
        ticks = progress.ticks + jnp.arange(_TICKS_A_GROUP)
        log_weights = _log_poisson(ticks[:, None], mean_ticks[None])
        fixed = stop_gradient(log_weights)
        mantissas = jnp.vstack(
            [progress.sums.mantissa, read.mantissa[:, column] * jnp.exp(log_weights - fixed)]
        )
        exponents = jnp.vstack([progress.sums.exponent, read.exponent[:, column] + fixed])
        times = jnp.tile(jnp.arange(t.size), _TICKS_A_GROUP + 1)
        sums = _sums(_Scaled(mantissas.ravel(), exponents.ravel()), times, t.size)
        return _Progress(states, sums, progress.ticks + _TICKS_A_GROUP)

    def log_left_out(progress: _Progress) -> Times:
        """Bound the terms to come: each is at most its weight, and past twice the mean those halve."""
        ticks = progress.ticks
        return jnp.where(ticks >= 2 * mean_ticks, _log_poisson(ticks, mean_ticks) + np.log(2), 0)

    def unfinished(progress: _Progress, _: Array) -> Flags:
        return jnp.any(is_wanted & (log_left_out(progress) > progress.sums.log() + _LOG_TRUNCATION))

    begun = _Scaled(initial, jnp.zeros(size))
    nothing = _Scaled(jnp.zeros_like(mean_ticks), jnp.full_like(mean_ticks, _LOG_ZERO))
    progress = scan_while(
        unfinished, add_group, _Progress(begun, nothing, jnp.zeros(())), jnp.arange(_GROUPS)
    )

    value = progress.sums.log()
    # The Poisson weights are differences of terms as large as n log n.
    rounding = value + jnp.log(epsilon() * (64 + progress.ticks * jnp.log1p(progress.ticks) + jnp.abs(value)))
    error = jnp.fmax(log_left_out(progress), rounding)
    log_unit = jnp.where(is_cumulative, 0, jnp.log(clock))
    return value + log_unit, stop_gradient(jnp.where(is_wanted, error + log_unit, jnp.inf))


def _may_react(edges: Edges, counted: ByState) -> Bool[Array, " states"]:
    """Mark the states with an edge to an exit that counts, even if its rate is 0."""
    return jnp.zeros(counted.size).at[edges.sources].max(counted[edges.destinations]) > 0


def _log_poisson(count: Reals, mean: Reals) -> Reals:
    return count * jnp.log(mean) - mean - gammaln(count + 1)


def _sums(terms: _Scaled, places: Integer[Array, " terms"], size: int) -> _Scaled:
    """Add up the `terms` at each of `size` places, in units of the largest one there.

    A term of 0 may have a derivative, as behind a rate of 0. So a sum of such terms keeps their exponent.
    """
    heights = jnp.stack([stop_gradient(terms).log(), terms.exponent], axis=1)
    largest, of_zeros = jnp.maximum(jax.ops.segment_max(heights, places, size), _LOG_ZERO).T
    exponent = jnp.where(largest > _LOG_ZERO, largest, of_zeros)
    # Only a term of 0 can be so far above its sum, and the limit keeps it from becoming 0 times infinity.
    shifts = jnp.minimum(terms.exponent - exponent[places], np.log(np.finfo(exponent.dtype).max) - 1)
    return _Scaled(jax.ops.segment_sum(terms.mantissa * jnp.exp(shifts), places, size), exponent)
