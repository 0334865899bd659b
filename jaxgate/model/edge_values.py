"""Values that a caller gives edge by edge, in an order of the caller's own."""

import numpy as np

from ..base.errors import Argument, InputError
from ..base.types import Foreign, Label, Nodes
from ..inputs.headings import end_columns
from ..inputs.labels import Labels, plain
from ..inputs.matching import Keys, in_order, index_of, keys_of, positions, values_of
from .listings import ends_in_frame, index_edges


def pairs_of(values: Foreign) -> tuple[Label, ...] | None:
    """The (source, target) of each value, if they are the keys of a mapping or the index of a Series."""
    keys = keys_of(values)
    if keys is None or (keys.is_index and not all(isinstance(key, tuple) for key in keys.labels)):
        return None
    return keys.labels


def edges_and_values(edges: Foreign, values: Foreign) -> tuple[Foreign, Foreign]:
    """The edges without their headings, and the values in the order of those edges.

    Values with labels are matched by their (source, target), or else by the index that they share with a
    frame of edges.
    """
    rows = index_of(edges)
    if hasattr(edges, "columns") and end_columns(list(map(str, edges.columns))):
        edges = ends_in_frame(edges)
    if pairs_of(values) is not None:
        edges = edges if hasattr(edges, "__len__") else list(edges)
        ends, names, _ = index_edges(edges)
        rows = Keys(tuple((plain(names[source]), plain(names[target])) for source, target in ends))
    if rows is None:
        return edges, values_of(values)
    return edges, in_order(values, Labels(rows.labels), "weights", "edge")


def order_of_edges(edges: Foreign, labels: Labels, own: tuple[Nodes, Nodes], directed: bool) -> Nodes:
    """For each of a network's `own` (sources, targets), find which of the `edges` it is.

    In an undirected network the edges may each be listed once, for both directions.
    """
    ends, names, _ = index_edges(edges)
    sources, targets = positions(Keys(tuple(names)), labels, "edges", "node")[ends].T
    size = len(labels)
    # The last code stands for every edge that the network lacks.
    codes = np.append(own[0].astype(np.int64) * size + own[1], size * size)

    def named(code: int) -> str:
        return " -> ".join(repr(labels.own_names()[node]) for node in divmod(code, size))

    wanted = sources * size + targets
    places = np.searchsorted(codes, wanted)
    is_unknown = codes[places] != wanted
    if is_unknown.any():
        raise InputError(
            Argument("edges"),
            f" has {named(wanted[is_unknown][0])}, which is no edge of the network. An edge of weight 0 is "
            "left out when a network is built.",
        )
    listed = np.arange(places.size)
    if not directed and places.size < codes.size - 1:
        apart = sources != targets
        places = np.append(places, np.searchsorted(codes, (targets * size + sources)[apart]))
        listed = np.append(listed, listed[apart])
    counts = np.bincount(places, minlength=codes.size - 1)
    hint = "" if directed else " List each edge of an undirected network once, or each in both directions."
    if np.any(counts > 1):
        raise InputError(Argument("edges"), f" has {named(codes[counts.argmax()])} twice.{hint}")
    if np.any(counts == 0):
        raise InputError(Argument("edges"), f" lacks the edge {named(codes[counts.argmin()])}.{hint}")
    return np.asarray(listed[np.argsort(places)])
