"""What an accelerator needs, shown on any device: flags as data, long sums, and little to send."""

import jax
import jax.numpy as jnp
import jaxlib.version
import karate
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import P_VALUE, Chain, agrees, random_weights, two_states

import jaxgate as jg
from jaxgate.engine import recorder
from jaxgate.engine.choose import Method
from jaxgate.engine.engine_model import EngineModel
from jaxgate.engine.numbers import sums
from jaxgate.engine.plan import accelerator_plan
from jaxgate.engine.steppers.hops import Hops
from jaxgate.engine.tables import TableBuilder
from jaxgate.model.process import lower
from jaxgate.tracing.arrays import summed_by
from jaxgate.tracing.signals import exploring

FORK = jg.Network.from_adjacency([[0, 0, 0], [0.9, 0, 0.1], [0, 0, 0]])


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def on_ring(weight=1.0, shape=1.0, reset=0.1, alpha=1.0):
    weights = jnp.ones(16).at[3].set(weight)
    return jg.Walk(jg.ring(8).with_weights(weights), 4, 0, jg.Gamma(shape), reset=reset), jg.Gate(alpha, 1.0)


def test_any_bad_value_gives_nan_and_starts_no_walker():
    def results(values):
        run = jg.simulate(*on_ring(*values), 64)
        statistics = run.mean(), run.cdf(3.0), run.splitting()[0], jg.solve(*on_ring(*values)).mean()
        return jnp.stack(statistics), run.censored

    @jax.jit
    @exploring()
    def with_slopes(values):
        return *results(values), jax.jacrev(lambda values: results(values)[0][np.array([0, 3])])(values)

    good = np.array([1.0, 2.0, 0.1, 1.0], np.float32)
    statistics, censored, slopes = with_slopes(good)
    assert (np.isfinite(statistics).all(), np.isfinite(slopes).all(), censored) == (True, True, 0)
    for bad in (-0.5, np.nan, np.inf):
        for place in range(4):
            statistics, censored, slopes = with_slopes(np.where(np.arange(4) == place, bad, good))
            assert (np.isnan(statistics).all(), np.isnan(slopes).all(), censored) == (True, True, 64)


@pytest.mark.first
def test_the_host_solves_nothing_for_an_invalid_model():
    def mean(weight):
        return jg.solve(jg.Walk(jg.ring(1100).with_weights(jnp.ones(2200).at[3].set(weight)), 4, 0)).mean()

    flagged = jax.jit(jg.with_doubt(mean))
    assert_allclose(flagged(1.0), [4 * 1096, False], rtol=1e-4)
    assert_allclose(flagged(-1.0), [np.nan, True])


def limited_mean(beta):
    return jg.simulate(jg.Walk(jg.ring(4), 2, 0), jg.Gate(1.0, beta), 64, max_time=500.0).mean()


def test_a_doubt_is_a_flag_for_each_member_of_a_batch():
    _, flags = jax.jit(jax.vmap(jg.with_doubt(limited_mean)))(jnp.array([1.0, 1e-4, 2.0]))
    assert flags.tolist() == [False, True, False]


def test_a_doubt_leaves_a_gradient_a_loop_and_a_function_that_was_compiled_before():
    inner = jax.jit(limited_mean)
    value = inner(1.0)

    def total(beta):
        return jax.lax.map(inner, jnp.stack([1.0, beta])).sum()

    step = jax.jit(jg.with_doubt(jax.value_and_grad(total)))
    (twice, slope), is_doubtful = step(1.0)
    assert (twice, is_doubtful, slope < 0) == (2 * value, False, True)
    assert step(1e-4)[1]
    assert "callback" not in step.lower(1.0).as_text()
    assert jax.jit(jax.grad(jg.with_doubt(inner), has_aux=True))(1e-4)[1]


@pytest.mark.first
def test_a_doubt_that_is_known_while_tracing_is_a_flag_every_time():
    passage = jg.sample_passage(jg.Walk(jg.ring(8), 4, 0), 200, max_time=5.0)
    inner = jax.jit(lambda beta: jg.ReactionTime(passage, jg.Gate(1.0, beta)).mean())
    assert [bool(jax.jit(jg.with_doubt(inner))(1.0)[1]) for _ in range(2)] == [True, True]


@pytest.mark.optimised
@pytest.mark.parametrize("is_traced", [False, True])
def test_a_sum_by_place_keeps_its_digits_past_two_to_the_24(is_traced):
    places = (np.arange(20_000_000) % 10 == 0).astype(np.int32)
    add = jax.jit(
        lambda given, term: summed_by(given if is_traced else places, jnp.full(places.size, term), 2)
    )
    assert_allclose(add(places, 0.1), [1.8e6, 2e5], rtol=1e-4)


