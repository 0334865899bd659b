"""Densities, and means over a rate."""

import numpy as np
from matplotlib.axes import Axes

from ..base.errors import held_warnings
from ..base.types import Foreign, Numeric, Vector
from ..laws.base import Law
from ..results.run import Run
from .common import axes_or_new


def density(law: Law, times: Numeric | None = None, *, ax: Axes | None = None, **style: Foreign) -> Axes:
    """A `Run` as circles from its histogram, and any other law as a line, on logarithmic axes.

    Args:
        law: What to draw.
        times: Where a line is evaluated. By default they span the bulk of the law.
        ax: The axes.
        **style: For Matplotlib's `plot`.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    if isinstance(law, Run):
        counts, edges = law.histogram(6)
        seen = counts >= min(5, counts.max(initial=1))
        # A bin that censoring cuts short would look too low.
        seen &= (edges[1:] <= (law.record.settings.max_time or np.inf)) | (counts.size == 1)
        circles: dict[str, Foreign] = {"marker": "o", "ls": "", "ms": 4} | style
        heights = counts / np.diff(edges) / law.walkers
        ax.plot(np.sqrt(edges[1:] * edges[:-1])[seen], heights[seen], **circles)
    else:
        times = _usual_times(law) if times is None else np.asarray(times, float)
        ax.plot(times, np.asarray(law.pdf(times)), **style)
    ax.set(xscale="log", yscale="log", xlabel=ax.get_xlabel() or "time", ylabel="probability density")
    return ax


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
    """Means over a rate, with a band of two standard errors.

    Args:
        x: The rates.
        mean: The mean time at each.
        stderr: Its standard error.
        ax: The axes.
        xlabel: The name of the rate.
        **style: For Matplotlib's `plot`.

    Returns:
        The axes.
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
