"""The ungated walk, as the paper needs it."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._errors import InputError
from ..laws.base import Law
from ..laws.empirical import Empirical
from ..laws.parametric import Deterministic
from .legs import Given, Leg, Legs, Subordinated
from .waiting import has_node_parameters
from .walk import Walk


class Passage(eqx.Module):
    """Three laws: `first` is T_FP(r0), `excursion` is T_FP(X1) and `dwell` is the wait W0 on the target.

    Without `first` the walker starts on the target. A list of times or a `Run` may stand for a law.
    With several targets, `excursion` and `dwell` are tuples with one law a target.
    """

    _legs: Legs
    _dwells: tuple[Law, ...]
    targets: tuple[Any, ...] = eqx.field(static=True)
    # Whether the dwell is the waiting law of all the other nodes too.
    _tied: bool = eqx.field(static=True)

    def __init__(self, *, excursion: Any, dwell: Any, first: Any = None):
        first = Deterministic(0.0) if first is None else _as_law(first, "first")
        self._legs = Given(first, _as_law(excursion, "excursion"))
        self._dwells, self.targets, self._tied = (_as_law(dwell, "dwell"),), (0,), False

    @property
    def first(self) -> Law:
        return self._legs.first if isinstance(self._legs, Given) else Leg(self._legs, 0)

    @property
    def excursion(self) -> Any:
        if isinstance(self._legs, Given):
            return self._legs.excursion
        laws = tuple(Leg(self._legs, 1 + target) for target in range(len(self.targets)))
        return laws[0] if len(laws) == 1 else laws

    @property
    def dwell(self) -> Any:
        return self._dwells[0] if len(self._dwells) == 1 else self._dwells

    def with_dwell(self, dwell: Law | Sequence[Law]) -> "Passage":
        """Another wait on the target, such as `Exponential(rate=gamma)`, with no new simulation."""
        each = isinstance(dwell, list | tuple) and all(isinstance(law, Law) for law in dwell)
        laws: Any = dwell if each else [dwell] * len(self.targets)
        if len(laws) != len(self.targets):
            raise InputError(f"There are {len(laws)} dwell laws for {len(self.targets)} targets.")
        return _assemble(self._legs, tuple(_as_law(law, "dwell") for law in laws), self.targets, False)

    def with_waiting(self, waiting: Law) -> "Passage":
        """Another waiting law, for a walk that had one law away from the targets.

        The dwell follows if it was that same law.
        """
        if not (isinstance(self._legs, Subordinated) and self._legs.replaceable):
            raise InputError(
                "This passage cannot take another waiting law: it did not come from a walk with one law "
                "on all nodes, or it was sampled with max_time."
            )
        waiting = _as_law(waiting, "waiting")
        dwells = (waiting,) * len(self.targets) if self._tied else self._dwells
        return _assemble(Subordinated(self._legs.hops, waiting), dwells, self.targets, self._tied)


def passage_of(walk: Walk, legs: Legs) -> Passage:
    return _assemble(legs, walk._dwells(), walk.targets, walk._has_one_law())


def _assemble(legs: Legs, dwells: tuple[Law, ...], targets: tuple[Any, ...], tied: bool) -> Passage:
    passage = object.__new__(Passage)
    for field, value in zip(("_legs", "_dwells", "targets", "_tied"), (legs, dwells, targets, tied)):
        object.__setattr__(passage, field, value)
    return passage


def _as_law(value: Any, role: str) -> Law:
    if hasattr(value, "empirical"):
        return value.empirical()
    if isinstance(value, list | tuple | np.ndarray | jax.Array):
        return Empirical(value)
    if not isinstance(value, Law):
        raise InputError(f"{role} must be a Law or a list of times, not {value!r}.")
    if has_node_parameters(value):
        raise InputError(f"The parameters of {role} must be single numbers. For a sweep, use jax.vmap.")
    return value
