import pickle
from concurrent import futures
from pathlib import Path

import jax
import karate
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from oracle import P_VALUE, agrees, random_weights
from scipy import stats

import jaxgate as jg
from jaxgate.engine import options, plan
from jaxgate.engine.engine_model import EngineModel
from jaxgate.engine.hops import alias, hop_table, hopping
from jaxgate.engine.loop import pool
from jaxgate.engine.numbers import bits
from jaxgate.engine.runtime import ensemble, scheduler
from jaxgate.model.process import lower


@pytest.mark.parametrize(
    ("counter", "key", "output"),
    [
        ((0, 0), (0, 0), (0x9D1C5EC6, 0x8BD50731)),
        ((2**32 - 1,) * 2, (2**32 - 1,) * 2, (0xFD36D048, 0x2D17272C)),
        ((0x243F6A88, 0x85A308D3), (0x13198A2E, 0x03707344), (0xBA3E4725, 0xF27D669E)),
    ],
)
def test_the_generator_gives_the_known_answers_of_random123(counter, key, output):
    key, counter = (tuple(np.array(words, np.uint32)[:, None]) for words in (key, counter))
    assert_array_equal(np.concatenate(jax.jit(bits.threefry)(key, counter)), output)


def random_rows(seed):
    random = np.random.default_rng(seed)
    weights = random.lognormal(sigma=3 * seed, size=(41, 70)) * (
        random.random((41, 70)) < random.random((41, 1))
    )
    weights[:, 0] += 1
    return weights / weights.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("seed", range(4))
def test_alias_tables_hold_the_probabilities(seed):
    chances = random_rows(seed)
    rows = alias.AliasRows.of(chances, np.arange(70)[None])
    for (threshold, below, above), expected in zip(rows.records.reshape(-1, 128, 3).swapaxes(1, 2), chances):
        share = threshold.view(np.float32).astype(float)
        assert_allclose(
            (np.bincount(below, share, 70) + np.bincount(above, 1 - share, 70)) / 128, expected, atol=1e-8
        )


