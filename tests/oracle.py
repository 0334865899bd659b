"""The full Markov chain over (node, stage of the wait, gate state). It uses nothing from jaxgate."""

import numpy as np
import scipy.linalg
from scipy import stats

# A seeded check may be this many standard errors off, or have this p-value.
SIGMAS, P_VALUE = 4.0, 1e-4


def two_states(alpha, beta):
    return np.array([[-alpha, alpha], [beta, -beta]], float)


class Chain:
    """Waits are Erlang, with `stages` stages and mean 1 / `rate`."""

    def __init__(self, weights, start, targets, generator, initial, rate=1.0, stages=1, reactive=(0,)):
        weights, targets = np.asarray(weights, float), np.atleast_1d(targets)
        nodes, states, out = len(weights), len(generator), weights.sum(axis=1)
        speed = np.where(out > 0, rate * stages, 0)
        jumps = weights / np.where(out > 0, out, 1)[:, None]
        restart = np.zeros((stages, stages))
        restart[-1, 0] = 1
        walk = np.kron(np.diag(speed), np.eye(stages, k=1) - np.eye(stages))
        walk += np.kron(speed[:, None] * jumps, restart)
        rates = np.kron(walk, np.eye(states)) + np.kron(np.eye(nodes * stages), generator)
        node, _, state = np.indices((nodes, stages, states)).reshape(3, -1)
        ends = np.stack([(node == target) & np.isin(state, reactive) for target in targets], axis=1)
        leads_there = np.linalg.matrix_power((weights > 0) | np.eye(nodes, dtype=bool), nodes)
        live = leads_there[:, targets].any(axis=1)[node] & ~ends.any(axis=1)
        shares = np.eye(nodes)[start] if np.ndim(start) == 0 else np.asarray(start)
        begin = np.kron(np.kron(shares, np.eye(stages)[0]), initial)
        self._begin, self._rates = begin[live], rates[live][:, live]
        self._into, self._at_once = rates[live] @ ends, begin @ ends
        self._eventually = np.linalg.solve(-self._rates, self._into)

    def splitting(self):
        return self._at_once + self._begin @ self._eventually

    def probability(self):
        return self.splitting().sum()

    def moment(self, order=1):
        """Given that the walker reacts."""
        x = self._eventually.sum(axis=1)
        for k in range(1, order + 1):
            x = k * np.linalg.solve(-self._rates, x)
        return self._begin @ x / self.probability()

    def laplace(self, s):
        resolved = np.linalg.solve(s * np.eye(len(self._rates)) - self._rates, self._into.sum(axis=1))
        return self._at_once.sum() + self._begin @ resolved

    def _occupation(self, times):
        return np.array([self._begin @ scipy.linalg.expm(self._rates * t) for t in times])

    def pdf(self, times):
        return self._occupation(times) @ self._into.sum(axis=1)

    def by_target(self, times):
        """The density, and the distribution function, of reacting on each target."""
        occupation = self._occupation(times)
        return occupation @ self._into, self.splitting() - occupation @ self._eventually

    def on_grid(self, times):
        """The chance of still being on the way, at evenly spaced times from 0."""
        step, rows = scipy.linalg.expm(self._rates * times[1]), [self._begin]
        for _ in times[1:]:
            rows.append(rows[-1] @ step)
        return np.sum(rows, axis=1)

    def still_to_react(self, times):
        return self._occupation(times) @ self._eventually.sum(axis=1)

    def cdf(self, times):
        return self.probability() - self.still_to_react(times)

    def p_value(self, times):
        """A chi-squared test of the whole distribution, with the lost walkers in the last bin."""
        edges = self.moment() * np.geomspace(0.03, 4, 14)
        expected = times.size * np.diff(np.concatenate([[0], self.cdf(edges), [1]]))
        observed = np.bincount(np.searchsorted(edges, times), minlength=expected.size)
        enough = expected > 10
        rest = (observed[~enough].sum() - expected[~enough].sum()) ** 2 / max(expected[~enough].sum(), 10)
        statistic = np.sum((observed - expected)[enough] ** 2 / expected[enough]) + rest
        return stats.chi2.sf(statistic, enough.sum())


def reactive_flux(rates, start, target, generator, initial):
    """By transition path theory, for a walker that reacts in the gate's first state."""
    nodes, states = len(rates), len(generator)
    hops = np.kron(rates, np.eye(states))
    full = hops - np.diag(hops.sum(axis=1)) + np.kron(np.eye(nodes), generator)
    node = np.repeat(np.arange(nodes), states)
    live = np.arange(node.size) != target * states
    spent = np.linalg.solve(-full[live][:, live].T, np.kron(np.eye(nodes)[start], initial)[live])
    between = live & (node != start)
    committor = 1.0 * ~live
    committor[between] = np.linalg.solve(-full[between][:, between], full[between] @ committor)
    by_node = np.eye(nodes)[node]
    return by_node[live].T @ (spent[:, None] * hops[live] * committor) @ by_node


def random_weights(seed, nodes=7, sink=False):
    """Directed, with self-loops. A ring keeps it connected; `sink` makes the last node a dead end."""
    random = np.random.default_rng(seed)
    weights = random.lognormal(size=(nodes, nodes)) * (random.random((nodes, nodes)) < 0.35)
    weights += np.roll(np.eye(nodes), 1, axis=1)
    weights[0, 0] = weights[2, 2] = 0.7
    if sink:
        weights[-1], weights[-2, 0] = 0, 3.0
    return weights


def random_generator(seed, states=3):
    rates = np.random.default_rng(seed).lognormal(size=(states, states)) * (1 - np.eye(states))
    return rates - np.diag(rates.sum(axis=1))


def agrees(estimate, truth, stderr):
    assert 0 < stderr < 0.05 * abs(truth), "an error bar this wide would prove nothing"
    return abs(estimate - truth) < SIGMAS * stderr


def slope(function, x, step=1e-5):
    return (function(x + step) - function(x - step)) / (2 * step)
