"""How often the 95% intervals of a fit hold the truth. It redraws docs/figures/coverage.png."""

from pathlib import Path

import networkx as nx
import numpy as np
from matplotlib.figure import Figure
from measure import heading, row

import jaxgate as jg

EXPERIMENTS, TIMES, TRUTH = 200, 2000, {"alpha": 0.05, "beta": 0.02}


def main():
    walk = jg.Walk(jg.Network.from_networkx(nx.karate_club_graph()), 33, 0)
    passage, gate = jg.solve_passage(walk), jg.Gate(**TRUTH)
    fits = [
        jg.fit(passage, jg.simulate(walk, gate, TIMES, seed, max_time=400)) for seed in range(EXPERIMENTS)
    ]
    figure = Figure((9, 3.4), layout="constrained")
    heading(
        f"{EXPERIMENTS} experiments of {TIMES} times",
        "Rate",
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
        row(name, *(f"{np.mean(share):.1%}" for share in shares))
    figure.savefig(Path(__file__).parents[1] / "docs" / "figures" / "coverage.png", dpi=100)
