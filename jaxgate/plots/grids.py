"""A large plane as an image, and a volume as slices."""

import itertools
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, Normalize, to_rgba
from matplotlib.image import AxesImage

from ..base.types import Matrix, Nodes, Vector
from ..markov.routes import Routes
from .common import MOST_LABELS, literal
from .positions import coordinates

_LARGEST_DRAWN_PLANE = 2500  # Up to this many nodes, the edges of a plane can be told apart.
_SPARSEST = 20  # A grid has at most this many sites for each node.
_ARROWS_AN_AXIS = 18
_LEAST_FLUX = 0.02  # Of the largest.
_MOST_MARKED = 0.25  # Starts that cover more than this share of the nodes would hide the picture.
_FEW = 10  # So many starts or targets are shown on every slice.
_BACKGROUND = ListedColormap(["0.35", "0.93"])  # Of the obstacles, and of the nodes.


class Shading(NamedTuple):
    values: Vector  # By node, and NaN where none is shown.
    colours: Colormap
    norm: Normalize
    label: str


def sites_of(routes: Routes) -> Nodes | None:
    """Return the coordinates by (node, axis), if the network is a grid that is better drawn as an image."""
    size = len(routes.labels)
    sites = coordinates(routes.labels) if size > MOST_LABELS else None
    if (
        sites is None
        or np.any(sites % 1)
        or sites.min() < 0
        or np.prod(sites.max(axis=0) + 1) > _SPARSEST * size
    ):
        return None
    sites = sites.astype(np.int32)
    axes = np.count_nonzero(np.ptp(sites, axis=0))
    is_large = axes > 2 or (axes == 2 and size > _LARGEST_DRAWN_PLANE)
    along_one_axis = np.count_nonzero(sites[routes.sources] != sites[routes.destinations], axis=1) <= 1
    return sites if is_large and along_one_axis.all() else None


def draw_grid(ax: Axes, routes: Routes, sites: Nodes, shading: Shading | None, flux: Vector | None) -> None:
    """Draw the first axis to the right and the second upwards. Slices pass through the middle target."""
    wide = np.flatnonzero(np.ptp(sites, axis=0))
    planes = list(itertools.combinations(wide[:3].tolist(), 2))
    marked = sites[routes.targets] if routes.targets.size else sites
    centre = marked[np.argmin(np.sum((marked - marked.mean(axis=0)) ** 2, axis=1))]
    currents = None if flux is None else _currents(routes, sites, flux)
    if len(planes) > 1:
        ax.set_axis_off()
    for rank, plane in enumerate(planes):
        panel = ax if len(planes) == 1 else ax.inset_axes((0.05 + rank * 0.35, 0.1, 0.25, 0.8))
        others = np.setdiff1d(wide, plane)
        is_shown = np.all(sites[:, others] == centre[others], axis=1)
        points = sites[:, plane]
        image = _draw_image(panel, points, is_shown, shading)
        panel.set_autoscale_on(False)
        panel.locator_params(integer=True)
        if currents is not None:
            _draw_currents(panel, points[is_shown], currents[is_shown][:, plane])
        _mark(panel, routes, points, is_shown, has_labels=rank == 0)
        panel.set(xlabel=f"axis {plane[0]}", ylabel=f"axis {plane[1]}")
        panel.set_title(", ".join(f"axis {axis} at {centre[axis]}" for axis in others), size="medium")
        if len(planes) > 1:
            panel.tick_params(labelsize="x-small")
            panel.yaxis.labelpad = 0
        if rank == 0 and routes.targets.size:
            where = (0.5, -0.12 if len(planes) == 1 else 0.2)
            entries = panel.get_legend_handles_labels()
            ax.legend(*entries, frameon=False, ncols=2, loc="upper center", bbox_to_anchor=where)
    if shading is not None:
        ax.figure.colorbar(
            image, ax=ax, label=literal(shading.label), shrink=0.8 if len(planes) == 1 else 0.5
        )


def _draw_image(panel: Axes, points: Nodes, is_shown: np.ndarray, shading: Shading | None) -> AxesImage:
    def as_image(values: Vector, elsewhere: float) -> Matrix:
        image = np.full(points.max(axis=0)[::-1] + 1, elsewhere)
        image[points[is_shown, 1], points[is_shown, 0]] = values[is_shown]
        return image

    nodes = as_image(np.ones(len(points)), 0.0)
    image = panel.imshow(nodes, _BACKGROUND, vmin=0, vmax=1, origin="lower", interpolation="nearest")
    if shading is None:
        return image
    values = as_image(shading.values, np.nan)
    return panel.imshow(values, shading.colours, shading.norm, origin="lower", interpolation="nearest")


def _currents(routes: Routes, sites: Nodes, flux: Vector) -> Matrix:
    """Return, by (node, axis), the flux out of each node along each axis."""
    steps = sites[routes.destinations] - sites[routes.sources]
    # A long step goes round a periodic axis.
    directions = np.sign(steps) * np.where(abs(steps) > 1, -1, 1)
    forward = np.maximum(np.nan_to_num(flux, posinf=0), 0)
    return np.column_stack([np.bincount(routes.sources, forward * one, len(sites)) for one in directions.T])


def _draw_currents(panel: Axes, points: Nodes, currents: Matrix) -> None:
    """Draw one arrow for each block of sites."""
    width = -(-(points.max() + 1) // _ARROWS_AN_AXIS)
    blocks, block = np.unique(points // width, axis=0, return_inverse=True)
    totals = np.column_stack([np.bincount(block, one) for one in currents.T])
    sizes = np.hypot(*totals.T)
    shown = sizes > _LEAST_FLUX * sizes.max()
    if shown.any():
        arrows = totals[shown] / np.sqrt(sizes[shown] * sizes.max())[:, None] * 1.2 * width
        places = (blocks[shown] + 0.5) * width - 0.5
        panel.quiver(
            *places.T, *arrows.T, color="tab:blue", angles="xy", scale_units="xy", scale=1, pivot="mid"
        )


def _mark(panel: Axes, routes: Routes, points: Nodes, is_shown: np.ndarray, has_labels: bool) -> None:
    """Ring the starts and the targets. A few that lie off the slice are projected on it, and are faint."""
    for nodes, colour, role in ((routes.starts, "tab:green", "start"), (routes.targets, "tab:red", "target")):
        if not 0 < nodes.size <= _MOST_MARKED * len(points):
            continue
        is_few = nodes.size <= _FEW
        shown = nodes if is_few else nodes[is_shown[nodes]]
        panel.scatter(
            points[shown, 0],
            points[shown, 1],
            s=50 if is_few else 4,
            facecolor="none" if is_few else colour,
            edgecolor=[to_rgba(colour, 1.0 if is_shown[node] else 0.4) for node in shown],
            label=role if has_labels else None,
        )
