"""What a fit maximises: the likelihood of reaction times, or of their measured means."""

import abc
import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy import special

from .._arrays import Values, compiled
from .._errors import InputError
from ..laws.curves import rule_for
from ..laws.inversion import SURVIVAL, Rule
from ..laws.sample import samples_in
from ..model.gate import Gate
from ..model.passage import Passage
from ..results.measurements import Measurements
from ..theory.reaction import ReactionTime
from .goodness import Comparison, compare
from .likelihood import log_terms
from .parameters import Slot, log_derivatives, with_values
from .result import Goodness
from .terms import FINE, Resolution, Terms, seen_in, terms_of

# Terms are evaluated this many at a time, so that one compiled function serves all data.
_CHUNK = 32


class Score(NamedTuple):
    """Derivatives are in the logarithms of the parameters."""

    log_likelihood: float
    gradient: np.ndarray
    information: np.ndarray
    doubtful: float = 0.0


class Objective(abc.ABC):
    def __init__(self, slots: Sequence[Slot], passages: Sequence[Passage], gate: Gate):
        self.slots, self.passages, self.gate = tuple(slots), jax.device_put(list(passages)), gate

    @abc.abstractmethod
    def score(self, values: np.ndarray, resolution: Resolution) -> Score: ...

    @abc.abstractmethod
    def log_times(self) -> np.ndarray:
        """The logarithms of a short, a typical and a long time in the data."""

    @abc.abstractmethod
    def goodness(self, values: np.ndarray) -> tuple[Goodness, list[Comparison]]: ...

    def replace(self, **fields: Any) -> Self:
        other = copy.copy(self)
        other.__dict__.update(fields)
        return other

    def explain_failure(self, values: np.ndarray) -> None:
        """Raise an error that names the datum which the model cannot give, if there is one."""
        return


@compiled
def _term_slopes(
    slots: tuple[Slot, ...], values: Values, passage: Passage, gate: Gate, terms: Terms, rule: Rule
) -> Any:
    def evaluate(changed: Array) -> Any:
        value, doubtful = log_terms(with_values(slots, changed, passage, gate), terms, rule)
        return value, (value, doubtful)

    slopes, (value, doubtful) = log_derivatives(evaluate, values)
    return value, slopes, doubtful


class TimesObjective(Objective):
    def __init__(
        self, slots: Sequence[Slot], passages: Sequence[Passage], gate: Gate, data: list[Measurements]
    ):
        super().__init__(slots, passages, gate)
        self.data = data
        self._rules = [rule_for(ReactionTime(passage)._traits()) for passage in passages]
        for passage, measured in zip(passages, data):
            if passage._legs.traits().censored and seen_in(measured).events[-1] > (
                horizon := float(passage._legs.horizon())
            ):
                raise InputError(
                    f"The sampled passage is censored from t = {horizon:.4g}, before the last measured time. "
                    "Sample it for longer, or censor the data there with max_time."
                )

    def _evaluate(self, values: np.ndarray, which: int, terms: Terms) -> list[np.ndarray]:
        size = terms.times.size
        padded = Terms(*(np.pad(column, (0, -size % _CHUNK), "edge") for column in terms))
        chunks = [
            _term_slopes(
                self.slots,
                values,
                self.passages[which],
                self.gate,
                Terms(*(column[begin : begin + _CHUNK] for column in padded)),
                self._rules[which],
            )
            for begin in range(0, size, _CHUNK)
        ]
        return [np.concatenate([np.asarray(x) for x in part])[:size] for part in zip(*chunks)]

    def score(self, values: np.ndarray, resolution: Resolution) -> Score:
        parts = []
        for which, measured in enumerate(self.data):
            terms = terms_of(measured, resolution)
            value, slopes, doubtful = (x[terms.weights != 0] for x in self._evaluate(values, which, terms))
            weights, seen = (
                terms.weights[terms.weights != 0],
                np.maximum(terms.weights[terms.weights != 0], 0),
            )
            with np.errstate(all="ignore"):
                # The scatter of the observations' own gradients estimates the Fisher information.
                centred = slopes - seen @ slopes / seen.sum()
                parts.append(
                    (weights @ value, weights @ slopes, (seen * centred.T) @ centred, seen @ doubtful)
                )
        return Score(*map(sum, zip(*parts)))  # type: ignore[arg-type]

    def log_times(self) -> np.ndarray:
        quantiles = np.array([seen_in(measured).quantiles([0.01, 0.5, 0.99, 1]) for measured in self.data])
        if not quantiles.any():
            raise InputError("Every time is 0, so the data say nothing about rates.")
        logs = np.log(np.maximum(quantiles, quantiles[quantiles > 0].min()))
        return np.array([logs[:, 0].min(), logs[:, 1].mean(), logs[:, 2].max()])

    def explain_failure(self, values: np.ndarray) -> None:
        for which, measured in enumerate(self.data):
            terms = terms_of(measured, FINE)
            if np.any((self._evaluate(values, which, terms)[0] == -np.inf) & (terms.times == 0)):
                cause = (
                    "the time is {:g}, which this walk cannot give. If times are rounded, "
                    "give a frame or a dead time"
                )
                measured._refuse((measured.times == 0) & ~measured.censored, measured.times, cause)

    def goodness(self, values: np.ndarray) -> tuple[Goodness, list[Comparison]]:
        comparisons, statistic = [], 0.0
        for which, measured in enumerate(self.data):

            def later(times: np.ndarray, which: int = which, measured: Measurements = measured) -> np.ndarray:
                """The chance of being in the data and later than each time."""
                points, ones = np.append(times, np.inf), np.ones(times.size + 1)
                terms = Terms(np.full(points.size, SURVIVAL), points, ones, ones, ones == 0)
                survival = np.exp(self._evaluate(values, which, terms)[0])
                return survival[:-1] - survival[-1] * measured.only_reacted

            comparisons.append(compare(measured, later))
            # A sampled passage scatters too, about as a sample of its size would.
            walkers = min(
                (float(s.weights[:, 0].sum() + s.lost[:, 0].sum()) for s in samples_in(self.passages[which])),
                default=np.inf,
            )
            statistic += np.sum(comparisons[-1].residuals ** 2) / (1 + seen_in(measured).total / walkers)
        return _chi_squared(
            statistic, sum(c.residuals.size for c in comparisons) - len(self.slots)
        ), comparisons


