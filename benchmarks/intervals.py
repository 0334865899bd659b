"""How often the 95% intervals of a fit hold the truth. It redraws docs/figures/coverage.png."""

from pathlib import Path

import jax.numpy as jnp
import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from measure import heading, in_new_process, row

import jaxgate as jg

EXPERIMENTS = 200
TIMES = 2000
TRUTH = {"alpha": 0.05, "beta": 0.02}


def enzyme():
    """A cycle of six states with a branch, which turns over on two of them. The gate is known."""
    edges = np.array([(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (2, 5), (3, 2), (3, 4), (4, 0), (5, 0)])
    network = jg.Network.from_edges(edges, directed=True, rates=True)

    def walk(bind, release, branch, step):
        rates = jnp.array([bind, 0.5, 5.0, release, 3.0, branch, 0.2, step, 0.3, 2.0])
        return jg.Walk(network.with_weights(rates), 0, [4, 5])

    return walk, jg.Gate(0.05, 0.05), {"bind": 2.0, "release": 1.0, "branch": 0.15, "step": 0.6}, None


def tilted_network():
    """1000 nodes in a ring with short cuts. A force acts along the ring, and each edge has its barrier."""
    network = jg.Network.from_networkx(nx.newman_watts_strogatz_graph(1000, 2, 0.2, seed=0), rates=True)
    source, destination = np.transpose(network.edge_labels())
    along = (destination - source) % 1000 == 1
    height = np.random.default_rng(0).random(source.size)

    def walk(force, barrier):
        return jg.Walk(network.with_weights(jnp.exp(force * along - barrier * height)), 7, 0)

    return walk, jg.Gate(0.3, 0.2), {"force": -0.8, "barrier": 1.5}, {"force": (-np.inf, np.inf)}


def written_model(name, seeds):
    """Whether each fit converged, failed its test at 5%, and covered each parameter. Guesses are +-1."""
    walk, gate, truth, bounds = {"enzyme": enzyme, "1000 nodes": tilted_network}[name]()
    rows = []
    for seed in range(*seeds):
        run = jg.simulate(walk(**truth), gate, 10_000, seed)
        fit = jg.fit(
            lambda **values: jg.ReactionTime(jg.solve_passage(walk(**values)), gate),
            run,
            reacted_at=run.reacted_at,
            guess={name: np.sign(value) for name, value in truth.items()},
            bounds=bounds,
        )
        covered = [low <= truth[name] <= high for name, (_, low, high) in fit.parameters.items()]
        rows.append([fit.converged, fit.goodness.p_value < 0.05, *covered])
    return list(truth), rows


def main():
    walk = jg.Walk(jg.Network.from_networkx(nx.karate_club_graph()), 33, 0)
    passage = jg.solve_passage(walk)
    gate = jg.Gate(**TRUTH)
    fits = [
        jg.fit(passage, jg.simulate(walk, gate, TIMES, seed, max_time=400)) for seed in range(EXPERIMENTS)
    ]
    figure = Figure((9, 3.4), layout="constrained")
    heading(
        f"{EXPERIMENTS} experiments",
        "Parameter",
        "Covered",
        "Converged",
        "Test of fit rejects at 5%",
    )
    for ax, (name, truth) in zip(figure.subplots(1, 2), TRUTH.items()):
        value, low, high = np.array(sorted(fit.parameters[name] for fit in fits)).T
        covered = (low <= truth) & (truth <= high)
        ax.vlines(
            range(EXPERIMENTS),
            low,
            np.minimum(high, 100 * truth),
            np.where(covered, "0.6", "tab:red"),
            lw=0.8,
        )
        ax.plot(value, ".", color="black", ms=1.5)
        ax.axhline(truth, color="tab:blue")
        ax.set(
            yscale="log", xlabel="experiment, by estimate", ylabel=name, title=f"{covered.mean():.1%} covered"
        )
        shares = (covered, [fit.converged for fit in fits], [fit.goodness.p_value < 0.05 for fit in fits])
        row(f"karate club: {name}", *(f"{np.mean(share):.1%}" for share in shares))
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "coverage.png", dpi=100)
    for model in ("enzyme", "1000 nodes"):
        parts = [
            in_new_process(written_model, model, (seed, seed + 25)) for seed in range(0, EXPERIMENTS, 25)
        ]
        converged, rejected, *covered = np.vstack([rows for _, rows in parts]).mean(axis=0)
        for name, share in zip(parts[0][0], covered):
            row(f"{model}: {name}", *(f"{x:.1%}" for x in (share, converged, rejected)))
