"""Conjugate gradients on the circuit of a chain in detailed balance."""

import abc
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..base.errors import SolverError
from ..base.progress import advance
from ..base.types import Vector
from .circuit import Circuit, Halves
from .fronts import Values
from .sampled_elimination import SampledElimination
from .system import ROUNDING, System, by_parts
from .threads import one_thread

Linear = Callable[[Vector], Vector]
Measure = Callable[[Vector, Vector], float]  # The size of an error, relative to a solution.

NO_CONVERGENCE = "iteration does not converge on it"
# Iteration errs by about the square of the rounding times the hops, and its residual does not show that.
MOST_HOPS = 1e20
_MOST_PLAIN_HOPS = 1e10
# Each entry of a positive solution keeps its own digits, down to this share of the largest.
_SMALLEST_SHARE = 1e-60
_LEAST_CHECKED = 1e-10  # The rounding of a stiff chain may keep the check from showing less.
_SAMPLING_ERROR = 3.0  # A sampled elimination may underrate an error by about this factor.
_MOST_STEPS = 600
_STEPS_A_HOP = 6  # A mild chain needs fewer steps than this for each hop across it.
_MOST_ROUNDS = 4


class _Step(NamedTuple):
    """Later steps overwrite its arrays."""

    x: Vector
    residual: Vector
    correction: Vector  # The preconditioned residual.
    error: float  # In the norm of the energy, relative to the solution.


def _steps(apply: Linear, precondition: Linear, side: Vector, most: int) -> Iterator[_Step]:
    x = np.zeros_like(side)
    residual = side.copy()
    direction = precondition(residual).copy()
    remaining = residual @ direction
    energy = 0.0
    for _ in range(most):
        if remaining == 0:
            yield _Step(x, residual, residual, 0.0)
        image = apply(direction)
        length = remaining / (direction @ image)
        energy += length * remaining
        x += length * direction
        image *= length
        residual -= image
        correction = precondition(residual)
        before = remaining
        remaining = residual @ correction
        if not (np.isfinite(remaining) and energy > 0):
            break
        yield _Step(x, residual, correction, np.sqrt(max(length * remaining, 0) / energy))
        direction *= remaining / before
        direction += correction
    raise SolverError(NO_CONVERGENCE)


def checked_sample(circuit: Circuit, leaks: Vector) -> SampledElimination:
    """Return the preconditioner, unless the chain is too stiff for any iteration."""
    sampled = SampledElimination(circuit.wires, leaks)
    hops = sampled(circuit.totals + leaks).max()
    if not hops < MOST_HOPS:
        raise SolverError(f"a walker takes about {hops:.0e} hops, and iteration loses its digits past 1e20")
    return sampled


class _ConjugateGradients(System):
    least_share = _SMALLEST_SHARE

    def __init__(self, circuit: Circuit, leaks: Vector, tolerance: float):
        self._circuit = circuit
        self._leaks = leaks
        self._tolerance = tolerance

    @abc.abstractmethod
    def _solved(self, currents: Vector, relative: Measure) -> Vector: ...

    @abc.abstractmethod
    def _roughly(self, currents: Vector, error: float) -> tuple[Vector, Vector]:
        """As `nearly`, for the circuit's equations."""

    def solve(self, side: Values, transposed: bool) -> Values:
        if np.iscomplexobj(side):
            return by_parts(lambda part: self.solve(part, transposed), side)
        if not side.any():
            return side
        currents, unit = self._currents(side, transposed)
        weights = self._circuit.weights if transposed else 1.0
        has_one_sign = currents.min() >= 0 or currents.max() <= 0

        def relative(error: Vector, x: Vector) -> float:
            if not has_one_sign:
                return float(np.abs(error * weights).max() / np.abs(x * weights).max())
            sizes = np.abs(x)
            return float(np.max(np.abs(error) / np.maximum(sizes, _SMALLEST_SHARE * sizes.max())))

        with one_thread():
            return np.asarray(self._solved(currents, relative) * weights * unit)

    def nearly(self, side: Values, transposed: bool, error: float) -> tuple[Values, Values]:
        if np.iscomplexobj(side):
            return super().nearly(side, transposed, error)
        currents, unit = self._currents(side, transposed)
        with one_thread():
            x, met = (unit * part for part in self._roughly(currents, error))
        weights = self._circuit.weights
        return (x * weights, met) if transposed else (x, met / weights)

    def _currents(self, side: Vector, transposed: bool) -> tuple[Vector, float]:
        """Return the side of the circuit's equations, in a unit in which no square overflows."""
        currents = side if transposed else side * self._circuit.weights
        unit = float(np.abs(currents).max())
        return currents / unit, unit

    def _apply(self, x: Vector) -> Vector:
        outflow = self._circuit.outflow(x)
        outflow += self._leaks * x
        return outflow

    def _until(self, steps: Iterator[_Step], excess: Callable[[_Step], float], first_look: float) -> _Step:
        """Take steps until the error is at most 1 by its `excess`, which is dear to find.

        It falls about as the error in the energy does, which tells when to look.
        """
        digits = int(-np.log10(self._tolerance))
        next_look = first_look
        for step in steps:
            advance("Iterating", min(digits, int(-np.log10(np.clip(step.error, 1e-99, 1)))), digits)
            if step.error <= 3 * next_look:
                ratio = excess(step)
                if ratio <= 1:
                    break
                next_look = step.error / min(3 * ratio, 1e4)
        return step


