"""A pool of lanes works through a chunk of walkers. Finished lanes are refilled, so slow walkers hold up
no one, and the pool shrinks for the last few."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiler import compiler_options
from .bits import Stream, folded, once
from .clock import Clock
from .jumps import STOPPED
from .plan import Plan
from .program import Program
from .rounds import Lanes, newborn, play, where


class Pool(NamedTuple):
    lanes: Lanes
    results: Array  # By walker: the two parts of its time, how it ended, and its rounds.
    started: Array
    busy: Array


class Order(NamedTuple):
    key: Array
    first: Array  # The low word of the chunk's first walker.
    size: Array
    rounds: Array
    fewest: Array  # Return when no more than these lanes are busy and no walker waits.


def work(plan: Plan, program: Program, order: Order, pool: Pool) -> Pool:
    idle = np.uint32(len(pool.results))

    def unfinished(carry: tuple[Pool, Array]) -> Array:
        pool, rounds = carry
        return (rounds < order.rounds) & ((pool.started < order.size) | (pool.busy > order.fewest))

    def one_round(carry: tuple[Pool, Array]) -> tuple[Pool, Array]:
        (lanes, results, started, _), rounds = carry
        free = lanes.walker == idle
        rank = once(_running_count(free))
        walker = started + rank - 1
        lanes = once(where(free & (walker < order.size), newborn(program, walker), lanes))
        lanes, finished, how = play(
            program, plan, lanes, Stream(order.key, order.first + lanes.walker, lanes.round)
        )
        words = [jax.lax.bitcast_convert_type(x, jnp.uint32) for x in (*lanes.before, how, lanes.round)]
        place = jnp.where(finished, lanes.walker, idle).astype(jnp.int32)
        results = results.at[place].set(jnp.stack(words, axis=1), mode="drop", wrap_negative_indices=False)
        walker = jnp.where(finished, idle, lanes.walker)
        lanes = lanes._replace(walker=walker, state=jnp.where(walker == idle, STOPPED, lanes.state))
        started = jnp.minimum(started + rank[-1], order.size)
        return Pool(lanes, results, started, jnp.sum(walker != idle, dtype=jnp.uint32)), rounds + 1

    return jax.lax.while_loop(unfinished, one_round, (pool, jnp.uint32(0)))[0]


def _running_count(flags: Array) -> Array:
    # From JAX 0.12, cumsum lowers for a GPU with a 64-bit counter. XLA turns this form into a tree.
    padding = [(flags.size - 1, 0)]
    return jax.lax.reduce_window(
        flags.astype(jnp.uint32), np.uint32(0), jax.lax.add, flags.shape, (1,), padding
    )


def empty_pool(lanes: int, capacity: int) -> Pool:
    def full(value: Any, dtype: Any) -> Any:
        return np.full(lanes, value, dtype)

    words = (full(capacity, np.uint32), full(0, np.uint32), full(STOPPED, np.uint32), full(0, np.int32))
    floats = [full(0, np.float32) for _ in range(6)]
    idle = Lanes(*words, floats[0], floats[1], Clock(*floats[2:4]), Clock(*floats[4:]))
    return Pool(idle, np.zeros((capacity, 4), np.uint32), np.uint32(0), np.uint32(0))  # type: ignore[arg-type]


def abstract_call(program: Program, plan: Plan) -> tuple[Callable[..., Pool], Any]:
    """The engine as a function, and the shapes of its arguments, to compile it for an absent device."""
    arrays, static = eqx.partition(program, eqx.is_array)
    shapes = jax.eval_shape(lambda: (arrays, _no_order(), empty_pool(plan.pools[0], plan.chunk)))
    return lambda arrays, order, pool: work(plan, eqx.combine(arrays, static), order, pool), shapes


def _no_order() -> Order:
    return Order(np.zeros(2, np.uint32), *np.zeros(4, np.uint32))  # type: ignore[arg-type]


@functools.cache
def _compiled(platform: str) -> Callable[..., Pool]:
    def call(plan: Plan, static: Program, arrays: Program, order: Order, pool: Pool) -> Pool:
        return work(plan, eqx.combine(arrays, static), order, pool)

    return jax.jit(
        call,
        static_argnums=(0, 1),
        donate_argnums=4,
        compiler_options=compiler_options(platform, engine=True),
    )


class Worker:
    """A program on one device. Several threads may use it at once."""

    def __init__(self, program: Program, plan: Plan, device: Any):
        arrays, self._static = eqx.partition(program, eqx.is_array)
        self._arrays, self._plan, self._device = jax.device_put(arrays, device), plan, device
        self._compiled = _compiled(device.platform)
        self._rounds = max(1, plan.rounds_a_call // program.round_cost)

    def with_limits(self, limits: Any) -> "Worker":
        other = object.__new__(Worker)
        other.__dict__.update(self.__dict__)
        other._arrays = eqx.tree_at(lambda p: p.limits, self._arrays, jax.device_put(limits, self._device))
        return other

    def pools(self, size: int) -> list[int]:
        """A few walkers do not repay the compilation of a large pool."""
        pools = self._plan.pools
        return [pool for pool, smaller in itertools.pairwise(pools) if size > 4 * smaller] + [pools[-1]]

    def compile(self, size: int) -> None:
        self._call(_no_order(), empty_pool(self.pools(size)[0], self._plan.chunk))

    def run(
        self, key: np.ndarray, first: int, size: int, report: Callable[[int], None], spare: int = 0
    ) -> np.ndarray:
        """The results of `size` walkers from number `first`. `report` is told how many have finished.

        Up to `spare` of the slowest are left unfinished, with results of 0.
        """
        pools, capacity = self.pools(size), self._plan.chunk
        pool = empty_pool(pools[0], capacity)
        for lanes, fewest in zip(pools, [*pools[1:], spare]):
            if lanes < pools[0]:
                host = jax.device_get(pool.lanes)
                busiest = np.argsort(host.walker, kind="stable")[:lanes]
                pool = pool._replace(lanes=jax.tree.map(lambda x, keep=busiest: x[keep], host))
            numbers = np.array(
                [first & 0xFFFFFFFF, size, self._rounds * min(8, pools[0] // lanes), fewest], np.uint32
            )
            order, started, busy = Order(folded(key, first >> 32), *numbers), 0, 0  # type: ignore[arg-type]
            while started < size or busy > fewest:
                pool = self._call(order, pool)
                started, busy = map(int, jax.device_get((pool.started, pool.busy)))
                report(started - busy)
            if busy == 0:
                break
        return np.asarray(pool.results)[:size]

    def _call(self, order: Order, pool: Pool) -> Pool:
        # These settings belong to the thread, and the caller's must not reach the engine.
        with jax.enable_x64(False), jax.numpy_rank_promotion("allow"), jax.default_device(self._device):
            shape = self._plan._replace(pools=(), threads=0)
            return self._compiled(
                shape, self._static, self._arrays, order, jax.device_put(pool, self._device)
            )
