"""Terms and means from the law's own methods, which serve any law: formulas, or Laplace inversion."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from ...base.types import Matrix, Reals, Scalar, Stored, Tree, Vector
from ...laws.base import Law, transform_of
from ...theory.reaction import ReactionTime
from ..likelihood import log_terms, on_target
from ..models import Model, on_device
from ..terms import ANYWHERE, Terms, TermsByTarget
from ..thresholds import MOST_SPARE_SLOPES
from .base import Evaluated, Evaluator, MeansEvaluator, Setting, differentiated


class ByLaw(Evaluator):
    """It evaluates `batch` terms at a time, so that one program serves all data."""

    def __init__(self, model: Model, sets: int, batch: int):
        self._parts = [on_device(model.part(which)) for which in range(sets)]
        self._batch = batch
        self._terms = model.compiler(_differentiated_terms)

    def __call__(self, setting: Setting, wanted: Sequence[TermsByTarget], effort: float) -> list[Evaluated]:
        results = []
        for part, by_target in zip(self._parts, wanted):
            batches = [Evaluated.undefined(0, setting.steps.size)]
            for target, terms in by_target.items():
                for first in range(0, terms.times.size, self._batch):
                    some = terms.at(slice(first, first + self._batch))
                    batches.append(self._of_batch(part, setting, some, target, effort))
            results.append(Evaluated(*map(np.concatenate, zip(*batches))))
        return results

    def _of_batch(self, part: Model, setting: Setting, terms: Terms, target: int, effort: float) -> Evaluated:
        count = terms.times.size
        shared = setting.sharing_a_program(MOST_SPARE_SLOPES)
        place = target if target == ANYWHERE else np.array(target)
        found = self._terms(part, shared, terms.padded(self._batch), place, np.array(effort))
        value, slopes, doubtful = jax.device_get(found)
        return Evaluated(value[:count], slopes[:count, : setting.steps.size], doubtful[:count])


def _differentiated_terms(
    model: Model, setting: Setting, terms: Terms, target: Integer[Stored, ""] | int, effort: Scalar
) -> Tree:
    def evaluate(laws: list[Law]) -> Tree:
        value, _, doubtful = log_terms(on_target(transform_of(laws[0]), target), terms, effort)
        return value, (value, doubtful)

    slopes, (value, doubtful) = differentiated(model, setting, evaluate)
    return value, slopes, doubtful


class MeansByLaw(MeansEvaluator):
    def __init__(self, model: Model, sets: int):
        self._parts = [on_device(model.part(which)) for which in range(sets)]
        self._means = model.compiler(_differentiated_means)

    def __call__(self, setting: Setting) -> tuple[Vector, Matrix]:
        shared = setting.sharing_a_program(MOST_SPARE_SLOPES)
        found = jax.device_get([self._means(part, shared) for part in self._parts])
        slopes, means = map(np.concatenate, zip(*found))
        return means, slopes[:, : setting.steps.size]


def means_of(law: Law) -> Reals:
    """Return the mean time of the walkers that react, as a vector, since a sweep of gates has many."""
    return jnp.ravel(law.mean_if_reacted() if isinstance(law, ReactionTime) else law.mean())


def _differentiated_means(model: Model, setting: Setting) -> Tree:
    def evaluate(laws: list[Law]) -> Tree:
        means = means_of(laws[0])
        return means, means

    return differentiated(model, setting, evaluate)
