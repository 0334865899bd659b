import jax
import jax.numpy as jnp
import karate
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Chain, random_generator, random_weights, slope, two_states

import jaxgate as jg

CYCLE = [[-1, 1, 0], [0, -2, 2], [3, 0, -3]]
# Its closed block, and the whole of it, each have a Jordan block.
DEFECTIVE = [[-4, 4, 0], [0, -1, 1], [1, 0, -1]]


def test_karate_target_set():
    time = jg.ReactionTime(jg.solve_passage(karate.walk(target=karate.TARGET_SET)), karate.GATE)
    assert_allclose(time.mean(), karate.MEAN_WITH_TARGET_SET, rtol=1e-10)


def test_karate_three_states():
    time = jg.ReactionTime(karate.exact(), jg.Gate.from_rates(karate.THREE_STATES, [0], 0))
    assert_allclose(time.mean(), karate.MEAN_WITH_THREE_STATES, rtol=1e-10)


def test_general_equations_reproduce_the_paper():
    general = jg.ReactionTime(karate.exact(), jg.Gate.from_rates(two_states(2, 0.3), [0], 0))
    paper, s = jg.ReactionTime(karate.exact(), karate.GATE), np.array([1e-6, 0.1 + 2j, 30])
    assert_allclose(general.mean(), paper.mean(), rtol=1e-12)
    assert_allclose(general.laplace(s), paper.laplace(s), rtol=1e-10)
    assert_allclose(general.complement(s), paper.complement(s), rtol=1e-10)


@pytest.mark.parametrize(
    ("seed", "generator"), list(enumerate([CYCLE, DEFECTIVE, *map(random_generator, (2, 3))]))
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


def test_gradient_at_a_generator_that_cannot_be_diagonalised():
    direction = random_generator(0) * (np.array(DEFECTIVE) > 0)
    direction -= np.diag(direction.sum(axis=1))

    def mean(x):
        gate = jg.Gate.from_rates(jnp.array(DEFECTIVE) + x * direction, [0], 1)
        return jg.ReactionTime(karate.exact(), gate).mean()

    def by_chain(x):
        return Chain(karate.weights(), 33, 0, DEFECTIVE + x * direction, [0, 1, 0]).moment()

    assert_allclose(jax.grad(mean)(0.0), slope(by_chain, 0.0), rtol=1e-6)