class Preconditioned(_ConjugateGradients):
    """With a sampled elimination it takes about 40 steps, whatever the size and the stiffness."""

    def __init__(
        self, circuit: Circuit, leaks: Vector, tolerance: float, sampled: SampledElimination | None = None
    ):
        super().__init__(circuit, leaks, tolerance)
        self._sampled = sampled or checked_sample(circuit, leaks)

    def shifted(self, extra: Vector | float) -> System:
        leaks = self._leaks + self._circuit.weights * extra
        return Preconditioned(self._circuit, leaks, self._tolerance, self._sampled)

    def _steps(self, currents: Vector) -> Iterator[_Step]:
        return _steps(self._apply, self._sampled, currents, _MOST_STEPS)

    def _roughly(self, currents: Vector, error: float) -> tuple[Vector, Vector]:
        found = next(step for step in self._steps(currents) if step.error <= error)
        return found.x, currents - found.residual

    def _solved(self, currents: Vector, relative: Measure) -> Vector:
        """The result is checked by a residual that is found anew."""
        x = np.zeros_like(currents)
        residual = currents

        def excess(step: _Step) -> float:
            return _SAMPLING_ERROR * relative(step.correction, x + step.x) / self._tolerance

        for rank in range(_MOST_ROUNDS):
            x += self._until(self._steps(residual), excess, 1.0 if rank else self._tolerance).x
            residual = currents - self._apply(x)
            if relative(self._sampled(residual), x) <= max(self._tolerance, _LEAST_CHECKED):
                return x
        raise SolverError("its solution does not settle")


def _scaled(matrix: sp.csr_array, by_row: Vector, by_column: Vector) -> sp.csr_array:
    values = matrix.data * np.repeat(by_row, np.diff(matrix.indptr)) * by_column.take(matrix.indices)
    return sp.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


class Halved(_ConjugateGradients):
    """For a mild chain, on which to sample an elimination takes longer than the steps that it would save.

    Some states, no two of them neighbours, are eliminated on the fly. On a lattice that halves the steps.
    They take no differences first, so on a chain of many hops a second round corrects their rounding.
    """

    def __init__(self, circuit: Circuit, leaks: Vector, tolerance: float, halves: Halves, depth: int):
        """`depth` is about the most hops between two states."""
        super().__init__(circuit, leaks, tolerance)
        self._halves = halves
        self._depth = depth
        self._diagonal = circuit.totals + leaks
        self._scales = 1 / np.sqrt(self._diagonal)
        self._gone = halves.gone
        self._kept = halves.kept
        gone = self._scales[halves.gone]
        kept = self._scales[halves.kept]
        self._across = _scaled(halves.across, gone, kept)
        self._back = self._across.T
        self._among = _scaled(halves.among, kept, kept)

    def shifted(self, extra: Vector | float) -> System:
        leaks = self._leaks + self._circuit.weights * extra
        return Halved(self._circuit, leaks, self._tolerance, self._halves, self._depth)

    def _reduced(self, x: Vector) -> Vector:
        image = self._back @ (self._across @ x)
        if self._among.nnz:
            image += self._among @ x
        return np.asarray(np.subtract(x, image, out=image))

    def _steps(self, currents: Vector) -> Iterator[_Step]:
        scaled = self._scales * currents
        side = scaled[self._kept] + self._back @ scaled[self._gone]
        return _steps(self._reduced, lambda residual: residual, side, 100 + _STEPS_A_HOP * self._depth)

    def _on_all_states(self, step: _Step, currents: Vector) -> tuple[Vector, Vector]:
        """Return the solution and its residual."""
        x, residual = np.zeros((2, currents.size))
        x[self._kept] = step.x
        x[self._gone] = (self._scales * currents)[self._gone] + self._across @ step.x
        residual[self._kept] = step.residual
        return x * self._scales, residual / self._scales

    def _roughly(self, currents: Vector, error: float) -> tuple[Vector, Vector]:
        # Without a preconditioner, one step gains only a small part of what is left.
        found = next(step for step in self._steps(currents) if step.error <= error / 10)
        x = self._on_all_states(found, currents)[0]
        return x, self._apply(x)

    @functools.cached_property
    def _most_hops(self) -> float:
        """A bound on the mean hops. If A x is at least half the diagonal, then 2 x is one."""
        for step in itertools.islice(self._steps(self._diagonal), 0, None, 4):
            x, residual = self._on_all_states(step, self._diagonal)
            if np.all(residual < self._diagonal / 2):
                break
        return float(2 * x.max())

    def _solved(self, currents: Vector, relative: Measure) -> Vector:
        """The error is at most the hops times the residual over the diagonal."""
        x = np.zeros_like(currents)
        residual = currents
        hops = 0.0

        def excess(step: _Step) -> float:
            nonlocal hops
            change, left = self._on_all_states(step, residual)
            # If no entry of the side is small, the solution itself bounds the hops.
            hops = 2 * np.max((x + change) * self._diagonal / currents) if currents.min() > 0 else np.inf
            if not 0 < hops < _MOST_PLAIN_HOPS:
                hops = self._most_hops
            if not hops < _MOST_PLAIN_HOPS:
                raise SolverError("it mixes slowly")
            return hops * relative(left / self._diagonal, x + change) / self._tolerance

        for rank in range(_MOST_ROUNDS):
            step = self._until(self._steps(residual), excess, 1.0 if rank else self._tolerance)
            change = self._on_all_states(step, residual)[0]
            x += change
            if ROUNDING * hops * relative(change, x) <= self._tolerance:
                return x
            residual = currents - self._apply(x)
        raise SolverError("its solution does not settle")
