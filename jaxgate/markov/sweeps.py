"""The mean time of a large chain for many gates of two states, at the cost of a few solves."""

import abc
import functools
import threading

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool

from ..base.progress import advance
from ..base.types import Matrix, Nodes, Vector
from .chain import SparseChain
from .galerkin import ROUGH, Rounds, Shifted, ShiftedModel, Subspace, pole_ratio
from .sparse import RateMatrix, Solver
from .threads import one_thread, two_at_a_time

Chosen = Bool[np.ndarray, " points"]

# A small model is trusted once it differs by no more from two smaller ones, which are far less accurate.
_SETTLED = 1e-9
_MOST_SOLVED = 4  # So many rates are solved one by one, before a small model is made.
WIDEST_MODEL = 1e8  # Past this ratio of rates, the rounding of one model would show.
_MOST_IDLE_ROUNDS = 6
_POINTS_AT_ONCE = 400


class _Sweep(abc.ABC):
    """A small model, with the points at which it is wanted."""

    poles: Nodes  # The one that serves each point.
    subspace: Subspace

    @abc.abstractmethod
    def sizes(self, pole: int) -> tuple[int, int, int] | None:
        """Return the sizes of two earlier models and of its own, or None if it is too new to compare."""

    @abc.abstractmethod
    def results(self, chosen: Nodes, size: int) -> Matrix:
        """Return the results by (point, readout), from the first vectors alone."""

    @abc.abstractmethod
    def grow(self, chosen: Chosen) -> None: ...

    def settled(self, readouts: int) -> Matrix:
        """Grow the model until its results settle, and return them. They are NaN where they do not."""
        found = np.full((self.poles.size, readouts), np.nan)
        # Each round solves the small model at every open point, so a few of them do the growing.
        is_scout = np.arange(self.poles.size) % (1 + self.poles.size // _POINTS_AT_ONCE) == 0
        with one_thread():
            for chosen in (is_scout, ~is_scout):
                self._settle(chosen, found)
        return found

    def _settle(self, is_open: Chosen, found: Matrix) -> None:
        idle_rounds = 0
        while True:
            for pole in np.unique(self.poles[is_open]).tolist():
                points = np.flatnonzero(is_open & (self.poles == pole))
                for some in np.array_split(points, 1 + points.size // _POINTS_AT_ONCE):
                    found[some] = self._if_settled(some, self.sizes(pole))
            is_open = is_open & np.isnan(found[:, 0])
            if not is_open.any() or self.subspace.is_full or idle_rounds > _MOST_IDLE_ROUNDS:
                return
            size = self.subspace.size
            self.grow(is_open)
            idle_rounds += size == self.subspace.size

    def _if_settled(self, chosen: Nodes, sizes: tuple[int, int, int] | None) -> Matrix | float:
        if sizes is None:
            return np.nan
        *earlier, results = (self.results(chosen, size) for size in sizes)
        is_near = np.abs(np.array(earlier) - results) <= _SETTLED * np.abs(results)
        return np.where(is_near.all(axis=(0, 2))[:, None], results, np.nan)


class _OverShifts(_Sweep):
    def __init__(self, model: ShiftedModel, rates: Vector):
        self._model = model
        self._rates = rates
        self.poles = model.shifted.nearest(rates)
        self.subspace = model.subspace

    def sizes(self, pole: int) -> tuple[int, int, int] | None:
        return self._model.sizes({pole})

    def results(self, chosen: Nodes, size: int) -> Matrix:
        small = self._model.small(size)
        return np.asarray(small.solved(self._rates[chosen]) @ small.readouts.T)

    def grow(self, chosen: Chosen) -> None:
        self._model.grow(set(self.poles[chosen].tolist()), is_for_curves=False)


def _serves(model: ShiftedModel, rates: Vector) -> Chosen:
    shifted = model.shifted
    return np.asarray(abs(np.log(rates / shifted.anchor)) <= np.log(WIDEST_MODEL * shifted.ratio) / 2)


class UngatedChain:
    """The first passage of an absorbing chain, from each of a few distributions. It keeps what it solves."""

    def __init__(self, rates: sp.csr_array, absorption: Vector, beginnings: Matrix):
        self._matrix = RateMatrix(rates)
        self._absorption = absorption
        self._beginnings = beginnings
        self._solved = dict[float, Vector]()
        self._model: ShiftedModel | None = None
        self._lock = threading.Lock()

    def lifetimes(self, rates: Vector) -> Matrix:
        """Return, by (rate, beginning), the mean time until absorption or an interruption at that rate.

        That is (1 - F(s)) / s for the transform F of the passage, and its mean at s = 0.
        """
        distinct, places = np.unique(rates, return_inverse=True)
        found = np.full((distinct.size, len(self._beginnings)), np.nan)
        with self._lock:
            is_new = ~np.isin(distinct, list(self._solved))
            if len(self._solved) + is_new.sum() > _MOST_SOLVED:
                is_modelled = is_new & (distinct > 0)
                found[is_modelled] = self._modelled(distinct[is_modelled])
            left = np.flatnonzero(np.isnan(found[:, 0]))
            self._solve(distinct[left[is_new[left]]].tolist())
            for place in left:
                found[place] = self._solved[distinct[place]]
        return np.asarray(found[places])

    def transform(self, rate: float) -> Vector:
        """Return F(s) by beginning, with its own digits however small it is."""
        return self._at(rate, self._absorption)

    def _at(self, rate: float, side: Vector) -> Vector:
        return np.asarray(self._beginnings @ self._matrix.solver(self._absorption + rate).solve(side))

    def _solve(self, rates: list[float]) -> None:
        ones = np.ones(self._absorption.size)
        solves = [functools.partial(self._at, rate, ones) for rate in rates]
        self._solved.update(zip(rates, two_at_a_time(solves)))

    def _modelled(self, rates: Vector) -> Matrix:
        """Return the lifetimes at rising `rates`, or NaN where no small model settles."""
        if not rates.size:
            return np.zeros((0, len(self._beginnings)))
        # A model that Ctrl-C leaves half grown must not be kept.
        model, self._model = self._model, None
        if model is None or model.subspace.is_full or not _serves(model, rates[0]):
            model = self._new_model(rates[0], rates[rates < WIDEST_MODEL * rates[0]][-1])
        near = _serves(model, rates)
        found = _OverShifts(model, rates[near]).settled(len(self._beginnings))
        self._model = model
        return np.vstack([found, self._modelled(rates[~near])])

    def _new_model(self, slowest: float, fastest: float) -> ShiftedModel:
        """Its poles lie evenly about the middle of these rates, where its rounding is least."""
        ratio = pole_ratio(self._matrix)
        poles = int(np.log(fastest / slowest) / np.log(ratio) * 0.999) + 1
        anchor = np.sqrt(slowest) * np.sqrt(fastest * (1.0 if poles % 2 else ratio))
        shifted = Shifted(self._matrix, self._absorption, anchor, self._beginnings.sum(axis=0))
        ones = np.ones(self._absorption.size)
        return ShiftedModel(shifted, ones, sp.csr_array(self._beginnings), False, self._beginnings[0])


class OverGates(_Sweep):
    """The means of a chain on (node, gate state) for many rates of closing and opening, with any targets.

    Each equation is multiplied by the weight of its gate state, beta or alpha. Then the family has three
    terms: the hops in each state of the gate, and the flips.
    """

    def __init__(self, chain: SparseChain, beginnings: Matrix, alpha: Vector, beta: Vector):
        """The `chain` has both rates at 1. Each of its `names` is twice the node, plus 1 if closed."""
        assert chain.names is not None
        nodes, self._is_closed = np.divmod(chain.names, 2)
        edges = chain.rates.tocoo()
        is_flip = nodes[edges.row] == nodes[edges.col]
        self._hops, self._flips = (
            sp.csr_array((edges.data[some], (edges.row[some], edges.col[some])), shape=edges.shape)
            for some in (~is_flip, is_flip)
        )
        # A closed gate on a target opens into a reaction, and not into a state.
        opens_to_react = self._is_closed * (np.diff(self._flips.indptr) == 0)
        self._by_hops = chain.absorption * (1 - self._is_closed)
        self._by_flips = opens_to_react * 1.0
        self._gates = np.column_stack([alpha, beta])

        slowest = self._gates[np.argmin(alpha + beta)]
        self._solvers = dict[int, tuple[Vector, Solver]]()
        self._rounds = Rounds()
        matrix = self._matrix(slowest)
        offsets = np.log(self._gates / self._gates.min(axis=0)) / np.log(pole_ratio(matrix))
        self.poles = np.unique(offsets.astype(int), axis=0, return_inverse=True)[1]
        weights = Shifted(matrix, self._absorption(slowest), 0.0, beginnings.sum(axis=0)).weights
        weights = np.bincount(nodes, weights)[nodes]
        scales = weights * np.array([1 - self._is_closed, self._is_closed])
        loads = sp.csr_array(np.vstack([scales, beginnings]))
        self.subspace = Subspace(scales, lambda x: weights * self._flipped(x), _factors(slowest), loads)

    def _leaving(self, gate: Vector) -> Vector:
        """Return the rate at which each state's gate flips."""
        return np.asarray(gate[self._is_closed])

    def _matrix(self, gate: Vector) -> RateMatrix:
        rates = self._hops + sp.diags_array(self._leaving(gate)) @ self._flips
        return RateMatrix(sp.csr_array(rates), self._is_closed)

    def _absorption(self, gate: Vector) -> Vector:
        return np.asarray(self._by_hops + gate[1] * self._by_flips)

    def _flipped(self, x: Vector) -> Vector:
        """Apply the part of the operator that comes from flips at a rate of 1."""
        return np.asarray(x - self._flips @ x)

    def _coordinates(self, gates: Matrix, size: int) -> Matrix:
        factors = _factors(gates.T).T
        loads = factors[:, :2] @ self.subspace.products(size)[:2]
        return np.linalg.solve(np.tensordot(factors, self.subspace.forms(size), 1), loads[..., None])[..., 0]

    def sizes(self, pole: int) -> tuple[int, int, int] | None:
        earlier = self._rounds.earlier({pole}, self.subspace.size)
        return None if earlier is None else (*earlier, self.subspace.size)

    def results(self, chosen: Nodes, size: int) -> Matrix:
        return np.asarray(self._coordinates(self._gates[chosen], size) @ self.subspace.products(size)[2:].T)

    def grow(self, chosen: Chosen) -> None:
        size = self.subspace.size
        advance("Reducing", size, max(2 * size, 40))
        aims = {cell: self._rounds.begin(cell, size) for cell in np.unique(self.poles[chosen]).tolist()}
        for found in two_at_a_time(
            [functools.partial(self._correction, *aim, chosen) for aim in aims.items()]
        ):
            self.subspace.add(*found)

    def _correction(self, cell: int, aim: float, chosen: Chosen) -> tuple[Vector, Vector]:
        in_cell = self.poles == cell
        if cell not in self._solvers:
            pole = np.exp(np.log(self._gates[in_cell]).mean(axis=0))
            self._solvers[cell] = pole, self._matrix(pole).solver(self._absorption(pole), is_reused=True)
        pole, solver = self._solvers[cell]
        candidates = self._gates[in_cell & chosen]
        gate = candidates[int((aim + 1) / 2 * len(candidates))]
        vector, image = self.subspace.combined(self._coordinates(gate[None], self.subspace.size)[0])
        residual = 1 - image - self._leaving(gate) * self._flipped(vector)
        vector, met = solver.nearly(residual, False, ROUGH)
        return vector, met - self._leaving(pole) * self._flipped(vector)


def _factors(gates: np.ndarray) -> np.ndarray:
    """Return those of the three terms, from alpha and beta along the first axis."""
    alpha, beta = gates
    return np.asarray(np.array([beta, alpha, alpha * beta]) / (alpha + beta))
