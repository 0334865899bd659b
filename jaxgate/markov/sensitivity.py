"""The first derivatives of a large chain's curves in all its rates, from two small models.

Let y(s) be where the walkers are at the time s, and x(s) the probability, from each state, of a reaction
within a time s. A rate from i to j changes the distribution function at t by the integral over s of y_i(s)
(x_j - x_i)(t - s). Both are sums of a few exponentials, so the integral has a closed form.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool

from ..base.types import Matrix, Nodes, Vector
from .chain import SparseChain, leading_to
from .galerkin import ShiftedModel
from .modal import Exponentials, alike, poles_for, settle, shifted_for
from .solution import Solution
from .sparse import RateMatrix
from .threads import one_thread

_TOLERANCE = 1e-6
_CLOSE = 1e-3  # Two rates are close if they differ by less over the shortest time.


class Asked(NamedTuple):
    """The chain with all its transitions, even those at a rate of 0, and what is wanted of it."""

    sources: Nodes
    destinations: Nodes  # The exits are numbered after the states.
    rates: Vector
    initial: Vector  # By state, and then by exit.
    kinds: Nodes
    counted: Vector  # 1 for each exit that counts as a reaction.
    t: Vector  # Positive and finite.
    is_density: Bool[np.ndarray, " times"]  # If not, the distribution function is wanted.

    def chain(self) -> SparseChain:
        return SparseChain.listed((self.sources, self.destinations), self.rates, self.initial, self.kinds)


def _terms(modes: Exponentials, t: Vector, is_density: np.ndarray) -> np.ndarray:
    """Return each exponential at each time or, for a density, its slope."""
    return np.asarray(modes.at(t) * np.where(is_density, -modes.rates[:, None], 1))


class _Convolution:
    """The integrals of exp(-forward s) exp(-backward (t - s)), or for a density their slopes in t."""

    def __init__(self, forward: Exponentials, backward: Exponentials, t: Vector, is_density: np.ndarray):
        self.forward = forward
        self.backward = backward
        self._early = _terms(forward, t, is_density)
        self.late = _terms(backward, t, is_density)
        gaps = forward.rates[:, None] - backward.rates
        self._close = np.nonzero(abs(gaps) * t.min() < _CLOSE)
        gaps[self._close] = np.inf
        self._reciprocals = 1 / gaps
        pairs = np.sort_complex(
            np.column_stack([forward.rates[self._close[0]], backward.rates[self._close[1]]])
        )
        slow, fast = pairs.T[..., None]
        spread = np.where(fast == slow, 1e-30, (fast - slow) * t)
        integrals = -t * np.exp(-slow * t) * np.expm1(-spread) / spread
        self._of_close = np.where(is_density, np.exp(-fast * t) - slow * integrals, integrals)

    def of(self, couplings: Matrix) -> Vector:
        """Sum them at each time, given the `couplings` between the two sets of coordinates."""
        modal = self.forward.amplitudes.T @ couplings @ self.backward.amplitudes
        apart = modal * self._reciprocals
        total = apart.sum(axis=0) @ self.late - apart.sum(axis=1) @ self._early
        return np.asarray((total + modal[self._close] @ self._of_close).real)

    def transposed(self, weights: Vector) -> Matrix:
        modal = ((self.late @ weights)[None] - (self._early @ weights)[:, None]) * self._reciprocals + 0j
        modal[self._close] = self._of_close @ weights
        return np.asarray((self.forward.amplitudes @ modal @ self.backward.amplitudes.T).real)


class Sensitivity:
    """The models grow until they give the curves' known values, and a slope in a random direction settles."""

    def __init__(self, asked: Asked, values: Vector, scales: Vector):
        """`values` has each density or distribution function. Errors are measured against the `scales`."""
        self._asked = asked
        self._size = size = asked.kinds.size
        chain = asked.chain()
        self._reacts = chain.exits @ asked.counted
        can_react = leading_to(chain.rates, np.flatnonzero(self._reacts))
        self._can_lose = bool((chain.exits @ (1 - asked.counted)).any() or not can_react.all())

        shifted = shifted_for(chain, RateMatrix(chain.rates, asked.kinds), asked.t)
        self._forward = ShiftedModel(shifted, chain.begin, sp.csr_array(self._reacts[None]), True)
        # If every walker reacts, the survival gives x, and keeps its digits far into the tail.
        side = self._reacts if self._can_lose else np.ones(size)
        self._backward = ShiftedModel(shifted, side, sp.csr_array((0, size)), False)
        self._lasting = np.append(np.full(size, 0.0 if self._can_lose else 1.0), asked.counted)
        self._convolution = functools.lru_cache(16)(self._convolved)
        self.errors = self._settled(values, scales)

    def _settled(self, values: Vector, scales: Vector) -> Vector:
        """Grow the models, and return the relative error at each time."""
        t = self._asked.t
        probe = self._asked.rates * np.random.default_rng(0).choice([-1.0, 1.0], self._asked.rates.size)
        responses = list[Vector]()
        models = [self._forward, self._backward]

        poles = poles_for(self._forward.shifted, t[None])

        def errors() -> Vector:
            responses.extend(self._response(probe, x) for x in self._backward_vectors()[len(responses) :])
            couplings = self._couplings(responses)
            change = np.full(t.size, np.inf)
            for powers, some in alike(poles):
                forward, backward = (model.sizes(powers) for model in models)
                if forward is None or backward is None:
                    return change
                *earlier, slopes = (
                    self._convolution(early, late).of(couplings[:early, : late + 1])
                    for early, late in zip(forward, backward)
                )
                change[some] = (np.max(abs(np.array(earlier) - slopes), axis=0) / (scales + abs(slopes)))[
                    some
                ]
            # The smallest terms of a distribution function that is almost 1 are lost in its `values`.
            mismatch = np.maximum(abs(self._values() - values) - 1e-9 * values, 0) / scales
            return np.where(np.isnan(change + mismatch), np.inf, np.maximum(change, mismatch))

        with np.errstate(all="ignore"), one_thread():
            settle(models, poles, lambda: errors() / _TOLERANCE)
            self._whole = self._convolution(*(model.subspace.size for model in models))
            return errors()

    def _backward_vectors(self) -> list[Vector]:
        """Return the part of x that lasts, on the states and the exits, and then the others on the states."""
        subspace = self._backward.subspace
        return [self._lasting, *subspace.vectors(subspace.size)]

    def _differences(self, x: Vector) -> Vector:
        x = np.append(x, np.zeros(self._lasting.size - x.size))
        return np.asarray(x.take(self._asked.destinations) - x.take(self._asked.sources))

    def _response(self, changes: Vector, x: Vector) -> Vector:
        return np.asarray(np.bincount(self._asked.sources, changes * self._differences(x), self._size))

    def _couplings(self, responses: list[Vector]) -> Matrix:
        subspace = self._forward.subspace
        return np.column_stack([subspace.vectors(subspace.size) @ response for response in responses])

    def _convolved(self, forward_size: int, backward_size: int) -> _Convolution:
        rates, amplitudes = Exponentials.of(self._backward, backward_size)
        if self._can_lose:
            amplitudes = amplitudes / rates
        with_lasting = np.pad(-amplitudes, ((1, 0), (1, 0)))
        with_lasting[:, 0] = np.append(1, amplitudes.sum(axis=1) * self._can_lose)
        forward = Exponentials.of(self._forward, forward_size)
        backward = Exponentials(np.append(0, rates), with_lasting)
        return _Convolution(forward, backward, self._asked.t, self._asked.is_density)

    def _reacting(self) -> tuple[Exponentials, np.ndarray]:
        """Return the forward modes, and the amplitude of each in the density."""
        size = self._forward.subspace.size
        modes = Exponentials.of(self._forward, size)
        return modes, self._forward.small(size).readouts[0] @ modes.amplitudes

    def _values(self) -> Vector:
        asked = self._asked
        modes, amplitudes = self._reacting()
        at_once = asked.initial[self._size :] @ asked.counted
        so_far = at_once + amplitudes @ modes.until(asked.t)
        return np.asarray(np.where(asked.is_density, amplitudes @ modes.at(asked.t), so_far).real)

    def slopes_in_time(self) -> Vector:
        modes, amplitudes = self._reacting()
        return np.asarray((amplitudes @ _terms(modes, self._asked.t, self._asked.is_density)).real)

    def changes(self, of_rates: Vector, of_initial: Vector) -> Vector:
        """Return the change of the curve at each time, for these changes of the chain."""
        vectors = self._backward_vectors()
        with one_thread():
            couplings = self._couplings([self._response(of_rates, x) for x in vectors])
        at_start = np.array([of_initial[: x.size] @ x for x in vectors])
        whole = self._whole
        return np.asarray(whole.of(couplings) + (at_start @ whole.backward.amplitudes @ whole.late).real)

    def gradients(self, weights: Vector) -> tuple[Vector, Vector]:
        """The transpose of `changes`."""
        whole = self._whole
        subspace = self._forward.subspace
        at_start = (whole.backward.amplitudes @ whole.late @ weights).real
        in_rates = np.zeros(self._asked.rates.size)
        in_initial = np.zeros(self._asked.initial.size)
        for x, coordinates, share in zip(self._backward_vectors(), whole.transposed(weights).T, at_start):
            y = coordinates @ subspace.vectors(subspace.size)
            in_rates += y.take(self._asked.sources) * self._differences(x)
            in_initial[: x.size] += share * x
        return in_rates, in_initial


def final_gradients(asked: Asked, entered: Solution) -> tuple[Vector, Vector]:
    """Return the gradients of the probability of a reaction, in the rates and the initial distribution.

    `entered` is the chain of the states that a walker enters, with their numbers as names.
    """
    size = asked.kinds.size
    everywhere = Solution(asked.chain().without_closed_sets())
    fate = np.append(np.zeros(size), asked.counted)
    fate[everywhere.chain.names] = everywhere.fate(asked.counted)
    occupancy = np.zeros(size)
    occupancy[entered.chain.names] = entered.occupancy
    return occupancy[asked.sources] * (fate[asked.destinations] - fate[asked.sources]), fate
