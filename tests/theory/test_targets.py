"""The target of an exact draw, where its shares come from inversion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import random_generator, random_weights
from random_models.reference import Model, Wait
from random_models.wider import Wider, WiderReference

import jaxgate as jg
from jaxgate.theory.targets import shares_in_time


@pytest.mark.first
def test_the_shares_between_inverted_times_are_those_of_the_chain():
    waits = (Wait("erlang", 0.7, 2),) * 7
    flips = random_generator(1, 2) * (1 - np.eye(2))
    model = Wider(Model(random_weights(1, sink=True), waits, np.eye(7)[3], (0, 4), flips, (0,), np.eye(2)[1]))
    t = np.geomspace(0.05, 40, 200)
    densities = WiderReference(model).by_target(t)[0]
    shares = shares_in_time(jg.solve(model.walk(), model.gate()).problem(), t)
    assert_allclose(shares, densities / densities.sum(axis=1, keepdims=True), rtol=1e-5)
