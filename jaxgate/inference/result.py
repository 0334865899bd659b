"""What a fit returns."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._text import printable
from .._types import Matrix, Vector
from ..laws.base import Law
from ..model.gate import Gate
from ..theory.reaction import ReactionTime
from .goodness import Comparison


class Estimate(NamedTuple):
    """A value and its 95% profile-likelihood interval. An open end is a bound, such as 0 or infinity."""

    value: float
    low: float
    high: float

    def is_open(self) -> bool:
        return self.low in (0, -np.inf) or self.high == np.inf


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
    """`covariance` is in the order of `parameters`, and infinite for one whose interval is open.

    `derived` holds functions of the parameters, such as alpha/beta. `ungated` is the best model with no
    gate, and `models` has the fitted law of each data set.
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
    comparisons: list[Comparison]
    observations: int = 0
    fingerprint: str = ""  # Of the data.
    profiles: dict[str, Profile] = dataclasses.field(default_factory=dict)
    shared_gate: Gate | None = None

    @property
    def bic(self) -> float:
        return float(len(self.parameters) * np.log(self.observations) - 2 * self.log_likelihood)

    @property
    def gate(self) -> Gate:
        """Before any factor of a condition. For a function, that of its first law."""
        if self.shared_gate is not None:
            return self.shared_gate
        if not isinstance(law := self.models[0], ReactionTime):
            raise AttributeError(f"The fitted law is a {type(law).__name__}, which has no gate.")
        return law.gate

    def __repr__(self) -> str:
        estimates = {printable(name): one for name, one in (self.parameters | self.derived).items()}
        width = max(map(len, [*estimates, "parameter"]))
        lines = [f"{'parameter':{width}}  {'estimate':>12}  95% interval"]
        for name, estimate in estimates.items():
            (value, low, high), is_open = estimate, "  (open)" * estimate.is_open()
            lines.append(f"{name:{width}}  {value:12.5g}  {low:.5g} to {high:.5g}{is_open}")
        statistic, degrees, p_value = self.goodness
        lines += [
            "",
            f"log-likelihood   {figure(self.log_likelihood)}",
            f"AIC              {figure(self.aic)}"
            + f" (with no gate {figure(self.ungated.aic)})" * (self.ungated.aic != self.aic),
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
