"""Walks whose waits all take one fixed time, against stepping them."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import SIGMAS, random_generator, random_weights, slope, two_states
from stepping import distribution, over_hop, torus

import jaxgate as jg

ONE = jg.Deterministic(1.0)
RING = torus(8, 1)[0]
TIMES = np.array([0, 2.999, 3, 3.5, 10, 20.25, 100])
THREE = random_generator(1)
GATES = {
    "none": (None, {"initial": [1.0]}),
    "discrete": (
        jg.Gate.discrete(0.9, 0.95),
        {"initial": np.array([0.95, 0.9]) / 1.85, "flips": over_hop(0.9, 0.95)},
    ),
    "continuous": (jg.Gate(0.5, 0.2), {"initial": np.array([2, 5]) / 7, "generator": two_states(0.5, 0.2)}),
    "three states": (jg.Gate.from_rates(THREE, [0], 2), {"initial": np.eye(3)[2], "generator": THREE}),
}


@pytest.mark.first
@pytest.mark.parametrize("name", GATES)
def test_curves_and_quantiles_are_exact(name):
    gate, oracle = GATES[name]
    time = jg.solve(jg.Walk(jg.ring(8), 3, 0, ONE), gate)
    cdf = distribution(RING, 3, [0], TIMES, **oracle)[:, 0]
    assert_allclose(time.cdf(TIMES), cdf, 1e-11)
    assert_allclose(time.survival(TIMES), 1 - cdf, 1e-9)
    # The quantile of a value that the curve takes is the time at which it first does.
    assert_allclose(time.quantile(time.cdf(np.array([3.0, 5.0]))), [3, 5], 1e-7)
    assert_array_equal(time.quantile(cdf[2] * np.array([0.01, 0.5])), 3)


def test_events_targets_and_another_unit_of_time():
    weights = random_weights(3, sink=True)
    hops = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    steps = np.array([1, 3, 7.5, 30])
    cdf = distribution(hops, 2, [0, 4], steps, **GATES["continuous"][1], kappa=0.7, decay=0.03)
    network = jg.Network.from_adjacency(weights)
    walk = jg.Walk(network, 2, [0, 4], jg.Deterministic(0.1), reaction_rate=7.0, decay=0.3)
    time = jg.solve(walk, jg.Gate(5.0, 2.0))
    assert_allclose(time.survival(steps / 10), 1 - cdf.sum(axis=1), 1e-10)
    assert_allclose(time.given(4).cdf(steps / 10) * time.splitting()[1], cdf[:, 1], 1e-9)
    assert_allclose(time.pdf(0.75), slope(time.cdf, 0.75), 1e-6)


@pytest.mark.parametrize("size", [200, 2500])
def test_larger_networks_take_sparse_steps(size):
    times = np.array([3, 50.5, 5000])
    cdf = distribution(torus(size, 1)[0], 3, [0], times, **GATES["continuous"][1])[:, 0]
    time = jg.solve(jg.Walk(jg.ring(size), 3, 0, ONE), GATES["continuous"][0])
    assert_allclose(time.cdf(times), cdf, 1e-10)


@pytest.mark.first
def test_a_metastable_model_keeps_its_digits_over_1e13_steps():
    leak = 1e-12
    network = jg.Network.from_adjacency(
        np.array([[1.0, 0, 0], [leak, 0.5, 0.5 - leak], [leak, 0.5, 0.5 - leak]])
    )
    time = jg.solve(jg.Walk(network, 2, 0, ONE))
    steps = np.array([1, 1e12, 1e15])
    assert_allclose(time.log_survival(steps), steps * np.log1p(-leak), 1e-9, 1e-15)
    assert_allclose(time.cdf(1.0), leak, 1e-12)


@pytest.mark.parametrize(
    ("lattice", "start", "name", "side", "times"),
    [
        (jg.Line(), 3, "discrete", 900, [2, 3, 4, 96, 97, 1000, 3001]),
        (jg.Line(0.2), -2, "continuous", 900, [1.5, 2, 2.5, 99.25, 400]),
        (jg.Plane(), (2, 1), "continuous", 120, [2, 3, 3.5, 151.25]),
    ],
)
def test_on_unbounded_lattices(lattice, start, name, side, times):
    gate, oracle = GATES[name]
    origin = 0 if lattice.dimension == 1 else (0, 0)
    hops, node = torus(side, lattice.dimension, float(getattr(lattice, "bias", 0)))
    cdf = distribution(hops, node(start), [0], np.array(times), **oracle)[:, 0]
    time = jg.solve(jg.Walk(lattice, start, origin, ONE), gate)
    assert_allclose(time.cdf(times), cdf, 1e-9)
    if name == "discrete":
        assert_allclose(time.survival(times), 1 - cdf, 1e-9)
        assert time.quantile(cdf[-1] - 1e-7) == 3001


@pytest.mark.parametrize(
    ("lattice", "name", "side", "events"),
    [
        (jg.Line(0.2), "discrete", 700, {}),
        (jg.Line(), "continuous", 700, {"kappa": 0.7, "decay": 0.003}),
        (jg.Space(), "continuous", 24, {}),
    ],
)
def test_the_rate_coefficient_is_that_of_the_last_step(lattice, name, side, events):
    gate, oracle = GATES[name]
    hops, _ = torus(side, lattice.dimension, float(getattr(lattice, "bias", 0)))
    steps = np.array([1, 2, 2.5, 3, 10.25, side // 2 - 1])

    def reacted(times):
        return distribution(hops, slice(1, None), [0], times, **oracle, **events)[:, 0]

    origin = 0 if lattice.dimension == 1 else (0, 0, 0)
    keywords = {"reaction_rate": events["kappa"], "decay": events["decay"]} if events else {}
    rates = jg.rate_coefficient(lattice, origin, gate, [0, 0.5, *steps], waiting=ONE, **keywords)
    assert_allclose(rates, [0, 0, *(reacted(steps) - reacted(steps - 1))], 1e-8)


def test_the_rate_coefficient_under_jit_in_float32_and_in_another_unit_of_time():
    def truth(p):
        reacted = distribution(
            torus(30, 1)[0], slice(1, None), [0], np.array([6, 7]), [0.0, 1.0], flips=over_hop(p, 0.5)
        )
        return 10 * np.diff(reacted[:, 0])[0]

    def ours(p):
        gate = jg.Gate.discrete(p, 0.5, "non-reactive")
        return jg.rate_coefficient(jg.Line(), 0, gate, [0.7, np.inf], waiting=jg.Deterministic(0.1)).sum()

    with jax.enable_x64(False):
        value, gradient = jax.jit(jax.value_and_grad(ours))(0.4)
    assert_allclose(value, truth(0.4), 1e-4)
    assert_allclose(gradient, slope(truth, 0.4), 1e-3)


@pytest.mark.parametrize("network", [jg.ring(8), jg.Line()], ids=["ring", "line"])
def test_under_jit_in_float32(network):
    hops = RING if isinstance(network, jg.Network) else torus(300, 1)[0]

    def truth(p):
        return distribution(hops, 3, [0], np.array([7, 60]), [0.0, 1.0], flips=over_hop(p, 0.5))[:, 0]

    def ours(p):
        time = jg.solve(
            jg.Walk(network, 3, 0, jg.Deterministic(0.1)), jg.Gate.discrete(p, 0.5, "non-reactive")
        )
        return time.cdf(np.array([0.7, 6.0])).sum(), time.quantile(0.3)

    with jax.enable_x64(False):
        (value, quantile), gradient = jax.jit(jax.value_and_grad(ours, has_aux=True))(0.5)
    assert_allclose(value, truth(0.5).sum(), 2e-5)
    assert_allclose(gradient, slope(truth, 0.5).sum(), 1e-3)
    cdf = distribution(hops, 3, [0], np.arange(100), [0.0, 1.0], flips=over_hop(0.5, 0.5))[:, 0]
    assert_allclose(quantile, 0.1 * np.argmax(cdf >= 0.3), 1e-6)


def test_pdf_gives_the_atoms_and_says_so_and_the_plot_draws_them():
    gate, oracle = GATES["discrete"]
    walk = jg.Walk(jg.ring(8), 3, 0, ONE)
    masses = np.diff(distribution(RING, 3, [0], np.arange(2, 8), **oracle)[:, 0])
    with pytest.warns(jg.AccuracyWarning, match="atoms"):
        assert_allclose(jg.solve(walk, gate).pdf([3, 4, 5, 6, 7, 7.5]), [*masses, 0], 1e-10, 1e-16)
    exact = jg.plots.density(jg.solve(walk, gate), ax=plt.figure().subplots()).lines[0]
    assert_allclose(exact.get_xydata()[:3], np.column_stack([[3, 5, 7], masses[::2]]))
    sampled = jg.plots.density(jg.simulate(walk, gate, 10_000), ax=plt.figure().subplots()).lines[0]
    assert_array_equal(sampled.get_xdata()[:3], [3, 5, 7])
    assert_allclose(sampled.get_ydata()[:3], masses[::2], atol=SIGMAS * np.sqrt(masses.max() / 10_000))
    plt.close("all")


def test_a_fit_takes_the_probabilities_of_the_atoms():
    walk = jg.Walk(jg.ring(5), 1, 0, jg.Deterministic(0.1))
    times = jg.simulate(walk, jg.Gate.discrete(0.7, 0.4), 40_000, 1).times
    steps = np.round(times / 0.1).astype(int)
    cdf = distribution(
        torus(5, 1)[0], 1, [0], np.arange(steps.max() + 1), [4 / 11, 7 / 11], flips=over_hop(0.7, 0.4)
    )
    expected = np.log(np.diff(cdf[:, 0], prepend=0)[steps]).sum()
    assert_allclose(jg.log_likelihood(jg.solve(walk, jg.Gate.discrete(0.7, 0.4)), times), expected, 1e-8)
    fit = jg.fit(jg.solve_passage(walk), times, gate=jg.Gate.discrete(0.5, 0.5))
    for (value, low, high), truth in zip(fit.parameters.values(), (0.7, 0.4)):
        assert abs(value - truth) < SIGMAS * (high - low) / 3.92 < 0.6
    assert list(fit.parameters) == ["p", "q"]
    assert fit.goodness.p_value > 1e-4
