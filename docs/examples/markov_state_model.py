"""Error bars from a Markov state model. markov_state_model.md explains each step."""

import jax
import numpy as np
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import BayesianMSM, MarkovStateModel
from matplotlib import pyplot
from scipy.linalg import expm

import jaxgate as jg

TRUE_MATRIX = np.array(
    [
        [0.90, 0.10, 0.00, 0.00, 0.00],
        [0.15, 0.80, 0.03, 0.02, 0.00],
        [0.00, 0.05, 0.85, 0.05, 0.05],
        [0.00, 0.05, 0.10, 0.80, 0.05],
        [0.00, 0.00, 0.15, 0.10, 0.75],
    ]
)
ALPHA = 0.04
BETA = 0.01


def posterior_matrices(seed):
    trajectory = MarkovStateModel(TRUE_MATRIX).simulate(10_000, start=0, seed=seed)
    counts = TransitionCountEstimator(lagtime=1, count_mode="effective").fit_fetch(trajectory)
    posterior = BayesianMSM(n_samples=400, reversible=False).fit_fetch(counts)
    return np.array([sample.transition_matrix for sample in posterior.samples])


def gated_mean(matrix):
    walk = jg.Walk(jg.Network.from_adjacency(matrix), start=0, target=4, waiting=jg.Deterministic(1.0))
    return jg.solve(walk, jg.Gate(ALPHA, BETA)).mean()


gated_means = jax.jit(jax.vmap(gated_mean))
means = gated_means(posterior_matrices(seed=0))
low, median, high = np.quantile(means, [0.05, 0.5, 0.95])
print(f"The mean reaction time is {median:.0f} lags, with a 90% interval of {low:.0f} to {high:.0f}")

flipping = expm(np.array([[-ALPHA, ALPHA], [BETA, -BETA]]))
step = np.kron(
    TRUE_MATRIX, flipping
)  # Row 2 i is state i with an open gate, and row 2 i + 1 with a closed one.
step[8:] = np.kron(TRUE_MATRIX[4], [[0, 0], [0, np.exp(-BETA)]])
time_in_step = np.r_[np.ones(8), 0, (1 - np.exp(-BETA)) / BETA]
truth = np.linalg.solve(np.eye(10) - step, time_in_step)[:2] @ [BETA, ALPHA] / (ALPHA + BETA)
assert np.isclose(gated_mean(TRUE_MATRIX), truth, rtol=1e-5)

EXPERIMENTS = 100
intervals = np.array(
    [np.quantile(gated_means(posterior_matrices(seed)), [0.05, 0.95]) for seed in range(EXPERIMENTS)]
)
holds = (intervals[:, 0] < truth) & (truth < intervals[:, 1])
print(f"{holds.sum()} of {EXPERIMENTS} intervals hold the true value, {truth:.0f}")
assert abs(holds.mean() - 0.9) < 3 * np.sqrt(0.9 * 0.1 / EXPERIMENTS)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.hist(np.asarray(means), bins=30)
left.axvline(truth, color="k", label="true value")
left.set(xlabel="mean reaction time (lags)", ylabel="matrices of one posterior")
left.legend()
right.vlines(range(EXPERIMENTS), *intervals.T, colors=np.where(holds, "tab:blue", "tab:red"))
right.axhline(truth, color="k")
right.set(xlabel="experiment", ylabel="90% interval (lags)")
figure.savefig("markov_state_model.png")
