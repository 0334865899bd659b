"""The exact ungated passage: choose the cheapest method that reaches the accuracy."""

import contextlib
import contextvars
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ..._arrays import float64, is_traced, known_value
from ..._checks import of_type
from ..._errors import SolverError
from ...laws.base import Law
from ...laws.heavy import MittagLeffler, Pareto
from ...laws.parametric import Exponential, Gamma
from ...markov.chain import log_balance, without_diagonal
from ...markov.sparse import METASTABLE, SparseSystem, factorises, one_thread
from ...model.joint import HostWalk
from ...model.legs import Legs, Subordinated
from ...model.line import Line
from ...model.moves import moves_of
from ...model.network import Network, is_symmetric, strengths
from ...model.passage import Passage, passage_of
from ...model.walk import Walk, tail_exponents
from .direct import Direct, Graph, cheap_plan
from .elimination import Elimination
from .line import LineHops
from .reduction import Reduction

_MOST_REDUCED_TARGETS = 16
# Sharper waiting laws take the transform to points at which a reduction is not checked.
_SHARPEST_REDUCED = 16
_is_wanted = contextvars.ContextVar("solution wanted", default=True)


@contextlib.contextmanager
def for_rates_alone() -> Iterator[None]:
    """Where a traced passage will hardly be solved, no elimination is worth the seconds of its tracing."""
    token = _is_wanted.set(False)
    try:
        yield
    finally:
        _is_wanted.reset(token)


def solve_passage(walk: Walk) -> Passage:
    """The ungated passage with no sampling noise. It is differentiable in the laws and the weights.

    Raises `SolverError` where it cannot reach its accuracy in reasonable time and memory.
    """
    of_type(walk, Walk, "walk")
    network, layout = walk.network, walk.layout
    if isinstance(network, Line):
        offsets = (layout.places.starts - layout.places.targets[0]).astype(float)
        return passage_of(walk, Subordinated(LineHops(network, offsets, layout.shares), layout.waiting.at(0)))
    host, waiting = HostWalk(moves_of(walk)), layout.waits()
    cycle = _longest_cycle(network, host)
    with contextlib.suppress(SolverError), one_thread():
        if (legs := _reduced(walk, network, host, cycle)) is not None:
            return passage_of(walk, legs)
    graph, exponents = Graph.of(host.moves), tail_exponents(waiting)
    by_leg = None if exponents is None else layout.reach.least(exponents)
    return passage_of(walk, Direct(host, graph, _plan(graph, waiting.size), waiting, cycle, by_leg))


def _longest_cycle(network: Network, host: HostWalk) -> float:
    """In hops. A walk with detailed balance has no drive, and only goes to and fro."""
    weights = known_value(network.weights)
    if weights is not None:
        matrix = without_diagonal(network.topology.matrix(np.array(weights, float)))
        if log_balance(matrix) is not None:
            return 2.0
    return float(max(2, host.moves.nodes))


def _reduced(walk: Walk, network: Network, host: HostWalk, cycle: float) -> Legs | None:
    waiting = walk.layout.waits()
    if is_traced(host.moves) or waiting.size == 0 or len(walk.targets) > _MOST_REDUCED_TARGETS:
        return None
    shared = waiting.shared()
    rates = waiting.rates() if shared is None else np.ones(waiting.size)
    if rates is None or is_traced(rates):
        return None
    if shared is not None and waiting.size <= 2000 and _is_sharp(shared):
        return None
    weights, unit = network.adjacency(), float(rates.max())
    balance = np.asarray(strengths(network))[walk.layout.transit] if is_symmetric(weights) else None
    modes = Reduction(host, np.asarray(rates, float) / unit, balance).modes(cycle, shared is None)
    return Subordinated(modes, Exponential(unit) if shared is None else shared, shared is not None)


def _is_sharp(law: Law) -> bool:
    if type(law) in (Exponential, MittagLeffler, Pareto):
        return False
    with float64():
        stages = known_value(law.shape if isinstance(law, Gamma) else law.erlang_stages())
    return stages is not None and bool(stages > _SHARPEST_REDUCED)


def _plan(graph: Graph, transit: int) -> Elimination | None:
    """An elimination in JAX, or None where the host is to solve."""
    if not _is_wanted.get():
        return None
    size, chances, lost = len(graph.lost), known_value(graph.chances), known_value(graph.lost)
    # The derivative of a long elimination takes far longer to compile than a factorisation takes to run.
    if not (is_traced(graph) and size > 1000) and (plan := cheap_plan(graph)) is not None:
        return plan
    if not is_traced(graph) or (chances is None and size > 1000):
        return None
    if chances is not None and lost is not None:
        waits = np.arange(size) < transit
        rates = without_diagonal(
            sp.csr_array((chances * waits[graph.rows], (graph.rows, graph.columns)), shape=(size, size))
        )
        # Derivatives in the weights lose as many digits on the host as there are in the number of hops.
        if (
            SparseSystem(rates.astype(float), np.where(waits, lost, 1.0), factorises(rates)).hops()
            < METASTABLE / 100
        ):
            return None
    if (plan := Elimination.plan(np.asarray(graph.rows), np.asarray(graph.columns), size, 2000, 2e7)) is None:
        raise SolverError(
            "This network is too metastable and too large for derivatives in its weights. Solve it outside "
            "jit and grad."
        )
    return plan
