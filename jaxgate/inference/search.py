"""From an objective to a `Fit`: find the best maximum, profile around it, and say what the data leave
open."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from .._errors import SolverError, warn
from .._types import Matrix, Vector
from ..laws.sample import jackknife_covariance, samples_in
from ..model.passage import Passage
from .objectives import Objective
from .optimiser import Point, Surface, climb, curvature, expected_gain
from .parameters import Space, with_values
from .profiles import HigherGround, limit
from .result import Estimate, Fit, Rival
from .terms import COARSE, FINE, STANDARD, Resolution

_DROP = special.chdtri(1, 0.05) / 2
_TOLERANCE, _CONVERGED = 1e-7, 0.02
_WALL_STIFFNESS = 10.0


def _surface(objective: Objective, space: Space, resolution: Resolution) -> Surface:
    def at(x: Vector) -> Point:
        height, gradient, information, _ = objective.score(space.natural(x), resolution)
        if not (np.isfinite(height) and np.isfinite(gradient).all() and np.isfinite(information).all()):
            return Point(x, -np.inf, np.zeros(x.size), np.eye(x.size))
        slopes, beyond = space.slopes(x), x - np.clip(x, *space.walls.T)
        return Point(
            x,
            height - _WALL_STIFFNESS * beyond @ beyond / 2,
            gradient * slopes - _WALL_STIFFNESS * beyond,
            information * np.outer(slopes, slopes) + np.diag(_WALL_STIFFNESS * (beyond != 0)),
        )

    return at


def _summits(
    objective: Objective, space: Space, starts: Matrix, guess: Vector | None, basis: Matrix
) -> list[Point]:
    """Local maxima, the highest first."""
    rough, surface = _surface(objective, space, COARSE), _surface(objective, space, STANDARD)
    chosen: list[Point] = []
    for point in sorted(map(rough, starts), key=lambda point: -point.height):
        if len(chosen) < 1 + basis.shape[1] and all(np.abs(point.x - other.x).max() > 2 for other in chosen):
            chosen.append(point)
    chosen += [] if guess is None else [rough(guess)]
    summits: list[Point] = []
    for point in (climb(rough, point, basis, 1e-2, 40) for point in chosen):
        if all(np.abs(point.x - other.x).max() > 0.3 for other in summits):
            summits.append(point)
    summits = [climb(surface, surface(point.x), basis, 1e-2) for point in summits]
    return sorted(summits, key=lambda point: -point.height)


def best_fit(
    objective: Objective,
    passages: Sequence[Passage],
    present: Vector,
    guess: Vector,
    notes: list[str],
) -> Fit:
    """`present` holds the model's own values, and `guess` the user's, with NaN where there is none."""
    space, everywhere = Space(objective.slots, objective.log_times()), np.eye(present.size)
    surface, starts = _surface(objective, space, STANDARD), space.starts(present)
    guessed = (
        None
        if np.isnan(guess).all()
        else np.where(np.isnan(guess), starts[1], space.coordinates(np.nan_to_num(guess)))
    )
    summits = _summits(objective, space, starts, guessed, everywhere)
    if not np.isfinite(summits[0].height):
        objective.explain_failure(space.natural(summits[0].x))
        raise SolverError(
            "The likelihood is 0 or undefined at every trial point. Check the model against the data."
        )
    directions = dict(zip((slot.name for slot in space.slots), everywhere))
    if {"alpha", "beta"} <= directions.keys():
        directions["alpha/beta"] = directions["alpha"] - directions["beta"]
    limits: dict[str, list[float | None]] = {}
    for _ in range(8):
        top = summits[0] = climb(surface, summits[0], everywhere, _TOLERANCE)
        information = curvature(surface, top)
        own = np.linalg.inv(information)
        covariance = own + own @ _sampling_scatter(objective, space, top) @ own
        try:
            limits = {
                name: _interval(surface, space, summits, c, _DROP * (c @ covariance @ c) / (c @ own @ c))
                for name, c in directions.items()
            }
            break
        except HigherGround as better:
            summits.insert(0, better.point)
    values, final = space.natural(top.x), objective.score(space.natural(top.x), FINE)
    gain = min(expected_gain(point, everywhere) for point in (top, top._replace(information=information)))
    converged = bool(limits) and gain < _CONVERGED and not any(None in pair for pair in limits.values())
    estimates = {
        name: _estimate(space, top, c, limits.get(name, [None, None])) for name, c in directions.items()
    }
    parameters = {slot.name: estimates.pop(slot.name) for slot in space.slots}
    goodness, comparisons = objective.goodness(values)
    aic, ungated = 2 * (values.size - final.log_likelihood), _ungated(objective, space, top)
    doubts = []
    if not converged:
        doubts.append("The fit did not converge, so its estimates and intervals are not reliable.")
    if final.doubtful:
        doubts.append(
            f"About {final.doubtful:.0f} of the times lie where the model's density cannot be "
            "resolved. They may be outliers, or the model may have fixed delays."
        )
    for doubt in doubts:
        warn(doubt)
    notes += doubts + _open_ends(parameters, estimates, information)
    if samples_in(objective.passages):
        notes.append("The intervals include the sampling error of the passage.")
    if ungated.aic <= aic:
        notes.append("The data do not call for a gate: the ungated model has the lower AIC.")
    if goodness.p_value is not None and goodness.p_value < 1e-3:
        notes.append("The model does not describe the data well, and the intervals assume that it does.")
    scale = values * space.slopes(top.x)
    covariance = covariance * np.outer(scale, scale)
    unbounded = np.array([estimate.low == 0 or estimate.high == np.inf for estimate in parameters.values()])
    covariance[unbounded], covariance[:, unbounded] = np.inf, np.inf
    models = tuple(with_values(space.slots, values, passage, objective.gate) for passage in passages)
    return Fit(
        parameters,
        estimates,
        covariance,
        float(final.log_likelihood),
        float(aic),
        converged,
        ungated,
        goodness,
        tuple(notes),
        models,
        comparisons,
    )


def _interval(
    surface: Surface, space: Space, summits: list[Point], direction: Vector, drop: float
) -> list[float | None]:
    """It covers every maximum that is about as good as the best."""
    ends, top = [], summits[0].height
    for sign in (-1, 1):
        outward = sign * direction
        edge = np.max(outward @ space.edges) + (25 if np.count_nonzero(direction) > 1 else 0)
        end = limit(surface, summits[0], top, outward, drop, edge)
        for rival in summits[1:]:
            if end is not None and top - rival.height < drop and outward @ rival.x > end:
                end = limit(surface, rival, top, outward, drop, edge)
        ends.append(None if end is None else sign * end)
    return ends


def _estimate(space: Space, top: Point, direction: Vector, ends: list[float | None]) -> Estimate:
    """An end that was not found is left open."""
    low, high = (open_end if end is None else end for end, open_end in zip(ends, (-np.inf, np.inf)))
    position = int(np.argmax(direction))
    return Estimate(
        *(float(space.natural(np.full(top.x.size, x))[position]) for x in (direction @ top.x, low, high))
    )


def _sampling_scatter(objective: Objective, space: Space, top: Point) -> Matrix:
    """The jackknife covariance of the gradient, over the batches of a sampled passage."""
    if not samples_in(objective.passages):
        return np.zeros((top.x.size,) * 2)
    return jackknife_covariance(
        lambda passages: _surface(objective.with_passages(passages), space, STANDARD)(top.x).gradient,
        objective.passages,
    )


def _ungated(objective: Objective, space: Space, top: Point) -> Rival:
    """alpha = 0, with the walk's free parameters fitted again."""
    plain = objective.ungated()
    kept, walk_space = (
        np.array([slot in plain.slots for slot in space.slots]),
        Space(plain.slots, plain.log_times()),
    )
    x, of_walk = top.x[kept], np.array([slot.role != "gate" for slot in plain.slots], bool)
    if of_walk.any():
        starts = np.where(of_walk, walk_space.starts(space.natural(top.x)[kept])[:8], x)
        x = _summits(plain, walk_space, starts, x, np.eye(x.size)[:, of_walk])[0].x
    height = plain.score(walk_space.natural(x), FINE).log_likelihood
    height = float(np.nan_to_num(height, nan=-np.inf, neginf=-np.inf))
    return Rival(height, 2 * (int(of_walk.sum()) - height))


def _open_ends(
    parameters: dict[str, Estimate], derived: dict[str, Estimate], information: Matrix
) -> list[str]:
    notes = []
    for name, (_, low, high) in parameters.items():
        if sides := [side for side, is_open in (("below", low == 0), ("above", high == np.inf)) if is_open]:
            notes.append(
                f"The data do not bound {name} from {' or '.join(sides)}: its interval is open, "
                "and its estimate means little."
            )
    loose = [name for name, (_, low, high) in parameters.items() if not high < 30 * low]
    for name, (_, low, high) in derived.items():
        if len(loose) > 1 and high < 10 * low:
            return [*notes, f"The data fix the combination {name}, and hardly its parts."]
    values, vectors = np.linalg.eigh(information)
    powers = vectors[:, -1] / vectors[np.argmax(np.abs(vectors[:, -1])), -1]
    involved = {name: power for name, power in zip(parameters, powers) if abs(power) > 0.1}
    if len(involved.keys() & set(loose)) > 1 and values[-1] > 4:
        product = " * ".join(f"{name}^{power:.2g}" for name, power in involved.items())
        notes.append(f"The data fix only a combination of parameters, near the estimate {product}.")
    return notes
