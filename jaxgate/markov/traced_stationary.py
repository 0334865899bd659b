"""Stationary probabilities as a JAX function of the weights, with derivatives of any order.

The host finds the probabilities p at the present weights w, in float64. At the weights w (1 + change) they
are in proportion to p u, where each edge i -> j carries an extra flow of p_i w_ij (u_i change_ij), and u
restores the balance. Those equations are linear, so `custom_linear_solve` differentiates them.

The unknowns are u and the bracket. Both are relative, so they fit float32 however stiff the network is. In a
deep well an extra flow and its return cancel to far below rounding, which `Solver` allows for.
"""

import contextlib
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import Array
from jaxtyping import Float, Integer

from ..base.errors import InputError
from ..base.types import Nodes, Stored, Vector
from ..inputs.checks import require
from ..tracing.arrays import floats, known_value
from ..tracing.callbacks import on_host
from ..tracing.compiling import compiled
from ..tracing.trees import Memo
from .chain import without_diagonal
from .sparse import Solver, solver_for
from .stationary import log_stationary, probabilities_from

Ends = Integer[Stored, " edges"]
# First u, then the relative extra flows. As a pair they would fail, because JAX cannot transpose a solve in
# which a part of the right-hand side is constant.
Unknowns = Float[Array, " nodes_and_edges"]
# A probability below this has lost digits to underflow, and cannot be the unit of its own change.
_SMALLEST_UNIT = 1e-290
# A value and its derivatives have the same matrix.
_balances = Memo(size=1)


class _Balance:
    """The equations on the host. The likeliest node keeps u = 1, which fixes the common factor."""

    def __init__(self, weights: Vector, sources: Nodes, destinations: Nodes, size: int, are_rates: bool):
        matrix = sp.csr_array((weights, (sources, destinations)), shape=(size, size))
        probabilities = probabilities_from(log_stationary(matrix, np.arange(size), are_rates))
        self.units = np.where(probabilities > _SMALLEST_UNIT, probabilities, 1)
        self.present = probabilities / self.units
        totals = np.bincount(sources, weights, size)
        totals[totals == 0] = 1
        per_weight = 1.0 if are_rates else 1 / totals[sources]
        self._rates = weights * per_weight
        self._unit_flows = self.units[sources] * np.where(weights > 0, weights, totals[sources]) * per_weight
        self._unit_flows[sources == destinations] = 0
        self._ends = sources, destinations
        self._is_free = np.arange(size) != probabilities.argmax()

    @functools.cached_property
    def _solver(self) -> Solver:
        size = self.units.size
        rates = sp.csr_array((self._rates * self._is_free[self._ends[0]], self._ends), shape=(size, size))
        return solver_for(without_diagonal(rates), ~self._is_free * (self._rates.max(initial=0) or 1.0))

    def response(self, flows: Vector) -> Vector:
        """The change of u that these relative extra flows cause."""
        nothing = np.zeros(self.units.size)
        if not flows.any():
            return nothing
        changes = self._solver.solve_transposed_with_flows(nothing, self._unit_flows * flows, *self._ends)
        return np.asarray(changes * self._is_free / self.units)

    def transposed_response(self, wanted: Vector) -> Vector:
        """The transpose of `response`."""
        rises = self._solver.solve_with_differences(wanted * self._is_free / self.units, *self._ends)[1]
        return np.asarray(self._unit_flows * rises)


def _balance(weights: Vector, sources: Nodes, destinations: Nodes, size: int, are_rates: bool) -> _Balance:
    inputs = weights, sources, destinations, size, are_rates
    return _balances.of_arrays("balance", inputs, lambda: _Balance(*inputs))


def traced_stationary(
    weights: Float[Stored, " edges"], sources: Ends, destinations: Ends, size: int, are_rates: bool
) -> Float[Array, " nodes"]:
    """The stationary probability of each of `size` states. `are_rates` is as in `log_stationary`."""
    known = known_value(weights)
    if known is not None:
        # Under `grad` alone, a refusal can be a plain error.
        _balance(known.astype(float), np.asarray(sources), np.asarray(destinations), size, are_rates)
    probabilities = _stationary(weights, sources, destinations, size, are_rates)
    message = "There is no one stationary distribution: several parts of the network are never left."
    return jnp.asarray(require(probabilities, jnp.isfinite(probabilities), message))


@compiled
def _stationary(
    weights: Float[Stored, " edges"], sources: Ends, destinations: Ends, size: int, are_rates: bool
) -> Float[Array, " nodes"]:
    weights = floats(weights)
    present = jax.lax.stop_gradient(weights)
    zeros = jnp.zeros(size, weights.dtype)

    def ask(question: Callable[..., np.ndarray], like: Array, *given: Array) -> Array:
        def answer(values: Vector, rows: Nodes, columns: Nodes, *sides: Vector) -> np.ndarray:
            # An error cannot leave a callback cleanly, so NaN reports it.
            if all(np.isfinite(x).all() for x in (values, *sides)):
                with contextlib.suppress(InputError):
                    return question(_balance(values, rows, columns, size, are_rates), *sides)
            return np.full(like.shape, np.nan)

        return jnp.asarray(on_host(answer, like, present, sources, destinations, *given))

    totals = zeros.at[sources].add(present)
    totals = jnp.where(totals > 0, totals, 1)
    changes = (weights - present) / jnp.where(present > 0, present, totals[sources])

    def equations(unknowns: Unknowns) -> Unknowns:
        # JAX uses these only through their derivative in the weights. So the first leaves out its term
        # -response(flows), which is constant in them and which only the host can work out.
        return unknowns.at[size:].add(-changes * unknowns[sources])

    def solve(_: object, sides: Unknowns) -> Unknowns:
        return sides.at[:size].add(ask(_Balance.response, zeros, sides[size:]))

    def solve_transposed(_: object, sides: Unknowns) -> Unknowns:
        return sides.at[size:].add(ask(_Balance.transposed_response, present, sides[:size]))

    units, start = ask(lambda balance: np.stack([balance.units, balance.present]), jnp.stack([zeros, zeros]))
    right_side = jnp.concatenate([start, jnp.zeros_like(present)])
    u = jax.lax.custom_linear_solve(equations, right_side, solve, solve_transposed)[:size]
    shares = units * u
    if not are_rates:
        # More weight out of a node does not make a walker leave it sooner.
        shares = shares * (1 + zeros.at[sources].add(weights - present) / totals)
    return jnp.asarray(shares / shares.sum())
