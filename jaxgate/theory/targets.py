"""Where a walker reacts, given when."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..base.errors import SolverError
from ..base.types import Flags, Matrix, Points, Reals, Stored, Vector
from ..laws.curves import refined
from ..laws.transform import Curve, Curves, LogCurve, Pair, Scales, Tail, Traits, Transform
from ..model.gate import Kinetics
from ..model.walk import Walk
from ..solvers.renewal.equations import Equations
from ..tracing.arrays import floats

_MOST_INVERTED = 64


class OnTargets(Transform):
    """The part of a reaction time that ends on some targets. Its survival is what has yet to end there."""

    whole: Equations
    chosen: Float[Stored, " targets"]

    def prepared(self) -> Transform:
        return OnTargets(self.whole.prepared(), self.chosen)

    def propagated(self, curves: Curves, t: Reals) -> LogCurve | None:
        return self.whole.propagated(curves, t, self.chosen)

    def pair(self, s: Points) -> Pair:
        values = self.whole.on_targets(jnp.append(s, 0), floats(self.chosen))
        value = values[:-1].reshape(s.shape)
        return Pair(value, jnp.where(s == 0, 0, values[-1] - value))

    def mean(self) -> Reals:
        return jnp.full((), jnp.inf)

    def tail(self) -> Tail:
        return Tail(0.0, 1 - self.pair(jnp.zeros(())).value)

    def tail_if_ended(self) -> Tail:
        return self.whole.tail_if_ended()

    def converges(self, s: Reals) -> Flags:
        return self.whole.converges(s)

    def scales(self) -> Scales:
        return self.whole.scales()

    def traits(self) -> Traits:
        return self.whole.traits()


def shares_in_time(equations: Equations, t: Vector) -> Matrix:
    """By (time, target), numbers in proportion to the density of reacting there."""
    solution = equations.solution()
    if solution and (shares := solution.shares(t)) is not None:
        return shares
    targets = len(equations.ungated.targets)
    if targets > _MOST_INVERTED:
        raise SolverError(
            f"On this model the exact method tells at most {_MOST_INVERTED} targets apart. "
            f"ReactionTime.sample gives "
            "the times alone."
        )
    logs = np.array(
        [refined(OnTargets(equations, chosen), Curve.PDF, t, np.inf).value for chosen in np.eye(targets)]
    ).T
    return np.asarray(np.exp(np.maximum(logs, -1e300) - np.maximum(logs, -1e300).max(axis=1, keepdims=True)))


def shares_at_once(walk: Walk, gate: Kinetics) -> Vector:
    """Those of the walkers that start on a target, and reactive."""
    places = walk.setup.places
    order = np.argsort(places.targets)
    rank = order[np.minimum(np.searchsorted(places.targets[order], places.starts), order.size - 1)]
    on_target = np.asarray(walk.layout.shares) * (places.targets[rank] == places.starts)
    return np.asarray(
        np.bincount(rank, on_target, order.size) * (gate.reactive_on() @ gate.initial_on_host())
    )
