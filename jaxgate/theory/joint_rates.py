"""A reaction time with exponential waits, as the rates of its chain of (node, gate state).

They may be traced, so autodiff carries any parameters as far as the chain, and the host takes over there.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Bool, Float

from .._arrays import floats
from .._types import Matrix, Nodes, Parameter
from ..laws.base import Law
from ..laws.parametric import Exponential
from ..markov.chain import reachable
from ..markov.projection import Flows
from ..model.legs import Subordinated
from .exact.direct import Direct, Graph
from .reaction import ReactionTime


class Wiring(NamedTuple):
    """Where each of the numbers stands in the chain."""

    rows: Nodes
    columns: Nodes  # One past the last node is "lost".
    nodes: int
    targets: int
    is_open: Bool[np.ndarray, " states"]
    is_reduced: bool  # Whether the law has a quick transform besides.

    def flows(self, numbers: Matrix, by_target: bool) -> Flows:
        """From the numbers and their derivatives. The ends are the reactions, and then "lost"."""
        states, nodes = self.is_open.size, self.nodes
        hops, flips, begin = np.split(numbers, np.cumsum([self.rows.size, states**2]), axis=1)
        edges, pairs = np.flatnonzero(hops.any(axis=0)), np.flatnonzero(flips.any(axis=0))
        each, every = np.arange(states), states * np.arange(nodes)[:, None]
        sources = np.append(states * self.rows[edges, None] + each, every + pairs // states)
        destinations = np.append(states * self.columns[edges, None] + each, every + pairs % states)
        rates = np.hstack([np.repeat(hops[:, edges], states, axis=1), np.tile(flips[:, pairs], nodes)])
        target, ends = (
            np.repeat(np.arange(nodes + 1) - nodes + self.targets, states),
            self.targets if by_target else 1,
        )
        is_end = (target == self.targets) | ((target >= 0) & np.tile(self.is_open, nodes + 1))
        used = ~is_end[sources] & (sources != destinations)
        graph = sp.csr_array(
            (np.ones(used.sum()), (sources[used], destinations[used])), shape=(is_end.size,) * 2
        )
        live = reachable(graph, np.flatnonzero(begin.any(axis=0))) & ~is_end
        size, used = int(live.sum()), used & live[sources]
        end = np.where(target == self.targets, ends, np.clip(target, 0, ends - 1))
        place = np.where(live, np.cumsum(live) - 1, size + end)
        shares = np.array([np.bincount(place, row, size + ends + 1) for row in begin])
        return Flows(size, place[sources[used]], place[destinations[used]], rates[:, used], shares)


def has_chain(law: Law) -> bool:
    if type(law) is not ReactionTime or law.gate.kinetics.rates.ndim > 2:
        return False
    return law.passage.ungated.legs.markov() is not None and law.passage.ungated.dwells.rates() is not None


def joint_rates(law: Law) -> tuple[Wiring, Float[Array, " numbers"]] | None:
    """None unless every wait is exponential, and the network is at hand."""
    if type(law) is not ReactionTime:
        return None
    legs, gate = law.passage.ungated.legs, law.gate.kinetics
    waits: Parameter | None = None
    if isinstance(legs, Direct):
        graph, waits = legs.graph, legs.waiting.rates()
    elif (
        isinstance(legs, Subordinated) and type(legs.waiting) is Exponential and (unit := legs.hops.markov())
    ):
        graph, waits = Graph.of(unit.walk.moves), floats(unit.rates) * legs.waiting.rate
    if waits is None or (dwells := law.passage.ungated.dwells.rates()) is None:
        return None
    nodes, states = len(graph.lost), len(gate.states)
    rows, columns = np.append(graph.rows, np.arange(nodes)), np.append(graph.columns, np.full(nodes, nodes))
    hops = jnp.append(floats(waits), floats(dwells))[rows] * jnp.append(graph.chances, graph.lost)
    begin = jnp.outer(floats(graph.begin), gate.initial())
    is_open = np.isin(np.arange(states), gate.reactive)
    wiring = Wiring(rows, columns, nodes, len(law.passage.targets), is_open, not isinstance(legs, Direct))
    return wiring, jnp.concatenate([hops, floats(gate.rates).ravel(), begin.ravel()])
