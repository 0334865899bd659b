"""What must hold for every public call. The quick tests take a few calls, and the deep ones take them all."""

import contextlib
import warnings

import jax
import numpy as np
import public_calls
import pytest
from numpy.testing import assert_allclose
from oracle import SIGMAS
from public_calls import ARGUMENTS, CALLS, POINT, SAMPLED, number

import jaxgate as jg
from jaxgate.tracing.signals import exploring

QUICK = (
    "Gamma.log_cdf",
    "Pareto.laplace",
    "Empirical.mean",
    "Gate.propagator",
    "Network.stationary",
    "Network.adjacency",
    "ReactionTime of a chain.mean",
    "ReactionTime of a chain.cdf",
    "ReactionTime of a chain.pathways",
    "ReactionTime with losses.mean_if_reacted",
    "solve_nodes",
    "Run.mean",
    "Run.quantile",
)
# Each transformation, with the order of its derivative.
DERIVATIVES = ((jax.grad, 1), (jax.jacfwd, 1), (jax.hessian, 2))
STEP = 2e-3


@pytest.fixture(autouse=True, scope="module")
def _made_outside_jit():
    for make in (public_calls.solved, public_calls.sampled, public_calls.measured):
        make()


def each(names):
    return pytest.mark.parametrize(
        "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.deep) for name in names]
    )


@contextlib.contextmanager
def doubts_allowed():
    """Yields the list of the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jg.AccuracyWarning)
        yield caught


def differences(function):
    """The first and the second derivative at `POINT`, each of fourth order in the step."""
    values = np.array([float(function(POINT + STEP * k)) for k in range(-2, 3)])
    return {1: values @ [1, -8, 0, 8, -1] / (12 * STEP), 2: values @ [-1, 16, -30, 16, -1] / (12 * STEP**2)}


def test_no_public_name_is_left_out():
    assert public_calls.uncovered() == set()


# A draw changes with a parameter only in distribution, so differences of one draw are no reference.
@pytest.mark.first
@each([name for name in CALLS if not name.endswith(".sample")])
def test_a_derivative_is_right_or_refused(name):
    def function(x):
        return number(CALLS[name](x))

    for derivative, order in DERIVATIVES:
        for transformed in (derivative(function), jax.jit(derivative(function))):
            with doubts_allowed() as caught:
                try:
                    got = float(transformed(POINT))
                except jg.InputError:
                    continue
                want = differences(function)[order]
            if not caught:
                # Laplace inversion leaves noise of 1e-10 in the values, which the differences magnify.
                assert_allclose(
                    got, want, rtol=1e-4 * 10**order, atol=1e-8 / STEP**order, err_msg=str(derivative)
                )


@each(SAMPLED)
def test_the_derivative_of_a_simulation_is_unbiased_or_refused(name):
    estimate, exact = SAMPLED[name]
    keys = jax.random.split(jax.random.key(0), 32)

    def function(x, key=keys[0]):
        return number(estimate(x, key))

    try:
        gradient = jax.jit(jax.grad(function))
        with doubts_allowed():
            slopes = np.array([gradient(POINT, key) for key in keys])
    except jg.InputError:
        with pytest.raises(jg.InputError):
            jax.grad(function)(POINT)
    else:
        error = slopes.std(ddof=1) / np.sqrt(len(keys))
        want = differences(lambda x: number(exact(x)))[1]
        assert abs(slopes.mean() - want) <= SIGMAS * error + 1e-6
        with doubts_allowed():
            assert_allclose(jax.grad(function)(POINT), slopes[0], rtol=1e-3, atol=1e-6)
    for higher in (jax.jacfwd(function), jax.hessian(function), jax.grad(jax.grad(function))):
        for transformed in (higher, jax.jit(higher)):
            with doubts_allowed(), pytest.raises(jg.InputError):
                transformed(POINT)


@each([name for name in (*CALLS, *SAMPLED) if name not in ARGUMENTS])
def test_an_invalid_model_gives_nan_where_there_is_no_callback(name):
    call = CALLS.get(name) or (lambda x: SAMPLED[name][0](x, jax.random.key(0)))

    def floats_of(x):
        with exploring():
            leaves = jax.tree.leaves(call(x))
        # A constant, such as the exponent of a light tail, says nothing of the model.
        return [leaf for leaf in leaves if isinstance(leaf, jax.Array) and leaf.dtype.kind == "f"]

    with doubts_allowed(), contextlib.suppress(jg.InputError):
        results = jax.jit(floats_of)(-POINT)
        assert all(np.isnan(result).all() for result in results), results
        if results:
            assert np.isnan(jax.jit(jax.grad(lambda x: floats_of(x)[0].sum()))(-POINT))


@pytest.fixture(scope="module")
def compilations():
    """Gains an entry for each program that JAX lowers."""
    events = []

    def listen(event, *_, **__):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@each((*CALLS, *SAMPLED))
def test_a_loop_over_an_unjitted_transformation_compiles_nothing_new(name, compilations):
    call = CALLS.get(name) or (lambda x: SAMPLED[name][0](x, jax.random.key(0)))

    def function(x):
        return number(call(x))

    for transformed, point in ((jax.grad(function), POINT), (jax.vmap(function), np.full(2, POINT))):
        with doubts_allowed(), contextlib.suppress(jg.InputError):
            compilations.clear()
            transformed(point)
            transformed(1.01 * point)
            compilations.clear()
            transformed(1.02 * point)
            assert compilations == [], transformed
