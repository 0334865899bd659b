"""How finely a simulation tells times apart."""

from collections.abc import Iterable

from ..laws.atoms import WRITTEN_WIDTH

_CONTINUOUS = {"Exponential", "Gamma", "Pareto", "MittagLeffler"}


def time_resolution(laws: Iterable[str]) -> float:
    """The relative distance within which a simulated time counts as equal to another.

    It is 0 unless one of the `laws`, given by name, may have atoms.
    """
    return 0.0 if set(laws) <= _CONTINUOUS else WRITTEN_WIDTH
