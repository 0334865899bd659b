"""The reactive flux and its pathways, against the full chain and against simulated paths."""

import dataclasses
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from oracle import SIGMAS, random_weights, reactive_flux, slope, two_states

import jaxgate as jg

GATE = jg.Gate(0.6, 0.4)
RING = jg.Walk(jg.ring(8), 3, 0)
RING_RATES = (np.roll(np.eye(8), 1, axis=1) + np.roll(np.eye(8), -1, axis=1)) / 2


@dataclasses.dataclass(frozen=True)
class Case:
    """A driven network with self-loops and a sink. A wait has `stages` exponential stages, and the mean 1."""

    seed: int
    starts: tuple = (1,)
    targets: tuple = (0, 4)
    alpha: float = 0.6
    reset: float = 0.0
    decay: float = 0.0
    reaction_rate: float | None = None
    stages: int = 1

    def walk(self):
        return jg.Walk(
            jg.Network.from_adjacency(random_weights(self.seed, sink=True)),
            list(self.starts),
            list(self.targets),
            jg.Exponential(1.0) if self.stages == 1 else jg.Gamma(self.stages),
            reset=self.reset,
            decay={2: self.decay, 4: self.decay},
            reaction_rate=self.reaction_rate,
        )

    def gate(self):
        return jg.Gate(self.alpha, 0.4)

    def cut_paths(self, walkers):
        """By walker: the hops of its reactive path along each edge, and the target at its end, or -1."""
        weights = random_weights(self.seed, sink=True).tolist()
        draw = random.Random(self.seed)
        hops = np.zeros((walkers, 7, 7))
        ends = np.full(walkers, -1)
        for walker in range(walkers):
            ends[walker], path = self._life(weights, draw)
            for edge in path:
                hops[walker][edge] += 1
        return hops, ends

    def _life(self, weights, draw):
        """By Gillespie's method."""
        node, stage, path = draw.choice(self.starts), 0, []
        is_open = draw.random() < 0.4 / (0.4 + self.alpha)
        while any(weights[node]) or self.reset:
            can_react = is_open and node in self.targets
            if can_react and self.reaction_rate is None:
                return node, path
            rates = {
                "stage": self.stages * any(weights[node]),
                "flip": self.alpha if is_open else 0.4,
                "reset": self.reset,
                "death": self.decay * (node in (2, 4)),
                "reaction": self.reaction_rate if can_react else 0,
            }
            (event,) = draw.choices(list(rates), list(rates.values()))
            if event == "reaction":
                return node, path
            if event == "death":
                break
            is_open ^= event == "flip"
            stage += event == "stage"
            if event == "reset":
                node, stage, path = draw.choice(self.starts), 0, []
            elif stage == self.stages:
                (following,) = draw.choices(range(7), weights[node])
                path = [*([] if node in self.starts else path), (node, following)]
                node, stage = following, 0
        return -1, []


CASES = {
    "two starts": Case(1, starts=(1, 3), decay=0.3),
    "a start is a target": Case(2, starts=(0, 2), reaction_rate=1.5),
    "resets and waits with an age": Case(3, starts=(1, 4), reset=0.3, decay=0.3, stages=2),
}


def on_edges(walk, matrix):
    return matrix[(..., *np.array(walk.network.edge_labels()).T)]


def assert_is_the_mean(found, samples):
    error = samples.std(axis=0) / np.sqrt(len(samples)) + 1 / len(samples)
    assert np.all(np.abs(found - samples.mean(axis=0)) < SIGMAS * error)


@pytest.mark.first
@pytest.mark.parametrize("name", CASES)
def test_the_reactive_flux_is_that_of_the_cut_paths(name):
    case = CASES[name]
    walk = case.walk()
    time = jg.solve(walk, case.gate())
    hops, ends = case.cut_paths(8000)
    assert_is_the_mean(time.flux(reactive=True), on_edges(walk, hops))
    assert_is_the_mean(time.flux(True, reactive=True), on_edges(walk, hops - hops.swapaxes(1, 2)))
    assert_is_the_mean(time.given(4).flux(reactive=True), on_edges(walk, hops[ends == 4]))
    paths = time.pathways(fraction=1)
    for target, probability in zip(case.targets, time.splitting()):
        share = sum(path.share for path in paths if path.nodes[-1] == target)
        assert_allclose(share, probability / time.reaction_probability())


def test_the_reactive_flux_is_traced_in_float32():
    def summary(x):
        case = dataclasses.replace(CASES["a start is a target"], alpha=0.6 + x, reset=0.2 + x, decay=0.3 - x)
        return jg.solve(case.walk(), case.gate()).given(4).flux(True, reactive=True)

    with jax.enable_x64(False):
        value, tangent = jax.jit(lambda x: (summary(x), jax.jacrev(summary)(x)))(0.0)
    assert_allclose(value, summary(0.0), atol=1e-5)
    assert_allclose(tangent, slope(summary, 0.0), atol=1e-4)


