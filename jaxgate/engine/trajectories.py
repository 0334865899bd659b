"""A plain event-by-event simulation of a few walkers. It shares no code with the fast engine."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Integer

from ..base.errors import InputError, warn
from ..base.types import Key, Label, Vector
from ..inputs.checks import as_key, of_type, whole_number
from ..model.gate import Gate, Kinetics, TargetGates, on_walk, paper_gates
from ..model.line import Line
from ..model.passage import target_labels
from ..model.walk import Layout, Walk
from ..results.summary import Status
from ..tracing.arrays import float64, is_traced
from ..tracing.compiling import compiled
from .options import resolution_of, time_limit

_draw_waits = compiled(lambda law, seed: law.sample(jax.random.key(seed), (1024,)))


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """The life of one walker, with an entry for each event.

    Attributes:
        times: When each event happened.
        events: Each is "start", "hop", "flip", "reset", "death", "stop" or, with a finite reaction rate,
            "reaction".
        nodes: The walker's node from then on.
        states: The gate's state from then on. With a gate on each target it has a column for each.
        reactive: Whether that state is reactive. With a gate on each target it tells of the walker's own
            target or, away from them, of any.
        status: How the walker ended.
        targets: The labels of the walk's targets.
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
        """As in `Run.times`."""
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
    """Record every hop and every flip of the gate, as in the paper's Fig. 2.

    Args:
        walk, gate, walkers, key, max_time: As in `simulate`.
        max_events: A walker is censored after this many hops and flips.

    Returns:
        A list with a `Trajectory` for each walker.
    """
    of_type(walk, Walk, "walk")
    if is_traced((walk, gate, jax.random.key_data(as_key(key)))):
        raise InputError("trajectories cannot run under jit, vmap or grad. simulate can.")
    limit = time_limit(max_time)
    walker = _Walker(walk.layout, on_walk(gate, target_labels(walk)).kinetics, as_key(key))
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
    def __init__(self, layout: Layout, gate: Kinetics, key: jax.Array):
        self._layout = layout
        self._slack = 1 + resolution_of(layout)
        self._random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self._targets = {node: rank for rank, node in enumerate(layout.places.targets.tolist())}
        self._starts = np.cumsum(layout.shares).tolist()
        self._is_by_target = isinstance(gate, TargetGates)
        gates = paper_gates(gate)
        initial = gate.initial_of_each() if isinstance(gate, TargetGates) else gate.initial_on_host()[None]
        self._reactive = gates.reactive
        self._initial = np.cumsum(initial, axis=1).tolist()
        self._flips = np.cumsum(np.array(gates.rates, float, ndmin=3), axis=2).tolist()
        if layout.motion is not None:
            self._columns = layout.motion.named.columns(gate.states)
        self._exits = functools.cache(self._exits_of)
        self._waits = functools.cache(self._waits_at)

    def follow(self, max_time: float, max_events: int) -> Trajectory:
        log = [_Event(0.0, "start", self._start(), self._drawn_gates())]
        hop = self._wait(log[0])
        flips = self._holds(log[0])
        status = Status.CENSORED
        while True:
            now = log[-1]
            is_ready = now.node in self._targets and self._is_reactive(now)
            if now.kind == "reaction" or (is_ready and self._layout.hazards.reaction_rate is None):
                status = Status.REACTED
                break
            if now.kind == "death" or not self._can_arrive(now.node):
                status = Status.LOST
                break
            due = {"hop": hop, "flip": min(flips), **self._hazards(now, is_ready)}
            kind = min(due, key=due.__getitem__)
            if due[kind] > max_time * self._slack:
                log.append(now._replace(time=max_time, kind="stop"))
                break
            if len(log) > max_events or due[kind] == np.inf:
                break
            now = now._replace(time=due[kind], kind=kind)
            if kind == "hop":
                neighbours, weights = self._exits(now.node, self._column(now))
                now = now._replace(node=neighbours[self._choose(weights)])
            elif kind == "flip":
                which = flips.index(now.time)
                state = self._choose(self._flips[which][now.states[which]])
                now = now._replace(states=(*now.states[:which], state, *now.states[which + 1 :]))
                flips[which] = now.time + self._after(self._flips[which][state][-1])
            elif kind == "reset":
                now = now._replace(node=self._start())
                if self._layout.hazards.reset_gate:
                    now = now._replace(states=self._drawn_gates())
                    flips = self._holds(now)
            if kind != "flip" or self._layout.motion is not None:
                hop = now.time + self._wait(now)
            log.append(now)
        return self._trajectory(log, status, max_time)

    def _trajectory(self, log: list[_Event], status: Status, max_time: float) -> Trajectory:
        times, events, nodes, states = zip(*log)
        network = self._layout.network
        return Trajectory(
            np.minimum(times, max_time),
            events,
            nodes if isinstance(network, Line) else tuple(network.labels[node] for node in nodes),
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

    def _drawn_gates(self) -> tuple[int, ...]:
        return tuple(map(self._choose, self._initial))

    def _holds(self, now: _Event) -> list[float]:
        """When each gate flips next."""
        return [now.time + self._after(flips[state][-1]) for flips, state in zip(self._flips, now.states)]

    def _is_reactive(self, now: _Event) -> bool:
        if self._is_by_target and now.node in self._targets:
            return now.states[self._targets[now.node]] in self._reactive
        return any(state in self._reactive for state in now.states)

    def _hazards(self, now: _Event, is_ready: bool) -> dict[str, float]:
        """When each comes next. They have no memory, so they are drawn anew after every event."""
        hazards = self._layout.hazards
        rates = {"reset": (hazards.reset, 0), "death": (hazards.decay, now.node)}
        if is_ready:
            rates["reaction"] = hazards.reaction_rate, self._targets[now.node]
        return {
            kind: now.time + self._after(float(rate[place] if rate.ndim else rate))
            for kind, (rate, place) in rates.items()
            if rate is not None
        }

    def _column(self, now: _Event) -> int:
        """That of the walk's `motion`. The states of several gates are the binary digits of one."""
        if self._layout.motion is None:
            return 0
        return int(self._columns[functools.reduce(lambda number, state: 2 * number + state, now.states)])

    def _wait(self, now: _Event) -> float:
        weights = self._exits(now.node, self._column(now))[1]
        if not weights:
            return np.inf
        if self._layout.motion is not None:
            return self._after(weights[-1])
        is_line = isinstance(self._layout.network, Line)
        return next(self._waits(int(now.node in self._targets) if is_line else now.node))

    def _can_arrive(self, node: int) -> bool:
        return self._layout.reach is None or bool(self._layout.reach.alive[node])

    def _exits_of(self, node: int, column: int) -> tuple[list[int], list[float]]:
        network = self._layout.network
        if isinstance(network, Line):
            return [node - 1, node + 1], [(1 - float(network.bias)) / 2, 1.0]
        entries = slice(*network.topology.indptr[node : node + 2])
        motion = self._layout.motion
        weights = np.asarray(network.weights[entries] if motion is None else motion.rates[entries, column])
        return network.topology.indices[entries][weights > 0].tolist(), np.cumsum(
            weights[weights > 0]
        ).tolist()

    def _waits_at(self, place: int) -> Iterator[float]:
        law = self._layout.waiting.at(place)

        def batch() -> list[float]:
            with float64():
                return list(np.asarray(_draw_waits(law, np.asarray(self._random.integers(2**62)))).tolist())

        return itertools.chain.from_iterable(iter(batch, None))
