import warnings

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


@pytest.mark.first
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


@pytest.mark.first
@pytest.mark.parametrize("law", [*(law for law, _ in KNOWN), jg.MittagLeffler(0.6, 2.0)])
def test_the_engines_draws_have_the_right_transform(law):
    def draw(words):
        return law.draw_one(random := Randomness(words)), random.accepted

    draws, accepted = jax.jit(draw)(jax.random.bits(jax.random.key(0), (4, 200_000), jnp.uint32))
    terms = np.exp(-0.7 * np.asarray(draws, float)[np.broadcast_to(accepted, draws.shape)])
    assert stats.ttest_1samp(terms, float(law.laplace(0.7))).pvalue > P_VALUE


@pytest.mark.first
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
        lambda: jg.Exponential(True),
        lambda: jg.Empirical([True, False]),
        lambda: jg.Empirical([1.0, 2.0], censored=[0, 2]),
        lambda: jg.Empirical(np.ma.array([1.0, 2.0], mask=[0, 1])),
        lambda: jg.Empirical(np.array([1, 2], "timedelta64[ms]")),
        lambda: jg.MittagLeffler(1.5),
        lambda: jg.Deterministic("soon"),
        lambda: jg.Empirical([]),
        lambda: jg.Empirical([1.0, -2.0]),
    ],
)
def test_bad_parameters(make):
    with pytest.raises(jg.InputError):
        make()


class Levy(jg.Law):
    scale: np.ndarray

    def laplace(self, s):
        return jnp.exp(-jnp.sqrt(self.scale * s))


class Uniform(jg.Law):
    """With a guard against 0 / 0, which hides the derivatives there."""

    width: np.ndarray
    guard: np.ndarray

    def laplace(self, s):
        small = jnp.abs(s * self.width) <= self.guard
        x = jnp.where(small, 1.0, s * self.width)
        return jnp.where(small, 1.0, (1 - jnp.exp(-x)) / x)


class Tempered(jg.Law):
    """Its tail falls as t^-exponent, for an exponent between 1 and 2."""

    exponent: np.ndarray

    def laplace(self, s):
        return 1 / (1 + s - s**self.exponent / (1 + s) ** (self.exponent - 1) / 2)


@pytest.mark.parametrize("scale", [1.0, 1e-14, 3e11])
def test_a_heavy_tail_is_read_off_the_transform(scale):
    law = Levy(np.array(scale))
    assert_allclose(law.tail(), [0.5, np.sqrt(scale / np.pi)], rtol=1e-3)
    passage = jg.solve_passage(jg.Walk(jg.ring(6), 3, 0, law))
    assert law.mean() == jg.ReactionTime(passage, jg.Gate(2 / scale, 0.3 / scale)).mean() == np.inf


def test_a_mean_with_no_variance():
    law = Tempered(np.array(1.5))
    assert_allclose([law.mean(), law.variance()], [1, np.inf], rtol=1e-6)
    assert_allclose(law.tail().exponent, 1.5, rtol=1e-3)


@pytest.mark.parametrize(("width", "guard"), [(2.0, 0.0), (3e-12, 0.0), (5e9, 1e-8)])
def test_a_guard_at_zero_does_not_hide_the_moments(width, guard):
    law = Uniform(np.array(width), np.array(guard))
    assert_allclose([law.mean(), law.variance()], [width / 2, width**2 / 12], rtol=1e-6)
    assert_allclose(law.complement(1e-13 / width), 5e-14, rtol=1e-6)
    first = jg.solve_passage(jg.Walk(jg.ring(6), 3, 0, law)).first
    # The number of hops has the mean 9 and the variance 48.
    assert_allclose([first.mean(), first.variance()], [4.5 * width, (9 / 12 + 48 / 4) * width**2], rtol=1e-6)


def test_the_mean_of_a_guarded_law_is_differentiable():
    assert_allclose(jax.grad(lambda width: Uniform(width, np.array(0.0)).mean())(2.0), 0.5, rtol=1e-6)


