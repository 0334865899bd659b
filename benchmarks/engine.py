"""The engine beside a tuned Numba simulator on ten kinds of model, with set-up counted on both sides."""

import baselines
import numpy as np
from measure import heading, row, seconds
from models import models

import jaxgate as jg


def by_jaxgate(model, seed):
    return jg.simulate(*model.walk_and_gate(), model.walkers, seed)


def by_numba(model, walkers):
    matrix = model.matrix
    nodes = model.matrix.shape[0]
    indptr = matrix.indptr.astype(np.int32)
    is_target = np.isin(np.arange(nodes), model.targets)
    table = baselines.alias_rows(indptr, matrix.indices.astype(np.int32), matrix.data)
    waits = np.float32(1 / (matrix.sum(axis=1) if model.rates is None else np.full(nodes, model.rates)))
    gate = model.gate, *baselines.relaxation(model.gate)
    return baselines.tuned(indptr, table, waits, model.pareto, model.start, is_target, *gate, walkers)


def agree(run, times):
    if not abs(run.mean() - times.mean()) < 5 * np.hypot(run.stderr(), times.std() / np.sqrt(times.size)):
        raise SystemExit(f"jaxgate gives a mean of {run.mean()}, and its rival {times.mean()}.")


def compare(model):
    """Each round starts from the matrix. The first ones compile."""
    by_jaxgate(model, 0), by_numba(model, 2)
    rounds = []
    for seed in range(1, 4):
        ours, run = seconds(by_jaxgate, model, seed)
        theirs, times = seconds(by_numba, model, model.walkers)
        agree(run, times)
        rounds.append((ours, theirs, theirs / ours))
    return run.record.settings.stream.split(":")[1], *np.median(rounds, axis=0).tolist()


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
        agree(run, times)
        row(name, theirs * share / ours)


def main():
    heading("The engine", "Model", "Walkers", "Way to step", "jaxgate (s)", "Tuned Numba (s)", "Ratio")
    ratios = []
    for name, model in models():
        *cells, ratio = compare(model)
        row(name, f"{model.walkers:,}", *cells, ratio)
        ratios.append(ratio)
    row("Geometric mean", "", "", "", "", float(np.exp(np.mean(np.log(ratios)))))
    heading("Simpler rivals, on the karate club", "Rival", "Ratio")
    simpler_rivals(next(models())[1])
