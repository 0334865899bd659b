"""Slopes in a rate that is exactly 0: the one-sided derivative where there is one, and otherwise NaN.

Autodiff sees only the branch that holds at 0, and would give its finite slope even where the statistic jumps.
So `markov/openings.py` finds those rates, and their slopes become NaN, with a warning. An error would also
stop the many programs in which such a 0 is a constant beside a parameter, as alpha is in `Gate(0, beta)`.
"""

import abc
import dataclasses
import functools
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..base.types import Flags, Numeric, Parameter, Points, Reals, Tree
from ..inputs.checks import as_array, as_times
from ..laws.censoring import Marks, MaybeCensored
from ..laws.transform import Tail
from ..markov.openings import Graph, Search, Statistic, Values
from ..tracing.arrays import floats, is_traced, known_value, stop_gradient
from ..tracing.compiling import compiled
from ..tracing.meshes import cond, on_any_mesh
from ..tracing.signals import cautioned
from ..tracing.trees import already_validated, is_validated
from .events import Events
from .gate_kinds import NodeGates, paper_gates
from .kinetics import Kinetics
from .legs import Legs
from .network import Network
from .sites import Pattern, Rates, flattened, graph_of, motion_of_legs, motion_of_walk, with_gate
from .walk import Walk

Value = TypeVar("Value", bound=Points)
Cases = dict[Statistic, Marks]  # Which entries of a result are which statistic.

CURVE = Statistic(None)
PROBABILITY = Statistic(0)
MEAN_OF_SOME = Statistic(1)  # Over the walkers that react, or on one node.
# Curves are found as logarithms, which keep no slope where they are 0.
_FIRST_PROBABILITY = Statistic(None, waits_at_once=0)
_FIRST_DENSITY = Statistic(None, waits_at_once=1)
_NAMES = {
    "weights": "a weight",
    "starts": "the weight of a start",
    "restart": "reset",
    "loss": "decay",
    "mobility": "mobility",
    "gate": "a rate of the gate",
    "initial": "an initial probability",
}


class Model(NamedTuple):
    """What a law's rates belong to."""

    motion: Walk | Legs
    events: Events  # A rate by node is in the network's order.
    gate: Kinetics
    targets: int
    leg: int = 0


def legs_suffice(walk: Walk, gate: Kinetics) -> bool:
    """Return whether the legs, which are a smaller graph than the network, show every rate with a slope."""
    is_plain = walk.setup.hazards.is_empty and walk.setup.motion is None and gate.is_independent
    return not isinstance(walk.network, Network) or (is_plain and not is_traced(walk))


