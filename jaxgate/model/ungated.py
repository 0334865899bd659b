"""A passage as the theory needs it: its legs, and the waits on its targets."""

import abc
import dataclasses

import equinox as eqx
import jax.numpy as jnp

from ..base.errors import InputError
from ..base.text import shown
from ..base.types import Flags, Label, Points, Reals, Tree
from ..laws.base import Law
from ..laws.transform import Pair, Scales, Tail, Traits, Transform
from ..tracing.arrays import floats
from .events import Events
from .hazards import NO_HAZARDS, Hazards
from .kinetics import ALWAYS_OPEN, Kinetics
from .legs import Legs
from .waiting import Waiting
from .walk import Walk
from .zero_rates import Model, OfRates, legs_suffice


class Ungated(eqx.Module):
    @property
    @abc.abstractmethod
    def legs(self) -> Legs: ...

    @property
    @abc.abstractmethod
    def dwells(self) -> Waiting:
        """By target."""

    @property
    @abc.abstractmethod
    def targets(self) -> tuple[Label, ...]: ...

    @abc.abstractmethod
    def with_dwells(self, dwells: Waiting) -> "Ungated": ...

    @abc.abstractmethod
    def with_waiting(self, waiting: Law) -> "Ungated":
        """Only where there is a `waiting_law`. The dwell follows if it was that same law."""

    @property
    @abc.abstractmethod
    def hazards(self) -> Hazards:
        """A decay by node is in the order of `Layout.nodes`. The legs know nothing of any of them."""

    @abc.abstractmethod
    def with_hazards(self, changes: dict[str, Tree]) -> "Ungated":
        """With other values in these fields of `Hazards`. A decay by node is in the network's order."""

    def with_legs(self, legs: Legs) -> "Ungated":
        """Return the same dwells and events with these `legs`, and with no walk."""
        return KnownLegs(legs, self.dwells, self.targets, False, self.hazards)

    @property
    def events(self) -> Events:
        """The hazards, as the solvers take them."""
        return self.hazards.events()

    @property
    def method(self) -> str:
        """The name of the solvers that are to be used."""
        return "auto"

    def leg_transform(self, index: int) -> Transform:
        """Return the transform of the duration of one leg."""
        return LegTransform(self, index)

    def is_plain(self) -> bool:
        """Whether it is the paper's model."""
        return self.hazards.is_empty and not self.legs.depends_on_gate()

    def bare(self) -> "Ungated":
        """With no hazards, and with legs that keep their digits at any s."""
        return KnownLegs(self.legs, self.dwells, self.targets)

    def waiting_law(self) -> Law | None:
        """The one that holds on every transit node, if there is one."""
        return self.legs.waiting_law()

    def one_law(self) -> Law | None:
        """Return the law of all waits, on the targets too, if the passage without its walk knows of one."""
        return None

    def for_gate(self, gate: Kinetics) -> "Ungated":
        """Return a form of the passage that holds all that this `gate` needs, or raise if there is none."""
        if gate.is_independent or self.keeps_network():
            return self
        if gate.over_hop() is not None and self.legs.counts_hops:
            return self
        raise InputError(
            "The flips of Gate.discrete and Gate.by_node depend on the walker's path, which a sampled or a "
            "given passage does not hold. Use solve(walk, gate), or simulate."
        )

    def leg_traits(self) -> Traits:
        return self.legs.traits()

    def traits(self) -> Traits:
        return self.leg_traits() | self.dwells.traits()

    def unseen_outcomes(self) -> tuple[bool, ...]:
        return self.legs.unseen_outcomes()

    def keeps_network(self) -> bool:
        """Whether its legs take a linear solve on the whole network at each s."""
        return self.legs.keeps_network

    def has_legs_by_target(self) -> bool:
        """Return whether its legs tell on which target they end."""
        return self.legs.is_by_target

    def walk(self) -> Walk | None:
        """The one of which it is the exact passage."""
        return None

    def with_gate(self, gate: Kinetics, leg: int = 0) -> Model:
        """Return the model for the slopes at a rate of 0."""
        walk = self.walk()
        if walk is None or legs_suffice(walk, gate):
            return Model(self.legs, self.events, gate, len(self.targets), leg)
        return Model(walk, walk.setup.hazards.events(), gate, len(self.targets), leg)

    def finer(self) -> "Ungated | None":
        """A slower form that has no noise."""
        return None


