import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import P_VALUE, SIGMAS, Chain, random_weights, slope, two_states
from scipy import optimize, stats

import jaxgate as jg

# The walk is quicker than the gate, so that the data show both of its rates.
WEIGHTS, ALPHA, BETA = random_weights(0) + 1, 0.05, 0.02
TRUTH = {"alpha": ALPHA, "beta": BETA}


def walk(start=3, weights=WEIGHTS, rate=1.0, **options):
    return jg.Walk(jg.Network.from_adjacency(weights), start, 0, jg.Exponential(rate), **options)


@functools.cache
def passage(start=3, rate=1.0):
    return jg.solve_passage(walk(start, rate=rate))


@functools.cache
def times(start=3):
    return np.array([path.time for path in jg.trajectories(walk(start), jg.Gate(ALPHA, BETA), 4000, start)])


def chain(alpha=ALPHA, beta=BETA, start=3, weights=WEIGHTS):
    return Chain(weights, start, 0, two_states(alpha, beta), np.array([beta, alpha]) / (alpha + beta))


def assert_recovers(result, truth=TRUTH):
    assert result.converged
    assert result.goodness.p_value > P_VALUE
    for name, true in truth.items():
        value, low, high = result.parameters[name]
        assert 0 < low < value < high < 4 * low
        assert abs(np.log(value / true)) < SIGMAS / 1.96 * abs(
            np.log((low if true < value else high) / value)
        )


def observations(kind):
    t, stops = times(), np.random.default_rng(0).exponential(80, 4000)
    frames, counts = np.unique(np.ceil(t / 2) * 2, return_counts=True)
    return {
        "plain": lambda: jg.Measurements(t),
        "censored": lambda: jg.Measurements(np.minimum(t, stops), censored=stops < t),
        "limited": lambda: jg.Measurements(t, max_time=50),
        "dead time": lambda: jg.Measurements(t[t > 3], dead_time=3),
        "frames": lambda: jg.Measurements(np.floor(t / 2) * 2, frame=2, frame_start=True),
        "counts": lambda: jg.Measurements(frames, counts=counts, frame=2, dead_time=2, max_time=80),
    }[kind]()


@pytest.mark.first
@pytest.mark.parametrize("kind", ["plain", "censored", "limited", "dead time", "frames", "counts"])
def test_rates_are_recovered(kind):
    result = jg.fit(passage(), observations(kind))
    assert_recovers(result)
    assert result.ungated.aic > result.aic + 100


def test_log_likelihood_matches_the_full_chain():
    t, full = times()[:300], chain()
    time, stopped, late = jg.ReactionTime(passage(), jg.Gate(ALPHA, BETA)), np.arange(300) % 3 == 0, t[t > 3]
    ends = np.ceil(t / 2) * 2
    cases = [
        (jg.Measurements(t), full.pdf(t)),
        (jg.Measurements(t, censored=stopped), np.where(stopped, full.still_to_react(t), full.pdf(t))),
        (jg.Measurements(late, dead_time=3), full.pdf(late) / full.still_to_react([3])),
        (jg.Measurements(t, frame=2), full.cdf(ends) - full.cdf(ends - 2)),
    ]
    for data, chances in cases:
        assert abs(jg.log_likelihood(time, data) - np.log(chances).sum()) < 1e-7 * len(data)


@pytest.mark.deep
def test_log_likelihood_is_a_jax_function_of_rates_and_of_times():
    t = times()[:60]

    def ours(beta, data=t):
        return jg.log_likelihood(jg.ReactionTime(passage(), jg.Gate(ALPHA, beta)), data)

    def theirs(beta):
        return np.log(chain(beta=beta).pdf(t)).sum()

    assert_allclose(jax.jit(jax.grad(ours))(BETA), slope(theirs, BETA, 1e-6), rtol=1e-5)
    assert_allclose(jax.jit(ours)(BETA, t), theirs(BETA), rtol=1e-8)


def test_intervals_are_where_the_chains_profile_falls_by_the_quantile():
    frames, counts = np.unique(np.ceil(times() / 5) * 5, return_counts=True)
    result = jg.fit(passage(), frames, counts=counts, frame=5)

    def cost(alpha, beta):
        return -counts @ np.log(chain(alpha, beta).cdf(frames) - chain(alpha, beta).cdf(frames - 5))

    assert_allclose(-cost(result.gate.alpha, result.gate.beta), result.log_likelihood, rtol=1e-8)
    for end in result.parameters["alpha"][1:]:
        best = optimize.minimize_scalar(
            functools.partial(cost, end), bounds=(0.01, 0.04), options={"xatol": 1e-6}
        )
        assert_allclose(2 * (best.fun + result.log_likelihood), stats.chi2.ppf(0.95, 1), rtol=0.01)
    _, low, high = result.parameters["beta"]
    assert_allclose(1.96 * np.sqrt(result.covariance[1, 1]), (high - low) / 2, rtol=0.02)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_unit_of_time_does_not_matter(unit):
    plain, scaled = jg.fit(passage(), times()), jg.fit(passage(rate=1 / unit), times() * unit)
    for name in TRUTH:
        assert_allclose(np.array(scaled.parameters[name]) * unit, plain.parameters[name], rtol=1e-3)


