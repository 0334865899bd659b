import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS, Chain, agrees, random_generator, random_weights

import jaxgate as jg

WEIGHTS, GENERATOR = random_weights(2), random_generator(0)
UNGATED = Chain(WEIGHTS, 4, 0, np.zeros((1, 1)), [1.0], stages=2)
GATE, TIMES = jg.Gate.from_rates(GENERATOR, [0, 1]), np.array([2.0, 4.0, 8.0])


def walk(start, weights=WEIGHTS):
    return jg.Walk(jg.Network.from_adjacency(weights), start, 0, jg.Gamma(2.0))


@functools.cache
def runs():
    return [jg.simulate(walk(start), GATE, 200_000, start) for start in (4, 0)]


@pytest.mark.deep
def test_two_laws_give_the_ungated_law():
    law = jg.ungate(*(jg.ReactionTime(jg.solve_passage(walk(start)), jg.Gate(2.0, 0.3)) for start in (4, 0)))
    assert_allclose(
        [law.mean(), law.variance()], [mean := UNGATED.moment(), UNGATED.moment(2) - mean**2], 1e-9
    )
    assert_allclose(law.pdf(TIMES), UNGATED.pdf(TIMES), rtol=1e-6)
    assert (law.stderr(), law.known_range()) == (0, (0, np.inf))


def test_two_samples_give_it_within_their_errors():
    far, near = runs()
    law = jg.ungate(far.times, near)
    assert agrees(law.mean(), UNGATED.moment(), law.stderr())
    # A jackknife over 32 batches knows its own error to 1 / sqrt(62).
    assert_allclose(law.stderr(), np.hypot(far.stderr(), near.stderr()), rtol=SIGMAS / 62**0.5)
    assert all(map(agrees, law.pdf(TIMES), UNGATED.pdf(TIMES), law.stderr(lambda one: one.pdf(TIMES))))


@pytest.mark.deep
def test_it_says_where_the_density_is_unknown():
    law = jg.ungate(*(run.times[:5000] for run in runs()))
    first, last = law.known_range()
    assert 0 < first < UNGATED.moment() < last < 20 * UNGATED.moment()
    with pytest.warns(jg.AccuracyWarning, match="unknown at 1 of 2 times"):
        law.pdf([4.0, 30 * UNGATED.moment()])


@pytest.mark.first
def test_data_that_break_its_terms_are_refused_or_warned_of():
    far, near = (run.times[:5000] for run in runs())
    with pytest.raises(jg.InputError, match="shorter"):
        jg.ungate(near, far)
    with pytest.warns(jg.AccuracyWarning, match="no reaction at time 0"):
        jg.ungate(far + 50, near[near > 0])
    with pytest.raises(jg.InputError, match="equilibrium"):
        jg.ungate(far, jg.ReactionTime(jg.solve_passage(walk(0)), jg.Gate(1.0, 1.0, "non-reactive")))
    with pytest.raises(jg.InputError, match="dead time"):
        jg.ungate(far, jg.Measurements(near, dead_time=0.1))