@pytest.mark.optimised
def test_a_gradient_keeps_its_digits_with_many_lanes():
    """With one hop the estimate is exactly p (1 - p) / weight, for the sampled share p."""
    walkers = 3_000_000

    def share(weights):
        return jg.simulate(
            jg.Walk(FORK.with_weights(weights), 1, [0, 2]), None, walkers, lanes=2**15
        ).splitting()[0]

    sampled, slopes = jax.jit(jax.value_and_grad(share))(jnp.array([0.9, 0.1]))
    assert abs(sampled - 0.9) < 4 * np.sqrt(0.09 / walkers)
    assert_allclose(slopes, sampled * (1 - sampled) / np.array([0.9, -0.1]), rtol=2e-4)


@pytest.mark.optimised
def test_equal_waits_add_up_in_a_recorded_run():
    rattle = jg.Network.from_adjacency([[0, 1, 0], [1, 0, 1e-4], [0, 0, 0]])
    run = jg.simulate(jg.Walk(rattle, 0, 2, jg.Deterministic(0.1)), None, 2000, record=True)
    assert_allclose([run.occupancy().sum(), 0.1 * run.flux().sum()], run.mean(), rtol=1e-4)


def test_a_large_networks_layout_of_counts_records_the_same(monkeypatch):
    def recorded():
        walk = karate.walk(target=[0, 5], reset=0.05)
        return jg.simulate(walk, karate.GATE, 1500, record=True).recording().traffic

    by_move = recorded()
    monkeypatch.setattr(recorder, "_MOST_RECORDS", 0)
    by_node = recorded()
    assert_array_equal(by_node.hops, by_move.hops)
    assert_allclose(by_node.time, by_move.time, rtol=1e-5)


@pytest.mark.first
def test_a_count_of_hops_passes_two_to_the_32():
    counted = recorder.Recorder(None, 1, 1, 1, 1, 1).nothing(jnp.zeros)
    for _ in range(5):
        counted = counted._replace(hops=counted.hops + np.uint32(2**31 - 1)).carried()
    assert int(counted.hops[0]) + (int(counted.overflows[0]) << 31) == 5 * (2**31 - 1)


def test_a_total_keeps_what_one_float_would_swallow():
    terms = np.tile(np.array([1e8, 1, -1e8, -0.25], np.float32), 100)
    zero = jnp.float32(0)
    add = jax.jit(
        lambda terms: jax.lax.scan(lambda total, x: (total.plus(x), None), sums.Total(zero, zero), terms)
    )
    assert_array_equal(sum(add(terms)[0]), 75)


def test_a_small_model_sends_an_accelerator_less_than_a_mebibyte():
    walk = karate.walk(waiting=jg.Exponential(np.linspace(1, 2, 34)), decay=np.linspace(0, 0.1, 34))
    plan = accelerator_plan()
    model = EngineModel(lower(walk, karate.GATE.kinetics), is_accelerator=True)
    tables = TableBuilder(model, plan).tables(Method(Hops(model), 1, 2, 8))
    assert sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(tables)) < 2**20


def test_an_old_jaxlib_on_a_gpu_is_told_of(monkeypatch):
    warn = sums.warn_of_slow_scatter.__wrapped__
    monkeypatch.setattr(jaxlib.version, "__version__", "0.11.1")
    warn("gpu")
    monkeypatch.setattr(jaxlib.version, "__version__", "0.10.2")
    warn("cpu")
    with pytest.warns(RuntimeWarning, match="0.11.1 or later"):
        warn("gpu")


@pytest.fixture
def as_accelerator(monkeypatch):
    shaped = accelerator_plan()._replace(pools=(4096,), chunk=2**15)
    return lambda: monkeypatch.setattr("jaxgate.engine.options.plan_for", lambda *_: shaped)


@pytest.mark.parametrize("scheme", ["hops", "product chain"])
def test_the_accelerator_plan_is_exact(scheme, as_accelerator):
    as_accelerator()
    weights = random_weights(1, sink=True)
    walk = jg.Walk(jg.Network.from_rates(weights), 3, [0, 4])
    run = jg.simulate(walk, jg.Gate(0.7, 0.4, "non-reactive"), 20_000, scheme=scheme)
    chain = Chain(weights, 3, [0, 4], two_states(0.7, 0.4), [0, 1], weights.sum(axis=1))
    assert chain.p_value(run.times) > P_VALUE


def test_an_accelerator_refuses_rate_classes(as_accelerator):
    as_accelerator()
    with pytest.raises(jg.InputError, match="needs a CPU"):
        jg.simulate(karate.walk(), scheme="rate classes")


@pytest.mark.parametrize("accelerator", [False, True])
def test_a_budget_of_hops_is_the_same_under_every_plan(accelerator, as_accelerator):
    if accelerator:
        as_accelerator()
    walk = jg.Walk(jg.ring(12), 6, 0, jg.Deterministic(1.0))
    with pytest.warns(jg.AccuracyWarning, match="hop budget"):
        run = jg.simulate(walk, None, 20_000, max_hops=21)
    survives = np.linalg.matrix_power(jg.ring(12).adjacency().toarray()[1:, 1:] / 2, 21)[5].sum()
    assert_array_equal(run.times[run.status == jg.Status.CENSORED], 21)
    assert agrees(run.censored / 20_000, survives, np.sqrt(survives * (1 - survives) / 20_000))
