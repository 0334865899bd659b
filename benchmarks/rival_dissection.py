"""Nested dissection of a cubic grid, with dense fronts that are eliminated with no subtraction.

It is the rival of `large.py` at any stiffness and any drive. It needs Numba, and takes only a cubic grid.
"""

import numba
import numpy as np
import scipy.sparse as sp


@numba.njit(fastmath=True)
def small(table):
    s, width = table.shape[0], table.shape[1]
    for k in range(s):
        pivot = 0.0
        for j in range(k + 1, width - 2):
            pivot += table[k, j]
        row = table[k]
        for j in range(k + 1, width):
            row[j] /= pivot
        for i in range(s):
            if i != k and table[i, k] != 0:
                f = table[i, k]
                other = table[i]
                for j in range(k + 1, width):
                    other[j] += f * row[j]


def exits(table):
    """Rows are [rates within | rates out | leak | two rewards]. In place, the part after `within` becomes the
    probabilities of each way out and the mean rewards until then."""
    s = table.shape[0]
    if s <= 12:
        copy = np.ascontiguousarray(table)
        small(copy)
        table[:, s:] = copy[:, s:]
        return
    h = s // 2
    exits(table[:h])
    table[h:, h:] += table[h:, :h] @ table[:h, h:]
    exits(table[h:, h:])
    table[:h, s:] += table[:h, h:s] @ table[h:, s:]


@numba.njit
def extend(front, update, rows, columns):
    for a in range(rows.size):
        row = front[rows[a]]
        for b in range(columns.size):
            row[columns[b]] += update[a, b]


@numba.njit
def assemble(front, nodes, s, place, pointers, columns, values):
    for a in range(nodes.size):
        for e in range(pointers[nodes[a]], pointers[nodes[a] + 1]):
            b = place[columns[e]]
            if b >= 0 and (a < s or b < s):
                front[a, b] += values[e]


def solve(side, rates, leak, rewards):
    """x (leak + sum of rates) = rewards + rates @ x, for two columns of rewards. Returns x and stored
    entries."""
    grid = np.arange(side**3).reshape(side, side, side)
    place = np.full(side**3, -1)
    kept = []

    def box(low, high):
        whole = [slice(a, b) for a, b in zip(low, high)]

        def cut(axis, at):
            return grid[(*whole[:axis], at, *whole[axis + 1 :])].ravel()

        faces = [cut(a, at) for a in range(3) for at in (low[a] - 1, high[a]) if 0 <= at < side]
        rim = np.concatenate(faces) if faces else np.zeros(0, int)
        sizes = np.subtract(high, low)
        if sizes.prod() <= 64:
            own, children = grid[tuple(whole)].ravel(), []
        else:
            a = int(sizes.argmax())
            middle = (low[a] + high[a]) // 2
            own = cut(a, middle)
            children = [
                box(low, (*high[:a], middle, *high[a + 1 :])),
                box((*low[:a], middle + 1, *low[a + 1 :]), high),
            ]
        nodes = np.concatenate([own, rim])
        s, n = own.size, nodes.size
        place[nodes] = np.arange(n)
        front = np.zeros((n, n + 3))
        assemble(front, nodes, s, place, rates.indptr, rates.indices, rates.data)
        front[:s, n], front[:s, n + 1 :] = leak[own], rewards[own]
        while children:
            where, update = children.pop()
            extend(front, update, place[where], np.append(place[where], [n, n + 1, n + 2]))
        place[nodes] = -1
        exits(front[:s])
        out = front[:s, s:].copy()
        kept.append((own, rim, out))
        update = front[s:, :s] @ out
        update += front[s:, s:]
        return rim, update

    box((0, 0, 0), (side,) * 3)
    x = np.zeros((side**3, 2))
    for own, rim, out in kept[::-1]:
        x[own] = out[:, -2:] + out[:, :-3] @ x[rim]
    return x, sum(out.size for _, _, out in kept)


def passage(model, s):
    """By node, without the target: E (1 - exp(-s T)) / s, and the same for the hops. At s = 0, their
    means."""
    n = model.energy.size
    live = np.arange(n) != model.target
    leak = model.rates @ (~live).astype(float) + s
    leak[model.target] = 1
    keep = sp.diags_array(live.astype(float))
    rewards = np.column_stack([np.ones(n), model.rates.sum(axis=1)])
    x, entries = solve(round(n ** (1 / 3)), sp.csr_array(keep @ model.rates @ keep), leak, rewards)
    return x[live], entries
