"""A continuous-time random walk with its start and its targets."""

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np

from ..base.errors import Argument, InputError
from ..base.text import call_text, shown
from ..base.types import Foreign, Label, Nodes, Numeric, Parameter, Points, Tree
from ..inputs.checks import non_negative, require
from ..inputs.matching import keys_of, values_of
from ..laws.base import Law
from ..laws.parametric import Exponential
from ..tracing.arrays import float64, is_traced, known_value, replaced, stop_gradient, support
from ..tracing.trees import ByContent, Constrained, Internal, validated
from .events import NO_EVENTS, START, Events
from .hazards import NO_HAZARDS, Hazards, Rates, hazards_of
from .motion import Motion, StateRates, motion_of, state_rates
from .network import Network, leaving_rates
from .reach import Reach
from .selection import find_all, find_keys, find_starts, labels_of
from .unbounded import Hypercubic, Line, Unbounded
from .waiting import Waiting, has_node_parameters, in_node_order


@dataclasses.dataclass(frozen=True, eq=False)
class Places(ByContent):
    """Node positions, or the indices of an unbounded lattice's sites. It is static under `jit`."""

    starts: Nodes
    targets: Nodes
    target_labels: tuple[Label, ...]

    def identifying(self) -> Tree:
        return self.starts, self.targets, self.target_labels


class Starts(Internal, Constrained):
    weights: Parameter  # Only their ratios matter.

    def _checked(self) -> "Starts":
        weights = non_negative(self.weights, "The weight of each start")
        return Starts(require(weights, weights.sum() > 0, "The weights of the starts must not all be 0."))


class SetByRates(Law):
    """Stands for the exponential waits that a network of rates sets, which are no parameters of their own."""

    smooth_at_zero: ClassVar[bool] = True

    def laplace(self, s: Numeric) -> Points:
        raise TypeError("The rates of the network set this law.")


class Setup(Internal):
    """What a walk adds to its network, by node position.

    An unbounded lattice keeps its one waiting law at position 0, and those of its targets after it.
    """

    starts: Starts
    waiting: Waiting
    places: Places = eqx.field(static=True)
    hazards: Hazards = NO_HAZARDS
    motion: Motion | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """A walk as the engine and the solver need it: checked, and with all that follows from its leaves."""

    network: Network | Unbounded  # With `state_rates`, only its pattern counts.
    shares: Parameter  # The probability of each start.
    waiting: Waiting
    places: Places
    reach: Reach | None  # None on an unbounded lattice.
    state_rates: StateRates | None = None  # The rate of each hop in each gate state, where those differ.
    events: Events = NO_EVENTS

    @property
    def is_plain(self) -> bool:
        """Whether it is the paper's model."""
        return not self.events.each and self.state_rates is None

    @property
    def nodes(self) -> Nodes:
        """The transit nodes, and then the targets."""
        return np.append(self.transit, self._on_targets)

    @property
    def targets(self) -> tuple[Label, ...]:
        return self.places.target_labels

    @property
    def transit(self) -> Nodes:
        """The nodes on which a walker waits between visits to a target."""
        return np.array([0]) if self.reach is None else self.reach.transit

    @property
    def _on_targets(self) -> Nodes:
        return _waiting_places(self.network, self.places.targets)

    def hopping(self) -> tuple[object, ...]:
        """Return all that decides where a walker goes on the edges of its network, as a key for results."""
        assert isinstance(self.network, Network)
        by_state = self.state_rates
        weights = self.network.weights if by_state is None else (by_state.rates, by_state.named)
        return weights, self.shares, self.places.starts, self.places.targets, self.events.may_lead_to(START)

    def without_events(self) -> "Layout":
        """Return the layout of the walk that only hops. It leaves out the nodes that only a restart frees."""
        reach = None
        if isinstance(self.network, Network):
            reach = reach_of(self.network, self.shares, self.places, may_restart=False)
        return dataclasses.replace(self, reach=reach, events=NO_EVENTS)

    def waits(self) -> Waiting:
        """The laws of the transit nodes."""
        return self.waiting.on(self.transit)

    def dwells(self) -> Waiting:
        return self.waiting.on(self._on_targets)

    def everywhere(self) -> Waiting:
        """The laws of the transit nodes, and then of the targets."""
        return self.waiting.on(self.nodes)


