"""Simulation under jit, vmap and grad, in float32, against the exact theory and the full chain."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgate as jg
from jaxgate.engine.hops.alias import AliasRows

# Two targets, 0 and 3, and a sink, 4, which only LOSSY can enter.
EDGES = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (3, 2), (1, 1), (2, 0), (0, 2)]
CLOSED = jg.Network.from_edges(np.array(EDGES), np.linspace(0.5, 2, 9), directed=True)
LOSSY = jg.Network.from_edges(np.array([*EDGES, (2, 4)]), np.linspace(2, 0.5, 10), directed=True)
RATES = jg.Network.from_edges(np.array(EDGES), np.linspace(0.5, 2, 9), directed=True, rates=True)
KEYS = 32


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


def two_states(x):
    return jg.Gate(0.6 * x[0], 0.3 * x[1], 0.3 * x[2])


def three_states(x):
    rates = jnp.array([[0, 0.5 * x[0], 0], [0.4 * x[1], 0, 0.7], [0, 0.3 * x[2], 0]])
    return jg.Gate.from_rates(rates - jnp.diag(rates.sum(axis=1)), [0], 2)


class Uniform(jg.Law):
    """Its density would give a wrong score, since its support moves."""

    width: jax.Array

    def laplace(self, s):
        return -jnp.expm1(-s * self.width) / (s * self.width)

    def log_pdf(self, t):
        return jnp.where(t < self.width, -jnp.log(self.width), -jnp.inf)

    def sample(self, key, shape=()):
        return self.width * jax.random.uniform(key, shape)


class Mixture(jg.Law):
    """Its draw makes a choice, which no derivative of the draw would see."""

    fast: jax.Array
    smooth_at_zero = True

    def laplace(self, s):
        return self.fast * 4 / (4 + s) + (1 - self.fast) / (1 + s)

    def sample(self, key, shape=()):
        which, wait = jax.random.split(key)
        rate = jnp.where(jax.random.uniform(which, shape) < self.fast, 4, 1)
        return jax.random.exponential(wait, shape) / rate


class MixtureWithDensity(Mixture):
    def log_pdf(self, t):
        return jnp.log(self.fast * 4 * jnp.exp(-4 * t) + (1 - self.fast) * jnp.exp(-t))


def weighted(network, x):
    return network.with_weights(network.weights * x[: network.weights.size])


def smooth(law):
    return law.mean() + 10 * law.laplace(0.3) + 5 * law.splitting()[0]


def jumping(law):
    return law.cdf(3.0) + law.reaction_probability() - 2 * law.splitting()[1]


# Each is a model of 14 parameters that are 1, and a statistic.
MODELS = {
    "weights, starts, a gate and Gamma waits, with losses": (
        lambda x: (
            jg.Walk(weighted(LOSSY, x), {1: x[9], 0: 0.5}, [0, 3], jg.Gamma(2 * x[10], x[10])),
            two_states(x[11:]),
        ),
        jumping,
    ),
    "rates and a gate of three states": (
        lambda x: (jg.Walk(weighted(RATES, x), 1, [0, 3]), three_states(x[11:])),
        smooth,
    ),
    "Pareto waits by node, and a fixed dwell": (
        lambda x: (
            jg.Walk(
                CLOSED,
                1,
                [0, 3],
                jg.Pareto(5 * x[4], 0.7 * x[:4]),
                waiting_at={0: jg.Deterministic(2 * x[5])},
            ),
            three_states(x[11:]),
        ),
        smooth,
    ),
    "the user's laws": (
        lambda x: (
            jg.Walk(CLOSED, 1, [0, 3], Uniform(3 * x[0]), waiting_at={2: MixtureWithDensity(0.5 * x[1])}),
            two_states(x[11:]),
        ),
        smooth,
    ),
    "Mittag-Leffler waits on a line": (
        lambda x: (jg.Walk(jg.Line(-0.5), 2, 0, jg.MittagLeffler(0.8 * x[0], x[1])), two_states(x[11:])),
        lambda law: law.laplace(0.2),
    ),
}


def first_is_quick(models, quick=1):
    """Each takes half a minute to compile."""
    names = list(models)
    return [*names[:quick], *(pytest.param(name, marks=pytest.mark.deep) for name in names[quick:])]


def estimates(estimator, statistic, model, walkers=6000):
    """The value and the gradient, with their standard errors over independent keys."""
    one = jax.value_and_grad(lambda x, key: statistic(estimator(*model(x), walkers, key)))
    values, gradients = jax.jit(jax.vmap(one, (None, 0)))(
        jnp.ones(14), jax.random.split(jax.random.key(0), KEYS)
    )
    table = np.column_stack([values, gradients])
    return table.mean(axis=0), table.std(axis=0, ddof=1) / np.sqrt(KEYS)


def exact(statistic, model):
    """By central differences, so that it shares no derivative with what it checks."""
    with jax.enable_x64(True):
        at = jax.jit(lambda x: statistic(jg.solve(*model(x))))
        steps = 1e-4 * np.eye(14)
        return np.array([at(np.ones(14)), *((at(1 + step) - at(1 - step)) / 2e-4 for step in steps)])


def assert_agree(estimator, statistic, model):
    mean, error = estimates(estimator, statistic, model)
    expected = exact(statistic, model)
    assert np.all(np.abs(mean - expected) <= 4.5 * error + 1e-5), (mean, expected, error)
    assert np.linalg.norm(error[1:]) < 0.1 * np.linalg.norm(expected[1:]), (
        "it could not tell a wrong gradient"
    )


@pytest.mark.parametrize("name", first_is_quick(MODELS))
def test_gradients_of_a_run_are_unbiased(name):
    model, statistic = MODELS[name]
    assert_agree(jg.simulate, statistic, model)


# Each is a scheme, a model of 14 parameters that are 1, and a statistic.
BY_SCHEME = {
    "a product chain with every event": (
        "product chain",
        lambda x: (
            jg.Walk(weighted(RATES, x), 1, [0, 3], reset=0.3 * x[9], decay=0.1 * x[10], reaction_rate=x[8]),
            two_states(x[11:]),
        ),
        jumping,
    ),
    "counted hops, with losses": (
        "hops",
        lambda x: (
            jg.Walk(weighted(LOSSY, x), {1: x[9], 0: 0.5}, [0, 3], jg.Exponential(2 * x[10])),
            two_states(x[11:]),
        ),
        jumping,
    ),
    "uniformisation": (
        "uniformisation",
        lambda x: (jg.Walk(weighted(RATES, x), 1, [0, 3]), three_states(x[11:])),
        smooth,
    ),
    "a product chain of a gate on each target": (
        "product chain",
        lambda x: (
            jg.Walk(weighted(CLOSED, x), 1, [0, 3], jg.Exponential(x[8:12])),
            jg.Gate.per_target(np.array([0.6, 2.0]) * x[12], np.array([0.3, 0.5]) * x[13]),
        ),
        smooth,
    ),
}


@pytest.mark.cpu
@pytest.mark.parametrize("name", first_is_quick(BY_SCHEME, 2))
def test_gradients_through_strides_are_unbiased(name):
    scheme, model, statistic = BY_SCHEME[name]
    assert_agree(functools.partial(jg.simulate, scheme=scheme), statistic, model)


HYBRID = {
    "counted hops": lambda x: (
        jg.Walk(weighted(CLOSED, x), 1, 0, jg.Gamma(2 * x[9], x[10])),
        two_states(x[11:]),
    ),
    "timed hops": lambda x: (
        jg.Walk(
            weighted(CLOSED, x), 2, 0, jg.Pareto(5 * x[9], x[7:11]), waiting_at={1: jg.Exponential(x[10])}
        ),
        two_states(x[11:]),
    ),
}


@pytest.mark.parametrize("name", first_is_quick(HYBRID))
def test_gradients_of_a_sampled_passage_are_unbiased(name):
    def hybrid(walk, gate, walkers, key):
        return jg.ReactionTime(jg.sample_passage(walk, walkers, key), gate)

    assert_agree(hybrid, lambda law: law.mean() + 10 * law.laplace(0.3), HYBRID[name])


def test_a_traced_run_is_a_run_once_it_is_returned(tmp_path):
    walk = jg.Walk(LOSSY, 1, [0, 3])
    simulate = jax.jit(lambda key: jg.simulate(walk, jg.Gate(1.0, 0.2), 4000, key, max_hops=5, max_time=6.0))
    run = simulate(jax.random.key(3))
    with pytest.warns(jg.AccuracyWarning, match="hop budget"):
        host = jg.simulate(walk, jg.Gate(1.0, 0.2), 400_000, max_hops=5, max_time=6.0)
    shares = np.bincount(host.status) / host.walkers
    counts = np.array([run.reacted, run.censored, run.lost])
    assert np.all(np.abs(counts - 4000 * shares) < 4.5 * np.sqrt(4000 * shares))
    with pytest.warns(jg.AccuracyWarning, match="censored"):
        run.reaction_probability()
    jg.save_run(run, "run.npz")
    assert isinstance(run, jg.Run)
    assert_array_equal(jg.load_run("run.npz").times, run.times)
    assert jg.load_run("run.npz").seed == 3
    both = jax.vmap(simulate)(jnp.stack([jax.random.key(4), jax.random.key(3)]))
    assert_array_equal(both.status[1], run.status)
    assert not np.array_equal(both.status[0], run.status)


@pytest.mark.first
def test_it_runs_in_float64_too():
    with jax.enable_x64(True):
        mean, slope = jax.value_and_grad(
            lambda rate: jg.simulate(jg.Walk(jg.ring(4), 2, 0, jg.Exponential(rate)), None, 40_000).mean()
        )(2.0)
    assert mean.dtype == slope.dtype == np.float64
    assert abs(float(mean) - 2) < 4.5 * np.sqrt(3 / 40_000)
    assert abs(float(slope) + 1) < 4.5 * np.sqrt(12 / 40_000)


@pytest.mark.parametrize(
    ("law", "question", "cause"),
    [
        (jg.Exponential, lambda run: run.times.mean(), "would miss the change"),
        (jg.Exponential, lambda run: (run.reacted_at == 0).mean(), "would miss the change"),
        (jg.Exponential, lambda run: run.quantile(0.5), "would miss the change"),
        (jg.Deterministic, lambda run: run.cdf(2.0), "jumps when a wait"),
        (Mixture, lambda run: run.mean(), "discrete choice"),
    ],
)
def test_a_derivative_that_would_miss_the_path_is_an_error(law, question, cause):
    with pytest.raises(jg.InputError, match=cause):
        jax.grad(lambda x: question(jg.simulate(jg.Walk(jg.ring(4), 2, 0, law(x)), None, 64)))(0.5)


def test_a_weight_of_zero_has_no_derivative():
    def mean(x):
        return jg.simulate(jg.Walk(weighted(CLOSED, x), 1, 0), None, 64).mean()

    with pytest.raises(jg.InputError, match="weight that is 0"):
        jax.grad(mean)(jnp.ones(9).at[0].set(0))


@pytest.mark.parametrize("option", [{"rtol": 0.1}, {"progress": print}, {"checkpoint": print}])
def test_options_of_the_host_are_refused(option):
    with pytest.raises(jg.InputError, match=f"{next(iter(option))} needs the host"):
        jax.jit(lambda key: jg.simulate(jg.Walk(CLOSED, 1, 0), None, 64, key, **option))(jax.random.key(0))


def test_a_gradient_lowers_for_accelerators_and_stores_nothing_for_a_hop():
    def gradient(max_hops):
        def mean(x):
            return jg.simulate(
                jg.Walk(weighted(CLOSED, x), 1, 0), two_states(x), 64, max_hops=max_hops
            ).mean()

        return jax.export.export(jax.jit(jax.grad(mean)), platforms=["cuda", "tpu"])(
            jnp.ones(9)
        ).mlir_module()

    text = gradient(123_456)
    assert "callback" not in text
    assert "x123456" not in text
    assert "<123456x" not in text


def test_alias_tables_on_the_device_hold_every_chance():
    random = np.random.default_rng(0)
    chances = random.exponential(size=(400, 13)) ** random.integers(0, 9, (400, 1))
    chances *= (random.random(chances.shape) < 0.7) | (np.arange(13) == 5)
    chances /= chances.sum(axis=1, keepdims=True)
    records = np.asarray(jax.jit(lambda x: AliasRows.on_device(x, np.arange(13)))(chances).records)
    below = records[:, 0].view(np.float32).astype(float)
    found = np.zeros_like(chances)
    np.add.at(found, (np.arange(below.size) // 16, records[:, 1]), below / 16)
    np.add.at(found, (np.arange(below.size) // 16, records[:, 2]), (1 - below) / 16)
    assert_allclose(found, chances, rtol=1e-5)
