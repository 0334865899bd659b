import jax
import karate
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import P_VALUE, SIGMAS, Chain, agrees, random_generator, random_weights, two_states
from random_models.generator import gate_of, walk_of
from random_models.reference import Model, Reference
from scipy import stats

import jaxgate as jg

WALKERS = 100_000


# The slow gate needs 5e5 hops a walker, so it has a test of its own.
@pytest.mark.first
@pytest.mark.parametrize(("alpha", "beta", "initial", "start", "mean"), karate.MEANS[:5] + karate.MEANS[6:])
def test_karate_means(alpha, beta, initial, start, mean):
    run = jg.simulate(karate.walk(start), jg.Gate(alpha, beta, initial), WALKERS, jax.random.key(0))
    assert agrees(run.mean(), mean, run.stderr())


def test_a_slow_gate_is_not_cut_short():
    run = jg.simulate(karate.walk(), jg.Gate(1e-6, 1e-6), 2000, 0)
    assert run.censored == 0
    assert agrees(run.mean(), 500041.919361, run.stderr())


@pytest.mark.deep
def test_karate_extensions():
    cases = [
        (karate.walk(waiting=jg.Gamma(3, 1)), karate.GATE, karate.MEAN_WITH_GAMMA_WAITS),
        (karate.walk(target=karate.TARGET_SET), karate.GATE, karate.MEAN_WITH_TARGET_SET),
        (karate.walk(), jg.Gate.from_rates(karate.THREE_STATES, [0], 0), karate.MEAN_WITH_THREE_STATES),
    ]
    for walk, gate, mean in cases:
        run = jg.simulate(walk, gate, WALKERS, 1)
        assert agrees(run.mean(), mean, run.stderr())
        time = jg.ReactionTime(jg.sample_passage(walk, WALKERS, 2), gate)
        assert agrees(time.mean(), mean, time.stderr())


