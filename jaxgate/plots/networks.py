"""A network, with where the walkers go."""

from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize

from ..base.errors import Argument, InputError
from ..base.types import Foreign, Matrix, Nodes, Numeric, Vector
from ..inputs.checks import as_array, switch
from ..inputs.grid import on_nodes
from ..inputs.labels import Labels
from ..inputs.matching import in_order, values_of
from ..markov.routes import Routes
from ..model.edge_values import order_of_edges, pairs_of
from ..model.moves import routes_of
from ..model.network import Network
from ..model.walk import Walk
from ..results.run import Run
from ..theory.located import Located
from .common import MOST_LABELS, axes_or_new, literal
from .grids import Shading, draw_grid, sites_of
from .positions import positions

_MOST_NODES = 20_000
# Only the edges with the most net flux are drawn for it, and fewer still get an arrow.
_MOST_FLOWING = 3000
_MOST_ARROWS = 150
_LEAST_FLUX = 1e-3  # Of the largest.
_NODE_COLOURS = ListedColormap(colormaps["YlOrBr"](np.linspace(0.08, 0.8, 128)))
_FLUX_COLOURS = ListedColormap(colormaps["Blues"](np.linspace(0.35, 1, 128)))


class _Drawing(NamedTuple):
    routes: Routes
    directed: bool = False
    occupancy: Vector | None = None
    net_flux: Vector | None = None  # Along the routes.


def network(
    subject: Walk | Network | Located | Run,
    *,
    ax: Axes | None = None,
    values: Numeric | None = None,
    label: str = "",
    flux: Numeric | None = None,
    reactive: bool = False,
) -> Axes:
    """Draw a network with its starts and targets.

    For a result, the nodes show the occupancy and the edges the net flux.

    A large plane grid is drawn as an image, and a volume as three slices through its target.

    Args:
        subject: A `Network`, a `Walk`, the result of `solve` or its `given`, or a `Run` with `record`.
        ax: The axes to draw on. By default they are new.
        values: A number for each node, to colour it by, such as a mean or a committor of `solve_nodes`.
        label: The name of the values.
        flux: A number for each of the network's `edge_labels()`. Those above 0 are drawn as arrows.
        reactive: Whether the edges of a result show the net reactive flux, which its `pathways` divide.

    Returns:
        The axes.

    Examples:
        >>> jg.plots.network(jg.Walk(jg.ring(8), start=4, target=0)).figure.savefig("ring.png")
    """
    routes, directed, occupancy, net_flux = _drawing(subject, switch(reactive, "reactive"))
    size = len(routes.labels)
    drawn = subject.network if isinstance(subject, Walk) else subject
    labels = drawn.topology.labels if isinstance(drawn, Network) else Labels(routes.labels)
    if values is not None:
        occupancy = _one_each(
            in_order(on_nodes(labels, values), labels, "values", "node"), "values", size, "nodes"
        )
    if flux is not None:
        own = np.arange(routes.sources.size) if routes.own is None else routes.own
        if pairs_of(flux) is not None:
            ends = routes.sources[own], routes.destinations[own]
            flux = np.asarray(values_of(flux))[order_of_edges(pairs_of(flux), labels, ends, True)]
        net_flux = np.bincount(own, _one_each(flux, "flux", own.size, "edges"), routes.sources.size)
    shading = (
        None if occupancy is None else _shading(occupancy, label or ("occupancy" if values is None else ""))
    )
    sites = sites_of(routes)
    if sites is None and size > _MOST_NODES:
        raise InputError(f"Only a grid can be drawn, or a network of at most {_MOST_NODES} nodes.")
    ax = axes_or_new(ax)
    if sites is not None:
        draw_grid(ax, routes, sites, shading, net_flux)
        return ax
    points = positions(routes)
    is_small = size <= MOST_LABELS
    area = 130.0 if is_small else float(np.clip(12_000 / size, 2, 60))
    ends = points[np.column_stack([routes.sources, routes.destinations])]
    faintness = 0.8 if is_small else 0.88
    ax.add_collection(LineCollection(list(ends), colors=str(faintness), linewidths=0.5, zorder=0))
    if net_flux is not None:
        _draw_flux(ax, ends, net_flux, "net reactive flux" if reactive else "net flux")
    elif directed and is_small:
        _arrows(ax, ends, np.full((len(ends), 3), 0.6), 0.7)
    ax.scatter(points[:, 0], points[:, 1], s=area, color="0.88" if is_small else "0.6", lw=0, zorder=2)
    if shading is not None:
        _colour(ax, points, shading, area)
    for nodes, colour, role in ((routes.starts, "tab:green", "start"), (routes.targets, "tab:red", "target")):
        if nodes.size:
            face = colour if occupancy is None else "none"
            ax.scatter(
                points[nodes, 0],
                points[nodes, 1],
                s=area + 45,
                facecolor=face,
                edgecolor=colour,
                label=role,
                zorder=3,
            )
    if routes.targets.size:
        ax.legend(frameon=False, markerscale=0.6, ncols=2, loc="upper center", bbox_to_anchor=(0.5, 0.02))
    for (x, y), name in zip(points, routes.labels) if is_small else ():
        ax.text(x, y, literal(name), ha="center", va="center", size=7, zorder=4)
    ax.set_axis_off()
    return ax


