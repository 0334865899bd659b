"""Fits by Optax, parameters that are arrays, and parameters that are separate, against closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgate as jg
from jaxgate import cli

TIMES = np.random.default_rng(0).gamma(3.0, 2.0, 2000)
GUESS = {"shape": 1.0, "mean": 1.0}
RING = jg.Walk(jg.ring(5), 2, 0)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.first
@pytest.mark.parametrize("optimiser", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_any_optimiser_finds_the_maximum(optimiser):
    reports = []
    result = jg.fit(
        jg.Gamma, TIMES, guess=GUESS, optimiser=optimiser, progress=lambda *now: reports.append(now)
    )
    shape, _, scale = stats.gamma.fit(TIMES, floc=0)
    assert result.converged
    assert_allclose([one.value for one in result.parameters.values()], [shape, shape * scale], 1e-4)
    assert result.profiles.keys() == GUESS.keys()
    assert reports == sorted(reports)
    assert reports[-1] == (2001, 2001)


WRAPPED = {
    "MultiSteps": optax.MultiSteps(optax.adam(0.1), 3),
    "backtracking": optax.lbfgs(linesearch=optax.scale_by_backtracking_linesearch(20)),
    "lookahead": optax.lookahead(optax.adam(0.1), 5, 0.5),
    "plateau": optax.chain(optax.adam(0.1), optax.contrib.reduce_on_plateau()),
    "sam": optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-5), opaque_mode=True),
}


@pytest.mark.parametrize("name", WRAPPED)
def test_wrappers_and_line_searches_find_the_maximum(name):
    result = jg.fit(lambda rate: jg.Exponential(rate), TIMES, guess={"rate": 1.0}, optimiser=WRAPPED[name])
    assert result.converged
    assert_allclose(result.parameters["rate"].value, 1 / TIMES.mean(), 1e-4)


@pytest.mark.parametrize(
    "optimiser",
    [optax.adam, optax.MultiSteps, "adam", optax.partition({"a": optax.adam(0.1)}, {"mean": "a"})],
    ids=["function", "class", "text", "partition"],
)
def test_an_optimiser_that_cannot_run_gets_a_sentence(optimiser):
    with pytest.raises(jg.InputError, match=r"^optimiser (must be|cannot be run)"):
        jg.fit(jg.Gamma, TIMES, guess=GUESS, optimiser=optimiser)


def test_too_few_steps_are_not_passed_off_as_a_maximum():
    with pytest.warns(jg.AccuracyWarning, match="did not converge"):
        result = jg.fit(jg.Gamma, TIMES, guess=GUESS, optimiser=optax.adam(0.05), steps=3)
    assert not result.converged
    assert_allclose(np.log(result.parameters["mean"].value), 3 * 0.05, atol=2e-3)


def test_an_array_of_many_parameters_has_the_intervals_of_its_information():
    """Each mean is measured once, so each estimate is its own datum."""
    means = np.linspace(2, 5, 36)

    def model(waits):
        passage = jg.Passage(excursion=jg.Deterministic(0.0), dwell=jg.Exponential(1e-9))
        return jg.ReactionTime(passage, jg.Gate(1.0, 1 / waits.ravel(), "non-reactive"))

    total = {"total": lambda waits: waits.sum()}
    result = jg.fit_means(model, means, 0.01, guess={"waits": jnp.ones((4, 9))}, derived=total)
    value, low, high = result.parameters["waits"]
    assert result.converged
    assert_allclose(value, means.reshape(4, 9), 1e-4)
    assert_allclose(high - low, 2 * 1.96 * 0.01, 1e-2)
    assert_allclose(result.derived["total"].high - means.sum(), 1.96 * 0.06, 2e-2)
    assert "observed information" in " ".join(result.notes)
    assert "waits[3, 8]" in repr(result)
    assert_allclose(result.bic, 36 * np.log(36) - 2 * result.log_likelihood)


def test_an_array_of_few_parameters_has_profiles():
    result = jg.fit(lambda both: jg.Gamma(*both), TIMES, guess={"both": [1.0, 1.0]})
    apart = jg.fit(jg.Gamma, TIMES, guess=GUESS)
    assert_allclose(np.transpose(result.parameters["both"]), list(apart.parameters.values()), 1e-4)


def test_a_function_takes_separate_values():
    derived = {"ratio": lambda mean: mean[1] / mean[0]}
    result = jg.fit(jg.Gamma, [TIMES, 3 * TIMES], guess=GUESS, separate=["mean"], derived=derived)
    assert list(result.parameters) == ["shape", "mean[0]", "mean[1]"]
    assert_allclose(result.parameters["mean[1]"].value, 3 * TIMES.mean(), 1e-4)
    assert_allclose(result.derived["ratio"].value, 3, 1e-4)
    with pytest.raises(jg.InputError, match="no free parameter"):
        jg.fit(jg.Gamma, [TIMES, TIMES], guess=GUESS, separate="men")


def test_the_command_gives_a_mutant_its_own_rate(capsys):
    rates = {"wild.txt": 0.1, "mutant.txt": 0.4}
    for seed, (name, beta) in enumerate(rates.items()):
        np.savetxt(name, jg.simulate(RING, jg.Gate(0.3, beta), 20_000, seed).times)
    assert cli.run(["fit", "ring:5", *rates, "--start=2", "--target=0", "--separate=beta", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)["parameters"]
    assert list(found) == ["alpha", "beta[0]", "beta[1]"]
    for one, truth in zip(found.values(), (0.3, 0.1, 0.4)):
        assert abs(one["value"] - truth) < one["high"] - one["low"] < truth / 2
