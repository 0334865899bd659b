"""The fit beside SciPy's optimisers on the matrix exponential of the full chain."""

import time

import jax.numpy as jnp
import networkx as nx
import numpy as np
import scipy.linalg
from measure import heading, in_new_process, row, seconds
from scipy import optimize

import jaxgate as jg

TIMES = 10**6
STEPS = 1000
PATIENCE = 15  # L-BFGS is stopped when it has had this many times as long.
MODELS = {
    "karate club, 34 nodes": (nx.karate_club_graph, 0.05, 0.02),
    "scale-free, 1000 nodes": (lambda: nx.barabasi_albert_graph(1000, 3, seed=0), 0.005, 0.002),
}


def binned_likelihood(hops, alpha, beta, counts, width):
    """From the last node to node 0. One exponential, stepped over the bins of a histogram."""
    nodes = len(hops)
    rates = np.kron(hops - np.diag(hops.sum(axis=1)), np.eye(2))
    rates = (rates + np.kron(np.eye(nodes), [[-alpha, alpha], [beta, -beta]]))[1:, 1:]
    step = scipy.linalg.expm(rates * width)
    state = np.zeros(2 * nodes - 1)
    state[-2:] = np.array([beta, alpha]) / (alpha + beta)
    survival = []
    for _ in range(counts.size + 1):
        survival.append(state.sum())
        state = state @ step
    return counts @ np.log(np.maximum(-np.diff(survival), 1e-300))


def nelder_mead(weights, times, guess):
    """The two rates and, on a small network, the ends of their profile intervals."""
    counts, grid = np.histogram(times, np.linspace(0, times.max(), STEPS))
    hops = weights / weights.sum(axis=1, keepdims=True)

    def cost(logs):
        return -binned_likelihood(hops, *np.exp(logs), counts, grid[1])

    best = optimize.minimize(
        cost, np.log(guess), method="Nelder-Mead", options={"xatol": 1e-3, "fatol": 0.01}
    )

    def excess(shift, held):
        def along(other):
            return cost(best.x + np.roll([shift, other], held))

        return optimize.minimize_scalar(along, (0, 0.01), options={"xtol": 1e-2}).fun - best.fun - 1.92

    ends = (
        [optimize.brentq(excess, 0, side, (held,), xtol=1e-4) for held in (0, 1) for side in (-0.1, 0.1)]
        if len(hops) < 100
        else None
    )
    return np.exp(best.x), ends


def compare(name):
    graph, alpha, beta = MODELS[name]
    network = jg.Network.from_networkx(graph())
    walk = jg.Walk(network, network.nodes - 1, 0)
    times = jg.simulate(walk, jg.Gate(alpha, beta), TIMES).times
    ours, result = seconds(lambda: jg.fit(jg.solve_passage(walk), times))
    again, _ = seconds(lambda: jg.fit(jg.solve_passage(walk), times))
    theirs, (rates, _) = seconds(nelder_mead, network.adjacency().toarray(), times, [2 * alpha, beta / 2])
    for (_, low, high), rate in zip(result.parameters.values(), rates):
        if not low < rate < high:
            raise SystemExit(f"The two fits disagree: {rates} and\n{result}")
    return theirs, ours, again, theirs / again


def free_edges():
    """The 20 edges nearest the start and the target, from a guess of 1. Both sides get the same frames."""
    graph = nx.connected_watts_strogatz_graph(200, 4, 0.3, seed=0)
    network = jg.Network.from_networkx(graph, rates=True)
    gate = jg.Gate(0.05, 0.02)
    near = [nx.shortest_path_length(graph, end) for end in (0, 199)]
    free = np.argsort([min(one[a] + one[b] for one in near) for a, b in network.edge_labels()], stable=True)[
        :20
    ]
    ones = np.ones(network.weights.size)

    def walk(rates):
        return jg.Walk(network.with_weights(jnp.asarray(ones).at[free].set(jnp.array(rates))), 199, 0)

    def model(**rates):
        return jg.ReactionTime(jg.solve_passage(walk(list(rates.values()))), gate)

    times = jg.simulate(walk(np.random.default_rng(0).lognormal(sigma=0.7, size=20)), gate, 10**5).times
    width = times.max() / STEPS * (1 + 1e-9)
    reached = []
    counts = np.bincount((times // width).astype(int))

    def progress(done, _):
        reached.extend([time.perf_counter()] if done > 0 and not reached else [])

    def cost(logs):
        ones[free] = np.exp(logs)
        return -binned_likelihood(network.with_weights(ones).adjacency().toarray(), 0.05, 0.02, counts, width)

    begin = time.perf_counter()
    guess = {f"k{edge}": 1.0 for edge in free}
    whole, result = seconds(jg.fit, model, times, guess=guess, frame=width, progress=progress)
    top = reached[0] - begin
    due = time.perf_counter() + PATIENCE * (reached[0] - begin)

    def stop_if_there_or_late(intermediate_result):
        if result.log_likelihood + intermediate_result.fun < 0.01 or time.perf_counter() > due:
            raise StopIteration

    theirs, found = seconds(
        optimize.minimize, cost, np.zeros(20), method="L-BFGS-B", callback=stop_if_there_or_late
    )
    return theirs, result.log_likelihood + found.fun, top, whole, theirs / top


def main():
    heading(
        "A fit to 1e6 times",
        "Model",
        "Nelder-Mead (s)",
        "jaxgate (s)",
        "jaxgate again (s)",
        "Ratio, once compiled",
    )
    for name in MODELS:
        row(name, *in_new_process(compare, name))
    heading(
        "20 free edge rates on 200 nodes",
        *("L-BFGS (s)", "Its shortfall", "jaxgate to the maximum (s)", "With all intervals (s)", "Ratio"),
    )
    row(*in_new_process(free_edges))
