"""Densities, and means over a rate."""

import numpy as np
from matplotlib.axes import Axes

from ..base.errors import held_warnings
from ..base.types import Foreign, Numeric, Vector
from ..laws.atoms import WRITTEN_WIDTH
from ..laws.base import Law, transform_of
from ..laws.parametric import Deterministic
from ..results.run import Run
from ..results.summary import Status
from .common import axes_or_new

_FEWEST_WALKERS = 5  # In a bin or on an atom that is drawn.
_MOST_ATOMS = 200
_LEAST_ATOM = 1e-9  # Of the largest. One that parity forbids may come out as rounding.


def density(law: Law, times: Numeric | None = None, *, ax: Axes | None = None, **style: Foreign) -> Axes:
    """Draw the density of a law on logarithmic axes.

    A `Run` is drawn as circles from its histogram, with bars of one standard error. Any other law is a line.
    Where all waits take one fixed time, each atom is a stem whose height is its probability.

    Args:
        law: The law or the run to draw.
        times: The times at which a line is evaluated. By default they span the bulk of the law.
        ax: The axes to draw on. By default they are new.
        **style: Keywords for Matplotlib's `plot`.

    Returns:
        The axes.

    Examples:
        >>> jg.plots.density(jg.Gamma(3.0)).figure.savefig("density.png")
    """
    ax = axes_or_new(ax)
    if isinstance(law, Run):
        has_atoms = _draw_run(law, ax, style)
    elif isinstance(law, Deterministic):
        has_atoms = _draw_atoms(np.ravel(law.time), np.ones(np.size(law.time)), ax, style)
    else:
        times = _usual_times(law) if times is None else np.asarray(times, float)
        has_atoms = _draw_law(law, times, ax, style)
    quantity = "probability (stems), or its density" if has_atoms else "probability density"
    ax.set(xscale="log", yscale="log", xlabel=ax.get_xlabel() or "time", ylabel=quantity)
    return ax


def _draw_law(law: Law, times: Vector, ax: Axes, style: dict[str, Foreign]) -> bool:
    """Return whether it drew any atom."""
    atoms = transform_of(law).atoms()
    if atoms is None or not atoms.exist:
        ax.plot(times, np.asarray(law.pdf(times)), **style)
        return False
    step = float(atoms.step)
    first, last = np.ceil(times.min() / step - 1e-6), np.floor(times.max() / step + 1e-6)
    steps = np.arange(first, last + 1) if last - first < _MOST_ATOMS else _some_steps(first, last)
    middles = (steps[:, None] + np.linspace(0.02, 0.98, 4 if steps.size < 60 else 1)) * step
    # The warning says that this is no plain density, which is just what is drawn.
    with held_warnings():
        masses, densities = np.split(np.asarray(law.pdf(np.append(steps * step, middles))), [steps.size])
    _draw_atoms(steps * step, np.where(masses > _LEAST_ATOM * masses.max(initial=0), masses, 0), ax, style)
    if densities.max(initial=0) > _LEAST_ATOM * masses.max(initial=0) / step:
        is_drawn = densities > _LEAST_ATOM * densities.max()
        gaps = np.full((steps.size, 1), np.nan)
        pieces = np.hstack([np.where(is_drawn, densities, np.nan).reshape(middles.shape), gaps])
        line: dict[str, Foreign] = {
            "marker": "" if steps.size < 60 else "_",
            "color": ax.lines[-1].get_color(),
        }
        ax.plot(np.hstack([middles, gaps]).ravel(), pieces.ravel(), **line)
    return True


