"""The errors and the warning that jaxgate raises."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A model, an argument or a file cannot be used. The message names the cause."""


class SolverError(RuntimeError):
    """A method cannot give a trustworthy answer here. The message names one that can."""


class AccuracyWarning(UserWarning):
    """A number was returned, but it is a bound or is less accurate than usual."""


def warn(message: str) -> None:
    warnings.warn(message, AccuracyWarning, stacklevel=3)


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that lists the known words nearest to a mistyped one."""
    by_lower_case = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold(), by_lower_case, n=3, cutoff=0.4)
    if nearest:
        return "The nearest are " + ", ".join(repr(by_lower_case[name]) for name in nearest) + "."
    return "Known ones include " + ", ".join(map(repr, list(by_lower_case.values())[:6])) + "."
