"""Tallies on the device, against exact arithmetic on the same walkers, and pools on small devices."""

from fractions import Fraction

import jax
import karate
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgate as jg
from jaxgate.engine import options, plan
from jaxgate.engine.loop import pool
from jaxgate.engine.runtime import readout
from jaxgate.results.summary import Outcomes, Summary
from jaxgate.results.tally import MOST_WALKERS
from jaxgate.simulation import stepped

pytestmark = pytest.mark.first

SIZE = 3000
TIMES = {
    "of every size": lambda random: np.append(10 ** random.uniform(-20, 34, SIZE - 2), [0, 1e35]),
    "nearly equal": lambda random: 3 + 1e-11 * random.normal(size=SIZE),
    "around a power of two": lambda random: 4 + 1e-9 * random.normal(size=SIZE),
    "equal": lambda random: np.full(SIZE, 0.1),
}


def results_of(times, how):
    high = times.astype(np.float32)
    words = np.stack([high.view(np.int32), (times - high).astype(np.float32).view(np.int32), how], axis=1)
    # What lies past the last walker must not count.
    return jax.device_put(np.pad(words.astype(np.int32), ((0, 4000 - times.size), (0, 0)), "edge"))


@pytest.mark.parametrize("share", [1, 0.7])
@pytest.mark.parametrize("name", TIMES)
def test_a_tally_loses_nothing(name, share):
    random = np.random.default_rng(0)
    times, how = TIMES[name](random), random.integers(-2, 3, SIZE)
    given = results_of(times, how), SIZE, 3, float(np.quantile(times, share))
    tally, walkers, expected = (
        readout.tally_of(readout.tallied(*given, False), SIZE, 3),
        readout.outcomes_of(given[0], Outcomes.empty(SIZE, 3), given[3]),
        Summary(3),
    )
    assert_allclose(walkers.times[how >= 0], np.minimum(times, given[3])[how >= 0], rtol=1e-14)
    expected.add(walkers)
    summary = tally.added_to(Summary(3))
    assert (summary.walkers, tally.over_budget) == (SIZE, walkers.over_budget(given[3]))
    assert_array_equal(summary.counts, expected.counts)
    assert_array_equal(summary.by_target, expected.by_target)
    assert_allclose(summary.sums, expected.sums, rtol=1e-13)
    for status, moments in enumerate(summary.moments):
        exact = list(map(Fraction, walkers.times[walkers.status == status]))
        mean = sum(exact) / len(exact)
        assert_allclose(moments.mean, float(mean), rtol=1e-15)
        # The mean within a bin is rounded to 2^-60 of the time.
        deviation = float(sum((x - mean) ** 2 for x in exact) / len(exact)) ** 0.5
        assert_allclose((moments.squares / moments.size) ** 0.5, deviation, 1e-14, 2.0**-60 * float(mean))


@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_a_tally_refuses_a_bad_time(bad):
    with pytest.raises(jg.InputError, match="negative or NaN"):
        readout.tally_of(readout.tallied(results_of(np.array([1, bad]), np.zeros(2)), 2, 3, 9.0, False), 2, 3)


def test_what_reaches_the_host_is_32_bits_wide_and_does_not_grow_with_the_walkers():
    def shapes(walkers):
        given = jax.ShapeDtypeStruct((walkers, 3), np.int32), np.int32(walkers), np.zeros(2, np.uint32)
        with pool.engine_settings():
            return jax.eval_shape(lambda *given: readout.device_sums(*given, 16, 2**12), *given)

    assert shapes(2**12) == shapes(MOST_WALKERS)
    assert {part.dtype.itemsize for part in shapes(2**12)} == {4}
    assert plan.accelerator_plan(2**40).chunk <= MOST_WALKERS


@pytest.mark.parametrize("asked", [{"walkers": 70_001, "max_time": 90}, {"rtol": 0.003}])
def test_tallied_runs_agree_with_kept_ones_however_they_are_divided(asked, monkeypatch):
    monkeypatch.setattr(stepped, "_FEW_WALKERS", 0)
    walk = karate.walk(target=[0, 5])
    kept = jg.simulate(walk, karate.GATE, **asked).record.summary
    first, second = (
        jg.simulate(walk, karate.GATE, keep_times=False, threads=threads, **asked).record.summary
        for threads in (1, 3)
    )
    assert (first.walkers, first.moments) == (kept.walkers, second.moments)
    assert_allclose(first.moments, kept.moments, rtol=1e-13)
    assert_array_equal(first.counts, kept.counts)
    assert_array_equal(first.by_target, kept.by_target)


def test_an_accelerator_holds_no_more_than_the_request_needs():
    whole = plan.accelerator_plan(80 * 2**30)
    fitted = [whole.fitted(walkers) for walkers in (64, 10**5, 10**6, whole.chunk)]
    assert [(one.pools[0], one.chunk) for one in fitted] == [
        (2**12, 2**12),
        (2**17, 2**17),
        (2**19, 2**21),
        (2**19, 2**23),
    ]
    assert plan.accelerator_plan(2**30).pools[0] < whole.pools[0]


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_a_device_that_runs_out_of_memory_gets_smaller_pools(monkeypatch, error):
    expected = jg.simulate(karate.walk(), karate.GATE, 9000).times
    call, room = pool.Worker._call, [512]  # noqa: SLF001

    def within_room(worker, chunk, state):
        if chunk.size > 64 and state.lanes.shape[1] > room[0]:
            raise error("RESOURCE_EXHAUSTED: Out of memory")
        return call(worker, chunk, state)

    monkeypatch.setattr(pool.Worker, "_call", within_room)
    monkeypatch.setattr(
        options, "plan_for", lambda *_: plan.cpu_plan()._replace(pools=(2048, 512), chunk=2**20)
    )
    assert_array_equal(jg.simulate(karate.walk(), karate.GATE, 9000).times, expected)
    room[0] = 64
    with pytest.raises(MemoryError, match="no room for even 512 lanes"):
        jg.simulate(karate.walk(), karate.GATE, 9000)
