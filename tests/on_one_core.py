"""Run by `test_devices.py`. With one core, the thread that calls the host is the only one that XLA has."""

import faulthandler
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgate as jg


@jax.jit
def late(x):
    """`x`, after some work. A program whose input is not yet ready is left to XLA's thread."""
    return x * jnp.sign(jax.lax.fori_loop(0, 10**7, lambda _, y: jnp.cos(y), x.ravel()[0]))


def check_a_large_solve():
    """By Kac's lemma, a walker that starts beside the target of a torus takes `nodes - 1` hops."""
    torus = jg.lattice(20, 20, 20, periodic=True)

    @jax.jit
    def mean(weights):
        walk = jg.Walk(torus.with_weights(weights), (1, 0, 0), (0, 0, 0), jg.Exponential(1.0))
        return jg.solve(walk).mean()

    for _ in range(2):
        assert_allclose(mean(late(torus.weights)), 20**3 - 1, rtol=1e-4)


def check_the_warning_of_a_large_batch():
    sample = jg.Empirical(np.array([1.0, 2.0, 3.0]), censored=np.array([False, False, True]))
    survival = jax.jit(jax.vmap(sample.survival))
    for _ in range(2):
        with pytest.warns(jg.AccuracyWarning, match="censored"):
            survival(late(np.linspace(0.5, 4.0, 10**6))).block_until_ready()


if __name__ == "__main__":
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    faulthandler.dump_traceback_later(300, exit=True)
    check_a_large_solve()
    check_the_warning_of_a_large_batch()
