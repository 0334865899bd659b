"""A simulation inside jit, beside the same call outside it and the expert's Numba simulator."""

import expert
import jax
import numpy as np
from engine import agree, by_jaxgate
from measure import heading, row, seconds
from models import models

import jaxgate as jg


def compare(model):
    """The seconds to compile, and how many times as fast as the expert each of three forms of the call is.

    The gate and the key are traced in both jitted forms. Both build their tables at every call.
    """
    walk, _ = model.walk_and_gate()

    def simulated(network, flips, key):
        gate = jg.Gate.from_rates(flips, [0], 0)
        run = jg.simulate(jg.Walk(network, model.start, model.targets, model.law()), gate, model.walkers, key)
        return run.mean(), run.stderr()

    traced = jax.jit(lambda weights, *rest: simulated(walk.network.with_weights(weights), *rest))
    known = jax.jit(lambda *rest: simulated(walk.network, *rest))
    weights = np.float32(walk.network.weights)
    flips = np.float32(model.gate)

    def outside(seed):
        run = by_jaxgate(model, seed)
        return run.mean(), run.stderr()

    forms = (
        lambda seed: traced(weights, flips, jax.random.key(seed)),
        lambda seed: known(flips, jax.random.key(seed)),
        outside,
    )
    first = [seconds(form, 0)[0] for form in forms]
    expert.simulate(model, 2)
    rounds = []
    for seed in range(1, 4):
        ours = [seconds(form, seed) for form in forms]
        theirs, times = seconds(expert.simulate, model, model.walkers)
        for _, (mean, error) in ours:
            agree(mean, error, times)
        rounds.append([theirs / one for one, _ in ours])
    return first[0], *np.median(rounds, axis=0).tolist()


def main():
    heading(
        "Inside jit", "Model", "Walkers", "First call (s)", "Traced weights", "Known network", "Outside jit"
    )
    ratios = []
    for name, model in models():
        # Set-up would make up much of their time, and jit does the part of it on the host only once.
        if model.matrix.shape[0] > 10**4:
            continue
        fewer = model._replace(walkers=model.walkers // 4)
        first, *cells = compare(fewer)
        row(name, f"{fewer.walkers:,}", first, *cells)
        ratios.append(cells)
    row("Geometric mean", "", "", *np.exp(np.mean(np.log(ratios), axis=0)).tolist())
