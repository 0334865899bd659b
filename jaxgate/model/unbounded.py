"""The lattices with no boundary: the line, the plane and space."""

import abc
import numbers
import re
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Integer

from ..base.errors import InputError
from ..base.text import call_text, shown
from ..base.types import Label, Nodes, Numeric, Parameter, Reals
from ..inputs.checks import checked
from ..inputs.labels import plain
from ..tracing.arrays import floats
from ..tracing.trees import Constrained

FARTHEST = 2**24


# The coordinates of a site in the plane or in space share one 64-bit number.
_BITS_AN_AXIS = 21
_FARTHEST_COORDINATE = 10**6

Sites = Integer[np.ndarray, "sites axes"]


class Unbounded(Constrained):
    """A lattice with no boundary. A walk knows each of its sites by one whole number, its index."""

    dimension: ClassVar[int]
    name: ClassVar[str]  # As a sentence has it.

    @abc.abstractmethod
    def index(self, label: Label) -> int:
        """Return the index of the site that `label` names."""

    @abc.abstractmethod
    def sites(self, indices: Nodes) -> Sites:
        """For jaxgate's own use: the coordinates of the sites with these `indices`."""

    def labels_of(self, indices: Nodes) -> tuple[Label, ...]:
        """For jaxgate's own use: the labels of the sites with these `indices`."""
        sites = self.sites(indices).tolist()
        return tuple(site[0] if self.dimension == 1 else tuple(site) for site in sites)


class Line(Unbounded):
    """All the integers, as a network with no end. A site is a whole number.

    Args:
        bias: A hop goes right with probability (1 + bias) / 2, and otherwise left.

    Examples:
        >>> time = jg.solve(jg.Walk(jg.Line(bias=-0.5), start=4, target=0))
        >>> round(float(time.mean()), 3)
        8.0
    """

    bias: Parameter
    dimension: ClassVar[int] = 1
    name: ClassVar[str] = "the line"

    def __init__(self, bias: Numeric = 0.0):
        self.bias = checked(bias, "The bias of a Line", "between -1 and 1", lambda v: abs(v) <= 1)
        if self.bias.ndim:
            raise InputError("The bias of a Line must be one number.")

    def __repr__(self) -> str:
        return call_text("Line", bias=shown(self.bias))

    def _checked(self) -> "Line":
        return Line(self.bias)

    def index(self, label: Label) -> int:
        """Return the site that `label` names, as an int."""
        site = _whole(label, FARTHEST)
        if site is None:
            raise InputError(f"A site of the line is a whole number within {FARTHEST} of 0, not {label!r}.")
        return site

    def sites(self, indices: Nodes) -> Sites:
        return indices.astype(np.int64)[:, None]


class Hypercubic(Unbounded):
    """A lattice in several dimensions, on which a hop goes to each neighbour with the same probability."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    def _checked(self) -> "Hypercubic":
        return self

    def index(self, label: Label) -> int:
        """Return one whole number for the site that `label` names, such as (2, 1) or "2,1"."""
        parts = label.strip("()[] ").split(",") if isinstance(label, str) else label
        listed = list(parts) if hasattr(plain(parts), "__iter__") else [parts]
        site = [_whole(part, _FARTHEST_COORDINATE) for part in listed]
        coordinates = [one for one in site if one is not None]
        if not len(site) == len(coordinates) == self.dimension:
            raise InputError(
                f"A site of {self.name} has {self.dimension} whole coordinates within "
                f"{_FARTHEST_COORDINATE:,} of 0, such as {(0,) * self.dimension}, and {label!r} is none."
            )
        shifted = (one + _FARTHEST_COORDINATE for one in coordinates)
        return sum(one << _BITS_AN_AXIS * axis for axis, one in enumerate(shifted))

    def sites(self, indices: Nodes) -> Sites:
        shifted = indices[:, None] >> _BITS_AN_AXIS * np.arange(self.dimension)
        return np.asarray(shifted % 2**_BITS_AN_AXIS - _FARTHEST_COORDINATE)


class Plane(Hypercubic):
    """The square lattice with no boundary. A site is a pair of whole numbers.

    Every walker reacts in the end, but the survival falls only as 1 / log t, so the mean time is infinite.

    Examples:
        >>> time = jg.solve(jg.Walk(jg.Plane(), start=(2, 1), target=(0, 0)), jg.Gate(1.0, 0.25))
        >>> round(float(time.survival(30.0)), 4)
        0.8788
    """

    dimension: ClassVar[int] = 2
    name: ClassVar[str] = "the plane"


class Space(Hypercubic):
    """The cubic lattice with no boundary. A site is a triple of whole numbers.

    A walker may wander off for good, and is then lost.

    Examples:
        >>> time = jg.solve(jg.Walk(jg.Space(), start=(1, 0, 0), target=(0, 0, 0)))
        >>> round(float(time.reaction_probability()), 4)  # Polya's return probability.
        0.3405
    """

    dimension: ClassVar[int] = 3
    name: ClassVar[str] = "space"


def is_one_site(label: Label) -> bool:
    """Return whether `label` holds the coordinates of one site, and not several sites."""
    return all(isinstance(plain(part), numbers.Number) for part in label) and len(label) > 0


def _whole(given: Label, farthest: int) -> int | None:
    """Return the whole number that is `given` as a number or as text, or None if it is none within reach."""
    text = str(plain(given)).strip().removesuffix(".0")
    return int(text) if re.fullmatch(r"[+-]?[0-9]{1,9}", text) and abs(int(text)) <= farthest else None


def return_probability(line: Line, offsets: Reals) -> Reals:
    """The probability of ever reaching the target from these offsets."""
    away = jnp.maximum(floats(line.bias) * jnp.sign(offsets), 0)
    return jnp.where(away < 1, jnp.exp(-2 * jnp.arctanh(jnp.where(away < 1, away, 0)) * jnp.abs(offsets)), 0)
