"""What a fit maximises: the likelihood of reaction times, or of their measured means."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from ..base.errors import InputError, option
from ..base.types import Matrix, Reals, Vector
from ..laws.base import Law, transform_of
from ..laws.sample import samples_in
from ..laws.transform import Curve
from ..model.description import digest
from .evaluators.base import Evaluator, MeansEvaluator, Setting
from .evaluators.by_law import means_of
from .evaluators.choose import evaluator_for, means_evaluator_for, sharper_than
from .goodness import Comparison, beside
from .likelihood import log_terms, on_target
from .models import Problem
from .result import Goodness
from .terms import (
    ANYWHERE,
    COARSE,
    FINE,
    STANDARD,
    DataSet,
    Resolution,
    Terms,
    TermsByTarget,
    count_of,
    terms_of,
)
from .thresholds import ACCURACY, NARROWING_IN_A_FIT, NOISE_OF_A_LAW, NOISE_OF_A_SAMPLE


class Score(NamedTuple):
    log_likelihood: float
    gradient: Vector
    information: Matrix
    doubtful: float = 0.0


class Objective(abc.ABC):
    observations: int
    fingerprint: str  # Of the data.

    @abc.abstractmethod
    def score(self, setting: Setting, resolution: Resolution) -> Score:
        """Return the log-likelihood, with its gradient and information if the setting has steps."""

    def log_likelihood(self, setting: Setting, resolution: Resolution) -> float:
        """Return the value alone, which costs no derivatives."""
        return float(self.score(setting.without_slopes(), resolution).log_likelihood)

    @abc.abstractmethod
    def goodness(self, setting: Setting, used: int) -> tuple[Goodness, list[Comparison]]: ...

    @abc.abstractmethod
    def explain_failure(self, setting: Setting) -> None:
        """Raise an error that names the datum which the model cannot give, if there is one."""

    @abc.abstractmethod
    def predictions(self, setting: Setting) -> tuple[Vector, Vector]:
        """What the model says of the data, and the precision with which they tell each of those."""

    @abc.abstractmethod
    def of_laws(self, laws: list[Law]) -> Reals:
        """The log-likelihood as a JAX function, for reverse mode."""

    def sharpen(self, setting: Setting) -> float:
        """Make the score accurate near here, and say by how much that changed it."""
        return 0.0

    def uncertainty(self, setting: Setting, resolution: Resolution) -> float:
        """Return by how much a sharper evaluation would change the log-likelihood here."""
        return 0.0


def log_times(data: Sequence[DataSet]) -> Vector:
    """The logarithms of a short, a typical and a long time."""
    quantiles = np.array([one.seen.quantiles([0.01, 0.5, 0.99, 1]) for one in data])
    if not quantiles.any():
        raise InputError("Every time is 0, so the data say nothing about rates.")
    logs = np.log(np.maximum(quantiles, quantiles[quantiles > 0].min()))
    return np.array([logs[:, 0].min(), logs[:, 1].mean(), logs[:, 2].max()])


class TimesObjective(Objective):
    def __init__(self, problem: Problem, data: list[DataSet]):
        self._problem = problem
        self._data = data
        self._evaluator: Evaluator | None = None
        self._narrowing = 1.0  # Of the ranges in which the data are compressed.
        self._has_atoms = any(transform_of(law).atoms() is not None for law in problem.laws)
        self.observations = int(sum(one.seen.total for one in data))
        described = [
            (list(one.by_target.values()), one.measured.frame, one.measured.only_reacted) for one in data
        ]
        self.fingerprint = digest(
            sorted(digest(sorted(map(digest, sets)) + rest) for sets, *rest in described)
        )
        for law, one in zip(problem.laws, data):
            transform = transform_of(law)
            horizon = float(transform.scales().horizon) if transform.traits().censored else np.inf
            if one.seen.events[-1] > horizon:
                raise InputError(
                    f"The sampled passage is censored from t = {horizon:.4g}, before the last measured time. "
                    "Sample it for longer, or censor the data there with ",
                    option("max_time"),
                    ".",
                )

    def _chosen(self, setting: Setting) -> Evaluator:
        if self._evaluator is None:
            usual_terms = max(map(count_of, self._wanted(STANDARD)))
            self._evaluator = evaluator_for(self._problem, setting, usual_terms)
        return self._evaluator

    def _logs(self, setting: Setting, wanted: list[TermsByTarget], effort: float) -> list[Vector]:
        """Return the terms of each data set, with no slopes."""
        return [found.value for found in self._chosen(setting)(setting.without_slopes(), wanted, effort)]

    def score(self, setting: Setting, resolution: Resolution) -> Score:
        return self._score(self._chosen(setting), setting, resolution)

    def of_laws(self, laws: list[Law]) -> Reals:
        total = jnp.zeros(())
        for law, by_target in zip(laws, self._wanted(STANDARD)):
            for target, terms in by_target.items():
                transform = on_target(transform_of(law), target)
                logs = log_terms(transform, terms, STANDARD.effort, terms.kinds()).value
                total += jnp.sum(terms.weights * jnp.where(terms.weights == 0, 0, logs))
        return total

    def _wanted(self, resolution: Resolution) -> list[TermsByTarget]:
        resolution = resolution.narrowed(self._narrowing)._replace(has_atoms=self._has_atoms)
        return [one.terms(resolution) for one in self._data]

    def predictions(self, setting: Setting) -> tuple[Vector, Vector]:
        wanted = self._wanted(STANDARD)
        logs = self._logs(setting, wanted, STANDARD.effort)
        weights = [terms.weights for by_target in wanted for terms in by_target.values()]
        return np.concatenate(logs), np.maximum(np.concatenate(weights), 0)

    def _score(self, evaluator: Evaluator, setting: Setting, resolution: Resolution) -> Score:
        parts = []
        wanted = self._wanted(resolution)
        for by_target, evaluated in zip(wanted, evaluator(setting, wanted, resolution.effort)):
            weights = np.concatenate([terms.weights for terms in by_target.values()])
            value, slopes, doubtful, weights = (x[weights != 0] for x in (*evaluated, weights))
            seen = np.maximum(weights, 0)
            with np.errstate(all="ignore"):
                # The scatter of the observations' own gradients estimates the Fisher information.
                centred = slopes - seen @ slopes / seen.sum()
                parts.append(
                    (weights @ value, weights @ slopes, (seen * centred.T) @ centred, seen @ doubtful)
                )
        return Score(*(np.sum(part, axis=0) for part in zip(*parts)))

    def sharpen(self, setting: Setting) -> float:
        first = log_likelihood = self.log_likelihood(setting, STANDARD)
        while (sharper := sharper_than(self._chosen(setting), self._problem)) is not None:
            better = self._score(sharper, setting.without_slopes(), STANDARD).log_likelihood
            if abs(better - log_likelihood) < ACCURACY:
                break
            self._evaluator = sharper
            log_likelihood = better
        # The rules agree at the latest when each time is a term of its own.
        finer = FINE._replace(effort=STANDARD.effort)
        while abs(self.log_likelihood(setting, finer) - log_likelihood) > self._compression_tolerance():
            self._narrowing *= NARROWING_IN_A_FIT
            log_likelihood = self.log_likelihood(setting, STANDARD)
        return (
            0.0 if log_likelihood == first else float(np.nan_to_num(abs(log_likelihood - first), nan=np.inf))
        )

    def uncertainty(self, setting: Setting, resolution: Resolution) -> float:
        log_likelihood = self.log_likelihood(setting, resolution)
        sharper = sharper_than(self._chosen(setting), self._problem)
        if sharper is None:
            return 0.0
        return abs(self._score(sharper, setting.without_slopes(), resolution).log_likelihood - log_likelihood)

    def _compression_tolerance(self) -> float:
        """Return by how much two rules of compression may differ."""
        noise = NOISE_OF_A_SAMPLE if samples_in(self._problem.laws) else NOISE_OF_A_LAW
        return 5 * ACCURACY + self.observations * noise

    def explain_failure(self, setting: Setting) -> None:
        wanted = self._wanted(FINE)
        for one, by_target, logs in zip(self._data, wanted, self._logs(setting, wanted, COARSE.effort)):
            times = np.concatenate([terms.times for terms in by_target.values()])
            measured = one.measured
            if np.any((logs == -np.inf) & (times == 0)):
                cause = "which this walk cannot give. If times are rounded, give a frame or a dead time"
                measured.rows.refuse(
                    (measured.times == 0) & ~measured.censored, measured.times, "the time", cause
                )

    def _probabilities(self, setting: Setting, which: int, by_target: dict[int, Terms]) -> Vector:
        wanted = [by_target if other == which else {} for other in range(len(self._data))]
        return np.asarray(np.exp(self._logs(setting, wanted, FINE.effort)[which]))

    def goodness(self, setting: Setting, used: int) -> tuple[Goodness, list[Comparison]]:
        comparisons = []
        statistic = 0.0
        degrees = -used
        for which, one in enumerate(self._data):

            def later(times: Vector, which: int = which, one: DataSet = one) -> Vector:
                """The probability of being in the data and later than each time."""
                points = np.append(times, np.inf)
                ones = np.ones(times.size + 1)
                terms = Terms(np.full(points.size, Curve.SURVIVAL), points, ones, ones, ones == 0)
                survival = self._probabilities(setting, which, {ANYWHERE: terms})
                return np.asarray(survival[:-1] - survival[-1] * one.measured.only_reacted)

            comparisons.append(
                beside(one, later, self._has_atoms)._replace(name=one.measured.name, unit=one.measured.unit)
            )
            residuals = self._target_residuals(setting, which)
            # A sampled passage scatters too, about as a sample of its size would.
            walkers = min(
                (
                    float(s.weights[:, 0].sum() + s.lost[:, 0].sum())
                    for s in samples_in(self._problem.laws[which])
                ),
                default=np.inf,
            )
            squares = np.sum(comparisons[-1].residuals ** 2) + np.sum(residuals**2)
            statistic += squares / (1 + one.seen.total / walkers)
            degrees += comparisons[-1].residuals.size + max(residuals.size - 1, 0)
        return _chi_squared(statistic, degrees), comparisons

    def _target_residuals(self, setting: Setting, which: int) -> Vector:
        """The count on each target against the model's, given when the walkers reacted."""
        one = self._data[which]
        known = {target: seen for target, seen in one.by_target.items() if target != ANYWHERE}
        if not known:
            return np.zeros(0)
        parts = (terms_of(one.measured, seen, STANDARD, 0) for seen in known.values())
        terms = Terms(*map(np.concatenate, zip(*parts)))
        terms = terms.at(np.argsort(~(terms.paired | np.roll(terms.paired, 1)), kind="stable"))
        probabilities = self._probabilities(setting, which, dict.fromkeys([ANYWHERE, *known], terms)).reshape(
            1 + len(known), -1
        )
        expected = (probabilities[1:] / np.maximum(probabilities[0], 1e-300)) @ np.asarray(terms.weights)
        counts = np.array([seen.event_counts.sum() for seen in known.values()])
        elsewhere = counts.sum() - expected.sum()
        if elsewhere > 0.5:
            counts = np.append(counts, 0)
            expected = np.append(expected, elsewhere)
        return np.asarray((counts - expected) / np.sqrt(np.maximum(expected, 0.5)))


