"""A finite network: who can hop where, and how readily."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jaxtyping import Float, Integer

from ..base.errors import Argument, InputError, warn
from ..base.text import call_text, shown
from ..base.types import Foreign, Label, Nodes, Numeric, Parameter, Stored, Tree, Vector
from ..inputs.checks import as_array, non_negative, optional_switch, switch
from ..inputs.grid import GridLabels
from ..inputs.headings import NONE, Column
from ..inputs.labels import Labels, plain
from ..inputs.matching import in_order, index_of
from ..markov.chain import without_diagonal
from ..markov.stationary import log_stationary, probabilities_from
from ..markov.survey import log_balance
from ..markov.traced_stationary import traced_stationary
from ..tracing.arrays import (
    floats,
    in_float64,
    is_traced,
    known_value,
    namespace,
    ratio,
    stop_gradient,
    summed_by,
)
from ..tracing.trees import ByContent, Constrained, Memo, digest_of
from .edge_values import edges_and_values, order_of_edges, pairs_of
from .edges import Listing, Reading, interpret, is_symmetric
from .labelled_matrices import frame_matrix, with_stated_labels
from .listings import frame_listing, graph_listing, index_edges, matrix_listing
from .potential import diffusion_in

_MOST_TRACED_NODES = 1000


class _Unstated(str):
    """The default of an argument, which can be told from the same text that a caller gives."""


_WEIGHT = _Unstated("weight")


@dataclasses.dataclass(frozen=True, eq=False)
class Topology(ByContent):
    """Everything but the weights, in compressed rows. It is static under `jit`."""

    indptr: Nodes
    indices: Nodes
    labels: Labels
    directed: bool
    rates: bool
    notes: tuple[str, ...] = ()
    # Where a file states them: the digest of its weights, and the logarithms of their stationary
    # probabilities.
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
    """Nodes with labels, and weighted edges between them. Build one with a `from_` method or `read_network`.

    Attributes:
        weights: The weight of each direction of each edge, in the order of `edge_labels()`.
        topology: The pattern of the edges, which is static under `jit`.

    Examples:
        >>> jg.Network.from_edges([("a", "b"), ("b", "c")]).labels
        ('a', 'b', 'c')
    """

    weights: Float[Stored, " edges"]
    topology: Topology = eqx.field(static=True)

    def __repr__(self) -> str:
        kind = "rates" if self.topology.rates else "weights"
        return call_text(
            "Network", nodes=str(self.nodes), directed=str(self.directed), **{kind: shown(self.weights)}
        )

    def _checked(self) -> "Network":
        return self.with_weights(self.weights)

    @staticmethod
    def from_adjacency(
        matrix: Foreign, *, labels: Sequence[Label] | None = None, transpose: bool | None = None
    ) -> "Network":
        """Make a network from its matrix of weights.

        Args:
            matrix: Entry [i, j] is the weight of the hop i -> j. It may be NumPy, SciPy, pandas or JAX. The
                columns of a frame are matched with its rows by their labels, which name the nodes.
            labels: The labels of the nodes. By default they are 0 to n - 1.
            transpose: Whether entry [i, j] is the hop j -> i instead. It is needed if the columns sum to 1.

        Returns:
            A `Network`, which is directed unless the matrix is symmetric.

        Examples:
            >>> jg.Network.from_adjacency([[0, 2], [2, 0]], labels="AB").edge_labels()
            [('A', 'B'), ('B', 'A')]
        """
        return _from_matrix(matrix, labels, Reading(transpose=optional_switch(transpose, "transpose")))

    @staticmethod
    def from_rates(
        matrix: Foreign, *, labels: Sequence[Label] | None = None, transpose: bool | None = None
    ) -> "Network":
        """Make a network whose weights are rates, so that its waits are exponential.

        Args:
            matrix: Entry [i, j] is the rate of i -> j. It may be a generator, whose rows sum to 0.
            labels: The labels of the nodes. By default they are 0 to n - 1.
            transpose: Whether entry [i, j] is the rate of j -> i instead.

        Returns:
            A `Network`.
        """
        return _from_matrix(
            matrix, labels, Reading(rates=True, transpose=optional_switch(transpose, "transpose"))
        )

    @staticmethod
    def from_edges(
        edges: Iterable[Label],
        weights: Numeric | None = None,
        *,
        directed: bool | None = None,
        rates: bool = False,
    ) -> "Network":
        """Make a network from a list of its edges.

        Args:
            edges: Each edge is (source, target) or (source, target, weight). The nodes are in sorted order if
                this is a numeric array, and else in order of appearance.
            weights: One for each edge, if `edges` has none. They may be traced. A mapping or a Series is
                matched by (source, target), or by the index that it shares with a frame of edges.
            directed: Whether an edge leads only from its source to its target. By default edges are
                undirected, unless they are rates and a pair is given both ways.
            rates: Whether the weights are rates, which set the waits too.

        Returns:
            A `Network`.

        Examples:
            >>> jg.Network.from_edges([("a", "b", 2.0), ("b", "a", 3.0)], rates=True).directed
            True
        """
        if hasattr(edges, "columns") and weights is None:
            return Network.from_frame(edges, directed=directed, rates=rates)
        edges, weights = edges_and_values(edges, weights)
        ends, names, listed = index_edges(edges)
        reading = Reading(directed=optional_switch(directed, "directed"), rates=switch(rates, "rates"))
        if listed is not None and weights is not None:
            raise InputError("The edges already have weights; give them once.")
        weights = listed if weights is None else weights
        values = np.ones(len(ends)) if weights is None else as_array(weights, "The weights", booleans=True)
        if values.shape != (len(ends),):
            raise InputError(f"There are {len(ends)} edges, but the weights have shape {values.shape}.")
        if is_traced(values):
            return _from_traced_edges(ends, values, names, reading)
        return network_of(Listing(names, ends[:, 0], ends[:, 1], np.asarray(values)), reading)

    @staticmethod
    def from_frame(
        frame: Foreign, *, weight: Column = None, directed: bool | None = None, rates: bool = False
    ) -> "Network":
        """Make a network from a table with a row for each edge. Its columns are found as in a file.

        Args:
            frame: A data frame of pandas or Polars.
            weight: The column of the weights, by heading or by position from 1, or "none".
            directed: As in `from_edges`. A column called Type may state it too.
            rates: Whether the weights are rates, which set the waits too.

        Returns:
            A `Network`.
        """
        reading = Reading(
            directed=optional_switch(directed, "directed"), rates=switch(rates, "rates"), weight=weight
        )
        return network_of(frame_listing(frame, reading), reading)

    @staticmethod
    def from_igraph(graph: Foreign, *, weight: str | None = _WEIGHT, rates: bool = False) -> "Network":
        """Make a network from a graph of igraph.

        Args:
            graph: The graph. The names of its vertices are the labels, or else their numbers are.
            weight: As in `from_networkx`.
            rates: Whether the weights are rates, which set the waits too.

        Returns:
            A `Network`.
        """
        if not hasattr(graph, "get_edgelist"):
            raise InputError(f"from_igraph needs an igraph graph, not {type(graph).__name__}.")
        named = [graph.vs[key] for key in ("name", "_nx_name") if key in graph.vs.attributes()]
        names = tuple(named[0]) if named else range(graph.vcount())
        attributes = [edge.attributes() for edge in graph.es]
        return _from_graph(names, graph.get_edgelist(), attributes, graph.is_directed(), weight, rates)

    @staticmethod
    def from_networkx(graph: Foreign, *, weight: str | None = _WEIGHT, rates: bool = False) -> "Network":
        """Make a network from a graph of NetworkX.

        Args:
            graph: A graph of any class. Parallel edges add up.
            weight: The attribute that holds the weights, or None. By default it is found as in a file: it is
                called weight, rate or the like. An edge without it has weight 1.
            rates: Whether the weights are rates, which set the waits too.

        Returns:
            A `Network`.
        """
        if hasattr(graph, "get_edgelist"):
            return Network.from_igraph(graph, weight=weight, rates=rates)
        if not hasattr(graph, "is_directed"):
            raise InputError(f"from_networkx needs a NetworkX graph, not {type(graph).__name__}.")
        names = list(graph.nodes)
        index = {name: node for node, name in enumerate(names)}
        edges = list(graph.edges(data=True))
        pairs = [(index[source], index[target]) for source, target, _ in edges]
        return _from_graph(names, pairs, [edge[2] for edge in edges], graph.is_directed(), weight, rates)

    @staticmethod
    def from_potential(
        energy: Numeric,
        spacing: Numeric = 1.0,
        diffusivity: Numeric = 1.0,
        periodic: bool | Sequence[bool] = False,
        obstacles: Foreign = None,
    ) -> "Network":
        """Make a network of rates for diffusion in a potential on a grid. Its labels are coordinates.

        The rate from a site i to its neighbour j is diffusivity / spacing^2 times exp(-(U_j - U_i) / 2).
        Starts, targets and `decay` may be arrays of the grid's shape, and `on_grid` gives such arrays back.

        Args:
            energy: The energy U of each site in units of kT, as an array of any dimension. It may be traced.
            spacing: The distance between neighbouring sites: one number, or one for each axis.
            diffusivity: The diffusion coefficient. It may be traced.
            periodic: Whether opposite faces are joined, for all axes or for each. Other faces reflect.
            obstacles: True on the sites that a walker cannot enter, which are no nodes. Their energies are
                ignored. By default they are the sites whose energy is +inf. That is not known under `jit`, so
                there give this mask.

        Returns:
            A `Network`.

        Examples:
            >>> network = jg.Network.from_potential([[0.0, 2.0], [0.0, float("inf")]], spacing=0.5)
            >>> network.labels
            ((0, 0), (0, 1), (1, 0))
            >>> round(network.adjacency()[0, 1].item(), 3)
            1.472
        """
        labels, indptr, indices, rates = diffusion_in(energy, spacing, diffusivity, periodic, obstacles)
        return Network(rates, Topology(indptr, indices, labels, directed=True, rates=True))

    def on_grid(self, values: Numeric, fill: float = np.nan) -> Stored:
        """Put values by node back on the grid of a `lattice` or of `from_potential`.

        Args:
            values: One for each node along the first axis, such as an occupancy. They may be traced.
            fill: The value on the obstacles.

        Returns:
            An array whose first axes have the grid's shape.

        Examples:
            >>> jg.lattice(2, 2).on_grid([1, 2, 3, 4]).tolist()
            [[1.0, 2.0], [3.0, 4.0]]
        """
        labels = self.topology.labels
        if not isinstance(labels, GridLabels):
            raise InputError("This network has no grid. Only lattice and from_potential give one.")
        by_node = as_array(in_order(values, labels, "values", "node"), "values", booleans=True)
        if by_node.shape[:1] != (self.nodes,):
            raise InputError(
                Argument("values"), f" needs one for each of {self.nodes} nodes, not shape {by_node.shape}."
            )
        return labels.on_grid(by_node, fill)

    @property
    def labels(self) -> Sequence[Label]:
        """The labels of the nodes. Every array over the nodes is in this order."""
        return self.topology.labels.names

    @property
    def nodes(self) -> int:
        """The number of nodes."""
        return len(self.topology.labels)

    @property
    def edges(self) -> int:
        """The number of edges; an undirected one counts once."""
        entries = self.topology.indices.size
        if self.directed:
            return entries
        return (entries + int(np.count_nonzero(self.topology.sources == self.topology.indices))) // 2

    @property
    def directed(self) -> bool:
        """Whether an edge leads one way only. It is so once the two directions differ in weight."""
        return self.topology.directed or self._has_lost_symmetry()

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was assumed while the network was read."""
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
        """Return the position of the node `label` in `labels`."""
        return self.topology.labels.find(label)

    def edge_labels(self) -> list[tuple[Label, Label]]:
        """Return the (source, target) of each entry of `weights`."""
        return [
            (self.labels[i], self.labels[j]) for i, j in zip(self.topology.sources, self.topology.indices)
        ]

    def with_weights(
        self, weights: Numeric | Mapping[Label, Numeric], *, edges: Iterable[Label] | None = None
    ) -> "Network":
        """Return a network with the same edges and other weights.

        Args:
            weights: One for each of `edges`, or {(source, target): weight}. They may be traced. If the two
                directions of an undirected edge get different weights, the result is `directed`, and its
                `notes` say so.
            edges: The (source, target) of each weight, as `from_edges` takes them. They must list every edge
                once, and one direction of an undirected edge serves for both. By default they are
                `edge_labels()`, whose order is the network's own and not that in which it was given.

        Returns:
            A new `Network`.

        Examples:
            >>> edges = [("b", "c"), ("a", "b")]
            >>> jg.Network.from_edges(edges).with_weights([2.0, 5.0], edges=edges).adjacency()[0, 1].item()
            2.0
        """
        edges = pairs_of(weights) if edges is None else edges
        if edges is None:
            values = non_negative(weights, "Each weight", booleans=True)
            if values.shape != self.weights.shape:
                raise InputError(f"The weights must have shape {self.weights.shape}, not {values.shape}.")
            index = index_of(weights)
            if index is not None and not index.count_up(values.size):
                warn(
                    "The labels of the weights are not (source, target), so the weights are taken in the "
                    "order of edge_labels(). Give edges= to say which is which."
                )
            return Network(values, self.topology)
        topology = self.topology
        edges, weights = edges_and_values(edges, weights)
        values = non_negative(weights, "Each weight", booleans=True)
        order = order_of_edges(edges, topology.labels, (topology.sources, topology.indices), self.directed)
        count = order.max(initial=-1) + 1
        if values.shape != (count,):
            raise InputError(f"There are {count} edges, but the weights have shape {values.shape}.")
        return self.with_weights(values[order])

    def adjacency(self) -> sp.csr_array:
        """Return the weights as a sparse matrix of SciPy. They must not be traced."""
        if is_traced(self.weights):
            raise InputError(
                "adjacency() gives a SciPy matrix, so it cannot run under grad, jit or vmap. `weights` can, "
                "and has an entry for each of edge_labels()."
            )
        return self.topology.matrix(np.array(self._checked().weights, float))

    def stationary(self) -> Float[Stored, " nodes"]:
        """Return the stationary probability of each node, in the order of `labels`.

        Unless the weights are rates, it is that of a walk with the same mean wait on every node. It has
        derivatives of any order in the weights, and runs under `jit` and `vmap`.
        """
        if is_traced(self.weights):
            topology = self.topology
            ends = topology.sources, topology.indices
            return traced_stationary(self._checked().weights, *ends, self.nodes, topology.rates)
        return probabilities_from(stationary_logs(self, np.arange(self.nodes)))


