"""The derivatives that the host gives for a large chain, against autodiff through the dense chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgate as jg
from jaxgate.laws.transform import Curve
from jaxgate.solvers import choose
from jaxgate.solvers.chain.called_back import CalledBackChain
from jaxgate.solvers.chain.dense import DenseChain

NETWORK = jg.lattice(6, 6)
RANDOM = np.random.default_rng(0)
DIRECTION = RANDOM.standard_normal(NETWORK.weights.size)
WEIGHTS = RANDOM.lognormal(0, 0.5, NETWORK.weights.size)
TIMES = np.array([6.0, 40.0, 400.0, 15.0, 900.0, 0.0, 25.0, 300.0, np.inf])
CURVES = np.repeat([Curve.PDF, Curve.SURVIVAL, Curve.CDF], 3)
EVENTS = {"plain": {}, "decay": {"decay": 0.002}, "reset": {"reset": 0.02, "reaction_rate": 2.0}}


def logs(kind, events, part, parameters):
    x, beta, share, stretch = parameters
    network = NETWORK.with_weights(WEIGHTS * jnp.exp(x * DIRECTION))
    walk = jg.Walk(network, {(4, 4): 1.0, (0, 0): share}, [(0, 0), (5, 1)], **EVENTS[events])
    problem = jg.solve(walk, jg.Gate(0.5, beta)).problem()
    if part != "all":
        problem = problem.on_targets(np.array([1.0, 0.0]), is_conditioned=part == "given")
    t = jnp.where(np.isinf(TIMES), np.inf, stretch * np.nan_to_num(TIMES, posinf=0))
    return kind(problem, choose.equations).log_curves(CURVES, t).value


POINT = np.array([0.1, 0.2, 0.1, 1.0])


@pytest.mark.first
@pytest.mark.parametrize(("events", "part"), [("plain", "all"), ("decay", "on one"), ("reset", "given")])
def test_first_derivatives_hold_in_both_modes(events, part):
    want = jax.jit(jax.jacfwd(lambda p: logs(DenseChain, events, part, p)))(POINT)
    for jacobian in (jax.jacfwd, jax.jacrev):
        got = jax.jit(jacobian(lambda p: logs(CalledBackChain, events, part, p)))(POINT)
        assert_allclose(got, want, 1e-5, 1e-6)


@pytest.mark.deep
def test_second_derivatives_and_batches_hold():
    def log_density(kind):
        def of(x):
            walk = jg.Walk(NETWORK.with_weights(WEIGHTS * jnp.exp(x * DIRECTION)), (4, 4), (0, 0))
            solver = kind(jg.solve(walk, jg.Gate(0.5, 0.2)).problem(), choose.equations)
            return solver.log_curves(np.array([Curve.PDF]), np.array([40.0])).value[0]

        return of

    kinds = CalledBackChain, DenseChain
    assert_allclose(*(jax.jit(jax.hessian(log_density(kind)))(0.1) for kind in kinds), 1e-4)
    assert_allclose(*(jax.vmap(jax.grad(log_density(kind)))(np.array([0.1, 0.3])) for kind in kinds), 1e-5)
