"""Figures. Each function draws on the axes that it is given, or on new ones, and returns them."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ._checks import as_array, switch
from ._errors import AccuracyWarning, Argument, InputError
from ._text import printable
from ._types import Foreign, Label, Matrix, Numeric, Vector
from .engine.trajectories import Trajectory
from .inference.result import Fit, by_entry
from .laws.base import Law
from .model.network import Network
from .model.walk import Walk
from .results.run import Run

__all__ = ["density", "fit", "network", "sweep", "trajectory"]
_MOST_DRAWN_NODES = 2000
_MOST_LABELS = 60
_rows_of_nodes: weakref.WeakKeyDictionary[Axes, dict[Label, int]] = weakref.WeakKeyDictionary()


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    return ax


def _literal(text: Label) -> str:
    """Matplotlib would set what stands between dollar signs as mathematics."""
    return printable(str(text)).replace("$", r"\$")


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
    ax = _axes(ax)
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
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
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
    ax = _axes(ax)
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


def trajectory(path: Trajectory | Sequence[Trajectory], *, ax: Axes | None = None) -> Axes:
    """The node over time: red while reactive and blue while not.

    Args:
        path: A `Trajectory`, or the list that `trajectories` returns.
        ax: The axes. Nodes that an earlier call drew on them keep their rows.

    Returns:
        The axes.
    """
    paths = [path] if isinstance(path, Trajectory) else list(path)
    if not paths or not all(isinstance(one, Trajectory) for one in paths):
        raise InputError(
            Argument("path"), " must be a Trajectory or a list of them, as trajectories returns."
        )
    ax = _axes(ax)
    rows = _rows_of_nodes.setdefault(ax, {})
    visited = [node for one in paths for node in (*one.targets, *one.nodes)]
    is_numeric = all(isinstance(node, int) for node in (*rows, *visited))
    for node in visited:
        rows.setdefault(node, node if is_numeric else len(rows))
    for one in paths:
        _draw_path(ax, one, rows)
    if not is_numeric and len(rows) <= _MOST_LABELS:
        ax.set_yticks(list(rows.values()), list(map(_literal, rows)))
    ax.set(xlabel=ax.get_xlabel() or "time", ylabel=ax.get_ylabel() or "node")
    handles, labels = ax.get_legend_handles_labels()
    by_label = dict(zip(labels, handles))
    ax.legend(by_label.values(), by_label.keys())
    return ax


def _draw_path(ax: Axes, path: Trajectory, rows: dict[Label, int]) -> None:
    heights = np.array([rows[node] for node in path.nodes])
    ax.step(path.times, heights, where="post", color="0.8", lw=0.6)
    for state, colour, label in ((True, "tab:red", "reactive"), (False, "tab:blue", "non-reactive")):
        held = path.reactive[:-1] == state
        ax.hlines(
            heights[:-1][held], path.times[:-1][held], path.times[1:][held], colour, lw=2.5, label=label
        )
    for target in path.targets:
        ax.axhline(rows[target], color="black", ls=":", lw=0.8)
    ax.plot(path.times[-1], heights[-1], "k*", label=path.status.name.lower())


def network(
    subject: Walk | Network, *, ax: Axes | None = None, values: Numeric | None = None, label: str = ""
) -> Axes:
    """A network and, for a walk, its starts and targets. It needs NetworkX.

    Args:
        subject: A `Walk` or a `Network`.
        ax: The axes.
        values: One for each node, to colour it by, such as a mean or a committor of `solve_nodes`.
        label: The name of the values.

    Returns:
        The axes.
    """
    drawn = subject.network if isinstance(subject, Walk) else subject
    if not isinstance(drawn, Network) or drawn.nodes > _MOST_DRAWN_NODES:
        raise InputError(f"Only a network of at most {_MOST_DRAWN_NODES} nodes can be drawn.")
    try:
        import networkx as nx
    except ImportError:
        raise InputError("Drawing a network needs NetworkX: pip install networkx.") from None
    ax = _axes(ax)
    graph = nx.from_scipy_sparse_array(drawn.adjacency() > 0, create_using=nx.DiGraph)
    layout = nx.spring_layout(graph.to_undirected(), seed=1, weight=None)
    points = np.array([layout[node] for node in range(drawn.nodes)])
    small = drawn.nodes <= _MOST_LABELS
    arrows = drawn.directed and small
    nx.draw_networkx_edges(
        graph if arrows else graph.to_undirected(), layout, ax=ax, edge_color="0.75", width=0.6
    )
    ax.scatter(points[:, 0], points[:, 1], s=130 if small else 8, color="0.88" if small else "0.5", zorder=2)
    if values is not None:
        _colour(ax, points, np.asarray(as_array(values, "values")), label, 130 if small else 14)
    if isinstance(subject, Walk):
        for nodes, colour, role in (
            (subject.setup.places.starts, "tab:green", "start"),
            (subject.setup.places.targets, "tab:red", "target"),
        ):
            ax.scatter(
                points[nodes, 0],
                points[nodes, 1],
                s=170 if small else 50,
                facecolor=colour if values is None else "none",
                edgecolor=colour,
                label=role,
                zorder=3,
            )
        ax.legend(frameon=False, markerscale=0.6)
    for (x, y), name in zip(points, drawn.labels) if small else ():
        ax.text(x, y, _literal(name), ha="center", va="center", size=7, zorder=4)
    ax.set_axis_off()
    return ax


def _colour(ax: Axes, points: Matrix, values: Vector, label: str, size: float) -> None:
    """On a logarithmic scale if they span decades. Infinite values stay grey."""
    if values.shape != (len(points),):
        raise InputError(
            Argument("values"),
            f" needs one number for each of {len(points)} nodes, not shape {values.shape}.",
        )
    positive = values[np.isfinite(values) & (values > 0)]
    is_wide = positive.size and values.min() >= 0 and positive.max() > max(1.0, 100 * positive.min())
    shown = np.isfinite(values) & ((values > 0) | (not is_wide))
    marks = ax.scatter(
        points[shown, 0],
        points[shown, 1],
        size,
        values[shown],
        norm="log" if is_wide else None,
        cmap="YlOrBr",
        zorder=2.5,
    )
    ax.figure.colorbar(marks, ax=ax, label=_literal(label), shrink=0.8)


def fit(result: Fit, *, axes: Sequence[Axes] | Foreign = None, profiles: bool = False) -> Foreign:
    """The data and the fit on log time, above the residuals.

    Args:
        result: The `Fit`.
        axes: A pair, or with `profiles` one for each parameter.
        profiles: Whether to draw the profile likelihood of each parameter instead.

    Returns:
        The axes.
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
                part.observed / decades, part.grid, fill=True, alpha=0.3, color=colour, label=_literal(name)
            )
            axes[0].plot(
                np.sqrt(part.grid[1:] * part.grid[:-1]),
                part.fitted / decades,
                color=colour,
                label=_literal(fitted),
            )
        axes[1].plot(part.edges[1 : part.residuals.size + 1], part.residuals, "o", ms=3, color=colour)
    axes[0].set(xscale="log", ylabel="probability per decade")
    # Left to itself, a legend drops a name that begins with an underscore.
    drawn = [one for pair in zip(axes[0].patches, axes[0].lines) for one in pair]
    axes[0].legend(drawn, [str(one.get_label()) for one in drawn])
    units = {part.unit for part in result.comparisons}
    unit = units.pop() if len(units) == 1 else ""
    axes[1].axhspan(-2, 2, color="0.92", zorder=0)
    axes[1].set(xscale="log", xlabel=_literal(f"time ({unit})") if unit else "time", ylabel="residual (s.d.)")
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
            xlabel=_literal(name),
            ylabel="fall in log-likelihood",
            ylim=(0, 2 * drop),
        )
    return axes
