"""Scaling and squaring on the host (Moler and Van Loan, SIAM Review 45, 2003). `squaring.py` has it in JAX.

The first axis of each array holds the value, and then its derivative in each parameter, if there are any.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..base.types import Nodes, Vector

Dual = Float[np.ndarray, "orders _ _"]
_TERMS = 10
_MOST_SQUARINGS = 240
_HARMLESS_SQUARINGS = 12  # Their rounding adds up to about 1e-12.
# The logarithm of the probability that may still be under way when the ends are read.
_LOG_UNDER_WAY = -50.0


class Linear(NamedTuple):
    """A chain, or its projection on a few vectors."""

    flows: Float[np.ndarray, "orders states states+ends"]  # The generator, and the rates into each end.
    begin: Float[np.ndarray, "orders 1 states+ends"]
    mass: Vector | None  # The probability that each coordinate stands for. None for a chain's own states.


class Spread(NamedTuple):
    """Where walkers are. Those still on their way count exp(scale) times, so that no tail underflows."""

    waiting: Float[np.ndarray, "orders rows states"]
    ended: Float[np.ndarray, "orders rows ends"]
    scale: Vector

    @staticmethod
    def of(table: Dual, states: int) -> "Spread":
        """From probabilities of the states, and then of the ends."""
        return Spread(table[..., :states], table[..., states:], np.zeros(table.shape[1]))

    def rows(self, chosen: Nodes | slice) -> "Spread":
        return Spread(self.waiting[:, chosen], self.ended[:, chosen], self.scale[chosen])


def product(left: Dual, right: Dual) -> Dual:
    orders, rows, inner = left.shape
    result = (left.reshape(orders * rows, inner) @ right[0]).reshape(orders, rows, right.shape[2])
    result[1:] += left[0] @ right[1:]
    return np.asarray(result)


def propagate(chain: Linear, t: Vector, to_the_end: bool) -> tuple[Spread, Dual]:
    """The spread at each finite time. With `to_the_end`, also the probability of each end from each state."""
    orders, size, width = chain.flows.shape
    # A power of two, so that each time is exactly some steps and a remainder.
    step = 2.0 ** -np.ceil(np.log2(8 * np.abs(chain.flows[0]).sum(axis=1).max(initial=1e-300) / 2))
    steps = np.floor(t / step)
    identity = np.zeros((orders, size, width))
    identity[0, :, :size] = np.eye(size)
    if not steps.max(initial=0) < 2.0**_MOST_SQUARINGS:
        raise FloatingPointError
    power = _after(identity, chain.flows, np.full(size, step))
    state = _after(np.repeat(chain.begin, t.size, axis=1), chain.flows, t - steps * step)
    for level in range(_MOST_SQUARINGS):
        rows = np.flatnonzero(steps % 2)
        if rows.size:
            state.waiting[:, rows], state.ended[:, rows], state.scale[rows] = followed(
                state.rows(rows), power
            )
        steps = np.floor(steps / 2)
        if not (steps.any() or (to_the_end and power.scale.max(initial=-np.inf) > _LOG_UNDER_WAY)):
            break
        power = squared(power, conserve=chain.mass is None and level > _HARMLESS_SQUARINGS)
    return state, power.ended


def exponential_series(
    begin: np.ndarray, apply: Callable[[np.ndarray], np.ndarray], t: np.ndarray | float, terms: int
) -> np.ndarray:
    """exp(t A) applied to `begin`, for a short time, where `apply` applies A."""
    total = begin
    for order in range(terms, 0, -1):
        total = apply(total)
        total *= t / order
        total += begin
    return total


def followed(first: Spread, then: Spread) -> Spread:
    """Where the walkers of `first` are after the propagator `then`, all of whose rows have one scale."""
    ended = first.ended + product(first.waiting, then.ended) * np.exp(first.scale)[:, None]
    return Spread(product(first.waiting, then.waiting), ended, first.scale + then.scale[:1].sum())


def squared(power: Spread, conserve: bool) -> Spread:
    """The propagator over twice the time. With `conserve`, its rows are made to sum to 1."""
    waiting, ended, scale = power = followed(power, power)
    if conserve:
        _conserve(power)
    largest = np.abs(waiting[0]).sum(axis=1).max(initial=1e-300)
    waiting /= largest
    return Spread(waiting, ended, scale + np.log(largest))


def _after(begin: Dual, flows: Dual, t: Vector) -> Spread:
    size = flows.shape[1]
    total = exponential_series(begin, lambda rows: product(rows[..., :size], flows), t[:, None], _TERMS)
    return Spread.of(total, size)


def _conserve(power: Spread) -> None:
    """Rounding would act as absorption, and in a stiff chain a larger one than the true way out.

    While little has ended, what is left is known best as 1 minus that.
    """
    ended = power.ended.sum(axis=2)
    waiting = power.waiting.sum(axis=2) * np.exp(power.scale)
    one = np.eye(len(ended), 1)  # With derivatives of 0.
    excess = np.where(ended[0] < 0.5, ended + waiting - one, 0) / np.maximum(waiting[0], 0.25)
    power.waiting[1:] -= excess[1:, :, None] * power.waiting[0]
    power.waiting[0] *= 1 - excess[0, :, None]
