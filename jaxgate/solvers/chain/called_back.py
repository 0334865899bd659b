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
from ...laws.transform import Curves, LogCurve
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
        """Return the mean time. It is infinite if traced weights of 0 make a dead end that a walker
        enters."""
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
        unconditioned = dataclasses.replace(
            self, problem=dataclasses.replace(self.problem, is_conditioned=False)
        )
        traced, known = eqx.partition((unconditioned, floats(t), curves), is_tracer)
        leaves, structure = jax.tree.flatten(traced)
        call = _Call(lambda leaves: eqx.combine(jax.tree.unflatten(structure, leaves), known))
        propagate = jax.custom_jvp(call.logs)
        propagate.defjvp(lambda primals, tangents: call.with_tangents(*primals, *tangents))
        return self.conditioned(LogCurve(*propagate(leaves)))


class _Call:
    """The curves as a function of the traced leaves of a solver, its times and its curves."""

    def __init__(self, combined: Callable[[Arrays], tuple[CalledBackChain, Reals, Curves]]):
        self._combined = combined

    def _chain_values(self, leaves: Arrays) -> tuple[Reals, Reals, Reals]:
        solver, t, _ = self._combined(leaves)
        chain = solver.chain()
        return floats(chain.rates), floats(chain.initial), floats(t)

    def _on_host(self, method: Callable[..., Tree], like: Tree, leaves: Arrays, *arguments: Tree) -> Tree:
        solver, t, curves = self._combined(leaves)
        chain = solver.chain()
        call = functools.partial(_called, method, chain.transitions, solver.problem.chosen is not None)
        given = floats(chain.rates), floats(chain.initial), floats(solver.counted_exits()), t, curves
        return on_host(call, like, given, arguments)

    def logs(self, leaves: Arrays) -> LogCurve:
        t = self._combined(leaves)[1]
        return LogCurve(*self._on_host(lambda slopes: slopes.logs, (t, t), leaves))

    def with_tangents(self, leaves: Arrays, tangents: Arrays) -> tuple[LogCurve, LogCurve]:
        is_float = [eqx.is_inexact_array(leaf) for leaf in leaves]

        def of_floats(
            function: Callable[[Arrays], Tree], leaves: Arrays
        ) -> tuple[Callable[..., Tree], Arrays]:
            moving, fixed = eqx.partition(list(leaves), is_float)
            structure = jax.tree.structure(moving)
            return (
                lambda values: function(eqx.combine(jax.tree.unflatten(structure, values), fixed)),
                jax.tree.leaves(moving),
            )

        def quick(leaves: Arrays, tangents: Arrays) -> Arrays:
            function, moving = of_floats(self._chain_values, leaves)
            (_, _, t), changes = jax.jvp(function, [moving], [list(tangents)])
            return [self._on_host(_changes_of_logs, t, leaves, *changes)]

        def quick_transposed(leaves: Arrays, cotangents: Arrays) -> Arrays:
            values, back = jax.vjp(*of_floats(self._chain_values, leaves))
            return list(back(self._on_host(_gradients_of_logs, values, leaves, *cotangents))[0])

        def by_inversion(leaves: Arrays, tangents: Arrays) -> Arrays:
            function, moving = of_floats(self._inverted, leaves)
            return [jax.jvp(function, [moving], [list(tangents)])[1]]

        @jax.custom_jvp
        def logs(leaves: Arrays) -> LogCurve:
            t = self._combined(leaves)[1]
            return LogCurve(*self._on_host(lambda slopes: slopes.logs_with_slopes()[:2], (t, t), leaves))

        logs.defjvp(lambda primals, tangents: self.with_tangents(*primals, *tangents))
        found = logs(leaves)
        moving = [tangent for tangent, is_moving in zip(tangents, is_float) if is_moving]
        (change,) = LinearMap(quick, quick_transposed, by_inversion)(leaves, moving)
        return found, LogCurve(change, jnp.zeros_like(change))

    def _inverted(self, leaves: Arrays) -> Reals:
        solver, t, curves = self._combined(leaves)
        transform = solver.problem.transform(solver.equations(solver.problem))
        return floats(inverted(transform, curves, t, rule_for(transform.traits()), EFFORT)[0].value)


def _called(
    method: Callable[..., Tree], pattern: Transitions, to_come: bool, given: Tree, arguments: Tree
) -> Tree:
    rates, initial, counted, t, curves = given
    asked = Asked(
        pattern.sources, pattern.destinations, rates, initial, pattern.kinds, counted, t, curves == 0
    )
    slopes = _slopes.of_arrays(
        "slopes", (pattern, to_come, given), lambda: CurveSlopes(asked, curves, to_come)
    )
    return method(slopes, *arguments)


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
