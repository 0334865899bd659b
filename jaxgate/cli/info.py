"""jaxgate info"""

import numpy as np
from scipy.sparse import csgraph

from ..base.errors import InputError
from ..model.unbounded import Unbounded
from .model import NetworkOptions, network_from
from .output import Report

_LISTED = 8


def run(report: Report, options: NetworkOptions) -> None:
    network = network_from(report, options)
    if isinstance(network, Unbounded):
        if report.plot:
            raise InputError(f"{network.name.capitalize()} cannot be drawn.")
        report.values |= {"edges": None, "directed": False}
        return
    matrix = network.adjacency()
    sinks = np.flatnonzero(np.diff(matrix.indptr) == 0)
    report.values |= {
        "edges": network.edges,
        "directed": network.directed,
        "self_loops": int(np.count_nonzero(matrix.diagonal())),
        "sinks": sinks.size,
        "components": int(csgraph.connected_components(matrix, connection="weak")[0]),
        "strong_components": int(csgraph.connected_components(matrix, connection="strong")[0]),
        "smallest_weight": matrix.data.min() if matrix.nnz else 0.0,
        "largest_weight": matrix.data.max(initial=0),
        "total_weight": matrix.data.sum()
        if network.directed
        else (matrix.data.sum() + matrix.diagonal().sum()) / 2,
    }
    shown = {name.replace("_", " "): value for name, value in report.values.items()}
    labels = ", ".join(map(str, network.labels[:_LISTED])) + (", ..." if network.nodes > _LISTED else "")
    report.pairs(shown | {"directed": "yes" if network.directed else "no", "labels": labels})
    report.values["first_labels"] = list(map(str, network.labels[:_LISTED]))
    report.draw(lambda plots, figure: plots.network(network, ax=figure.subplots()))
