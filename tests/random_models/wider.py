"""Random models with resets, decay, reaction rates, gated motion and other kinds of gate, and their chain."""

import dataclasses
import functools

import numpy as np
import scipy.linalg
from random_models.generator import gate_of, law_of
from random_models.reference import Model, absorbed, propagator

import jaxgate as jg

FEATURES = (
    "reset",
    "reset_gate",
    "decay",
    "decay by node",
    "reaction_rate",
    "mobility",
    "network_in",
    "per_target",
    "discrete",
    "by_node",
)


@dataclasses.dataclass(frozen=True)
class Wider:
    base: Model
    reset: float | None = None
    reset_gate: bool = False
    decay: np.ndarray | None = None
    reaction_rate: np.ndarray | None = None
    mobility: np.ndarray | None = None  # By gate state.
    other: np.ndarray | None = None  # The weights in the gate's last state.
    gates: np.ndarray | None = None  # (alpha, beta) for each target.
    by_hop: np.ndarray | None = None  # (p, q).
    by_node: np.ndarray | None = None  # (alpha, beta) for each node.

    def is_coupled(self):
        return self.by_hop is not None or self.by_node is not None

    def gate(self):
        if self.is_coupled():
            return (
                jg.Gate.discrete(*self.by_hop) if self.by_node is None else jg.Gate.by_node(*self.by_node.T)
            )
        return gate_of(self.base) if self.gates is None else jg.Gate.per_target(*self.gates.T)

    def walk(self):
        base = self.base
        build = jg.Network.from_rates if base.waits is None else jg.Network.from_adjacency
        laws = {wait: law_of(wait) for wait in base.waits or ()}
        states = self.gate().states if self.moves_by_state() else ()
        return jg.Walk(
            build(base.weights),
            base.start,
            base.targets,
            base.waits and [laws[wait] for wait in base.waits],
            reset=self.reset,
            reset_gate=self.reset_gate,
            decay=self.decay,
            reaction_rate=self.reaction_rate,
            mobility=None if self.mobility is None else dict(zip(states, self.mobility)),
            network_in=None if self.other is None else {states[-1]: build(self.other)},
        )

    def moves_by_state(self):
        return self.mobility is not None or self.other is not None


def widened(model, features, seed):
    """With those of the `features` that it can have. The new rates are slow, so that a wrong rule shows."""
    random = np.random.default_rng([*seed, 2])
    pace = 1 / np.median([law.scale for law in model.laws()])
    nodes = len(model.weights)
    targets = len(model.targets)

    def rate(centre, *shape):
        return pace * centre * 10 ** random.uniform(-0.5, 0.5, shape or None)

    parts = {}
    if "reset" in features or "reset_gate" in features:
        parts |= {"reset": rate(0.1), "reset_gate": "reset_gate" in features}
    if "decay" in features:
        parts["decay"] = np.array(rate(0.02))
    if "decay by node" in features:
        parts["decay"] = rate(0.04, nodes) * (np.arange(nodes) % 3 > 0)
    if "reaction_rate" in features:
        parts["reaction_rate"] = rate(1.0, targets)
    is_markov = all(law.kind == "exponential" for law in model.laws())
    if "by_node" in features and is_markov:
        parts["by_node"] = rate(0.2, nodes, 2)
    elif "discrete" in features:
        parts["by_hop"] = random.uniform(0.05, 0.95, 2)
    elif "per_target" in features:
        parts["gates"] = rate(0.2, targets, 2)
    states = 2 if "by_node" in parts or "by_hop" in parts else len(model.flips)
    if states > 1 and is_markov and "gates" not in parts:
        if "mobility" in features:
            parts["mobility"] = 10 ** random.uniform(-0.7, 0.7, states)
            parts["mobility"][1] *= random.random() < 0.7 or "by_hop" in parts  # That gate would stay closed.
        if "network_in" in features:
            jumps = np.roll(np.eye(nodes), 2, axis=1) * 10 ** random.uniform(-0.5, 0.5, (nodes, 1))
            parts["other"] = jumps * (pace if model.waits is None else 1)
    return Wider(model, **parts)