class OfRates(MaybeCensored):
    """The law of a walk. Where a statistic has no derivative in a rate of 0, it gives NaN and a warning."""

    @abc.abstractmethod
    def _model(self) -> Model: ...

    def _moment_statistic(self, order: int) -> Statistic:
        return Statistic(order, of_all_walkers=True)

    def mean(self) -> Reals:
        return self._at_zero(super().mean(), self._moment_statistic(1))

    def variance(self) -> Reals:
        return self._at_zero(super().variance(), self._moment_statistic(2))

    def moment(self, n: int) -> Reals:
        value = super().moment(n)
        return value if n < 2 else self._at_zero(value, self._moment_statistic(int(n)))

    def tail(self) -> Tail:
        return self._tail_at_zero(super().tail())

    def laplace(self, s: Numeric) -> Points:
        return self._by_case(super().laplace(s), {PROBABILITY: as_array(s, "s") == 0})

    def complement(self, s: Numeric) -> Points:
        return self._by_case(super().complement(s), {PROBABILITY: as_array(s, "s") == 0})

    def pdf(self, t: Numeric) -> Reals:
        value = super().pdf(t)
        return self._by_case(value, {_FIRST_DENSITY: _is_zero_at_once(value, t, 0)})

    def log_pdf(self, t: Numeric) -> Reals:
        value = super().log_pdf(t)
        return self._by_case(value, {_FIRST_DENSITY: _is_zero_at_once(value, t, -np.inf)})

    def cdf(self, t: Numeric) -> Reals:
        value = super().cdf(t)
        at_once = _is_zero_at_once(value, t, 0)
        return self._by_case(value, {_FIRST_PROBABILITY: at_once, PROBABILITY: as_times(t) == np.inf})

    def log_cdf(self, t: Numeric) -> Reals:
        value = super().log_cdf(t)
        at_once = _is_zero_at_once(value, t, -np.inf)
        return self._by_case(value, {_FIRST_PROBABILITY: at_once, PROBABILITY: as_times(t) == np.inf})

    def survival(self, t: Numeric) -> Reals:
        return self._by_case(super().survival(t), {self._moment_statistic(0): as_times(t) == np.inf})

    def log_survival(self, t: Numeric) -> Reals:
        return self._by_case(super().log_survival(t), {self._moment_statistic(0): as_times(t) == np.inf})

    def quantile(self, q: Numeric) -> Reals:
        return self._at_zero(super().quantile(q), CURVE)

    def _tail_at_zero(self, tail: Tail) -> Tail:
        return tail._replace(amplitude=self._at_zero(floats(tail.amplitude), self._moment_statistic(0)))

    def _at_zero(self, value: Value, statistic: Statistic) -> Value:
        """Return `value`, with a slope of NaN in each rate of 0 in which this `statistic` has none."""
        return self._checked_cases(value, {statistic: True})

    def _by_case(self, curve: Value, ends: Cases) -> Value:
        """Do the same for a `curve` or a transform, which at its `ends` is another kind of statistic."""
        cases = {statistic: where for statistic, where in ends.items() if is_traced(where) or np.any(where)}
        return self._checked_cases(curve, {CURVE: True} | cases)

    def _checked_cases(self, value: Value, cases: Cases) -> Value:
        # The compiled searches and fits of jaxgate keep their rates above 0.
        if not is_traced(value) or is_validated() or not _may_be_zero(self):
            return value

        def marked(inputs: Tree) -> Value:
            law, value, marks = inputs
            model = law._model()  # noqa: SLF001
            return cast(Value, _without_false_slopes(value, dict(zip(cases, marks)), model))

        with already_validated():
            return on_any_mesh(marked, (self, value, list(cases.values())))


def _is_zero_at_once(value: Reals, t: Numeric, zero: float) -> Marks:
    at_once = as_times(t) == 0
    return (at_once & (value == zero)) if is_traced(at_once) or at_once.any() else False


def _may_be_zero(tree: Tree) -> bool:
    """Whether any of these arrays is traced, and is not known to be free of zeros."""
    values = [known_value(leaf) for leaf in jax.tree.leaves(tree) if is_traced(leaf)]
    return any(value is None or not value.all() for value in values)


def _without_false_slopes(value: Value, cases: Cases, model: Model) -> Value:
    gate = model.gate
    if isinstance(model.motion, Walk):
        assert isinstance(model.motion.network, Network)
        motion = motion_of_walk(model.motion, gate.states)
    else:
        motion = motion_of_legs(model.motion, model.targets, gate.states)

    def of_one(value: Points, gate: Kinetics) -> Points:
        rates, pattern = with_gate(motion, model.events, gate, model.leg)
        simple = stop_gradient(paper_gates(gate))
        must_open = simple.two_state and not isinstance(gate, NodeGates)
        never_opens = must_open and (simple.flip_rates[..., 1] == 0).any()
        entries = tuple(jnp.broadcast_to(where, value.shape) for where in cases.values())
        fixed = _Fixed(motion.exponent, jnp.asarray(never_opens), entries)
        return _marked(_Question(tuple(cases), pattern, 1), value, rates, fixed)

    if not gate.is_sweep:
        return cast(Value, of_one(value, gate))
    sweep = floats(gate.rates)
    each = value.reshape(-1, *value.shape[sweep.ndim - 2 :])
    marked = jax.vmap(lambda one, rates: of_one(one, gate.changed(rates)))(each, sweep.reshape(-1, 2, 2))
    return cast(Value, marked.reshape(value.shape))


@dataclasses.dataclass(frozen=True, eq=False)
class _Question:
    """Whether each of some statistics has a derivative of one order."""

    statistics: tuple[Statistic, ...]
    pattern: Pattern
    depth: int


