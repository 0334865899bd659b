"""Where a walker reacts, given when."""

import numpy as np

from ..base.errors import SolverError
from ..base.types import Matrix, Vector
from ..laws.curves import refined
from ..laws.transform import Curve
from ..model.gate import Kinetics
from ..model.walk import Walk
from ..solvers import choose
from ..solvers.problem import Problem
from ..solvers.renewal.targets import OnTargets

_MOST_INVERTED = 64


def shares_in_time(problem: Problem, t: Vector) -> Matrix:
    """Return, by (time, target), numbers in proportion to the density of reacting there."""
    chain = choose.on_host(problem)
    if chain and (shares := chain.shares(t)) is not None:
        return shares
    targets = len(problem.ungated.targets)
    if targets > _MOST_INVERTED:
        raise SolverError(
            f"On this model the exact method tells at most {_MOST_INVERTED} targets apart. "
            f"ReactionTime.sample gives "
            "the times alone."
        )
    equations = choose.equations(problem)
    logs = np.array(
        [refined(OnTargets(equations, chosen), Curve.PDF, t, np.inf).value for chosen in np.eye(targets)]
    ).T
    return np.asarray(np.exp(np.maximum(logs, -1e300) - np.maximum(logs, -1e300).max(axis=1, keepdims=True)))


def shares_at_once(walk: Walk, gate: Kinetics) -> Vector:
    """Return, by target, the probability that a walker starts there, and reactive."""
    places = walk.setup.places
    order = np.argsort(places.targets)
    rank = order[np.minimum(np.searchsorted(places.targets[order], places.starts), order.size - 1)]
    on_target = np.asarray(walk.layout.shares) * (places.targets[rank] == places.starts)
    return np.asarray(
        np.bincount(rank, on_target, order.size) * (gate.reactive_on() @ gate.initial_on_host())
    )
