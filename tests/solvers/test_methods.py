"""Every solver, crossed with every kind of model that it accepts, against the full chain."""

import dataclasses
import functools
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import random_generator, random_weights, slope
from random_models.reference import Model, Wait
from random_models.wider import Wider, WiderReference
from scipy import special

import jaxgate as jg
from jaxgate.laws.transform import Curve
from jaxgate.markov import series
from jaxgate.solvers import choose
from jaxgate.solvers.chain.called_back import CalledBackChain
from jaxgate.solvers.chain.dense import DenseChain
from jaxgate.solvers.chain.host import HostChain
from jaxgate.solvers.chain.series import SeriesChain

NODES = 7
TIMES = np.array([0.7, 6.0, 30.0])
PAPER = Model(
    weights=random_weights(3),
    waits=(Wait("exponential", 0.8),) * NODES,
    start=np.eye(NODES)[3],
    targets=(0,),
    flips=np.array([[0, 0.7], [0.4, 0]]),
    reactive=(0,),
    initial=None,
)


def varied(**changes):
    return dataclasses.replace(PAPER, **changes)


ERLANG = varied(waits=(Wait("erlang", 0.8, 3),) * NODES)
TWO_TARGETS = varied(targets=(0, 5))
LOCAL_DECAY = 0.05 * (np.arange(NODES) % 3)
MODELS = {
    "paper": Wider(PAPER),
    "rates and a sink": Wider(varied(weights=random_weights(4, sink=True), waits=None)),
    "two targets, three states": Wider(
        varied(targets=(0, 5), flips=np.maximum(random_generator(1), 0), initial=np.array([0.2, 0.3, 0.5]))
    ),
    "Erlang waits": Wider(ERLANG),
    "mixed waits": Wider(varied(targets=(0, 5), waits=ERLANG.waits[:3] + PAPER.waits[3:])),
    "reset and a sink": Wider(varied(weights=random_weights(4, sink=True)), reset=0.3),
    "every event": Wider(TWO_TARGETS, 0.2, True, np.array(0.03), np.array([0.5, 2.0])),
    "every event, Erlang waits": Wider(ERLANG, 0.2, True, np.array(0.03), np.array([0.5])),
    "decay by node": Wider(PAPER, decay=LOCAL_DECAY),
    "decay by node, Erlang waits": Wider(ERLANG, decay=LOCAL_DECAY),
    "gated motion": Wider(PAPER, mobility=np.array([0.3, 2.0]), other=np.roll(np.eye(NODES), 2, axis=1)),
    "gates by target": Wider(TWO_TARGETS, gates=np.array([[0.5, 0.2], [1.0, 0.7]])),
}
# These repeat the solvers of the others, and take long to compile.
SLOW = ("mixed waits", "every event, Erlang waits", "decay by node, Erlang waits", "gates by target")
WITH_A_CHAIN = [name for name in MODELS if "waits" not in name]


def refusal(method, name):
    if method == "chain" and name not in WITH_A_CHAIN:
        return "Gamma waits are not exponential"
    return "motion depends on the gate" if (method, name) == ("renewal", "gated motion") else None


def crossed(is_quick):
    pairs = [(method, name) for method in choose.METHODS for name in MODELS if not refusal(method, name)]
    cases = [pytest.param(*pair, marks=() if is_quick(*pair) else pytest.mark.deep) for pair in pairs]
    return pytest.mark.parametrize(("method", "name"), cases)


@functools.cache
def reference(name):
    return WiderReference(MODELS[name])


def solved(name, method):
    return jg.solve(MODELS[name].walk(), MODELS[name].gate(), method=method)


