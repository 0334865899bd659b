"""The gate, drawn only on the target and from its exact propagator, so its speed costs nothing.

A lane's gate is the closed state in which it was last seen, or -1 before the first visit.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from .._arrays import Values
from .._errors import InputError
from ..laws.variates import Words, chance, fine_exponential, uniform
from ..model.gate import Gate
from .alias import Settle
from .clock import END_OF_TIME


class TwoStates(eqx.Module):
    beta: Values
    relaxation: Values
    equilibrium: Values
    initial: Values
    words: ClassVar[int] = 2

    def arrive(self, gate: Array, elapsed: Array, words: Words) -> tuple[Array, Array]:
        """Whether it is open after `elapsed`, and its state if not."""
        kept, forgotten = jnp.exp(-self.relaxation * elapsed), -jnp.expm1(-self.relaxation * elapsed)
        opened = jnp.where(gate < 0, self.initial[0], 0) * kept + self.equilibrium[0] * forgotten
        closed = jnp.where(gate < 0, self.initial[1], 1) * kept + self.equilibrium[1] * forgotten
        return chance(words[0], opened, closed), jnp.zeros_like(gate)

    def wait(self, gate: Array, dwell: Array, words: Words, settle: Settle) -> tuple[Array, Array, Array]:
        """Whether a closed gate opens within `dwell`, when it does, and its state if it does not."""
        opening = fine_exponential(words[1]) / self.beta
        return opening < dwell, opening, gate


class ManyStates(eqx.Module):
    """A time is a sum of powers of two, so its propagator is a product of a few tabulated matrices.

    The closed states come first. In `absorbing`, one last state stands for "has opened".
    """

    spans: Values  # Powers of two, falling.
    propagators: Values
    absorbing: Values
    initial: Values
    words: ClassVar[int] = 4

    def arrive(self, gate: Array, elapsed: Array, words: Words) -> tuple[Array, Array]:
        def advance(
            carry: tuple[Array, Array], level: tuple[Array, Array]
        ) -> tuple[tuple[Array, Array], None]:
            (shares, left), (span, matrix) = carry, level
            fits = left >= span
            return (
                jnp.where(fits[None], _times(shares, matrix), shares),
                jnp.where(fits, left - span, left),
            ), None

        shares = jnp.where(gate[None] < 0, self.initial[:, None], _certainly(gate, len(self.initial)))
        (shares, _), _ = jax.lax.scan(advance, (shares, elapsed), (self.spans, self.propagators))
        closed = self.absorbing.shape[1] - 1
        return chance(words[0], sum(shares[closed:]), sum(shares[:closed])), _choose(
            shares[:closed], words[1]
        )

    def wait(self, gate: Array, dwell: Array, words: Words, settle: Settle) -> tuple[Array, Array, Array]:
        # Bisection for the time at which the chance of having opened passes a uniform number.
        level_low, level_high = settle((uniform(words[2]), uniform(~words[2])))

        def advance(carry: Values, level: tuple[Array, Array]) -> tuple[Values, None]:
            (shares, left, time, opened), (span, matrix) = carry, level
            later = settle(_times(shares, matrix))
            fits, passes = (
                left >= span,
                settle(jnp.where(later[-1] < 0.5, level_low < later[-1], level_high >= sum(later[:-1]))),
            )
            goes = settle(fits & ~passes)
            shares = jnp.where(goes[None], later, shares)
            return (
                shares,
                jnp.where(goes, left - span, left),
                jnp.where(goes, time + span, time),
                opened | (fits & passes),
            ), None

        start = (
            _certainly(gate, self.absorbing.shape[1]),
            dwell,
            jnp.zeros_like(dwell),
            jnp.zeros(dwell.shape, bool),
        )
        (shares, _, time, opened), _ = jax.lax.scan(advance, start, (self.spans, self.absorbing))
        return opened, time, _choose(shares[:-1], words[3])


def _certainly(state: Array, states: int) -> Array:
    return (jnp.arange(states)[:, None] == state[None]).astype(jnp.float32)


def _times(shares: Array, matrix: Array) -> Array:
    # Written out, so that the order of the sum does not depend on the number of lanes.
    return sum(matrix[state][:, None] * shares[state][None] for state in range(len(matrix)))  # type: ignore[return-value]


def _choose(shares: Array, word: Array) -> Array:
    level, state = uniform(word) * sum(shares), jnp.zeros(word.shape, jnp.int32)
    for share in shares[:-1]:
        level -= share
        state += level > 0
    return state


def tabulated(gate: Gate) -> TwoStates | ManyStates:
    rates = np.asarray(gate._rates, float)
    if rates.any() and not 1e-30 <= rates[rates > 0].min() <= rates.max() <= 1e30:
        raise InputError("A simulation needs gate rates between 1e-30 and 1e30. Change the unit of time.")
    if gate._two_state:
        alpha, beta = rates[0, 1], rates[1, 0] or 1.0
        equilibrium = np.array([beta, alpha]) / (alpha + beta)
        parts = (beta, alpha + beta, equilibrium, equilibrium if gate._initial is None else gate._initial)
        return TwoStates(*(np.asarray(part, np.float32) for part in parts))
    order, closed = np.append(gate._closed, gate.reactive), gate._closed.size
    rates = rates[order][:, order]
    absorbing = np.pad(rates[:closed, :closed], (0, 1))
    absorbing[:closed, -1] = rates[:closed, closed:].sum(axis=1)
    # From far below the fastest flip up to where nothing changes any more.
    span = 2.0 ** np.floor(np.log2(2.0**-30 / rates.sum(axis=1).max()))
    levels = [(span, *(scipy.linalg.expm((q - np.diag(q.sum(axis=1))) * span) for q in (rates, absorbing)))]
    while len(levels) % 16 or not (_has_settled(levels, rates) or levels[-1][0] > END_OF_TIME):
        span, *matrices = levels[-1]
        squares = [matrix @ matrix for matrix in matrices]
        levels.append((2 * span, *(square / square.sum(axis=1, keepdims=True) for square in squares)))
    spans, propagators, absorbed = (np.array(part[::-1]) for part in zip(*levels))
    initial = propagators[0, 0] if gate._initial is None else np.asarray(gate._initial)[order]
    with np.errstate(over="ignore"):
        return ManyStates(*(part.astype(np.float32) for part in (spans, propagators, absorbed, initial)))


def _has_settled(levels: list, rates: np.ndarray) -> bool:
    (_, before, _), (span, after, absorbed) = levels[-2:]
    steady = np.allclose(before, after, rtol=1e-9, atol=1e-20) and absorbed[:, :-1].max() < 1e-20
    return bool(steady and span * rates[rates > 0].min() > 64)
