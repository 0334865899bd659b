"""Parameters that have a value of their own in each data set, as for a wild type and a mutant."""

from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import numpy as np

from ..base.errors import Argument, InputError, suggest
from ..base.types import Parameter, Scalar, Tree
from ..laws.base import Law
from ..model.gate import Gate
from .models import Model, Problem, entry_names, flattened


class Separate(Model):
    parts: tuple[Model, ...]  # By data set.
    choices: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # By data set, where its values are.

    def laws(self, values: Parameter) -> list[Law]:
        return [part.laws(values[np.array(own)])[0] for part, own in zip(self.parts, self.choices)]

    def part(self, which: int) -> Model:
        return Separate((self.parts[which],), (self.choices[which],))

    def own_gate(self, values: Parameter) -> Gate | None:
        return self.parts[0].own_gate(values[np.array(self.choices[0])])

    @property
    def is_written(self) -> bool:
        return self.parts[0].is_written


def listed(separate: str | Sequence[str] | None) -> list[str]:
    names = [separate] if isinstance(separate, str) else separate or []
    if not (isinstance(names, Sequence) and all(isinstance(name, str) for name in names)):
        raise InputError(Argument("separate"), " takes the names of parameters, as ['beta'].")
    return list(names)


def with_separate(problem: Problem, names: Mapping[str, str], sets: int) -> Problem:
    """`names` gives each of those parameters the name that its values are to begin with."""
    if not names:
        return problem
    if sets < 2:
        raise InputError(Argument("separate"), " needs at least two data sets.")
    for name in names:
        if name not in problem.positions:
            hint = suggest(name, problem.positions)
            raise InputError(Argument("separate"), f" has {name!r}, which is no free parameter. {hint}")

    def in_set(name: str, which: int) -> str:
        return f"{names[name]}[{which}]" if name in names else name

    sources = {in_set(name, which): at for name, at in problem.positions.items() for which in range(sets)}
    positions = flattened({name: at.shape for name, at in sources.items()})
    unknowns = [
        problem.unknowns[source]._replace(name=entry)
        for name, at in sources.items()
        for entry, source in zip(entry_names(name, at.shape), at.ravel())
    ]
    choices = [
        np.concatenate([positions[in_set(name, which)].ravel() for name in problem.positions]).tolist()
        for which in range(sets)
    ]

    def of_set(quantity: Callable[[Tree], Scalar], which: int) -> Callable[[Tree], Scalar]:
        return lambda values: quantity(values | {name: values[name][which] for name in names})

    derived = problem.derived
    if names.keys() & {"alpha", "beta"}:
        derived = {f"{name}[{k}]": of_set(one, k) for name, one in derived.items() for k in range(sets)}
    return Problem(
        Separate(tuple(map(problem.model.part, range(sets))), tuple(map(tuple, choices))),
        unknowns,
        positions,
        problem.held,
        derived,
        problem.laws * sets if len(problem.laws) == 1 else problem.laws,
        tuple((name, np.stack([positions[in_set(name, k)] for k in range(sets)])) for name in names),
    )
