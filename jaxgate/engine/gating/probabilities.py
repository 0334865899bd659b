"""The probability of what a gate did, for the gradient of a run and for the time that it records by state."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float32

from ...base.types import Parameter, Reals, Stored
from ...tracing.arrays import stop_gradient
from ...tracing.meshes import scan
from ..hops.hopping import Counts, fetch
from .builder import GateModel, Propagators
from .by_hop import ByHopGate
from .gates import DIGITS, TwoStateGate, Visit, digits_of


def state_probabilities(
    probabilities: GateModel, seen: Counts, elapsed: Reals
) -> Float32[Array, "lanes states"]:
    """Return the probability of each state of a gate that was `seen` in a state `elapsed` ago."""
    if isinstance(probabilities, TwoStateGate):
        return jnp.stack(probabilities.on_arrival(seen, elapsed)[::-1], axis=-1)
    assert isinstance(probabilities, Propagators)
    states = probabilities.initial.size
    before = jnp.where((seen < 0)[:, None], probabilities.initial[None], _certain(seen, states))
    tables = probabilities.free[None], probabilities.generator[None]
    return _propagated(before, *tables, jnp.zeros_like(seen), elapsed, probabilities.lowest)


def visit_probabilities(
    probabilities: GateModel, target: Counts, seen: Counts, elapsed: Reals, lasts: Reals, visit: Visit
) -> tuple[Reals, Reals]:
    """Return the probability of the gate's state on arrival, and the log probability of a closed gate's stay.

    The gate was `seen` in a state `elapsed` ago. The stay `lasts` until the walker leaves or the gate opens,
    and in the second case its probability is a density.
    """
    if isinstance(probabilities, ByHopGate):
        return probabilities.at(target).probabilities(seen, lasts, visit)
    if isinstance(probabilities, TwoStateGate):
        gate = probabilities.at(target)
        opened, closed = gate.on_arrival(seen, elapsed)
        if gate.kappa is None:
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
    """Return the probability of each state at a moment within a stay, given the states at both its ends.

    The times `before` and `after` that moment add up to the stay.
    """
    if isinstance(probabilities, TwoStateGate):
        if probabilities.kappa is None:
            return _certain(jnp.zeros_like(target), 2)
        contact = probabilities.at(target).contact()
        ends_open = visit.opens | (visit.on_leaving > 0)
        onward = [
            jnp.where(ends_open, *contact.unreacted(jnp.array(state), after)) for state in (False, True)
        ]
        weights = jnp.stack(contact.unreacted(visit.on_arrival > 0, before)[::-1], -1) * jnp.stack(onward, -1)
    else:
        assert isinstance(probabilities, Propagators)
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
    """Return the probability of each held state, this long after the arrival."""
    held = probabilities.held[..., :-1, :-1]
    begin = _certain(visit.on_arrival, held.shape[-1])
    return _propagated(begin, held, probabilities.on_target[:, :-1, :-1], target, time, probabilities.lowest)


def _ending(probabilities: Propagators, target: Counts, visit: Visit) -> Reals:
    """Return, by held state, the rate of the reaction if there was one, and else 1 where the walker left."""
    reacting = fetch(probabilities.on_target[:, :-1, -1], target)
    return jnp.where(visit.opens[:, None], reacting, _certain(visit.on_leaving, reacting.shape[1]))


def _certain(state: Counts, states: int) -> Reals:
    return jax.nn.one_hot(state, states, dtype=jnp.float32)


def _propagated(
    rows: Reals, tables: Parameter, generators: Parameter, target: Counts, time: Reals, lowest: Stored
) -> Reals:
    """Return each lane's distribution after its `time`, with its derivative in that time."""
    digit = digits_of(stop_gradient(time), lowest, np.int32(tables.shape[1]))
    kind = jnp.minimum(target, len(tables) - 1)

    def advance(rows: Reals, rank: Array) -> tuple[Reals, None]:
        return jnp.sum(rows[:, :, None] * tables[(kind, *digit(rank))], axis=1), None

    rows = scan(advance, rows, jnp.arange(DIGITS, dtype=jnp.int32))[0]
    return rows + jnp.sum(rows[:, :, None] * generators[kind], axis=1) * (time - stop_gradient(time))[:, None]
