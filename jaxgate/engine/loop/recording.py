"""Add the hops and the waits of a round to the counts of a run that records them.

The gate is not drawn between visits. So a wait is shared among its states by their probabilities at a random
moment of the wait, which is unbiased.
"""

import jax.numpy as jnp
from jax import Array

from ...base.types import Reals, Stored
from ...laws.variates import uniform
from ..gating.builder import GateModel
from ..gating.gates import TwoStateGate
from ..gating.probabilities import during_stay, state_probabilities
from ..hops.hopping import Counts
from ..numbers.bits import RoundBits, computed_once
from ..numbers.clock import Clock
from ..numbers.offsets import SPARE
from ..recorder import Counted
from ..tables import Budget, WalkTables
from .rounds import Round, dwell_of


def with_round(
    counted: Counted, tables: WalkTables, budget: Budget, played: Round, bits: RoundBits
) -> Counted:
    """Return the counts after the round that was `played`."""
    recorder = tables.recorder
    assert recorder is not None and played.trail is not None
    moves, cells, begins, waits = (part.reshape(-1, part.shape[-1]) for part in played.trail)
    copy_of_batch = bits.walker % (recorder.copies * recorder.batches)
    first_row = computed_once(copy_of_batch.astype(jnp.int32) * recorder.rows)
    moment = computed_once(uniform(bits.words(SPARE, 1)[0]))

    # A round may go on past the limit of time.
    left = computed_once(_time_left(budget, played.begun.before.plus(played.begun.leg))) - begins
    hops = jnp.where(waits <= left, moves & 1, 0)
    waits = jnp.where(waits < left, waits, jnp.where(left > 0, left, 0))
    elapsed = played.begun.leg.high + begins + moment * waits
    times = [waits] if recorder.gate is None else _by_state(recorder.gate, played.begun.gate, elapsed, waits)
    if recorder.is_by_move:
        counted = _with_recent(counted, first_row + (moves >> 1), [*times, hops.astype(jnp.float32)])
    else:
        first_move = computed_once((bits.walker % recorder.batches).astype(jnp.int32) * recorder.moves)
        made = _added(counted.hops, first_move + (moves >> 1), hops.astype(jnp.uint32).ravel())
        counted = _with_recent(counted._replace(hops=made), first_row + cells, times)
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
    rows = jnp.where(played.visits, first_row + recorder.rows - tables.targets + dwell.target, -1)
    return _with_recent(counted, rows, [*times, jnp.zeros_like(lasts)] if recorder.is_by_move else times)


def _by_state(gate: GateModel, seen: Counts, elapsed: Reals, waits: Reals) -> list[Reals]:
    """Share the waits among the states of a gate that was `seen` in one of them `elapsed` ago."""
    if isinstance(gate, TwoStateGate):
        closed = computed_once(waits * gate.roughly_closed(seen, elapsed))
        return [closed, waits - closed]
    shares = state_probabilities(gate, jnp.broadcast_to(seen, waits.shape).ravel(), elapsed.ravel())
    return [waits * share.reshape(waits.shape) for share in shares.T]


def _time_left(budget: Budget, now: Clock) -> Reals:
    return (budget.time - now.high) - now.low


def _with_recent(counted: Counted, rows: Array, columns: list[Reals]) -> Counted:
    records = jnp.stack([computed_once(column).ravel() for column in columns], axis=1)
    return counted._replace(recent=_added(counted.recent, rows, records))


def _added(table: Stored, rows: Array, records: Array) -> Array:
    """Add the records to their rows of the table. A negative row adds nothing."""
    rows, records = computed_once((rows.ravel(), records))
    return jnp.asarray(table).at[rows].add(records, mode="drop", wrap_negative_indices=False)
