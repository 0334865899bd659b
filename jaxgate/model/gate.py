"""The internal state that decides whether a walker can react."""

from collections.abc import Mapping, Sequence
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.errors import InputError
from ..base.text import call_text, shown
from ..base.types import Label, Numeric, Parameter, Reals
from ..inputs.checks import checked, non_negative, probability
from ..inputs.matching import detached, side_by_side
from ..markov import squaring
from ..tracing.arrays import floats, known_value, namespace, replaced
from ..tracing.compiling import precise
from ..tracing.trees import validated
from .edges import check_generator
from .gate_kinds import HopGate, NodeGates, TargetGates, paper_gates
from .kinetics import Kinetics, equilibrium_of, off_diagonal
from .rounding import without_round_off
from .states import TWO_STATES, generator_and_states, initial_condition, reactive_states

Checkable = TypeVar("Checkable", "Gate", Kinetics)
ByLabel = Numeric | Mapping[Label, Numeric]

_MOST_STATES = 32


class Gate(eqx.Module):
    """The inner state of a walker, which flips between reactive (open) and non-reactive (closed).

    The methods `from_rates`, `per_target`, `discrete` and `by_node` make other kinds of gate.

    Args:
        alpha: The rate at which the gate closes.
        beta: The rate at which the gate opens. Both rates may be arrays, for a sweep of `ReactionTime.mean`.
        initial: The gate at time 0: "reactive", "non-reactive", "equilibrium", or the probability that it is
            reactive.

    Examples:
        >>> jg.Gate(alpha=3.0, beta=1.0).equilibrium().tolist()
        [0.25, 0.75]
    """

    kinetics: Kinetics

    def __init__(self, alpha: Numeric, beta: Numeric, initial: Label = "equilibrium"):
        self.kinetics = _checked_if_known(_of_two_states(initial, alpha=alpha, beta=beta))

    @staticmethod
    def from_rates(
        generator: Numeric,
        reactive: Label,
        initial: Label = "equilibrium",
        *,
        states: Sequence[str] | None = None,
    ) -> "Gate":
        """Make a gate that is any Markov chain of up to 32 states.

        Args:
            generator: Entry [i, j] is the rate of i -> j, and each row sums to zero. The columns of a data
                frame are matched with its rows by their labels.
            reactive: The reactive states, by name or else by position, or a mask.
            initial: The gate at time 0: a state, a distribution over the states, {state: probability}, or
                "equilibrium".
            states: The names of the states. By default they are the labels of a frame, or else 0 to n - 1.

        Returns:
            A `Gate`.

        Examples:
            >>> generator = [[-2, 2, 0], [1, -2, 1], [0, 1, -1]]
            >>> jg.Gate.from_rates(generator, reactive=[0]).states
            ('0', '1', '2')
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
        flips = non_negative(off_diagonal(generator), "Each rate of the gate")
        known = known_value(generator)
        if known is not None:
            jumps = known * (1 - np.eye(size))
            check_generator(
                np.diag(known), jumps.sum(axis=1), jumps.sum(axis=0), 1e-5, 1e-14 * np.abs(known).max()
            )
        return _gate_of(Kinetics(flips, *initial_condition(initial, names), opened, names, False))

    @staticmethod
    def per_target(alphas: ByLabel, betas: ByLabel, initial: Label = "equilibrium") -> "Gate":
        """Make a gate of two states for each target. They flip independently of each other.

        `simulate` and `trajectories` take any number of them. The theory takes at most 5, since their states
        multiply.

        Args:
            alphas: The rate at which each gate closes: in the order of the walk's targets, as {target: rate}
                or a Series, or one for all.
            betas: The rate at which each gate opens, in the same forms.
            initial: Each gate at time 0, as in `Gate`.

        Returns:
            A `Gate`.

        Examples:
            >>> walk = jg.Walk(jg.ring(8), start=2, target=[0, 4])
            >>> round(float(jg.solve(walk, jg.Gate.per_target([0.05, 0.05], [0.02, 0.02])).mean()), 1)
            31.3
        """
        rates, keys = detached([alphas, betas])
        gate = Gate(rates[0], rates[1], initial)
        shape = gate.kinetics.flip_rates.shape
        if len(shape) > 2 or any(len(one.labels) != shape[0] for one in keys if one is not None):
            raise InputError("Gate.per_target takes one alpha and one beta for each target.")
        return replaced(gate, kinetics=TargetGates.of(gate.kinetics, keys))

    @staticmethod
    def discrete(p: Numeric, q: Numeric, initial: Label = "equilibrium") -> "Gate":
        """Make a gate that flips only when the walker hops, before the walker can react on arrival.

        With `Deterministic(1)` waits this is the model in discrete time of Scher and Reuveni (J. Chem. Phys.
        155, 234112, 2021). A reset is no hop. A walker that arrives closed on a target with no way out is
        lost.

        Args:
            p: The probability that a hop closes the open gate.
            q: The probability that a hop opens the closed gate.
            initial: The gate at time 0, as in `Gate`. At equilibrium it is open with probability q / (p + q).

        Returns:
            A `Gate`, whose `alpha` and `beta` are p and q.

        Examples:
            >>> walk = jg.Walk(jg.ring(8), start=3, target=0, waiting=jg.Deterministic(1.0))
            >>> round(float(jg.solve(walk, jg.Gate.discrete(0.3, 0.1)).survival(3.0)), 5)
            0.96875
        """
        each = _of_two_states(initial, p=probability(p, "p"), q=probability(q, "q"))
        if each.is_sweep:
            raise InputError("Gate.discrete takes one p and one q. For a sweep, use jax.vmap.")
        return _gate_of(HopGate.of(each))

    @staticmethod
    def by_node(alphas: ByLabel, betas: ByLabel, initial: Label = "equilibrium") -> "Gate":
        """Make a gate whose rates depend on the node on which the walker is.

        It needs a finite network and exponential waits.

        Args:
            alphas: The rate at which it closes on each node: an array in the order of the network's labels or
                of a grid's shape, {node: rate} or a Series for every node, or one number for all.
            betas: The rate at which it opens on each node, likewise.
            initial: The gate at time 0, as in `Gate`. The equilibrium is that of the start node, and is open
                if both rates are 0 there.

        Returns:
            A `Gate`.

        Examples:
            >>> gate = jg.Gate.by_node(alphas=[0.0, 1.0, 1.0], betas={0: 5.0, 1: 0.1, 2: 0.1})
            >>> round(float(jg.solve(jg.Walk(jg.chain(3), start=2, target=0), gate).mean()), 1)
            4.7
        """
        (closing, opening), keys = detached([alphas, betas])
        labelled = [one for one in keys if one is not None]
        if len(labelled) == 2 and set(labelled[0].labels) != set(labelled[1].labels):
            lacking = set(labelled[0].labels) ^ set(labelled[1].labels)
            raise InputError(f"alphas and betas must name the same nodes, but one lacks {lacking.pop()!r}.")
        each = _of_two_states(initial, alphas=closing, betas=opening)
        if labelled and each.flip_rates.shape != (len(labelled[0].labels), 2):
            raise InputError("Gate.by_node takes one alpha and one beta for each node.")
        return _gate_of(NodeGates.of(each, keys))

    @property
    def states(self) -> tuple[str, ...]:
        """The names of the gate's states."""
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
        """The matrix whose entry [i, j] is the rate of i -> j, and whose rows sum to zero.

        A gate by node has one for each node. In that of a discrete gate, a hop is the unit of time.
        """
        rates = (self.kinetics if self.kinetics.is_independent else paper_gates(self.kinetics)).rates
        identity = np.eye(len(self.states)).reshape((1,) * (rates.ndim - 2) + rates.shape[-2:])
        return rates - rates.sum(axis=-1, keepdims=True) * identity

    def equilibrium(self) -> Reals:
        """Return the stationary probability of each state. A gate by node has a row for each node."""
        kinetics = self.kinetics
        if isinstance(kinetics, TargetGates):
            return TargetGates.of(Gate(self.alpha, self.beta).kinetics).initial()
        return equilibrium_of(paper_gates(kinetics))

    def initial(self) -> Reals:
        """The probability of each state at time 0."""
        return validated(self.kinetics).initial()

    def propagator(self, t: Numeric) -> Reals:
        """Return matrices whose entry [..., i, j] is the probability of state j a time `t` after i."""
        if not self.kinetics.is_independent:
            raise InputError("This gate has no propagator in time, because its flips depend on the walker.")
        return _propagator(single(self).kinetics, non_negative(t, "t"))

    def __repr__(self) -> str:
        kinetics = paper_gates(self.kinetics)
        state = kinetics.initial_state
        initial = repr("equilibrium" if state is None else kinetics.states[state])
        if kinetics.initial_weights is not None:
            initial = shown(kinetics.initial_weights)
        if not eqx.is_array(kinetics.flip_rates):
            return call_text("Gate", rates=shown(kinetics.flip_rates), initial=initial)
        if isinstance(self.kinetics, HopGate):
            return call_text("Gate.discrete", p=shown(self.alpha), q=shown(self.beta), initial=initial)
        if kinetics is not self.kinetics:
            name = "Gate.per_target" if isinstance(self.kinetics, TargetGates) else "Gate.by_node"
            return call_text(name, alphas=shown(self.alpha), betas=shown(self.beta), initial=initial)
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


