"""The curves of a small dense chain with their derivatives, by repeated squaring.

The first axis of each array holds the value, and then its derivative in each parameter.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._types import Vector

Dual = Float[np.ndarray, "orders _ _"]
_TERMS = 10
_MOST_SQUARINGS = 240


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
            moved = _followed(Spread(state.waiting[:, rows], state.ended[:, rows], state.scale[rows]), power)
            state.waiting[:, rows], state.ended[:, rows], state.scale[rows] = moved
        steps = np.floor(steps / 2)
        if not (steps.any() or (to_the_end and power.scale.max(initial=-np.inf) > -50)):
            break
        power = _followed(power, power)
        if chain.mass is None and level > 12:
            _conserve(power)
        largest = np.abs(power.waiting[0]).sum(axis=1).max(initial=1e-300)
        power = Spread(power.waiting / largest, power.ended, power.scale + np.log(largest))
    return state, power.ended


def _after(begin: Dual, flows: Dual, t: Vector) -> Spread:
    """By Taylor's series, for a short time in each row."""
    size = flows.shape[1]
    total = begin
    for order in range(_TERMS, 0, -1):
        total = begin + product(total[..., :size], flows) * (t / order)[:, None]
    return Spread(total[..., :size], total[..., size:], np.zeros(t.size))


def _followed(first: Spread, then: Spread) -> Spread:
    """All rows of `then` have one scale."""
    ended = first.ended + product(first.waiting, then.ended) * np.exp(first.scale)[:, None]
    return Spread(product(first.waiting, then.waiting), ended, first.scale + then.scale[:1].sum())


def _conserve(power: Spread) -> None:
    """Rounding would act as absorption, and in a stiff chain a larger one than the true way out."""
    ended = power.ended.sum(axis=2)
    waiting = power.waiting.sum(axis=2) * np.exp(power.scale)
    excess = np.where(ended[0] < 0.5, ended + waiting - np.eye(len(ended), 1), 0) / np.maximum(
        waiting[0], 0.25
    )
    power.waiting[:] -= excess[..., None] * power.waiting[0]
