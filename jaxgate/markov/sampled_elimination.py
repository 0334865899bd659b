"""A rough elimination of a circuit that stays sparse (approximate Cholesky: Kyng and Sachdeva, 2016).

To eliminate a state joins all its neighbours to each other. Here a random tree with the same expectation
takes the place of those wires. No pivot is found by subtraction, so the result preconditions a circuit of
any size and stiffness about equally well.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from jaxtyping import Bool

from ..base.progress import advance
from ..base.types import Nodes, Vector
from .circuit import Wires, numbered
from .elimination import Factors, independent_set

_CORE = 500  # So many states are eliminated exactly.
_CHEAP_SHARE = 0.6  # A level takes its states from this share, which have the fewest wires.


class _Stars(NamedTuple):
    """The wires of the states that go, by state and then from the weakest up."""

    centres: Nodes  # Numbered among the states that go.
    tips: Nodes  # Numbered among the states that stay.
    conductances: Vector
    totals: Vector  # By state.
    bounds: Nodes  # Where the wires of each state begin, and where the last end.


class SampledElimination:
    """Calling it solves the sampled equations. The same circuit always gives the same sample."""

    def __init__(self, wires: Wires, leaks: Vector):
        random = np.random.default_rng(0)
        size = leaks.size
        left = np.arange(size, dtype=np.int32)
        order = list[Nodes]()
        pivots = list[Vector]()
        onward = list[tuple[Vector, Nodes, Nodes]]()
        while left.size > _CORE:
            advance("Preconditioning", size - left.size, size)
            goes = _next_level(wires, left.size)
            stars, wires = _parted(wires, goes)
            pivots.append(stars.totals + leaks[goes])
            probabilities = stars.conductances / pivots[-1][stars.centres]
            order.append(left[goes])
            left = left[~goes]
            leaks = leaks[~goes] + np.bincount(
                stars.tips, probabilities * leaks[goes][stars.centres], left.size
            )
            onward.append((probabilities, left[stars.tips], stars.bounds))
            wires = _merged(wires, _sampled_trees(stars, probabilities, random), left.size)

        self._order = np.concatenate([*order, left]).astype(np.intp)
        self._places = np.empty_like(self._order)
        self._places[self._order] = np.arange(size)
        self._stays = 1 / np.concatenate([np.zeros(0), *pivots])
        self._levels = list[tuple[slice, sp.csr_array, sp.csc_array]]()
        first = 0
        for gone, (probabilities, tips, bounds) in zip(order, onward):
            end = first + gone.size
            columns = (self._places[tips] - end).astype(np.int32)
            matrix = sp.csr_array((probabilities, columns, bounds), shape=(gone.size, size - end))
            self._levels.append((slice(first, end), matrix, matrix.T))
            first = end
        core = sp.csr_array((wires.conductances, wires[:2]), shape=(left.size,) * 2)
        self._core = Factors(sp.csr_array(core + core.T), leaks)

    def __call__(self, currents: Vector) -> Vector:
        x = currents.take(self._order)
        for gone, _, inward in self._levels:
            x[gone.stop :] += inward @ x[gone]
        sparse = self._stays.size
        x[:sparse] *= self._stays
        x[sparse:] = self._core.solve(x[sparse:])
        for gone, onward, _ in reversed(self._levels):
            x[gone] += onward @ x[gone.stop :]
        return x.take(self._places)


def _next_level(wires: Wires, size: int) -> Bool[np.ndarray, " states"]:
    degrees = np.bincount(wires.first, minlength=size) + np.bincount(wires.second, minlength=size)
    most = np.searchsorted(np.cumsum(np.bincount(degrees)), _CHEAP_SHARE * size)
    return independent_set(wires.first, wires.second, degrees, max(3, int(most)))


def _parted(wires: Wires, goes: Bool[np.ndarray, " states"]) -> tuple[_Stars, Wires]:
    """Return the wires of the states that go, and the others. Both are numbered anew."""
    gone = np.count_nonzero(goes)
    numbers = numbered(goes)
    first = numbers.take(wires.first)
    second = numbers.take(wires.second)
    lower = np.minimum(first, second)
    cut = np.flatnonzero(lower < 0)
    kept = np.flatnonzero(lower >= 0)

    centres = -1 - lower[cut].astype(np.intp)
    conductances = wires.conductances[cut]
    totals = np.bincount(centres, conductances, gone)
    order = _sorted_by(centres, conductances / totals[centres])
    tips = np.maximum(first, second)[cut[order]]
    bounds = np.append(0, np.cumsum(np.bincount(centres, minlength=gone))).astype(np.int32)
    stars = _Stars(centres[order], tips, conductances[order], totals, bounds)
    return stars, Wires(first[kept], second[kept], wires.conductances[kept])


def _sorted_by(centres: Nodes, shares: Vector) -> Nodes:
    """Return the order by centre, and then roughly by share. To sort one word is quicker than `argsort`."""
    place_bits = centres.size.bit_length()
    share_bits = 63 - place_bits - int(centres.max(initial=0)).bit_length()
    # The leading bits of a float32 from 0 to 1 rise with its logarithm.
    rough_shares = shares.astype(np.float32).view(np.int32) >> max(0, 30 - share_bits)
    words = (centres << share_bits | rough_shares) << place_bits | np.arange(centres.size)
    words.sort()
    return np.asarray(words & (2**place_bits - 1))


def _sampled_trees(stars: _Stars, probabilities: Vector, random: np.random.Generator) -> Wires:
    """Join each tip to one stronger tip of its star, drawn by its conductance. Nothing is sorted."""
    running = np.cumsum(stars.conductances / stars.totals[stars.centres])
    lasts = stars.bounds[1:][stars.centres] - 1
    weaker = np.flatnonzero(np.arange(lasts.size) < lasts)
    lasts = lasts[weaker]
    stronger_share = running[lasts] - running[weaker]
    drawn = np.searchsorted(running, running[weaker] + random.random(weaker.size) * stronger_share)
    mates = stars.tips[np.clip(drawn, weaker + 1, lasts)]
    tips = stars.tips[weaker]
    conductances = probabilities[weaker] * stronger_share * stars.totals[stars.centres[weaker]]
    return Wires(np.minimum(tips, mates), np.maximum(tips, mates), conductances)


def _merged(old: Wires, new: Wires, size: int) -> Wires:
    """Add up the wires. The `old` ones are sorted already."""
    bounds = np.append(0, np.cumsum(np.bincount(old.first, minlength=size))).astype(np.int32)
    total = sp.csr_array((old.conductances, old.second, bounds), shape=(size, size))
    total = (total + sp.csr_array((new.conductances, new[:2]), shape=(size, size))).tocoo(copy=False)
    return Wires(total.row, total.col, total.data)