def stationary_logs(network: Network, nodes: Nodes) -> Vector:
    """The logarithms of the stationary probabilities of these nodes, up to a constant."""
    stated = network.topology.stated_balance
    if stated is not None and stated[0] == digest_of(network.weights):
        logs = stated[1]
    else:
        logs = log_stationary(network.adjacency(), nodes, network.topology.rates)
    if not np.isfinite(logs[nodes]).any():
        raise InputError("These nodes have no stationary probability: a walker leaves them for good.")
    return np.asarray(logs[nodes])


def strengths(network: Network) -> Parameter:
    """The total weight out of each node."""
    topology = network.topology
    if is_traced(network.weights):
        return summed_by(topology.sources, floats(network.weights), network.nodes)
    totals = np.zeros(network.nodes)
    filled = np.diff(topology.indptr) > 0
    totals[filled] = np.add.reduceat(np.asarray(network.weights, float), topology.indptr[:-1][filled])
    return totals


def leaving_rates(network: Network) -> tuple[Parameter, Parameter]:
    """The total weight out of each node, and that of a self-loop which is added where the total is 0.

    With rates a self-loop changes nothing, so the walk stays smooth in a rate that leaves 0.
    """
    totals = strengths(network)
    largest = stop_gradient(totals.max())
    loops = namespace(totals).where(totals > 0, 0, largest + (largest == 0))
    return totals + loops, loops


