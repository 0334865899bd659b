"""The ungated walk, as the paper needs it."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from ..base.errors import Argument, InputError
from ..base.text import call_text, shown
from ..base.types import Foreign, Label, Numeric, Tree
from ..inputs.checks import switch
from ..inputs.labels import Labels
from ..inputs.matching import in_order, keys_of, values_of
from ..laws.base import Law
from ..laws.empirical import Empirical
from ..laws.parametric import Deterministic
from ..tracing.arrays import replaced
from .gate import Gate, single
from .gate_kinds import NodeGates
from .hazards import Hazards, Rates, decay_rates, reaction_rates, reset_rate
from .interrupted import InterruptedLeg, InterruptedTransform
from .kinetics import Kinetics
from .legs import Given, Legs
from .motion import require_exponential
from .selection import labels_of
from .unbounded import Unbounded
from .ungated import KnownLegs, Leg, LegTransform, Ungated
from .waiting import Waiting, has_node_parameters
from .walk import Layout, Walk, tail_exponents


class Passage(eqx.Module):
    """The ungated walk, as the three laws from which the paper derives the gated reaction time.

    `solve_passage` and `sample_passage` make a passage from a `Walk`. To make one from measurements, give a
    list of times or a `Run` in place of a law.

    Args:
        excursion: The return time T_FP(X1), from the hop off the target until the walker is back.
        dwell: The wait W0 on the target.
        first: The first-passage time T_FP(r0) from the start. Without it the walker starts on the target.

    Examples:
        >>> passage = jg.Passage(excursion=jg.Gamma(4.0, mean=1.0), dwell=jg.Exponential(rate=100.0))
        >>> round(float(jg.ReactionTime(passage, jg.Gate(1.0, 1.0, "non-reactive")).mean()), 3)
        2.456
    """

    ungated: Ungated

    def __init__(self, *, excursion: Foreign, dwell: Foreign, first: Foreign = None):
        legs = Given(None if first is None else _as_law(first, "first"), _as_law(excursion, "excursion"))
        self.ungated = KnownLegs(legs, Waiting((_as_law(dwell, "dwell"),), 1), (0,))

    @property
    def targets(self) -> tuple[Label, ...]:
        """The labels of the targets."""
        return self.ungated.targets

    @property
    def first(self) -> Law:
        """The law of the first-passage time to any target, with the walk's resets and decay."""
        return self._leg(0)

    @property
    def excursion(self) -> Law | tuple[Law, ...]:
        """The law of the return time. With several targets, a tuple with one for each."""
        return _one_or_all([self._leg(1 + k) for k in range(len(self.targets))])

    def _leg(self, index: int) -> Law:
        ungated = self.ungated
        if ungated.is_plain():
            given = given_legs(self)
            return (
                Leg(LegTransform(ungated, index)) if given is None else (given.first, given.excursion)[index]
            )
        bare = ungated.bare()
        if ungated.events.local_rate() is not None or not bare.is_plain():
            raise InputError(
                "With decay by node, mobility or network_in, a passage does not give its legs. For the time "
                "to a reaction, use solve(walk, gate)."
            )
        return InterruptedLeg(InterruptedTransform(bare.legs, ungated.events, index), ungated.hazards)

    @property
    def dwell(self) -> Law | tuple[Law, ...]:
        """The law of the wait on the target. With several targets, a tuple with one for each."""
        dwells = self.ungated.dwells
        return _one_or_all([dwells.at(target) for target in range(len(self.targets))])

    def __repr__(self) -> str:
        walk = self.ungated.walk()
        given = given_legs(self)
        if walk is not None:
            return f"solve_passage({walk!r})"
        if given is not None:
            legs = {"first": repr(given.first), "excursion": repr(given.excursion)}
            return call_text("Passage", **legs, dwell=repr(self.dwell), **self.ungated.hazards.shown())
        laws = {"dwell": repr(self.dwell), "waiting": repr(self.ungated.waiting_law())}
        return call_text("Passage", targets=shown(self.targets), **laws, **self.ungated.hazards.shown())

    def with_dwell(self, dwell: Law | Sequence[Law] | Foreign) -> "Passage":
        """Return the passage with another wait on the target. Nothing is simulated again.

        Args:
            dwell: A law such as `Exponential(rate=gamma)`, or one for each target, as a list or as {target:
                law}.
        """
        size = len(self.targets)
        if keys_of(dwell) is not None and all(isinstance(law, Law) for law in values_of(dwell)):
            dwell = in_order(dwell, target_labels(self), "dwell", "target")
        if not (isinstance(dwell, list | tuple) and all(isinstance(law, Law) for law in dwell)):
            dwells = Waiting((_as_law(dwell, "dwell"),), size)
        elif len(dwell) == size:
            dwells = Waiting.of(
                None, {target: _as_law(law, "dwell") for target, law in enumerate(dwell)}, size
            )
        else:
            raise InputError(f"There are {len(dwell)} dwell laws for {size} targets.")
        return replaced(self, ungated=self.ungated.with_dwells(dwells))

    def with_waiting(self, waiting: Law) -> "Passage":
        """Return the passage with another `waiting` law.

        The walk must have had one law away from the targets. The wait on the target changes too, if it had
        that same law.
        """
        if self.ungated.waiting_law() is None:
            raise InputError(
                "This passage cannot take another waiting law. That needs a walk with one law away from its "
                "targets and no rates as weights, which was solved, or sampled without max_time."
            )
        return replaced(self, ungated=self.ungated.with_waiting(_as_law(waiting, "waiting")))

    def with_reset(self, rate: Numeric, *, reset_gate: bool | None = None) -> "Passage":
        """Return the passage with resets to the start at this `rate`, in place of any earlier rate.

        `reset_gate` is as in `Walk`, and by default stays as it was. Nothing is simulated again.

        Examples:
            >>> passage = jg.solve_passage(jg.Walk(jg.Line(), start=2, target=0)).with_reset(0.5)
            >>> round(float(jg.ReactionTime(passage, jg.Gate(0.05, 0.02)).mean()), 1)
            72.6
        """
        changes: dict[str, Tree] = {"reset": reset_rate(rate)}
        if reset_gate is not None:
            changes["reset_gate"] = switch(reset_gate, "reset_gate")
        return replaced(self, ungated=self.ungated.with_hazards(changes))

    def with_decay(self, rate: Rates) -> "Passage":
        """Return the passage with deaths at this `rate`. Only a solved passage takes a rate for each node."""
        walk = self.ungated.walk()
        decay = decay_rates(rate, None if walk is None else walk.network)
        return replaced(self, ungated=self.ungated.with_hazards({"decay": decay}))

    def with_reaction_rate(self, rate: Rates) -> "Passage":
        """Return the passage with a finite `rate` of reaction: one number, or one for each target."""
        rates = reaction_rates(rate, target_labels(self))
        return replaced(self, ungated=self.ungated.with_hazards({"reaction_rate": rates}))