class WiderReference:
    """The chain over (node, phase of the wait, gate state). It uses nothing from jaxgate."""

    def __init__(self, model):
        base = model.base
        self.model = model
        flips, initial, is_open = self._gate()
        nodes = len(base.weights)
        phases = [law.phases() for law in base.laws()]
        node = np.repeat(np.arange(nodes), [begin.size for begin, _, _ in phases])
        fresh, ending = (np.concatenate([one[part] for one in phases]) for part in (0, 2))
        states = flips.shape[-1]
        flips = np.broadcast_to(flips, (nodes, states, states))
        begin = (base.start[:, None] * initial)[node] * fresh[:, None]
        self._node = np.repeat(node, states)
        self._state = np.tile(np.arange(states), node.size)
        self._shape = nodes, states

        hops = sum(
            np.kron(self._hops(state, ending)[:, None] * jumps[node][:, node] * fresh, only[:, None] * after)
            for state, only in enumerate(np.eye(states))
            for jumps, after in self._jumps(state)
        )
        self._on_the_spot = scipy.linalg.block_diag(*flips[node])
        for one, (_, between, _) in enumerate(phases):
            here = np.flatnonzero(self._node == one)
            self._on_the_spot[np.ix_(here, here)] += np.kron(between, np.eye(states))
        rates = hops + self._on_the_spot
        home = np.tile(base.start[node] * fresh, (node.size, 1))
        restarts = (
            np.tile(begin.ravel(), (begin.size, 1)) if model.reset_gate else np.kron(home, np.eye(states))
        )
        rates += (model.reset or 0) * restarts
        np.fill_diagonal(rates, 0)

        edges = base.weights + (0 if model.other is None else model.other)
        leads = np.linalg.matrix_power((edges > 0) | np.eye(nodes, dtype=bool), nodes)[:, list(base.targets)]
        is_lost = ~leads.any(axis=1)[self._node] & (model.reset is None)
        can_react = np.column_stack(
            [(self._node == one) & row[self._state] for one, row in zip(base.targets, is_open)]
        )
        at_once = np.column_stack([can_react & (model.reaction_rate is None), is_lost])
        decay = np.broadcast_to(0.0 if model.decay is None else model.decay, nodes)[self._node]
        slowly = np.column_stack(
            [can_react * (0.0 if model.reaction_rate is None else model.reaction_rate[None]), decay]
        )
        can_end = at_once.any(axis=1) | slowly.any(axis=1)
        for _ in can_end:
            can_end = can_end | (rates @ can_end > 0)
        at_once[:, -1] |= ~can_end
        self._live = live = ~at_once.any(axis=1)
        self._begin = begin.ravel()
        self._all_hops = hops[live]
        self._leaves_a_start = ((base.start > 0)[:, None] & (edges > 0))[self._node][:, self._node][live]
        self._slowly = slowly[live]
        self._at_once = at_once * 1.0
        self._rates = rates[live][:, live]
        self._exits = rates[live] @ at_once + slowly[live]

    def _gate(self):
        base = self.model.base
        if self.model.is_coupled():
            pairs = self.model.by_hop[None] if self.model.by_node is None else self.model.by_node
            flips = pairs[:, :, None] * (1 - np.eye(2)) * (self.model.by_hop is None)
            is_open = [np.array([True, False])] * len(base.targets)
            return flips, pairs[:, ::-1] / pairs.sum(axis=1, keepdims=True), is_open
        if self.model.gates is None:
            is_open = np.isin(np.arange(len(base.flips)), base.reactive)
            return base.flips, base.gate_start(), [is_open] * len(base.targets)
        flips = np.zeros((1, 1))
        initial = np.ones(1)
        is_open = []
        for alpha, beta in self.model.gates:
            is_open = [np.repeat(row, 2) for row in is_open] + [np.tile([True, False], len(flips))]
            flips = np.kron(flips, np.eye(2)) + np.kron(np.eye(len(flips)), [[0, alpha], [beta, 0]])
            initial = np.kron(initial, np.array([beta, alpha]) / (alpha + beta))
        return flips, initial, is_open

    def _weights(self, state):
        is_other = self.model.other is not None and state == self._shape[1] - 1
        return self.model.other if is_other else self.model.base.weights

    def _jumps(self, state):
        """The hops and the stays on dead ends, each with what it does to the gate."""
        weights = self._weights(state)
        totals = weights.sum(axis=1, keepdims=True)
        unchanged = after = np.eye(self._shape[1])
        if self.model.by_hop is not None:
            p, q = self.model.by_hop
            after = np.array([[1 - p, p], [q, 1 - q]])
        return (weights / np.where(totals > 0, totals, 1), after), (np.diag(totals[:, 0] == 0), unchanged)

    def _hops(self, state, ending):
        rates = self._weights(state).sum(axis=1) if self.model.base.waits is None else ending
        return rates * (1 if self.model.mobility is None else self.model.mobility[state])

    @functools.cached_property
    def _times(self):
        """[i, j] is the mean time in j, from i."""
        return absorbed(self._rates, self._exits.sum(axis=1), np.eye(len(self._rates)))

    def _fate(self, target=None):
        """By state, the chance of reacting on this target, or on any."""
        fates = self._at_once.copy()
        fates[self._live] = self._times @ self._exits
        return fates[:, :-1].sum(axis=1) if target is None else fates[:, :-1][:, target]

    def splitting(self):
        return np.array([self._begin @ self._fate(target) for target in range(len(self.model.base.targets))])

    def lost(self):
        return self._begin @ self._at_once[:, -1] + self._spent() @ self._exits[:, -1]

    def _spent(self):
        return self._begin[self._live] @ self._times

    def lifetime(self):
        return self._spent().sum()

    def mean(self):
        return np.inf if self.lost() else self.lifetime()

    def moment(self, order, target=None):
        """Given that it reacts, or reacts on this target."""
        x = self._fate(target)[self._live]
        for k in range(1, order + 1):
            x = k * self._times @ x
        return self._begin[self._live] @ x / (self._begin @ self._fate(target))

    def _weight(self, target):
        return (
            np.ones(self._node.size)
            if target is None
            else self._fate(target) / (self._begin @ self._fate(target))
        )

    def occupancy(self, target=None):
        """By (node, gate state)."""
        found = np.zeros(self._shape)
        live = self._live
        np.add.at(found, (self._node[live], self._state[live]), self._spent() * self._weight(target)[live])
        return found

    def flux(self, target=None):
        """By (source, destination)."""
        return self._hops_times(self._weight(target))

    def reactive_flux(self, target=None):
        """By transition path theory. A reset, or a hop from a start, ends the path that was under way."""
        live = self._live
        onward = self._on_the_spot[live] + self._all_hops * ~self._leaves_a_start
        exits = onward @ self._at_once + self._slowly
        ending = (
            exits.sum(axis=1) + (self.model.reset or 0) + np.sum(self._all_hops * self._leaves_a_start, 1)
        )
        committor = self._at_once.copy()
        committor[live] = absorbed(onward[:, live] * (1 - np.eye(live.sum())), ending, exits)
        if target is None:
            return self._hops_times(committor[:, :-1].sum(axis=1))
        return self._hops_times(committor[:, :-1][:, target] / self.splitting()[target])

    def _hops_times(self, weight):
        by_node = np.eye(self._shape[0])[self._node]
        return by_node[self._live].T @ (self._spent()[:, None] * self._all_hops * weight) @ by_node

    def laplace(self, s):
        into = self._exits[:, :-1].sum(axis=1)
        later = absorbed(self._rates, self._exits.sum(axis=1) + s, into)[:, 0]
        return self._begin @ self._at_once[:, :-1].sum(axis=1) + self._begin[self._live] @ later

    def by_target(self, times):
        """The density, and the distribution function, by (time, target)."""
        size, exits = self._exits.shape
        rates = np.pad(np.hstack([self._rates, self._exits]), ((0, exits), (0, 0)))
        begin = np.append(self._begin[self._live], self._begin @ self._at_once)
        shares = np.array([begin @ propagator(rates, t) for t in times])
        return shares[:, :size] @ self._exits[:, :-1], shares[:, size:-1]
