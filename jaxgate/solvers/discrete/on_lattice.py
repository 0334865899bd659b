"""Discrete time on an unbounded lattice, from Cauchy's integral of the generating function.

The trapezoid rule on a circle gives each coefficient (Abate and Whitt, Oper. Res. Lett. 12, 1992). That takes
more points than there are steps. But on these lattices the function is singular only near z = 1 and z = -1,
so for many steps a smooth window keeps only the points near those two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from ...base.types import Reals
from ...laws.transform import LogCurve
from ...model.legs import Subordinated
from ...tracing.arrays import einsum, epsilon, floats, in_float64, safe_log, stop_gradient
from ..renewal.stays import Renewal, Stays
from .base import Asked, DiscreteSolver

_POINTS_A_STEP = 6  # Rounding grows by exp(damping / this).


class _Rule(NamedTuple):
    damping: float  # The error from later steps is exp(-damping).
    points: int  # Near each of z = 1 and z = -1.
    spread: float  # Of the window's edge, in points.
    edges: tuple[float, float]  # Of two windows. The first gives the value, and the second its error.


_RULES = {True: _Rule(32.0, 144, 8.2, (80.0, 64.0)), False: _Rule(15.0, 64, 5.3, (36.0, 28.0))}


class OnLattice(DiscreteSolver):
    """Its error is absolute, so it loses the times at which a curve is tiny."""

    def description(self) -> str:
        return "Cauchy's integral of the generating function in discrete time"

    def survives_by_difference(self) -> bool:
        return True

    def summed(self, asked: Asked) -> LogCurve:
        equations = self.equations.prepared()

        def at(one: tuple[Reals, ...]) -> tuple[Reals, Reals]:
            steps, weights, counts_reacted = one
            return self._coefficient(equations, steps, weights, counts_reacted * asked.whole_step)

        value, error = jax.lax.map(jax.checkpoint(at), (asked.steps, asked.weights, asked.counts_reacted))
        legs = equations.ungated.legs
        assert isinstance(legs, Subordinated)
        is_too_soon = asked.steps < (0 if self.problem.leg else legs.hops.fewest())
        return LogCurve(*(jnp.where(is_too_soon, -jnp.inf, safe_log(part)) for part in (value, error)))

    def _coefficient(
        self, equations: Renewal, steps: Reals, last: Reals, earlier: Reals
    ) -> tuple[Reals, Reals]:
        """Return a weighted sum of the arrivals, and its error.

        An arrival after just these `steps` has the weight `last`, and one before has the weight `earlier`.
        """
        rule = _RULES[in_float64()]
        count = jnp.maximum(4 * rule.points, _POINTS_A_STEP * steps)
        rank = np.arange(rule.points) + 0.5
        near_one = (rule.damping + 2j * np.pi * floats(rank)) / count
        exponents = jnp.append(near_one, near_one.conj() + 1j * np.pi)  # z is exp(-exponent).
        powers = jnp.exp(near_one * steps)
        powers = jnp.append(powers, (1 - 2 * (steps % 2)) * powers.conj())

        def generated(stays: Stays, exponent: Reals) -> Reals:
            gains = last + earlier / jnp.expm1(exponent)
            gains = jnp.pad(gains, ((len(stays.fails) - len(gains), 0), (0, 0)))
            by_site = equations.accrued(stays, jnp.stack([jnp.zeros_like(gains), gains], axis=-1))
            return einsum("a,a->", equations.gate.initial(), by_site[self.problem.leg or 0, :, 1])

        terms = 2 / count * powers * jax.vmap(generated)(equations.stays(exponents / self.step), exponents)
        windows = special.ndtr((np.array(rule.edges)[:, None] - np.tile(rank, 2)) / rule.spread)
        windows = jnp.where(count > 4 * rule.points, floats(windows), 1)
        value, check = einsum("wk,k->w", windows, terms.real)
        # Near z = -1 the point itself is rounded, which counts for more the nearer it lies.
        sizes = (windows[0] * jnp.abs(terms)).reshape(2, -1).sum(axis=1)
        rounding = epsilon() * (4 * sizes[0] + jnp.sqrt(count) * sizes[1])
        return value, stop_gradient(jnp.abs(value - check) + rounding)
