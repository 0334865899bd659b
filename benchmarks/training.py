"""A training step beside plain JAX, the gradient of a simulation, and a batch of models beside the expert."""

import jax
import jax.numpy as jnp
import numpy as np
from measure import heading, in_new_process, median_seconds, row, seconds
from models import models

import jaxgate as jg

KARATE = next(models())[1]
NETWORK = jg.Network.from_adjacency(KARATE.matrix)
GATE = jg.Gate(0.2, 0.1, "non-reactive")


def walk(weights):
    return jg.Walk(NETWORK.with_weights(weights), 33, 0)


def by_hand(rates, weights, times, width=0.25):
    """The dense chain, whose first state is the reaction. A series covers a time's remainder after whole
    steps, and the squares of one step's propagator cover those."""
    hops = jnp.zeros((34, 34)).at[KARATE.matrix.nonzero()].set(weights)
    flips = jnp.array([[-1, 1], [1, -1]]) * rates[:, None]
    whole = jnp.kron(hops / hops.sum(axis=1)[:, None] - jnp.eye(34), jnp.eye(2)) + jnp.kron(
        jnp.eye(34), flips
    )
    inner = whole[1:, 1:]
    steps, rest = jnp.divmod(times, width)
    terms = [jnp.eye(67)]
    for order in range(1, 12):
        terms.append(terms[-1] @ inner * (width / order))
    series = jnp.stack(terms)
    states = (rest[:, None] / width) ** jnp.arange(12)[None] @ series[:, -1]
    square = series.sum(axis=0)
    for _ in range(14):
        steps, is_odd = jnp.divmod(steps, 2)
        states = jnp.where(is_odd[:, None], states @ square, states)
        square = square @ square
    return jnp.sum(jnp.log(states @ whole[1:, 0]))


def by_jaxgate(rates, weights, times):
    return jg.log_likelihood(jg.solve(walk(weights), jg.Gate(*rates, "non-reactive")), times)


def step(x64, with_weights, with_value=True):
    jax.config.update("jax_enable_x64", x64)
    times = jg.simulate(walk(NETWORK.weights), GATE, 2000).times
    point = [jnp.array([0.2, 0.1]), *([jnp.asarray(NETWORK.weights)] if with_weights else [])]

    def timed(likelihood, transform=jax.value_and_grad):
        def loss(free):
            return likelihood(free[0], free[1] if with_weights else NETWORK.weights, times)

        compiled = jax.jit(transform(loss))
        first, result = seconds(compiled, point)
        return first, median_seconds(lambda: compiled(point), 21), float(jax.tree.leaves(result)[0])

    ours = timed(by_jaxgate)
    # A GPU would otherwise multiply with 10 bits, and miss the log-likelihood by 0.3%.
    with jax.default_matmul_precision("highest"):
        theirs = timed(by_hand)
    if not abs(ours[2] / theirs[2] - 1) < 1e-4:
        raise SystemExit(f"The log-likelihoods disagree: {ours[2]} and {theirs[2]}.")
    value_alone = timed(by_jaxgate, lambda loss: loss)[1] if with_value else np.nan
    return 1e3 * ours[1], 1e3 * theirs[1], theirs[1] / ours[1], theirs[0] / ours[0], ours[1] / value_alone


def simulated_gradient(estimate):
    weights = jnp.asarray(NETWORK.weights)
    gate = jg.Gate(2.0, 0.3, "reactive")
    exact = jax.grad(lambda weights: jg.solve(walk(weights), gate).mean())(weights)
    mean = jax.jit(lambda weights, key: estimate(walk(weights), gate, key).mean())
    gradient = jax.jit(jax.grad(mean))
    errors = [np.linalg.norm(gradient(weights, jax.random.key(seed)) - exact) for seed in range(5)]
    run, both = (median_seconds(lambda f=f: f(weights, jax.random.key(0)), 3) for f in (mean, gradient))
    return 100 * float(np.median(errors) / np.linalg.norm(exact)), run, both / run


def batch():
    import expert  # The other parts run without Numba.

    weights = NETWORK.weights * np.random.default_rng(0).lognormal(
        sigma=0.3, size=(200, NETWORK.weights.size)
    )
    keys = jax.random.split(jax.random.key(0), len(weights))
    gate = jg.Gate(1.0, 1.0, "reactive")
    mapped = jax.jit(jax.vmap(lambda weights, key: jg.simulate(walk(weights), gate, 1000, key).mean()))
    each = [KARATE._replace(matrix=NETWORK.with_weights(one).adjacency()) for one in weights]
    ours = median_seconds(lambda: mapped(weights, keys))
    theirs = median_seconds(lambda: [expert.simulate(model, 1000).mean() for model in each])
    return ours, theirs, theirs / ours


def main():
    heading(
        "A training step",
        *("Precision", "Gradient in", "jaxgate (ms)", "Plain JAX (ms)", "Ratio", "Ratio of compiling"),
        "Gradient over value",
    )
    for x64 in (False, True):
        for with_weights in (False, True):
            free = "the gate and 156 weights" if with_weights else "the gate"
            row("float64" if x64 else "float32", free, *in_new_process(step, x64, with_weights))
    heading("The gradient of a simulated mean", "Method", "Error (%)", "The run (s)", "Gradient over run")
    row("direct", *simulated_gradient(lambda walk, gate, key: jg.simulate(walk, gate, 10**6, key)))
    row(
        "hybrid",
        *simulated_gradient(
            lambda walk, gate, key: jg.ReactionTime(jg.sample_passage(walk, 10**6, key), gate)
        ),
    )
    heading("200 models of 1000 walkers", "One vmap (s)", "A loop over the expert (s)", "Ratio")
    row(*batch())
