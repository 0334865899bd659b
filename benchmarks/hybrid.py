"""The hybrid sweep beside direct simulation."""

import numpy as np
from measure import median_seconds, seconds

import jaxgate as jg

GATES = 1000


def sweep(walk, walkers=10**6, timed_points=40):
    """Direct simulation is timed at evenly spaced points, and scaled to the hybrid error there."""
    rates = np.geomspace(5e-3, 50, GATES)

    def hybrid():
        time = jg.ReactionTime(jg.sample_passage(walk, walkers), jg.Gate(rates, rates))
        return time.mean(), time.stderr()

    def direct(rate):
        return jg.simulate(walk, jg.Gate(rate, rate), walkers, keep_times=False)

    cold, (_, errors) = seconds(hybrid)
    spacing = GATES // timed_points
    costs = []
    for point in range(spacing // 2, GATES, spacing):
        direct(rates[point])  # An accelerator compiles for each scheme.
        taken, run = seconds(direct, rates[point])
        costs.append(taken * (run.stderr() / float(errors[point])) ** 2)
    total = GATES * float(np.mean(costs))
    warm = median_seconds(hybrid, 3)
    return total, warm, total / warm, total / cold
