"""What a fit maximises: the likelihood of reaction times, or of their measured means."""

import abc
import copy
from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float
from scipy import special

from .._arrays import compiled
from .._errors import InputError, option
from .._types import Matrix, Parameter, Reals, Scalar, Tree, Vector
from ..laws.sample import samples_in
from ..laws.transform import Curve
from ..model.gate import Gate, with_rates
from ..model.passage import Passage
from ..results.measurements import Measurements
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
    gradient: Vector
    information: Matrix
    doubtful: float = 0.0


class Objective(abc.ABC):
    def __init__(self, slots: Sequence[Slot], passages: Sequence[Passage], gate: Gate):
        self.slots, self.passages, self.gate = tuple(slots), jax.device_put(list(passages)), gate
        self.factors = np.ones(len(slots))  # The values are multiplied by these.

    @abc.abstractmethod
    def score(self, values: Vector, resolution: Resolution) -> Score: ...

    @abc.abstractmethod
    def log_times(self) -> Vector:
        """The logarithms of a short, a typical and a long time in the data."""

    @abc.abstractmethod
    def goodness(self, values: Vector) -> tuple[Goodness, list[Comparison]]: ...

    def with_passages(self, passages: Sequence[Passage]) -> Self:
        other = copy.copy(self)
        other.passages = list(passages)
        return other

    def ungated(self) -> Self:
        """With a gate that never closes."""
        other, kinetics = copy.copy(self), self.gate.kinetics
        other.gate = Gate(
            0.0, 1.0, "equilibrium" if kinetics.two_state and kinetics.start is None else "reactive"
        )
        # A two-state gate keeps its slots, so that the compiled likelihood serves again.
        other.slots = tuple(slot for slot in self.slots if kinetics.two_state or slot.role != "gate")
        other.factors = np.array([float(slot.name != "alpha") for slot in other.slots])
        return other

    def explain_failure(self, values: Vector) -> None:
        """Raise an error that names the datum which the model cannot give, if there is one."""
        return


@compiled
def _term_slopes(
    slots: tuple[Slot, ...], values: Parameter, passage: Passage, gate: Gate, terms: Terms, effort: Scalar
) -> Tree:
    def evaluate(changed: Reals) -> Tree:
        value, doubtful = log_terms(with_values(slots, changed, passage, gate).as_transform(), terms, effort)
        return value, (value, doubtful)

    slopes, (value, doubtful) = log_derivatives(evaluate, values)
    return value, slopes, doubtful


