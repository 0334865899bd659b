"""A model as plain data, for saved runs."""

import hashlib
import json

import jax
import numpy as np

from .._types import Json
from ..laws.base import Law
from ..laws.empirical import Empirical
from ..laws.parametric import Parametric, parameters
from .gate import Gate
from .line import Line
from .network import Network
from .walk import Layout


def describe(layout: Layout, gate: Gate) -> dict[str, Json]:
    """Dictionaries, lists, text and NumPy arrays. Nodes are positions in `labels`, or sites of the line."""
    if isinstance(layout.network, Line):
        network: dict[str, Json] = {"line": True, "bias": float(layout.network.bias)}
    else:
        topology = layout.network.topology
        network = {
            "labels": list(map(str, layout.network.labels)),
            "indptr": topology.indptr.astype(np.int64),
            "indices": topology.indices.astype(np.int32),
            "weights": np.asarray(layout.network.weights, float),
            "directed": layout.network.directed,
            "rates": topology.rates,
        }
    kinds = layout.waiting.kinds
    laws = [_law(law) for law in layout.waiting.laws]
    if isinstance(layout.network, Network) and layout.network.topology.rates:
        # The wait on a node with no way out means nothing, and is written as 1.
        rates = laws[0]["parameters"]
        rates["rate"] = np.where(np.asarray(layout.network.adjacency().sum(axis=1)) > 0, rates["rate"], 1.0)
    return {
        "network": network,
        "starts": layout.places.starts.astype(np.int64),
        "start_probabilities": np.asarray(layout.shares, float),
        "targets": layout.places.targets.astype(np.int64),
        "waiting": laws,
        "law_of_node": None if kinds is None else kinds.value,
        "gate": {
            "generator": np.asarray(gate.generator, float),
            "states": list(gate.states),
            "reactive": list(gate.reactive),
            "initial": "equilibrium"
            if gate.kinetics.start is None
            else np.asarray(gate.kinetics.start, float),
        },
    }


def _law(law: Law) -> dict[str, Json]:
    if isinstance(law, Parametric):
        numbers = {name: np.asarray(value, float) for name, value in parameters(law).items()}
    elif isinstance(law, Empirical):
        numbers = {"sorted": np.asarray(law.ranks.times)}
    else:
        leaves = jax.tree_util.tree_flatten_with_path(law)[0]
        arrays = {jax.tree_util.keystr(path).lstrip("._"): np.asarray(leaf) for path, leaf in leaves}
        numbers = {name: value for name, value in arrays.items() if value.dtype.kind in "biuf"}
    return {"law": type(law).__name__, "parameters": numbers}


def digest(part: Json) -> str:
    def of_array(x: np.ndarray) -> Json:
        # A saved run holds single numbers as plain ones.
        return hashlib.sha256(np.ascontiguousarray(x).data).hexdigest() if x.ndim else x.item()

    return hashlib.sha256(json.dumps(part, default=of_array, sort_keys=True).encode()).hexdigest()


def differences(model: dict[str, Json], saved: dict[str, Json]) -> list[str]:
    """The parts in which a saved model is another. It may say more of a law than its parameters."""
    laws = [
        law | {"parameters": {name: law["parameters"].get(name) for name in own["parameters"]}}
        for law, own in zip(saved.get("waiting", []), model["waiting"])
    ]
    saved = saved | {"waiting": laws} if len(laws) == len(saved.get("waiting", [])) else saved
    return [name for name in model if digest(model[name]) != digest(saved.get(name))]