class _Fixed(NamedTuple):
    """What may be traced, but has no slope."""

    exponent: Parameter
    never_opens: Flags
    entries: tuple[Flags, ...]  # For each statistic, the entries of the result that are of its kind.


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _marked(question: _Question, value: Points, rates: Rates, fixed: _Fixed) -> Points:
    return value


def _marked_jvp(question: _Question, primals: Tree, tangents: Tree) -> tuple[Points, Points]:
    value, rates, fixed = primals
    tangent = _instantiated(tangents[0])
    varies = jax.tree.map(lambda change: not isinstance(change, SymbolicZero), tangents[1])
    result = _marked(question, value, rates, fixed)
    names = [_NAMES[name] for name, part in varies._asdict().items() if any(jax.tree.leaves(part))]
    if not names:
        return result, tangent
    changes = flattened(jax.tree.map(_instantiated, tangents[1]))
    is_positive = flattened(stop_gradient(rates)) > 0
    is_zero = ~is_positive & _varied(rates, varies)
    values = Values(is_positive, is_zero, fixed.exponent, fixed.never_opens)
    flags = _singular(question.statistics, question.depth, graph_of(rates, question.pattern), values)
    tangent, is_spoiled = _spoiled(tangent, changes, flags, fixed.entries)
    # This term is 0, and its own derivative spoils the entries of the next order that do not exist.
    deeper = _marked(
        dataclasses.replace(question, depth=question.depth + 1), jnp.zeros_like(value), rates, fixed
    )
    tangent += deeper * jnp.sum(jnp.where(is_zero, changes, 0))
    message = (
        f"This result has no derivative that can be found where {' or '.join(names)} is exactly 0, so that "
        "slope is NaN. A rate that leaves 0 can lose or free walkers, or cut off a heavy tail. Take the "
        "slope at a small rate above 0. If the 0 is a constant, the other slopes hold. Keep it constant "
        "with jnp.where, because a mask that multiplies passes the NaN on."
    )
    return result, cautioned(tangent, is_spoiled, message)


_marked.defjvp(_marked_jvp, symbolic_zeros=True)


def _varied(rates: Rates, varies: Tree) -> np.ndarray:
    """Mark the numbers of `flattened(rates)` that belong to an array which `varies`."""
    marks = jax.tree.map(lambda one, rate: np.full(rate.shape, one), varies, rates)
    # The diagonal of the gate's matrix is always 0, and is no rate.
    marks.gate[:, np.eye(marks.gate.shape[1], dtype=bool)] = False
    return np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(marks)])


def _instantiated(tangent: Tree) -> Array:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


@compiled
def _singular(statistics: tuple[Statistic, ...], depth: int, graph: Graph, values: Values) -> Flags:
    """Flag, for each statistic, the rates in which it has no derivative of this `depth`."""
    none = jnp.zeros((len(statistics), values.may_open.size + 1), bool)

    def searched() -> Flags:
        search = Search(graph, values, depth)
        return none.at[:, graph.places].max(jnp.stack([search.singular(one) for one in statistics]))

    return cond(jnp.any(values.may_open), searched, lambda: none)[:, :-1]


@compiled
def _spoiled(
    tangent: Points, changes: Reals, flags: Flags, entries: tuple[Flags, ...]
) -> tuple[Points, Flags]:
    """Put NaN in the `entries` of each statistic, if any of its flagged `changes` is not 0.

    Returns the tangent, and whether any entry has a flagged rate.
    """
    is_spoiled = jnp.array(False)
    for flagged, where in zip(flags, entries):
        spoils = jnp.sum(_nan_unless_zero(jnp.where(flagged, changes, 0))).astype(tangent.dtype)
        # This second one is for reverse mode, where the cotangents of several entries could cancel in a sum.
        tangent += _nan_unless_zero(jnp.where(where, spoils, 0))
        is_spoiled |= jnp.any(flagged) & jnp.any(where)
    return tangent, is_spoiled


def _nan_unless_zero(x: Points) -> Points:
    """Multiply by NaN, but keep 0. A linear solve is how JAX lets a function declare itself linear."""

    def solve(_: object, x: Points) -> Points:
        return jnp.where(x == 0, x, jnp.nan)

    return cast(Array, jax.lax.custom_linear_solve(lambda x: x, x, solve, symmetric=True))
