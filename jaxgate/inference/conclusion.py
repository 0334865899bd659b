"""From a maximum and its intervals to a `Fit`, with the notes and warnings that it calls for."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.errors import warn
from ..base.types import Matrix
from ..theory.reaction import ReactionTime
from .evaluators.base import Setting
from .intervals import Interval
from .models import Positions, Problem
from .objectives import Objective
from .result import Estimate, Fit, Rival
from .terms import FINE


class Findings(NamedTuple):
    setting: Setting
    intervals: dict[str, Interval]  # Of each free value, and of each derived quantity.
    covariance: Matrix  # Of the values.
    determined: int  # How many combinations of them the data fix. The others take no degree of freedom.
    converged: bool
    notes: list[str]


def concluded(
    problem: Problem, objective: Objective, found: Findings, ungated: Callable[[], Rival], assumed: list[str]
) -> Fit:
    final = objective.score(found.setting.without_slopes(), FINE)
    goodness, comparisons = objective.goodness(found.setting, found.determined)
    aic = float(2 * (len(problem.unknowns) - final.log_likelihood))
    models = tuple(problem.model.laws(found.setting.values))
    is_gated = any(isinstance(law, ReactionTime) and not _is_always_open(law) for law in models)
    rival = ungated() if is_gated else Rival(float(final.log_likelihood), aic)

    doubts = []
    if not found.converged:
        doubts.append("The fit did not converge, so its estimates and intervals are not reliable.")
    if final.doubtful:
        doubts.append(
            f"About {final.doubtful:.0f} of the times lie where the model's density cannot be "
            "resolved. They may be outliers, or the model may have fixed delays."
        )
    for doubt in doubts:
        warn(doubt)
    notes = [*assumed, *doubts, *found.notes]
    if found.setting.emphasis is not None:
        notes.append("The intervals include the sampling error of the passage.")
    if is_gated and rival.aic <= aic:
        notes.append("The data do not call for a gate: the ungated model has the lower AIC.")
    if goodness.p_value is not None and goodness.p_value < 1e-3:
        notes.append("The model does not describe the data well, and the intervals assume that it does.")

    estimates = [found.intervals[one.name].estimate for one in problem.unknowns]
    covariance = found.covariance
    if covariance.flags.writeable:
        is_open = np.array([one.is_open() for one in estimates])
        covariance[is_open] = covariance[:, is_open] = np.inf
    return Fit(
        parameters={name: _gathered(estimates, at) for name, at in problem.positions.items()},
        derived={name: found.intervals[name].estimate for name in problem.derived},
        covariance=covariance,
        log_likelihood=float(final.log_likelihood),
        aic=aic,
        converged=found.converged,
        ungated=rival,
        goodness=goodness,
        notes=tuple(notes),
        models=models,
        comparisons=comparisons,
        observations=objective.observations,
        fingerprint=objective.fingerprint,
        profiles={name: one.profile for name, one in found.intervals.items() if one.profile is not None},
        shared_gate=problem.model.own_gate(found.setting.values),
    )


def _gathered(estimates: list[Estimate], positions: Positions) -> Estimate:
    if positions.ndim == 0:
        return estimates[int(positions)]
    return Estimate(*np.moveaxis(np.array(estimates)[positions], -1, 0))


def _is_always_open(law: ReactionTime) -> bool:
    return not (law.gate.kinetics.is_sweep or law.gate.kinetics.can_close())
