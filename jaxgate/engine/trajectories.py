"""A plain event-by-event simulation of a few walkers. It is a check on the engine and the solvers.

So it shares no code with them, and reads the walk as the user wrote it and not as a lowered process.
"""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from jaxtyping import Bool, Integer

from ..base.errors import InputError, warn
from ..base.types import Key, Label, Vector
from ..inputs.checks import as_key, of_type, whole_number
from ..laws.parametric import Exponential
from ..model.gate import Gate
from ..model.gate_kinds import AbstractDerivedGate, HopGate, NodeGates, TargetGates, paper_gates
from ..model.kinetics import Kinetics
from ..model.motion import NamedStates
from ..model.network import Network
from ..model.passage import gate_on
from ..model.unbounded import Line, Unbounded
from ..model.walk import Walk
from ..results.summary import Status
from ..tracing.arrays import float64, is_traced
from ..tracing.compiling import compiled
from ..tracing.trees import validated
from .options import resolution_of, time_limit

Row = TypeVar("Row")

_draw_waits = compiled(lambda law, seed: law.sample(jax.random.key(seed), (1024,)))


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """The life of one walker, with an entry for each event.

    Attributes:
        times: When each event happened.
        events: Each is "start", "hop", "flip", "reset", "death", "stop" or, with a finite reaction rate,
            "reaction". A discrete gate flips within a hop, and has no event of its own.
        nodes: The walker's node from then on.
        states: The gate's state from then on. With a gate on each target it has a column for each.
        reactive: Whether that state is reactive. With a gate on each target it tells of the walker's own
            target or, away from them, of any.
        status: How the walker ended.
        targets: The labels of the walk's targets.

    Examples:
        >>> (life,) = jg.trajectories(jg.Walk(jg.chain(2), start=1, target=0), None, walkers=1)
        >>> list(life.events)
        ['start', 'hop']
    """

    times: Vector
    events: tuple[str, ...]
    nodes: tuple[Label, ...]
    states: Integer[np.ndarray, "events ..."]
    reactive: Bool[np.ndarray, " events"]
    status: Status
    targets: tuple[Label, ...]

    @property
    def time(self) -> float:
        """The time at which the walker reacted or was stopped. It is infinite if the walker was lost."""
        return np.inf if self.status == Status.LOST else float(self.times[-1])


def trajectories(
    walk: Walk,
    gate: Gate | None = None,
    walkers: int = 1,
    key: Key = 0,
    *,
    max_time: float | None = None,
    max_events: int = 10**6,
) -> list[Trajectory]:
    """Record every hop and every flip of the gate for a few walkers, as in the paper's Fig. 2.

    Args:
        walk: The walk.
        gate: Its gate. With None the walkers are always reactive.
        walkers: The number of walkers.
        key: A JAX key, or a seed.
        max_time: A walker is censored at this time.
        max_events: A walker is censored after this many hops and flips.

    Returns:
        A list with a `Trajectory` for each walker.

    Examples:
        >>> lives = jg.trajectories(jg.Walk(jg.ring(8), start=4, target=0), jg.Gate(1.0, 1.0), walkers=3)
        >>> [int(life.nodes[-1]) for life in lives]
        [0, 0, 0]
    """
    of_type(walk, Walk, "walk")
    if is_traced((walk, gate, jax.random.key_data(as_key(key)))):
        raise InputError("trajectories cannot run under jit, vmap or grad. simulate can.")
    limit = time_limit(max_time)
    walker = _Walker(walk, gate_on(walk, gate).kinetics, as_key(key))
    events = whole_number(max_events, "max_events")
    paths = [walker.follow(limit, events) for _ in range(whole_number(walkers, "walkers"))]
    cut = sum(path.status == Status.CENSORED and path.time < limit for path in paths)
    if cut:
        warn(
            f"{cut} trajectories reached {events} events and are censored. Raise max_events, or use simulate."
        )
    return paths


class _Event(NamedTuple):
    time: float
    kind: str
    node: int
    states: tuple[int, ...]  # One for each gate.


