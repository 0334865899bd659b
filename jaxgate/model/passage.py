"""The ungated walk, as the paper needs it."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from .._arrays import Aside, is_traced, replaced
from .._errors import Argument, InputError
from .._types import Foreign, Label
from ..laws.base import Law
from ..laws.empirical import Empirical
from ..laws.parametric import Deterministic
from .legs import Given, Leg, Legs, LegTransform, Subordinated
from .waiting import Waiting, has_node_parameters
from .walk import Walk, tail_exponents


class Ungated(eqx.Module):
    """A passage as the theory needs it."""

    legs: Legs
    dwells: Waiting  # By target.
    targets: tuple[Label, ...] = eqx.field(static=True)
    # Whether the dwell is the waiting law of all the other nodes too.
    tied: bool = eqx.field(static=True)
    origin: Aside[Walk] = eqx.field(static=True, default=Aside())

    def walk(self) -> Walk | None:
        """The one that it was solved from, if nothing has changed since."""
        return self.origin.beside(jax.tree.leaves(self.legs)[0] if jax.tree.leaves(self.legs) else None)


class Passage(eqx.Module):
    """Three laws: `first` is T_FP(r0), `excursion` is T_FP(X1) and `dwell` is the wait W0 on the target.

    Without `first` the walker starts on the target. A list of times or a `Run` may stand for a law.
    With several targets, `excursion` and `dwell` are tuples with one law a target.
    """

    ungated: Ungated

    def __init__(self, *, excursion: Foreign, dwell: Foreign, first: Foreign = None):
        legs = Given(
            Deterministic(0.0) if first is None else _as_law(first, "first"), _as_law(excursion, "excursion")
        )
        self.ungated = Ungated(legs, Waiting((_as_law(dwell, "dwell"),), 1), (0,), False)

    @property
    def targets(self) -> tuple[Label, ...]:
        return self.ungated.targets

    @property
    def first(self) -> Law:
        legs = self.ungated.legs
        return legs.first if isinstance(legs, Given) else Leg(LegTransform(legs, 0))

    @property
    def excursion(self) -> Law | tuple[Law, ...]:
        if isinstance(legs := self.ungated.legs, Given):
            return legs.excursion
        return _one_or_all([Leg(LegTransform(legs, 1 + target)) for target in range(len(self.targets))])

    @property
    def dwell(self) -> Law | tuple[Law, ...]:
        return _one_or_all([self.ungated.dwells.at(target) for target in range(len(self.targets))])

    def with_dwell(self, dwell: Law | Sequence[Law] | Foreign) -> "Passage":
        """Another wait on the target, such as `Exponential(rate=gamma)`, with no new simulation."""
        legs, size = self.ungated.legs, len(self.targets)
        if not (isinstance(dwell, list | tuple) and all(isinstance(law, Law) for law in dwell)):
            dwells = Waiting((_as_law(dwell, "dwell"),), size)
        elif len(dwell) == size:
            dwells = Waiting.of(
                None, {target: _as_law(law, "dwell") for target, law in enumerate(dwell)}, size
            )
        else:
            raise InputError(f"There are {len(dwell)} dwell laws for {size} targets.")
        return replaced(self, ungated=Ungated(legs, dwells, self.targets, False))

    def with_waiting(self, waiting: Law) -> "Passage":
        """Another waiting law, for a walk that had one law away from the targets.

        The dwell follows if it was that same law.
        """
        legs, tied = self.ungated.legs, self.ungated.tied
        if not (isinstance(legs, Subordinated) and legs.replaceable):
            raise InputError(
                "This passage cannot take another waiting law: it did not come from a walk with one law "
                "on all nodes, or it was sampled with max_time."
            )
        waiting = _as_law(waiting, "waiting")
        dwells = Waiting((waiting,), len(self.targets)) if tied else self.ungated.dwells
        return replaced(self, ungated=Ungated(Subordinated(legs.hops, waiting), dwells, self.targets, tied))


def passage_of(walk: Walk, legs: Legs, is_exact: bool = True) -> Passage:
    everywhere = walk.layout.everywhere()
    tail_exponents(everywhere)  # It refuses a wait that may never end.
    is_known = is_exact and not is_traced((walk, legs))
    origin = Aside(walk, jax.tree.leaves(legs)[0]) if is_known else Aside[Walk]()
    ungated = Ungated(legs, walk.layout.dwells(), walk.targets, everywhere.shared() is not None, origin)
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
