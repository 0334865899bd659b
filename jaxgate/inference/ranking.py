"""Models that were fitted to the same data, side by side."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.text import printable
from .result import Fit, figure


class Ranked(NamedTuple):
    name: str
    parameters: int
    log_likelihood: float
    aic: float
    delta_aic: float
    weight: float  # Akaike's.
    bic: float
    delta_bic: float
    converged: bool


class Ranking(tuple[Ranked, ...]):
    """A row for each model, with the lowest AIC first. It prints as a table."""

    def __repr__(self) -> str:
        table = [("model", "parameters", "log-likelihood", "AIC", "delta AIC", "weight", "BIC", "delta BIC")]
        for row in self:
            name = printable(row.name) + (" (did not converge)" if not row.converged else "")
            count = str(row.parameters)
            likelihood, aic, delta_aic = map(figure, row[2:5])
            table.append(
                (
                    name,
                    count,
                    likelihood,
                    aic,
                    delta_aic,
                    f"{row.weight:.3f}",
                    figure(row.bic),
                    figure(row.delta_bic),
                )
            )
        widths = [max(map(len, column)) for column in zip(*table)]
        return "\n".join(
            "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in table
        )


def compare(fits: Sequence[Fit] | Mapping[str, Fit]) -> Ranking:
    """Rank fits to the same data by Akaike's information criterion (AIC).

    Args:
        fits: A mapping from names to fits, or a list, in which each is named by its parameters.

    Returns:
        A table with a row for each fit, the best first.

    Examples:
        >>> times = jg.Gamma(5.0).sample(0, (200,))
        >>> fits = {
        ...     "one step": jg.fit(lambda rate: jg.Exponential(rate), times, guess={"rate": 1.0}),
        ...     "many steps": jg.fit(lambda shape: jg.Gamma(shape), times, guess={"shape": 1.0}),
        ... }
        >>> table = str(jg.compare(fits))
        >>> table.index("many steps") < table.index("one step")
        True
    """
    listed = list(fits.values() if isinstance(fits, Mapping) else fits if isinstance(fits, Sequence) else ())
    if not listed or not all(isinstance(one, Fit) for one in listed):
        raise InputError("compare needs a list of fits, or a dictionary of them by name.")
    names = (
        list(map(str, fits)) if isinstance(fits, Mapping) else [_name(k, one) for k, one in enumerate(listed)]
    )
    for name, one in zip(names, listed):
        if one.fingerprint != listed[0].fingerprint:
            raise InputError(
                f"{name!r} was fitted to other data than {names[0]!r}, or to data that were observed in "
                "another way, so their likelihoods cannot be compared."
            )
    aic, bic = np.transpose([(one.aic, one.bic) for one in listed])
    weights = np.exp((aic.min() - aic) / 2)
    columns = np.transpose([aic, aic - aic.min(), weights / weights.sum(), bic, bic - bic.min()]).tolist()
    rows = (
        Ranked._make([name, len(one.covariance), one.log_likelihood, *numbers, one.converged])
        for name, one, numbers in zip(names, listed, columns)
    )
    return Ranking(sorted(rows, key=lambda row: row.aic))


def _name(position: int, fit: Fit) -> str:
    names = list(fit.parameters)
    return f"{position + 1}: " + ", ".join(names if len(names) < 6 else [*names[:4], "..."])
