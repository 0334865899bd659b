"""A large chain in traced code. The host solves it, and gives the first derivatives too."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ...base.types import Reals, Tree, Vector
from ...laws.curves import EFFORT, inverted
from ...laws.inversion import rule_for
from ...laws.transform import Curve, Curves, LogCurve
from ...markov.sensitivity import Asked
from ...markov.slopes import CurveSlopes
from ...model.chain import Transitions
from ...tracing.arrays import floats, summed_by
from ...tracing.callbacks import on_host
from ...tracing.linear import Arrays, LinearMap
from ...tracing.trees import Memo, is_tracer
from ..legs.callback import solve_on_host
from .base import DeviceChain

# A value and its derivatives come in separate calls.
_slopes = Memo(size=1)


class CalledBackChain(DeviceChain):
    def description(self) -> str:
        return "the Markov chain of node and gate state, in a call to the host"

    def device(self) -> str:
        return "cpu"

    def mean(self) -> Reals:
        """Return the mean time. It is infinite if traced weights of 0 lead a walker into a dead end."""
        chain = self.chain()
        pattern = chain.transitions
        inner = np.flatnonzero(pattern.destinations < chain.size)
        exits = np.flatnonzero(pattern.destinations >= chain.size)
        rates = floats(chain.rates)
        absorption = summed_by(pattern.sources[exits], rates[exits], chain.size)
        losing = np.flatnonzero(pattern.destinations == chain.initial.size - 1)
        loss = summed_by(pattern.sources[losing], rates[losing], chain.size)
        table = jnp.stack([absorption, jnp.ones_like(absorption), loss], axis=1)[:, None]
        ends = jnp.asarray(pattern.sources[inner]), jnp.asarray(pattern.destinations[inner])
        solved = solve_on_host(*ends, rates[inner, None, None], table, jnp.asarray(pattern.kinds))[:, 0]
        mean, lost = jnp.sum(floats(chain.initial)[: chain.size, None] * solved, axis=0)
        return jnp.where(lost > 0, jnp.inf, mean)

    def log_curves(self, curves: Curves, t: Reals) -> LogCurve:
        """Under a derivative the errors cover that too. Higher derivatives come from inversion."""
        problem = dataclasses.replace(self.problem, is_conditioned=False)
        arguments = dataclasses.replace(self, problem=problem), floats(t), curves
        traced, known = eqx.partition(arguments, is_tracer)
        moving, fixed = eqx.partition(traced, eqx.is_inexact_array)
        leaves, structure = jax.tree.flatten((moving, fixed))
        call = _Call(known, structure, len(jax.tree.leaves(moving)))
        return self.conditioned(LogCurve(*call.differentiable(leaves, with_slopes=False)))


@dataclasses.dataclass(frozen=True)
class _Call:
    """The curves as a function of the traced leaves of a solver, its times and its curves."""

    known: Tree  # All that is not traced.
    structure: Tree
    moving: int  # So many of the leaves are floats. They come first.

    def _combined(self, leaves: Arrays) -> tuple[CalledBackChain, Reals, Curves]:
        solver, t, curves = eqx.combine(*jax.tree.unflatten(self.structure, leaves), self.known)
        return solver, t, curves

    def differentiable(self, leaves: Arrays, with_slopes: bool) -> Tree:
        """Return the logarithms and their errors. `with_slopes`, the errors cover the first derivatives."""

        def logs(slopes: CurveSlopes) -> Tree:
            return slopes.logs_with_slopes()[:2] if with_slopes else slopes.logs

        @jax.custom_jvp
        def on_the_host(leaves: Arrays) -> Tree:
            t = self._combined(leaves)[1]
            return self._on_host(logs, (t, t), leaves)

        @on_the_host.defjvp
        def with_tangents(primals: Tree, tangents: Tree) -> Tree:
            slopes = LinearMap(self._changes, self._gradients, self._changes_by_inversion)
            (change,) = slopes(primals[0], tangents[0][: self.moving])
            return self.differentiable(primals[0], with_slopes=True), (change, jnp.zeros_like(change))

        return on_the_host(leaves)

    def _on_host(self, method: Callable[..., Tree], like: Tree, leaves: Arrays, *arguments: Tree) -> Tree:
        solver, t, curves = self._combined(leaves)
        chain = solver.chain()
        call = functools.partial(_called, method, chain.transitions, solver.problem.chosen is not None)
        given = floats(chain.rates), floats(chain.initial), floats(solver.counted_exits()), t, curves
        return on_host(call, like, given, arguments)

    def _of_floats(self, function: Callable[[Arrays], Tree], leaves: Arrays) -> Callable[..., Tree]:
        """Return the `function` of the leaves as one of their floats alone."""
        return lambda *moving: function([*moving, *leaves[self.moving :]])

    def _chain_values(self, leaves: Arrays) -> tuple[Reals, Reals, Reals]:
        solver, t, _ = self._combined(leaves)
        chain = solver.chain()
        return floats(chain.rates), floats(chain.initial), floats(t)

    def _changes(self, leaves: Arrays, tangents: Arrays) -> Arrays:
        lowering = self._of_floats(self._chain_values, leaves)
        (_, _, t), changes = jax.jvp(lowering, tuple(leaves[: self.moving]), tuple(tangents))
        return [self._on_host(_changes_of_logs, t, leaves, *changes)]

    def _gradients(self, leaves: Arrays, cotangents: Arrays) -> Arrays:
        values, back = jax.vjp(self._of_floats(self._chain_values, leaves), *leaves[: self.moving])
        return list(back(self._on_host(_gradients_of_logs, values, leaves, *cotangents)))

    def _changes_by_inversion(self, leaves: Arrays, tangents: Arrays) -> Arrays:
        inversion = self._of_floats(self._inverted, leaves)
        return [jax.jvp(inversion, tuple(leaves[: self.moving]), tuple(tangents))[1]]

    def _inverted(self, leaves: Arrays) -> Reals:
        solver, t, curves = self._combined(leaves)
        transform = solver.problem.transform(solver.equations(solver.problem))
        return floats(inverted(transform, curves, t, rule_for(transform.traits()), EFFORT)[0].value)


def _called(
    method: Callable[..., Tree], pattern: Transitions, to_come: bool, given: Tree, arguments: Tree
) -> Tree:
    rates, initial, counted, t, curves = given

    def made() -> CurveSlopes:
        chain = pattern.sources, pattern.destinations, rates, initial, pattern.kinds
        return CurveSlopes(Asked(*chain, counted, t, curves == Curve.PDF), curves, to_come)

    return method(_slopes.of_arrays("slopes", (pattern, to_come, given), made), *arguments)


def _reciprocals(slopes: CurveSlopes) -> Vector:
    """Return 1 over each curve. A logarithm keeps no slope where the curve is 0, or too small for a float."""
    logs = slopes.logs[0]
    return np.exp(-np.where(logs > -700, logs, np.inf))


def _changes_of_logs(slopes: CurveSlopes, of_rates: Vector, of_initial: Vector, of_times: Vector) -> Vector:
    changes = slopes.changes(of_rates, of_initial) + slopes.logs_with_slopes()[2] * of_times
    return np.asarray(changes * _reciprocals(slopes))


def _gradients_of_logs(slopes: CurveSlopes, weights: Vector) -> tuple[Vector, Vector, Vector]:
    weights = weights * _reciprocals(slopes)
    return *slopes.gradients(weights), weights * slopes.logs_with_slopes()[2]
