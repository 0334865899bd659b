"""The one loop of the engine: a pool of lanes works through a chunk of walkers, round by round.

Finished lanes are refilled, so slow walkers hold up no one, and the pool shrinks if the last few take long.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, Device
from jaxtyping import Int32, UInt32

from ...base.types import Flags, Stored, Tree, Words
from ...tracing.arrays import in_any_batch
from ...tracing.compiler import compiler_options
from ...tracing.devices import within_memory
from ...tracing.kept import Kept
from ...tracing.meshes import while_loop
from ...tracing.trees import already_validated
from ..gating.last_seen import FIELDS, Memory
from ..hops.hopping import IDLE, blank, int32
from ..numbers.bits import (
    RawKey,
    RoundBits,
    computed_once,
    computed_together,
    engine_settings,
    folded,
    stacked,
    unstacked,
)
from ..numbers.clock import Clock
from ..numbers.sums import warn_of_slow_scatter
from ..plan import DevicePlan
from ..recorder import Counted
from ..tables import Budget, WalkTables
from .recording import with_round
from .rounds import LaneState, Round, newborn, play, where

Count = UInt32[Stored, ""]
Results = Int32[Stored, "walkers 3"]  # The bits of the two parts of its time, and how it ended.
_BOOKKEEPING = 24  # The rest of a round takes as long as so many steps.
_MOST_SPEED_UP = 8  # A smaller pool plays more rounds in a call, as each is quicker, up to this factor.


class Pool(NamedTuple):
    """The state of the loop."""

    lanes: Int32[Stored, "fields lanes"]  # A stacked `LaneState`.
    results: Results
    started: Count  # The walkers of the chunk that have been given a lane.
    busy: Count  # The lanes that hold a walker.
    memory: Memory | None = None
    counted: Counted | None = None


class Chunk(NamedTuple):
    """The walkers that a pool is to work through, and when it is to report back."""

    key: RawKey
    launch: Int32[Stored, ""]  # The place where they begin.
    budget: Budget
    first: Count  # The low word of the first walker's number.
    spacing: Count  # Between the numbers of its walkers.
    size: Count
    rounds: Count
    fewest: Count  # Return when no more than these lanes are busy and no walker waits.


def work(is_accelerator: bool, tables: WalkTables, chunk: Chunk, pool: Pool) -> Pool:
    """Play rounds until the chunk is done, or its number of rounds is reached."""

    def unfinished(carry: tuple[Pool, Array]) -> Flags:
        pool, rounds = carry
        return (rounds < chunk.rounds) & has_work(chunk, pool)

    def one_round(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        pool, rounds = carry
        return next_round(is_accelerator, tables, chunk, pool)[0], rounds + 1

    pool = while_loop(unfinished, one_round, (pool, jnp.uint32(0)))[0]
    return pool if pool.counted is None else pool._replace(counted=pool.counted.carried())


def has_work(chunk: Chunk, pool: Pool) -> Flags:
    """Return whether to play on. Under `vmap` all play on if one must, which does the others no harm."""
    return cast(Array, in_any_batch((pool.started < chunk.size) | (pool.busy > chunk.fewest)))


def next_round(
    is_accelerator: bool, tables: WalkTables, chunk: Chunk, pool: Pool
) -> tuple[Pool, Round, RoundBits]:
    """Fill the free lanes, play a round, and write down the walkers that finished."""
    idle = np.uint32(len(pool.results))
    lanes = unstacked(jnp.asarray(pool.lanes), _idle(0))
    free = lanes.walker == idle
    rank = computed_once(_running_count(free))
    walker = pool.started + rank - 1
    born = newborn(walker, jnp.asarray(chunk.launch))
    lanes = computed_together(where(free & (walker < chunk.size), born, lanes))
    bits = RoundBits(chunk.key, lanes.walker * chunk.spacing + chunk.first, lanes.round, not is_accelerator)
    with already_validated():
        played = play(tables, chunk.budget, lanes, pool.memory, bits)
        counted = (
            None if pool.counted is None else with_round(pool.counted, tables, chunk.budget, played, bits)
        )
    lanes = played.ended
    time = [jax.lax.bitcast_convert_type(part, jnp.int32) for part in lanes.before]
    words = jnp.stack([*time, played.how], axis=1)
    place = jnp.where(played.finished, lanes.walker, idle).astype(jnp.int32)
    results = jnp.asarray(pool.results).at[place].set(words, mode="drop", wrap_negative_indices=False)
    rows = stacked(lanes._replace(walker=jnp.where(played.finished, idle, lanes.walker)))
    started = jnp.minimum(pool.started + rank[-1], chunk.size)
    busy = jnp.sum(rows[0] != idle.astype(np.int32), dtype=jnp.uint32)
    return Pool(rows, results, started, busy, played.memory, counted), played, bits


def _running_count(flags: Flags) -> Words:
    """Return the cumulative sum of the flags. That is slow, so the bits of words of 32 flags are counted."""
    bit = np.uint32(1) << np.arange(32, dtype=np.uint32)[None]
    rows = jnp.pad(flags, (0, -flags.size % 32)).reshape(-1, 32)
    words = computed_once(jnp.sum(jnp.where(rows, bit, 0), axis=1, dtype=jnp.uint32))
    own = jax.lax.population_count(words)
    # From JAX 0.12, cumsum lowers for a GPU with a 64-bit counter. XLA turns this form into a tree.
    totals = jax.lax.reduce_window(own, np.uint32(0), jax.lax.add, own.shape, (1,), [(own.size - 1, 0)])
    within = jax.lax.population_count(words[:, None] & (bit | (bit - 1)))
    return cast(Array, (computed_once(totals - own)[:, None] + within).ravel()[: flags.size])


def _idle(capacity: int) -> LaneState:
    zero: Tree = np.float32(0)
    numbers: Tree = np.uint32(capacity), np.uint32(0), int32(IDLE), np.int32(0), zero, np.int32(0)
    return LaneState._make([*numbers, *[Clock(zero, zero)] * 3])


def empty_pool(lanes: int, capacity: int, accelerator: Device | None = None) -> Pool:
    """Return a pool of idle lanes. A CPU takes NumPy's arrays as they are; an accelerator makes its own."""
    lane = np.array([[np.asarray(field).view(np.int32)] for field in jax.tree.leaves(_idle(capacity))])
    if accelerator is None:
        return Pool(np.repeat(lane, lanes, axis=1), blank(capacity, np.int32, (3,)), *np.zeros(2, np.uint32))
    rows = jnp.broadcast_to(jax.device_put(lane, accelerator), (len(lane), lanes))
    return Pool(rows, jnp.zeros((capacity, 3), jnp.int32, device=accelerator), *np.zeros(2, np.uint32))


