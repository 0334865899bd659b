"""The reaction from every start at once."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool, Float

from ..base.errors import InputError
from ..base.types import Flags, Label, Reals, Vector
from ..inputs.checks import of_type
from ..laws.base import doubted
from ..markov.absorbing import absorbing_inverse
from ..markov.chain import SparseChain, reachable, without_diagonal
from ..markov.solution import Solution
from ..model.gate import Gate
from ..model.network import Network
from ..model.passage import gate_on
from ..model.selection import find_all
from ..model.walk import Walk, from_everywhere
from ..solvers.legs.graph import Graph
from ..solvers.renewal.node_stays import NodeStays
from ..solvers.renewal.stays import Stays
from ..tracing.arrays import float64, is_traced
from ..tracing.compiling import precise

ByState = Float[np.ndarray, "nodes states"]
Blocks = Float[np.ndarray, "nodes states states"]


class NodeSolution:
    """What `solve_nodes` returns. Every array is in the order of `labels`."""

    def __init__(self, walk: Walk, network: Network, gate: Gate):
        self._network = network
        self._walk = walk
        layout = walk.layout
        self._nodes = layout.nodes
        initial = gate.kinetics.by_node(gate.kinetics.initial_on_host(), self._nodes)
        self._initial = np.broadcast_to(initial, (self._nodes.size, initial.shape[1]))
        self._model = NodeStays(
            Graph.of(layout), layout.waits(), layout.dwells(), gate.kinetics, layout.events
        )
        with float64():
            stays, lasts, heavy = jax.tree.map(np.asarray, _at_zero(self._model))
            doubted(lasts, self._model.waiting, 1)
        self._stays = stays
        self._lasts = lasts
        self._heavy = heavy  # Whether the wait on each node, by state, lacks a mean, and a variance.
        self._rates = without_diagonal(self._between_nodes(stays.hops))
        stops = stays.fails + (0 if stays.restarts is None else stays.restarts.sum(axis=-1))
        # After a reset a walker may begin in any state.
        begin = np.ones(stops.size) if stays.restarts is not None else self._initial.ravel()
        exits = sp.csr_array(np.column_stack([stays.reacts.ravel(), stops.ravel()]))
        names = np.arange(stops.size)
        whole = SparseChain(self._rates, exits, begin, np.zeros(2), names, names % stops.shape[1])
        entered = np.flatnonzero(reachable(self._rates, np.flatnonzero(begin)))
        self._solution = Solution(whole.only(entered).without_closed_sets())
        self._solved = np.asarray(self._solution.chain.names)

    @property
    def labels(self) -> Sequence[Label]:
        return self._network.labels

    @functools.cached_property
    def mean(self) -> Vector:
        """The mean reaction time. It is infinite where a walker can be lost or the tail is heavy."""
        return self._moment(self._over_attempts(self._in_one_attempt(self._lasts)), 1)

    @functools.cached_property
    def variance(self) -> Vector:
        """The variance of the reaction time. It is infinite where the mean is, or the tail is heavy."""
        with float64():
            slopes, curvature = jax.tree.map(
                lambda x: np.nan_to_num(x, posinf=0, neginf=0), _expanded(self._model)
            )
            doubted(curvature, self._model.waiting, 2)
        # Each of these is the mean of a time, or of its square, over the stays that go on in that way.
        hop_times = -self._between_nodes(slopes.hops)

        def onward(x: ByState) -> ByState:
            return np.asarray((hop_times @ x.ravel()).reshape(x.shape))

        first = self._in_one_attempt(self._lasts)
        second = self._in_one_attempt(2 * onward(first) - curvature)
        if slopes.restarts is not None:
            means = np.einsum("nab,nb->na", self._at_reset, self._over_attempts(first))
            for state, resets in enumerate(np.moveaxis(self._resets, -1, 0)):
                until_reset = self._in_one_attempt(onward(resets) - slopes.restarts[..., state])
                second += 2 * until_reset * means[:, [state]]
        squares = self._moment(self._over_attempts(second), 2)
        return np.asarray(np.maximum(squares - np.where(np.isinf(squares), 0, self.mean) ** 2, 0))

    @functools.cached_property
    def reaction_probability(self) -> Vector:
        if self._solution.can_lose or self._solved.size < self._lasts.size:
            return self._share(self._stays.reacts)
        return np.asarray(np.isin(np.arange(self._network.nodes), self._nodes), float)

    def committor(self, labels: Label) -> Vector:
        """The probability of reacting on one of these targets."""
        chosen = np.array(find_all(self._network, labels, "target"))
        targets = self._walk.setup.places.targets
        others = np.setdiff1d(chosen, targets)
        if others.size:
            raise InputError(f"The node {self.labels[others[0]]!r} is not a target of the walk.")
        return self._share(self._stays.reacts * np.isin(self._nodes, chosen)[:, None])

    def _between_nodes(self, hops: Blocks) -> sp.csr_array:
        graph = self._model.graph
        states = hops.shape[1]
        blocks = graph.blocks(hops, self._model.gate)
        edge, before, after = np.nonzero(blocks)
        ends = graph.rows[edge] * states + before, graph.columns[edge] * states + after
        return sp.csr_array((blocks[edge, before, after], ends), shape=(self._lasts.size,) * 2)

    def _in_one_attempt(self, gains: ByState) -> ByState:
        """From each node and state, the sum of the `gains` of the stays until the end or a reset."""
        solved = np.zeros(gains.size)
        solved[self._solved] = self._solution.solve(gains.ravel()[self._solved])
        return solved.reshape(gains.shape)

    def _leads_to(self, marked: Bool[np.ndarray, "nodes states"]) -> Bool[np.ndarray, "nodes states"]:
        return reachable(sp.csr_array(self._rates.T), np.flatnonzero(marked)).reshape(marked.shape)

    @property
    def _at_reset(self) -> Blocks:
        """By start, the gate's state after a reset, given that before it."""
        states = self._initial.shape[1]
        after = self._initial[:, None] if self._model.events.redraws_gate else np.eye(states)
        return np.broadcast_to(after, (*self._initial.shape, states))

    @functools.cached_property
    def _resets(self) -> Blocks:
        """The probability that an attempt ends in a reset from each state."""
        return np.stack([self._in_one_attempt(part) for part in np.moveaxis(self._stays.restarts, -1, 0)], -1)

    @functools.cached_property
    def _attempts(self) -> tuple[Blocks, ByState]:
        """How many begin in each state, and the probability that they never end."""
        ending = self._stays.reacts + self._stays.fails
        ends = np.where(self._leads_to(ending > 0), self._in_one_attempt(ending), 0)
        with float64():
            attempts, endless = map(np.asarray, _repeated(self._resets @ self._at_reset, ends))
        return attempts, endless

    def _over_attempts(self, x: ByState) -> ByState:
        """A walker is reset to the node on which it began."""
        return x if self._stays.restarts is None else np.einsum("nab,nb->na", self._attempts[0], x)

    def _by_node(self, x: ByState, elsewhere: float) -> Vector:
        values = np.full(self._network.nodes, elsewhere)
        values[self._nodes] = np.sum(x * self._initial, axis=1)
        return values

    def _share(self, reactions: ByState) -> Vector:
        return np.asarray(
            np.minimum(self._by_node(self._over_attempts(self._in_one_attempt(reactions)), 0.0), 1)
        )

    def _moment(self, x: ByState, order: int) -> Vector:
        is_closed = ~np.isin(np.arange(x.size), self._solved).reshape(x.shape)
        is_infinite = self._leads_to((self._stays.fails > 0) | self._heavy[order - 1] | is_closed)
        doubt = self._over_attempts(is_infinite * 1.0) + (
            0 if self._stays.restarts is None else self._attempts[1]
        )
        return np.where(self._by_node(doubt, 1.0) > 0, np.inf, self._by_node(x, np.inf))


