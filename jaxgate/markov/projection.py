"""A sparse chain with derivatives, made dense: as it is, or projected on rational Krylov vectors.

The vectors come from the start and from each end, so the projection keeps first derivatives too. In the inner
product of the time spent in each state no projection can grow, however driven the chain is.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jaxtyping import Float
from scipy.sparse import linalg

from ..base.types import Matrix, Nodes, Vector
from .host_squaring import Linear
from .krylov import KrylovBasis
from .sparse import solver_for

_POLE_RATIO = 30.0


class DualChain(NamedTuple):
    """Ends are numbered after the states. The first axis holds the value, and then its derivatives."""

    size: int
    sources: Nodes
    destinations: Nodes
    rates: Float[np.ndarray, "orders entries"]
    begin: Float[np.ndarray, "orders states_and_ends"]

    def dense(self) -> Linear:
        width = self.begin.shape[1]
        row = self.sources * self.begin.shape[1]
        places = np.append(row + self.destinations, row + self.sources)
        flows = [np.bincount(places, np.append(x, -x), self.size * width) for x in self.rates]
        return Linear(np.reshape(flows, (len(flows), self.size, width)), self.begin[:, None], None)

    def mean_if_reacted(self) -> Vector:
        """With its derivatives. There must be one end for all reactions."""
        size = self.size
        sources = self.sources
        destinations = self.destinations
        rates = sp.csr_array((self.rates[0], (sources, destinations)), shape=(size, size + 2))
        exits = rates[:, size:].toarray()
        solver = solver_for(sp.csr_array(rates[:, :size]), exits.sum(axis=1))
        reacts = np.append(solver.solve(exits[:, 0]) if exits[:, 1].any() else np.ones(size), [1, 0])
        lasts = np.append(solver.solve(reacts[:size]), [0, 0])
        spent = solver.solve(self.begin[0, :size], True)
        gains, longer = (x[destinations] - x[sources] for x in (reacts, lasts))
        reacted = self.begin @ reacts
        time = self.begin @ lasts
        reacted[1:] += self.rates[1:] @ (spent[sources] * gains)
        time[1:] += self.rates[1:] @ (spent[sources] * longer + solver.solve(spent, True)[sources] * gains)
        return np.asarray(np.append(time[0], time[1:] - time[0] * reacted[1:] / reacted[0]) / reacted[0])

    def dimension(self, span: tuple[float, float], depth: int) -> int:
        """That of `projected`."""
        return (1 + _poles(span) * depth) * (
            1 + np.unique(self.destinations[self.destinations >= self.size]).size
        )

    def projected(self, span: tuple[float, float], depth: int) -> Linear:
        """For times within `span`, with `depth` vectors from each side at each pole."""
        size = self.size
        shortest, longest = span
        rates = sp.csc_array(
            (self.rates[0], (self.sources, self.destinations)), shape=(size, self.begin.shape[1])
        )
        totals = rates.sum(axis=1)
        exits = rates[:, size:].toarray()
        fastest = max(min(6 / shortest, 2 * totals.max()), 4 / longest)
        negated = sp.csc_array(sp.diags_array(totals + 1e-9 / longest) - rates[:, :size])
        diagonal = negated.indices == np.repeat(np.arange(size), np.diff(negated.indptr))
        factors = [
            linalg.splu(
                sp.csc_array((negated.data + pole * diagonal, negated.indices, negated.indptr)),
                "MMD_AT_PLUS_A",
                0.0,
                relax=1,
                panel_size=2,
                options={"SymmetricMode": True},
            )
            for pole in (0, *np.geomspace(2 / longest, fastest, _poles(span)))
        ]
        begin = self.begin[0, :size]
        root = np.sqrt(np.abs(factors[0].solve(begin + 1e-6 / size, "T")))
        vectors = [_krylov(factors, depth, begin, 1 / root, "T")]
        vectors += [
            _krylov(factors, depth, exits[:, end - size], root, "N")
            for end in np.unique(self.destinations)
            if end >= size
        ]
        basis = scipy.linalg.qr(np.vstack(vectors).T, mode="economic", check_finite=False)[0]
        left = basis * root[:, None]
        right = scipy.linalg.block_diag(basis / root[:, None], np.eye(exits.shape[1]))
        # As differences, so that a fast rate between two like states does not drown the slow ones.
        out = left[self.sources]
        gaps = right[self.destinations] - right[self.sources]
        flows = [(out[x != 0].T * x[x != 0]) @ gaps[x != 0] for x in self.rates]
        return Linear(np.array(flows), (self.begin @ right)[:, None], left.sum(axis=0))


def _poles(span: tuple[float, float]) -> int:
    return 1 + int(np.ceil(np.log(3 * span[1] / span[0]) / np.log(_POLE_RATIO)))


def _krylov(factors: list[linalg.SuperLU], depth: int, seed: Vector, scales: Vector, side: str) -> Matrix:
    """One step at the first pole and `depth` at each other. Times `scales`, the vectors are orthonormal."""
    at_zero, *others = (functools.partial(factor.solve, trans=side) for factor in factors)
    basis = KrylovBasis([at_zero(seed)], scales**2, 1 + depth * len(others))
    for step in others * depth:
        basis.extend(step)
    return np.asarray(basis.vectors * scales)
