"""Infer gate rates, and parameters of the walk, from measurements."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._arrays import float64, is_traced
from .._checks import non_negative, one_number, positive
from .._errors import Argument, InputError
from .._types import Label, Numeric, Stored, Vector
from ..model.gate import Gate, single
from ..model.passage import Passage
from .likelihood import Data, Observation, as_measurements
from .objectives import MeansObjective, TimesObjective
from .parameters import Slot, available, find_slot, with_values
from .result import Fit
from .search import best_fit
from .terms import seen_in

Names = Sequence[str] | None
Numbers = Mapping[str, float] | None


class _Model(NamedTuple):
    slots: list[Slot]
    passages: list[Passage]
    gate: Gate
    present: Vector
    guess: Vector


def fit(
    passage: Passage | Sequence[Passage],
    times: Data | Sequence[Data],
    *,
    gate: Gate | None = None,
    initial: Label = None,
    free: Names = None,
    fixed: Numbers = None,
    guess: Numbers = None,
    censored: Numeric | None = None,
    counts: Numeric | None = None,
    dead_time: float | None = None,
    max_time: float | None = None,
    frame: float | None = None,
    frame_start: bool = False,
) -> Fit:
    """Maximum likelihood, with profile intervals. No first guess is needed.

    `times` is an array, a `Run` or `Measurements`, whose keywords are accepted here too. Lists of
    passages and of data sets make a global fit. By default alpha and beta are free, and the gate begins
    in the state `initial`, or at equilibrium. A `gate` gives the states, the initial state, a first guess
    and the rates that are not free.

    `free` and `fixed` name parameters: "alpha", "beta", "open->closed" for a gate from `from_rates`,
    "gamma" for an exponential dwell's rate, and a law's own, as in "waiting.rate" or "excursion.shape".
    """
    passages = _passages(passage)
    sets = [times] if isinstance(passage, Passage) else times
    if not isinstance(sets, list | tuple) or len(sets) != len(passages):
        raise InputError(f"A global fit over {len(passages)} passages needs a list of as many data sets.")
    if len(passages) > 1 and not (censored is None and counts is None):
        raise InputError("In a global fit, give each data set its flags and counts through Measurements.")
    observed = Observation(
        counts=counts, dead_time=dead_time, max_time=max_time, frame=frame, frame_start=frame_start
    )
    data = [as_measurements(one, censored, observed) for one in sets]
    notes = []
    if missed := sum(seen_in(one).missed for one in data):
        notes.append(f"{missed} times below the dead time, or in a frame that it cuts, were left out.")
    with float64():
        model = _model(passages, gate, initial, free, fixed, guess)
        if any(
            one.only_reacted and np.any(part.ungated.legs.defective()) for part, one in zip(passages, data)
        ):
            notes.append(
                "Walkers can be lost and no run is censored, so the times are taken as those that reacted."
            )
        objective = TimesObjective(model.slots, model.passages, model.gate, data)
        return best_fit(objective, model.passages, model.present, model.guess, notes)


def fit_means(
    passages: Passage | Sequence[Passage],
    means: Numeric,
    stderr: Numeric,
    *,
    factors: Mapping[str, Numeric] | None = None,
    gate: Gate | None = None,
    initial: Label = None,
    free: Names = None,
    fixed: Numbers = None,
    guess: Numbers = None,
) -> Fit:
    """Weighted least squares on the mean times of several conditions, each with its own passage.

    `factors={"beta": concentrations}` multiplies a rate of the gate by a known number in each condition.
    The other keywords are those of `fit`.
    """
    means, errors = (
        np.asarray(positive(means, "Each mean")),
        np.asarray(positive(stderr, "Each standard error")),
    )
    listed = _passages(passages) * (means.size if isinstance(passages, Passage) else 1)
    if means.shape != (len(listed),) or errors.shape not in ((), means.shape):
        raise InputError(f"Each of the {len(listed)} conditions needs one mean and one standard error.")
    if any(passage.ungated.legs.traits().censored for passage in listed):
        raise InputError("A censored passage does not give means. Sample it for longer, or solve it.")
    with float64():
        model = _model(listed, gate, initial, free, fixed, guess)
        table = np.ones((means.size, *model.gate.kinetics.rates.shape))
        for name, values in (factors or {}).items():
            slot, values = find_slot(name, available(listed[0], model.gate)), positive(values, "Each factor")
            if slot.role != "gate" or values.shape != means.shape:
                raise InputError(f"factors needs a rate of the gate, and {means.size} numbers for it.")
            table[:, slot.place[0], slot.place[1]] = values
        objective = MeansObjective(
            model.slots, model.passages, model.gate, means, np.broadcast_to(errors, means.shape), table
        )
        return best_fit(objective, model.passages, model.present, model.guess, [])


def default_free(passage: Passage, gate: Gate | None) -> list[str]:
    """alpha and beta, or the rates of a general gate that are not 0."""
    gate = gate or Gate(1.0, 1.0)
    return [
        slot.name
        for slot, value in available(passage, gate).items()
        if slot.role == "gate" and (gate.kinetics.two_state or value > 0)
    ]


def _passages(passage: Passage | Sequence[Passage]) -> list[Passage]:
    passages = list(passage) if isinstance(passage, Sequence) else [passage]
    if not passages or not all(isinstance(one, Passage) for one in passages):
        raise InputError("A fit needs a Passage, or a list of them. Make one with solve_passage(walk).")
    if is_traced(passages):
        raise InputError("A fit cannot run under jit, vmap or grad. log_likelihood can.")
    return passages


def _model(
    passages: list[Passage], gate: Gate | None, initial: Label, free: Names, fixed: Numbers, guess: Numbers
) -> _Model:
    if gate is not None and initial is not None:
        raise InputError("A gate has its own initial state, so give `gate` or `initial`, not both.")
    template = Gate(1.0, 1.0, "equilibrium" if initial is None else initial) if gate is None else single(gate)
    each = [available(passage, template) for passage in passages]
    shared = {slot: value for slot, value in each[0].items() if all(slot in other for other in each)}

    def by_slot(numbers: Numbers, least_rate: Callable[[object, str], Stored]) -> dict[Slot, float]:
        if not (numbers is None or isinstance(numbers, Mapping)):
            raise InputError(
                Argument("fixed"),
                " and ",
                Argument("guess"),
                " take a number for each name, as {'alpha': 2.0}.",
            )
        found = {find_slot(name, shared): value for name, value in (numbers or {}).items()}
        for slot, value in found.items():
            check = least_rate if slot.role == "gate" and slot.name != "beta" else positive
            if one_number(value, f"The parameter {slot.name}", check) > 1 and slot.below_one:
                raise InputError(f"{slot.name} must be within its range, not {value!r}.")
        return found

    held, guessed = by_slot(fixed, non_negative), by_slot(guess, positive)
    rates = [slot for slot in shared if slot.role == "gate" and slot not in held]
    usual = default_free(passages[0], gate)
    slots = [slot for slot in rates if slot.name in usual]
    if free is not None:
        slots = list(
            dict.fromkeys(find_slot(name, shared) for name in ([free] if isinstance(free, str) else free))
        )
    for slot in [*(slot for slot in held if slot in slots), *(slot for slot in guessed if slot not in slots)]:
        raise InputError(
            f"{slot.name} cannot be both free and fixed, and only a free parameter takes a guess."
        )
    if not slots:
        raise InputError("No parameter is free. For the likelihood alone, use log_likelihood.")
    if gate is None and (unset := [slot.name for slot in rates if slot not in slots]):
        raise InputError(
            f"{unset[0]} is neither free nor fixed. Add it to `free`, or give its value in `fixed`."
        )
    roles = {slot.role for slot in (*slots, *held)}
    if {"gamma", "dwell"} <= roles:
        raise InputError("gamma makes the dwell exponential, so it cannot go with a parameter of the dwell.")
    times = [with_values(list(held), np.array(list(held.values()), float), one, template) for one in passages]
    for slot in slots if gate is not None else ():
        guessed.setdefault(slot, shared[slot] or np.nan)
    return _Model(
        slots,
        [time.passage for time in times],
        jax.device_get(times[0].gate),
        np.array([shared[slot] for slot in slots]),
        np.array([guessed.get(slot, np.nan) for slot in slots]),
    )
