"""Networks in three dimensions that are too large for the oracles, against references that scale.

In a layered network every site of a layer leads to the next layer at the same rate. So its law is that of a
short chain, whatever the rates within the layers are, and the oracle solves that.
"""

import functools
import threading

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracle import SIGMAS, Chain, slope, two_states
from random_models.reference import absorbed
from scipy.sparse import linalg

import jaxgate as jg
from jaxgate.base import progress
from jaxgate.markov import elimination
from jaxgate.markov.elimination import Factors
from jaxgate.markov.modal import ModalCurves
from jaxgate.markov.sparse import RateMatrix
from jaxgate.solvers.chain.host import HostChain

SIDE = 22
NODES = SIDE**3
CENTRE = NODES // 2 + SIDE**2 // 2
TARGETS = [CENTRE, 77, 3000]
SLOW = 1e-12
GATE = jg.Gate(9 * SLOW, SLOW)
CYCLE = np.array([[-5.0, 5, 0], [0, -2, 2], [1, 0, -1]])


def edges(side):
    node = np.arange(side**3).reshape(side, side, side)
    tails = np.concatenate([node[:-1].ravel(), node[:, :-1].ravel(), node[:, :, :-1].ravel()])
    heads = np.concatenate([node[1:].ravel(), node[:, 1:].ravel(), node[:, :, 1:].ravel()])
    return np.append(tails, heads), np.append(heads, tails)


