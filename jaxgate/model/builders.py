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
    """Make a row of nodes with reflecting ends.

    Args:
        nodes: The number of nodes. They are labelled from 0.

    Returns:
        A `Network`.

    Examples:
        >>> jg.chain(4).edges
        3
    """
    return lattice(nodes)


def ring(nodes: int) -> Network:
    """Make a circle of nodes.

    Args:
        nodes: The number of nodes. They are labelled from 0.

    Returns:
        A `Network`.

    Examples:
        >>> jg.ring(4).edges
        4
    """
    return lattice(nodes, periodic=True)


def lattice(*sides: int | tuple[int, ...], periodic: bool = False) -> Network:
    """Make a square or cubic lattice, or one of any dimension. Its labels are tuples of coordinates from 0.

    Args:
        *sides: The number of nodes along each axis.
        periodic: Whether opposite faces are joined.

    Returns:
        A `Network`.

    Examples:
        >>> jg.lattice(2, 2).labels
        ((0, 0), (0, 1), (1, 0), (1, 1))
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
