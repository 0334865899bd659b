import functools

import jax
import jax.numpy as jnp
import karate
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Chain, random_generator, random_weights
from random_models.reference import Model, Reference

import jaxgate as jg

CYCLE = [[-1, 1, 0], [0, -2, 2], [3, 0, -3]]
# Its closed block, and the whole of it, each have a Jordan block.
DEFECTIVE = [[-4, 4, 0], [0, -1, 1], [1, 0, -1]]
variance = jax.jit(lambda law: law.variance())


def test_karate_target_set():
    time = jg.ReactionTime(jg.solve_passage(karate.walk(target=karate.TARGET_SET)), karate.GATE)
    assert_allclose(time.mean(), karate.MEAN_WITH_TARGET_SET, rtol=1e-10)


def test_karate_three_states():
    time = jg.ReactionTime(karate.exact(), jg.Gate.from_rates(karate.THREE_STATES, [0], 0))
    assert_allclose(time.mean(), karate.MEAN_WITH_THREE_STATES, rtol=1e-10)


@pytest.mark.parametrize(
    ("seed", "generator"),
    [
        (3, DEFECTIVE),
        *(pytest.param(*case, marks=pytest.mark.deep) for case in [(1, CYCLE), (5, random_generator(2))]),
    ],
)
def test_random_cases_against_the_full_chain(seed, generator):
    weights, initial = random_weights(seed, sink=seed % 2), [0.2, 0.3, 0.5]
    start = np.random.default_rng(seed).dirichlet(np.ones(7))
    walk = jg.Walk(jg.Network.from_adjacency(weights), start, [0, 4], jg.Gamma(2, 1.0))
    time = jg.ReactionTime(jg.solve_passage(walk), jg.Gate.from_rates(generator, [0], initial))
    chain = Chain(weights, start, [0, 4], generator, initial, stages=2)
    times = chain.moment() * np.array([0.1, 1, 10])
    assert_allclose(time.splitting(), chain.splitting(), rtol=1e-9)
    assert_allclose(time.mean_if_reacted(), chain.moment(), rtol=1e-9)
    assert_allclose(time.pdf(times), chain.pdf(times), rtol=1e-6)


def flips(kind, states):
    cycle, stiff = np.roll(np.eye(states), 1, axis=1), 10.0 ** np.resize([6, -6, 0, -3, 4], states - 1)
    return {
        "equal": 1 - np.eye(states),
        "cycle": cycle * states,
        "Erlang": cycle * np.append(0, np.full(states - 1, 0.3 * states))[:, None],
        "stiff": np.diag(stiff, 1) + np.diag(stiff[::-1], -1),
        "two ends": np.diag(np.append(0, np.ones(states - 2)), 1)
        + np.diag(np.resize([0.5, 2, 0], states - 1), -1),
    }[kind]


@functools.cache
def derivatives(states, reactive):
    passage = jg.solve_passage(jg.Walk(jg.ring(6), 3, 0))

    def mean(x, rates, change):
        rates = rates + x * change
        gate = jg.Gate.from_rates(rates - jnp.diag(rates.sum(axis=1)), reactive, 1)
        return jg.ReactionTime(passage, gate).mean()

    return jax.jit(lambda *gate: jax.jvp(lambda x: jax.value_and_grad(mean)(x, *gate), (0.0,), (1.0,)))


@pytest.mark.first
@pytest.mark.parametrize(
    ("kind", "states"),
    [
        *((kind, 5) for kind in ("equal", "cycle", "Erlang", "stiff", "two ends")),
        *(
            pytest.param(kind, states, marks=pytest.mark.deep)
            for kind in ("equal", "cycle", "Erlang", "stiff")
            for states in (3, 32)
        ),
    ],
)
def test_any_gate_in_value_and_two_derivatives(kind, states):
    rates, reactive = flips(kind, states), (0, 3) if states == 5 else (0,)
    # Rates that are 0 change too, unless that would swamp a slow one.
    change = np.random.default_rng(0).random(rates.shape) * (
        rates if kind == "stiff" else 0.1 * (1 - np.eye(states)) / states
    )

    def exact(x):
        ring = jg.ring(6).adjacency().toarray()
        return Reference(
            Model(ring / 2, None, np.eye(6)[3], (0,), rates + x * change, reactive, np.eye(states)[1])
        ).mean()

    values = np.array([exact(x) for x in 0.01 * np.arange(-3, 4)])
    (value, first), (_, second) = derivatives(states, reactive)(rates, change)
    assert_allclose(value, values[3], rtol=1e-9)
    assert_allclose(first, values @ [-1, 9, -45, 0, 45, -9, 1] / 0.6, rtol=1e-6)
    assert_allclose(second, values @ [2, -27, 270, -490, 270, -27, 2] / 0.018, rtol=1e-6, atol=1e-9 * value)


@pytest.mark.parametrize("rate", [1.0, 1e-15, 1e-12, 1e15])
def test_the_variance_in_float32_does_not_depend_on_the_unit(rate):
    chain = Chain(jg.ring(6).adjacency().toarray(), 3, 0, karate.THREE_STATES, [1, 0, 0])
    passage = jg.solve_passage(jg.Walk(jg.ring(6), 3, 0, jg.Exponential(rate)))
    time = jg.ReactionTime(passage, jg.Gate.from_rates(np.array(karate.THREE_STATES) * rate, [0], 0))
    with jax.enable_x64(False):
        assert_allclose(float(variance(time)) * rate**2, chain.moment(2) - chain.moment() ** 2, rtol=1e-3)


def test_a_gate_that_hardly_ever_opens_keeps_its_digits():
    """A wait on the target ends in a reaction with a probability of 4e-20."""
    rates = np.diag([5.3e5, 185, 801], 1) + np.diag([2.8e-6, 8.8e-5, 2.5e-5], -1)
    gate = jg.Gate.from_rates(rates - np.diag(rates.sum(axis=1)), [0], 1)
    passage = jg.Passage(excursion=jg.Exponential(1 / 9), dwell=jg.Exponential(1.0))
    by_chain = jg.solve(jg.Walk(jg.chain(2), 0, 0, jg.Exponential(np.array([1, 1 / 9]))), gate)
    assert_allclose(jg.ReactionTime(passage, gate).mean(), by_chain.mean(), 1e-9)