def _chi_squared(statistic: float, degrees: int) -> Goodness:
    return Goodness(
        float(statistic), max(degrees, 0), float(special.chdtrc(degrees, statistic)) if degrees > 0 else None
    )


class MeansObjective(Objective):
    def __init__(self, problem: Problem, means: Vector, errors: Vector):
        self._problem = problem
        self._means = means
        self._errors = errors
        self._evaluator: MeansEvaluator | None = None
        self.observations = means.size
        self.fingerprint = digest([means, errors])

    def _predict(self, setting: Setting) -> tuple[Vector, Matrix]:
        self._evaluator = self._evaluator or means_evaluator_for(self._problem, setting)
        means, slopes = self._evaluator(setting)
        if means.size != self._means.size:
            raise InputError(f"The model gives {means.size} means, but {self._means.size} were measured.")
        return means, slopes

    def score(self, setting: Setting, resolution: Resolution) -> Score:
        means, slopes = self._predict(setting)
        with np.errstate(all="ignore"):
            residuals = (self._means - means) / self._errors
            slopes = slopes / self._errors[:, None]
            total = -0.5 * np.sum(residuals**2 + np.log(2 * np.pi * self._errors**2))
            return Score(total, residuals @ slopes, slopes.T @ slopes)

    def of_laws(self, laws: list[Law]) -> Reals:
        residuals = (self._means - jnp.concatenate([means_of(law) for law in laws])) / self._errors
        return -0.5 * jnp.sum(residuals**2 + np.log(2 * np.pi * self._errors**2))

    def predictions(self, setting: Setting) -> tuple[Vector, Vector]:
        return self._predict(setting.without_slopes())[0], self._errors**-2

    def explain_failure(self, setting: Setting) -> None:
        if np.isinf(self._predict(setting.without_slopes())[0]).any():
            raise InputError("This model has an infinite mean, so means cannot be fitted. Fit the times.")

    def goodness(self, setting: Setting, used: int) -> tuple[Goodness, list[Comparison]]:
        residuals = (self._means - self._predict(setting.without_slopes())[0]) / self._errors
        return _chi_squared(np.sum(residuals**2), residuals.size - used), []
