"""The chooser's decisions for a problem, in words."""

import contextlib

from ..base.explanation import Explanation
from ..model.chain import why_no_chain
from ..tracing.arrays import float64, in_float64
from . import choose
from .base import MEAN_ERROR, Solver
from .problem import Problem
from .renewal.equations import Equations
from .renewal.whole_network import WholeNetwork
from .two_solves.on_host import HostRenewal


def explain(problem: Problem) -> Explanation:
    """Tell how the means and the curves of the problem are found, where it is called: in `jit` or outside."""
    is_known = choose.is_known(problem)
    for_means = (
        choose.for_mean(problem)
        or choose.for_moments(problem)
        or choose.for_traced_mean(problem)
        or choose.equations(problem)
    )
    for_curves = next(choose.for_curves(problem, is_known))
    is_wide = is_known or in_float64()
    with float64() if is_known else contextlib.nullcontext():
        accuracy = _accuracy(problem, MEAN_ERROR[is_wide], for_curves.curve_error())
    devices = " and ".join(dict.fromkeys([for_means.device(), for_curves.device()]))
    return Explanation(
        _methods(problem, for_means, for_curves),
        _reason(problem, for_means, is_known),
        f"{devices}, in {'float64' if is_wide else 'float32'}.",
        accuracy,
    )


def _name(problem: Problem, solver: Solver) -> str:
    """With exponential waits, the equations on every node are those of the chain."""
    process = problem.process()
    is_chain = isinstance(solver, WholeNetwork) and process is not None and not why_no_chain(process.layout)
    return "chain" if is_chain and problem.ungated.method != "renewal" else solver.name


def _method(problem: Problem, solver: Solver) -> str:
    unknowns = f"{solver.cost():,} unknown" + "s" * (solver.cost() != 1)
    return f"{_name(problem, solver)}, by {solver.description()} ({unknowns})."


def _methods(problem: Problem, for_means: Solver, for_curves: Solver) -> str:
    means = _method(problem, for_means)
    if type(for_curves) is not type(for_means):
        return f"{means} Curves: {_method(problem, for_curves)}"
    return f"{means} Curves are by Laplace inversion." if isinstance(for_curves, Equations) else means


def _reason(problem: Problem, for_means: Solver, is_known: bool) -> str:
    if problem.ungated.method != "auto":
        return "It was asked for."
    reason = choose.why_not_the_chain(problem)
    if reason is None and not is_known:
        reason = "the call is traced, so it needs solvers that JAX can differentiate"
    elif reason is None and isinstance(for_means, HostRenewal):
        reason = (
            f"past {choose.LARGEST_QUICK_CHAIN:,} states, two solves of half the size give the mean sooner"
        )
    elif reason is None and isinstance(for_means, Equations):
        reason = (
            f"past {choose.LARGEST_QUICK_CHAIN:,} states, a few modes of the ungated walk give means sooner"
        )
    elif reason is None:
        reason = "every wait is exponential and nothing is traced, so nothing needs to be compiled"
    return f"{reason[0].upper()}{reason[1:]}."


def _accuracy(problem: Problem, mean_error: float, curve_error: float) -> str:
    if problem.traits().sampled:
        return "Means have the sampling error that stderr() gives, and curves are smoothed."
    return f"Means hold to a relative {mean_error:g}. Curves hold to {curve_error:g}, or give a warning."