def traced_pool(lanes: int, capacity: int, remembered: int) -> Pool:
    """Return a pool of idle lanes that the traced program makes, so that it is no constant in it."""
    lane = empty_pool(1, 0).lanes.copy()
    lane[0] = capacity
    rows = jnp.broadcast_to(lane, (len(lane), lanes))
    memory = jnp.zeros((lanes, remembered, FIELDS), jnp.int32) if remembered else None
    return Pool(rows, jnp.zeros((capacity, 3), jnp.int32), jnp.uint32(0), jnp.uint32(0), memory)


def _equipped(pool: Pool, tables: WalkTables, accelerator: Device | None) -> Pool:
    """Return the pool with the memory and the counts that these tables need."""

    def zeros(shape: tuple[int, ...], dtype: type) -> Stored:
        if accelerator is None:
            return blank(shape[0], dtype, shape[1:])
        return jnp.zeros(shape, dtype, device=accelerator)

    if tables.remembered and pool.memory is None:
        pool = pool._replace(memory=zeros((pool.lanes.shape[1], tables.remembered, FIELDS), np.int32))
    if tables.recorder is not None and pool.counted is None:
        pool = pool._replace(counted=tables.recorder.nothing(zeros))
    return pool


def _busiest(rows: Int32[Stored, "fields lanes"], memory: Memory | None, lanes: int) -> Tree:
    kept = rows[0].argsort(stable=True)[:lanes]
    return rows[:, kept], None if memory is None else memory[kept]


_busiest_on_device = jax.jit(_busiest, static_argnums=2)


def _shrunk(pool: Pool, lanes: int, is_accelerator: bool) -> Pool:
    with engine_settings():
        if is_accelerator:
            rows, memory = _busiest_on_device(pool.lanes, pool.memory, lanes)
        else:
            rows, memory = _busiest(np.asarray(pool.lanes), jax.device_get(pool.memory), lanes)
    return pool._replace(lanes=rows, memory=memory)


def finished_prefix(pool: Pool) -> int:
    """Return how many of the first walkers of the pool have all finished."""
    if not int(pool.busy):
        return int(pool.started)
    return min(int(pool.started), int(np.asarray(pool.lanes)[0].min()))


def pool_as_data(pool: Pool) -> dict[str, np.ndarray]:
    """Return the pool as a saved run holds it. There an idle lane's walker is -1."""
    lanes = np.array(pool.lanes)
    lanes[0, lanes[0] >= int(pool.started)] = -1
    data = {"lanes": lanes, "results": np.asarray(pool.results)[: int(pool.started)]}
    return data if pool.memory is None else data | {"memory": np.asarray(pool.memory)}


def pool_from_data(data: dict[str, np.ndarray], capacity: int) -> Pool:
    """Undo `pool_as_data`."""
    lanes = np.array(data["lanes"], np.int32)
    is_idle = lanes[0] < 0
    lanes[0, is_idle] = capacity
    started = len(data["results"])
    results = blank(capacity, np.int32, (3,))
    results[:started] = data["results"]
    numbers = np.array([started, np.count_nonzero(~is_idle)], np.uint32)
    return Pool(
        lanes, results, numbers[0], numbers[1], np.array(data["memory"]) if "memory" in data else None
    )


def lanes_on_host(pool: Pool) -> LaneState:
    fields, structure = jax.tree.flatten(_idle(0))
    return cast(
        LaneState,
        jax.tree.unflatten(structure, [row.view(x.dtype) for row, x in zip(np.array(pool.lanes), fields)]),
    )