@crossed(lambda method, name: method == "chain" or name not in SLOW)
def test_each_method_agrees_with_the_full_chain(method, name):
    time = solved(name, method)
    truth = reference(name)
    assert_allclose(time.splitting(), truth.splitting(), 1e-9)
    assert_allclose(time.mean_if_reacted(), truth.moment(1), 1e-8)
    assert_allclose(time.pdf(TIMES), truth.by_target(TIMES)[0].sum(axis=1), 1e-6)
    expected = method if method != "auto" else "chain" if name in WITH_A_CHAIN else "renewal"
    assert time.explain().startswith(f"Method: {expected}, ")


@pytest.mark.first
@crossed(lambda method, name: name == "paper" and method != "auto")
def test_each_method_gives_the_other_results_too(method, name):
    time = solved(name, method)
    truth = reference(name)
    assert_allclose(time.mean(), truth.mean(), 1e-9)
    assert_allclose(time.laplace(0.3), truth.laplace(0.3), 1e-9)
    assert_allclose(time.occupancy(by_state=True), truth.occupancy(), 1e-8, 1e-12)
    assert_allclose(time.given(0).mean(), truth.moment(1, 0), 1e-6)
    assert_allclose(time.given(0).cdf(TIMES), truth.by_target(TIMES)[1][:, 0] / truth.splitting()[0], 1e-6)


@pytest.mark.first
@crossed(lambda method, name: name in ("paper", "every event") and method != "auto")
def test_each_method_is_right_under_jit_in_float32(method, name):
    def results(walk, gate):
        time = jg.solve(walk, gate, method=method)
        return time.splitting(), time.pdf(TIMES)

    with jax.enable_x64(False):
        splitting, density = jax.jit(results)(MODELS[name].walk(), MODELS[name].gate())
    assert_allclose(splitting, reference(name).splitting(), 1e-4)
    assert_allclose(density, reference(name).by_target(TIMES)[0].sum(axis=1), 1e-2)


@pytest.mark.parametrize("name", WITH_A_CHAIN)
@pytest.mark.parametrize("kind", [HostChain, DenseChain, CalledBackChain, SeriesChain])
def test_each_solver_of_the_chain_gives_its_curves(kind, name):
    """The chooser takes most of these only for large chains."""
    whole = solved(name, "auto").problem()
    first_target = np.eye(len(whole.ungated.targets))[0]
    curves = np.repeat([Curve.PDF, Curve.CDF], TIMES.size)
    truth = np.concatenate(reference(name).by_target(TIMES))
    for problem, expected in (
        (whole, truth.sum(axis=1)),
        (whole.on_targets(first_target, False), truth[:, 0]),
    ):
        solver = kind(problem) if kind is HostChain else kind(problem, choose.equations)
        value, error = solver.log_curves(curves, np.tile(TIMES, 2))
        assert solver.refusal() is None
        assert_allclose(np.exp(value), expected, 1e-6)
        assert np.all(error < value + np.log(1e-6))


@pytest.mark.parametrize(
    ("method", "name"),
    [(method, name) for method in choose.METHODS for name in MODELS if refusal(method, name)],
)
def test_a_method_that_does_not_suit_is_refused_with_the_reason(method, name):
    with pytest.raises(jg.InputError, match=refusal(method, name)):
        solved(name, method)


def test_other_refusals():
    with pytest.raises(jg.InputError, match="infinitely many sites"):
        jg.solve(jg.Walk(jg.Line(), 2, 0), method="chain")
    with pytest.raises(jg.InputError, match='"auto", "chain" or "renewal"'):
        solved("paper", "exact")
    with pytest.raises(jg.InputError, match="not exponential"):
        solved("paper", "chain").passage.with_waiting(jg.Gamma(2.0))


@pytest.mark.first
def test_a_sweep_of_gates_takes_either_method():
    betas = np.array([0.4, 4.0])
    truth = [WiderReference(Wider(varied(flips=np.array([[0, 0.7], [beta, 0]])))).mean() for beta in betas]
    for method in choose.METHODS:
        time = jg.solve(MODELS["paper"].walk(), jg.Gate(0.7, betas), method=method)
        assert_allclose(time.mean(), truth, 1e-9)
        assert time.explain().startswith("Method: chain" if method == "chain" else "Method: renewal")