def target_labels(model: Walk | Passage) -> Labels:
    """The labels of the targets, with the other names that they have in the network."""
    walk = model if isinstance(model, Walk) else model.ungated.walk()
    if walk is None or isinstance(walk.network, Unbounded) or not walk.network.topology.labels.other_names:
        return Labels(model.targets)
    return labels_of(walk.network, walk.setup.places.targets)


def gate_on(model: Walk | Passage, gate: Gate | None) -> Gate:
    """Return one gate, with its rates in the order of the model's targets or nodes."""
    gate = single(gate)
    targets = target_labels(model)
    kinetics = in_model_order(model, gate.kinetics).for_targets(len(targets))
    return gate if kinetics is gate.kinetics else replaced(gate, kinetics=kinetics)


def in_model_order(model: Walk | Passage, gate: Kinetics) -> Kinetics:
    """Match the labels of a gate's rates with the model. Raise if a gate by node does not suit it."""
    walk = model if isinstance(model, Walk) else model.ungated.walk()
    if not isinstance(gate, NodeGates) or walk is None:
        return gate.in_order_of(target_labels(model))
    if isinstance(walk.network, Unbounded):
        raise InputError(f"Gate.by_node needs a finite Network, and {walk.network.name} has no end.")
    require_exponential(walk.layout.everywhere().laws, "Gate.by_node needs")
    return gate.on_network(walk.network.topology.labels)


def given_legs(passage: Passage) -> Given | None:
    """Its two laws, if it was made from those."""
    legs = passage.ungated.legs if isinstance(passage.ungated, KnownLegs) else None
    return legs if isinstance(legs, Given) else None


def known_legs(layout: Layout, legs: Legs, hazards: Hazards, method: str = "auto") -> KnownLegs:
    """Return the ungated walk of these legs. The `hazards` stay by name, so that users can change them."""
    is_tied = layout.everywhere().shared() is not None
    return KnownLegs(legs, layout.dwells(), layout.targets, is_tied, hazards, method)


def passage_of(layout: Layout, ungated: Ungated) -> Passage:
    tail_exponents(layout.everywhere())  # It refuses a wait that may never end.
    return replaced(Passage(excursion=Deterministic(), dwell=Deterministic()), ungated=ungated)


def _one_or_all(laws: list[Law]) -> Law | tuple[Law, ...]:
    return laws[0] if len(laws) == 1 else tuple(laws)


def _as_law(value: Foreign, role: str) -> Law:
    if hasattr(value, "empirical"):
        value = value.empirical()
    if isinstance(value, list | tuple | np.ndarray | jax.Array):
        return Empirical(value)
    if not isinstance(value, Law):
        raise InputError(Argument(role), f" must be a Law or a list of times, not {value!r}.")
    if has_node_parameters(value):
        raise InputError(f"The parameters of {role} must be single numbers. For a sweep, use jax.vmap.")
    return value
