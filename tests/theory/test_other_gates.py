"""Gates that flip at the hops, and gates whose rates depend on the node. The random models hold them too."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS, agrees, slope
from stepping import distribution, over_hop, torus

import jaxgate as jg

ALPHAS = np.linspace(0.1, 0.8, 8)
BETAS = np.linspace(0.2, 0.025, 8)
WALK = jg.Walk(jg.ring(8), 3, 0)


def mean_by_node(alphas, betas):
    """From the chain of the ring, with the gate at the equilibrium of the start."""
    rates = np.kron(torus(8, 1)[0].toarray() - np.eye(8), np.eye(2))
    rates += np.kron(np.diag(alphas), [[-1, 1], [0, 0]]) + np.kron(np.diag(betas), [[0, 0], [1, -1]])
    means = np.append(0, np.linalg.solve(-rates[1:, 1:], np.ones(15)))
    return means[6:8] @ [betas[3], alphas[3]] / (alphas[3] + betas[3])


def transform_by_hop(hops, start, psi, p, q):
    """With a wait whose transform is psi, from the chain of the hops."""
    steps = psi * np.kron(hops.toarray(), over_hop(p, q))
    values = np.append(1, np.linalg.solve(np.eye(len(steps) - 1) - steps[1:, 1:], steps[1:, 0]))
    return values[2 * start : 2 * start + 2] @ [q, p] / (p + q)


def test_rates_by_node_come_as_arrays_dictionaries_series_or_grids():
    expected = mean_by_node(ALPHAS, BETAS)
    backwards = dict(reversed(list(enumerate(ALPHAS))))
    for alphas, betas in ((ALPHAS, BETAS), (backwards, BETAS), (backwards, pd.Series(BETAS))):
        assert_allclose(jg.solve(WALK, jg.Gate.by_node(alphas, betas)).mean(), expected, 1e-12)
    grid = jg.Walk(jg.lattice(2, 4), (1, 3), (0, 0))
    flat, shaped = (jg.solve(grid, jg.Gate.by_node(x, 0.3)).mean() for x in (ALPHAS, ALPHAS.reshape(2, 4)))
    assert flat == shaped
    assert_allclose(
        jg.solve(WALK, jg.Gate.by_node(0.5, 0.2)).mean(), jg.solve(WALK, jg.Gate(0.5, 0.2)).mean()
    )


@pytest.mark.first
def test_a_gate_by_node_under_jit_vmap_and_grad_in_float32():
    def mean(factor):
        return jg.solve(WALK, jg.Gate.by_node(factor * ALPHAS, BETAS)).mean()

    with jax.enable_x64(False):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(mean)))(np.array([1.0, 3.0]))
    assert_allclose(values, [mean_by_node(x * ALPHAS, BETAS) for x in (1, 3)], 1e-5)
    assert_allclose(slopes, [slope(lambda x: mean_by_node(x * ALPHAS, BETAS), x) for x in (1, 3)], 1e-4)


@pytest.mark.first
@pytest.mark.parametrize(("p", "q"), [(0.3, 0.1), (0.5, 0.5), (0.9, 0.95)])
def test_a_discrete_gate_takes_any_wait_on_a_network_or_the_line(p, q):
    wait = jg.Gamma(2.5)
    psi = float(wait.laplace(0.05))
    for network, side in ((jg.ring(8), 8), (jg.Line(), 300)):
        time = jg.solve(jg.Walk(network, 3, 0, wait), jg.Gate.discrete(p, q))
        assert_allclose(time.laplace(0.05), transform_by_hop(torus(side, 1)[0], 3, psi, p, q), 1e-11)


@pytest.mark.parametrize(
    ("network", "origin", "start"), [(jg.ring(8), 0, 3), (jg.Line(), 0, 3), (jg.Plane(), (0, 0), (2, 1))]
)
def test_at_resonance_half_of_the_walkers_are_closed_at_every_return(network, origin, start):
    time = jg.solve(jg.Walk(network, start, origin, jg.Deterministic(1.0)), jg.Gate.discrete(1.0, 1.0))
    assert_allclose([time.reaction_probability(), *time.tail()], [0.5, 0, 0.5], 1e-12)


@pytest.mark.parametrize("network", [jg.ring(8), jg.Line(-0.5)], ids=["ring", "line"])
def test_a_closed_walker_sits_out_a_heavy_dwell(network):
    walk = jg.Walk(network, 3, 0, waiting_at={0: jg.Pareto(0.4, 1.0)})
    time = jg.solve(walk, jg.Gate.discrete(0.3, 0.1))
    assert time.mean_if_reacted() == np.inf
    assert jg.simulate(walk, time.gate, 100).mean_if_reacted() == np.inf


def followed(walk, gate, limit=None):
    return np.array([path.time for path in jg.trajectories(walk, gate, 1500, max_time=limit)])


@pytest.mark.parametrize(
    ("walk", "gate"),
    [
        (WALK, jg.Gate.by_node(ALPHAS, BETAS)),
        (jg.Walk(jg.ring(8), 3, 0, jg.Deterministic(1.0)), jg.Gate.discrete(0.9, 0.95)),
        (jg.Walk(jg.ring(8), 2, 0, jg.Gamma(2.0), reset=0.3, reaction_rate=2.0), jg.Gate.discrete(0.9, 0.7)),
        (jg.Walk(jg.Line(0.3), 1, 0, reset=0.2), jg.Gate.discrete(0.9, 0.95, "reactive")),
    ],
    ids=["by node", "pairs", "counted across resets", "biased line"],
)
def test_walkers_and_trajectories_agree_with_the_theory(walk, gate):
    mean = float(jg.solve(walk, gate).mean())
    run = jg.simulate(walk, gate, 50_000)
    assert agrees(run.mean(), mean, run.stderr())
    times = followed(walk, gate)
    assert agrees(times.mean(), mean, times.std() / np.sqrt(times.size))


def test_a_run_on_the_line_counts_the_hops_of_its_strides():
    times = np.array([3, 4, 5, 50, 500])
    cdf = distribution(torus(400, 1)[0], 3, [0], times, [1.0, 0.0], flips=over_hop(0.99, 0.98))[:, 0]
    walk = jg.Walk(jg.Line(), 3, 0, jg.Deterministic(1.0))
    run = jg.simulate(walk, jg.Gate.discrete(0.99, 0.98, "reactive"), 100_000, max_time=600)
    assert np.all(np.abs(run.cdf(times) - cdf) < SIGMAS * np.sqrt(cdf * (1 - cdf) / run.walkers))


@pytest.mark.parametrize(
    ("network", "make"),
    [
        (jg.Line(), lambda x: jg.Gate.discrete(0.6, x)),
        pytest.param(jg.ring(5), lambda x: jg.Gate.discrete(0.6, x), marks=pytest.mark.deep),
        pytest.param(jg.ring(8), lambda x: jg.Gate.by_node(ALPHAS, x * BETAS), marks=pytest.mark.deep),
    ],
)
def test_the_gradient_of_a_run_is_unbiased(network, make):
    walk = jg.Walk(network, 1, 0, decay=0.2)
    with jax.enable_x64(False):
        gradient = jax.jit(
            jax.grad(lambda x, key: jg.simulate(walk, make(x), 4000, key).reaction_probability())
        )
        slopes = np.array([gradient(0.4, jax.random.key(seed)) for seed in range(32)])
    expected = slope(lambda x: float(jg.solve(walk, make(x)).reaction_probability()), 0.4)
    assert agrees(slopes.mean(), expected, slopes.std(ddof=1) / np.sqrt(slopes.size))


def test_a_rate_on_one_node_is_fitted_by_its_name():
    times = jg.simulate(WALK, jg.Gate.by_node(ALPHAS, BETAS), 5000).times
    guess = jg.Gate.by_node(ALPHAS, dict(enumerate([1.0, *BETAS[1:]])))
    value, low, high = jg.fit(jg.solve_passage(WALK), times, gate=guess, free=["beta:0"]).parameters["beta:0"]
    assert abs(value - BETAS[0]) < SIGMAS * (high - low) / 3.92 < 0.1


@pytest.mark.first
def test_a_saved_run_knows_its_gate():
    walk = jg.Walk(jg.ring(8), 3, 0)
    jg.save_run(jg.simulate(walk, jg.Gate.discrete(0.3, 0.1), 100), "run.npz")
    saved = jg.load_run("run.npz")
    assert saved.model["gate"]["kind"] == "discrete"
    assert jg.simulate(walk, jg.Gate.discrete(0.3, 0.1), 200, resume=saved).walkers == 200
    with pytest.raises(jg.InputError, match="differs: gate"):
        jg.simulate(walk, jg.Gate(0.3, 0.1), 200, resume=saved)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jg.Gate.discrete(1.2, 0.1), "p must be finite and between 0 and 1"),
        (lambda: jg.Gate.discrete(0.2, -0.1), "q must be"),
        (lambda: jg.Gate.discrete(0.2, 0.0), "never opens"),
        (lambda: jg.Gate.discrete([0.2, 0.3], 0.1), "vmap"),
        (lambda: jg.solve(WALK, jg.Gate.by_node(dict(enumerate(ALPHAS[:7])), 1.0)), "lacks 7"),
        (lambda: jg.Gate.by_node({0: 1, 1: 1}, {0: 1}), "lacks 1"),
        (lambda: jg.simulate(WALK, jg.Gate.by_node(ALPHAS[:7], 1.0)), "each of 8 nodes"),
        (
            lambda: jg.solve(jg.Walk(jg.ring(8), 3, 0, jg.Gamma(2.0)), jg.Gate.by_node(1, 1)),
            "exponential waits",
        ),
        (lambda: jg.solve(jg.Walk(jg.Line(), 3, 0), jg.Gate.by_node(1, 1)), "finite Network"),
        (lambda: jg.solve(WALK, jg.Gate.by_node(1, 1), method="renewal"), "depend on the node"),
        (lambda: jg.ReactionTime(jg.sample_passage(WALK, 1000), jg.Gate.discrete(0.5, 0.5)), "path"),
        (lambda: jg.solve(WALK, jg.Gate.discrete(0.5, 0.5)).lower_bound(), "paper's Gate"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(jg.InputError, match=cause):
        call()
