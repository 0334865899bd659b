"""jaxgate leaves the user's process as it was, and is safe in several threads."""

import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from numpy.testing import assert_allclose
from oracle import Chain, two_states

import jaxgate as jg
from jaxgate.base import progress
from jaxgate.markov.threads import one_thread
from jaxgate.tracing.kept import Kept

STEP_RATES = np.array([1.0, 3.0])


class OwnArrays(jg.Law):
    """It reads a NumPy array that is no field."""

    speed: float

    def laplace(self, s):
        rates = self.speed * jnp.ones(()) * STEP_RATES
        return rates[0] / (rates[0] + s) * rates[1] / (rates[1] + s)


@pytest.fixture
def hasty_threads():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def in_a_new_process(code):
    done = subprocess.run([sys.executable, "-c", textwrap.dedent(code)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout.split()


@pytest.mark.first
@pytest.mark.usefixtures("hasty_threads")
@pytest.mark.parametrize("latest", [800.0, 1e5])
def test_threads_share_the_curves_of_one_network(latest):
    """Early times come from a series, and late ones from squaring. Both are kept, and grow."""
    grid = jg.lattice(9, 9)
    times = np.geomspace(latest / 8, latest, 8)
    for beta in 50 / latest + 1e-4 * np.arange(3):
        walk, gate = jg.Walk(grid, (8, 8), [(0, 0), (0, 1)]), jg.Gate(0.5, beta, "reactive")
        with ThreadPoolExecutor(4) as threads:
            got = list(threads.map(lambda t, walk=walk, gate=gate: jg.solve(walk, gate).cdf(t), times))
        want = Chain(grid.adjacency().toarray(), 80, [0, 1], two_states(0.5, beta), [1, 0]).cdf(times)
        assert_allclose(got, want, rtol=1e-6)


@pytest.mark.first
def test_an_interrupted_curve_leaves_nothing_wrong_behind():
    grid = jg.lattice(15, 15)
    time = jg.solve(jg.Walk(grid, (14, 14), [(0, 0), (0, 1)]), jg.Gate(0.5, 0.1, "reactive"))
    calls = iter(range(10**6))

    def interrupt(*_):
        if next(calls) == 3:
            raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        time.cdf(np.array([300.0, 9000.0]))
    want = Chain(grid.adjacency().toarray(), 224, [0, 1], two_states(0.5, 0.1), [1, 0]).cdf([300.0, 9000.0])
    assert_allclose(time.cdf(np.array([300.0, 9000.0])), want, rtol=1e-6)


def test_solves_that_overlap_give_blas_its_threads_back():
    def threads():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second = one_thread(), one_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


def test_no_function_of_the_users_is_traced_again():
    counts = in_a_new_process("""
        import warnings
        import jax, jaxgate as jg

        traces = []
        own = jax.jit(lambda x: traces.append("own") or x)
        own(1.0)
        filters = list(warnings.filters)

        @jax.jit
        def step(beta):
            traces.append("step")
            return jg.simulate(jg.Walk(jg.ring(6), 3, 0), jg.Gate(1.0, beta), 100).mean()

        step(1.0)
        [getattr(jg, name) for name in jg.__all__]
        with jg.checks_on_every_device():
            jax.jit(jg.with_doubt(jg.Gamma(2.0).pdf))(1.0)
        step(1.0), own(1.0)
        new = [entry for entry in warnings.filters if entry not in filters]
        print(traces.count("own"), traces.count("step"), sum(entry[2] is jg.AccuracyWarning for entry in new))
    """)
    assert counts == ["1", "1", "0"]


def test_an_array_that_the_users_code_holds_in_float32_serves_in_float64_too():
    traces = []
    times = np.random.default_rng(0).exponential(0.25, 200)

    def model(rate):
        return jg.Exponential(jnp.sum(rate * STEP_RATES))

    with jax.enable_x64(False):
        own = jax.jit(lambda x: traces.append(x) or jnp.sum(x * STEP_RATES))
        own(1.0)
        assert_allclose(OwnArrays(2.0).pdf(1.0), 3 * (np.exp(-2) - np.exp(-6)), rtol=1e-6)
        fitted = jg.fit(model, times, guess={"rate": 2.0})
        plain = jg.fit(lambda rate: jg.Exponential(4 * rate), times, guess={"rate": 2.0})
        assert_allclose(fitted.parameters["rate"].value, plain.parameters["rate"].value, rtol=1e-10)
        assert (own(1.0), len(traces)) == (4, 1)
        assert jax.jit(lambda x: jnp.sum(x / STEP_RATES))(3.0) == 4


def test_a_value_that_is_wanted_again_outlasts_a_screen():
    kept, made = Kept(), []

    def get(key):
        return kept.get(key, lambda: made.append(key) or key)

    for key in [*range(30), 0, *range(30, 60), 0, *range(60, 3000), 0]:
        assert get(key) == key
    assert (made.count(0), len(kept.keys())) == (3, 17)


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="It counts Linux's mappings.")
def test_a_screen_of_networks_holds_no_more_and_more_compiled_code():
    earlier, later = in_a_new_process("""
        import numpy as np, jaxgate as jg

        for nodes in range(5, 35):
            jg.solve(jg.Walk(jg.ring(nodes), 3, 0, jg.Gamma(2.0), reset=0.1)).mean()
            if nodes in (24, 34):
                print(len(open("/proc/self/maps").readlines()))
    """)
    assert int(later) - int(earlier) < 100
