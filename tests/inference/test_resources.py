"""Fits share a process: with other threads, with later fits, and with the user's memory."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxgate as jg
from jaxgate.inference import ungate

RANDOM = np.random.default_rng(0)
TIMES = RANDOM.gamma(3.0, 2.0, 500)


def test_fits_in_threads_give_what_they_give_alone():
    passage = jg.solve_passage(jg.Walk(jg.ring(5), 2, 0))

    def fitted(factor):
        times = factor * TIMES
        result = jg.fit(passage, times, fixed={"alpha": 1.0})
        return [*result.parameters["beta"], float(jg.log_likelihood(result.models[0], times))]

    factors = [2.0, 3.0, 2.0, 4.0]
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fitted, factors))
    assert_allclose(together, list(map(fitted, factors)), 1e-6)


@pytest.mark.first
@pytest.mark.parametrize("optimiser", [None, optax.lbfgs()], ids=["marquardt", "lbfgs"])
def test_nothing_holds_a_model_function_after_its_fit(optimiser):
    def model(rate):
        return jg.Exponential(rate)

    def lifetime(rate):
        return 1 / rate

    jg.fit(model, TIMES, guess={"rate": 1.0}, derived={"lifetime": lifetime}, optimiser=optimiser)
    references = weakref.ref(model), weakref.ref(lifetime)
    del model, lifetime
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_the_error_of_a_recovered_density_needs_little_memory(monkeypatch):
    near = RANDOM.exponential(2, 10_000) * (RANDOM.random(10_000) < 0.5)
    first = RANDOM.gamma(3.0, 1.0, 10_000)
    law = jg.ungate(first + RANDOM.permutation(near), near)
    original = ungate._density_and_errors  # noqa: SLF001
    needs = []

    def measured(law, t):
        if not needs:
            needs.append(jax.jit(original).lower(law, t).compile().memory_analysis().temp_size_in_bytes)
        return original(law, t)

    monkeypatch.setattr(ungate, "_density_and_errors", measured)
    low, high = law.known_range()
    assert 0 < low < 1
    assert 5 < high < 20
    assert needs[0] < 2e8