class _Walker:
    """Follows one walker after another, with one generator of random numbers."""

    def __init__(self, walk: Walk, gate: Kinetics, key: jax.Array):
        self._network, setup = validated((walk.network, walk.setup))
        self._rates = setup.hazards
        self._motion = setup.motion
        self._layout = layout = walk.layout
        self._slack = 1 + resolution_of(layout)
        self._random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self._targets = {node: rank for rank, node in enumerate(layout.places.targets.tolist())}
        self._starts = np.cumsum(layout.shares).tolist()
        self._depends_on_walk = not gate.is_independent
        self._is_by_target = isinstance(gate, TargetGates)
        gates = paper_gates(gate)
        self._is_by_node = isinstance(gate, NodeGates) and gates.is_sweep
        # Each table has a row for each target's gate, or for each node, or one row.
        initial = gate.initial_of_each() if isinstance(gate, AbstractDerivedGate) else gate.initial_on_host()
        self._reactive = gates.reactive
        self._initial = np.cumsum(np.array(initial, ndmin=2), axis=1).tolist()
        rates = np.array(gates.rates, float, ndmin=3)
        self._flips_by_hop = rates[0].sum(axis=1).tolist() if isinstance(gate, HopGate) else None
        self._flips = np.cumsum(rates * (self._flips_by_hop is None), axis=2).tolist()
        if self._motion is not None:
            # By state of the gate, the name that the user gave it, if any.
            names = [None, *self._motion.named]
            self._names = [names[column] for column in NamedStates(self._motion.named).columns(gate.states)]
        self._exits = functools.cache(self._exits_of)
        self._waits = functools.cache(self._waits_at)

    def follow(self, max_time: float, max_events: int) -> Trajectory:
        start = self._start()
        log = [_Event(0.0, "start", start, self._drawn_gates(start))]
        hop = self._wait(log[0])
        flips = self._holds(log[0])
        status = Status.CENSORED
        while True:
            now = log[-1]
            is_ready = now.node in self._targets and self._is_reactive(now)
            if now.kind == "reaction" or (is_ready and self._rates.reaction_rate is None):
                status = Status.REACTED
                break
            if now.kind == "death" or not self._can_arrive(now.node):
                status = Status.LOST
                break
            due = {"hop": hop, "flip": min(flips), **self._hazards(now, is_ready)}
            kind = min(due, key=due.__getitem__)
            if due[kind] == np.inf and self._depends_on_walk:
                status = Status.LOST  # Nothing moves any more, so the gate stays closed.
                break
            if due[kind] > max_time * self._slack:
                log.append(now._replace(time=max_time, kind="stop"))
                break
            if len(log) > max_events or due[kind] == np.inf:
                break
            now = now._replace(time=due[kind], kind=kind)
            if kind == "hop":
                neighbours, weights = self._exits(now.node, self._state_name(now))
                now = now._replace(node=neighbours[self._choose(weights)])
                if (
                    self._flips_by_hop is not None
                    and self._random.random() < self._flips_by_hop[now.states[0]]
                ):
                    now = now._replace(states=(1 - now.states[0],))
            elif kind == "flip":
                which = flips.index(now.time)
                rates = self._on(now.node, self._flips)[which]
                state = self._choose(rates[now.states[which]])
                now = now._replace(states=(*now.states[:which], state, *now.states[which + 1 :]))
                flips[which] = now.time + self._after(rates[state][-1])
            elif kind == "reset":
                now = now._replace(node=self._start())
                if self._rates.reset_gate:
                    now = now._replace(states=self._drawn_gates(now.node))
                    flips = self._holds(now)
            if self._is_by_node:
                flips = self._holds(now)
            if kind != "flip" or self._motion is not None:
                hop = now.time + self._wait(now)
            log.append(now)
        return self._trajectory(log, status, max_time)

    def _trajectory(self, log: list[_Event], status: Status, max_time: float) -> Trajectory:
        times, events, nodes, states = zip(*log)
        network = self._network
        if isinstance(network, Network):
            labels = tuple(network.labels[node] for node in nodes)
        else:
            labels = network.labels_of(np.array(nodes))
        return Trajectory(
            np.minimum(times, max_time),
            events,
            labels,
            np.array(states) if self._is_by_target else np.array(states)[:, 0],
            np.array(list(map(self._is_reactive, log))),
            status,
            self._layout.targets,
        )

    def _choose(self, cumulative: list[float]) -> int:
        return bisect.bisect_right(cumulative, self._random.random() * cumulative[-1], hi=len(cumulative) - 1)

    def _after(self, rate: float) -> float:
        return self._random.exponential(1 / rate) if rate else np.inf

    def _start(self) -> int:
        return int(self._layout.places.starts[self._choose(self._starts)])

    def _on(self, node: int, table: list[Row]) -> list[Row]:
        """Return the row of a table for each gate, while the walker is on this `node`."""
        return [table[node]] if self._is_by_node else table

    def _drawn_gates(self, node: int) -> tuple[int, ...]:
        return tuple(map(self._choose, self._on(node, self._initial)))

    def _holds(self, now: _Event) -> list[float]:
        """Draw when each gate flips next."""
        gates = zip(self._on(now.node, self._flips), now.states)
        return [now.time + self._after(flips[state][-1]) for flips, state in gates]

    def _is_reactive(self, now: _Event) -> bool:
        if self._is_by_target and now.node in self._targets:
            return now.states[self._targets[now.node]] in self._reactive
        return any(state in self._reactive for state in now.states)

    def _hazards(self, now: _Event, is_ready: bool) -> dict[str, float]:
        """Draw when a reset, a death and a reaction come next.

        They have no memory, so they are drawn anew after every event.
        """
        rates = {"reset": (self._rates.reset, 0), "death": (self._rates.decay, now.node)}
        if is_ready:
            rates["reaction"] = self._rates.reaction_rate, self._targets[now.node]
        return {
            kind: now.time + self._after(float(rate[place] if rate.ndim else rate))
            for kind, (rate, place) in rates.items()
            if rate is not None
        }

    def _state_name(self, now: _Event) -> str | None:
        """Return the name of the gate's state, if the walker moves in a way of its own in that state."""
        if self._motion is None:
            return None
        # The states of several gates are the binary digits of one.
        return self._names[functools.reduce(lambda number, state: 2 * number + state, now.states)]

    def _wait(self, now: _Event) -> float:
        weights = self._exits(now.node, self._state_name(now))[1]
        if not weights:
            return np.inf
        if self._motion is not None:
            return self._after(weights[-1])
        is_finite = isinstance(self._network, Network)
        return next(self._waits(now.node if is_finite else 1 + self._targets.get(now.node, -1)))

    def _can_arrive(self, node: int) -> bool:
        return self._layout.reach is None or bool(self._layout.reach.alive[node])

    def _exits_of(self, node: int, state: str | None) -> tuple[list[int], list[float]]:
        """Return a node's neighbours and their cumulative weights, which are rates if the gate sets them."""
        if isinstance(self._network, Line):
            return [node - 1, node + 1], [(1 - float(self._network.bias)) / 2, 1.0]
        if isinstance(self._network, Unbounded):
            site = self._network.sites(np.array([node]))
            steps = np.eye(site.size, dtype=int)
            neighbours = [
                self._network.index(one) for one in np.vstack([site - steps, site + steps]).tolist()
            ]
            return neighbours, list(range(1, 1 + len(neighbours)))
        network = self._network
        if self._motion is not None and state in self._motion.networks:
            network = self._motion.networks[state]
        entries = slice(*network.topology.indptr[node : node + 2])
        weights = np.asarray(network.weights[entries], float)
        if self._motion is not None and weights.any():
            mobility = 1.0 if state is None else float(self._motion.mobility.get(state, 1.0))
            weights = self._leaving_rate(node, network, weights.sum()) * (weights / weights.sum()) * mobility
        is_open = weights > 0
        return network.topology.indices[entries][is_open].tolist(), np.cumsum(weights[is_open]).tolist()

    def _leaving_rate(self, node: int, network: Network, strength: float) -> float:
        """Return the rate of the wait on a node of `network`, whose edges have this total weight.

        A law from `waiting_at` holds on every network. Otherwise a network of rates sets its own waits.
        """
        assert isinstance(self._network, Network)
        waiting = self._layout.waiting
        has_own_law = waiting.kinds is not None and waiting.kinds.value[node] > 0
        if not has_own_law and network.topology.rates:
            return strength
        if not has_own_law and self._network.topology.rates:
            return 1.0  # The walk was given no law, so this network has the default.
        return float(cast(Exponential, waiting.at(node)).rate)

    def _waits_at(self, place: int) -> Iterator[float]:
        law = self._layout.waiting.at(place)

        def batch() -> list[float]:
            with float64():
                return list(np.asarray(_draw_waits(law, np.asarray(self._random.integers(2**62)))).tolist())

        return itertools.chain.from_iterable(iter(batch, None))
