"""The internal state that decides whether a walker can react."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from ..base.errors import InputError
from ..base.text import call_text, shown
from ..base.types import Label, Nodes, Numeric, Parameter, Reals, Stored, Vector
from ..inputs.checks import checked, non_negative, probability, require
from ..inputs.labels import Labels
from ..inputs.matching import Keys, detached, entries, side_by_side
from ..markov import squaring
from ..markov.elimination import stationary
from ..markov.squaring import Square
from ..tracing.arrays import divide, floats, is_traced, known_value, namespace, replaced
from ..tracing.compiling import precise
from ..tracing.trees import Constrained, Deferred, Internal, validated
from .edges import check_generator
from .rounding import without_round_off
from .states import TWO_STATES, generator_and_states, initial_condition, reactive_states

Checkable = TypeVar("Checkable", "Gate", "Kinetics")
ByTarget = Numeric | Mapping[Label, Numeric]
_MOST_STATES = 32
MOST_SOLVED_GATES = 5  # Of those on single targets, which then have as many states.


class Reachable(NamedTuple):
    """The states of a gate that can be entered, and the flips between them."""

    states: Nodes
    rates: Float[Stored, "used used"]
    initial: Float[Stored, " used"]
    can_flip: Bool[np.ndarray, "used used"]


class Kinetics(Internal, Constrained, Deferred):
    """A gate as the engine and the theory need it."""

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
        flips = self.flip_rates if rates is None else _off_diagonal(rates)
        initial = (self.initial_weights, self.initial_state) if start is None else (start, None)
        return Kinetics(flips, *initial, self.reactive, self.states, self.two_state)

    def _for_compilation(self) -> "Kinetics":
        # Then one program serves every initial state.
        return self.changed(start=self.start)

    def _checked(self) -> "Kinetics":
        name = "Each of alpha and beta" if self.two_state else "Each rate of the gate"
        flips = non_negative(self.flip_rates, name)
        weights = self.initial_weights
        if weights is not None:
            weights = non_negative(weights, "Each initial probability")
            weights = require(weights, weights.sum() > 0, "The initial probabilities must not all be 0.")
        gate = Kinetics(flips, weights, self.initial_state, self.reactive, self.states, self.two_state)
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

    @property
    def is_sweep(self) -> bool:
        return self.flip_rates.ndim > 1

    def flips(self) -> Square:
        """The rates. Where beta is 0 the gate never closes, and any other value spares a 0 / 0."""
        rates = floats(self.rates)
        return rates.at[1, 0].set(jnp.where(rates[1, 0] == 0, 1, rates[1, 0])) if self.two_state else rates

    def initial(self) -> Reals:
        return _equilibrium(self) if self.start is None else floats(self.start)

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
        """On the host, for the states that it can enter: the rates, the initial probabilities, and which
        react."""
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


class TargetGates(Kinetics):
    """An independent gate of two states on each target.

    The engine takes them one by one. To the theory they are one gate, whose state is the binary number with
    a 1 for each closed target, the first target's highest.
    """

    each: Kinetics  # With a row of rates for each target, or one for all.
    keys: tuple[Keys | None, ...] = eqx.field(static=True)  # The labels of the alphas and of the betas.

    def __init__(self, each: Kinetics, keys: tuple[Keys | None, ...] = (None, None)):
        self.each = each
        self.keys = keys
        self.flip_rates = np.zeros(0)
        self.initial_weights = self.initial_state = None
        self.two_state = False
        count = len(each.flip_rates) if each.is_sweep else 0
        states = itertools.product(TWO_STATES, repeat=count) if count <= MOST_SOLVED_GATES else ()
        self.states = tuple(map(",".join, states))
        self.reactive = tuple(range(len(self.states) - 1))

    def _for_compilation(self) -> Kinetics:
        return self

    def changed(self, rates: Parameter | None = None, start: Parameter | None = None) -> Kinetics:
        """Both are those of `each`."""
        return TargetGates(self.each.changed(rates, start), self.keys)

    def _checked(self) -> Kinetics:
        return TargetGates(validated(self.each), self.keys)

    def in_order_of(self, targets: Labels) -> Kinetics:
        """The rates keep their labels, so they still fit a walk whose targets are in another order."""
        if not any(self.keys):
            return self
        flips = self.each.flip_rates
        columns = []
        ordered = []
        for column, (name, keys) in enumerate(zip(("alphas", "betas"), self.keys)):
            order = np.arange(len(flips)) if keys is None else entries(keys, targets, name, "target")
            columns.append(flips[order, column])
            ordered.append(None if keys is None else keys.reordered(order))
        each = replaced(self.each, flip_rates=namespace(flips).stack(columns, axis=1))
        return TargetGates(each, tuple(ordered))

    def for_targets(self, targets: int) -> Kinetics:
        flips = self.each.flip_rates
        if flips.ndim == 1:
            return TargetGates(replaced(self.each, flip_rates=namespace(flips).tile(flips, (targets, 1))))
        if len(flips) != targets:
            raise InputError(f"Gate.per_target has {len(flips)} gates, but the walk has {targets} targets.")
        return self

    @property
    def is_sweep(self) -> bool:
        return False

    def _closed_bits(self) -> Nodes:
        """By (target, state), 1 where that target's gate is closed."""
        count = len(self.each.flip_rates)
        if not self.each.is_sweep:
            raise InputError("These gates have no states until a walk tells the number of targets.")
        if count > MOST_SOLVED_GATES:
            raise InputError(
                f"The {count} gates of Gate.per_target have 2^{count} states together, and this takes at "
                f"most {MOST_SOLVED_GATES} gates. simulate takes any number."
            )
        return np.asarray(np.arange(2**count)[None] >> np.arange(count)[::-1, None] & 1)

    def reactive_on(self) -> Bool[np.ndarray, "#targets states"]:
        return np.asarray(self._closed_bits() == 0)

    @property
    def rates(self) -> Float[Stored, "*sweep states states"]:
        bits = self._closed_bits()
        differs = bits[:, :, None] != bits[:, None, :]
        flips_alone = differs & (differs.sum(axis=0, keepdims=True) == 1)
        leaving = self.each.flip_rates[np.arange(len(bits))[:, None], bits]
        return cast(Stored, namespace(leaving).where(flips_alone, leaving[:, :, None], 0).sum(axis=0))

    @property
    def start(self) -> Float[Stored, " states"]:
        bits = self._closed_bits()
        shares = self.initial_of_each()
        return cast(Stored, shares[np.arange(len(bits))[:, None], bits].prod(axis=0))

    def initial_of_each(self) -> Float[Stored, "targets 2"]:
        flips = self.each.flip_rates
        xp = namespace(self)
        if self.each.start is not None:
            return cast(Stored, xp.tile(self.each.start, (len(flips), 1)))
        totals = flips.sum(axis=1, keepdims=True)
        return cast(
            Stored, xp.where(totals > 0, flips[:, ::-1] / xp.where(totals > 0, totals, 1), np.eye(1, 2))
        )

    def can_close(self) -> bool:
        return is_traced(self) or bool(self.each.flip_rates[:, 0].any() or self.initial_of_each()[:, 1].any())


