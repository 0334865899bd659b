"""Occupancy, flux, pathways, and the time given the target."""

import itertools

import jax
import karate
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import SIGMAS, agrees, random_weights, slope

import jaxgate as jg

SLOW = jg.Gate(0.05, 0.02)
RING = jg.Walk(jg.ring(8), 3, 0)
OCCUPANCY = 7.2733290032 + np.array([0, 1.25, 2.5, 3.75, 3, 2.25, 1.5, 0.75])


def as_matrix(network, flux):
    matrix = np.zeros((network.nodes,) * 2)
    matrix[tuple(np.array(network.edge_labels()).T)] = flux
    return matrix


def test_known_values():
    time = jg.solve(RING, SLOW)
    flux = as_matrix(RING.network, time.flux())
    assert_allclose(time.occupancy(), OCCUPANCY, 1e-9)
    assert_allclose([flux[1, 0], flux[0, 1]], [4.2616645016, 3.6366645016], 1e-9)
    paths = jg.solve(RING).pathways(5)
    assert [path.nodes for path in paths] == [(3, 2, 1, 0), (3, 4, 5, 6, 7, 0)]
    assert_allclose([path.share for path in paths], [5 / 8, 3 / 8])


@pytest.mark.parametrize("waiting", [jg.Exponential(2.0), jg.Pareto(2.5)])
def test_walkers_are_conserved_at_every_node(waiting):
    network = jg.Network.from_adjacency(random_weights(1, sink=True))
    time = jg.solve(jg.Walk(network, {1: 0.3, 3: 0.7}, [0, 4], waiting), SLOW)
    flux = as_matrix(network, time.flux())
    supply = np.zeros(7)
    supply[[1, 3]] = 0.3, 0.7
    supply[[0, 4]] -= np.asarray(time.splitting())
    supply[6] = time.reaction_probability() - 1
    assert_allclose(flux.sum(axis=1) - flux.sum(axis=0), supply, atol=1e-9)
    assert_allclose(
        np.asarray(time.occupancy())[[1, 2, 3, 5]], flux.sum(axis=1)[[1, 2, 3, 5]] * waiting.mean()
    )


def test_the_ungated_net_flux_is_that_of_transition_path_theory():
    weights = karate.weights()
    laplacian = np.diag(weights.sum(axis=1)) - weights
    committor = np.concatenate([[1], np.linalg.solve(laplacian[1:33, 1:33], weights[1:33, 0]), [0]])
    current = weights * (committor[None] - committor[:, None])
    time = jg.solve(karate.walk())
    net = as_matrix(karate.network(), time.flux(net=True))
    assert_allclose(net, current / current[33].sum(), atol=1e-12)
    paths = time.pathways(500)
    assert_allclose(sum(path.share for path in paths), 1)
    carried = np.zeros_like(net)
    for nodes, share in paths:
        carried[nodes[:-1], nodes[1:]] += share
    assert_allclose(carried, np.maximum(net, 0), atol=1e-9)
    assert all(one.share >= other.share - 1e-12 for one, other in itertools.pairwise(paths))


def test_a_deep_well_keeps_the_digits_of_the_net_flux():
    """Walkers cross the well's inner edges 1e20 times."""
    energies = np.array([0, 1.0, 0.3, 0.7, 45, 47, 30])
    pairs = [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (3, 4), (2, 5), (4, 6), (5, 6)]
    with mpmath.workdps(80):
        rates = mpmath.zeros(7)
        for one, other in [*pairs, *(pair[::-1] for pair in pairs)]:
            rates[one, other] = mpmath.exp(
                mpmath.mpf(energies[one]) - max(energies[one], energies[other]) - 1
            )
        leaving = mpmath.diag([sum(rates[node, :]) for node in range(7)])
        spent = [*((leaving - rates)[:6, :6] ** -1)[0, :], 0]
        net = [[float(spent[i] * rates[i, j] - spent[j] * rates[j, i]) for j in range(7)] for i in range(7)]
    network = jg.Network.from_rates(np.array(rates.tolist(), float))
    time = jg.solve(jg.Walk(network, 0, 6))
    assert_allclose(time.occupancy(), np.array(spent, float), 1e-10)
    assert_allclose(as_matrix(network, time.flux(net=True)), net, 1e-6, 1e-9)
    # With detailed balance and one start, the tries that fail carry no net flux.
    assert_allclose(as_matrix(network, time.flux(net=True, reactive=True)), net, 1e-6, 1e-9)


