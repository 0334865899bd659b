"""The rival of `large.py` under detailed balance: conjugate gradients with a sampled elimination.

Solves leak_i x_i + sum_j c_ij (x_i - x_j) = b_i for symmetric conductances c. The clique that an elimination
would make is replaced by a random tree with the same expectation (approximate Cholesky: Kyng and Sachdeva,
2016), here for a whole independent set at a time. No pivot is found by subtraction, and the operator takes
differences first.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import solve_triangular


def independent(n, i, j, random):
    degree = np.bincount(i, minlength=n) + np.bincount(j, minlength=n)
    rank = (degree + random.random(n)).astype(np.float32)
    free = degree <= max(3, np.quantile(degree, 0.6))
    chosen = np.zeros(n, bool)
    for _ in range(3):
        both = np.flatnonzero(free[i] & free[j])
        i, j = i[both], j[both]
        wins = free.copy()
        wins[np.where(rank[i] > rank[j], i, j)] = False
        chosen |= wins
        free &= ~wins
        free[j[wins[i]]] = False
        free[i[wins[j]]] = False
    return chosen


class Sampled:
    def __init__(self, upper, leak, seed=0, trees=1, core=400):
        random = np.random.default_rng(seed)
        n = leak.size
        upper = upper.tocoo()
        i, j, c = upper.row.astype(np.int32), upper.col.astype(np.int32), upper.data
        names = np.arange(n, dtype=np.int32)
        order, levels = [], []
        while n > core:
            gone = independent(n, i, j, random)
            kept = ~gone
            count = int(gone.sum())
            number = (np.where(gone, np.cumsum(gone), np.cumsum(kept)) - 1).astype(np.int32)
            first = gone[i]
            touched = first | gone[j]
            t, rest = np.flatnonzero(touched), np.flatnonzero(~touched)
            v = number[np.where(first[t], i[t], j[t])]
            u = number[np.where(first[t], j[t], i[t])]
            w = c[t]
            total = np.bincount(v, w, count)
            pivot = total + leak[gone]
            share = w / total[v]
            rising = np.argsort(v + 0.5 * share)
            v, u, w, share = v[rising], u[rising], w[rising], share[rising]
            ends = np.cumsum(np.bincount(v, minlength=count))
            p = w / pivot[v]
            leak = leak[kept] + np.bincount(u, p * leak[gone][v], n - count)
            order.append(names[gone])
            names = names[kept]
            levels.append((pivot, p, names[u], np.append(0, ends).astype(np.int32)))
            # Each neighbour joins one heavier neighbour, drawn by weight.
            running = np.cumsum(share)
            k = np.flatnonzero(np.arange(v.size) != ends[v] - 1)
            last = ends[v[k]] - 1
            heavier = running[last] - running[k]
            new_i, new_j, new_c = [number[i[rest]]], [number[j[rest]]], [c[rest]]
            draw = random.random(k.size)
            for tree in range(trees):
                mate = np.searchsorted(running, running[k] + (draw + tree) / trees * heavier)
                mate = u[np.clip(mate, k + 1, last)]
                new_i.append(np.minimum(u[k], mate))
                new_j.append(np.maximum(u[k], mate))
                new_c.append(p[k] * heavier * total[v[k]] / trees)
            n -= count
            old = sp.csr_array(
                (
                    new_c[0],
                    new_j[0],
                    np.append(0, np.cumsum(np.bincount(new_i[0], minlength=n))).astype(np.int32),
                ),
                shape=(n, n),
            )
            new = sp.csr_array(
                (np.concatenate(new_c[1:]), (np.concatenate(new_i[1:]), np.concatenate(new_j[1:]))),
                shape=(n, n),
            )
            merged = (old + new).tocoo()
            i, j, c = merged.row, merged.col, merged.data
        self.order = np.concatenate([*order, names])
        size = self.order.size
        place = np.empty(size, np.int32)
        place[self.order] = np.arange(size)
        self.levels, begin = [], 0
        for pivot, p, columns, pointers in levels:
            end = begin + pivot.size
            onward = sp.csr_array(
                (p, place[columns] - np.int32(end), pointers), shape=(pivot.size, size - end)
            )
            self.levels.append((begin, end, onward, onward.T))
            begin = end
        table = sp.coo_array((c, (i, j)), shape=(n, n)).toarray()
        table += table.T
        pivots, leak = np.zeros(n), leak.copy()
        for k in range(n):
            pivots[k] = leak[k] + table[k, k + 1 :].sum()
            table[k, k + 1 :] /= pivots[k]
            leak[k + 1 :] += table[k, k + 1 :] * leak[k]
            table[k + 1 :, k + 1 :] += np.outer(table[k + 1 :, k], table[k, k + 1 :])
        self.core, self.begin = -np.triu(table, 1), begin
        self.pivots = np.concatenate([level[0] for level in levels] + [pivots])
        self.entries = sum(level[2].nnz for level in self.levels)

    def __call__(self, r):
        x = r[self.order]
        for begin, end, _, inward in self.levels:
            x[end:] += inward @ x[begin:end]
        x[self.begin :] = solve_triangular(
            self.core, x[self.begin :], 1, unit_diagonal=True, check_finite=False
        )
        x /= self.pivots
        x[self.begin :] = solve_triangular(self.core, x[self.begin :], unit_diagonal=True, check_finite=False)
        for begin, end, onward, _ in self.levels[::-1]:
            x[begin:end] += onward @ x[end:]
        out = np.empty_like(x)
        out[self.order] = x
        return out


class System:
    def __init__(self, upper, leak):
        upper = upper.tocoo()
        m = upper.nnz
        self.upper, self.leak, self.c = upper, leak, upper.data
        self.difference = sp.csr_array(
            (
                np.tile([1.0, -1.0], m),
                np.column_stack([upper.row, upper.col]).ravel().astype(np.int32),
                np.arange(0, 2 * m + 1, 2, dtype=np.int32),
            ),
            shape=(m, leak.size),
        )
        self.gather = self.difference.T

    def apply(self, x):
        flow = self.difference @ x
        flow *= self.c
        return self.gather @ flow + self.leak * x

    def solve(self, b, rough, tolerance=1e-12, most=300, by_node=True):
        """Stops when the preconditioned residual, which estimates the error, is small on every node."""
        x, r = np.zeros_like(b), b.copy()
        z = rough(r)
        p, rz = z.copy(), r @ z
        for _ in range(most):
            q = self.apply(p)
            a = rz / (p @ q)
            x += a * p
            r -= a * q
            z = rough(r)
            if np.all(np.abs(z) <= tolerance * (np.abs(x) if by_node else np.abs(x).max())):
                break
            rz, before = r @ z, rz
            p *= rz / before
            p += z
        return x


def grounded(model):
    """Conductances without the target, the conductance of each node to it, and the weights."""
    weight = np.exp(-model.energy)
    c = sp.csr_array(sp.diags_array(weight) @ model.rates)
    others = np.delete(np.arange(weight.size), model.target)
    leak = c[[model.target]].toarray()[0][others]
    return sp.triu(c[others][:, others], 1, "csr"), leak, weight[others], others


def gated(model, others, reward, on_target, escape, alpha, beta):
    """The mean reward of the gated walk from the ungated one. `escape` is 1 - E exp(-(alpha + beta) T).

    It is the paper's mean for a gate at equilibrium, arranged so that no term is negative."""
    out = model.rates[[model.target]].toarray()[0][others]
    closed = (on_target + out @ reward) / (beta + beta / (alpha + beta) * (out @ escape))
    return reward[np.searchsorted(others, model.start)] + alpha / (alpha + beta) * closed


def gated_mean(model, alpha, beta, seed=0):
    """From two ungated solves, at s = 0 and s = alpha + beta."""
    upper, leak, weight, others = grounded(model)

    def solved(s):
        return System(upper, leak + s * weight).solve(weight, Sampled(upper, leak + s * weight, seed))

    return gated(model, others, solved(0.0), 1.0, (alpha + beta) * solved(alpha + beta), alpha, beta)
