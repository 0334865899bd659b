"""A neural network that learns edge rates. learning_rates.md explains each step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jaxgate as jg

ring = jg.ring(6)
edges = ring.edge_labels()
sources, destinations = np.transpose(edges)
gate = jg.Gate(alpha=1.0, beta=1.0)


def walk_on(energies, rate_law):
    rates = jax.vmap(rate_law)(energies[destinations] - energies[sources])
    return jg.Walk(jg.Network.from_edges(edges, rates, directed=True, rates=True), start=3, target=0)


def true_law(step):
    return 2 / (1 + jnp.exp(step))


@jax.jit
@jax.vmap
def measure(energies, key):
    return jg.simulate(walk_on(energies, true_law), gate, 400, key, scheme="hops").times


landscapes = jnp.asarray(np.random.default_rng(0).uniform(-1.5, 1.5, (32, 6)))
times = measure(landscapes, jax.random.split(jax.random.key(0), 32))
training = slice(0, 24)
held_out = slice(24, 32)


class RateLaw(eqx.Module):
    mlp: eqx.nn.MLP

    def __call__(self, step):
        return jnp.exp(self.mlp(step / 2))


def loss(law):
    def of_sample(energies, times):
        return -jg.log_likelihood(jg.solve(walk_on(energies, law), gate), times) / times.size

    return jax.vmap(of_sample)(landscapes[training], times[training]).mean()


STEPS = 300
optimiser = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))


@eqx.filter_jit
def train(law, state):
    updates, state = optimiser.update(eqx.filter_grad(loss)(law), state)
    return eqx.apply_updates(law, updates), state


untrained = RateLaw(eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(1)))
law = untrained
state = optimiser.init(eqx.filter(law, eqx.is_array))
for _ in range(STEPS):
    law, state = train(law, state)


@eqx.filter_jit
def predict(law):
    return jax.vmap(lambda energies: jg.solve(walk_on(energies, law), gate).mean())(landscapes[held_out])


measured = times[held_out].mean(axis=1)
errors = times[held_out].std(axis=1) / np.sqrt(times.shape[1])
assert jnp.all(abs(predict(law) - measured) < 4 * errors)
assert jnp.any(abs(predict(untrained) - measured) > 4 * errors)

steps = jnp.linspace(-2.5, 2.5, 100)
figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogy(steps, true_law(steps), "k", label="true")
left.semilogy(steps, jax.vmap(law)(steps), label="learnt")
left.semilogy(steps, jax.vmap(untrained)(steps), ":", label="untrained")
left.set(xlabel="step in energy (kT)", ylabel="rate of the hop")
left.legend()
right.errorbar(predict(law), measured, errors, fmt="o")
right.axline((measured.min(), measured.min()), slope=1, color="k")
right.set(xlabel="predicted mean of an unseen sample", ylabel="measured mean")
figure.savefig("learning_rates.png")
