"""A model as plain data, for saved runs."""

import hashlib
import json
from typing import Any

import jax
import numpy as np

from ..laws.base import Law
from ..laws.parametric import Parametric
from .gate import Gate
from .line import Line
from .walk import Walk


def describe(walk: Walk, gate: Gate) -> dict[str, Any]:
    """Dictionaries, lists, text and NumPy arrays. Nodes are positions in `labels`, or sites of the line."""
    if isinstance(walk.network, Line):
        network: dict[str, Any] = {"line": True, "bias": float(walk.network.bias)}
    else:
        topology = walk.network._topology
        network = {
            "labels": list(map(str, walk.network.labels)),
            "indptr": topology.indptr.astype(np.int64),
            "indices": topology.indices.astype(np.int32),
            "weights": np.asarray(walk.network.weights, float),
            "directed": topology.directed,
            "rates": topology.rates,
        }
    kinds = walk._waiting.kinds
    return {
        "network": network,
        "starts": walk._places.starts.astype(np.int64),
        "start_probabilities": np.asarray(walk._shares, float),
        "targets": walk._places.targets.astype(np.int64),
        "waiting": [_law(law) for law in walk._waiting.laws],
        "law_of_node": None if kinds is None else kinds.of_node,
        "gate": {
            "generator": np.asarray(gate.generator, float),
            "states": list(gate.states),
            "reactive": list(gate.reactive),
            "initial": "equilibrium" if gate._initial is None else np.asarray(gate._initial, float),
        },
    }


def _law(law: Law) -> dict[str, Any]:
    if isinstance(law, Parametric):
        parameters = {name: np.asarray(value, float) for name, value in law._parameters().items()}
    else:
        leaves = jax.tree_util.tree_flatten_with_path(law)[0]
        arrays = {jax.tree_util.keystr(path).lstrip("._"): np.asarray(leaf) for path, leaf in leaves}
        parameters = {name: value for name, value in arrays.items() if value.dtype.kind in "biuf"}
    return {"law": type(law).__name__, "parameters": parameters}


def digest(part: Any) -> str:
    def of_array(x: np.ndarray) -> Any:
        # A saved run holds single numbers as plain ones.
        return hashlib.sha256(np.ascontiguousarray(x).data).hexdigest() if x.ndim else x.item()

    return hashlib.sha256(json.dumps(part, default=of_array, sort_keys=True).encode()).hexdigest()