class KnownLegs(Ungated):
    _legs: Legs
    _dwells: Waiting
    _targets: tuple[Label, ...] = eqx.field(static=True)
    # Whether the dwell is the waiting law of all the other nodes too.
    _tied: bool = eqx.field(static=True, default=False)
    _hazards: Hazards = NO_HAZARDS
    _method: str = eqx.field(static=True, default="auto")

    @property
    def method(self) -> str:
        return self._method

    @property
    def legs(self) -> Legs:
        return self._legs

    @property
    def dwells(self) -> Waiting:
        return self._dwells

    @property
    def targets(self) -> tuple[Label, ...]:
        return self._targets

    @property
    def hazards(self) -> Hazards:
        return self._hazards

    def one_law(self) -> Law | None:
        return self.waiting_law() if self._tied else None

    def with_hazards(self, changes: dict[str, Tree]) -> Ungated:
        return dataclasses.replace(self, _hazards=dataclasses.replace(self._hazards, **changes))

    def with_dwells(self, dwells: Waiting) -> Ungated:
        return dataclasses.replace(self, _dwells=dwells, _tied=False)

    def with_waiting(self, waiting: Law) -> Ungated:
        dwells = Waiting((waiting,), len(self._targets)) if self._tied else self._dwells
        return dataclasses.replace(self, _legs=self._legs.with_waiting(waiting), _dwells=dwells)


class LegTransform(Transform):
    """The duration of one leg, whichever target ends it."""

    ungated: Ungated
    index: int = eqx.field(static=True)

    def pair(self, s: Points) -> Pair:
        legs = self.ungated.legs
        value, fall = (part[..., self.index, :].sum(axis=-1) for part in legs.split(s))
        return Pair(value, fall + legs.unfinished()[self.index])

    def mean(self) -> Reals:
        return jnp.where(floats(self.tail().exponent) > 1, self.ungated.legs.elapsed()[self.index], jnp.inf)

    def tail(self) -> Tail:
        legs = self.ungated.legs
        lost = legs.defective()[self.index]
        never = legs.unfinished()[self.index]
        ended = self.tail_if_ended()
        return Tail(jnp.where(lost, 0, ended.exponent), jnp.where(lost, never, ended.amplitude))

    def tail_if_ended(self) -> Tail:
        return Tail(*(floats(x)[self.index] for x in self.ungated.legs.tail()))

    def converges(self, s: Reals) -> Flags:
        return self.ungated.legs.converges(s)

    def traits(self) -> Traits:
        return self.ungated.leg_traits()

    def scales(self) -> Scales:
        return self.ungated.legs.scales()

    def times_at_once(self, times: int) -> int:
        return self.ungated.legs.times_at_once(times)

    def has_unseen_outcomes(self) -> bool:
        return any(self.ungated.unseen_outcomes()[self.index : self.index + 1])


class Leg(OfRates):
    """`LegTransform` as a law."""

    _transform: LegTransform

    def __repr__(self) -> str:
        leg = self._transform.index
        targets = self._transform.ungated.targets
        return (
            f"<the return time from {targets[leg - 1]!r}>"
            if leg
            else f"<the first passage to {shown(targets)}>"
        )

    def as_transform(self) -> Transform:
        return self._transform.ungated.leg_transform(self._transform.index)

    def _model(self) -> Model:
        return self._transform.ungated.with_gate(ALWAYS_OPEN, self._transform.index)
