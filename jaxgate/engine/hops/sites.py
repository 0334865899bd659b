"""Hops from site to site of an unbounded lattice.

A lane's place has room only for a window of the lattice, with a few bits for each axis. So before each round
the window is moved, and the lane's memory holds where to. Near the targets it is centred on them. Elsewhere
it is centred on the walker and marked as far, since no round is long enough to get from there to a target.
"""

import functools
import itertools
import operator
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int32, UInt32

from ...base.errors import InputError
from ...base.types import Flags, Stored, Words
from ...model.unbounded import Line, Sites, Unbounded
from ...model.walk import Layout
from ...tracing.meshes import scan
from ..numbers.bits import RoundBits
from ..numbers.offsets import RECENTRING
from .alias import AliasRows
from .hopping import (
    GROUP,
    IDLE,
    Counts,
    Hopping,
    Path,
    Places,
    Whole,
    Window,
    fetch,
    int32,
    roomy,
    stop_place,
)

MOST_MOVES = 128  # In one round.
LONGEST_STRIDE = 16  # In space its table has 3300 outcomes, and that of the next would miss the cache.
_FAR = 1 << 30  # The bits below this flag are shared among the axes.
_FIRST_LAUNCH = IDLE + 1  # Each leg begins on a place of its own, and all of those lie below any site.
_MOST_TARGETS = 2000  # The search for a table in which no two collide takes a second for so many.


class SiteHopping(Hopping):
    """Sites are relative to the middle of the box around the targets."""

    targets: Int32[Stored, "targets axes"]
    box: Int32[Stored, "2 axes"]  # Its lowest and its highest corner.
    # By a place's remainder: the target that has it, as a place and a stop.
    by_remainder: Int32[Stored, "modulus 2"]
    starts: Int32[Stored, "starts axes"]
    start_rows: AliasRows
    thresholds: UInt32[Stored, " directions-1"]  # Of a random word, between the directions of one hop.
    strides: AliasRows | None  # By level, the change of the place in 2^level hops.
    top: Int32[Stored, ""]
    dimension: int = eqx.field(static=True)

    def recentred(self, place: Places, window: Window, bits: RoundBits) -> tuple[Places, Window]:
        words = bits.words(RECENTRING, 3)
        leg = jnp.maximum(place, IDLE) - _FIRST_LAUNCH  # It is -1 for a lane that is parked or idle.
        count = len(self.targets)
        is_on_lattice = leg > count
        start = fetch(self.starts, self.start_rows.pick(jnp.zeros_like(place), words[:2], bits))
        left = fetch(self.targets, leg)
        moved = self._coordinates(jnp.where(is_on_lattice, place, self._middle + self._hop(words[2])))
        site = [
            jnp.where(
                leg == count, start[:, axis], jnp.where(is_on_lattice, window[:, axis], left[:, axis]) + step
            )
            for axis, step in enumerate(moved)
        ]
        site = bits.barrier(site)
        is_far = self._distance(site) > MOST_MOVES
        near = _packed(site, self.dimension) + self._middle
        entered = jnp.where(is_far, _FAR + self._middle, self._arrived(near))
        origin = jnp.stack([jnp.where(is_far, coordinate, 0) for coordinate in site], axis=1)
        spare = window.shape[1] - self.dimension
        return jnp.where(leg >= 0, entered, place), jnp.pad(origin, ((0, 0), (0, spare)))

    def path(self, place: Places, bits: RoundBits, first: Array) -> Path:
        def step(here: Places, words: tuple[Words, ...]) -> tuple[Places, tuple[Places, Counts]]:
            level: Counts | int = 0
            if self.strides is None:
                change = self._hop(words[0])
            else:
                # From the distance d up to d hops can be taken at once, since only the last can arrive.
                distance = jnp.where(here < _FAR, self._distance(self._coordinates(here)), MOST_MOVES)
                level = bits.barrier(jnp.clip(31 - jax.lax.clz(distance), 0, self.top))
                change = self.strides.pick(jnp.asarray(level), words, bits)
            is_moving = here > IDLE
            after = jnp.where(is_moving, self._arrived(here + change), here)
            return after, (here, jnp.where(is_moving, 1 << level, 0))

        words = (next(bits.planes(first, GROUP)),) if self.strides is None else bits.pairs(first, GROUP)
        taken: tuple[Array, Array]
        end, taken = scan(step, place, words, unroll=not bits.stored)
        return Path(list(taken[0]), list(taken[1]), end)

    def is_resting(self, place: Places) -> Flags:
        return (place > _FIRST_LAUNCH + len(self.targets)) | (place < 0)

    @property
    def _middle(self) -> int:
        return _middle(self.dimension)

    def _coordinates(self, place: Places) -> list[Counts]:
        """Return them within the window."""
        width = _width(self.dimension)
        return [
            (place >> width * axis & (1 << width) - 1) - (1 << width - 1) for axis in range(self.dimension)
        ]

    def _distance(self, site: list[Counts]) -> Counts:
        """Return the hops to the box around the targets."""
        gaps = (jnp.maximum(jnp.maximum(low - x, x - high), 0) for x, low, high in zip(site, *self.box))
        return functools.reduce(operator.add, gaps)

    def _hop(self, word: Words) -> Counts:
        """Return the change of the place in one hop."""
        *changes, last = _packed(list(_directions(self.dimension).T), self.dimension).tolist()
        is_below = [word < threshold for threshold in self.thresholds]
        return jnp.select(is_below, changes, last).astype(jnp.int32)

    def _arrived(self, place: Places) -> Places:
        """Return the places, with those on a target parked there."""
        records = jnp.asarray(self.by_remainder)
        record = records if len(records) == 1 else fetch(records, place % len(records))
        return jnp.where(place == record[:, 0], record[:, 1], place)


