"""Where to draw the nodes of a network, so that distances on the page follow those in hops.

Pivot scaling (Brandes and Pich, Graph Drawing 2006) gives the outline, and stress majorisation (Gansner,
Koren and North, Graph Drawing 2004) spreads the nodes out.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist

from ..base.types import Label, Matrix, Nodes
from ..markov.routes import Routes

_PIVOTS = 50
_MOST_SPREAD = 2000  # Nodes. It takes time and memory as their square.
_SPREADING_STEPS = 80


def positions(routes: Routes) -> Matrix:
    """By (node, axis)."""
    size = len(routes.labels)
    sites = coordinates(routes.labels)
    if sites is not None and sites.shape[1] == 2:
        return sites
    if size < 3:
        return np.eye(size, 2)
    graph = sp.csr_array(
        (np.ones(routes.sources.size), (routes.sources, routes.destinations)), shape=(size, size)
    )
    random = np.random.default_rng(0)
    points = _outline(_hops(graph, random.permutation(size)[:_PIVOTS]))
    # Nodes with the same neighbours would stay on one spot.
    points += 0.05 * random.standard_normal(points.shape)
    return points if size > _MOST_SPREAD else _spread(points, _hops(graph, np.arange(size)))


def coordinates(labels: Sequence[Label]) -> Matrix | None:
    """Return the labels by (node, axis), if they are those of a lattice: (3, 4), or "3,4"."""
    try:
        sites = np.array([x.strip("()").split(",") if isinstance(x, str) else x for x in labels], float)
    except (TypeError, ValueError):
        return None
    return sites if sites.ndim == 2 and np.isfinite(sites).all() else None


def _hops(graph: sp.csr_array, sources: Nodes) -> Matrix:
    """By (source, node). Parts that are not connected lie a little further apart than any that are."""
    hops = csgraph.shortest_path(graph, directed=False, unweighted=True, indices=sources)
    return np.asarray(np.minimum(hops, 1 + hops[np.isfinite(hops)].max()))


def _outline(hops: Matrix) -> Matrix:
    squares = hops**2 - np.mean(hops**2, axis=0, keepdims=True)
    _, strengths, axes = np.linalg.svd(squares - squares.mean(axis=1, keepdims=True), full_matrices=False)
    points = axes[:2].T * np.sqrt(strengths[:2])
    return np.asarray(points * hops.max() / np.ptp(points))


def _spread(points: Matrix, hops: Matrix) -> Matrix:
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    pushes = weights * hops
    inverse = np.linalg.inv(np.diag(weights.sum(axis=1)) - weights + 1 / len(hops))
    for _ in range(_SPREADING_STEPS):
        springs = pushes / np.maximum(cdist(points, points), 1e-9)
        points = inverse @ (springs.sum(axis=1, keepdims=True) * points - springs @ points)
    return points
