"""Gates that are built from the paper's gate of two states: one on each target, by node, or by hop."""

import itertools
from typing import ClassVar, TypeVar, cast

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from ..base.errors import InputError
from ..base.types import Nodes, Parameter, Reals, Stored
from ..inputs.checks import probability, require
from ..inputs.grid import on_nodes
from ..inputs.labels import Labels
from ..inputs.matching import Keys, entries
from ..tracing.arrays import floats, may_be_positive, namespace, replaced
from ..tracing.trees import validated
from .kinetics import Kinetics, Reachable
from .states import TWO_STATES

MOST_SOLVED_GATES = 5  # Of those on single targets, which then have as many states.
_NAMES = "alphas", "betas"
# The check of shapes at run time does not take `typing.Self`.
Kind = TypeVar("Kind", bound="AbstractDerivedGate")


class AbstractDerivedGate(Kinetics):
    """The user's numbers are in `each`, as those of one gate of two states or of a row of such gates."""

    each: Kinetics
    keys: tuple[Keys | None, ...] = eqx.field(static=True)  # The labels of the alphas and of the betas.

    @classmethod
    def of(cls: type[Kind], each: Kinetics, keys: tuple[Keys | None, ...] = (None, None)) -> Kind:
        states = cls._states_of(each)
        return cls(np.zeros(0), None, None, tuple(range(len(states) - 1)), states, False, each, keys)

    @staticmethod
    def _states_of(each: Kinetics) -> tuple[str, ...]:
        return TWO_STATES

    def _for_compilation(self) -> Kinetics:
        return self

    def changed(self: Kind, rates: Parameter | None = None, start: Parameter | None = None) -> Kind:
        """Both are those of `each`."""
        return self.of(self.each.changed(rates, start), self.keys)

    @property
    def is_sweep(self) -> bool:
        return False

    def initial_of_each(self) -> Float[Stored, "*gates 2"]:
        """Return the initial probabilities of each gate. At equilibrium, one that never flips is open."""
        flips = self.each.flip_rates
        xp = namespace(self)
        if self.each.start is not None:
            return cast(Stored, xp.broadcast_to(self.each.start, flips.shape))
        totals = flips.sum(axis=-1, keepdims=True)
        is_open = np.broadcast_to([1.0, 0.0], flips.shape)
        return cast(Stored, xp.where(totals > 0, flips[..., ::-1] / xp.where(totals > 0, totals, 1), is_open))

    def can_close(self) -> bool:
        closes = may_be_positive(self.each.flip_rates[..., 0])
        return closes or may_be_positive(self.initial_of_each()[..., 1])

    def _in_order(self: Kind, labels: Labels, role: str) -> Kind:
        """The rates keep their labels, so they still fit a walk that has them in another order."""
        if not any(self.keys):
            return self
        flips = self.each.flip_rates
        columns = []
        ordered = []
        for column, (name, keys) in enumerate(zip(_NAMES, self.keys)):
            order = np.arange(len(flips)) if keys is None else entries(keys, labels, name, role)
            columns.append(flips[order, column])
            ordered.append(None if keys is None else keys.reordered(order))
        each = replaced(self.each, flip_rates=namespace(flips).stack(columns, axis=1))
        return self.of(each, tuple(ordered))


class TargetGates(AbstractDerivedGate):
    """An independent gate of two states on each target.

    The engine takes them one by one. To the theory they are one gate, whose state is the binary number with
    a 1 for each closed target, the first target's highest.
    """

    @staticmethod
    def _states_of(each: Kinetics) -> tuple[str, ...]:
        count = len(each.flip_rates) if each.is_sweep else 0
        states = itertools.product(TWO_STATES, repeat=count) if count <= MOST_SOLVED_GATES else ()
        return tuple(map(",".join, states))

    def _checked(self) -> Kinetics:
        return TargetGates.of(validated(self.each), self.keys)

    def in_order_of(self, targets: Labels) -> Kinetics:
        return self._in_order(targets, "target")

    def for_targets(self, targets: int) -> Kinetics:
        flips = self.each.flip_rates
        if flips.ndim == 1:
            return TargetGates.of(replaced(self.each, flip_rates=namespace(flips).tile(flips, (targets, 1))))
        if len(flips) != targets:
            raise InputError(f"Gate.per_target has {len(flips)} gates, but the walk has {targets} targets.")
        return self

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


class AbstractCoupledGate(AbstractDerivedGate):
    """A gate of two states whose flips depend on the walker, so that the ungated passage does not suffice."""

    is_independent: ClassVar[bool] = False

    @property
    def start(self) -> Float[Stored, "*nodes 2"]:
        return self.initial_of_each()

    def flips(self) -> Reals:
        return floats(self.rates)

    def entered(self) -> Nodes:
        return np.arange(2)


class NodeGates(AbstractCoupledGate):
    """A gate whose rates are those of the walker's node. Its `rates` and its `start` have a row for each."""

    def _checked(self) -> Kinetics:
        # A beta of 0 is allowed, since the gate may open on another node.
        return NodeGates.of(self.each.in_range(), self.keys)

    def on_network(self, labels: Labels) -> "NodeGates":
        """Return the gate with its rates in the order of the nodes with these `labels`."""
        gate = self._in_order(labels, "node")
        flips = gate.each.flip_rates
        if flips.ndim > 2:
            columns = [on_nodes(labels, flips[..., column]) for column in range(2)]
            flips = namespace(flips).stack(columns, axis=-1)
            gate = NodeGates.of(replaced(gate.each, flip_rates=flips))
        if flips.shape[:-1] not in ((), (len(labels),)):
            raise InputError(
                f"Gate.by_node needs rates for each of {len(labels)} nodes, but has shape {flips.shape[:-1]}."
            )
        return gate

    @property
    def rates(self) -> Float[Stored, "*nodes states states"]:
        return self.each.rates

    def by_node(self, values: Stored, nodes: Stored) -> Stored:
        return values[nodes] if self.each.is_sweep else values[None]

    def reachable(self) -> Reachable:
        return Reachable(self.entered(), self.rates, self.start, ~np.eye(2, dtype=bool))


class HopGate(AbstractCoupledGate):
    """A gate that flips only at a hop. `each` holds the probabilities p and q where it would hold rates."""

    def _checked(self) -> Kinetics:
        each = self.each.in_range()
        flips = probability(each.flip_rates, "Each of p and q")
        stays_open = (flips[0] == 0) & (True if each.start is None else each.start[1] == 0)
        message = "q is 0, so a gate that is closed never opens. Make q positive."
        return HopGate.of(replaced(each, flip_rates=require(flips, (flips[1] > 0) | stays_open, message)))

    @property
    def rates(self) -> Float[Stored, "states states"]:
        return np.zeros((2, 2))

    def over_hop(self) -> Float[Stored, "states states"]:
        return cast(Stored, self.each.rates + np.eye(2) * (1 - self.each.flip_rates)[:, None])

    def reachable(self) -> Reachable:
        return Reachable(self.entered(), self.rates, self.start, np.zeros((2, 2), bool))


def paper_gates(gate: Kinetics) -> Kinetics:
    """Return the gate itself, or the gates of two states from which it is built."""
    return gate.each if isinstance(gate, AbstractDerivedGate) else gate
