"""Adds the hops and the waits of a round to the counts of a run that records them.

The gate is not drawn between visits. So a wait is shared among its states by their probabilities at a random
moment of the wait, which is unbiased.
"""

import jax.numpy as jnp
from jax import Array

from .._types import Reals
from ..laws.variates import uniform
from .bits import RoundBits, computed_once
from .clock import Clock
from .gates import TwoStateGate
from .hopping import Counts
from .recorder import Counted
from .rounds import SPARE_BITS, Round, dwell_of
from .tables import Budget, WalkTables
from .traced_gates import GateModel, during_stay, state_probabilities


def with_round(
    counted: Counted, tables: WalkTables, budget: Budget, played: Round, bits: RoundBits
) -> Counted:
    recorder = tables.recorder
    assert recorder is not None and played.trail is not None
    moves, cells, begins, waits = (part.reshape(-1, part.shape[-1]) for part in played.trail)
    first_move = computed_once((bits.walker % recorder.batches).astype(jnp.int32) * recorder.moves)
    copy_of_batch = bits.walker % (recorder.copies * recorder.batches)
    first_node = computed_once(copy_of_batch.astype(jnp.int32) * recorder.nodes)
    moment = computed_once(uniform(bits.words(SPARE_BITS, 1)[0]))

    # A round may go on past the limit of time.
    left = computed_once(_time_left(budget, played.begun.before.plus(played.begun.leg))) - begins
    is_made = (waits <= left) & (moves & 1 == 1)
    counted = _with_hops(counted, jnp.where(is_made, first_move + (moves >> 1), -1))
    waits = jnp.where(waits < left, waits, jnp.where(left > 0, left, 0))
    elapsed = played.begun.leg.high + begins + moment * waits
    times = [waits] if recorder.gate is None else _by_state(recorder.gate, played.begun.gate, elapsed, waits)
    counted = _with_time(counted, jnp.where(waits > 0, first_node + cells, -1), times)
    if not tables.asks_gate:
        return counted

    lanes = played.advanced
    dwell = dwell_of(tables, lanes, played.seen, bits)
    lasts = jnp.clip(_time_left(budget, lanes.before.plus(lanes.leg)), 0, dwell.lasts)
    times = [lasts]
    if recorder.gate is not None:
        before = moment * lasts
        times = list(
            lasts * during_stay(recorder.gate, dwell.target, dwell.visit, before, dwell.lasts - before).T
        )
    first_target = first_node + recorder.nodes - tables.targets
    return _with_time(counted, jnp.where(played.visits, first_target + dwell.target, -1), times)


def _by_state(gate: GateModel, seen: Counts, elapsed: Reals, waits: Reals) -> list[Reals]:
    if isinstance(gate, TwoStateGate):
        closed = computed_once(waits * gate.roughly_closed(seen, elapsed))
        return [closed, waits - closed]
    shares = state_probabilities(gate, jnp.broadcast_to(seen, waits.shape).ravel(), elapsed.ravel())
    return [waits * share.reshape(waits.shape) for share in shares.T]


def _time_left(budget: Budget, now: Clock) -> Reals:
    return (budget.time - now.high) - now.low


def _with_hops(counted: Counted, rows: Array) -> Counted:
    """A negative row adds nothing."""
    place = jnp.asarray(counted.hops).at[computed_once(rows.ravel())]
    return counted._replace(hops=place.add(1, mode="drop", wrap_negative_indices=False))


def _with_time(counted: Counted, rows: Array, by_state: list[Reals]) -> Counted:
    """A negative row adds nothing."""
    records = jnp.stack([computed_once(column).ravel() for column in by_state], axis=1)
    rows, records = computed_once((rows.ravel(), records))
    place = jnp.asarray(counted.recent_time).at[rows]
    return counted._replace(recent_time=place.add(records, mode="drop", wrap_negative_indices=False))
