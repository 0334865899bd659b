"""Builds the tables from which the engine draws a gate, for runs in and out of `jit`.

`gate_model` gives the gate's probabilities, which a gradient and a recorded run read too. `gate_tables` turns
those into the tables of `gates.py`. Both are written once, over an `Arithmetic`.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Int32

from ...base.errors import InputError
from ...base.types import Parameter, Stored
from ...model.gate_kinds import HopGate, TargetGates, paper_gates
from ...model.kinetics import Kinetics
from ...tracing.arrays import stop_gradient
from ...tracing.compiling import compiled
from ..hops.hopping import int32
from ..numbers.bits import engine_settings
from ..numbers.clock import END_OF_TIME
from .arithmetic import IN_JAX, IN_NUMPY, Arithmetic
from .by_hop import ByHopGate
from .gates import BASE, ManyStateGate, TwoStateGate

Pair = tuple[Parameter, Parameter]  # A matrix of the free gate, and one of the gate on each kind of target.

# The bound on (kinds of target) x states^2, which keeps the tables to about a gigabyte.
_MOST_TABLES = 2**13
# A level is the last once its propagators differ by this little, relatively. That is below float32's digits.
_SETTLED = 1e-9
# A probability below this is never drawn by any number of walkers.
_NEVER = 1e-20
# A slow flip looks settled before it has begun. So the last unit must also span this many of the slowest.
_SLOWEST_FLIPS = 4


class Propagators(eqx.Module):
    """A gate of many states, the closed ones first. Tables are by level and digit, as in `ManyStateGate`.

    A walker is held on a target in the closed states or, if it reacts there at a finite rate, in all. Targets
    with one such rate are of one kind.
    """

    generator: Float[Stored, "states states"]
    initial: Float[Stored, " states"]
    free: Float[Stored, "levels 17 states states"]
    on_target: Float[Stored, "kinds held+1 held+1"]  # The generator of the held states, and "has reacted".
    held: Float[Stored, "kinds levels 17 held+1 held+1"]
    lowest: Int32[Stored, ""]  # The binary exponent of the unit of time on level 0.


GateModel = TwoStateGate | ByHopGate | Propagators
GateTables = TwoStateGate | ByHopGate | ManyStateGate


def eager_gate_tables(gate: Kinetics, reacting: Parameter | None) -> GateTables:
    """Return the tables of a gate whose values are known, as NumPy arrays. See `gate_model` for `reacting`.

    NumPy could build them all. But runs with a gate on each target, or with a rate of reacting, were saved
    with JAX's rounding, and must resume with the same walkers.
    """
    if reacting is None and not isinstance(gate, TargetGates):
        return gate_tables(gate_model(gate, None, IN_NUMPY), IN_NUMPY)
    with engine_settings():
        tables: GateTables = jax.device_get(gate_tables(eager_gate_model(gate, reacting)))
    return tables


def eager_gate_model(gate: Kinetics, reacting: Parameter | None) -> GateModel:
    """Return the float32 `gate_model` of a gate whose values are known, as NumPy arrays."""
    with engine_settings():
        model: GateModel = jax.device_get(_compiled_gate_model(gate, reacting))
    return model


def gate_model(gate: Kinetics, reacting: Parameter | None, arithmetic: Arithmetic = IN_JAX) -> GateModel:
    """Return the probabilities of a gate. In JAX they are differentiable in the gate and in `reacting`.

    `reacting` is the rate of the events that lead to REACTED: one number, one for each target, or None if a
    reactive walker reacts at once.
    """
    kappa = None if reacting is None else arithmetic.array(reacting)
    if isinstance(gate, HopGate):
        return _by_hop(gate, kappa, arithmetic)
    if isinstance(gate, TargetGates):
        alpha, beta = arithmetic.array(gate.each.flip_rates).T
        opened, closed = arithmetic.array(gate.initial_of_each()).T
    else:
        order = np.append(gate.closed, gate.reactive)
        rates = arithmetic.array(gate.rates)[order][:, order]
        initial = arithmetic.initial(gate)[order]
        if order.size > 2:
            _check_size(order.size, kappa)
            return arithmetic.run(_propagators, rates, initial, gate.closed.size, kappa, arithmetic)
        alpha, beta = rates[1, 0], rates[0, 1]
        closed, opened = initial

    xp = arithmetic.xp
    if paper_gates(gate).two_state:
        # Such a gate may have a beta of 0 only if it is never closed. Any other value then spares a 0 / 0.
        beta = xp.where(beta == 0, 1, beta)
    if kappa is not None:
        # If the gate is never closed, beta only has to keep out of the way of the reaction.
        beta = xp.where((alpha == 0) & (closed == 0), 2 * stop_gradient(kappa), beta)
    relaxation = alpha + beta
    model = TwoStateGate(beta, relaxation, beta / relaxation, alpha / relaxation, opened, closed, kappa)
    narrowed: TwoStateGate = jax.tree.map(lambda x: xp.asarray(x, np.float32), model)
    return narrowed


def _by_hop(gate: HopGate, kappa: Parameter | None, arithmetic: Arithmetic) -> ByHopGate:
    xp = arithmetic.xp
    p, q = arithmetic.array(gate.each.flip_rates)
    opened, closed = arithmetic.array(gate.start)
    damping = xp.minimum(p + q, (1 - p) + (1 - q))
    total = xp.where(p + q > 0, p + q, 1)
    model = ByHopGate(p + q, damping, q / total, p / total, opened, closed, kappa)
    narrowed: ByHopGate = jax.tree.map(lambda x: xp.asarray(x, np.float32), model)
    return narrowed


_compiled_gate_model = compiled(gate_model)


def gate_tables(model: GateModel, arithmetic: Arithmetic = IN_JAX) -> GateTables:
    """Return the tables from which a visit draws. A gate of two states needs none but its probabilities."""
    if not isinstance(model, Propagators):
        return model
    return arithmetic.run(_alias_tables, model, arithmetic)


def _check_size(states: int, kappa: Parameter | None) -> None:
    if kappa is not None and kappa.size * states**2 > _MOST_TABLES:
        raise InputError(
            f"With a gate of {states} states, a simulation takes a reaction rate for each of at most "
            f"{_MOST_TABLES // states**2} targets. One rate for all has no limit."
        )


def _propagators(
    rates: Parameter, initial: Parameter, closed: int, kappa: Parameter | None, arithmetic: Arithmetic
) -> Propagators:
    """Return the propagators over each digit of a time. The first `closed` states are the closed ones."""
    xp = arithmetic.xp
    generator = _generator(rates, arithmetic)
    on_target = _generator(_rates_on_target(rates, closed, kappa, arithmetic), arithmetic)
    # With no rate of reacting, the gate on a target leaves a state no sooner than the free gate does.
    fastest = -generator.min() if kappa is None else xp.maximum(-generator.min(), -on_target.min())
    lowest = arithmetic.lowest_exponent(fastest)
    shortest = xp.ldexp(arithmetic.array(np.ones(())), lowest)

    def level(over_unit: Pair) -> tuple[Pair, Pair]:
        free, held = (_powers(propagator, arithmetic) for propagator in over_unit)
        return (free[BASE], held[BASE]), (free, held)

    def is_last(number: int, tables: Pair) -> bool:
        unit = float(shortest) * float(BASE) ** number
        return _has_settled(*tables, unit, rates) or bool(BASE * unit >= END_OF_TIME)

    first = tuple(_identity_like(q, arithmetic) + q * shortest for q in (generator, on_target))
    free, held = arithmetic.by_level(level, first, is_last)
    return Propagators(generator, initial, free, on_target, xp.moveaxis(held, 2, 0), lowest)


def _rates_on_target(
    rates: Parameter, closed: int, kappa: Parameter | None, arithmetic: Arithmetic
) -> Float[Stored, "kinds size size"]:
    """Return the rates among the held states, and from those to one more state, "has reacted"."""
    xp = arithmetic.xp
    if kappa is None:
        among = rates[:closed, :closed]
        to_reacted = rates[:closed, closed:].sum(axis=1)[None]
    else:
        among = rates
        is_open = np.arange(len(rates)) >= closed
        to_reacted = xp.where(is_open[None], kappa.reshape(-1, 1), 0)
    by_kind = xp.broadcast_to(among, (len(to_reacted), *among.shape))
    from_held = xp.concatenate([by_kind, to_reacted[:, :, None]], axis=2)
    square: Stored = xp.pad(from_held, ((0, 0), (0, 1), (0, 0)))
    return square


def _identity_like(matrices: Parameter, arithmetic: Arithmetic) -> Parameter:
    return arithmetic.array(np.broadcast_to(np.eye(matrices.shape[-1]), matrices.shape))


def _generator(rates: Parameter, arithmetic: Arithmetic) -> Parameter:
    return rates - _identity_like(rates, arithmetic) * rates.sum(axis=-1, keepdims=True)


def _powers(propagator: Parameter, arithmetic: Arithmetic) -> Parameter:
    """Return the powers 0 to `BASE`. Each is normalised, so that rounding does not build up."""

    def multiply(power: Parameter) -> Pair:
        return arithmetic.normalised(arithmetic.matmul(power, propagator)), power

    powers: Parameter = arithmetic.repeated(multiply, _identity_like(propagator, arithmetic), BASE + 1)
    return powers


def _has_settled(free: Parameter, held: Parameter, unit: float, rates: Parameter) -> bool:
    """Return whether the gate is at rest, and every held walker has reacted, within the powers of `unit`."""
    last = BASE - 1
    is_at_rest = np.allclose(free[last // 2], free[last], rtol=_SETTLED, atol=_NEVER)
    has_reacted = held[last, ..., :-1].max() < _NEVER
    return bool(is_at_rest and has_reacted and unit * rates[rates > 0].min() > _SLOWEST_FLIPS)


def _alias_tables(model: Propagators, arithmetic: Arithmetic) -> ManyStateGate:
    xp = arithmetic.xp
    states = model.initial.size
    kinds, levels, _, size, _ = model.held.shape
    closed = size - 1
    padded_levels = arithmetic.padded_levels(levels)
    room = 2 * padded_levels * BASE  # In rows for each state.

    free = model.free[:, :BASE]
    unseen = arithmetic.matmul(model.initial, free)
    free = xp.concatenate([free, unseen[:, :, None]], axis=2)

    held = model.held.reshape(kinds * levels, BASE + 1, size, size)[:, :, :closed]
    # By (level, state before, unit, state then): the probability to be there, and to open within that unit.
    staying = xp.swapaxes(held[:, :BASE, :, :closed], 1, 2)
    opening = held[:, 1, :, -1]
    opens = staying * opening[:, None, None, :]
    is_within_digit = arithmetic.array(np.tri(BASE))
    within = opens[:, None] * is_within_digit[None, :, None, :, None]
    unit_and_state = np.arange(BASE)[:, None] + BASE * np.arange(closed)[None]

    return ManyStateGate(
        free=arithmetic.alias(free.reshape(-1, states), np.arange(states), room * (states + 1)),
        held=arithmetic.alias(held[:, :BASE].reshape(-1, size), np.arange(size), room * closed),
        within=arithmetic.alias(within.reshape(-1, BASE * closed), unit_and_state.ravel(), room * closed),
        lowest=model.lowest,
        levels=int32(levels),
        states=states,
        closed=closed,
        most_levels=padded_levels,
        pieces=BASE * levels if kinds > 1 else 0,
    )
