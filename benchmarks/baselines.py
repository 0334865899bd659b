"""Other simulators of the same gated walk, with exponential waits and a gate that begins open."""

import jax
import jax.numpy as jnp
import numba
import numpy as np


def cumulative_rows(matrix):
    """For each edge, the chance of it or of an earlier edge of its row."""
    totals = np.append(0, np.cumsum(matrix.data))
    before, degrees = totals[matrix.indptr], np.diff(matrix.indptr)
    return (totals[1:] - np.repeat(before[:-1], degrees)) / np.repeat(np.diff(before), degrees)


@numba.njit(parallel=True, fastmath=True)
def gillespie(indptr, neighbours, cumulative, rates, start, target, alpha, beta, walkers):
    """One event at a time, with a linear search among the neighbours."""
    result = np.zeros(walkers)
    for walker in numba.prange(walkers):
        here, is_open = start, True
        while here != target or not is_open:
            switching = alpha if is_open else beta
            total = switching + rates[here]
            result[walker] -= np.log(1 - np.random.random()) / total
            level = (np.random.random() * total - switching) / rates[here]
            if level < 0:
                is_open = not is_open
            else:
                edge, last = indptr[here], indptr[here + 1] - 1
                while edge < last and level > cumulative[edge]:
                    edge += 1
                here = neighbours[edge]
    return result


@numba.njit
def alias_rows(indptr, neighbours, weights):
    """By edge: a 32-bit threshold, the neighbour below it and the one above it."""
    table = np.empty((weights.size, 3), np.uint32)
    for node in range(indptr.size - 1):
        first, size = indptr[node], indptr[node + 1] - indptr[node]
        mass = weights[first : first + size] * size / weights[first : first + size].sum()
        order, other = np.argsort(mass), np.arange(size)
        light, heavy = 0, size - 1
        while light < heavy:
            if mass[order[heavy]] < 1:
                poor, heavy = order[heavy], heavy - 1
            else:
                poor, light = order[light], light + 1
            other[poor] = order[heavy]
            mass[order[heavy]] -= 1 - mass[poor]
        for slot in range(size):
            table[first + slot, 0] = min(mass[slot] * 2.0**32, 2.0**32 - 1)
            table[first + slot, 1], table[first + slot, 2] = (
                neighbours[first + slot],
                neighbours[first + other[slot]],
            )
    return table


@numba.njit(parallel=True, fastmath=True)
def tuned(indptr, table, mean_waits, start, target, alpha, beta, walkers):
    """Alias tables, one multiplicative generator step a hop, and the gate drawn only on the target."""
    result, wide, open_share = np.empty(walkers), np.uint64, beta / (alpha + beta)
    for walker in numba.prange(walkers):
        bits = wide(np.random.randint(1, 2**62))
        here, now, left_at, was_open = np.int64(start), 0.0, 0.0, 1.0
        while True:
            # Vigna's xorshift64*.
            bits ^= bits >> wide(12)
            bits ^= bits << wide(25)
            bits ^= bits >> wide(27)
            word = bits * wide(2685821657736338717)
            stay = -mean_waits[here] * np.log(
                np.float32(2.0**-32) * (np.float32(np.uint32(word)) + np.float32(0.5))
            )
            if here == target:
                chance = open_share + (was_open - open_share) * np.exp((alpha + beta) * (left_at - now))
                until_open = 0.0 if np.random.random() < chance else np.random.exponential(1 / beta)
                if until_open <= stay:
                    result[walker] = now + until_open
                    break
                left_at, was_open = now + stay, 0.0
            now += stay
            scaled = (word >> wide(32)) * wide(indptr[here + 1] - indptr[here])
            slot = indptr[here] + np.int64(scaled >> wide(32))
            here = np.int64(table[slot, 1 + (np.uint32(scaled) >= table[slot, 0])])
    return result


def naive_vmap(matrix, rates, start, target, alpha, beta):
    """One walker's event loop, mapped over keys."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    cumulative, neighbours = (
        np.ones((matrix.shape[0], np.diff(matrix.indptr).max())),
        np.zeros((matrix.shape[0], np.diff(matrix.indptr).max()), int),
    )
    place = (rows, np.arange(rows.size) - matrix.indptr[rows])
    cumulative[place], neighbours[place] = cumulative_rows(matrix), matrix.indices
    cumulative, neighbours, rates = jnp.asarray(cumulative), jnp.asarray(neighbours), jnp.asarray(rates)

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
