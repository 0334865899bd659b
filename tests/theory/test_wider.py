"""Resetting, decay, finite reactivity, gated motion and gates by target, against the full chain."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS, agrees, slope
from scipy import integrate, optimize

import jaxgate as jg

SLOW = jg.Gate(0.05, 0.02)
MOBILITY = {"reactive": 0.2, "non-reactive": 3}


def on_ring(start=3, target=0, **options):
    return jg.Walk(jg.ring(8), start, target, **options)


def on_line(**options):
    return jg.Walk(jg.Line(), 2, 0, **options)


# The walk, the gate, the reaction probability, and the mean of those that react.
KNOWN = {
    "reaction rate": (on_ring(reaction_rate=0.4), SLOW, 1, 143.186632026),
    "decay": (on_ring(decay=0.01), SLOW, 0.584938763741, 40.4330106509),
    "reset": (on_ring(reset=0.5), SLOW, 1, 128.810121687),
    "reset of the gate": (on_ring(reset=0.5, reset_gate=True), SLOW, 1, 101.668137152),
    "reset of Gamma waits": (on_ring(reset=0.5, waiting=jg.Gamma(3.0, 1.0)), SLOW, 1, 155.457064444),
    "mobility": (on_ring(mobility=MOBILITY), jg.Gate(0.05, 0.02, "reactive"), 1, 160.034720895),
    "gates by target": (on_ring(2, [0, 4]), jg.Gate.per_target([0.05] * 2, [0.02] * 2), 1, 31.3096253551),
    "line": (on_line(reset=0.5), SLOW, 1, 72.6170085998),
    "line, reset of the gate": (on_line(reset=0.5, reset_gate=True), SLOW, 1, 43.3653370435),
}


@pytest.mark.first
@pytest.mark.parametrize("name", KNOWN)
def test_known_values(name):
    walk, gate, probability, mean = KNOWN[name]
    time = jg.solve(*pickle.loads(pickle.dumps((walk, gate))))
    assert_allclose([time.reaction_probability(), time.mean_if_reacted()], [probability, mean], 1e-9)
    run = jg.simulate(walk, gate, 20_000, 1)
    assert agrees(run.mean_if_reacted(), mean, run.stderr_if_reacted())
    assert abs(run.reaction_probability() - probability) <= SIGMAS * np.sqrt(
        probability * (1 - probability) / 20_000
    )


@pytest.mark.first
@pytest.mark.parametrize("name", ["reset of the gate", "mobility", "gates by target"])
def test_trajectories_have_the_same_mean(name):
    walk, gate, _, mean = KNOWN[name]
    ends = np.array([path.times[-1] for path in jg.trajectories(walk, gate, 1500, 2)])
    assert agrees(ends.mean(), mean, ends.std() / np.sqrt(ends.size))


def test_a_batch_of_rates_and_its_gradient_in_float32():
    def mean(rates):
        return jg.solve(on_ring(reset=rates[0], reaction_rate=rates[1]), SLOW).mean()

    rates = np.array([[0.5, 0.4], [0.01, 30.0]])
    with jax.enable_x64(False):
        values, gradients = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(mean)))(rates))
    for row, value, gradient in zip(rates, values, gradients):
        assert_allclose(value, mean(row), 1e-4)
        assert_allclose(gradient @ row, slope(lambda x, row=row: mean(row * np.exp(x)), 0.0), 1e-3)


def test_one_sample_serves_every_rate():
    sampled = jg.sample_passage(on_ring(), 40_000, 3)
    for reset, kappa in ((0.5, 0.4), (0.05, 3.0)):
        time = jg.ReactionTime(sampled.with_reset(reset).with_reaction_rate(kappa), SLOW)
        assert agrees(
            time.mean(), jg.solve(on_ring(reset=reset, reaction_rate=kappa), SLOW).mean(), time.stderr()
        )
    with pytest.warns(jg.AccuracyWarning, match="quickest walkers"):
        jg.ReactionTime(sampled.with_reset(1e3).with_reaction_rate(1.0), SLOW).mean()


def test_a_passage_of_laws_takes_the_rates_too():
    """On two nodes every leg is one exponential wait."""
    wait = jg.Exponential(1.0)
    given = jg.Passage(first=wait, excursion=wait, dwell=wait).with_decay(0.02).with_reset(0.3)
    exact = jg.solve(jg.Walk(jg.chain(2), 1, 0, decay=0.02, reset=0.3), SLOW)
    assert_allclose(jg.ReactionTime(given, SLOW).laplace([0.0, 0.1]), exact.laplace([0.0, 0.1]), 1e-10)


def test_the_optimal_reset():
    passage = jg.solve_passage(on_line())
    best = optimize.minimize_scalar(
        lambda rate: float(jg.ReactionTime(passage.with_reset(rate), SLOW).mean()), (0.1, 0.4, 2), tol=1e-9
    )
    assert_allclose(
        [jg.optimal_reset(passage, SLOW), best.x, best.fun], [0.37185, 0.37185, 72.162940478], 2e-5
    )


def test_resetting_does_not_help_a_walker_that_starts_furthest_away():
    assert jg.optimal_reset(jg.solve_passage(on_ring(4)), SLOW) == 0


def test_the_fastest_of_several():
    time = jg.solve(on_ring(), SLOW)
    fastest = jg.Fastest(time, 5)
    t = np.geomspace(1e-4, 2e3, 4000)
    survival = np.asarray(time.survival(t)) ** 5
    assert_allclose(fastest.survival(t[::400]), survival[::400], 1e-9)
    assert_allclose(fastest.mean(), t[0] + integrate.simpson(survival * t, x=np.log(t)), 1e-6)
    assert_allclose(fastest.pdf(7.0), slope(fastest.cdf, 7.0), 1e-6)
    assert_allclose(fastest.cdf(fastest.quantile(0.3)), 0.3, 1e-6)
    least = jg.simulate(on_ring(), SLOW, 50_000, 4).times.reshape(-1, 5).min(axis=1)
    assert agrees(least.mean(), fastest.mean(), least.std() / 100)


def test_the_fastest_can_have_a_mean_that_one_alone_lacks():
    assert_allclose(jg.Fastest(jg.Pareto(0.6, 2.0), 4).mean(), 2.0 * 2.4 / 1.4, 1e-6)
    gradient = jax.jit(jax.grad(lambda rate: jg.Fastest(jg.Exponential(rate), 3).mean()))(2.0)
    assert_allclose(gradient, -1 / 12, 1e-5)


def test_simulation_takes_more_gates_than_the_theory():
    """From a star's hub, with frozen gates, a walker tries leaves until one of the open ones."""
    star = jg.Walk(jg.Network.from_edges([(0, leaf) for leaf in range(1, 41)]), 0, list(range(1, 41)))
    gates = jg.Gate.per_target(1e-9, 1e-9)
    with pytest.raises(jg.InputError, match="at most 5 gates"):
        jg.solve(star, gates).mean()
    opened = np.random.default_rng(0).binomial(40, 0.5, 10**6)
    run = jg.simulate(star, gates, 20_000)
    assert agrees(run.mean(), np.mean(2 * 40 / opened - 1), run.stderr())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"reset": -1.0}, "reset"),
        ({"reset": [1.0, 2.0]}, "one number"),
        ({"decay": [0.1, 0.2]}, "each of 8 nodes"),
        ({"decay": np.nan}, "decay"),
        ({"reaction_rate": -2.0}, "reaction_rate"),
        ({"reaction_rate": [1.0, 2.0]}, "each of 1 targets"),
        ({"mobility": {"open": 2.0}}, "not a state of the gate"),
        ({"mobility": {"reactive": -2.0}}, "mobility"),
        ({"mobility": MOBILITY, "waiting": jg.Gamma(2.0)}, "need exponential waits"),
        ({"network_in": {"reactive": jg.ring(9)}}, "same nodes"),
    ],
)
def test_a_bad_model_is_refused_with_the_cause(options, cause):
    for method in (jg.solve, jg.simulate, jg.trajectories):
        with pytest.raises(jg.InputError, match=cause):
            method(on_ring(**options), SLOW)


