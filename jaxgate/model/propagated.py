"""The questions that a transform hands on to its Markov chain, where it has one."""

import abc
from typing import Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..base.types import Parameter, Reals, Tree, Vector
from ..laws.curves import EFFORT, inverted
from ..laws.inversion import rule_for
from ..laws.transform import Curve, Curves, LogCurve, Transform
from ..markov import squaring
from ..markov.propagation import PATIENT
from ..markov.solution import Solution
from ..tracing.arrays import floats, is_traced, summed_by
from ..tracing.callbacks import on_host
from ..tracing.compiling import compiled
from .chain import Chain
from .gate import Kinetics

# The most states that are propagated as a dense matrix: if the legs keep their network, and if they have a
# reduced form, which is quick to invert.
_LARGEST_DENSE = 1200
_LARGEST_DENSE_IF_REDUCED = 200
# Past this many states a reduced form gives moments sooner than the chain.
_LARGEST_QUICK = 3000
_ABOUT_A_SECOND = 2e9


@runtime_checkable
class HasChain(Protocol):
    """The part of `Ungated` that is needed here."""

    def keeps_network(self) -> bool: ...
    def is_directed(self) -> bool: ...
    def chain_size(self, gate: Kinetics) -> int | None: ...
    def chain(self, gate: Kinetics, leg: int = 0) -> Chain: ...
    def solution(self, gate: Kinetics, leg: int = 0) -> Solution: ...


class ChainTransform(Transform):
    @abc.abstractmethod
    def chain_source(self) -> tuple[HasChain, Kinetics, int]:
        """The passage, the gate, and the leg with which the walker begins."""

    def solution(self) -> Solution | None:
        """Outside `jit`, the solved chain, if every wait is exponential."""
        ungated, gate, leg = self.chain_source()
        return None if ungated.chain_size(gate) is None else ungated.solution(gate, leg)

    def quick_solution(self) -> Solution | None:
        """`solution`, unless a reduced model of a large network gives moments sooner."""
        ungated, gate, _ = self.chain_source()
        is_large = (ungated.chain_size(gate) or 0) > _LARGEST_QUICK
        return None if is_large and not ungated.keeps_network() else self.solution()

    def can_ripple(self) -> bool:
        ungated, gate, _ = self.chain_source()
        return ungated.chain_size(gate) is not None and ungated.is_directed()

    def known_moment(self, order: int) -> float | None:
        solution = self.quick_solution()
        if solution is None:
            return None
        return np.inf if solution.can_lose else solution.partial_moment(order)

    def in_time(self, curve: Curve, t: Vector, expensive: bool) -> LogCurve | None:
        solution = self.solution()
        if solution is None:
            return None
        has_no_quick_form = self.chain_source()[0].keeps_network()
        value, error = solution.log_curves(t, PATIENT if expensive or has_no_quick_form else _ABOUT_A_SECOND)
        return LogCurve(value[curve], error[curve])

    def propagated(self, curves: Curves, t: Reals, chosen: Parameter | None = None) -> LogCurve | None:
        """With `chosen`, of the reactions on the targets that it marks with a 1, as in `OnTargets`."""
        ungated, gate, leg = self.chain_source()
        size = ungated.chain_size(gate)
        if size is None or (size > _LARGEST_DENSE_IF_REDUCED and not ungated.keeps_network()):
            return None
        if size > _LARGEST_DENSE:
            return _from_the_host(self, curves, t) if chosen is None else None
        chain = ungated.chain(gate, leg)
        return _from_dense(*_dense(chain, chosen), curves, t, chosen is not None)


def _dense(chain: Chain, chosen: Parameter | None) -> tuple[Reals, Reals]:
    """The rates as a matrix, and the initial distribution, with two exits: those that count, and the rest."""
    size = chain.size
    width = chain.initial.size
    places = chain.transitions.sources * width + chain.transitions.destinations
    table = jnp.reshape(floats(summed_by(places, chain.rates, size * width)), (size, width))
    table = jnp.vstack([table, floats(chain.initial)])
    counted = jnp.append(jnp.ones(width - size - 1) if chosen is None else floats(chosen), 0)[None]
    exits = [jnp.sum(table[:, size:] * part, axis=1) for part in (counted, 1 - counted)]
    table = jnp.column_stack([table[:, :size], *exits])
    return table[:-1], table[-1]


@compiled
def _from_dense(rates: Reals, initial: Reals, curves: Curves, t: Reals, to_come: bool) -> LogCurve:
    value, error = squaring.log_curves(rates, initial, floats(t), to_come)
    each = np.arange(len(t))
    return LogCurve(value[curves, each], error[curves, each])


def _from_the_host(transform: ChainTransform, curves: Curves, t: Reals) -> LogCurve:
    """The host propagates a large chain. Where a derivative is wanted, the transform is inverted."""
    traced, known = eqx.partition((transform, floats(t), curves), is_traced)

    def solved(chain: Chain, t: Vector, curves: np.ndarray) -> LogCurve:
        logs = Solution(chain.sparse()).log_curves(t, PATIENT)
        return LogCurve(*(x[curves, np.arange(t.size)] for x in logs))

    @jax.custom_jvp
    def propagate(traced: Tree) -> Tree:
        transform, t, curves = eqx.combine(traced, known)
        ungated, gate, leg = transform.chain_source()
        return on_host(solved, LogCurve(t, t), ungated.chain(gate, leg), t, curves)

    def invert(traced: Tree) -> LogCurve:
        transform, t, curves = eqx.combine(traced, known)
        return inverted(transform, curves, t, rule_for(transform.traits()), EFFORT)[0]

    propagate.defjvp(lambda primals, tangents: jax.jvp(invert, primals, tangents))
    return LogCurve(*propagate(traced))
