"""First passages in the plane and in space, from the lattice's Green function.

A walk from r to the target l first meets some target k. So G(r - l) is the sum over k of F_k(r) G(k - l),
which is a linear system for the first passages F.
"""

import collections
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, Integer

from ...base.errors import InputError
from ...base.types import Flags, Points, Reals, Stored
from ...laws.transform import Pair, Tail, Transform
from ...model.legs import ByLeg, Hops, Legs, Split, Subordinated
from ...model.unbounded import Hypercubic, Sites
from ...model.walk import Layout
from ...tracing.arrays import einsum, epsilon, floats, map_in_batches
from ...tracing.trees import Memo
from .green import ROOT_SLOPE, Green, GreenValues
from .line import tail_of_root

MOST_TARGETS = 200  # Each point of a transform solves a dense system of this size.
_MOST_DIFFERENCES = 30_000  # The Green function has a table of about 24 kB for each.
_NUMBERS_AT_ONCE = 2**20

_tables = Memo()


class LatticeHops(Hops):
    """A site is even or odd by the sum of its coordinates. That parity gives the sign of G at -x."""

    green: Green
    from_starts: Integer[Stored, "starts targets"]  # The site of `green` that each difference is.
    among_targets: Integer[Stored, "targets targets"]
    shares: Float[Stored, "2 starts"]  # Of the even and of the odd starts that are no targets.
    at_once: Float[Stored, " targets"]  # The share of the walkers that start on each.
    signs: Float[Stored, " targets"]  # 1 for an even target, and -1 for an odd one.
    goes_away: Bool[Stored, " legs"]  # Whether the leg can begin off the targets.
    is_exact: ClassVar[bool] = True

    def split(self, wait: Pair) -> Split:
        psi, complement = (part.ravel() for part in wait)
        is_mirrored = psi.real < 0
        point = Pair(jnp.where(is_mirrored, -psi, psi), jnp.where(is_mirrored, 1 + psi, complement))
        table = self.green.table(not jnp.iscomplexobj(psi))
        size = max(table[0].size, table[1].shape[2], self.from_starts.size, self.among_targets.size)
        rows = map_in_batches(
            lambda some: self._rows(some, self.green.at(some, table))[0],
            point,
            max(1, _NUMBERS_AT_ONCE // size),
        )
        # With one value for x = 1 and -1, a walker that parity keeps from reacting does so exactly.
        ever = self._at_one()[0]
        rows = jnp.where((point.complement == 0)[:, None, None], ever, rows)
        signs = floats(self.signs)
        mirror = jnp.append(floats(np.array([1, -1])), -signs)[:, None] * signs[None]
        value = self._by_leg(jnp.where(is_mirrored[:, None, None], mirror[None] * rows, rows))
        # The transform does not exist at s < 0.
        value = jnp.where((jnp.abs(psi) > 1 + 64 * epsilon())[:, None, None], jnp.nan, value)
        fall = self._by_leg(ever) - value
        return Split(*(part.reshape(*wait.value.shape, *value.shape[1:]) for part in (value, fall)))

    def _rows(self, point: Pair, green: GreenValues) -> tuple[Inexact[Array, "points rows targets"], Points]:
        """Return the first passages from the even starts, the odd starts, and after a hop from each target.

        The second result is the capacity of the targets, without the `shared` part of G.
        """
        x = point.value[:, None, None]
        later = green.later[:, self.among_targets]
        from_starts = x * einsum("ps,nsk->npk", floats(self.shares), green.later[:, self.from_starts])
        sides = jnp.concatenate([from_starts, later, jnp.ones_like(later[:, :1])], axis=1)
        matrix = jnp.eye(self.signs.size)[None] + x * later
        solved = sides / matrix if self.signs.size == 1 else jax.vmap(_solved)(matrix, sides)
        passages = solved[:, :-1]
        escapes = solved[:, -1]

        # Sherman and Morrison's formula adds the part that all entries of G share.
        capacity = escapes.sum(axis=1)
        weight = green.shared / (1 + green.shared * capacity)
        if self.green.dimension == 2:
            weight = jnp.where(point.complement == 0, 1 / capacity, weight)
        missing = self._begun()[None] - passages.sum(axis=2)
        return passages + einsum("n,nr,nk->nrk", weight, missing, escapes), capacity

    def _begun(self) -> Reals:
        """Return the share of the walkers in each of the `_rows`."""
        return jnp.append(floats(self.shares).sum(axis=1), jnp.ones(self.signs.size))

    def _by_leg(self, rows: Points) -> Points:
        first = rows[:, :2].sum(axis=1, keepdims=True) + floats(self.at_once)[None, None]
        return jnp.concatenate([first, rows[:, 2:]], axis=1)

    def _at_one(self) -> tuple[Reals, Reals]:
        one = Pair(jnp.ones(1), jnp.zeros(1))
        return self._rows(one, self.green.at(one, self.green.table(True)))

    def unfinished(self) -> ByLeg:
        if self.green.dimension == 2:
            return jnp.zeros(self.goes_away.size)
        return jnp.where(self.goes_away, 1 - self._by_leg(self._at_one()[0])[0].sum(axis=1), 0)

    def mean(self) -> ByLeg:
        """It is infinite for every leg that goes away, which `tail` tells."""
        return jnp.zeros(self.goes_away.size)

    def tail(self, wait: Transform) -> Tail:
        if self.green.dimension == 2:
            return Tail(jnp.where(self.goes_away, 0.0, jnp.inf), jnp.zeros(self.goes_away.size))
        slopes = ROOT_SLOPE * self._at_one()[1] * self.unfinished()
        exponent, amplitude = tail_of_root(slopes, wait)
        return Tail(jnp.where(self.goes_away, exponent, jnp.inf), amplitude)

    def converges(self, wait: Pair) -> Flags:
        return jnp.zeros(wait.value.shape, bool)

    def fewest(self) -> Reals:
        return jnp.min(floats(self.green.distances)[self.from_starts])


def _solved(matrix: Points, sides: Points) -> Points:
    """Return the solution for each row of `sides`. Under `vmap`, the matrices are taken one at a time.

    On a CPU, jaxlib hands a batch of matrices to XLA's threads from one of those threads, and waits. With as
    many such batches at once as there are threads, they all wait for ever.
    """
    solve = jax.custom_batching.sequential_vmap(lambda matrix, sides: jnp.linalg.solve(matrix, sides.T).T)
    solved = jax.lax.custom_linear_solve(
        lambda rows: einsum("ij,rj->ri", matrix, rows),
        sides,
        solve=lambda _, rows: solve(matrix, rows),
        transpose_solve=lambda _, rows: solve(matrix.T, rows),
    )
    return cast(Points, solved)


def lattice_legs(layout: Layout) -> Legs:
    """Return the legs of a walk in the plane or in space."""
    lattice = layout.network
    assert isinstance(lattice, Hypercubic)
    places = layout.places
    if places.targets.size > MOST_TARGETS:
        raise InputError(
            f"In {lattice.name}, solve takes at most {MOST_TARGETS} targets, not {places.targets.size}. Use "
            "simulate, or a finite lattice."
        )
    starts = lattice.sites(places.starts)
    targets = lattice.sites(places.targets)
    green, differences, goes_away = _tables.of_arrays(
        "green", (starts, targets), lambda: _tabulated(starts, targets)
    )

    is_on = places.starts[:, None] == places.targets[None]
    by_parity = (starts.sum(axis=1) % 2 == np.arange(2)[:, None]) & ~is_on.any(axis=1)
    hops = LatticeHops(
        green,
        from_starts=differences[: len(starts)],
        among_targets=differences[len(starts) :],
        shares=layout.shares[None] * by_parity,
        at_once=(layout.shares[:, None] * is_on).sum(axis=0),
        signs=1.0 - 2 * (targets.sum(axis=1) % 2),
        goes_away=goes_away,
    )
    return Subordinated(hops, layout.waiting.at(0))


def _tabulated(starts: Sites, targets: Sites) -> tuple[Green, np.ndarray, np.ndarray]:
    """Return the Green function, its site by (start or target, target), and which legs go away."""
    differences = np.sort(np.abs(np.vstack([starts, targets])[:, None] - targets[None]), axis=2)
    sites, places = np.unique(differences.reshape(-1, starts.shape[1]), axis=0, return_inverse=True)
    if len(sites) > _MOST_DIFFERENCES:
        raise InputError(
            f"These starts and targets lie apart in {len(sites):,} different ways, and solve takes at most "
            f"{_MOST_DIFFERENCES:,}. Use fewer starts, or simulate."
        )
    steps = np.vstack([np.eye(starts.shape[1], dtype=int), -np.eye(starts.shape[1], dtype=int)])
    walls = set(map(tuple, targets.tolist()))
    goes_away = [_goes_away(first, walls, steps) for first in (starts, *(targets[:, None] + steps[None]))]
    return Green.on(sites), places.reshape(differences.shape[:2]), np.array(goes_away)


def _goes_away(first: Sites, targets: set[tuple[int, ...]], steps: Sites) -> bool:
    """Return whether a leg that begins on these sites can go off the targets. Raise if they fence it in."""
    seen = set(map(tuple, first.tolist())) - targets
    queue = collections.deque(seen)
    corners = np.array(list(targets))
    lowest = corners.min(axis=0)
    highest = corners.max(axis=0)
    # So few targets cannot fence in more sites than this.
    while queue and len(seen) <= len(first) + len(targets) ** 2:
        site = np.array(queue.pop())
        if np.any((site <= lowest) | (site >= highest)):
            return True
        new = set(map(tuple, (site + steps).tolist())) - targets - seen
        seen |= new
        queue.extend(new)
    if seen and not queue:
        raise InputError(
            f"The targets fence in a walker on {min(seen)}, so the lattice beyond them does not matter to "
            "its first passage. Use a finite lattice."
        )
    return bool(seen)
