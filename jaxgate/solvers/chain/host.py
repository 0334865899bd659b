"""The chain as a sparse matrix on the host, in float64. It compiles nothing, and has no derivatives."""

import functools

import numpy as np

from ...base.types import Matrix, Vector
from ...laws.transform import Curves, LogCurve
from ...markov.propagation import PATIENT
from ...markov.solution import Solution
from ...model.chain import can_ripple
from ...model.network import Network
from .base import ChainSolver

_CURVE_ERROR = 1e-6


class HostChain(ChainSolver):
    budget: float = PATIENT  # In nanoseconds. A curve has an infinite error at the times that need more.

    def description(self) -> str:
        return "sparse solves of the Markov chain of node and gate state"

    def curve_error(self) -> float:
        return _CURVE_ERROR

    def device(self) -> str:
        return "cpu"

    def whole_solution(self) -> Solution:
        """Return the solved chain of all walkers. The network keeps the last few."""
        process = self.process()
        layout = process.layout
        gate = process.gate
        assert isinstance(layout.network, Network)
        walk = layout.hopping(), layout.everywhere().rates(), layout.events
        inputs = walk, gate, self.problem.leg or 0
        return layout.network.topology.memo("chain", inputs, lambda: Solution(self.chain().sparse()))

    def moment(self, order: int) -> float:
        """Return E[T^order]. It is infinite if a walker can end in a way that does not count."""
        problem = self.problem
        solution = self.whole_solution()
        if problem.chosen is not None:
            if not problem.is_conditioned:
                return np.inf
            solution = solution.given(np.append(problem.chosen, 0))
        return np.inf if solution.can_lose else solution.partial_moment(order)

    def log_curves(self, curves: Curves, t: Vector) -> LogCurve:
        problem = self.problem
        solution = self.whole_solution()
        ripples = functools.partial(can_ripple, self.process())
        wanted = np.asarray(curves) == np.arange(3)[:, None]
        if problem.chosen is None:
            logs = solution.log_curves(t, self.budget, ripples, wanted)
        else:
            counted = np.append(problem.chosen, 0)
            logs = solution.log_curves_on(counted, problem.is_conditioned, t, self.budget, ripples, wanted)
        return LogCurve(*(each[curves, np.arange(t.size)] for each in logs))

    def shares(self, t: Vector) -> Matrix | None:
        """Return numbers in proportion to the density by (time, target), or None if that takes too long."""
        return self.whole_solution().shares(t, functools.partial(can_ripple, self.process()))
