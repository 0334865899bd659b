"""Many hops in one step. Where only their number matters, the law of k hops can be tabulated exactly."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .alias import log_widths

_MOST_SLOTS = 2**21 + 2**17
_MOST_PRODUCTS = 4e7
_MOST_DENSE = 1500


class Strided(NamedTuple):
    """By row, where a walker is after `stride` moves, or at which move and stop it ended before that."""

    onward: sp.csr_array
    ended: sp.csr_array  # The column is move * stops + stop.
    stride: int


def strided(moves: sp.csr_array, transit: int, usual: int, longest: int) -> Strided:
    """Double the stride while the table stays small: up to `usual`, and on to `longest` while some leg
    mostly outlasts it."""
    table = Strided(sp.csr_array(moves[:, :transit]), sp.csr_array(moves[:, transit:]), 1)
    while transit and 2 * table.stride <= longest:
        worthwhile = 2 * table.stride <= usual or table.onward[transit:].sum(axis=1).max() > 0.5
        if not worthwhile or (longer := _doubled(table, transit)) is None:
            break
        table = longer
    return table


def _doubled(table: Strided, transit: int) -> Strided | None:
    then = sp.hstack([table.onward[:transit], table.ended[:transit]], format="csr")
    products = float(np.diff(then.indptr)[table.onward.indices].sum())
    if (
        transit <= _MOST_DENSE
        and then.shape[1] <= 4 * _MOST_DENSE
        and products > 0.002 * transit**2 * then.shape[1]
    ):
        both = sp.csr_array(table.onward.toarray() @ then.toarray())
    elif products <= _MOST_PRODUCTS and (both := _product(table.onward, then)) is not None:
        both.sort_indices()
    else:
        return None
    if np.sum(1 << log_widths(both.indptr + table.ended.indptr)) > _MOST_SLOTS:
        return None
    return Strided(
        both[:, :transit], sp.hstack([table.ended, both[:, transit:]], format="csr"), 2 * table.stride
    )


def _product(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array | None:
    """None where a few rows already show that the product is far too large."""
    if (left[::64] @ right).nnz * 64 > 1.5 * _MOST_SLOTS and left.shape[0] > 4096:
        return None
    return sp.csr_array(left @ right)
