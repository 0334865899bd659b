"""The gate's tables, built on the device, and the probability of what it did."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32, Int32

from ...base.errors import InputError
from ...base.types import Parameter, Reals
from ...markov.squaring import normalised
from ...model.gate import Kinetics, TargetGates
from ...tracing.arrays import einsum, floats, matmul, stop_gradient
from ...tracing.compiling import jitted
from ...tracing.meshes import scan
from ..hops.alias import AliasRows
from ..hops.hopping import Counts, fetch, int32
from .gates import DIGITS, ManyStateGate, TwoStateGate, Visit, digits_of

# Of hexadecimal digits. They span 29 decades, from far below the fastest flip.
_LEVELS = 24
_MOST_TABLES = 2**13  # Reaction rates, times the square of the states.


class Propagators(eqx.Module):
    """A gate of many states, the closed ones first. Tables are by level and digit, as in `ManyStateGate`.

    A walker is held on a target in the closed states or, with a finite reaction rate, in all. If the targets
    are alike, one kind stands for them.
    """

    generator: Float32[Array, "states states"]
    initial: Float32[Array, " states"]
    free: Float32[Array, "levels 17 states states"]
    on_target: Float32[Array, "kinds held+1 held+1"]  # The generator of the held states, and "has reacted".
    held: Float32[Array, "kinds levels 17 held+1 held+1"]
    lowest: Int32[Array, ""]


GateModel = TwoStateGate | Propagators


def gate_model(gate: Kinetics, reaction_rate: Parameter | None = None) -> GateModel:
    """In float32, and differentiable in the gate's leaves and the reaction rate."""
    kappa = None if reaction_rate is None else jnp.asarray(reaction_rate).astype(jnp.float32)
    if isinstance(gate, TargetGates):
        alpha, beta = floats(gate.each.flip_rates).astype(jnp.float32).T
        opened, closed = floats(gate.initial_of_each()).astype(jnp.float32).T
        return _two_states(alpha, jnp.where(beta == 0, 1, beta), opened, closed, kappa)
    order = np.append(gate.closed, gate.reactive)
    rates = gate.flips().astype(jnp.float32)[order][:, order]
    initial = gate.initial().astype(jnp.float32)[order]
    if order.size == 2:
        return _two_states(rates[1, 0], rates[0, 1], initial[1], initial[0], kappa)
    if kappa is not None and kappa.size * order.size**2 > _MOST_TABLES:
        raise InputError(
            f"With a gate of {order.size} states, a simulation takes a reaction rate for each of at most "
            f"{_MOST_TABLES // order.size**2} targets. One rate for all has no limit."
        )
    return _propagators(rates, initial, gate.closed.size, kappa)


def _two_states(alpha: Reals, beta: Reals, opened: Reals, closed: Reals, kappa: Reals | None) -> TwoStateGate:
    if kappa is not None:
        # If it is never closed, beta only has to keep out of the way of the reaction.
        beta = jnp.where((alpha == 0) & (closed == 0), 2 * stop_gradient(kappa), beta)
    relaxation = alpha + beta
    return TwoStateGate(beta, relaxation, beta / relaxation, alpha / relaxation, opened, closed, kappa)


@jitted
def _propagators(rates: Reals, initial: Reals, closed: int, kappa: Reals | None) -> Propagators:
    def generator_of(rates: Reals) -> Reals:
        return rates - jnp.diag(rates.sum(axis=1))

    def absorbing(among: Reals, reacting: Reals) -> Reals:
        return generator_of(jnp.pad(jnp.column_stack([among, reacting]), ((0, 1), (0, 0))))

    def by_level(generator: Reals) -> Reals:
        identity = jnp.eye(len(generator), dtype=jnp.float32)

        def level(unit: Reals, _: None) -> tuple[Reals, Reals]:
            def multiply(power: Reals, _: None) -> tuple[Reals, Reals]:
                return normalised(matmul(power, unit)), power

            powers = scan(multiply, identity, length=17)[1]
            return powers[16], powers

        shortest = jnp.ldexp(np.float32(1), lowest)
        return scan(level, identity + generator * shortest, length=_LEVELS)[1]

    if kappa is None:
        on_target = absorbing(rates[:closed, :closed], rates[:closed, closed:].sum(axis=1))[None]
    else:
        reacting = jnp.where(np.arange(len(rates))[None] >= closed, kappa.reshape(-1, 1), 0)
        on_target = jax.vmap(absorbing, (None, 0))(rates, reacting)
    generator = generator_of(rates)
    lowest = -30 - jnp.frexp(stop_gradient(jnp.maximum(-generator.min(), -on_target.min())))[1]
    return Propagators(
        generator, initial, by_level(generator), on_target, jax.vmap(by_level)(on_target), lowest
    )


@jitted
def gate_tables(probabilities: GateModel) -> TwoStateGate | ManyStateGate:
    """As `gates.tabulated`."""
    if isinstance(probabilities, TwoStateGate):
        return probabilities
    states = probabilities.initial.size
    closed = probabilities.held.shape[-1] - 1
    free = probabilities.free[:, :16]
    free = jnp.concatenate([free, einsum("a,ldab->ldb", probabilities.initial, free)[:, :, None]], axis=2)
    held = probabilities.held.reshape(-1, 17, closed + 1, closed + 1)[:, :, :closed]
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
        16 * _LEVELS if len(probabilities.held) > 1 else 0,
    )


