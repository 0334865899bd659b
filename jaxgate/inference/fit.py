"""Infer the parameters of a model from measurements."""

from __future__ import annotations

import gc
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..base.errors import Argument, InputError
from ..base.types import Label, Numeric, Progress
from ..inputs.checks import positive, whole_number
from ..inputs.matching import index_of, side_by_side
from ..laws.base import Law
from ..markov.threads import one_thread
from ..model.events import LOST, START
from ..model.gate import Gate
from ..model.passage import Passage
from ..model.walk import Walk
from ..results.measurements import Measurements
from ..results.run import Run
from ..theory.reaction import ReactionTime
from ..theory.solved import solve_passage
from ..tracing.arrays import float64, in_float64, is_eager
from ..tracing.compiling import in_any_precision
from .likelihood import Data, Observation, as_measurements, targets_of
from .models import Function, Numbers, Problem, with_derived, written
from .named import Request, named
from .objectives import MeansObjective, Objective, TimesObjective, log_times
from .result import Fit
from .search import Search
from .separate import listed, with_separate
from .space import Range
from .terms import DataSet
from .thresholds import MOST_PROFILED

if TYPE_CHECKING:
    import optax

Fitted = Passage | Walk | Sequence[Passage | Walk] | Function


@in_any_precision
def fit(
    passage: Fitted,
    times: Data | Sequence[Data],
    *,
    gate: Gate | None = None,
    initial: Label = None,
    free: Sequence[str] | None = None,
    fixed: Numbers = None,
    guess: Numbers = None,
    bounds: Mapping[str, Range] | None = None,
    derived: Mapping[str, Function] | None = None,
    factors: Mapping[str, Numeric] | None = None,
    censored: Numeric | None = None,
    counts: Numeric | None = None,
    dead_time: float | None = None,
    max_time: float | None = None,
    frame: float | None = None,
    frame_start: bool = False,
    reacted_at: Label = None,
    separate: Sequence[str] | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit a model to measured times by maximum likelihood, with 95% intervals.

    Up to 30 free values are fitted by Levenberg-Marquardt, with profile intervals. More are fitted by Optax's
    L-BFGS, with intervals from the observed information.

    Args:
        passage: The model. It is a JAX function that takes parameters by name and returns a `Law`, or else a
            `Passage` or a `Walk`. Those two have named parameters that need no guess, such as "alpha",
            "beta", "reset" or the edge "A->B". The manual's page on fitting lists them all. For a global fit,
            give a list of passages or return a list of laws.
        times: An array, a `Run` or `Measurements`. For a global fit, a list of them.
        gate: For a passage, the gate from which to begin. By default it has two states.
        initial: For a passage with no `gate`, the gate's first state. By default it is at equilibrium.
        free: For a passage, the names to fit. By default they are the gate's rates.
        fixed: The value of each parameter that is not fitted.
        guess: The first value of each free parameter. A function needs one for each, and it may be an array.
        bounds: A (low, high) for each name. Other parameters are positive.
        derived: Functions of the parameters by name, which get intervals too.
        factors: A known factor on a parameter in each data set, as in {"beta": concentrations}.
        censored: True for each time at which observation stopped before the reaction.
        counts: How often each time was seen.
        dead_time: Shorter times could not be seen.
        max_time: Observation stopped at this time.
        frame: The length of a camera frame, if times are known only to that.
        frame_start: Whether a time marks the start of its frame, and not the end.
        reacted_at: The target of each reaction.
        separate: Names that get a value of their own in each data set, reported as beta[0] and so on.
        optimiser: Any Optax optimiser, which runs from the guess in a jitted loop. It moves the logarithms of
            positive parameters, and its loss is minus the mean log-likelihood.
        steps: The most steps of the Optax optimiser, by default 2000.
        progress: A function that is called now and then as progress(done, total).

    Returns:
        A `Fit`. If it has not converged it says so, and warns.

    Examples:
        >>> result = jg.fit(lambda rate: jg.Exponential(rate), [1.0, 2.0, 3.0], guess={"rate": 1.0})
        >>> round(result.parameters["rate"].value, 2)
        0.5
    """
    request = Request(gate, initial, free, fixed, guess, bounds, factors, listed(separate))
    observed = Observation(
        counts=counts,
        dead_time=dead_time,
        max_time=max_time,
        frame=frame,
        frame_start=frame_start,
        reacted_at=reacted_at,
    )
    sets = list(times) if isinstance(times, list | tuple) and any(map(_is_data_set, times)) else [times]
    if len(sets) > 1 and not (censored is None and counts is None and reacted_at is None):
        raise InputError(
            "In a global fit, give each data set its flags, counts and targets through Measurements."
        )
    measured = [as_measurements(one, censored, observed) for one in sets]
    with float64():
        if callable(passage):
            problem = _written(passage, request, len(sets))
            if len(problem.laws) != len(sets):
                raise InputError(
                    f"The model gives {len(problem.laws)} laws, and needs a list of as many data sets, "
                    f"not {len(sets)}."
                )
            data = [DataSet(one, targets_of(law)) for one, law in zip(measured, problem.laws)]
        else:
            passages = _passages(passage, len(sets))
            data = [DataSet(one, own.targets) for one, own in zip(measured, passages)]
            problem = named(passages, request, log_times(data))
        problem = with_derived(problem, derived)
        objective = TimesObjective(problem, data)
        result = _fitted(problem, objective, progress, optimiser, steps, _assumed(problem.laws, data))
    return _released(result, passage)


@in_any_precision
def fit_means(
    passages: Fitted,
    means: Numeric,
    stderr: Numeric,
    *,
    factors: Mapping[str, Numeric] | None = None,
    gate: Gate | None = None,
    initial: Label = None,
    free: Sequence[str] | None = None,
    fixed: Numbers = None,
    guess: Numbers = None,
    bounds: Mapping[str, Range] | None = None,
    derived: Mapping[str, Function] | None = None,
    separate: Sequence[str] | None = None,
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Fit a model to the mean times of several conditions, by weighted least squares.

    Args:
        passages: The model, as the first argument of `fit`. A function returns a law for each mean, or a
            `ReactionTime` whose gate has arrays of rates.
        means: The mean time in each condition.
        stderr: The standard error of each mean, or one for all.
        factors: A known factor on a parameter in each condition, as in {"beta": concentrations}.
        gate: For a passage, the gate from which to begin.
        initial: For a passage with no `gate`, the gate's first state.
        free: For a passage, the names to fit.
        fixed: The value of each parameter that is not fitted.
        guess: The first value of each free parameter.
        bounds: A (low, high) for each name. Other parameters are positive.
        derived: Functions of the parameters by name, which get intervals too.
        separate: Names that get a value of their own in each condition.
        optimiser: Any Optax optimiser, as in `fit`.
        steps: The most steps of that optimiser.
        progress: A function that is called now and then as progress(done, total).

    Returns:
        A `Fit`.

    Examples:
        >>> def laws(rate):
        ...     return [jg.Exponential(rate), jg.Exponential(2 * rate)]
        >>> result = jg.fit_means(laws, means=[2.0, 1.0], stderr=0.1, guess={"rate": 1.0})
        >>> round(result.parameters["rate"].value, 2)
        0.5
    """
    _refuse_traced((means, stderr))
    conditions = index_of(means)
    stderr = side_by_side(conditions, stderr=stderr)["stderr"]
    factors = side_by_side(conditions, **factors) if factors else factors
    request = Request(gate, initial, free, fixed, guess, bounds, factors, listed(separate))
    means = np.asarray(positive(means, "Each mean"))
    errors = np.asarray(positive(stderr, "Each standard error"))
    if means.ndim != 1 or means.size == 0 or errors.shape not in ((), means.shape):
        raise InputError("Each of the conditions needs one mean and one standard error.")
    with float64():
        if callable(passages):
            problem = _written(passages, request, means.size)
        else:
            problem = named(_passages(passages, means.size), request, np.quantile(np.log(means), [0, 0.5, 1]))
        if any(
            isinstance(law, ReactionTime) and law.passage.ungated.leg_traits().censored
            for law in problem.laws
        ):
            raise InputError("A censored passage does not give means. Sample it for longer, or solve it.")
        errors = np.array(np.broadcast_to(errors, means.shape))
        objective = MeansObjective(problem, means, errors)
        result = _fitted(with_derived(problem, derived), objective, progress, optimiser, steps, [])
    return _released(result, passages)


def _fitted(
    problem: Problem,
    objective: Objective,
    progress: Progress | None,
    optimiser: optax.GradientTransformation | None,
    steps: int | None,
    notes: list[str],
) -> Fit:
    if optimiser is None and steps is None and len(problem.unknowns) <= MOST_PROFILED:
        with one_thread():
            return Search(problem, objective, progress).fit(notes)
    from .trained import Trained  # Optax is slow to import.

    steps = None if steps is None else whole_number(steps, "steps")
    return Trained(problem, objective, progress, optimiser, steps).fit(notes)


def _released(result: Fit, fitted: Fitted) -> Fit:
    """The code that was compiled from a user's function must be gone before another precision is used."""
    if callable(fitted) and not in_float64():
        gc.collect()
    return result


def _is_data_set(entry: object) -> bool:
    return isinstance(entry, Run | Measurements | list | tuple) or np.ndim(entry) > 0  # type: ignore[arg-type]


def _written(function: Function, request: Request, sets: int) -> Problem:
    _refuse_traced(())
    for name in ("gate", "initial", "free", "factors"):
        if getattr(request, name) is not None:
            raise InputError(
                Argument(name),
                " is for a passage. A function makes its own gate, and `guess` names what is free.",
            )
    problem = written(function, request.guess, request.fixed, request.bounds)
    if len(problem.laws) not in (1, sets):
        return problem
    return with_separate(problem, {name: name for name in request.separate}, sets)


def _passages(given: Passage | Walk | Sequence[Passage | Walk], conditions: int) -> list[Passage]:
    """One serves for all conditions."""
    models = list(given) if isinstance(given, Sequence) else [given]
    if not models or not all(isinstance(one, Passage | Walk) for one in models):
        raise InputError(
            "A fit needs a Passage, a list of them, or a function that returns a Law. Make a passage with "
            "solve_passage(walk)."
        )
    if isinstance(given, Sequence) and len(models) != conditions:
        raise InputError(
            f"Each of the {len(models)} passages needs one data set or mean, but there are {conditions}."
        )
    _refuse_traced(models)
    return [solve_passage(one) if isinstance(one, Walk) else one for one in models] * (
        conditions // len(models)
    )


def _refuse_traced(given: object) -> None:
    if not is_eager(given):
        raise InputError("A fit cannot run under jit, vmap or grad. log_likelihood can.")


def _assumed(laws: Sequence[Law], data: Sequence[DataSet]) -> list[str]:
    notes = []
    missed = sum(one.seen.missed for one in data)
    if missed:
        notes.append(f"{missed} times below the dead time, or in a frame that it cuts, were left out.")
    if any(one.measured.only_reacted and _can_lose(law) for law, one in zip(laws, data)):
        notes.append(
            "Walkers can be lost and no run is censored, so the times are taken as those that reacted."
        )
    return notes


def _can_lose(law: Law) -> bool:
    if not isinstance(law, ReactionTime):
        return False
    ungated = law.passage.ungated
    if ungated.events.lead_to(LOST):
        return ungated.events.may_lead_to(LOST)
    return not ungated.events.may_lead_to(START) and bool(np.any(ungated.legs.defective()))
