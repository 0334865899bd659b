"""Chains, rings, lattices and the karate club."""

import math
from importlib import resources

import numpy as np

from ..base.errors import InputError
from ..inputs.checks import switch, whole_number
from ..inputs.grid import GridLabels
from .edges import Listing, Reading
from .network import Network, network_of, with_labels
from .potential import MOST_SITES


def chain(nodes: int) -> Network:
    """A `Network` of `nodes` nodes in a row, labelled from 0, with reflecting ends."""
    return lattice(nodes)


def ring(nodes: int) -> Network:
    """A `Network` of `nodes` nodes in a circle, labelled from 0."""
    return lattice(nodes, periodic=True)


def lattice(*sides: int | tuple[int, ...], periodic: bool = False) -> Network:
    """A square or cubic lattice, such as `lattice(32, 32)`. Labels are tuples of coordinates from 0.

    Args:
        *sides: The number of nodes along each axis.
        periodic: Whether opposite faces are joined.

    Returns:
        A `Network`.
    """
    given = sides[0] if len(sides) == 1 and isinstance(sides[0], tuple | list) else sides
    shape = [whole_number(side, "Each side") for side in given]
    if not shape or math.prod(shape) > MOST_SITES:
        raise InputError(f"A lattice needs at least one side and at most {MOST_SITES:,} nodes.")
    grid = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    ends = []
    for axis, side in enumerate(shape):
        pairs = np.stack([grid, np.roll(grid, -1, axis)])
        ends.append(
            pairs.take(
                range(side if switch(periodic, "periodic") and side > 1 else side - 1), axis + 1
            ).reshape(2, -1)
        )
    sources, targets = np.sort(np.concatenate(ends, axis=1), axis=0)
    listing = Listing(range(grid.size), sources, targets, np.ones(sources.size), False)
    return with_labels(network_of(listing, Reading()), GridLabels(tuple(shape)))


def karate_club() -> Network:
    """Zachary's, with the labels as text, as a file gives them."""
    edges = np.loadtxt((resources.files("jaxgate") / "data" / "karate.txt").read_text().splitlines())
    sources, targets = edges[:, :2].T.astype(int)
    return network_of(Listing(tuple(map(str, range(34))), sources, targets, edges[:, 2], False), Reading())
