"""The reactive flux of a recorded run, from its counts of hops.

The hops are counted before a walker's fate is known. But where its next node depends on its present one
alone, the counts are those of a Markov chain on the nodes. They then give the committor, and the reactive
flux is the count of each edge times the committor at its end. A gate is a memory that the counts lack.
"""

import numpy as np
import scipy.sparse as sp

from ..base.types import Json, Vector
from ..markov.chain import without_diagonal
from ..markov.routes import Routes
from ..markov.sparse import solver_for
from .traffic import Recording


def reactive_hops(routes: Routes, hops: Vector, reactions: Vector) -> Vector:
    """Estimate how many of the `hops` along each route were on a reactive path.

    `reactions` counts the walkers that reacted on each target.
    """
    size = len(routes.labels)
    is_start = np.isin(np.arange(size), routes.starts)
    reacted = np.bincount(routes.targets, reactions, size)
    departures = np.bincount(routes.sources, hops, size)
    arrivals = np.bincount(routes.destinations, hops, size)
    # Any other arrival ends in a reaction, a reset or a loss. A hop from a start begins a new path.
    endings = np.where(is_start, departures + reacted, np.maximum(arrivals - departures, reacted))
    endings[departures + endings == 0] = 1
    onward = np.where(is_start[routes.sources], 0.0, hops)
    counts = sp.csr_array((onward, (routes.sources, routes.destinations)), shape=(size, size))
    committor = solver_for(without_diagonal(counts), endings).solve(reacted)
    return np.asarray(hops * committor[routes.destinations])


def why_unknown(recording: Recording, model: dict[str, Json], reactive: Vector, net: bool) -> str | None:
    """Say why the estimate `reactive` of `reactive_hops`, or its `net` flux, is biased. None if it is not."""
    routes, traffic = recording
    hops = traffic.hops.sum(axis=0)
    time = traffic.time.sum(axis=0)
    is_interrupted = np.add(model.get("reset", 0), model.get("decay", 0)) > 0
    is_cut_short = is_interrupted & time.any(axis=1)
    if is_cut_short[np.intersect1d(routes.targets, routes.starts)].any():
        return "walkers wait on a target that is a start, where resets and deaths are not counted"
    # One column stands for all the states of the gates on single targets.
    never_flips = time.shape[1] > 1 and np.count_nonzero(time.any(axis=0)) <= 1
    leaves_targets = hops[np.isin(routes.sources, routes.targets)].any()
    reacts_on_first_visit = not leaves_targets and not is_cut_short[routes.targets].any()
    moves_alike = not model.get("network_in") and not (is_cut_short.any() and model.get("mobility"))
    # A gate that depends on the walk may doom a walker long before it reaches a target.
    is_independent = "kind" not in model["gate"]
    if is_independent and (never_flips or (reacts_on_first_visit and moves_alike)):
        return None
    if np.allclose(reactive, hops, rtol=1e-9, atol=0) or (net and _is_tree(routes, reactive > 0)):
        return None
    return "a walker's fate depends on its gate, and hops are not counted by the gate's state"


def _is_tree(routes: Routes, is_used: np.ndarray) -> bool:
    """Whether these routes form a tree once the starts are one node. The reactions then fix the net flux."""
    is_used = is_used & (routes.sources != routes.destinations)
    ends = np.column_stack([routes.sources[is_used], routes.destinations[is_used]])
    links = np.unique(np.sort(ends, axis=1), axis=0)
    return len(links) == np.setdiff1d(links, routes.starts).size
