"""The printed equations against the full chain, and the rearranged forms against the printed ones."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

import jaxgate as jg
from jaxgate.solvers.renewal.many_states import ManyStates
from jaxgate.solvers.renewal.two_states import TwoStates
from jaxgate.theory import paper
from jaxgate.tracing.compiling import compiled

pytestmark = pytest.mark.first

S = np.array([0.05, 0.3 + 2j, 7.0])
INITIAL = {"R": "reactive", "NR": "non-reactive"}


def cases():
    random = np.random.default_rng(0)
    return [(*random.lognormal(size=5), q0) for q0 in INITIAL for _ in range(4)]


def printed(first, returns, alpha, beta, gamma, q0):
    """The mean and the transform at `S`."""
    alpha, beta, gamma = jnp.array([alpha, beta, gamma])
    from_target = paper.eq5(returns.mean(), returns.laplace, alpha, beta, gamma)
    return (
        paper.eq2(first.mean(), first.laplace, from_target, alpha, beta, q0),
        paper.eq3(
            jnp.asarray(S),
            first.laplace,
            lambda s: paper.eq7(s, returns.laplace, alpha, beta, gamma),
            alpha,
            beta,
            q0,
        ),
    )


@pytest.mark.parametrize("case", cases())
def test_the_printed_equations_solve_the_full_chain(case):
    """Three nodes: the start, the target, and the one that the walker hops to from there."""
    alpha, beta, gamma, arrives, returns, q0 = case
    hops = np.array([[-arrives, arrives, 0], [0, -gamma, gamma], [0, returns, -returns]])
    generator = np.kron(hops, np.eye(2)) + np.kron(np.eye(3), [[-alpha, alpha], [beta, -beta]])
    alive = [0, 1, 3, 4, 5]
    negated = -generator[np.ix_(alive, alive)]
    start = list(INITIAL).index(q0)
    mean, transform = printed(jg.Exponential(arrives), jg.Exponential(returns), alpha, beta, gamma, q0)
    assert_allclose(mean, np.linalg.solve(negated, np.ones(5))[start], 1e-12)
    assert_allclose(
        transform, [np.linalg.solve(negated + s * np.eye(5), generator[alive, 2])[start] for s in S], 1e-11
    )


@pytest.mark.parametrize("form", [TwoStates, ManyStates])
@pytest.mark.parametrize("case", cases()[3:5])
def test_general_equations_reproduce_the_paper(form, case):
    alpha, beta, gamma, shape, mean, q0 = case
    first = jg.Gamma(2.5, mean)
    returns = jg.Gamma(shape, 1.5)
    passage = jg.Passage(first=first, excursion=returns, dwell=jg.Exponential(gamma))
    equations = form(passage.ungated, jg.Gate(alpha, beta, INITIAL[q0]).kinetics)
    found = _mean_and_transform(equations)
    for ours, theirs in zip(found, printed(first, returns, alpha, beta, gamma, q0)):
        assert_allclose(ours, theirs, 1e-9)


@compiled
def _mean_and_transform(equations):
    return equations.mean(), equations.pair(jnp.asarray(S)).value


def test_the_bound_is_eq_5_for_a_fixed_return_time():
    fixed = jg.Deterministic(1.5)
    passage = jg.Passage(excursion=jg.Gamma(0.5, 1.5), dwell=jg.Exponential(3.0))
    bound = jg.ReactionTime(passage, jg.Gate(0.7, 0.2, "non-reactive")).lower_bound()
    assert_allclose(bound, paper.eq5(1.5, fixed.laplace, 0.7, 0.2, 3.0), 1e-12)


def test_the_tail_is_that_of_eq_8():
    returns = jg.MittagLeffler(0.6, 2.0)
    passage = jg.Passage(excursion=returns, dwell=jg.Exponential(3.0))
    time = jg.ReactionTime(passage, jg.Gate(0.7, 0.2, "non-reactive"))
    fall = 1 - paper.eq8(1e-12, returns.laplace, 2.0, 0.6, 0.7, 0.2, 3.0)
    assert_allclose(time.complement(1e-12), fall, 1e-5)
    assert_allclose(time.tail().amplitude * special.gamma(1 - 0.6) * 1e-12**0.6, fall, 1e-7)


def test_the_bound_from_any_start_is_eq_2_with_eq_6():
    first = jg.Gamma(2.5, 4.0)
    passage = jg.Passage(first=first, excursion=jg.Gamma(0.5, 1.5), dwell=jg.Exponential(3.0))
    bound = jg.ReactionTime(passage, jg.Gate(0.7, 0.2, "reactive")).lower_bound()
    assert_allclose(bound, paper.eq2(4.0, first.laplace, paper.eq6(1.5, 0.7, 0.2, 3.0), 0.7, 0.2, "R"), 1e-12)


def test_lambda_star_maximises_eq_5_over_eq_6():
    returns = jg.Gamma(0.5, 1.5)
    star = jg.lambda_star(jg.Passage(excursion=returns, dwell=jg.Exponential(3.0)), 0.2)
    relaxation = star * np.array([1 - 1e-4, 1, 1 + 1e-4])
    rates = 0.8 * relaxation, 0.2 * relaxation, 3.0
    assert np.argmax(paper.eq5(1.5, returns.laplace, *rates) / paper.eq6(1.5, *rates)) == 1
