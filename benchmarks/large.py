"""The exact method on large networks, beside the solver that an expert would write for each.

Both sides start from the matrix of rates, and their means must agree to 1e-9. Each row has a new process.
"""

import warnings

import jax
import numpy as np
import scipy.sparse as sp
from large_models import double_well, glass, pocket, tangle
from measure import heading, in_new_process, peak_gib, row, seconds
from rival_iteration import gated, gated_mean
from scipy.sparse.linalg import cg

import jaxgate as jg


def by_dissection(model, alpha, beta):
    from rival_dissection import passage

    others = np.delete(np.arange(model.energy.size), model.target)
    escape = (alpha + beta) * passage(model, alpha + beta)[0][:, 0]
    return gated(model, others, passage(model, 0.0)[0][:, 0], 1.0, escape, alpha, beta)


def by_conjugate_gradients(model, alpha, beta):
    """SciPy's, with Jacobi's preconditioner, on the symmetrised chain of (gate state, node)."""
    weights = sp.diags_array(model.start)
    gate = np.array([beta, alpha]) / (alpha + beta)
    hops = weights @ (sp.diags_array(model.rates.sum(1)) - model.rates)
    flips = gate[:, None] * np.array([[alpha, -alpha], [-beta, beta]])
    live = np.r_[~model.target, np.ones(model.energy.size, bool)]
    matrix = sp.csr_array(sp.kron(sp.diags_array(gate), hops) + sp.kron(flips, weights))[live][:, live]
    begin = np.kron(gate, model.start)[live]
    return begin @ cg(matrix, begin, rtol=1e-11, M=sp.diags_array(1 / matrix.diagonal()), maxiter=20_000)[0]


# By name: the model, the rate at which its gate opens, and the rival. The gate closes nine times as fast.
CASES = {
    "pocket, 32^3": (lambda: pocket(32), 0.01, by_conjugate_gradients),
    "pocket, 64^3": (lambda: pocket(64), 0.01, by_conjugate_gradients),
    "glass, 40^3": (lambda: glass(40, 6), 1e-13, gated_mean),
    "glass, 100^3": (lambda: glass(100, 6), 1e-13, gated_mean),
    "double well, 64^3": (lambda: double_well(64, 20), 1e-10, gated_mean),
    "tangle, 1e5": (lambda: tangle(100_000, 8), 1e-16, gated_mean),
    "driven glass, 40^3": (lambda: glass(40, 6, drive=1.0), 1e-13, by_dissection),
    "frozen glass, 32^3": (lambda: glass(32, 20), 1e-37, by_dissection),
}


def solved(model, beta):
    walk = jg.Walk(jg.Network.from_rates(model.rates), model.start, model.target)
    return jg.solve(walk, jg.Gate(9 * beta, beta))


def measured(name):
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", jg.AccuracyWarning)
    build, beta, rival = CASES[name]
    solved(glass(6, 1), beta).mean()
    model = build()
    ours, mean = seconds(lambda: float(solved(model, beta).mean()))
    memory = peak_gib()
    if rival is by_dissection:
        rival(glass(6, 1), 9 * beta, beta)
    theirs, their_mean = seconds(rival, model, 9 * beta, beta)
    if not np.isclose(mean, their_mean, rtol=1e-9, atol=0):
        raise RuntimeError(f"The means of {name} disagree: {mean} and {their_mean}.")

    walk = solved(model, beta).passage.ungated.walk()

    def mean_of(weights):
        changed = jg.Walk(walk.network.with_weights(weights), model.start, model.target)
        return jg.solve(changed, jg.Gate(9 * beta, beta)).mean()

    gradient = jax.jit(jax.grad(mean_of)).lower(walk.network.weights).compile()
    betas = beta * np.geomspace(1e-3, 1e3, 1000)
    others = (
        lambda: solved(model, beta).pdf(mean * np.geomspace(0.01, 10, 100)),
        lambda: solved(model, beta).quantile(np.linspace(0.01, 0.99, 100)),
        lambda: gradient(walk.network.weights),
        lambda: jg.ReactionTime(solved(model, beta).passage, jg.Gate(9 * betas, betas)).mean(),
    )
    return ours, theirs, theirs / ours, memory, *(seconds(other)[0] / ours for other in others)


def likelihood(side):
    network = jg.lattice(side, side)
    gate = jg.Gate(0.9, 0.1)
    places = (side // 2, side // 2), (0, 0)
    times = jg.simulate(jg.Walk(network, *places), gate, 500).times

    def value(weights):
        return jg.log_likelihood(jg.solve(jg.Walk(network.with_weights(weights), *places), gate), times)

    weights = np.random.default_rng(0).uniform(0.9, 1.1, (2, network.weights.size)).astype(np.float32)
    functions = [jax.jit(one).lower(weights[0]).compile() for one in (value, jax.grad(value))]
    alone, with_gradient = (seconds(function, one)[0] for function, one in zip(functions, weights))
    return alone, with_gradient, with_gradient / alone


def main():
    heading(
        "Large networks. The last four columns are in units of the mean's time",
        *("Model", "Mean (s)", "Rival (s)", "Ratio", "Peak GiB", "Density", "Quantiles", "Gradient", "Sweep"),
    )
    ratios = []
    for name in CASES:
        found = in_new_process(measured, name)
        ratios.append(found[2])
        row(name, *found)
    row("Geometric mean", "", "", float(np.exp(np.mean(np.log(ratios)))), *[""] * 5)
    heading(
        "The jitted likelihood of 500 times",
        "Nodes",
        "Value (s)",
        "Gradient in all weights (s)",
        "Over the value",
    )
    for side in (25, 45, 100):
        row(side**2, *in_new_process(likelihood, side))