def hop_probabilities(network: Network, totals: Parameter) -> Parameter:
    """Return the probability of each edge, given the `totals` of `leaving_rates`."""
    if is_traced(totals):
        return ratio(floats(network.weights), totals[network.topology.sources])
    by_edge = np.repeat(totals, np.diff(network.topology.indptr))
    return np.divide(network.weights, by_edge, out=by_edge)  # type: ignore[no-any-return]


def has_detailed_balance(network: Network) -> bool:
    """Return whether the weights are known now, and drive no current round any cycle."""
    weights = known_value(network.weights)
    if weights is None:
        return False
    return log_balance(without_diagonal(network.topology.matrix(np.array(weights, float)))) is not None


def with_labels(network: Network, labels: Labels) -> Network:
    return Network(network.weights, dataclasses.replace(network.topology, labels=labels))


def network_of(listing: Listing, reading: Reading) -> Network:
    names, matrix, directed = interpret(listing, reading)
    matrix.data.flags.writeable = False
    labels = Labels(names)
    labels.other_names.update(listing.other_names)
    notes = tuple(reading.notes)
    return Network(
        matrix.data, Topology(matrix.indptr, matrix.indices, labels, directed, reading.rates, notes)
    )


def _from_graph(
    names: Sequence[Label],
    pairs: Sequence[tuple[int, int]],
    attributes: Sequence[Mapping[Label, Label]],
    directed: bool,
    weight: str | None,
    rates: bool,
) -> Network:
    is_usual = weight is _WEIGHT or (weight == "weight" and not any("weight" in edge for edge in attributes))
    wanted = None if is_usual else NONE if weight is None else weight
    reading = Reading(rates=switch(rates, "rates"), weight=wanted)
    return network_of(graph_listing(names, pairs, attributes, directed, reading), reading)