class Walk(eqx.Module):
    """A continuous-time random walk, with its start and its targets. Nodes are named by label.

    A pandas Series serves wherever a mapping does, and is matched by its index.

    Args:
        network: A `Network`, or the unbounded `Line`, `Plane` or `Space`.
        start: A node, a list of equally likely nodes, a mask, a {node: weight} mapping, or a probability for
            each node. On a grid, a mask or the probabilities may have the grid's shape, and so may `decay`.
        target: A node, a list of them, or a mask.
        waiting: The law of the wait before each hop, by default `Exponential(1)`. Its parameters may be
            arrays over the nodes, or {node: value}. A list or a mapping gives each node a law.
        waiting_at: Other laws for some nodes, as {node: law}.
        reset: The rate at which the walker returns to its start, drawn anew, and begins a new wait.
        reset_gate: Whether a reset draws the gate from its initial distribution too. By default the gate
            goes on as it was.
        decay: The rate at which the walker dies and is lost. One number, one for each node, or {node: rate}.
        reaction_rate: The rate at which it reacts while it is on a target and reactive. One number, one for
            each target, or {target: rate}. By default it reacts at once.
        mobility: A factor on the hop rates, by gate state, such as {"reactive": 0.2}. It may be 0.
        network_in: Another network on the same nodes, by gate state. This and `mobility` need exponential
            waits and a finite network.

    Examples:
        >>> jg.Walk(jg.ring(10), start=5, target=[0, 1], waiting=jg.Gamma(2.0)).targets
        (0, 1)
    """

    network: Network | Unbounded
    setup: Setup

    def __init__(
        self,
        network: Network | Unbounded,
        start: Label,
        target: Label,
        waiting: Law | Sequence[Law] | Mapping[Label, Law] | None = None,
        *,
        waiting_at: Mapping[Label, Law] | None = None,
        reset: Numeric | None = None,
        reset_gate: bool = False,
        decay: Rates | None = None,
        reaction_rate: Rates | None = None,
        mobility: Mapping[str, Numeric] | None = None,
        network_in: Mapping[str, Network] | None = None,
    ):
        if not isinstance(network, Network | Unbounded):
            raise InputError(
                f"A walk needs a Network, a Line, a Plane or Space, not {type(network).__name__}. "
                "See Network.from_adjacency."
            )
        if waiting_at is not None and keys_of(waiting_at) is None:
            raise InputError(Argument("waiting_at"), " must be a mapping from nodes to laws.")
        self.network = network
        starts, shares = find_starts(network, start)
        targets = np.array(list(dict.fromkeys(find_all(network, target, "target"))))
        if not isinstance(network, Hypercubic):
            starts = starts.astype(np.int32)
            targets = targets.astype(np.int32)
        special = _laws_by_node(network, {} if waiting_at is None else waiting_at, "waiting_at")
        if isinstance(network, Unbounded):
            laws = _unbounded_waiting(network, starts, targets, waiting, special)
        else:
            laws = _network_waiting(network, waiting, special)
        labels = labels_of(network, targets)
        hazards = hazards_of(network, labels, reset, reset_gate, decay, reaction_rate)
        motion = motion_of(network, laws, mobility, network_in)
        self.setup = Setup(
            Starts(shares), laws, Places(starts, targets, tuple(labels.names)), hazards, motion
        )
        # A target that cannot be reached is refused now.
        layout_of(network, self.setup)

    @property
    def targets(self) -> tuple[Label, ...]:
        """The labels of the targets, in the order of splitting probabilities."""
        return self.setup.places.target_labels

    def __repr__(self) -> str:
        network = self.network
        places = self.setup.places
        starts = labels_of(network, places.starts[:8]).names
        laws = [law for law in self.setup.waiting.laws if not isinstance(law, SetByRates)]
        parts = {"start": shown(_one_or_all(starts)), "target": shown(_one_or_all(self.targets))}
        if laws:
            parts["waiting"] = repr(_one_or_all(laws))
        parts |= self.setup.hazards.shown()
        motion = self.setup.motion
        if motion is not None and motion.mobility:
            parts["mobility"] = (
                "{" + ", ".join(f"{k!r}: {shown(x)}" for k, x in motion.mobility.items()) + "}"
            )
        if motion is not None and motion.networks:
            parts["network_in"] = repr(motion.networks)
        return call_text("Walk", network=repr(network), **parts)

    @property
    def layout(self) -> Layout:
        """For jaxgate's own use."""
        return layout_of(*validated((self.network, self.setup)))


