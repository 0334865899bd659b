"""The engine beside an expert's Numba simulator on ten kinds of model, with set-up counted on both sides."""

import baselines
import expert
import numpy as np
from measure import heading, median_seconds, row, seconds
from models import SCHEMES, models

import jaxgate as jg


def by_jaxgate(model, seed):
    return jg.simulate(*model.walk_and_gate(), model.walkers, seed)


def agree(mean, error, times):
    if not abs(mean - times.mean()) < 5 * np.hypot(error, times.std() / np.sqrt(times.size)):
        raise SystemExit(f"jaxgate gives a mean of {mean}, and its rival {times.mean()}.")


def compare(model):
    """Each round starts from the matrix. The first ones compile."""
    by_jaxgate(model, 0)
    expert.simulate(model, 2)
    rounds = []
    for seed in range(1, 6):
        ours, run = seconds(by_jaxgate, model, seed)
        theirs, times = seconds(expert.simulate, model, model.walkers)
        agree(run.mean(), run.stderr(), times)
        rounds.append((ours, theirs, theirs / ours))
    return SCHEMES[run.record.settings.stream.split(":")[1]], *np.median(rounds, axis=0).tolist()


def simpler_rivals(model):
    """They are slower, so they get fewer walkers."""
    matrix = model.matrix
    rates = np.ones(model.matrix.shape[0])
    ends = (model.start, *model.targets, 1.0, 1.0)
    rows = matrix.indptr, matrix.indices, baselines.cumulative_rows(matrix)
    ours, run = seconds(by_jaxgate, model, 0)
    for name, simulator, share in (
        ("Numba Gillespie", lambda size: baselines.gillespie(*rows, rates, *ends, size), 10),
        ("Naive vmap", baselines.naive_vmap(matrix, rates, *ends), 400),
    ):
        simulator(model.walkers // share)
        theirs, times = seconds(simulator, model.walkers // share)
        agree(run.mean(), run.stderr(), times)
        row(name, theirs * share / ours)


def small_calls(model):
    """With new weights each time. The sides take turns in batches, as Numba's threads spin after a call."""
    random = np.random.default_rng(0)

    def reweighted():
        matrix = model.matrix.copy()
        matrix.data *= random.lognormal(sigma=0.3, size=matrix.nnz)
        return model._replace(matrix=matrix, walkers=1000)

    rounds = [
        (
            median_seconds(lambda: by_jaxgate(reweighted(), 0), 21),
            median_seconds(lambda: expert.simulate(reweighted(), 10**5), 21),
        )
        for _ in range(5)
    ]
    ours, theirs = np.median(rounds, axis=0).tolist()
    return 1e3 * ours, 1e3 * theirs, theirs / ours


def main():
    heading("The engine", "Model", "Walkers", "Scheme", "jaxgate (s)", "Expert (s)", "Ratio")
    ratios = []
    for name, model in models():
        *cells, ratio = compare(model)
        row(name, f"{model.walkers:,}", *cells, ratio)
        ratios.append(ratio)
    row("Geometric mean", "", "", "", "", float(np.exp(np.mean(np.log(ratios)))))
    heading("Simpler rivals, on the karate club", "Rival", "Ratio")
    simpler_rivals(next(models())[1])
    heading("A small call", "jaxgate, 1000 walkers (ms)", "Expert, 100,000 walkers (ms)", "Ratio")
    row(*small_calls(next(models())[1]))
