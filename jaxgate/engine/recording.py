"""Adds the hops and the waits of a round to the counts of a run that records them.

The gate is not drawn between visits. So a wait is shared among its states by their probabilities at a random
moment of the wait, which is unbiased.
"""

import jax.numpy as jnp
from jax import Array

from .._types import Reals, Stored
from ..laws.variates import uniform
from .bits import RoundBits, computed_once
from .clock import Clock
from .recorder import Counted
from .rounds import SPARE_BITS, Round, dwell_of
from .tables import Budget, WalkTables
from .traced_gates import during_stay, state_chances


def with_round(
    counted: Counted, tables: WalkTables, budget: Budget, played: Round, bits: RoundBits
) -> Counted:
    recorder = tables.recorder
    assert recorder is not None and played.trail is not None
    cells, moves, begins, waits = (part.reshape(-1, part.shape[-1]) for part in played.trail)
    batch = (bits.walker % recorder.batches).astype(jnp.int32)
    moment = computed_once(uniform(bits.words(SPARE_BITS, 1)[0]))

    # A round may go on past the limit of time.
    left = _time_left(budget, played.begun.before.plus(played.begun.leg)) - begins
    made = jnp.where((moves >= 0) & (waits <= left), batch * recorder.moves + moves, -1)
    hops = _added(counted.hops, made.ravel(), jnp.ones(made.size, jnp.int32))
    waits = jnp.clip(left, 0, waits)
    shares = jnp.ones((1, 1), jnp.float32)
    if recorder.gate is not None:
        seen = jnp.broadcast_to(played.begun.gate, waits.shape).ravel()
        shares = state_chances(recorder.gate, seen, (played.begun.leg.high + begins + moment * waits).ravel())
    places = jnp.where(waits > 0, batch * recorder.nodes + cells, -1)
    time = _added(counted.time, places.ravel(), shares * waits.reshape(-1, 1))
    if not tables.asks_gate:
        return Counted(hops, time)

    lanes = played.advanced
    dwell = dwell_of(tables, lanes, played.seen, bits)
    lasts = jnp.clip(_time_left(budget, lanes.before.plus(lanes.leg)), 0, dwell.lasts)
    shares = jnp.ones((1, 1), jnp.float32)
    if recorder.gate is not None:
        shares = during_stay(
            recorder.gate, dwell.target, dwell.visit, moment * lasts, dwell.lasts - moment * lasts
        )
    places = jnp.where(played.visits, batch * recorder.nodes + recorder.transit + dwell.target, -1)
    return Counted(hops, _added(time, places, shares * lasts[:, None]))


def _time_left(budget: Budget, now: Clock) -> Reals:
    return (budget.time - now.high) - now.low


def _added(table: Stored, places: Array, values: Array) -> Array:
    """A negative place adds nothing."""
    places, values = computed_once((places, values))
    return jnp.asarray(table).at[places].add(values, mode="drop", wrap_negative_indices=False)
