"""A continuous-time random walk with its start and its targets."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._arrays import Values, float64, known_value, namespace, non_negative, require
from .._errors import InputError
from ..laws.base import Law
from ..laws.parametric import Exponential
from .labels import plain
from .line import Line
from .network import Network
from .reach import Reach
from .waiting import Waiting, has_node_parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """Node positions, or sites of the line."""

    starts: np.ndarray
    targets: np.ndarray
    target_labels: tuple[Any, ...]
    reach: Reach | None


class Walk(eqx.Module):
    """A walker on a `Network` or a `Line`, with nodes named by label.

    `start` is a node, a list of equally likely nodes, a {node: weight} mapping, or an array of
    probabilities over all nodes. `target` is a node or a list of them. `waiting` is a law, whose
    parameters may be arrays over the nodes, or a list or mapping with a law for each node; the default
    is `Exponential(1)`. `waiting_at` gives some nodes a law of their own.
    """

    network: Network | Line
    _shares: Values  # The probability of each start.
    _waiting: Waiting
    _places: Places = eqx.field(static=True)

    def __init__(
        self,
        network: Network | Line,
        start: Any,
        target: Any,
        waiting: Law | Sequence[Law] | Mapping[Any, Law] | None = None,
        *,
        waiting_at: Mapping[Any, Law] | None = None,
    ):
        if not isinstance(network, Network | Line):
            raise InputError(
                f"A walk needs a Network or a Line, not {type(network).__name__}. See Network.from_adjacency."
            )
        self.network = network
        starts, self._shares = _starts(network, start)
        targets = np.array(list(dict.fromkeys(_find_all(network, target, "target"))))
        if isinstance(network, Line):
            self._waiting = _line_waiting(network, starts, targets, waiting, waiting_at or {})
            self._places = Places(starts, targets, (int(targets[0]),), None)
            return
        self._waiting = _network_waiting(network, waiting, waiting_at or {})
        names, reach = network._topology.labels, Reach(network, starts, targets)
        labels = tuple(map(names.distinct, targets))
        if not reach.alive[starts].any():
            hint = "Check the direction of the edges." if network.directed else "They are not connected."
            raise InputError(
                f"The target {', '.join(map(repr, labels[:5]))} cannot be reached from the start "
                f"{names.distinct(starts[0])!r}. {hint}"
            )
        self._places = Places(starts, targets, labels, reach)

    @property
    def targets(self) -> tuple[Any, ...]:
        """The labels of the targets, in the order of splitting probabilities."""
        return self._places.target_labels

    @property
    def _reach(self) -> Reach:
        assert self._places.reach is not None
        return self._places.reach

    @property
    def _transit(self) -> np.ndarray:
        """Where `_waiting` holds the laws of the other nodes. The line keeps its one law at 0."""
        return np.array([0]) if isinstance(self.network, Line) else self._reach.transit

    @property
    def _on_targets(self) -> np.ndarray:
        """Where `_waiting` holds the laws of the targets."""
        return np.array([1]) if isinstance(self.network, Line) else self._places.targets

    def _dwells(self) -> tuple[Law, ...]:
        return tuple(self._waiting.at(node) for node in self._on_targets)

    def _has_one_law(self) -> bool:
        return self._waiting.shared(np.append(self._transit, self._on_targets)) is not None

    def _outlook(self) -> tuple[np.ndarray, np.ndarray]:
        """By leg: whether it can be lost, and the exponent of the tail of its duration if it is not."""
        with float64():
            exponents = np.asarray(self._waiting.tail(self._transit).exponent)
        if isinstance(self.network, Network):
            by_node = np.full(self.network.nodes, np.inf)
            by_node[self._transit] = exponents
            return self._reach.losing(), self._reach.least(by_node, np.inf)
        bias, offsets = float(self.network.bias), self._places.starts - self._places.targets[0]
        exponent = exponents[0] if bias else min(exponents[0], 1) / 2
        losing = np.array([np.any(offsets * bias > 0), bias != 0])
        return losing, np.array([exponent if offsets.any() else np.inf, exponent])


def _is_one_node(network: Network | Line, value: Any) -> bool:
    value = plain(value)
    if isinstance(value, str) or not hasattr(value, "__iter__"):
        return True
    # A tuple is a lattice's label before it is a list of nodes.
    if isinstance(value, tuple) and isinstance(network, Network):
        labels = network._topology.labels
        return bool(labels.matches(value)) or (
            isinstance(labels.names[0], tuple) and not any(map(labels.matches, value))
        )
    return False


def _find(network: Network | Line, label: Any, role: str) -> int:
    return network.index(label) if isinstance(network, Line) else network._topology.labels.find(label, role)


def _find_all(network: Network | Line, value: Any, role: str) -> list[int]:
    if _is_one_node(network, value):
        return [_find(network, value, role)]
    nodes = [_find(network, label, role) for label in value]
    if not nodes:
        raise InputError(f"The walk needs at least one {role}.")
    return sorted(nodes) if isinstance(value, set | frozenset) else nodes


def _is_distribution(network: Network | Line, start: Any) -> bool:
    if not isinstance(network, Network):
        return False
    if isinstance(start, list):
        return len(start) == network.nodes and any(isinstance(x, float) and x % 1 for x in start)
    return isinstance(start, np.ndarray | jax.Array) and start.ndim == 1 and start.dtype.kind == "f"


def _starts(network: Network | Line, start: Any) -> tuple[np.ndarray, Values]:
    if isinstance(start, Mapping):
        nodes = np.array([_find(network, label, "start") for label in start], int)
        shares = non_negative(list(start.values()), "The weight of each start")
    elif isinstance(network, Network) and _is_distribution(network, start):
        nodes, shares = np.arange(network.nodes), non_negative(start, "The probability of each start")
        if shares.size != nodes.size:
            raise InputError(f"The start distribution has {shares.size} entries for {nodes.size} nodes.")
    else:
        nodes = np.array(_find_all(network, start, "start"))
        shares = np.ones(nodes.size)
    shares = require(shares, shares.sum() > 0, "The weights of the starts must not all be 0.")
    if isinstance(shares, np.ndarray):
        nodes, shares = nodes[shares > 0], shares[shares > 0]
    return nodes, shares / shares.sum()


def _network_waiting(network: Network, waiting: Any, waiting_at: Mapping[Any, Law]) -> Waiting:
    special: dict[int, Law] = {}
    if network._topology.rates:
        if waiting is not None:
            raise InputError("With rates as weights the waits are already set, so give no waiting law.")
        total = network._strengths()
        waiting = Exponential(namespace(total).where(total > 0, total, 1.0))
    elif isinstance(waiting, Mapping):
        special = {_find(network, label, "node"): law for label, law in waiting.items()}
    elif isinstance(waiting, list | tuple):
        if len(waiting) != network.nodes:
            raise InputError(f"There are {len(waiting)} waiting laws for {network.nodes} nodes.")
        special = dict(enumerate(waiting))
    elif waiting is not None and not isinstance(waiting, Law):
        raise InputError(f"waiting must be a Law, such as Exponential(rate=1.0), not {waiting!r}.")
    special |= {_find(network, label, "node"): law for label, law in waiting_at.items()}
    if isinstance(waiting, Mapping) and len(special) < network.nodes:
        missing = next(network.labels[node] for node in range(network.nodes) if node not in special)
        raise InputError(
            f"The node {missing!r} has no waiting law. To change a few nodes, give waiting=law and "
            "waiting_at={node: law}."
        )
    default = Exponential(1.0) if waiting is None else waiting if isinstance(waiting, Law) else None
    for leaf in jax.tree.leaves(default):
        if default is not None and default._per_node(leaf) and leaf.shape != (network.nodes,):
            raise InputError(
                f"A waiting parameter has shape {leaf.shape}, but there are {network.nodes} nodes."
            )
    return Waiting.of(default, special, network.nodes)


def _line_waiting(
    line: Line, starts: np.ndarray, targets: np.ndarray, waiting: Any, waiting_at: Mapping[Any, Law]
) -> Waiting:
    if targets.size > 1:
        raise InputError("The line takes one target. For several, use a long chain.")
    bias = known_value(line.bias)
    if bias is not None and np.all(bias * np.sign(starts - targets[0]) == 1):
        raise InputError("The target cannot be reached from the start: every hop leads away from it.")
    waiting = Exponential(1.0) if waiting is None else waiting
    if (
        not isinstance(waiting, Law)
        or has_node_parameters(waiting)
        or any(line.index(site) != targets[0] for site in waiting_at)
    ):
        raise InputError(
            "The line takes one waiting law for all sites, and in waiting_at one for the target."
        )
    return Waiting.of(waiting, dict(zip([1], waiting_at.values())), 2)
