"""What the solvers of the chain share."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from ...base.types import Parameter
from ...laws.base import transform_pair
from ...laws.inversion import rule_for
from ...laws.transform import LogCurve
from ...model.chain import Chain, chain_of, has_too_many_restarts, most_states, why_no_chain
from ...model.process import Process
from ...tracing.arrays import floats, stop_gradient
from ..base import Solver
from ..problem import Problem
from ..renewal.equations import Equations
from ..renewal.targets import OnTargets


class ChainSolver(Solver):
    problem: Problem
    name: ClassVar[str] = "chain"

    def refusal(self) -> str | None:
        process = self.problem.process()
        if process is None:
            return "only the legs of the ungated walk are known, and not its network"
        reason = why_no_chain(process.layout)
        if reason is None and has_too_many_restarts(process.layout):
            return "every state leads to each of very many starts"
        return reason

    def cost(self) -> int:
        return most_states(self.process())

    def process(self) -> Process:
        process = self.problem.process()
        assert process is not None
        return process

    def chain(self) -> Chain:
        return chain_of(self.process(), self.problem.leg or 0)

    def counted_exits(self) -> Parameter:
        """Return 1 for each exit of the chain that counts as a reaction, and 0 for the others."""
        problem = self.problem
        if problem.chosen is None:
            return np.append(np.ones(len(problem.ungated.targets)), 0)
        return jnp.append(floats(problem.chosen), 0)


class DeviceChain(ChainSolver):
    """A solver of the chain in JAX. Its curves can be traced, and have derivatives."""

    # Chooses the equations of a problem. Only a condition or a derivative by inversion needs them.
    equations: Callable[[Problem], Equations] = eqx.field(static=True)

    def curve_error(self) -> float:
        return rule_for(self.problem.traits()).tolerance

    def conditioned(self, part: LogCurve) -> LogCurve:
        """Divide curves by the probability of the chosen targets, if the problem is conditioned on them."""
        problem = self.problem
        if not problem.is_conditioned:
            return part
        assert problem.chosen is not None
        log_total = jnp.log(transform_pair(OnTargets(self.equations(problem), problem.chosen), 0.0).value)
        return LogCurve(part.value - log_total, part.error - stop_gradient(log_total))
