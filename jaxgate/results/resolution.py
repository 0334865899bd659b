"""How finely a simulation tells times apart."""

from collections.abc import Iterable

_CONTINUOUS = {"Exponential", "Gamma", "Pareto", "MittagLeffler"}
# The engine holds each wait as a float32, so an atom of a fixed delay may land this far from its own time.
_ATOM_WIDTH = 2.0**-21


def time_resolution(laws: Iterable[str]) -> float:
    """The relative distance within which a simulated time counts as equal to another.

    It is 0 unless one of the `laws`, given by name, may have atoms.
    """
    return 0.0 if set(laws) <= _CONTINUOUS else _ATOM_WIDTH