@functools.cache
def glass(roughness=5.0, drive=0.0, side=SIDE, seed=0):
    random = np.random.default_rng(seed)
    sources, destinations = edges(side)
    energy = roughness * random.standard_normal(side**3)
    barriers = np.tile(roughness / 2 * abs(random.standard_normal(sources.size // 2)), 2)
    saddles = np.maximum(energy[sources], energy[destinations]) + barriers
    rates = np.exp(energy[sources] - saddles + drive * random.standard_normal(sources.size))
    return sp.csr_array((rates, (sources, destinations)))


def walk_on(rates, target=CENTRE, **events):
    return jg.Walk(jg.Network.from_rates(rates), 0, target, **events)


def by_elimination(walk, gate):
    """The mean of the walkers that react, and their share. The first test holds elimination to the oracle."""
    chain = HostChain(jg.solve(walk, gate).problem()).chain().sparse()
    factors = Factors(chain.rates, chain.absorption)
    reacts = factors.solve(chain.reacts_and_lost()[0])
    share = chain.begin @ reacts + chain.instant[:-1].sum()
    return chain.begin @ factors.solve(reacts) / share, share


@pytest.mark.parametrize("seed", range(3))
def test_dissection_keeps_the_digits_of_every_entry(seed, monkeypatch):
    monkeypatch.setattr(elimination, "_LARGEST_DENSE", 50)
    rates = sp.block_diag([glass(20.0, 1.0, 6, seed), glass(20.0, 0.0, 4, seed)], format="csr")
    leak = 1e-20 * np.isin(np.arange(280), [seed, 250])
    sides = np.random.default_rng(seed).random((280, 2))
    want = absorbed(rates.toarray(), leak, sides)
    factors = Factors(sp.csr_array(rates), leak)
    assert_allclose(factors.solve(sides), want, 1e-12)
    assert_allclose(
        factors.solve(sides[:, 1], transposed=True) @ sides[:, 0], sides[:, 1] @ want[:, 0], 1e-12
    )


@pytest.mark.first
@pytest.mark.parametrize("roughness", [0.3, 5.0, 9.0])
@pytest.mark.parametrize("leak", [0.0, 1e-4, 0.3])
def test_iteration_keeps_the_digits_of_every_entry(roughness, leak):
    rates = glass(roughness)
    arrival = np.eye(1, NODES, CENTRE)[0]
    absorption = arrival + leak * rates.sum(axis=1)
    solver, factors = RateMatrix(rates).solver(absorption), Factors(rates, absorption)
    for side, transposed in ((np.ones(NODES), False), (arrival, False), (np.eye(1, NODES)[0], True)):
        want = factors.solve(side, transposed)
        assert_allclose(solver.solve(side, transposed), want, 1e-9, 1e-50 * want.max())


@pytest.mark.first
def test_a_stage_may_be_many_states_with_no_edges():
    rates = sp.block_diag([glass(), sp.csr_array((60_000, 60_000))], format="lil")
    rates[CENTRE, NODES] = 1.0
    absorption = 1.0 * (np.arange(rates.shape[0]) >= NODES)
    times = RateMatrix(sp.csr_array(rates)).solver(absorption).solve(np.ones(absorption.size))
    want = Factors(glass(), np.eye(1, NODES, CENTRE)[0]).solve(np.ones(NODES)) + 1
    assert_allclose(times, np.append(want, np.ones(60_000)), 1e-9)


def absorbing():
    return sp.csr_array(sp.diags_array(1.0 - np.isin(np.arange(NODES), TARGETS)) @ glass())


MODELS = {
    "one target": lambda: (walk_on(glass()), GATE),
    "a gate that begins closed": lambda: (walk_on(glass()), jg.Gate(1e-6 * SLOW, 1e3 * SLOW, "non-reactive")),
    "a fast gate": lambda: (walk_on(glass()), jg.Gate(9.0, 1.0, "reactive")),
    "three targets": lambda: (walk_on(glass(), TARGETS), GATE),
    "a cyclic gate": lambda: (walk_on(glass(), TARGETS), jg.Gate.from_rates(SLOW * CYCLE, [0])),
    "a gate that opens for good": lambda: (walk_on(glass(), TARGETS), jg.Gate(0.0, SLOW, "non-reactive")),
    "absorbing targets": lambda: (walk_on(absorbing(), TARGETS), GATE),
    "resets": lambda: (walk_on(glass(), TARGETS, reset=30 * SLOW, reset_gate=True), GATE),
    "decay": lambda: (walk_on(glass(0.3), TARGETS, decay=3.0), jg.Gate(0.9, 0.1)),
    "mobility": lambda: (walk_on(glass(), TARGETS, mobility={"reactive": 0.1}), GATE),
    "rates in float32": lambda: (walk_on(glass().astype(np.float32)), GATE),
    "a drive": lambda: (walk_on(glass(5.0, 1.0)), GATE),
    "a mild drive": lambda: (walk_on(glass(0.2, 0.2), TARGETS), jg.Gate(0.009, 0.001)),
    "1e35 hops": lambda: (walk_on(glass(20.0)), jg.Gate(9e-35, 1e-35)),
}
QUICK = (
    "one target",
    "a gate that begins closed",
    "a cyclic gate",
    "absorbing targets",
    "resets",
    "1e35 hops",
)


@pytest.mark.first
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.deep) for name in MODELS]
)
def test_the_mean_holds_for_any_gate_and_any_event(name):
    walk, gate = MODELS[name]()
    time = jg.solve(walk, gate)
    mean, share = by_elimination(walk, gate)
    assert_allclose(time.mean_if_reacted() if name == "decay" else time.mean(), mean, 1e-9)
    assert_allclose(time.reaction_probability(), share, 1e-9)


def test_a_reaction_too_rare_for_iteration_keeps_its_digits_or_says_so(monkeypatch):
    walk, gate = walk_on(glass(0.3), TARGETS[:1], decay=2000.0), jg.Gate(0.9, 0.1)
    mean, share = by_elimination(walk, gate)
    assert share < 1e-65
    assert_allclose(jg.solve(walk, gate).mean_if_reacted(), mean, 1e-9)
    monkeypatch.setattr(elimination, "MOST_BYTES", 1e7)
    with pytest.warns(jg.AccuracyWarning, match="rarer than"):
        jg.solve(walk_on(glass(0.3), TARGETS[:1], decay=2000.0), gate).reaction_probability()


