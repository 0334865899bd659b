"""When each target's own gate was last seen, and in which state, for `Gate.per_target`.

A record names its walker and its era, which counts how often that walker's gates were drawn anew. A record of
another walker or era is ignored, so nothing is ever cleared.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int32

from ...base.types import Flags, Reals, Stored, Words
from ..hops.hopping import Counts
from ..numbers.clock import Clock

FIELDS = 5  # The walker, the era, the state, and the two halves of the time.
# The slot after the targets holds the time at which the gates were last drawn anew.
Memory = Int32[Stored, "lanes slots 5"]


class LastSeen(NamedTuple):
    """The state in which a gate was last seen, and the time since."""

    state: Counts  # -1 for a gate that is as it was drawn.
    elapsed: Reals


def _stamp(walker: Words) -> Counts:
    return (walker + 1).astype(jnp.int32)


def recalled(memory: Memory, walker: Words, era: Counts, target: Counts, now: Clock) -> LastSeen:
    """Return what each lane knows of the gate on its `target`."""

    def read(slot: Array | int) -> tuple[Flags, Int32[Array, "lanes 3"]]:
        record = jnp.asarray(memory).at[jnp.arange(walker.size), slot].get(mode="clip")
        return (record[:, 0] == _stamp(walker)) & (record[:, 1] == era), record[:, 2:]

    was_seen, seen = read(target)
    was_redrawn, redrawn = read(memory.shape[1] - 1)
    record = jnp.where(was_seen[:, None], seen, jnp.where(was_redrawn[:, None], redrawn, 0))
    high, low = (jax.lax.bitcast_convert_type(record[:, part], jnp.float32) for part in (1, 2))
    return LastSeen(
        jnp.where(was_seen, record[:, 0], -1), jnp.maximum((now.high - high) + (now.low - low), 0)
    )


def noted(memory: Memory, walker: Words, era: Counts, slot: Counts, state: Counts, now: Clock) -> Memory:
    """Return the `memory` with this `state` in each lane's `slot`, unless that is past the last."""
    times = [jax.lax.bitcast_convert_type(part, jnp.int32) for part in now]
    record = jnp.stack([_stamp(walker), era, state, *times], axis=1)
    return jnp.asarray(memory).at[jnp.arange(walker.size), slot].set(record, mode="drop")
