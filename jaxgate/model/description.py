"""A model as plain data, for saved runs."""

import hashlib
import json

import jax
import numpy as np

from ..base.types import Json, Nodes
from ..laws.base import Law
from ..laws.empirical import Empirical
from ..laws.parametric import Parametric, parameters
from ..tracing.arrays import replaced
from .gate import Gate
from .gate_kinds import HopGate, NodeGates, paper_gates
from .network import Network
from .unbounded import Hypercubic, Line, Unbounded
from .walk import Walk

_KINDS: dict[type, str] = {HopGate: "discrete", NodeGates: "by_node"}


def describe(walk: Walk, gate: Gate) -> dict[str, Json]:
    """Dictionaries, lists, text and NumPy arrays. Nodes are positions in `labels`, or a lattice's sites."""
    layout = walk.layout
    network = walk.network
    kinds = layout.waiting.kinds
    laws = [_law(law) for law in layout.waiting.laws]
    if isinstance(network, Network) and network.topology.rates:
        # The wait on a node with no way out means nothing, and is written as 1.
        rates = laws[0]["parameters"]
        rates["rate"] = np.where(np.asarray(network.adjacency().sum(axis=1)) > 0, rates["rate"], 1.0)
    return {
        "network": _network(network),
        "starts": _nodes(network, layout.places.starts),
        "start_probabilities": np.asarray(layout.shares, float),
        "targets": _nodes(network, layout.places.targets),
        "waiting": laws,
        "law_of_node": None if kinds is None else kinds.value,
        "gate": describe_gate(gate),
        **_beyond_the_paper(walk),
    }


def _nodes(network: Network | Unbounded, nodes: Nodes) -> np.ndarray:
    return network.sites(nodes) if isinstance(network, Hypercubic) else nodes.astype(np.int64)


def _network(network: Network | Unbounded) -> dict[str, Json]:
    if isinstance(network, Line):
        return {"line": True, "bias": float(network.bias)}
    if isinstance(network, Unbounded):
        return {"lattice": type(network).__name__.lower(), "dimension": network.dimension}
    return {
        "labels": list(map(str, network.labels)),
        "indptr": network.topology.indptr.astype(np.int64),
        "indices": network.topology.indices.astype(np.int32),
        "weights": np.asarray(network.weights, float),
        "directed": network.directed,
        "rates": network.topology.rates,
    }


def describe_gate(gate: Gate) -> dict[str, Json]:
    """A gate on each target, or by node, has a generator for each. That of a discrete gate is by hop."""
    kinetics = paper_gates(gate.kinetics)
    kind = _KINDS.get(type(gate.kinetics))
    return {
        **({} if kind is None else {"kind": kind}),
        "generator": np.asarray(replaced(gate, kinetics=kinetics).generator, float),
        "states": list(kinetics.states),
        "reactive": list(kinetics.reactive),
        "initial": "equilibrium" if kinetics.start is None else np.asarray(kinetics.start, float),
    }


def _beyond_the_paper(walk: Walk) -> dict[str, Json]:
    """Only what the walk has."""
    hazards = walk.setup.hazards
    rates = {"reset": hazards.reset, "decay": hazards.decay, "reaction_rate": hazards.reaction_rate}
    parts: dict[str, Json] = {name: np.asarray(x, float) for name, x in rates.items() if x is not None}
    if hazards.reset is not None:
        parts["reset_gate"] = hazards.reset_gate
    motion = walk.setup.motion
    if motion is not None:
        parts["mobility"] = [[state, float(factor)] for state, factor in sorted(motion.mobility.items())]
        parts["network_in"] = [[state, _network(motion.networks[state])] for state in sorted(motion.networks)]
    return parts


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
    return [name for name in model | saved if digest(model.get(name)) != digest(saved.get(name))]
