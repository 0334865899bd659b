"""The unbounded one-dimensional lattice."""

import re

import jax.numpy as jnp

from ..base.errors import InputError
from ..base.text import call_text, shown
from ..base.types import Label, Numeric, Parameter, Reals
from ..inputs.checks import checked
from ..inputs.labels import plain
from ..tracing.arrays import floats
from ..tracing.trees import Constrained

FARTHEST = 2**24


class Line(Constrained):
    """All the integers, as a network with no end.

    Args:
        bias: A hop goes right with probability (1 + bias) / 2, and otherwise left.
    """

    bias: Parameter

    def __init__(self, bias: Numeric = 0.0):
        self.bias = checked(bias, "The bias of a Line", "between -1 and 1", lambda v: abs(v) <= 1)
        if self.bias.ndim:
            raise InputError("The bias of a Line must be one number.")

    def __repr__(self) -> str:
        return call_text("Line", bias=shown(self.bias))

    def _checked(self) -> "Line":
        return Line(self.bias)

    def index(self, label: Label) -> int:
        """The site that `label` names, as an int."""
        text = str(plain(label)).strip().removesuffix(".0")
        if not re.fullmatch(r"[+-]?[0-9]{1,9}", text) or abs(int(text)) > FARTHEST:
            raise InputError(f"A site of the line is a whole number within {FARTHEST} of 0, not {label!r}.")
        return int(text)


def return_probability(line: Line, offsets: Reals) -> Reals:
    """The probability of ever reaching the target from these offsets."""
    away = jnp.maximum(floats(line.bias) * jnp.sign(offsets), 0)
    return jnp.where(away < 1, jnp.exp(-2 * jnp.arctanh(jnp.where(away < 1, away, 0)) * jnp.abs(offsets)), 0)
