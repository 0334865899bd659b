"""Scaling and squaring for a generator whose entries may have any sign (Moler and Van Loan, SIAM Review 45,
2003).

The same lines run in NumPy, which compiles nothing, and in JAX, which differentiates them in forward mode.
`squaring.py` has the form for reverse mode, which takes only true chains and costs twice as much to compile.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Integer

from ..base.types import Matrix, Nodes, Scalar, Stored
from ..tracing.arrays import namespace, stop_gradient
from ..tracing.meshes import while_loop

Carry = TypeVar("Carry")
Table = Float[Stored, "_ _"]
Count = Integer[Stored, ""] | int
Flag = Bool[Stored, ""] | bool

# Over a step of this many reciprocal norms of the generator, so many terms of the series leave under 1e-14.
_STEP = 0.25
_TERMS = 10
_MOST_SQUARINGS = 240  # They span 72 decades, which is more than any search tries.
LOG_UNDER_WAY = -50.0  # A probability with a smaller logarithm is lost in the rounding of any sum.
_TINY = 1e-300  # It stands for a norm of 0, by which nothing can be divided.


class SmallChain(NamedTuple):
    """A chain as a dense matrix, in its own states or in the coordinates of a projection."""

    flows: Float[Stored, "coordinates coordinates+ends"]  # The generator, and the rates into each end.
    begin: Float[Stored, " coordinates+ends"]
    mass: Float[Stored, " coordinates"]  # The probability that each coordinate stands for.
    is_used: Bool[Stored, " coordinates"]  # The other coordinates only pad the arrays.
    has_own_states: Flag


class Spread(NamedTuple):
    """Where the walkers of each row are. Those under way count exp(scale) times, so no tail underflows."""

    waiting: Table
    ended: Table
    scale: Float[Stored, " _"]

    @staticmethod
    def of(table: Table, states: int) -> "Spread":
        """Split a table that has the probabilities of the states, and then those of the ends."""
        return Spread(table[:, :states], table[:, states:], namespace(table).zeros(len(table)))

    def rows(self, chosen: Nodes | slice) -> "Spread":
        return Spread(self.waiting[chosen], self.ended[chosen], self.scale[chosen])


class _Series(NamedTuple):
    term: Table  # The latest one, from each coordinate and then from the start.
    weights: Table  # By time, the power of its share that belongs to that term.
    power: Table
    walkers: Table


class _Digits(NamedTuple):
    level: Count
    power: Spread  # The propagator over 2^level steps.
    walkers: Spread  # By time.
    steps: Float[Stored, " times"]  # Those that are left, in units of 2^level.


def propagate(chain: SmallChain, t: Float[Stored, " times"], to_the_end: Flag) -> tuple[Spread, Table]:
    """Return the spread at each finite time, and the probability of each end from each coordinate.

    The second is right only with `to_the_end`. The scale is NaN at a time that is out of reach.
    """
    xp = namespace(chain, t)
    norm = stop_gradient(xp.abs(chain.flows).sum(axis=1).max(initial=_TINY))
    # A power of two, so that each time is exactly some steps and a remainder.
    step = 2.0 ** xp.floor(xp.log2(_STEP / norm))
    steps = xp.floor(t / step)
    is_in_reach = steps < 2.0**_MOST_SQUARINGS

    power, walkers = _first_step(chain, step, t / step - steps)

    def goes_on(now: _Digits) -> Flag:
        is_under_way = now.power.scale[0] > LOG_UNDER_WAY
        is_wanted: Flag = (now.steps > 0).any() | (to_the_end & is_under_way)
        return is_wanted & (now.level < _MOST_SQUARINGS)

    def take_a_digit(now: _Digits) -> _Digits:
        halves = xp.floor(now.steps / 2)
        is_odd = now.steps > 2 * halves
        moved = followed(now.walkers, now.power)
        walkers = Spread(
            xp.where(is_odd[:, None], moved.waiting, now.walkers.waiting),
            xp.where(is_odd[:, None], moved.ended, now.walkers.ended),
            xp.where(is_odd, moved.scale, now.walkers.scale),
        )
        return _Digits(now.level + 1, squared(now.power, chain.has_own_states), walkers, halves)

    last = looped(xp, goes_on, take_a_digit, _Digits(0, power, walkers, xp.where(is_in_reach, steps, 0)))
    return last.walkers._replace(scale=xp.where(is_in_reach, last.walkers.scale, np.nan)), last.power.ended


def _first_step(chain: SmallChain, step: Scalar, shares: Float[Stored, " times"]) -> tuple[Spread, Spread]:
    """Return the propagator over one step, and the walkers after these shares of it, by Taylor's series."""
    xp = namespace(chain)
    size, width = chain.flows.shape

    def add_a_term(done: Count, now: _Series) -> _Series:
        term = now.term[:, :size] @ chain.flows * (step / (done + 1))
        weights = now.weights * shares[:, None]
        return _Series(term, weights, now.power + term[:-1], now.walkers + weights * term[-1:])

    identity = xp.eye(size, width) * chain.is_used[:, None]
    ones = xp.ones((shares.size, 1))
    first = _Series(xp.vstack([identity, chain.begin]), ones, identity, ones * chain.begin[None])
    series = repeated(xp, _TERMS, add_a_term, first)
    return Spread.of(series.power, size), Spread.of(series.walkers, size)


