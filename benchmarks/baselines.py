"""Simple simulators of the same gated walk, with a gate that begins open."""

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
