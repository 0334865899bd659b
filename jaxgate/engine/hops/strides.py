"""Many hops in one step. Where only their number matters, the law of k hops can be tabulated exactly."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from .hop_table import Steps

_PROBES = 8  # The nodes whose reach stands for all. The golden ratio spreads them.
_A_DOUBLING = 5e5  # The nanoseconds that SciPy takes for one of any size.


def doubled(steps: Steps) -> Steps:
    """Return two steps in one: where a walker is after both, or at which move and stop it ended before."""
    nodes = steps.nodes
    ended = steps.stride * steps.stops
    once = steps.probabilities[:nodes]
    legs = steps.probabilities[nodes:]
    # A leg that begins on a stop leaves no move unused, like a walker that stops at the last.
    legs = sp.csr_array(
        (legs.data, legs.indices + ended * (legs.indices >= nodes), legs.indptr),
        shape=(legs.shape[0], nodes + 2 * ended),
    )
    if _dense_cost(nodes, ended) < _sparse_cost(nodes, once.nnz / nodes):
        table = once.toarray()
        both = table[:, :nodes] @ table
        twice = sp.csr_array(np.hstack([both[:, :nodes], table[:, nodes:], both[:, nodes:]]))
    else:
        # A walker that stopped in the first step stays so, and one that stops in the second did so later.
        later = np.where(once.indices < nodes, once.indices, once.indices + ended)
        second = sp.csr_array((once.data, later, once.indptr), shape=(nodes, nodes + 2 * ended))
        twice = once @ sp.vstack(
            [second, sp.eye_array(ended, nodes + 2 * ended, k=nodes, format="csr")], format="csr"
        )
    return Steps(sp.vstack([twice, legs], format="csr"), nodes, steps.stops, 2 * steps.stride)


def _dense_cost(nodes: int, ended: int) -> float:
    """Return the nanoseconds that a doubling takes with dense products."""
    return nodes * (nodes + ended) * (nodes / 25 + 25)


def _sparse_cost(nodes: int, outcomes: float) -> float:
    """Return the nanoseconds that it takes with sparse ones, for so many `outcomes` a row."""
    return nodes * outcomes * (2 * outcomes + 40)


def price_on_host(nodes: int, ended: int, outcomes: float) -> float:
    """Return the nanoseconds of a doubling, with `ended` columns for stops and so many `outcomes` a row."""
    return min(_dense_cost(nodes, ended), _sparse_cost(nodes, outcomes)) + _A_DOUBLING


class Forecast(NamedTuple):
    """An estimate of the table for one stride."""

    stride: int
    outcomes: float  # In all its rows.
    cost: float  # In nanoseconds, of all the doublings up to it.


def forecasts(
    steps: Steps, longest: int, most_outcomes: float, price: Callable[[int, int, float], float]
) -> list[Forecast]:
    """Estimate the table of each stride up to the `longest` from how far a few nodes reach.

    `price` is that of a doubling, as `price_on_host` gives it.
    """
    nodes = steps.nodes
    probabilities = steps.probabilities
    found = [Forecast(1, float(probabilities.nnz), 0.0)]
    if (
        longest < 2
        or nodes == 0
        or probabilities.nnz * max(2, min(probabilities.nnz / nodes, nodes**2 / probabilities.nnz) / 2)
        > 2 * most_outcomes
    ):
        return found
    size = nodes + steps.stops
    ends = probabilities.indptr[nodes]
    graph = sp.csr_array(
        (
            np.ones(ends),
            probabilities.indices[:ends],
            np.pad(probabilities.indptr[: nodes + 1], (0, steps.stops), "edge"),
        ),
        shape=(size, size),
    )
    probes = np.unique((np.arange(_PROBES) * 0.618034 % 1 * nodes).astype(int))
    reach = 0
    depths = np.zeros(0, np.int32)
    share = 1
    while (stride := 2 * found[-1].stride) <= longest:
        if stride > reach:
            reach = max(4, 4 * reach)
            depths = np.minimum(csgraph.dijkstra(graph, indices=probes, limit=reach), 2**20).astype(np.int32)
            near = np.flatnonzero(depths[-1, :nodes] < reach)
            rows = graph[near]
            # On a bipartite network only every other node can be reached in an even number of hops.
            share = 1 + bool(
                np.all((np.repeat(depths[-1, near], np.diff(rows.indptr)) - depths[-1, rows.indices]) % 2)
            )
        onward = np.count_nonzero((depths[:, :nodes] <= stride) & (depths[:, :nodes] & (share - 1) == 0))
        outcomes = (
            nodes * (onward + np.maximum(stride + 1 - depths[:, nodes:], 0).sum() / share) / probes.size
        )
        if outcomes > most_outcomes:
            break
        before = found[-1]
        cost = price(nodes, before.stride * steps.stops, before.outcomes / nodes)
        found.append(Forecast(stride, max(float(outcomes), 1.0), before.cost + cost))
    return found