class Ticking(jg.Law):
    """It has every capability that makes a built-in law fast."""

    tick: np.ndarray
    smooth_at_zero = True

    def laplace(self, s):
        return jnp.exp(-s * self.tick)

    def mean(self):
        return self.tick

    def variance(self):
        return 0 * self.tick

    def tail(self):
        return jg.Tail(np.inf, 0.0)

    def draw_one(self, random):
        return self.tick

    def draw_sum(self, count, random):
        return count * self.tick


def test_a_users_law_takes_strides_as_a_built_in_one_does():
    own, built_in = (
        jg.simulate(jg.Walk(jg.ring(30), 9, 0, law), None, 3000)
        for law in (Ticking(np.array(2.0)), jg.Deterministic(2.0))
    )
    assert_allclose(own.times, built_in.times, rtol=0)
    assert int(own.record.settings.stream.split(":")[2]) > 1


def test_higher_moments():
    assert_allclose(jg.Gamma(2.5, 3.0).moment(3), stats.gamma(2.5, scale=1.2).moment(3), rtol=1e-10)
    assert_allclose([jg.Pareto(3.5).moment(3), jg.Pareto(3.5).moment(4)], [7, np.inf], rtol=1e-10)
    # A reaction time takes its moments from the transform of the wait, as `Law.moment` does.
    assert_allclose(jg.Law.moment(jg.Pareto(3.5), 3), 7, rtol=1e-10)


def test_the_moment_of_a_pareto_law_has_its_slope_in_float32():
    def third_moment(exponent):
        return jg.Pareto(exponent, 2.0).moment(3)

    with jax.enable_x64(False):
        value, gradient = jax.jit(jax.value_and_grad(third_moment))(3.5)
    assert_allclose(value, stats.pareto(3.5, scale=2.0).moment(3), rtol=1e-6)
    assert_allclose(gradient, slope(lambda x: stats.pareto(x, scale=2.0).moment(3), 3.5, 1e-5), rtol=1e-5)


@pytest.mark.parametrize("cutoff", [0.6, 3.0, 9.0])
def test_the_density_holds_up_to_a_cut_off(cutoff):
    known = stats.gamma(3)
    times, before = known.rvs(10**6, random_state=0), cutoff * np.array([0.8, 0.93, 0.98, 0.999])
    law = jg.Empirical(np.minimum(times, cutoff), censored=times > cutoff)
    assert_allclose(law.pdf(before), known.pdf(before), rtol=0.05)
    assert_allclose(law.cdf(before), np.mean(times[:, None] <= before, axis=0))
    for ask in (lambda: law.pdf(1.1 * cutoff), lambda: law.survival(cutoff), lambda: law.quantile(0.9999)):
        with pytest.warns(jg.AccuracyWarning) as caught:
            ask()
        assert "censored" in str(caught[-1].message)


def test_ripples_in_a_sample_are_not_smoothed_in_silence():
    random, at = np.random.default_rng(0), np.array([25.0, 25.5])
    laps = random.geometric(0.03, 10**6)
    expected = stats.norm.pdf(at[:, None], np.arange(1, 99), 0.2) @ stats.geom.pmf(np.arange(1, 99), 0.03)
    with warnings.catch_warnings(record=True, action="always") as caught:
        density = jg.Empirical(np.abs(random.normal(laps, 0.2))).pdf(at)
    assert_allclose(density, expected, rtol=0.3 if caught else 0.05)


@pytest.mark.parametrize("exponent", [0.3, 1.0, 1 + 1e-9, 2.0, 2.5, 26.0])
def test_the_pareto_transform_against_mpmath(exponent):
    points = np.outer([1e-12, 0.1, 1.99, 2.01, 60], np.exp(1j * np.array([0, 0.8, np.pi / 2]))).ravel()
    with mpmath.workdps(60):
        exact = [exponent * mpmath.expint(mpmath.mpf(exponent) + 1, z) for z in points]
        complement = [complex(1 - value) for value in exact]
    assert_allclose(jg.Pareto(exponent).laplace(points), np.array(exact, complex), rtol=1e-12)
    assert_allclose(jg.Pareto(exponent).complement(points), complement, rtol=1e-12)
