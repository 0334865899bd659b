"""The paths of single walkers."""

import weakref
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from ..base.errors import Argument, InputError
from ..base.types import Label
from ..engine.trajectories import Trajectory
from .common import MOST_LABELS, axes_or_new, literal

_rows_of_nodes: weakref.WeakKeyDictionary[Axes, dict[Label, int]] = weakref.WeakKeyDictionary()


def trajectory(path: Trajectory | Sequence[Trajectory], *, ax: Axes | None = None) -> Axes:
    """Draw a walker's node over time, in red while it is reactive and in blue while it is not.

    Args:
        path: A `Trajectory`, or the list that `trajectories` returns.
        ax: The axes. Nodes that an earlier call drew on them keep their rows.

    Returns:
        The axes.

    Examples:
        >>> lives = jg.trajectories(jg.Walk(jg.ring(8), start=4, target=0), jg.Gate(1.0, 1.0), walkers=3)
        >>> jg.plots.trajectory(lives).figure.savefig("lives.png")
    """
    paths = [path] if isinstance(path, Trajectory) else list(path)
    if not paths or not all(isinstance(one, Trajectory) for one in paths):
        raise InputError(
            Argument("path"), " must be a Trajectory or a list of them, as trajectories returns."
        )
    ax = axes_or_new(ax)
    rows = _rows_of_nodes.setdefault(ax, {})
    visited = [node for one in paths for node in (*one.targets, *one.nodes)]
    is_numeric = all(isinstance(node, int) for node in (*rows, *visited))
    for node in visited:
        rows.setdefault(node, node if is_numeric else len(rows))
    for one in paths:
        _draw_path(ax, one, rows)
    if not is_numeric and len(rows) <= MOST_LABELS:
        ax.set_yticks(list(rows.values()), list(map(literal, rows)))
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
