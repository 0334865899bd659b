import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import P_VALUE, slope
from scipy import stats

import jaxgate as jg
from jaxgate.laws.variates import Randomness

KNOWN = [
    (jg.Exponential(2.0), stats.expon(scale=0.5)),
    (jg.Gamma(0.4, 2.0), stats.gamma(0.4, scale=5)),
    (jg.Gamma(30.0, 3.0), stats.gamma(30, scale=0.1)),
    (jg.Pareto(2.5, 0.5), stats.pareto(2.5, scale=0.5)),
]


@pytest.mark.parametrize(("law", "known"), KNOWN)
def test_against_scipy(law, known):
    times = known.ppf([0.01, 0.5, 1 - 1e-9])
    assert_allclose([law.mean(), law.variance()], [known.mean(), known.var()], rtol=1e-12)
    assert_allclose(law.log_pdf(times), known.logpdf(times), rtol=1e-9)
    assert_allclose(law.survival(times), known.sf(times), rtol=1e-9)
    assert_allclose(law.quantile([0.01, 0.5]), times[:2], rtol=1e-9)
    assert_allclose(law.laplace(0.7), known.expect(lambda t: np.exp(-0.7 * t)), rtol=1e-7)
    assert_allclose(law.complement(1e-14), 1e-14 * known.mean(), rtol=1e-9)
    assert stats.kstest(law.sample(jax.random.key(0), (20_000,)), known.cdf).pvalue > P_VALUE


@pytest.mark.parametrize("law", [*(law for law, _ in KNOWN), jg.MittagLeffler(0.6, 2.0)])
def test_the_engines_draws_have_the_right_transform(law):
    def draw(words):
        return law.draw_one(random := Randomness(words)), random.accepted

    draws, accepted = jax.jit(draw)(jax.random.bits(jax.random.key(0), (4, 200_000), jnp.uint32))
    terms = np.exp(-0.7 * np.asarray(draws, float)[np.broadcast_to(accepted, draws.shape)])
    assert stats.ttest_1samp(terms, float(law.laplace(0.7))).pvalue > P_VALUE


def test_pareto_transform_at_complex_points():
    points = np.array([1e-8, 0.3 + 4j, 9 + 80j])
    expected = [complex(0.7 * mpmath.expint(1.7, z)) for z in points]
    assert_allclose(jg.Pareto(0.7).laplace(points), expected, rtol=1e-10)


def test_mittag_leffler_of_order_one_half_is_an_error_function():
    times = np.geomspace(1e-3, 1e9, 7)
    expected = [float(mpmath.exp(t) * mpmath.erfc(mpmath.sqrt(t))) for t in times]
    assert_allclose(jg.MittagLeffler(0.5).survival(times), expected, rtol=1e-6)


class Erlang(jg.Law):
    rate: float

    def laplace(self, s):
        return (self.rate / (self.rate + s)) ** 3


def test_a_users_law_gets_moments_and_differentiable_curves():
    known = stats.gamma(3, scale=0.5)
    assert_allclose([Erlang(2.0).mean(), Erlang(2.0).variance()], [1.5, 0.75])
    assert_allclose(Erlang(2.0).pdf([0.1, 1, 4]), known.pdf([0.1, 1, 4]), rtol=1e-6)
    expected = slope(lambda rate: stats.gamma.pdf(1, 3, scale=1 / rate), 2.0)
    assert_allclose(jax.grad(lambda rate: Erlang(rate).pdf(1.0))(2.0), expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_compressed_transform_is_the_samples(seed):
    times = np.random.default_rng(seed).lognormal(sigma=1 + seed, size=50_000)
    law, s = jg.Empirical(times), np.array([1e-9, 0.1, 3 + 5j, 100])
    assert_allclose(law.complement(s), -np.expm1(-s[:, None] * times).mean(axis=1), rtol=1e-6)
    assert_allclose(law.mean(), times.mean(), rtol=1e-12)
    assert_allclose(law.cdf(1.0), np.mean(times <= 1))
    assert law.as_transform().sample.times.size < 2000


def test_censored_samples_bound_the_transform():
    times = np.random.default_rng(0).exponential(size=5000)
    law = jg.Empirical(np.minimum(times, 2), censored=times > 2)
    low, high = law.laplace_bounds(0.5)
    assert low < np.exp(-0.5 * times).mean() < high < low + 0.06


@pytest.mark.parametrize(
    "make",
    [
        lambda: jg.Exponential(-1.0),
        lambda: jg.Exponential([1.0, np.nan]),
        lambda: jg.Gamma(0.0),
        lambda: jg.MittagLeffler(1.5),
        lambda: jg.Deterministic("soon"),
        lambda: jg.Empirical([]),
        lambda: jg.Empirical([1.0, -2.0]),
    ],
)
def test_bad_parameters(make):
    with pytest.raises(jg.InputError):
        make()
