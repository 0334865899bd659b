"""A fit that begins where the slope is 0 must end on a maximum, or say that it has not."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgate as jg
from jaxgate.inference import saddles
from jaxgate.inference.optimiser import Point

RANDOM = np.random.default_rng(0)
TIMES = np.r_[RANDOM.exponential(1, 500), RANDOM.exponential(30, 500)]
ANYWHERE = (-np.inf, np.inf)


@pytest.fixture(autouse=True)
def _float32():
    with jax.enable_x64(False):
        yield


class Mixture(jg.Law):
    """Exponential laws in equal shares."""

    rates: jax.Array

    def laplace(self, s):
        return jnp.mean(self.rates / (self.rates + jnp.asarray(s)[..., None]), axis=-1)

    def log_pdf(self, t):
        return self._log_mean(t, self.rates)

    def log_survival(self, t):
        return self._log_mean(t, jnp.ones_like(self.rates))

    def log_cdf(self, t):
        return jnp.log(-jnp.expm1(self.log_survival(t)))

    def _log_mean(self, t, factors):
        exponents = -jnp.outer(jnp.minimum(t, 1e30), self.rates)
        return jax.nn.logsumexp(exponents, axis=1, b=factors[None] / factors.size)


def best_of_two_rates():
    def loss(logs):
        return -np.log(np.mean(np.exp(logs - np.outer(TIMES, np.exp(logs))), axis=1)).sum()

    return -optimize.minimize(loss, [0.0, -3.0]).fun


@pytest.mark.first
@pytest.mark.parametrize(
    ("branches", "optimiser"), [(2, None), (2, optax.adam(0.05)), (32, None)], ids=["few", "adam", "many"]
)
def test_equal_guesses_of_a_mixture_part(branches, optimiser):
    result = jg.fit(Mixture, TIMES, guess={"rates": np.ones(branches)}, optimiser=optimiser)
    assert result.converged
    assert result.log_likelihood > best_of_two_rates() - 0.01


@pytest.mark.parametrize("optimiser", [None, optax.lbfgs()], ids=["marquardt", "lbfgs"])
def test_a_point_with_neither_slope_nor_curvature_is_left(optimiser):
    def model(factors):
        return jg.Exponential(jnp.exp(jnp.prod(factors)))

    guess = {"factors": np.zeros(3)}
    result = jg.fit_means(model, [2.0], 0.1, guess=guess, bounds={"factors": ANYWHERE}, optimiser=optimiser)
    assert_allclose(result.models[0].mean(), 2, 1e-3)


def test_a_saddle_is_found_among_more_parameters_than_get_an_information():
    bends = np.append(np.geomspace(1, 1e3, saddles.MOST_INFORMED), -5)

    def surface(x):
        return Point(x, -bends @ x**2 / 2, -bends * x, np.zeros((0, 0)))

    top = surface(np.zeros(bends.size))
    assert saddles.past_saddles(surface, top, saddles.curvature_at(surface, top), lambda _: top).is_saddle


@pytest.mark.parametrize("optimiser", [None, optax.lbfgs()], ids=["marquardt", "lbfgs"])
def test_the_edge_of_the_search_ends_no_interval(optimiser):
    """The data fix this parameter only to within a factor of e^200, which is beyond any edge."""

    def model(weak):
        return jg.Exponential(weak**-1e-3)

    result = jg.fit_means(model, [1.0], 0.1, guess={"weak": 1.0}, optimiser=optimiser)
    assert result.parameters["weak"][1:] == (0, np.inf)