def solve_nodes(walk: Walk, gate: Gate | None = None) -> NodeSolution:
    """Solve for the reaction from every node as the start, all at once.

    Args:
        walk: A walk on a `Network`. Its own start is not used: a reset leads back to each node itself.
        gate: The gate, which begins in its initial state. With None the walker is always reactive.

    Returns:
        An object with the arrays `mean`, `variance` and `reaction_probability`, in the order of its `labels`.
        Its method `committor(labels)` gives the probability of a reaction on those targets.

    Examples:
        >>> jg.solve_nodes(jg.Walk(jg.chain(3), start=2, target=0)).mean.round(3).tolist()
        [0.0, 3.0, 4.0]
    """
    of_type(walk, Walk, "walk")
    if not isinstance(walk.network, Network):
        raise InputError(
            f"solve_nodes needs a walk on a Network: {walk.network.name} has infinitely many sites."
        )
    if is_traced((walk, gate)):
        raise InputError("solve_nodes cannot run under jit, vmap or grad. solve_passage can.")
    return NodeSolution(from_everywhere(walk), walk.network, gate_on(walk, gate))


@precise
def _at_zero(model: NodeStays) -> tuple[Stays, Reals, Flags]:
    return *model.at_zero(), jnp.stack([model.lacks_moment(1), model.lacks_moment(2)])


@precise
def _expanded(model: NodeStays) -> tuple[Stays, Reals]:
    """The slope of the stays at s = 0, and the second derivative of their failing."""

    def slopes(s: Reals) -> Stays:
        return jax.jvp(model.at, (s,), (jnp.ones(1),))[1].single()  # type: ignore[no-any-return]

    first, second = jax.jvp(slopes, (jnp.zeros(1),), (jnp.ones(1),))
    return first, second.fails


@precise
def _repeated(resets: Blocks, ends: ByState) -> tuple[Reals, Reals]:
    return jax.vmap(absorbing_inverse)(jnp.asarray(resets), jnp.asarray(ends))