def layout_of(network: Network | Unbounded, setup: Setup) -> Layout:
    """Lower what the user wrote. Past this point, resets, decay and mobility have no names."""
    waiting = setup.waiting
    shares = setup.starts.weights / setup.starts.weights.sum()
    if isinstance(network, Unbounded):
        return Layout(network, shares, waiting, setup.places, None, events=setup.hazards.events())
    if isinstance(waiting.laws[0], SetByRates):
        # The rates are checked already, and `Exponential` would do that again.
        set_by_rates = replaced(Exponential(), rate=leaving_rates(network)[0])
        waiting = Waiting((set_by_rates, *waiting.laws[1:]), waiting.size, waiting.kinds)
    by_state = None if setup.motion is None else state_rates(network, waiting, setup.motion)
    network = network if by_state is None else by_state.union
    reach = reach_of(network, shares, setup.places, setup.hazards.events().may_lead_to(START))
    hopping = Layout(network, shares, waiting, setup.places, reach, by_state)
    return dataclasses.replace(hopping, events=setup.hazards.on(hopping.nodes).events())


def _waiting_places(network: Network | Unbounded, targets: Nodes) -> Nodes:
    """Return where a walk's `Waiting` keeps the laws of its `targets`."""
    return targets if isinstance(network, Network) else 1 + np.arange(targets.size)


def _one_or_all(entries: Sequence[object]) -> object:
    return entries[0] if len(entries) == 1 else list(entries)


def reach_of(network: Network, shares: Parameter, places: Places, may_restart: bool) -> Reach:
    """Return where a walker can go from the starts with these `shares`. Raise if that is to no target."""
    topology = network.topology
    weights = known_value(network.weights)
    is_open = None if weights is None or weights.all() else weights > 0
    starts = places.starts[support(shares)]
    inputs = is_open, starts, places.targets, is_traced(network.weights), may_restart
    reach = topology.memo.of_arrays("reach", inputs, lambda: Reach(topology, *inputs))
    if not reach.leads_to_target[starts].any():
        hint = "Check the direction of the edges." if network.directed else "They are not connected."
        raise InputError(
            f"The target {', '.join(map(repr, places.target_labels[:5]))} cannot be reached from the start "
            f"{topology.labels.distinct(int(starts[0]))!r}. {hint}"
        )
    return reach


def from_everywhere(walk: Walk) -> Walk:
    """The same walk, with every node of its network as a start."""
    assert isinstance(walk.network, Network)
    starts = np.arange(walk.network.nodes, dtype=np.int32)
    places = dataclasses.replace(walk.setup.places, starts=starts)
    setup = dataclasses.replace(walk.setup, starts=Starts(np.ones(starts.size)), places=places)
    return replaced(walk, setup=setup)


def with_hazards(walk: Walk, hazards: Hazards) -> Walk:
    return replaced(walk, setup=dataclasses.replace(walk.setup, hazards=hazards))


def with_mobility(walk: Walk, factors: Mapping[str, Numeric]) -> Walk:
    """The states that are not named keep theirs."""
    if not factors:
        return walk
    motion = walk.setup.motion or Motion({}, {})
    changed = motion_of(walk.network, walk.setup.waiting, {**motion.mobility, **factors}, motion.networks)
    return replaced(walk, setup=dataclasses.replace(walk.setup, motion=changed))