def _drawing(subject: object, reactive: bool) -> _Drawing:
    if isinstance(subject, Run):
        routes = subject.recording().routes
        edges = ((routes.labels[i], routes.labels[j]) for i, j in zip(routes.sources, routes.destinations))
        net_flux = subject.flux(net=True, edges=None if routes.own is None else edges, reactive=reactive)
        return _Drawing(routes, False, subject.occupancy(), net_flux)
    if isinstance(subject, Located):
        flows = subject.flows()
        net_flux = np.asarray(flows.net_flux(reactive))
        return _Drawing(flows.routes, False, np.asarray(flows.occupancy(False)), net_flux)
    if reactive:
        raise InputError(Argument("reactive"), " needs a result: that of solve, or a run with record=True.")
    drawn = subject.network if isinstance(subject, Walk) else subject
    if not isinstance(drawn, Network):
        raise InputError(f"Only a finite network can be drawn, or a walk or a result on one, not {drawn!r}.")
    if isinstance(subject, Walk):
        return _Drawing(routes_of(subject.layout), drawn.directed)
    none: Nodes = np.zeros(0, int)
    return _Drawing(
        Routes(drawn.labels, drawn.topology.sources, drawn.topology.indices, None, none, none), drawn.directed
    )


def _one_each(given: Numeric, name: str, size: int, things: str) -> Vector:
    values = np.asarray(as_array(given, name), float)
    if values.shape != (size,):
        raise InputError(
            Argument(name), f" needs one number for each of {size} {things}, not shape {values.shape}."
        )
    return values


def _draw_flux(ax: Axes, ends: np.ndarray, flux: Vector, label: str) -> None:
    """The strongest edges lie on top."""
    flux = np.nan_to_num(flux, posinf=0)
    largest = flux.max(initial=0)
    edges = np.argsort(flux)[-_MOST_FLOWING:]
    edges = edges[flux[edges] > _LEAST_FLUX * largest]
    widths = 0.2 + 3.5 * (flux[edges] / largest) ** 0.7
    lines = LineCollection(
        list(ends[edges]), linewidths=widths, cmap=_FLUX_COLOURS, norm=Normalize(0, largest or 1), zorder=1
    )
    lines.set_array(flux[edges])
    ax.add_collection(lines)
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.8)
    strong = edges[flux[edges] > 0.05 * largest][-_MOST_ARROWS:]
    _arrows(ax, ends[strong], _FLUX_COLOURS(flux[strong] / largest), 0.55)


def _arrows(ax: Axes, ends: np.ndarray, colours: Matrix, along: float) -> None:
    """A head of one size on each edge, this far `along` it."""
    steps = ends[:, 1] - ends[:, 0]
    lengths = np.hypot(*steps.T)
    shown = lengths > 0
    if shown.any():
        places = (ends[:, 0] + along * steps)[shown]
        directions = steps[shown] / lengths[shown, None]
        head: dict[str, Foreign] = {"width": 0.018, "headwidth": 4.5, "headlength": 6, "headaxislength": 5}
        ax.quiver(
            *places.T,
            *directions.T,
            color=colours[shown],
            angles="xy",
            pivot="mid",
            units="inches",
            scale=9,
            zorder=1.5,
            **head,
        )


def _shading(values: Vector, label: str) -> Shading:
    """The scale is logarithmic if the values span decades. Infinite ones are not shown."""
    positive = values[np.isfinite(values) & (values > 0)]
    is_wide = positive.size and np.nanmin(values) >= 0 and positive.max() > max(1.0, 100 * positive.min())
    is_shown = np.isfinite(values) & ((values > 0) | (not is_wide))
    norm = LogNorm() if is_wide else Normalize()
    norm.autoscale_None(values[is_shown])
    return Shading(np.where(is_shown, values, np.nan), _NODE_COLOURS, norm, label)


def _colour(ax: Axes, points: Matrix, shading: Shading, area: float) -> None:
    """The largest values lie on top."""
    shown = np.flatnonzero(~np.isnan(shading.values))
    shown = shown[np.argsort(shading.values[shown])]
    marks = ax.scatter(
        points[shown, 0],
        points[shown, 1],
        s=area,
        c=shading.values[shown],
        norm=shading.norm,
        cmap=shading.colours,
        lw=0,
        zorder=2.5,
    )
    ax.figure.colorbar(marks, ax=ax, label=literal(shading.label), shrink=0.8)