def _chi_squared(statistic: float, degrees: int) -> Goodness:
    return Goodness(
        float(statistic), max(degrees, 0), float(special.chdtrc(degrees, statistic)) if degrees > 0 else None
    )


@compiled
def _mean_slopes(slots: tuple[Slot, ...], values: Values, passage: Passage, gate: Gate) -> Any:
    return log_derivatives(
        lambda changed: (with_values(slots, changed, passage, gate).mean_if_reacted(),) * 2, values
    )


class MeansObjective(Objective):
    def __init__(
        self,
        slots: Sequence[Slot],
        passages: Sequence[Passage],
        gate: Gate,
        means: Values,
        errors: Values,
        factors: np.ndarray,
    ):
        """`factors` multiplies the gate's rates, by (condition, from, to)."""
        super().__init__(slots, passages, gate)
        self._means, self._errors, self._factors = means, errors, factors

    def _predict(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        results = []
        for passage, factors in zip(self.passages, self._factors):
            scaled = values * [factors[slot.place] if slot.role == "gate" else 1 for slot in self.slots]
            size = len(self.gate.states)
            gate = eqx.tree_at(lambda g: g._rates, self.gate, self.gate._rates * factors[:size, :size])
            results.append(_mean_slopes(self.slots, scaled, passage, gate))
        slopes, means = zip(*jax.device_get(results))
        return np.array(means), np.array(slopes)

    def score(self, values: np.ndarray, resolution: Resolution) -> Score:
        means, slopes = self._predict(values)
        with np.errstate(all="ignore"):
            residuals, slopes = (self._means - means) / self._errors, slopes / self._errors[:, None]
            total = -0.5 * np.sum(residuals**2 + np.log(2 * np.pi * self._errors**2))
            return Score(total, residuals @ slopes, slopes.T @ slopes)

    def log_times(self) -> np.ndarray:
        return np.quantile(np.log(self._means), [0, 0.5, 1])

    def explain_failure(self, values: np.ndarray) -> None:
        if np.isinf(self._predict(values)[0]).any():
            raise InputError("This model has an infinite mean, so means cannot be fitted. Fit the times.")

    def goodness(self, values: np.ndarray) -> tuple[Goodness, list[Comparison]]:
        residuals = (self._means - self._predict(values)[0]) / self._errors
        return _chi_squared(np.sum(residuals**2), residuals.size - len(self.slots)), []
