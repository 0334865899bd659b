"""A sparse chain made small and dense: in its own states, or projected on rational Krylov vectors.

The host builds the basis, which has no derivative, and `project` is linear in the rates. The Krylov vectors
come from the start and from each end, so a basis that is held fixed keeps the first derivatives of the curves
too. It does not keep their second derivatives.

The inner product weighs each state by the time spent in it. Then no projection can grow, however driven the
chain is.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float
from scipy.sparse import linalg

from ..base.types import Matrix, Nodes, Stored, Vector
from ..tracing.arrays import namespace
from .krylov import KrylovBasis
from .listed import ListedChain
from .powers import Count, SmallChain, Table, repeated
from .resolvents import Resolvents

Span = tuple[float, float]  # The shortest and the longest time at which the curves are wanted.

_POLE_RATIO = 30.0  # Each pole costs a factorisation, and more vectors at a pole are cheaper than more poles.
# The poles lie between these multiples of one over the longest time and one over the shortest.
_SLOWEST_POLE = 2.0
_FASTEST_POLE = 6.0
# This rate out of every state, in units of one over the longest time, keeps the factors at 0 regular.
_LEAK = 1e-9
_SPREAD_START = 1e-6  # So much of the start is spread over all states, so that no weight is 0.
_TRANSITIONS_A_BATCH = 4096  # It bounds the memory that the derivatives of a large chain take.


class Basis(NamedTuple):
    """Vectors over the states, as columns: `left` has distributions, and `right` the dual functions."""

    left: Float[Stored, "states coordinates"]
    right: Float[Stored, "states coordinates"]
    has_own_states: Bool[Stored, ""]


def project(chain: ListedChain, basis: Basis) -> SmallChain:
    """Return the chain in the coordinates of the basis, in NumPy or in JAX."""
    xp = namespace(chain)
    exits = chain.begin.size - chain.is_live.size
    right = xp.hstack([xp.pad(basis.right, ((0, exits), (0, 0))), chain.ends])
    batches = 1 + chain.rates.size // _TRANSITIONS_A_BATCH
    sources, destinations, rates = (
        xp.pad(column, (0, -column.size % batches)).reshape(batches, column.size and -1)
        for column in (chain.sources, chain.destinations, chain.rates)
    )

    def add_a_batch(batch: Count, flows: Table) -> Table:
        # Differences come first, so that a fast rate between two like states does not drown the slow ones.
        gaps = right[destinations[batch]] - right[sources[batch]]
        added: Table = (basis.left[sources[batch]] * rates[batch][:, None]).T @ gaps
        return flows + added

    flows = repeated(xp, batches, add_a_batch, xp.zeros((basis.left.shape[1], right.shape[1])))
    is_used = (basis.left != 0).any(axis=0)
    return SmallChain(flows, chain.begin @ right, basis.left.sum(axis=0), is_used, basis.has_own_states)


def own_states(chain: ListedChain, coordinates: int) -> Basis:
    """Return the basis in which each live state is a coordinate, padded to this many."""
    live = np.flatnonzero(chain.is_live)
    vectors = _on_all_states(chain, live, np.eye(live.size), coordinates)
    return Basis(vectors, vectors, np.array(True))


def krylov_size(span: Span, depth: int, ends: int) -> int:
    """Return the number of coordinates of `krylov_basis`."""
    return (1 + _count_of_poles(span) * depth) * (1 + ends)


def krylov_basis(chain: ListedChain, ends: np.ndarray, span: Span, depth: int) -> Basis:
    """Return a basis for the times within `span`.

    At each pole it has `depth` vectors from the start, and as many from each end that `ends` marks.
    """
    resolvents = Resolvents.of(chain)
    live = resolvents.states
    rates = np.asarray(chain.rates)

    def summed_by_source(values: Vector) -> Vector:
        return np.asarray(np.bincount(chain.sources, values, chain.is_live.size)[live])

    totals = summed_by_source(rates)
    factors = [resolvents.factors(rates, totals + pole) for pole in _poles(span, float(totals.max()))]
    exits = [summed_by_source(rates * end[chain.destinations]) for end in chain.ends.T[ends]]
    begin = np.asarray(chain.begin)[live]
    roots = np.sqrt(np.abs(factors[0].solve(begin + _SPREAD_START / live.size, "T")))
    vectors = [_krylov(factors, depth, begin, 1 / roots, "T")]
    vectors += [_krylov(factors, depth, one, roots, "N") for one in exits]
    orthonormal = scipy.linalg.qr(np.vstack(vectors).T, mode="economic", check_finite=False)[0]

    coordinates = krylov_size(span, depth, int(ends.sum()))
    left = _on_all_states(chain, live, orthonormal * roots[:, None], coordinates)
    right = _on_all_states(chain, live, orthonormal / roots[:, None], coordinates)
    return Basis(left, right, np.array(False))


def _on_all_states(chain: ListedChain, live: Nodes, vectors: Matrix, coordinates: int) -> Matrix:
    """Pad columns over the `live` states with zeros, to all states and to this many columns."""
    padded = np.zeros((chain.is_live.size, coordinates))
    padded[live, : vectors.shape[1]] = vectors
    return padded


def _count_of_poles(span: Span) -> int:
    shortest, longest = span
    ratio = _FASTEST_POLE / _SLOWEST_POLE * longest / shortest
    return 1 + int(np.ceil(np.log(ratio) / np.log(_POLE_RATIO)))


def _poles(span: Span, largest_rate: float) -> Vector:
    """Return the poles for a chain that leaves no state faster than this. The first stands for 0."""
    shortest, longest = span
    slowest = _SLOWEST_POLE / longest
    # No mode is faster than twice the fastest state.
    fastest = max(min(_FASTEST_POLE / shortest, 2 * largest_rate), 2 * slowest)
    poles = np.append(0, np.geomspace(slowest, fastest, _count_of_poles(span)))
    return np.asarray(poles + _LEAK / longest)


def _krylov(factors: list[linalg.SuperLU], depth: int, seed: Vector, scales: Vector, side: str) -> Matrix:
    """Take one step at the first pole and `depth` at each other. Returns orthonormal rows, times `scales`."""
    at_zero, *others = (functools.partial(factor.solve, trans=side) for factor in factors)
    basis = KrylovBasis([at_zero(seed)], scales**2, 1 + depth * len(others))
    for step in others * depth:
        basis.extend(step)
    return np.asarray(basis.vectors * scales)
