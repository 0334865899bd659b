"""A plain event-by-event simulation of a few walkers. It shares no code with the fast engine."""

from __future__ import annotations

import bisect
import dataclasses
import functools
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import Bool, Integer

from .._arrays import compiled, float64, is_traced
from .._checks import as_key, of_type, whole_number
from .._errors import InputError, warn
from .._types import Key, Label, Vector
from ..model.gate import Gate, single
from ..model.line import Line
from ..model.walk import Layout, Walk
from ..results.summary import Status
from .options import resolution_of, time_limit

_draw_waits = compiled(lambda law, seed: law.sample(jax.random.key(seed), (1024,)))


@dataclasses.dataclass(frozen=True, eq=False)
class Trajectory:
    """The life of one walker, with an entry for each event.

    Attributes:
        times: When each event happened.
        events: Each is "start", "hop", "flip" or "stop".
        nodes: The walker's node from then on.
        states: The gate's state from then on.
        reactive: Whether that state is reactive.
        status: How the walker ended.
        targets: The labels of the walk's targets.
    """

    times: Vector
    events: tuple[str, ...]
    nodes: tuple[Label, ...]
    states: Integer[np.ndarray, " events"]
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
    walker = _Walker(walk.layout, single(gate), as_key(key))
    events = whole_number(max_events, "max_events")
    paths = [walker.follow(limit, events) for _ in range(whole_number(walkers, "walkers"))]
    cut = sum(path.status == Status.CENSORED and path.time < limit for path in paths)
    if cut:
        warn(
            f"{cut} trajectories reached {events} events and are censored. Raise max_events, or use simulate."
        )
    return paths


class _Walker:
    def __init__(self, layout: Layout, gate: Gate, key: jax.Array):
        self._layout = layout
        self._gate = gate
        self._slack = 1 + resolution_of(layout)
        self._random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        self._targets = set(layout.places.targets.tolist())
        self._starts = np.cumsum(layout.shares).tolist()
        self._initial = np.cumsum(gate.kinetics.initial_on_host()).tolist()
        self._flips = np.cumsum(np.asarray(gate.kinetics.rates, float), axis=1).tolist()
        self._exits = functools.cache(self._exits_of)
        self._waits = functools.cache(self._waits_at)

    def follow(self, max_time: float, max_events: int) -> Trajectory:
        node = int(self._layout.places.starts[self._choose(self._starts)])
        state = self._choose(self._initial)
        log = [(0.0, "start", node, state)]
        status = Status.CENSORED
        hop = self._wait(node)
        flip = self._hold(state)
        while True:
            if node in self._targets and state in self._gate.reactive:
                status = Status.REACTED
            elif not self._can_arrive(node):
                status = Status.LOST
            elif min(hop, flip) > max_time * self._slack:
                log.append((max_time, "stop", node, state))
            elif len(log) <= max_events:
                if hop <= flip:
                    neighbours, weights = self._exits(node)
                    node = neighbours[self._choose(weights)]
                    log.append((hop, "hop", node, state))
                    hop += self._wait(node)
                else:
                    state = self._choose(self._flips[state])
                    log.append((flip, "flip", node, state))
                    flip += self._hold(state)
                continue
            break
        times, events, nodes, states = zip(*log)
        network = self._layout.network
        labels = nodes if isinstance(network, Line) else tuple(network.labels[node] for node in nodes)
        reactive = np.array([state in self._gate.reactive for state in states])
        return Trajectory(
            np.minimum(times, max_time),
            events,
            labels,
            np.array(states),
            reactive,
            status,
            self._layout.targets,
        )

    def _choose(self, cumulative: list[float]) -> int:
        return bisect.bisect_right(cumulative, self._random.random() * cumulative[-1], hi=len(cumulative) - 1)

    def _hold(self, state: int) -> float:
        rate = self._flips[state][-1]
        return self._random.exponential(1 / rate) if rate else np.inf

    def _wait(self, node: int) -> float:
        place = int(node in self._targets) if isinstance(self._layout.network, Line) else node
        return next(self._waits(place)) if self._exits(node)[0] else np.inf

    def _can_arrive(self, node: int) -> bool:
        return self._layout.reach is None or bool(self._layout.reach.alive[node])

    def _exits_of(self, node: int) -> tuple[list[int], list[float]]:
        network = self._layout.network
        if isinstance(network, Line):
            return [node - 1, node + 1], [(1 - float(network.bias)) / 2, 1.0]
        entries = slice(*network.topology.indptr[node : node + 2])
        weights = np.asarray(network.weights)[entries]
        return network.topology.indices[entries][weights > 0].tolist(), np.cumsum(
            weights[weights > 0]
        ).tolist()

    def _waits_at(self, place: int) -> Iterator[float]:
        law = self._layout.waiting.at(place)

        def batch() -> list[float]:
            with float64():
                return list(np.asarray(_draw_waits(law, np.asarray(self._random.integers(2**62)))).tolist())

        return itertools.chain.from_iterable(iter(batch, None))