@pytest.mark.reported
def test_under_jit_a_reaction_too_rare_for_iteration_says_so():
    def probability(decay):
        time = jg.solve(walk_on(glass(0.3, 0.1), TARGETS[:1], decay=decay), jg.Gate(0.9, 0.1))
        return time.reaction_probability()

    compiled = jax.jit(probability)
    assert_allclose(compiled(1e-3), probability(1e-3), 1e-8)
    with pytest.warns(jg.AccuracyWarning, match="rarer than 1e-07"):
        compiled(20.0).block_until_ready()


@functools.cache
def layered(drive):
    """The network, and the rates of its short chain. The first layer is the target."""
    energy = 6 * np.sin(np.arange(SIDE) / 2.5)
    short = np.exp((energy[:, None] - energy) / 2) * (abs(np.subtract.outer(*[np.arange(SIDE)] * 2)) == 1)
    sources, destinations = edges(SIDE)
    layers = sources // SIDE**2, destinations // SIDE**2
    random = np.random.default_rng(1)
    within = np.exp(
        np.tile(4 * random.standard_normal(sources.size // 2), 2) + drive * random.random(sources.size)
    )
    rates = np.where(layers[0] == layers[1], within, short[layers])
    return jg.Network.from_rates(sp.csr_array((rates, (sources, destinations)))), short


def layered_walk(network, **events):
    return jg.Walk(network, NODES - 1, np.arange(NODES) < SIDE**2, **events)


def short_chain(short, alpha=0.03, beta=0.01):
    return Chain(
        short, SIDE - 1, 0, two_states(alpha, beta), [beta, alpha] / np.sum([alpha, beta]), short.sum(1)
    )


@pytest.mark.parametrize("drive", [0.0, pytest.param(3.0, marks=pytest.mark.deep)])
def test_curves_quantiles_and_draws_are_those_of_the_short_chain(drive):
    network, short = layered(drive)
    walk, gate, truth = layered_walk(network), jg.Gate(0.03, 0.01), short_chain(short)
    time = jg.solve(walk, gate)
    t = truth.moment() * np.geomspace(1e-3, 12, 12)
    assert_allclose(time.mean(), truth.moment(), 1e-9)
    assert_allclose(time.pdf(t), truth.pdf(t), 1e-6)
    assert_allclose(time.survival(t), truth.still_to_react(t), 1e-6)
    assert_allclose(truth.cdf(np.asarray(time.quantile([0.01, 0.5, 0.99]))), [0.01, 0.5, 0.99], 1e-6)
    assert_allclose(time.occupancy().sum(), truth.moment(), 1e-9)
    if drive:
        run = jg.simulate(walk, gate, 100_000, method="exact")
        assert abs(run.mean() - truth.moment()) < SIGMAS * run.stderr()


@pytest.mark.parametrize(
    ("roughness", "seed"), [(3.0, 0), (12.0, 0), (6.0, 15), (6.0, 23), (9.0, 11), (9.0, 19), (12.0, 36)]
)
def test_a_small_model_never_claims_more_digits_than_it_has(roughness, seed):
    """Its times span 16 decades, so it needs several models. Squaring is exact at any stiffness."""
    time = jg.solve(walk_on(glass(roughness, 0.0, 7, seed), 171), jg.Gate(9e-7, 1e-7))
    chain = HostChain(time.problem()).chain().sparse()
    t = float(time.mean()) * np.geomspace(1e-14, 100, 60)
    wanted = np.ones((3, t.size), bool)
    value, error = np.exp(ModalCurves(chain, RateMatrix(chain.rates), False).at(t, wanted, True))
    want = np.array([time.pdf(t), time.survival(t), time.cdf(t)])
    assert np.mean(error < 1e-6 * value) > 0.4
    assert np.all(abs(value - want) <= np.maximum(error, 1e-6 * want))


def test_the_curves_of_a_rough_network_with_losses_agree_with_its_exponential():
    walk, gate = walk_on(glass(0.7, 0.0, 13), [1000, 77], decay=2e-4), jg.Gate(0.03, 0.01)
    time = jg.solve(walk, gate)
    chain = HostChain(time.problem()).chain().sparse()
    generator = chain.rates - sp.diags_array(chain.rates.sum(axis=1) + chain.absorption)
    t = np.array([500.0, 1000.0, 1500.0])
    waiting = linalg.expm_multiply(generator.T, chain.begin, 500, 1500, 3)
    by_target = waiting @ chain.exits.toarray()
    assert_allclose(time.pdf(t), by_target[:, :2].sum(axis=1), 1e-6)
    assert_allclose(time.given(77).pdf(t) * time.splitting()[1], by_target[:, 1], 1e-6)


@pytest.mark.parametrize("target", [CENTRE, TARGETS], ids=["one target", "three"])
@pytest.mark.parametrize("initial", ["equilibrium", "non-reactive"])
def test_a_sweep_agrees_with_its_gates_one_by_one(target, initial):
    walk = walk_on(glass(), target)
    beta = SLOW * np.geomspace(1e-3, 1e3, 200)
    alpha = 9 * beta if initial == "equilibrium" else np.full(200, SLOW)
    means = jg.ReactionTime(jg.solve_passage(walk), jg.Gate(alpha, beta, initial)).mean()
    for k in (0, 120, 199):
        alone = jg.solve(walk, jg.Gate(alpha[k], beta[k], initial), method="chain")
        assert_allclose(means[k], alone.mean(), 1e-9)


@pytest.mark.parametrize(
    ("target", "initial", "rates"),
    [
        (CENTRE, "non-reactive", glass),
        (TARGETS, "equilibrium", glass),
        pytest.param(CENTRE, "equilibrium", lambda: glass(20.0, 1.0), marks=pytest.mark.deep),
    ],
)
@pytest.mark.parametrize("is_wide", [True, False], ids=["float64", "float32"])
def test_the_jitted_gradient_of_the_mean_agrees_with_differences(target, initial, rates, is_wide):
    network = jg.Network.from_rates(rates())
    if not is_wide and network.weights.min() < 1e-30:
        pytest.skip("These rates do not fit in float32.")
    direction = np.random.default_rng(0).standard_normal(network.weights.size)

    def mean(weights):
        walk = jg.Walk(network.with_weights(weights), 0, target)
        return jg.solve(walk, jg.Gate(9 * SLOW, SLOW, initial)).mean()

    # The direction drives the network, so that the differences must have their digits.
    fine, coarse = (
        slope(lambda x: float(mean(network.weights * np.exp(x * direction))), 0.0, h) for h in (1e-3, 2e-3)
    )
    want = (4 * fine - coarse) / 3
    with jax.enable_x64(is_wide):
        value, gradient = jax.jit(jax.value_and_grad(mean))(network.weights)
    assert_allclose(value, mean(network.weights), 1e-9 if is_wide else 1e-4)
    got = np.asarray(gradient, float) @ (network.weights * direction)
    assert_allclose(got, want, atol=float(value) * (1e-6 if is_wide else 1e-3))


@pytest.mark.parametrize("decay", [None, 1e-6])
def test_the_gradient_of_a_likelihood_in_all_weights_is_that_of_the_short_chain(decay):
    network, short = layered(0.0)
    topology = network.topology
    layers = topology.sources // SIDE**2, topology.indices // SIDE**2
    direction = np.random.default_rng(0).standard_normal((SIDE, SIDE))
    times = short_chain(short).moment() * np.random.default_rng(1).exponential(size=500).clip(0.01)
    censored = np.arange(500) % 7 == 0

    def likelihood(walk):
        return jg.log_likelihood(jg.solve(walk, jg.Gate(0.03, 0.01)), times, censored=censored)

    def of_short(x):
        walk = jg.Walk(jg.Network.from_rates(short * np.exp(x * direction)), SIDE - 1, 0, decay=decay)
        return float(likelihood(walk))

    def of_weights(weights):
        return likelihood(layered_walk(network.with_weights(weights), decay=decay))

    value, gradient = jax.jit(jax.value_and_grad(of_weights))(network.weights)
    assert_allclose(value, of_short(0.0), atol=1e-2)
    assert_allclose(gradient @ (network.weights * direction[layers]), slope(of_short, 0.0, 1e-4), 1e-4)


@pytest.mark.deep
def test_other_waits_keep_their_means():
    rates = glass()
    waits = jg.Gamma(1.0, 1 / rates.sum(axis=1))
    for target in (CENTRE, TARGETS):
        walk = jg.Walk(jg.Network.from_adjacency(rates), 0, target, waits)
        mean, _ = by_elimination(walk_on(rates, target), GATE)
        assert_allclose(jg.solve(walk, GATE).mean(), mean, 1e-9)
        assert_allclose(jg.solve_nodes(walk, GATE).mean[0], mean, 1e-9)


@pytest.mark.deep
def test_other_waits_give_a_curve_at_a_few_times_and_refuse_many():
    """Each point of the transform takes a solve, so no time may be solved that was not asked for."""
    rate = np.linspace(1.0, 2.0, SIDE)
    waits = jg.Gamma(2.0, np.repeat(1 / rate, SIDE**2))
    cube = jg.lattice(SIDE, SIDE, SIDE, periodic=True)
    time = jg.solve(jg.Walk(cube, (1, 0, 0), np.arange(NODES) < SIDE**2, waits), jg.Gate(1.0, 1.0))
    step = np.roll(np.eye(SIDE), 1, axis=0)
    truth = Chain(step + step.T + 4 * np.eye(SIDE), 1, 0, two_states(1.0, 1.0), [0.5, 0.5], rate, stages=2)
    assert_allclose(time.pdf([2.0]), truth.pdf([2.0]), 1e-6)
    with pytest.raises(jg.SolverError, match="fewer times in one call"):
        time.pdf(np.linspace(1.0, 2.0, 100))


def test_a_traced_dead_end_makes_the_mean_infinite():
    network = jg.Network.from_rates(glass(0.3))
    weights = np.where(network.topology.sources == 5, 0, network.weights)
    for target in (CENTRE, TARGETS):
        mean = jax.jit(lambda w, to=target: jg.solve(jg.Walk(network.with_weights(w), 0, to), GATE).mean())
        assert mean(weights) == np.inf


@pytest.mark.parametrize(
    ("rates", "cause"),
    [(lambda: glass(20.0), "hops"), (lambda: glass(5.0, 1.0), "far from detailed balance")],
)
def test_a_refusal_gives_both_its_causes_and_no_false_advice(rates, cause, monkeypatch):
    monkeypatch.setattr(elimination, "MOST_BYTES", 1e7)
    with pytest.raises(jg.SolverError, match=f"{cause}.*elimination would need") as refusal:
        jg.solve(walk_on(rates()), GATE).mean()
    assert "simulate" not in str(refusal.value)


@pytest.mark.parametrize("rates", [glass, lambda: glass(5.0, 1.0)], ids=["iteration", "elimination"])
def test_a_long_solve_reports_its_progress_and_survives_an_interruption(rates):
    time = jg.solve(walk_on(rates()), GATE)
    threads = threading.active_count()
    reports = []

    def interrupt(task, done, total):
        reports.append(done / total)
        if len(reports) == 10:
            raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        time.mean()
    assert 0 <= min(reports) < max(reports) <= 1
    assert threading.active_count() == threads
    assert_allclose(time.mean(), jg.solve(walk_on(rates()), GATE).mean(), 1e-12)
