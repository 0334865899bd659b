"""Run by `test_devices.py`, in a process that has four CPU devices."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import P
from numpy.testing import assert_allclose

import jaxgate as jg
from jaxgate.engine.loop import pool

MESH = jax.make_mesh((4,), ("d",))
GATE = jg.Gate(1.0, 1.0)
WEIGHTS = jnp.array([1.0, 1.5, 2.0, 3.0])
KEYS = jax.random.split(jax.random.key(0), 4)


def walk(weight, nodes=6, **options):
    weights = jnp.where(np.arange(2 * nodes) == 3, weight, 1)
    return jg.Walk(jg.ring(nodes).with_weights(weights), 3, 0, **options)


def three_states(rate):
    return jg.Gate.from_rates(rate * np.array([[-1.0, 1, 0], [1, -2, 1], [0, 1, -1]]), [0], 0)


CALLS = {
    "simulate": lambda x, key: jg.simulate(walk(x), jg.Gate(1.0, x), 200, key).mean(),
    "sample_passage": lambda x, key: jg.ReactionTime(jg.sample_passage(walk(x), 200, key), GATE).mean(),
    "likelihood": lambda x, key: jg.log_likelihood(jg.solve(walk(x), GATE), np.array([3.0, 20.0])),
    "mean": lambda x, key: jg.solve(walk(x), GATE).mean(),
    "wider simulation": lambda x, key: jg.simulate(
        walk(x, waiting=jg.Gamma(x), reset=x / 10), three_states(x), 200, key
    ).laplace(0.1),
    "splitting": lambda x, key: jg.simulate(walk(x, decay=0.1), GATE, 200, key).splitting()[0],
    "inversion": lambda x, key: jg.solve(walk(x, waiting=jg.Gamma(2.0)), three_states(x)).pdf(3.0),
    "quantile": lambda x, key: jg.solve(walk(x), GATE).quantile(0.3),
    "occupancy": lambda x, key: jg.solve(walk(x), GATE).occupancy()[2],
    "on the host": lambda x, key: jg.solve(walk(x, 1100), GATE).mean(),
}


def sharded(x):
    return jax.device_put(x, jax.NamedSharding(MESH, P("d")))


def check_call(name):
    """Each way to spread it gives what one device gives."""
    step = jax.value_and_grad(CALLS[name])
    alone = jax.jit(step)
    want = np.array([alone(weight, key) for weight, key in zip(WEIGHTS, KEYS)]).T

    def on_one(weights, keys):
        return jax.tree.map(lambda x: x[None], step(weights[0], keys[0]))

    mapped = jax.shard_map(on_one, mesh=MESH, in_specs=P("d"), out_specs=P("d"))
    for spread in (mapped, jax.vmap(step)):
        assert_allclose(np.array(jax.jit(spread)(sharded(WEIGHTS), sharded(KEYS))), want, rtol=2e-3)

    # One set of parameters, and a share of the walkers on each device.
    def pooled(weight, keys):
        return jax.lax.pmean(CALLS[name](weight, keys[0]), "d")

    want = np.mean([alone(WEIGHTS[1], key) for key in KEYS], axis=0)
    with jax.set_mesh(MESH):
        loss = jax.shard_map(pooled, in_specs=(P(), P("d")), out_specs=P())
        assert_allclose(jax.jit(jax.value_and_grad(loss))(1.5, sharded(KEYS)), want, rtol=2e-3)


def check_eager_calls():
    plain = jg.Walk(jg.ring(6), 3, 0)

    def means():
        hybrid = jg.ReactionTime(jg.sample_passage(plain, 3000), GATE)
        return [
            float(time.mean()) for time in (jg.simulate(plain, GATE, 3000), hybrid, jg.solve(plain, GATE))
        ]

    want = means()
    with jax.set_mesh(MESH):
        assert_allclose(means(), want)
    used, begin = set(), pool.Worker.__init__

    def noted(worker, tables, plan, device, block):
        used.add(device)
        begin(worker, tables, plan, device, block)

    pool.Worker.__init__ = noted
    with jax.default_device(jax.devices()[2]):
        assert_allclose(means(), want)
    assert used == {jax.devices()[2]}


if __name__ == "__main__":
    assert jax.device_count() == 4
    check_call(sys.argv[1]) if sys.argv[1] in CALLS else check_eager_calls()