@pytest.mark.first
def test_a_node_with_no_weight_is_no_start_under_jit():
    def flux(shares):
        return jg.solve(jg.Walk(jg.ring(8), shares, 0), GATE).flux(reactive=True)

    want = reactive_flux(RING_RATES, 3, 0, two_states(0.6, 0.4), [0.4, 0.6])
    assert_allclose(jax.jit(flux)(jnp.eye(8)[3]), on_edges(RING, want), atol=1e-12)


@pytest.mark.first
def test_a_gate_changes_the_shares_on_a_ring():
    """The net flux of all walkers divides as 5 to 3, with any gate at equilibrium."""
    want = reactive_flux(RING_RATES, 3, 0, two_states(0.05, 0.02), [2 / 7, 5 / 7])
    time = jg.solve(RING, jg.Gate(0.05, 0.02))
    assert abs(want[3, 2] - 5 / 8) > 1e-3
    assert_allclose([path.share for path in time.pathways(5)], want[3, [2, 4]])
    assert_allclose(time.flux(edges=[(1, 0), (3, 4)], reactive=True), want[[1, 3], [0, 4]])
    lines = jg.plots.network(time, ax=Figure().subplots(), reactive=True).findobj(LineCollection)[-1]
    assert_allclose(lines.get_array(), np.sort((want - want.T)[want > want.T]))


def forked(**hazards):
    edges = [("s", "a", 3.0), ("s", "b", 1.0), ("a", "m", 1.0), ("b", "m", 1.0), ("m", "t", 1.0)]
    return jg.Walk(jg.Network.from_edges(edges, directed=True), "s", "t", **hazards)


def test_a_fraction_takes_the_fewest_paths_that_reach_it():
    time = jg.solve(forked(decay={"a": 1.0, "m": 4.0}))
    assert_allclose([path.share for path in time.pathways(fraction=0.95)], [0.6, 0.4])
    assert [len(time.pathways(fraction=fraction)) for fraction in (0.1, 0.6, 0.61, 1)] == [1, 1, 2, 2]
    for wrong in ({"fraction": 0}, {"fraction": 95}, {"fraction": [0.5, 0.9]}, {"n": 3, "fraction": 0.5}):
        with pytest.raises(jg.InputError, match="fraction"):
            time.pathways(**wrong)


def test_a_recorded_run_gives_the_reactive_flux_with_honest_errors():
    walk = Case(3, starts=(1, 3), reset=0.3, decay=0.3, reaction_rate=1.5).walk()
    want = np.asarray(jg.solve(walk).flux(reactive=True))
    runs = [jg.simulate(walk, None, 4000, seed, record=True) for seed in range(20)]
    is_busy = want > 0.02
    scores = np.array(
        [(run.flux(reactive=True) - want)[is_busy] / run.flux_stderr(reactive=True)[is_busy] for run in runs]
    )
    assert np.abs(scores.mean(axis=0)).max() < SIGMAS / np.sqrt(20)
    assert abs(scores.std() - 1) < SIGMAS / np.sqrt(2 * 20 * 4)
    assert_allclose(sum(path.share for path in runs[0].pathways(fraction=1)), 1)


@pytest.mark.parametrize(
    ("walk", "net"),
    [(forked(decay={"a": 1.0}), False), (jg.Walk(jg.chain(5), 1, [0, 3], reset=0.2, decay=0.1), True)],
    ids=["the gate only delays", "a tree"],
)
def test_a_gated_run_gives_what_the_gate_cannot_change(walk, net):
    run = jg.simulate(walk, GATE, 20_000, record=True)
    error = np.abs(run.flux(net, reactive=True) - jg.solve(walk, GATE).flux(net, reactive=True))
    assert np.all(error < SIGMAS * run.flux_stderr(net, reactive=True) + 1e-12)
    assert_allclose(sum(path.share for path in run.pathways(5)), 1)


def test_a_run_that_cannot_know_says_so():
    run = jg.simulate(RING, GATE, 2000, record=True)
    with pytest.raises(jg.InputError, match=r"cannot know the reactive flux.*gate"):
        run.flux(net=True, reactive=True)
    with pytest.warns(jg.AccuracyWarning, match="cannot know the reactive flux"):
        assert run.pathways(1)[0].nodes == (3, 2, 1, 0)
    on_target = jg.Walk(jg.ring(8), [0, 3], 0, reaction_rate=1.0, decay=0.1)
    with pytest.raises(jg.InputError, match="target that is a start"):
        jg.simulate(on_target, None, 2000, record=True).flux(reactive=True)
    with pytest.warns(jg.AccuracyWarning, match="censored"):
        jg.simulate(RING, None, 2000, record=True, max_time=10.0).pathways()
