"""The equations of `on_host.py` as a JAX function, in which the host does the two solves."""

import jax.numpy as jnp
import numpy as np

from ...base.types import Parameter, Reals
from ...tracing.arrays import floats, summed_by
from ..legs.callback import solve_on_host
from .on_host import Lifetimes, TwoSolves


class CalledBackRenewal(TwoSolves):
    def refusal(self) -> str | None:
        if len(self.problem.ungated.targets) > 1 or self.problem.gate.is_sweep:
            return "it takes one target and one gate"
        return super().refusal()

    def mean(self) -> Reals:
        process = self.process()
        gate = process.gate
        moves = process.moves()
        size = moves.transit
        rows = np.asarray(moves.rows)
        columns = np.asarray(moves.columns)
        values = floats(jnp.where(rows <= size, process.hop_rates(moves)[:, 0], moves.probabilities))
        inner = np.flatnonzero((rows < size) & (columns < size))
        absorbed = np.flatnonzero((rows < size) & (columns >= size))
        absorption = summed_by(rows[absorbed], values[absorbed], size)

        def solved(rate: Reals | float, *sides: Parameter) -> Reals:
            table = jnp.stack([absorption + rate, *sides], axis=1)[:, None]
            ends = jnp.asarray(rows[inner]), jnp.asarray(columns[inner])
            return solve_on_host(*ends, values[inner, None, None], table, jnp.zeros(size, np.int32))[:, 0]

        def after(row: int, x: Reals, on_target: float = 0.0) -> Reals:
            """Sum x over the moves from this row."""
            chosen = np.flatnonzero(rows == row)
            return jnp.sum(values[chosen] * jnp.append(x, jnp.array([on_target, 0]))[columns[chosen]])

        alpha, beta = gate.flips()[0, 1], gate.flips()[1, 0]
        ones = jnp.ones_like(absorption)
        losing = np.flatnonzero((rows < size) & (columns > size))
        means, lost = solved(0.0, ones, summed_by(rows[losing], values[losing], size)).T
        shifted = solved(alpha + beta, *([ones] if gate.start is None else [ones, absorption]))
        times = Lifetimes(*(after(row, x) for x in (means, shifted[:, 0]) for row in (size + 1, size)))
        arrives_closed = gate.initial()[1]
        if gate.start is not None:
            arrives_closed = arrives_closed * after(size + 1, shifted[:, 1], 1.0) + alpha * times.first
        # Traced weights of 0 may make a dead end.
        can_lose = (after(size + 1, lost) > 0) | ((arrives_closed > 0) & (after(size, lost) > 0))
        return jnp.where(can_lose, jnp.inf, times.mean(beta, arrives_closed))