def with_laws(walk: Walk, *, elsewhere: Law | None = None, dwells: Waiting | None = None) -> Walk:
    """The same walk with another law away from the targets, or with other laws on them."""
    waiting = walk.setup.waiting
    targets = _waiting_places(walk.network, walk.setup.places.targets)
    if elsewhere is not None:
        dwells = walk.layout.dwells() if dwells is None else dwells
        waiting = Waiting((elsewhere,), waiting.size)
    if dwells is not None and any(law is not elsewhere for law in dwells.laws):
        waiting = waiting.overridden(targets, dwells)
    return replaced(walk, setup=replaced(walk.setup, waiting=waiting))


def tail_exponents(waiting: Waiting) -> np.ndarray | None:
    """By node, if they are known now."""
    laws = stop_gradient(waiting.laws)
    # A trace must keep to one precision.
    with contextlib.nullcontext() if is_traced(laws) else float64():
        each = [known_value(law.tail().exponent) for law in laws]
    if any(exponent is None for exponent in each):
        return None
    table = np.stack([np.broadcast_to(np.asarray(exponent, float), (waiting.size,)) for exponent in each])
    if np.any(table == 0):
        raise InputError(
            "A wait must end: its transform must be 1 at s = 0. To lose walkers, add a sink node."
        )
    return (
        table[0] if waiting.kinds is None else np.asarray(table[waiting.kinds.value, np.arange(waiting.size)])
    )


def _laws_by_node(network: Network | Unbounded, laws: Foreign, name: str) -> dict[int, Law]:
    keys = keys_of(laws)
    assert keys is not None
    return dict(zip(find_keys(network, keys, name).tolist(), values_of(laws)))


def _network_waiting(network: Network, waiting: object, waiting_at: Mapping[int, Law]) -> Waiting:
    special: dict[int, Law] = {}
    has_labels = keys_of(waiting) is not None
    if network.topology.rates:
        if waiting is not None:
            raise InputError("With rates as weights the waits are already set, so give no waiting law.")
        waiting = SetByRates()
    elif has_labels:
        special = _laws_by_node(network, waiting, "waiting")
    elif isinstance(waiting, list | tuple):
        if len(waiting) != network.nodes:
            raise InputError(f"There are {len(waiting)} waiting laws for {network.nodes} nodes.")
        special = dict(enumerate(waiting))
    elif waiting is not None and not isinstance(waiting, Law):
        raise InputError(
            Argument("waiting"), f" must be a Law, such as Exponential(rate=1.0), not {waiting!r}."
        )
    special |= waiting_at
    if has_labels and len(special) < network.nodes:
        missing = next(network.labels[node] for node in range(network.nodes) if node not in special)
        raise InputError(
            f"The node {missing!r} has no waiting law. To change a few nodes, give waiting=law and "
            "waiting_at={node: law}."
        )
    default = Exponential(1.0) if waiting is None else waiting if isinstance(waiting, Law) else None
    if default is not None:
        default = in_node_order(default, network.topology.labels)
    for leaf in jax.tree.leaves(default) if default is not None and has_node_parameters(default) else ():
        if leaf.shape not in ((), (network.nodes,)):
            raise InputError(
                f"A waiting parameter has shape {leaf.shape}, but there are {network.nodes} nodes."
            )
    return Waiting.of(default, special, network.nodes)


def _unbounded_waiting(
    lattice: Unbounded, starts: Nodes, targets: Nodes, waiting: object, waiting_at: Mapping[int, Law]
) -> Waiting:
    if isinstance(lattice, Line):
        _check_line(lattice, starts, targets)
    waiting = Exponential(1.0) if waiting is None else waiting
    places = dict(zip(targets.tolist(), _waiting_places(lattice, targets).tolist()))
    if not isinstance(waiting, Law) or has_node_parameters(waiting) or not waiting_at.keys() <= places.keys():
        raise InputError(
            f"{lattice.name.capitalize()} takes one waiting law for all sites, and in waiting_at one for a "
            "target."
        )
    return Waiting.of(waiting, {places[site]: law for site, law in waiting_at.items()}, 1 + targets.size)


def _check_line(line: Line, starts: Nodes, targets: Nodes) -> None:
    if targets.size > 1:
        raise InputError("The line takes one target. For several, use a long chain.")
    bias = known_value(line.bias)
    if bias is not None and np.all(bias * np.sign(starts - targets[0]) == 1):
        raise InputError("The target cannot be reached from the start: every hop leads away from it.")