def test_an_explanation_has_four_plain_lines_and_follows_what_is_traced():
    walk = jg.Walk(jg.lattice(12, 12), (11, 11), (0, 0))
    lines = jg.solve(walk, jg.Gate(1.0, 1.0)).explain().splitlines()
    assert [line.partition(":")[0] for line in lines] == ["Method", "Why", "Device", "Accuracy"]
    assert lines[2] == "Device: cpu, in float64."
    traced = []
    with jax.enable_x64(False):
        jax.eval_shape(lambda beta: traced.append(jg.solve(walk, jg.Gate(1.0, beta)).explain()), 1.0)
    assert re.match(r"Method: renewal, by Eqs\. 2, 3, 5 and 7.*traced.*float32", traced[0], re.DOTALL)


def early_log_density(side, beta, t):
    """By the Taylor series of the chain on a square lattice, whose terms keep their digits at early times."""
    hops = jg.lattice(side, side).adjacency().toarray()
    rates = np.kron(hops / hops.sum(axis=1, keepdims=True), np.eye(2))
    rates += np.kron(np.eye(side**2), [[0, 1], [beta, 0]])
    clock = 3.0
    step = (rates + np.diag(clock - rates.sum(axis=1)))[1:]
    state = np.append(np.zeros(2 * side**2 - 3), [beta, 1]) / (1 + beta)
    terms = []
    for ticks in range(4 * side + 20):
        terms.append(state @ step[:, 0] * t**ticks / special.factorial(ticks))
        state = state @ step[:, 1:]
    return np.log(np.sum(terms)) - clock * t


@pytest.mark.parametrize(
    ("side", "traces_weights", "is_wide"),
    [
        (12, False, False),
        pytest.param(12, False, True, marks=pytest.mark.deep),
        pytest.param(12, True, True, marks=pytest.mark.deep),
        pytest.param(33, True, False, marks=pytest.mark.deep),
    ],
)
def test_tracing_does_not_change_an_early_density_or_its_slope(side, traces_weights, is_wide):
    walk = jg.Walk(jg.lattice(side, side), (side - 1, side - 1), (0, 0))

    def log_density(beta, traced_walk):
        return jg.solve(traced_walk if traces_weights else walk, jg.Gate(1.0, beta)).log_pdf(0.3)

    with jax.enable_x64(is_wide):
        value, gradient = jax.jit(jax.value_and_grad(log_density))(0.5, walk)
    assert_allclose(value, early_log_density(side, 0.5, 0.3), 1e-6)
    assert_allclose(gradient, slope(lambda beta: early_log_density(side, beta, 0.3), 0.5), 1e-4)


def test_the_series_has_the_slope_in_a_rate_of_zero():
    """The only short way to the target is closed, and to open it speeds the early reactions up."""
    sources, destinations = np.array([[0, 1, 2, 0], [1, 2, 3, 3]])
    t = np.array([0.5])

    def log_density(shortcut):
        edges = series.Edges(sources, destinations, jax.numpy.array([1.0, 1.0, 1.0, shortcut]))
        return series.log_curves(edges, *jax.numpy.eye(4)[np.array([0, 3])], t, np.array([False]))[0][0]

    # The density is exp(-t) (t^2 / 2 + k (1 - t^3 / 6)) to first order in the rate k.
    assert_allclose(jax.jit(jax.grad(log_density))(0.0), (1 - t**3 / 6) / (t**2 / 2), 1e-9)


def test_a_mean_or_a_curve_of_a_small_chain_builds_no_legs():
    network = jg.lattice(9, 9)
    time = jg.ReactionTime(jg.solve_passage(jg.Walk(network, (8, 8), (0, 0))), jg.Gate(1.0, 1.0))
    assert 0 < time.cdf(time.mean()) < 1
    time.explain()
    assert set(network.topology.memo._results) == {"reach", "chain"}  # noqa: SLF001