def test_a_rate_that_an_update_made_negative_is_refused():
    walk = jax.tree.map(lambda x: x - 0.2, on_ring(reset=0.1))
    with pytest.raises(jg.InputError, match="reset"):
        jg.solve(walk, SLOW).mean()


def test_a_saved_run_holds_the_model():
    walk = on_ring(reset=0.5, decay={2: 0.1}, reaction_rate=2.0, mobility=MOBILITY)
    jg.save_run(jg.simulate(walk, SLOW, 300), "run.npz")
    saved = jg.load_run("run.npz")
    assert (saved.model["reset"], saved.model["decay"][2], saved.model["reaction_rate"]) == (0.5, 0.1, 2.0)
    assert_allclose(jg.simulate(walk, SLOW, 600, resume=saved).times, jg.simulate(walk, SLOW, 600).times)
    with pytest.raises(jg.InputError, match="mobility"):
        jg.simulate(on_ring(reset=0.5, decay={2: 0.1}, reaction_rate=2.0), SLOW, 600, resume=saved)


def test_ungate_refuses_a_walk_that_resets():
    with pytest.raises(jg.InputError, match="resets"):
        jg.ungate(jg.solve(on_ring(reset=0.1), SLOW), jg.solve(on_ring(0, reset=0.1), SLOW))


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({"reset": 0.2, "reaction_rate": 0.7}, {"reset": 0.2, "reaction_rate": 0.7}),
        ({"decay": 0.01}, {"decay": 0.01}),
        ({"mobility.non-reactive": 3.0}, {"mobility": {"non-reactive": 3.0}}),
    ],
)
def test_each_rate_can_be_fitted(truth, options):
    run = jg.simulate(on_ring(**options), SLOW, 400_000, 5)
    result = jg.fit(on_ring(), run, gate=SLOW, free=list(truth))
    assert result.converged
    for name, value in truth.items():
        found, low, high = result.parameters[name]
        assert abs(found - value) < SIGMAS * (high - low) / 3.92 < 0.6 * value


def test_the_gate_of_one_target_can_be_fitted():
    walk = on_ring(2, [0, 4])
    run = jg.simulate(walk, jg.Gate.per_target([0.05, 0.2], 0.02), 400_000, 6)
    estimate = jg.fit(walk, run, gate=jg.Gate.per_target([0.05, 0.05], 0.02), free=["alpha:4"]).parameters[
        "alpha:4"
    ]
    assert agrees(estimate.value, 0.2, (estimate.high - estimate.low) / 3.92)
