"""The gate of a traced simulation: its tables, built on the device, and the probability of what it did."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, Int32

from .._arrays import einsum, matmul, stop_gradient
from .._types import Reals
from ..model.gate import Kinetics, normalised
from .alias import AliasRows
from .gates import DIGITS, ManyStateGate, TwoStateGate, Visit, digits_of
from .hopping import Counts, int32

# Of hexadecimal digits. They span 29 decades, from far below the fastest flip.
_LEVELS = 24


class Propagators(eqx.Module):
    """A gate of many states, the closed ones first. Tables are by level and digit, as in `ManyStateGate`."""

    generator: Float32[Array, "states states"]
    initial: Float32[Array, " states"]
    free: Float32[Array, "levels 17 states states"]
    held: Float32[Array, "levels 17 _ _"]  # Among the closed states, and then "has opened".
    lowest: Int32[Array, ""]


GateChances = TwoStateGate | Propagators


def gate_chances(gate: Kinetics) -> GateChances:
    """In float32, and differentiable in the gate's leaves."""
    order = np.append(gate.closed, gate.reactive)
    rates = gate.flips().astype(jnp.float32)[order][:, order]
    initial = gate.initial().astype(jnp.float32)[order]
    if order.size > 2:
        return _propagators(rates, initial, gate.closed.size)
    alpha = rates[1, 0]
    beta = rates[0, 1]
    return TwoStateGate(beta, alpha + beta, jnp.stack([beta, alpha]) / (alpha + beta), initial[::-1])


@eqx.filter_jit
def _propagators(rates: Reals, initial: Reals, closed: int) -> Propagators:
    def generator_of(rates: Reals) -> Reals:
        return rates - jnp.diag(rates.sum(axis=1))

    def by_level(generator: Reals) -> Reals:
        identity = jnp.eye(len(generator), dtype=jnp.float32)

        def level(unit: Reals, _: None) -> tuple[Reals, Reals]:
            def multiply(power: Reals, _: None) -> tuple[Reals, Reals]:
                return normalised(matmul(power, unit)), power

            powers = jax.lax.scan(multiply, identity, length=17)[1]
            return powers[16], powers

        shortest = jnp.ldexp(np.float32(1), lowest)
        return jax.lax.scan(level, identity + generator * shortest, length=_LEVELS)[1]

    lowest = -30 - jnp.frexp(stop_gradient(rates.sum(axis=1).max()))[1]
    opening = rates[:closed, closed:].sum(axis=1, keepdims=True)
    absorbing = jnp.pad(jnp.hstack([rates[:closed, :closed], opening]), ((0, 1), (0, 0)))
    generator = generator_of(rates)
    return Propagators(generator, initial, by_level(generator), by_level(generator_of(absorbing)), lowest)


@eqx.filter_jit
def gate_tables(probabilities: GateChances) -> TwoStateGate | ManyStateGate:
    """As `gates.tabulated`."""
    if isinstance(probabilities, TwoStateGate):
        return probabilities
    states = probabilities.initial.size
    closed = probabilities.held.shape[-1] - 1
    free = probabilities.free[:, :16]
    free = jnp.concatenate([free, einsum("a,ldab->ldb", probabilities.initial, free)[:, :, None]], axis=2)
    held = probabilities.held[:, :, :closed]
    opens = einsum("luab,lb->laub", held[:, :16, :, :closed], held[:, 1, :, -1])
    within = opens[:, None] * np.tri(16, dtype=np.float32)[None, :, None, :, None]
    unit_and_state = np.arange(16)[:, None] | np.arange(closed)[None] << 4
    return ManyStateGate(
        AliasRows.on_device(free.reshape(-1, states), np.arange(states)),
        AliasRows.on_device(held[:, :16].reshape(-1, closed + 1), np.arange(closed + 1)),
        AliasRows.on_device(within.reshape(-1, 16 * closed), unit_and_state.ravel()),
        probabilities.lowest,
        int32(_LEVELS),
        states,
        closed,
        _LEVELS,
    )


def visit_chances(
    probabilities: GateChances, seen: Counts, elapsed: Reals, lasts: Reals, visit: Visit
) -> tuple[Reals, Reals]:
    """The probability of the gate's state on arrival, and the logarithm of that of its stay, if it is closed.

    It was `seen` in a state `elapsed` ago. The stay `lasts` until the walker leaves or the gate opens, and
    in the second case it has a density.
    """
    if isinstance(probabilities, TwoStateGate):
        opened, closed = probabilities.on_arrival(seen, elapsed)
        of_stay = jnp.where(visit.opens, jnp.log(probabilities.beta), 0) - probabilities.beta * lasts
        return jnp.where(visit.is_open, opened, closed), of_stay

    states = probabilities.initial.size
    shut = probabilities.held.shape[-1] - 1
    before = jnp.where((seen < 0)[:, None], probabilities.initial[None], _certain(seen, states))
    arriving = _propagated(before, probabilities.free, probabilities.generator, elapsed, probabilities.lowest)
    as_seen = jnp.where(visit.is_open[:, None], np.arange(states) >= shut, _certain(visit.on_arrival, states))

    among_closed = probabilities.generator[:shut, :shut]
    held = probabilities.held[:, :, :shut, :shut]
    staying = _propagated(_certain(visit.on_arrival, shut), held, among_closed, lasts, probabilities.lowest)
    opening = probabilities.generator[:shut, shut:].sum(axis=1)
    ending = jnp.where(visit.opens[:, None], opening[None], _certain(visit.on_leaving, shut))
    of_stay = jnp.sum(staying * ending, axis=1)
    return jnp.sum(arriving * as_seen, axis=1), jnp.log(jnp.where(of_stay > 0, of_stay, 1))


def _certain(state: Counts, states: int) -> Reals:
    return jax.nn.one_hot(state, states, dtype=jnp.float32)


def _propagated(rows: Reals, table: Reals, generator: Reals, time: Reals, lowest: Array) -> Reals:
    """Each lane's distribution after its `time`, with its derivative in that time."""
    digit = digits_of(stop_gradient(time), lowest, np.int32(_LEVELS))

    def advance(rows: Reals, rank: Array) -> tuple[Reals, None]:
        return jnp.sum(rows[:, :, None] * table[digit(rank)], axis=1), None

    rows = jax.lax.scan(advance, rows, jnp.arange(DIGITS, dtype=jnp.int32))[0]
    return rows + matmul(rows, generator) * (time - stop_gradient(time))[:, None]
