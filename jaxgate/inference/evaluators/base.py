"""What every evaluator takes and gives."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ...base.types import Matrix, Parameter, Reals, Stored, Tree, Vector
from ...laws.base import Law
from ...laws.sample import emphasised
from ...tracing.signals import exploring
from ..models import Model, opened
from ..terms import TermsByTarget


class Setting(NamedTuple):
    """Where a model is evaluated."""

    values: Float[Stored, " free"]
    steps: Float[Stored, " _"]  # The unit of the slope in each value. If it is empty, no slopes are taken.
    is_gated: Parameter = np.array(True)
    emphasis: Float[Stored, " batches"] | None = None  # Of the samples in it, for the jackknife.

    def without_slopes(self) -> "Setting":
        return self._replace(steps=np.zeros(0))

    def sharing_a_program(self, most: int) -> "Setting":
        """Return the setting with steps of 0, if it has no steps and at most so many values.

        It then has the shapes of a setting with slopes, so the model is not compiled a second time.
        """
        if self.steps.size or self.values.size > most:
            return self
        return self._replace(steps=np.zeros(self.values.size))


class Evaluated(NamedTuple):
    """The logarithm of each term without its weight, for one target after another."""

    value: Vector
    slopes: Matrix
    doubtful: np.ndarray

    @staticmethod
    def undefined(terms: int, free: int) -> "Evaluated":
        return Evaluated(np.full(terms, np.nan), np.zeros((terms, free)), np.zeros(terms, bool))


class Evaluator(abc.ABC):
    """A way to the terms of a likelihood."""

    @abc.abstractmethod
    def __call__(self, setting: Setting, wanted: Sequence[TermsByTarget], effort: float) -> list[Evaluated]:
        """Evaluate the terms that are `wanted` of each data set."""


class MeansEvaluator(abc.ABC):
    """A way to the mean times of the walkers that react."""

    @abc.abstractmethod
    def __call__(self, setting: Setting) -> tuple[Vector, Matrix]:
        """Return the mean in each condition, and its slopes."""


def laws_at(model: Model, setting: Setting) -> list[Law]:
    """Return the law of each data set."""
    with exploring():
        laws = [opened(law, setting.is_gated) for law in model.laws(setting.values)]
    return laws if setting.emphasis is None else emphasised(laws, setting.emphasis)


def differentiated(model: Model, setting: Setting, function: Callable[[list[Law]], Tree]) -> Tree:
    """Return the Jacobian of the first result of a function of the laws, and its second result."""

    def at(move: Reals) -> Tree:
        values = setting.values + setting.steps * move if move.size else setting.values
        return function(laws_at(model, setting._replace(values=values)))

    return jax.jacfwd(at, has_aux=True)(jnp.zeros(setting.steps.shape))
