"""Other simulators of the same gated walk, with a gate that begins open."""

import jax
import jax.numpy as jnp
import numba
import numpy as np


def cumulative_rows(matrix):
    """For each edge, the chance of it or of an earlier edge of its row."""
    totals = np.append(0, np.cumsum(matrix.data))
    before = totals[matrix.indptr]
    degrees = np.diff(matrix.indptr)
    return (totals[1:] - np.repeat(before[:-1], degrees)) / np.repeat(np.diff(before), degrees)


@numba.njit(parallel=True, fastmath=True)
def gillespie(indptr, neighbours, cumulative, rates, start, target, alpha, beta, walkers):
    """One event at a time, with a linear search among the neighbours."""
    result = np.zeros(walkers)
    for walker in numba.prange(walkers):
        here = start
        is_open = True
        while here != target or not is_open:
            switching = alpha if is_open else beta
            total = switching + rates[here]
            result[walker] -= np.log(1 - np.random.random()) / total
            level = (np.random.random() * total - switching) / rates[here]
            if level < 0:
                is_open = not is_open
            else:
                edge = indptr[here]
                last = indptr[here + 1] - 1
                while edge < last and level > cumulative[edge]:
                    edge += 1
                here = neighbours[edge]
    return result


@numba.njit(parallel=True)
def alias_rows(indptr, neighbours, weights):
    """By edge: a 32-bit threshold, the neighbour below it and the one above it."""
    table = np.empty((weights.size, 3), np.uint32)
    masses = np.empty(weights.size)
    for node in numba.prange(indptr.size - 1):
        first = indptr[node]
        last = indptr[node + 1]
        scale = (last - first) / weights[first:last].sum()
        for edge in range(first, last):
            masses[edge] = weights[edge] * scale
            table[edge, 1] = table[edge, 2] = neighbours[edge]
        # One sweep: the current heavy edge tops up each light one, and once light is topped up in turn.
        heavy = first
        for edge in range(first, last):
            poor = edge
            while masses[poor] < 1:
                while heavy < last and masses[heavy] < 1:
                    heavy += 1
                if heavy == last:
                    break
                table[poor, 2] = neighbours[heavy]
                masses[heavy] -= 1 - masses[poor]
                if heavy > edge:
                    break
                poor = heavy
        for edge in range(first, last):
            table[edge, 0] = min(masses[edge] * 2.0**32, 2.0**32 - 1)
    return table


def relaxation(gate):
    """The propagator is `terms @ exp(-rates t)`, by (from, to). The gate must have real eigenvalues."""
    values, vectors = np.linalg.eig(gate)
    order = np.argsort(-values)
    return -values[order], np.einsum("ak,kb->abk", vectors, np.linalg.inv(vectors))[..., order].copy()


@numba.njit(fastmath=True, inline="always")
def _after(state, elapsed, rates, terms):
    level = np.random.random()
    for later in range(rates.size - 1):
        level -= terms[state, later, 0]
        for mode in range(1, rates.size):
            level -= terms[state, later, mode] * np.exp(-rates[mode] * elapsed)
        if level < 0:
            return later
    return rates.size - 1


@numba.njit(fastmath=True, inline="always")
def _during(state, stay, gate):
    """The state in which a stay ends, early if the gate opens, and how long it lasted."""
    lasted = 0.0
    while state:
        lasted += np.random.exponential(-1 / gate[state, state])
        if lasted > stay:
            return state, stay
        level = np.random.random() * -gate[state, state] if len(gate) > 2 else 0.0
        later = 0
        while later < len(gate) - 1 and (later == state or level > gate[state, later]):
            level = level - max(gate[state, later], 0.0)
            later = later + 1
        state = later
    return 0, lasted


@numba.njit(parallel=True, fastmath=True)
def tuned(indptr, table, mean_waits, pareto, start, is_target, gate, rates, terms, walkers):
    """Alias tables, one multiplicative generator step a hop, and the gate drawn only on a target.

    The gate is open in state 0, and begins there. If `pareto` is not 0, it is the exponent of the waits.
    """
    result = np.empty(walkers)
    wide = np.uint64
    for walker in numba.prange(walkers):
        bits = wide(np.random.randint(1, 2**62))
        here = np.int64(start)
        now = 0.0
        left_at = 0.0
        state = 0
        while True:
            # Vigna's xorshift64*.
            bits ^= bits >> wide(12)
            bits ^= bits << wide(25)
            bits ^= bits >> wide(27)
            word = bits * wide(2685821657736338717)
            stay = -np.log(np.float32(2.0**-32) * (np.float32(np.uint32(word)) + np.float32(0.5)))
            stay = np.exp(stay / np.float32(pareto)) if pareto else stay * mean_waits[here]
            if is_target[here]:
                state, lasted = _during(_after(state, now - left_at, rates, terms), stay, gate)
                left_at = now + lasted
                if state == 0:
                    break
            now += stay
            scaled = (word >> wide(32)) * wide(indptr[here + 1] - indptr[here])
            slot = indptr[here] + np.int64(scaled >> wide(32))
            here = np.int64(table[slot, 1 + (np.uint32(scaled) >= table[slot, 0])])
        result[walker] = left_at
    return result


def naive_vmap(matrix, rates, start, target, alpha, beta):
    """One walker's event loop, mapped over keys."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    cumulative = np.ones((matrix.shape[0], np.diff(matrix.indptr).max()))
    neighbours = np.zeros((matrix.shape[0], np.diff(matrix.indptr).max()), int)
    place = (rows, np.arange(rows.size) - matrix.indptr[rows])
    cumulative[place] = cumulative_rows(matrix)
    neighbours[place] = matrix.indices
    cumulative = jnp.asarray(cumulative)
    neighbours = jnp.asarray(neighbours)
    rates = jnp.asarray(rates)

    def event(state):
        here, is_open, now, key = state
        key, wait, kind, edge = jax.random.split(key, 4)
        switching = jnp.where(is_open, alpha, beta)
        total = switching + rates[here]
        flips = jax.random.uniform(kind) * total < switching
        there = neighbours[here, jnp.searchsorted(cumulative[here], jax.random.uniform(edge))]
        return jnp.where(flips, here, there), is_open ^ flips, now + jax.random.exponential(wait) / total, key

    def walker(key):
        return jax.lax.while_loop(
            lambda state: (state[0] != target) | ~state[1], event, (start, True, 0.0, key)
        )[2]

    batch = jax.jit(jax.vmap(walker))
    return lambda walkers: np.asarray(batch(jax.random.split(jax.random.key(0), walkers)))
