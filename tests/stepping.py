"""Walks in discrete time, one step after another. It uses nothing from jaxgate."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp


def over_hop(p, q):
    return np.array([[1 - p, p], [q, 1 - q]])


def torus(side, dimension, bias=0.0):
    """The probabilities of one hop on a periodic box, and the node of a site."""
    ring = sp.csr_array(
        np.roll(np.eye(side), 1, axis=1) * (1 + bias) + np.roll(np.eye(side), -1, axis=1) * (1 - bias)
    )
    hops = ring
    for _ in range(dimension - 1):
        hops = sp.kronsum(hops, ring, "csr")
    return hops / (2 * dimension), lambda site: np.ravel_multi_index(
        np.atleast_1d(site), (side,) * dimension, "wrap"
    )


def distribution(hops, start, targets, times, initial, generator=None, flips=None, kappa=None, decay=0.0):
    """The distribution function by (time, target), when every wait is 1. Only the gate's state 0 reacts."""
    states = len(initial)
    generator = np.zeros((states, states)) if generator is None else generator
    flips = np.eye(states) if flips is None else flips
    away = generator - decay * np.eye(states)
    there = np.pad(away, (0, 1))
    if kappa is None:
        there[:, -1] = there[:, 0]
        there[0] = there[:, 0] = 0
    else:
        there[0, [0, -1]] += -kappa, kappa

    def on_targets(walkers, t):
        walkers = np.pad(walkers, ((0, 0), (0, 1)))
        if kappa is None:
            walkers[:, [0, -1]] = walkers[:, [-1, 0]]
        return walkers @ scipy.linalg.expm(there * t)

    walkers = np.zeros((hops.shape[0], states))
    walkers[start] = initial
    reacted = np.zeros(len(targets))
    found = np.zeros((len(times), len(targets)))
    over_wait = scipy.linalg.expm(away)
    for step in range(int(max(times)) + 1):
        for place in np.flatnonzero(np.floor(times) == step):
            found[place] = reacted + on_targets(walkers[targets], times[place] - step)[:, -1]
        stayed = on_targets(walkers[targets], 1.0)
        reacted += stayed[:, -1]
        walkers = walkers @ over_wait
        walkers[targets] = stayed[:, :-1]
        walkers = hops.T @ walkers @ flips
    return found
