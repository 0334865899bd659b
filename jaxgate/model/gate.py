"""The internal state that decides whether a walker can react."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import (
    Values,
    argument,
    checked,
    divide,
    floats,
    known_value,
    matmul,
    namespace,
    non_negative,
    precise,
    require,
)
from .._errors import InputError, suggest
from .edges import check_generator
from .labels import plain

TWO_STATES = ("reactive", "non-reactive")
_MOST_STATES = 12
_MOST_SQUARINGS = 160


class Gate(eqx.Module):
    """A gate that closes at rate `alpha` and opens at rate `beta`; `from_rates` gives it more states.

    `initial` is "reactive", "non-reactive", "equilibrium" or the probability of being reactive at time 0.
    `alpha` and `beta` may be arrays, for a sweep of `ReactionTime.mean`.
    """

    _rates: Values  # [..., i, j] is the rate of i -> j, and the diagonal is 0.
    _initial: Values  # None at equilibrium.
    reactive: tuple[int, ...] = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    _two_state: bool = eqx.field(static=True)

    def __init__(self, alpha: Values, beta: Values, initial: Any = "equilibrium"):
        alpha, beta = non_negative(alpha, "alpha"), non_negative(beta, "beta")
        xp = namespace(alpha, beta)
        try:
            alpha, beta = xp.broadcast_arrays(alpha, beta)
        except (ValueError, TypeError):
            raise InputError(f"alpha and beta have unlike shapes, {alpha.shape} and {beta.shape}.") from None
        if not isinstance(initial, str) and np.ndim(initial) == 0:
            chance = checked(initial, "initial", "between 0 and 1", lambda v: (v >= 0) & (v <= 1))
            initial = [chance, 1 - chance]
        self._initial = _initial_distribution(initial, TWO_STATES)
        stays_open = (alpha == 0) & (True if self._initial is None else self._initial[1] == 0)
        message = "beta is 0, so a gate that is closed never opens. Make beta positive."
        beta = require(beta, (beta > 0) | stays_open, message)
        zero = xp.zeros_like(alpha)
        self._rates = xp.stack([xp.stack([zero, alpha], -1), xp.stack([beta, zero], -1)], -2)
        self.reactive, self.states, self._two_state = (0,), TWO_STATES, True

    @staticmethod
    def from_rates(
        generator: Values,
        reactive: Sequence[int | str],
        initial: Any = "equilibrium",
        *,
        states: Sequence[str] | None = None,
    ) -> "Gate":
        """`generator[i, j]` is the rate of i -> j, and each row sums to zero.

        `reactive` lists states, by position or by their name in `states`. `initial` is a state, a
        distribution over the states, or "equilibrium".
        """
        generator = argument(generator, "The generator")
        size = len(generator) if generator.ndim else 0
        if generator.shape != (size, size) or not 2 <= size <= _MOST_STATES:
            raise InputError(
                f"The generator must be square, with 2 to {_MOST_STATES} states, "
                f"but has shape {generator.shape}."
            )
        names = tuple(map(str, range(size) if states is None else states))
        if len(set(names)) != size or len(names) != size:
            raise InputError(f"The gate needs {size} different names for its states, not {names}.")
        listed = [reactive] if isinstance(reactive, str) or np.ndim(reactive) == 0 else reactive
        opened = tuple(sorted({_state(state, names) for state in listed}))
        if not 0 < len(opened) < size:
            raise InputError("A gate needs at least one reactive and one non-reactive state.")
        generator = checked(generator, "Each entry of the generator", "real", lambda v: v == v)
        rates = non_negative(generator * (1 - np.eye(size)), "Each rate of the gate")
        start = _initial_distribution(initial, names)
        if (known := known_value(generator)) is not None:
            jumps = known * (1 - np.eye(size))
            check_generator(np.diag(known), jumps.sum(axis=1), jumps.sum(axis=0), 1e-5)
            _check_connections(jumps, opened, start, names)
        gate = object.__new__(Gate)
        for field, value in zip(
            ("_rates", "_initial", "reactive", "states", "_two_state"), (rates, start, opened, names, False)
        ):
            object.__setattr__(gate, field, value)
        return gate

    @property
    def alpha(self) -> Values:
        return self._paper_rate(0, 1)

    @property
    def beta(self) -> Values:
        return self._paper_rate(1, 0)

    @property
    def generator(self) -> Values:
        identity = np.eye(len(self.states)).reshape((1,) * (self._rates.ndim - 2) + self._rates.shape[-2:])
        return self._rates - identity * self._rates.sum(axis=-1, keepdims=True)

    def equilibrium(self) -> Array:
        """The stationary probability of each state."""
        return _equilibrium(self)

    def initial(self) -> Array:
        """The probability of each state at time 0."""
        return self.equilibrium() if self._initial is None else floats(self._initial)

    def propagator(self, t: Values) -> Array:
        """[..., i, j] is the probability of state j at time `t`, given state i at time 0."""
        return _propagator(single(self), non_negative(t, "t"))

    @property
    def _closed(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.states)), self.reactive)

    def _paper_rate(self, source: int, target: int) -> Values:
        if not self._two_state:
            raise AttributeError("A gate made by from_rates has a generator, not alpha and beta.")
        return self._rates[..., source, target]


def single(gate: Gate | None) -> Gate:
    """One gate, not a sweep. No gate means always reactive."""
    if gate is None:
        return Gate(0.0, 1.0, "reactive")
    if not isinstance(gate, Gate):
        raise InputError(f"The gate must be a Gate or None, not {type(gate).__name__}.")
    if gate._rates.ndim > 2:
        raise InputError("This needs one alpha and one beta, not arrays. Use jax.vmap, or a loop.")
    return gate


def _state(state: Any, names: tuple[str, ...]) -> int:
    state = plain(state)
    if isinstance(state, int) and not isinstance(state, bool) and 0 <= state < len(names):
        return state
    if state not in names:
        raise InputError(
            f"{state!r} is not a state of the gate. {suggest(str(state), (*names, 'equilibrium'))}"
        )
    return names.index(state)


def _initial_distribution(initial: Any, names: tuple[str, ...]) -> Values:
    if isinstance(initial, str) and initial == "equilibrium":
        return None
    if isinstance(initial, dict):
        shares = {_state(state, names): share for state, share in initial.items()}
        initial = [shares.get(state, 0.0) for state in range(len(names))]
    if not isinstance(initial, list | tuple) and np.ndim(initial) == 0:
        return np.eye(len(names))[_state(initial, names)]
    shares = non_negative(initial, "Each initial probability")
    if shares.shape != (len(names),):
        raise InputError(
            f"The initial distribution needs {len(names)} entries, but has shape {shares.shape}."
        )
    return (
        require(shares, abs(shares.sum() - 1) < 1e-5, "The initial probabilities must sum to 1.")
        / shares.sum()
    )


def _check_connections(
    jumps: np.ndarray, reactive: tuple[int, ...], start: Values, names: tuple[str, ...]
) -> None:
    paths = np.linalg.matrix_power((jumps > 0) + np.eye(len(names)), len(names)) > 0
    if (trapped := np.flatnonzero(~paths[:, reactive].any(axis=1))).size:
        raise InputError(f"The gate can never become reactive from its state {names[trapped[0]]!r}.")
    if start is None and not paths.all(axis=0).any():
        raise InputError("This gate has more than one equilibrium. Give its initial state.")


def transition_matrix(rates: Array, t: Array) -> Array:
    """exp(Q t) by a series and squarings in which no term is negative, so small entries keep their digits."""
    size, exits = len(rates), rates.sum(axis=1)
    fastest = jax.lax.stop_gradient(jnp.max(exits))
    halvings = jnp.clip(
        jnp.ceil(jnp.log2(jax.lax.stop_gradient(fastest * t) + 1e-30)) + 1, 0, _MOST_SQUARINGS
    )
    step = (rates + jnp.diag(fastest - exits)) * (t * 0.5**halvings)
    series = jax.lax.fori_loop(
        0, 16 + size, lambda k, total: jnp.eye(size) + matmul(step, total) / (16 + size - k), jnp.eye(size)
    )
    return _squared(series, halvings)


def _squared(matrix: Array, times: Values) -> Array:
    """A stochastic matrix to the power 2^times. Its rows are scaled to 1 anew, so errors do not grow."""

    def normalised(p: Array) -> Array:
        return p / p.sum(axis=1, keepdims=True)

    return jax.lax.fori_loop(
        0, _MOST_SQUARINGS, lambda k, p: jnp.where(k < times, normalised(matmul(p, p)), p), normalised(matrix)
    )


@precise
def _propagator(gate: Gate, t: Values) -> Array:
    rates, t = floats(gate._rates), floats(t)
    if not gate._two_state:
        return jax.vmap(transition_matrix, (None, 0))(rates, t.ravel()).reshape(*t.shape, *rates.shape)
    decay, lead = -rates.sum() * t[..., None, None], (None,) * t.ndim
    return jnp.exp(decay) * jnp.eye(2)[lead] - jnp.expm1(decay) * gate.equilibrium()[(*lead, None)]


@precise
def _equilibrium(gate: Gate) -> Array:
    rates = floats(gate._rates)
    if gate._two_state:
        alpha, beta = rates[..., 0, 1], rates[..., 1, 0]
        return jnp.stack(
            [jnp.where(alpha + beta == 0, 1, divide(beta, alpha + beta)), divide(alpha, alpha + beta)], -1
        )
    # Squaring, unlike a linear solve, copes with stiff gates and with states that are left for good.
    exits = rates.sum(axis=1)
    return _squared(rates + jnp.diag(2 * jnp.max(exits) - exits), _MOST_SQUARINGS)[0]
