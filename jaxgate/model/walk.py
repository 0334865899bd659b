"""A continuous-time random walk with its start and its targets."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._arrays import float64, known_value, namespace, replaced
from .._errors import Argument, InputError
from .._types import Label, Nodes, Parameter
from ..laws.base import Law
from ..laws.parametric import Exponential
from .line import Line
from .network import Network, strengths
from .reach import Reach
from .selection import find, find_all, find_starts
from .waiting import Waiting, has_node_parameters


@dataclasses.dataclass(frozen=True, eq=False)
class Places:
    """Node positions, or sites of the line. It is static under `jit`, by identity."""

    starts: Nodes
    targets: Nodes
    target_labels: tuple[Label, ...]
    reach: Reach | None


class Layout(eqx.Module):
    """A walk by node position, as the engine and the solver need it.

    The line keeps its one waiting law at position 0, and that of its target at 1.
    """

    shares: Parameter  # The probability of each start.
    waiting: Waiting
    places: Places = eqx.field(static=True)

    @property
    def reach(self) -> Reach:
        assert self.places.reach is not None
        return self.places.reach

    @property
    def transit(self) -> Nodes:
        """The nodes on which a walker waits between visits to a target."""
        return np.array([0]) if self.places.reach is None else self.reach.transit

    @property
    def _on_targets(self) -> Nodes:
        return np.array([1]) if self.places.reach is None else self.places.targets

    def waits(self) -> Waiting:
        """The laws of the transit nodes."""
        return self.waiting.on(self.transit)

    def dwells(self) -> Waiting:
        return self.waiting.on(self._on_targets)

    def everywhere(self) -> Waiting:
        """The laws of the transit nodes, and then of the targets."""
        return self.waiting.on(np.append(self.transit, self._on_targets))


class Walk(eqx.Module):
    """A walker on a `Network` or a `Line`, with nodes named by label.

    `start` is a node, a list of equally likely nodes, a boolean mask, a {node: weight} mapping, or an array
    of probabilities over all nodes. `target` is a node, a list of them or a mask. `waiting` is a law, whose
    parameters may be arrays over the nodes, or a list or mapping with a law for each node; the default
    is `Exponential(1)`. `waiting_at` gives some nodes a law of their own.
    """

    network: Network | Line
    layout: Layout

    def __init__(
        self,
        network: Network | Line,
        start: Label,
        target: Label,
        waiting: Law | Sequence[Law] | Mapping[Label, Law] | None = None,
        *,
        waiting_at: Mapping[Label, Law] | None = None,
    ):
        if not isinstance(network, Network | Line):
            raise InputError(
                f"A walk needs a Network or a Line, not {type(network).__name__}. See Network.from_adjacency."
            )
        if not (waiting_at is None or isinstance(waiting_at, Mapping)):
            raise InputError(Argument("waiting_at"), " must be a mapping from nodes to laws.")
        self.network = network
        starts, shares = find_starts(network, start)
        targets = np.array(list(dict.fromkeys(find_all(network, target, "target"))))
        if isinstance(network, Line):
            laws = _line_waiting(network, starts, targets, waiting, waiting_at or {})
            self.layout = Layout(shares, laws, Places(starts, targets, (int(targets[0]),), None))
            return
        laws = _network_waiting(network, waiting, waiting_at or {})
        names, reach = network.topology.labels, Reach(network, starts, targets)
        labels = tuple(map(names.distinct, targets.tolist()))
        if not reach.alive[starts].any():
            hint = "Check the direction of the edges." if network.directed else "They are not connected."
            raise InputError(
                f"The target {', '.join(map(repr, labels[:5]))} cannot be reached from the start "
                f"{names.distinct(int(starts[0]))!r}. {hint}"
            )
        self.layout = Layout(shares, laws, Places(starts, targets, labels, reach))

    @property
    def targets(self) -> tuple[Label, ...]:
        """The labels of the targets, in the order of splitting probabilities."""
        return self.layout.places.target_labels


def from_everywhere(walk: Walk) -> Walk:
    """The same walk, with every node of its network as a start."""
    assert isinstance(walk.network, Network)
    places, starts = walk.layout.places, np.arange(walk.network.nodes)
    places = Places(starts, places.targets, places.target_labels, Reach(walk.network, starts, places.targets))
    return replaced(walk, layout=Layout(np.full(starts.size, 1 / starts.size), walk.layout.waiting, places))


def reweighted(walk: Walk, weights: Parameter, shares: Parameter, waiting: Waiting) -> Walk:
    """The same walk with other numbers, which may be traced. No edge or start may come or go."""
    assert isinstance(walk.network, Network)
    network = Network(weights, walk.network.topology)
    if network.topology.rates:
        waiting = replaced(waiting, laws=(_leaving(network), *waiting.laws[1:]))
    return replaced(walk, network=network, layout=Layout(shares, waiting, walk.layout.places))


def _leaving(network: Network) -> Law:
    """The waits that a network of rates sets."""
    total = strengths(network)
    return Exponential(namespace(total).where(total > 0, total, total.max() + (total.max() == 0)))


class Outlook(NamedTuple):
    """What the model proves of each leg, and a sample could miss."""

    losing: Bool[np.ndarray, " legs"]
    exponent: Float[np.ndarray, " legs"]  # That of the tail, if the leg is not lost.


def tail_exponents(waiting: Waiting) -> np.ndarray | None:
    """By node, if they are known now."""
    with float64():
        each = [known_value(law.tail().exponent) for law in waiting.laws]
    if any(exponent is None for exponent in each):
        return None
    table = np.stack([np.broadcast_to(np.asarray(exponent, float), (waiting.size,)) for exponent in each])
    if np.any(table == 0):
        raise InputError(
            "A wait must end: its transform must be 1 at s = 0. To lose walkers, add a sink node."
        )
    return (
        table[0] if waiting.kinds is None else np.asarray(table[waiting.kinds.array, np.arange(waiting.size)])
    )


def outlook(walk: Walk) -> Outlook:
    layout, exponents = walk.layout, tail_exponents(walk.layout.waits())
    assert exponents is not None
    if isinstance(walk.network, Network):
        return Outlook(layout.reach.losing(), layout.reach.least(exponents))
    bias, offsets = float(walk.network.bias), layout.places.starts - layout.places.targets[0]
    exponent = exponents[0] if bias else min(exponents[0], 1) / 2
    losing = np.array([np.any(offsets * bias > 0), bias != 0])
    return Outlook(losing, np.array([exponent if offsets.any() else np.inf, exponent]))


def _network_waiting(network: Network, waiting: object, waiting_at: Mapping[Label, Law]) -> Waiting:
    special: dict[int, Law] = {}
    if network.topology.rates:
        if waiting is not None:
            raise InputError("With rates as weights the waits are already set, so give no waiting law.")
        waiting = _leaving(network)
    elif isinstance(waiting, Mapping):
        special = {find(network, label, "node"): law for label, law in waiting.items()}
    elif isinstance(waiting, list | tuple):
        if len(waiting) != network.nodes:
            raise InputError(f"There are {len(waiting)} waiting laws for {network.nodes} nodes.")
        special = dict(enumerate(waiting))
    elif waiting is not None and not isinstance(waiting, Law):
        raise InputError(
            Argument("waiting"), f" must be a Law, such as Exponential(rate=1.0), not {waiting!r}."
        )
    special |= {find(network, label, "node"): law for label, law in waiting_at.items()}
    if isinstance(waiting, Mapping) and len(special) < network.nodes:
        missing = next(network.labels[node] for node in range(network.nodes) if node not in special)
        raise InputError(
            f"The node {missing!r} has no waiting law. To change a few nodes, give waiting=law and "
            "waiting_at={node: law}."
        )
    default = Exponential(1.0) if waiting is None else waiting if isinstance(waiting, Law) else None
    for leaf in jax.tree.leaves(default) if default is not None and has_node_parameters(default) else ():
        if leaf.shape not in ((), (network.nodes,)):
            raise InputError(
                f"A waiting parameter has shape {leaf.shape}, but there are {network.nodes} nodes."
            )
    return Waiting.of(default, special, network.nodes)


def _line_waiting(
    line: Line, starts: Nodes, targets: Nodes, waiting: object, waiting_at: Mapping[Label, Law]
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