@pytest.mark.first
@pytest.mark.parametrize("seed", range(8))
def test_distribution_on_random_networks(seed):
    weights, stages = random_weights(seed, sink=seed % 2), 1 + 2 * (seed // 4)
    alpha, beta, opened = np.random.default_rng(seed).uniform(0.1, 1, 3)
    rates = np.linspace(0.5, 2, 7)
    law = jg.Exponential(rates) if stages == 1 else jg.Gamma(stages, 1 / rates)
    walk = jg.Walk(jg.Network.from_adjacency(weights), 3, 0, law)
    run = jg.simulate(walk, jg.Gate(alpha, beta, opened), WALKERS, seed)
    chain = Chain(weights, 3, 0, two_states(alpha, beta), [opened, 1 - opened], rates, stages)
    assert chain.p_value(run.times) > P_VALUE
    assert agrees(run.mean_if_reacted(), chain.moment(), run.stderr_if_reacted())
    assert (run.lost > 0, run.mean() == np.inf) == (bool(seed % 2),) * 2


@pytest.mark.first
def test_the_distribution_test_rejects_swapped_rates():
    run = jg.simulate(karate.walk(), jg.Gate(0.5, 0.6), WALKERS, 0)
    assert Chain(karate.weights(), 33, 0, two_states(0.5, 0.6), [6 / 11, 5 / 11]).p_value(run.times) > P_VALUE
    assert Chain(karate.weights(), 33, 0, two_states(0.6, 0.5), [5 / 11, 6 / 11]).p_value(run.times) < P_VALUE


@pytest.mark.parametrize("seed", range(3))
def test_several_targets_and_states(seed):
    weights, initial = random_weights(seed, sink=seed % 2), [0.2, 0.3, 0.5]
    generator = random_generator(seed) if seed else [[-4, 4, 0], [0, -1, 1], [1, 0, -1]]
    start = np.random.default_rng(seed).dirichlet(np.ones(7))
    walk = jg.Walk(jg.Network.from_adjacency(weights), start, [0, 4])
    run = jg.simulate(walk, jg.Gate.from_rates(generator, [0], initial), WALKERS, seed)
    chain = Chain(weights, start, [0, 4], generator, initial)
    assert chain.p_value(run.times) > P_VALUE
    for share, expected in zip(run.splitting(), chain.splitting()):
        assert agrees(share, expected, np.sqrt(expected * (1 - expected) / WALKERS))


def test_event_by_event_paths_are_consistent_and_exact():
    weights = random_weights(1, sink=True)
    walk = jg.Walk(jg.Network.from_adjacency(weights), 3, 0, jg.Gamma(2, 1.0))
    paths = jg.trajectories(walk, jg.Gate(1.0, 0.5, "reactive"), 5000, 0)
    chain = Chain(weights, 3, 0, two_states(1, 0.5), [1, 0], stages=2)
    assert chain.p_value(np.array([path.time for path in paths])) > P_VALUE
    for path in paths[:100]:
        events = np.array(path.events[1:])
        assert np.all(weights[path.nodes[:-1], path.nodes[1:]][events == "hop"] > 0)
        assert np.array_equal(np.diff(path.states) != 0, events == "flip")
        assert (path.status == jg.Status.REACTED) == (path.nodes[-1] == 0 and path.reactive[-1])


class Uniform(jg.Law):
    def laplace(self, s):
        return -jax.numpy.expm1(-s) / s

    def sample(self, key, shape=()):
        return jax.random.uniform(key, shape)


@pytest.mark.deep
def test_a_mix_of_every_law_against_event_by_event_paths():
    laws = [jg.Deterministic(0.7), jg.Pareto(0.8, 0.1), jg.MittagLeffler(0.7), Uniform()]
    laws += [jg.Empirical([0.1, 0.2, 3.0]), jg.Gamma(0.3), jg.Exponential(2.0)]
    walk, gate = jg.Walk(jg.Network.from_adjacency(random_weights(2)), 3, 0, laws), jg.Gate(0.5, 0.5)
    slow = [path.time for path in jg.trajectories(walk, gate, 4000, 0, max_time=200)]
    fast = jg.simulate(walk, gate, 20_000, 0, max_time=200, lanes=64)
    assert stats.ks_2samp(slow, fast.times).pvalue > P_VALUE


@pytest.mark.parametrize("bias", [0.0, -0.3, 0.3])
def test_the_line_against_its_closed_form(bias):
    walk, gate = jg.Walk(jg.Line(bias), 2, 0), jg.Gate(1.0, 0.1, "reactive")
    run, times = jg.simulate(walk, gate, WALKERS, 0, max_time=1e7), np.geomspace(1, 1e6, 7)
    for t, p in zip(times, np.asarray(jg.ReactionTime(jg.solve_passage(walk), gate).cdf(times))):
        assert agrees(np.mean(run.times <= t), p, np.sqrt(p * (1 - p) / WALKERS))
    assert run.mean() == np.inf


def test_a_long_wait_does_not_swallow_what_follows():
    edges = jg.Network.from_edges([(0, 1), (1, 2), (2, 1)], directed=True)
    walk = jg.Walk(edges, 0, 2, jg.Exponential(1.0), waiting_at={0: jg.Deterministic(1e9)})
    later = jg.simulate(walk, jg.Gate(2.0, 0.3), 20_000, 0, lanes=64).times - 1e9
    chain = Chain([[0, 1], [1, 0]], 0, 1, two_states(2, 0.3), np.array([0.3, 2]) / 2.3)
    assert chain.p_value(later) > P_VALUE


def test_rare_branches_keep_their_probability():
    network = jg.Network.from_edges([(0, 0, 1.0), (0, 1, 3e-7)], directed=True)
    run = jg.simulate(jg.Walk(network, 0, 1), None, 1000, 0)
    assert agrees(run.mean(), 1 / 3e-7, run.stderr())


@pytest.mark.parametrize("per_node", [False, True])
def test_hybrid_means_gradients_and_distribution(per_node):
    waiting = jg.Exponential(np.ones(34) if per_node else 1.0)
    passage = jg.sample_passage(karate.walk(waiting=waiting), WALKERS, 3)
    for alpha, beta, initial, start, mean in karate.MEANS:
        time = jg.ReactionTime(passage, jg.Gate(alpha, beta, initial))
        assert start == 0 or agrees(time.mean(), mean, time.stderr())

    def gradient(time):
        def mean(rates):
            return jg.ReactionTime(time.passage, jg.Gate(rates[0], rates[1], "reactive")).mean()

        return jax.grad(mean)(np.array([2, 0.3]))

    time = jg.ReactionTime(passage, karate.GATE)
    assert np.all(np.abs(gradient(time) - np.array(karate.GRADIENT)) < SIGMAS * time.stderr(gradient))
    assert_allclose(time.survival([3, 30]), karate.SURVIVAL[1:3], atol=SIGMAS * 0.5 / np.sqrt(WALKERS))


@pytest.mark.deep
def test_hybrid_takes_a_new_dwell_and_law_and_gives_lambda_star():
    passage = jg.sample_passage(karate.walk(), WALKERS, 4)
    time = jg.ReactionTime(passage.with_dwell(jg.Exponential(9.0)), karate.GATE)
    chain = Chain(karate.weights(), 33, 0, two_states(2, 0.3), [1, 0], np.append(9.0, np.ones(33)))
    assert agrees(time.mean(), chain.moment(), time.stderr())
    time = jg.ReactionTime(passage.with_waiting(jg.Gamma(3, 1)), karate.GATE)
    assert agrees(time.mean(), karate.MEAN_WITH_GAMMA_WAITS, time.stderr())
    error = jg.ReactionTime(passage).stderr(lambda time: jg.lambda_star(time.passage))
    assert agrees(jg.lambda_star(passage), jg.lambda_star(karate.exact()), error)


def test_hybrid_error_bars_match_the_scatter():
    walk = karate.walk()
    times = [jg.ReactionTime(jg.sample_passage(walk, 4000, seed), karate.GATE) for seed in range(30)]
    scores = [(time.mean() - karate.MEAN) / time.stderr() for time in times]
    assert P_VALUE < stats.chi2.sf(np.sum(np.square(scores)), 30) < 1 - P_VALUE


def test_a_stiff_gate_opens_within_a_long_dwell():
    flips = np.array([[0, 1e3, 0], [2e5, 0, 1e5], [0, 1e-3, 0]])
    reference = Reference(
        Model(np.array([[0, 1e-3], [1.0, 0]]), None, np.eye(2)[0], (0,), flips, (0,), np.eye(3)[1])
    )
    run, edges = (
        jg.simulate(walk_of(reference.model), gate_of(reference.model), WALKERS),
        np.geomspace(1e-7, 1e4, 12),
    )
    expected = np.diff(reference.curves(edges)[2], prepend=0, append=1) * WALKERS
    counts = np.bincount(np.searchsorted(edges, run.times), minlength=13)
    assert np.all(np.abs(counts - expected) < 4.5 * np.sqrt(expected + 1))
