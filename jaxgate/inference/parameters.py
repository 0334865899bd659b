"""Named parameters of a model, and the unconstrained coordinates in which they are fitted."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from .._arrays import namespace
from .._errors import InputError, suggest
from .._types import Matrix, Parameter, Reals, Tree, Vector
from ..laws.base import Law
from ..laws.heavy import MittagLeffler
from ..laws.parametric import Exponential, Parametric, parameters
from ..model.gate import Gate, with_rates
from ..model.legs import Given, Subordinated
from ..model.passage import Passage
from ..theory.reaction import ReactionTime

# The order in which they are set: a new waiting law may carry the dwell with it.
_ROLES = ("gate", "waiting", "first", "excursion", "dwell", "gamma")


class Slot(NamedTuple):
    name: str
    role: str
    place: tuple[int, ...]
    unit: int  # The power of time.
    below_one: bool = False


def _law_in(passage: Passage, role: str) -> Law | None:
    legs = passage.ungated.legs
    if role == "waiting":
        return legs.waiting if isinstance(legs, Subordinated) and legs.replaceable else None
    if role == "dwell":
        return passage.ungated.dwells.at(0)
    return getattr(legs, role) if isinstance(legs, Given) else None


def available(passage: Passage, gate: Gate) -> dict[Slot, float]:
    """Every parameter, with its present value."""
    found = {}
    for place in zip(*np.nonzero(1 - np.eye(len(gate.states)))):
        name = (
            ("alpha", "beta")[place[0]]
            if gate.kinetics.two_state
            else "->".join(gate.states[i] for i in place)
        )
        found[Slot(name, "gate", tuple(map(int, place)), -1)] = float(gate.kinetics.rates[place])
    for role in _ROLES[1:-1]:
        if isinstance(law := _law_in(passage, role), Parametric):
            for position, (name, value) in enumerate(parameters(law).items()):
                bounded = isinstance(law, MittagLeffler) and name == "exponent"
                found[Slot(f"{role}.{name}", role, (position,), law.time_powers[name], bounded)] = float(
                    value
                )
    dwell = passage.ungated.dwells.at(0)
    found[Slot("gamma", "gamma", (), -1)] = float(dwell.rate) if isinstance(dwell, Exponential) else 0.0
    return found


def find_slot(name: str, slots: Iterable[Slot]) -> Slot:
    """A bare name such as "rate" is that of the waiting law or, without one, of the excursion."""
    by_name = {slot.name.replace(" ", ""): slot for slot in slots}
    for prefix in ("", "waiting.", "excursion."):
        if slot := by_name.get(prefix + str(name).replace(" ", "")):
            return slot
    raise InputError(
        f"This model has no parameter {name!r}. {suggest(str(name), by_name)} The waiting law has "
        "parameters only if it is one built-in law on all nodes."
    )


def with_values(slots: Sequence[Slot], values: Parameter, passage: Passage, gate: Gate) -> ReactionTime:
    """The values are not checked again, which would put a callback in every evaluation."""
    for position, slot in sorted(enumerate(slots), key=lambda entry: _ROLES.index(entry[1].role)):
        value = values[position]
        if slot.role == "gate":
            here = np.zeros(gate.kinetics.rates.shape, bool)
            here[slot.place] = True
            gate = with_rates(gate, namespace(value, gate).where(here, value, gate.kinetics.rates))
        elif slot.role == "gamma":
            passage = passage.with_dwell(_replaced(Exponential(), 0, value))
        elif slot.role == "dwell":
            dwells = map(passage.ungated.dwells.at, range(len(passage.targets)))
            passage = passage.with_dwell([_replaced(law, slot.place[0], value) for law in dwells])
        elif slot.role == "waiting":
            passage = passage.with_waiting(_replaced(_law_in(passage, "waiting"), slot.place[0], value))
        else:
            laws = {"first": passage.first, "excursion": passage.excursion}
            laws[slot.role] = _replaced(laws[slot.role], slot.place[0], value)
            passage = Passage(dwell=passage.dwell, **laws)
    return ReactionTime(passage, gate)


def _replaced(law: Tree, position: int, value: Parameter) -> Law:
    leaves, structure = jax.tree.flatten(law)
    leaves[position] = value if isinstance(value, jax.Array) else np.asarray(value)
    return cast(Law, jax.tree.unflatten(structure, leaves))


class Space:
    """Logarithms, or logits for an exponent below 1. Its bounds follow the data's own scale of time."""

    def __init__(self, slots: Sequence[Slot], log_times: Vector):
        """`log_times` holds those of a short, a typical and a long measurement."""
        self.slots = tuple(slots)
        self._units = np.array([slot.unit for slot in slots], int)
        self._bounded = np.array([slot.below_one for slot in slots], bool)
        self._typical = self._units * log_times[1]
        ends = np.sort(self._units[:, None] * log_times[None, [0, 2]], axis=1)
        reach = np.where(self._units != 0, 16.0, np.where(self._bounded, 8.0, 4.0))
        # A profile that gets to an edge is open. The others may go further, up to the walls, to follow it.
        self.edges = ends + reach[:, None] * np.array([-1, 1])
        self.walls = self.edges + np.where(self._units != 0, 14.0, 1.0)[:, None] * np.array([-1, 1])

    def natural(self, x: Vector) -> Vector:
        return np.asarray(np.where(self._bounded, special.expit(x), np.exp(x)))

    def slopes(self, x: Vector) -> Vector:
        """d log(value) / dx."""
        return np.where(self._bounded, special.expit(-x), 1)

    def coordinates(self, values: Vector) -> Vector:
        with np.errstate(divide="ignore"):
            x = np.where(self._bounded, special.logit(np.clip(values, 0.01, 0.99)), np.log(values))
        return np.asarray(np.clip(x, *self.edges.T))

    def starts(self, present: Vector) -> Matrix:
        """Points spread over the plausible range. Half of them keep the walk's own parameters."""
        from scipy.stats import qmc  # It is slow to import.

        size = len(self.slots)
        spread = qmc.Sobol(size, scramble=False).random_base2(min(7, 3 + size)) + 2.0 ** -(4 + size)
        of_gate = np.array([slot.role == "gate" for slot in self.slots])
        faster = np.where(of_gate, 13 * spread - 4, 9 * spread - 1)
        given = self.coordinates(present)
        points = np.where(self._units == 0, given + 2 * spread - 1, self._typical - self._units * faster)
        keeps = (np.arange(len(points)) % 2 == 1)[:, None] & ~of_gate & (present > 0)
        return np.where(keeps, given, points)


def log_derivatives(function: Callable[[Reals], Tree], values: Parameter) -> Tree:
    """The Jacobian of `function` in the logarithms of `values`, and its own auxiliary result."""
    return jax.jacfwd(lambda x: function(jnp.exp(x) * values), has_aux=True)(jnp.zeros_like(values))
