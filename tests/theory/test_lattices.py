"""The plane and space, against periodic boxes that are too wide to tell, and against closed forms."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from oracle import SIGMAS, agrees, random_generator, slope, two_states
from scipy import special
from scipy.sparse import linalg
from stepping import torus

import jaxgate as jg

GATE = jg.Gate(1.0, 0.25)
ORIGIN = (0, 0, 0)
# Watson's integral is the mean number of visits to the start, in space.
WATSON = np.sqrt(6) / (32 * np.pi**3) * special.gamma(np.array([1, 5, 7, 11]) / 24).prod()


class Box:
    """The chain of (site, gate state). Only the state 0 reacts, and `begin` has the walkers on each site."""

    def __init__(self, side, targets, generator, initial):
        hops, self.node = torus(side, len(targets[0]))
        self.size = hops.shape[0]
        states = len(generator)
        rates = sp.csr_array(sp.kronsum(generator, hops - sp.eye_array(self.size)))
        self.targets = np.array([self.node(site) for site in targets])
        self._live = np.setdiff1d(np.arange(self.size * states), states * self.targets)
        self._rates = rates[self._live][:, self._live]
        self._into = rates[self._live][:, states * self.targets].toarray()
        self._initial = initial

    def only(self, site):
        return np.arange(self.size) == self.node(site)

    def at(self, begin, t):
        """The walkers that are left, and the reactions per unit time."""
        left = linalg.expm_multiply(self._rates.T * t, np.kron(begin, self._initial)[self._live])
        return left.sum(), left @ self._into.sum(axis=1)

    def laplace(self, begin, s):
        resolvent = linalg.splu(sp.csc_array(s * sp.eye_array(self._live.size) - self._rates))
        return np.kron(begin, self._initial)[self._live] @ resolvent.solve(self._into.astype(type(s)))


@pytest.mark.first
@pytest.mark.parametrize(
    ("lattice", "start", "t", "side"), [(jg.Plane(), (2, 1), 30.0, 70), (jg.Space(), (2, 1, 0), 10.0, 30)]
)
def test_the_survival_and_the_rate_coefficient(lattice, start, t, side):
    origin = (0,) * len(start)
    box = Box(side, [origin], two_states(1.0, 0.25), [0.2, 0.8])
    assert_allclose(
        jg.solve(jg.Walk(lattice, start, origin), GATE).survival(t), box.at(box.only(start), t)[0], 1e-8
    )
    assert_allclose(jg.rate_coefficient(lattice, origin, GATE, t), box.at(~box.only(origin), t)[1], 1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_random_targets_starts_and_gates(seed):
    random = np.random.default_rng(seed)
    *targets, start, other = map(tuple, random.permutation(np.indices((4, 4)).reshape(2, -1).T)[:5].tolist())
    generator = random_generator(seed)
    box = Box(50, targets, generator, np.eye(3)[1])
    time = jg.solve(jg.Walk(jg.Plane(), {start: 1, other: 3}, targets), jg.Gate.from_rates(generator, [0], 1))
    begin = (box.only(start) + 3 * box.only(other)) / 4
    for s in (0.3 + 0j, 0.2 + 0.9j, 40 + 3j):
        assert_allclose(time.laplace(s), box.laplace(begin, s).sum(), 1e-9)


def test_every_point_of_the_unit_disc():
    """Fixed waits turn the transform all the way round."""
    hops, node = torus(60, 2)
    time = jg.solve(jg.Walk(jg.Plane(), (2, 1), [(0, 0), (1, 0)], jg.Deterministic(1.0)))
    live = np.setdiff1d(np.arange(3600), [0, node((1, 0))])
    for s in 0.2 + 1j * np.array([0, 0.3, 1.5, 1.7, 3.0, -2.0]):
        steps = np.exp(-s) * hops[live]
        values = linalg.spsolve(
            sp.csc_array(sp.eye_array(live.size) - steps[:, live]), steps[:, [0, node((1, 0))]].sum(axis=1)
        )
        assert_allclose(time.laplace(s), values[live == node((2, 1))][0], 1e-10)


def test_polya_and_the_tail_in_space():
    time = jg.solve(jg.Walk(jg.Space(), (1, 0, 0), ORIGIN))
    assert_allclose([time.reaction_probability(), *time.tail()], [1 - 1 / WATSON, 0, 1 / WATSON], 1e-12)
    assert time.mean() == time.mean_if_reacted() == np.inf
    assert_allclose(jg.rate_coefficient(jg.Space(), ORIGIN), 1 / WATSON, 1e-12)
    far = jg.solve(jg.Walk(jg.Space(), (3000, 4000, 0), ORIGIN)).reaction_probability()
    assert_allclose(far, 3 / (2 * np.pi * 5000) / WATSON, 1e-7)


def test_in_the_plane_all_react_but_more_slowly_than_any_power():
    walk = jg.Walk(jg.Plane(), (1, 0), (0, 0))
    time = jg.solve(walk)
    assert [time.reaction_probability(), time.mean(), *time.tail()] == [1, np.inf, 0, 0]
    # The Green function at the origin is an elliptic integral, which tends to log(8 / s) / pi.
    assert_allclose(time.complement(1e-100), np.pi / np.log(8e100), 1e-12)
    assert jg.rate_coefficient(jg.Plane(), (0, 0), GATE) == jg.rate_coefficient(jg.Line(), 0, GATE) == 0
    run = jg.simulate(walk, None, 100, max_time=5.0)
    assert (run.mean(), run.tail()) == (np.inf, (0, 0))


def test_the_rate_constant_between_a_slow_and_a_fast_gate():
    def rate(speed):
        return jg.rate_coefficient(jg.Space(), ORIGIN, jg.Gate(0.8 * speed, 0.2 * speed))

    assert_allclose([rate(1e-12), rate(1e9)], np.array([0.2, 1]) / WATSON, 1e-5)
    # A finite reactivity adds its resistance, as in the theory of Collins and Kimball.
    assert_allclose(1 / jg.rate_coefficient(jg.Space(), ORIGIN, reaction_rate=0.5), WATSON + 2, 1e-12)


@pytest.mark.deep
def test_a_target_of_179_sites():
    ball = [
        tuple(site)
        for site in (np.indices((7, 7, 7)).reshape(3, -1).T - 3).tolist()
        if np.dot(site, site) <= 12
    ]
    box = Box(26, ball, two_states(1.0, 0.25), [0.2, 0.8])
    begin = ~np.isin(np.arange(box.size), box.targets)
    assert_allclose(jg.rate_coefficient(jg.Space(), ball, GATE, 3.0), box.at(begin, 3.0)[1], 1e-6)
    radius = (3 * len(ball) / (4 * np.pi)) ** (1 / 3)
    assert_allclose(jg.rate_coefficient(jg.Space(), ball), 4 * np.pi * radius / 6, 0.1)


def test_several_targets_give_lapack_no_batch_and_keep_their_derivatives():
    """Two batched factorisations at once can hang a CPU of two cores."""

    def transform(rate):
        walk = jg.Walk(jg.Plane(), (2, 1), [(0, 0), (1, 0), (0, 2)], jg.Exponential(rate))
        return jg.solve(walk, GATE).laplace(0.3)

    slopes = jax.jit(jax.vmap(jax.grad(transform)))
    rates = np.array([1.0, 2.0])
    batches = re.findall(r"custom_call @lapack.*num_batch_dims = \"(\d+)\"", slopes.lower(rates).as_text())
    assert set(batches) == {"0"}
    assert_allclose(slopes(rates), [slope(transform, rate) for rate in rates], 1e-6)
    assert_allclose(jax.jit(jax.hessian(transform))(1.0), slope(lambda x: slopes(x * rates)[0], 1.0), 1e-5)


def test_under_jit_vmap_and_grad_in_float32():
    def results(beta):
        gate = jg.Gate(1.0, beta)
        survival = jg.solve(jg.Walk(jg.Plane(), (2, 1), (0, 0)), gate).survival(30.0)
        return jax.numpy.stack([survival, jg.rate_coefficient(jg.Space(), ORIGIN, gate)])

    with jax.enable_x64(False):
        values, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(results, (x,), (1 + 0 * x,))))(
            np.array([0.25, 2.0])
        )
    assert_allclose(values, [results(0.25), results(2.0)], 2e-3)
    assert_allclose(slopes, [slope(results, x, 1e-3) for x in (0.25, 2.0)], 1e-2)


PAIR = [(0, 0), (1, 2)]


@pytest.mark.parametrize(
    ("walk", "gate", "times"),
    [
        (jg.Walk(jg.Plane(), [(2, 1), (135, 0)], (0, 0)), GATE, [3, 30, 2e4]),
        (jg.Walk(jg.Plane(), (2, 1), (0, 0)), GATE, [3, 30, 100]),
        (jg.Walk(jg.Space(), (2, 1, 0), ORIGIN), GATE, [3, 30, 300]),
        (jg.Walk(jg.Plane(), (3, -1), PAIR, jg.MittagLeffler(0.8)), jg.Gate.per_target(1.0, 0.1), [10, 100]),
        (jg.Walk(jg.Space(), (1, 1, 0), ORIGIN, reset=0.3), jg.Gate.discrete(0.8, 0.9), [3, 30, 100]),
    ],
    ids=["a far start", "plane", "space", "targets and drawn waits", "resets and a discrete gate"],
)
def test_runs_agree_with_the_theory(walk, gate, times):
    run = jg.simulate(walk, gate, min(10**6, 3 * 10**8 // int(times[-1])), max_time=times[-1] + 1)
    cdf = np.asarray(jg.solve(walk, gate).cdf(np.array(times, float)))
    assert np.all(np.abs(run.cdf(np.array(times)) - cdf) < SIGMAS * np.sqrt(cdf * (1 - cdf) / run.walkers))


def test_trajectories_and_the_gradient_of_a_run():
    walk = jg.Walk(jg.Plane(), (1, 1), (0, 0), decay=0.1)

    def exact(beta):
        return float(jg.solve(walk, jg.Gate(1.0, beta)).reaction_probability())

    paths = jg.trajectories(walk, jg.Gate(1.0, 2.0), 2000)
    share = np.mean([path.status == jg.Status.REACTED for path in paths])
    assert abs(share - exact(2.0)) < SIGMAS * np.sqrt(share * (1 - share) / 2000)
    assert all(np.abs(np.diff(path.nodes, axis=0)).sum(axis=1).max(initial=0) <= 1 for path in paths)
    with jax.enable_x64(False):
        gradient = jax.jit(
            jax.grad(lambda x, key: jg.simulate(walk, jg.Gate(1.0, x), 4000, key).reaction_probability())
        )
        slopes = np.array([gradient(0.5, jax.random.key(seed)) for seed in range(32)])
    assert agrees(slopes.mean(), slope(exact, 0.5), slopes.std(ddof=1) / np.sqrt(slopes.size))


def test_a_saved_run_knows_its_lattice_and_resumes():
    walk = jg.Walk(jg.Space(), (2, 1, 0), ORIGIN)
    jg.save_run(jg.simulate(walk, GATE, 300, max_time=50.0), "run.npz")
    saved = jg.load_run("run.npz")
    assert (saved.model["network"]["lattice"], saved.model["starts"].tolist(), saved.targets) == (
        "space",
        [[2, 1, 0]],
        (ORIGIN,),
    )
    resumed, whole = (jg.simulate(walk, GATE, 600, max_time=50.0, resume=one) for one in (saved, None))
    assert np.array_equal(resumed.times, whole.times)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jg.Walk(jg.Plane(), (1, 2, 3), (0, 0)), "has 2 whole coordinates"),
        (lambda: jg.Walk(jg.Space(), (1, 2, 3), 0), "has 3 whole coordinates"),
        (lambda: jg.Walk(jg.Plane(), (1.5, 2), (0, 0)), "whole coordinates"),
        (lambda: jg.Walk(jg.Line(), (1, 2), [(0, 0)]), "whole number"),
        (lambda: jg.simulate(jg.Walk(jg.Plane(), (1, 2), (0, 0))), "needs max_time"),
        (lambda: jg.solve(jg.Walk(jg.Plane(), (1, 2), [(x, 0) for x in range(201)])).mean(), "at most 200"),
        (lambda: jg.solve(jg.Walk(jg.Plane(), (0, 0), [(0, 1), (1, 0), (-1, 0), (0, -1)])).mean(), "fence"),
        (lambda: jg.solve(jg.Walk(jg.Plane(), (1, 2), (0, 0))).occupancy(), "the plane has infinitely many"),
        (lambda: jg.rate_coefficient(jg.ring(4), 0), "needs a Line"),
        (lambda: jg.rate_coefficient(jg.Space(), ORIGIN, reset=1.0), "start of its own"),
        (lambda: jg.rate_coefficient(jg.Space(), ORIGIN, start=(1, 0, 0)), "takes no start"),
        (lambda: jg.rate_coefficient(jg.Space(), ORIGIN, t=-1.0), "negative"),
    ],
)
def test_bad_input_is_refused_with_its_cause(call, cause):
    with pytest.raises(jg.InputError, match=cause):
        call()
