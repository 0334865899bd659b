"""The transform that the exact laws have: it hands each question to the solver that the chooser picks."""

import dataclasses
from collections.abc import Iterator

from jaxtyping import Float

from ..base.types import Flags, Points, Reals, Stored
from ..laws.transform import Atoms, InTime, Pair, Scales, Tail, Traits, Transform
from ..model.chain import why_no_chain
from ..model.network import Network
from . import choose
from .problem import Problem
from .renewal.equations import Equations


class SolvedTransform(Transform):
    problem: Problem

    def formula(self) -> Transform:
        """Return the transform as a JAX function of s, from the chosen equations."""
        return self.problem.transform(choose.equations(self.problem))

    def on_targets(self, chosen: Float[Stored, " targets"]) -> "SolvedTransform":
        """Return the part of the time that ends on the targets which `chosen` marks with a 1."""
        return SolvedTransform(self.problem.on_targets(chosen, is_conditioned=False))

    def known_moment(self, order: int) -> float | None:
        if order == 1 and (renewal := choose.for_mean(self.problem)) is not None:
            return float(renewal.mean())
        chain = choose.for_moments(self.problem)
        return None if chain is None else chain.moment(order)

    def curve_methods(self, is_known: bool) -> Iterator[Transform | InTime]:
        for solver in choose.for_curves(self.problem, is_known):
            if isinstance(solver, Equations):
                yield self.problem.transform(solver)
            else:
                assert isinstance(solver, InTime)
                yield solver

    def atoms(self) -> Atoms | None:
        return choose.atoms(self.problem)

    def smoothed(self) -> Transform:
        return self if self.atoms() is None else self.formula()

    def finer(self) -> Transform | None:
        ungated = self.problem.ungated.finer()
        if ungated is None:
            return None
        return SolvedTransform(dataclasses.replace(self.problem, ungated=ungated)).formula()

    def can_ripple(self) -> bool:
        walk = self.problem.ungated.walk()
        if walk is None or why_no_chain(walk.layout) is not None:
            return False
        return isinstance(walk.network, Network) and walk.network.directed

    def traits(self) -> Traits:
        return self.problem.traits()

    def has_unseen_outcomes(self) -> bool:
        return self.traits().sampled and self.formula().has_unseen_outcomes()

    def prepared(self) -> Transform:
        return self.formula().prepared()

    def pair(self, s: Points) -> Pair:
        return self.formula().pair(s)

    def mean(self) -> Reals:
        return self.formula().mean()

    def tail(self) -> Tail:
        return self.formula().tail()

    def tail_if_ended(self) -> Tail:
        return self.formula().tail_if_ended()

    def converges(self, s: Reals) -> Flags:
        return self.formula().converges(s)

    def scales(self) -> Scales:
        return self.formula().scales()
