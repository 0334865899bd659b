"""The edges along which walkers flow: net flux, and its pathways as in transition path theory (Metzner,
Schütte and Vanden-Eijnden, Multiscale Model. Simul. 7, 2009)."""

import heapq
import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from ..base.errors import Argument, InputError
from ..base.types import Label, Nodes, Parameter, Vector
from ..inputs.checks import checked, one_number, whole_number
from ..inputs.labels import Labels
from ..tracing.arrays import namespace
from .sparse import solver_for

Pairs = Iterable[tuple[Label, Label]]
# The net flux of an edge has lost too many digits if the flux is this many times as large, and is large.
_CANCELLED = 1e7
_LARGE_FLUX = 1e4
_LEAST_SHARE = 1e-12


class Pathway(NamedTuple):
    """A path from a start to a target.

    Attributes:
        nodes: Their labels, in order.
        share: The part of the reactions that it carries.
    """

    nodes: tuple[Label, ...]
    share: float


class Enough(NamedTuple):
    """When the search for pathways ends: at this count, or once their shares add up to this fraction."""

    paths: float
    fraction: float

    @staticmethod
    def of(n: int, fraction: float | None) -> "Enough":
        """Check the arguments of a public `pathways`."""
        count = whole_number(n, "n")
        if fraction is None:
            return Enough(count, np.inf)
        if count != 1:
            raise InputError("Give ", Argument("n"), " or ", Argument("fraction"), ", not both.")
        share = checked(fraction, "fraction", "above 0 and at most 1", lambda x: (x > 0) & (x <= 1))
        return Enough(np.inf, one_number(share, "fraction"))


class Routes(NamedTuple):
    """Every edge that a walker can take in some state of the gate, by source and then by destination."""

    labels: Sequence[Label]
    sources: Nodes
    destinations: Nodes
    own: Nodes | None  # Those of the walk's own network, if there are others.
    starts: Nodes
    targets: Nodes

    def _positions(self, sources: Nodes, destinations: Nodes) -> Nodes:
        """One past the last where there is no such edge."""
        size = len(self.labels)
        codes = np.append(self.sources.astype(np.int64) * size + self.destinations, size * size)
        wanted = sources.astype(np.int64) * size + destinations
        found = np.searchsorted(codes, wanted)
        return np.where(codes[found] == wanted, found, codes.size - 1)

    def net(self, flux: Parameter) -> Parameter:
        """Less the hops back, along the last axis."""
        padded = namespace(flux).pad(flux, [(0, 0)] * (flux.ndim - 1) + [(0, 1)])
        return cast(Parameter, flux - padded[..., self._positions(self.destinations, self.sources)])

    def listed(self, flux: Parameter, edges: Pairs | None) -> Parameter:
        """Along these `edges`, or by default those of the walk's own network."""
        if edges is None:
            return flux if self.own is None else flux[..., self.own]
        labels = Labels(self.labels)
        ends = np.array(
            [(labels.find(source), labels.find(destination)) for source, destination in edges], int
        )
        found = self._positions(*ends.reshape(-1, 2).T)
        if np.any(found == self.sources.size):
            source, destination = (self.labels[node] for node in ends[found.argmax()])
            raise InputError(
                Argument("edges"), f" has {source!r} -> {destination!r}, which is no edge of the walk."
            )
        return flux[..., found]

    def outflow(self, flux: Vector) -> Vector:
        """By node, less the inflow."""
        size = len(self.labels)
        return np.asarray(np.bincount(self.sources, flux, size) - np.bincount(self.destinations, flux, size))

    def net_with_digits(self, flux: Vector, supply: Vector) -> Vector:
        """`net`, for an exact flux. `supply` is by node: the walkers that begin there, less those that end.

        In a deep well the flux both ways is huge and nearly equal, so their difference is all rounding. There
        the net flux is the current that conservation calls for, with the flux as the conductance.
        """
        net = np.asarray(self.net(flux))
        mean = flux - net / 2
        is_flat = (
            (mean > _CANCELLED * np.abs(net)) & (mean > _LARGE_FLUX) & (self.sources != self.destinations)
        )
        if not is_flat.any():
            return net
        net = np.where(is_flat, 0, net)
        # An edge with no way back is in `net` once, and any other twice.
        is_paired = self._positions(self.destinations, self.sources) < flux.size
        left = supply - self.outflow(np.where(is_paired, net / 2, net))
        nodes, ends = np.unique([self.sources[is_flat], self.destinations[is_flat]], return_inverse=True)
        sources, destinations = ends.reshape(2, -1)
        conductances = sp.csr_array((mean[is_flat], (sources, destinations)), shape=(nodes.size,) * 2)
        # What rounding leaves over in each well drains at its busiest node.
        totals = conductances.sum(axis=1)
        order = np.argsort(-totals)
        busiest = order[np.unique(csgraph.connected_components(conductances)[1][order], return_index=True)[1]]
        drains = np.zeros(nodes.size)
        drains[busiest] = totals[busiest]
        rises = solver_for(conductances, drains).solve_with_differences(left[nodes], sources, destinations)[1]
        net[is_flat] = -mean[is_flat] * rises
        return net

    def pathways(self, net: Vector, reactions: Vector, enough: Enough) -> list[Pathway]:
        """The path whose narrowest edge is widest, again and again, each time with its flux taken away.

        `net` is the net reactive flux, and `reactions` holds the probability of one on each target.
        """
        size = len(self.labels)
        forward = np.maximum(net, 0)
        sinks = np.bincount(self.targets, reactions, size)
        starts = np.unique(self.starts)
        supplies = (self.outflow(forward) + sinks)[starts]
        # Two more nodes feed the starts and drain the targets.
        sources = np.concatenate([self.sources, np.full(starts.size, size), self.targets])
        destinations = np.concatenate([self.destinations, starts, np.full(self.targets.size, size + 1)])
        shares = np.concatenate([forward, supplies, reactions]) / max(float(reactions.sum()), 1e-300)
        used = np.flatnonzero(shares > _LEAST_SHARE)
        used = used[np.argsort(sources[used], kind="stable")]
        bounds = np.searchsorted(sources[used], np.arange(size + 2)).tolist()
        ends = sources[used].tolist(), destinations[used].tolist()
        widths = shares[used].tolist()
        found = list[Pathway]()
        carried = 0.0
        while len(found) < enough.paths and carried < enough.fraction * (1 - _LEAST_SHARE):
            path = _widest(bounds, *ends, widths)
            if not path:
                break
            share = min(widths[edge] for edge in path)
            for edge in path:
                widths[edge] -= share
            carried += share
            found.append(Pathway(tuple(self.labels[ends[1][edge]] for edge in path[:-1]), share))
        return found


def _widest(bounds: list[int], sources: list[int], destinations: list[int], widths: list[float]) -> list[int]:
    """Its edges, from the last node but one to the last, by Dijkstra's method. Empty if there is none."""
    first = len(bounds) - 2
    entered: dict[int, int] = {}
    turn = itertools.count()
    frontier = [(-np.inf, next(turn), first, -1)]
    while frontier:
        _, _, node, edge = heapq.heappop(frontier)
        if node in entered:
            continue
        entered[node] = edge
        if node == first + 1:
            path = [edge]
            while sources[path[-1]] != first:
                path.append(entered[sources[path[-1]]])
            return path[::-1]
        # To take the widest edge out of the tree so far makes each part of the path the widest too.
        for onward in range(bounds[node], bounds[node + 1]):
            if widths[onward] > _LEAST_SHARE and destinations[onward] not in entered:
                heapq.heappush(frontier, (-widths[onward], next(turn), destinations[onward], onward))
    return []
