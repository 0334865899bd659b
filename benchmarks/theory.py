"""The hybrid sweep beside direct simulation, and Laplace inversion beside mpmath."""

import mpmath
import networkx as nx
import numpy as np
from hybrid import sweep
from measure import heading, median_seconds, row, seconds

import jaxgate as jg

POINTS = 1000


def gated(first, excursion, alpha, beta):
    """Eqs. 3 and 7 for a dwell of rate 1 and a gate that begins open."""
    opened = mpmath.mpf(beta) / (alpha + beta)
    relaxation = alpha + beta

    def transform(s):
        now = excursion(s)
        later = excursion(s + relaxation)
        from_target = (beta / opened + now - later) / ((s + beta + 1) / opened - alpha / beta * now - later)
        arrives = first(s)
        return arrives - (1 - opened) * (arrives - first(s + relaxation)) * (1 - from_target)

    return transform


def line_step(s):
    return 1 / (1 + s + mpmath.sqrt(s) * mpmath.sqrt(s + 2))


def modes(weights, begin):
    """The transform of the passage to node 0 as a sum over eigenvectors, found once in float64."""
    scale = np.sqrt(weights.sum(axis=1))[1:]
    values, vectors = np.linalg.eigh(np.eye(scale.size) - weights[1:, 1:] / np.outer(scale, scale))
    residues = (begin[1:] / scale) @ vectors * (vectors.T @ (weights[1:, 0] / scale))
    terms = [(mpmath.mpf(r), mpmath.mpf(v)) for r, v in zip(residues, values)]
    return lambda s: mpmath.fsum(residue / (s + value) for residue, value in terms)


def inversion(walk, transform, times):
    """mpmath is timed at every 20th time, with its fastest method, Talbot's."""
    time = jg.ReactionTime(jg.solve_passage(walk), jg.Gate(1.0, 0.1, "reactive"))
    ours = median_seconds(lambda: time.pdf(times), 9)
    theirs, values = seconds(
        lambda: [float(mpmath.invertlaplace(transform, t, method="talbot")) for t in times[::20]]
    )
    np.testing.assert_allclose(time.pdf(times)[::20], values, rtol=1e-6)
    return 20 * theirs, ours, 20 * theirs / ours


def main():
    karate = jg.Walk(jg.Network.from_networkx(nx.karate_club_graph()), 33, 0)
    heading(
        "A sweep of 1000 gates at equal error",
        "Model",
        "Direct (s)",
        "Hybrid (s)",
        "Ratio",
        "Ratio, with compilation",
    )
    row("karate club", *sweep(karate))
    weights = karate.network.adjacency().toarray()
    heading("A density at 1000 times", "Model", "mpmath (s)", "jaxgate (s)", "Ratio")
    transform = gated(modes(weights, np.eye(34)[33]), modes(weights, weights[0] / weights[0].sum()), 1.0, 0.1)
    row("karate club", *inversion(karate, transform, np.geomspace(0.3, 300, POINTS)))
    transform = gated(lambda s: line_step(s) ** 5, line_step, 1.0, 0.1)
    row("line", *inversion(jg.Walk(jg.Line(), 5, 0), transform, np.geomspace(1, 1e8, POINTS)))
