"""Names for the kinds of value that pass between the parts."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from jax import Array, Device
from jaxtyping import Bool, Float, Inexact, Integer, Shaped, UInt32

# Parameters are NumPy float64 until they are traced, so that one object serves callers of either precision.
if TYPE_CHECKING:
    Stored: TypeAlias = np.ndarray | Array
else:
    Stored = (
        np.ndarray | Array | np.generic
    )  # NumPy's stubs do not say that arithmetic turns 0-d arrays into these.
Parameter: TypeAlias = Inexact[Stored, "..."]
Scalar: TypeAlias = Float[Stored, ""] | float
# What a caller may give where numbers are wanted. It is checked before it is used.
Numeric: TypeAlias = Shaped[Stored, "..."] | np.number | np.bool_ | complex | float | int | Sequence[object]

Reals: TypeAlias = Float[Array, "..."]
Points: TypeAlias = Inexact[Array, "..."]  # Real or complex values of s, or of a transform there.
Flags: TypeAlias = Bool[Array, "..."]
Words: TypeAlias = UInt32[Array, "..."]
Nodes: TypeAlias = Integer[np.ndarray, " _"]  # Positions of nodes.
Vector: TypeAlias = Float[np.ndarray, " _"]
Matrix: TypeAlias = Float[np.ndarray, "_ _"]

Progress: TypeAlias = Callable[[int, int], None]  # Called with what is done, and the total.
Key: TypeAlias = Shaped[Stored, "..."] | np.integer | int  # A JAX key, or a seed.
Devices: TypeAlias = str | Device | Sequence[Device] | None  # A back end by its name, or devices of one.

# These really can be anything.
Label: TypeAlias = Any  # The name of a node or a state, or a collection of such names.
Tree: TypeAlias = Any  # A JAX pytree.
Json: TypeAlias = Any  # Plain data: numbers, text, arrays, and lists and dictionaries of them.
Foreign: TypeAlias = Any  # An object of a library that has no types, or that jaxgate does not import.
