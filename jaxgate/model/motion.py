"""Motion that depends on the gate's state: a factor on the hop rates, or another network."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..base.errors import Argument, InputError
from ..base.types import Foreign, Nodes, Numeric, Parameter, Stored
from ..inputs.checks import non_negative
from ..inputs.matching import Keys, entries, keys_of, values_of
from ..laws.parametric import Exponential
from ..tracing.arrays import namespace, summed_by
from ..tracing.trees import Constrained, validated
from .network import Network, Topology, hop_probabilities, leaving_rates
from .states import state_labels
from .unbounded import Unbounded
from .waiting import Waiting


class Motion(Constrained):
    """By the name of a gate state."""

    mobility: dict[str, Parameter]
    networks: dict[str, Network]

    def _checked(self) -> "Motion":
        factors = {state: non_negative(factor, "mobility") for state, factor in self.mobility.items()}
        return Motion(factors, validated(self.networks))

    @property
    def named(self) -> tuple[str, ...]:
        return tuple(sorted(self.mobility.keys() | self.networks.keys()))


def motion_of(
    network: Network | Unbounded,
    waiting: Waiting,
    mobility: Mapping[str, Numeric] | None,
    network_in: Mapping[str, Network] | None,
) -> Motion | None:
    """`waiting` holds the laws that were given, without those that rates set."""
    mobility = _by_state(mobility, "mobility", network)
    network_in = _by_state(network_in, "network_in", network)
    if not mobility and not network_in:
        return None
    assert isinstance(network, Network)
    require_exponential(waiting.laws[network.topology.rates :])
    factors = {state: non_negative(factor, "mobility") for state, factor in mobility.items()}
    if any(factor.ndim for factor in factors.values()):
        raise InputError(Argument("mobility"), " takes one number for each gate state.")
    others = {state: _on_same_nodes(other, network) for state, other in network_in.items()}
    return Motion(factors, others)


def _by_state(given: Foreign, name: str, network: Network | Unbounded) -> dict[str, Foreign]:
    """The values by the name of a state. `NamedStates` matches those, once there is a gate."""
    if given is None:
        return {}
    keys = keys_of(given)
    if keys is None:
        raise InputError(Argument(name), ' must be a mapping from gate states, such as "reactive".')
    if keys.labels and isinstance(network, Unbounded):
        raise InputError(
            Argument(name), f" needs a finite Network. In place of {network.name}, use a large lattice."
        )
    by_state = dict(zip(map(str, keys.labels), values_of(given)))
    if len(by_state) < len(keys.labels):
        raise InputError(Argument(name), " names a state twice.")
    return by_state


def require_exponential(laws: Sequence[object], subject: str = "mobility and network_in need") -> None:
    """Raise unless all the `laws` are exponential. The error begins with the `subject`."""
    for law in laws:
        if type(law) is not Exponential:
            raise InputError(
                f"{subject} exponential waits, not {type(law).__name__}. Any other wait has an age, so the "
                "node and the gate's state no longer say all that happens next."
            )


def _on_same_nodes(other: object, network: Network) -> Network:
    """`other`, with its nodes in the order of `network`."""
    if not isinstance(other, Network):
        raise InputError(
            Argument("network_in"), f" takes a Network for each state, not {type(other).__name__}."
        )
    labels = network.topology.labels
    # Two frames both number their nodes, each in its own order. A bare matrix has only those numbers.
    is_bare = isinstance(labels.own_names(), range)
    names = other.labels if is_bare else other.topology.labels.own_names()
    if tuple(names) == tuple(labels.own_names()):
        return other
    place = labels.find_each(names)
    if not np.array_equal(np.sort(place), np.arange(network.nodes)):
        stranger = next((label for label, node in zip(names, place) if node < 0), None)
        detail = f"{other.nodes} nodes for {network.nodes}" if stranger is None else f"the node {stranger!r}"
        raise InputError(
            Argument("network_in"), f" needs the same nodes as the walk's own network, but one has {detail}."
        )
    codes = place[other.topology.sources] * network.nodes + place[other.topology.indices]
    order = np.argsort(codes)
    topology = dataclasses.replace(other.topology, labels=labels, stated_balance=None)
    return Network(other.weights[order], _with_edges(topology, codes[order]))


def _codes(topology: Topology) -> Nodes:
    return np.asarray(topology.sources.astype(np.int64) * len(topology.labels) + topology.indices)


def _with_edges(topology: Topology, codes: Nodes) -> Topology:
    size = len(topology.labels)
    indptr = np.searchsorted(codes // size, np.arange(size + 1)).astype(np.int32)
    return dataclasses.replace(topology, indptr=indptr, indices=(codes % size).astype(np.int32))


class NamedStates(eqx.Module):
    """The states that move in a way of their own. Column 0 of a table is for all the others."""

    names: tuple[str, ...] = eqx.field(static=True)

    def columns(self, states: tuple[str, ...]) -> Nodes:
        """That of each state of a gate."""
        name = "mobility or network_in"
        places = entries(Keys(self.names), state_labels(states), name, "state of the gate", complete=False)
        return np.asarray(places + 1)


class StateRates(NamedTuple):
    """The rate of each hop in each gate state."""

    union: Network  # It has every edge that is open in some state.
    rates: Float[Stored, "edges columns"]
    named: NamedStates
    own_edges: Nodes  # Where those of the walk's own network are.


def state_rates(network: Network, waiting: Waiting, motion: Motion) -> StateRates:
    """`waiting` is that of the walk on its own `network`."""
    topologies = [one.topology for one in (network, *motion.networks.values())]

    def joined() -> Topology:
        codes = np.unique(np.concatenate([_codes(topology) for topology in topologies]))
        plain = Topology(
            network.topology.indptr, network.topology.indices, network.topology.labels, True, True
        )
        return _with_edges(plain, codes)

    union = network.topology.memo("union", [(one.indptr, one.indices) for one in topologies], joined)
    codes = _codes(union)

    def along_union(other: Network) -> Parameter:
        sources = other.topology.sources
        leaving = _leaving(network, waiting, other)
        shares = hop_probabilities(other, leaving_rates(other)[0])
        return summed_by(
            np.searchsorted(codes, _codes(other.topology)), leaving[sources] * shares, codes.size
        )

    columns = [along_union(network)]
    for state in motion.named:
        rates = along_union(motion.networks[state]) if state in motion.networks else columns[0]
        columns.append(rates * motion.mobility.get(state, 1.0))
    table = namespace(columns).stack(columns, axis=1)
    own_edges = np.searchsorted(codes, _codes(network.topology))
    return StateRates(Network(table.sum(axis=1), union), table, NamedStates(motion.named), own_edges)


def _leaving(network: Network, waiting: Waiting, other: Network) -> Parameter:
    """The rate of each node on the `other` network. Rates set their own waits, but for `waiting_at`."""
    if other is not network and (other.topology.rates or network.topology.rates):
        usual = Exponential(leaving_rates(other)[0] if other.topology.rates else 1.0)
        waiting = Waiting((usual, *waiting.laws[1:]), waiting.size, waiting.kinds)
    require_exponential(waiting.laws)
    rates = waiting.rates()
    assert rates is not None
    return rates
