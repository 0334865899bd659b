"""From what a caller gives as starts and targets to node positions: labels, masks and distributions."""

import numbers

import numpy as np

from ..base.errors import Argument, InputError, warn
from ..base.types import Foreign, Label, Nodes, Parameter
from ..inputs.checks import non_negative, require
from ..inputs.grid import GridLabels, on_nodes
from ..inputs.headings import NODE_NAMES, WEIGHT_NAMES, plain_name
from ..inputs.labels import Labels, is_mask, plain
from ..inputs.matching import Keys, distinct_positions, is_series, keys_of, values_of
from ..tracing.arrays import is_traced
from .network import Network
from .unbounded import Hypercubic, Unbounded, is_one_site


def find(network: Network | Unbounded, label: Label, role: str) -> int:
    return (
        network.index(label) if isinstance(network, Unbounded) else network.topology.labels.find(label, role)
    )


def labels_of(network: Network | Unbounded, nodes: Nodes) -> Labels:
    """The labels of these nodes alone."""
    if isinstance(network, Unbounded):
        return Labels(network.labels_of(nodes))
    return network.topology.labels.only(nodes.tolist())


def find_keys(network: Network | Unbounded, keys: Keys, name: str) -> Nodes:
    """The node of each key of the argument `name`."""
    if isinstance(network, Unbounded):
        return np.array([network.index(label) for label in keys.labels], int)
    return distinct_positions(keys, network.topology.labels, name, "node")


def find_all(network: Network | Unbounded, value: Label, role: str) -> list[int]:
    """One node, a collection of nodes, or a mask over all of them."""
    value = _without_unmeant_index(network, _off_the_grid(network, value), role)
    if _is_one_node(network, value):
        return [find(network, value, role)]
    keys = keys_of(value)
    entries = None if keys is not None else _one_a_node(network, value)
    if keys is not None:
        if not is_mask(values_of(value)):
            raise InputError(Argument(role), " takes nodes or a mask, and not a value for each node.")
        nodes = find_keys(network, keys, role)[np.array(values_of(value), bool)].tolist()
    elif entries is not None and entries.dtype == bool:
        nodes = np.flatnonzero(entries).tolist()
    elif entries is not None and entries.size > 2 and np.all((entries == 0) | (entries == 1)):
        raise InputError(
            Argument(role),
            " has a 0 or a 1 for each node, so it may be a mask or a list of the nodes 0 and 1. "
            "Give a mask as booleans.",
        )
    else:
        nodes = [find(network, label, role) for label in value]
    if not nodes:
        hint = " Sites under obstacles do not count." if _has_obstacles(network) else ""
        raise InputError(f"The walk needs at least one {role}.{hint}")
    return sorted(nodes) if isinstance(value, set | frozenset) else list(nodes)


def find_starts(network: Network | Unbounded, start: Label) -> tuple[Nodes, Parameter]:
    """The starts, and the probability of each."""
    start = _without_unmeant_index(network, _off_the_grid(network, start), "start")
    keys = keys_of(start)
    if keys is not None:
        nodes = find_keys(network, keys, "start")
        shares = non_negative(values_of(start), "The weight of each start", booleans=True)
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


def _has_obstacles(network: Network | Unbounded) -> bool:
    labels = None if isinstance(network, Unbounded) else network.topology.labels
    return isinstance(labels, GridLabels) and labels.cells is not None


def _off_the_grid(network: Network | Unbounded, value: Label) -> Label:
    return value if isinstance(network, Unbounded) else on_nodes(network.topology.labels, value)


def _is_one_node(network: Network | Unbounded, value: Label) -> bool:
    if is_traced(value if hasattr(value, "dtype") else ()):
        raise InputError("Nodes cannot be traced. To differentiate in the start, give {node: weight}.")
    value = plain(value)
    if isinstance(value, str | bytes) or not hasattr(value, "__iter__"):
        return True
    if isinstance(network, Hypercubic):
        return keys_of(value) is None and hasattr(value, "__len__") and is_one_site(value)
    # A tuple is a lattice's label before it is a list of nodes.
    if isinstance(value, tuple) and isinstance(network, Network) and _one_a_node(network, value) is None:
        labels = network.topology.labels
        return bool(labels.matches(value)) or (
            isinstance(labels.name(0), tuple) and not any(map(labels.matches, value))
        )
    return (
        isinstance(value, tuple)
        and isinstance(network, Network)
        and bool(network.topology.labels.matches(value))
    )


