"""Diffusion in a potential as a walk on a grid, by the square-root approximation."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool

from ..base.errors import Argument, InputError
from ..base.types import Foreign, Nodes, Numeric, Parameter, Stored
from ..inputs.checks import as_array, positive, require, switch
from ..inputs.grid import GridLabels
from ..tracing.arrays import is_traced, known_value, namespace

MOST_SITES = 10**7
Mask = Bool[np.ndarray, "*grid"]


class Diffusion(NamedTuple):
    """The rates between neighbouring sites, in compressed rows."""

    labels: GridLabels
    indptr: Nodes
    indices: Nodes
    rates: Parameter


def diffusion_in(
    energy: Numeric, spacing: Numeric, diffusivity: Numeric, periodic: Foreign, obstacles: Foreign
) -> Diffusion:
    """Check the arguments of `Network.from_potential`, and return its edges."""
    energies = as_array(energy, "energy")
    if np.iscomplexobj(energies) or energies.ndim == 0 or not 0 < energies.size <= MOST_SITES:
        raise InputError(Argument("energy"), f" must be an array of 1 to {MOST_SITES:,} real numbers.")
    shape = energies.shape
    is_free = ~_obstacles(obstacles, energies)
    if not is_free.any():
        raise InputError("Every site of the grid is an obstacle.")
    labels = GridLabels(shape, np.flatnonzero(is_free))
    energies = _finite(labels.on_nodes(energies), labels)

    wraps = _wraps(periodic, len(shape))
    axes = _axes_of_edges(is_free, wraps)
    # On a periodic axis of two sites, the neighbours on both sides are the same.
    neighbours = np.where(wraps & (np.array(shape) == 2), 2, 1)
    sources = np.repeat(np.arange(len(labels), dtype=np.int32), np.diff(axes.indptr))
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        by_axis = neighbours * _diffusivity(diffusivity) / _spacings(spacing, len(shape)) ** 2
        xp = namespace(energies, by_axis)
        energies = xp.asarray(energies)
        rates = by_axis[axes.data - 1] * xp.exp((energies[sources] - energies[axes.indices]) / 2)
        return Diffusion(labels, axes.indptr, axes.indices, _in_range(rates, labels, sources, axes.indices))


def _obstacles(obstacles: Foreign, energies: Stored) -> Mask:
    if obstacles is None:
        known = known_value(energies)
        return np.zeros(energies.shape, bool) if known is None else np.isposinf(known)
    mask = known_value(obstacles) if is_traced(obstacles) else obstacles
    if mask is None:
        raise InputError(
            Argument("obstacles"), " cannot be traced, because they decide which nodes there are. Use NumPy."
        )
    flags = as_array(mask, "obstacles", booleans=True)
    if flags.shape != energies.shape or not np.isin(flags, (0, 1)).all():
        raise InputError(
            Argument("obstacles"),
            f" must be true or false on each site, in the energy's shape {energies.shape}.",
        )
    return np.asarray(flags, bool)


def _finite(energies: Stored, labels: GridLabels) -> Stored:
    known = known_value(energies)
    if known is None:
        message = (
            "energy must be finite outside the obstacles. Under jit, +inf cannot mark those: give obstacles."
        )
        return require(energies, jnp.isfinite(energies), message)
    wrong = np.flatnonzero(~np.isfinite(known))
    if wrong.size:
        raise InputError(
            Argument("energy"),
            f" is {known[wrong[0]]} at the site {labels.name(int(wrong[0]))!r}, which is no obstacle. "
            "It must be finite there.",
        )
    return energies


def _wraps(periodic: Foreign, axes: int) -> Bool[np.ndarray, " axes"]:
    is_by_axis = isinstance(periodic, list | tuple) or getattr(periodic, "ndim", 0) > 0
    each = list(periodic) if is_by_axis else [periodic] * axes
    if len(each) != axes:
        raise InputError(Argument("periodic"), f" must be True or False, or one for each of {axes} axes.")
    return np.array([switch(one, "periodic") for one in each])


def _spacings(spacing: Numeric, axes: int) -> Parameter:
    spacings = positive(spacing, "spacing")
    if spacings.shape not in ((), (axes,)):
        raise InputError(Argument("spacing"), f" must be one number, or one for each of {axes} axes.")
    return spacings


def _diffusivity(diffusivity: Numeric) -> Parameter:
    checked = positive(diffusivity, "diffusivity")
    if checked.ndim:
        raise InputError(Argument("diffusivity"), " must be one number.")
    return checked


def _axes_of_edges(is_free: Mask, wraps: Bool[np.ndarray, " axes"]) -> sp.csr_array:
    """Return the pattern of the edges. Each entry is 1 more than the axis along which its edge lies."""
    nodes = np.where(is_free, np.cumsum(is_free, dtype=np.int32).reshape(is_free.shape) - 1, -1)
    pairs = []
    for axis, side in enumerate(is_free.shape):
        ends = np.stack([nodes, np.roll(nodes, -1, axis)])
        ends = ends.take(range(side if wraps[axis] and side > 2 else side - 1), axis + 1).reshape(2, -1)
        pairs.append(ends[:, ends.min(axis=0) >= 0])
    axes = np.repeat(np.arange(1, len(pairs) + 1, dtype=np.int8), [ends.shape[1] for ends in pairs])
    forward = sp.csr_array((axes, tuple(np.hstack(pairs))), shape=(np.count_nonzero(is_free),) * 2)
    both_ways = sp.csr_array(forward + forward.T)
    both_ways.sort_indices()
    return both_ways


def _in_range(rates: Parameter, labels: GridLabels, sources: Nodes, destinations: Nodes) -> Parameter:
    """Check that no rate, and no sum of them, has left the range of a float."""
    advice = "Make the highest sites obstacles, or cap their energy."
    known = known_value(rates)
    if known is None:
        return require(rates, jnp.isfinite(rates.sum()), f"A rate of this potential overflows. {advice}")
    if not np.isfinite(known.sum()):
        edge = int(np.argmax(np.nan_to_num(known, nan=np.inf)))
        source, destination = (labels.name(int(end[edge])) for end in (sources, destinations))
        raise InputError(
            f"The rate from the site {source!r} to {destination!r} overflows: the energy falls too steeply "
            f"there, or diffusivity / spacing^2 is too large. {advice}"
        )
    if isinstance(rates, np.ndarray):
        rates.flags.writeable = False
    return rates
