"""A gate as the engine and the theory need it: a Markov chain with reactive and non-reactive states."""

from typing import ClassVar, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from ..base.errors import InputError
from ..base.types import Nodes, Parameter, Reals, Stored, Vector
from ..inputs.checks import non_negative, require
from ..inputs.labels import Labels
from ..markov import squaring
from ..markov.elimination import stationary
from ..markov.squaring import Square
from ..tracing.arrays import divide, floats, is_traced, known_value, namespace, replaced
from ..tracing.compiling import precise
from ..tracing.trees import Constrained, Deferred, Internal
from .states import TWO_STATES


class Reachable(NamedTuple):
    """The states of a gate that can be entered, and the flips between them."""

    states: Nodes
    rates: Float[Stored, "*nodes used used"]  # See `Kinetics.by_node`.
    initial: Float[Stored, "*nodes used"]
    can_flip: Bool[np.ndarray, "used used"]


class Kinetics(Internal, Constrained, Deferred):
    """A gate that flips at constant rates, wherever the walker is. `gate_kinds.py` has the other kinds."""

    # Whether it flips in the same way whatever the walker does. The paper's equations rest on that.
    is_independent: ClassVar[bool] = True

    flip_rates: Float[Stored, "*sweep pairs"]  # The generator without its diagonal, row by row.
    initial_weights: Float[Stored, " states"] | None  # None at equilibrium, or in one known state.
    initial_state: int | None = eqx.field(static=True)
    reactive: tuple[int, ...] = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    two_state: bool = eqx.field(static=True)  # Whether it was given as alpha and beta.

    @property
    def rates(self) -> Float[Stored, "*sweep states states"]:
        """[i, j] is the rate of i -> j, and the diagonal is 0."""
        flips = self.flip_rates
        apart = ~np.eye(len(self.states), dtype=bool)
        place = np.maximum(np.cumsum(apart) - 1, 0).reshape(apart.shape)
        apart = apart.reshape((1,) * (flips.ndim - 1) + apart.shape)
        return cast(Stored, namespace(flips).where(apart, flips[..., place], 0))

    @property
    def start(self) -> Float[Stored, " states"] | None:
        """The initial distribution, or None at equilibrium."""
        if self.initial_state is not None:
            return np.asarray(np.eye(len(self.states))[self.initial_state])
        weights = self.initial_weights
        return None if weights is None else weights / weights.sum()

    def changed(self, rates: Parameter | None = None, start: Parameter | None = None) -> "Kinetics":
        """With another matrix of `rates`, or another initial distribution."""
        flips = self.flip_rates if rates is None else off_diagonal(rates)
        initial = (self.initial_weights, self.initial_state) if start is None else (start, None)
        return Kinetics(flips, *initial, self.reactive, self.states, self.two_state)

    def _for_compilation(self) -> "Kinetics":
        # Then one program serves every initial state.
        return self.changed(start=self.start)

    def in_range(self) -> "Kinetics":
        """Return a copy, or raise if a rate or an initial probability is out of range."""
        name = "Each of alpha and beta" if self.two_state else "Each rate of the gate"
        flips = non_negative(self.flip_rates, name)
        weights = self.initial_weights
        if weights is not None:
            weights = non_negative(weights, "Each initial probability")
            weights = require(weights, weights.sum() > 0, "The initial probabilities must not all be 0.")
        return Kinetics(flips, weights, self.initial_state, self.reactive, self.states, self.two_state)

    def _checked(self) -> "Kinetics":
        gate = self.in_range()
        flips = gate.flip_rates
        start = gate.start
        if self.two_state:
            stays_open = (flips[..., 0] == 0) & (True if start is None else start[1] == 0)
            message = "beta is 0, so a gate that is closed never opens. Make beta positive."
            guarded = require(flips, (flips[..., 1] > 0) | stays_open, message)
            return gate if guarded is flips else replaced(gate, flip_rates=guarded)
        rates = known_value(gate.rates)
        if rates is not None:
            _check_connections(rates, self.reactive, start is None, self.states)
        return gate

    @property
    def closed(self) -> Nodes:
        return np.array([state for state in range(len(self.states)) if state not in self.reactive], int)

    def reactive_on(self) -> Bool[np.ndarray, "#targets states"]:
        """Whether each state can react on each target. One row stands for all."""
        return np.array([[state in self.reactive for state in range(len(self.states))]])

    def in_order_of(self, targets: Labels) -> "Kinetics":
        """Itself, with any rates that have labels in the order of these targets."""
        return self

    def for_targets(self, targets: int) -> "Kinetics":
        """Itself, as the gate of a walk with so many targets."""
        return self

    def by_node(self, values: Stored, nodes: Stored) -> Stored:
        """Return the `values` of its rates or its start, in a row for each of the `nodes` or one for all."""
        return values[None]

    def over_hop(self) -> Float[Stored, "states states"] | None:
        """Return the probability of each state after a hop by the state before, if a hop can flip it."""
        return None

    @property
    def is_sweep(self) -> bool:
        return self.flip_rates.ndim > 1

    def flips(self) -> Square:
        """The rates. Where beta is 0 the gate never closes, and any other value spares a 0 / 0."""
        rates = floats(self.rates)
        return rates.at[1, 0].set(jnp.where(rates[1, 0] == 0, 1, rates[1, 0])) if self.two_state else rates

    def initial(self) -> Reals:
        return equilibrium_of(self) if self.start is None else floats(self.start)

    def initial_on_host(self) -> Vector:
        start = self.start
        if start is not None:
            return np.asarray(start, float)
        # At equilibrium it is in the states that all others lead to. With no flips it is open.
        rates = np.asarray(self.rates, float)
        if len(rates) == 2 and rates.any():
            return np.asarray(rates.sum(axis=0) / rates.sum())
        initial = np.zeros(len(rates))
        home = np.flatnonzero(_paths(rates).all(axis=0)) if rates.any() else [0]
        initial[home] = stationary(sp.csr_array(rates[home][:, home]))
        return initial

    def entered(self) -> Nodes:
        """On the host, the states that it can enter."""
        return _entered(np.asarray(self.rates, float), self.initial_on_host())

    def in_use(self) -> tuple[Float[np.ndarray, "used used"], Vector, Bool[np.ndarray, "#targets used"]]:
        """Return the rates, the initial probabilities and the reactivity of the `entered` states."""
        rates = np.asarray(self.rates, float)
        initial = self.initial_on_host()
        used = _entered(rates, initial)
        return rates[used][:, used], initial[used], self.reactive_on()[:, used]

    def reachable(self) -> Reachable:
        """Return the part of the gate that a walker can meet.

        A traced gate keeps every state and flip, because a rate of 0 may still have a derivative.
        """
        if is_traced(self):
            size = len(self.states)
            return Reachable(np.arange(size), self.rates, self.initial(), ~np.eye(size, dtype=bool))
        rates, initial, _ = self.in_use()
        return Reachable(self.entered(), rates, initial, rates > 0)

    def can_close(self) -> bool:
        return is_traced(self) or not self.in_use()[2].all()