def test_a_global_fit_is_tighter_and_takes_an_atom_at_zero():
    both = jg.fit([passage(), passage(0)], [times(), times(0)])
    assert_recovers(both)
    assert np.all(np.diag(both.covariance) < np.diag(jg.fit(passage(), times()).covariance))


def test_the_walks_own_rates_can_be_free_in_any_unit():
    run = jg.simulate(walk(rate=2e6, waiting_at={0: jg.Exponential(3e5)}), jg.Gate(2e5, 5e4), 100_000, 0)
    result = jg.fit(passage(), run, free=["gamma", "rate"], fixed={"alpha": 2e5, "beta": 5e4})
    assert_recovers(result, {"gamma": 3e5, "waiting.rate": 2e6})


def test_only_the_walkers_that_reacted_may_be_given():
    weights = random_weights(1, sink=True)
    run = jg.simulate(walk(weights=weights), jg.Gate(ALPHA, BETA), 200_000, 0)
    leaky = jg.solve_passage(walk(weights=weights))
    assert_recovers(jg.fit(leaky, run))
    t = run.times[run.status == jg.Status.REACTED][:100]
    expected = np.log(chain(weights=weights).pdf(t) / chain(weights=weights).probability()).sum()
    assert_allclose(jg.log_likelihood(jg.ReactionTime(leaky, jg.Gate(ALPHA, BETA)), t), expected, rtol=1e-7)


def test_a_walker_that_starts_on_a_sink_only_waits_for_the_gate():
    stuck = jg.solve_passage(jg.Walk(jg.Network.from_rates([[0, 1.0], [0, 0]]), 1, 1))
    waits = np.random.default_rng(1).exponential(3, 2000)
    result = jg.fit(stuck, waits, initial="non-reactive", free=["beta"], fixed={"alpha": 1.0})
    assert_allclose(result.parameters["beta"].value, 1 / waits.mean(), rtol=1e-4)


def test_a_fast_gate_leaves_the_interval_open():
    result = jg.fit(passage(), jg.simulate(walk(), jg.Gate(500.0, 0.5), 3000, 0).times)
    assert result.parameters["alpha"].high == np.inf == result.covariance[0, 0]
    assert "open" in str(result)


def test_ungated_data_do_not_call_for_a_gate():
    result = jg.fit(passage(), jg.simulate(walk(), None, 3000, 0).times)
    assert result.parameters["alpha"].low == 0
    assert any("do not call for a gate" in note for note in result.notes)


def test_a_far_outlier_is_finite_and_fails_the_test_of_fit():
    result = jg.fit(passage(), np.append(times(), 1e9))
    assert np.isfinite(result.log_likelihood)
    assert result.goodness.p_value < P_VALUE


@pytest.mark.first
def test_a_fit_that_stops_early_says_so(monkeypatch):
    monkeypatch.setattr("jaxgate.inference.search.maximise", lambda surface, point, *_: point)
    with pytest.warns(jg.AccuracyWarning, match="did not converge"):
        assert not jg.fit(passage(), times()).converged


@pytest.mark.deep
def test_sampling_error_widens_the_intervals():
    data = jg.simulate(walk(), jg.Gate(ALPHA, BETA), 50_000, 0).times
    sampled, exact = jg.fit(jg.sample_passage(walk(), 1000, 1), data), jg.fit(passage(), data)
    assert_recovers(sampled)
    assert sampled.covariance[0, 0] > 2 * exact.covariance[0, 0]


@pytest.mark.deep
def test_aic_prefers_the_gate_that_made_the_data():
    gate = jg.Gate.from_rates([[-1, 1, 0], [0.5, -0.55, 0.05], [0, 0.005, -0.005]], [0], 0, states="abc")
    data = jg.simulate(walk(), gate, 30_000, 0).times
    start = jg.Gate.from_rates([[-1, 1, 0], [0.5, -1.5, 1], [0, 1, -1]], [0], 0, states="abc")
    three = jg.fit(passage(), data, gate=start, free=["b->c", "c->b"])
    assert_recovers(three, {"b->c": 0.05, "c->b": 0.005})
    assert three.aic < jg.fit(passage(), data).aic - 100


def test_means_by_weighted_least_squares():
    starts, factors = [3, 3, 3, 5, 5, 5], np.array([0.3, 1, 10] * 2)
    means = np.array(
        [chain(beta=BETA * factor, start=start).moment() for start, factor in zip(starts, factors)]
    )
    noisy = means * (1 + 0.005 * np.random.default_rng(0).normal(size=6))
    result = jg.fit_means(list(map(passage, starts)), noisy, 0.005 * means, factors={"beta": factors})
    assert_recovers(result)
    assert result.gate.beta == result.parameters["beta"].value


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        ([], {}, "empty"),
        ([1.0, -1.0], {}, "Row 2"),
        ([1.0, 2.0, np.nan], {}, "Row 3"),
        ([1.0, 0.0], {}, "Row 2.*cannot give"),
        ([0.0, 1.0], {"frame": 1}, "frame-start"),
        ([1.0], {"censored": [True]}, "no reaction"),
        ([1.0], {"free": ["beta"]}, "alpha is neither"),
        ([1.0], {"free": ["alfa"]}, "'alpha'"),
    ],
)
def test_bad_input(data, options, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.fit(passage(), data, **options)