def _from_matrix(matrix: Foreign, labels: Sequence[Label] | None, reading: Reading) -> Network:
    if isinstance(labels, set | frozenset):
        raise InputError(
            Argument("labels"), " must be in the order of the matrix, which a set does not keep."
        )
    if hasattr(matrix, "columns"):
        table = frame_matrix(matrix, reading)
        if labels is not None:
            table = with_stated_labels(table, labels, "labels")
        network = _from_matrix(table.matrix, table.labels, reading)
        return network if labels is not None or table.is_joined else _numbered(network)
    if isinstance(matrix, list | tuple) and len(set(map(index_of, matrix))) > 1:
        raise InputError("The rows of the matrix have unlike labels. Join them in a pandas.DataFrame first.")
    if not sp.issparse(matrix):
        matrix = as_array(matrix, "The matrix", booleans=True)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"The matrix must be square, but has shape {matrix.shape}.")
    size = matrix.shape[0]
    names = range(size) if labels is None else tuple(map(plain, labels))
    if len(names) != size:
        raise InputError(f"There are {len(names)} labels for {size} nodes.")
    if is_traced(matrix):
        return _from_traced_matrix(matrix, names, reading)
    return network_of(matrix_listing(matrix, names), reading)


def _numbered(network: Network) -> Network:
    """Number the nodes of a frame, whose labels still name them, unless a label is another node's number."""
    numbers = Labels(range(network.nodes))
    found = numbers.find_each(network.labels)
    is_other = (found >= 0) & (found != np.arange(network.nodes))
    if is_other.any():
        node = int(is_other.argmax())
        warn(
            f"The nodes of this frame go by its labels and not by their positions: {network.labels[node]!r} "
            f"is the node at position {node}. Give labels=frame.index to say so, or frame.to_numpy() for "
            "positions."
        )
        return network
    if (found < 0).any():
        numbers.other_names.update({str(label): node for node, label in enumerate(network.labels)})
    return with_labels(network, numbers)


