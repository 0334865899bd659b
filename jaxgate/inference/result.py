"""What a fit returns."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..base.text import printable
from ..base.types import Matrix, Vector
from ..laws.base import Law
from ..model.gate import Gate
from ..theory.reaction import ReactionTime
from .goodness import Comparison
from .models import entry_names

_MOST_SHOWN = 60


class Estimate(NamedTuple):
    """A value and its 95% interval. An open end is a bound, such as 0 or infinity.

    For a parameter that is an array, each of the three is an array of its shape.
    """

    value: Any
    low: Any
    high: Any

    def is_open(self) -> bool:
        """Whether the data leave an end open: for an array, that of any entry."""
        return bool(np.any(np.isin(self.low, (0, -np.inf)) | np.equal(self.high, np.inf)))


def by_entry(estimates: dict[str, Estimate]) -> dict[str, Estimate]:
    """With each entry of an array under a name of its own, such as rates[3]."""
    return {
        entry: Estimate(*values)
        for name, estimate in estimates.items()
        for entry, *values in zip(entry_names(name, np.shape(estimate.value)), *map(np.ravel, estimate))
    }


class Profile(NamedTuple):
    """How far the log-likelihood falls at some values of a parameter. Its interval ends at `drop`."""

    values: Vector
    falls: Vector
    drop: float


def figure(x: float) -> str:
    """A log-likelihood or a criterion. That of a hopeless model would have hundreds of digits."""
    return f"{x:.3f}" if abs(x) < 1e9 else f"{x:.4g}"


class Goodness(NamedTuple):
    """A chi-squared test. There is no p-value without a degree of freedom."""

    statistic: float
    degrees_of_freedom: int
    p_value: float | None


class Rival(NamedTuple):
    log_likelihood: float
    aic: float


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit` or `fit_means`. Print it for a summary.

    Attributes:
        parameters: An `Estimate`, with `value`, `low` and `high`, for each free parameter.
        derived: An `Estimate` for each function of the parameters, such as alpha/beta.
        covariance: The covariance matrix, in the order of `parameters` with arrays flattened. It is infinite
            where an interval is open.
        log_likelihood: The log-likelihood at the estimate.
        aic: Akaike's information criterion.
        converged: Whether the estimate is a maximum, and the ends of its intervals were found.
        ungated: The `log_likelihood` and `aic` of the best model with no gate.
        goodness: A chi-squared test of the fit.
        notes: Sentences on what was assumed, and on what the data leave open.
        models: The fitted law of each data set.
        comparisons: Each data set beside its law, for `plots.fit`.
        observations: The number of observations.
        fingerprint: A digest of the data, by which `compare` tells that fits share them.
        profiles: The profile likelihood of each parameter that has one.
        shared_gate: The gate of a fit to a passage. Read it as `gate`.

    Examples:
        >>> result = jg.fit(lambda rate: jg.Exponential(rate), [1.0, 2.0, 3.0], guess={"rate": 1.0})
        >>> value, low, high = result.parameters["rate"]
        >>> result.converged and low < value < high
        True
    """

    parameters: dict[str, Estimate]
    derived: dict[str, Estimate]
    covariance: Matrix
    log_likelihood: float
    aic: float
    converged: bool
    ungated: Rival
    goodness: Goodness
    notes: tuple[str, ...]
    models: tuple[Law, ...]
    comparisons: list[Comparison] = dataclasses.field(default_factory=list)
    observations: int = 0
    fingerprint: str = ""  # Of the data.
    profiles: dict[str, Profile] = dataclasses.field(default_factory=dict)
    shared_gate: Gate | None = None

    @property
    def bic(self) -> float:
        """The Bayesian information criterion."""
        return float(len(self.covariance) * np.log(self.observations) - 2 * self.log_likelihood)

    @property
    def gate(self) -> Gate:
        """The fitted gate, without any condition's factor. For a function it is that of the first law."""
        if self.shared_gate is not None:
            return self.shared_gate
        law = self.models[0]
        if not isinstance(law, ReactionTime):
            raise AttributeError(f"The fitted law is a {type(law).__name__}, which has no gate.")
        return law.gate

    def __repr__(self) -> str:
        entries = list(by_entry(self.parameters).items())
        shown = entries if len(entries) <= _MOST_SHOWN else entries[: _MOST_SHOWN // 2]
        estimates = {printable(name): one for name, one in (*shown, *self.derived.items())}
        width = max(map(len, [*estimates, "parameter"]))
        lines = [f"{'parameter':{width}}  {'estimate':>12}  95% interval"]
        for name, estimate in estimates.items():
            value, low, high = estimate
            remark = "  (open)" if estimate.is_open() else ""
            lines.append(f"{name:{width}}  {value:12.5g}  {low:.5g} to {high:.5g}{remark}")
        if len(shown) < len(entries):
            lines.append(f"and {len(entries) - len(shown)} more in `parameters`")
        statistic, degrees, p_value = self.goodness
        lines += [
            "",
            f"log-likelihood   {figure(self.log_likelihood)}",
            f"AIC              {figure(self.aic)}"
            + (f" (with no gate {figure(self.ungated.aic)})" if self.ungated.aic != self.aic else ""),
            f"BIC              {figure(self.bic)}",
            "goodness of fit  "
            + (
                "too few data"
                if p_value is None
                else f"p = {p_value:.3g} (chi-squared {statistic:.4g} on {degrees} degrees of freedom)"
            ),
            f"converged        {'yes' if self.converged else 'NO'}",
        ]
        return "\n".join([*lines, *(f"Note: {printable(note)}" for note in self.notes)])
