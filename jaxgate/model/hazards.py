"""The rates of resets, decay and reaction as the user gives them, and their lowering to events."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from ..base.errors import Argument, InputError
from ..base.text import shown
from ..base.types import Label, Nodes, Numeric, Parameter
from ..inputs.checks import non_negative, positive, switch
from ..inputs.grid import on_nodes
from ..inputs.labels import Labels
from ..inputs.matching import entries, in_order, keys_of, values_of
from ..tracing.trees import Constrained, Internal
from .events import LOST, REACTED, START, Event, Events
from .network import Network
from .unbounded import Unbounded

Rates = Numeric | Mapping[Label, Numeric]


class Hazards(Internal, Constrained):
    """Each rate is None where the model has no such event. With no `reaction_rate` it reacts at once."""

    reset: Parameter | None = None
    decay: Parameter | None = None  # One number, or by node.
    reaction_rate: Parameter | None = None  # One number, or by target.
    reset_gate: bool = eqx.field(static=True, default=False)

    def _checked(self) -> "Hazards":
        return Hazards(
            None if self.reset is None else non_negative(self.reset, "reset"),
            None if self.decay is None else non_negative(self.decay, "decay"),
            None if self.reaction_rate is None else positive(self.reaction_rate, "reaction_rate"),
            self.reset_gate,
        )

    def events(self) -> Events:
        """Lower the rates to events."""
        events = []
        if self.decay is not None:
            events.append(Event(self.decay, LOST))
        if self.reaction_rate is not None:
            events.append(Event(self.reaction_rate, REACTED))
        if self.reset is not None:
            events.append(Event(self.reset, START, redraws_gate=self.reset_gate))
        return Events(tuple(events))

    @property
    def is_empty(self) -> bool:
        return not self.events().each

    def on(self, nodes: Nodes) -> "Hazards":
        """Return the rates with a decay by node kept for these `nodes` alone."""
        if self.decay is None or not self.decay.ndim:
            return self
        return Hazards(self.reset, self.decay[nodes], self.reaction_rate, self.reset_gate)

    def shown(self) -> dict[str, str]:
        rates = {"reset": self.reset, "decay": self.decay, "reaction_rate": self.reaction_rate}
        texts = {name: shown(rate) for name, rate in rates.items() if rate is not None}
        return texts | ({"reset_gate": "True"} if self.reset_gate else {})


NO_HAZARDS = Hazards()


def reset_rate(rate: Numeric | None) -> Parameter | None:
    if rate is None:
        return None
    checked = non_negative(rate, "reset")
    if checked.ndim:
        raise InputError(Argument("reset"), " must be one number. For a sweep, use jax.vmap or a loop.")
    return checked


def decay_rates(rates: Rates | None, network: Network | Unbounded | None) -> Parameter | None:
    """A mapping leaves the other nodes at 0. Without a `network` only one number will do."""
    if rates is None:
        return None
    if isinstance(network, Network):
        rates = on_nodes(network.topology.labels, rates)
        keys = keys_of(rates)
        if keys is not None:
            # The nodes that it leaves out get -1, and so the 0 at the end.
            order = entries(keys, network.topology.labels, "decay", "node", complete=False)
            rates = non_negative([*values_of(rates), 0.0], "decay")[order]
    checked = non_negative(rates, "decay")
    if checked.ndim and not isinstance(network, Network):
        raise InputError(
            Argument("decay"), " must be one number here. Only a walk on a Network takes one for each node."
        )
    if isinstance(network, Network) and checked.shape not in ((), (network.nodes,)):
        raise InputError(
            Argument("decay"),
            f" must be one number, or one for each of {network.nodes} nodes, but has shape {checked.shape}.",
        )
    return checked


def reaction_rates(rates: Rates | None, targets: Labels) -> Parameter | None:
    """An infinite rate is a reaction at once."""
    if rates is None or (isinstance(rates, float) and rates == np.inf):
        return None
    checked = positive(in_order(rates, targets, "reaction_rate", "target"), "reaction_rate")
    if checked.shape not in ((), (len(targets),)):
        raise InputError(
            Argument("reaction_rate"),
            f" must be one number, or one for each of {len(targets)} targets, but has shape {checked.shape}.",
        )
    return checked


def hazards_of(
    network: Network | Unbounded,
    targets: Labels,
    reset: Numeric | None,
    reset_gate: bool,
    decay: Rates | None,
    reaction_rate: Rates | None,
) -> Hazards:
    rates = reset_rate(reset), decay_rates(decay, network), reaction_rates(reaction_rate, targets)
    return Hazards(*rates, switch(reset_gate, "reset_gate"))
