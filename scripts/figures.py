#!/usr/bin/env python
"""Redraw the figures of Scher and Reuveni, those of the recipes and those of the worked examples."""

import subprocess
import sys
from pathlib import Path

import jax
import networkx as nx
import numpy as np
from matplotlib.figure import Figure

import jaxgate as jg
from jaxgate import plots

FOLDER = Path(__file__).parents[1] / "docs" / "figures"
LAMBDA = r"$\lambda = \alpha + \beta$"
KARATE = jg.Walk(jg.Network.from_networkx(nx.karate_club_graph()), 33, 0)


def gamma_passage(cv):
    return jg.Passage(excursion=jg.Gamma(shape=cv**-2.0, mean=1.0), dwell=jg.Exponential(rate=100.0))


def figure_2(figure):
    (path,) = jg.trajectories(jg.Walk(jg.chain(7), 4, 0), jg.Gate(0.5, 0.15, "reactive"), key=3)
    plots.trajectory(path, ax=figure.subplots())


def figure_3(figure):
    means, ratios = figure.subplots(1, 2)
    lambdas = np.geomspace(1e-2, 1e4, 200)
    for cv in (0.5, 1, 2, 4):
        time = jg.ReactionTime(gamma_passage(cv), jg.Gate(lambdas / 2, lambdas / 2, "non-reactive"))
        plots.sweep(lambdas, time.mean(), ax=means, xlabel=LAMBDA, label=f"CV = {cv}")
        ratio = time.mean() / time.lower_bound()
        star = jg.lambda_star(time.passage)
        ratios.semilogx(lambdas, ratio)
        ratios.plot(star, np.interp(star, lambdas, ratio), "k.")
    means.plot(lambdas, time.lower_bound(), "k", label="CV = 0 (Eq. 6)")
    means.legend(title="a")
    ratios.set(xlabel=LAMBDA, ylabel="mean / lower bound")
    ratios.text(0.04, 0.93, "b", transform=ratios.transAxes)
    inset = ratios.inset_axes((0.68, 0.58, 0.29, 0.37))
    cvs = np.geomspace(0.1, 10, 40)
    inset.semilogx(cvs, [jg.lambda_star(gamma_passage(cv)) for cv in cvs], "k")
    inset.set(xlabel="CV", ylabel=r"$\lambda^*$")


def figure_4(figure):
    ax = figure.subplots()
    walk = jg.Walk(jg.Line(), 5, 0)
    inset = ax.inset_axes((0.12, 0.1, 0.36, 0.36))
    times = np.geomspace(0.3, 1e8, 256)
    for alpha, beta, colour, label in (
        (0, 1, "black", "ungated"),
        (1, 1, "tab:orange", r"$\beta = 1$"),
        (1, 1e-3, "tab:red", r"$\beta = 10^{-3}$"),
    ):
        gate = jg.Gate(alpha, beta, "reactive")
        time = jg.ReactionTime(jg.solve_passage(walk), gate)
        run = jg.simulate(walk, gate, 4 * 10**5, max_time=1e8)
        plots.density(time, times, ax=ax, color=colour, label=label)
        plots.density(run, ax=ax, color=colour, ms=3)
    # The two peaks hold few walkers, so they get a large, short run.
    plots.density(time, np.geomspace(0.5, 300, 256), ax=inset, color=colour)
    plots.density(
        jg.simulate(walk, gate, 4 * 10**6, max_time=300, keep_times=False), ax=inset, color=colour, ms=3
    )
    inset.set(yscale="linear", xlim=(0.5, 200), ylim=(0, 5.5e-4), xlabel="", ylabel="", yticks=[])
    for span, height, power, text in (
        ((3e2, 3e4), 3e-3, -0.5, "$t^{-1/2}$"),
        ((3e6, 1e8), 3e3, -1.5, "$t^{-3/2}$"),
    ):
        ax.plot(span, height * np.power(span, power), "k--", lw=0.8)
        ax.text(span[1] / 5, 2 * height * (span[1] / 5) ** power, text)
    ax.set(xlim=(0.3, 1e8), ylim=(1e-13, 0.1))
    ax.legend()


def figure_s1(figure):
    network, means = figure.subplots(1, 2)
    plots.network(KARATE, ax=network)
    lambdas = np.geomspace(0.01, 100, 201)
    time = jg.ReactionTime(jg.sample_passage(KARATE), jg.Gate(lambdas / 2, lambdas / 2))
    plots.sweep(
        lambdas, time.mean(), time.stderr(), ax=means, xlabel=LAMBDA, label="hybrid: one ungated sample"
    )
    direct = [
        jg.simulate(KARATE, jg.Gate(x / 2, x / 2), key=1 + seed).mean()
        for seed, x in enumerate(lambdas[::25])
    ]
    means.plot(lambdas[::25], direct, "o", label="direct simulations")
    means.legend()


def resetting(figure):
    ax = figure.subplots()
    gate = jg.Gate(0.05, 0.02)
    rates = np.geomspace(0.003, 10, 80)
    for reset_gate, label in ((False, "the gate goes on"), (True, "the gate is drawn anew")):
        passage = jg.solve_passage(jg.Walk(jg.Line(), 2, 0, reset_gate=reset_gate))
        means = [jg.ReactionTime(passage.with_reset(rate), gate).mean() for rate in rates]
        plots.sweep(rates, means, ax=ax, xlabel="rate of resetting", label=label)
        best = jg.optimal_reset(passage, gate)
        ax.plot(best, jg.ReactionTime(passage.with_reset(best), gate).mean(), "k.")
    ax.legend()


def flows(figure):
    walk = jg.Walk(jg.lattice(15, 15), (2, 3), [(12, 12), (13, 2)])
    plots.network(jg.solve(walk, jg.Gate(0.05, 0.02)), ax=figure.subplots(), reactive=True)


SIZES = {
    figure_2: (7, 2.6),
    figure_3: (10, 4),
    figure_4: (7, 5),
    figure_s1: (9, 3.6),
    resetting: (6, 3.6),
    flows: (7.5, 5.2),
}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for draw, size in SIZES.items():
        canvas = Figure(size, layout="constrained")
        draw(canvas)
        canvas.savefig(FOLDER / f"{draw.__name__.replace('_', '-')}.png", dpi=100)
    for example in sorted(FOLDER.with_name("examples").glob("*.py")):
        subprocess.run([sys.executable, example], cwd=example.parent, check=True)