def _some_steps(first: float, last: float) -> Vector:
    """Return numbers of steps that are even in their logarithm, in pairs, since parity often matters."""
    steps = np.round(np.geomspace(max(first, 1), last, _MOST_ATOMS // 2))
    return np.unique([steps, steps + 1])


def _draw_atoms(times: Vector, masses: Vector, ax: Axes, style: dict[str, Foreign]) -> bool:
    is_drawn = (masses > 0) & (times > 0)
    style = {"marker": "o", "ms": 3, **style, "ls": ""}
    (heads,) = ax.plot(times[is_drawn], masses[is_drawn], **style)
    ax.vlines(times[is_drawn], 0, masses[is_drawn], colors=heads.get_color(), lw=0.8)
    return bool(is_drawn.any())


def _draw_run(run: Run, ax: Axes, style: dict[str, Foreign]) -> bool:
    """Return whether it drew any atom."""
    counts, edges = run.histogram(6)
    times, on_atoms = _atoms_of(run)
    if times.size:
        reacted = run.times[run.status == Status.REACTED]
        counts = np.histogram(reacted[~np.isin(reacted, times)], edges)[0]
        atoms, place = np.unique(on_atoms, return_inverse=True)
        hits = np.bincount(place)
        is_seen = hits >= min(_FEWEST_WALKERS, hits.max())
        _draw_atoms(atoms[is_seen], hits[is_seen] / run.walkers, ax, style)
        _draw_errors(atoms[is_seen], hits[is_seen], np.ones(is_seen.sum()), run.walkers, ax)
        style = style | {"color": ax.lines[-1].get_color(), "label": None, "mfc": "none"}

    is_seen = counts >= max(1, min(_FEWEST_WALKERS, counts.max(initial=1)))
    # A bin that censoring cuts short would look too low.
    is_seen &= (edges[1:] <= (run.record.settings.max_time or np.inf)) | (counts.size == 1)
    middles = np.sqrt(edges[1:] * edges[:-1])[is_seen]
    widths = np.diff(edges)[is_seen]
    style = {"marker": "o", "ls": "", "ms": 4, **style}
    ax.plot(middles, counts[is_seen] / widths / run.walkers, **style)
    _draw_errors(middles, counts[is_seen], widths, run.walkers, ax)
    return bool(times.size)


def _draw_errors(times: Vector, counts: np.ndarray, widths: Vector, walkers: int, ax: Axes) -> None:
    """Add the binomial error of each count to the markers that were drawn last."""
    errors = np.sqrt(counts * (1 - counts / walkers))
    heights, bars = (x / widths / walkers for x in (counts, errors))
    ax.errorbar(times, heights, bars, fmt="none", ecolor=ax.lines[-1].get_color(), elinewidth=1)


def _atoms_of(run: Run) -> tuple[Vector, Vector]:
    """Return the reaction times of a run in discrete time that lie on an atom, and that atom for each."""
    laws = run.model["waiting"]
    steps = {float(x) for law in laws for x in np.ravel(law["parameters"].get("time", 0))}
    is_discrete = all(law["law"] == "Deterministic" for law in laws) and len(steps) == 1 and min(steps) > 0
    if (
        not is_discrete
        or run.record.outcomes is None
        or run.model.get("reset")
        or "reaction_rate" in run.model
    ):
        return np.zeros(0), np.zeros(0)
    times = run.times[run.status == Status.REACTED]
    nearest = np.round(times / min(steps)) * min(steps)
    is_on = np.abs(times - nearest) <= WRITTEN_WIDTH * times
    return times[is_on], nearest[is_on]


def _usual_times(law: Law) -> Vector:
    # Only a range is wanted, so its accuracy does not matter.
    with held_warnings():
        at_once, ever = np.asarray(law.cdf([0, np.inf]), float)
        first, last = np.asarray(law.quantile(at_once + (ever - at_once) * np.array([0.003, 0.997])))
    return np.geomspace(first, last, 120)


def sweep(
    x: Numeric,
    mean: Numeric,
    stderr: Numeric | None = None,
    *,
    ax: Axes | None = None,
    xlabel: str = "rate",
    **style: Foreign,
) -> Axes:
    """Draw mean times over a rate, with a band of two standard errors.

    Args:
        x: The rates.
        mean: The mean time at each rate.
        stderr: The standard error of each mean.
        ax: The axes to draw on. By default they are new.
        xlabel: The name of the rate.
        **style: Keywords for Matplotlib's `plot`.

    Returns:
        The axes.

    Examples:
        >>> jg.plots.sweep([0.1, 1.0, 10.0], [40.0, 19.0, 16.5]).figure.savefig("sweep.png")
    """
    ax = axes_or_new(ax)
    x = np.asarray(x)
    mean = np.asarray(mean)
    style.setdefault("marker", "o" if x.size < 8 else "")
    (line,) = ax.plot(x, mean, **style)
    if stderr is not None:
        margin = 2 * np.nan_to_num(np.asarray(stderr), posinf=0)
        ax.fill_between(x, mean - margin, mean + margin, color=line.get_color(), alpha=0.25, lw=0)
    ax.set(xlabel=xlabel, ylabel="mean reaction time")
    if np.any(x > 0) and np.any(np.isfinite(mean) & (mean > 0)):
        ax.set(xscale="log", yscale="log")
    return ax
