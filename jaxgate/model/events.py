"""Events that come at a constant rate, beside the hops and the flips of the gate.

An event is a rate and a destination. Solvers and steppers ask for the total rate to each destination, so they
need not know what the user called it.
"""

import enum
import functools
import operator
from typing import NamedTuple

import equinox as eqx
import numpy as np

from ..base.types import Parameter, Scalar
from ..tracing.arrays import may_be_positive


class Destination(enum.Enum):
    """Where an event takes the walker, which also says in which states it can happen."""

    START = "start"  # From any state to a start, drawn anew, where the walker begins a new wait.
    LOST = "lost"  # From any state out of the process, with no reaction.
    REACTED = "reacted"  # From a reactive state on a target to the exit of that target.


START = Destination.START
LOST = Destination.LOST
REACTED = Destination.REACTED


class Event(eqx.Module):
    """One kind of event.

    Its `rate` is one number, or has an entry for each place where it can happen: each of `Layout.nodes` on
    the way to LOST, and each target on the way to REACTED. The rate to START is always one number.
    """

    rate: Parameter
    destination: Destination = eqx.field(static=True)
    redraws_gate: bool = eqx.field(static=True, default=False)  # From the gate's initial distribution.


class Events(NamedTuple):
    """All the events of a process. If none leads to REACTED, a reactive walker on a target reacts at once.

    It is no Equinox module, because each call of a module's method builds another module, which is slow.
    """

    each: tuple[Event, ...] = ()

    def rate_to(self, destination: Destination) -> Parameter | None:
        """Return the total rate of the events that lead there, or None if there are none."""
        rates = [event.rate for event in self.each if event.destination is destination]
        return functools.reduce(operator.add, rates) if rates else None

    def rates_to(self, destination: Destination, places: int) -> Parameter:
        """Return that rate on each of so many `places`. It is 0 if no event leads there."""
        rate = self.rate_to(destination)
        return np.zeros(places) if rate is None else rate * np.ones(places)

    def redirected(self, old: Destination, new: Destination) -> "Events":
        """Return these events, with those that lead to `old` sent to `new` instead."""
        return Events(tuple(Event(one.rate, new) if one.destination is old else one for one in self.each))

    def lead_to(self, destination: Destination) -> bool:
        """Return whether some event leads there, even at a rate of 0."""
        return any(event.destination is destination for event in self.each)

    def may_lead_to(self, destination: Destination) -> bool:
        """Return whether the rate to this destination is above 0 somewhere, or is not known yet."""
        rate = self.rate_to(destination)
        return rate is not None and may_be_positive(rate)

    @property
    def interrupts(self) -> bool:
        """Whether a wait can end early wherever the walker is."""
        return self.lead_to(START) or self.lead_to(LOST)

    @property
    def redraws_gate(self) -> bool:
        """Whether the gate is drawn anew on the way to START. All events that lead there must agree."""
        (redraws,) = {event.redraws_gate for event in self.each if event.destination is START} or {False}
        return redraws

    @property
    def keeps_gate_at_restart(self) -> bool:
        """Whether an event may lead to START and leave the gate as it is."""
        return self.may_lead_to(START) and not self.redraws_gate

    def uniform_rate(self) -> Scalar:
        """Return the rate of the interruptions that are alike on every node."""
        rates = (self.rate_to(START), self.rate_to(LOST))
        return sum((rate for rate in rates if rate is not None and rate.ndim == 0), start=0.0)

    def local_rate(self) -> Parameter | None:
        """Return the rate of the other interruptions by node, or None if there are none."""
        rate = self.rate_to(LOST)
        return rate if rate is not None and rate.ndim else None


NO_EVENTS = Events()
