"""What a fit returns."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._types import Matrix
from ..model.gate import Gate
from ..theory.reaction import ReactionTime
from .goodness import Comparison


class Estimate(NamedTuple):
    """A value and its 95% profile-likelihood interval. An open end is 0 or infinite."""

    value: float
    low: float
    high: float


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
    """`covariance` is in the order of `parameters`, and infinite for one whose interval is open.

    `derived` holds alpha/beta. `ungated` is the best model with no gate, and `models` has the fitted
    reaction time of each data set.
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
    models: tuple[ReactionTime, ...]
    comparisons: list[Comparison]

    @property
    def gate(self) -> Gate:
        return self.models[0].gate

    def __repr__(self) -> str:
        estimates = self.parameters | self.derived
        width = max(map(len, [*estimates, "parameter"]))
        lines = [f"{'parameter':{width}}  {'estimate':>12}  95% interval"]
        for name, (value, low, high) in estimates.items():
            is_open = "  (open)" * (low == 0 or high == np.inf)
            lines.append(f"{name:{width}}  {value:12.5g}  {low:.5g} to {high:.5g}{is_open}")
        statistic, degrees, p_value = self.goodness
        lines += [
            "",
            f"log-likelihood   {self.log_likelihood:.3f}",
            f"AIC              {self.aic:.3f} (with no gate {self.ungated.aic:.3f})",
            "goodness of fit  "
            + (
                "too few data"
                if p_value is None
                else f"p = {p_value:.3g} (chi-squared {statistic:.4g} on {degrees} degrees of freedom)"
            ),
            f"converged        {'yes' if self.converged else 'NO'}",
        ]
        return "\n".join([*lines, *(f"Note: {note}" for note in self.notes)])
