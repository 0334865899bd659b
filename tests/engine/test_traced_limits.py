"""A traced simulation at rates of exactly 0, and with walkers that are censored."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracle import SIGMAS

import jaxgate as jg

pytestmark = pytest.mark.first

WALKERS = 4000
# From node 0 a walker reaches the target 1. Behind it lie the target 2, and then a sink.
ONWARD = jg.Network.from_rates(np.eye(4, k=1))
# The way to the sink 4 leads through the nodes 2 and 3.
SIDE_WAY = jg.Network.from_edges([(0, 1), (0, 2), (2, 3), (3, 4), (2, 0)], directed=True)


def side_way(x):
    return SIDE_WAY.with_weights(jnp.where(np.arange(5) == 1, x, 1.0))


# At x = 0 each has a mean of 1. Above 0 it is infinite.
MODELS = {
    "alpha": lambda x: (jg.Walk(ONWARD, 0, 1), jg.Gate(x, 1.0)),
    "one gate of several": lambda x: (jg.Walk(ONWARD, 0, [1, 2]), jg.Gate.per_target(jnp.array([x, 1]), 1.0)),
    "three states": lambda x: (
        jg.Walk(ONWARD, 0, 1),
        jg.Gate.from_rates(jnp.array([[-1, 1, 0], [1, -1 - x, x], [0, 1, -1]]), [0, 1], 0),
    ),
    "a weight": lambda x: (jg.Walk(side_way(x), 0, 1), None),
    "a weight before a heavy tail": lambda x: (
        jg.Walk(side_way(x), 0, [1, 4], waiting_at={3: jg.Pareto(0.5)}),
        None,
    ),
    "a weight before a decay": lambda x: (jg.Walk(side_way(x), 0, [1, 4], decay={3: 1.0}), None),
    "a start": lambda x: (jg.Walk(ONWARD, jnp.array([1, 0, x, 0]) / (1 + x), 1), None),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_rate_of_zero_shuts_the_way_to_an_infinite_mean(name):
    def mean(x):
        return jg.simulate(*MODELS[name](x), WALKERS).mean()

    traced = jax.jit(mean)
    for function in (traced, mean):
        assert abs(function(0.0) - 1) < SIGMAS / np.sqrt(WALKERS)
        assert function(1e-9) == np.inf


STATISTICS = {
    # Those that the censoring at t = 6 leaves as they are.
    "early cdf": (lambda run: run.cdf(6.0), False),
    "early quantile": (lambda run: run.quantile(0.05), False),
    "steep transform": (lambda run: run.laplace(5.0), False),
    "bounds": (lambda run: run.laplace_bounds(0.05), False),
    "late survival": (lambda run: run.survival(7.0), True),
    "late quantile": (lambda run: run.quantile(0.95), True),
    "sample": (lambda run: run.sample(0, (50,)), True),
    "laplace": (lambda run: run.laplace(0.05), True),
    "complement": (lambda run: run.complement(0.05 + 1j), True),
    "pdf": (lambda run: run.pdf(9.0), True),
    **{
        name: (lambda run, name=name: getattr(run, name)(), True)
        for name in ("mean", "variance", "stderr", "mean_if_reacted", "stderr_if_reacted", "splitting")
    },
}


@pytest.fixture(scope="module")
def censored_run():
    walk = jg.Walk(jg.ring(6), 3, 0)
    return jax.jit(lambda beta: jg.simulate(walk, jg.Gate(0.5, beta), 2000, max_time=6.0))(0.5)


@pytest.mark.reported
@pytest.mark.parametrize("name", STATISTICS)
def test_a_statistic_warns_where_censoring_matters(name, censored_run, recwarn):
    statistic, matters = STATISTICS[name]
    jax.block_until_ready(jax.jit(statistic)(censored_run))
    assert any("censored" in str(warning.message) for warning in recwarn) == matters


def test_the_bounds_of_a_transform_hold_the_truth(censored_run):
    low, high = jax.jit(lambda run: run.laplace_bounds(0.05))(censored_run)
    assert low < jg.solve(jg.Walk(jg.ring(6), 3, 0), jg.Gate(0.5, 0.5)).laplace(0.05) < high < 1