def test_occupancy_and_flux_can_be_differentiated():
    def summary(x):
        network = RING.network.with_weights(jax.numpy.exp(x * np.arange(16) / 16))
        time = jg.solve(jg.Walk(network, 3, [0, 5]), jg.Gate(0.05 + x, 0.02))
        return time.occupancy()[2] + time.flux(net=True)[4] + time.given(5).occupancy()[4]

    with jax.enable_x64(False):
        found = float(jax.jit(jax.grad(summary))(0.1))
    assert_allclose(found, slope(summary, 0.1), 1e-3)


@pytest.mark.first
def test_the_time_given_the_target():
    walk = jg.Walk(jg.ring(8), 1, [0, 4], decay=0.01)
    time = jg.solve(walk, SLOW)
    run = jg.simulate(walk, SLOW, 40_000)
    laws = [time.given(target) for target in (0, 4)]
    assert_allclose(sum(share * law.pdf(3.0) for share, law in zip(time.splitting(), laws)), time.pdf(3.0))
    assert_allclose(laws[1].occupancy().sum(), laws[1].mean())
    assert agrees(run.given(4).mean(), laws[1].mean(), run.given(4).stderr())
    assert_array_equal(run.given(4).times, run.times[run.reacted_at == 1])
    with pytest.raises(jg.InputError, match="target"):
        time.given(2)


@pytest.mark.first
def test_the_variance_from_every_start():
    nodes = jg.solve_nodes(RING, SLOW)
    assert_allclose(
        nodes.variance, [jg.solve(jg.Walk(jg.ring(8), node, 0), SLOW).variance() for node in range(8)]
    )


def test_a_recorded_run_has_honest_errors():
    runs = [jg.simulate(RING, SLOW, 2000, seed, record=True) for seed in range(40)]
    exact = jg.solve(RING, SLOW)
    for name, options in (("occupancy", {"by_state": True}), ("flux", {"net": True})):
        found, errors = (
            np.array([getattr(run, name + end)(**options) for run in runs]) for end in ("", "_stderr")
        )
        used = errors[0] > 0
        scores = (found - getattr(exact, name)(**options)[None])[:, used] / errors[:, used]
        assert np.abs(scores.mean(axis=0)).max() < SIGMAS * 1.1 / np.sqrt(40)
        assert abs(scores.std() - 1) < SIGMAS / np.sqrt(2 * 40)
    assert_allclose(runs[0].occupancy().sum(), runs[0].mean(), 1e-5)


def test_counts_survive_a_checkpoint_and_need_no_times():
    whole = jg.simulate(RING, SLOW, 3000, record=True)
    jg.save_run(jg.simulate(RING, SLOW, 1100, record=True), "run.npz")
    resumed = jg.simulate(RING, SLOW, 3000, record=True, resume=jg.load_run("run.npz"))
    assert_array_equal(resumed.flux(), whole.flux())
    assert_allclose(resumed.occupancy_stderr(), whole.occupancy_stderr(), 1e-4)
    assert_array_equal(
        jg.simulate(RING, SLOW, 3000, record=True, keep_times=False, threads=3).flux(), whole.flux()
    )


def test_what_cannot_be_known_is_refused():
    with pytest.raises(jg.InputError, match="record=True"):
        jg.simulate(RING, SLOW, 100).occupancy()
    with pytest.raises(jg.InputError, match="infinitely many"):
        jg.solve(jg.Walk(jg.Line(), 2, 0, reset=1.0)).flux()
    with pytest.raises(jg.InputError, match="network"):
        jg.ReactionTime(jg.Passage(excursion=jg.Exponential(), dwell=jg.Exponential())).flux()
