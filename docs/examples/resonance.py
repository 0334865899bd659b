"""Resonance in discrete time. resonance.md explains each step."""

import jax
import numpy as np
from matplotlib import pyplot

import jaxgate as jg

SITES = 10


def walk_from(start):
    return jg.Walk(jg.ring(SITES), start, target=0, waiting=jg.Deterministic(1.0))


def gate_of(flip):
    return jg.Gate.discrete(p=flip, q=flip, initial="reactive")


flips = np.linspace(0.02, 0.99, 98)
means = {}
for start in (3, 4):
    means[start] = jax.jit(
        jax.vmap(lambda flip, start=start: jg.solve(walk_from(start), gate_of(flip)).mean())
    )(flips)
print(f"From site 3 the best probability of a flip is {flips[means[3].argmin()]:.2f}")

hop = (np.roll(np.eye(SITES), 1, axis=1) + np.roll(np.eye(SITES), -1, axis=1)) / 2
flip = np.array([[0.05, 0.95], [0.95, 0.05]])
probabilities = np.zeros((SITES, 2))
probabilities[3, 0] = 1
survival = []
for _ in range(2000):
    survival.append(probabilities.sum())
    probabilities = hop.T @ probabilities @ flip
    probabilities[0, 0] = 0

time = jg.solve(walk_from(3), gate_of(0.95))
assert np.allclose(time.survival(np.arange(200.0)), survival[:200], rtol=1e-5)
assert np.isclose(time.mean(), sum(survival))
assert np.isclose(jg.solve(walk_from(4), gate_of(1.0)).mean(), 4 * (SITES - 4))  # As with no gate.

runs = {start: jg.simulate(walk_from(start), gate_of(0.95), 100_000, key=start) for start in means}
for start, run in runs.items():
    assert abs(run.mean() - np.interp(0.95, flips, means[start])) < 4 * run.stderr()

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for start, run in runs.items():
    left.plot(flips, means[start], label=f"from site {start}")
    left.plot(0.95, run.mean(), "ko")
    time = jg.solve(walk_from(start), gate_of(0.95))
    jg.plots.density(time, np.arange(1.0, 41.0), ax=right, label=f"from site {start}")
left.set(xlabel="probability of a flip, p = q", ylabel="mean reaction time")
left.legend()
right.set(xscale="linear", yscale="linear", ylabel="probability, at p = q = 0.95")
right.legend()
figure.savefig("resonance.png")