def site_hopping(lattice: Unbounded, layout: Layout, longest: int) -> SiteHopping:
    """Build the tables of a lattice, for strides up to the `longest`."""
    dimension = lattice.dimension
    targets = lattice.sites(layout.places.targets)
    middle = (targets.min(axis=0) + targets.max(axis=0)) // 2
    targets = targets - middle
    widest = 2 ** (_width(dimension) - 1) - 2 * MOST_MOVES - 1
    if np.abs(targets).max() > widest or len(targets) > _MOST_TARGETS:
        raise InputError(
            f"A simulation in {lattice.name} takes up to {_MOST_TARGETS} targets, at most {2 * widest} sites "
            "apart along each axis. Use solve, or a finite lattice."
        )
    shares = np.full(2 * dimension, 0.5 / dimension)
    if isinstance(lattice, Line):
        shares += float(lattice.bias) * np.array([0.5, -0.5])
    levels = min(longest, LONGEST_STRIDE).bit_length()
    starts = lattice.sites(layout.places.starts) - middle
    return SiteHopping(
        roomy(_FIRST_LAUNCH + np.arange(len(targets) + 1, dtype=np.int32), 16),
        targets=targets.astype(np.int32),
        box=np.array([targets.min(axis=0), targets.max(axis=0)], np.int32),
        by_remainder=_by_remainder(_packed(list(targets.T), dimension) + _middle(dimension)),
        starts=roomy(starts.astype(np.int32), 1),
        start_rows=AliasRows.of(np.asarray(layout.shares)[None], np.arange(len(starts))[None]),
        thresholds=np.minimum(np.cumsum(shares)[:-1] * 2**32, 2**32 - 1).round().astype(np.uint32),
        strides=_strides(dimension) if levels > 1 else None,
        top=int32(levels - 1),
        dimension=dimension,
    )


def _width(dimension: int) -> int:
    """Return the bits of a place that each axis has."""
    return 30 // dimension


def _packed(coordinates: list[Whole], dimension: int) -> Whole:
    """Return the change of a place for this change of the coordinates."""
    shifted = (x * (1 << _width(dimension) * axis) for axis, x in enumerate(coordinates))
    return cast(Whole, functools.reduce(operator.add, shifted))


def _middle(dimension: int) -> int:
    """Return the place in the middle of the window."""
    return sum(1 << _width(dimension) * (axis + 1) - 1 for axis in range(dimension))


def _directions(dimension: int) -> Sites:
    return np.vstack([np.eye(dimension, dtype=int), -np.eye(dimension, dtype=int)])


def _by_remainder(places: np.ndarray) -> np.ndarray:
    """Return a small table in which the remainder of each of the targets' `places` has a row of its own."""
    moduli = (int(places.size * 1.01**rank) for rank in itertools.count())
    modulus = next(one for one in moduli if np.unique(places % one).size == places.size)
    table = np.zeros((modulus, 2), np.int32)
    table[places % modulus] = np.column_stack([places, stop_place(np.arange(places.size))])
    return table


@functools.cache
def _strides(dimension: int) -> AliasRows:
    """Return where 1, 2, 4, ... hops with no bias lead."""
    spread = np.zeros((2 * LONGEST_STRIDE + 1,) * dimension)
    spread[(LONGEST_STRIDE,) * dimension] = 1
    rows = []
    for hops in range(1, LONGEST_STRIDE + 1):
        spread = np.mean([np.roll(spread, way, range(dimension)) for way in _directions(dimension)], axis=0)
        if hops.bit_count() == 1:
            reached = np.nonzero(spread)
            rows.append((spread[reached], _packed([x - LONGEST_STRIDE for x in reached], dimension)))
    width = rows[-1][0].size
    shares, changes = (np.stack([np.pad(x, (0, width - x.size)) for x in part]) for part in zip(*rows))
    return AliasRows.of(shares, changes)