ALWAYS_OPEN = Kinetics(np.array([0, 1.0]), None, 0, (0,), TWO_STATES, True)


def off_diagonal(rates: Parameter) -> Parameter:
    rows, columns = np.nonzero(~np.eye(rates.shape[-1], dtype=bool))
    return rates[..., rows, columns]


def _entered(rates: Float[np.ndarray, "states states"], initial: Vector) -> Nodes:
    return np.flatnonzero(_paths(rates)[initial > 0].any(axis=0))


def _paths(rates: Float[np.ndarray, "states states"]) -> Bool[np.ndarray, "states states"]:
    paths = (rates > 0) | np.eye(len(rates), dtype=bool)
    for _ in range((len(rates) - 2).bit_length()):
        paths = paths @ paths
    return np.asarray(paths)


def _check_connections(
    jumps: Float[np.ndarray, "states states"],
    reactive: tuple[int, ...],
    at_equilibrium: bool,
    names: tuple[str, ...],
) -> None:
    paths = _paths(jumps)
    trapped = np.flatnonzero(~paths[:, reactive].any(axis=1))
    if trapped.size:
        raise InputError(f"The gate can never become reactive from its state {names[trapped[0]]!r}.")
    if at_equilibrium and not paths.all(axis=0).any():
        raise InputError("This gate has more than one equilibrium. Give its initial state.")


@precise
def equilibrium_of(gate: Kinetics) -> Reals:
    rates = floats(gate.rates)
    if len(gate.states) == 2:
        alpha = rates[..., 0, 1]
        beta = rates[..., 1, 0]
        return jnp.stack(
            [jnp.where(alpha + beta == 0, 1, divide(beta, alpha + beta)), divide(alpha, alpha + beta)], -1
        )
    return squaring.limit(rates)[0][0]
