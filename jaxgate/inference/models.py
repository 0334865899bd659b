"""What is fitted: a function from the values of the free parameters to a law for each data set."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import compiled, floats, replaced
from .._checks import checked, one_number
from .._errors import Argument, InputError, suggest
from .._trees import for_compilation, validated
from .._types import Foreign, Parameter, Reals, Scalar, Tree, Vector
from ..laws.base import Law
from ..model.gate import Gate
from ..theory.reaction import ReactionTime
from .space import Range, Unknown

Numbers = Mapping[str, float] | None
Function = Callable[..., Foreign]
_shared = functools.cache(compiled)


class Model(eqx.Module):
    @abc.abstractmethod
    def laws(self, values: Parameter) -> list[Law]: ...

    @abc.abstractmethod
    def part(self, which: int) -> "Model":
        """The model of one data set."""

    def own_gate(self, values: Parameter) -> Gate | None:
        """The one that all data sets share before any factor, if the model knows of one."""
        return None

    def compiler(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        """`function` of a part of this model, compiled once for all fits."""
        return _shared(function)


def on_device(model: Model) -> Model:
    """As compiled code takes it, so that no evaluation solves or sends it again."""
    return cast(Model, jax.device_put(for_compilation(validated(model))))


class Problem(NamedTuple):
    model: Model
    unknowns: list[Unknown]
    held: dict[str, float]
    derived: dict[str, Callable[[Mapping[str, Scalar]], Scalar]]  # Of the parameters by name.
    laws: list[Law]  # At some values, to tell what kind they are.


@dataclasses.dataclass(frozen=True, eq=False)
class _Call:
    """Static under `jit` by identity, since the function may read something that changes between fits."""

    function: Function
    names: tuple[str, ...]
    held: dict[str, float]


class Written(Model):
    """A function of the user's."""

    call: _Call = eqx.field(static=True)
    which: int | None = eqx.field(static=True, default=None)

    def laws(self, values: Parameter) -> list[Law]:
        try:
            result = self.call.function(**dict(zip(self.call.names, floats(values))), **self.call.held)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError(
                "The model cannot be differentiated. Write it with jax.numpy, and with no float() or if on a "
                f"parameter. JAX says: {str(error).splitlines()[0]}"
            ) from error
        laws = list(result) if isinstance(result, list | tuple) else [result]
        for wrong in (law for law in laws or [result] if not isinstance(law, Law)):
            raise InputError(
                f"The model must return a Law or a list of them, not {type(wrong).__name__}. For a walk, "
                "that is ReactionTime(solve_passage(walk), gate)."
            )
        return laws if self.which is None else [laws[self.which]]

    def part(self, which: int) -> Model:
        return Written(self.call, which)

    def compiler(self, function: Callable[..., Tree]) -> Callable[..., Tree]:
        # The code holds the user's arrays in float64, and JAX would hand those to later calls for as long as
        # it lives. So it must go with the fit.
        return compiled(function)


def written(
    function: Function, guess: Numbers, fixed: Numbers, bounds: Mapping[str, Range] | None
) -> Problem:
    guessed, held = numbers_in(guess), numbers_in(fixed)
    if not guessed:
        raise InputError(
            Argument("guess"), " must give a first value for each free parameter, as {'k': 1.0}."
        )
    for name in guessed.keys() & held.keys():
        raise InputError(f"{name} cannot be both free and fixed, and only a free parameter takes a guess.")
    takes, needs = _arguments(function)
    for name in (name for name in (*guessed, *held) if takes is not None and name not in takes):
        raise InputError(f"The model takes no parameter {name!r}. {suggest(name, takes or ())}")
    for name in (name for name in needs if name not in guessed | held):
        raise InputError(f"{name} is neither free nor fixed. Give its value in `guess` or in `fixed`.")
    unknowns = bounded([Unknown(name, guess=value) for name, value in guessed.items()], bounds, held)
    model = Written(_Call(function, tuple(guessed), dict(fixed or {})))
    try:
        laws = model.laws(np.array(list(guessed.values())))
    except InputError as error:
        raise InputError("At the guess: ", *error.parts) from None
    return Problem(model, [one.around_guess() for one in unknowns], held, {}, laws)


def numbers_in(numbers: Numbers) -> dict[str, float]:
    if not (numbers is None or isinstance(numbers, Mapping)):
        raise InputError(
            Argument("fixed"), " and ", Argument("guess"), " take a number for each name, as {'alpha': 2.0}."
        )
    return {
        name: one_number(
            value, f"The parameter {name}", lambda x, subject: checked(x, subject, "real", np.isreal)
        )
        for name, value in (numbers or {}).items()
    }


def bounded(
    unknowns: Sequence[Unknown], bounds: Mapping[str, Range] | None, held: Mapping[str, float]
) -> list[Unknown]:
    """With these bounds. None stands for an open end."""
    if not (bounds is None or isinstance(bounds, Mapping)):
        raise InputError(Argument("bounds"), " takes a pair for each name, as {'force': (-inf, inf)}.")
    found = {one.name: one for one in unknowns}
    for name, pair in (bounds or {}).items():
        if name not in found | dict(held):
            raise InputError(
                Argument("bounds"), f" has {name!r}, which is no parameter. {suggest(name, found)}"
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
        if name in found:
            found[name] = found[name]._replace(bounds=(low, high))
    for name, (low, high), guess, *_ in found.values():
        if guess <= low or guess >= high:
            hint = " Parameters are positive unless `bounds` says otherwise." * (name not in (bounds or {}))
            raise InputError(
                f"The guess {name} = {guess:g} is not inside its bounds, {low:g} to {high:g}.{hint}"
            )
    return list(found.values())


def with_derived(problem: Problem, derived: Mapping[str, Function] | None) -> Problem:
    """Each function takes parameters by name, or one dictionary of them all."""
    if not (derived is None or (isinstance(derived, Mapping) and all(map(callable, derived.values())))):
        raise InputError(
            Argument("derived"), " takes a function for each name, as {'sum': lambda a, b: a + b}."
        )
    known, found = [*(one.name for one in problem.unknowns), *problem.held], dict(problem.derived)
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

        jax.eval_shape(call, dict.fromkeys(known, np.ones(())))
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
    gate = law.gate.kinetics
    is_open: Vector = np.isin(np.arange(len(gate.states)), gate.reactive) * 1.0
    closes = np.outer(is_open, 1 - is_open).reshape((1,) * (gate.rates.ndim - 2) + gate.rates.shape[-2:]) > 0
    start = None if gate.start is None else jnp.where(is_gated, gate.start, is_open / is_open.sum())
    changed = gate.changed(jnp.where(closes & ~is_gated, 0, gate.rates), start)
    return cast(Law, replaced(law, gate=replaced(law.gate, kinetics=changed)))
