"""A finite network: who can hop where, and how readily."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Inexact, Integer

from .._arrays import frozen, is_traced, known_value, namespace
from .._checks import as_array, non_negative, optional_switch, switch
from .._errors import Argument, InputError
from .._headings import Column
from .._labels import Labels, plain
from .._trees import ByContent, Constrained, Memo, digest_of
from .._types import Foreign, Label, Nodes, Numeric, Parameter, Stored, Tree, Vector
from ..markov.stationary import log_stationary
from .edges import assemble, direction_by_heading, frame_edges, index_edges

_MOST_TRACED_NODES = 1000


@dataclasses.dataclass(frozen=True, eq=False)
class Topology(ByContent):
    """Everything but the weights, in compressed rows. It is static under `jit`."""

    indptr: Nodes
    indices: Nodes
    labels: Labels
    directed: bool
    rates: bool
    notes: tuple[str, ...] = ()
    # Where a file states them: the digest of its weights, and the logarithms of their stationary chances.
    stated_balance: tuple[bytes, Vector] | None = None

    def identifying(self) -> Tree:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    @functools.cached_property
    def memo(self) -> Memo:
        """What has been solved on these edges."""
        return Memo()

    @property
    def sources(self) -> Nodes:
        return np.repeat(np.arange(len(self.labels), dtype=self.indices.dtype), np.diff(self.indptr))

    def matrix(self, values: np.ndarray) -> sp.csr_array:
        """With a value for each edge."""
        return sp.csr_array((values, self.indices.copy(), self.indptr.copy()), shape=(len(self.labels),) * 2)


class Network(Constrained):
    """Nodes with labels, and weighted edges. Build one with a `from_` method or `read_network`.

    `weights` has one entry for each direction of each edge, in the order of `edge_labels()`.
    """

    weights: Float[Stored, " edges"]
    topology: Topology = eqx.field(static=True)

    def _checked(self) -> "Network":
        return self.with_weights(self.weights)

    @staticmethod
    def from_adjacency(matrix: Foreign, *, labels: Sequence[Label] | None = None) -> "Network":
        """`matrix[i, j]` is the weight of the hop i -> j. It may be NumPy, SciPy sparse or JAX."""
        return _from_matrix(matrix, labels, rates=False)

    @staticmethod
    def from_rates(matrix: Foreign, *, labels: Sequence[Label] | None = None) -> "Network":
        """`matrix[i, j]` is the rate of i -> j, so waits are exponential. A generator is accepted."""
        return _from_matrix(matrix, labels, rates=True)

    @staticmethod
    def from_edges(
        edges: Iterable[Label],
        weights: Numeric | None = None,
        *,
        directed: bool | None = None,
        rates: bool = False,
    ) -> "Network":
        """Edges are (source, target) or (source, target, weight), and undirected unless `directed`.

        Nodes are in sorted order if `edges` is a numeric array, and else in order of appearance.
        """
        if hasattr(edges, "columns") and weights is None:
            return Network.from_frame(edges, directed=directed, rates=rates)
        ends, names, listed = index_edges(edges)
        directed, rates = optional_switch(directed, "directed"), switch(rates, "rates")
        if listed is not None and weights is not None:
            raise InputError("The edges already have weights; give them once.")
        weights = listed if weights is None else weights
        values = np.ones(len(ends)) if weights is None else as_array(weights, "The weights", booleans=True)
        if values.shape != (len(ends),):
            raise InputError(f"There are {len(ends)} edges, but the weights have shape {values.shape}.")
        if is_traced(values):
            return _from_traced_edges(ends, values, names, directed, rates)
        return build(ends[:, 0], ends[:, 1], np.asarray(values), names, directed, rates)

    @staticmethod
    def from_frame(
        frame: Foreign, *, weight: Column = None, directed: bool | None = None, rates: bool = False
    ) -> "Network":
        """A pandas or Polars frame with a row for each edge. Its columns are found as in a file."""
        directed, rates, notes = optional_switch(directed, "directed"), switch(rates, "rates"), list[str]()
        table, weights, heading = frame_edges(frame, weight, notes)
        if (weight is None or rates) and direction_by_heading(heading, directed is not None, rates, notes):
            directed = True
        ends, names, _ = index_edges(table)
        values = np.ones(len(ends)) if weights is None else np.asarray(weights)
        return build(ends[:, 0], ends[:, 1], values, names, directed, rates, notes)

    @staticmethod
    def from_igraph(graph: Foreign, *, weight: str | None = "weight", rates: bool = False) -> "Network":
        """Labels are the vertices' names, or else their numbers. The rest is as in `from_networkx`."""
        if not hasattr(graph, "get_edgelist"):
            raise InputError(f"from_igraph needs an igraph graph, not {type(graph).__name__}.")
        named = [graph.vs[key] for key in ("name", "_nx_name") if key in graph.vs.attributes()]
        given = graph.es[weight] if weight in graph.es.attributes() else None
        if given is None and weight not in ("weight", None):
            raise InputError(f"No edge of the graph has the attribute {weight!r}.")
        weights = [1.0 if x is None else x for x in given or [None] * graph.ecount()]
        names = tuple(named[0]) if named else range(graph.vcount())
        return _from_graph(graph.get_edgelist(), weights, names, graph.is_directed(), rates)

    @staticmethod
    def from_networkx(graph: Foreign, *, weight: str | None = "weight", rates: bool = False) -> "Network":
        """Edges without the attribute `weight` have weight 1. Parallel edges add up."""
        if hasattr(graph, "get_edgelist"):
            return Network.from_igraph(graph, weight=weight, rates=rates)
        if not hasattr(graph, "is_directed"):
            raise InputError(f"from_networkx needs a NetworkX graph, not {type(graph).__name__}.")
        names = list(graph.nodes)
        index = {name: node for node, name in enumerate(names)}
        edges = [(index[u], index[v], data.get(weight, 1.0)) for u, v, data in graph.edges(data=True)]
        if weight not in ("weight", None) and not any(weight in e[2] for e in graph.edges(data=True)):
            raise InputError(f"No edge of the graph has the attribute {weight!r}.")
        return _from_graph(
            [edge[:2] for edge in edges], [edge[2] for edge in edges], names, graph.is_directed(), rates
        )

    @property
    def labels(self) -> Sequence[Label]:
        return self.topology.labels.names

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.labels)

    @property
    def edges(self) -> int:
        """The number of edges; an undirected one counts once."""
        entries = self.topology.indices.size
        if self.directed:
            return entries
        return (entries + int(np.count_nonzero(self.topology.sources == self.topology.indices))) // 2

    @property
    def directed(self) -> bool:
        """Whether the two directions of an edge are apart, as they are once their weights differ."""
        return self.topology.directed or self._has_lost_symmetry()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed while it was read."""
        if self._has_lost_symmetry():
            return (*self.topology.notes, "directed, since the two directions of an edge have other weights")
        return self.topology.notes

    def _has_lost_symmetry(self) -> bool:
        topology = self.topology
        weights = None if topology.directed else known_value(self.weights)
        if weights is None:
            return False
        return not topology.memo("symmetry", weights, lambda: is_symmetric(topology.matrix(weights), 1e-12))

    def index(self, label: Label) -> int:
        """The position of a node in `labels` and in per-node arrays."""
        return self.topology.labels.find(label)

    def edge_labels(self) -> list[tuple[Label, Label]]:
        """The (source, target) of each entry of `weights`."""
        return [
            (self.labels[i], self.labels[j]) for i, j in zip(self.topology.sources, self.topology.indices)
        ]

    def with_weights(self, weights: Numeric) -> "Network":
        """The same edges with other weights.

        Args:
            weights: One for each entry of `edge_labels()`. They may be traced. If the two directions of an
                undirected edge get different weights, the result is `directed`, and its `notes` say so.

        Returns:
            A new `Network`.
        """
        weights = non_negative(weights, "Each weight", booleans=True)
        if weights.shape != self.weights.shape:
            raise InputError(f"The weights must have shape {self.weights.shape}, not {weights.shape}.")
        return Network(weights, self.topology)

    def adjacency(self) -> sp.csr_array:
        """The weights as a sparse matrix."""
        weights = known_value(self._checked().weights)
        if weights is None:
            raise InputError("This needs the values of the weights, so it cannot run under jit or vmap.")
        return self.topology.matrix(np.array(weights, float))

    def stationary(self) -> Vector:
        """The stationary chance of each node, in the order of `labels`.

        Unless the weights are rates, it is that of a walk with the same mean wait on every node.
        """
        logs = stationary_logs(self, np.arange(self.nodes))
        return np.asarray((chances := np.exp(logs - logs.max())) / chances.sum())


def stationary_logs(network: Network, nodes: Nodes) -> Vector:
    """The logarithms of the stationary chances of these nodes, up to a constant."""
    stated = network.topology.stated_balance
    if stated is not None and stated[0] == digest_of(network.weights):
        logs = stated[1]
    else:
        matrix = network.adjacency()
        matrix.eliminate_zeros()
        logs = log_stationary(matrix, nodes)
        if not network.topology.rates:
            # A walker leaves each node at the same rate, and not at the rate of its weights.
            logs = logs + np.log(np.where((totals := matrix.sum(axis=1)) > 0, totals, 1))
    if not np.isfinite(logs[nodes]).any():
        raise InputError("These nodes have no stationary chance: a walker leaves them for good.")
    return np.asarray(logs[nodes])


def strengths(network: Network) -> Parameter:
    """The total weight out of each node."""
    topology = network.topology
    if is_traced(network.weights):
        return jnp.zeros(network.nodes).at[topology.sources].add(network.weights)
    totals, filled = np.zeros(network.nodes), np.diff(topology.indptr) > 0
    totals[filled] = np.add.reduceat(np.asarray(network.weights, float), topology.indptr[:-1][filled])
    return totals


def leaving_rates(network: Network) -> tuple[Parameter, Parameter]:
    """The total weight out of each node, and that of a self-loop which is added where the total is 0.

    With rates a self-loop changes nothing, so the walk stays smooth in a rate that leaves 0.
    """
    totals = strengths(network)
    largest = frozen(totals.max())
    loops = namespace(totals).where(totals > 0, 0, largest + (largest == 0))
    return totals + loops, loops


def build(
    sources: Integer[np.ndarray, " edges"],
    targets: Integer[np.ndarray, " edges"],
    weights: Inexact[np.ndarray, " edges"],
    names: Sequence[Label],
    directed: bool | None,
    rates: bool,
    notes: Sequence[str] = (),
) -> Network:
    """A network from edges between node positions."""
    if len(names) == 0:
        raise InputError("The network has no nodes.")
    if np.iscomplexobj(weights):
        raise InputError("The weights must be real, not complex.")
    matrix, assumed = assemble(sources, targets, weights, names, directed, rates)
    matrix.sort_indices()
    with np.errstate(over="ignore"):
        if not np.isfinite(matrix.data.sum()):
            raise InputError("The weights are so large that their sum overflows. Scale them down.")
    matrix.data.flags.writeable = False
    topology = Topology(
        matrix.indptr, matrix.indices, Labels(names), bool(directed), rates, (*notes, *assumed)
    )
    return Network(matrix.data, topology)


def from_square(matrix: Foreign, names: Sequence[Label], rates: bool, notes: Sequence[str] = ()) -> Network:
    """A matrix states its own direction: it is undirected if it is symmetric."""
    tidy = (
        sp.issparse(matrix)
        and matrix.format == "csr"
        and matrix.dtype == float
        and matrix.has_canonical_format
    )
    if tidy and len(names) and 0 < matrix.data.min(initial=1) <= matrix.data.max(initial=1) < 1e290:
        # There is nothing to merge or to drop, which on a large network is most of the work.
        merged, loops = sp.csr_array(matrix, copy=True), np.count_nonzero(matrix.diagonal())
        notes = (*notes, *[f"{loops} self-loops"] * bool(loops))
    else:
        entries = sp.coo_array(matrix)
        weights = entries.data if np.iscomplexobj(entries.data) else entries.data.astype(float, copy=False)
        network = build(entries.row, entries.col, weights, names, True, rates, notes)
        merged, notes = network.adjacency(), network.notes
    merged.data.flags.writeable = False
    topology = Topology(
        merged.indptr, merged.indices, Labels(names), not is_symmetric(merged), rates, tuple(notes)
    )
    return Network(merged.data, topology)


def is_symmetric(matrix: sp.csr_array, tolerance: float = 0.0) -> bool:
    if tolerance:
        return not (abs(matrix - matrix.T) > tolerance * matrix).nnz
    # A few entries settle it for most directed networks, without a transposition.
    some = np.arange(0, matrix.nnz, 1 + matrix.nnz // 64)
    if some.size and np.any(
        matrix[matrix.indices[some], np.searchsorted(matrix.indptr, some, "right") - 1] != matrix.data[some]
    ):
        return False
    return not (matrix != matrix.T).nnz


def _from_graph(
    pairs: Sequence[tuple[int, int]],
    weights: Sequence[float],
    names: Sequence[Label],
    directed: bool,
    rates: bool,
) -> Network:
    ends, values = np.array(pairs, int).reshape(-1, 2), as_array(weights, "The weights", booleans=True)
    if not directed:
        ends.sort(axis=1)
    return build(ends[:, 0], ends[:, 1], np.asarray(values), names, directed, switch(rates, "rates"))


def _from_matrix(matrix: Foreign, labels: Sequence[Label] | None, rates: bool) -> Network:
    if isinstance(labels, set | frozenset):
        raise InputError(
            Argument("labels"), " must be in the order of the matrix, which a set does not keep."
        )
    if hasattr(matrix, "reindex") and set(matrix.index) == set(matrix.columns):
        matrix = matrix.reindex(columns=matrix.index)  # A pandas frame names its columns in any order.
    if not sp.issparse(matrix):
        matrix = as_array(matrix, "The matrix", booleans=True)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"The matrix must be square, but has shape {matrix.shape}.")
    size = matrix.shape[0]
    names = range(size) if labels is None else tuple(map(plain, labels))
    if len(names) != size:
        raise InputError(f"There are {len(names)} labels for {size} nodes.")
    if not is_traced(matrix):
        return from_square(matrix, names, rates)
    if size > _MOST_TRACED_NODES:
        raise InputError(
            f"A traced matrix may have at most {_MOST_TRACED_NODES} nodes, because all its entries are "
            "edges. Build the network first, and trace network.with_weights(weights)."
        )
    if (value := known_value(matrix)) is not None:
        from_square(value, names, rates)
    if rates:
        matrix = jnp.where(jnp.eye(size, dtype=bool) & (matrix < 0), 0, matrix)
    topology = Topology(
        np.arange(size + 1) * size, np.tile(np.arange(size, dtype=np.int32), size), Labels(names), True, rates
    )
    return Network(non_negative(matrix.ravel(), "Each weight"), topology)


def _from_traced_edges(
    ends: Integer[np.ndarray, "edges 2"],
    weights: Stored,
    names: Sequence[Label],
    directed: bool | None,
    rates: bool,
) -> Network:
    weights = non_negative(weights, "Each weight")
    network = build(ends[:, 0], ends[:, 1], np.ones(len(ends)), names, directed, rates)
    sources, targets = ends.T.astype(np.int64)
    if not directed:
        # When every edge is listed both ways, the halves average to one edge.
        share = float(network.weights.sum() - np.sum(sources == targets)) / max(
            1, 2 * np.sum(sources != targets)
        )
        weights = jnp.tile(weights * np.where(sources == targets, 0.5, share), 2)
        sources, targets = np.append(sources, targets), np.append(targets, sources)
    entries = network.topology.sources.astype(np.int64) * len(names) + network.topology.indices
    place = np.searchsorted(entries, sources * len(names) + targets)
    return network.with_weights(jnp.zeros(entries.size).at[place].add(weights))
