"""Maximise a likelihood with any Optax optimiser, in a jitted loop, with gradients in reverse mode."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ..base.types import Flags, Reals, Stored, Tree, Vector
from ..tracing.signals import exploring
from .evaluators.base import Setting, laws_at
from .models import Model
from .objectives import Objective
from .optax_adapter import Optimiser, explained_failures, position_in
from .optimiser import Point
from .space import WALL_STIFFNESS, Space

DEFAULT_STEPS = 2000
_STEPS_A_CALL = 50  # Between reports of progress.
# It stops early when a call gains less than the first in log-likelihood, and no slope passes the second.
_STALLED = 1e-3
_LEVEL = 0.05


class _Loop(NamedTuple):
    step: Array
    parameters: Tree
    state: optax.OptState
    best: Reals
    least: Reals  # The loss at `best`.
    steepest: Reals  # The largest entry of the latest gradient.


class Training:
    """The loss is minus the log-likelihood of one observation, so that a learning rate suits any data."""

    def __init__(
        self,
        model: Model,
        objective: Objective,
        space: Space,
        optimiser: Optimiser,
        emphasis: Vector | None,
    ):
        self._observations = objective.observations
        self._optimiser = optimiser
        self._emphasis = emphasis

        def loss(x: Reals, is_gated: Stored, emphasis: Stored | None) -> Reals:
            inside = jnp.clip(x, space.walls[:, 0], space.walls[:, 1])
            with exploring():
                laws = laws_at(model, Setting(space.values(inside), np.zeros(0), is_gated, emphasis))
                total = objective.of_laws(laws) - WALL_STIFFNESS * jnp.sum((x - inside) ** 2) / 2
            return jnp.where(jnp.isnan(total), jnp.inf, -total / objective.observations)

        # The optimiser and its line search share one trace of the value and the gradient.
        self._value_and_grad = jax.jit(jax.value_and_grad(loss))
        self._advance = jax.jit(self._advanced)

    def point(self, x: Vector, is_gated: bool = True, emphasis: Vector | None = None) -> Point:
        """The log-likelihood and its gradient at `x`. The point's information is left empty."""
        loss, gradient = self._value_and_grad(
            x, np.array(is_gated), self._emphasis if emphasis is None else emphasis
        )
        return Point(
            x, -float(loss) * self._observations, -np.asarray(gradient) * self._observations, np.zeros((0, 0))
        )

    def maximum(self, x: Vector, steps: int, report: Callable[[int], None], is_gated: bool = True) -> Vector:
        """The best point that the optimiser comes to from `x`."""
        start = jnp.asarray(x)
        parameters, state = self._optimiser.start(start)
        unknown = jnp.array(np.inf)
        loop = _Loop(jnp.array(0), parameters, state, start, unknown, unknown)
        # A weak type would compile the loop a second time.
        loop = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), loop)
        # One more evaluation judges the last step.
        while loop.step <= steps and np.isfinite(position_in(loop.parameters)).all():
            before = float(loop.least)
            until = min(int(loop.step) + _STEPS_A_CALL, steps + 1)
            with explained_failures():
                loop = self._advance(loop, until, np.array(is_gated))
            report(min(int(loop.step), steps))
            gain = (before - float(loop.least)) * self._observations
            if gain < _STALLED and float(loop.steepest) * self._observations < _LEVEL:
                break
        return np.asarray(loop.best)

    def _advanced(self, loop: _Loop, until: Array, is_gated: Stored) -> _Loop:
        def value_and_grad(x: Reals) -> Tree:
            return self._value_and_grad(x, is_gated, self._emphasis)

        @jax.custom_jvp
        def loss(x: Reals) -> Tree:
            return value_and_grad(x)[0]

        @loss.defjvp
        def loss_jvp(primals: Tree, tangents: Tree) -> Tree:
            value, gradient = value_and_grad(*primals)
            return value, gradient @ tangents[0]

        def goes_on(loop: _Loop) -> Flags:
            # At a maximum a line search would try all its steps in vain.
            is_level = loop.steepest * self._observations < 1e-5
            is_finite = jnp.all(jnp.isfinite(position_in(loop.parameters)))
            return (loop.step < until) & is_finite & (~is_level | (loop.step == first))

        def step(loop: _Loop) -> _Loop:
            parameters, state, value, gradient = self._optimiser.step(loop.parameters, loop.state, loss)
            return _Loop(
                step=loop.step + 1,
                parameters=parameters,
                state=state,
                best=jnp.where(value < loop.least, position_in(loop.parameters), loop.best),
                least=jnp.fmin(value, loop.least),
                steepest=jnp.max(jnp.abs(gradient)),
            )

        first = loop.step
        return jax.lax.while_loop(goes_on, step, loop)