ALWAYS_OPEN = Kinetics(np.array([0, 1.0]), None, 0, (0,), TWO_STATES, True)


class Gate(eqx.Module):
    """A gate with a reactive and a non-reactive state. `from_rates` gives it more.

    Args:
        alpha: The rate at which it closes.
        beta: The rate at which it opens. Both may be arrays, for a sweep of `ReactionTime.mean`.
        initial: "reactive", "non-reactive", "equilibrium", or the probability of being reactive at time 0.

    Example:
        >>> jg.Gate(alpha=3.0, beta=1.0).equilibrium().tolist()
        [0.25, 0.75]
    """

    kinetics: Kinetics

    def __init__(self, alpha: Numeric, beta: Numeric, initial: Label = "equilibrium"):
        rates = side_by_side(alpha=alpha, beta=beta)
        closing = non_negative(rates["alpha"], "alpha")
        opening = non_negative(rates["beta"], "beta")
        xp = namespace(closing, opening)
        try:
            closing, opening = xp.broadcast_arrays(closing, opening)
        except (ValueError, TypeError):
            raise InputError(
                f"alpha and beta have unlike shapes, {closing.shape} and {opening.shape}."
            ) from None
        if not isinstance(initial, str | Mapping | list | tuple) and np.ndim(initial) == 0:
            is_reactive = probability(initial, "initial", booleans=True)
            initial = [is_reactive, 1 - is_reactive]
        flips = xp.stack([closing, opening], axis=-1)
        self.kinetics = _checked_if_known(
            Kinetics(flips, *initial_condition(initial, TWO_STATES), (0,), TWO_STATES, True)
        )

    @staticmethod
    def from_rates(
        generator: Numeric,
        reactive: Label,
        initial: Label = "equilibrium",
        *,
        states: Sequence[str] | None = None,
    ) -> "Gate":
        """A gate that is any Markov chain of up to 32 states.

        Args:
            generator: Entry [i, j] is the rate of i -> j, and each row sums to zero. The columns of a data
                frame are matched with its rows by their labels.
            reactive: The reactive states, by name or else by position, or a mask.
            initial: A state, a distribution over the states, {state: probability}, or "equilibrium".
            states: Their names. By default they are the labels of a frame, or else 0 to n - 1.

        Returns:
            A `Gate`.
        """
        generator, states = generator_and_states(generator, states)
        size = len(generator) if generator.ndim else 0
        if generator.shape != (size, size) or not 2 <= size <= _MOST_STATES:
            raise InputError(
                f"The generator must be square, with 2 to {_MOST_STATES} states, "
                f"but has shape {generator.shape}."
            )
        names = tuple(map(str, range(size) if states is None else states))
        if len(set(names)) != size or len(names) != size:
            raise InputError(f"The gate needs {size} different names for its states, not {names}.")
        opened = reactive_states(reactive, names)
        if not 0 < len(opened) < size:
            raise InputError("A gate needs at least one reactive and one non-reactive state.")
        generator = checked(generator, "Each entry of the generator", "real", lambda v: v == v)
        if isinstance(generator, np.ndarray):
            generator = without_round_off(generator.ravel(), ~np.eye(size, dtype=bool).ravel()).reshape(
                size, size
            )
        flips = non_negative(_off_diagonal(generator), "Each rate of the gate")
        known = known_value(generator)
        if known is not None:
            jumps = known * (1 - np.eye(size))
            check_generator(
                np.diag(known), jumps.sum(axis=1), jumps.sum(axis=0), 1e-5, 1e-14 * np.abs(known).max()
            )
        kinetics = Kinetics(flips, *initial_condition(initial, names), opened, names, False)
        return replaced(Gate(1.0, 1.0), kinetics=_checked_if_known(kinetics))

    @staticmethod
    def per_target(alphas: ByTarget, betas: ByTarget, initial: Label = "equilibrium") -> "Gate":
        """An independent gate of two states on each target.

        `simulate` and `trajectories` take any number of them. The theory takes at most 5, since their
        states multiply.

        Args:
            alphas: The rate at which each closes: in the order of the walk's targets, as {target: rate} or a
                Series, or one for all.
            betas: The rate at which each opens, likewise.
            initial: That of each, as in `Gate`.

        Returns:
            A `Gate`.

        Example:
            >>> walk = jg.Walk(jg.ring(8), start=2, target=[0, 4])
            >>> round(float(jg.solve(walk, jg.Gate.per_target([0.05, 0.05], [0.02, 0.02])).mean()), 1)
            31.3
        """
        rates, keys = detached([alphas, betas])
        gate = Gate(rates[0], rates[1], initial)
        shape = gate.kinetics.flip_rates.shape
        if len(shape) > 2 or any(len(one.labels) != shape[0] for one in keys if one is not None):
            raise InputError("Gate.per_target takes one alpha and one beta for each target.")
        return replaced(gate, kinetics=TargetGates(gate.kinetics, keys))

    @property
    def states(self) -> tuple[str, ...]:
        """The names of its states."""
        return self.kinetics.states

    @property
    def reactive(self) -> tuple[int, ...]:
        """The positions of the reactive states."""
        return self.kinetics.reactive

    @property
    def alpha(self) -> Parameter:
        """The rate at which a gate of two states closes."""
        return self._paper_rate(0, 1)

    @property
    def beta(self) -> Parameter:
        """The rate at which a gate of two states opens."""
        return self._paper_rate(1, 0)

    @property
    def generator(self) -> Parameter:
        """Entry [i, j] is the rate of i -> j, and each row sums to zero."""
        rates = self.kinetics.rates
        identity = np.eye(len(self.states)).reshape((1,) * (rates.ndim - 2) + rates.shape[-2:])
        return rates - rates.sum(axis=-1, keepdims=True) * identity

    def equilibrium(self) -> Reals:
        """The stationary probability of each state."""
        kinetics = self.kinetics
        if isinstance(kinetics, TargetGates):
            return TargetGates(Gate(self.alpha, self.beta).kinetics).initial()
        return _equilibrium(kinetics)

    def initial(self) -> Reals:
        """The probability of each state at time 0."""
        return validated(self.kinetics).initial()

    def propagator(self, t: Numeric) -> Reals:
        """[..., i, j] is the probability of state j at time `t`, given state i at time 0."""
        return _propagator(single(self).kinetics, non_negative(t, "t"))

    def __repr__(self) -> str:
        kinetics = paper_gates(self.kinetics)
        state = kinetics.initial_state
        initial = repr("equilibrium" if state is None else kinetics.states[state])
        if kinetics.initial_weights is not None:
            initial = shown(kinetics.initial_weights)
        if not eqx.is_array(kinetics.flip_rates):
            return call_text("Gate", rates=shown(kinetics.flip_rates), initial=initial)
        if isinstance(self.kinetics, TargetGates):
            return call_text(
                "Gate.per_target", alphas=shown(self.alpha), betas=shown(self.beta), initial=initial
            )
        if kinetics.two_state:
            return call_text("Gate", alpha=shown(self.alpha), beta=shown(self.beta), initial=initial)
        reactive = tuple(self.states[state] for state in self.reactive)
        rest = {"reactive": repr(reactive), "initial": initial, "states": repr(self.states)}
        return call_text("Gate.from_rates", generator=shown(self.generator), **rest)

    def _paper_rate(self, source: int, target: int) -> Parameter:
        kinetics = paper_gates(self.kinetics)
        if not kinetics.two_state:
            raise AttributeError("A gate made by from_rates has a generator, not alpha and beta.")
        return kinetics.rates[..., source, target]


