"""What a solver is asked."""

import dataclasses

import equinox as eqx
from jaxtyping import Float

from ..base.types import Stored
from ..laws.transform import Traits, Transform
from ..model.kinetics import Kinetics
from ..model.process import Process, lower
from ..model.ungated import LegTransform, Ungated
from .renewal.equations import Equations
from .renewal.targets import GivenTargets, OnTargets


class Problem(eqx.Module):
    """The time until a walker reacts: on any target, or on the `chosen` ones."""

    ungated: Ungated
    gate: Kinetics
    chosen: Float[Stored, " targets"] | None = None  # 1 on the targets that count.
    is_conditioned: bool = eqx.field(static=True, default=False)  # On a reaction on those targets.
    leg: int | None = eqx.field(static=True, default=None)  # In place of a reaction, this leg of the walk.

    def process(self) -> Process | None:
        """Return the process, or None if only the legs of the ungated walk are known."""
        walk = self.ungated.walk()
        return None if walk is None else lower(walk, self.gate)

    def traits(self) -> Traits:
        return self.ungated.traits() if self.leg is None else self.ungated.leg_traits()

    def on_targets(self, chosen: Float[Stored, " targets"], is_conditioned: bool) -> "Problem":
        return dataclasses.replace(self, chosen=chosen, is_conditioned=is_conditioned)

    def transform(self, equations: Equations) -> Transform:
        """Return the transform that is asked for, from the `equations` of the whole reaction time."""
        if self.leg is not None:
            return LegTransform(self.ungated, self.leg)
        if self.chosen is None:
            return equations
        return (GivenTargets if self.is_conditioned else OnTargets)(equations, self.chosen)
