"""Each statistic of a censored sample warns where the censoring matters, and is right elsewhere."""

import functools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS, Chain, two_states

import jaxgate as jg

RATES = np.array([[0, 2.0, 0, 0], [0.5, 0, 1, 0], [0, 0.3, 0, 0.7], [0, 0, 1, 0]])
WALK = jg.Walk(jg.Network.from_rates(RATES), 0, 3)
GATE = jg.Gate(0.5, 0.5)
GATED = Chain(RATES, 0, 3, two_states(0.5, 0.5), [0.5, 0.5], RATES.sum(axis=1))
UNGATED = Chain(RATES, 0, 3, two_states(0, 1), [1, 0], RATES.sum(axis=1))
WALKERS = 20_000
HORIZON = 3.0


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


@functools.cache
def run():
    return jg.simulate(WALK, GATE, WALKERS, max_time=HORIZON, record=True)


@functools.cache
def passage():
    return jg.sample_passage(WALK, WALKERS, max_time=HORIZON)


LAWS = {
    "run": (run, GATED),
    "summary": (lambda: jg.simulate(WALK, GATE, WALKERS, max_time=HORIZON, keep_times=False), GATED),
    "measured": (lambda: jg.Empirical(run().times, censored=run().status == jg.Status.CENSORED), GATED),
    "hybrid": (lambda: jg.ReactionTime(passage(), GATE), GATED),
    "leg": (lambda: passage().first, UNGATED),
}


def assert_warns(ask, *arguments):
    with pytest.warns(jg.AccuracyWarning) as caught:
        jax.block_until_ready(ask(*arguments))
    assert any("censored" in str(one.message) for one in caught)


@pytest.mark.first
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("name", LAWS)
def test_a_transform_warns_only_where_late_times_count(name, transform):
    make, chain = LAWS[name]
    law = make()
    laplace = transform(law.laplace)
    error = np.sqrt(chain.laplace(10.0) / WALKERS)
    assert abs(laplace(5.0) - chain.laplace(5.0)) < SIGMAS * error
    assert_warns(laplace, 0.05)
    assert_warns(laplace, -0.05)
    assert_warns(transform(law.complement), 0.05)
    low, high = law.laplace_bounds(0.05)
    assert low < chain.laplace(0.05) < high


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("name", ["run", "summary", "measured"])
def test_a_curve_warns_only_past_the_horizon(name, transform):
    law = LAWS[name][0]()
    for curve in (law.cdf, law.survival, law.log_cdf, law.log_survival):
        transform(curve)(2.0)
        assert_warns(transform(curve), 3.5)
    early = GATED.cdf([2.0])[0]
    assert abs(transform(law.cdf)(2.0) - early) < SIGMAS * np.sqrt(early / WALKERS)
    assert_allclose(transform(law.quantile)(early), 2.0, rtol=0.05)
    assert_warns(transform(law.quantile), 0.9)


@pytest.mark.first
def test_a_run_knows_its_curves_at_the_horizon():
    assert_allclose(run().survival(HORIZON), run().censored / WALKERS, rtol=1e-6)
    assert run().histogram()[0].sum() == run().reacted
    assert run().moment(0) == 1
    with pytest.warns(jg.AccuracyWarning, match="hop budget"):
        stopped_early = jg.simulate(WALK, GATE, 2000, max_hops=4)
    assert_warns(stopped_early.histogram)


TOTALS = ["mean", "stderr", "mean_if_reacted", "reaction_probability", "splitting"]
OF_A_RUN = ["variance", "stderr_if_reacted", "occupancy", "occupancy_stderr", "flux", "flux_stderr"]


@pytest.mark.parametrize(
    ("name", "statistics"),
    [("run", TOTALS + OF_A_RUN), ("measured", TOTALS[:2]), ("hybrid", [*TOTALS, "lower_bound"])],
)
def test_a_statistic_of_whole_lives_warns_at_each_call(name, statistics):
    law = LAWS[name][0]()
    for statistic in 2 * statistics:
        assert_warns(getattr(law, statistic))


@pytest.mark.first
def test_losses_are_not_taken_for_censoring():
    law = jg.Empirical([1.0, 2.0, np.inf], censored=[0, 1, 0], counts=[10**5, 1, 10**5])
    assert_allclose(law.laplace(0.1), np.exp(-0.1) / 2, rtol=1e-4)
    assert law.mean() == np.inf
    assert_warns(law.tail)


def test_resets_decide_whether_a_censored_passage_serves():
    def times(rate):
        sampled = jg.ReactionTime(passage().with_reset(rate), GATE)
        return sampled, jg.ReactionTime(jg.solve_passage(WALK).with_reset(rate), GATE).laplace(0.05)

    sampled, want = times(0.2)
    assert_warns(sampled.laplace, 0.05)
    low, high = sampled.laplace_bounds(0.05)
    assert low < want < high
    sampled, want = times(5.0)
    assert abs(sampled.laplace(0.05) - want) < SIGMAS * sampled.stderr(lambda time: time.laplace(0.05))


def test_the_time_given_a_target_warns_and_has_bounds():
    walk = jg.Walk(jg.ring(8), 2, [0, 4])
    time = jg.ReactionTime(jg.sample_passage(walk, 5000, max_time=4.0), GATE)
    assert_warns(jax.eval_shape, lambda: time.given(0).laplace_bounds(0.05))
    with pytest.warns(jg.AccuracyWarning, match="censored"):
        low, high = time.given(0).laplace_bounds(0.05)
    assert low < jg.solve(walk, GATE).given(0).laplace(0.05) < high


def test_a_limit_on_the_hops_matters_before_their_mean_time():
    walk = jg.Walk(jg.ring(12), 6, 0)
    with pytest.warns(jg.AccuracyWarning, match="hop budget"):
        first = jg.sample_passage(walk, WALKERS, max_hops=30).first
    assert_warns(first.cdf, 29.0)
    want = jg.solve(walk).cdf(12.0)
    assert abs(first.cdf(12.0) - want) < SIGMAS * np.sqrt(want / WALKERS)