def _from_traced_matrix(matrix: Foreign, names: Sequence[Label], reading: Reading) -> Network:
    size = len(names)
    if size > _MOST_TRACED_NODES:
        raise InputError(
            f"A traced matrix may have at most {_MOST_TRACED_NODES} nodes, because all its entries are "
            "edges. Build the network first, and trace network.with_weights(weights)."
        )
    known = known_value(matrix)
    if known is not None:
        interpret(matrix_listing(known, names), reading)
    matrix = matrix.T if reading.transpose else matrix
    is_noise = matrix > -(1e-12 if in_float64() else 1e-6) * stop_gradient(jnp.abs(matrix).max())
    matrix = jnp.where((matrix < 0) & (is_noise | (np.eye(size, dtype=bool) & reading.rates)), 0, matrix)
    columns = np.tile(np.arange(size, dtype=np.int32), size)
    topology = Topology(np.arange(size + 1) * size, columns, Labels(names), True, reading.rates)
    return Network(non_negative(matrix.ravel(), "Each weight"), topology)


def _from_traced_edges(
    ends: Integer[np.ndarray, "edges 2"], weights: Stored, names: Sequence[Label], reading: Reading
) -> Network:
    network = network_of(Listing(names, ends[:, 0], ends[:, 1], np.ones(len(ends))), reading)
    weights = non_negative(weights, "Each weight")
    sources, targets = ends.T.astype(np.int64)
    if not network.directed:
        # When every edge is listed both ways, the halves average to one edge.
        is_loop = sources == targets
        share = float(network.weights.sum() - is_loop.sum()) / max(1, 2 * np.sum(~is_loop))
        weights = jnp.tile(weights * np.where(is_loop, 0.5, share), 2)
        sources, targets = np.append(sources, targets), np.append(targets, sources)
    entries = network.topology.sources.astype(np.int64) * len(names) + network.topology.indices
    place = np.searchsorted(entries, sources * len(names) + targets)
    return Network(summed_by(place, floats(weights), entries.size), network.topology)