def _of_two_states(initial: Label, **given: Numeric) -> Kinetics:
    """Return the gate with the two `given` rates, at which it closes and opens. It may never open."""
    closing, opening = (non_negative(rates, name) for name, rates in side_by_side(**given).items())
    xp = namespace(closing, opening)
    try:
        closing, opening = xp.broadcast_arrays(closing, opening)
    except (ValueError, TypeError):
        names = " and ".join(given)
        raise InputError(f"{names} have unlike shapes, {closing.shape} and {opening.shape}.") from None
    if not isinstance(initial, str | Mapping | list | tuple) and np.ndim(initial) == 0:
        is_reactive = probability(initial, "initial", booleans=True)
        initial = [is_reactive, 1 - is_reactive]
    flips = xp.stack([closing, opening], axis=-1)
    return Kinetics(flips, *initial_condition(initial, TWO_STATES), (0,), TWO_STATES, True)


def _gate_of(kinetics: Kinetics) -> Gate:
    return replaced(Gate(1.0, 1.0), kinetics=_checked_if_known(kinetics))


def _checked_if_known(gate: Checkable) -> Checkable:
    """Values that only a compiled function will know are checked on the way into it."""
    is_known = all(known_value(leaf) is not None for leaf in jax.tree.leaves(gate))
    return validated(gate) if is_known else gate


@precise
def _propagator(gate: Kinetics, times: Parameter) -> Reals:
    rates = floats(gate.rates)
    t = floats(times)
    if not gate.two_state:
        return jax.vmap(squaring.propagator, (None, 0))(rates, t.ravel()).reshape(*t.shape, *rates.shape)
    decay = -rates.sum() * t[..., None, None]
    lead = (None,) * t.ndim
    return jnp.exp(decay) * jnp.eye(2)[lead] - jnp.expm1(decay) * equilibrium_of(gate)[(*lead, None)]
