"""The curves of a large chain in traced code. The host propagates it, and inversion gives the derivatives."""

import equinox as eqx
import jax
import numpy as np

from ...base.types import Reals, Tree, Vector
from ...laws.curves import EFFORT, inverted
from ...laws.inversion import rule_for
from ...laws.transform import Curves, LogCurve
from ...markov.propagation import PATIENT
from ...markov.solution import Solution
from ...model.chain import Chain
from ...tracing.arrays import floats
from ...tracing.callbacks import on_host
from ...tracing.trees import is_tracer
from .base import DeviceChain


class CalledBackChain(DeviceChain):
    def description(self) -> str:
        return "the Markov chain of node and gate state in a call to the host, with derivatives by inversion"

    def device(self) -> str:
        return "cpu"

    def log_curves(self, curves: Curves, t: Reals) -> LogCurve:
        """Under a derivative, the values and their errors are those of the inversion too."""
        traced, known = eqx.partition((self, floats(t), curves), is_tracer)
        has_chosen = self.problem.chosen is not None
        is_conditioned = self.problem.is_conditioned

        def on_the_host(chain: Chain, counted: Vector, t: Vector, curves: np.ndarray) -> LogCurve:
            solution = Solution(chain.sparse())
            if has_chosen:
                logs = solution.log_curves_on(counted, is_conditioned, t, PATIENT)
            else:
                logs = solution.log_curves(t, PATIENT)
            return LogCurve(*(each[curves, np.arange(t.size)] for each in logs))

        @jax.custom_jvp
        def propagate(traced: Tree) -> Tree:
            solver, t, curves = eqx.combine(traced, known)
            return on_host(on_the_host, LogCurve(t, t), solver.chain(), solver.counted_exits(), t, curves)

        def invert(traced: Tree) -> LogCurve:
            solver, t, curves = eqx.combine(traced, known)
            transform = solver.problem.transform(solver.equations(solver.problem))
            return inverted(transform, curves, t, rule_for(transform.traits()), EFFORT)[0]

        propagate.defjvp(lambda primals, tangents: jax.jvp(invert, primals, tangents))
        return LogCurve(*propagate(traced))
