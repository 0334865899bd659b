"""Infer the parameters of a model from measurements."""

import gc
from collections.abc import Mapping, Sequence

import numpy as np

from .._arrays import float64, in_any_precision, in_float64, is_eager
from .._checks import positive
from .._errors import Argument, InputError
from .._types import Label, Numeric, Progress
from ..laws.base import Law
from ..markov.sparse import one_thread
from ..model.gate import Gate
from ..model.passage import Passage
from ..model.walk import Walk
from ..results.measurements import Measurements
from ..results.run import Run
from ..theory.exact.solve import solve_passage
from ..theory.reaction import ReactionTime
from .likelihood import Data, Observation, as_measurements, targets_of
from .models import Function, Numbers, Problem, with_derived, written
from .named import Request, named
from .objectives import MeansObjective, TimesObjective, log_times
from .result import Fit
from .search import Search
from .space import Range
from .terms import DataSet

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
    progress: Progress | None = None,
) -> Fit:
    """Maximum likelihood, with profile intervals.

    The first argument is a JAX function that takes parameters by name and returns a `Law`. Those in `guess`
    are free, and positive unless `bounds` gives them a (low, high). `derived` names functions of them.

    Or it is a `Passage`, whose parameters have names and need no guess: "alpha" and "beta", which are free
    by default, "open->closed" in a `gate` from `from_rates`, "gamma", "waiting.rate", the edge "A->B" or
    "A<->B", and "start:A". The gate begins in the state `initial`, or at equilibrium.

    `times` is an array, a `Run` or `Measurements`, whose keywords are accepted here too. A list of laws or
    of passages, with a list of data sets, makes a global fit. In that, `factors={"beta": concentrations}`
    multiplies a named parameter by a known number in each set.
    """
    request = Request(gate, initial, free, fixed, guess, bounds, factors)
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
            problem = _written(passage, request)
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
        with one_thread():
            result = Search(problem, TimesObjective(problem, data), progress).fit(
                _assumed(problem.laws, data)
            )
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
    progress: Progress | None = None,
) -> Fit:
    """Weighted least squares on the mean times of several conditions. The keywords are those of `fit`.

    A function returns a law for each mean, or a `ReactionTime` whose gate has arrays of rates.
    """
    request = Request(gate, initial, free, fixed, guess, bounds, factors)
    means, errors = (
        np.asarray(positive(means, "Each mean")),
        np.asarray(positive(stderr, "Each standard error")),
    )
    if means.ndim != 1 or means.size == 0 or errors.shape not in ((), means.shape):
        raise InputError("Each of the conditions needs one mean and one standard error.")
    with float64():
        if callable(passages):
            problem = _written(passages, request)
        else:
            problem = named(_passages(passages, means.size), request, np.quantile(np.log(means), [0, 0.5, 1]))
        if any(
            isinstance(law, ReactionTime) and law.passage.ungated.leg_traits().censored
            for law in problem.laws
        ):
            raise InputError("A censored passage does not give means. Sample it for longer, or solve it.")
        errors = np.array(np.broadcast_to(errors, means.shape))
        result = Search(with_derived(problem, derived), MeansObjective(problem, means, errors), progress).fit(
            []
        )
    return _released(result, passages)


def _released(result: Fit, fitted: Fitted) -> Fit:
    """The code that was compiled from a user's function must be gone before another precision is used."""
    if callable(fitted) and not in_float64():
        gc.collect()
    return result


def _is_data_set(entry: object) -> bool:
    return isinstance(entry, Run | Measurements | list | tuple) or np.ndim(entry) > 0  # type: ignore[arg-type]


def _written(function: Function, request: Request) -> Problem:
    _refuse_traced(())
    for name in ("gate", "initial", "free", "factors"):
        if getattr(request, name) is not None:
            raise InputError(
                Argument(name),
                " is for a passage. A function makes its own gate, and `guess` names what is free.",
            )
    return written(function, request.guess, request.fixed, request.bounds)


def _passages(given: Passage | Walk | Sequence[Passage | Walk], conditions: int) -> list[Passage]:
    """One serves for all conditions."""
    listed = list(given) if isinstance(given, Sequence) else [given]
    if not listed or not all(isinstance(one, Passage | Walk) for one in listed):
        raise InputError(
            "A fit needs a Passage, a list of them, or a function that returns a Law. Make a passage with "
            "solve_passage(walk)."
        )
    if isinstance(given, Sequence) and len(listed) != conditions:
        raise InputError(
            f"Each of the {len(listed)} passages needs one data set or mean, but there are {conditions}."
        )
    _refuse_traced(listed)
    return [solve_passage(one) if isinstance(one, Walk) else one for one in listed] * (
        conditions // len(listed)
    )


def _refuse_traced(given: object) -> None:
    if not is_eager(given):
        raise InputError("A fit cannot run under jit, vmap or grad. log_likelihood can.")


def _assumed(laws: Sequence[Law], data: Sequence[DataSet]) -> list[str]:
    notes = []
    if missed := sum(one.seen.missed for one in data):
        notes.append(f"{missed} times below the dead time, or in a frame that it cuts, were left out.")
    if any(
        one.measured.only_reacted
        and isinstance(law, ReactionTime)
        and np.any(law.passage.ungated.legs.defective())
        for law, one in zip(laws, data)
    ):
        notes.append(
            "Walkers can be lost and no run is censored, so the times are taken as those that reacted."
        )
    return notes
