"""Samples, grids and fits give the right number, or say that they cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS
from scipy import stats
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, minimize

import jaxgate as jg

BRANCHES = {
    "a rare loss": ([[0, 1, 1e-6], [1, 0, 0], [0, 0, 0]], [1]),
    "a rare way to another target": ([[0, 1, 1e-6, 0], [1, 0, 0, 0], [0, 0, 0, 1], [0, 0, 1, 0]], [1, 2]),
}


@pytest.mark.first
@pytest.mark.parametrize("name", BRANCHES)
def test_the_hybrid_method_says_when_a_gate_needs_too_many_returns(name):
    rates, targets = BRANCHES[name]
    passage = jg.sample_passage(jg.Walk(jg.Network.from_rates(np.array(rates)), 0, targets), 10_000)
    assert jg.ReactionTime(passage, jg.Gate(1.0, 1.0)).splitting()[0] > 0.999
    with pytest.warns(jg.AccuracyWarning, match="hardly seen"):
        jg.ReactionTime(passage, jg.Gate(1.0, 1e-7, "non-reactive")).splitting()


def test_a_run_keeps_its_heavy_tail_and_its_losses_in_a_passage():
    heavy = jg.simulate(jg.Walk(jg.ring(6), 1, 0, jg.Pareto(0.7)), None, 2000)
    lossy = jg.simulate(
        jg.Walk(jg.Network.from_rates(np.array(BRANCHES["a rare loss"][0])), 0, 1), None, 2000
    )
    times = [
        jg.ReactionTime(jg.Passage(excursion=run, dwell=jg.Exponential()), jg.Gate(1.0, 1.0))
        for run in (heavy, lossy)
    ]
    assert lossy.lost == 0
    assert [(time.mean(), time.tail().exponent) for time in times] == [(np.inf, 0.7), (np.inf, 0)]


@pytest.mark.parametrize(
    ("near", "cause"), [(jg.Gate(1.0, 1.0, "reactive"), "equilibrium"), (jg.Gate(1.0, 2.0), "same gate")]
)
def test_ungate_asks_a_run_for_its_gate(near, cause):
    far = jg.simulate(jg.Walk(jg.ring(8), 4, 0), jg.Gate(1.0, 1.0), 200)
    with pytest.raises(jg.InputError, match=cause):
        jg.ungate(far, jg.simulate(jg.Walk(jg.ring(8), 0, 0), near, 3000))


@pytest.mark.first
@pytest.mark.parametrize("lag", [0.1, 1 / 3, 0.7, 2.3e-9])
@pytest.mark.parametrize("by_node", [False, True])
def test_an_atom_of_a_fixed_delay_is_at_its_own_time(lag, by_node):
    walk = jg.Walk(jg.ring(4), 1, 0, jg.Deterministic(np.full(4, lag) if by_node else lag))
    run, steps = jg.simulate(walk, None, 10_000), np.arange(1, 12)
    counted = np.round(run.times / lag)
    assert_allclose(run.cdf(np.round(steps * lag, 18)), [np.mean(counted <= k) for k in steps])
    stopped = jg.simulate(walk, None, 10_000, max_time=3 * lag)
    assert abs(stopped.reacted - 7500) < SIGMAS * np.sqrt(7500 / 4)
    assert stopped.times.max() <= 3 * lag


@pytest.mark.parametrize("digits", [2, 3, 6])
@pytest.mark.parametrize("frame_start", [False, True])
def test_rounded_frame_times_are_their_frames(digits, frame_start):
    frames = np.ceil(np.random.default_rng(0).exponential(3, 5000))
    times = np.round((frames - frame_start) / 30, digits)
    observed = {"frame": 1 / 30, "frame_start": frame_start, "dead_time": round(2 / 30, digits)}
    got = jg.log_likelihood(jg.Exponential(10.0), times, **observed)
    assert_allclose(got, stats.geom.logpmf(frames[frames > 2] - 2, -np.expm1(-1 / 3)).sum(), rtol=1e-7)


def test_a_density_with_a_formula_is_not_inverted():
    times = stats.pareto.rvs(2.5, scale=0.7, size=5000, random_state=0)
    want = stats.pareto.logpdf(times, 2.5, scale=0.7).sum()
    traced = jax.jit(lambda exponent: jg.log_likelihood(jg.Pareto(exponent, 0.7), times))
    assert_allclose([jg.log_likelihood(jg.Pareto(2.5, 0.7), times), traced(2.5)], want, rtol=1e-12)
    assert jg.log_likelihood(jg.Pareto(2.5, 0.71), times) == -np.inf
    fit = jg.fit(lambda exponent: jg.Pareto(exponent, 0.7), times, guess={"exponent": 1.0})
    assert_allclose(fit.parameters["exponent"].value, 1 / np.log(times / 0.7).mean(), rtol=1e-5)


def test_the_compression_of_a_peaked_density_is_refined():
    """A one-way cycle has a peak for each lap. The reference is a Fourier transform."""
    nodes = 60
    walk = jg.Walk(jg.Network.from_adjacency(np.roll(np.eye(nodes), 1, axis=1)), start=1, target=0)
    times, passage = jg.simulate(walk, jg.Gate(1.0, 0.1), 5000, 1).times, jg.solve_passage(walk)

    def exact(beta, step=0.25, size=2**17):
        s, share = 2j * np.pi * np.fft.rfftfreq(size, step), beta / (1 + beta)
        now, later = (np.exp((1 - nodes) * np.log(1 + z)) for z in (s, s + 1 + beta))
        closed = (beta + share * (now - later)) / (1 + s + beta - (1 - share) * now - share * later)
        density = np.fft.irfft(now * (share + (1 - share) * closed)) / step
        return np.log(CubicSpline(step * np.arange(size), density)(times)).sum()

    def ours(beta):
        return jg.log_likelihood(jg.ReactionTime(passage, jg.Gate(1.0, beta)), times)

    assert abs(ours(0.1) - exact(0.1)) < 0.02
    assert abs(jax.jit(ours)(0.1) - exact(0.1)) < 0.02
    fit = jg.fit(passage, times, fixed={"alpha": 1.0})
    assert abs(fit.log_likelihood - exact(fit.parameters["beta"].value)) < 0.02


def test_an_interval_follows_its_own_component_of_a_mixture():
    random = np.random.default_rng(0)
    times = random.exponential(np.where(random.random(1000) < 0.3, 1 / 500, 1 / 50))

    def model(share, k1, k2):
        network = jg.Network.from_edges([(0, 2), (1, 2)], jnp.array([k1, k2]), directed=True, rates=True)
        return jg.ReactionTime(jg.solve_passage(jg.Walk(network, {0: share, 1: 1 - share}, 2)))

    def fall(slow):
        def misfit(x):
            share, fast = 1 / (1 + np.exp(-x[0])), np.exp(x[1])
            return -np.log(
                share * fast * np.exp(-fast * times) + (1 - share) * slow * np.exp(-slow * times)
            ).sum()

        return minimize(misfit, [-1, 6], method="Nelder-Mead").fun + fit.log_likelihood - 1.9207

    fit = jg.fit(model, times, guess={"share": 0.5, "k1": 100.0, "k2": 10.0}, bounds={"share": (0, 1)})
    slow = min(fit.parameters["k1"], fit.parameters["k2"])
    assert_allclose(slow.high, brentq(fall, slow.value, 1.5 * slow.value), rtol=0.01)


@pytest.mark.parametrize("unit", [3e11, 1e-20])
def test_a_guess_in_other_units_is_rescaled(unit):
    times = np.random.default_rng(0).gamma(3, unit / 3, 300)
    fit = jg.fit(jg.Gamma, times, guess={"shape": 1.0, "mean": 1.0})
    want = stats.gamma.fit(times / unit, floc=0)[0], times.mean()
    assert_allclose([one.value for one in fit.parameters.values()], want, rtol=1e-3)
    assert fit.converged and not any(one.is_open() for one in fit.parameters.values())


DRIVEN = jg.Network.from_adjacency(np.roll(np.eye(40), 1, axis=1))


@pytest.mark.parametrize(
    ("network", "target", "waiting"),
    [(DRIVEN, 0, None), (jg.ring(40), 0, jg.Deterministic()), (jg.ring(40), list(range(17)), None)],
)
def test_any_solved_passage_with_one_law_takes_another(network, target, waiting):
    changed = jg.solve_passage(jg.Walk(network, 30, target, waiting)).with_waiting(jg.Exponential(0.25))
    hops = 10 if network is DRIVEN else 10 * (30 if target == 0 else 14)
    assert_allclose(jg.ReactionTime(changed).mean(), 4 * hops, rtol=1e-9)
