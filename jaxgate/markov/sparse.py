"""Sparse solves of (A x)_i = absorption_i x_i + sum_j R_ij (x_i - x_j), by whichever method suits the chain.

This is the chooser of the linear algebra. Factorisation and iteration are quick, and check their results.
Where they cannot be trusted, elimination with no subtraction takes over, which is right at any stiffness.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from ..base.errors import SolverError, warn
from ..base.types import Nodes, Vector
from . import differences
from .circuit import Circuit, Halves, circuit_of
from .conjugate import Halved, Preconditioned, checked_sample
from .elimination import Factors, TooMuchFillIn, can_eliminate
from .factorised import Factorised
from .fronts import Sides, Values
from .stabilised import Stabilised
from .stages import InStages, stages_of
from .survey import EXACT_BALANCE, Survey
from .system import ROUNDING, Operator, System

Result = TypeVar("Result")
Method = Callable[[], System]

# The relative error of each entry of a solution. It leaves room for a mean to hold to 1e-9.
TOLERANCE = 1e-10
_MOST_EDGES = 6 * 10**7
# Elimination is as quick as anything up to this size, and where this share of all pairs are edges.
SMALL = 1500
_DENSE_SHARE = 0.05
# Past this many states, a few solves by iteration are quicker than a factorisation even in the plane.
_LARGEST_FLAT = 50_000
_MILD = 100.0  # A chain is mild if nearly all its rates between states of one kind lie within this factor.
# Iteration needs no preconditioner if a mild chain is no deeper than this, and has conductances within this
# factor. Nor does it if every state leaks within so many hops.
_DEEPEST_MILD = 400
_WIDEST_EVEN = 1e7
_MOST_HOPS_TO_LEAK = 300.0
_NEAR_BALANCE = 1e-9  # With no more drive than this, a projection may take the chain as symmetric.
# A derivative may lose this much, relative to the tolerance of the value.
_DERIVATIVE_LOSS = 100.0
# Up to this many hops, one correction of a solution gives its differences their digits.
_MOST_CORRECTED_HOPS = 1e19
_MOST_SIMULATED_HOPS = 1e9
_ADVICE = (
    "No other method takes so many hops. Use a coarser network, lower the barriers that matter least, or "
    "leave out the states that are never reached in practice."
)


def _some(values: np.ndarray) -> np.ndarray:
    """Return enough of the `values` for their quantiles, at an odd step, as kinds often alternate."""
    return values[:: values.size // 20_000 | 1]


class _Eliminated(System):
    def __init__(self, factors: Factors):
        self.factors = factors

    def solve(self, side: Sides, transposed: bool) -> Sides:
        return self.factors.solve(side, transposed)


class RateMatrix:
    """The rates between the states of a chain. All its solvers share what is known of them."""

    def __init__(self, rates: sp.csr_array, kinds: Nodes | None = None):
        """A driven chain may still be in balance within each of its `kinds`, such as the gate's states."""
        if rates.nnz > _MOST_EDGES:
            raise SolverError(f"The exact solver takes at most {_MOST_EDGES:,} transitions. Use simulate.")
        self.rates = rates
        self._kinds = kinds
        self._survey = Survey(rates)

    def solver(self, absorption: Values, tolerance: float = TOLERANCE, is_reused: bool = False) -> "Solver":
        """A solver that `is_reused` for dozens of solves may take longer to set up."""
        return Solver(self, absorption, tolerance, is_reused)

    @functools.cached_property
    def circuit(self) -> Circuit | None:
        return circuit_of(self._survey, self._kinds)

    def equilibrium(self) -> Vector | None:
        """Return weights that balance the flow along every edge, if there are any."""
        circuit = self.circuit
        return None if circuit is None or circuit.drive > _NEAR_BALANCE else circuit.weights

    @property
    def may_iterate(self) -> bool:
        """Whether a solver that is reused will probably be quick to set up, beside the time of a solve."""
        return not self.is_small and not self._suits_factors and (self.circuit is not None or self.is_mild)

    @property
    def _suits_factors(self) -> bool:
        return self._survey.has_light_fill_in and self._survey.is_flat

    @property
    def depth(self) -> int:
        return self._survey.depth

    @property
    def is_solid(self) -> bool:
        """Whether it is a mesh in three dimensions."""
        return self._survey.is_mesh and not self._survey.has_light_fill_in

    @property
    def is_small(self) -> bool:
        """Whether elimination is as quick as anything: it has few states, hardly any edges, or very many."""
        size = self._survey.size
        return size <= SMALL or not size <= self.rates.nnz <= _DENSE_SHARE * size**2

    @functools.cached_property
    def is_mild(self) -> bool:
        sizes = np.abs(_some(self.rates.data))
        if self._kinds is not None:
            sizes = sizes[self._kinds[_some(self._survey.sources)] == self._kinds[_some(self.rates.indices)]]
        return bool(sizes.size == 0 or np.quantile(sizes, 0.99) < _MILD * np.quantile(sizes, 0.05))

    def methods(
        self, absorption: Values, tolerance: float, is_reused: bool, elimination: Method | None
    ) -> Iterator[Method]:
        """Yield the methods to try, from the quickest on. With no `elimination`, that one is left out."""
        quick = [] if self.is_small else list(self._quick_methods(absorption, tolerance, is_reused))
        yield from quick
        if elimination is not None:
            yield elimination
            if not quick and not self.is_small:
                yield lambda: Stabilised(Operator(self.rates, absorption), None).checked()

    def _quick_methods(self, absorption: Values, tolerance: float, is_reused: bool) -> Iterator[Method]:
        survey = self._survey
        operator = Operator(self.rates, absorption)
        is_real = not (np.iscomplexobj(absorption) or np.iscomplexobj(self.rates.data))
        if is_real and self._suits_factors:
            is_factorised = is_reused or survey.size <= _LARGEST_FLAT or self.circuit is None
        else:
            is_factorised = not is_real and survey.has_light_fill_in
        if is_factorised:
            yield lambda: Factorised(operator).checked()
        elif not self.is_one_stage:
            yield lambda: self._in_stages(absorption, tolerance)
        elif self.circuit is None:
            # On a stiff mesh this would fail, and elimination is quick.
            if self.is_mild or not survey.is_mesh:
                yield lambda: Stabilised(operator, None).checked()
        elif is_real and self.circuit.drive <= max(EXACT_BALANCE, 10 * tolerance):
            yield from self._symmetric_methods(self.circuit, absorption, tolerance)
        else:
            yield lambda: Stabilised(operator, self.circuit)

    def _symmetric_methods(self, circuit: Circuit, absorption: Values, tolerance: float) -> Iterator[Method]:
        leaks = circuit.leaks(absorption)
        survey = self._survey
        conductances = _some(circuit.wires.conductances)
        is_even = conductances.max() < _WIDEST_EVEN * np.quantile(conductances, 0.01)
        is_leaky = np.all(circuit.totals <= _MOST_HOPS_TO_LEAK * leaks)
        if is_leaky or (self.is_mild and is_even and survey.depth <= _DEEPEST_MILD):
            yield lambda: Halved(circuit, leaks, tolerance, self._halves, survey.depth)
        yield lambda: Preconditioned(circuit, leaks, tolerance)

    @functools.cached_property
    def _halves(self) -> Halves:
        assert self.circuit is not None
        return self.circuit.halves(self._survey.apart)

    @property
    def is_one_stage(self) -> bool:
        return len(self._stages) <= 1

    @functools.cached_property
    def _stages(self) -> list[Nodes]:
        return stages_of(self.rates) if self._survey.rates_back is None else []

    def _in_stages(self, absorption: Values, tolerance: float) -> System:
        onward = []
        systems = list[System]()
        for states in self._stages:
            rows = self.rates[states]
            is_outside = np.ones(absorption.size)
            is_outside[states] = 0
            onward.append(sp.csr_array(rows @ sp.diags_array(is_outside)))
            inner = RateMatrix(rows[:, states], None if self._kinds is None else self._kinds[states])
            leaving = absorption[states] + onward[-1].sum(axis=1)
            systems.append(Solver(inner, leaving, tolerance, is_stage=True))
        return InStages(self._stages, onward, systems)