def _without_unmeant_index(network: Network | Unbounded, value: Label, role: str) -> Label:
    """A Series either lists nodes, and then becomes a list, or has a flag or a weight for those in its index.

    A frame of one column is that column, and a wider one is a mask over a lattice.
    """
    if hasattr(value, "columns"):
        if len(value.columns) == 1:
            value = value[value.columns[0]]
        elif np.asarray(value).dtype == bool:
            value = value.stack() if hasattr(value, "iloc") else np.asarray(value)
        else:
            raise InputError(Argument(role), " takes one column of a frame, and this has several.")
    if not is_series(value):
        return value
    has_scalars = len(value) > 0 and np.ndim(value.iloc[0]) == 0
    kind = np.asarray(values_of(value)).dtype.kind if has_scalars else "O"
    is_whole = kind == "f" and not np.any(np.asarray(values_of(value)) % 1)
    # The line has no array over its sites, so whole floats there are sites.
    if kind in "iu" or (is_whole and isinstance(network, Unbounded)):
        return value if _has_values_by_node(network, value, role) else value.tolist()
    if is_whole and role == "start" and isinstance(network, Network) and _could_list_nodes(network, value):
        _warn_of_both_readings(role, "labels")
    return value if kind in "bf" else value.tolist()


def _could_list_nodes(network: Network, series: Foreign) -> bool:
    """Whether a short Series has no index of its own, and has nodes as its values."""
    is_numbered = series.index.tolist() == list(range(len(series)))
    return is_numbered and len(series) < network.nodes and _are_nodes(network, series.tolist())


def _has_values_by_node(network: Network | Unbounded, series: Foreign, role: str) -> bool:
    """Whether a Series of integers gives counts or flags by node, as `value_counts` does, or lists nodes."""
    index = series.index.tolist()
    values = series.tolist()
    name = None if series.name is None else plain_name(str(series.name))
    # A list with as many entries as there are nodes would hardly repeat some.
    covers_all = isinstance(network, Network) and len(set(values)) < len(values) == network.nodes
    is_numbered = index in (values, list(range(len(index))))
    if is_numbered and not covers_all and name != "count":
        return False
    if not ((is_numbered or _are_nodes(network, index)) and (role == "start" or is_mask(values))):
        return False
    if not _are_nodes(network, values):
        return True
    if name in NODE_NAMES and not covers_all and series.index.name is None:
        return False
    by_labels = covers_all or name is None or name in WEIGHT_NAMES or series.index.name is not None
    _warn_of_both_readings(role, "labels" if by_labels else "values")
    return by_labels


def _warn_of_both_readings(role: str, chosen: str) -> None:
    warn(
        f"The Series of {role}s has nodes both as its labels and as its values, and is read by its {chosen}. "
        "To list nodes, give series.tolist(), and for a number on each node, series.to_dict()."
    )


def _are_nodes(network: Network | Unbounded, labels: list[Label]) -> bool:
    if isinstance(network, Unbounded):
        return all(isinstance(label, numbers.Real) for label in labels)
    return bool((network.topology.labels.find_each(labels) >= 0).all())


def _one_a_node(network: Network | Unbounded, value: Label) -> np.ndarray | None:
    """`value` as a flat array, if it holds a number or a flag for each node."""
    if isinstance(value, list | tuple):
        if not all(isinstance(plain(x), numbers.Real) for x in value):
            return None
    elif not hasattr(value, "__array__"):
        return None
    entries = np.asarray(value)
    if isinstance(network, Unbounded) or entries.dtype.kind not in "biuf":
        return None
    last = network.topology.labels.name(-1)
    on_grid = isinstance(last, tuple) and tuple(side - 1 for side in entries.shape) == last
    if entries.size == network.nodes and (entries.ndim == 1 or on_grid):
        return entries.ravel()
    if entries.dtype == bool and not isinstance(plain(last), bool):
        labels = network.topology.labels
        or_grid = f", or the grid's shape {labels.shape}" if isinstance(labels, GridLabels) else ""
        raise InputError(
            f"A mask needs one entry for each of the {network.nodes} nodes{or_grid}, not shape "
            f"{entries.shape}."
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
    last = network.topology.labels.name(-1)
    return bool(start.ndim == 1 or (start.ndim > 1 and tuple(side - 1 for side in start.shape) == last))
