"""The paper from end to end. paper.md explains each step."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
from matplotlib import pyplot

import jaxgate as jg

graph = nx.karate_club_graph()
network = jg.Network.from_networkx(graph)
neighbours = {node: edge["weight"] for node, edge in graph[0].items()}
returns = jg.simulate(jg.Walk(network, start=neighbours, target=0), None, 400_000, key=0).times
batches = jnp.asarray(returns).reshape(40, -1)  # Their scatter gives the standard errors.

GAMMA = 10.0
OPEN_SHARE = 0.5  # beta / lambda


def transform(times, s):
    return jnp.mean(jnp.exp(-s * times))


def equation_5(times, speed):
    opens_on_target = OPEN_SHARE * speed / GAMMA
    opens_on_the_way = OPEN_SHARE * (1 - transform(times, speed))
    return (1 / GAMMA + times.mean()) / (opens_on_target + opens_on_the_way)


def equation_7(times, speed, s):
    k_d = OPEN_SHARE * speed / GAMMA
    k_eq = 1 / OPEN_SHARE - 1
    plain = transform(times, s)
    shifted = transform(times, s + speed)
    return (k_d / OPEN_SHARE + plain - shifted) / (
        (s / GAMMA + k_d + 1) / OPEN_SHARE - k_eq * plain - shifted
    )


def excess(log_speed, times):
    speed = jnp.exp(log_speed)
    return equation_5(times, speed) / equation_5(times.mean(), speed)


def lambda_star(times):
    def halve(_, ends):
        middle = ends.mean()
        is_rising = jax.grad(excess)(middle, times) > 0
        return jnp.where(is_rising, ends.at[0].set(middle), ends.at[1].set(middle))

    return jnp.exp(jax.lax.fori_loop(0, 25, halve, jnp.log(jnp.array([0.01, 10.0]))).mean())


def estimate(statistic):
    """Return a statistic of all the returns, and its standard error."""
    by_batch = jax.jit(jax.vmap(statistic))(batches)
    return jax.jit(statistic)(batches.ravel()), by_batch.std(ddof=1) / np.sqrt(len(batches))


star, star_error = estimate(lambda_star)
print(f"lambda* = {star:.4f} +- {star_error:.4f}")

walk = jg.Walk(network, start=0, target=0, waiting_at={0: jg.Exponential(GAMMA)})
speeds = np.geomspace(0.01, 100, 5)
runs = []
for seed, speed in enumerate(speeds, start=1):
    gate = jg.Gate((1 - OPEN_SHARE) * speed, OPEN_SHARE * speed, initial="non-reactive")
    run = jg.simulate(walk, gate, 100_000, key=seed)
    runs.append(run)

    mean, error = estimate(lambda times, speed=speed: equation_5(times, speed))
    assert abs(mean - run.mean()) < 4 * np.hypot(error, run.stderr())

    value, error = estimate(lambda times, speed=speed: equation_7(times, speed, 0.1))
    discounts = np.exp(-0.1 * run.times)
    assert abs(value - discounts.mean()) < 4 * np.hypot(error, discounts.std() / np.sqrt(run.walkers))

assert abs(star - jg.lambda_star(jg.solve_passage(walk), OPEN_SHARE)) < 4 * star_error

grid = jnp.geomspace(0.01, 100, 80)
means = jax.lax.map(lambda speed: equation_5(batches, speed), grid)
bounds = jax.vmap(lambda speed: equation_5(batches.mean(), speed))(grid)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
jg.plots.sweep(grid, means, ax=left, xlabel="gate speed lambda", label="Eq. 5, from ungated returns")
left.plot(grid, bounds, "k--", label="Eq. 6")
left.plot(speeds, [run.mean() for run in runs], "o", label="gated walkers")
left.legend()
right.semilogx(grid, means / bounds)
right.axvline(star, color="k", linestyle=":", label="lambda*")
right.set(xlabel="gate speed lambda", ylabel="Eq. 5 over Eq. 6")
right.legend()
figure.savefig("paper.png")
