"""From what a caller gives as starts and targets to node positions: labels, masks and distributions."""

import numbers
from collections.abc import Mapping

import numpy as np

from .._arrays import is_traced
from .._checks import non_negative, require
from .._errors import Argument, InputError
from .._labels import plain
from .._types import Label, Nodes, Parameter
from .line import Line
from .network import Network


def find(network: Network | Line, label: Label, role: str) -> int:
    return network.index(label) if isinstance(network, Line) else network.topology.labels.find(label, role)


def find_all(network: Network | Line, value: Label, role: str) -> list[int]:
    """One node, a collection of nodes, or a mask over all of them."""
    if _is_one_node(network, value):
        return [find(network, value, role)]
    value = by_label(network, value)
    if isinstance(value, Mapping):
        if not all(isinstance(plain(x), numbers.Real) and x in (0, 1) for x in value.values()):
            raise InputError(Argument(role), " takes nodes or a mask, and not a value for each node.")
        value = [label for label, chosen in value.items() if chosen]
    elif (entries := _one_a_node(network, value)) is not None and entries.dtype == bool:
        value = None
        nodes = np.flatnonzero(entries).tolist()
    elif entries is not None and entries.size > 2 and np.all((entries == 0) | (entries == 1)):
        raise InputError(
            Argument(role),
            " has a 0 or a 1 for each node, so it may be a mask or a list of the nodes 0 and 1. "
            "Give a mask as booleans.",
        )
    if value is not None:
        nodes = [find(network, label, role) for label in value]
    if not nodes:
        raise InputError(f"The walk needs at least one {role}.")
    return sorted(nodes) if isinstance(value, set | frozenset) else nodes


def find_starts(network: Network | Line, start: Label) -> tuple[Nodes, Parameter]:
    """The starts, and the probability of each."""
    start = by_label(network, start)
    if isinstance(start, Mapping):
        nodes = np.array([find(network, label, "start") for label in start], int)
        shares = non_negative(list(start.values()), "The weight of each start", booleans=True)
    elif isinstance(network, Network) and _is_distribution(network, start):
        nodes = np.arange(network.nodes)
        shares = non_negative(start, "The probability of each start")
        if shares.size != nodes.size:
            raise InputError(f"The start distribution has {shares.size} entries for {nodes.size} nodes.")
        shares = shares.ravel()
    else:
        nodes = np.array(find_all(network, start, "start"))
        shares = np.ones(nodes.size)
    if shares.shape != nodes.shape:
        raise InputError("The weight of each start must be one number.")
    shares = require(shares, shares.sum() > 0, "The weights of the starts must not all be 0.")
    if isinstance(shares, np.ndarray):
        nodes = nodes[shares > 0]
        shares = shares[shares > 0]
    return nodes, shares / shares.sum()


def _is_one_node(network: Network | Line, value: Label) -> bool:
    if is_traced(value if hasattr(value, "dtype") else ()):
        raise InputError("Nodes cannot be traced. To differentiate in the start, give {node: weight}.")
    value = plain(value)
    if isinstance(value, str | bytes) or not hasattr(value, "__iter__"):
        return True
    # A tuple is a lattice's label before it is a list of nodes.
    if isinstance(value, tuple) and isinstance(network, Network) and _one_a_node(network, value) is None:
        labels = network.topology.labels
        return bool(labels.matches(value)) or (
            isinstance(labels.names[0], tuple) and not any(map(labels.matches, value))
        )
    return (
        isinstance(value, tuple)
        and isinstance(network, Network)
        and bool(network.topology.labels.matches(value))
    )


def by_label(network: Network | Line, value: Label) -> Label:
    """A pandas series of flags or weights says by its index which node each is for."""
    if not (hasattr(value, "to_dict") and hasattr(value, "dtype")):
        return value
    values = np.asarray(value)
    if values.dtype.kind not in "bf" or isinstance(network, Line):
        return values
    is_counted = list(value.index) == list(range(network.nodes))
    if is_counted and not all(map(network.topology.labels.matches, value.index)):
        return values
    return dict(zip(value.index, values.tolist()))


def _one_a_node(network: Network | Line, value: Label) -> np.ndarray | None:
    """`value` as a flat array, if it holds a number or a flag for each node."""
    if isinstance(value, list | tuple):
        if not all(isinstance(plain(x), numbers.Real) for x in value):
            return None
    elif not hasattr(value, "__array__"):
        return None
    entries = np.asarray(value)
    if isinstance(network, Line) or entries.dtype.kind not in "biuf":
        return None
    last = network.labels[-1]
    on_grid = isinstance(last, tuple) and tuple(side - 1 for side in entries.shape) == last
    if entries.size == network.nodes and (entries.ndim == 1 or on_grid):
        return entries.ravel()
    if entries.dtype == bool and not isinstance(plain(last), bool):
        raise InputError(
            f"A mask needs one entry for each of the {network.nodes} nodes, not shape {entries.shape}."
        )
    return None


def _is_distribution(network: Network, start: Label) -> bool:
    if isinstance(start, list | tuple):
        if len(start) != network.nodes or network.topology.labels.matches(start):
            return False
        if is_traced(start):
            return True
        # Whole floats such as [0.0, 1.0, 0.0] are probabilities too, unless they could only be labels.
        fractions = [x for x in start if isinstance(plain(x), float)]
        return any(x % 1 for x in fractions) or (len(fractions) > 2 and set(fractions) <= {0, 1})
    if not (hasattr(start, "dtype") and start.dtype.kind == "f"):
        return False
    return bool(
        start.ndim == 1 or (start.ndim > 1 and tuple(side - 1 for side in start.shape) == network.labels[-1])
    )
