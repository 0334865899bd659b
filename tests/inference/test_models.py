"""Fits of models that are written as functions, against the full chain."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import P_VALUE, SIGMAS, Chain, random_generator, random_weights, two_states
from scipy import optimize, stats

import jaxgate as jg
from jaxgate.inference import models, terms
from jaxgate.inference.evaluators import choose
from jaxgate.inference.evaluators.base import Setting
from jaxgate.inference.evaluators.by_chain import ByChain

# An enzyme's cycle, with a branch. It turns over on node 4 or 5.
EDGES = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3), (2, 5), (3, 2), (3, 4), (4, 0), (5, 0)]
TRUTH = {"bind": 2.0, "release": 1.0, "branch": 0.15, "step": 0.6}
GUESS = {"bind": 1.0, "release": 1.0, "branch": 1.0, "step": 1.0}
GATE = jg.Gate(0.05, 0.05)


def weights(bind, release, branch, step):
    return [bind, 0.5, 5.0, release, 3.0, branch, 0.2, step, 0.3, 2.0]


def walk(**rates):
    network = jg.Network.from_edges(np.array(EDGES), directed=True, rates=True)
    return jg.Walk(network.with_weights(jnp.array(weights(**rates))), 0, [4, 5])


def enzyme(bind, release, branch, step):
    return jg.ReactionTime(jg.solve_passage(walk(bind=bind, release=release, branch=branch, step=step)), GATE)


def chain(**rates):
    matrix = np.zeros((6, 6))
    matrix[tuple(np.transpose(EDGES))] = weights(**rates)
    return Chain(matrix, 0, [4, 5], two_states(0.05, 0.05), [0.5, 0.5], matrix.sum(axis=1))


@functools.cache
def run():
    return jg.simulate(walk(**TRUTH), GATE, 20_000, 1)


@functools.cache
def framed():
    """In frames of 0.5, up to t = 30, so that the chain needs few exponentials."""
    return jg.Measurements(run().times, frame=0.5, max_time=30.0, reacted_at=run().reacted_at)


def chain_likelihood(**rates):
    ended, frames = run().times <= 30, np.ceil(run().times / 0.5).astype(int) - 1
    counts = np.bincount(2 * frames[ended] + run().reacted_at[ended], minlength=120).reshape(60, 2)
    reacted = chain(**rates).by_target(np.arange(61) / 2)[1]
    return np.sum(counts * np.log(np.diff(reacted, axis=0))) + np.sum(~ended) * np.log(1 - reacted[-1].sum())


@functools.cache
def fitted():
    derived = {"cycle": lambda bind, step: 1 / bind + 1 / step, "excess": lambda p: p["branch"] - p["step"]}
    return jg.fit(enzyme, framed(), guess=GUESS, derived=derived)


def best(likelihood, guess):
    begin = np.log(list(guess.values()))
    bounds = begin[:, None] + [[-2, 2] if name == "release" else [-0.7, 0.7] for name in guess]
    return -optimize.minimize(
        lambda x: -likelihood(**dict(zip(guess, np.exp(x)))), begin, bounds=bounds, tol=1e-12
    ).fun


def test_the_maximum_is_that_of_the_full_chain():
    result = fitted()
    assert (result.converged, result.goodness.p_value > P_VALUE) == (True, True)
    assert abs(result.log_likelihood - best(chain_likelihood, TRUTH)) < 0.01
    assert_allclose(result.bic, 4 * np.log(20_000) - 2 * result.log_likelihood)
    assert result.ungated.aic > result.aic + 100


@pytest.mark.first
def test_a_derived_interval_ends_where_the_chains_profile_falls_by_the_quantile():
    result = fitted()
    others = {name: result.parameters[name].value for name in ("bind", "release", "branch")}
    for end in result.derived["cycle"][1:]:

        def on_the_end(end=end, **rates):
            return chain_likelihood(step=1 / (end - 1 / rates["bind"]), **rates)

        height = best(on_the_end, others)
        assert_allclose(2 * (result.log_likelihood - height), stats.chi2.ppf(0.95, 1), rtol=0.03)
    value, low, high = result.derived["excess"]
    assert low < value < high < 0


@pytest.mark.first
def test_a_rate_that_the_maximum_puts_at_zero_comes_back_along_the_profile():
    data = jg.simulate(walk(**TRUTH), GATE, 10_000, 6)
    result = jg.fit(enzyme, data, reacted_at=data.reacted_at, guess=GUESS)
    others = {name: TRUTH[name] for name in ("release", "branch", "step")}
    end = {"bind": result.parameters["bind"].high}
    there = jg.fit(enzyme, data, reacted_at=data.reacted_at, guess=others, fixed=end)
    assert result.parameters["release"].value < 0.01 < there.parameters["release"].value
    assert_allclose(2 * (result.log_likelihood - there.log_likelihood), stats.chi2.ppf(0.95, 1), rtol=0.02)


def test_names_reach_the_same_fit_as_a_function():
    names = {"bind": "0->1", "release": "2->1", "branch": "2->5", "step": "3->4"}
    named = jg.fit(jg.solve_passage(walk(**GUESS)), framed(), gate=GATE, free=list(names.values()))
    for name, edge in names.items():
        assert_allclose(named.parameters[edge], fitted().parameters[name], rtol=0.02)


def test_compare_ranks_fits_to_the_same_data_and_refuses_others():
    poor = jg.fit(enzyme, framed(), guess={"bind": 1.0}, fixed={"release": 1, "branch": 3.0, "step": 1.0})
    ranking = jg.compare({"poor": poor, "full": fitted()})
    assert [(row.name, row.parameters, round(row.weight)) for row in ranking] == [
        ("full", 4, 1),
        ("poor", 1, 0),
    ]
    assert_allclose(ranking[1].delta_aic, poor.aic - fitted().aic)
    assert poor.goodness.p_value < P_VALUE
    other = jg.fit(lambda rate: jg.Exponential(rate), run().times, guess={"rate": 1.0})
    assert_allclose(other.parameters["rate"].value, 1 / run().mean(), rtol=1e-4)
    with pytest.raises(jg.InputError, match="other data"):
        jg.compare([fitted(), other])


def test_the_profiles_are_drawn_up_to_the_ends_of_the_intervals():
    for ax, (name, (_, low, high)) in zip(jg.plots.fit(fitted(), profiles=True), fitted().parameters.items()):
        assert ax.get_xlabel() == name
        assert_allclose(np.interp([low, high], *ax.lines[0].get_data()), 1.92, rtol=0.02)


def test_a_hopeless_rival_keeps_the_table_readable():
    hopeless = fitted().__class__(**vars(fitted()) | {"ungated": fitted().ungated._replace(aic=3e134)})
    assert "(with no gate 3e+134)" in str(hopeless)


@pytest.mark.parametrize("seed", range(6))
def test_the_chains_terms_and_slopes_are_those_of_the_full_chain(seed):
    """With sinks, starts on a target, and from seed 3 on networks that are projected."""
    nodes, generator, sink = (7, 70)[seed // 3], random_generator(seed), seed % 2 == 1
    matrix, start = random_weights(seed, nodes, sink), np.random.default_rng(seed).dirichlet(np.ones(nodes))
    matrix[2, 2] = matrix[0, 0] = 0
    network, t = jg.Network.from_rates(matrix), np.geomspace(0.05, 20, 6)

    def model(power, speed):
        changed = jg.Walk(network.with_weights(network.weights**power), start, [0, 3])
        return jg.ReactionTime(jg.solve_passage(changed), jg.Gate.from_rates(speed * generator, [0], 1))

    def expected(power, speed):
        rates = np.where(matrix > 0, matrix**power, 0)
        full = Chain(rates, start, [0, 3], speed * generator, np.eye(3)[1], rates.sum(axis=1))
        density, ended = (x[:, 1] for x in full.by_target(t))
        anywhere = [full.moment()], full.pdf(t), 1 - full.cdf(t), full.cdf(t), [full.probability()]
        return np.log(np.concatenate([*anywhere, density, full.splitting()[1] - ended, ended]))

    problem = models.written(model, {"power": 1.1, "speed": 0.7}, None, None)
    ones, setting = np.ones(19), Setting(np.array([1.1, 0.7]), np.ones(2))
    every = terms.Terms(
        np.repeat([0, 1, 2], [6, 6, 7]), np.append(np.tile(t, 3), np.inf), ones, ones, ones == 0
    )
    evaluator = choose.evaluator_for(problem, setting, 37)
    (found,) = evaluator(setting, [{terms.ANYWHERE: every, 1: every.at(slice(18))}], 1.0)
    assert (type(evaluator), choose.sharper_than(evaluator, problem) is None) == (ByChain, nodes == 7)
    assert_allclose(found.value, expected(1.1, 0.7)[1:], atol=1e-9 if nodes == 7 else 1e-6)
    slopes = [
        (expected(*(setting.values + h)) - expected(*(setting.values - h))) / 2e-5 for h in 1e-5 * np.eye(2)
    ]
    slopes = np.array(slopes)
    assert_allclose(found.slopes.T, slopes[:, 1:], atol=1e-4)
    (values_alone,) = evaluator(
        setting.without_slopes(), [{terms.ANYWHERE: every, 1: every.at(slice(18))}], 1.0
    )
    assert_allclose(values_alone.value, found.value, atol=1e-10)
    (mean,), (changes,) = choose.means_evaluator_for(problem, setting)(setting)
    assert_allclose(
        [np.log(mean), *np.divide(changes, mean)], [expected(1.1, 0.7)[0], *slopes[:, 0]], atol=1e-7
    )


def test_the_chain_keeps_its_digits_when_rates_are_1e18_apart():
    def model(slow):
        rates = jnp.array([1e9, 3e9, slow])
        network = jg.Network.from_edges([(0, 1), (1, 0), (1, 2)], rates, directed=True, rates=True)
        return jg.ReactionTime(jg.solve_passage(jg.Walk(network, 0, 2)))

    times = np.random.default_rng(0).exponential(4e9, 1000)
    result = jg.fit(model, times, guess={"slow": 1e-7})
    assert_allclose(result.parameters["slow"].value, 4 / times.mean(), rtol=1e-4)
    assert_allclose(result.log_likelihood, -1000 * (1 + np.log(times.mean())), rtol=1e-9)


def tilted(nodes):
    """A ring with short cuts, whose rates depend on a force along it and on a barrier."""
    random = np.random.default_rng(0)
    here = np.append(np.arange(nodes), random.permutation(nodes)[: nodes // 5])
    there = (here + np.append(np.ones(nodes, int), random.integers(2, nodes // 2, nodes // 5))) % nodes
    network = jg.Network.from_edges(np.transpose([here, there]), directed=False, rates=True)
    source, destination = np.transpose(network.edge_labels())
    along, height = np.isin((destination - source) % nodes, [1]) * 1.0, random.random(source.size)

    def rates(force, barrier, exp=jnp.exp):
        return exp(force * along - barrier * height)

    return network, rates


@pytest.mark.parametrize("nodes", [100, pytest.param(1000, marks=pytest.mark.deep)])
def test_a_network_whose_rates_depend_on_a_force_and_a_barrier(nodes):
    network, rates = tilted(nodes)
    # The force shows in the early arrivals, so frames must not grow with the network.
    gate, grid = jg.Gate(0.3, 0.2), np.arange(0, 20 * nodes + 1, 25.0)

    def walk_at(force, barrier):
        return jg.Walk(network.with_weights(rates(force, barrier)), 7, 0)

    times = jg.simulate(walk_at(-0.8, 1.5), gate, 20_000, 0).times
    result = jg.fit(
        lambda force, barrier: jg.ReactionTime(jg.solve_passage(walk_at(force, barrier)), gate),
        times,
        guess={"force": 0.0, "barrier": 1.0},
        bounds={"force": (-np.inf, np.inf)},
        frame=grid[1],
        max_time=grid[-1],
    )
    counts = np.bincount(np.minimum(np.ceil(times / grid[1]).astype(int), grid.size))[1:]

    def likelihood(x):
        matrix = network.with_weights(rates(*x, np.exp)).adjacency().toarray()
        survival = Chain(matrix, 7, 0, two_states(0.3, 0.2), [0.4, 0.6], matrix.sum(axis=1)).on_grid(grid)
        return counts @ np.log(-np.diff(survival, append=0))

    top, (values, axes) = (
        np.array([one.value for one in result.parameters.values()]),
        np.linalg.eigh(result.covariance),
    )
    assert result.converged
    height = likelihood(top)
    assert abs(result.log_likelihood - height) < 0.01
    # The chain's own parabola, through points nearby, rises no higher.
    sides = np.array(
        [
            [likelihood(top + sign * move) - height for sign in (-1, 1)]
            for move in 0.3 * (axes * values**0.5).T
        ]
    )
    assert np.sum(np.diff(sides).ravel() ** 2 / (-8 * sides.sum(axis=1))) < 0.01
    assert np.all(np.abs(top - [-0.8, 1.5]) < SIGMAS * np.sqrt(np.diag(result.covariance)))


@pytest.mark.deep
def test_a_law_with_no_chain_is_fitted_by_inversion_with_its_targets():
    matrix = random_weights(0, 4) + 1

    def walk_at(mean):
        return jg.Walk(jg.Network.from_adjacency(matrix), 1, [0, 3], jg.Gamma(2.0, mean))

    def likelihood(mean):
        full = Chain(matrix, 1, [0, 3], two_states(0.05, 0.05), [0.5, 0.5], 1 / mean, 2)
        return np.log(full.by_target(data.times)[0][np.arange(150), data.reacted_at]).sum()

    data, passage = jg.simulate(walk_at(0.5), GATE, 150, 0), jg.solve_passage(walk_at(1.0))
    result = jg.fit(
        lambda mean: jg.ReactionTime(passage.with_waiting(jg.Gamma(2.0, mean)), GATE),
        data,
        reacted_at=[(0, 3)[position] for position in data.reacted_at],
        guess={"mean": 1.0},
    )
    assert abs(result.log_likelihood - best(likelihood, {"mean": 0.5})) < 0.01
    alone = jg.log_likelihood(result.models[0], data, reacted_at=data.reacted_at)
    assert_allclose(alone, result.log_likelihood, rtol=1e-7)


def test_the_weight_of_a_start_and_a_global_fit_with_factors():
    def walk_from(share):
        return jg.Walk(walk(**TRUTH).network, {0: share, 3: 1 - share}, 4)

    sets = [jg.simulate(walk_from(0.8), jg.Gate(0.05, 0.1 * c), 20_000, int(c)).times for c in (1, 3)]
    result = jg.fit(
        walk_from(0.5), sets, free=["beta", "start:0"], fixed={"alpha": 0.05}, factors={"beta": [1, 3]}
    )
    # The other start keeps its weight of 0.5.
    errors = np.abs([one.value for one in result.parameters.values()] - np.array([0.1, 2.0]))
    assert np.all(errors < SIGMAS * np.sqrt(np.diag(result.covariance)))
    assert_allclose(result.models[1].gate.beta, 3 * result.gate.beta)


def test_what_the_data_cannot_tell_apart_is_named():
    times = np.random.default_rng(0).gamma(3, 1, 3000)
    steps = []
    result = jg.fit(
        lambda a, b, shape: jg.Gamma(shape, a / b**2),
        times,
        guess={"a": 1.0, "b": 1.0, "shape": 1.0},
        derived={"a^2": lambda a: a**2},
        progress=lambda *step: steps.append(step),
    )
    assert result.parameters["a"][1:] == result.derived["a^2"][1:] == (0, np.inf)
    assert any("a^-0.5 * b^1" in note for note in result.notes)
    assert (steps[0], steps[-1], result.ungated.aic) == ((0, 6), (6, 6), result.aic)


def test_means_of_a_written_model():
    levels = np.array([0.2, 0.5, 1, 3, 10])
    means = np.array([chain(**TRUTH | {"bind": 2.0 * level}).moment() for level in levels])
    result = jg.fit_means(
        lambda bind, step: [enzyme(bind * level, 1.0, 0.15, step) for level in levels],
        means,
        0.01 * means,
        guess={"bind": 1.0, "step": 1.0},
        bounds={"step": (0.1, 5)},
    )
    assert_allclose([one.value for one in result.parameters.values()], [2.0, 0.6], rtol=1e-4)


class NotANumber(jg.Law):
    rate: float

    def laplace(self, s):
        return jnp.sqrt(-self.rate) / (1 + s)


@pytest.mark.parametrize(
    ("model", "options", "cause"),
    [
        (lambda k: 3.0, {}, "must return a Law.*not float"),
        (lambda k: jg.solve_passage(walk(**TRUTH)), {}, "not Passage"),
        (lambda k: jg.Exponential(jnp.log(-k)), {}, "At the guess.*nan"),
        (lambda k: NotANumber(k), {}, "At the guess.*NaN"),
        (lambda k: jg.Exponential(np.exp(k)), {}, "jax.numpy"),
        (lambda rate: jg.Exponential(rate), {}, "takes no parameter 'k'"),
        (lambda k, m: jg.Exponential(k), {}, "m is neither free nor fixed"),
        (jg.Exponential, {"guess": None}, "first value"),
        (lambda k: jg.Exponential(k), {"guess": {"k": -1.0}}, "not inside its bounds.*positive unless"),
        (lambda k: jg.Exponential(k), {"bounds": {"k": (2, 3)}}, "not inside its bounds, 2 to 3"),
        (lambda k: jg.Exponential(k), {"bounds": {"k": (3, 2)}}, "a lower and a higher"),
        (lambda k: jg.Exponential(k), {"bounds": {"kk": (0, 2)}}, "'kk', which is no parameter"),
        (lambda k: jg.Exponential(k), {"derived": {"d": lambda kk: 2 * kk}}, "takes 'kk'"),
        (lambda k: jg.Exponential(k), {"gate": GATE}, "is for a passage"),
        (lambda k: [jg.Exponential(k)] * 2, {}, "gives 2 laws"),
        (lambda k: jg.Exponential(k), {"reacted_at": [0, 1]}, "needs a ReactionTime"),
        (lambda k: enzyme(k, 1, 1, 1), {"reacted_at": [4, 3]}, "3, which is no target"),
        (lambda k: enzyme(k, 1, 1, 1), {"reacted_at": [4]}, "for each of the 2 times"),
    ],
)
def test_bad_models(model, options, cause):
    with pytest.raises(jg.InputError, match=cause):
        jg.fit(model, [1.0, 2.0], **{"guess": {"k": 1.0}} | options)


def test_targets_that_may_be_labels_or_positions_are_refused():
    data = jg.Measurements([1.0, 2.0, 3.0], reacted_at=[0, 1, -1])
    assert data.target_positions((0, 1)).tolist() == data.target_positions((7, 9)).tolist() == [0, 1, -1]
    with pytest.raises(jg.InputError, match="labels or positions"):
        data.target_positions((1, 0))
    assert jg.Measurements(data, reacted_at=["0", "1", None]).target_positions((1, 0)).tolist() == [1, 0, -1]
