"""What is fitted: a function from the values of the free parameters to a law for each data set."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from ..base.errors import Argument, InputError, suggest
from ..base.types import Foreign, Matrix, Numeric, Parameter, Reals, Scalar, Tree, Vector
from ..inputs.checks import checked
from ..laws.base import Law
from ..laws.sample import jackknife_covariance, samples_in
from ..model.gate import Gate
from ..model.gate_kinds import paper_gates
from ..theory.reaction import ReactionTime
from ..tracing.arrays import floats, replaced
from ..tracing.compiling import compiled
from ..tracing.trees import for_compilation, validated
from .space import Range, Space, Unknown

Numbers = Mapping[str, Numeric] | None
Positions = Integer[np.ndarray, "..."]  # In the vector of free values, with the shape of a parameter.
Function = Callable[..., Foreign]
# It is given only a few functions of this package, and `compiled` bounds the programs that each one keeps.
_shared = functools.lru_cache(8)(compiled)


class Model(eqx.Module):
    @abc.abstractmethod
    def laws(self, values: Parameter) -> list[Law]: ...

    @abc.abstractmethod
    def part(self, which: int) -> "Model":
        """The model of one data set."""

    def own_gate(self, values: Parameter) -> Gate | None:
        """The one that all data sets share before any factor, if the model knows of one."""
        return None

    @property
    def is_written(self) -> bool:
        """Whether it calls a function of the user's, which may read something that changes between fits."""
        return False

    def compiler(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """`function` of a part of this model, compiled once for all fits where that is safe.

        Code that holds the user's arrays in float64 must go with the fit. JAX would hand those to later calls
        for as long as it lives.
        """
        return compiled(function) if self.is_written else _shared(function)


def on_device(model: Model) -> Model:
    """As compiled code takes it, so that no evaluation solves or sends it again."""
    return cast(Model, jax.device_put(for_compilation(validated(model))))


class Problem(NamedTuple):
    model: Model
    unknowns: list[Unknown]
    positions: dict[str, Positions]  # Of each parameter that is reported.
    held: dict[str, Parameter]
    derived: dict[str, Callable[[Mapping[str, Scalar]], Scalar]]  # Of the parameters by name.
    laws: list[Law]  # At some values, to tell what kind they are.
    by_set: tuple[tuple[str, Positions], ...] = ()  # Those of each separate parameter, for all data sets.

    def by_name(self, values: Parameter) -> dict[str, Scalar]:
        return {**self.held, **{name: values[at] for name, at in (*self.positions.items(), *self.by_set)}}


def flattened(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Positions]:
    """For parameters that lie one after another."""
    positions = {}
    first = 0
    for name, shape in shapes.items():
        positions[name] = first + np.arange(np.prod(shape, dtype=int)).reshape(shape)
        first += positions[name].size
    return positions


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in np.ndindex(shape)]


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """Static under `jit` by identity, since the function may read something that changes between fits."""

    function: Function
    positions: dict[str, Positions]
    held: dict[str, Numeric]


class Written(Model):
    """A function of the user's."""

    call: _Call = eqx.field(static=True)
    which: int | None = eqx.field(static=True, default=None)

    def laws(self, values: Parameter) -> list[Law]:
        free = {name: floats(values)[at] for name, at in self.call.positions.items()}
        try:
            result = self.call.function(**free, **self.call.held)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "The model cannot be differentiated. Write it with jax.numpy, and with no float() or if on a "
                f"parameter. JAX says: {str(error).splitlines()[0]}"
            ) from error
        laws = list(result) if isinstance(result, list | tuple) else [result]
        for law in laws or [result]:
            if not isinstance(law, Law):
                raise InputError(
                    f"The model must return a Law or a list of them, not {type(law).__name__}. For a walk, "
                    "that is solve(walk, gate)."
                )
        return laws if self.which is None or len(laws) == 1 else [laws[self.which]]

    def part(self, which: int) -> Model:
        return Written(self.call, which)

    @property
    def is_written(self) -> bool:
        return True