class TimesObjective(Objective):
    def __init__(
        self, slots: Sequence[Slot], passages: Sequence[Passage], gate: Gate, data: list[Measurements]
    ):
        super().__init__(slots, passages, gate)
        self.data = data
        for passage, measured in zip(passages, data):
            legs = passage.ungated.legs
            if legs.traits().censored and seen_in(measured).events[-1] > (
                horizon := float(legs.scales().horizon)
            ):
                raise InputError(
                    f"The sampled passage is censored from t = {horizon:.4g}, before the last measured time. "
                    "Sample it for longer, or censor the data there with ",
                    option("max_time"),
                    ".",
                )

    def _evaluate(
        self, values: Vector, which: int, terms: Terms, resolution: Resolution = FINE
    ) -> list[np.ndarray]:
        size = terms.times.size
        padded = Terms(*(np.pad(column, (0, -size % _CHUNK), "edge") for column in terms))
        chunks = [
            _term_slopes(
                self.slots,
                values * self.factors,
                self.passages[which],
                self.gate,
                Terms(*(column[begin : begin + _CHUNK] for column in padded)),
                np.array(resolution.effort),
            )
            for begin in range(0, size, _CHUNK)
        ]
        return [np.concatenate([np.asarray(x) for x in part])[:size] for part in zip(*chunks)]

    def score(self, values: Vector, resolution: Resolution) -> Score:
        parts = []
        for which, measured in enumerate(self.data):
            terms = terms_of(measured, resolution)
            value, slopes, doubtful = (
                x[terms.weights != 0] for x in self._evaluate(values, which, terms, resolution)
            )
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
        return Score(*(np.sum(part, axis=0) for part in zip(*parts)))

    def log_times(self) -> Vector:
        quantiles = np.array([seen_in(measured).quantiles([0.01, 0.5, 0.99, 1]) for measured in self.data])
        if not quantiles.any():
            raise InputError("Every time is 0, so the data say nothing about rates.")
        logs = np.log(np.maximum(quantiles, quantiles[quantiles > 0].min()))
        return np.array([logs[:, 0].min(), logs[:, 1].mean(), logs[:, 2].max()])

    def explain_failure(self, values: Vector) -> None:
        for which, measured in enumerate(self.data):
            terms = terms_of(measured, FINE)
            if np.any((self._evaluate(values, which, terms)[0] == -np.inf) & (terms.times == 0)):
                cause = "which this walk cannot give. If times are rounded, give a frame or a dead time"
                measured.rows.refuse(
                    (measured.times == 0) & ~measured.censored, measured.times, "the time", cause
                )

    def goodness(self, values: Vector) -> tuple[Goodness, list[Comparison]]:
        comparisons, statistic = [], 0.0
        for which, measured in enumerate(self.data):

            def later(times: Vector, which: int = which, measured: Measurements = measured) -> Vector:
                """The chance of being in the data and later than each time."""
                points, ones = np.append(times, np.inf), np.ones(times.size + 1)
                terms = Terms(np.full(points.size, Curve.SURVIVAL), points, ones, ones, ones == 0)
                survival = np.exp(self._evaluate(values, which, terms)[0])
                return np.asarray(survival[:-1] - survival[-1] * measured.only_reacted)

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
def _mean_slopes(slots: tuple[Slot, ...], values: Parameter, passage: Passage, gate: Gate) -> Tree:
    return log_derivatives(
        lambda changed: (with_values(slots, changed, passage, gate).mean_if_reacted(),) * 2, values
    )


class MeansObjective(Objective):
    def __init__(
        self,
        slots: Sequence[Slot],
        passages: Sequence[Passage],
        gate: Gate,
        means: Vector,
        errors: Vector,
        factors: Float[np.ndarray, "conditions states states"],
    ):
        """`factors` multiplies the gate's rates."""
        super().__init__(slots, passages, gate)
        self._means, self._errors, self._conditions = means, errors, factors

    def _predict(self, values: Vector) -> tuple[Vector, Matrix]:
        results = []
        for passage, factors in zip(self.passages, self._conditions):
            scaled = (
                values
                * self.factors
                * [factors[slot.place] if slot.role == "gate" else 1 for slot in self.slots]
            )
            size = len(self.gate.states)
            gate = with_rates(self.gate, self.gate.kinetics.rates * factors[:size, :size])
            results.append(_mean_slopes(self.slots, scaled, passage, gate))
        slopes, means = zip(*jax.device_get(results))
        return np.array(means), np.array(slopes)

    def score(self, values: Vector, resolution: Resolution) -> Score:
        means, slopes = self._predict(values)
        with np.errstate(all="ignore"):
            residuals, slopes = (self._means - means) / self._errors, slopes / self._errors[:, None]
            total = -0.5 * np.sum(residuals**2 + np.log(2 * np.pi * self._errors**2))
            return Score(total, residuals @ slopes, slopes.T @ slopes)

    def log_times(self) -> Vector:
        return np.quantile(np.log(self._means), [0, 0.5, 1])

    def explain_failure(self, values: Vector) -> None:
        if np.isinf(self._predict(values)[0]).any():
            raise InputError("This model has an infinite mean, so means cannot be fitted. Fit the times.")

    def goodness(self, values: Vector) -> tuple[Goodness, list[Comparison]]:
        residuals = (self._means - self._predict(values)[0]) / self._errors
        return _chi_squared(np.sum(residuals**2), residuals.size - len(self.slots)), []