def state_probabilities(
    probabilities: GateModel, seen: Counts, elapsed: Reals
) -> Float32[Array, "lanes states"]:
    """Those of a gate that was `seen` in a state `elapsed` ago."""
    if isinstance(probabilities, TwoStateGate):
        return jnp.stack(probabilities.on_arrival(seen, elapsed)[::-1], axis=-1)
    states = probabilities.initial.size
    before = jnp.where((seen < 0)[:, None], probabilities.initial[None], _certain(seen, states))
    tables = probabilities.free[None], probabilities.generator[None]
    return _propagated(before, *tables, jnp.zeros_like(seen), elapsed, probabilities.lowest)


def visit_probabilities(
    probabilities: GateModel, target: Counts, seen: Counts, elapsed: Reals, lasts: Reals, visit: Visit
) -> tuple[Reals, Reals]:
    """The probability of the gate's state on arrival, and the logarithm of that of its stay, if it is closed.

    It was `seen` in a state `elapsed` ago. The stay `lasts` until the walker leaves or the gate opens, and
    in the second case it has a density.
    """
    if isinstance(probabilities, TwoStateGate):
        gate = probabilities.at(target)
        opened, closed = gate.on_arrival(seen, elapsed)
        if gate.reaction_rate is None:
            of_stay = jnp.where(visit.opens, jnp.log(gate.beta), 0) - gate.beta * lasts
            return jnp.where(visit.is_open, opened, closed), of_stay
        contact = gate.contact()
        ends_open, ends_closed = contact.unreacted(visit.on_arrival > 0, lasts)
        ending = jnp.where(visit.on_leaving > 0, ends_open, ends_closed)
        ending = jnp.where(visit.opens, ends_open * contact.kappa, ending)
        of_stay = jnp.log(jnp.where(ending > 0, ending, 1)) - contact.slow * lasts
        return jnp.where(visit.on_arrival > 0, opened, closed), of_stay

    states = probabilities.initial.size
    is_open = np.arange(states) >= probabilities.held.shape[-1] - 1
    as_seen = jnp.where(visit.is_open[:, None], is_open, _certain(visit.on_arrival, states))
    of_stay = jnp.sum(
        _held(probabilities, target, visit, lasts) * _ending(probabilities, target, visit), axis=1
    )
    on_arrival = jnp.sum(state_probabilities(probabilities, seen, elapsed) * as_seen, axis=1)
    return on_arrival, jnp.log(jnp.where(of_stay > 0, of_stay, 1))


def during_stay(
    probabilities: GateModel, target: Counts, visit: Visit, before: Reals, after: Reals
) -> Float32[Array, "lanes states"]:
    """The gate's state within a stay, with these times `before` and `after` it, given both ends."""
    if isinstance(probabilities, TwoStateGate):
        if probabilities.reaction_rate is None:
            return _certain(jnp.zeros_like(target), 2)
        contact = probabilities.at(target).contact()
        ends_open = visit.opens | (visit.on_leaving > 0)
        onward = [
            jnp.where(ends_open, *contact.unreacted(jnp.array(state), after)) for state in (False, True)
        ]
        weights = jnp.stack(contact.unreacted(visit.on_arrival > 0, before)[::-1], -1) * jnp.stack(onward, -1)
    else:
        backward = (
            jnp.swapaxes(x[..., :-1, :-1], -1, -2) for x in (probabilities.held, probabilities.on_target)
        )
        ending = _ending(probabilities, target, visit)
        weights = _propagated(ending, next(backward), next(backward), target, after, probabilities.lowest)
        weights *= _held(probabilities, target, visit, before)
        weights = jnp.pad(weights, ((0, 0), (0, probabilities.initial.size - weights.shape[1])))
    total = weights.sum(axis=1, keepdims=True)
    return jnp.where(total > 0, weights / total, _certain(visit.on_arrival, weights.shape[1]))


def _held(probabilities: Propagators, target: Counts, visit: Visit, time: Reals) -> Reals:
    """The probability of each held state, this long after the arrival."""
    held = probabilities.held[..., :-1, :-1]
    begin = _certain(visit.on_arrival, held.shape[-1])
    return _propagated(begin, held, probabilities.on_target[:, :-1, :-1], target, time, probabilities.lowest)


def _ending(probabilities: Propagators, target: Counts, visit: Visit) -> Reals:
    """By held state, the rate of the reaction if there was one, and else whether the walker left in it."""
    reacting = fetch(probabilities.on_target[:, :-1, -1], target)
    return jnp.where(visit.opens[:, None], reacting, _certain(visit.on_leaving, reacting.shape[1]))


def _certain(state: Counts, states: int) -> Reals:
    return jax.nn.one_hot(state, states, dtype=jnp.float32)


def _propagated(
    rows: Reals, tables: Reals, generators: Reals, target: Counts, time: Reals, lowest: Array
) -> Reals:
    """Each lane's distribution after its `time`, with its derivative in that time."""
    digit = digits_of(stop_gradient(time), lowest, np.int32(_LEVELS))
    kind = jnp.minimum(target, len(tables) - 1)

    def advance(rows: Reals, rank: Array) -> tuple[Reals, None]:
        return jnp.sum(rows[:, :, None] * tables[(kind, *digit(rank))], axis=1), None

    rows = scan(advance, rows, jnp.arange(DIGITS, dtype=jnp.int32))[0]
    return rows + jnp.sum(rows[:, :, None] * generators[kind], axis=1) * (time - stop_gradient(time))[:, None]