@pytest.mark.parametrize("levels", range(1, 5))
def test_hop_tables_hold_each_probability_to_its_own_precision(levels):
    chances = random_rows(levels - 1)
    table, _ = hop_table.hop_table(hop_table.Steps(sp.csr_array(chances[-1:]), 0, 70), levels)

    def stops(place):
        if place < hopping.UNDECIDED:
            return np.eye(70)[hopping.stop_of(place)]
        if place < 0:
            entries = slice(*table.bounds[(place - hopping.UNDECIDED) // 2 :][:2] - [0, 1])
            return np.average(
                list(map(stops, table.outcomes[entries])), axis=0, weights=table.remainders[entries]
            )
        half = place & -place
        following, counts = np.unique(table.slots[place - half : place + half], return_counts=True)
        return np.average(list(map(stops, following)), axis=0, weights=counts)

    assert_allclose(stops(table.launches[0]), chances[-1], rtol=3e-7)


@pytest.mark.parametrize("rate", [pytest.param(1.0, marks=pytest.mark.optimised), np.linspace(1, 2, 34)])
def test_times_depend_on_the_key_alone(rate):
    walk = karate.walk(waiting=jg.Exponential(rate))
    times = jg.simulate(walk, karate.GATE, 9000, jax.random.key(5)).times
    assert times.dtype == np.float64
    assert_array_equal(times, jg.simulate(walk, karate.GATE, 9000, 5, lanes=64, threads=3).times)
    assert_array_equal(times[:2100], jg.simulate(walk, karate.GATE, 2100, 5, threads=1).times)
    few = jg.simulate(walk, karate.GATE, 2000, 5).times
    assert_array_equal(few[:100], jg.simulate(walk, karate.GATE, 100, 5, lanes=64).times)
    assert not np.any(times == jg.simulate(walk, karate.GATE, 9000, 6).times)


@pytest.fixture
def compiled(monkeypatch):
    """Gains an entry each time the engine compiles a pool."""
    calls, compile_work = [], pool.compiled_work
    monkeypatch.setattr(pool, "compiled_work", lambda *recipe: calls.append(1) or compile_work(*recipe))
    return calls


@pytest.mark.first
@pytest.mark.cpu
def test_new_rates_walkers_and_networks_do_not_compile(compiled):
    def run(nodes, gate, walkers):
        walk = jg.Walk(jg.Network.from_rates(random_weights(nodes, nodes)), 3, 0)
        return jg.simulate(walk, gate, walkers).record.settings.stream.split(":")[1]

    # A few walkers have a smaller program than many.
    schemes = {run(9, karate.GATE, 9000), run(9, karate.GATE, 50)}
    compiled.clear()
    schemes |= {run(12, jg.Gate(5e4, 7e4), 300), run(400, jg.Gate(0.1, 0.2), 100), run(30, None, 300_000)}
    assert (compiled, len(schemes) > 2) == ([], True)


@pytest.mark.first
def test_censored_walkers_are_kept_and_the_mean_is_a_bound():
    whole = jg.simulate(karate.walk(), karate.GATE, 9000, 0).times
    run = jg.simulate(karate.walk(), karate.GATE, 9000, 0, max_time=30)
    assert_array_equal(run.times, np.minimum(whole, 30))
    assert_array_equal(run.status == jg.Status.CENSORED, whole > 30)
    with pytest.warns(jg.AccuracyWarning, match="lower bound"):
        assert_allclose(run.mean(), np.minimum(whole, 30).mean())


@pytest.mark.optimised
def test_a_hopeless_run_ends_and_points_to_solve():
    uphill = jg.Network.from_adjacency(np.eye(60, k=1) + 9 * np.eye(60, k=-1))
    with pytest.warns(jg.AccuracyWarning, match="cannot finish.*solve"):
        run = jg.simulate(jg.Walk(uphill, 0, 59), None, 9000, 0)
    assert run.censored == 9000


@pytest.mark.first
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
    given = options.run_options(karate.walk(), 0, None, None, None)
    ready = ensemble.Ensemble(
        EngineModel(lower(karate.walk(), karate.GATE.kinetics), is_accelerator=given.plan.is_accelerator),
        given,
        9000,
    )
    source = scheduler.Scheduler(ready, np.ones(2, np.uint32))

    def times(begin, end):
        return np.concatenate([part.times for part in source.batches(begin, end, lambda _: None)])

    across = times(2**32 - 3000, 2**32 + 3000)
    assert_array_equal(across[3000:], times(2**32, 2**32 + 3000))
    assert not np.any(across[3000:] == times(0, 3000))
    assert agrees(across.mean(), karate.MEAN, across.std() / np.sqrt(6000))


def test_a_run_that_the_first_engine_left_half_done_resumes():
    earlier = jg.load_run(Path(__file__).parents[1] / "files" / "fixtures" / "unfinished-format-1.npz")
    walk = jg.Walk(
        jg.Network.from_rates(random_weights(1, sink=True)), 3, 0, waiting_at={2: jg.Empirical([1.0, 2.0])}
    )
    with pytest.warns(jg.AccuracyWarning, match="2048 walkers are kept.*independently"):
        run = jg.simulate(walk, karate.GATE, 6000, 7, resume=earlier)
    assert (earlier.complete, run.walkers) == (False, 6000)
    assert_array_equal(run.times[:2048], earlier.times)
    assert not np.isin(run.times[2048:][run.status[2048:] == 0], earlier.times).any()
    assert stats.ks_2samp(np.minimum(run.times[2048:], 1e9), np.minimum(earlier.times, 1e9)).pvalue > P_VALUE


@pytest.mark.cpu
def test_a_resumed_run_keeps_its_way_to_step():
    walk = jg.Walk(jg.lattice(40, 40), (5, 5), (0, 0))
    first = jg.simulate(walk, karate.GATE, 50)
    streams = [
        jg.simulate(walk, karate.GATE, 30_000, resume=earlier).record.settings.stream
        for earlier in (first, None)
    ]
    assert first.record.settings.stream == streams[0] != streams[1]


def test_cores_stay_within_the_quota_of_a_container(tmp_path):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "job" / "cpu.max").write_text("150000 100000\n")
    (tmp_path / "job" / "step" / "cpu.max").write_text("max 100000\n")
    (tmp_path / "membership").write_text("0::/job/step\n")
    assert plan.core_quotas(tmp_path, tmp_path / "membership") == [1.5]


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"walkers": 0}, "walkers"),
        ({"walkers": 2.5}, "whole number"),
        ({"key": -1}, "seed"),
        ({"max_time": np.nan}, "max_time"),
        ({"rtol": 2}, "rtol"),
        ({"max_time": True}, "true or false"),
        ({"max_time": [1, 2]}, "one plain number"),
        ({"keep_times": "no"}, "True or False"),
        ({"method": "fast"}, "method"),
        ({"method": "exact", "max_hops": 9}, "max_hops"),
        ({"device": "no-such-device"}, "finds no"),
    ],
)
def test_bad_arguments(given, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.simulate(karate.walk(), karate.GATE, **given)


def test_runs_and_passages_can_be_sent_to_other_processes():
    run, passage = pickle.loads(pickle.dumps((jg.simulate(karate.walk(), karate.GATE, 100), karate.exact())))
    assert (run.walkers, run.model["targets"].tolist()) == (100, [0])
    assert_allclose(jg.ReactionTime(passage, karate.GATE).mean(), karate.MEAN)


def test_threads_that_compile_at_once_get_the_same_walkers(compiled):
    def times(_):
        return jg.simulate(karate.walk(), karate.GATE, 2000, lanes=192).times

    jg.simulate(karate.walk(), karate.GATE, 10)
    compiled.clear()
    with futures.ThreadPoolExecutor(4) as executor:
        first, *others = executor.map(times, range(4))
    assert len(compiled) == 1
    assert_array_equal(others, [first] * 3)
