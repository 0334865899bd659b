"""The fit beside SciPy's Nelder-Mead on the matrix exponential of the full chain."""

import networkx as nx
import numpy as np
import scipy.linalg
from measure import heading, in_new_process, row, seconds
from scipy import optimize

import jaxgate as jg

TIMES, STEPS = 10**6, 1000
MODELS = {
    "karate club, 34 nodes": (nx.karate_club_graph, 0.05, 0.02),
    "scale-free, 1000 nodes": (lambda: nx.barabasi_albert_graph(1000, 3, seed=0), 0.005, 0.002),
}


def nelder_mead(weights, times, guess):
    """One exponential for each likelihood, stepped over the bins of a fine histogram. It gives no
    intervals."""
    nodes, grid = len(weights), np.linspace(0, times.max(), STEPS)
    hops = np.kron(weights / weights.sum(axis=1, keepdims=True) - np.eye(nodes), np.eye(2))
    counts = np.histogram(times, grid)[0]

    def cost(logs):
        alpha, beta = np.exp(logs)
        rates = (hops + np.kron(np.eye(nodes), [[-alpha, alpha], [beta, -beta]]))[1:, 1:]
        step, state = scipy.linalg.expm(rates * grid[1]), np.zeros(2 * nodes - 1)
        state[-2:], survival = np.array([beta, alpha]) / (alpha + beta), []
        for _ in grid:
            survival.append(state.sum())
            state = state @ step
        return -counts @ np.log(np.maximum(-np.diff(survival), 1e-300))

    return np.exp(
        optimize.minimize(cost, np.log(guess), method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 0.01}).x
    )


def compare(name):
    graph, alpha, beta = MODELS[name]
    network = jg.Network.from_networkx(graph())
    walk = jg.Walk(network, network.nodes - 1, 0)
    times = jg.simulate(walk, jg.Gate(alpha, beta), TIMES).times
    ours, result = seconds(lambda: jg.fit(jg.solve_passage(walk), times))
    again, _ = seconds(lambda: jg.fit(jg.solve_passage(walk), times))
    theirs, rates = seconds(nelder_mead, network.adjacency().toarray(), times, [2 * alpha, beta / 2])
    for (_, low, high), rate in zip(result.parameters.values(), rates):
        if not low < rate < high:
            raise SystemExit(f"The two fits disagree: {rates} and\n{result}")
    return theirs, ours, again, theirs / ours


def main():
    heading(
        "A fit to 1e6 times",
        "Model",
        "Nelder-Mead (s)",
        "jaxgate (s)",
        "jaxgate again (s)",
        "Ratio, with compilation",
    )
    for name in MODELS:
        row(name, *in_new_process(compare, name))