class Solver(System):
    """Keeps to one method for as long as that can be trusted, and then takes the next."""

    def __init__(
        self,
        matrix: RateMatrix,
        absorption: Values,
        tolerance: float,
        is_reused: bool = False,
        is_stage: bool = False,
    ):
        """A large stage of a chain is not eliminated, since to eliminate the whole chain costs no more."""
        self._matrix = matrix
        self._operator = Operator(matrix.rates, absorption)
        self._tolerance = tolerance
        self._is_reused = is_reused
        self._is_stage = is_stage
        self._lock = threading.Lock()
        self._system: System | None = None
        self._kept_factors: Factors | None = None
        self._failures = list[str]()

    def _methods(self) -> Iterator[Method]:
        matrix = self._matrix
        may_eliminate = matrix.is_small or not self._is_stage
        elimination = (lambda: _Eliminated(self._factors)) if may_eliminate else None
        return matrix.methods(self._operator.absorption, self._tolerance, self._is_reused, elimination)

    def _attempt(self, work: Callable[[System], Result]) -> Result:
        with self._lock:
            # The method at hand serves nearly every call, and to list the methods again takes time.
            if self._system is not None:
                with self._noting_failure():
                    return work(self._system)
            for rank, method in enumerate(self._methods()):
                if rank < len(self._failures):
                    continue
                with self._noting_failure():
                    self._system = method()
                    return work(self._system)
        raise self._refusal()

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except SolverError as error:
            if isinstance(self._system, _Eliminated):
                raise
            self._system = None
            self._failures.append(str(error))

    def _refusal(self) -> SolverError:
        reasons = list(dict.fromkeys(self._failures))
        # On a mild chain, this is about the number of hops to the end.
        hops = np.abs(self._operator.diagonal).sum() / max(np.abs(self._operator.absorption).sum(), 1e-290)
        if self._matrix.is_mild and hops > _MOST_SIMULATED_HOPS and "hops" not in "".join(reasons):
            reasons.insert(0, f"a walker takes about {hops:.0e} hops")
        if self._matrix.circuit is None and self._matrix.is_one_stage:
            reasons.insert(0, "it is far from detailed balance")
        if self._is_stage:
            return SolverError("; ".join(reasons))
        is_stiff = not self._matrix.is_mild or "hops" in "".join(reasons)
        return TooMuchFillIn(
            f"The exact solver cannot take this chain of {self._operator.absorption.size:,} states: "
            f"{'; '.join(reasons)}. {_ADVICE if is_stiff else 'Use simulate.'}"
        )

    @property
    def _factors(self) -> Factors:
        # In Python 3.11 a `cached_property` would let only one solver at a time do this.
        self._kept_factors = self._kept_factors or Factors(self._operator.rates, self._operator.absorption)
        return self._kept_factors

    def solve(self, sides: Sides, transposed: bool = False) -> Sides:
        if self._matrix.is_small:
            return self._attempt(lambda system: system.solve(sides, transposed))
        if sides.ndim == 2:
            return np.stack([self.solve(side, transposed) for side in sides.T], axis=1)
        side = sides.astype(np.result_type(sides, self._operator.absorption, self._operator.rates.dtype))
        if not side.any():
            return side
        # This side asks for the probability that a walker is ever absorbed.
        if not transposed and np.array_equal(side, self._operator.absorption):
            return np.ones_like(side)
        return self._attempt(lambda system: system.solve(side, transposed))

    @property
    def least_share(self) -> float:  # type: ignore[override]
        return 0.0 if self._system is None else self._system.least_share

    def solve_for(self, readout: Vector, side: Vector, transposed: bool = False) -> Vector:
        """Solve for a positive side, so that `readout @ x` keeps its digits however small it is."""
        x = self.solve(side, transposed)
        if not readout @ x < self.least_share * x.max(initial=0) * readout.sum():
            return x
        try:
            eliminated = _Eliminated(self._factors)
        except TooMuchFillIn:
            warn(
                f"This outcome is rarer than about {self.least_share:.0e}, on a network too large to "
                "eliminate. Its probability, and what is known given it, may have no correct digit."
            )
            return x
        with self._lock:
            self._system = eliminated
        return self.solve(side, transposed)

    def nearly(self, side: Values, transposed: bool, error: float) -> tuple[Values, Values]:
        if not side.any():
            return side, side
        return self._attempt(lambda system: system.nearly(side, transposed, error))

    def shifted(self, extra: Vector | float) -> System | None:
        return self._attempt(lambda system: system.shifted(extra))

    def solve_with_differences(
        self, side: Values, sources: Nodes, destinations: Nodes
    ) -> tuple[Sides, Sides]:
        """Return the solution x, and x[destinations] - x[sources] to the precision that a derivative needs.

        A derivative multiplies each difference by a flux, which may be as large as the number of hops.
        """
        x = self.solve(side)
        plain = x[destinations] - x[sources]
        if not plain.any() and np.array_equal(side, self._operator.absorption * x):
            return x, plain
        needed = _DERIVATIVE_LOSS * self._tolerance / (ROUNDING * self._hops)
        if needed >= 1:
            return x, plain
        is_cheap = self._matrix.is_small or self._hops > _MOST_CORRECTED_HOPS
        if is_cheap and self._can_eliminate(ROUNDING**3 * self._hops**2):
            return differences.solve_with_differences(self._factors, self._hops, side, sources, destinations)
        correction, _ = self.nearly(side - self._operator.apply(x), False, needed)
        return x, plain + (correction[destinations] - correction[sources])

    def solve_transposed_with_flows(
        self, side: Values, flows: Sides, sources: Nodes, destinations: Nodes
    ) -> Sides:
        """The transpose of `solve_with_differences`."""
        if not flows.any():
            return self.solve(side.astype(np.result_type(side, flows)), transposed=True)
        loss = ROUNDING * self._hops
        if loss > _DERIVATIVE_LOSS * self._tolerance and self._can_eliminate(loss):
            return differences.solve_transposed_with_flows(
                self._factors, self._hops, side, flows, sources, destinations
            )
        side = side.astype(np.result_type(side, flows))
        np.add.at(side, destinations, flows)
        np.subtract.at(side, sources, flows)
        return self.solve(side, transposed=True)

    @functools.cached_property
    def _hops(self) -> float:
        """About the largest mean number of hops to the end."""
        return max(1.0, float(np.abs(self.nearly(np.abs(self._operator.diagonal), False, 0.03)[0]).max()))

    def _can_eliminate(self, loss: float) -> bool:
        """If it cannot, warn that derivatives have this relative `loss`."""
        try:
            return self._factors is not None
        except TooMuchFillIn:
            warn(
                f"A walker takes about {self._hops:.0e} hops, on a network too large to eliminate, so "
                f"derivatives hold only to about {loss:.0e} of the value."
            )
            return False


def can_solve(rates: sp.csr_array, absorption: Vector, states: int) -> bool:
    """Return whether a solver will probably take this chain with so many gate states on each of its own."""
    if can_eliminate(rates, states):
        return True
    circuit = RateMatrix(rates).circuit if states * rates.nnz < _MOST_EDGES else None
    with contextlib.suppress(SolverError):
        return circuit is not None and checked_sample(circuit, circuit.leaks(absorption)) is not None
    return False


def solver_for(rates: sp.csr_array, absorption: Values) -> Solver:
    return RateMatrix(rates).solver(absorption)