def paper_gates(gate: Kinetics) -> Kinetics:
    """The gate itself or, if there is one on each target, all of those as a sweep."""
    return gate.each if isinstance(gate, TargetGates) else gate


def on_walk(gate: Gate | None, targets: Labels) -> Gate:
    """`single`, for a walk with these targets."""
    gate = single(gate)
    kinetics = gate.kinetics.in_order_of(targets).for_targets(len(targets))
    return gate if kinetics is gate.kinetics else replaced(gate, kinetics=kinetics)


def single(gate: Gate | None) -> Gate:
    """One gate, not a sweep. No gate means always reactive."""
    if gate is None:
        return Gate(0.0, 1.0, "reactive")
    if not isinstance(gate, Gate):
        raise InputError(f"The gate must be a Gate or None, not {type(gate).__name__}.")
    if gate.kinetics.is_sweep:
        raise InputError("This needs one alpha and one beta, not arrays. Use jax.vmap, or a loop.")
    return _checked_if_known(gate)


def with_rates(gate: Gate, rates: Parameter) -> Gate:
    """`rates` are those of its `paper_gates`."""
    return replaced(gate, kinetics=gate.kinetics.changed(rates))


def _off_diagonal(rates: Parameter) -> Parameter:
    rows, columns = np.nonzero(~np.eye(rates.shape[-1], dtype=bool))
    return rates[..., rows, columns]


def _checked_if_known(gate: Checkable) -> Checkable:
    """Values that only a compiled function will know are checked on the way into it."""
    is_known = all(known_value(leaf) is not None for leaf in jax.tree.leaves(gate))
    return validated(gate) if is_known else gate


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
def _propagator(gate: Kinetics, times: Parameter) -> Reals:
    rates = floats(gate.rates)
    t = floats(times)
    if not gate.two_state:
        return jax.vmap(squaring.propagator, (None, 0))(rates, t.ravel()).reshape(*t.shape, *rates.shape)
    decay = -rates.sum() * t[..., None, None]
    lead = (None,) * t.ndim
    return jnp.exp(decay) * jnp.eye(2)[lead] - jnp.expm1(decay) * _equilibrium(gate)[(*lead, None)]


@precise
def _equilibrium(gate: Kinetics) -> Reals:
    rates = floats(gate.rates)
    if len(gate.states) == 2:
        alpha = rates[..., 0, 1]
        beta = rates[..., 1, 0]
        return jnp.stack(
            [jnp.where(alpha + beta == 0, 1, divide(beta, alpha + beta)), divide(alpha, alpha + beta)], -1
        )
    return squaring.limit(rates)[0][0]
