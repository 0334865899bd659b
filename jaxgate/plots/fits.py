"""A fit beside its data, and its profile likelihoods."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..base.errors import Argument, InputError
from ..base.types import Foreign
from ..inference.result import Fit, by_entry
from ..inputs.checks import switch
from .common import literal


def fit(result: Fit, *, axes: Sequence[Axes] | Foreign = None, profiles: bool = False) -> Foreign:
    """Draw the data and the fitted law over the logarithm of time, above their residuals.

    Args:
        result: The `Fit`.
        axes: A pair of axes, or with `profiles` one for each parameter. By default they are new.
        profiles: Whether to draw the profile likelihood of each parameter instead.

    Returns:
        The axes.

    Examples:
        >>> times = jg.Exponential(2.0).sample(0, (500,))
        >>> result = jg.fit(lambda rate: jg.Exponential(rate), times, guess={"rate": 1.0})
        >>> jg.plots.fit(result)[0].figure.savefig("fit.png")
    """
    if switch(profiles, "profiles"):
        return _profiles(result, axes)
    if not result.comparisons:
        raise InputError("Only a fit to times can be drawn. profiles=True draws the profiles of any fit.")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(2, sharex=True, height_ratios=(3, 1), layout="constrained")[1]
    for number, part in enumerate(result.comparisons):
        colour = f"C{number}"
        decades = np.diff(np.log10(part.grid))
        name = part.name or (f"data {number + 1}" if len(result.comparisons) > 1 else "data")
        fitted = f"fit to {name}" if len(result.comparisons) > 1 else "fit"
        if decades.size:
            axes[0].stairs(
                part.observed / decades, part.grid, fill=True, alpha=0.3, color=colour, label=literal(name)
            )
            axes[0].plot(
                np.sqrt(part.grid[1:] * part.grid[:-1]),
                part.fitted / decades,
                color=colour,
                label=literal(fitted),
            )
        axes[1].plot(part.edges[1 : part.residuals.size + 1], part.residuals, "o", ms=3, color=colour)
    axes[0].set(xscale="log", ylabel="probability per decade")
    # Left to itself, a legend drops a name that begins with an underscore.
    drawn = [one for pair in zip(axes[0].patches, axes[0].lines) for one in pair]
    axes[0].legend(drawn, [str(one.get_label()) for one in drawn])
    units = {part.unit for part in result.comparisons}
    unit = units.pop() if len(units) == 1 else ""
    axes[1].axhspan(-2, 2, color="0.92", zorder=0)
    axes[1].set(xscale="log", xlabel=literal(f"time ({unit})") if unit else "time", ylabel="residual (s.d.)")
    return axes


def _profiles(result: Fit, axes: Sequence[Axes] | Foreign) -> Foreign:
    from scipy.interpolate import pchip_interpolate

    count = len(result.profiles)
    if not count:
        raise InputError("This fit has no profiles: its intervals come from the observed information.")
    if axes is None:
        from matplotlib import pyplot

        rows = -(-count // 4)
        columns = min(count, 4)
        figure = pyplot.figure(figsize=(2.8 * columns, 2.4 * rows), layout="constrained")
        axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    listed = np.array(axes, object).ravel()
    if len(listed) < count:
        raise InputError(Argument("axes"), f" must have room for {count} profiles.")
    for ax, (name, (values, falls, drop)) in zip(listed, result.profiles.items()):
        values, first = np.unique(values, return_index=True)
        is_wide = bool(values[0] > 0 and values[-1] > 10 * values[0])
        places = np.log(values) if is_wide else values
        # The signed root of the fall is nearly a straight line, so a few points give the curve.
        roots = np.sign(values - by_entry(result.parameters)[name].value) * np.sqrt(
            np.maximum(falls[first], 0)
        )
        if values.size > 1:
            grid = np.linspace(places[0], places[-1], 200)
            ax.plot(np.exp(grid) if is_wide else grid, pchip_interpolate(places, roots, grid) ** 2)
        ax.plot(values, falls[first], "o", ms=3, color="C0")
        ax.axhline(drop, color="0.6", ls="--")
        ax.set(
            xscale="log" if is_wide else "linear",
            xlabel=literal(name),
            ylabel="fall in log-likelihood",
            ylim=(0, 2 * drop),
        )
    return axes
