"""What the engine asks of a network or of a lattice: where each lane goes in a few steps.

A lane's place is one int32. If it is negative the lane is parked until the end of the round: it has stopped,
on a target or lost, or its hop is undecided. A stop also says how many moves of its stride it left unused.
"""

import abc
from typing import NamedTuple, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int32

from ...base.types import Flags, Stored
from ...tracing.trees import Internal
from ..numbers.bits import RoundBits

Places = Int32[Array, " lanes"]
Counts = Int32[Array, " lanes"]
Window = Int32[Array, "lanes fields"]  # See `sites.py`.
Whole = TypeVar("Whole", bound=Stored)

GROUP = 8  # Steps whose bits are made together.
LONGEST_STRIDE = 1024
MOST_STOPS = 2**19
MOST_TARGETS = 520_000  # The other stops are for walkers that are lost or interrupted.
IDLE = 1
_PARKED = -(2**31) + 1
UNDECIDED = -(2**30) + 1


def stop_place(stop: Whole, unused: Whole | int = 0) -> Whole:
    """Return the place of a lane that has stopped. `stop` is a target's position, or their number if lost."""
    return cast(Whole, (stop << 11 | unused << 1) + _PARKED)


def is_stopped(place: Places) -> Flags:
    return place < UNDECIDED


def stop_of(place: Places) -> Counts:
    return (place >> 11) & (MOST_STOPS - 1)


def unused_moves(place: Places) -> Counts:
    return jnp.where(is_stopped(place), (place >> 1) & (LONGEST_STRIDE - 1), 0)


class Path(NamedTuple):
    """Where each lane goes in one group of steps."""

    places: list[Places]  # Before each step.
    moves: list[Counts]  # How many waits each step stands for.
    end: Places
    edges: list[Counts] | None = None  # The move that each step made, if the table knows it.
    is_kept: list[Flags] | None = None  # If the path may have been cut, whether each step came before that.


class Hopping(Internal):
    """A table of where a step leads."""

    # Where the leg from each target begins, and then that from the start. The move from there takes no time.
    launches: Int32[Stored, " legs"]

    @abc.abstractmethod
    def path(self, place: Places, bits: RoundBits, first: Array) -> Path:
        """Take a group of steps, with at most `GROUP` numbers of the bits from `first` on."""

    @abc.abstractmethod
    def is_resting(self, place: Places) -> Flags:
        """Return whether a lane is on a node or has stopped, and so not in the middle of a hop."""

    def recentred(self, place: Places, window: Window, bits: RoundBits) -> tuple[Places, Window]:
        """Move the window on the lattice in which each lane's place lies. Only some tables have one."""
        return place, window

    def decided(self, place: Places, bits: RoundBits, first: int) -> Places:
        """Try once to finish the hops that are undecided."""
        return place

    def cell(self, place: Places) -> Counts:
        """Return the cell of each lane's node, where the parameters of its waiting law are kept."""
        return jnp.zeros_like(place)


def fetch(table: Stored, index: Int32[Array, "..."]) -> Array:
    """Gather from a table. A negative index reads entry 0."""
    return jnp.asarray(table).at[index].get(mode="clip", wrap_negative_indices=False)


def int32(value: int) -> Int32[np.ndarray, ""]:
    """Return the value as an array, which compiled code reads as it runs."""
    return np.array(value, np.int32)


def roomy(values: np.ndarray, least: int) -> np.ndarray:
    """Return `values` in an array of one of a few sizes, so that other models share the compiled code."""
    padded = blank(max(least, 1 << (len(values) - 1).bit_length()), values.dtype, values.shape[1:])
    padded[: len(values)] = values
    return padded


def blank(size: int, dtype: np.dtype | type, more: tuple[int, ...] = ()) -> np.ndarray:
    """Return zeros that cost nothing until written, aligned so that a CPU device need not copy them."""
    raw = np.zeros(size * int(np.prod(more)) * np.dtype(dtype).itemsize + 64, np.uint8)
    skipped = -raw.ctypes.data % 64
    return raw[skipped : skipped + raw.size - 64].view(dtype).reshape(size, *more)