def exponential_series(begin: Matrix, apply: Callable[[Matrix], Matrix], t: float, terms: int) -> Matrix:
    """Return exp(t A) applied to `begin`, for a short time, where `apply` applies a sparse A on the host."""
    total = begin
    for order in range(terms, 0, -1):
        total = apply(total)
        total *= t / order
        total += begin
    return total


def followed(first: Spread, then: Spread) -> Spread:
    """Return where the walkers of `first` are after the propagator `then`, whose rows have one scale."""
    xp = namespace(first.waiting)
    ended = first.ended + first.waiting @ then.ended * xp.exp(first.scale)[:, None]
    return Spread(first.waiting @ then.waiting, ended, first.scale + then.scale[0])


def squared(power: Spread, conserve: Flag) -> Spread:
    """Return the propagator over twice the time. With `conserve`, its rows are made to sum to 1."""
    xp = namespace(power.waiting)
    power = followed(power, power)
    largest = stop_gradient(xp.abs(power.waiting).sum(axis=1).max(initial=_TINY))
    factors = xp.where(conserve, _conserving_factors(power), 1) / largest
    return Spread(power.waiting * factors[:, None], power.ended, power.scale + xp.log(largest))


def _conserving_factors(power: Spread) -> Float[Stored, " _"]:
    """Return the factor on the walkers under way with which each row sums to 1.

    Rounding would act as a way out, and in a stiff chain a faster one than the true exits. While little has
    ended, what is under way is known best as 1 minus that.
    """
    xp = namespace(power.waiting)
    ended = power.ended.sum(axis=1)
    waiting = power.waiting.sum(axis=1) * xp.exp(power.scale)
    factors: Stored = xp.where(ended < 0.5, (1 - ended) / xp.maximum(waiting, 0.25), 1)
    return factors


def looped(
    xp: ModuleType, goes_on: Callable[[Carry], Flag], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Apply `step` while `goes_on`: in Python for NumPy, and as one compiled loop for JAX."""
    if xp is not np:
        return while_loop(lambda now: xp.asarray(goes_on(now)), step, carry)
    while goes_on(carry):
        carry = step(carry)
    return carry


def repeated(xp: ModuleType, count: int, step: Callable[[Count, Carry], Carry], carry: Carry) -> Carry:
    """Apply `step` so many times. It is also given the number of steps before it."""
    return looped(xp, lambda now: now[0] < count, lambda now: (now[0] + 1, step(*now)), (0, carry))[1]
