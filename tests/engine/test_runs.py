import pickle

import jax
import karate
import numpy as np
import pytest
import scipy.sparse as sp
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from oracle import P_VALUE, Chain, agrees, two_states

import jaxgate as jg
from jaxgate.engine import alias, bits, plan, pool, request


def test_bits_are_those_of_jax():
    key, counter = np.array([7, 2**31 + 9], np.uint32), np.arange(64, dtype=np.uint32) * 67_108_859
    ours = bits.threefry((key[:1], key[1:]), (counter[:32], counter[32:]))
    assert_array_equal(np.concatenate(ours), threefry_2x32(key, counter))


@pytest.mark.parametrize("seed", range(5))
def test_alias_tables_hold_the_probabilities(seed):
    random = np.random.default_rng(seed)
    weights = random.lognormal(sigma=seed, size=(40, 70)) * (random.random((40, 70)) < random.random((40, 1)))
    weights[:, 0] += 1
    chances = weights / weights.sum(axis=1, keepdims=True)
    matrix = sp.csr_array(chances)
    table = alias.records(matrix, np.arange(70, dtype=np.uint32), np.zeros(40, np.uint32), False)
    for word, expected in zip(alias.row_words(matrix.indptr), chances):
        threshold, below, above, _ = table[word >> 5 :][: 1 << (word & 31)].T
        share = threshold / 2**32
        found = np.bincount(below, share, 70) + np.bincount(above, 1 - share, 70)
        assert_allclose(found / len(share), expected, atol=1e-9)


@pytest.mark.parametrize("rate", [1.0, np.linspace(1, 2, 34)])
def test_times_depend_on_the_key_alone(rate):
    walk = karate.walk(waiting=jg.Exponential(rate))
    times = jg.simulate(walk, karate.GATE, 9000, jax.random.key(5)).times
    assert times.dtype == np.float64
    assert_array_equal(times, jg.simulate(walk, karate.GATE, 9000, 5, lanes=64, threads=3).times)
    assert_array_equal(times[:100], jg.simulate(walk, karate.GATE, 100, 5, threads=1).times)
    assert not np.any(times == jg.simulate(walk, karate.GATE, 9000, 6).times)


def test_the_path_to_the_first_arrival_ignores_the_gate():
    free = jg.simulate(karate.walk(), None, 9000, 0).times
    gated = jg.simulate(karate.walk(), jg.Gate(1.0, 3.0), 9000, 0).times
    assert np.all(gated >= free)
    assert agrees(np.mean(gated == free), 0.75, np.sqrt(0.75 * 0.25 / 9000))


def test_new_rates_and_keys_do_not_compile():
    jg.simulate(karate.walk(), karate.GATE, 9000, 0)
    before = pool._compiled("cpu")._cache_size()
    jg.simulate(karate.walk(waiting=jg.Exponential(3.0)), jg.Gate(5.0, 7.0), 12_000, 1)
    assert pool._compiled("cpu")._cache_size() == before


def test_censored_walkers_are_kept_and_the_mean_is_a_bound():
    whole = jg.simulate(karate.walk(), karate.GATE, 9000, 0).times
    run = jg.simulate(karate.walk(), karate.GATE, 9000, 0, max_time=30)
    assert_array_equal(run.times, np.minimum(whole, 30))
    assert_array_equal(run.status == jg.Status.CENSORED, whole > 30)
    with pytest.warns(jg.AccuracyWarning, match="lower bound"):
        assert_allclose(run.mean(), np.minimum(whole, 30).mean())


def test_a_hopeless_run_ends_and_points_to_solve():
    uphill = jg.Network.from_adjacency(np.eye(60, k=1) + 9 * np.eye(60, k=-1))
    with pytest.warns(jg.AccuracyWarning, match="cannot finish.*solve"):
        run = jg.simulate(jg.Walk(uphill, 0, 59), None, 9000, 0)
    assert run.censored == 9000


def test_streamed_summaries_equal_those_of_kept_times():
    kept = jg.simulate(karate.walk(), karate.GATE, 150_000, 0)
    streamed = jg.simulate(karate.walk(), karate.GATE, 150_000, 0, keep_times=False)
    assert (streamed.mean(), streamed.stderr()) == (kept.mean(), kept.stderr())
    assert_allclose(streamed.variance(), kept.times.var(ddof=1))
    counts, edges = streamed.histogram()
    assert_array_equal(counts, np.histogram(kept.times, edges)[0])
    assert_allclose(streamed.laplace(0.05), np.exp(-0.05 * kept.times).mean(), rtol=1e-5)
    with pytest.raises(jg.InputError, match="keep_times"):
        _ = streamed.times


def test_rtol_stops_at_a_prefix_of_the_walkers():
    run = jg.simulate(karate.walk(), karate.GATE, rtol=0.003)
    assert 0.0015 < run.stderr() / run.mean() <= 0.003
    assert_array_equal(run.times, jg.simulate(karate.walk(), karate.GATE, run.walkers).times)


def test_walkers_past_two_to_the_32_are_new_ones():
    job, key = (
        request.Request(karate.walk(), 0, None, None, None).job(karate.GATE, 9000),
        np.ones(2, np.uint32),
    )

    def times(begin, end):
        return np.concatenate([part.times for part in job.outcomes(key, begin, end, lambda _: None)])

    across = times(2**32 - 3000, 2**32 + 3000)
    assert_array_equal(across[3000:], times(2**32, 2**32 + 3000))
    assert not np.any(across[3000:] == times(0, 3000))
    assert agrees(across.mean(), karate.MEAN, across.std() / np.sqrt(6000))


@pytest.mark.parametrize("rate", [1.0, np.linspace(1, 2, 34)])
def test_the_accelerator_plan_gives_the_same_distribution(rate, monkeypatch):
    monkeypatch.setattr(
        plan, "cpu_plan", lambda devices: plan.accelerator_plan()._replace(chunk=2**15, unroll=4)
    )
    run = jg.simulate(karate.walk(waiting=jg.Exponential(rate)), karate.GATE, 20_000, 0, lanes=256)
    assert Chain(karate.weights(), 33, 0, two_states(2, 0.3), [1, 0], rate).p_value(run.times) > P_VALUE


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"walkers": 0}, "walkers"),
        ({"walkers": 2.5}, "whole number"),
        ({"key": -1}, "seed"),
        ({"max_time": np.nan}, "max_time"),
        ({"rtol": 2}, "rtol"),
        ({"device": "no-such-device"}, "finds no"),
    ],
)
def test_bad_arguments(options, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.simulate(karate.walk(), karate.GATE, **options)


def test_runs_and_passages_can_be_sent_to_other_processes():
    run, passage = pickle.loads(pickle.dumps((jg.simulate(karate.walk(), karate.GATE, 100), karate.exact())))
    assert (run.walkers, run.model["targets"].tolist()) == (100, [0])
    assert_allclose(jg.ReactionTime(passage, karate.GATE).mean(), karate.MEAN)
