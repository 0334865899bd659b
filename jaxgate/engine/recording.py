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
    moves, begins, waits = (part.reshape(-1, part.shape[-1]) for part in played.trail)
    first_row = computed_once((bits.walker % recorder.batches).astype(jnp.int32) * recorder.rows)
    moment = computed_once(uniform(bits.words(SPARE_BITS, 1)[0]))

    # A round may go on past the limit of time.
    left = computed_once(_time_left(budget, played.begun.before.plus(played.begun.leg))) - begins
    hops = jnp.where(waits <= left, moves & 1, 0).astype(jnp.float32)
    waits = jnp.where(waits < left, waits, jnp.where(left > 0, left, 0))
    elapsed = played.begun.leg.high + begins + moment * waits
    times = [waits] if recorder.gate is None else _by_state(recorder.gate, played.begun.gate, elapsed, waits)
    counted = _added(counted, first_row + (moves >> 1), [hops, *times])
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
    rows = jnp.where(played.visits, first_row + recorder.moves + dwell.target, -1)
    return _added(counted, rows, [jnp.zeros_like(lasts), *times])


def _by_state(gate: GateModel, seen: Counts, elapsed: Reals, waits: Reals) -> list[Reals]:
    if isinstance(gate, TwoStateGate):
        closed = computed_once(waits * gate.roughly_closed(seen, elapsed))
        return [closed, waits - closed]
    shares = state_probabilities(gate, jnp.broadcast_to(seen, waits.shape).ravel(), elapsed.ravel())
    return [waits * share.reshape(waits.shape) for share in shares.T]


def _time_left(budget: Budget, now: Clock) -> Reals:
    return (budget.time - now.high) - now.low


def _added(counted: Counted, rows: Array, columns: list[Reals]) -> Array:
    """A negative row adds nothing."""
    records = jnp.stack([computed_once(column).ravel() for column in columns], axis=1)
    rows, records = computed_once((rows.ravel(), records))
    return jnp.asarray(counted).at[rows].add(records, mode="drop", wrap_negative_indices=False)
