"""A Markov model as users really meet it: large, copied, with edges of weight 0, and after other calls."""

import dataclasses
import pickle

import equinox as eqx
import jax
import numpy as np
import optax

import jaxgate as jg

# Nodes. Each lies past a size at which some method gives way to another.
SIZES = (0, 45, 110, 330, 650, 1100, 3200)
COPIES = {
    "none": lambda tree: tree,
    "device_put": jax.device_put,
    "tree.map": lambda tree: jax.tree.map(lambda x: x * 1, tree),
    "pickle": lambda tree: pickle.loads(pickle.dumps(tree)),
    "update": lambda tree: optax.apply_updates(tree, jax.tree.map(np.zeros_like, tree)),
}
EARLIER_CALLS = {
    "none": lambda time: None,
    "mean": lambda time: time.mean(),
    "jit": lambda time: jax.jit(lambda rate: jg.Exponential(rate).laplace(1.0) * time.gate.generator)(1.0),
    "device": lambda time: jax.device_put(eqx.filter(time, eqx.is_array)),
}


@dataclasses.dataclass(frozen=True)
class Circumstances:
    nodes: int
    x64: bool
    copy: str
    earlier: str  # It is made in the other precision.
    has_zeros: bool

    @staticmethod
    def drawn(seed, sizes=SIZES):
        random = np.random.default_rng([*seed, 1])
        choices = sizes, (False, True), list(COPIES), list(EARLIER_CALLS), (False, True)
        return Circumstances(*(options[random.integers(len(options))] for options in choices))

    def prepared(self, walk, gate):
        """The copies, after the earlier call. They are made in float64, which keeps the model as it is."""
        with jax.enable_x64(not self.x64), np.errstate(all="ignore"):
            EARLIER_CALLS[self.earlier](jg.solve(walk, gate))
        return COPIES[self.copy]((walk, gate))


def inflated(model, circumstances):
    """A walk that lumps to `model`: each node but the targets becomes a ring of twins.

    With it comes, for each of its edges, the entry of `model.weights` that it stands for.
    """
    nodes = len(model.weights)
    twins = np.where(np.isin(np.arange(nodes), model.targets), 1, max(1, circumstances.nodes // nodes))
    first = np.cumsum(twins) - twins
    origin = np.repeat(np.arange(nodes), twins)
    edges = {}
    for source, destination in np.argwhere(model.weights):
        for twin in range(twins[source]):
            is_ring = twins[source] == twins[destination]
            reached = (
                (twin + np.array([-1, 0, 1])) % twins[destination] if is_ring else range(twins[destination])
            )
            for other in reached:
                edge = first[source] + twin, first[destination] + other
                edges[edge] = edges.get(edge, 0) + model.weights[source, destination] / len(reached)
    for node in range(origin.size):
        # Every node needs an edge to be in the list.
        if circumstances.has_zeros or not model.weights[origin[node]].any():
            edges.setdefault((node, (3 * node + 1) % origin.size), 0.0)
    network = jg.Network.from_edges(np.array(list(edges)), directed=True, rates=model.waits is None)
    network = network.with_weights(np.array([edges[edge] for edge in network.edge_labels()]))
    waiting = model.waits and jg.Exponential(1 / np.array([wait.scale for wait in model.waits])[origin])
    walk = jg.Walk(network, (model.start / twins)[origin], first[list(model.targets)].tolist(), waiting)
    return walk, tuple(origin[np.array(network.edge_labels())].T)