def written(
    function: Function, guess: Numbers, fixed: Numbers, bounds: Mapping[str, Range] | None
) -> Problem:
    guessed = numbers_in(guess)
    held = numbers_in(fixed)
    if not guessed:
        raise InputError(
            Argument("guess"), " must give a first value for each free parameter, as {'k': 1.0}."
        )
    takes, needs = _arguments(function)
    for name in (*guessed, *held):
        if name in guessed and name in held:
            raise InputError(
                f"{name} cannot be both free and fixed, and only a free parameter takes a guess."
            )
        if takes is not None and name not in takes:
            raise InputError(f"The model takes no parameter {name!r}. {suggest(name, takes)}")
    for name in needs:
        if name not in guessed | held:
            raise InputError(f"{name} is neither free nor fixed. Give its value in `guess` or in `fixed`.")
    ranges = ranges_in(bounds, guessed, held)
    unknowns = []
    for name, values in guessed.items():
        if values.size == 0:
            raise InputError(f"The guess of {name} is empty.")
        for entry, value in zip(entry_names(name, values.shape), values.ravel().tolist()):
            unknowns.append(bounded(Unknown(entry, guess=value), ranges.get(name)).around_guess())
    positions = flattened({name: values.shape for name, values in guessed.items()})
    model = Written(_Call(function, positions, dict(fixed or {})))
    try:
        laws = model.laws(np.array([one.guess for one in unknowns]))
    except InputError as error:
        raise InputError("At the guess: ", *error.parts) from None
    return Problem(model, unknowns, positions, dict(held), {}, laws)


def numbers_in(numbers: Numbers) -> dict[str, np.ndarray]:
    if not (numbers is None or isinstance(numbers, Mapping)):
        raise InputError(
            Argument("fixed"), " and ", Argument("guess"), " take a number for each name, as {'alpha': 2.0}."
        )
    return {
        name: np.asarray(checked(value, f"The parameter {name}", "real", np.isreal))
        for name, value in (numbers or {}).items()
    }


def ranges_in(
    bounds: Mapping[str, Range] | None, free: Collection[str], held: Collection[str]
) -> dict[str, Range]:
    """The user's bounds, checked. None stands for an open end."""
    if not (bounds is None or isinstance(bounds, Mapping)):
        raise InputError(Argument("bounds"), " takes a pair for each name, as {'force': (-inf, inf)}.")
    ranges = {}
    for name, pair in (bounds or {}).items():
        if name not in free and name not in held:
            raise InputError(
                Argument("bounds"), f" has {name!r}, which is no parameter. {suggest(name, free)}"
            )
        try:
            low, high = (
                float(end if given is None else given)
                for given, end in zip(pair, (-np.inf, np.inf), strict=True)
            )
        except (TypeError, ValueError):
            low = high = np.nan
        if not low < high:
            raise InputError(f"The bounds of {name} must be a lower and a higher number, not {pair!r}.")
        ranges[name] = low, high
    return ranges


def bounded(unknown: Unknown, given: Range | None) -> Unknown:
    """With the user's bounds, if there are any."""
    low, high = given or unknown.bounds
    if unknown.guess <= low or unknown.guess >= high:
        hint = "" if given else " Parameters are positive unless `bounds` says otherwise."
        raise InputError(
            f"The guess {unknown.name} = {unknown.guess:g} is not inside its bounds, "
            f"{low:g} to {high:g}.{hint}"
        )
    return unknown._replace(bounds=(low, high))


