"""The mean for gates of two states on a large network, on the host and in float64. It compiles nothing."""

from typing import ClassVar, NamedTuple

import numpy as np

from ...base.types import Parameter, Vector
from ...markov.chain import without_diagonal
from ...markov.sweeps import WIDEST_MODEL, OverGates, UngatedChain
from ...model.chain import chain_of, why_no_chain
from ...model.network import Network
from ...model.process import Process
from ..base import Solver
from ..chain.host import HostChain
from ..problem import Problem

# A mean that is this many times as large as a term in it has too few digits of that term.
_MOST_MAGNIFIED = 3.0


class Lifetimes(NamedTuple):
    """Mean times of the ungated walk until it is on the target, or until the gate relaxes at the rate lambda.

    Those after a stay on the target are summed over the rates out of it, and not over their shares.
    """

    passage: Parameter  # From the start.
    away: Parameter
    first: Parameter  # From the start, with relaxation.
    later: Parameter

    def from_closed(self, beta: Parameter) -> Parameter:
        """Eq. 5, arranged so that no term is negative: the mean time after a closed arrival."""
        return (1 + self.away) / (beta * (1 + self.later))

    def mean(self, beta: Parameter, arrives_closed: Parameter) -> Parameter:
        """Eq. 2."""
        return self.passage + arrives_closed * self.from_closed(beta)


class TwoSolves(Solver):
    """With one target, Eqs. 2 and 5 need the ungated walk at s = 0 and at s = lambda alone.

    Those are two systems of half the chain's size.
    """

    problem: Problem
    name: ClassVar[str] = "renewal"

    def refusal(self) -> str | None:
        problem = self.problem
        process = problem.process()
        if process is None or problem.chosen is not None or problem.leg is not None:
            return "it gives only the mean of a walk on a network"
        layout = process.layout
        if not (problem.gate.two_state and layout.is_plain):
            return "the paper's equations are for a gate with two states, and no events or gated motion"
        can_lose = layout.reach is not None and layout.reach.can_lose
        return "a walker can be lost" if can_lose else why_no_chain(layout)

    def cost(self) -> int:
        return self.process().layout.nodes.size

    def description(self) -> str:
        return "Eqs. 2 and 5 of the paper, on sparse solves of the ungated walk"

    def curve_error(self) -> float:
        return HostChain(self.problem).curve_error()

    def device(self) -> str:
        return "cpu"

    def process(self) -> Process:
        process = self.problem.process()
        assert process is not None
        return process


class HostRenewal(TwoSolves):
    """It takes a sweep of gates too, and then any number of targets."""

    def refusal(self) -> str | None:
        if len(self.problem.ungated.targets) > 1 and not self.problem.gate.is_sweep:
            return "with several targets, one gate is as well solved by its chain"
        return super().refusal()

    def description(self) -> str:
        if len(self.problem.ungated.targets) > 1:
            return "a projection of the chain on a few of its solutions, which serve all the gates"
        return super().description()

    def mean(self) -> np.ndarray:
        """Return the mean for each gate."""
        gate = self.problem.gate
        alpha, beta = np.asarray(gate.flip_rates, float).reshape(-1, 2).T
        # Where beta is 0 the gate never closes, and any other value spares a 0 / 0.
        beta = np.where(beta > 0, beta, 1.0)
        closed = alpha / (alpha + beta) if gate.start is None else np.full(alpha.size, float(gate.start[1]))
        solve = self._with_one_target if len(self.problem.ungated.targets) == 1 else self._with_many_targets
        return solve(alpha, beta, closed).reshape(gate.flip_rates.shape[:-1])

    def _ungated(self) -> UngatedChain:
        """Return the passage to the one target, from the start and after a stay on it. The network keeps it.

        The second beginning holds the rates out of the target, and not their shares.
        """
        process = self.process()
        layout = process.layout
        assert isinstance(layout.network, Network)
        leaving = np.asarray(process.waits().rates(), float)

        def made() -> UngatedChain:
            moves = process.moves()
            matrix = moves.matrix()
            matrix.data *= np.repeat(np.append(leaving, 1), np.diff(matrix.indptr))
            size = moves.transit
            absorption = matrix @ (np.arange(matrix.shape[1]) >= size)
            beginnings = matrix[[size + 1, size]].toarray()[:, :size]
            return UngatedChain(without_diagonal(matrix[:size, :size]), absorption[:size], beginnings)

        return layout.network.topology.memo("ungated", (layout.hopping(), leaving), made)

    def _with_one_target(self, alpha: Vector, beta: Vector, closed: Vector) -> Vector:
        ungated = self._ungated()
        relaxation = alpha + beta
        can_close = (alpha > 0) | (closed > 0)
        lifetimes = ungated.lifetimes(np.append(0, np.where(can_close, relaxation, 0)))
        times = Lifetimes(*lifetimes[0], *lifetimes[1:].T)
        unrelaxed = 1 - relaxation * times.first
        means = times.mean(beta, closed * unrelaxed + alpha * times.first)
        for gate in np.flatnonzero(closed * times.from_closed(beta) > _MOST_MAGNIFIED * means):
            unrelaxed[gate] = ungated.transform(relaxation[gate])[0] + self._share_on_target()
        return np.asarray(times.mean(beta, closed * unrelaxed + alpha * times.first))

    def _share_on_target(self) -> float:
        layout = self.process().layout
        return float(np.asarray(layout.shares) @ np.isin(layout.places.starts, layout.places.targets))

    def _with_many_targets(self, alpha: Vector, beta: Vector, closed: Vector) -> Vector:
        means = np.full(alpha.size, np.nan)
        layout = self.process().layout
        halves = self.problem.gate.changed(1 - np.eye(2), np.full(2, 0.5))
        chain = chain_of(Process(layout, halves)).sparse()
        assert chain.names is not None
        beginnings = 2 * chain.begin * (chain.names % 2 == np.arange(2)[:, None])
        relaxation = alpha + beta
        is_left = alpha > 0
        while is_left.any():
            near = is_left & (relaxation < WIDEST_MODEL * relaxation[is_left].min())
            by_state = OverGates(chain, beginnings, alpha[near], beta[near]).settled(2)
            opened = beta / relaxation if self.problem.gate.start is None else 1 - closed
            means[near] = opened[near] * by_state[:, 0] + closed[near] * by_state[:, 1]
            is_left &= ~near
        for gate in np.flatnonzero(np.isnan(means)):
            one = self.problem.gate.changed(np.array([[0, alpha[gate]], [beta[gate], 0]]))
            means[gate] = HostChain(Problem(self.problem.ungated, one)).moment(1)
        return means