def abstract_call(tables: WalkTables, plan: DevicePlan) -> tuple[Callable[..., Pool], Tree]:
    """Return the loop and the shapes of its arguments, to compile it for a device that is absent."""
    arrays, static = eqx.partition(tables, eqx.is_array)
    chunk = Chunk(
        np.zeros(2, np.uint32), int32(IDLE), Budget(*np.zeros(3, np.float32)), *np.zeros(5, np.uint32)
    )
    shapes = jax.eval_shape(
        lambda: (arrays, chunk, _equipped(empty_pool(plan.pools[0], plan.chunk), tables, None))
    )
    return lambda arrays, *rest: work(plan.is_accelerator, eqx.combine(arrays, static), *rest), shapes


# Keys begin with the static part of the tables and the number of lanes.
programs = Kept[Callable[..., Pool]]()


def compiled_work(
    device: Device, is_accelerator: bool, static: WalkTables, shapes: Tree
) -> Callable[..., Pool]:
    """Compile the loop for one device. `shapes` are those of its flattened arguments."""

    def call(arrays: WalkTables, chunk: Chunk, pool: Pool) -> Pool:
        return work(is_accelerator, eqx.combine(arrays, static), chunk, pool)

    sharding = jax.NamedSharding(jax.sharding.Mesh(np.array([device]), "device"), jax.P())
    leaves, structure = shapes
    arguments = jax.tree.unflatten(
        structure, [jax.ShapeDtypeStruct(*leaf, sharding=sharding) for leaf in leaves]
    )
    with engine_settings():
        lowered = jax.jit(call, donate_argnums=2).lower(*arguments)
        return lowered.compile(compiler_options(device.platform, engine=True))


class Worker:
    """Tables on one device. Several threads may use it at once."""

    def __init__(self, tables: WalkTables, plan: DevicePlan, device: Device, block: int):
        arrays, self._static = eqx.partition(tables, eqx.is_array)
        self._plan = plan
        self._device = device
        with within_memory("The tables of this network do not fit. Use a smaller one, or the CPU."):
            # A CPU reads NumPy's arrays where they are.
            self._arrays = arrays if device.platform == "cpu" else jax.device_put(arrays, device)
        self._launches = np.asarray(tables.hopping.launches)
        self.recorder = self._static.recorder
        if self.recorder is not None:
            warn_of_slow_scatter(device.platform)
        self._waited = 0
        self._block = block
        self._round_steps = block + _BOOKKEEPING

    def run(
        self,
        key: RawKey,
        leg: int,
        budget: Budget,
        walkers: range,
        goes_on: Callable[[int], bool],
        plan: DevicePlan,
        *,
        spare: int = 0,
        pool: Pool | None = None,
    ) -> Pool:
        """Run the `walkers` of these numbers, but for the `spare` slowest. Returns their pool.

        `goes_on` is told now and then how many have finished. `pool` is one that it stopped earlier.
        """
        accelerator = self._device if plan.is_accelerator else None
        if pool is None:
            pool = empty_pool(plan.pools[0], plan.chunk, accelerator)
        pool = _equipped(pool, self._static, accelerator)
        key = folded(key, walkers.start >> 32)
        while True:
            lanes = pool.lanes.shape[1]
            speed_up = min(_MOST_SPEED_UP, max(1, plan.pools[0] // lanes))
            rounds = max(1, plan.steps_a_call // self._round_steps) * speed_up
            if self.recorder is not None:
                rounds = min(rounds, max(1, self.recorder.steps_a_call() // (lanes * self._block)))
            smaller = [size for size in plan.pools if size < lanes and self._is_worth_it(size, plan)]
            fewest = max([spare, *smaller])
            numbers = np.array(
                [walkers.start & 0xFFFFFFFF, walkers.step, len(walkers), rounds, fewest], np.uint32
            )
            pool = self._call(Chunk(key, self._launches[leg], budget, *numbers), pool)
            started, busy = map(int, jax.device_get((pool.started, pool.busy)))
            if not goes_on(started - busy) or (started == len(walkers) and busy <= spare):
                return pool
            if started == len(walkers) and busy <= max(plan.pools[1:], default=0):
                self._waited += 1
            fitting = [size for size in smaller if size >= busy]
            if started == len(walkers) and fitting:
                pool = _shrunk(pool, min(fitting), plan.is_accelerator)

    def _is_worth_it(self, lanes: int, plan: DevicePlan) -> bool:
        """Return whether to go on in a pool of this size, once it holds the walkers that are left."""
        is_compiled = any(key[:2] == (self._static, lanes) for key in programs.keys())  # noqa: SIM118
        return self._waited >= plan.patience or (is_compiled and self._waited > 0)

    def _call(self, chunk: Chunk, pool: Pool) -> Pool:
        leaves, structure = jax.tree.flatten((self._arrays, chunk, pool))
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves), structure
        recipe = self._device, self._plan.is_accelerator, self._static, shapes
        call = programs.get((self._static, pool.lanes.shape[1], recipe), lambda: compiled_work(*recipe))
        return call(self._arrays, chunk, pool)