def with_derived(problem: Problem, derived: Mapping[str, Function] | None) -> Problem:
    """Each function takes parameters by name, or one dictionary of them all."""
    if not (derived is None or (isinstance(derived, Mapping) and all(map(callable, derived.values())))):
        raise InputError(
            Argument("derived"), " takes a function for each name, as {'sum': lambda a, b: a + b}."
        )
    known = problem.by_name(np.ones(len(problem.unknowns)))
    found = dict(problem.derived)
    for name, function in (derived or {}).items():
        takes, needs = _arguments(function)
        strange = [one for one in needs if one not in known]
        if name in known:
            raise InputError(f"{name!r} is a parameter, so a derived quantity needs another name.")

        def call(
            values: Mapping[str, Scalar],
            name: str = name,
            function: Function = function,
            takes: list[str] | None = takes,
            strange: list[str] = strange,
        ) -> Reals:
            try:
                given = {key: value for key, value in values.items() if takes is None or key in takes}
                return floats(function(dict(values)) if strange else function(**given)).reshape(())
            except (TypeError, KeyError, ValueError, AttributeError) as error:
                cause = f"must be one number, from a JAX function ({str(error).splitlines()[0]})"
                if strange and not isinstance(error, KeyError):
                    cause = f"takes {strange[0]!r}, which is no parameter"
                raise InputError(
                    f"The derived quantity {name!r} {cause}. The parameters are {', '.join(known)}."
                ) from error

        jax.eval_shape(call, known)
        found[name] = call
    return problem._replace(derived=found)


def _arguments(function: Function) -> tuple[list[str] | None, list[str]]:
    """The names that it takes, or None for any, and those that it needs."""
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None, []
    named = [one for one in listed if one.kind in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY)]
    takes = None if any(one.kind == one.VAR_KEYWORD for one in listed) else [one.name for one in named]
    return takes, [one.name for one in named if one.default is one.empty]


def opened(law: Law, is_gated: Parameter) -> Law:
    """Unless `is_gated`, the gate begins open and never closes. One compiled program serves both cases."""
    if not isinstance(law, ReactionTime):
        return law
    gate = paper_gates(law.gate.kinetics)
    is_open: Vector = np.isin(np.arange(len(gate.states)), gate.reactive) * 1.0
    closes = np.outer(is_open, 1 - is_open).reshape((1,) * (gate.rates.ndim - 2) + gate.rates.shape[-2:]) > 0
    start = None if gate.start is None else jnp.where(is_gated, gate.start, is_open / is_open.sum())
    changed = law.gate.kinetics.changed(jnp.where(closes & ~is_gated, 0, gate.rates), start)
    return cast(Law, replaced(law, gate=replaced(law.gate, kinetics=changed)))


def rate_ratio(values: Mapping[str, Scalar]) -> Scalar:
    return values["alpha"] / values["beta"]


def _differentiated_quantity(function: Function, values: Parameter, positions: Tree, held: Tree) -> Tree:
    def of_values(values: Reals) -> Reals:
        return jnp.asarray(function(held | {name: values[at] for name, at in positions.items()}))

    return jax.value_and_grad(of_values)(values)


def quantities_of(problem: Problem, space: Space) -> dict[str, Callable[[Vector], tuple[float, Vector]]]:
    """Each derived quantity and its gradient, as a function of the coordinates."""

    def quantity(
        function: Callable[[Mapping[str, Scalar]], Scalar],
    ) -> Callable[[Vector], tuple[float, Vector]]:
        positions = problem.positions | dict(problem.by_set)
        differentiate = (_shared if function is rate_ratio else compiled)(_differentiated_quantity)

        def at(x: Vector) -> tuple[float, Vector]:
            values, slopes = space.natural(x)
            value, gradient = differentiate(function, values, positions, problem.held)
            return float(value), np.asarray(gradient) * slopes

        return at

    return {name: quantity(function) for name, function in problem.derived.items()}


def emphasis_of(problem: Problem) -> Vector | None:
    """With which every batch of its samples counts once. None if it has no sample."""
    batches = [len(sample.lost) for sample in samples_in(problem.laws)]
    return np.ones(min(batches)) if batches else None


def sampling_scatter(problem: Problem, gradient: Callable[[Vector], Vector]) -> Matrix:
    """The jackknife covariance of the `gradient`, which takes the emphasis of each batch."""
    coarsest = min(samples_in(problem.laws), key=lambda sample: len(sample.lost))
    return jackknife_covariance(lambda sample: gradient(np.asarray(sample.emphasis)), coarsest)
